"""Finding the times when no column is named for them, or when several are."""

from collections.abc import Callable, Sequence

import numpy as np

from gexp_jax.data.reading import cell_values, column_names
from gexp_jax.data.reading.column_names import role_of
from gexp_jax.data.reading.doubts import Doubt, Suggestion
from gexp_jax.data.reading.to_roles.truncation_evidence import may_be_entry
from gexp_jax.data.reading.typed_columns import TypedColumn, TypedTable

_MOST_OFFERED = 4  # with more candidates, an offer would be a mere guess
_NARROW = 5  # columns; in a wider table, one whose name says nothing of time is probably a covariate
_MOST_LISTED = 20  # columns in a message
_FIRST_ROWS = 50  # a column with no number in these does not hold the times
_POSITIVE_SHARE = 0.8  # a few zeros or gaps are faults in the times, and no sign of another kind of column
_FIRST_YEAR, _LAST_YEAR = 1900, 2100


def only_times(table: TypedTable, free: Sequence[TypedColumn]) -> TypedColumn:
    """The one column that can hold the times, when none is named for them."""
    if len(table.columns) == 1 and free:
        return free[0]
    found = [column for column in free if np.isfinite(column.first_numbers[:_FIRST_ROWS]).any()]
    found = _unless_all(found, lambda column: column.looks_like_flag)
    # Without a header, 1, 2, 3 beside whole numbers may be times beside counts.
    if table.has_header or not all(cell_values.are_whole_numbers(column.cells) for column in found):
        found = _unless_all(found, lambda column: column.is_index)
    if len(found) == 1 and not found[0].is_named_like(column_names.IDENTIFIER):
        return found[0]

    readings = [*readings_as_times(table, found, found), *_readings_as_bounds(found)]
    if not table.has_header:
        raise _doubt_without_header(table, readings)
    listed = ", ".join(column.label for column in table.columns[:_MOST_LISTED])
    problem = f"{table.source} has no column named time, only {listed}."
    raise Doubt(problem, readings, "Any column can be chosen with --time.")


def _unless_all(columns: list[TypedColumn], is_unlikely: Callable[[TypedColumn], bool]) -> list[TypedColumn]:
    """Drops the unlikely columns, unless that would leave none."""
    likely = [column for column in columns if not is_unlikely(column)]
    if likely:
        return likely
    return columns


def could_be_times(column: TypedColumn) -> bool:
    """Whether a column may be offered as the times: never one that numbers, counts or dates the units."""
    values = column.first_numbers
    if _is_named_for_something_else(column) or column.looks_like_flag:
        return False
    counts_rows = len(values) > 2 and column.counts_rows
    is_doubtful = counts_rows or column.is_named_like(column_names.DETECTION)
    if is_doubtful and not column.is_named_like(column_names.TIME_LIKE):
        return False
    if "year" in column.key and np.all((values >= _FIRST_YEAR) & (values <= _LAST_YEAR)):
        return False
    return bool(np.mean(values > 0) >= _POSITIVE_SHARE and not np.any(values < 0))


def _is_named_for_something_else(column: TypedColumn) -> bool:
    if role_of(column.key) not in (None, "time"):
        return True
    other_names = (column_names.IDENTIFIER, column_names.MAY_BE["count"], column_names.TRUNCATION)
    return any(map(column.is_named_like, other_names))


def readings_as_times(
    table: TypedTable, candidates: Sequence[TypedColumn], free: Sequence[TypedColumn]
) -> list[Suggestion]:
    """The suggestions to take one of the candidates as the times."""
    offered = [column for column in candidates if could_be_times(column)]
    time_like = [column for column in offered if column.is_named_like(column_names.TIME_LIKE)]
    if time_like or len(table.columns) > _NARROW:
        offered = time_like
    if len(offered) > _MOST_OFFERED:
        return []
    return [reading for column in offered for reading in _readings_of(column, free)]


def _readings_of(times: TypedColumn, free: Sequence[TypedColumn]) -> list[Suggestion]:
    """A column as the times: alone, and with the first other column that may be their entry."""
    alone = Suggestion.of(f"{times.label} holds the times", time=times.handle)
    for column in free:
        if column is not times and may_be_entry(column, times.first_numbers, times.key):
            return [alone, alone.then(Suggestion.of(f"{column.label} is the entry", entry=column.handle))]
    return [alone]


def _readings_as_bounds(candidates: Sequence[TypedColumn]) -> list[Suggestion]:
    if len(candidates) != 2:
        return []
    lower, upper = candidates
    if lower.counts_rows or upper.counts_rows or np.any(lower.first_numbers > upper.first_numbers):
        return []
    condition = f"each unit failed between {lower.label} and {upper.label}"
    return [Suggestion.of(condition, lower=lower.handle, upper=upper.handle)]


def _doubt_without_header(table: TypedTable, by_column: Sequence[Suggestion]) -> Doubt:
    readings = list(by_column)
    if not any(column.looks_like_flag for column in table.columns):
        readings.append(Suggestion.of("every number is a time", layout="list"))
    if table.origin.delimiter == "," and len(table.columns) == 2:
        readings.append(Suggestion.of("the commas are decimal marks", decimal=","))
    problem = f"{table.source} has {len(table.columns)} columns and no header."
    return Doubt(problem, readings, "A header, or the columns' numbers, can choose any other reading.")
