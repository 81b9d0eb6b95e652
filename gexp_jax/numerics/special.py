"""Scalar special functions with derivative rules that stay accurate in both tails.

Each is a JAX primitive, so that it traces as one step and all its derivatives share one exponential.
A *tangent* is the change in a function's value when its argument changes by dx. The rules multiply dx by the
large factor first: with x near 1e-200 and q = 1 / x, q * (q * dx) can be finite where q * q is not.
"""

import functools
import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr

from gexp_jax.numerics.adapter.primitives import elementwise_primitive
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler import polynomial_math
from gexp_jax.numerics.marks import standing_for
from gexp_jax.numerics.pytree import ArrayLike

Unary = Callable[[ArrayLike], jax.Array]

NEGLIGIBLE_LOG = -37.0
"""Below this, exp(x) vanishes beside 1 in float64."""

vectorise: ContextVar[bool] = ContextVar("vectorise", default=True)
"""Whether the program being compiled gets the logarithms that vectorise. Each is forty operations long."""


def _primitive(
    name: str,
    value: Callable[[jax.Array], Array],
    tangent: Callable[[jax.Array, jax.Array, jax.Array], Array],
    on_cpu: Callable[[jax.Array], Array] | None = None,
) -> Unary:
    """An elementwise primitive whose derivative is `tangent(dx, value, x)`."""

    def for_cpu(x: jax.Array) -> Array:
        if on_cpu is not None and vectorise.get() and x.dtype == jnp.float64:
            return on_cpu(x)
        return value(x)

    primitive = elementwise_primitive(f"gexp_{name}", value, tangent, for_cpu)

    def of_floats(x: Any) -> jax.Array:
        return primitive(jnp.asarray(x, dtype=jnp.result_type(x, float)))

    return of_floats


def _log1p_value(x: jax.Array) -> Array:
    # XLA's own loses two digits as |x| nears 0.41.
    return lax.select(lax.abs(x) < 0.2, lax.log1p(x), lax.log(1 + x))


def _in_own_loop(quotient: jax.Array) -> jax.Array:
    """The same number. XLA gives a quotient a loop of its own if it is used twice.

    At the end of a long chain of operations, that saves a quarter of the time of a GE fit.
    """
    return jnp.where(quotient == 0, 0, quotient)


reciprocal = _primitive("reciprocal", lambda x: 1 / x, lambda dx, r, x: -(r * (r * dx)))
log = _primitive("log", lax.log, lambda dx, _, x: dx * reciprocal(x), polynomial_math.log)
log1p = _primitive("log1p", _log1p_value, lambda dx, _, x: dx * reciprocal(1 + x), polynomial_math.log1p)
expm1 = _primitive("expm1", lax.expm1, lambda dx, _, x: dx * jnp.exp(x), polynomial_math.expm1)

_inverse_expm1 = _primitive("inverse_expm1", lambda x: 1 / expm1(x), lambda dx, q, x: -(q * ((1 + q) * dx)))
_log1mexp = _primitive(
    "log1mexp",
    lambda x: jnp.where(x < 0, jnp.nan, -_in_own_loop(log1p(_inverse_expm1(x)))),
    lambda dx, _, x: dx * _inverse_expm1(x),
)


def log1mexp(x: ArrayLike) -> jax.Array:
    """log(1 - exp(-x)) for x >= 0: the log CDF of the unit exponential.

    Parameters
    ----------
    x : float or array

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.special.log1mexp(1e-30)), 4)
    -69.0776
    """
    return _log1mexp(x)


# The derivatives of log(1 - exp(-y)) in z = log y. The first is the reversed hazard r = y / (exp(y) - 1) of
# Gumbel's law for minima, and the slope of r is r (1 - r - y). For a small y, 1 - r needs a series.


def _reversed_hazard_value(z: jax.Array) -> Array:
    y = _bounded_exp(z)
    return jnp.where(z < NEGLIGIBLE_LOG, 1.0, y * _inverse_expm1(y))


def _hazard_complement_value(z: jax.Array) -> Array:
    y = _bounded_exp(z)
    square = y * y
    bernoulli = 1 / 12 + square * (-1 / 720 + square * (1 / 30240 + square * (-1 / 1209600)))
    return jnp.where(y < 0.1, y / 2 - square * bernoulli, 1 - _reversed_hazard(z))


def _reversed_hazard_tangent(dz: jax.Array, z: jax.Array) -> Array:
    return _reversed_hazard(z) * (_hazard_complement(z) - _bounded_exp(z)) * dz


def _log1mexp_exp_value(z: jax.Array) -> Array:
    return jnp.where(z < NEGLIGIBLE_LOG, z, _log1mexp(_bounded_exp(z)))


# Past this bound, every term that holds exp(z) is multiplied by zero, and infinity would give NaN.
_EXP_BOUND = 1e3
_bounded_exp = _primitive(
    "bounded_exp",
    lambda z: jnp.where(z > math.log(_EXP_BOUND), _EXP_BOUND, jnp.exp(z)),
    lambda dz, y, z: dz * y,
)
_reversed_hazard = _primitive(
    "gumbel_reversed_hazard", _reversed_hazard_value, lambda dz, _, z: _reversed_hazard_tangent(dz, z)
)
_hazard_complement = _primitive(
    "gumbel_complement", _hazard_complement_value, lambda dz, _, z: -_reversed_hazard_tangent(dz, z)
)
_log1mexp_exp = _primitive("log1mexp_exp", _log1mexp_exp_value, lambda dz, _, z: dz * _reversed_hazard(z))


def log1mexp_exp(z: ArrayLike) -> jax.Array:
    """log(1 - exp(-exp(z))) for any real z: a Weibull log CDF that survives when exp(z) underflows.

    Parameters
    ----------
    z : float or array

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.special.log1mexp_exp(-1000.0)), 4)
    -1000.0
    """
    return _log1mexp_exp(z)


def log1mexp_exp_excess(z: Array) -> jax.Array:
    """`log1mexp_exp(z) - z`. For a very negative z it is 0, which subtraction cannot be trusted to give."""
    return jnp.where(z < NEGLIGIBLE_LOG, 0.0, log1mexp_exp(z) - z)


_SERIES_WITHIN = 1.0  # beyond it the closed form of a third derivative loses under three digits
_BERNOULLI = (
    *(1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798),
    *(-174611 / 330, 854513 / 138, -236364091 / 2730),
)


def _derivative_of_half(z: jax.Array, order: int) -> Real:
    if order == 0:
        return z / 2
    if order == 1:
        return 0.5
    return 0.0


def _log_exprel_series(z: jax.Array, order: int) -> Array:
    """A derivative of z / 2 + the sum of B(2k) z^2k / (2k (2k)!), where B are Bernoulli's numbers."""
    coefficients = np.zeros(2 * len(_BERNOULLI) + 1)
    coefficients[2::2] = [b / (2 * k * math.factorial(2 * k)) for k, b in enumerate(_BERNOULLI, 1)]
    derived = np.polynomial.polynomial.polyder(coefficients, order)
    even_part = polynomial_math.polynomial(z * z, derived[order % 2 :: 2].tolist()) * z ** (order % 2)
    return even_part + _derivative_of_half(z, order)


def _log_exprel_closed(z: jax.Array, order: int) -> Array:
    """A derivative of log((1 - exp(-y)) / y) + max(z, 0), where y is the size of z."""
    y, is_positive = abs(z), z > 0
    if order == 0:
        return log(-expm1(-y) / y) + jnp.where(is_positive, z, 0)
    # The derivatives of log(1 - exp(-y)) are polynomials in q = 1 / (exp(y) - 1), whose slope is -q - q^2.
    in_q = np.polynomial.Polynomial([0, 1])
    for _ in range(order - 1):
        in_q = in_q.deriv() * np.polynomial.Polynomial([0, -1, -1])
    in_y = polynomial_math.polynomial(_inverse_expm1(y), list(in_q.coef.real))
    in_y += math.factorial(order - 1) * (-1 / y) ** order
    return jnp.where(is_positive, in_y + (order == 1), (-1) ** order * in_y)


@functools.cache
def _log_exprel_derivative(order: int) -> Unary:
    """A derivative of `log_exprel`, by its series near 0 and in closed form elsewhere."""

    def value(z: jax.Array) -> Array:
        return jnp.where(abs(z) < _SERIES_WITHIN, _log_exprel_series(z, order), _log_exprel_closed(z, order))

    def tangent(dz: jax.Array, _: jax.Array, z: jax.Array) -> Array:
        return dz * _log_exprel_derivative(order + 1)(z)

    return _primitive("log_exprel" + "_slope" * order, value, tangent)


log_exprel = _log_exprel_derivative(0)
"""log((exp(z) - 1) / z), which is 0 at z = 0. All its derivatives keep their digits there."""

_EXPREL_TERMS = 18  # the next one is below a rounding wherever the series is used


@functools.cache
def _exprel_derivative(order: int) -> Unary:
    """A derivative of `exprel`: the integral of t^order exp(z t) over (0, 1), by parts or by its series."""

    def value(z: jax.Array) -> Array:
        if order == 0:
            return jnp.where(z == 0, 1.0, expm1(z) * (1 / z))
        by_parts = (jnp.exp(z) - order * _exprel_derivative(order - 1)(z)) * (1 / z)
        coefficients = [1 / (math.factorial(j) * (j + order + 1)) for j in range(_EXPREL_TERMS)]
        return jnp.where(abs(z) < _SERIES_WITHIN, polynomial_math.polynomial(z, coefficients), by_parts)

    def tangent(dz: jax.Array, _: jax.Array, z: jax.Array) -> Array:
        return dz * _exprel_derivative(order + 1)(z)

    return _primitive("exprel" + "_slope" * order, value, tangent)


exprel = _exprel_derivative(0)
"""(exp(z) - 1) / z. It is quicker than the exponential of `log_exprel`."""
exprel_slope = _exprel_derivative(1)
"""The derivative of `exprel`."""


def log_neg_log(log_p: Array, log_complement: Array) -> jax.Array:
    """log(-log p), from log p and log(1 - p). It is right even when p rounds to 1."""
    near_one = log_complement < NEGLIGIBLE_LOG
    return jnp.where(near_one, log_complement, jnp.log(jnp.where(near_one, 1.0, -log_p)))


def _softplus_value(z: jax.Array) -> Array:
    return jnp.where(z > 0, z, 0) + log1p(jnp.exp(-abs(z)))


def _logistic_value(z: jax.Array) -> Array:
    small = jnp.exp(-abs(z))
    return jnp.where(z > 0, 1, small) / (1 + small)


_logistic: Unary = _primitive("logistic", _logistic_value, lambda dz, p, z: p * (_logistic(-z) * dz))
softplus = _primitive("softplus", _softplus_value, lambda dz, _, z: dz * _logistic(z))
"""log(1 + exp(z))."""


def log_normal_cdf(z: Array) -> jax.Array:
    """log Φ(z), with full relative accuracy in both tails."""
    upper = z > 0
    tail = log_ndtr(jnp.where(upper, -z, z), series_order=8)
    return standing_for("log_ndtr", [z], jnp.where(upper, log1mexp(-tail), tail))
