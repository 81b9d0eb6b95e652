"""The maximum of a likelihood all of whose ridges end in known laws.

Each law is fitted, which is cheap, and gives the height at which its ridge ends. Newton climbs from the usual
start, and from each ridge that is nearly as high as the best point. The highest of all these is the answer.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gexp_jax.inference.maximum.climbing import Climb, Climber, settled_at
from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.limit_laws import fit_laws, points_on_ridge, with_limits
from gexp_jax.inference.maximum.optimum import SAME_HEIGHT, Optimum
from gexp_jax.inference.maximum.per_replicate import choose
from gexp_jax.numerics.arrays import Flags, Real, Values
from gexp_jax.numerics.pytree import array_module
from gexp_jax.numerics.space import Space


class _RidgeStart(NamedTuple):
    """A climb starts so far along a ridge, if the ridge ends no more than `drop` below the best point."""

    distance: float
    drop: float


_NEAR_START = _RidgeStart(distance=3.0, drop=1.5)
_FAR_START = _RidgeStart(distance=10.0, drop=0.6)
# Where the coordinate that runs away is held, to find the floor of the valley.
_FIRST_VALLEY = -1.0
_SECOND_VALLEY = 0.0
_OPPOSITE_VALLEY = 1.0
_CLEAR = 0.01  # a peak that is less above a ridge may be a ripple on it


def _greatest_height(driver: Driver, climbs: Sequence[Climb]) -> Values:
    return functools.reduce(driver.xp.maximum, [found.value for found in climbs], driver.full(-np.inf))


def _only_if(counts: Flags, found: Climb) -> Climb:
    return found._replace(value=array_module(found).where(counts, found.value, -np.inf))


def _higher(first: Climb, second: Climb) -> Climb:
    return choose(second.value > first.value, second, first)


def _is_compound(space: Space) -> bool:
    """The mixing parameter of a compound has a closed end, where the family is its base."""
    return bool(space.resting_ends.any())


def _may_have_two_peaks(space: Space) -> bool:
    return _is_compound(space) and len(space) > 3


def _closed_edges(space: Space) -> list[np.ndarray]:
    """The coordinates of the closed lower ends, and of the closed upper ends; NaN where an end is open."""
    places = np.where(space.resting_ends, [c.limits for c in space.constraints], np.nan)
    return [side for side in places.T if not np.isnan(side).all()]


class _Climbs:
    """The climbs that look for what the first one, from the usual start, has missed."""

    def __init__(self, driver: Driver, given: Mapping[str, Real]) -> None:
        self._driver = driver
        self._space = driver.objective.space
        self._climber = Climber(driver.objective, given)
        self._everyone = driver.full(True)
        self.laws = fit_laws(driver.objective, self._everyone)
        self.first = self._climber.climb(self._everyone)
        # A climb that met no peak may have stepped over one, which is then found from the other side.
        is_clear = self.first.value > _greatest_height(driver, self.laws) + _CLEAR
        self._met_no_peak = ~(self.first.converged & is_clear)
        runaways = [name for limit, _ in driver.objective.ridges().limits for name in limit.runaway]
        self._is_leading = np.isin(self._space.names, runaways[:1])

    def _from_ridge(self, ridge: int, start: _RidgeStart, regardless: Flags | bool) -> Iterator[Climb]:
        driver, law = self._driver, self.laws[ridge]
        top = _greatest_height(driver, [self.first, *self.laws])
        active = (law.value > top - start.drop) | (regardless & driver.xp.isfinite(law.value))
        if driver.needs(active):
            yield self._climber.climb(active, points_on_ridge(driver, ridge, law, active, start.distance))

    def from_ridges(self) -> Iterator[Climb]:
        for ridge in range(len(self.laws)):
            yield from self._from_ridge(ridge, _NEAR_START, regardless=self._met_no_peak)
            if _is_compound(self._space):  # no other family was seen to have a second peak far out
                yield from self._from_ridge(ridge, _FAR_START, regardless=False)

    def _from_valley(self, place: float, active: Flags) -> Iterator[Climb]:
        if self._is_leading.any() and self._driver.needs(active):
            floor = self._climber.climb_holding(active, np.where(self._is_leading, place, np.nan))
            yield self._climber.climb(active, floor.u)

    def from_valleys(self) -> Iterator[Climb]:
        """A low peak part of the way along is stepped over from both sides, unless a climb starts near it."""
        yield from self._from_valley(_FIRST_VALLEY, self._met_no_peak | _may_have_two_peaks(self._space))
        yield from self._from_valley(_SECOND_VALLEY, self._met_no_peak & _is_compound(self._space))

    def from_edges(self) -> Iterator[Climb]:
        if not _may_have_two_peaks(self._space):
            return
        climber = self._climber
        for edge in _closed_edges(self._space):
            on_edge = climber.climb_holding(self._everyone, edge)
            yield climber.climb(self._everyone, on_edge.u)
            is_lost = ~on_edge.converged
            if self._driver.needs(is_lost):  # the base family's peak may lie towards its other ridge
                floor = climber.climb_holding(is_lost, np.where(self._is_leading, _OPPOSITE_VALLEY, edge))
                along_edge = climber.climb(is_lost, floor.u, held=~np.isnan(edge))
                yield climber.climb(is_lost, along_edge.u)


def from_known_ridges(driver: Driver, given: Mapping[str, Real], order: int) -> tuple[Optimum, Flags]:
    """The highest of the peaks and the ridges, and which replicates still need the full search."""
    xp, search = driver.xp, _Climbs(driver, given)
    climbs = [search.first, *search.from_ridges(), *search.from_valleys(), *search.from_edges()]
    best = functools.reduce(_higher, [_only_if(found.converged, found) for found in climbs])
    peak = functools.reduce(_higher, [_only_if(found.is_peak, found) for found in climbs])
    optimum = settled_at(driver, choose(best.converged & xp.isfinite(best.value), best, search.first), order)
    optimum = optimum._replace(peak=choose(xp.isfinite(peak.value), peak.u, np.nan), peak_value=peak.value)

    settled = _greatest_height(driver, [best, *(_only_if(law.converged, law) for law in search.laws)])
    reached = _greatest_height(driver, [*climbs, *search.laws])
    is_doubtful = ~xp.isfinite(settled) | (reached > settled + SAME_HEIGHT)
    return with_limits(driver, optimum, search.laws), is_doubtful
