"""The mean of a function of a random time, over a coordinate in which its law is known.

A fixed rule is tried first, and adaptive panels take over if its error is too large. A mean that still misses
its tolerance is NaN. Derivatives come from a second sum, which costs nothing unless one is taken.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.families.integrals import panels as rule
from gexp_jax.families.integrals.density_survey import over
from gexp_jax.families.integrals.panels import Integrands
from gexp_jax.numerics import special
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.blocks import unfused
from gexp_jax.numerics.rules import gauss_legendre, trapezoid_error

Function = Callable[[Array], Array]

_PANELS = 40  # enough for a cliff that is a millionth as wide as the law

# These bound the estimate of the error, which is ten times the error at a kink, and far more elsewhere.
_TARGET, _TOLERANCE = 1e-7, 5e-7
_NEGLIGIBLE = 40.0  # how far below its top a log integrand adds nothing to a derivative
_POSSIBLE = -200.0  # the log weight above which an infinite value is no mere overflow far out in a tail

_GAUSS_NODES, _GAUSS_WEIGHTS = gauss_legendre(10)
_NODE_AFTER = np.searchsorted((rule.POINTS + 1) / 2, _GAUSS_NODES)  # among a panel's own nodes


class Care(NamedTuple):
    """What is done when the fixed rule misses its tolerance."""

    refines: bool = True  # if not, the mean is NaN, and the panels are never compiled
    matters: Array | bool = (
        True  # if not, the rough mean is given; it may differ between the lanes of a `vmap`
    )


REFINED, FIXED, ROUGH = Care(), Care(refines=False), Care(refines=False, matters=False)


class RandomTime(NamedTuple):
    """A time as a function of a coordinate, whose law does not depend on any parameter."""

    log_weight: Function  # the coordinate's log density; elementwise
    fixed_rule: tuple[np.ndarray, np.ndarray]  # the nodes and weights of a trapezoidal rule
    breaks: Array  # the ends of the first panels, which span the whole law
    time_at: Function
    position_of: Function | None = None  # the inverse of `time_at`, if a piecewise formula is involved
    panels: int = _PANELS  # the most that are used, besides those for the jumps of such a formula


class Average(NamedTuple):
    """A mean. It is `unbounded` if the integrand is infinite, or does not fall off within reach."""

    value: Array
    unbounded: Array


@jax.custom_jvp
def _with_slopes(value: Array, differentiable: Array) -> Array:
    """`value`, with the derivatives of `differentiable`, which is the same integral by a fixed rule."""
    return value


@_with_slopes.defjvp
def _lend_slopes(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_slopes(*primals), tangents[1]


def _rounding() -> float:
    return 100 * float(jnp.finfo(jnp.result_type(float)).eps)


def is_accurate(errors: Array, sizes: Array) -> Array:
    """Whether estimated errors are small enough beside the integrals of the absolute values."""
    return errors <= max(_TOLERANCE, 10 * _rounding()) * sizes


class _Nodes(NamedTuple):
    """A rule that can be differentiated.

    An overflow at any node would make every derivative NaN, so those that do not count are moved to one that
    does.
    """

    positions: Array
    spacings: Array
    log_weights: Array
    counts: Array

    def padded(self, size: int) -> "_Nodes":
        spare = (0, size - len(self.positions))
        return _Nodes(jnp.pad(self.positions, spare, "edge"), *(jnp.pad(field, spare) for field in self[1:]))


class _Layout(NamedTuple):
    """Where the panels lie, and which of their Gauss nodes count."""

    bounds: Array  # (2, panels)
    counts: Array  # (panels, nodes)
    safe: Array  # a position that counts


class _Integrated(NamedTuple):
    """For each integrand, its integral and a bound on the error, in units of exp(`shift`)."""

    shift: Array
    sums: Array
    doubts: Array
    trusted: Array
    unbounded: Array  # of the first integrand alone


def _worth_differentiating(found: Integrands) -> Array:
    """The nodes where the first integrand is a number, and some integrand is near its top."""
    works = found.works[0] & (found.logs[0] > -jnp.inf)
    logs = jnp.where(works[None], found.logs, -jnp.inf)
    return works & (logs > logs.max(-1, keepdims=True) - _NEGLIGIBLE).any(0)


def _is_infinite(found: Integrands, log_weights: Array) -> Array:
    """Whether the first integrand is infinite at a node that could well occur."""
    is_infinite = (found.logs[0] == jnp.inf) | jnp.isinf(found.factors[0])
    return (is_infinite & (log_weights > _POSSIBLE)).any()


def _by_fixed_rule(
    time: RandomTime, unweighted: Callable[[Array], Integrands]
) -> tuple[_Integrated, _Nodes, Array]:
    """The integrals, their nodes, and whether the first is too plainly infinite for another rule to help."""
    inner, spacings = time.fixed_rule
    # The two ends of the range have no weight. They show whether the integrand falls off.
    nodes = jnp.clip(np.concatenate([[-np.inf], inner, [np.inf]]), time.breaks[0], time.breaks[-1])
    spacings, log_weights = np.pad(spacings, 1), time.log_weight(nodes)
    found = unfused(lambda at: lax.stop_gradient(unweighted(at)), nodes)
    found = found._replace(logs=found.logs + log_weights[None])
    works = found.works
    shift = jnp.maximum(jnp.where(works, found.logs, -jnp.inf).max(1), jnp.finfo(nodes.dtype).min)
    heights = jnp.where(works, jnp.exp(found.logs - shift[:, None]) * found.factors, 0)
    sizes, ends = abs(heights) @ spacings, abs(heights[:, 0]) + abs(heights[:, -1])
    # An integrand that is 0 at every node may lie between two of them.
    doubts = jnp.where(sizes > 0, trapezoid_error(heights * spacings[None]) + ends, jnp.inf)

    greatest = abs(heights[0]).max()
    is_hopeless = (ends[0] > greatest / 2) | _is_infinite(found, log_weights)
    brink = jnp.where(works[0, 1:] == works[0, :-1], 0, abs(heights[0, 1:] + heights[0, :-1])).max()
    counts = _worth_differentiating(found)
    positions = jnp.where(counts, nodes, nodes[jnp.argmax(abs(heights[0]))])
    integrated = _Integrated(
        shift=shift,
        sums=heights @ spacings,
        doubts=doubts,
        trusted=is_accurate(doubts, sizes),
        unbounded=is_hopeless | (brink > greatest / 2),
    )
    return lax.stop_gradient((integrated, _Nodes(positions, spacings, log_weights, counts), is_hopeless))


def _layout_of(panels: rule.Panels) -> _Layout:
    sizes = panels.measures.sizes
    panel_matters = jnp.any(sizes > math.exp(-_NEGLIGIBLE) * sizes.sum(1, keepdims=True), axis=0)
    counts = panel_matters[:, None] & panels.notes[:, _NODE_AFTER - 1] & panels.notes[:, _NODE_AFTER]
    safe = rule.nodes_in(panels.bounds, _GAUSS_NODES).ravel()[jnp.argmax(counts * sizes[0][:, None])]
    return _Layout(panels.bounds, counts, safe)


def _gauss_nodes(time: RandomTime, layout: _Layout) -> _Nodes:
    bounds = layout.bounds
    if time.position_of is not None:
        bounds = rule.held_at_their_times(bounds, time.time_at, time.position_of)
    nodes, spacings = rule.nodes_in(bounds, _GAUSS_NODES), rule.weights_in(bounds, _GAUSS_WEIGHTS)
    fields = jnp.where(layout.counts, nodes, layout.safe), spacings, time.log_weight(nodes), layout.counts
    return _Nodes(*(field.ravel() for field in fields))


def _by_panels(
    time: RandomTime, unweighted: Callable[[Array], Integrands], wanted: Array | bool
) -> tuple[_Integrated, _Layout]:
    """The integrals by adaptive panels. One that is not `wanted` is not refined, and so delays no other."""

    def integrands(nodes: Array) -> Integrands:
        found = unweighted(nodes)
        found = found._replace(logs=found.logs + time.log_weight(nodes)[None])
        return found._replace(notes=_worth_differentiating(found))

    bounds = rule.between(time.breaks)
    first = lax.stop_gradient(integrands(rule.nodes_in(bounds)))
    count = time.panels
    if time.position_of is not None:
        count += rule.PANELS_FOR_JUMPS
    target = jnp.where(wanted, max(_TARGET, _rounding()), jnp.inf)
    panels = rule.refine(integrands, rule.measure(bounds, first), count, target)
    measures, sizes = panels.measures, panels.measures.sizes.sum(1)

    # The heights at the two ends of the range stand for what lies beyond them.
    heights = abs(jnp.exp(first.logs - panels.shift[:, None, None]) * first.factors)
    heights = jnp.where(first.works, heights, 0)
    ends = heights[:, 0, 0] + heights[:, -1, -1]
    # An integrand that is 0 wherever it can be computed, and fails elsewhere, is not known to be 0.
    is_unknown = (sizes == 0) & ~first.works.all((1, 2))
    doubts = jnp.where(is_unknown, jnp.inf, measures.doubts.sum(1) + ends)

    widths = panels.bounds[1] - panels.bounds[0]
    greatest_mean_height = (measures.sizes[0] / jnp.where(widths > 0, widths, 1)).max()
    persists = jnp.maximum(ends[0], measures.brinks[0].max()) > greatest_mean_height / 2
    integrated = _Integrated(
        shift=panels.shift,
        sums=measures.sums.sum(1),
        doubts=doubts,
        trusted=is_accurate(doubts, sizes),
        unbounded=persists | _is_infinite(first, time.log_weight(rule.nodes_in(bounds))),
    )
    return integrated, _layout_of(panels)


def _integrate(
    time: RandomTime,
    unweighted: Callable[[Array], Integrands],
    is_good: Callable[[_Integrated], Array],
    care: Care,
) -> tuple[_Integrated, _Nodes]:
    """`unweighted` gives the integrands at some nodes, without the coordinate's density."""
    if care.refines and time.position_of is not None:  # only panels follow a jump as it moves
        found, layout = _by_panels(time, unweighted, care.matters)
        return found, _gauss_nodes(time, layout)
    quick, fixed_nodes, is_hopeless = _by_fixed_rule(time, unweighted)
    if not care.refines:
        return quick, fixed_nodes

    def refine(state: tuple[Array, _Integrated, _Layout]) -> tuple[Array, _Integrated, _Layout]:
        # The barrier keeps XLA from moving the work out of the loop, where every call would pay for it.
        wanted, breaks = lax.optimization_barrier((state[0], time.breaks))
        found = _by_panels(time._replace(breaks=breaks), unweighted, wanted)
        return jnp.array(False), *lax.stop_gradient(found)

    # A loop of one pass, since under `vmap` it is skipped if no lane needs it, and a `cond` is not.
    is_needed = ~is_good(quick) & ~is_hopeless & care.matters
    counts = jnp.zeros((time.panels, len(_GAUSS_NODES)), bool)
    unused = _Layout(jnp.zeros((2, time.panels)), counts, jnp.zeros(()))
    _, found, layout = lax.while_loop(lambda state: state[0], refine, (is_needed, quick, unused))
    either = zip(_gauss_nodes(time, layout), fixed_nodes.padded(counts.size))
    return found, _Nodes(*(jnp.where(is_needed, refined, fixed) for refined, fixed in either))


def _at(time: RandomTime, function: Function, positions: Array) -> Array:
    return over(lambda position: function(time.time_at(position)), positions)


def _as_they_are(values: Array) -> Integrands:
    return Integrands(jnp.zeros_like(values), values)


def adapted_rule(time: RandomTime, functions: Function) -> tuple[Array, Array]:
    """Nodes in the coordinate, and weights, that give the means of some functions and of others like them.

    `functions` maps a vector of nodes to one row for each function. The weights are NaN if a mean fails.
    """
    found, layout = _by_panels(
        time, lambda at: _as_they_are(functions(at.ravel()).reshape(-1, *at.shape)), True
    )
    nodes = _gauss_nodes(time, layout)
    weights = jnp.where(nodes.counts, nodes.spacings * jnp.exp(nodes.log_weights), 0)
    return nodes.positions, weights * jnp.where(found.trusted.all(), 1, jnp.nan)


def _finished(value: Array, is_good: Array, differentiable: Array, unbounded: Array, care: Care) -> Average:
    is_wanting = ~is_good & care.matters
    return Average(_with_slopes(jnp.where(is_wanting, jnp.nan, value), differentiable), unbounded)


def mean(time: RandomTime, function: Function, care: Care = REFINED) -> Average:
    """E[f(T)], to a small share of E[|f(T)|]."""
    found, nodes = _integrate(
        time, lambda at: _as_they_are(_at(time, function, at)[None]), lambda tried: tried.trusted[0], care
    )
    weights = nodes.spacings * jnp.exp(nodes.log_weights)
    differentiable = (
        jnp.where(nodes.counts, weights * _at(time, function, nodes.positions), 0).sum() / weights.sum()
    )
    return _finished(
        found.sums[0] * jnp.exp(found.shift[0]), found.trusted[0], differentiable, found.unbounded, care
    )


def _exp_and_expm1(values: Array) -> Integrands:
    """Two integrands: exp(values), and exp(values) - 1 in a form that cannot overflow."""
    excess = jnp.sign(values) * -special.expm1(-jnp.abs(values))
    return Integrands(jnp.stack([values, jnp.maximum(values, 0)]), jnp.stack([jnp.ones_like(values), excess]))


def _logarithm(found: _Integrated) -> tuple[Array, Array]:
    """The log of the mean of exp, from the integrals of `_exp_and_expm1`, and whether it is accurate."""
    directly, excess_unit = found.shift[0] + jnp.log(found.sums[0]), jnp.exp(found.shift[1])
    by_excess = jnp.log1p(excess_unit * found.sums[1])
    is_near_zero = abs(directly) < math.log(2)
    # An excess over 1 that is lost in rounding need not be known to many digits.
    knows_excess = found.trusted[1] | (excess_unit * found.doubts[1] < _rounding())
    is_good = jnp.where(is_near_zero, knows_excess, found.trusted[0])
    return jnp.where(is_near_zero, by_excess, directly), is_good


def log_mean_exp(time: RandomTime, function: Function, care: Care = REFINED) -> Average:
    """log E[exp(f(T))]. Near 0 it keeps its relative accuracy, and so a chance near 1 has a complement."""
    found, nodes = _integrate(
        time, lambda at: _exp_and_expm1(_at(time, function, at)), lambda tried: _logarithm(tried)[1], care
    )
    logs = nodes.log_weights + _at(time, function, nodes.positions) - found.shift[0]
    total = (nodes.spacings * jnp.exp(jnp.where(nodes.counts, logs, -jnp.inf))).sum()
    differentiable = jnp.log(total / (nodes.spacings @ jnp.exp(nodes.log_weights)))
    return _finished(*_logarithm(found), differentiable, found.unbounded, care)
