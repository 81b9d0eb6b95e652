"""The package's own rules for a power and a quotient in a `Graph`.

JAX's rule for the derivative of a quotient squares the denominator, which overflows, and its rule for a power
holds many branches. In the rules here, a change of None means that the operand does not move.
"""

import jax
import jax.numpy as jnp

from gexp_jax.numerics import special


def vectorised_power(base: jax.Array, exponent: jax.Array) -> jax.Array:
    """The value of base^exponent, through the logarithm that vectorises. Its own slope may be NaN."""
    magnitude = jnp.exp(exponent * special.log(jnp.abs(base)))
    sign = jnp.where(exponent % 2 == 0, 1.0, jnp.where(exponent % 2 == 1, -1.0, jnp.nan))
    return jnp.where((exponent == 0) | (base == 1), 1.0, jnp.where(base < 0, sign, 1.0) * magnitude)


def change_of_quotient(
    numerator: jax.Array,
    denominator: jax.Array,
    d_numerator: jax.Array | None,
    d_denominator: jax.Array | None,
) -> jax.Array:
    """(d_numerator - quotient × d_denominator) / denominator."""
    if d_denominator is None:
        assert d_numerator is not None
        return d_numerator * special.reciprocal(denominator)
    shrinkage = numerator / denominator * d_denominator
    if d_numerator is None:
        return -shrinkage * special.reciprocal(denominator)
    return (d_numerator - shrinkage) * special.reciprocal(denominator)


def change_of_power(
    base: jax.Array, exponent: jax.Array, d_base: jax.Array | None, d_exponent: jax.Array | None
) -> jax.Array:
    """The sum of the changes through the exponent and through the base."""
    parts = []
    if d_exponent is not None:
        parts.append(base**exponent * jnp.log(jnp.where(base == 0, 1.0, base)) * d_exponent)
    if d_base is not None:
        # At a base of 0 the slope may be infinite, which is harmless if the base stays there.
        slope = exponent * base ** (exponent - 1)
        is_harmless = (base == 0) & ~jnp.isfinite(slope) & ((d_base == 0) | (exponent == 0))
        parts.append(jnp.where(is_harmless, 0, slope * d_base))
    return sum(parts[1:], parts[0])
