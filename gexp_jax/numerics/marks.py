"""Marks on the values of a traced function, for whoever reads its graph. They compile to nothing.

A mark says what a value stands for. The error bound and the referee both need to know: a quadrature stands
for an incomplete gamma function, which the referee can compute exactly.
"""

from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp

from gexp_jax.numerics.adapter.primitives import marking_primitive
from gexp_jax.numerics.arrays import Array, Flags, Real

Meaning = Literal[
    "exact",
    "guarded",
    "logarithm",
    "log_of_difference",
    "log_gammainc",
    "log_gammaincc",
    "log_betainc",
    "log_ndtr",
]

MARK = "gexp_mark"
_mark = marking_primitive(MARK)


def standing_for(meaning: Meaning, arguments: Sequence[Real], value: Array) -> jax.Array:
    """`value`, which approximates the named function of these arguments."""
    return _mark(*jnp.broadcast_arrays(value, *arguments), meaning=meaning)


def exact(value: Real) -> jax.Array:
    """Marks a parameter as free of error: however it was rounded, this is the number that is reported."""
    return _mark(jnp.asarray(value), meaning="exact")


def logarithm_of(parameter: Array, coordinate: Array) -> jax.Array:
    """Marks a coordinate as the logarithm of its parameter, which it is but for one rounding."""
    return standing_for("logarithm", [parameter], coordinate)


def guarded(value: Array, is_computable: Flags) -> jax.Array:
    """`value`, or NaN where it is not computable. Code that bounds the error itself skips this test."""
    return standing_for("guarded", [value], value + jnp.where(is_computable, 0.0, jnp.nan))
