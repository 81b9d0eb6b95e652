"""Marks on the values of a traced function, for whoever reads its graph. They compile to nothing.

A mark says what a value stands for. The error bound and the referee both need to know: a quadrature stands
for an incomplete gamma function, which the referee can compute exactly.
"""

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp

from gexp_jax.numerics.adapter.primitives import marking_primitive
from gexp_jax.numerics.pytree import Array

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


def standing_for(meaning: Meaning, arguments: Sequence[Array], value: Array) -> Array:
    """`value`, which approximates the named function of these arguments."""
    return _mark(*jnp.broadcast_arrays(value, *arguments), meaning=meaning)


def exact(value: Array) -> Array:
    """A parameter. However it was rounded on its way here, this is the number that will be reported."""
    return _mark(jnp.asarray(value), meaning="exact")


def logarithm_of(parameter: Array, coordinate: Array) -> Array:
    """A parameter's logarithm is its coordinate, but for the rounding of the parameter."""
    return standing_for("logarithm", [parameter], coordinate)


def guarded(value: Array, is_computable: Array) -> Array:
    """`value`, or NaN where it is not computable. A reader with an error bound of its own skips the test."""
    return standing_for("guarded", [value], value + jnp.where(is_computable, 0.0, jnp.nan))
