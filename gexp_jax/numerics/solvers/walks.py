"""Walks along the profile of one coordinate each, until it has clearly dropped or has levelled off.

Each *stride* moves that coordinate, predicts where the others follow, and corrects them by a short climb.
A walk that finds higher ground shows that its origin is not the maximum. One that never drops is a ridge.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from gexp_jax.numerics.arrays import Flags, Points, Values
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.linalg import Factorisation, diagonal, dot, largest
from gexp_jax.numerics.pytree import array_module
from gexp_jax.numerics.solvers.box import Box, over_lanes
from gexp_jax.numerics.solvers.newton import CLEAR_DROP, Ascent, hold, needed_precision, same_height

MILESTONES = np.array([3.0, 8.0, 20.0])
"""Distances from its origin, in units, at which a walk notes where it is."""

LEVEL_STRIDES = 2
"""After so many level strides in a row, a walk has shown a ridge."""

_MOST_WALKED = 6  # with more coordinates, only the least determined are walked
_MOST_STRIDES = 60
_MOST_FAILURES = 4  # strides in a row that end nowhere
_LENGTHENING = 1.7  # of a stride, after one that was taken
_SHORTENING = 3  # after one that failed
_LONGEST_STRIDE = 0.5  # as a share of the distance walked, beyond the first unit
_STRAIGHT = 1e-6  # a growth of the slope so small that expm1(z) / z is 1
_TIE_BREAK = 1e-3  # among coordinates without a standard error, those furthest out are walked
_ITERATIONS = 10  # of Newton's method, for one stride
_LONG_STRIDE = 0.4  # in units
_MOST_GROWTH = 3.0  # of the logarithm of a slope, within one stride
_REMOTE = 40.0  # in units: further out, a profile is taken to keep its direction
_PROSPECT_MARGIN = 3.0  # times the rise that a remote walk seems to have before it
_CLEARLY_LOWER = 15.0  # times the difference that rounding could make
_SHORTEST_STRIDE = 1e-3  # of a remote walk, as a share of its distance
_FIRST_STRIDE = 2.2  # in standard errors


def walk_count(dimension: int) -> int:
    return 2 * min(dimension, _MOST_WALKED)


class Spot(NamedTuple):
    """A point and its height."""

    u: Points
    value: Values

    def where(self, condition: Flags, other: "Spot") -> "Spot":
        """This one where the condition holds, and the other elsewhere."""
        xp = array_module(condition, self.u)
        return Spot(xp.where(condition, self.u, other.u), xp.where(condition, self.value, other.value))


class OnProfile(NamedTuple):
    """What the Hessian tells of a profile, at the end of a climb that held the profile's coordinate."""

    tangent: Points  # how all the coordinates follow that one
    remaining_step: Points  # Newton's, from the end of the climb to the profile
    remaining_gain: Values
    is_known: Flags

    @classmethod
    def at(cls, end: Ascent, coordinate: Flags, box: Box) -> "OnProfile":
        xp, is_fixed = array_module(end), end.held | ~box.contains(end.u)
        gradient, curvature = hold(end.expansion, is_fixed)
        factors = Factorisation(curvature)
        pull = xp.where(is_fixed, coordinate, xp.where(coordinate[None], end.expansion.hessian, 0).sum(1))
        step = factors.solve(gradient)
        return cls(factors.solve(pull), step, dot(gradient, step) / 2, end.converged & factors.definite)


class Route(NamedTuple):
    """What never changes during a walk. Distances are counted from `centre`."""

    walked: Flags  # (d, *lanes): true for its own coordinate
    sign: Values
    origin: Spot
    centre: Points

    def along(self, values: Points) -> Values:
        """Of values for all the coordinates, that of the walked one."""
        return array_module(values).where(self.walked, values, 0).sum(0)

    def beyond(self, start: Points, u: Points, box: Box) -> Values:
        """How many units a point lies beyond another, in the direction of the walk."""
        return self.sign * self.along((u - start) / box.units(start))


class Heading(NamedTuple):
    """How the other coordinates follow the walked one. Along most ridges, their slopes are exponentials."""

    u: Points  # a point on the profile
    slope: Points
    growth: Points  # of the logarithm of each slope

    def ahead(self, stride: Values) -> Points:
        xp = array_module(stride)
        z = xp.minimum(self.growth * stride, _MOST_GROWTH)
        return self.u + stride * self.slope * xp.where(abs(z) < _STRAIGHT, 1, xp.expm1(z) / z)


class ProfileWalk(NamedTuple):
    """The state of the walks. `ascent` maximises over the other coordinates at the end of the next stride."""

    route: Route
    ascent: Ascent
    here: Spot
    heading: Heading
    stride: Values
    strides: Values
    level_strides: Values
    failures: Values
    finished: Flags
    best: Spot
    hill: Spot  # the highest point that was reached by going up
    prospect: Values  # where a walk that is still rising seems to be heading
    milestones: Spot  # with an axis for them before the lanes; -inf until they are passed

    def stopped(self, which: Flags) -> "ProfileWalk":
        return self._replace(finished=self.finished | which)

    def trial(self, box: Box) -> Points:
        return self.ascent.trial(box)

    def advance(self, expansion: Expansion, box: Box) -> "ProfileWalk":
        enough_gain = needed_precision(expansion.value, self.best.value, box)
        walk = self._replace(ascent=self.ascent.advance(expansion, box, enough_gain))
        xp, has_landed = array_module(expansion.value), walk.ascent.finished & ~self.finished
        if xp is np and not has_landed.any():
            return walk
        landed = walk._after_stride(has_landed, box)
        ascent = jax.tree.map(functools.partial(xp.where, has_landed), landed._next_ascent(box), walk.ascent)
        return landed._replace(ascent=ascent).stopped(has_landed & landed._is_futile(box))

    def _next_ascent(self, box: Box) -> Ascent:
        xp, held = array_module(self.stride), self.ascent.held
        ahead = self.heading.ahead(self.stride)
        # A follower at a closed end is let go: its gradient there is too small to bring it back.
        low, high = (over_lanes(side, ahead) for side in box.released)
        followers = xp.where(held, self.here.u, xp.minimum(xp.maximum(ahead, low), high))
        return Ascent.at(xp.where(self.route.walked, ahead, followers), 2, _ITERATIONS, held)

    def _with_milestones(self, there: Spot, taken: Flags, box: Box) -> Spot:
        xp, origin = array_module(there), self.route.origin.u
        distance = largest(xp.abs(there.u - origin) / box.units(origin))
        is_passed = distance >= over_lanes(MILESTONES, origin)
        is_new = taken & is_passed & (self.milestones.value == -np.inf)
        return Spot(there.u[:, None], there.value).where(is_new, self.milestones)

    def _prospect(self, there: Spot, moved: Values, unit: Values) -> Values:
        """Some ridges near their limit only like 1 / distance, and floating point ends before they arrive."""
        xp, change = array_module(moved), there.value - self.here.value
        distance = self.route.sign * self.route.along(self.here.u - self.route.centre)
        remaining = xp.maximum(change, 0) / moved * xp.maximum(distance, 0)
        is_telling = (moved > _LONG_STRIDE * unit) | (change < 0)
        return xp.maximum(xp.where(is_telling, there.value + remaining, self.prospect), there.value)

    def _heading_at(self, there: Spot, moved: Values, box: Box) -> Heading:
        """From the Hessian, where it is known; otherwise along the last stride."""
        xp, profile = array_module(moved), OnProfile.at(self.ascent, self.route.walked, box)
        slope, correction = self.route.sign * profile.tangent, profile.remaining_step
        is_near = largest(xp.abs(correction) / box.units(there.u)) < _LONG_STRIDE
        is_known = profile.is_known & is_near & xp.isfinite(slope).all(0)
        ratio = slope / self.heading.slope
        growth = xp.where(is_known & (ratio > 0) & (ratio < np.inf), xp.log(ratio) / moved, 0)
        secant = (there.u - self.here.u) / moved
        return Heading(
            xp.where(is_known, there.u + correction, there.u), xp.where(is_known, slope, secant), growth
        )

    def _is_futile(self, box: Box) -> Flags:
        """Far out, strides are slow. They end at a cliff, and once the best height is out of reach."""
        xp, route, here = array_module(self.stride), self.route, self.here
        is_remote = largest(xp.abs(here.u - route.centre) / box.units(route.centre)) > _REMOTE
        hope = here.value + _PROSPECT_MARGIN * (self.prospect - here.value)
        is_hopeless = hope < self.best.value - _CLEARLY_LOWER * same_height(here.value, box)
        shortest = _SHORTEST_STRIDE * xp.abs(route.along(here.u - route.centre))
        is_at_cliff = (self.failures > 0) & (self.stride < shortest)
        return is_remote & (is_hopeless | is_at_cliff)

    def _is_flat(self, there: Spot, box: Box) -> Flags:
        """Whether a stride has changed the height by less than the errors at its two ends."""
        rounding = same_height(self.route.origin.value, box) / 4
        roughness = 2 * needed_precision(there.value, self.best.value, box)
        return abs(there.value - self.here.value) < array_module(there).maximum(rounding, roughness)

    def _after_stride(self, has_landed: Flags, box: Box) -> "ProfileWalk":
        xp, route, there = array_module(self.stride), self.route, Spot(self.ascent.u, self.ascent.value)
        change, tolerance = there.value - self.here.value, same_height(route.origin.value, box)
        moved, unit = route.sign * route.along(there.u - self.here.u), route.along(box.units(there.u))
        # An unfinished solve is only a lower bound: it can show a rise, but not a drop.
        is_known = xp.isfinite(there.value) & (self.ascent.converged | (change > 0))
        taken = has_landed & is_known & (moved > 0)
        failed = has_landed & ~taken

        distance = route.beyond(route.centre, there.u, box)
        is_level = self._is_flat(there, box) & (moved > _LONG_STRIDE * unit) & (distance > 0)
        level_strides = xp.where(taken, is_level * (self.level_strides + 1), self.level_strides)
        failures = xp.where(taken, 0, self.failures + failed)
        strides = self.strides + has_landed
        has_dropped = taken & (there.value < route.origin.value - CLEAR_DROP)
        is_at_limit = has_landed & xp.isfinite(there.value) & (moved <= 0)  # of floating point
        is_exhausted = (failures >= _MOST_FAILURES) | (strides >= _MOST_STRIDES)

        longer = xp.minimum(
            _LENGTHENING * self.stride, xp.where(unit > 1, unit, 1 + _LONGEST_STRIDE * xp.abs(distance))
        )
        return self._replace(
            here=there.where(taken, self.here),
            heading=jax.tree.map(
                functools.partial(xp.where, taken), self._heading_at(there, moved, box), self.heading
            ),
            stride=xp.where(taken, longer, xp.where(failed, self.stride / _SHORTENING, self.stride)),
            strides=strides,
            level_strides=level_strides,
            failures=failures,
            finished=self.finished
            | has_dropped
            | (level_strides >= LEVEL_STRIDES)
            | is_at_limit
            | is_exhausted,
            best=there.where(taken & (there.value > self.best.value), self.best),
            hill=there.where(taken & (change > tolerance) & (there.value > self.hill.value), self.hill),
            prospect=xp.where(taken, self._prospect(there, moved, unit), self.prospect),
            milestones=self._with_milestones(there, taken, box),
        )


def _walked_coordinates(u: Points, spread: Points) -> Flags:
    """Of shape (d, walks, *lanes). Each coordinate that is walked has two walks in a row."""
    xp, d = array_module(u), len(u)
    pairs = np.arange(walk_count(d)) // 2
    coordinates = np.arange(d).reshape((-1,) + (1,) * u.ndim)
    if d <= _MOST_WALKED:
        return xp.broadcast_to(coordinates == over_lanes(pairs, u), (d, len(pairs), *u.shape[1:]))
    loosest = xp.argsort(-xp.nan_to_num(spread, nan=0) - _TIE_BREAK * xp.abs(u), axis=0)
    return coordinates == loosest[pairs]


def set_out(top: Ascent, centre: Points, pinned: Flags, box: Box) -> ProfileWalk:
    """Walks from the end of a climb, each along the tangent of its coordinate's profile.

    They have one more lane axis, in front. The `pinned` coordinates stay put, except on their own walks.
    """
    xp, units = array_module(top.u), box.units(top.u)
    covariance = Factorisation(-top.expansion.hessian).inverse()
    spread = xp.sqrt(diagonal(covariance))
    walked = _walked_coordinates(top.u, spread / units)
    lanes, dtype = walked.shape[1:], top.u.dtype
    sign = xp.broadcast_to(over_lanes(np.tile([-1, 1], lanes[0] // 2).astype(dtype), top.u), lanes)
    origin = Spot(xp.broadcast_to(top.u[:, None], walked.shape), xp.broadcast_to(top.value, lanes))
    route = Route(walked, sign, origin, xp.broadcast_to(centre[:, None], walked.shape))

    sd, unit = route.along(spread[:, None]), route.along(units[:, None])
    tangent = (covariance[:, :, None] * walked[None]).sum(1) / sd**2
    is_known = top.converged & xp.isfinite(tangent).all(0)
    held = walked | (pinned[:, None] & ~(walked & pinned[:, None]).any(0))
    zeros, unseen = xp.zeros(lanes, dtype), xp.zeros((len(MILESTONES), *lanes), dtype)
    walk = ProfileWalk(
        route=route,
        ascent=Ascent.at(origin.u, 2, _ITERATIONS, held),
        here=origin,
        heading=Heading(origin.u, sign * xp.where(is_known, tangent, walked), 0 * origin.u),
        stride=xp.where(is_known, xp.minimum(_FIRST_STRIDE * sd, unit), unit / 2),
        strides=zeros,
        level_strides=zeros,
        failures=zeros,
        finished=~xp.isfinite(origin.value),
        best=origin,
        hill=origin._replace(value=zeros - np.inf),
        prospect=origin.value,
        milestones=Spot(origin.u[:, None] + unseen, unseen - np.inf),
    )
    return walk._replace(ascent=walk._next_ascent(box))
