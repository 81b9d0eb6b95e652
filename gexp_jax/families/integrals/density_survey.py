"""Where a density of log time has its peak, and how its tails go on beyond floating point.

Nothing here is differentiated: it only decides where the nodes of a quadrature go.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.numerics.arrays import Array

Curve = Callable[[Array], Array]
SIDES = np.array([-1.0, 1.0])

_GOLDEN = (3 - math.sqrt(5)) / 2
_RUNGS = np.concatenate([[0], 2.0 ** np.arange(-32, 1)])
_MOST_SECTIONS = 90  # golden sections, which by then have reached the last digit
_BISECTIONS = 36  # to find where a density's formula fails
_STRAIGHT = 1e-9  # a relative change of slope that still counts as a power law
FAR = 30.0
"""A distance in log time from the peak at which a tail has taken its final form."""


def log_time_limit() -> float:
    """The largest log time at which a density is evaluated."""
    return 0.985 * math.log(jnp.finfo(jnp.result_type(float)).max)


def finite(values: Array) -> Array:
    """Values with -inf wherever the function failed."""
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


def over(curve: Curve, points: Array) -> Array:
    """A scalar function over an array of any shape."""
    return jax.vmap(curve)(points.ravel()).reshape(points.shape)


class _PeakBracket(NamedTuple):
    """Three increasing points, of which the middle one is the highest."""

    points: Array
    heights: Array
    sections: Array


def summit(curve: Curve, points: Array, values: Array, drop: float = 1e-6) -> tuple[Array, Array]:
    """The peak beside the highest of some increasing points, and its height, by golden-section search.

    The search stops when the curve is within `drop` of that height all over the bracket.
    """
    around = jnp.clip(jnp.argmax(values) + np.arange(-1, 2), 0, len(points) - 1)

    def unfinished(bracket: _PeakBracket) -> Array:
        return (bracket.heights[1] - bracket.heights.min() > drop) & (bracket.sections < _MOST_SECTIONS)

    def narrow(bracket: _PeakBracket) -> _PeakBracket:
        low, best, high = bracket.points
        rightwards = high - best > best - low
        new = best + _GOLDEN * (jnp.where(rightwards, high, low) - best)
        height = finite(curve(new))

        def kept(old: Array, added: Array) -> Array:
            left, middle, right = old
            if_higher = jnp.where(
                rightwards, jnp.stack([middle, added, right]), jnp.stack([left, added, middle])
            )
            if_lower = jnp.where(
                rightwards, jnp.stack([left, middle, added]), jnp.stack([added, middle, right])
            )
            return jnp.where(height > bracket.heights[1], if_higher, if_lower)

        return _PeakBracket(kept(bracket.points, new), kept(bracket.heights, height), bracket.sections + 1)

    found = lax.while_loop(unfinished, narrow, _PeakBracket(points[around], values[around], jnp.array(0)))
    return found.points[1], found.heights[1]


class Ladder(NamedTuple):
    """Points, called rungs, at doubling distances from a density's peak, on the left and on the right."""

    points: Array  # (2, rungs), from the peak outwards
    density: Array
    last: Array  # (2,): the furthest rung before the density fails or floating point ends
    brink: Array  # (2,): the last point before it does
    brink_density: Array

    @property
    def centre(self) -> Array:
        return self.points[0, 0]

    @property
    def plunges(self) -> Array:
        """Whether the density falls off a cliff after the last rung. A formula that overflows just stops."""
        top = self.density[0, 0]
        return top - self.brink_density > 100 + 4 * (top - self.outermost(self.density)[:, 2])

    def outermost(self, values: Array) -> Array:
        """The values at the last three rungs of each side, from the inside out."""
        return jnp.take_along_axis(values, jnp.maximum(self.last[:, None] + np.arange(-2, 1)[None], 0), 1)

    def in_order(self, values: Array) -> Array:
        """Values at the rungs, from left to right."""
        return jnp.concatenate([values[0, :0:-1], values[1]])


class _Brink(NamedTuple):
    """On each side, a point at which the density is a number, and one further out at which it fails."""

    good: Array
    bad: Array
    density: Array  # at the good point


def ladder_of(log_density: Curve) -> Ladder:
    """Finds the peak of a density of log time, and follows it outwards until it fails."""
    edge = log_time_limit()
    grid = jnp.asarray(np.sinh(np.linspace(-1, 1, 41) * math.asinh(edge)))
    centre, _ = summit(log_density, grid, finite(over(log_density, grid)))
    points = centre + (SIDES * edge - centre)[:, None] * _RUNGS[None]
    density = finite(over(log_density, points))
    usable = jnp.cumprod(density > -jnp.inf, axis=1) > 0
    last = jnp.maximum(usable.sum(1) - 1, 0)

    def bisect(_: int, brink: _Brink) -> _Brink:
        middle = (brink.good + brink.bad) / 2
        value = over(log_density, middle)
        works = jnp.isfinite(value)
        return _Brink(
            good=jnp.where(works, middle, brink.good),
            bad=jnp.where(works, brink.bad, middle),
            density=jnp.where(works, value, brink.density),
        )

    def at(values: Array, rung: Array) -> Array:
        return values[np.arange(2), jnp.minimum(rung, len(_RUNGS) - 1)]

    first = _Brink(at(points, last), at(points, last + 1), at(density, last))
    brink = lax.fori_loop(0, _BISECTIONS, bisect, first)
    return Ladder(points, jnp.where(usable, density, -jnp.inf), last, brink.good, brink.density)


class Tails(NamedTuple):
    """A log integrand at the ends of a ladder. Each field has the left end, then the right."""

    inner: Array  # the last rung but one
    edge: Array  # the last rung
    height: Array  # there
    slope: Array  # outwards
    bend: Array  # how far the slope has moved since the rung before
    rounding: Array  # of the slope
    is_power: Array  # whether it goes on as a power of the time
    diverges: Array  # whether, on either side, it goes on without falling


def tails_of(ladder: Ladder, values: Array) -> Tails:
    """How a log integrand with these values at the rungs goes on."""
    points, heights, density = (ladder.outermost(v) for v in (ladder.points, values, ladder.density))
    widths, unit = abs(jnp.diff(points)), 4 * jnp.finfo(points.dtype).eps
    rounding = sum(unit * abs(v[:, 2]) for v in (points, heights, density)) / widths[:, 1]

    def trend(curve: Array) -> tuple[Array, Array, Array]:
        """The last slope, its change since the rung before, and whether that change is only rounding."""
        before, slope = (jnp.diff(curve) / widths).T
        straight = jnp.isfinite(slope) & (abs(slope - before) <= _STRAIGHT * abs(slope) + 10 * rounding)
        return slope, slope - before, straight

    slope, bend, straight = trend(heights)
    decay, _, steady = trend(density)
    goes_on = (ladder.last >= 3) & ~ladder.plunges
    is_power = goes_on & straight & steady & (decay < -1e3 * rounding)
    rising = goes_on & (widths[:, 1] > FAR) & (slope > rounding) & (slope > -1e3 * bend)
    diverges = jnp.any(rising | (is_power & (slope >= -rounding)))
    return Tails(points[:, 1], points[:, 2], heights[:, 2], slope, bend, rounding, is_power, diverges)
