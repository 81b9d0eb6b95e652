"""A log-likelihood and its derivatives at given parameters. Each number is right or NaN.

The compiled program gives NaN where its rounding error may be too large. Outside `jit` that number is then
computed again in higher precision, by `numerics/referee/`.
"""

import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from gexp_jax.families.support import Params
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arrays import Array, Points
from gexp_jax.numerics.blocks import lanes_first
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import Expansion, Wanted
from gexp_jax.numerics.compiler.rounding import tolerance, value_and_error, where_computable
from gexp_jax.numerics.linalg import diagonal
from gexp_jax.numerics.pytree import array_module, host
from gexp_jax.numerics.referee.settling import Referee, inward_scales

_DERIVATIVE_ALLOWANCE = 10
"""A derivative may have this multiple of the relative error that a value may have, which makes 1e-7."""
_NEGLIGIBLE = 1e-3
"""A mixed derivative that is this far below the pure ones needs no accurate digits of its own."""


def _evaluate(arguments: tuple[Likelihood, Params]) -> Array:
    likelihood, params = arguments
    return likelihood.evaluate(params)


@compiled(light=small)
def loglik_of(likelihood: Likelihood, params: Params) -> jax.Array:
    """The log-likelihood of each replicate, at values of all the parameters; NaN if not computable."""

    def of_one(data: PyTree) -> jax.Array:
        value, error = value_and_error(_evaluate, (likelihood.with_data(data, batched=False), params))
        return where_computable(value, error)

    if likelihood.batched:
        return jax.vmap(of_one)(likelihood.data)
    return of_one(likelihood.data)


def _least_size(number: Array, error: Array) -> Array:
    return jnp.fmax(jnp.abs(number) - error, 0)


def _typical_sizes(expansion: Expansion, errors: Expansion) -> list[Array]:
    """For each derivative, the size that the pure second or third derivatives suggest for it.

    A derivative cannot be judged by its own size, which may be 0, as that of a score is at a peak.
    """
    second = jnp.sqrt(diagonal(_least_size(expansion.hessian, errors.hessian)))
    sizes: list[Array] = [second, second[:, None] * second[None]]
    if expansion.third is not None:
        least = _least_size(expansion.third, errors.third)
        third = jnp.cbrt(jnp.stack([least[j, j, j] for j in range(len(least))]))
        sizes.append(third[:, None, None] * third[None, :, None] * third[None, None])
    return sizes


def _without_doubtful_entries(expansion: Expansion, errors: Expansion) -> Expansion:
    allowed = _DERIVATIVE_ALLOWANCE * tolerance(expansion.value.dtype)
    tensors = []
    for tensor, error, typical in zip(expansion[1:], errors[1:], _typical_sizes(expansion, errors)):
        is_computable = error <= allowed * (jnp.abs(tensor) + _NEGLIGIBLE * typical)
        tensors.append(tensor + jnp.where(is_computable, 0.0, jnp.nan))
    # An infinite value may be the logarithm of a number that has underflowed.
    return Expansion(expansion.value + jnp.where(jnp.isinf(expansion.value), jnp.nan, 0.0), *tensors)


@compiled("order", light=small)
def _computable_expansion(likelihood: Likelihood, point: Points, *, order: int) -> Expansion:
    expansion = likelihood.expander()(point, order)
    if likelihood.has_error_bounds:
        expansion = _without_doubtful_entries(expansion, likelihood.expander(Wanted.ERRORS)(point, order))
    if likelihood.batched:
        return lanes_first(expansion)
    return expansion


def _at_free_parameters(values: Sequence[Array], likelihood: Likelihood) -> Array:
    return likelihood.evaluate({**likelihood.model.fixed, **dict(zip(likelihood.model.parameters, values))})


def _refereed(likelihood: Likelihood, params: Params, computed: Expansion) -> Expansion:
    """`computed`, with numbers from higher precision for each replicate in which one is not finite."""
    tensors = [np.array(tensor) for tensor in computed if tensor is not None]
    order, names = len(tensors) - 1, likelihood.model.parameters
    is_finite = [np.isfinite(tensor).reshape(*likelihood.lanes, -1).all(-1) for tensor in tensors]
    doubtful = np.argwhere(~np.all(is_finite, axis=0))
    if not len(doubtful):
        return computed
    data = host(likelihood.data)
    for replicate in map(tuple, doubtful):
        single = likelihood.with_data(jax.tree.map(operator.itemgetter(replicate), data), batched=False)
        referee = Referee(_at_free_parameters, len(names), single)
        if math.isinf(referee.work(order)):  # it cannot evaluate this function
            return computed
        point = [np.broadcast_to(params[name], likelihood.lanes)[replicate] for name in names]
        supplied = referee.expansion(point, inward_scales(likelihood.model.space, point), order)
        for tensor, numbers in zip(tensors, supplied):
            tensor[replicate] = np.where(np.isnan(numbers), tensor[replicate], numbers)
    return Expansion(*map(jnp.asarray, tensors))


def true_loglik(likelihood: Likelihood, params: Params) -> jax.Array:
    """`loglik_of`, with the value from higher precision where it is not computable."""
    value = loglik_of(likelihood, params)
    if not is_eager():
        return value
    return jnp.asarray(_refereed(likelihood, params, Expansion(value)).value)


def expansion_in_parameters(likelihood: Likelihood, params: Params, *, order: int) -> Expansion:
    """Derivatives in the parameters themselves, with the replicates of a batch on the first axis."""
    xp = array_module(params)
    point = xp.stack([xp.broadcast_to(params[name], likelihood.lanes) for name in likelihood.space.names])
    computed = _computable_expansion(likelihood.in_own_scale(), point, order=order)
    if not is_eager():
        return computed
    return _refereed(likelihood, params, computed)
