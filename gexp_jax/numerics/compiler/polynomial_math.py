"""Logarithms and exponentials in plain float64 arithmetic, which XLA can vectorise on a CPU.

XLA's own `log`, `log1p` and `pow` are scalar library calls there. These are right to a few units in the
last place. Like all XLA code on a CPU, they treat subnormal numbers as zero.

A logarithm ends in its one division. XLA copies cheap arithmetic into every loop that uses the result, but
it never copies a division. So a logarithm is compiled once, and computed once.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.numerics.arrays import Array, Real

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# The high part has 32 bits, so its product with any binary exponent is exact.
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# Outside these, expm1 is -1 or infinite in float64.
_EXPM1_FROM, _EXPM1_TO = -40, 710

# The ratio of these polynomials interpolates (log(1 + f) - f) / f² at 13 Chebyshev nodes in log(1 + f), for
# 1 + f between √½ and √2. The logarithm is then right to 2e-17 of itself.
_LOG_NUMERATOR = [
    *(-0.5, -1.3811956079567957, -1.4146850426766513, -0.656356258178487),
    *(-0.13313370215059725, -0.008910413359090302, -5.742729519013799e-06),
]
_LOG_DENOMINATOR = [
    *(1.0, 3.429057882580258, 4.6154086737401405, 3.0751226908936373),
    *(1.0469346810590199, 0.16707439632548146, 0.009237417851481914),
]


def polynomial(x: Array, coefficients: list[float]) -> Real:
    """The polynomial with these coefficients, lowest degree first.

    It uses Estrin's scheme, whose short chains of dependent operations run faster than Horner's.
    """
    terms: list[Real] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2])]
        unpaired = terms[2 * len(pairs) :]
        terms = pairs + unpaired
        x = x * x
    return terms[0]


def _log(x: jax.Array, exact_excess: jax.Array | None) -> jax.Array:
    """log x. Near x = 1 it uses `exact_excess`, if that is given, in place of the rounded x - 1."""
    # The bits are split into x = 2^exponent × mantissa, with the mantissa between √½ and √2.
    shifted = lax.bitcast_convert_type(x, jnp.int64) + ((_EXPONENT_BIAS << _MANTISSA_BITS) - _SQRT_HALF_BITS)
    biased = lax.shift_right_logical(shifted, jnp.int64(_MANTISSA_BITS))
    # Planting the exponent in a mantissa avoids an integer conversion that AVX2 lacks.
    exponent = lax.bitcast_convert_type(biased | _TWO_TO_52_BITS, jnp.float64) - (2.0**52 + _EXPONENT_BIAS)
    mantissa = lax.bitcast_convert_type((shifted & ((1 << _MANTISSA_BITS) - 1)) + _SQRT_HALF_BITS, x.dtype)
    if exact_excess is None:
        excess = mantissa - 1
    else:
        # Only near 1 does the rounding of x matter beside its logarithm.
        is_near_one = exponent == 0
        excess = lax.select(is_near_one, exact_excess, mantissa - 1)
    denominator = polynomial(excess, _LOG_DENOMINATOR)
    first_order = exponent * math.log(2) + excess
    numerator = first_order * denominator + excess * excess * polynomial(excess, _LOG_NUMERATOR)
    at_extremes = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return lax.select((x > 0) & (x < jnp.inf), numerator, at_extremes) / denominator


def log(x: jax.Array) -> jax.Array:
    """The natural logarithm, from x = 2^k m and a rational function of m."""
    return _log(x, None)


def log1p(x: jax.Array) -> jax.Array:
    """log(1 + x)."""
    return _log(1 + x, x)


def expm1(x: jax.Array) -> jax.Array:
    """exp(x) - 1, from x = k log 2 + r and the series of expm1(r)."""
    clipped = lax.select(
        x > _EXPM1_TO,
        jnp.full_like(x, _EXPM1_TO),
        lax.select(x < _EXPM1_FROM, jnp.full_like(x, _EXPM1_FROM), x),
    )
    k = jnp.floor(clipped * (1 / math.log(2)) + 0.5)
    r = clipped - k * _LN2_HIGH - k * _LN2_LOW
    series = r + r * r * polynomial(r, [1 / math.factorial(j) for j in range(2, 14)])
    planted = lax.bitcast_convert_type(k + (2.0**52 + _EXPONENT_BIAS - 1), jnp.int64)
    half_scale = lax.bitcast_convert_type(planted << _MANTISSA_BITS, x.dtype)  # 2^k itself may overflow
    return 2 * (half_scale * series + (half_scale - 0.5))
