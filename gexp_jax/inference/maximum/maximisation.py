"""`maximise`: the maximum of a likelihood or a posterior density, through which `grad` passes."""

import functools
from collections.abc import Mapping
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax import status
from gexp_jax.inference.maximum.certification import certified
from gexp_jax.inference.maximum.judging import moments_at
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.optimum import Optimum, data_edges
from gexp_jax.inference.maximum.per_replicate import choose
from gexp_jax.inference.maximum.strategy import Search, Strategy
from gexp_jax.inference.maximum.whitening import (
    Frame,
    Whitened,
    frame_at_start,
    has_coefficients,
    in_usual_coordinates,
)
from gexp_jax.numerics.adapter.meshes import regardless_of_mesh
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.arrays import Points, Real
from gexp_jax.numerics.blocks import lanes_first, lanes_last
from gexp_jax.numerics.linalg import dot
from gexp_jax.numerics.pytree import host, is_traced

__all__ = ["Search", "maximise"]

Start = Mapping[str, Real]


def _in_own_coordinates(
    objective: Objective, given: Start, order: int, search: Search, certify: bool
) -> Optimum:
    strategy = Strategy(objective, given, order)
    with np.errstate(all="ignore"):
        optimum = host(strategy.best(search))
        if certify:
            return certified(strategy.driver, optimum, order)
    return optimum


def _may_need_whitening(objective: Objective, search: Search) -> bool:
    return search != "nearest" and has_coefficients(objective.space) and not data_edges(objective.space).any()


def _solve(objective: Objective, given: Start, order: int, search: Search, certify: bool) -> Optimum:
    """A fit that fails with nearly collinear coefficients is tried again in whitened coordinates."""

    def in_frame(frame: Frame) -> Optimum:
        found = _in_own_coordinates(Whitened(objective, frame), given, order, search, certify)
        return in_usual_coordinates(found, frame)

    if not _may_need_whitening(objective, search):
        return _in_own_coordinates(objective, given, order, search, certify)
    if not is_eager():  # one search is compiled, and its frame is the identity wherever that will do
        return in_frame(frame_at_start(objective, given))
    optimum = _in_own_coordinates(objective, given, order, search, certify)
    if np.all(optimum.code == status.OK):
        return optimum
    frame = host(frame_at_start(objective, given))
    is_worth_retrying = (optimum.code != status.OK) & frame.is_needed
    if not np.any(is_worth_retrying):
        return optimum
    return choose(is_worth_retrying, in_frame(frame), optimum)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3, 4))
def _implicit(objective: Objective, given: Start, order: int, search: Search, certify: bool) -> Optimum:
    return _solve(objective, given, order, search, certify)


def _no_tangent(leaf: Real) -> np.ndarray:
    return np.zeros(jnp.shape(leaf), jax.dtypes.float0)


@_implicit.defjvp
def _implicit_tangent(
    order: int, search: Search, certify: bool, primals: tuple[Objective, Start], tangents: tuple[Any, Any]
) -> tuple[Optimum, Optimum]:
    """The implicit function theorem: the gradient stays zero as the data and hyperparameters move."""
    objective, motion = primals[0], tangents[0]
    optimum = _implicit(*primals, order, search, certify)
    u, covariance, code = optimum.u, optimum.covariance, optimum.code
    if objective.batched:
        u, covariance, code = lanes_last((u, covariance, code))

    def gradient(moved: Objective) -> Points:
        return moved.expander()(u, 1).gradient

    def reported(moved: Objective, point: Points) -> tuple[Any, ...]:
        expansion = moved.expander()(point, order)
        return point, expansion.value, *moments_at(expansion)

    pull = jax.jvp(gradient, (objective,), (motion,))[1]
    shift = dot(pull, covariance) * jnp.where(code <= status.BOUNDARY, 1, jnp.nan)
    changes = jax.jvp(reported, (objective, u), (motion, shift))[1]
    if objective.batched:
        changes = lanes_first(changes)
    d_u, d_value, d_covariance, d_skew = changes
    return optimum, jax.tree.map(_no_tangent, optimum)._replace(
        u=d_u, value=d_value, covariance=d_covariance, skew=d_skew, peak=d_u, peak_value=d_value
    )


def _checked_start(objective: Objective, start: Mapping[str, Any]) -> dict[str, Real]:
    """A batch may have a value for each of its samples."""
    common, for_each = {}, {}
    for name, value in start.items():
        if objective.lanes and np.shape(value) == objective.lanes:
            for_each[name] = value
        else:
            common[name] = value
    return {**objective.space.scalars(common), **objective.space.validate(for_each, complete=False)}


def maximise(
    objective: Objective,
    order: int = 2,
    start: Mapping[str, Any] | None = None,
    search: Search = "auto",
    *,
    certify: bool = True,
) -> Optimum:
    """The global maximum, with derivatives up to `order`.

    A caller that only starts from the maximum, as a sampler does, need not `certify` its digits.
    """
    search = one_of(search, get_args(Search), "search")
    given = _checked_start(objective, start or {})
    if is_traced(objective, given):
        implicit = functools.partial(_implicit, order=order, search=search, certify=certify)
        return regardless_of_mesh(implicit, objective, lax.stop_gradient(given))
    return _solve(objective, given, order, search, certify)
