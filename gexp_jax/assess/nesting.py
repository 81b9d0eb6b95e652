"""Whether a fitted null is a special case of a larger model, and how many parameters it holds at an edge.

The check looks for parameters at which the larger model has the null's log-likelihood.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from gexp_jax.assess.fitting import Maximum, single_sample
from gexp_jax.data.sample import Sample
from gexp_jax.errors import SpecificationError
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.binding import loglik
from gexp_jax.model.regression.regression_model import Regression
from gexp_jax.numerics.arrays import Real
from gexp_jax.numerics.constraints import Constraint

# Two log-likelihoods agree within these tolerances if they differ only by rounding.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-7


def _linear_predictors(null: Maximum, larger: Regression, sample: Sample) -> dict[str, Real]:
    """The null's parameters on the scale of the larger model's formulas: a value for all units, or each."""
    values, links = null.all_params, larger.definition.space
    predictors: dict[str, Real] = {}
    for name, _ in larger.formulas:
        if name in values:
            predictors[name] = links[name].unconstrain(np.asarray(values[name], float))
    if isinstance(null.model, Regression):
        for (name, names), matrix in zip(null.model.coefficients(), null.model._design_for(sample).matrices):
            predictors[name] = matrix @ [values[coefficient] for coefficient in names]
    return predictors


def _matching_coefficients(null: Maximum, larger: Regression, sample: Sample) -> dict[str, float]:
    """The coefficients at which the larger model gives every unit the null's parameters, if any do."""
    predictors = _linear_predictors(null, larger, sample)
    coefficients: dict[str, float] = {}
    for (name, names), matrix in zip(larger.coefficients(), larger._design_for(sample).matrices):
        offset = matrix @ [larger.fixed.get(coefficient, 0.0) for coefficient in names]
        is_free = np.array([coefficient not in larger.fixed for coefficient in names])
        sizes = np.linalg.norm(matrix[:, is_free], axis=0)  # small columns must not be lost beside large ones
        solution = np.linalg.lstsq(matrix[:, is_free] / sizes, predictors.get(name, 0.0) - offset)[0] / sizes
        coefficients.update(zip(itertools.compress(names, is_free), solution))
    return coefficients


def _neutral_values(constraint: Constraint) -> list[float]:
    """The values at which a parameter commonly drops out of a model, the likeliest first."""
    if constraint.is_real:
        return [0.0]
    candidates = dict.fromkeys([constraint.lower, 1.0, 0.0, constraint.upper])
    return [value for value in candidates if constraint.contains(value)]


def _values_to_try(name: str, constraint: Constraint, known: Mapping[str, Any]) -> list[Any]:
    if name not in known:
        return _neutral_values(constraint)
    if constraint.contains(known[name]):
        return [known[name]]
    return []


def _nested_point(null: Maximum, larger: Parametric, data: Any) -> dict[str, Any] | None:
    """The parameters at which the larger model is the fitted null, if there are any."""
    known, estimated = null.all_params, set(null.params)
    if isinstance(larger, Regression):
        known |= _matching_coefficients(null, larger, single_sample(data))
        estimated = {name for name in estimated if name.partition("[")[0] not in dict(larger.formulas)}
    if not estimated <= set(larger.parameters):
        return None
    choices = [_values_to_try(name, constraint, known) for name, constraint in larger.space.items()]
    for values in itertools.product(*choices):
        point = dict(zip(larger.parameters, values))
        there = loglik(larger, data, point)
        if np.isclose(there, null.loglik, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=True):
            return point
    return None


def parameters_at_an_edge(null: Maximum, larger: Parametric, data: Any) -> int:
    """How many parameters the null holds at an edge of their range. Raises an error if it is not nested."""
    point = _nested_point(null, larger, data)
    if point is None:
        raise SpecificationError(
            f"{null.model} does not appear to be a special case of {larger}. Rank them with gx.compare; or, "
            "if it is one, give boundary=, the number of parameters that it holds at an edge of their range."
        )
    return sum(point[name] in valid.ends for name, valid in larger.space.items() if name not in null.params)
