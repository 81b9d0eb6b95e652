"""From a table's chosen columns to a `Sample`, with every fault reported at its row."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gexp_jax.data.checks import EntryError
from gexp_jax.data.covariates import ROW, as_column, row_numbers
from gexp_jax.data.reading import cell_values, layouts, outcomes, roles
from gexp_jax.data.reading.column_names import normal
from gexp_jax.data.reading.table import Table, numbers_of, option
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, SpecificationError

_NOT_NUMBERS = ("event", "censored", "left_censored", "cause")


class Choices(NamedTuple):
    """What the user has said about a table."""

    given: Mapping[str, roles.Column] = {}
    ignore: Sequence[roles.Column] = ()
    covariates: Sequence[str] = ()
    decimal: str | None = None
    failure_codes: Sequence[str] | None = None
    withdrawn_at: str | None = None


def covariates_of(table: Table, chosen: Mapping[str, int]) -> dict[str, Any]:
    """Every named column that has no role. It holds numbers if all its cells are numbers or missing."""
    found: dict[str, Any] = {}
    for i, name in enumerate(table.names):
        if name and table.names.count(name) == 1 and (i not in chosen.values() or i == chosen.get("cause")):
            cells = table.columns[i] if table.originals is None else table.originals[i]
            if table.originals is None:
                mark = (
                    ","
                    if table.delimiter == ";" and not any("." in str(cell) for cell in cells)
                    else table.decimal
                )
                numbers = {cell: cell_values.to_number(cell, mark) for cell in set(cells)}
                cells = (
                    cells if None in numbers.values() else np.array([numbers[cell] for cell in cells], float)
                )
            found[name] = as_column(cells, copy=False)
    return {**found, ROW: row_numbers(table.rows, len(table.rows))} if found else {}


def _doubt_the_side(table: Table, chosen: Mapping[str, int], time: np.ndarray, failed: np.ndarray) -> None:
    """Values below a limit of detection are flagged as censored too."""
    if (
        "censored" in table.guessed
        and (~failed).sum() > 1
        and failed.any()
        and 0 < time[~failed].max() <= time[failed].min()
    ):
        handle = table.handle(chosen["censored"])
        warnings.warn(
            f"{table.source}: the censored values are the smallest, and were read as right-censored. If so, "
            f"give {option('censored', handle)}; if they lie below a limit, give "
            f"{option('left_censored', handle)}.",
            stacklevel=2,
        )


def _arguments(
    table: Table, chosen: Mapping[str, int], choices: Choices
) -> tuple[dict[str, Any], np.ndarray]:
    """The arguments of `Sample`, and the table's row behind each of theirs."""
    values = numbers_of(table, {r: c for r, c in chosen.items() if r not in _NOT_NUMBERS}, choices.decimal)
    rows = np.arange(len(table.rows))
    if "failure times" in values:
        times = np.concatenate([values["failure times"], values["suspension times"]])
        kept = np.flatnonzero(~np.isnan(times))
        return {"time": times[kept], "event": kept < len(rows)}, kept % len(rows)
    seen = outcomes.outcomes_of(table, chosen, choices.failure_codes)
    if values.keys() & {"at_risk", "inspected"} or {"lower", "removed"} <= values.keys():
        if seen is not None:
            raise SpecificationError(
                "A life table counts its failures, so it takes no flag: leave that column out."
            )
        rest = {role: np.tile(values[role], 2) for role in ("entry", "cutoff") if role in values}
        return layouts.counted_rows(table, chosen, values, choices.withdrawn_at) | rest, np.tile(rows, 2)
    if seen is None:
        return values, rows
    if "time" in values and not np.isin(seen, [outcomes.LEFT, outcomes.INTERVAL]).any():
        _doubt_the_side(table, chosen, values["time"], seen == outcomes.FAILED)
        return {**values, "event": seen == outcomes.FAILED}, rows
    flag = next(chosen[role] for role in _NOT_NUMBERS if role in chosen)
    if "removed" in values:
        raise table.fault(
            chosen["removed"], 0, "beside left-censored times, give withdrawn units rows of their own."
        )
    lower, upper = outcomes.bounds_of(
        table, flag, seen, values.pop("time" if "time" in values else "lower"), values.pop("upper", None)
    )
    return {**values, "lower": lower, "upper": upper}, rows


def _without_idle_units(
    table: Table, arguments: dict[str, Any], rows: np.ndarray
) -> tuple[dict[str, Any], np.ndarray]:
    """A unit that is censored at 0 adds nothing to the likelihood, in any layout."""
    if "upper" in arguments and "lower" in arguments:
        idle = (arguments["lower"] == 0) & ~(arguments["upper"] < np.inf)
    elif "event" in arguments and "removed" not in arguments:
        idle = (arguments["time"] == 0) & ~arguments["event"]
    else:
        return arguments, rows
    if idle.all() or not (count := int(np.sum(idle & (arguments.get("count", 1) != 0)))):
        return arguments, rows
    table.notes.append(f"Left out, as censored at the time 0: {count} row{'s' * (count > 1)}.")
    return {name: column[~idle] for name, column in arguments.items()}, rows[~idle]


def sample_of(table: Table, choices: Choices) -> Sample:
    """The sample in a table. What was done along the way is added to the table's notes."""
    if not len(table.rows) or not table.names:
        raise DataError(f"{table.source} holds no observations: give at least one time.")
    chosen = roles.assign(table, choices.given, choices.ignore, choices.covariates)
    if choices.failure_codes is not None and "event" not in chosen:
        raise SpecificationError(f"The failure codes need their column: give {option('event', 'COLUMN')}.")
    arguments, rows = _without_idle_units(table, *_arguments(table, chosen, choices))
    renamed = [f"{role} is {table.label(c)}" for role, c in chosen.items() if normal(table.names[c]) != role]
    if renamed and (any(table.names) or len(table.names) > 1):
        table.notes.insert(0, f"Columns: {', '.join(renamed)}.")
    covariates = {} if "failure times" in chosen else covariates_of(table, chosen)
    if not np.array_equal(rows, np.arange(len(table.rows))):
        covariates = jax.tree.map(lambda column: column[rows], covariates)
    try:
        return Sample(**arguments, covariates=covariates or None)
    except EntryError as error:
        is_suspension = "failure times" in chosen and not arguments["event"][error.index[0]]
        column = chosen.get(
            error.column,
            chosen.get("time", chosen.get("suspension times" if is_suspension else "failure times", 0)),
        )
        raise table.fault(column, rows[error.index[0]], error.problem.partition(": ")[2]) from None
