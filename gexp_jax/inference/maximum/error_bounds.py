"""How far rounding may have moved the numbers of an optimum, from the bounds that its kernel computes."""

from typing import NamedTuple

import numpy as np

from gexp_jax import status
from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.optimum import NO_LIMIT, Optimum, Rounding
from gexp_jax.inference.maximum.per_replicate import choose
from gexp_jax.numerics.arrays import Flags, Matrices, Points, Values
from gexp_jax.numerics.compiler.derivatives import Wanted
from gexp_jax.numerics.compiler.rounding import tolerance
from gexp_jax.numerics.linalg import diagonal, dot, identity_over, largest
from gexp_jax.numerics.pytree import array_module

# A bound is over ten times the error, so one of 1e-6 leaves the sixth digit right.
_LARGEST_BOUND = 100  # times the tolerance of a value


class RelativeErrors(NamedTuple):
    """Bounds on the relative errors of an optimum's value, of its point, and of its covariance and skew."""

    value: Values
    point: Values
    moments: Values


def _sensitivity(optimum: Optimum, units: Points, on_edge: Flags) -> Matrices:
    """How much an error in the gradient moves the point. Any replicates are last."""
    xp, covariance = array_module(optimum), abs(optimum.covariance)
    # Without a maximum there is no covariance, and the units show whether rounding may be the cause.
    is_known = xp.isfinite(covariance) & (optimum.code <= status.BOUNDARY)
    covariance = xp.where(is_known, covariance, identity_over(units) * units**2)
    return xp.where(on_edge[:, None] | on_edge[None], 0, covariance)


def relative_errors(driver: Driver, optimum: Optimum, order: int) -> RelativeErrors:
    xp, optimum = driver.xp, driver.replicates_last(optimum)
    errors = driver.expand(optimum.u, order, wanted=Wanted.ERRORS)
    units, on_edge = driver.box.units(optimum.u), xp.any(optimum.runaway, 1)
    covariance = _sensitivity(optimum, units, on_edge)
    variances = xp.where(on_edge, 1, diagonal(covariance))

    point = largest(dot(errors.gradient, covariance) / units)
    moments = largest(xp.stack([dot(row, dot(row, errors.hessian)) for row in covariance]) / variances)
    if errors.third is not None:
        skew_error = xp.stack([dot(*rows) for rows in zip(covariance, errors.third)]).sum(0)
        shift = xp.abs(dot(xp.nan_to_num(optimum.skew), xp.nan_to_num(optimum.covariance)))
        moments = xp.maximum(moments, largest(dot(skew_error, covariance) / (units + shift)))
    value = errors.value / (1 + xp.abs(optimum.value))
    return RelativeErrors(value, point, xp.where(optimum.code == status.BOUNDARY, 0, moments))


def _is_too_large(bound: Values) -> Flags:
    return ~(bound <= _LARGEST_BOUND * tolerance(bound.dtype))


def is_doubtful(optimum: Optimum, bounds: RelativeErrors) -> Flags:
    """A ridge reports only its value. It is doubtful if rounding stopped the search, as before a peak."""
    was_stopped = (bounds.value > tolerance(bounds.value.dtype) / 2) & (optimum.limit == NO_LIMIT)
    is_noisy = _is_too_large(bounds.point) | _is_too_large(bounds.moments)
    is_ridge = optimum.code == status.NO_FINITE_MAXIMUM
    return array_module(optimum).isfinite(optimum.value) & (was_stopped | (is_noisy & ~is_ridge))


def without_doubtful_numbers(optimum: Optimum, bounds: RelativeErrors) -> Optimum:
    """Where there is no referee: a doubtful covariance is NaN, and a doubtful point has not converged."""
    has_estimate = optimum.code <= status.BOUNDARY
    is_lost = has_estimate & _is_too_large(bounds.point)
    is_spoiled = is_lost | (has_estimate & _is_too_large(bounds.moments))
    blank = optimum._replace(covariance=np.nan * optimum.covariance, rounding=np.int8(Rounding.SUPPLIED))
    if optimum.skew is not None:
        blank = blank._replace(skew=np.nan * optimum.skew)
    optimum = choose(is_spoiled, blank, optimum)
    code = array_module(optimum).where(is_lost, np.int8(status.NOT_CONVERGED), optimum.code)
    return optimum._replace(code=code)
