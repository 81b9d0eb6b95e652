"""A log-likelihood and its derivatives at given parameters. Each number is right or NaN.

The compiled program gives NaN where its rounding error may be too large. Outside `jit`, the referee then
supplies the number.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.families.definition import Params
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.blocks import lanes_first
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import Expansion, Wanted
from gexp_jax.numerics.compiler.rounding import tolerance, value_and_error, where_computable
from gexp_jax.numerics.linalg import diagonal
from gexp_jax.numerics.pytree import Array, array_module, host
from gexp_jax.numerics.referee.settling import Referee, inward_scales

_LARGEST_BOUND = 10  # times the tolerance of a value, which makes 1e-7
_NEGLIGIBLE = 1e-3  # a mixed derivative this far below the pure ones needs no digits of its own


def _evaluate(pair: tuple[Likelihood, Params]) -> Array:
    return pair[0].evaluate(pair[1])


@compiled(light=small)
def loglik_of(likelihood: Likelihood, params: Params) -> Array:
    """The log-likelihood of each replicate, at values of all the parameters; NaN if not computable."""

    def of_one(data: Any) -> Array:
        return where_computable(
            *value_and_error(_evaluate, (likelihood.with_data(data, batched=False), params))
        )

    return (jax.vmap(of_one) if likelihood.batched else of_one)(likelihood.data)


def _surely(number: Array, error: Array) -> Array:
    """The size that a number has at least."""
    return jnp.fmax(abs(number) - error, 0)


def _typical_sizes(expansion: Expansion, errors: Expansion) -> list[Array]:
    """For each derivative, the size that its neighbours suggest. It may be 0, as a score is at a peak."""
    second = jnp.sqrt(diagonal(_surely(expansion.hessian, errors.hessian)))
    sizes = [second, second[:, None] * second[None]]
    if expansion.third is not None:
        sure = _surely(expansion.third, errors.third)
        third = jnp.cbrt(jnp.stack([sure[j, j, j] for j in range(len(sure))]))
        sizes.append(third[:, None, None] * third[None, :, None] * third[None, None])
    return sizes


def _without_doubtful_entries(expansion: Expansion, errors: Expansion) -> Expansion:
    allowed = _LARGEST_BOUND * tolerance(expansion.value.dtype)
    tensors = []
    for tensor, error, typical in zip(expansion[1:], errors[1:], _typical_sizes(expansion, errors)):
        is_computable = error <= allowed * (abs(tensor) + _NEGLIGIBLE * typical)
        tensors.append(tensor + jnp.where(is_computable, 0.0, jnp.nan))
    # An infinite value may be the logarithm of a number that has underflowed.
    return Expansion(expansion.value + jnp.where(jnp.isinf(expansion.value), jnp.nan, 0.0), *tensors)


@compiled("order", light=small)
def _computable_expansion(likelihood: Likelihood, point: Array, *, order: int) -> Expansion:
    expansion = likelihood.expander()(point, order)
    if likelihood.has_error_bounds:
        expansion = _without_doubtful_entries(expansion, likelihood.expander(Wanted.ERRORS)(point, order))
    return lanes_first(expansion) if likelihood.batched else expansion


def _at_free_parameters(values: Sequence[Array], likelihood: Likelihood) -> Array:
    return likelihood.evaluate({**likelihood.model.fixed, **dict(zip(likelihood.model.parameters, values))})


def _refereed(likelihood: Likelihood, params: Params, found: Expansion) -> Expansion:
    """`found`, with the referee's numbers for each replicate in which one is not finite."""
    tensors = [np.array(tensor) for tensor in found if tensor is not None]
    order, names = len(tensors) - 1, likelihood.model.parameters
    # An infinite value may be the logarithm of a number that has underflowed.
    are_missing = [~np.isfinite(tensor).reshape(*likelihood.lanes, -1).all(-1) for tensor in tensors]
    rows = np.argwhere(functools.reduce(np.logical_or, are_missing))
    if not len(rows):
        return found
    data = host(likelihood.data)
    for row in map(tuple, rows):
        single = likelihood.with_data(jax.tree.map(operator.itemgetter(row), data), batched=False)
        referee = Referee(_at_free_parameters, len(names), single)
        if math.isinf(referee.work(order)):
            return found
        point = [np.broadcast_to(params[name], likelihood.lanes)[row] for name in names]
        supplied = referee.expansion(point, inward_scales(likelihood.model.space, point), order)
        for tensor, numbers in zip(tensors, supplied):
            tensor[row] = np.where(np.isnan(numbers), tensor[row], numbers)
    return Expansion(*map(jnp.asarray, tensors))


def true_loglik(likelihood: Likelihood, params: Params) -> Array:
    """`loglik_of`, with the referee's value where it is not computable."""
    value = loglik_of(likelihood, params)
    return _refereed(likelihood, params, Expansion(value)).value if is_eager() else value


def expansion_in_parameters(likelihood: Likelihood, params: Params, *, order: int) -> Expansion:
    """Derivatives in the parameters themselves, with the replicates of a batch on the first axis."""
    xp = array_module(params)
    point = xp.stack([xp.broadcast_to(params[name], likelihood.lanes) for name in likelihood.space.names])
    found = _computable_expansion(likelihood.in_own_scale(), point, order=order)
    return _refereed(likelihood, params, found) if is_eager() else found
