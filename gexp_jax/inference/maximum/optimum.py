"""`Optimum`: the record of a maximum, and the verdict on the point at which a search has ended."""

import enum
from typing import NamedTuple

import numpy as np

from gexp_jax import status
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.constraints import AboveEdge, BelowEdge
from gexp_jax.numerics.linalg import Factorisation, diagonal, dot, largest
from gexp_jax.numerics.pytree import Array, array_module
from gexp_jax.numerics.solvers.box import Box, over_lanes
from gexp_jax.numerics.solvers.newton import polish
from gexp_jax.numerics.solvers.walks import Spot
from gexp_jax.numerics.space import Space

NO_LIMIT = np.int8(-1)
SAME_HEIGHT = 1e-6
WIDEST_PEAK = 1e5  # in units: a point with a larger standard error is no peak

_REMOTE = 25.0  # in units: a climb that ends so far from its start without a peak was on a ridge


class Rounding(enum.IntEnum):
    """What is known of the rounding in an optimum."""

    BOUNDED = 0  # the compiled program's own bounds show that it is small
    CONFIRMED = 1  # the referee agrees
    SUPPLIED = 2  # the compiled program is wrong here, and the numbers are the referee's or NaN
    UNCHECKED = 3  # the referee cannot evaluate this formula


class Spike(enum.IntEnum):
    """The failure time on which a spike of density makes a likelihood unbounded."""

    SMALLEST = -1
    NONE = 0
    LARGEST = 1


class Searched(enum.IntEnum):
    """The part that a sample has played in the search of its batch."""

    AS_USUAL = 0
    NEAREST = 1  # one climb, as the user asked
    AUDITED = 2  # the learned starts were compared with the full search, and they agree
    MISSED = 3  # they ended lower, so it has the full search's result


class Optimum(NamedTuple):
    """A maximum in unconstrained coordinates. In a batch, the replicates are on the first axis."""

    u: Array
    value: Array
    covariance: Array
    skew: Array  # the third derivatives contracted with the covariance; None below order 3
    code: Array
    runaway: Array  # (d, 2): the coordinates that run down, and up
    peak: Array  # the highest interior maximum that was met; NaN if none was
    peak_value: Array
    limit: Array  # which of the objective's limits the ridge ends in
    local: Array  # whether this is that peak, although higher ground was found
    rounding: Array = np.int8(Rounding.BOUNDED)
    spike: Array = np.int8(Spike.NONE)
    searched: Array = np.int8(Searched.AS_USUAL)


class Summit(NamedTuple):
    """The best point of a search, with any replicates last."""

    u: Array
    value: Array
    is_peak: Array
    runaway: Array  # (d, 2): each coordinate's level directions, down and up
    peak: Spot  # the highest interior maximum that was met


def data_edges(space: Space) -> np.ndarray:
    """Of shape (d, 2): the ends of the coordinates at which a support meets an observation."""
    return np.array([[isinstance(c, AboveEdge), isinstance(c, BelowEdge)] for c in space.constraints])


def summary_at(expansion: Expansion) -> tuple[Array, Array]:
    """The `covariance` and `skew` of an `Optimum`."""
    covariance = Factorisation(-expansion.hessian).inverse()
    if expansion.third is None:
        return covariance, None
    return covariance, sum(dot(row, third) for row, third in zip(covariance, expansion.third))


def is_sharp(u: Array, hessian: Array, covariance: Array, box: Box, widest: float = WIDEST_PEAK) -> Array:
    """Whether the curvature stands clear of rounding, and no standard error is above `widest` units.

    Where huge terms cancel, noise has peaks of its own.
    """
    variances = diagonal(covariance)
    is_resolved = largest(-diagonal(hessian) * variances) < box.eps**-0.75
    return is_resolved & (largest(variances / box.units(u) ** 2) < widest**2)


def is_interior_peak(
    u: Array, hessian: Array, covariance: Array, box: Box, widest: float = WIDEST_PEAK
) -> Array:
    """Whether a point at which Newton has stopped is a true maximum, and no end of a ridge."""
    return box.contains(u).all(0) & is_sharp(u, hessian, covariance, box, widest)


def optimum_at(u: Array, value: Array, moments: tuple[Array, Array], is_peak: Array) -> Optimum:
    """One with no ridge, which is `ok` if it is a peak. Any replicates come last."""
    xp, lanes = array_module(u, value), np.shape(value)
    return Optimum(
        u,
        value,
        *moments,
        code=xp.where(is_peak, np.int8(status.OK), np.int8(status.NOT_CONVERGED)),
        runaway=xp.zeros((len(u), 2, *lanes), bool),
        peak=xp.where(is_peak, u, np.nan),
        peak_value=xp.where(is_peak, value, -np.inf),
        limit=xp.full(lanes, NO_LIMIT),
        local=xp.zeros(lanes, bool),
        rounding=xp.full(lanes, Rounding.BOUNDED, np.int8),
        spike=xp.full(lanes, Spike.NONE, np.int8),
        searched=xp.full(lanes, Searched.AS_USUAL, np.int8),
    )


def beyond(distance: float, start: Array, u: Array, box: Box) -> Array:
    """Of shape (d, 2, *lanes): the coordinates that have gone so many units down, and up."""
    travelled = (u - start) / box.units(start)
    return array_module(travelled).stack([travelled < -distance, travelled > distance], 1)


def _infinite_edges(space: Space, u: Array, gradient: Array) -> Array:
    """Where the density is infinite at an observation, the likelihood never levels off towards it."""
    xp = array_module(u, gradient)
    is_rising, is_near = xp.stack([-gradient, gradient], 1) > 1e-3, xp.stack([-u, u], 1) > 0.8 * _REMOTE
    return over_lanes(data_edges(space), u) & is_rising & is_near


def judged(space: Space, start: Array, summit: Summit, expansion: Expansion) -> Optimum:
    """The optimum at a summit, from the expansion there. Any replicates come last."""
    xp, box, u, moments = array_module(summit), Box.of(space), summit.u, summary_at(expansion)
    is_resolved = is_sharp(u, expansion.hessian, moments[0], box, np.inf)
    has_no_verdict = ~(summit.is_peak & is_resolved) & ~summit.runaway.any((0, 1))
    stranded = beyond(_REMOTE, start, u, box) & has_no_verdict  # it was stopped by floating point
    infinite = _infinite_edges(space, u, expansion.gradient)
    runaway = xp.where(infinite.any((0, 1)), infinite, summit.runaway | stranded)
    closed = np.array([[c.closed_lower, c.closed_upper] for c in space.constraints])
    at_edge = runaway & over_lanes(closed, u) & ~infinite
    is_on_edge = at_edge.any((0, 1))
    verdicts = [
        (~xp.isfinite(summit.value), status.NOT_CONVERGED),
        ((runaway & ~at_edge).any((0, 1)), status.NO_FINITE_MAXIMUM),
        (summit.is_peak & is_on_edge, status.BOUNDARY),
        (summit.is_peak & ~is_on_edge & is_interior_peak(u, expansion.hessian, moments[0], box), status.OK),
    ]
    code = xp.select(*map(list, zip(*verdicts)), status.NOT_CONVERGED).astype(np.int8)
    is_ok = code == status.OK
    top = Spot(polish(u, expansion, is_ok), summit.value)
    peak = top.where(is_ok, summit.peak)
    found = optimum_at(*top, moments, is_ok)
    return found._replace(code=code, runaway=runaway, peak=peak.u, peak_value=peak.value)
