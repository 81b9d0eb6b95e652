"""The means and the covariance of a design matrix's columns."""

from typing import NamedTuple

import numpy as np

from gexp_jax.numerics.arrays import Array

_WELL_CONDITIONED = 1e-4
"""Above this smallest eigenvalue of the correlation matrix, its Cholesky factor has enough digits."""
_TINY = 1e-300
"""Added to the length of a column, so that a column of zeros can be divided by it."""


def _is_well_conditioned(gram: np.ndarray) -> bool:
    sizes = np.sqrt(np.diagonal(gram))
    return bool(np.linalg.eigvalsh(gram / sizes / sizes[:, None]).min(initial=1) > _WELL_CONDITIONED)


def _root_of(columns: np.ndarray) -> np.ndarray:
    """R with R'R = X'X. The Cholesky factor is quicker than QR, but has too few digits near collinearity."""
    gram = columns.T @ columns
    root = np.zeros(gram.shape)
    nonzero = np.flatnonzero(np.diagonal(gram))
    block = np.ix_(nonzero, nonzero)
    if np.isfinite(gram).all() and _is_well_conditioned(gram[block]):
        root[block] = np.linalg.cholesky(gram[block]).T
    else:
        root[: len(columns)] = np.linalg.qr(columns, "r")
    return root


def _coefficients_of_one(centre: np.ndarray, root: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """The combination of the columns that is 1 in every row, or the nearest to that by least squares."""
    if "Intercept" in names:
        return 1.0 * (np.array(names) == "Intercept")
    whole = np.vstack([root, centre])
    sizes = np.linalg.norm(whole, axis=0) + _TINY
    no_variance_and_mean_one = np.eye(len(whole))[-1]
    return np.linalg.lstsq(whole / sizes, no_variance_and_mean_one)[0] / sizes


class ColumnMoments(NamedTuple):
    """A summary of one formula's columns, in which each row is weighted by its count."""

    centre: Array  # their means
    root: Array  # a triangular R for which R'R is their covariance matrix
    constant: Array  # the coefficients that make the linear predictor 1 in every row

    @classmethod
    def of(cls, matrix: np.ndarray, weights: np.ndarray, names: tuple[str, ...]) -> "ColumnMoments":
        share = weights / weights.sum()
        centred = matrix - matrix[0]  # so that a constant column becomes exactly 0
        shift = share @ centred
        centre = matrix[0] + shift
        centred -= shift
        if weights.min() == weights.max():  # this saves a copy of the matrix
            root = _root_of(centred) * share[0] ** 0.5
        else:
            root = _root_of(centred * np.sqrt(share)[:, None])
        return cls(centre, root, _coefficients_of_one(centre, root, names))
