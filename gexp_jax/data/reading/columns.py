"""From a table's chosen columns to a `Sample`, with every fault reported at its row."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from gexp_jax.data.checks import EntryError
from gexp_jax.data.reading import cell_values, layouts, outcomes, roles
from gexp_jax.data.reading.advice import CellFault, Doubt, Suggestion, worded
from gexp_jax.data.reading.choices import Choices
from gexp_jax.data.reading.column_names import LESS_USUAL, TIME_LIKE, normal, role_of
from gexp_jax.data.reading.covariate_cells import covariates_of
from gexp_jax.data.reading.review import UnusedColumn
from gexp_jax.data.reading.table import Table, numbers_of
from gexp_jax.data.rows import says_nothing
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.status import warn

Load = Callable[[Choices], Table]
"""Gives a source's table under some options."""

_NOT_NUMBERS = ("event", "censored", "left_censored", "cause")
_MOST_LISTED = 20  # unused columns in a note, and warnings whose advice is tried

# The share of pairs in which the censored value is the smaller, from which it may be a limit of detection.
_NEARLY_ALL_LOWER, _LOWER_IF_TIED, _LOWER_IF_NO_TIME = 0.9, 0.6, 0.4


def _may_be_limits(time: np.ndarray, failed: np.ndarray, is_named_time: bool) -> bool:
    """Limits of detection are low, and few. Times of right censoring are seldom both."""
    censored, exact = time[~failed & (time > 0)], np.sort(time[failed])
    if len(censored) < 2 or not len(exact):
        return False
    share_lower = 1 - np.searchsorted(exact, censored).mean() / len(exact)
    if not is_named_time:
        return bool(share_lower >= _LOWER_IF_NO_TIME)
    is_tied = 2 * len(np.unique(censored)) <= len(censored)
    return bool(share_lower >= (_LOWER_IF_TIED if is_tied else _NEARLY_ALL_LOWER))


def _names_no_failure(table: Table, flag: int) -> bool:
    """Whether a flag says only "censored" or not, which a laboratory might write too."""
    return cell_values.words(table.columns[flag]) <= {"censored", "uncensored", "observed", "exact"}


def _doubt_the_side(table: Table, chosen: Mapping[str, int], time: np.ndarray, failed: np.ndarray) -> None:
    """Values below a limit of detection are flagged as censored too."""
    name, role = normal(table.names[chosen["time"]]), "censored" if "censored" in chosen else "event"
    is_named_time = role_of(name) == "time" or any(
        names.fullmatch(name) for names in (TIME_LIKE, LESS_USUAL["time"])
    )
    if role not in table.guessed:
        return
    if role == "event" and (is_named_time or not _names_no_failure(table, chosen[role])):
        return
    if _may_be_limits(time, failed, is_named_time):
        handle = table.handle(chosen[role])
        readings = [
            Suggestion.of("that is so", **{role: handle}),
            Suggestion.of("they lie below a limit", left_censored=handle),
        ]
        problem = (
            f"{table.source}: the censored values are among the smallest, and were read as right-censored."
        )
        table.doubts.append(Doubt(problem, readings))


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
    if "lower" in values:
        values["lower"], values["upper"] = outcomes.signed_bounds(
            table, chosen, values["lower"], values["upper"]
        )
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
    flag = next(chosen[role] for role in (*_NOT_NUMBERS, "time") if role in chosen)
    if "removed" in values:
        raise table.fault(
            chosen["removed"], 0, "beside left-censored times, give withdrawn units rows of their own."
        )
    lower, upper = outcomes.bounds_of(
        table, flag, seen, values.pop("time" if "time" in values else "lower"), values.pop("upper", None)
    )
    return {**values, "lower": lower, "upper": upper}, rows


def _idle_rows(arguments: Mapping[str, Any]) -> int:
    """How many `Sample` leaves out, as they add nothing to the likelihood."""
    if "lower" in arguments:
        idle = says_nothing(arguments["lower"], arguments["upper"])
    elif "event" in arguments:
        idle = (arguments["time"] == 0) & ~arguments["event"]
    else:
        return 0
    return int(np.sum(idle & (arguments.get("count", 1) != 0)))


class _TableReading:
    """One reading of a table, up to the arguments of its `Sample`."""

    def __init__(self, load: Load, choices: Choices) -> None:
        self.table = table = load(choices).afresh()
        if not len(table.rows) or not table.names:
            raise DataError(f"{table.source} holds no observations: give at least one time.")
        self.chosen, unused = roles.assign(table, choices)
        self.unused = [UnusedColumn(table, column, self.chosen) for column in unused]
        for column in self.unused:
            column.refuse_if_the_only_flag()
        if choices.failure_codes is not None and "event" not in self.chosen:
            raise SpecificationError("The failure codes need their column: choose it with --event.")
        self.arguments, self.rows = _arguments(table, self.chosen, choices)

    def sample(self, covariates: Mapping[str, Any] | None = None) -> Sample:
        chosen = self.chosen
        if not np.array_equal(self.rows, np.arange(len(self.table.rows))):
            covariates = jax.tree.map(lambda column: column[self.rows], covariates)
        try:
            return Sample(**self.arguments, covariates=covariates or None)
        except EntryError as error:
            times = chosen.get("time", 0)
            if "failure times" in chosen:
                times = chosen[
                    "failure times" if self.arguments["event"][error.index[0]] else "suspension times"
                ]
            row, remedy = self.rows[error.index[0]], error.problem.partition(": ")[2]
            raise self.table.fault(chosen.get(error.column, times), row, remedy) from None

    def notes(self) -> list[str]:
        """What was done along the way."""
        table, notes, idle = self.table, list(self.table.notes), _idle_rows(self.arguments)
        renamed = [
            f"{role} is {table.label(c)}" for role, c in self.chosen.items() if normal(table.names[c]) != role
        ]
        if renamed and (any(table.names) or len(table.names) > 1):
            notes.insert(0, f"Columns: {', '.join(renamed)}.")
        if self.unused:
            notes.append(f"Not used: {_listed([column.label for column in self.unused])}.")
        if idle:
            notes.append(f"Left out, as censored at the time 0: {idle} row{'s' * (idle > 1)}.")
        return notes


def _listed(labels: Sequence[str]) -> str:
    return ", ".join(labels[:_MOST_LISTED]) + ", ..." * (len(labels) > _MOST_LISTED)


def _tried(load: Load, choices: Choices) -> Sample:
    return _TableReading(load, choices).sample()


def _warn_of(doubts: Sequence[Doubt], load: Load, choices: Choices) -> None:
    for place, doubt in enumerate(doubts):
        is_tried = place < _MOST_LISTED
        message = (
            worded(doubt, choices, functools.partial(_tried, load), is_fatal=False)
            if is_tried
            else str(doubt)
        )
        if message:
            warn(message, UserWarning)


def sample_of(load: Load, choices: Choices) -> tuple[Sample, str, list[str]]:
    """The sample in a source, the source's name, and notes on how it was read."""
    try:
        reading = _TableReading(load, choices)
        has_covariates = "failure times" not in reading.chosen
        sample = reading.sample(
            covariates_of(reading.table, reading.chosen, choices.decimal) if has_covariates else None
        )
    except Doubt as doubt:
        raise DataError(worded(doubt, choices, functools.partial(_tried, load), is_fatal=True)) from None
    except CellFault as fault:
        raise DataError(str(fault)) from None
    doubts = [column.doubt() for column in reading.unused]
    _warn_of([*filter(None, doubts), *reading.table.doubts], load, choices)
    return sample, reading.table.source, reading.notes()
