"""Standard errors and intervals of targets at a maximum, by the delta method."""

import statistics
from typing import Any

import numpy as np
from jax.scipy.special import ndtri

from gexp_jax import status
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import FEW_SUMMARIES, over_curve, over_replicates
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.targets.target import Target, effort_of
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.linalg import dot
from gexp_jax.numerics.pytree import Array, array_module, host

Fields = tuple[Array, ...]
"""The first fields of an `Estimate`: value, code, unchecked, stderr, lower and upper."""


def exact_point(optimum: Optimum) -> Array:
    """The coordinates, with those on a closed edge at infinity, so that the parameter is its bound."""
    optimum = host(optimum._replace(covariance=None, skew=None))
    on_edge, xp = (optimum.code == status.BOUNDARY)[..., None, None] & optimum.runaway, array_module(optimum)
    return xp.where(on_edge[..., 0], -np.inf, xp.where(on_edge[..., 1], np.inf, optimum.u))


def _fields(target: Target, code: Array, point: tuple[Array, Array, Array], z: Array, scale: str) -> Fields:
    """`point` holds the target's value, its coordinate, and the variance of that coordinate."""
    xp, (value, coordinate, variance) = array_module(point), point
    spread = xp.where((code == status.OK) & (target.kind != "prediction"), xp.sqrt(variance), np.nan)
    stderr = spread if target.range is None else spread * xp.exp(target.range.log_jacobian(coordinate))
    if scale == "wald":
        bounds = value - z * stderr, value + z * stderr
    else:
        bounds = (
            target.from_coordinate(coordinate - z * spread),
            target.from_coordinate(coordinate + z * spread),
        )
    has_estimate = code <= status.BOUNDARY
    is_infinite = (value == np.inf) & target._is_a_time
    shown = xp.where(has_estimate & (target.admits(value) | is_infinite), value, np.nan)
    code = xp.where(has_estimate & ~target.admits(value), status.UNDEFINED, code)
    return shown, code, value, *(xp.where(is_infinite, np.nan, number) for number in (stderr, *bounds))


def _is_light(likelihood: Likelihood, optimum: Optimum, targets: list[Target], *rest: Any, **_: Any) -> bool:
    points = np.size(optimum.code) * effort_of(targets, likelihood.model)
    return points <= FEW_SUMMARIES or small(likelihood, optimum, targets, *rest)


@compiled("scale", light=_is_light)
def _delta_method(
    likelihood: Likelihood, optimum: Optimum, targets: list[Target], level: Array, *, scale: str
) -> Any:
    z = ndtri((1 + level) / 2)

    def one_target(single: Likelihood, best: Optimum, target: Target) -> Fields:
        value = (target := target._on(single)).value(single.model, single.params(exact_point(best)))
        local = derivatives.expand(lambda u, _: target.coordinate(single.model, single.params(u)), best.u, 1)
        variance = dot(local.gradient, dot(local.gradient, best.covariance))
        return _fields(target, best.code, (value, local.value, variance), z, scale)

    def one_replicate(single: Likelihood, best: Optimum, wanted: list[Target]) -> Any:
        return [over_curve(lambda t: one_target(single, best, t), target) for target in wanted]

    return over_replicates(one_replicate, likelihood, optimum, targets, axes=optimum.code.ndim, cost=8)


def delta_method(
    likelihood: Likelihood, optimum: Optimum, targets: list[Target], level: Array, scale: str
) -> list[Fields]:
    """For each target. Parameters that are coordinates of their own need no derivative, and no compiling."""
    space = likelihood.ranges
    are_coordinates = all(t.kind == "parameter" and t.range == space[t.name] for t in targets)
    if not (are_coordinates and is_eager() and likelihood.space is space and np.ndim(level) == 0):
        return _delta_method(likelihood, optimum, targets, level, scale=scale)
    best, z = host(optimum), -statistics.NormalDist().inv_cdf((1 - float(level)) / 2)

    def of_parameter(target: Target) -> Fields:
        j = space.index(target.name)
        point = target.scale.constrain(exact_point(best)[..., j]), best.u[..., j], best.covariance[..., j, j]
        return _fields(target, best.code, point, z, scale)

    with np.errstate(all="ignore"):
        return list(map(of_parameter, targets))
