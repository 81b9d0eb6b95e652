"""The incomplete gamma and beta functions in logarithms, differentiable to any order in every argument.

JAX's own cannot be differentiated twice in a shape. Here the smaller tail is a quadrature whose nodes are
constants, so derivatives are taken under the integral sign. In log or logit scale both densities are
log-concave, so one fixed rule serves all shapes.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from gexp_jax.numerics import special
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.marks import logarithm_of, standing_for

_NODES = np.linspace(0, 1, 72)
_FIRST_NODE = -3.45  # of the variable v in s = exp(v - exp(-v)), where the weights fall below 1e-15
DEPTH = 38.0
"""How far a log integrand falls before the rest of its integral is below a rounding."""
_STIRLING_FROM = 300.0  # where two terms of the series leave less than 1e-15
_LOG_OF_HUGE = 700  # the exponential of anything larger is about to overflow
_LONGEST_GROWTH = 600  # beyond it expm1 may overflow, and its logarithm is a straight line anyway
# A complement this small would be mostly rounding; it takes a shape below about 1e-7.
_SMALLEST_COMPLEMENT = 1e-7


def _stirling_rest(z: Array) -> jax.Array:
    inverse = special.reciprocal(z)
    return inverse / 12 - inverse**3 / 360


def log_beta(a: Real, b: Real) -> jax.Array:
    """The logarithm of the beta function. Two huge log gammas would cancel, so Stirling's series is used."""
    is_first_smaller = a < b
    small, large = jnp.where(is_first_smaller, a, b), jnp.where(is_first_smaller, b, a)
    is_huge = large > _STIRLING_FROM
    huge, moderate = jnp.where(is_huge, large, _STIRLING_FROM), jnp.where(is_huge, 1.0, large)
    main = (huge - 0.5) * special.log1p(small * special.reciprocal(huge)) + small * (
        special.log(huge + small) - 1
    )
    by_series = main + _stirling_rest(huge + small) - _stirling_rest(huge)
    return gammaln(small) - jnp.where(is_huge, by_series, gammaln(moderate + small) - gammaln(moderate))


def log_integral_of_fall(fall: Callable[[Array], Array], width: Array, reach: Array) -> jax.Array:
    """The logarithm of the integral of exp(-fall(s)) over s > 0.

    The integrand changes over distances of about `width`, and is negligible beyond `reach`.
    """
    width, reach = (lax.stop_gradient(x)[..., None] for x in (width, reach))
    span = special.log(reach / width) + 0.1 - _FIRST_NODE
    v = _FIRST_NODE + span * _NODES
    shrink = jnp.exp(-v)
    s = width * jnp.exp(v - shrink)
    return special.log((s * (1 + shrink) * jnp.exp(-fall(s)) * span).sum(-1) / (len(_NODES) - 1))


def _lower_and_upper(tail: Array, is_lower: Array) -> tuple[jax.Array, jax.Array]:
    """The logarithms of both tails, from that of one."""
    other = special.log1mexp(jnp.where(tail > -_SMALLEST_COMPLEMENT, jnp.nan, -tail))
    return jnp.where(is_lower, tail, other), jnp.where(is_lower, other, tail)


def _reach_of_parabola(slope: Array, curvature: Array) -> jax.Array:
    """The distance at which slope × s + curvature × s² / 2 has grown to `DEPTH`."""
    return 2 * DEPTH / (slope + jnp.sqrt(slope**2 + 2 * DEPTH * curvature))


def _if_short(reach: Array) -> jax.Array:
    """A parabola describes the fall only nearby. So its reach is used, with a margin, only below 1."""
    return jnp.where(reach < 1, 1.3 * reach, jnp.inf)


def _width_of_fall(slope: Array, curvature: Array) -> jax.Array:
    return 1 / jnp.maximum(slope + jnp.sqrt(curvature), 1)


def log_gamma_tails(a: Real, log_y: Real) -> tuple[jax.Array, jax.Array]:
    """The logarithms of the regularised lower and upper incomplete gamma functions at y."""
    a, log_y = jnp.broadcast_arrays(a, log_y)
    vanishes = jnp.isneginf(log_y) | (log_y > _LOG_OF_HUGE)
    t = jnp.where(vanishes, 0, log_y)
    y = jnp.exp(t)
    is_lower = y < jnp.maximum(a, 1)
    side, slope = jnp.where(is_lower, -1.0, 1.0)[..., None], abs(y - a)
    quadratic = _reach_of_parabola(slope, y)
    reach = jnp.where(
        is_lower,
        jnp.minimum((DEPTH + y) / a, _if_short(quadratic)),
        jnp.minimum(quadratic, jnp.log1p(1.2 * DEPTH / y + quadratic)),
    )

    def fall(s: Array) -> jax.Array:
        return y[..., None] * special.expm1(side * s) - a[..., None] * side * s

    log_integral = log_integral_of_fall(fall, _width_of_fall(slope, y), reach)
    # The terms before it carry larger errors than it does, and a bound at each node would triple the work.
    tail = a * t - y - gammaln(a) + logarithm_of(jnp.exp(log_integral), log_integral)
    lower, upper = _lower_and_upper(
        jnp.where(vanishes, -jnp.inf, tail), jnp.where(vanishes, log_y < 0, is_lower)
    )
    return standing_for("log_gammainc", [a, log_y], lower), standing_for("log_gammaincc", [a, log_y], upper)


def log_beta_tails(a: Real, b: Real, log_y: Real, log_rest: Real) -> tuple[jax.Array, jax.Array]:
    """The logarithms of the regularised incomplete beta function and its complement, at y = 1 - rest."""
    lower, upper = _log_beta_tails(a, b, log_y, log_rest)
    return (
        standing_for("log_betainc", [a, b, log_y, log_rest], lower),
        standing_for("log_betainc", [b, a, log_rest, log_y], upper),
    )


def _log_beta_tails(a: Real, b: Real, log_y: Real, log_rest: Real) -> tuple[jax.Array, jax.Array]:
    a, b, log_y, log_rest = jnp.broadcast_arrays(a, b, log_y, log_rest)
    is_lower = log_y - log_rest < jnp.log((a + 1) / (b + 1))
    # The upper tail is the lower tail of 1 - y.
    a, b, log_y, log_rest = (
        jnp.where(is_lower, first, second)
        for first, second in ((a, b), (b, a), (log_y, log_rest), (log_rest, log_y))
    )
    vanishes = jnp.isneginf(log_y)
    log_y = jnp.where(vanishes, -1, log_y)
    y, rest = jnp.exp(log_y), jnp.exp(log_rest)
    slope, curvature = abs(a * rest - b * y), (a + b) * y * rest
    quadratic = _reach_of_parabola(slope, curvature)
    reach = jnp.minimum((DEPTH - (a + b) * log_rest) / a, _if_short(quadratic))

    def fall(s: Array) -> jax.Array:
        # a s + (a + b) log(rest + y exp(-s)), in whichever form does not cancel.
        first, second, p, q = (x[..., None] for x in (a, b, y, rest))
        grown = (first + second) * special.log1p(
            q * special.expm1(jnp.minimum(s, _LONGEST_GROWTH))
        ) - second * s
        shrunk = first * s + (first + second) * special.log1p(jnp.minimum(p, 0.9) * special.expm1(-s))
        return jnp.where(p < 0.8, shrunk, grown + (first + second) * jnp.maximum(s - _LONGEST_GROWTH, 0))

    constant = a * log_y + b * log_rest - log_beta(a, b)
    tail = constant + log_integral_of_fall(fall, _width_of_fall(slope, curvature), reach)
    return _lower_and_upper(jnp.where(vanishes, -jnp.inf, tail), is_lower)


def _exponential_series(y: Array, degrees: range) -> Real:
    """The terms y^j / j! of these degrees, added up and divided by the lowest power of y."""
    total: Real = 0.0
    for degree in reversed(degrees):
        total = total * y + 1 / math.factorial(degree)
    return total


def log_erlang_cdf(k: int, log_y: Array) -> jax.Array:
    """The logarithm of the regularised lower incomplete gamma function, for a small whole shape.

    It is the chance that a Poisson count with mean y is at least k. For a small y the terms from k on are
    added up, and otherwise those before k.
    """
    is_small = log_y < math.log(k / 2)
    # Each form gets a harmless argument where it is not used. Beyond log y = 7 the result is 0.
    small = jnp.exp(jnp.where(is_small, log_y, 0))
    large = jnp.exp(jnp.where(is_small, 3, jnp.where(log_y > 7, 7, log_y)))
    from_k_on = k * log_y - small + special.log(_exponential_series(small, range(k, 2 * k + 17)))
    before_k = special.log1p(-jnp.exp(-large) * _exponential_series(large, range(k)))
    return standing_for("log_gammainc", [float(k), log_y], jnp.where(is_small, from_k_on, before_k))
