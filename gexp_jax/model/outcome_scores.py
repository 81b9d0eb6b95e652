"""The scores of a life test's possible outcomes, with the weights of a quadrature over those outcomes.

The expected information, Jeffreys' prior and the bias of the MLE are all weighted sums of them. Failure times
are usually reached through their *levels*: the level of a time t is q = F(t).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from gexp_jax.data.rows import Rows
from gexp_jax.data.schemes.constructors import Complete, Grouped
from gexp_jax.data.schemes.scheme import Exposure, Scheme, always
from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Definition
from gexp_jax.families.family import Family
from gexp_jax.families.function_values import broadcast
from gexp_jax.families.integrals.averages import Care, is_accurate
from gexp_jax.families.integrals.integration import Accuracy
from gexp_jax.families.integrals.moments import integral_of
from gexp_jax.families.integrals.over_levels import adapted_levels, fixed_levels
from gexp_jax.families.integrals.panels import PANELS_FOR_JUMPS
from gexp_jax.families.support import Params
from gexp_jax.model.terms import BY_KIND, time_columns
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.rules import trapezoid_error

_DENSITY_ACCURACY = Accuracy(24, 1e-11, 1e-6)
_FEWEST_NODES = 110
"""The fixed rule needs no more nodes than these for the scores of the usual families."""
_NODES_PER_ROOT_N = 28
"""A test of n units that stops at a failure does so within about 1 / sqrt(n) of some level."""

_LOWEST_LOG_LEVEL = -60.0
"""Below this log level the scores are always extrapolated."""
_SECOND_ANCHOR = 0.9
"""The extrapolation runs through the lowest log level that can be reached, and this multiple of it."""
_ABOVE_LOWER_END, _BELOW_UPPER_END = 1 + 1e-11, 1 - 1e-14
"""Times nearer than these multiples to an end of the support would round to it."""
_OUTER_LOG_LEVELS = (-15.0, -3e-7)
"""Levels outside these weigh next to nothing, and may lie where a formula has no digits left."""
_MOST_LOST_MASS = 1e-9
"""The probability that may lie at times which round to an end of the support."""


class WeightedScores(NamedTuple):
    """The outcomes are on the last axis of both."""

    weights: Array
    derivatives: Expansion


def _params_at(family: Family, u: Array | Sequence[Array]) -> Params:
    return {**family.fixed, **family.space.constrain(u)}


def _derivatives(
    family: Family, function: Callable[..., Array], u: Array, order: int, *columns: Array
) -> Expansion:
    """Derivatives in `u` of `function(*row, params)`, with the rows on the last axis."""

    def at_row(point: Sequence[Array], row: Sequence[Array]) -> Array:
        return function(*row, _params_at(family, point))

    points = jnp.broadcast_to(u[:, None], (len(u), len(columns[0])))
    return derivatives.expand(at_row, points, order, columns, True)


def _reachable_log_levels(definition: Definition, params: Params, dtype: np.dtype) -> tuple[Array, Real]:
    """The lowest and highest log levels whose times neither underflow nor round to an end of the support."""
    lower, upper = definition.support.ends(params)
    small_ratio = jnp.finfo(dtype).tiny ** 0.4  # its square, which a derivative may hold, is still a float
    late_time = lax.stop_gradient(definition.inverse_logcdf(jnp.array(-1e-12, dtype), params))
    earliest = jnp.maximum(late_time * small_ratio, small_ratio**2.4) + lower * _ABOVE_LOWER_END
    floor = lax.stop_gradient(definition.logcdf(earliest, params))
    floor = jnp.where(floor > _LOWEST_LOG_LEVEL, floor, _LOWEST_LOG_LEVEL)
    if not definition.support.is_bounded:
        return floor, 0.0
    return floor, lax.stop_gradient(definition.logcdf(jnp.asarray(upper * _BELOW_UPPER_END), params))


def _at_levels(
    family: Family, function: Callable[..., Array], u: Array, log_q: Array, order: int
) -> tuple[Array, Expansion]:
    """The times at the levels exp(log_q), and the derivatives of `function` there.

    With a tiny shape, much of the mass lies at times that underflow. The lower tail is a power law there,
    so a score is linear in log q, and it is extrapolated from two anchors that can be reached.
    """
    definition, params = family.definition, _params_at(family, u)
    floor, ceiling = _reachable_log_levels(definition, params, u.dtype)
    anchors = jnp.array([floor, _SECOND_ANCHOR * floor])
    times = broadcast(definition.inverse_logcdf, jnp.append(jnp.clip(log_q, floor, ceiling), anchors), params)
    if definition.parts.loses_digits():
        is_outer = (log_q < _OUTER_LOG_LEVELS[0]) | (log_q > _OUTER_LOG_LEVELS[1])
        is_lost = jnp.append(is_outer, jnp.ones(2, bool)) & ~jnp.isfinite(broadcast(function, times, params))
        near_median = definition.inverse_logcdf(jnp.array(-0.7, u.dtype), params)
        times = jnp.where(is_lost, near_median, times)
    steps_beyond = jnp.maximum(floor - log_q, 0) / ((_SECOND_ANCHOR - 1) * floor)

    def extrapolated(values: Array) -> Array:
        step = values[..., -2:-1] - values[..., -1:]
        return values[..., :-2] + step * jnp.expand_dims(steps_beyond, range(values.ndim - 1))

    return times[:-2], jax.tree.map(extrapolated, _derivatives(family, function, u, order, times))


def nodes_for(scheme: Scheme, n: int) -> int:
    """How many nodes the fixed rule needs to resolve the end of a test of n units."""
    units = n * getattr(scheme, "group", 1)
    return max(_FEWEST_NODES, math.ceil(_NODES_PER_ROOT_N * math.sqrt(units)))


def over_failures(
    law: Definition,
    params: Params,
    exposure: Exposure,
    at_levels: Callable[[Array, int], tuple[Array, Expansion]],
    order: int,
    *,
    nodes: int,
    care: Care,
) -> WeightedScores:
    """Weights over the failures that are seen, and the derivatives that `at_levels(log_q, order)` gives.

    The weights are NaN if the rule misses its tolerance for the first two moments of the gradient.
    """
    log_top: Real = 0.0
    if exposure.until is not None:
        log_top = law.logcdf(jnp.asarray(exposure.until, float), params)

    def seen_at(log_q: Array, order: int) -> WeightedScores:
        times, expansion = at_levels(log_q, order)
        return WeightedScores(exposure.chance(log_q, times), expansion)

    def integrands(seen: WeightedScores) -> Array:
        # The squares would hide a jump that only changes the sign of a score, so the scores are checked too.
        scores = seen.derivatives.gradient
        return jnp.concatenate([scores**2, scores]) * seen.weights[None]

    if care.refines or law.parts.piecewise:
        log_q, weights = adapted_levels(law, params, log_top, lambda levels: integrands(seen_at(levels, 1)))
        seen = seen_at(log_q, order)
        return WeightedScores(weights * seen.weights, seen.derivatives)

    log_q, weights = fixed_levels(log_top, nodes)
    seen = seen_at(log_q, order)
    parts = lax.stop_gradient(integrands(seen) * weights[None])
    # A scheme that sees no failure at any node may see some between them.
    is_good = is_accurate(trapezoid_error(parts), jnp.abs(parts).sum(1)).all() & (seen.weights > 0).any()
    nan_if_bad = jnp.where(~is_good & care.matters, jnp.nan, 1)
    return WeightedScores(weights * seen.weights * nan_if_bad, seen.derivatives)


def _over_density(family: Family, u: Array, order: int) -> WeightedScores:
    """With nodes in log time, for a family whose every quantile would be the root of a quadrature."""
    definition, params = family.definition, _params_at(family, u)
    accuracy = _DENSITY_ACCURACY
    if definition.parts.piecewise:
        accuracy = accuracy._replace(panels=PANELS_FOR_JUMPS)
    mass = integral_of(definition, params, lambda t, density: density, accuracy=accuracy)
    weights = mass.terms / mass.terms.sum()
    times = definition.support.time(lax.stop_gradient(mass.nodes), params)
    lower, upper = definition.support.ends(params)
    is_inside = (times > lower) & (times < upper)
    is_trusted = mass.trusted & (jnp.where(is_inside, 0, weights).sum() < _MOST_LOST_MASS)
    times = jnp.where(is_inside, times, times[jnp.argmax(weights)])
    expansion = _derivatives(family, definition.logpdf, u, order, times)
    return WeightedScores(weights * is_inside * jnp.where(is_trusted, 1, jnp.nan), expansion)


def _over_cells(family: Family, u: Array, kind: str, cells: Rows, order: int) -> WeightedScores:
    """For grouped data: the cells of one kind, each weighted by its probability."""

    def log_probability(*arguments: Any) -> Array:
        *times, params = arguments
        return BY_KIND[kind](family.definition, params, *times)

    expansion = _derivatives(family, log_probability, u, order, *map(jnp.asarray, time_columns(cells)))
    probability = jnp.exp(expansion.value)
    return WeightedScores(probability, jax.tree.map(lambda x: jnp.where(probability > 0, x, 0), expansion))


def require_fixed_support(family: Family) -> None:
    for name in family.definition.support.parameters:
        if name in family.parameters:
            raise SpecificationError(
                f"{name} is an end of the support of {family.name}, so the expected information does not "
                "describe it: fix it, or use profile or bootstrap, or another prior."
            )


def weighted_scores(
    family: Family, u: Float[Array, " d"], scheme: Scheme, n: int, care: Care, order: int = 1
) -> list[WeightedScores]:
    """Weights and derivatives over outcomes, whose weighted squared gradients add up to a unit's information.

    For complete and grouped data the outcomes are those of one unit, and the derivatives are those of its
    log-likelihood. Under censoring they are failures, with the derivatives of the log hazard (Efron and
    Johnstone, 1990), so that a scheme only has to say how likely a failure is to be seen.
    """
    definition, params = family.definition, _params_at(family, u)
    require_fixed_support(family)
    if definition.hints.selector:
        raise SpecificationError(
            f"The expected information of {family.name} is not known: use the bootstrap, or another prior."
        )
    if isinstance(scheme, Grouped):
        cells = scheme.cells(jnp.zeros(len(scheme.edges) + 1))
        return [_over_cells(family, u, kind, rows, order) for kind, rows in cells.items()]
    if isinstance(scheme, Complete) and not definition.has_tails:
        return [_over_density(family, u, order)]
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
    scores = functools.partial(_at_levels, family, definition.log_hazard, u)
    return [
        over_failures(definition, params, exposure, scores, order, nodes=nodes_for(scheme, n), care=care)
        for exposure in exposures
    ]
