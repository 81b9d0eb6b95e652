"""Adaptive Clenshaw-Curtis quadrature with a fixed number of panels, so that it runs under `jit`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.numerics.arrays import Array, Real

# A rule with nodes at a panel's ends cannot miss a cliff that lies beside one.
POINTS = np.polynomial.chebyshev.chebpts2(17)
TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(POINTS, 16))
_MEANS = np.zeros(17)  # of the Chebyshev polynomials over a panel; those of odd degree have mean 0
_MEANS[::2] = 1 / (1 - np.arange(0, 17, 2) ** 2)
WEIGHTS = _MEANS @ TO_SERIES

_ROUND_TRIP = 1e-6  # the error of a position that has been turned into a time and back

PANELS_FOR_JUMPS = 150
"""Enough for a piecewise formula: to close in on a jump takes about 25 panels, and on a kink 12."""


class Integrands(NamedTuple):
    """Functions at the nodes of some panels. Each is exp(logs) × factors, and 0 where that is no number."""

    logs: Array  # (integrands, panels, nodes), or (integrands, nodes) for a rule without panels
    factors: Any = 1.0  # an array like `logs`, or one that broadcasts against it
    notes: Any = None  # (..., panels, nodes): whatever the caller wants to have kept

    @property
    def works(self) -> Array:
        return (self.logs < jnp.inf) & jnp.isfinite(self.factors)


class Measures(NamedTuple):
    """The integrals of several integrands over each panel. Each field has shape (integrands, panels)."""

    sums: Array
    sizes: Array  # the integrals of the absolute values
    errors: Array
    brinks: Array  # the greatest height, in a panel where the integrand fails at some node

    @property
    def doubts(self) -> Array:
        """The errors, with the brinks added: halving a panel shrinks its brink only if it is harmless."""
        return self.errors + self.brinks


class Panels(NamedTuple):
    """Panels, of which the unused have no width. Their measures are in units of exp(`shift`)."""

    bounds: Array  # (2, panels)
    shift: Array  # (integrands,)
    measures: Measures
    notes: Array

    def in_units_of(self, shift: Array) -> Measures:
        ratio = jnp.exp(self.shift - shift)[:, None]
        return Measures(*(ratio * field for field in self.measures))


def between(breaks: Array) -> Array:
    """The bounds of the panels between some increasing points."""
    return jnp.stack([breaks[:-1], breaks[1:]])


def nodes_in(bounds: Array, shares: np.ndarray = (POINTS + 1) / 2) -> Array:
    return bounds[0][:, None] + (bounds[1] - bounds[0])[:, None] * shares[None]


def weights_in(bounds: Array, shares: np.ndarray = WEIGHTS) -> Array:
    return (bounds[1] - bounds[0])[:, None] * shares[None]


def roughness(heights: Array) -> Array:
    """The error on a panel of width 1 is taken to be its last Chebyshev coefficients, which overstates it."""
    return abs(heights @ TO_SERIES[-3:].T).sum(-1)


def measure(bounds: Array, found: Integrands, least_shift: Real | None = None) -> Panels:
    """The panels with these bounds, from the integrands at their nodes."""
    bounds, found = lax.stop_gradient((bounds, found))
    works, widths = found.works, (bounds[1] - bounds[0])[None]
    if least_shift is None:
        least_shift = cast(float, jnp.finfo(bounds.dtype).min)
    shift = jnp.maximum(jnp.where(works, found.logs, -jnp.inf).max((1, 2)), least_shift)
    heights = jnp.where(works, jnp.exp(found.logs - shift[:, None, None]) * found.factors, 0)
    measures = Measures(
        sums=widths * (heights @ WEIGHTS),
        sizes=widths * (abs(heights) @ WEIGHTS),
        errors=widths * roughness(heights),
        brinks=jnp.where(works.all(-1), 0, abs(heights).max(-1)),
    )
    return Panels(bounds, shift, measures, found.notes)


def _badness(measures: Measures) -> Array:
    """Each panel's share of the relative errors."""
    totals = measures.sizes.sum(1, keepdims=True)
    return (measures.doubts / jnp.where(totals > 0, totals, 1)).sum(0)


def _on_each(function: Callable[..., Array], *panels: Panels) -> tuple[Array, Measures, Array]:
    """`function(axis, ...)` of the bounds, measures and notes, given the axis that counts their panels."""
    over_last = functools.partial(jax.tree.map, functools.partial(function, -1))
    bounds, measures = over_last(*((each.bounds, each.measures) for each in panels))
    return bounds, measures, jax.tree.map(functools.partial(function, -2), *(each.notes for each in panels))


def refine(integrands: Callable[[Array], Integrands], first: Panels, count: int, target: Real) -> Panels:
    """Halves the worst panel until the relative error meets the target, or all `count` panels are in use.

    `integrands` takes nodes of shape (panels, nodes). The result carries no derivative.
    """

    def unfinished(state: tuple[Panels, jax.Array]) -> Array:
        panels, used = state
        return (_badness(panels.measures).sum() > target) & (used < count)

    def halve(state: tuple[Panels, jax.Array]) -> tuple[Panels, jax.Array]:
        panels, used = state
        worst = jnp.argmax(_badness(panels.measures))
        low, high = panels.bounds[:, worst]
        bounds = between(jnp.stack([low, (low + high) / 2, high]))
        halves = measure(bounds, integrands(nodes_in(bounds)), panels.shift)

        def place(axis: int, old: Array, new: Array) -> Array:
            # The left half replaces the worst panel, and the right half takes the first unused slot.
            # Under `vmap`, `where` is many times quicker than an assignment.
            slots = np.arange(count).reshape(-1, *[1] * (-1 - axis))
            left, right = jnp.split(new, 2, axis)
            return jnp.where(slots == worst, left, jnp.where(slots == used, right, old))

        rescaled = panels._replace(measures=panels.in_units_of(halves.shift))
        bounds, measures, notes = _on_each(place, rescaled, halves)
        return Panels(bounds, halves.shift, measures, notes), used + 1

    def with_spares(axis: int, field: Array) -> Array:
        padding = [(0, 0)] * field.ndim
        padding[axis] = (0, count - field.shape[axis])
        return jnp.pad(field, padding)

    bounds, measures, notes = _on_each(with_spares, first)
    start = Panels(bounds, first.shift, measures, notes), jnp.array(first.bounds.shape[1])
    return lax.stop_gradient(lax.while_loop(unfinished, halve, start)[0])


def adapt(integrands: Callable[[Array], Integrands], breaks: Array, count: int, target: float) -> Panels:
    """`refine`, from the panels between some increasing points."""
    bounds = between(breaks)
    return refine(integrands, measure(bounds, integrands(nodes_in(bounds))), count, target)


def held_at_their_times(
    bounds: Array, time_at: Callable[[Array], Array], position_of: Callable[[Array], Array]
) -> Array:
    """The panels' bounds, with the derivatives that keep each at its time as the parameters move.

    A piecewise formula changes at a set time, and so at a probability that moves. Bounds that stood still
    would leave that movement out of the derivatives of an integral over probabilities.
    """
    bounds = bounds.ravel()
    times = lax.stop_gradient(jax.vmap(time_at)(bounds))
    # Far in a tail a time is rounded or cut off, and does not lead back to its bound.
    leads_back = jnp.abs(lax.stop_gradient(jax.vmap(position_of)(times)) - bounds) < _ROUND_TRIP
    is_held = leads_back & (bounds > bounds.min()) & (bounds < bounds.max())
    central = times[jnp.argmin(jnp.where(leads_back, jnp.abs(bounds), jnp.inf))]
    positions = jax.vmap(position_of)(jnp.where(is_held, times, central))
    movement = jnp.where(is_held, positions - lax.stop_gradient(positions), 0)
    return (bounds + movement).reshape(2, -1)
