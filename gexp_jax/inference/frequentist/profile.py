"""Profile likelihood curves and intervals."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from gexp_jax import status
from gexp_jax.inference.maximum.delta_method import exact_point
from gexp_jax.inference.maximum.fit_result import Fit, require_fit
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import Estimate, Tabular, check_level, over_replicates
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import refuse_gradient
from gexp_jax.numerics.constraints import AboveEdge, BelowEdge
from gexp_jax.numerics.pytree import Array, ArrayLike, Numbers, host, pytree, show, static
from gexp_jax.numerics.solvers.newton import ascend
from gexp_jax.status import warn_unless_ok

_MOST_PROFILED = 10_000  # values, of which each is a fit of its own
_ROUNDS = 150
_FAR, _TINY_STEP = 5.0, 1e-3  # in units


@pytree
class Profile(Tabular):
    """The log-likelihood maximised over the other parameters, at `values` of one; NaN where that failed."""

    values: Numbers
    loglik: Numbers
    maximum: Numbers
    interval: Estimate
    level: Numbers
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


class _Lanes(NamedTuple):
    u: Array
    height: Array
    direction: Array
    length: Array
    wall: Array  # the nearest point known to lie below the floor
    level_strides: Array
    done: Array
    rounds: Array


def _follow(
    likelihood: Likelihood, best: Optimum, index: Array, goals: Array, floor: Array
) -> tuple[Array, Array, Array]:
    """Follows the profile from the maximum towards each goal, and stops early where it falls to its floor.

    Gives the coordinate at which each lane stopped, its height, and whether it arrived or crossed. Small
    steps keep a lane on the branch that it set out on.
    """
    space, expand = likelihood.space, likelihood.expander()
    held = (jnp.arange(len(space)) == index)[:, None]
    released = space.clear_of_ends.T[..., None]
    origin = jnp.broadcast_to(best.u[:, None], (len(space), len(goals)))
    side, unit = jnp.sign(goals - best.u[index]), space.units(best.u)[index]
    sd = jnp.sqrt(best.covariance[index, index])

    lowest, highest = space.limits(origin)

    def stride(lanes: _Lanes) -> _Lanes:
        here = lanes.u[index]
        step = side * jnp.minimum(jnp.minimum(lanes.length, abs(goals - here)), abs(lanes.wall - here) / 2)
        trial = lanes.u + step[None] * lanes.direction
        trial = jnp.where(held, trial, jnp.clip(trial, *released))
        climb = functools.partial(ascend, held=held, active=~lanes.done, enough_gain=1e-11)
        found = climb(lambda v: expand(v, 2), space, trial, 60)
        # Where floating point stops another parameter on a slope, the value is only a lower bound.
        stopped = ((found.u <= lowest) | (found.u >= highest)) & (abs(found.expansion.gradient) > 1e-7)
        solved = found.converged & ~(stopped & ~held).any(0)
        taken = ~lanes.done & (found.value >= floor) & (solved | (found.value > lanes.height))
        crossed = ~lanes.done & ~taken & solved

        outwards = (abs(step) > unit / 2) & (side * found.u[index] > 0)
        level = outwards & (abs(found.value - lanes.height) < 1e-7)
        level_strides = jnp.where(taken, level * (lanes.level_strides + 1), lanes.level_strides)
        u, height = jnp.where(taken[None], found.u, lanes.u), jnp.where(taken, found.value, lanes.height)
        wall = jnp.where(crossed, trial[index], lanes.wall)
        longer = jnp.minimum(1.6 * lanes.length, unit * (1 + 0.3 * abs(u[index])))
        to_floor = abs(step) * (lanes.height - floor) / (lanes.height - found.value)
        # A profile that has levelled off stays level to the end of the range.
        u = jnp.where(held & ((level_strides >= 2) & jnp.isinf(wall))[None], goals[None], u)
        arrived = taken & solved & (abs(goals - u[index]) <= 1e-12 * (1 + abs(goals)))
        # An interval that reaches the end of floating point is left open, which errs on the wide side.
        is_at_limit = found.converged & ~solved & (abs(step) < unit / 4)
        is_far = abs(here - best.u[index]) > _FAR * unit
        is_not_computable = is_far & jnp.isneginf(found.value) & (abs(step) < _TINY_STEP * unit)
        arrived |= (is_at_limit | is_not_computable) & jnp.isfinite(floor) & jnp.isinf(wall)
        informative = taken & (abs(step) > 1e-4 * lanes.length)
        return _Lanes(
            u=u,
            height=height,
            direction=jnp.where(informative[None], (found.u - lanes.u) / step[None], lanes.direction),
            length=jnp.where(taken, longer, jnp.where(crossed, to_floor, lanes.length / 3)),
            wall=wall,
            level_strides=level_strides,
            done=lanes.done | arrived | (height - floor < 1e-9),
            rounds=lanes.rounds + 1,
        )

    full = lambda value: jnp.broadcast_to(value, goals.shape).astype(goals.dtype)
    first = _Lanes(
        u=origin,
        height=full(best.value),
        direction=held * jnp.ones_like(origin),
        length=full(jnp.where(best.code == status.OK, jnp.minimum(sd, unit), unit / 2)),
        wall=jnp.where(side < 0, -jnp.inf, jnp.inf),
        level_strides=jnp.zeros(goals.shape, int),
        done=jnp.isnan(goals),
        rounds=0,
    )
    last = lax.while_loop(lambda lanes: ~lanes.done.all() & (lanes.rounds < _ROUNDS), stride, first)
    return last.u[index], last.height, last.done & ~jnp.isnan(goals)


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
    index = likelihood.ranges.index(parameter)

    def one(single: Likelihood, best: Optimum, _: None) -> Any:
        centre, constraint = best.u[index], single.space[parameter]
        limits = jnp.array(constraint.limits)

        def goals_of(ends: Array) -> Array:
            if at is not None:
                return jnp.clip(constraint.unconstrain(jnp.resize(at, (max(len(at), 2),))), *limits)
            reach = jnp.inf if constraint.is_real else 6.0
            middle = jnp.clip(centre, -4, 4) if constraint.is_bounded else centre
            low, high = middle + jnp.clip(1.4 * (ends - middle), -reach, reach)
            return jnp.linspace(low, high, points)

        drop = ndtri((1 + level) / 2) ** 2 / 2
        if isinstance(constraint, AboveEdge | BelowEdge):
            # At an observation, the likelihood ratio is a χ² with two degrees of freedom, not one.
            side = int(isinstance(constraint, BelowEdge))
            at_edge = best.runaway[index, side] & (best.code == status.BOUNDARY)
            drop = jnp.where(at_edge, -jnp.log1p(-level), drop)
        floor = best.value - drop
        follow = lambda goals, lowest: _follow(single, best, index, goals, lowest)
        reached, heights, arrived = _two_passes(follow, limits, floor, goals_of)
        ends, open_ended = reached[0, :2], heights[0, :2] - floor > 1e-6
        ends = jnp.where(open_ended, jnp.array(constraint.ends), constraint.constrain(ends))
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

    likelihood, optimum, level, at = refuse_gradient((likelihood, optimum, level, at), "a profile")
    return over_replicates(
        one, likelihood, optimum, None, axes=optimum.code.ndim, cost=points * likelihood.size
    )


def profile(
    fit: Fit, parameter: str, *, level: float = 0.95, values: ArrayLike | None = None, points: int = 41
) -> Profile:
    """The profile likelihood of a parameter, and its likelihood-ratio interval.

    An end that the profile never falls to is the end of the parameter's range. Unlike Wald's, the interval
    holds at a boundary.

    Parameters
    ----------
    fit : Fit
        From `mle`, of one sample or of a batch.
    parameter : str
    level : float
        The confidence level.
    values : array, optional
        Where the curve is taken. By default it is at `points` values that span the interval.
    points : int

    Returns
    -------
    Profile
        With `interval`, and the curve as `values` and `loglik`.

    Examples
    --------
    >>> ends = gx.profile(gx.mle(gx.GE, gx.datasets.load("ball-bearings")), "alpha").interval
    >>> print(round(ends.lower, 3), round(ends.upper, 3))
    2.435 11.156
    """
    require_fit(fit, "profile")
    fit.likelihood.space.index(parameter)
    if values is not None:
        values = fit.likelihood.space.validate({parameter: values}, complete=False)[parameter].reshape(-1)
        whole_number(len(values), "The number of values", 0, _MOST_PROFILED)
    points, level = whole_number(points, "points", 2, _MOST_PROFILED), check_level(level)
    likelihood, turn, scale = fit.likelihood.isolating(parameter)
    optimum = fit.optimum
    if likelihood is not fit.likelihood:
        optimum = optimum._replace(u=optimum.u @ turn, covariance=turn @ optimum.covariance @ turn)
    own = None if values is None else values / scale
    at, heights, ends = host(_profile(likelihood, optimum, level, own, parameter=parameter, points=points))
    if likelihood is not fit.likelihood:
        value, code, unchecked, _, *bounds = ends
        ends = (
            scale * value,
            code,
            scale * unchecked,
            None,
            *(scale * end for end in bounds[:: int(np.sign(scale))]),
        )
        step = int(np.sign(scale)) if values is None else 1
        at, heights = scale * at[..., ::step], heights[..., ::step]
    interval = replace(Estimate(*ends), method="profile", target=parameter)
    if interval.status is status.Status.NOT_CONVERGED:
        warn_unless_ok(interval, f"profile interval of {parameter}")
    return Profile(at, heights, fit.loglik, interval, level, parameter)


def profile_estimates(fit: Fit, targets: Sequence[Target], *, level: float) -> list[Estimate]:
    """The MLEs, with a profile interval for each that is a parameter, and none for the others."""
    found = []
    for target, estimate in zip(targets, fit.estimates(targets)):
        absent = np.nan * estimate.value
        ends = (
            profile(fit, target.name, level=level, points=2).interval if target.kind == "parameter" else None
        )
        found.append(ends or replace(estimate, stderr=None, lower=absent, upper=absent, method="profile"))
    return found
