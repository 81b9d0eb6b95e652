"""The parts of a paper, each with all that it depends on. A part whose inputs are unchanged is not redone."""

import functools
import hashlib
import importlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import gexp_jax
from gexp_jax.data.reading.text import MAX_FILE_BYTES
from gexp_jax.language.calls import split_outside_brackets
from gexp_jax.paper.contents import Job
from gexp_jax.paper.paper_file import DataSet, PaperFile

LIBRARIES = {"jax": "JAX", "numpy": "NumPy", "scipy": "SciPy", "sympy": "SymPy", "matplotlib": "Matplotlib"}
APPENDIX = "The score and the observed information"

_FAMILY = ("family", "fix")
_FITTING = (*_FAMILY, "level", "digits", "seed")


class Places(NamedTuple):
    """Where the user's files are looked for, and where studies are stored."""

    source: Path
    runs: Path


class Part(NamedTuple):
    """`maker` is MODULE.FUNCTION in `parts`. That function is given nothing of the file but `inputs`."""

    name: str
    section: str
    maker: str
    inputs: Mapping[str, Any]

    def prepare(self, places: Places) -> Job:
        module, _, function = self.maker.partition(".")
        job: Job = getattr(importlib.import_module(f"gexp_jax.paper.parts.{module}"), function)(
            self.inputs, places
        )
        return job


@functools.cache
def versions() -> dict[str, str]:
    return {"gexp_jax": gexp_jax.__version__} | {
        title: metadata.version(name) for name, title in LIBRARIES.items()
    }


def _digest_of_file(path: Path) -> str | None:
    if not os.path.isfile(path) or path.stat().st_size > MAX_FILE_BYTES:
        return None  # whoever reads it says what is wrong
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def _software() -> list[Any]:
    """The package's own code counts, since a clone changes while its version does not."""
    sources = sorted(Path(gexp_jax.__file__).parent.rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return [code, versions(), os.environ.get("JAX_ENABLE_X64")]


def _code_files(value: Any, folder: Path) -> Iterator[Path]:
    """Each FILE.py that is named, with the Python files beside it, which it may import."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _code_files(item, folder)
    elif isinstance(value, str) and ".py:" in value:
        pieces = [*split_outside_brackets(value, ";"), *re.split(r"""[=;,("']""", value)]
        for piece in (piece for piece in pieces if ".py:" in piece):
            yield from (folder / piece.strip().rpartition(":")[0]).parent.glob("*.py")


def fingerprint(inputs: Mapping[str, Any], folder: Path) -> str:
    """Of some inputs, the files that they name, and the software."""
    files = sorted(set(_code_files(inputs, folder)))
    if "data" in inputs:
        files.append(folder / os.path.expanduser(inputs["data"].file))
    contents = [_software(), inputs, list(map(_digest_of_file, files))]
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()[:24]


def _chosen(paper: PaperFile, *keys: str) -> dict[str, Any]:
    return {key: paper.entries[key] for key in keys if key in paper.entries}


def _parts_of_data(paper: PaperFile, data: DataSet) -> Iterator[Part]:
    entries, section = paper.entries, f"Data: {data.name}"

    def part(name: str, maker: str, *keys: str, with_tests: bool = False) -> Part:
        relevant = data if with_tests else data._replace(life_tests=[])
        return Part(f"{data.slug}-{name}", section, maker, {**_chosen(paper, *keys), "data": relevant})

    yield part("summary", "data_summary.summary", "digits")
    yield part("fits", "fits.comparison", *_FITTING, "rivals", "bootstrap")
    if entries.get("methods") or entries.get("targets"):
        yield part("methods", "fits.estimators", *_FITTING, "methods", "targets", "resamples")
    if data.life_tests:
        yield part("life-tests", "life_test_fits.life_tests", *_FITTING, "targets", with_tests=True)
    if "prior" in entries:
        yield part("bayes", "bayes_estimates.bayes", *_FITTING, "targets", "prior", "bayes", with_tests=True)


def parts_of(paper: PaperFile) -> Iterator[Part]:
    """In the order in which they are printed."""
    entries = paper.entries
    settings = _chosen(paper, *_FAMILY, "level", "methods", "targets", "prior", "bayes", "plot_until")
    yield Part("settings", "", "settings.check_settings", settings)
    yield Part("distribution", "The distribution", "formula_parts.distribution", _chosen(paper, *_FAMILY))
    if entries.get("plot", entries.get("values")):
        curves = _chosen(paper, *_FAMILY, "plot" if "plot" in entries else "values", "plot_until")
        yield Part("shapes", "The distribution", "law_parts.shapes", curves)
    if entries.get("values"):
        yield Part(
            "properties", "Properties", "law_parts.properties", _chosen(paper, *_FAMILY, "values", "digits")
        )
    if "study" in entries:
        yield Part(
            "study", "Simulation study", "study_part.study", _chosen(paper, *_FITTING, "prior", "study")
        )
    if entries.get("rivals"):
        yield Part("rivals", "The rivals", "formula_parts.rivals", _chosen(paper, *_FAMILY, "rivals"))
    for data in paper.data:
        yield from _parts_of_data(paper, data)
    if entries.get("appendix", False) is not False:
        yield Part("appendix", APPENDIX, "formula_parts.appendix", _chosen(paper, *_FAMILY, "appendix"))
