"""The DATA argument and the flags for reading it, shared by every command that takes data."""

import functools
import inspect
import re
import warnings
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

from gexp_jax.cli.output import notify


class Reading(NamedTuple):
    sample: Any
    warnings: list[str]


def _column(meaning: str) -> Any:
    return Annotated[str | None, typer.Option(help=meaning, metavar="COLUMN", rich_help_panel="Columns")]


def _reading(meaning: str) -> Any:
    return Annotated[str | None, typer.Option(help=meaning, rich_help_panel="Reading")]


_DATA = Annotated[
    str,
    typer.Argument(
        metavar="DATA",
        help="A bundled name such as ball-bearings; a CSV, text or Excel file; or - for standard input.",
    ),
]

# Each is the argument of `gx.read` that has the same name.
_FLAGS = {
    "time": _column("The times. Give any column by its name, or by its number from 1."),
    "event": _column("The flag that is 1 for a failure."),
    "censored": _column("The flag that is 1 for a right-censored time."),
    "count": _column("How many units a row stands for."),
    "removed": _column("Units withdrawn at the row's time."),
    "entry": _column("The age at which a unit came under observation."),
    "lower": _column("An interval's start; empty is open."),
    "upper": _column("An interval's end; empty or inf is open."),
    "left_censored": _column("The flag that is 1 for a left-censored time."),
    "cutoff": _column("The age by which a unit had to fail to be in the sample."),
    "at_risk": _column("In a life table, the units at risk."),
    "inspected": _column("The units that were inspected, once, at the row's time."),
    "cause": _column("The cause of each failure, for competing risks."),
    "failure_codes": _reading("The values of --event that mean a failure, as 1,2."),
    "withdrawn_at": _reading("When a life table's units left their interval: start, middle or end."),
    "ignore": Annotated[
        list[str] | None,
        typer.Option(
            help="A column to leave out. May be repeated.", metavar="COLUMN", rich_help_panel="Columns"
        ),
    ],
    "sheet": _reading("A workbook's sheet, by name or by number from 1."),
    "encoding": _reading("The text encoding, such as cp1250."),
    "delimiter": _reading("What separates the columns: a character, tab or space."),
    "decimal": _reading("The decimal mark: . or ,"),
    "layout": _reading("table, or list if every number is a time."),
}


def with_data(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the DATA argument and the reading flags, in place of its first parameter, `read`.

    The command receives a function that reads the data, given the model whose covariates they must hold.
    """

    @functools.wraps(command)
    def reading_first(data: str, **options: Any) -> None:
        from gexp_jax.data.reading.read import read
        from gexp_jax.model.regression.regression_model import sample_for

        flags = {name: options.pop(name, None) for name in _FLAGS}

        def read_for(model: Any = None) -> Reading:
            selector, names = (model.hints.selector, list(model._variables)) if model else (None, [])
            if selector and selector.are_causes:
                names.remove(selector.column)
                flags["cause"] = flags["cause"] or selector.column
            with warnings.catch_warnings(record=True, action="always") as caught:
                sample = read(data, covariates=names, **flags)
                if selector and selector.are_causes and flags["cause"] in sample.covariates:
                    sample = sample._with_covariates(
                        lambda table: {**table, selector.column: table[flags["cause"]]}
                    )
                if model:
                    sample_for(model, sample)  # warns of labels that are spelled nearly alike
            for warning in caught:
                notify(f"warning: {warning.message}")
                warnings.filterwarnings("ignore", re.escape(str(warning.message)))
            return Reading(sample, [str(warning.message) for warning in caught])

        command(read_for, **options)

    keyword = inspect.Parameter.KEYWORD_ONLY
    own = list(inspect.signature(command).parameters.values())[1:]
    parameters = [
        inspect.Parameter("data", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=_DATA),
        *(parameter.replace(kind=keyword) for parameter in own),
        *(inspect.Parameter(name, keyword, default=None, annotation=kind) for name, kind in _FLAGS.items()),
    ]
    reading_first.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    reading_first.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return reading_first
