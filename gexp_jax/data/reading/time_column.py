"""Finding the times when no column is named for them, or when several are."""

from collections.abc import Sequence

import numpy as np

from gexp_jax.data.reading import cell_values, column_names
from gexp_jax.data.reading.advice import Doubt, Suggestion
from gexp_jax.data.reading.column_names import normal, role_of
from gexp_jax.data.reading.table import Table
from gexp_jax.data.reading.truncation_evidence import may_be_entry

_MOST_OFFERED = 4  # with more candidates, an offer would be a mere guess
_NARROW = 5  # columns; in a wider table, one whose name says nothing of time is probably a covariate
_MOST_LISTED = 20
_POSITIVE_SHARE = 0.8  # a few zeros or gaps are faults in the times, and no sign of another kind of column
_CALENDAR_YEARS = (1900, 2100)


def is_index(table: Table, column: int) -> bool:
    is_named = column_names.INDEX.fullmatch(normal(table.names[column]))
    return bool(is_named) and cell_values.is_index(table.columns[column])


def could_be_times(table: Table, column: int) -> bool:
    """Whether a column may be offered as the times: never one that numbers, counts or dates the units."""
    name, values, cells = normal(table.names[column]), table.glance(column), table.columns[column]
    if column_names.IDENTIFIER.fullmatch(name) or column_names.MAY_BE["count"].fullmatch(name):
        return False
    if role_of(name) not in (None, "time") or cell_values.looks_like_flag(cells):
        return False
    if column_names.TRUNCATION.fullmatch(name):
        return False
    counts_rows = len(values) > 2 and cell_values.is_index(cells)
    if (counts_rows or column_names.DETECTION.fullmatch(name)) and not column_names.TIME_LIKE.fullmatch(name):
        return False
    if "year" in name and np.all((values >= _CALENDAR_YEARS[0]) & (values <= _CALENDAR_YEARS[1])):
        return False
    return bool(np.mean(values > 0) >= _POSITIVE_SHARE and not np.any(values < 0))


def _readings_of(table: Table, column: int, others: Sequence[int]) -> list[Suggestion]:
    """The column as the times, alone and with each other column that may be their entry."""
    alone = Suggestion.of(f"{table.label(column)} holds the times", time=table.handle(column))
    times, name = table.glance(column), table.names[column]
    entries = [i for i in others if i != column and may_be_entry(table, i, times, name)]
    entered = [Suggestion.of(f"{table.label(i)} is the entry", entry=table.handle(i)) for i in entries]
    return [alone, *map(alone.then, entered[:1])]


def readings_as_times(table: Table, candidates: Sequence[int], free: Sequence[int]) -> list[Suggestion]:
    offered = [i for i in candidates if could_be_times(table, i)]
    time_like = [i for i in offered if column_names.TIME_LIKE.fullmatch(normal(table.names[i]))]
    if time_like or len(table.names) > _NARROW:
        offered = time_like
    if len(offered) > _MOST_OFFERED:
        return []
    return [reading for column in offered for reading in _readings_of(table, column, free)]


def _readings_as_bounds(table: Table, candidates: Sequence[int]) -> list[Suggestion]:
    if len(candidates) != 2 or any(cell_values.is_index(table.columns[i]) for i in candidates):
        return []
    if np.any(table.glance(candidates[0]) > table.glance(candidates[1])):
        return []
    lower, upper = map(table.handle, candidates)
    condition = f"each unit failed between {' and '.join(map(table.label, candidates))}"
    return [Suggestion.of(condition, lower=lower, upper=upper)]


def _no_header(table: Table, readings: list[Suggestion]) -> Doubt:
    if not any(cell_values.looks_like_flag(cells) for cells in table.columns):
        readings.append(Suggestion.of("every number is a time", layout="list"))
    if table.delimiter == "," and len(table.names) == 2:
        readings.append(Suggestion.of("the commas are decimal marks", decimal=","))
    problem = f"{table.source} has {len(table.names)} columns and no header."
    return Doubt(problem, readings, "A header, or the columns' numbers, can choose any other reading.")


def only_times(table: Table, free: Sequence[int]) -> int:
    """The one column that can hold the times, when none is named for them."""
    if len(table.names) == 1 and free:
        return free[0]
    found = [i for i in free if np.isfinite(table.glance(i, 50)).any()]
    found = [i for i in found if not cell_values.looks_like_flag(table.columns[i])] or found
    # Without a header, 1, 2, 3 beside whole numbers may be times beside counts.
    if any(table.names) or not all(cell_values.is_whole(table.columns[i]) for i in found):
        found = [i for i in found if not is_index(table, i)] or found
    if len(found) == 1 and not column_names.IDENTIFIER.fullmatch(normal(table.names[found[0]])):
        return found[0]
    readings = [*readings_as_times(table, found, found), *_readings_as_bounds(table, found)]
    if not any(table.names):
        raise _no_header(table, readings)
    listed = ", ".join(map(table.label, range(min(len(table.names), _MOST_LISTED))))
    problem = f"{table.source} has no column named time, only {listed}."
    raise Doubt(problem, readings, "Any column can be chosen with --time.")
