"""The ways to an optimum that need no hints: one climb, climbs from several starts, and the full search.

Each takes starts with any replicates last, and gives an `Optimum` with them first.
"""

import numpy as np
from jaxtyping import Float

from gexp_jax import status
from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.full_search import Landmarks, full_search, search_on
from gexp_jax.inference.maximum.judging import beyond, is_interior_peak, judged, moments_at, optimum_at
from gexp_jax.inference.maximum.optimum import SAME_HEIGHT, Optimum, Searched, Summit
from gexp_jax.inference.maximum.per_replicate import choose
from gexp_jax.inference.maximum.rivals import best_rival
from gexp_jax.numerics.arrays import Array, Flags, Points
from gexp_jax.numerics.blocks import lanes_last
from gexp_jax.numerics.linalg import diagonal, largest
from gexp_jax.numerics.solvers.newton import Ascent, polish
from gexp_jax.numerics.solvers.walks import Spot

_ITERATIONS = 25
_PATIENT_ITERATIONS = 100  # for a climb that no search will follow
_BROAD = 30.0  # in units: a peak with a larger standard error is confirmed by walks
_STRAY = 2.5  # in units: both the distance from the usual peak and the standard error of a stray one
_FAR = 5.0  # in units: a lone climb that has gone so far without a peak is on a ridge


def _at_end_of(end: Ascent, driver: Driver, widest: float) -> Optimum:
    """With the replicates last."""
    moments = moments_at(end.expansion)
    is_peak = is_interior_peak(end.u, end.expansion.hessian, moments.covariance, driver.box, widest)
    moments = moments._replace(covariance=driver.xp.where(end.converged, moments.covariance, np.nan))
    u = polish(end.u, end.expansion, end.converged)
    return optimum_at(Spot(u, end.value), moments, end.converged & is_peak)


def one_climb(driver: Driver, start: Points, order: int, widest: float) -> Optimum:
    """It is `ok` only at a peak whose standard errors are all below `widest` units."""
    end = driver.run(Ascent.at(start, order, _ITERATIONS), order)
    return driver.replicates_first(_at_end_of(end, driver, widest))


def _at_summit(driver: Driver, start: Points, summit: Summit, order: int) -> Optimum:
    expansion = driver.expand(summit.u, order)
    return driver.replicates_first(judged(driver.objective.space, start, summit, expansion))


def at_point(driver: Driver, u: Points, order: int) -> Optimum:
    """At points that are known to be peaks."""
    expansion = driver.expand(u, order)
    is_peak = driver.xp.isfinite(expansion.value)
    return driver.replicates_first(optimum_at(Spot(u, expansion.value), moments_at(expansion), is_peak))


def nearest(driver: Driver, start: Points, order: int) -> Optimum:
    """One climb, with a verdict on wherever it ends."""
    xp, box = driver.xp, driver.box
    end = driver.run(Ascent.at(start, order, _PATIENT_ITERATIONS), order)
    is_peak = _at_end_of(end, driver, np.inf).code == status.OK
    lowest, highest = box.limits(end.u)
    at_limits = xp.stack([end.u <= lowest, end.u >= highest], 1)
    is_on_edge = end.converged & at_limits.any((0, 1))
    runaway = at_limits | (beyond(_FAR, start, end.u, box) & ~is_peak & ~is_on_edge)
    no_peak = Spot(np.nan * end.u, driver.full(-np.inf))
    summit = Summit(end.u, end.value, end.converged, runaway, no_peak)
    found = judged(driver.objective.space, start, summit, end.expansion)
    return driver.replicates_first(found._replace(searched=driver.full(np.int8(Searched.NEAREST))))


def searched_fully(driver: Driver, start: Points, order: int) -> tuple[Optimum, list[Landmarks]]:
    summit, landmarks = full_search(driver, start)
    return _at_summit(driver, start, summit, order), landmarks


def with_best_peak(optimum: Optimum, other: Optimum) -> Optimum:
    """The optimum, with the other's interior peak if that is higher."""
    is_higher = other.peak_value > optimum.peak_value + SAME_HEIGHT
    peak, value = choose(is_higher, (other.peak, other.peak_value), (optimum.peak, optimum.peak_value))
    return optimum._replace(peak=peak, peak_value=value)


def _is_stray(driver: Driver, optimum: Optimum, usual: Points) -> Flags:
    """A vague peak far from the usual one is often a bump on a ridge that rises further."""
    units = driver.box.units(usual)
    distance = largest(driver.xp.abs(optimum.u.T - usual) / units)
    spread = largest(driver.xp.sqrt(diagonal(lanes_last(optimum.covariance))) / units)
    return (distance > _STRAY) & (spread > _STRAY)


def from_starts(driver: Driver, starts: Float[Array, "d starts replicates"], order: int) -> Optimum:
    """For a batch. The first start is at the usual peak, and a start that is NaN is left out.

    The highest end of the climbs stands if it is a clear peak. If it is not, the search goes on from there.
    """

    def climb_from_rival(part: Driver, old: Optimum, rival: Array) -> Optimum:
        return with_best_peak(one_climb(part, rival.T, order, _BROAD), old)

    def search_further(part: Driver, old: Optimum, usual: Array, first_end: Array) -> Optimum:
        summit = search_on(part, usual.T, part.xp.stack([first_end.T, old.u.T], 1))
        found = _at_summit(part, usual.T, summit, order)
        # Rounding can bar a climb's end to the next climb. The referee then has the last word on it.
        is_lower = found.value < old.value - SAME_HEIGHT
        return with_best_peak(with_best_peak(choose(is_lower, old, found), found), old)

    usual = starts[:, 0]
    best = first = one_climb(driver, usual, order, _BROAD)
    is_doubtful = driver.full(False)
    if starts.shape[1] > 1:
        rival, is_doubtful = best_rival(driver, starts, Spot(first.u.T, first.value))
        best = driver.update(rival.value > first.value + SAME_HEIGHT, climb_from_rival, first, rival.u.T)
    is_doubtful = is_doubtful | (best.code != status.OK) | _is_stray(driver, best, usual)
    return driver.update(is_doubtful, search_further, best, usual.T, first.u)
