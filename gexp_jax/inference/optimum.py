"""The maximum of a likelihood or a posterior density, with a verdict on it.

Two stages. Newton from one start is quick, and settles the clear cases. The rest get the global search.
Called eagerly, the search is compiled only if some replicate needs it, and runs only on those.
"""

import functools
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax import status
from gexp_jax.errors import SpecificationError
from gexp_jax.families.parametric import scalar_values
from gexp_jax.model.density import Density
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.numerics import lbfgs
from gexp_jax.numerics.blocks import block_size, lanes_first, lanes_last, map_blocks
from gexp_jax.numerics.compilation import compiled, is_eager, small
from gexp_jax.numerics.derivatives import UNROLLED_DIMENSION, Expansion
from gexp_jax.numerics.linalg import Factorisation, diagonal, dot, largest
from gexp_jax.numerics.newton import Ascent, ascend, polish
from gexp_jax.numerics.pytree import Array, is_traced
from gexp_jax.numerics.search import search as global_search

Objective = Likelihood | Density
Search = Literal["auto", "global"]

_QUICK_ITERATIONS = 25
# The largest standard error, in log or logit coordinates, at which Newton's answer needs no search.
_SETTLED_IF_UNIMODAL, _SETTLED_IN_BATCH = 3.0, 0.3
_FLAT = 1e5
_AUDITED = 8


class Optimum(NamedTuple):
    """A maximum in unconstrained coordinates. In a batch, the replicates are on the first axis."""

    u: Array
    value: Array
    covariance: Array
    skew: Array  # the third derivatives contracted with the covariance; None below order 3
    code: Array
    runaway: Array  # (d, 2): the coordinates that run down, and up


def _summary(u: Array, expansion: Expansion) -> tuple[Array, Array]:
    covariance = Factorisation(-expansion.hessian).inverse()
    if expansion.third is None:
        return covariance, None
    return covariance, sum(dot(covariance[i], expansion.third[i]) for i in range(len(u)))


def _spread(objective: Objective, u: Array, covariance: Array) -> Array:
    return jnp.sqrt(largest(diagonal(covariance) / objective.space.units(u) ** 2))


def _quick(objective: Objective, start: Array, order: int) -> Optimum:
    """Newton alone. A lane is `ok` only if no search is needed."""
    expand = objective.expander()
    found = ascend(lambda u: expand(u, order), objective.space, start, _QUICK_ITERATIONS)
    covariance, skew = _summary(found.u, found.expansion)
    limit = _SETTLED_IF_UNIMODAL if objective.unimodal else _SETTLED_IN_BATCH
    settled = found.converged & (_spread(objective, found.u, covariance) < limit)
    code = jnp.where(settled, status.OK, status.NOT_CONVERGED).astype(jnp.int8)
    return Optimum(
        polish(found), found.value, covariance, skew, code, jnp.zeros((len(start), 2, *code.shape), bool)
    )


def _careful(objective: Objective, start: Array, active: Array, order: int) -> Optimum:
    expand, space = objective.expander(), objective.space
    summit = global_search(expand, space, start, active)
    expansion = expand(summit.u, order)
    covariance, skew = _summary(summit.u, expansion)
    edges = np.array([[c.closed_lower, False] for c in space.constraints])
    at_edge = summit.runaway & edges.reshape(edges.shape + (1,) * (start.ndim - 1))
    escaping = (summit.runaway & ~at_edge).any((0, 1))
    is_peak = summit.is_peak & (_spread(objective, summit.u, covariance) < _FLAT)
    code = jnp.select(
        [
            ~jnp.isfinite(summit.value),
            escaping,
            at_edge.any((0, 1)) & summit.is_peak,
            is_peak & ~at_edge.any((0, 1)),
        ],
        [status.NOT_CONVERGED, status.NO_FINITE_MAXIMUM, status.BOUNDARY, status.OK],
        status.NOT_CONVERGED,
    )
    u = polish(Ascent(summit.u, summit.value, expansion, code == status.OK))
    return Optimum(u, summit.value, covariance, skew, code.astype(jnp.int8), summit.runaway)


def _climb(objective: Objective, start: Array) -> Array:
    """L-BFGS from `start`, of shape (d,) or (d, replicates)."""
    single = lambda data, u: lbfgs.climb(objective.with_data(data, batched=False), u)
    return (jax.vmap(single, (0, 1), 1) if objective.batched else single)(objective.data, start)


def _in_blocks(stage: Any, objective: Objective, per_replicate: Any, lanes: int = 1) -> Optimum:
    """Runs `stage(objective, *per_replicate)`, which wants replicates last, over a batch or a single fit."""
    if not objective.batched:
        return stage(objective, *per_replicate)

    def block(part: Any) -> Optimum:
        return lanes_first(stage(objective.with_data(part[0], batched=True), *lanes_last(part[1])))

    return map_blocks(block, (objective.data, per_replicate), block_size(objective.size * lanes))


def _starting_point(objective: Objective, given: Mapping[str, Array]) -> Array:
    start = objective.start(given)
    return _climb(objective, start) if len(start) > UNROLLED_DIMENSION else start


@compiled("order", light=small)
def _first_stage(objective: Objective, given: Mapping[str, Array], *, order: int) -> Optimum:
    return _in_blocks(lambda part: _quick(part, _starting_point(part, given), order), objective, ())


@compiled("order", light=small)
def _second_stage(objective: Objective, given: Mapping[str, Array], active: Array, *, order: int) -> Optimum:
    stage = lambda part, wanted: _careful(part, _starting_point(part, given), wanted, order)
    return _in_blocks(stage, objective, (active,), lanes=4 * len(objective.space))


@compiled("order", light=small)
def _fallback(objective: Objective, given: Mapping[str, Array], active: Array, *, order: int) -> Optimum:
    stage = lambda part, wanted: _careful(part, _climb(part, _starting_point(part, given)), wanted, order)
    return _in_blocks(stage, objective, (active,), lanes=4 * len(objective.space))


def _merge(chosen: Array, new: Optimum, old: Optimum) -> Optimum:
    pick = lambda a, b: jnp.where(jnp.expand_dims(chosen, range(chosen.ndim, a.ndim)), a, b)
    return jax.tree.map(pick, new, old)


def _rerun(stage: Any, objective: Objective, given: Any, replicates: np.ndarray, order: int) -> Optimum:
    """A stage on some replicates of a batch, in groups of one size so that it is compiled once."""
    size = block_size(objective.size * 4 * len(objective.space))
    data, parts = jax.tree.map(np.asarray, objective.data), []
    for first in range(0, len(replicates), size):
        group = replicates[first : first + size]
        part = jax.tree.map(lambda leaf, group=group: leaf[np.resize(group, size)], data)
        parts.append(
            stage(objective.with_data(part, batched=True), given, np.arange(size) < len(group), order=order)
        )
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(replicates)], *parts)


def _update(optimum: Optimum, replicates: np.ndarray, new: Optimum) -> Optimum:
    def scatter(old: Array, values: Array) -> Array:
        merged = np.array(old)
        merged[replicates] = values
        return merged

    return jax.tree.map(scatter, optimum, new)


def _eager_batch(objective: Objective, given: Any, order: int, search: Search) -> Optimum:
    rerun = lambda stage, replicates: _rerun(stage, objective, given, replicates, order)
    everything = np.arange(len(jax.tree.leaves(objective.data)[0]))
    if search == "global":
        optimum = rerun(_second_stage, everything)
    else:
        optimum = _first_stage(objective, given, order=order)
        unsettled = np.asarray(optimum.code) != status.OK
        if not objective.unimodal and (audited := np.flatnonzero(~unsettled)[:_AUDITED]).size:
            # A sharp peak is nearly always the highest. If a few searches say otherwise, all are searched.
            unsettled |= np.any(
                rerun(_second_stage, audited).value > np.asarray(optimum.value)[audited] + 1e-6
            )
        if unsettled.any():
            optimum = _update(optimum, everything[unsettled], rerun(_second_stage, everything[unsettled]))
    failed = np.flatnonzero(np.asarray(optimum.code) == status.NOT_CONVERGED)
    if (failed := failed[np.isfinite(np.asarray(optimum.value)[failed])]).size:
        retried = rerun(_fallback, failed)
        better = retried.value >= np.asarray(optimum.value)[failed] - 1e-6
        optimum = _update(optimum, failed[better], jax.tree.map(lambda leaf: leaf[better], retried))
    return optimum


def _solve(objective: Objective, given: Any, order: int, search: Search) -> Optimum:
    eager = is_eager()
    if objective.batched and eager:
        return _eager_batch(objective, given, order, search)
    lanes = jax.tree.leaves(objective.data)[0].shape[:1] if objective.batched else ()
    if search == "auto" and (objective.unimodal or objective.batched):
        optimum = _first_stage(objective, given, order=order)
        if not eager:
            unsettled = optimum.code != status.OK
            return _merge(unsettled, _second_stage(objective, given, unsettled, order=order), optimum)
        if int(optimum.code) == status.OK:
            return optimum
    optimum = _second_stage(objective, given, np.ones(lanes, bool), order=order)
    if eager and int(optimum.code) == status.NOT_CONVERGED and np.isfinite(optimum.value):
        retried = _fallback(objective, given, np.ones((), bool), order=order)
        return retried if float(retried.value) >= float(optimum.value) - 1e-6 else optimum
    return optimum


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _implicit(objective: Objective, given: Any, order: int, search: Search) -> Optimum:
    return _solve(objective, given, order, search)


@_implicit.defjvp
def _implicit_tangent(order: int, search: Search, primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    """The implicit function theorem: the gradient stays zero as the data and hyperparameters move."""
    objective, moving = primals[0], tangents[0]
    optimum = _implicit(*primals, order, search)
    to_lanes, from_lanes = (lanes_last, lanes_first) if objective.batched else (lambda x: x,) * 2
    u, covariance, code = to_lanes((optimum.u, optimum.covariance, optimum.code))
    pull = jax.jvp(lambda moved: moved.expander()(u, 1).gradient, (objective,), (moving,))[1]
    shift = dot(pull, covariance) * jnp.where(code <= status.BOUNDARY, 1, jnp.nan)

    def summary(moved: Objective, point: Array) -> tuple[Array, ...]:
        expansion = moved.expander()(point, order)
        return point, expansion.value, *_summary(point, expansion)

    changes = from_lanes(jax.jvp(summary, (objective, u), (moving, shift))[1])
    constant = lambda leaf: np.zeros(jnp.shape(leaf), jax.dtypes.float0)
    return optimum, Optimum(*changes, constant(optimum.code), constant(optimum.runaway))


def maximise(
    objective: Objective, order: int = 2, start: Mapping[str, Array] | None = None, search: Search = "auto"
) -> Optimum:
    """The global maximum, with derivatives up to `order`. `grad` passes through it implicitly."""
    if search not in ("auto", "global"):
        raise SpecificationError(f"search={search!r} is unknown: give 'auto' or 'global'.")
    given = scalar_values(objective.space, start or {})
    if is_traced(objective, given):
        return _implicit(objective, lax.stop_gradient(given), order, search)
    return _solve(objective, given, order, search)
