"""Whether a column may hold the limits within which units could be seen: entry times, or cutoffs.

Only the first rows are judged, and `times` are the lifetimes in those rows.
"""

import math

import numpy as np

from gexp_jax.data.reading import column_names
from gexp_jax.data.reading.typed_columns import TypedColumn

_STRAY_ROWS = 0.1  # the share that may break the order, since one typing error must not hide a column
_COINCIDENCE = 1e-4  # if an order is less likely than this by chance, it counts whatever the column's name
_TIED_ROWS = 0.1  # with more ties it is the time of another event, which is the unit's own if none happened


def may_be_entry(column: TypedColumn, times: np.ndarray, time_name: str) -> bool:
    entries, times = _known_pairs(column, times)
    if not np.any(entries > 0) or not _holds_mostly((entries >= 0) & (entries <= times)):
        return False
    if column.is_named_like(column_names.MAY_BE["entry"]) or column_names.comes_before(column.key, time_name):
        return True
    if _has_gaps(column):
        return False
    return _continues_the_row_above(entries, times) or _is_earlier_by_design(entries, times)


def may_be_cutoff(column: TypedColumn, times: np.ndarray, *, all_failed: bool) -> bool:
    cutoffs, times = _known_pairs(column, times)
    if not np.any(cutoffs < np.inf) or not _holds_mostly(cutoffs >= times):
        return False
    if column.is_named_like(column_names.MAY_BE["cutoff"]):
        return True
    return all_failed and not _has_gaps(column) and _is_earlier_by_design(-cutoffs, -times)


def _known_pairs(column: TypedColumn, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The column's values and the times, in the rows that have both."""
    values = column.first_numbers
    known = ~np.isnan(values) & np.isfinite(times)
    return values[known], times[known]


def _holds_mostly(holds: np.ndarray) -> bool:
    strays = np.sum(~holds)
    return bool(strays <= max(1, _STRAY_ROWS * len(holds)) and 2 * strays < len(holds))


def _has_gaps(column: TypedColumn) -> bool:
    """Every unit has a limit, but not every unit has the time of another event."""
    return not _holds_mostly(~np.isnan(column.first_numbers))


def _continues_the_row_above(entries: np.ndarray, times: np.ndarray) -> bool:
    """In a counting process, a unit's next row starts where its last one ended."""
    continuing = np.sum((entries[1:] == times[:-1]) & (entries[1:] < times[1:]))
    return bool(continuing >= max(2, np.sum(entries > 0) / 2))


def _is_earlier_by_design(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether two columns overlap so much that one could hardly be the smaller in every row by chance."""
    if not np.all(earlier <= later) or np.mean(earlier == later) > _TIED_ROWS:
        return False
    if np.all(np.diff(earlier[np.argsort(later)]) >= 0):  # the same times in another unit
        return False
    # For each row, the chance that a value drawn at random from `later` would keep the order.
    chances = 1 - np.searchsorted(np.sort(later), earlier) / len(later)
    return bool(np.log(chances).sum() < math.log(_COINCIDENCE))
