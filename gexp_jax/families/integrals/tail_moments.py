"""Moments of a lifetime that is known to lie beyond a time, or before it. Scalar and traceable."""

from typing import NamedTuple

import jax.numpy as jnp

from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.integrals.integration import Accuracy, integrate
from gexp_jax.families.support import Support
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.special import softplus

BEYOND, BEFORE = 1.0, -1.0
"""The two sides of a time. They are numbers so that one program serves both."""


class _TailArguments(NamedTuple):
    """What the integral over one side of a time is differentiated in."""

    log_mass: Array  # of that side
    outside: Array  # how far the time lies outside the support; negative if it is inside
    params: Params
    of_time: Array
    of_gap: Array
    start: Array  # the coordinate of the time


def _log_logistic(z: Array) -> Array:
    return -softplus(-z)


def _log_gap(support: Support, params: Params, u: Array, start: Array, s: Array) -> Array:
    """log |x - t| for the times at the coordinates u and `start`, which are softplus(s) apart."""
    higher, lower = jnp.maximum(u, start), jnp.minimum(u, start)
    if not support.is_bounded:
        return higher + _log_logistic(s)
    first, last = support.ends(params)
    return jnp.log(last - first) + _log_logistic(higher) + _log_logistic(-lower) + _log_logistic(s)


def _log_gap_from_outside(support: Support, params: Params, u: Array, side: Array, outside: Array) -> Array:
    """log |x - t| for a time t that lies `outside` beyond an end of the support, or on it."""
    first, last = support.ends(params)
    log_gap = u
    if support.is_bounded:
        log_gap = jnp.log(last - first) + _log_logistic(side * u)
    is_apart = outside > 0
    return jnp.where(is_apart, jnp.logaddexp(log_gap, jnp.log(jnp.where(is_apart, outside, 1))), log_gap)


def log_tail_moment(
    definition: Definition,
    params: Params,
    time: Array,
    side: Array,
    of_time: Array,
    of_gap: Array,
    *,
    accuracy: Accuracy,
) -> Array:
    """log E[X^of_time |X - time|^of_gap], given that X is on one side of the time.

    It is -inf if that side has no mass. The integral is over s, where the support's coordinate is softplus(s)
    from that of the time, so that the conditional law is again one on the whole real line.
    """
    support = definition.support
    first, last = support.ends(params)
    is_inside = (time > first) & (time < last)
    is_empty = jnp.where(side == BEYOND, time >= last, time <= first)
    inner_time = jnp.where(is_inside, time, support.time(jnp.zeros(()), params))
    tails = definition.logsf(inner_time, params), definition.logcdf(inner_time, params)
    start = support.coordinate(inner_time, params)
    log_mass = jnp.where(is_inside, jnp.where(side == BEYOND, *tails), 0)
    outside = first - time
    if support.is_bounded:
        outside = jnp.maximum(outside, time - last)
    known = _TailArguments(log_mass, outside, params, of_time, of_gap, start)

    def coordinate(s: Array, given: _TailArguments) -> Array:
        return jnp.where(is_inside, given.start + side * softplus(s), s)

    def log_density(s: Array, given: _TailArguments) -> Array:
        stretch = jnp.where(is_inside, _log_logistic(s), 0)
        whole = definition.coordinate_logpdf(coordinate(s, given), given.params)
        return whole + stretch - given.log_mass

    def log_integrand(s: Array, density: Array, given: _TailArguments) -> Array:
        u, values = coordinate(s, given), given.params
        log_gap = jnp.where(
            is_inside,
            _log_gap(support, values, u, given.start, s),
            _log_gap_from_outside(support, values, u, side, given.outside),
        )
        return density + given.of_time * support.log_time(u, values) + given.of_gap * log_gap

    log_value = integrate(log_density, log_integrand, known, accuracy).log_value
    return jnp.where(is_empty | (known.log_mass == -jnp.inf), -jnp.inf, log_value)
