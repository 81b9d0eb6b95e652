"""Climbs of a likelihood in its straightened coordinates, for families whose ridges or edges are known."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gexp_jax import status
from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.drivers import driver_for
from gexp_jax.inference.maximum.judging import is_sharp
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.maximum.per_replicate import choose
from gexp_jax.inference.maximum.searches import at_point
from gexp_jax.inference.maximum.straightening import Straightened
from gexp_jax.numerics.arrays import Array, Flags, Points, Real, Values
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.linalg import Factorisation
from gexp_jax.numerics.solvers.box import over_lanes
from gexp_jax.numerics.solvers.newton import Ascent, hold, polish

_ITERATIONS = 60
_FLAT = 1e3  # in units: a point with a larger standard error is no peak


class Climb(NamedTuple):
    """Where Newton ended, in the usual coordinates. It has `converged` at a peak, or on the `edges`."""

    u: Float[Array, "*replicates d"]
    value: Values
    converged: Flags
    edges: Bool[Array, "*replicates d"]  # the coordinates on a closed end; the sign of `u` says which

    @property
    def is_peak(self) -> Flags:
        return self.converged & ~self.edges.any(-1)


class Climber:
    """Its points have any replicates first. `given` replaces some of the model's starting values."""

    def __init__(self, likelihood: Any, given: Mapping[str, Real] | None = None) -> None:
        self._straight = Straightened(likelihood)
        objective = likelihood
        if self._straight.moved:
            objective = self._straight
        self._driver = driver_for(objective)
        self._start = self._driver.replicates_first(self._driver.start(given or {}))

    def _converted(self, driver: Driver, points: Points, conversion: Callable[..., Points]) -> Points:
        if not self._straight.moved:
            return points
        return driver.transform(conversion, points)

    def _climb(self, driver: Driver, old: Climb, held: np.ndarray) -> Climb:
        xp, box = driver.xp, driver.box
        start = self._converted(driver, driver.replicates_last(old.u), Straightened.from_usual)
        end = driver.run(Ascent.at(start, 2, _ITERATIONS, over_lanes(held, start)))
        edges = self._straight.space.on_edges(end.u)
        gradient, curvature = hold(end.expansion, edges | end.held)
        is_inside = (box.contains(end.u) | edges).all(0)
        is_maximum = is_inside & is_sharp(end.u, -curvature, Factorisation(curvature).inverse(), box, _FLAT)
        polished = box.clip(polish(end.u, Expansion(end.value, gradient, -curvature), end.converged))
        u = self._converted(driver, polished, Straightened.to_usual)
        value = xp.where(xp.isnan(end.value), -np.inf, end.value)
        return driver.replicates_first(Climb(u, value, end.converged & is_maximum, edges))

    def climb(self, active: Flags, starts: Real = np.nan, held: np.ndarray | None = None) -> Climb:
        """From `starts`. Where a coordinate of those is NaN, from the usual start."""
        driver, d = self._driver, self._driver.box.dimension
        if held is None:
            held = np.zeros(d, bool)
        u = driver.xp.where(driver.xp.isnan(starts), self._start, starts).astype(self._start.dtype)
        before = Climb(u, driver.full(-np.inf), driver.full(False), driver.full(False, d))
        return driver.update(active, functools.partial(self._climb, held=held), before)

    def climb_holding(self, active: Flags, places: np.ndarray) -> Climb:
        """With each coordinate held at its entry of `places`, unless that is NaN."""
        return self.climb(active, places, ~np.isnan(places))


def settled_at(driver: Driver, found: Climb, order: int) -> Optimum:
    """The optimum at the end of a climb."""
    xp, optimum = driver.xp, at_point(driver, driver.replicates_last(found.u), order)
    code = xp.where(found.converged, status.BOUNDARY, status.NOT_CONVERGED)
    code = xp.where(found.is_peak, status.OK, code)
    edges = found.edges & found.converged[..., None]
    return optimum._replace(
        code=code.astype(np.int8),
        runaway=xp.stack([edges & (found.u < 0), edges & (found.u > 0)], -1),
        peak=choose(found.is_peak, found.u, np.nan),
        peak_value=xp.where(found.is_peak, optimum.value, -np.inf),
    )
