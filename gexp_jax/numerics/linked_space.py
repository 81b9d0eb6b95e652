"""Coordinates that are linear combinations of some real parameters, such as regression coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from gexp_jax.numerics.arrays import Array, Points, Real
from gexp_jax.numerics.compiler.derivatives import UNROLLED_DIMENSION
from gexp_jax.numerics.linalg import dot
from gexp_jax.numerics.pytree import array_module
from gexp_jax.numerics.space import Coordinates, Space

Blocks = tuple[tuple[int, int], ...]
"""The start and the stop of each block on the diagonal of a matrix."""

_LARGE_PART = 0.1  # of the largest part that any parameter has in the same combination


def times_blocks(matrix: Array, blocks: Blocks, vector: Coordinates) -> list[Array]:
    """A block-diagonal matrix times a vector. Outside its blocks the matrix is taken as the identity."""
    xp = array_module(matrix, vector)
    result = list(vector)
    for start, stop in blocks:
        entries, indices = result[start:stop], range(start, stop)
        if len(indices) <= UNROLLED_DIMENSION:
            result[start:stop] = [dot([matrix[j, k] for k in indices], entries) for j in indices]
        else:
            block = matrix[start:stop, start:stop]
            result[start:stop] = xp.tensordot(block, xp.stack(xp.broadcast_arrays(*entries)), 1)
    return result


def moves_through(matrix: Array, inverse: Array, flags: Bool[Array, "... d 2"]) -> Bool[Array, "... d 2"]:
    """Which parameters run away downwards and upwards, given which coordinates do.

    The parameters are `matrix` times the coordinates. A parameter runs away with each coordinate in which it
    has a large part: in the same direction if that part is positive, and otherwise in the opposite one.
    """
    part = matrix * array_module(matrix).sqrt((inverse**2).sum(-2))[..., :, None]
    is_large = abs(part) > _LARGE_PART * abs(part).max(-2, keepdims=True)

    def carried_by(sign: int, running: Array) -> Array:
        follows = is_large & (sign * part > 0)
        return (follows[..., None] & running[..., None, :, :]).any(-2)

    return carried_by(1, flags) | carried_by(-1, flags[..., ::-1])


@dataclass(frozen=True, eq=False)
class LinkedSpace(Space):
    """A space in which the parameters of the `blocks` are `matrix` times their coordinates."""

    blocks: Blocks
    matrix: Array
    inverse: Array
    log_determinant: Array

    is_linked = True

    def constrain(self, u: Coordinates) -> dict[str, Array]:
        return super().constrain(times_blocks(self.matrix, self.blocks, u))

    def unconstrain(self, values: Mapping[str, Real]) -> Points:
        return self.from_separate(super().unconstrain(values))

    def from_separate(self, u: Points) -> Points:
        return array_module(u, self.inverse).stack(times_blocks(self.inverse, self.blocks, u))

    def log_jacobian(self, u: Coordinates) -> Array:
        return super().log_jacobian(u) + self.log_determinant

    def covariance(self, u: Array, covariance: Array) -> Array:
        return self.matrix @ super().covariance(u, covariance) @ self.matrix.T

    def moves(self, flags: Array) -> Array:
        return moves_through(np.asarray(self.matrix), np.asarray(self.inverse), flags)
