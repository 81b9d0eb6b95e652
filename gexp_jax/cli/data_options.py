"""The DATA argument and the flags for reading it, shared by every command that takes data."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gexp_jax.cli.output import notify

if TYPE_CHECKING:
    from gexp_jax.data.sample import Sample
    from gexp_jax.families.parametric import Parametric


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
    "lower": _column("The lower bound of each lifetime; empty if there is none."),
    "upper": _column("The upper bound of each lifetime; empty or inf if there is none."),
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


class DataArgument:
    """The data that a command was given, with the flags for reading them."""

    def __init__(self, source: str, flags: dict[str, Any], until_command_ends: contextlib.ExitStack) -> None:
        self._source = source
        self._flags = flags
        self._until_command_ends = until_command_ends
        self.warnings: list[str] = []

    def read(self, model: "Parametric | None" = None) -> "Sample":
        """The sample, with the covariates that the model needs. Its warnings are printed once, and kept."""
        from gexp_jax.status import collecting, silencing

        with collecting() as self.warnings:
            sample = self._read_for(model)
        for message in self.warnings:
            notify(f"warning: {message}")
            self._until_command_ends.enter_context(silencing(UserWarning, message))
        return sample

    def _read_for(self, model: "Parametric | None") -> "Sample":
        from gexp_jax.data.reading.read import read
        from gexp_jax.model.sample_for_model import sample_for

        if model is None:
            return read(self._source, **self._flags)
        selector = model.hints.selector
        if selector and selector.are_causes:
            sample = self._read_with_causes(list(model._variables), selector.column)
        else:
            sample = read(self._source, covariates=list(model._variables), **self._flags)
        sample_for(model, sample)  # warns of labels that are spelled nearly alike
        return sample

    def _read_with_causes(self, variables: list[str], name_in_model: str) -> "Sample":
        """For competing risks. With --cause, the file may have another name for the causes than the model."""
        from gexp_jax.data.reading.read import read

        name_in_file = self._flags["cause"] or name_in_model
        covariates = [name for name in variables if name != name_in_model]
        flags: dict[str, Any] = {**self._flags, "cause": name_in_file}
        sample = read(self._source, covariates=covariates, **flags)
        if name_in_file not in sample.covariates:
            return sample
        return sample._with_covariates(lambda table: {**table, name_in_model: table[name_in_file]})


def with_data(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the DATA argument and the reading flags.

    The command receives them together, as a `DataArgument`, in its first parameter.
    """

    @functools.wraps(command)
    def run(data: str, **options: Any) -> None:
        flags = {name: options.pop(name, None) for name in _FLAGS}
        with contextlib.ExitStack() as until_command_ends:
            command(DataArgument(data, flags, until_command_ends), **options)

    # Typer finds a command's arguments and flags in its signature.
    keyword = inspect.Parameter.KEYWORD_ONLY
    of_command = list(inspect.signature(command).parameters.values())[1:]
    parameters = [
        inspect.Parameter("data", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=_DATA),
        *(parameter.replace(kind=keyword) for parameter in of_command),
        *(inspect.Parameter(name, keyword, default=None, annotation=kind) for name, kind in _FLAGS.items()),
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
