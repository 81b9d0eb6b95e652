"""Looks for ground that is higher than a sample's first peak, from the starts that a pilot has taught.

A free climb from such a start would slide back before it had found its ridge. So each climb first holds the
coordinate in which it starts furthest out. It ends on a *station*: a point of that coordinate's profile,
where the height and the slope are known. Most stations lie on a plain slope up to the next one. Only the
others are let go.

In this file the starts are on the last axis but one, and the replicates on the last.
"""

from typing import NamedTuple

import numpy as np

from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.full_search import highest
from gexp_jax.numerics.arrays import Flags, Points, Values
from gexp_jax.numerics.linalg import dot, largest
from gexp_jax.numerics.pytree import array_module
from gexp_jax.numerics.solvers.box import Box, over_lanes
from gexp_jax.numerics.solvers.newton import CLEAR_DROP, Ascent, RoughAscent
from gexp_jax.numerics.solvers.walks import OnProfile, Spot

_ITERATIONS = 25
_LOW_PROFILE = 1.0  # below the first peak: a station so low is not let go
_CLOSE = 0.2  # below the first peak: a climb that is cut short there might have passed it
_SHIFTED = 1.0  # in units: a peak that is so far from the usual one has moved towards a start
# A cubic whose first slope is over 3 times that of its chord may overshoot (Fritsch and Carlson 1980).
_STEEPEST_MONOTONE = 3.0
_WIDEST_GAP = 3.0  # in units, between neighbours
_WIDEST_GAP_FAR_OUT = 0.75  # or this share of their distance from the first peak
_RISE_MARGIN = 1.2  # times the rise that a ridge seems to have before it
_SAME_BRANCH = 0.95  # the cosine between a tangent and the way to a station on the same ridge
# A profile may pass the higher of two stations by so many times what their cubic does.
_OVERSHOOT_MARGIN = 3.0
_FRACTIONS = np.linspace(0, 1, 11)[1:-1] ** 1.5  # denser near the start, where a steep cubic turns


class Rival(NamedTuple):
    """The highest point that the climbs reached, and whether any of them left a doubt."""

    best: Spot
    is_doubtful: Flags


class _Stations(NamedTuple):
    """Points on profiles. The height is NaN where it is not known."""

    u: Points
    height: Values
    slope: Points  # of the profile; it is 0 in all but the held coordinate
    tangent: Points  # how all the coordinates follow the held one


def _rough_climbs(driver: Driver, ascent: Ascent, first: Spot) -> Ascent:
    peak = driver.xp.broadcast_to(first.u[:, None], ascent.u.shape)
    height = driver.xp.broadcast_to(first.value, ascent.value.shape)
    return driver.run(RoughAscent(ascent, peak, height)).ascent


def _stations_at(ends: Ascent, box: Box) -> _Stations:
    """A rough climb stops short of the profile, so the Newton step that remains is allowed for."""
    xp, profile = array_module(ends), OnProfile.at(ends, ends.held, box)
    height = xp.where(profile.is_known, ends.value + profile.remaining_gain, np.nan)
    slope = ends.expansion.gradient + dot(profile.remaining_step, ends.expansion.hessian)
    return _Stations(ends.u, height, xp.where(ends.held, slope, 0), profile.tangent)


def _with_peak(stations: _Stations, peak: Spot) -> _Stations:
    xp, u = array_module(stations), peak.u[:, None]
    return _Stations(
        xp.concatenate([u, stations.u], 1),
        xp.concatenate([peak.value[None], stations.height]),
        xp.concatenate([xp.zeros_like(u), stations.slope], 1),
        xp.concatenate([xp.zeros_like(u), stations.tangent], 1),
    )


def _next_uphill(stations: _Stations, others: _Stations, box: Box) -> _Stations:
    """For each station, the nearest of the others on the side to which its profile rises.

    If there is none, it is the first of the others.
    """
    xp = array_module(stations)
    gaps = others.u[:, :, None] - stations.u[:, None]
    is_uphill = (dot(stations.slope, gaps) > 0) & xp.isfinite(others.height)[:, None]
    distance = largest(xp.abs(gaps) / box.units(stations.u)[:, None])
    nearest = xp.argmin(xp.where(is_uphill, distance, np.inf), 0)
    return _Stations(
        xp.take_along_axis(others.u, nearest[None], 1),
        xp.take_along_axis(others.height, nearest, 0),
        xp.take_along_axis(others.slope, nearest[None], 1),
        xp.take_along_axis(others.tangent, nearest[None], 1),
    )


def _top_of_cubic(rise: Values, first_slope: Values, last_slope: Values) -> Values:
    """The highest point of the cubic that goes from (0, 0) to (1, rise) with these slopes at its ends."""
    t = _FRACTIONS.reshape((-1,) + (1,) * rise.ndim)
    cubic = t * t * (3 - 2 * t) * rise + t * (1 - t) * ((1 - t) * first_slope - t * last_slope)
    return cubic.max(0)


def _is_along(tangent: Points, gap: Points, units: Points) -> Flags:
    """Whether a gap is nearly parallel to a tangent. A tangent of 0 is parallel to anything."""
    tangent, gap = tangent / units, gap / units
    return dot(tangent, gap) ** 2 >= _SAME_BRANCH**2 * dot(tangent, tangent) * dot(gap, gap)


def _are_neighbours(stations: _Stations, uphill: _Stations, first: Spot, box: Box) -> Flags:
    """Whether two stations are on one ridge, and so near that a cubic describes the profile between them."""
    xp, units, gap = array_module(stations), box.units(stations.u), uphill.u - stations.u
    from_peak = largest(xp.abs(stations.u - first.u[:, None]) / units)
    is_near = largest(xp.abs(gap) / units) < xp.maximum(_WIDEST_GAP, _WIDEST_GAP_FAR_OUT * from_peak)
    return is_near & _is_along(stations.tangent, gap, units) & _is_along(uphill.tangent, gap, units)


def _hides_no_rival(stations: _Stations, uphill: _Stations, first: Spot, box: Box) -> Flags:
    """Whether the profile has no room for a higher peak between a station and the next one uphill."""
    xp = array_module(stations)
    gap, rise = uphill.u - stations.u, uphill.height - stations.height
    first_slope, last_slope = dot(stations.slope, gap), dot(uphill.slope, gap)
    is_monotone = (first_slope <= _STEEPEST_MONOTONE * rise) & (last_slope >= 0)
    overshoot = xp.maximum(_top_of_cubic(rise, first_slope, last_slope) - xp.maximum(rise, 0), 0)
    stays_below = xp.maximum(stations.height, uphill.height) + _OVERSHOOT_MARGIN * overshoot < first.value
    return (first_slope > 0) & _are_neighbours(stations, uphill, first, box) & (is_monotone | stays_below)


def _may_rise_above(stations: _Stations, uphill: _Stations, first: Spot) -> Flags:
    """Whether the last station of a ridge that is still rising points to a limit above the first peak.

    The slowest ridges near their limit like 1 / distance, and so have slope times distance yet to rise.
    """
    is_last = ~(dot(stations.slope, uphill.u - stations.u) > 0)
    remaining = dot(stations.slope, stations.u - first.u[:, None])
    return is_last & (remaining > 0) & (stations.height + _RISE_MARGIN * remaining > first.value)


def _is_left_close(ends: Ascent, first: Spot) -> Flags:
    """Whether a climb ran out of steps just below the first peak."""
    return (ends.steps_left <= 0) & (ends.value > first.value - _CLOSE)


def _has_failed(ends: Ascent, first: Spot) -> Flags:
    """Whether a climb stopped far down without converging, as on a ridge that runs along a cliff."""
    return ~ends.converged & ~(ends.value > first.value - CLEAR_DROP)


def best_rival(driver: Driver, starts: Points, first: Spot) -> Rival:
    """From all the starts but the first, whose climb has ended at `first`."""
    xp, box = driver.xp, driver.box
    usual, later = starts[:, :1], starts[:, 1:]
    away = (later - usual) / box.units(usual)
    held = over_lanes(np.arange(len(away)), away) == xp.argmax(abs(away), 0)
    is_missing = xp.isnan(later).any(0)
    profile = _rough_climbs(driver, Ascent.at(later, 2, _ITERATIONS, held).stopped(is_missing), first)

    is_low = profile.converged & (profile.value < first.value - _LOW_PROFILE)
    stations = _stations_at(profile, box)
    uphill = _next_uphill(stations, _with_peak(stations, first), box)
    is_let_go = ~is_missing & ~is_low & ~_hides_no_rival(stations, uphill, first, box)
    ends = _rough_climbs(driver, Ascent.at(profile.u, 2, _ITERATIONS).stopped(~is_let_go), first)

    # A failure matters only if this sample's peak has moved towards that start.
    shift = (first.u[:, None] - usual) / box.units(usual)
    is_towards = (held * xp.sign(away) * shift).sum(0) > _SHIFTED
    is_doubtful = is_let_go & (_is_left_close(ends, first) | (_has_failed(ends, first) & is_towards))
    is_doubtful |= _may_rise_above(stations, uphill, first)
    return Rival(highest(Spot(ends.u, ends.value)), is_doubtful.any(0))
