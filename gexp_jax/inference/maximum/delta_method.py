"""Standard errors and intervals of targets at a maximum, by the delta method."""

import functools
import statistics
from typing import Any, NamedTuple

import numpy as np
from jax.scipy.special import ndtri

from gexp_jax import status
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import FEW_SUMMARIES, over_curve, over_replicates
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.targets.target import Target, effort_of
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arrays import Array, Codes, Real, Values
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.linalg import dot
from gexp_jax.numerics.pytree import array_module, host

_COST = 8  # of one target, in evaluations of it


class Fields(NamedTuple):
    """The first fields of an `Estimate`."""

    value: Values
    code: Codes
    unchecked: Values
    stderr: Values
    lower: Values
    upper: Values


class _AtMaximum(NamedTuple):
    """A target's value, its coordinate on the whole line, and the variance of that coordinate."""

    value: Values
    coordinate: Values
    variance: Values


def exact_point(optimum: Optimum) -> Array:
    """The coordinates, with those on a closed edge at infinity, so that the parameter is its bound."""
    u, code, runaway = host((optimum.u, optimum.code, optimum.runaway))
    xp, on_edge = array_module(u, code, runaway), (code == status.BOUNDARY)[..., None, None] & runaway
    return xp.where(on_edge[..., 0], -np.inf, xp.where(on_edge[..., 1], np.inf, u))


def _fields(target: Target, code: Codes, found: _AtMaximum, z: Real, scale: str) -> Fields:
    xp, value = array_module(found), found.value
    has_error = (code == status.OK) & (target.kind != "prediction")
    spread = xp.where(has_error, xp.sqrt(found.variance), np.nan)
    stderr = spread
    if target.range is not None:
        stderr = spread * xp.exp(target.range.log_jacobian(found.coordinate))
    if scale == "wald":
        lower, upper = value - z * stderr, value + z * stderr
    else:
        lower = target.from_coordinate(found.coordinate - z * spread)
        upper = target.from_coordinate(found.coordinate + z * spread)
    has_estimate, is_admitted = code <= status.BOUNDARY, target.admits(value)
    is_infinite = (value == np.inf) & target._is_a_time
    return Fields(
        value=xp.where(has_estimate & (is_admitted | is_infinite), value, np.nan),
        code=xp.where(has_estimate & ~is_admitted, status.UNDEFINED, code),
        unchecked=value,
        stderr=xp.where(is_infinite, np.nan, stderr),
        lower=xp.where(is_infinite, np.nan, lower),
        upper=xp.where(is_infinite, np.nan, upper),
    )


def _is_light(likelihood: Likelihood, optimum: Optimum, targets: list[Target], *rest: Any, **_: Any) -> bool:
    points = np.size(optimum.code) * effort_of(targets, likelihood.model)
    return points <= FEW_SUMMARIES or small(likelihood, optimum, targets, *rest)


@compiled("scale", light=_is_light)
def _delta_method(
    likelihood: Likelihood, optimum: Optimum, targets: list[Target], level: Real, *, scale: str
) -> Any:
    z = ndtri((1 + level) / 2)

    def one_target(single: Likelihood, best: Optimum, target: Target) -> Fields:
        target = target._for_sample(single)
        value = target.value(single.model, single.params(exact_point(best)))
        local = derivatives.expand(lambda u, _: target.coordinate(single.model, single.params(u)), best.u, 1)
        variance = dot(local.gradient, dot(local.gradient, best.covariance))
        return _fields(target, best.code, _AtMaximum(value, local.value, variance), z, scale)

    def one_replicate(single: Likelihood, best: Optimum, wanted: list[Target]) -> Any:
        return [over_curve(functools.partial(one_target, single, best), target) for target in wanted]

    return over_replicates(one_replicate, likelihood, optimum, targets, axes=optimum.code.ndim, cost=_COST)


def delta_method(
    likelihood: Likelihood, optimum: Optimum, targets: list[Target], level: Real, scale: str
) -> list[Fields]:
    """For each target. Parameters that are coordinates of their own need no derivative, and no compiling."""
    space = likelihood.ranges
    are_coordinates = all(t.kind == "parameter" and t.range == space[t.name] for t in targets)
    if not (are_coordinates and is_eager() and likelihood.space is space and np.ndim(level) == 0):
        return _delta_method(likelihood, optimum, targets, level, scale=scale)
    best, point = host(optimum), exact_point(optimum)
    z = -statistics.NormalDist().inv_cdf((1 - float(level)) / 2)

    def of_parameter(target: Target) -> Fields:
        j = space.index(target.name)
        found = _AtMaximum(target.scale.constrain(point[..., j]), best.u[..., j], best.covariance[..., j, j])
        return _fields(target, best.code, found, z, scale)

    with np.errstate(all="ignore"):
        return list(map(of_parameter, targets))
