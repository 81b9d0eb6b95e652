"""`gexp study`."""

import os
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gexp_jax.bundled_examples import examples
from gexp_jax.cli import interruption, report_option
from gexp_jax.cli.options import Json, checked_format, split_commas
from gexp_jax.cli.output import notify, print_json, write_template
from gexp_jax.errors import SpecificationError

if TYPE_CHECKING:
    from gexp_jax.studies.summary.study_result import StudyResult

_FILE = Annotated[
    str | None,
    typer.Argument(
        metavar="STUDY.toml",
        help=f"A study file, the directory of a finished run, or a bundled study: {', '.join(examples())}.",
    ),
]
_TEMPLATE = Annotated[
    bool,
    typer.Option(
        "--template",
        help="Write a starter file, or print it if no file is named. With a bundled name, print that study.",
    ),
]


def _option(meaning: str, panel: str, metavar: str | None = None) -> Any:
    return typer.Option(help=meaning, rich_help_panel=panel, metavar=metavar)


_OUT = Annotated[
    str | None, _option("Store the run here. The same command resumes or extends it.", "Running", "DIR")
]
_REPLICATES = Annotated[int | None, _option("Replaces the file's replicates.", "Running")]
_SEARCH = Annotated[
    str | None, _option("Replaces the file's search: auto, global, local or nearest.", "Running")
]
_SEED = Annotated[int | None, _option("Replaces the file's seed.", "Running")]
_CHECK = Annotated[
    int | None,
    _option(
        "The replicates of each cell that are checked for estimates that do not exist; 0 for none.", "Running"
    ),
]
_WORKERS = Annotated[int | None, _option("Threads on this machine; by default one for each core.", "Running")]
_SCHEDULER = Annotated[
    str | None, _option("Run on the Dask cluster of this scheduler.", "Running", "ADDRESS")
]
_FORMAT = Annotated[str, _option("terminal, markdown, latex, html or csv.", "Table")]
_SHOW = Annotated[
    list[str] | None, _option("The measures to show, as in bias,mse or coverage,length.", "Table")
]
_RANKS = Annotated[
    bool, typer.Option("--ranks", help="Also rank the methods by cell and overall.", rich_help_panel="Table")
]
_DIGITS = Annotated[int, _option("Decimal places.", "Table")]
_ESTIMATES = Annotated[str | None, _option("Also write every replicate's estimates.", "Table", "FILE.csv")]
_QUIET = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]


def _write_template(file: str | None) -> None:
    bundled = examples()
    if file in bundled:
        write_template(bundled[file], None, "study")
    else:
        write_template(bundled["template"], file, "study")


def _advice_on_resuming(out: str | None) -> str:
    if out:
        return "The same command resumes."
    return "With --out DIR a run can resume."


def _ranked_by(measures: list[str]) -> list[str] | None:
    """The methods are ranked by the measures that are shown, or by the default ones."""
    if not measures:
        return None
    return [name.removesuffix("_mcse") for name in measures]


def _document(result: "StudyResult", measures: list[str]) -> dict[str, Any]:
    return {
        "design": result.manifest["design"],
        "versions": result.manifest["versions"],
        "rows": result.rows,
        "differences": result.differences,
        "audits": result.audits,
        "ranks": result.ranks(_ranked_by(measures)).rows,
    }


def _print(result: "StudyResult", format: Any, measures: list[str], digits: int, *, with_ranks: bool) -> None:
    from gexp_jax.report.result_tables import table

    if with_ranks and format == "csv":  # a CSV file has room for one table
        sys.stdout.write(table(result.ranks(_ranked_by(measures)), format))
        return
    sys.stdout.write(table(result, format, show=measures or None, digits=digits))
    if with_ranks:
        sys.stdout.write(f"\n{table(result.ranks(_ranked_by(measures)), format)}")


def study(
    context: typer.Context,
    file: _FILE = None,
    template: _TEMPLATE = False,
    out: _OUT = None,
    replicates: _REPLICATES = None,
    seed: _SEED = None,
    check: _CHECK = None,
    search: _SEARCH = None,
    workers: _WORKERS = None,
    scheduler: _SCHEDULER = None,
    format: _FORMAT = "terminal",
    show: _SHOW = None,
    digits: _DIGITS = 4,
    ranks: _RANKS = False,
    estimates: _ESTIMATES = None,
    quiet: _QUIET = False,
    json: Json = False,
    report: report_option.Report = None,
) -> None:
    """Run a simulation study, and print its tables."""
    if template:
        _write_template(file)
        return
    if file is None:
        raise SpecificationError(
            f"Name a study file, or one of {', '.join(examples())}. `gexp study --template FILE.toml` "
            "writes a starter."
        )

    from gexp_jax.report import estimates_file
    from gexp_jax.report.study_tables import check_options
    from gexp_jax.studies import run_study
    from gexp_jax.studies.design import design
    from gexp_jax.studies.summary.study_result import StudyResult

    kind, measures, digits = check_options(format, split_commas(show) or None, digits)
    checked_format(kind, json)
    path = report_option.checked(report, coming=out)
    table_path = None
    if estimates:
        table_path = estimates_file.check_destination(estimates)
    given = {"replicates": replicates, "seed": seed, "check": check, "search": search}
    changes = {key: value for key, value in given.items() if value is not None}
    if os.path.isdir(file):
        if changes or out or workers or scheduler:
            raise SpecificationError(
                f"A directory is only read. To run more, give the study file and --out {file}."
            )
        result = StudyResult.load(file)
    else:
        chosen = design.Design.from_file(file, **changes)
        interruption.advice = _advice_on_resuming(out)
        result = run_study.study(chosen, out=out, workers=workers, client=scheduler, progress=not quiet)
    if json:
        print_json(_document(result, measures))
    else:
        _print(result, kind, measures, digits, with_ranks=ranks)
    if table_path:
        estimates_file.write_estimates(result, table_path)
        notify(f"Wrote {table_path}.")
    if path:
        from gexp_jax.report.page_contents import study_page

        report_option.save(path, study_page(result, measures, digits), context)
