"""Makes sure that the numbers of an optimum do not come from rounding.

The referee checks a single fit. In a batch, bounds on the rounding error pick out the doubtful replicates,
and the referee checks those and one more. Under `jit` there is no referee, so a doubtful number is NaN.
"""

import math

import jax
import numpy as np

from gexp_jax import status
from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.error_bounds import (
    RelativeErrors,
    is_doubtful,
    relative_errors,
    without_doubtful_numbers,
)
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.optimum import NO_LIMIT, Optimum, Rounding
from gexp_jax.inference.maximum.per_replicate import choose, rows_of, with_rows
from gexp_jax.inference.maximum.searches import at_point
from gexp_jax.inference.maximum.verdict import MaximumReferee
from gexp_jax.numerics.arrays import Array, Flags
from gexp_jax.numerics.linalg import Factorisation, diagonal, largest
from gexp_jax.numerics.pytree import array_module, host

_COLLINEAR = 20.0  # as a variance inflation factor
_ROUTINE_WORK = 1e6  # in microseconds; a larger fit goes to the referee only if it is doubtful
_WIDENING = 4  # after a fault, the referee checks so many times as many replicates


def _is_collinear(driver: Driver, optimum: Optimum) -> Flags:
    covariance = driver.replicates_last(optimum.covariance)
    inflation = largest(diagonal(covariance) * diagonal(Factorisation(covariance).inverse()))
    return (optimum.code == status.OK) & (inflation > _COLLINEAR)


def _with_fresh_moments(driver: Driver, optimum: Optimum, order: int, is_collinear: Flags) -> Optimum:
    """A climb's last Hessian is a tiny step from its peak, and a near-singular one magnifies that step."""

    def recomputed(part: Driver, old: Optimum) -> Optimum:
        fresh = at_point(part, part.replicates_last(old.u), order)
        is_known = part.xp.isfinite(fresh.covariance).all((-2, -1))
        return choose(is_known, old._replace(covariance=fresh.covariance, skew=fresh.skew), old)

    return driver.update(is_collinear, recomputed, optimum)


def _certified_under_jit(driver: Driver, optimum: Optimum, order: int) -> Optimum:
    bounds = relative_errors(driver, optimum, order)
    rounding = driver.xp.where(is_doubtful(optimum, bounds), np.int8(Rounding.DOUBTFUL), optimum.rounding)
    return without_doubtful_numbers(optimum._replace(rounding=rounding), bounds)


def _certified_alone(driver: Driver, optimum: Optimum, order: int) -> Optimum:
    objective = driver.objective
    if optimum.limit != NO_LIMIT or not np.isfinite(optimum.value):
        return optimum  # the height of a known ridge comes from the fit of its law
    referee = MaximumReferee(objective, order)
    if referee.work <= _ROUTINE_WORK:
        return referee.verdict(optimum)
    if not objective.has_error_bounds:
        return optimum._replace(rounding=np.int8(Rounding.UNCHECKED))
    bounds = relative_errors(driver, optimum, order)
    if not referee.can_evaluate:
        optimum = optimum._replace(rounding=np.int8(Rounding.UNCHECKED))
    if math.isfinite(referee.work) and is_doubtful(optimum, bounds):
        return referee.verdict(optimum)
    return host(without_doubtful_numbers(optimum, bounds))


def _referee_of(objective: Objective, row: int, order: int) -> MaximumReferee:
    """For one sample of a batch, without the rows that pad it, which would only slow the referee."""
    data = rows_of(host(objective.data), row)
    if isinstance(data, Sample):
        data = data.trimmed()
    return MaximumReferee(objective.with_data(data, batched=False), order)


def _corrections(objective: Objective, optimum: Optimum, rows: np.ndarray, order: int) -> dict[int, Optimum]:
    """The referee's optimum for each of these replicates in which it finds a fault."""
    verdicts = {row: _referee_of(objective, row, order).verdict(rows_of(optimum, row)) for row in rows}
    return {row: verdict for row, verdict in verdicts.items() if verdict.rounding == Rounding.SUPPLIED}


def _corrected(optimum: Optimum, corrections: dict[int, Optimum]) -> Optimum:
    if not corrections:
        return optimum
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *corrections.values())
    return with_rows(optimum, list(corrections), stacked)


def _is_built_in(objective: Objective) -> bool:
    model = getattr(objective, "model", None)
    return isinstance(model, Family) and bool(model.definition.key)


def _bounds_of_batch(driver: Driver, optimum: Optimum, order: int, is_collinear: Flags) -> RelativeErrors:
    """The package's own formulas lose no digits, so a clear peak of one needs no bounds."""

    def bounded(part: Driver, _: RelativeErrors, chosen: Optimum) -> RelativeErrors:
        return relative_errors(part, chosen, order)

    is_needed = driver.full(driver.objective.has_error_bounds)
    if _is_built_in(driver.objective):
        is_needed &= (optimum.code != status.OK) | is_collinear
    return driver.update(is_needed, bounded, RelativeErrors(*np.zeros((3, *driver.lanes))), optimum)


def _spot_checked(objective: Objective, optimum: Optimum, rows: np.ndarray, order: int) -> Optimum:
    """The referee takes these replicates in their order, for as long as it finds faults."""
    count = 1
    while len(rows):
        corrections = _corrections(objective, optimum, rows[:count], order)
        if not corrections:
            break
        optimum = _corrected(optimum, corrections)
        rows = rows[count:]
        count *= _WIDENING
    return optimum


def _certified_batch(driver: Driver, optimum: Optimum, order: int, is_collinear: Flags) -> Optimum:
    objective = driver.objective
    bounds = _bounds_of_batch(driver, optimum, order, is_collinear)
    work = _referee_of(objective, 0, order).work
    if math.isinf(work):
        return host(without_doubtful_numbers(optimum, bounds))
    doubtful = is_doubtful(optimum, bounds)
    trusted = np.flatnonzero((optimum.code <= status.BOUNDARY) & ~doubtful)
    optimum = _corrected(optimum, _corrections(objective, optimum, np.flatnonzero(doubtful), order))
    if work > _ROUTINE_WORK:
        return optimum
    least_sure_first = trusted[np.argsort(-bounds.moments[trusted], kind="stable")]
    return _spot_checked(objective, optimum, least_sure_first, order)


def with_supplied_thirds(objective: Objective, optimum: Optimum, third: Array) -> np.ndarray:
    """The third derivatives at an optimum, with the referee's wherever it supplied that optimum."""
    optimum, data, mended = host(optimum), host(objective.data), np.array(third)
    is_supplied = (optimum.rounding == Rounding.SUPPLIED) & (optimum.code == status.OK)
    for row in map(tuple, np.argwhere(is_supplied)):
        referee = MaximumReferee(objective.with_data(rows_of(data, row), batched=False), 3)
        if math.isfinite(referee.work):
            mended[row] = referee.third_derivatives(np.asarray(optimum.u[row]))
    return mended


def certified(driver: Driver, optimum: Optimum, order: int) -> Optimum:
    """The optimum, in which every number is right to six digits, or NaN, or has a status that warns of it."""
    if not driver.eager and not driver.objective.has_error_bounds:
        return optimum
    with np.errstate(all="ignore"):
        is_collinear = _is_collinear(driver, optimum)
        optimum = _with_fresh_moments(driver, optimum, order, is_collinear)
        if not driver.eager:
            return _certified_under_jit(driver, optimum, order)
        if driver.objective.batched:
            return _certified_batch(driver, optimum, order, is_collinear)
        return _certified_alone(driver, optimum, order)


def wants_referee(optimum: Optimum) -> Flags:
    """For an optimum that was found under `jit`, the replicates that the referee might mend."""
    return array_module(optimum).not_equal(optimum.rounding, Rounding.BOUNDED)
