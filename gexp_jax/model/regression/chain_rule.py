"""From derivatives in each row's few linear predictors to derivatives in the many coefficients."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler import derivatives


def _block_of_tensor(partial: Array | None, matrices: Sequence[Array]) -> Array:
    """The sum over the rows of a partial derivative times one column from each of up to three matrices."""
    if partial is None or not all(map(len, matrices)):
        return jnp.zeros([len(matrix) for matrix in matrices])
    if len(matrices) == 0:
        return partial.sum()
    if len(matrices) == 1:
        return matrices[0] @ partial

    def weighted_products(weights: Array) -> Array:
        return (matrices[-2] * weights) @ matrices[-1].T

    if len(matrices) == 2:
        return weighted_products(partial)
    return lax.map(lambda column: weighted_products(partial * column), matrices[0])


def in_coefficients(
    partials: derivatives.Partials, designs: Sequence[Float[Array, "_columns n"]], degree: int
) -> Array:
    """The derivatives of one degree of the sum over the rows, as a tensor over all the coefficients.

    `partials` holds each row's derivatives in the predictors, and `designs` the columns of each predictor.
    The tensor has a block for each choice of predictors. By symmetry, only sorted choices are computed.
    """

    @functools.cache
    def sorted_block(predictors: tuple[int, ...]) -> Array:
        return _block_of_tensor(partials.get(predictors), [designs[j] for j in predictors])

    def nested_blocks(predictors: tuple[int, ...]) -> Any:
        if len(predictors) < degree:
            return [nested_blocks((*predictors, j)) for j in range(len(designs))]
        ranks = np.argsort(np.argsort(predictors, stable=True)).tolist()
        return sorted_block(tuple(sorted(predictors))).transpose(ranks)

    return jnp.block(nested_blocks(()))
