"""The ways to an optimum that need no hints: one climb, climbs from several starts, and the full search.

Each takes starts with any replicates last, and gives an `Optimum` with them first.
"""

from typing import TypeVar

import numpy as np

from gexp_jax import status
from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.full_search import Landmarks, full_search, highest, search_on
from gexp_jax.inference.maximum.optimum import (
    SAME_HEIGHT,
    Optimum,
    Searched,
    Summit,
    beyond,
    is_interior_peak,
    judged,
    optimum_at,
    summary_at,
)
from gexp_jax.inference.maximum.per_replicate import choose
from gexp_jax.inference.maximum.rivals import best_rival
from gexp_jax.numerics.blocks import lanes_first, lanes_last
from gexp_jax.numerics.linalg import diagonal, largest
from gexp_jax.numerics.pytree import Array
from gexp_jax.numerics.solvers.box import Box, over_lanes
from gexp_jax.numerics.solvers.newton import CLEAR_DROP, Ascent, RoughAscent, polish
from gexp_jax.numerics.solvers.walks import Spot

T = TypeVar("T")

_ITERATIONS, _PATIENT_ITERATIONS = 25, 100
_BROAD = 30.0  # in units: a peak with a larger standard error is confirmed by walks
_STRAY = 2.5  # in units
_FAR = 5.0  # in units: a lone climb that has gone so far without a peak is on a ridge


def replicates_first(driver: Driver, tree: T) -> T:
    return lanes_first(tree) if driver.lanes else tree


def replicates_last(driver: Driver, tree: T) -> T:
    return lanes_last(tree) if driver.lanes else tree


def _at_end_of(end: Ascent, driver: Driver, widest: float) -> Optimum:
    """With the replicates last."""
    covariance, skew = summary_at(end.expansion)
    is_peak = end.converged & is_interior_peak(end.u, end.expansion.hessian, covariance, driver.box, widest)
    moments = driver.xp.where(end.converged, covariance, np.nan), skew
    return optimum_at(polish(end.u, end.expansion, end.converged), end.value, moments, is_peak)


def one_climb(driver: Driver, start: Array, order: int, widest: float) -> Optimum:
    """It is `ok` only at a peak whose standard errors are all below `widest` units."""
    end = driver.run(Ascent.at(start, order, _ITERATIONS), order)
    return replicates_first(driver, _at_end_of(end, driver, widest))


def at_summit(driver: Driver, start: Array, summit: Summit, order: int) -> Optimum:
    expansion = driver.expand(summit.u, order)
    return replicates_first(driver, judged(driver.objective.space, start, summit, expansion))


def at_point(driver: Driver, u: Array, order: int) -> Optimum:
    """At points that are known to be peaks."""
    expansion = driver.expand(u, order)
    found = optimum_at(u, expansion.value, summary_at(expansion), driver.xp.isfinite(expansion.value))
    return replicates_first(driver, found)


def nearest(driver: Driver, start: Array, order: int) -> Optimum:
    """One climb, with a verdict on wherever it ends."""
    xp, box = driver.xp, driver.box
    end = driver.run(Ascent.at(start, order, _PATIENT_ITERATIONS), order)
    is_peak = _at_end_of(end, driver, np.inf).code == status.OK
    lowest, highest = box.limits(end.u)
    at_limits = xp.stack([end.u <= lowest, end.u >= highest], 1)
    is_on_edge = end.converged & at_limits.any((0, 1))
    runaway = at_limits | (beyond(_FAR, start, end.u, box) & ~is_peak & ~is_on_edge)
    no_peak = Spot(np.nan * end.u, driver.full(-np.inf))
    found = judged(
        driver.objective.space,
        start,
        Summit(end.u, end.value, end.converged, runaway, no_peak),
        end.expansion,
    )
    return replicates_first(driver, found._replace(searched=xp.full(driver.lanes, Searched.NEAREST, np.int8)))


def searched_fully(driver: Driver, start: Array, order: int) -> tuple[Optimum, list[Landmarks]]:
    summit, seen = full_search(driver, start)
    return at_summit(driver, start, summit, order), seen


def with_best_peak(optimum: Optimum, other: Optimum) -> Optimum:
    """The optimum, with the other's interior peak if that is higher."""
    is_higher = other.peak_value > optimum.peak_value + SAME_HEIGHT
    peak, value = choose(is_higher, (other.peak, other.peak_value), (optimum.peak, optimum.peak_value))
    return optimum._replace(peak=peak, peak_value=value)


def _is_stray(optimum: Optimum, usual: np.ndarray, box: Box) -> np.ndarray:
    """A vague peak far from the usual one is often a bump on a ridge that rises further."""
    units = box.units(usual)
    distance = largest(abs(optimum.u.T - usual) / units)
    spread = largest(np.sqrt(diagonal(lanes_last(optimum.covariance))) / units)
    return (distance > _STRAY) & (spread > _STRAY)  # type: ignore[no-any-return]


def from_starts(driver: Driver, starts: np.ndarray, order: int) -> Optimum:
    """For a batch on the host, from starts of shape (d, K, replicates).

    The highest end of the climbs stands if it is a clear peak. If it is not, the search goes on from there.
    """

    def climb_on(part: Driver, old: Optimum, rival: np.ndarray) -> Optimum:
        return with_best_peak(one_climb(part, rival.T, order, _BROAD), old)

    def search(part: Driver, old: Optimum, centre: np.ndarray, first_end: np.ndarray) -> Optimum:
        summit = search_on(part, centre.T, np.stack([first_end.T, old.u.T], 1))
        return with_best_peak(at_summit(part, centre.T, summit, order), old)

    best = first = one_climb(driver, starts[:, 0], order, _BROAD)
    is_doubtful = driver.full(False)
    if starts.shape[1] > 1:
        rival, is_doubtful = best_rival(driver, starts, Spot(first.u.T, first.value))
        best = driver.update(rival.value > first.value + SAME_HEIGHT, climb_on, first, rival.u.T)
    is_doubtful |= (best.code != status.OK) | _is_stray(best, starts[:, 0], driver.box)
    return driver.update(is_doubtful, search, best, starts[:, 0].T, first.u)
