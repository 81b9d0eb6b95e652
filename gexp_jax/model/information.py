"""Observed and expected Fisher information, and the other derivatives of a log-likelihood."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.data.schemes.constructors import Complete, Grouped, Scheme
from gexp_jax.data.schemes.scheme import Exposure, always
from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.family import Family
from gexp_jax.families.function_values import broadcast
from gexp_jax.families.integrals.averages import FIXED, REFINED, Care, is_accurate
from gexp_jax.families.integrals.integration import Accuracy
from gexp_jax.families.integrals.moments import integral_of
from gexp_jax.families.integrals.over_levels import adapted_levels, fixed_levels
from gexp_jax.families.integrals.panels import PANELS_FOR_JUMPS
from gexp_jax.families.parametric import Parametric
from gexp_jax.model import terms
from gexp_jax.model.binding import bind_free
from gexp_jax.model.point_values import expansion_in_parameters
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.pytree import Array, ArrayLike
from gexp_jax.numerics.rules import trapezoid_error

_NODES = Accuracy(24, 1e-11, 1e-6)
_FEWEST_NODES = 110  # of the fixed rule; the scores of the usual families need no more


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
    likelihood = bind_free(model, data)[0]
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
    likelihood = bind_free(model, data)[0]
    return -expansion_in_parameters(likelihood, likelihood.model.complete(params), order=2).hessian


def _derivatives(
    family: Family, function: Callable[..., Array], u: Array, order: int, *rows: Array
) -> Expansion:
    """Derivatives in `u` of `function(*row, params)`, with the rows on the last axis."""
    at_row = lambda point, row: function(*row, {**family.fixed, **family.space.constrain(point)})
    return derivatives.expand(at_row, jnp.broadcast_to(u[:, None], (len(u), len(rows[0]))), order, rows, True)


def _at_levels(family: Family, function: Callable[..., Array], u: Array, log_q: Array, order: int) -> Any:
    """The times at the probability levels exp(log_q), and the derivatives of `function` there.

    With a tiny shape, much of the mass lies at times that underflow. A score is linear in log q there,
    since the lower tail is a power law, so it is carried on from the last levels that can be reached.
    """
    params = {**family.fixed, **family.space.constrain(u)}
    smallest = jnp.finfo(u.dtype).tiny ** 0.4
    definition = family.definition
    remote = lax.stop_gradient(definition.inverse_logcdf(jnp.array(-1e-12, u.dtype), params))
    lower = definition.support.ends(params)[0]
    earliest = jnp.maximum(remote * smallest, smallest**2.4) + lower * (1 + 1e-11)
    floor = lax.stop_gradient(definition.logcdf(earliest, params))
    floor = jnp.where(floor > -60, floor, -60.0)
    # Levels nearer to 1 would round to the end of a bounded support.
    ceiling = 0.0
    if definition.support.is_bounded:
        ceiling = lax.stop_gradient(
            definition.logcdf(definition.support.ends(params)[1] * (1 - 1e-14), params)
        )
    times = broadcast(
        definition.inverse_logcdf,
        jnp.append(jnp.clip(log_q, floor, ceiling), jnp.array([floor, 0.9 * floor])),
        params,
    )
    beyond = jnp.maximum(floor - log_q, 0) / (-0.1 * floor)

    def carried_on(values: Array) -> Array:
        return values[..., :-2] + (values[..., -2:-1] - values[..., -1:]) * beyond.reshape(
            (1,) * (values.ndim - 1) + (-1,)
        )

    # The outermost levels weigh nothing, and may lie where a formula has no digits left.
    lost = jnp.append((log_q < -15) | (log_q > -3e-7), jnp.ones(2, bool)) & ~jnp.isfinite(
        broadcast(function, times, params)
    )
    times = (
        jnp.where(lost, definition.inverse_logcdf(jnp.array(-0.7, u.dtype), params), times)
        if definition.parts.rounds()
        else times
    )
    return times[:-2], jax.tree.map(carried_on, _derivatives(family, function, u, order, times))


def refined_if_needed(compute: Callable[[Care], Any], wanted: Array = True) -> Any:
    """`compute(FIXED)`, and `compute(REFINED)` where that is NaN. Most calls never compile the second.

    `wanted` marks the replicates, on the leading axes, for which a NaN is worth that trouble.
    """
    if not is_eager():
        return compute(REFINED)
    quick = compute(FIXED)
    if not any((np.isnan(leaf).T & np.transpose(wanted)).any() for leaf in jax.tree.leaves(quick)):
        return quick
    return jax.tree.map(lambda old, new: jnp.where(jnp.isnan(old), new, old), quick, compute(REFINED))


def nodes_for(scheme: Scheme, n: int) -> int:
    """A test that stops at a failure does so within about 1 / sqrt(n) of some probability level."""
    return max(_FEWEST_NODES, math.ceil(28 * math.sqrt(n * getattr(scheme, "group", 1))))


def over_failures(
    law: Definition,
    params: Params,
    exposure: Exposure,
    at_levels: Callable[[Array, int], tuple[Array, Expansion]],
    order: int,
    *,
    nodes: int,
    care: Care,
) -> tuple[Array, Expansion]:
    """Weights over the failures that are seen, and the derivatives that `at_levels(log_q, order)` gives.

    The weights are NaN if the rule misses its tolerance for the first two moments of the gradient.
    """
    log_top = 0.0 if exposure.until is None else law.logcdf(jnp.asarray(exposure.until, float), params)

    def weigh(log_q: Array, order: int) -> tuple[Array, Expansion, Array]:
        times, expansion = at_levels(log_q, order)
        seen = exposure.chance(log_q, times)
        # The scores themselves show a jump that only changes a sign.
        return seen, expansion, jnp.concatenate([expansion.gradient**2, expansion.gradient]) * seen[None]

    if care.refines or law.parts.piecewise:
        log_q, weights = adapted_levels(law, params, log_top, lambda levels: weigh(levels, 1)[2])
        seen, expansion, _ = weigh(log_q, order)
        return weights * seen, expansion
    log_q, weights = fixed_levels(log_top, nodes)
    seen, expansion, moments = weigh(log_q, order)
    parts = lax.stop_gradient(moments * weights[None])
    # A scheme that sees no failure at any node may see some between them.
    is_good = is_accurate(trapezoid_error(parts), abs(parts).sum(1)).all() & (seen > 0).any()
    return weights * seen * jnp.where(~is_good & care.matters, jnp.nan, 1), expansion


def _by_density(family: Family, u: Array, order: int) -> tuple[Array, Expansion]:
    """Nodes in log time, for a family whose every quantile would be the root of a quadrature."""
    params = {**family.fixed, **family.space.constrain(u)}
    accuracy = _NODES._replace(panels=PANELS_FOR_JUMPS) if family.definition.parts.piecewise else _NODES
    mass = integral_of(family.definition, params, lambda t, density: density, accuracy=accuracy)
    support, weights = family.definition.support, mass.terms / mass.terms.sum()
    times, (lower, upper) = support.time(lax.stop_gradient(mass.nodes), params), support.ends(params)
    reachable = (times > lower) & (times < upper)
    trusted = mass.trusted & (jnp.where(reachable, 0, weights).sum() < 1e-9)
    times = jnp.where(reachable, times, times[jnp.argmax(weights)])
    expansion = _derivatives(family, family.definition.logpdf, u, order, times)
    return weights * reachable * jnp.where(trusted, 1, jnp.nan), expansion


def require_fixed_support(family: Family) -> None:
    if moving := [name for name in family.definition.support.parameters if name in family.parameters]:
        raise SpecificationError(
            f"{moving[0]} is an end of the support of {family.name}, so the expected information does not "
            "describe it: fix it, or use profile or bootstrap, or another prior."
        )


def weighted_scores(
    family: Family, u: Array, scheme: Scheme, n: int, care: Care, order: int = 1
) -> list[tuple[Array, Expansion]]:
    """Weights and derivatives over outcomes, whose weighted squared gradients add up to a unit's information.

    For complete and grouped data the outcomes are those of one unit, and the derivatives are those of its
    log-likelihood. Under censoring they are failures, with the derivatives of the log hazard (Efron and
    Johnstone, 1990), so that a scheme only has to say how likely a failure is to be seen.
    """
    definition, params = family.definition, {**family.fixed, **family.space.constrain(u)}
    require_fixed_support(family)
    if definition.hints.selector:
        raise SpecificationError(
            f"The expected information of {family.name} is not known: use the bootstrap, or another prior."
        )
    if isinstance(scheme, Grouped):
        cells = []
        for kind, rows in scheme.cells(jnp.zeros(len(scheme.edges) + 1)).items():
            columns = (rows.time,) if rows.upper is None else (rows.time, rows.upper)
            cell = lambda *row, kind=kind: terms.BY_KIND[kind](definition, row[-1], *row[:-1])
            expansion = _derivatives(family, cell, u, order, *map(jnp.asarray, columns))
            chance = jnp.exp(expansion.value)
            cells.append(
                (chance, jax.tree.map(lambda x, chance=chance: jnp.where(chance > 0, x, 0), expansion))
            )
        return cells
    if isinstance(scheme, Complete) and not definition.has_tails:
        return [_by_density(family, u, order)]
    if isinstance(scheme, Complete):
        scores = functools.partial(_at_levels, family, definition.logpdf, u)
        return [
            over_failures(definition, params, Exposure(always), scores, order, nodes=_FEWEST_NODES, care=care)
        ]
    exposures = scheme.exposures(n)
    if exposures is None:
        raise SpecificationError(
            f"Under {scheme} the expected information is known only by simulation, which gives no "
            "derivatives. Use gx.expected_test for its value, the bootstrap for a bias, or another prior."
        )
    scores, nodes = functools.partial(_at_levels, family, definition.log_hazard, u), nodes_for(scheme, n)
    return [
        over_failures(definition, params, exposure, scores, order, nodes=nodes, care=care)
        for exposure in exposures
    ]


def unit_information(family: Family, u: Array, scheme: Scheme, n: int, care: Care = REFINED) -> Array:
    """The expected information for each of `n` units, in the unconstrained coordinates."""
    parts = weighted_scores(family, u, scheme, n, care)
    return sum(
        (part.gradient[:, None] * (part.gradient * weights[None])[None]).sum(-1) for weights, part in parts
    )
