"""Roots of increasing scalar functions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.numerics.arrays import Array, Flags, Real, Values

_MOST_STEPS = 120
_LAST_NEWTON_STEP = 4000  # in roundings of the root; the step after it would be far below one
_LAST_BISECTION = 4


class Root(NamedTuple):
    """Where a search has ended, with the function's value and slope one tiny step before."""

    place: Values
    value: Values
    slope: Values


class _Bracket(NamedTuple):
    root: Root
    low: Values
    high: Values
    last_step: Values
    is_done: Flags
    steps: Array | int


def _compressed(t: Array) -> Array:
    """It grows almost as slowly as a logarithm, and costs far less."""
    return jnp.sign(t) * (jnp.sqrt(jnp.sqrt(jnp.sqrt(1 + jnp.abs(t)))) - 1)


def _middle(low: Values, high: Values) -> Array:
    """A wide bracket is halved on a compressed scale, which finds the size of a root within a few steps."""
    compressed = (_compressed(low) + _compressed(high)) / 2
    is_narrow = high - low < 1 + jnp.minimum(jnp.abs(low), jnp.abs(high))
    return jnp.where(is_narrow, (low + high) / 2, jnp.sign(compressed) * ((1 + abs(compressed)) ** 8 - 1))


def find_root(function: Callable[[Array], Array], start: Real, lower: Real, upper: Real) -> Root:
    """The root of an elementwise increasing function between two bounds, by Newton steps with bisection.

    The result carries no derivative: see `differentiable_root`. A NaN value counts as lying on the far side
    of the root from `start`. Without a root, the result is the nearer bound.
    """
    start, lower, upper = lax.stop_gradient(jnp.broadcast_arrays(start, lower, upper))

    def is_going(now: _Bracket) -> Array:
        return ~jnp.all(now.is_done) & (now.steps < _MOST_STEPS)

    def narrowed(now: _Bracket) -> _Bracket:
        t = now.root.place
        value, slope = lax.stop_gradient(jax.jvp(function, (t,), (jnp.ones_like(t),)))
        is_above = jnp.where(jnp.isnan(value), t > start, value > 0)
        low, high = jnp.where(is_above, now.low, t), jnp.where(is_above, t, now.high)
        newton = t - value / slope
        is_shrinking = jnp.abs(newton - t) <= jnp.abs(now.last_step) / 2
        is_useful = (newton >= low) & (newton <= high) & is_shrinking & jnp.isfinite(slope)
        step = jnp.where(now.is_done, 0, jnp.where(is_useful, newton, _middle(low, high)) - t)
        rounding = jnp.finfo(t.dtype).eps * (1 + jnp.abs(t))
        is_tiny = abs(step) <= jnp.where(is_useful, _LAST_NEWTON_STEP, _LAST_BISECTION) * rounding
        return _Bracket(Root(t + step, value, slope), low, high, step, now.is_done | is_tiny, now.steps + 1)

    unknown, no = jnp.full_like(start, jnp.nan), jnp.zeros(start.shape, bool)
    first = _Bracket(Root(start, unknown, unknown), lower, upper, upper - lower, no, 0)
    return lax.stop_gradient(lax.while_loop(is_going, narrowed, first).root)


def _already_solved(_: Callable[[Array], Array], root: Array) -> Array:
    return root


def _divided_by_slope(linear: Callable[[Array], Array], change: Array) -> Array:
    return change / linear(jnp.ones_like(change))


def differentiable_root(function: Callable[[Array], Array], root: Array) -> Array:
    """The same root, with its derivatives in whatever `function` depends on, by implicit differentiation."""
    return lax.custom_root(function, root, _already_solved, _divided_by_slope)
