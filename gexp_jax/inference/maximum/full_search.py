"""A global search that tells a peak from a ridge.

Newton runs from several starts. From the best point, the profile of each coordinate is then walked in both
directions. Higher ground, or a hill that may hide some, starts another cycle of climbs and walks.

A bounded parameter, such as a mixing probability, opens side branches that draw the walks off a ridge. So
the search first scouts with such parameters pinned, and then climbs from where those walks ended.

In this file any replicates are on the last axis, and the starts or the walks on the axis before.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.judging import is_interior_peak
from gexp_jax.inference.maximum.optimum import Summit
from gexp_jax.inference.maximum.per_replicate import pick
from gexp_jax.inference.maximum.scanning import scanned
from gexp_jax.numerics.arrays import Codes, Flags, Points, Values
from gexp_jax.numerics.linalg import Factorisation
from gexp_jax.numerics.pytree import array_module
from gexp_jax.numerics.solvers.box import Box, over_lanes
from gexp_jax.numerics.solvers.newton import Ascent, same_height
from gexp_jax.numerics.solvers.walks import LEVEL_STRIDES, ProfileWalk, Spot, set_out, walk_count

_CYCLES = 4
_SCOUTING = -1  # the number of the cycle before the first
_ITERATIONS = 80
_FAR = 5.0  # in units: a walk that is still level so far out is a ridge
_TRUSTED_RISE = 0.9  # of what extrapolation promises: the end of a ridge may only tie with a peak
_LEVEL = 5.0  # times the difference that rounding could make: a ridge that ends no lower ties with the top
_APART = 2.5  # in units, between the starts
_HIGH_HILL = 1.0  # a hill that was crossed less far below the top is climbed
_BONUS_FOR_CONVERGING = 0.1  # of the difference that rounding could make, so that it only breaks ties


def _place_of_largest(values: Values) -> Codes:
    xp = array_module(values)
    return xp.argmax(xp.where(xp.isnan(values), -np.inf, values), 0)


def highest(spots: Spot) -> Spot:
    """Of spots along the axis before the lanes."""
    return pick(spots, _place_of_largest(spots.value))


def _is_on_ridge(walks: ProfileWalk, tolerance: Values, box: Box) -> Flags:
    """For each walk, whether it has gone far and still ends as high as it has ever been."""
    xp, route, end = array_module(walks), walks.route, walks.here
    distance = xp.maximum(route.beyond(route.centre, end.u, box), route.beyond(route.origin.u, end.u, box))
    is_far = (distance > _FAR) | (walks.level_strides >= LEVEL_STRIDES)
    limit = end.value + _TRUSTED_RISE * (walks.prospect - end.value)
    return is_far & (limit >= walks.best.value - _LEVEL * tolerance)


def _summit_after(top: Ascent, walks: ProfileWalk, peak: Spot, box: Box) -> Summit:
    """What the finished walks say about the point that they left from."""
    xp, route, tolerance = array_module(top), walks.route, same_height(top.value, box)
    runs_away = route.walked & _is_on_ridge(walks, tolerance, box)
    runaway = xp.stack([(runs_away & (route.sign == side)).any(1) for side in (-1, 1)], axis=1)
    best = highest(walks.best)
    is_higher = best.value > top.value + tolerance
    return Summit(
        u=xp.where(is_higher, best.u, top.u),
        value=xp.maximum(best.value, top.value),
        is_peak=top.converged & ~is_higher,
        runaway=runaway,
        peak=peak,
    )


def _is_below_ridge(summit: Summit, earlier: Summit, box: Box) -> Flags:
    """The walks from a hill that was climbed later need not find their way back to a higher ridge."""
    is_lower = summit.value < earlier.value - _LEVEL * same_height(earlier.value, box)
    return is_lower & earlier.runaway.any((0, 1))


class Landmarks(NamedTuple):
    """What a cycle has seen. Each has an axis before the replicates, and the height -inf where it is void."""

    peaks: Spot
    milestones: Spot


class _Starts(NamedTuple):
    """There is one for each walk."""

    u: Points
    is_used: Flags


class _Progress(NamedTuple):
    starts: _Starts
    summit: Summit
    is_searching: Flags
    cycle: Codes


def _next_starts(top: Ascent, walks: ProfileWalk, pinned: Flags, cycle: Codes, box: Box) -> _Starts:
    """Higher ground, the hills that the first walks crossed, and the ends of the scouts' walks."""
    xp, tolerance, is_scouting = array_module(top), same_height(top.value, box), cycle == _SCOUTING
    is_higher = walks.best.value > top.value + tolerance
    is_high_hill = walks.hill.value > top.value - _HIGH_HILL
    was_crossed = walks.here.value < walks.hill.value - tolerance
    hides_a_peak = is_high_hill & was_crossed & (cycle == 0)
    walked_a_pinned_coordinate = (walks.route.walked & pinned[:, None]).any(0)
    u = xp.where(hides_a_peak & ~is_higher, walks.hill.u, walks.best.u)
    u = xp.where(is_scouting & ~walked_a_pinned_coordinate, walks.here.u, u)
    return _Starts(u, is_higher | hides_a_peak | is_scouting)


class _Cycles:
    """Climbs and walks in turn. Distances are counted from `centre`, and scouts are pinned at `start`."""

    def __init__(self, driver: Driver, start: Points, centre: Points) -> None:
        self.driver = driver
        self.start = start
        self.centre = centre
        self.landmarks: list[Landmarks] = []

    def _climb(self, now: _Progress, pinned: Flags) -> tuple[Ascent, Spot]:
        """The highest end of the climbs, and their interior peaks."""
        xp, box = self.driver.xp, self.driver.box
        starts = xp.where(pinned[:, None], self.start[:, None], now.starts.u)
        is_wanted = now.is_searching & now.starts.is_used
        ends = self.driver.run(Ascent.at(starts, 2, _ITERATIONS, pinned[:, None]).stopped(~is_wanted))
        bonus = xp.where(ends.converged, _BONUS_FOR_CONVERGING * same_height(ends.value, box), 0)
        covariance = Factorisation(-ends.expansion.hessian).inverse()
        is_peak = ends.converged & is_interior_peak(ends.u, ends.expansion.hessian, covariance, box)
        peaks = Spot(ends.u, xp.where(is_peak & ~pinned.any(0), ends.value, -np.inf))
        return pick(ends, _place_of_largest(ends.value + bonus)), peaks

    def _record(self, peaks: Spot, walks: ProfileWalk) -> None:
        """The milestones of all the walks go on one axis."""
        lanes, (u, value) = self.driver.lanes, walks.milestones
        self.landmarks.append(
            Landmarks(peaks, Spot(u.reshape(len(u), -1, *lanes), value.reshape(-1, *lanes)))
        )

    def _cycle(self, now: _Progress) -> _Progress:
        xp, box, before = self.driver.xp, self.driver.box, now.summit
        is_pinned = (now.cycle == _SCOUTING) & over_lanes(box.is_bounded, self.start)
        pinned = xp.broadcast_to(is_pinned, self.start.shape)
        top, peaks = self._climb(now, pinned)
        is_no_higher = top.value < before.value + same_height(top.value, box)
        is_walked_already = (now.cycle > 0) & before.is_peak & is_no_higher
        is_walking = now.is_searching & ~is_walked_already
        walks = self.driver.run(set_out(top, self.centre, pinned, box).stopped(~is_walking))
        if self.driver.eager:
            self._record(peaks, walks)

        peak = highest(peaks)
        peak = peak.where(peak.value > before.peak.value, before.peak)
        after = _summit_after(top, walks, peak, box)
        is_taken = is_walking & ~((now.cycle > 0) & _is_below_ridge(after, before, box))
        summit = jax.tree.map(functools.partial(xp.where, is_taken), after, before)._replace(peak=peak)
        starts = _next_starts(top, walks, pinned, now.cycle, box)
        return _Progress(starts, summit, is_walking & starts.is_used.any(0), now.cycle + 1)

    def run(self, starts: _Starts, first_cycle: int) -> Summit:
        driver, start = self.driver, self.start

        def is_going(now: _Progress) -> Flags:
            return now.is_searching.any() & (now.cycle < _CYCLES)

        nothing_yet = Summit(
            u=start,
            value=driver.full(-np.inf),
            is_peak=driver.full(False),
            runaway=driver.xp.zeros((len(start), 2, *driver.lanes), bool),
            peak=Spot(np.nan * start, driver.full(-np.inf)),
        )
        first = _Progress(starts, nothing_yet, driver.full(True), np.array(first_cycle, np.int32))
        return driver.repeat(is_going, self._cycle, first).summit


def _starts_around(driver: Driver, start: Points, centre: Points) -> _Starts:
    """The start, the centre, and a point on each side of the centre in the coordinates after the first."""
    d = len(start)
    places = np.arange(walk_count(d))
    moved = (np.arange(d)[:, None] == places // 2) & (places > 1)
    directions = moved * np.where(places % 2, 1, -1)
    around = centre[:, None] + _APART * over_lanes(directions, start) * driver.box.units(centre)[:, None]
    u = driver.xp.where(over_lanes(places == 0, start), start[:, None], around).astype(start.dtype)
    return _Starts(u, driver.xp.ones(u.shape[1:], bool))


def full_search(driver: Driver, start: Points) -> tuple[Summit, list[Landmarks]]:
    """The highest point. Under `jit` there are no landmarks."""
    centre = scanned(driver, start)
    first_cycle = 0
    if len(start) > 2 and driver.box.is_bounded.any():
        first_cycle = _SCOUTING
    cycles = _Cycles(driver, start, centre)
    return cycles.run(_starts_around(driver, start, centre), first_cycle), cycles.landmarks


def search_on(driver: Driver, centre: Points, ends: Points) -> Summit:
    """The cycles alone, from the ends of some climbs that began around `centre`."""
    places = np.arange(walk_count(len(centre)))
    u = ends[:, places % ends.shape[1]]
    is_used = driver.xp.broadcast_to(over_lanes(places < ends.shape[1], centre), u.shape[1:])
    return _Cycles(driver, centre, centre).run(_Starts(u, is_used), first_cycle=0)
