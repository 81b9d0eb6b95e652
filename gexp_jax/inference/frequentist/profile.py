"""Profile likelihood curves and intervals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from gexp_jax import status
from gexp_jax.inference.frequentist.profile_following import ProfileFollower, Reached
from gexp_jax.inference.maximum.delta_method import exact_point
from gexp_jax.inference.maximum.fit_result import Fit, require_fit
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import Estimate, Tabular, check_level, over_replicates
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import refuse_gradient
from gexp_jax.numerics.constraints import AboveEdge, BelowEdge, Constraint
from gexp_jax.numerics.pytree import ArrayLike, Numbers, host, pytree, show, static
from gexp_jax.status import warn_unless_ok

_MOST_VALUES = 10_000
"""The most points on a curve. Each is a fit of its own."""
_CURVE_WIDTH = 1.4
"""By default the curve reaches this multiple of the distance from the maximum to each end of the interval."""
_FURTHEST = 6.0
"""On a log or logit scale it reaches no further than this, even if the interval is open."""
_LARGEST_CENTRE = 4.0
"""On a logit scale it is centred no further out than this, so that an estimate on an edge has a curve."""
_ABOVE_CUT_OFF = 1e-6
"""If the profile ends more than this above the cut-off, that end of the interval is open."""


@pytree
class Profile(Tabular):
    """The log-likelihood, maximised over the other parameters, at some `values` of one parameter.

    `loglik` is NaN where that maximisation failed.
    """

    values: Numbers
    loglik: Numbers
    maximum: Numbers
    interval: Estimate
    level: Numbers
    parameter: str = static()

    def _columns(self) -> dict[str, Any]:
        columns = {self.parameter: np.ravel(self.values), "loglik": np.ravel(self.loglik)}
        if self.values.ndim == 1:
            return columns
        return {"index": np.repeat(np.arange(len(self.values)), self.values.shape[1]), **columns}

    def __repr__(self) -> str:
        ends = self.interval
        return f"Profile({self.parameter}: {show(ends.lower)} to {show(ends.upper)}, status={ends.status!r})"


class _ProfileNumbers(NamedTuple):
    """The curve, and the fields of the interval's `Estimate`."""

    values: Any
    heights: Any
    estimate: Any
    code: Any
    unchecked: Any
    lower: Any
    upper: Any


def _cut_off(best: Optimum, index: int, constraint: Constraint, level: Array) -> Array:
    """The height of the profile at the ends of the interval."""
    drop = ndtri((1 + level) / 2) ** 2 / 2
    if isinstance(constraint, BelowEdge):
        runs_to_edge = best.runaway[index, 1]
    elif isinstance(constraint, AboveEdge):
        runs_to_edge = best.runaway[index, 0]
    else:
        return best.value - drop
    # For an end of the support at an observation, the likelihood ratio has two degrees of freedom, not one.
    is_at_edge = runs_to_edge & (best.code == status.BOUNDARY)
    return best.value - jnp.where(is_at_edge, -jnp.log1p(-level), drop)


def _spanning_grid(constraint: Constraint, centre: Array, ends: Array, points: int) -> Array:
    """Equally spaced coordinates that span the interval."""
    if constraint.is_bounded:
        centre = jnp.clip(centre, -_LARGEST_CENTRE, _LARGEST_CENTRE)
    reach = _CURVE_WIDTH * (ends - centre)
    if not constraint.is_real:
        reach = jnp.clip(reach, -_FURTHEST, _FURTHEST)
    lowest, highest = centre + reach
    return jnp.linspace(lowest, highest, points)


def _profile_of_sample(
    single: Likelihood, best: Optimum, level: Array, values: Array | None, parameter: str, points: int
) -> _ProfileNumbers:
    index, constraint = single.ranges.index(parameter), single.space[parameter]
    limits, cut_off = jnp.array(constraint.limits), _cut_off(best, index, constraint, level)

    def goals_of_curve(ends: Array) -> Array:
        if values is None:
            return _spanning_grid(constraint, best.u[index], ends, points)
        at_least_two = jnp.resize(values, (max(len(values), 2),))
        return jnp.clip(constraint.unconstrain(at_least_two), *limits)

    def one_pass(goals: Array, lowest: Array) -> tuple[Array, Reached]:
        reached = ProfileFollower(single, best, index, goals, lowest).follow()
        return goals_of_curve(reached.coordinate[:2]), reached

    # In the first pass two lanes find the interval, and the others are idle. The second has no cut-off, and
    # follows the curve, whose range depends on that interval. As one loop, they are compiled only once.
    first_goals: Array = jnp.full(len(goals_of_curve(limits)), jnp.nan).at[:2].set(limits)
    _, passes = lax.scan(one_pass, first_goals, jnp.stack([cut_off, -jnp.inf]))
    interval = jax.tree.map(lambda both: both[0, :2], passes)
    curve = jax.tree.map(lambda both: both[1], passes)

    is_open = interval.height - cut_off > _ABOVE_CUT_OFF
    ends = jnp.where(is_open, jnp.array(constraint.ends), constraint.constrain(interval.coordinate))
    is_found = interval.has_finished & (best.code <= status.NO_FINITE_MAXIMUM)
    lower, upper = jnp.where(is_found, ends, jnp.nan)
    has_estimate = best.code <= status.BOUNDARY
    estimate = constraint.constrain(exact_point(best)[index])
    if values is None:
        values = constraint.constrain(goals_of_curve(interval.coordinate))
    return _ProfileNumbers(
        values=values,
        heights=jnp.where(curve.has_finished, curve.height, jnp.nan)[: len(values)],
        estimate=jnp.where(has_estimate, estimate, jnp.nan),
        code=jnp.where(has_estimate & ~is_found.all(), status.NOT_CONVERGED, best.code),
        unchecked=estimate,
        lower=lower,
        upper=upper,
    )


@compiled("parameter", "points", light=small)
def _profile(
    likelihood: Likelihood,
    optimum: Optimum,
    level: Array,
    values: Array | None,
    *,
    parameter: str,
    points: int,
) -> _ProfileNumbers:
    likelihood, optimum, level, values = refuse_gradient((likelihood, optimum, level, values), "a profile")

    def of_sample(single: Likelihood, best: Optimum, _: None) -> _ProfileNumbers:
        return _profile_of_sample(single, best, level, values, parameter, points)

    cost = points * likelihood.size
    return over_replicates(of_sample, likelihood, optimum, None, axes=optimum.code.ndim, cost=cost)


def _in_isolating_coordinates(
    fit: Fit, level: Array, values: Array | None, parameter: str, points: int
) -> _ProfileNumbers:
    """A regression's coefficient has no coordinate of its own until the coordinates are rotated."""
    likelihood, rotation, factor = fit.likelihood.isolating(parameter)
    optimum = fit.optimum
    if likelihood is fit.likelihood:
        return host(_profile(likelihood, optimum, level, values, parameter=parameter, points=points))
    optimum = optimum._replace(u=optimum.u @ rotation, covariance=rotation @ optimum.covariance @ rotation)
    if values is not None:
        values = values / factor
    numbers = host(_profile(likelihood, optimum, level, values, parameter=parameter, points=points))
    if factor < 0:
        numbers = numbers._replace(lower=numbers.upper, upper=numbers.lower)
    if factor < 0 and values is None:  # the default curve runs upwards
        numbers = numbers._replace(values=numbers.values[..., ::-1], heights=numbers.heights[..., ::-1])
    return numbers._replace(
        values=factor * numbers.values,
        estimate=factor * numbers.estimate,
        unchecked=factor * numbers.unchecked,
        lower=factor * numbers.lower,
        upper=factor * numbers.upper,
    )


def profile(
    fit: Fit, parameter: str, *, level: float = 0.95, values: ArrayLike | None = None, points: int = 41
) -> Profile:
    """The profile likelihood of a parameter, and its likelihood-ratio interval.

    If the profile never drops to the cut-off, the interval extends to the end of the parameter's range.
    Unlike Wald's, this interval is valid when the estimate is on a boundary.

    Parameters
    ----------
    fit : Fit
        From `mle`, of one sample or of a batch.
    parameter : str
    level : float
        The confidence level.
    values : array, optional
        Where the curve is computed. By default it is at values that span the interval.
    points : int
        The number of those default values.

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
    space = fit.likelihood.space
    space.index(parameter)  # raises if it is no free parameter
    checked_values = None
    if values is not None:
        checked_values = space.validate({parameter: values}, complete=False)[parameter].reshape(-1)
        whole_number(len(checked_values), "The number of values", 0, _MOST_VALUES)
    points = whole_number(points, "points", 2, _MOST_VALUES)
    checked_level: Any = check_level(level)
    numbers = _in_isolating_coordinates(fit, checked_level, checked_values, parameter, points)
    interval = Estimate(
        numbers.estimate,
        numbers.code,
        numbers.unchecked,
        lower=numbers.lower,
        upper=numbers.upper,
        method="profile",
        target=parameter,
    )
    if interval.status is status.Status.NOT_CONVERGED:
        warn_unless_ok(interval, f"profile interval of {parameter}")
    return Profile(numbers.values, numbers.heights, fit.loglik, interval, checked_level, parameter)


def profile_estimates(fit: Fit, targets: Sequence[Target], *, level: float) -> list[Estimate]:
    """The MLE of each target. A parameter gets its profile interval, and any other target gets none."""
    estimates = []
    for target, estimate in zip(targets, fit.estimates(targets)):
        if target.kind == "parameter":
            estimates.append(profile(fit, target.name, level=level, points=2).interval)
        else:
            absent = np.nan * estimate.value
            estimates.append(replace(estimate, stderr=None, lower=absent, upper=absent, method="profile"))
    return estimates
