"""Whether a column may hold the limits within which units could be seen: entry times, or cutoffs."""

import math

import numpy as np

from gexp_jax.data.reading import column_names
from gexp_jax.data.reading.column_names import normal
from gexp_jax.data.reading.table import Table

_STRAY_ROWS = 0.1  # the share that may break the order, since one typing error must not hide a column
_COINCIDENCE = 1e-4  # the chance of such an order, below which it counts without a name
_TIED_ROWS = 0.1  # the times of another event equal the unit's own wherever that event did not happen


def _mostly(holds: np.ndarray) -> bool:
    strays = np.sum(~holds)
    return bool(strays <= max(1, _STRAY_ROWS * len(holds)) and 2 * strays < len(holds))


def _is_before_by_design(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether two columns overlap so much that one could hardly be the smaller in every row by chance."""
    if not np.all(earlier <= later) or np.mean(earlier == later) > _TIED_ROWS:
        return False
    if np.all(np.diff(earlier[np.argsort(later)]) >= 0):  # the same times in another unit
        return False
    shares = 1 - np.searchsorted(np.sort(later), earlier) / len(later)
    return bool(np.log(shares).sum() < math.log(_COINCIDENCE))


def _continues_the_row_above(entry: np.ndarray, time: np.ndarray) -> bool:
    continues = np.sum((entry[1:] == time[:-1]) & (entry[1:] < time[1:]))
    return bool(continues >= max(2, np.sum(entry > 0) / 2))


def _known_pairs(table: Table, column: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = table.glance(column)
    known = ~np.isnan(values) & np.isfinite(times)
    return values[known], times[known]


def _has_gaps(table: Table, column: int) -> bool:
    """Every unit has a limit, but not every unit has the time of another event."""
    return not _mostly(~np.isnan(table.glance(column)))


def may_be_entry(table: Table, column: int, times: np.ndarray, time_name: str) -> bool:
    """`times` are those of the first rows."""
    values, times = _known_pairs(table, column, times)
    name = normal(table.names[column])
    if not np.any(values > 0) or not _mostly((values >= 0) & (values <= times)):
        return False
    if column_names.MAY_BE["entry"].fullmatch(name) or column_names.comes_before(name, normal(time_name)):
        return True
    if _has_gaps(table, column):
        return False
    return _continues_the_row_above(values, times) or _is_before_by_design(values, times)


def may_be_cutoff(table: Table, column: int, times: np.ndarray, *, all_failed: bool) -> bool:
    values, times = _known_pairs(table, column, times)
    if not np.any(values < np.inf) or not _mostly(values >= times):
        return False
    if column_names.MAY_BE["cutoff"].fullmatch(normal(table.names[column])):
        return True
    return all_failed and not _has_gaps(table, column) and _is_before_by_design(-values, -times)
