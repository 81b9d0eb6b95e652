"""Whether a posterior integrates, and whether an expectation is finite.

Lindley's formula, a grid and a chain all give a number either way. So each coordinate's marginal density is
followed far into both tails, as its profile times the widths of the other coordinates there. The integral
is then judged from how the integrand falls at the end of each path.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from gexp_jax.model.density import Density
from gexp_jax.numerics.arrays import Array, Codes, Flags, Matrices, Points, Real, Values
from gexp_jax.numerics.linalg import diagonal
from gexp_jax.numerics.pytree import array_module, constant
from gexp_jax.numerics.solvers.newton import ascend
from gexp_jax.numerics.space import Space

AlongPaths = Float[Array, "*replicates paths points"]
PathFlags = Bool[Array, "*replicates paths"]

# Following a path.
_STRIDES, _MOST_FAILURES, _NEWTON_STEPS = 36, 4, 50
_ENOUGH_GAIN = 1e-4  # only the height of the profile is wanted, and only roughly
_DEEPEST = 1e12  # below the peak; further down, a log density is mostly rounding
_FIRST_STRIDE = 0.05, 0.7  # its least and its most, in a logarithm or a logit
_REAL_GROWTH, _LOG_GROWTH = 2.0, 1.45  # of the stride, after one that succeeds
_SHRINKAGE = 0.4  # of the stride, after one that fails

# Measuring the width of the density beside a path.
_WIDTH_BISECTIONS = 11
_NARROWER, _WIDER = 12, 20  # the log width is sought so far below and above that from the curvature

# Judging a path.
_SHORTEST_PATH = 3  # a shorter one says nothing about the tail
_SPACING = 1.4  # the three points that are compared are at least this factor apart
_SLOWEST_POWER = -1.05  # 1 / t has no integral, and a power this near to it cannot be told from it
_LONG_PATH = 200  # on a longer one, exponential growth can be told from a power
_LEAST_GROWTH, _LEAST_GROWTH_BESIDE_POWER = 0.01, 0.2  # less may be the error of the fit
_OVERFLOW_DEPTH = 600  # an overflow stands for at least e^709, which outweighs a density this far down


class TailPaths(NamedTuple):
    """Paths 2j and 2j + 1 follow the coordinate j down and up. A point that failed has a NaN height."""

    u: Float[Array, "*replicates paths points d"]
    distance: AlongPaths
    height: AlongPaths  # the log marginal density, up to a constant


class _Walkers(NamedTuple):
    """Where each path has got to. The paths are the first axis of the lanes."""

    u: Points
    direction: Points  # the change of the point for each unit that is walked
    stride: Values
    failures: Codes
    top: Values  # the highest density that any path has met


class _Visit(NamedTuple):
    u: Points
    value: Values
    curvature: Points


def _with_axes(array: Array, count: int) -> Array:
    """With axes of length 1 at the end, up to this many in all."""
    return array.reshape(array.shape + (1,) * (count - array.ndim))


def _is_real(space: Space) -> np.ndarray:
    return np.array([constraint.is_real for constraint in space.constraints])


def follow_tails(density: Density, centre: Points, covariance: Matrices) -> TailPaths:
    """The paths of a posterior from a point in its bulk. Any replicates come last, in the result too."""
    density, centre, covariance = lax.stop_gradient((density, centre, covariance))
    space, expand, d, lanes = density.space, density.expander(), len(centre), centre.shape[1:]
    # These have the shape (d, paths, *lanes), or (paths, *lanes).
    is_walked = _with_axes(np.arange(d)[:, None] == np.arange(2 * d)[None] // 2, centre.ndim + 1)
    is_unbounded = _with_axes(np.array([not c.is_bounded for c in space.constraints]), centre.ndim + 1)
    sign = _with_axes(np.tile([-1.0, 1.0], d), centre.ndim)
    is_real = _with_axes(np.repeat(_is_real(space), 2), centre.ndim)

    guess = _with_axes(np.eye(d), covariance.ndim) * space.units(centre) ** 2 / 16
    covariance = jnp.where(jnp.isfinite(covariance).all((0, 1)), covariance, guess)
    sd = jnp.repeat(jnp.sqrt(diagonal(covariance)), 2, axis=0)
    tangent = jnp.repeat(covariance, 2, axis=1) * (sign / sd**2)[None]
    origin = jnp.broadcast_to(centre[:, None], tangent.shape)
    lowest, highest = space.limits(origin)

    def stride(now: _Walkers, _: None) -> tuple[_Walkers, _Visit]:
        found = ascend(
            lambda u: expand(u, 2),
            space,
            now.u + now.stride[None] * now.direction,
            _NEWTON_STEPS,
            held=is_walked,
            active=now.failures < _MOST_FAILURES,
            enough_gain=_ENOUGH_GAIN,
        )
        moved = sign * jnp.where(is_walked, found.u - now.u, 0).sum(0)
        is_at_limit = (found.u <= lowest) | (found.u >= highest)
        is_cornered = (is_at_limit & ~is_walked & is_unbounded).any(0)
        is_taken = found.converged & ~is_cornered & (moved > 0) & (found.value > now.top[None] - _DEEPEST)
        after = _Walkers(
            u=jnp.where(is_taken[None], found.u, now.u),
            direction=jnp.where(is_taken[None], (found.u - now.u) / moved[None], now.direction),
            stride=now.stride * jnp.where(is_taken, np.where(is_real, _REAL_GROWTH, _LOG_GROWTH), _SHRINKAGE),
            failures=now.failures + ~is_taken,
            top=jnp.maximum(now.top, jnp.where(is_taken, found.value, -jnp.inf).max(0)),
        )
        value = jnp.where(is_taken, found.value, jnp.nan)
        return after, _Visit(after.u, value, -diagonal(found.expansion.hessian))

    first = _Walkers(
        u=origin,
        direction=tangent,
        stride=jnp.where(is_real, sd, jnp.clip(sd, *_FIRST_STRIDE)),
        failures=jnp.zeros(sd.shape, jnp.int32),
        top=jnp.full(lanes, -jnp.inf, centre.dtype),
    )
    by_stride = lax.scan(stride, first, length=_STRIDES)[1]
    visits = _Visit(*(jnp.moveaxis(part, 0, -1 - len(lanes)) for part in by_stride))
    height = visits.value
    if d > 1:
        height += _log_volume(lambda u: expand(u, 0).value, space, visits)
    distance = abs(jnp.where(is_walked[:, :, None], visits.u - centre[:, None, None], 0).sum(0))
    # A real coordinate has no scale of its own, so its distance is in standard deviations.
    return TailPaths(jnp.moveaxis(visits.u, 0, 2), distance / jnp.where(is_real, sd, 1)[:, None], height)


def _log_volume(log_density: Callable[[Points], Values], space: Space, visits: _Visit) -> Values:
    """The sum of the log widths of the density along the coordinates that a path does not walk.

    A width is the length on which the density stays above 1/e of its value on the path. It is measured by
    bisection, because curvature misjudges the cliff edges that ridges run along.
    """
    u, d = visits.u, len(visits.u)
    guess = -jnp.log(jnp.abs(visits.curvature)) / 2
    guess = jnp.where(_with_axes(_is_real(space), u.ndim), guess, jnp.minimum(jnp.nan_to_num(guess), 0))
    sides = _with_axes(np.array([-1.0, 1.0]), u.ndim)

    def log_width(offset: Array | int) -> Values:
        """Along the coordinate that comes `offset` places after the walked one."""
        is_measured = _with_axes(np.arange(d)[:, None] == (np.arange(2 * d) // 2 + offset)[None] % d, u.ndim)

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            moved = u[:, None] + jnp.where(is_measured[:, None], (sides * jnp.exp(middle))[None], 0)
            is_inside = log_density(moved) > visits.value[None] - 1
            return jnp.where(is_inside, middle, low), jnp.where(is_inside, high, middle)

        start = jnp.stack([jnp.where(is_measured, guess, 0).sum(0)] * 2)
        _, (left, right) = lax.fori_loop(0, _WIDTH_BISECTIONS, halve, (start - _NARROWER, start + _WIDER))
        return jnp.logaddexp(left, right)

    if d == 2:
        return log_width(1)
    return lax.map(log_width, jnp.arange(1, d)).sum(0)


def _diverges(distance: AlongPaths, height: AlongPaths) -> Flags:
    """Judges each path from its last point (t3, y3), and from two points before it."""
    xp = array_module(distance, height)

    def last_before(limit: Real) -> tuple[Array, Array]:
        reached = xp.where(xp.isfinite(height) & (distance <= xp.asarray(limit)[..., None]), distance, 0)
        furthest, index = reached.max(-1), xp.argmax(reached, -1, keepdims=True)
        return xp.where(furthest > 0, furthest, np.nan), xp.take_along_axis(height, index, -1)[..., 0]

    t3, y3 = last_before(np.inf)
    t2, y2 = last_before(t3 / _SPACING)
    t1, y1 = last_before(t2 / _SPACING)
    power = (y3 - y2) / xp.log(t3 / t2)
    # With many observations, t^-n can still hide a growing exponential. So fit y = a + growth t + c log t.
    near, far = (t2 - t1) / xp.log(t2 / t1), (t3 - t2) / xp.log(t3 / t2)
    growth = (power - (y2 - y1) / xp.log(t2 / t1)) / (far - near)
    least_growth = _LEAST_GROWTH + _LEAST_GROWTH_BESIDE_POWER * abs(power - growth * far) / t3
    hides_growth = (t3 > _LONG_PATH) & (growth > least_growth)
    return (t3 > _SHORTEST_PATH) & ((power > _SLOWEST_POWER) | hides_growth)


def divergent_paths(distance: AlongPaths, height: AlongPaths, log_factor: Real) -> PathFlags:
    """For each path, whether the posterior times a factor, given at the path's points, fails to integrate."""
    xp = array_module(distance, height, log_factor)
    distance, height, log_factor = constant(xp.broadcast_arrays(distance, height, log_factor))
    top = xp.where(xp.isnan(height), -np.inf, height).max((-2, -1), keepdims=True)
    overflows = (log_factor == np.inf) & (height > top - _OVERFLOW_DEPTH)
    with np.errstate(all="ignore"):
        return _diverges(distance, height + log_factor) | overflows.any(-1)


def on_any_path(paths: PathFlags) -> Flags:
    return array_module(paths).any(paths, -1)


def _in_words(limit: Real) -> str:
    if limit == math.inf:
        return "infinity"
    if limit == -math.inf:
        return "-infinity"
    return f"{limit:g}"


def describe(paths: PathFlags, space: Space) -> str:
    """The directions of the marked paths, as in "as lam goes to 0"."""
    limits = [(name, limit) for name, constraint in space.items() for limit in constraint.ends]
    marked = [end for end, is_marked in zip(limits, paths) if is_marked]
    return " and ".join(f"as {name} goes to {_in_words(limit)}" for name, limit in marked)
