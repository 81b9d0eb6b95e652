"""The laws in which a family's known ridges end. The fit of each gives the height at which its ridge ends."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax import status
from gexp_jax.families.family import Family
from gexp_jax.inference.maximum.climbing import Climb, Climber, settled_at
from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.drivers import driver_for
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.optimum import NO_LIMIT, SAME_HEIGHT, Optimum
from gexp_jax.inference.maximum.per_replicate import choose
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.point_values import loglik_of
from gexp_jax.numerics.arrays import Array, Flags, Points, Values
from gexp_jax.numerics.pytree import array_module, host

_FAR_INSIDE = 5.0  # the coordinate of a mixing parameter, away from its closed end
_REPORTED = np.array([2, 3, 4, 5, 6.5, 8, 10, 12, 15, 20, 25.0])
"""Distances along a ridge. A fit reports the point at the last of them that floating point holds."""


def _fit_law(law: Likelihood, active: Flags) -> Climb:
    """The maximum of a limit law, which may have nothing left to estimate."""
    if not len(law.space):
        value = host(loglik_of(law, law.model.fixed))
        no_coordinates = np.zeros((*law.lanes, 0), value.dtype)
        return Climb(no_coordinates, value, array_module(value).isfinite(value), no_coordinates.astype(bool))
    climber = Climber(law)
    usual = climber.climb(active)
    closed_lower, closed_upper = law.space.resting_ends.T
    is_closed = closed_lower | closed_upper
    if len(law.space) <= 2 or not is_closed.any():
        return usual
    # A compound may have one maximum on its edge, and another far inside.
    away_from_ends = np.where(is_closed, _FAR_INSIDE * closed_lower - _FAR_INSIDE * closed_upper, np.nan)
    inside = climber.climb(active, climber.climb_holding(active, away_from_ends).u)
    return choose(inside.converged & (inside.value > usual.value + SAME_HEIGHT), inside, usual)


def fit_laws(objective: Objective, active: Flags) -> list[Climb]:
    """One for each limit. A law that two ridges lead to is fitted once."""
    by_law: dict[Hashable, Climb] = {}
    fits = []
    for _, law in objective.ridges().limits:
        key = cast(Family, law.model).definition, law.ranges
        if key not in by_law:
            by_law[key] = _fit_law(law, active)
        fits.append(by_law[key])
    return fits


def optimum_of_law(law: Likelihood) -> Optimum:
    """The fit of a limit law to a single sample, as the comparison with the peaks found it."""
    with np.errstate(all="ignore"):
        found = _fit_law(law, np.ones((), bool))
        if len(law.space):
            return host(settled_at(driver_for(law), found, 2))
    nothing_estimated = Optimum(
        u=found.u,
        value=found.value,
        covariance=np.zeros((0, 0)),
        skew=None,
        code=np.array(status.OK, np.int8),
        runaway=np.zeros((0, 2), bool),
        peak=found.u,
        peak_value=found.value,
        limit=np.array(NO_LIMIT),
        local=np.zeros((), bool),
    )
    return host(nothing_estimated)


@dataclass(frozen=True)
class _FurthestOnRidge:
    """From distances along one of a likelihood's ridges, followed by a point of its law, to a point on it."""

    ridge: int

    def __call__(self, likelihood: Likelihood, inputs: Points) -> Points:
        limit, law = likelihood.ridges().limits[self.ridge]
        space, lanes = likelihood.space, inputs.shape[1:]
        distances, law_point = inputs[: len(_REPORTED)], inputs[len(_REPORTED) :]
        params = {name: jnp.broadcast_to(value, lanes) for name, value in law.params(law_point).items()}

        def path(distance: Values, law_params: Any) -> Any:
            return limit.path(distance, law_params, likelihood.model.fixed)

        def point_at(distance: Values) -> Points:
            if lanes:
                return space.unconstrain(jax.vmap(path)(distance, params))
            return space.unconstrain(path(distance, params))

        points = jax.vmap(point_at, out_axes=1)(distances)
        lowest, highest = space.limits(points)
        closed_lower, closed_upper = space.resting_ends.T.reshape(2, *lowest.shape)
        is_inside = (((points > lowest) | closed_lower) & ((points < highest) | closed_upper)).all(0)
        places = np.arange(len(distances)).reshape((-1,) + (1,) * len(lanes))
        furthest = jnp.where(is_inside, places, 0).max(0)
        return jnp.take_along_axis(jnp.clip(points, lowest, highest), furthest[None, None], 1)[:, 0]


def points_on_ridge(
    driver: Driver, ridge: int, law: Climb, active: Flags, distances: float | np.ndarray
) -> Array:
    """For each replicate, the furthest point that floating point holds. Any replicates come first."""

    def along(part: Driver, _: Array, law_point: Array) -> Array:
        inputs = part.xp.concatenate(
            [part.full(0.0, 1) + np.resize(distances, len(_REPORTED)), law_point], -1
        )
        return part.replicates_first(part.transform(_FurthestOnRidge(ridge), part.replicates_last(inputs)))

    return driver.update(active, along, driver.full(0.0, driver.box.dimension), law.u)


def _runaway_on(objective: Objective, ridge: int) -> np.ndarray:
    """For each coordinate, whether it runs down along this ridge, and whether it runs up."""
    goals = objective.ridges().limits[ridge][0].runaway
    return np.array(
        [[goals.get(name) == c.lower, goals.get(name) == c.upper] for name, c in objective.space.items()]
    )


def with_limits(driver: Driver, optimum: Optimum, laws: Sequence[Climb]) -> Optimum:
    """The optimum, or where a law is at least as high, the ridge that ends in it."""
    xp = driver.xp
    best_ridge, height = driver.full(NO_LIMIT), driver.full(-np.inf)
    for ridge, law in enumerate(laws):
        is_higher = law.converged & (law.value > height)
        best_ridge = xp.where(is_higher, ridge, best_ridge)
        height = xp.where(is_higher, law.value, height)
    beats_optimum = xp.isfinite(height) & ~(optimum.value > height + SAME_HEIGHT)
    for ridge, law in enumerate(laws):
        ends_here = beats_optimum & (best_ridge == ridge)
        if not driver.needs(ends_here):
            continue
        on_ridge = optimum._replace(
            u=points_on_ridge(driver, ridge, law, ends_here, _REPORTED),
            value=height,
            code=driver.full(np.int8(status.NO_FINITE_MAXIMUM)),
            runaway=_runaway_on(driver.objective, ridge) & driver.full(True, 1, 1),
            limit=driver.full(np.int8(ridge)),
        )
        optimum = choose(ends_here, on_ridge, optimum)
    return optimum
