"""The orthonormal columns in which a regression is fitted, and the way back to the user's coefficients."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gexp_jax.model.regression.design_matrix import require_independent
from gexp_jax.model.regression.regression_model import Regression
from gexp_jax.numerics.arrays import Array

_UNMOVED = 1e-4
"""A row is still if a step of 1 moves its predictor by less. Most move by about 1, in orthonormal columns."""
_NO_RANK = 1e-10
"""A singular value is zero if it is below this share of the largest."""


class Basis(NamedTuple):
    """The coefficients are `matrix` times the coordinates. Other free parameters are left as they are."""

    matrix: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    log_determinant: Array


class FreeColumns(NamedTuple):
    """The columns of one formula whose coefficients are not fixed."""

    columns: list[int]  # their positions in the formula's design matrix
    places: list[int]  # the positions of their coefficients among the model's free parameters


def free_columns(model: Regression) -> Iterator[FreeColumns]:
    free = model.parameters
    for _, names in model.coefficients():
        columns = [j for j, name in enumerate(names) if name in free]
        yield FreeColumns(columns, [free.index(names[j]) for j in columns])


def basis_of(model: Regression) -> Basis:
    """From the QR decomposition of each formula's free columns. Raises an error if they are collinear."""
    inverse = np.eye(len(model.parameters))
    for moments, (columns, places) in zip(model._learned.moments, free_columns(model)):
        if not places:
            continue
        root = np.asarray(np.linalg.qr(np.vstack([moments.centre, moments.root])[:, columns], "r"))
        require_independent(root, [model.parameters[j] for j in places])
        inverse[np.ix_(places, places)] = root * np.sign(np.diagonal(root))[:, None]
    return Basis(np.linalg.inv(inverse), inverse, -np.log(np.diagonal(inverse)).sum())


def orthonormal_columns(
    matrix: Float[np.ndarray, "*lanes n columns"], basis: Basis, free: FreeColumns, length: int
) -> Float[np.ndarray, "columns *lanes length"]:
    """One formula's columns in the basis, each padded to a length with its first row."""
    *lanes, count, width = matrix.shape
    change = np.eye(width)
    change[np.ix_(free.columns, free.columns)] = basis.matrix[np.ix_(free.places, free.places)]
    columns = np.empty((width, *lanes, length))
    np.matmul(change.T, np.swapaxes(matrix, -1, -2), out=np.moveaxis(columns, 0, -2)[..., :count])
    columns[..., count:] = columns[..., :1]
    return columns


def isolating_reflection(basis: Basis, index: int) -> tuple[np.ndarray, float]:
    """Householder's reflection that makes a coefficient a multiple of one coordinate, and that multiple."""
    length = np.linalg.norm(basis.matrix[index])
    normal = np.asarray(basis.matrix[index]) / length
    sign = np.copysign(1, normal[index])
    normal[index] += sign
    reflection = np.eye(len(normal)) - 2 * np.outer(normal, normal) / (normal @ normal)
    return reflection, -sign * length


def moving_the_same_rows(design: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """The directions that do not move at all those rows which the `rough` directions hardly move."""
    if not rough.size:
        return rough
    still = design[np.linalg.norm(design @ rough, axis=1) < _UNMOVED]
    zeros = np.zeros((len(rough), len(rough)))  # so that there is a singular value for every direction
    _, sizes, axes = np.linalg.svd(np.vstack([still, zeros]), full_matrices=False)
    exact = axes[sizes <= _NO_RANK * sizes[0]].T
    return exact / np.maximum(abs(design @ exact).max(0, initial=0), 1)
