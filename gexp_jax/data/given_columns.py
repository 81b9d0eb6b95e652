"""The columns that a user gives to `Sample`: they are checked, and their rows are sorted by kind."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.covariates import columns_of
from gexp_jax.data.reading import cell_values
from gexp_jax.data.rows import NARROW, Rows, rows_of_fixed_shape
from gexp_jax.errors import DataError
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import ArrayLike, array_module, is_traced

_NOTHING_SAID = "every row is censored at the time 0, and such a row says nothing."
# A row that is censored at 0 has this time until it is dropped. It is valid, and comes before any cutoff.
_TINY_TIME = np.finfo(np.float32).tiny


@dataclass(frozen=True)
class GivenColumns:
    """The arguments of `Sample`, not yet checked."""

    time: ArrayLike | None
    event: ArrayLike | None
    censored: ArrayLike | None
    count: ArrayLike | None
    removed: ArrayLike | None
    entry: ArrayLike | None
    lower: ArrayLike | None
    upper: ArrayLike | None
    cutoff: ArrayLike | None
    covariates: Any

    @property
    def has_flag_or_removals(self) -> bool:
        return any(column is not None for column in (self.event, self.censored, self.removed))


def rows_by_kind(given: GivenColumns) -> dict[str, Rows]:
    if given.lower is not None or given.upper is not None:
        if given.lower is None or given.upper is None or given.time is not None or given.has_flag_or_removals:
            raise DataError(
                "Give both lower and upper, and with them none of time, event, censored, removed."
            )
        return _from_bounds(given)
    if given.time is None:
        raise DataError("A Sample needs time=, or lower= and upper=.")
    if not given.has_flag_or_removals and _has_censored_text(given.time):
        return _from_bounds(_with_bounds_from_text(given, given.time))
    return _from_times(given)


def open_where_marked(bounds: Array) -> np.ndarray:
    """Reliability programs write -1 for an open end."""
    return np.where(bounds == -1, np.nan, bounds)


def says_nothing(lower: Array, upper: Array) -> Array:
    """Whether a row is censored at the time 0. A row with neither bound is not, since it is a mistake."""
    return ~(lower > 0) & ~(upper < np.inf) & ~(np.isnan(lower) & np.isnan(upper))


# Times that are written as in a file, such as "<0.5" and ">100".


def _has_censored_text(time: Any) -> bool:
    if not isinstance(time, Collection) or getattr(time, "ndim", 1) != 1:
        return False
    dtype = getattr(time, "dtype", None)
    if getattr(dtype, "kind", "O") not in "OU":  # neither objects nor strings
        return False
    return any(isinstance(cell, str) and cell_values.is_marked(cell) for cell in time)


def _number_if_readable(cell: cell_values.Cell) -> cell_values.Cell:
    number = cell_values.to_number(cell, ".")
    if number is None:
        return cell
    return number


def _with_bounds_from_text(given: GivenColumns, cells: Any) -> GivenColumns:
    numbers = np.array([_number_if_readable(cell) for cell in cells], object)
    times = checks.lifetimes(checks.vector(numbers, "time"))
    signs = np.array([cell_values.sign_of(cell) for cell in cells])
    lower = np.where(signs == "<", 0, times)
    upper = np.where(signs == ">", np.inf, times)
    return replace(given, time=None, lower=lower, upper=upper)


# Columns that times and bounds share.


def _counts(values: ArrayLike | None, name: str, size: int) -> Array | None:
    if values is None:
        return None
    return checks.counts(values, name, size)


def _entries(values: ArrayLike | None, lower: Array, upper: Array) -> Array | None:
    """None if no unit enters late."""
    if values is None:
        return None
    entry = checks.vector(values, "entry", len(lower))
    if is_traced(entry, lower):
        return entry
    is_in_time = (entry <= lower) | ((lower == 0) & (entry < upper))
    is_valid = (entry >= 0) & (entry < np.inf) & is_in_time
    checks.require(is_valid, "entry", entry, "a unit enters at an age from 0 up to its own time.")
    if not entry.any():
        return None
    return entry


def _cutoffs(values: ArrayLike | None, lower: Array, upper: Array) -> Array | None:
    if values is None:
        return None
    cutoff = checks.vector(values, "cutoff", len(lower))
    if is_traced(cutoff, lower, upper):
        return cutoff
    cutoff = np.where(np.isnan(cutoff), np.inf, cutoff)
    checks.require(
        (cutoff > lower) | ((cutoff == lower) & (lower == upper)),
        "cutoff",
        cutoff,
        "a unit is in the sample because it failed by then, so it cannot be earlier than the unit's time.",
    )
    return cutoff


# Times, with or without a flag.


def _failure_flags(given: GivenColumns, size: int) -> Array | None:
    """1 for a failure, and 0 for a censored time. None if there is no flag."""
    if given.event is not None and given.censored is not None:
        raise DataError("Give event (1 = failed) or censored (1 = censored), not both.")
    if given.event is not None:
        return checks.flags(given.event, "event", size)
    if given.censored is not None:
        return 1 - checks.flags(given.censored, "censored", size)
    return None


def _from_times(given: GivenColumns) -> dict[str, Rows]:
    time = checks.vector(given.time, "time")
    size = len(time)
    count = _counts(given.count, "count", size)
    failed = _failure_flags(given, size)
    removed = _counts(given.removed, "removed", size)

    is_censored_at_zero = _censored_at_zero(time, failed)
    if is_censored_at_zero is not None:  # such a row says nothing, so it gets the count 0
        latest_entry = np.where(is_censored_at_zero, 0, np.inf)
        given = replace(given, entry=_entries(given.entry, latest_entry, latest_entry))
        count = ~is_censored_at_zero * Rows(time, count).weights
        time = np.where(is_censored_at_zero, _TINY_TIME, time)
        if removed is not None:
            removed = ~is_censored_at_zero * removed
    time = checks.lifetimes(time)

    if given.cutoff is not None:  # a censored unit then fails between its time and its cutoff
        if removed is not None:
            raise DataError(
                "With cutoff, give withdrawn units as censored rows of their own, not as removed."
            )
        return _from_bounds(replace(given, lower=time, upper=_upper_bounds(time, failed), count=count))
    entry = _entries(given.entry, time, time)
    rows = Rows(time, count, entry=entry, covariates=columns_of(given.covariates, size))
    return _failures_and_survivors(rows, failed, removed)


def _censored_at_zero(time: Array, failed: Array | None) -> Array | None:
    """Which rows are censored at the time 0. None if no row is, or if the values are not known."""
    if failed is None or is_traced(time, failed):
        return None
    at_zero = (time == 0) & (failed == 0)
    if not at_zero.any():
        return None
    if at_zero.all():
        checks.require(~at_zero, "time", time, _NOTHING_SAID)
    return at_zero


def _upper_bounds(time: Array, failed: Array | None) -> Array:
    if failed is None:
        return time
    return array_module(time, failed).where(failed == 1, time, np.inf)


def _failures_and_survivors(rows: Rows, failed: Array | None, removed: Array | None) -> dict[str, Rows]:
    if failed is None and removed is None:
        return {"exact": rows}
    failures = rows.weights
    if failed is not None:
        failures = failures * failed
    survivors = rows.weights - failures
    if removed is not None:
        survivors = survivors + removed
    return {"exact": rows._replace(count=failures), "right": rows._replace(count=survivors)}


# Bounds.


def _from_bounds(given: GivenColumns) -> dict[str, Rows]:
    lower = checks.vector(given.lower, "lower")
    size = len(lower)
    upper = checks.vector(given.upper, "upper", size)
    xp = array_module(lower, upper, given.cutoff, given.entry)
    count = _counts(given.count, "count", size)
    is_left_out: Array = np.zeros(size, bool)
    if not is_traced(lower, upper):
        lower, upper = _checked_bounds(lower, upper)
        is_left_out = says_nothing(lower, upper)
        if is_left_out.all():
            checks.require(~is_left_out, "upper", upper, _NOTHING_SAID)

    # A truncated unit is known to have failed between its entry and its cutoff.
    entry = _entries(given.entry, lower, upper)
    cutoff = _cutoffs(given.cutoff, lower, upper)
    if entry is not None:
        lower = xp.maximum(lower, entry)
    if cutoff is not None:
        upper = xp.minimum(upper, cutoff)
    rows = Rows(lower, count, entry=entry, cutoff=cutoff, covariates=columns_of(given.covariates, size))
    if is_traced(lower, upper):
        return rows_of_fixed_shape(lower, upper, others=rows)
    return _sorted_by_kind(rows, upper, is_left_out)


def _checked_bounds(lower: Array, upper: Array) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with 0 and infinity for open ends."""
    lower = open_where_marked(lower)
    upper = open_where_marked(upper)
    checks.require(~(np.isnan(lower) & np.isnan(upper)), "lower", lower, "give at least one of the bounds.")
    lower = np.where(np.isnan(lower) | (lower == -np.inf), 0, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    checks.require((lower >= 0) & (lower < np.inf), "lower", lower, "give a finite time of zero or more.")
    checks.require((upper >= lower) & (upper > 0), "upper", upper, "it must be positive, and at least lower.")
    return lower, upper


def _sorted_by_kind(rows: Rows, upper: Array, is_left_out: Array) -> dict[str, Rows]:
    """The times of `rows` are the lower bounds."""
    lower = rows.time
    is_interval = (lower > 0) & (lower < upper) & (upper < np.inf)
    is_narrow = is_interval & (upper - lower < NARROW * upper)
    candidates = {
        "exact": (lower == upper, rows),
        "right": (upper == np.inf, rows),
        "left": (lower == 0, rows._replace(time=upper, entry=None)),
        "interval": (is_interval & ~is_narrow, rows._replace(upper=upper)),
        "narrow": (is_narrow, rows._replace(upper=upper)),
    }
    by_kind = {}
    for kind, (is_of_kind, all_rows) in candidates.items():
        positions = np.flatnonzero(is_of_kind & ~is_left_out)
        if positions.size:
            by_kind[kind] = all_rows.take(positions)
    return by_kind
