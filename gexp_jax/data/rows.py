"""Observations of one kind, and the checks that sort a user's columns into them."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.covariates import columns_of
from gexp_jax.data.reading import cell_values
from gexp_jax.errors import DataError
from gexp_jax.numerics.pytree import Array, array_module, is_traced

KINDS = ("exact", "right", "left", "interval", "narrow")
"""A narrow interval is kept apart because a difference of CDFs would cancel."""

NARROW = 1e-4

_NOTHING_SAID = "every row is censored at the time 0, and such a row says nothing."


class Rows(NamedTuple):
    """An interval runs from `time` to `upper`. An `entry` of 0 and an infinite `cutoff` are no truncation."""

    time: Array
    count: Array = None
    upper: Array = None
    entry: Array = None
    cutoff: Array = None
    covariates: Any = None

    @property
    def weights(self) -> Array:
        return np.ones(np.shape(self.time)) if self.count is None else self.count

    def take(self, index: Array) -> "Rows":
        return jax.tree.map(lambda column: column[..., index] if np.ndim(column) > 1 else column[index], self)

    def padded(self, length: int) -> "Rows":
        """Filled up with copies of the first row that count for nothing."""
        extra = length - self.time.shape[-1]

        def filled(column: Array, factor: int = 1) -> Array:
            xp = array_module(column)
            return xp.concatenate([column, xp.repeat(column[..., :1] * factor, extra, -1)], -1)

        return jax.tree.map(filled, self._replace(count=None))._replace(count=filled(self.weights, 0))

    def counted_first(self, length: int) -> "Rows":
        """The first `length` rows of each sample, once those that count are moved to the front."""
        xp = array_module(self)
        order = xp.argsort(self.weights == 0, axis=-1, stable=True)[..., :length]
        return jax.tree.map(lambda column: xp.take_along_axis(column, order, -1), self)


def open_where_marked(bounds: np.ndarray) -> np.ndarray:
    """Reliability programs write -1 for an open end."""
    return np.where(bounds == -1, np.nan, bounds)


def says_nothing(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Whether a row is censored at the time 0. One with neither bound is a slip, and no such row."""
    return ~(lower > 0) & ~(upper < np.inf) & ~(np.isnan(lower) & np.isnan(upper))


def _entries(entry: Any, earliest: Array, latest: Array) -> Array:
    """Checked entry times, or None if nothing is truncated."""
    if entry is None:
        return None
    entry = checks.vector(entry, "entry", len(earliest))
    if is_traced(entry, earliest):
        return entry
    valid = (entry >= 0) & (entry < np.inf) & ((entry <= earliest) | ((earliest == 0) & (entry < latest)))
    checks.require(valid, "entry", entry, "a unit enters at an age from 0 up to its own time.")
    return entry if entry.any() else None


def _cutoffs(cutoff: Any, lower: Array, upper: Array) -> Array:
    cutoff = checks.vector(cutoff, "cutoff", len(lower))
    if not is_traced(cutoff, lower, upper):
        cutoff = np.where(np.isnan(cutoff), np.inf, cutoff)
        valid = (cutoff > lower) | ((cutoff == lower) & (lower == upper))
        checks.require(
            valid,
            "cutoff",
            cutoff,
            "a unit is in the sample because it failed by then, so it cannot be earlier than the unit's "
            "time.",
        )
    return cutoff


def bounds_in_text(time: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The bounds of times written as in a file, such as "<0.5" and ">100"; None if none is censored."""
    is_text = getattr(getattr(time, "dtype", None), "kind", "O") in "OU"
    if not is_text or not isinstance(time, Collection) or getattr(time, "ndim", 1) != 1:
        return None
    if not any(isinstance(cell, str) and cell_values.is_marked(cell) for cell in time):
        return None
    numbers = [cell_values.to_number(cell, ".") for cell in time]
    cells = np.array([cell if number is None else number for cell, number in zip(time, numbers)], object)
    times = checks.lifetimes(checks.vector(cells, "time"))
    signs = np.array(list(map(cell_values.sign_of, time)))
    return np.where(signs == "<", 0, times), np.where(signs == ">", np.inf, times)


def from_times(
    time: Any, event: Any, censored: Any, count: Any, removed: Any, entry: Any, cutoff: Any, covariates: Any
) -> dict[str, Rows]:
    time = checks.vector(time, "time")
    size = len(time)
    count = None if count is None else checks.counts(count, "count", size)
    if event is not None and censored is not None:
        raise DataError("Give event (1 = failed) or censored (1 = censored), not both.")
    failed = None if event is None else checks.flags(event, "event", size)
    failed = failed if censored is None else 1 - checks.flags(censored, "censored", size)
    removed = None if removed is None else checks.counts(removed, "removed", size)
    if failed is not None and not is_traced(time, failed):
        idle = (time == 0) & (failed == 0)  # a unit that is censored at 0 says nothing
        checks.require(~idle | ~idle.all(), "time", time, _NOTHING_SAID)
        if idle.any():
            entry = _entries(entry, np.where(idle, 0, np.inf), np.where(idle, 0, np.inf))
            time = np.where(idle, np.finfo(np.float32).tiny, time)  # before any cutoff, until it is dropped
            count = ~idle * (1.0 if count is None else count)
            removed = None if removed is None else ~idle * removed
    time = checks.lifetimes(time)
    if cutoff is not None:
        if removed is not None:
            raise DataError(
                "With cutoff, give withdrawn units as censored rows of their own, not as removed."
            )
        upper = time if failed is None else array_module(time, failed).where(failed == 1, time, np.inf)
        return from_bounds(time, upper, count, entry, cutoff, covariates)
    everything = Rows(time, count, None, _entries(entry, time, time), None, columns_of(covariates, size))
    if failed is None and removed is None:
        return {"exact": everything}
    failures = everything.weights * (1 if failed is None else failed)
    withdrawn = everything.weights - failures
    withdrawn += 0 if removed is None else removed
    return {"exact": everything._replace(count=failures), "right": everything._replace(count=withdrawn)}


def masked(lower: Array, upper: Array, rest: Rows, kinds: Collection[str] = KINDS[:4]) -> dict[str, Rows]:
    """Every row under every one of these kinds, and counted only under its own.

    No shape depends on a value.
    """
    xp = array_module(lower, upper)
    closed, between = upper < np.inf, (lower > 0) & (lower < upper) & (upper < np.inf)
    known = xp.where(closed, upper, xp.where(lower > 0, lower, 1.0))
    own = {
        "exact": (
            ~(lower < upper),
            xp.where(lower < upper, known, lower),
            None,
        ),  # a NaN counts, and spoils the fit
        "right": (~closed & (lower > 0) & (lower < upper), known, None),
        "left": (closed & (lower == 0), known, None),
        "interval": (between, xp.where(between, lower, known / 2), known),
    }
    weights = 1.0 if rest.count is None else rest.count
    return {k: rest._replace(time=own[k][1], count=weights * own[k][0], upper=own[k][2]) for k in kinds}


def from_bounds(
    lower: Any, upper: Any, count: Any, entry: Any, cutoff: Any, covariates: Any
) -> dict[str, Rows]:
    lower = checks.vector(lower, "lower")
    upper = checks.vector(upper, "upper", len(lower))
    xp = array_module(lower, upper, cutoff, entry)
    count = None if count is None else checks.counts(count, "count", len(lower))
    idle = np.zeros(len(lower), bool)
    if not is_traced(lower, upper):
        lower, upper = open_where_marked(lower), open_where_marked(upper)
        checks.require(
            ~(np.isnan(lower) & np.isnan(upper)), "lower", lower, "give at least one of the bounds."
        )
        idle = says_nothing(lower, upper)
        lower = np.where(np.isnan(lower) | (lower == -np.inf), 0, lower)
        upper = np.where(np.isnan(upper), np.inf, upper)
        checks.require((lower >= 0) & (lower < np.inf), "lower", lower, "give a finite time of zero or more.")
        checks.require(
            (upper >= lower) & (upper > 0), "upper", upper, "it must be positive, and at least lower."
        )
        checks.require(~idle | ~idle.all(), "upper", upper, _NOTHING_SAID)
    entry, cutoff = _entries(entry, lower, upper), None if cutoff is None else _cutoffs(cutoff, lower, upper)
    lower = lower if entry is None else xp.maximum(lower, entry)
    upper = upper if cutoff is None else xp.minimum(upper, cutoff)
    rest = Rows(lower, count, None, entry, cutoff, columns_of(covariates, len(lower)))
    if is_traced(lower, upper):
        return masked(lower, upper, rest)
    between = (lower > 0) & (lower < upper) & (upper < np.inf)
    narrow = between & (upper - lower < NARROW * upper)
    kinds = {
        "exact": (lower == upper, rest),
        "right": (upper == np.inf, rest),
        "left": (lower == 0, rest._replace(time=upper, entry=None)),
        "interval": (between & ~narrow, rest._replace(upper=upper)),
        "narrow": (narrow, rest._replace(upper=upper)),
    }
    kept = {kind: (np.flatnonzero(mask & ~idle), rows) for kind, (mask, rows) in kinds.items()}
    return {kind: rows.take(places) for kind, (places, rows) in kept.items() if places.size}
