"""Linear algebra on small symmetric matrices of shape (d, d, *lanes).

Written out entry by entry, it vectorises across lanes; a LAPACK call for each 2 x 2 matrix does not.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from gexp_jax.numerics.arrays import Array, Flags, Matrices, Points, Values
from gexp_jax.numerics.compiler.derivatives import UNROLLED_DIMENSION
from gexp_jax.numerics.pytree import array_module

Rows = Sequence[Array] | Array


def dot(left: Rows, right: Rows) -> Array:
    """The sum of products over the first axis, with the other axes broadcast from the right."""
    products = [a * b for a, b in zip(left, right)]
    return sum(products[1:], products[0])


def inner(left: Array, right: Array) -> Array:
    """The sum of all products, in one pass. NumPy's `dot` would start threads beside a study's own."""
    return array_module(left, right).einsum("i,i->", left.ravel(), right.ravel())


def largest(values: Rows) -> Array:
    """The elementwise maximum over the first axis."""
    xp = array_module(values)
    result = values[0]
    for value in values[1:]:
        result = xp.maximum(result, value)
    return result


class _ByPivots:
    """A = L D Lᵀ, written out entry by entry, with each pivot in D replaced by its absolute value."""

    def __init__(self, matrix: Matrices) -> None:
        self._size = d = len(matrix)
        self._xp = xp = array_module(matrix)
        floats = jnp.finfo(matrix.dtype)
        rest = [[matrix[i, j] for j in range(i + 1)] for i in range(d)]
        self._lower: dict[tuple[int, int], Values] = {}
        self._inverse_pivots: list[Values] = []
        self.definite: Flags = True  # type: ignore[assignment]
        for j in range(d):
            least_pivot = floats.eps * xp.abs(matrix[j, j]) + floats.tiny**0.5
            self.definite &= rest[j][j] > least_pivot
            self._inverse_pivots.append(1 / xp.maximum(xp.abs(rest[j][j]), least_pivot))
            for i in range(j + 1, d):
                self._lower[i, j] = rest[i][j] * self._inverse_pivots[j]
                for k in range(j + 1, i + 1):
                    rest[i][k] = rest[i][k] - self._lower[i, j] * rest[k][j]

    def solve(self, vector: Rows, bound: Points | None = None) -> Points:
        d, xp = self._size, self._xp
        x = list(vector)
        for j in range(d):
            for i in range(j + 1, d):
                x[i] = x[i] - self._lower[i, j] * x[j]
            x[j] = x[j] * self._inverse_pivots[j]
            if bound is not None:
                x[j] = xp.minimum(xp.maximum(x[j], -bound[j]), bound[j])
        for j in reversed(range(d)):
            for i in range(j + 1, d):
                x[j] = x[j] - self._lower[i, j] * x[i]
        return xp.stack(x)

    def inverse(self) -> Matrices:
        d, pivot = self._size, self._inverse_pivots[0]
        return self.solve(np.eye(d, dtype=pivot.dtype).reshape(d, d, *[1] * pivot.ndim))

    def log_determinant(self) -> Values:
        return -sum(self._xp.log(pivot) for pivot in self._inverse_pivots)  # type: ignore[return-value]


class _ByEigenvalues:
    """A larger matrix, scaled to a unit diagonal, with each eigenvalue replaced by its absolute value."""

    def __init__(self, matrix: Matrices) -> None:
        d = len(matrix)
        self._xp = xp = array_module(matrix)
        floats = jnp.finfo(matrix.dtype)
        identity = np.eye(d, dtype=matrix.dtype)
        matrix = xp.moveaxis(matrix, (0, 1), (-2, -1))
        scale = (abs(xp.diagonal(matrix, axis1=-2, axis2=-1)) + floats.tiny**0.5) ** -0.5
        scales = scale[..., None] * scale[..., None, :]
        is_finite = xp.isfinite(matrix * scales).all((-2, -1), keepdims=True)  # NumPy would raise otherwise
        values, vectors = xp.linalg.eigh(xp.where(is_finite, matrix * scales, -identity))
        least_value = d * floats.eps
        self.definite: Flags = xp.all(values > least_value, axis=-1)
        magnitudes = xp.maximum(abs(values), least_value)[..., None, :]
        modified = (vectors / magnitudes) @ xp.swapaxes(vectors, -1, -2)
        self._inverse = xp.moveaxis(xp.where(is_finite, modified * scales, np.nan), (-2, -1), (0, 1))
        self._matrix = xp.where(self.definite[..., None, None], matrix, identity)

    def solve(self, vector: Rows, bound: Points | None = None) -> Points:
        return (self._inverse * self._xp.asarray(vector)[None]).sum(1)

    def inverse(self) -> Matrices:
        return self._xp.moveaxis(self._xp.linalg.inv(self._matrix), (-2, -1), (0, 1))

    def log_determinant(self) -> Values:
        return self._xp.linalg.slogdet(self._matrix)[1]


class Factorisation:
    """A symmetric matrix A, made positive definite if need be, so that a Newton step always goes uphill.

    `definite` tells, for each lane, whether A was positive definite, so that nothing was changed.
    """

    def __init__(self, matrix: Matrices) -> None:
        self._xp = array_module(matrix)
        self._factors: _ByPivots | _ByEigenvalues
        if len(matrix) <= UNROLLED_DIMENSION:
            self._factors = _ByPivots(matrix)
        else:
            self._factors = _ByEigenvalues(matrix)
        self.definite = self._factors.definite

    def solve(self, vector: Rows, bound: Points | None = None) -> Points:
        """A⁻¹ vector.

        With `bound`, the step in each coordinate given the later ones is clipped, and the other coordinates
        still follow it. Beyond `UNROLLED_DIMENSION` the bound is not used.
        """
        return self._factors.solve(vector, bound)

    def inverse(self) -> Matrices:
        """A⁻¹, or NaN where A is not positive definite."""
        return self._xp.where(self.definite, self._factors.inverse(), np.nan)

    def log_determinant(self) -> Values:
        """log det A, or NaN where A is not positive definite."""
        return self._xp.where(self.definite, self._factors.log_determinant(), np.nan)


def identity_over(vector: Points) -> np.ndarray:
    """The identity matrix, shaped to broadcast over the lanes of a vector."""
    d = len(vector)
    return np.eye(d, dtype=vector.dtype).reshape(d, d, *[1] * (vector.ndim - 1))


def diagonal(matrix: Matrices) -> Points:
    """The diagonal, with shape (d, *lanes)."""
    return array_module(matrix).stack([matrix[j, j] for j in range(len(matrix))])


def cholesky(matrix: Matrices) -> Matrices:
    """The lower-triangular root of a covariance matrix, whatever the scales of its entries."""
    d = len(matrix)
    if not d:
        return matrix
    if d > UNROLLED_DIMENSION:
        sd = jnp.sqrt(diagonal(matrix))
        correlation = jnp.moveaxis(matrix / sd[:, None] / sd[None], (0, 1), (-2, -1))
        return sd[:, None] * jnp.moveaxis(jnp.linalg.cholesky(correlation), (-2, -1), (0, 1))
    root: list[list[Values]] = [[jnp.zeros_like(matrix[0, 0])] * d for _ in range(d)]
    for i in range(d):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(root[i][k] * root[j][k] for k in range(j))
            if i == j:
                root[i][j] = jnp.sqrt(rest)
            else:
                root[i][j] = rest / root[j][j]
    return jnp.stack([jnp.stack(row) for row in root])
