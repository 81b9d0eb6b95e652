"""Makes sure that the numbers of an optimum do not come from rounding.

The referee checks a single fit. In a batch, bounds on the rounding error pick out the doubtful replicates,
and the referee checks those and one more. Under `jit` there is no referee, so a doubtful number is NaN.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from gexp_jax import status
from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.optimum import NO_LIMIT, Optimum, Rounding
from gexp_jax.inference.maximum.per_replicate import choose, rows_of, with_rows
from gexp_jax.inference.maximum.searches import at_point, replicates_last
from gexp_jax.inference.maximum.verdict import MaximumReferee
from gexp_jax.numerics.compiler.derivatives import Wanted
from gexp_jax.numerics.compiler.rounding import tolerance
from gexp_jax.numerics.linalg import Factorisation, diagonal, dot, identity_over, largest
from gexp_jax.numerics.pytree import Array, host

# A bound is over ten times the error, so one of 1e-6 leaves the sixth digit right.
_LARGEST_BOUND = 100  # times the tolerance of a value
_COLLINEAR = 20.0  # as a variance inflation factor
_ROUTINE_WORK = 1e6  # in microseconds; a larger fit goes to the referee only if it is doubtful


class RelativeErrors(NamedTuple):
    """Bounds on the relative errors of an optimum's value, of its point, and of its covariance and skew."""

    value: Array
    point: Array
    moments: Array


def _error_bounds(driver: Driver, optimum: Optimum, order: int) -> RelativeErrors:
    xp, optimum = driver.xp, replicates_last(driver, optimum)
    errors = driver.expand(optimum.u, order, wanted=Wanted.ERRORS)
    units, on_edge = driver.box.units(optimum.u), optimum.runaway.any(1)
    # Without a maximum there is no covariance, and the units show whether rounding may be the cause.
    covariance = abs(optimum.covariance)
    is_known = xp.isfinite(covariance) & (optimum.code <= status.BOUNDARY)
    covariance = xp.where(is_known, covariance, identity_over(units) * units**2)
    covariance = xp.where(on_edge[:, None] | on_edge[None], 0, covariance)
    variances = xp.where(on_edge, 1, diagonal(covariance))

    point = largest(dot(errors.gradient, covariance) / units)
    moments = largest(xp.stack([dot(row, dot(row, errors.hessian)) for row in covariance]) / variances)
    if errors.third is not None:
        skew_error = xp.stack([dot(*rows) for rows in zip(covariance, errors.third)]).sum(0)
        shift = abs(dot(xp.nan_to_num(optimum.skew), xp.nan_to_num(optimum.covariance)))
        moments = xp.maximum(moments, largest(dot(skew_error, covariance) / (units + shift)))
    value = errors.value / (1 + abs(optimum.value))
    return RelativeErrors(value, point, xp.where(optimum.code == status.BOUNDARY, 0, moments))


def _is_collinear(driver: Driver, optimum: Optimum) -> Array:
    covariance = replicates_last(driver, optimum.covariance)
    inflation = largest(diagonal(covariance) * diagonal(Factorisation(covariance).inverse()))
    return (optimum.code == status.OK) & (inflation > _COLLINEAR)


def _with_fresh_moments(driver: Driver, optimum: Optimum, order: int, is_collinear: Array) -> Optimum:
    """A climb's last Hessian is a tiny step from its peak, and a near-singular one magnifies that step."""

    def recomputed(part: Driver, old: Optimum) -> Optimum:
        fresh = at_point(part, replicates_last(part, old.u), order)
        is_known = part.xp.isfinite(fresh.covariance).all((-2, -1))
        return choose(is_known, old._replace(covariance=fresh.covariance, skew=fresh.skew), old)  # type: ignore[no-any-return]

    return driver.update(is_collinear, recomputed, optimum)


def _is_too_large(bound: Array) -> Array:
    return ~(bound <= _LARGEST_BOUND * tolerance(bound.dtype))


def _without_doubtful_numbers(optimum: Optimum, bounds: RelativeErrors) -> Optimum:
    has_estimate = optimum.code <= status.BOUNDARY
    is_lost = has_estimate & _is_too_large(bounds.point)
    is_doubtful = is_lost | (has_estimate & _is_too_large(bounds.moments))
    blank = optimum._replace(
        covariance=np.nan,
        skew=None if optimum.skew is None else np.nan,
        rounding=np.int8(Rounding.SUPPLIED),
    )
    optimum = choose(is_doubtful, blank, optimum)
    return choose(is_lost, optimum._replace(code=np.int8(status.NOT_CONVERGED)), optimum)  # type: ignore[no-any-return]


def _is_doubtful(optimum: Optimum, bounds: RelativeErrors) -> Array:
    """A ridge reports only its value. It is doubtful if rounding stopped the search, as before a peak."""
    was_stopped = (bounds.value > tolerance(bounds.value.dtype) / 2) & (optimum.limit == NO_LIMIT)
    is_noisy = _is_too_large(bounds.point) | _is_too_large(bounds.moments)
    is_ridge = optimum.code == status.NO_FINITE_MAXIMUM
    return np.isfinite(optimum.value) & (was_stopped | (is_noisy & ~is_ridge))


def _certified_alone(driver: Driver, optimum: Optimum, order: int) -> Optimum:
    objective = driver.objective
    if optimum.limit != NO_LIMIT or not np.isfinite(optimum.value):
        return optimum  # the height of a known ridge comes from the fit of its law
    referee = MaximumReferee(objective, order)
    if referee.work <= _ROUTINE_WORK:
        return referee.verdict(optimum)
    if not objective.has_error_bounds:
        return optimum._replace(rounding=np.int8(Rounding.UNCHECKED))
    bounds = _error_bounds(driver, optimum, order)
    if not referee.can_evaluate:
        optimum = optimum._replace(rounding=np.int8(Rounding.UNCHECKED))
    if math.isfinite(referee.work) and _is_doubtful(optimum, bounds):
        return referee.verdict(optimum)
    return host(_without_doubtful_numbers(optimum, bounds))  # type: ignore[no-any-return]


def _one_of(objective: Objective, row: int) -> Objective:
    """Without the rows that pad it, which would only slow the referee."""
    data = rows_of(host(objective.data), row)
    return objective.with_data(data.trimmed() if isinstance(data, Sample) else data, batched=False)


def _with_verdicts(objective: Objective, optimum: Optimum, rows: np.ndarray, order: int) -> Optimum:
    changed = {}
    for row in rows:
        verdict = MaximumReferee(_one_of(objective, row), order).verdict(rows_of(optimum, row))
        if verdict.rounding == Rounding.SUPPLIED:
            changed[row] = verdict
    if not changed:
        return optimum
    return with_rows(optimum, list(changed), jax.tree.map(lambda *rows: np.stack(rows), *changed.values()))


def _bounds_of_batch(driver: Driver, optimum: Optimum, order: int, is_collinear: Array) -> RelativeErrors:
    """The package's own formulas lose no digits, so a clear peak of one needs no bounds."""

    def bounded(part: Driver, _: RelativeErrors, chosen: Optimum) -> RelativeErrors:
        return _error_bounds(part, chosen, order)

    model, needed = getattr(driver.objective, "model", None), driver.full(driver.objective.has_error_bounds)
    if isinstance(model, Family) and model.definition.key:
        needed &= (optimum.code != status.OK) | is_collinear
    return driver.update(needed, bounded, RelativeErrors(*np.zeros((3, *driver.lanes))), optimum)


def _certified_batch(driver: Driver, optimum: Optimum, order: int, is_collinear: Array) -> Optimum:
    objective, bounds = driver.objective, _bounds_of_batch(driver, optimum, order, is_collinear)
    work, doubtful = MaximumReferee(_one_of(objective, 0), order).work, _is_doubtful(optimum, bounds)
    if math.isinf(work):
        return host(_without_doubtful_numbers(optimum, bounds))  # type: ignore[no-any-return]
    trusted = np.flatnonzero((optimum.code <= status.BOUNDARY) & ~doubtful)
    optimum = _with_verdicts(objective, optimum, np.flatnonzero(doubtful), order)
    if work > _ROUTINE_WORK:
        return optimum
    unchecked, count = trusted[np.argsort(-bounds.moments[trusted], kind="stable")], 1
    while len(unchecked):  # from the least sure onwards, for as long as the referee finds faults
        checked = _with_verdicts(objective, optimum, unchecked[:count], order)
        if checked is optimum:
            break
        optimum, unchecked, count = checked, unchecked[count:], 4 * count
    return optimum


def with_supplied_thirds(objective: Objective, optimum: Optimum, third: np.ndarray) -> np.ndarray:
    """The third derivatives at an optimum, with the referee's wherever it supplied that optimum."""
    optimum, data, third = host(optimum), host(objective.data), np.array(third)
    is_supplied = (optimum.rounding == Rounding.SUPPLIED) & (optimum.code == status.OK)
    for row in map(tuple, np.argwhere(is_supplied)):
        referee = MaximumReferee(objective.with_data(rows_of(data, row), batched=False), 3)
        if math.isfinite(referee.work):
            third[row] = referee.third_derivatives(optimum.u[row])
    return third


def certified(driver: Driver, optimum: Optimum, order: int) -> Optimum:
    """The optimum, in which every number is right to six digits, or NaN, or has a status that warns of it."""
    if not driver.eager and not driver.objective.has_error_bounds:
        return optimum
    with np.errstate(all="ignore"):
        is_collinear = _is_collinear(driver, optimum)
        optimum = _with_fresh_moments(driver, optimum, order, is_collinear)
        if not driver.eager:
            return _without_doubtful_numbers(optimum, _error_bounds(driver, optimum, order))
        if driver.objective.batched:
            return _certified_batch(driver, optimum, order, is_collinear)
        return _certified_alone(driver, optimum, order)
