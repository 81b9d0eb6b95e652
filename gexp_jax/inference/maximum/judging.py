"""The verdict on the point at which a search has ended: a peak, a boundary, a ridge, or none of these.

In this file any replicates are on the last axis.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from gexp_jax import status
from gexp_jax.inference.maximum.optimum import (
    NO_LIMIT,
    WIDEST_PEAK,
    Optimum,
    Rounding,
    Searched,
    Spike,
    Summit,
    data_edges,
)
from gexp_jax.numerics.arrays import Array, Codes, Flags, Matrices, Points
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.linalg import Factorisation, diagonal, dot, largest
from gexp_jax.numerics.pytree import array_module
from gexp_jax.numerics.solvers.box import Box, over_lanes
from gexp_jax.numerics.solvers.newton import polish
from gexp_jax.numerics.solvers.walks import Spot
from gexp_jax.numerics.space import Space

Directions = Bool[Array, "d 2 *lanes"]
"""A flag for each coordinate's way down, and for its way up."""

_REMOTE = 25.0  # in units: a climb that ends so far from its start without a peak was on a ridge
_NEAR_DATA_EDGE = 20.0  # the coordinate at which an end of the support all but touches an observation
_STILL_RISING = 1e-3  # a slope that a profile which levels off does not keep so far out
_DIGITS_LOST = 0.75  # the share of its digits that a Hessian may lose when it is inverted


class PeakMoments(NamedTuple):
    """The `covariance` and `skew` of an `Optimum`."""

    covariance: Matrices
    skew: Points | None


def moments_at(expansion: Expansion) -> PeakMoments:
    covariance = Factorisation(-expansion.hessian).inverse()
    if expansion.third is None:
        return PeakMoments(covariance, None)
    first, *others = (dot(row, third) for row, third in zip(covariance, expansion.third))
    return PeakMoments(covariance, sum(others, first))


def is_sharp(u: Points, hessian: Matrices, covariance: Matrices, box: Box, widest: float) -> Flags:
    """Whether the curvature stands clear of rounding, and no standard error is above `widest` units.

    Where huge terms cancel, noise has peaks of its own.
    """
    variances = diagonal(covariance)
    is_resolved = largest(-diagonal(hessian) * variances) < box.eps**-_DIGITS_LOST
    return is_resolved & (largest(variances / box.units(u) ** 2) < widest**2)


def is_interior_peak(
    u: Points, hessian: Matrices, covariance: Matrices, box: Box, widest: float = WIDEST_PEAK
) -> Flags:
    """Whether a point at which Newton has stopped is a true maximum, and no end of a ridge."""
    return box.contains(u).all(0) & is_sharp(u, hessian, covariance, box, widest)


def optimum_at(spot: Spot, moments: PeakMoments, is_peak: Flags) -> Optimum:
    """An optimum with no ridge, which is `ok` if it is a peak."""
    xp, lanes = array_module(spot), np.shape(spot.value)
    return Optimum(
        u=spot.u,
        value=spot.value,
        covariance=moments.covariance,
        skew=moments.skew,
        code=xp.where(is_peak, np.int8(status.OK), np.int8(status.NOT_CONVERGED)),
        runaway=xp.zeros((len(spot.u), 2, *lanes), bool),
        peak=xp.where(is_peak, spot.u, np.nan),
        peak_value=xp.where(is_peak, spot.value, -np.inf),
        limit=xp.full(lanes, NO_LIMIT),
        local=xp.zeros(lanes, bool),
        rounding=xp.full(lanes, Rounding.BOUNDED, np.int8),
        spike=xp.full(lanes, Spike.NONE, np.int8),
        searched=xp.full(lanes, Searched.AS_USUAL, np.int8),
    )


def beyond(distance: float, start: Points, u: Points, box: Box) -> Directions:
    """The coordinates that have gone so many units from the start."""
    travelled = (u - start) / box.units(start)
    return array_module(travelled).stack([travelled < -distance, travelled > distance], 1)


def _towards_infinite_density(space: Space, u: Points, gradient: Points) -> Directions:
    """Where the density is infinite at an observation, the likelihood never levels off towards it."""
    xp = array_module(u, gradient)
    is_rising = xp.stack([-gradient, gradient], 1) > _STILL_RISING
    is_near = xp.stack([-u, u], 1) > _NEAR_DATA_EDGE
    return over_lanes(data_edges(space), u) & is_rising & is_near


def _code(summit: Summit, runaway: Directions, at_closed_end: Directions, is_interior: Flags) -> Codes:
    """Each line overrules those before it."""
    xp = array_module(summit)
    code = xp.where(summit.is_peak & is_interior, status.OK, status.NOT_CONVERGED)
    code = xp.where(summit.is_peak & at_closed_end.any((0, 1)), status.BOUNDARY, code)
    code = xp.where((runaway & ~at_closed_end).any((0, 1)), status.NO_FINITE_MAXIMUM, code)
    code = xp.where(xp.isfinite(summit.value), code, status.NOT_CONVERGED)
    return code.astype(np.int8)


def judged(space: Space, start: Points, summit: Summit, expansion: Expansion) -> Optimum:
    """The optimum at a summit, from the expansion there."""
    xp, box, u = array_module(summit), Box.of(space), summit.u
    moments = moments_at(expansion)
    is_resolved = is_sharp(u, expansion.hessian, moments.covariance, box, np.inf)
    has_no_verdict = ~(summit.is_peak & is_resolved) & ~summit.runaway.any((0, 1))
    stopped_by_floating_point = beyond(_REMOTE, start, u, box) & has_no_verdict
    unbounded = _towards_infinite_density(space, u, expansion.gradient)
    runaway = xp.where(unbounded.any((0, 1)), unbounded, summit.runaway | stopped_by_floating_point)

    closed_ends = np.array([[c.closed_lower, c.closed_upper] for c in space.constraints])
    at_closed_end = runaway & over_lanes(closed_ends, u) & ~unbounded
    is_interior = is_interior_peak(u, expansion.hessian, moments.covariance, box)
    code = _code(summit, runaway, at_closed_end, is_interior)

    is_ok = code == status.OK
    top = Spot(polish(u, expansion, is_ok), summit.value)
    peak = top.where(is_ok, summit.peak)
    found = optimum_at(top, moments, is_ok)
    return found._replace(code=code, runaway=runaway, peak=peak.u, peak_value=peak.value)
