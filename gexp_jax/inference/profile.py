"""Profile likelihood curves and intervals."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from gexp_jax import status
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.mle import Fit, exact_point, require_fit
from gexp_jax.inference.optimum import Optimum
from gexp_jax.inference.results import Estimate, Tabular, check_level, over_replicates
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.numerics.compilation import compiled, small
from gexp_jax.numerics.newton import ascend
from gexp_jax.numerics.pytree import Array, as_float, host, pytree, show, static
from gexp_jax.status import warn_unless_ok

_ROUNDS = 150


@pytree
class Profile(Tabular):
    """The log-likelihood maximised over the other parameters, at `values` of one; NaN where that failed."""

    values: Array
    loglik: Array
    maximum: Array
    interval: Estimate
    level: Array
    parameter: str = static()

    def _columns(self) -> dict[str, Any]:
        index = (
            {"index": np.repeat(np.arange(len(self.values)), self.values.shape[1])}
            if self.values.ndim > 1
            else {}
        )
        return {**index, self.parameter: np.ravel(self.values), "loglik": np.ravel(self.loglik)}

    def __repr__(self) -> str:
        ends = self.interval
        return f"Profile({self.parameter}: {show(ends.lower)} to {show(ends.upper)}, status={ends.status!r})"


def _follow(
    likelihood: Likelihood, best: Optimum, index: Array, goals: Array, floor: Array
) -> tuple[Array, Array, Array]:
    """Follows the profile from the maximum towards each goal, and stops early where it falls to its floor.

    Gives the coordinate at which each lane stopped, its height, and whether it arrived or crossed. Small
    steps keep a lane on the branch that it set out on.
    """
    space, expand = likelihood.space, likelihood.expander()
    held = (jnp.arange(len(space)) == index)[:, None]
    released = np.array([-3.0 if c.closed_lower else -np.inf for c in space.constraints])[:, None]
    origin = jnp.broadcast_to(best.u[:, None], (len(space), len(goals)))
    side, unit = jnp.sign(goals - best.u[index]), space.units(best.u)[index]
    sd = jnp.sqrt(best.covariance[index, index])

    def stride(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, height, direction, length, wall, level_strides, done, count = state
        step = side * jnp.minimum(jnp.minimum(length, abs(goals - u[index])), abs(wall - u[index]) / 2)
        trial = u + step[None] * direction
        trial = jnp.where(held, trial, jnp.maximum(trial, released))
        found = ascend(
            lambda v: expand(v, 2), space, trial, 60, held=held, active=~done, enough_gain=lambda _: 1e-11
        )
        taken = ~done & (found.value >= floor) & (found.converged | (found.value > height))
        crossed = ~done & ~taken & found.converged
        # Near the floor, the next stride aims at it by interpolation.
        aim = abs(step) * (height - floor) / (height - found.value)
        level = (
            taken & (abs(found.value - height) < 1e-7) & (abs(step) > unit / 2) & (side * found.u[index] > 0)
        )
        level_strides = jnp.where(level, level_strides + 1, jnp.where(taken, 0, level_strides))
        direction = jnp.where(
            (taken & (abs(step) > 1e-4 * length))[None], (found.u - u) / step[None], direction
        )
        u, height = jnp.where(taken[None], found.u, u), jnp.where(taken, found.value, height)
        wall = jnp.where(crossed, trial[index], wall)
        longest = unit * (1 + 0.3 * abs(u[index]))
        length = jnp.where(taken, jnp.minimum(1.6 * length, longest), jnp.where(crossed, aim, length / 3))
        # A profile that has levelled off stays level to the end of the range.
        flat = (level_strides >= 2) & jnp.isinf(wall)
        u = jnp.where(held & flat[None], goals[None], u)
        done |= taken & (abs(goals - u[index]) <= 1e-12 * (1 + abs(goals))) | (height - floor < 1e-9)
        return u, height, direction, length, wall, level_strides, done, count + 1

    full = lambda value: jnp.broadcast_to(value, goals.shape).astype(goals.dtype)
    first = jnp.where(best.code == status.OK, jnp.minimum(sd, unit), unit / 2)
    state = (
        origin,
        full(best.value),
        held * jnp.ones_like(origin),
        full(first),
        jnp.where(side < 0, -jnp.inf, jnp.inf),
        jnp.zeros(goals.shape, int),
        jnp.isnan(goals),
        0,
    )
    u, height, *_, done, _ = lax.while_loop(lambda s: ~s[-2].all() & (s[-1] < _ROUNDS), stride, state)
    return u[index], height, done & ~jnp.isnan(goals)


def _two_passes(
    follow: Callable[..., Any], ends: Array, floor: Array, goals_of: Callable[[Array], Array]
) -> Any:
    """The interval's ends, then the curve, whose range depends on them. One loop compiles `follow` once."""
    count = len(goals_of(ends))

    def one(goals: Array, lowest: Array) -> tuple[Array, Any]:
        found = follow(goals, lowest)
        return goals_of(found[0][:2]), found

    first = jnp.full(count, jnp.nan).at[:2].set(ends)
    return lax.scan(one, first, jnp.stack([floor, -jnp.inf]))[1]


@compiled("parameter", "points", light=small)
def _profile(
    likelihood: Likelihood, optimum: Optimum, level: Array, at: Array, *, parameter: str, points: int
) -> Any:
    constraint, index = likelihood.space[parameter], likelihood.space.index(parameter)
    limits = jnp.array(constraint.limits)

    def one(single: Likelihood, best: Optimum, _: None) -> Any:
        centre = best.u[index]

        def goals_of(ends: Array) -> Array:
            if at is not None:
                return jnp.clip(constraint.unconstrain(jnp.resize(at, (max(len(at), 2),))), *limits)
            reach = jnp.inf if constraint.is_real else 6.0
            middle = jnp.clip(centre, -4, 4) if constraint.is_bounded else centre
            low, high = middle + jnp.clip(1.4 * (ends - middle), -reach, reach)
            return jnp.linspace(low, high, points)

        floor = best.value - ndtri((1 + level) / 2) ** 2 / 2
        follow = lambda goals, lowest: _follow(single, best, index, goals, lowest)
        reached, heights, arrived = _two_passes(follow, limits, floor, goals_of)
        ends, open_ended = reached[0, :2], heights[0, :2] - floor > 1e-6
        ends = jnp.where(
            open_ended, jnp.array([constraint.lower, constraint.upper]), constraint.constrain(ends)
        )
        found = arrived[0, :2] & (best.code <= status.NO_FINITE_MAXIMUM)
        code = jnp.where((best.code <= status.BOUNDARY) & ~found.all(), status.NOT_CONVERGED, best.code)
        value = constraint.constrain(exact_point(best)[index])
        estimate = jnp.where(best.code <= status.BOUNDARY, value, jnp.nan), code, value, None
        values = constraint.constrain(goals_of(reached[0, :2])) if at is None else at
        return (
            values,
            jnp.where(arrived[1], heights[1], jnp.nan)[: len(values)],
            (*estimate, *jnp.where(found, ends, jnp.nan)),
        )

    frozen = lax.stop_gradient((likelihood, optimum))
    return over_replicates(one, *frozen, None, axes=optimum.code.ndim, cost=points * likelihood.size)


def profile(
    fit: Fit, parameter: str, *, level: float = 0.95, values: Array = None, points: int = 41
) -> Profile:
    """The profile likelihood of a parameter, and its likelihood-ratio `interval`.

    The curve is taken at `values`, or at `points` values that span the interval. An end that the profile
    never falls to is the end of the parameter's range. Unlike Wald's, the interval holds at a boundary.
    """
    require_fit(fit, "profile")
    fit.likelihood.space.index(parameter)
    if values is not None:
        values = fit.likelihood.space.validate({parameter: values}, complete=False)[parameter].reshape(-1)
    if not isinstance(points, int) or points < 2:
        raise SpecificationError(f"points = {points!r}: give a whole number of at least 2.")
    level = as_float(check_level(level))
    at, heights, ends = host(
        _profile(fit.likelihood, fit.optimum, level, values, parameter=parameter, points=points)
    )
    interval = replace(Estimate(*ends), method="profile", target=parameter)
    if interval.status is status.Status.NOT_CONVERGED:
        warn_unless_ok(interval, f"profile interval of {parameter}")
    return Profile(at, heights, fit.loglik, interval, level, parameter)
