"""Draws in the form that ArviZ reads."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.model.density import Density
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.devices import require_memory
from gexp_jax.numerics.pytree import host

_TYPES = {"diverging": bool, "tree_depth": int, "n_steps": int}  # the other statistics are floats
_DRAWS_AT_ONCE = 64


@compiled()
def _at_draws(density: Density, points: Array) -> tuple[Array, Array]:
    """The log density, and the log-likelihood of one unit of each row of the sample."""

    def at(u: Array) -> tuple[Array, Array]:
        if isinstance(density.likelihood, SampleLikelihood):
            return density(u), density.likelihood.pointwise(density.params(u))
        return density(u), jnp.zeros(0)

    return jax.lax.map(at, points, batch_size=_DRAWS_AT_ONCE)


def _row_counts(density: Density) -> np.ndarray:
    """A `Model` has no rows."""
    if not isinstance(density.likelihood, SampleLikelihood):
        return np.empty(0)
    return np.concatenate([host(rows.weights) for rows in density.likelihood.data.rows.values()])


def _by_unit(by_row: Array, counts: np.ndarray) -> Array:
    """The terms that ArviZ leaves out one at a time: units, or whole rows if any count is a fraction."""
    if np.any(counts % 1):
        return (by_row * counts)[:, counts > 0]
    return np.repeat(by_row, counts.astype(int), 1)


def arviz_data(
    density: Density, u: Array, draws: Mapping[str, Array], statistics: Mapping[str, Array] | None
) -> Any:
    """`u` has the coordinates of the `draws`, with the shape (chains, draws, d)."""
    try:
        import arviz
    except ImportError:
        raise SpecificationError(
            "ArviZ is not installed: install this package with its arviz extra."
        ) from None
    counts, shape = _row_counts(density), u.shape[:2]
    needed = 16 * u[..., 0].size * max(counts.sum(), len(counts))
    require_memory(needed, "The log-likelihood of every unit at every draw", "lower draws")
    log_density, by_row = host(_at_draws(density, u.reshape(-1, u.shape[-1])))
    sample_stats = {"lp": log_density.reshape(shape)}
    if statistics is not None:
        sample_stats |= {name: values.astype(_TYPES.get(name, float)) for name, values in statistics.items()}
    groups: dict[str, Any] = {"posterior": dict(draws), "sample_stats": sample_stats}
    if len(counts):
        groups["log_likelihood"] = {"time": _by_unit(by_row, counts).reshape(*shape, -1)}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups)
    return arviz.from_dict(groups)
