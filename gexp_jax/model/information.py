"""Observed and expected Fisher information, and the other derivatives of a log-likelihood."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.families.family import Family
from gexp_jax.families.integrals.averages import FIXED, REFINED, Care
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.binding import bind_free
from gexp_jax.model.outcome_scores import weighted_scores
from gexp_jax.model.point_values import expansion_in_parameters
from gexp_jax.model.terms import total_of
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.pytree import ArrayLike


def loglik_derivatives(model: Parametric, data: Any, params: Mapping[str, ArrayLike]) -> Expansion:
    """The log-likelihood's `value`, `gradient`, `hessian` and `third` derivatives, at any point.

    Parameters
    ----------
    model : Family, regression or Model
        What is fitted, such as `gx.GE`.
    data : array, Sample, DataFrame or Batch
        The observations. A batch gives one result for each of its samples.
    params : dict
        The value of each free parameter.

    Returns
    -------
    Expansion
        Its arrays follow the order of `model.parameters`.

    Examples
    --------
    >>> print(np.round(gx.loglik_derivatives(gx.Exponential, [1.0, 3.0], {"lam": 0.5}).third, 6))
    [[[32.]]]
    """
    likelihood = bind_free(model, data).likelihood
    return expansion_in_parameters(likelihood, likelihood.model.complete(params), order=3)


def observed_information(model: Parametric, data: Any, params: Mapping[str, ArrayLike]) -> jax.Array:
    """Minus the Hessian of the log-likelihood, in the order of `model.parameters`.

    Parameters
    ----------
    model : Family, regression or Model
        What is fitted, such as `gx.GE`.
    data : array, Sample, DataFrame or Batch
        The observations. A batch gives one result for each of its samples.
    params : dict
        The value of each free parameter.

    Returns
    -------
    array

    Examples
    --------
    >>> print(np.round(gx.observed_information(gx.Exponential, [1.0, 3.0], {"lam": 0.5}), 6))
    [[8.]]
    """
    likelihood = bind_free(model, data).likelihood
    expansion = expansion_in_parameters(likelihood, likelihood.model.complete(params), order=2)
    return jnp.negative(expansion.hessian)


def unit_information(
    family: Family, u: Float[Array, " d"], scheme: Scheme, n: int, care: Care = REFINED
) -> Float[Array, "d d"]:
    """The expected information for each of `n` units, in the unconstrained coordinates."""
    return total_of(
        (part.gradient[:, None] * (part.gradient * weights[None])[None]).sum(-1)
        for weights, part in weighted_scores(family, u, scheme, n, care)
    )


def refined_if_needed(compute: Callable[[Care], PyTree], wanted: Array | bool = True) -> PyTree:
    """The result of a fixed quadrature rule, and that of an adaptive one where the first is NaN.

    Most calls therefore never compile the adaptive rule. `wanted` marks the replicates, on the leading axes,
    for which a NaN is worth that trouble.
    """
    if not is_eager():
        return compute(REFINED)
    quick = compute(FIXED)
    if not any((np.isnan(leaf).T & np.transpose(wanted)).any() for leaf in jax.tree.leaves(quick)):
        return quick
    return jax.tree.map(lambda old, new: jnp.where(jnp.isnan(old), new, old), quick, compute(REFINED))
