"""The incomplete gamma and beta functions in logarithms, differentiable to any order in every argument.

JAX's own cannot be differentiated twice in a shape. Here the smaller tail is a quadrature whose nodes are
constants, so derivatives are taken under the integral sign. In log or logit scale both densities are
log-concave, so one fixed rule serves all shapes.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from gexp_jax.numerics import special
from gexp_jax.numerics.marks import standing_for
from gexp_jax.numerics.pytree import Array

_NODES = np.linspace(0, 1, 72)
_FIRST = -3.45  # of the variable v in s = exp(v - exp(-v)), where the weights fall below 1e-15
DEPTH = 38.0
"""How far a log integrand falls before the rest is below a rounding."""
_STIRLING_FROM = 300.0  # where two terms of the series leave less than 1e-15


def _stirling_rest(z: Array) -> Array:
    inverse = special.reciprocal(z)
    return inverse / 12 - inverse**3 / 360


def log_beta(a: Array, b: Array) -> Array:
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


def log_integral_of_fall(fall: Callable[[Array], Array], width: Array, reach: Array) -> Array:
    """log of the integral of exp(-fall(s)) over s > 0, which varies over `width` and ends by `reach`."""
    width, reach = (lax.stop_gradient(x)[..., None] for x in (width, reach))
    span = special.log(reach / width) + 0.1 - _FIRST
    shrink = jnp.exp(-(v := _FIRST + span * _NODES))
    s = width * jnp.exp(v - shrink)
    return special.log((s * (1 + shrink) * jnp.exp(-fall(s)) * span).sum(-1) / (len(_NODES) - 1))


def _both(tail: Array, is_lower: Array) -> tuple[Array, Array]:
    # A complement this small would be mostly rounding; it takes a shape below about 1e-7.
    other = special.log1mexp(jnp.where(tail > -1e-7, jnp.nan, -tail))
    return jnp.where(is_lower, tail, other), jnp.where(is_lower, other, tail)


def log_gamma_tails(a: Array, log_y: Array) -> tuple[Array, Array]:
    """The logarithms of the regularised lower and upper incomplete gamma functions at y."""
    a, log_y = jnp.broadcast_arrays(a, log_y)
    vanishes = jnp.isneginf(log_y) | (log_y > 700)
    t = jnp.where(vanishes, 0, log_y)
    y = jnp.exp(t)
    is_lower = y < jnp.maximum(a, 1)
    side, slope = jnp.where(is_lower, -1.0, 1.0)[..., None], abs(y - a)
    quadratic = 2 * DEPTH / (slope + jnp.sqrt(slope**2 + 2 * DEPTH * y))
    reach = jnp.where(
        is_lower,
        jnp.minimum((DEPTH + y) / a, jnp.where(quadratic < 1, 1.3 * quadratic, jnp.inf)),
        jnp.minimum(quadratic, jnp.log1p(1.2 * DEPTH / y + quadratic)),
    )
    fall = lambda s: y[..., None] * special.expm1(side * s) - a[..., None] * side * s
    tail = a * t - y - gammaln(a) + log_integral_of_fall(fall, 1 / jnp.maximum(slope + jnp.sqrt(y), 1), reach)
    lower, upper = _both(jnp.where(vanishes, -jnp.inf, tail), jnp.where(vanishes, log_y < 0, is_lower))
    return standing_for("log_gammainc", [a, log_y], lower), standing_for("log_gammaincc", [a, log_y], upper)


def log_beta_tails(a: Array, b: Array, log_y: Array, log_rest: Array) -> tuple[Array, Array]:
    """The logarithms of the regularised incomplete beta function and its complement. The rest is 1 - y."""
    lower, upper = _log_beta_tails(a, b, log_y, log_rest)
    return (
        standing_for("log_betainc", [a, b, log_y, log_rest], lower),
        standing_for("log_betainc", [b, a, log_rest, log_y], upper),
    )


def _log_beta_tails(a: Array, b: Array, log_y: Array, log_rest: Array) -> tuple[Array, Array]:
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
    quadratic = 2 * DEPTH / (slope + jnp.sqrt(slope**2 + 2 * DEPTH * curvature))
    reach = jnp.minimum((DEPTH - (a + b) * log_rest) / a, jnp.where(quadratic < 1, 1.3 * quadratic, jnp.inf))

    def fall(s: Array) -> Array:
        # a s + (a + b) log(rest + y exp(-s)), in whichever form does not cancel.
        first, second, p, q = (x[..., None] for x in (a, b, y, rest))
        grown = (first + second) * special.log1p(q * special.expm1(jnp.minimum(s, 600))) - second * s
        shrunk = first * s + (first + second) * special.log1p(jnp.minimum(p, 0.9) * special.expm1(-s))
        return jnp.where(p < 0.8, shrunk, grown + (first + second) * jnp.maximum(s - 600, 0))

    constant = a * log_y + b * log_rest - log_beta(a, b)
    tail = constant + log_integral_of_fall(fall, 1 / jnp.maximum(slope + jnp.sqrt(curvature), 1), reach)
    return _both(jnp.where(vanishes, -jnp.inf, tail), is_lower)


def log_erlang_cdf(k: int, log_y: Array) -> Array:
    """The logarithm of the regularised lower incomplete gamma function, for a small whole shape."""
    early = log_y < math.log(k / 2)
    small, large = (
        jnp.exp(jnp.where(early, log_y, 0)),
        jnp.exp(jnp.where(early, 3, jnp.where(log_y > 7, 7, log_y))),
    )
    horner = lambda y, orders: functools.reduce(
        lambda rest, j: rest * y + 1 / math.factorial(j), orders[::-1], 0.0
    )
    series = k * log_y - small + special.log(horner(small, range(k, 2 * k + 17)))
    value = jnp.where(early, series, special.log1p(-jnp.exp(-large) * horner(large, range(k))))
    return standing_for("log_gammainc", [float(k), log_y], value)
