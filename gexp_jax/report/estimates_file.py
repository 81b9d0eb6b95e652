"""Every estimate of a study, in one CSV file."""

from pathlib import Path
from typing import BinaryIO

from gexp_jax.atomic import write_atomically
from gexp_jax.errors import SpecificationError
from gexp_jax.report.escaping import spreadsheet
from gexp_jax.studies.summary.study_result import StudyResult


def check_destination(name: str) -> Path:
    path = Path(name).expanduser()
    if path.suffix.lower() != ".csv":
        raise SpecificationError(f"--estimates {name!r}: give a name that ends in .csv.")
    if not path.parent.is_dir() or path.is_dir():
        raise SpecificationError(
            f"--estimates {name!r} cannot be written: give a file in a directory that exists."
        )
    return path


def write_estimates(result: StudyResult, path: Path) -> None:
    """Writes one cell at a time, so that the whole table is never in memory."""

    def write(file: BinaryIO) -> None:
        for index, frame in enumerate(result._labelled_estimates()):
            for name in ("scheme", "method", "prior", "target", "loss"):
                escaped = {text: spreadsheet(text) for text in frame[name].dropna().unique()}
                frame[name] = frame[name].map(escaped)
            frame.to_csv(file, index=False, header=index == 0, lineterminator="\n")

    write_atomically(path, write)
