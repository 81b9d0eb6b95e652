"""Moments and entropies of a family at one parameter point. Every function here is scalar and traceable.

Each gives inf where its integral diverges, and NaN where the quadrature fails its own checks.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln

from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.integrals.density_survey import FAR, Ladder, over, tails_of
from gexp_jax.families.integrals.integration import Accuracy, Integral, integrate
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.special import log1mexp

QUICK = Accuracy(24, 1e-7, 1e-5)
PRECISE = Accuracy(128, 1e-12, 1e-9)
_LEVEL = 1e-12  # a relative change that is only rounding
_FLAT_TREND = 1e-13  # a slope in log time that is only rounding
_STEADY = 1e-3  # a relative change of that slope, within which it is taken to last for ever


class _MomentArguments(NamedTuple):
    """What an integral is differentiated in."""

    params: Params
    constants: tuple[Any, ...]  # of the integrand
    rank_and_size: tuple[Array, ...] = ()  # of an order statistic


def integral_of(
    definition: Definition,
    params: Params,
    tilt: Callable[..., Array],
    *constants: Array | Params,
    accuracy: Accuracy = PRECISE,
) -> Integral:
    """The integral over log time t of exp(tilt(t, log density of t, *constants)).

    Its nodes are in the support's coordinate.
    """

    def density(t: Array, given: _MomentArguments) -> Array:
        return definition.coordinate_logpdf(t, given.params)

    return integrate(density, _in_coordinate(definition, tilt), _MomentArguments(params, constants), accuracy)


def _in_coordinate(definition: Definition, tilt: Callable[..., Array]) -> Callable[..., Array]:
    """A log integrand over log time, as one over the support's coordinate."""

    def moved(t: Array, density: Array, given: _MomentArguments) -> Array:
        if definition.support.is_usual:
            return tilt(t, density, *given.constants)
        log_time = definition.support.log_time(t, given.params)
        stretch = definition.support.log_slope(t, given.params) - log_time
        return tilt(log_time, density - stretch, *given.constants) + stretch

    return moved


def some_never_fail(definition: Definition, params: Params) -> Array:
    """Whether survival has levelled off above 0 by the end of floating point."""
    times = jnp.finfo(jnp.result_type(float)).max ** jnp.array([0.5, 0.8])
    late, later = jax.vmap(definition.logsf, (0, None))(times, params)
    return jnp.isfinite(later) & (late < 0) & (abs(later - late) <= _LEVEL * abs(late))


@functools.partial(jax.jit, static_argnums=0)  # traced once, so that its repeats in a graph are merged
def log_mean_life(definition: Definition, params: Params) -> Array:
    """The log of the mean, on few enough nodes to be taken at every point of a posterior."""
    log_mean = integral_of(definition, params, lambda t, density: density + t, accuracy=QUICK).log_value
    if not definition.has_tails:
        return log_mean
    is_infinite = some_never_fail(definition, lax.stop_gradient(params))
    if (
        definition.parts.loses_digits()
    ):  # a tail that has rounded to a constant must not overrule the integral
        is_infinite &= jnp.isnan(log_mean)
    return jnp.where(is_infinite, jnp.inf, log_mean)


def log_power_integral(
    definition: Definition, params: Params, of_time: Array, of_density: Array, *, accuracy: Accuracy = PRECISE
) -> Array:
    """The log of the integral of x^of_time f(x)^of_density: a moment, or Rényi's integral."""

    def tilt(t: Array, density: Array, k: Array, q: Array) -> Array:
        return q * density + (k + (1 - q)) * t

    return integral_of(definition, params, tilt, of_time, of_density, accuracy=accuracy).log_value


def log_second_moment_about(
    definition: Definition, params: Params, log_centre: Array, *, accuracy: Accuracy
) -> Array:
    """The log of E[(X - centre)²], which keeps the digits that E[X²] - E[X]² loses."""

    def tilt(t: Array, density: Array, c: Array) -> Array:
        return density + 2 * (jnp.maximum(t, c) + log1mexp(abs(t - c)))

    return integral_of(definition, params, tilt, log_centre, accuracy=accuracy).log_value


def log_mean_of_smaller(definition: Definition, params: Params, *, accuracy: Accuracy) -> Array:
    """The log of the mean of the smaller of two lifetimes, which is 2 E[X S(X)]."""

    def tilt(t: Array, density: Array, values: Params) -> Array:
        return density + t + jnp.log(2) + over(lambda x: definition.logsf(x, values), jnp.exp(t))

    return integral_of(definition, params, tilt, params, accuracy=accuracy).log_value


def entropy_near_shannon(definition: Definition, params: Params, excess: Array) -> Array:
    """Rényi's entropy of order 1 + excess, for an excess that is zero or tiny."""
    mass = integral_of(definition, params, lambda t, density: density)
    log_pdf = mass.log_integrand - definition.support.log_slope(mass.nodes, params)
    shares = mass.terms / mass.terms.sum()
    shannon = -shares @ log_pdf
    gap, safe = log_pdf + shannon, jnp.where(excess == 0, 1, excess)
    change = jnp.where(
        excess == 0, excess * (shares @ gap**2) / 2, jnp.log1p(shares @ jnp.expm1(excess * gap)) / safe
    )
    return jnp.where(mass.trusted, shannon - change, jnp.nan)


def _exponential_tail(ladder: Ladder, s: Array) -> tuple[Array, Array, Array]:
    """Whether the right tail is heavier than exp(-s x), is level with it, or may yet turn heavier.

    It compares s with the rate -log f(x) / x at the last rungs of the ladder.
    """
    points, density = (ladder.outermost(values)[1] for values in (ladder.points, ladder.density))
    log_rates = jnp.log(-density) - points
    before, trend = jnp.diff(log_rates) / jnp.diff(points)
    margin = log_rates[2] - jnp.log(s)
    steepens = jnp.log(-ladder.brink_density[1]) - ladder.brink[1] > log_rates[2] + 1
    settled = (s > 0) & (points[0] > ladder.centre + 2 * FAR) & ~steepens
    falling = settled & (trend < -_FLAT_TREND)
    to_zero = falling & (abs(trend - before) < _STEADY * abs(trend))
    is_power = (s > 0) & tails_of(ladder, ladder.density).is_power[1]
    is_heavier = is_power | to_zero | (settled & (margin < -_LEVEL))
    return is_heavier, settled & (abs(margin) <= _LEVEL), falling


def log_mgf(definition: Definition, params: Params, s: Array) -> Array:
    """The log of E[exp(s X)]."""
    integral = integral_of(definition, params, lambda t, density, s: density + s * jnp.exp(t), s)
    if definition.support.is_bounded:
        return integral.log_value
    params, s = lax.stop_gradient((params, s))
    heavier, level, doubtful = _exponential_tail(integral.ladder, s)
    # At the limit the exponentials cancel, and the power that is left decides.
    near, far = (definition.logpdf(y / s, params) + y + jnp.log(y) for y in (1e4, 1e7))
    infinite = heavier | (level & (far > near - 1e-7))
    return jnp.where(infinite, jnp.inf, jnp.where(level | doubtful, jnp.nan, integral.log_value))


def _log_power(count: Array, log_p: Array) -> Array:
    """log(p^count), with 0^0 = 1."""
    return count * jnp.where(count > 0, log_p, 0)


def order_statistic_logpdf(definition: Definition, params: Params, x: Array, r: Array, n: Array) -> Array:
    """The log density of the r-th smallest of n lifetimes."""
    others = _log_power(r - 1, definition.logcdf(x, params)) + _log_power(n - r, definition.logsf(x, params))
    return definition.logpdf(x, params) + others + (gammaln(n + 1) - gammaln(n - r + 1) - gammaln(r))


def log_order_statistic_moment(
    definition: Definition, params: Params, order: Array, r: Array, n: Array
) -> Array:
    """The log of a raw moment of the r-th smallest of n lifetimes."""
    support = definition.support

    def density(t: Array, given: _MomentArguments) -> Array:
        x = support.time(t, given.params)
        log_pdf = order_statistic_logpdf(definition, given.params, x, *given.rank_and_size)
        return log_pdf + support.log_slope(t, given.params)

    tilt = _in_coordinate(definition, lambda t, value, k: value + k * t)
    return integrate(density, tilt, _MomentArguments(params, (order,), (r, n)), PRECISE).log_value
