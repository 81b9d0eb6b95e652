"""From a model and a user's data to a `Likelihood`. Only here does the kind of model matter."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.array_likelihood import ArrayLikelihood
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.model import Model
from gexp_jax.model.point_values import true_loglik
from gexp_jax.model.regression.covariate_likelihood import CovariateLikelihood
from gexp_jax.model.regression.regression_model import Regression
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.numerics.pytree import ArrayLike


class BoundModel(NamedTuple):
    """The likelihood of checked data, and the scheme that the data came from, if any."""

    likelihood: Likelihood
    scheme: Scheme | None


def bind(model: Parametric, data: Any) -> BoundModel:
    """Checks the data, and joins the model to them."""
    if isinstance(model, Family):
        return BoundModel(*SampleLikelihood.bind(model._current(), data))
    if isinstance(model, Regression):
        return BoundModel(*CovariateLikelihood.bind(model._current(), data))
    if isinstance(model, Model):
        return BoundModel(*ArrayLikelihood.bind(model._current(), data))
    raise SpecificationError(
        f"The first argument must be a Family or a Model, such as gx.GE, not {type(model).__name__}."
    )


def bind_free(model: Parametric, data: Any) -> BoundModel:
    """`bind`, for an estimator: something must be left to estimate."""
    bound = bind(model, data)
    if not len(bound.likelihood.space):
        raise SpecificationError(f"Every parameter of {model} is fixed: leave one free, or use gx.loglik.")
    return bound


def loglik(model: Parametric, data: Any, params: Mapping[str, ArrayLike]) -> jax.Array:
    """The log-likelihood, without combinatorial constants; one value for each replicate of a batch.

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
    >>> round(float(gx.loglik(gx.Exponential, [1.0, 3.0], {"lam": 0.5})), 4)
    -3.3863
    """
    likelihood = bind(model, data).likelihood
    return true_loglik(likelihood, likelihood.model.complete(params))
