"""The referee's verdict on one optimum: it confirms the numbers, or supplies the right ones."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gexp_jax import status
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.optimum import WIDEST_PEAK, Optimum, Rounding, Spike, data_edges
from gexp_jax.numerics.arrays import Array, Real, Values
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.compiler.rounding import tolerance
from gexp_jax.numerics.referee.settling import Referee, as_floats, inverse_of, is_definite, settled

_AGREEMENT = 20  # times the tolerance of a value, which makes 2e-7
_NEWTON_STEPS = 48
_CONVERGED = 1e-4  # the last Newton step, as a share of the agreement that is asked for
_DAMPINGS = (0.0, *4.0 ** np.arange(-6, 9))
_NEAR = 0.5  # in units: a longer Newton step that gains nothing shows a ridge
_LONGEST_STEP = 4.0  # in units
_MOST_FAILURES = 3  # steps in a row that lead down, before a climb is given up
_REMOTE = 20.0  # in units: a climb that is still rising so far from its start is on a ridge
_RUNNING_AWAY = 4.0  # in units: on that ridge, the coordinates that have moved so far run away
_SHRINKING = 4  # of a step that has led down
_WORTH_CLIMBING = 0.05  # the gain that a Newton step must promise, where the search has reported a ridge
_WIDEST_NEW_PEAK = 1e3  # in units: where the search has seen no peak, a larger standard error shows a ridge


class PointReading(NamedTuple):
    """A point's value, the Newton step from it, and its `covariance` and `skew` as an `Optimum` has them."""

    is_concave: bool
    value: np.ndarray
    step: np.ndarray
    damped_step: np.ndarray
    gain: np.ndarray  # what the damped step promises
    covariance: np.ndarray
    skew: np.ndarray


class ClimbEnd(NamedTuple):
    """Where the referee's own climb has ended."""

    u: np.ndarray
    reading: PointReading
    is_peak: bool


def _objective_at(u: Sequence[Array], objective: Objective) -> Values:
    return objective(u)


def _length(step: np.ndarray, units: np.ndarray) -> float:
    return float(max(abs(as_floats(step)) / units))


def _damped_step(gradient: np.ndarray, curvature: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Newton's step, damped as by Levenberg and Marquardt until it leads up and is short enough; else 0."""
    for damping in _DAMPINGS:
        damped = curvature + np.diag(damping / units**2).astype(object)
        step = inverse_of(damped) @ gradient
        if is_definite(damped) and _length(step, units) <= _LONGEST_STEP:
            return step
    return 0 * gradient


def _summary(expansion: Expansion, free: np.ndarray, units: np.ndarray) -> PointReading:
    """The coordinates that are not free stay where they are, and have no variance."""
    covariance = np.zeros((len(free), len(free)), object)
    step, damped_step, skew = np.zeros((3, len(free)), object)
    is_concave, gain = True, 0
    if free.any():
        gradient = np.asarray(expansion.gradient)[free]
        curvature = -np.asarray(expansion.hessian)[np.ix_(free, free)]
        is_concave = is_definite(curvature)
        covariance[np.ix_(free, free)] = inverse_of(curvature)
        step = covariance[:, free] @ gradient
        damped_step[free] = _damped_step(gradient, curvature, units[free])
        gain = damped_step[free] @ gradient / 2
    if expansion.third is not None:
        skew = np.tensordot(covariance, expansion.third, 2)
    numbers = expansion.value, step, damped_step, gain, covariance, skew
    return PointReading(is_concave, *map(as_floats, numbers))


class MaximumReferee:
    """Checks an optimum of the objective of a single sample, with derivatives up to `order`."""

    def __init__(self, objective: Objective, order: int) -> None:
        self._order, self._space = order, objective.space
        self._are_real = np.array([constraint.is_real for constraint in objective.space.constraints])
        self._referee = Referee(_objective_at, len(self._are_real), objective)
        self._tolerance = _AGREEMENT * tolerance(jnp.result_type(float))
        self.can_evaluate = self._referee.can_evaluate
        self.work = self._referee.work(order)

    def _units(self, u: np.ndarray) -> np.ndarray:
        return np.where(self._are_real, 1 + abs(u), 1)

    def _readings(self, u: np.ndarray, free: np.ndarray) -> Iterator[PointReading]:
        units, order = self._units(u), self._order
        if not free.any():
            order = 0
        return self._referee.readings(u, units, order, functools.partial(_summary, free=free, units=units))

    def _agree(self, u: np.ndarray, first: PointReading, second: PointReading) -> bool:
        with np.errstate(all="ignore"):
            sd = np.sqrt(abs(np.diagonal(second.covariance)))
            shift = second.covariance @ second.skew
            gaps_and_sizes = [
                (first.value - second.value, 1 + abs(second.value)),
                (first.step - second.step, np.minimum(self._units(u), abs(u) + sd) + abs(second.step)),
                (first.covariance - second.covariance, sd * sd[:, None]),
                (first.covariance @ first.skew - shift, self._units(u) + abs(shift)),
            ]
        return all(np.all(abs(gap) <= self._tolerance * size) for gap, size in gaps_and_sizes)

    def _settled(self, u: np.ndarray, readings: Iterator[PointReading]) -> PointReading | None:
        return settled(readings, functools.partial(self._agree, u))

    def _claim(self, optimum: Optimum, reading: PointReading) -> PointReading:
        """The optimum as a reading. What it does not report is taken from the referee's."""
        claim = reading._replace(value=np.asarray(optimum.value))
        if optimum.code <= status.BOUNDARY:
            claim = claim._replace(step=np.zeros_like(optimum.u))
        if optimum.code != status.OK:
            return claim
        if optimum.skew is not None:
            claim = claim._replace(skew=optimum.skew)
        return claim._replace(covariance=np.asarray(optimum.covariance))

    def _has_converged(self, u: np.ndarray, reading: PointReading) -> bool:
        """The covariance may change far more quickly than the point, so the point must be nearly exact."""
        return bool((abs(reading.step) <= _CONVERGED * self._tolerance * self._units(u)).all())

    def _is_narrow(self, u: np.ndarray, reading: PointReading, widest: float) -> bool:
        return bool((np.diagonal(reading.covariance) < (widest * self._units(u)) ** 2).all())

    def _next_step(self, u: np.ndarray, reading: PointReading) -> np.ndarray | None:
        """None on level ground."""
        is_near_peak = reading.is_concave and _length(reading.step, self._units(u)) < _NEAR
        if is_near_peak or reading.gain > self._tolerance:
            return reading.damped_step
        return None

    def _travelled(self, start: np.ndarray, u: np.ndarray) -> np.ndarray:
        return (u - start) / self._units(start)

    def _climb(self, start: np.ndarray, free: np.ndarray, reading: PointReading, widest: float) -> ClimbEnd:
        """Newton's method from a point that has been read. It goes on where the search could not compute."""
        u, step, failures = start, self._next_step(start, reading), 0
        lowest, highest = self._space.limits(start)
        for _ in range(_NEWTON_STEPS):
            if reading.is_concave and self._has_converged(u, reading):
                return ClimbEnd(u, reading, is_peak=self._is_narrow(u, reading, widest))
            if step is None or failures == _MOST_FAILURES or max(abs(self._travelled(start, u))) > _REMOTE:
                break
            trial = u + step
            if (free & ((trial < lowest) | (trial > highest))).any():
                break
            there = self._settled(trial, self._readings(trial, free))
            if there is not None and there.value >= reading.value - self._tolerance:
                u, reading, failures = trial, there, 0
                step = self._next_step(u, reading)
            else:
                step, failures = step / _SHRINKING, failures + 1
        return ClimbEnd(u, reading, is_peak=False)

    def third_derivatives(self, u: np.ndarray) -> np.ndarray:
        return self._referee.expansion(u, self._units(u), 3)[3]

    def _with_true_value(self, optimum: Optimum) -> Optimum:
        u, nothing_free = np.asarray(optimum.u, float), np.zeros(len(optimum.u), bool)
        reading = self._settled(u, self._readings(u, nothing_free))
        if reading is None:
            return optimum._replace(rounding=np.int8(Rounding.UNCHECKED))
        if self._agree(u, self._claim(optimum, reading), reading):
            return optimum._replace(rounding=np.int8(Rounding.CONFIRMED))
        return _supplied(optimum, value=reading.value, code=status.NOT_CONVERGED)

    def _at_end_of_climb(self, optimum: Optimum, free: np.ndarray, end: ClimbEnd) -> Optimum:
        if end.is_peak:
            return _at_peak(optimum, free, end)
        travelled = self._travelled(np.asarray(optimum.u), end.u)
        if max(abs(travelled)) <= _REMOTE:
            return self._without_estimate(optimum)
        runaway = np.stack([travelled < -_RUNNING_AWAY, travelled > _RUNNING_AWAY], 1)
        optimum = _supplied(optimum, u=end.u, value=end.reading.value, runaway=runaway)
        return _supplied(optimum, code=status.NO_FINITE_MAXIMUM, covariance=np.nan)

    def _without_estimate(self, optimum: Optimum) -> Optimum:
        """For an optimum that the referee can neither confirm nor mend."""
        if optimum.code > status.BOUNDARY:
            return self._with_true_value(optimum)
        checked = self._with_true_value(optimum._replace(code=np.array(status.NOT_CONVERGED, np.int8)))
        return _supplied(checked, covariance=np.nan)

    def _confirmed(self, optimum: Optimum, reading: PointReading) -> Optimum:
        """A peak still gets the referee's Newton step, if that is long enough to mend a digit."""
        if optimum.code == status.OK and not self._has_converged(np.asarray(optimum.u), reading):
            optimum = _supplied(optimum, u=optimum.u + reading.step)
        return optimum._replace(rounding=np.int8(Rounding.CONFIRMED))

    def verdict(self, optimum: Optimum) -> Optimum:
        """The optimum, with its `rounding` set, and with the right numbers in place of wrong ones."""
        is_ridge = optimum.code == status.NO_FINITE_MAXIMUM
        if is_ridge and (optimum.spike != Spike.NONE or data_edges(self._space).any()):
            return self._with_true_value(optimum)  # it is known to be unbounded
        u, free = np.asarray(optimum.u, float), np.asarray(is_ridge | ~optimum.runaway.any(1))
        readings = self._readings(u, free)
        first = next(readings)
        needs_no_climb = optimum.code <= status.BOUNDARY or (is_ridge and not first.gain > _WORTH_CLIMBING)
        if needs_no_climb and self._agree(u, self._claim(optimum, first), first):
            return self._confirmed(optimum, first)
        if is_ridge and needs_no_climb:
            return self._with_true_value(optimum)
        reading = self._settled(u, itertools.chain([first], readings))
        if reading is None:
            return self._without_estimate(optimum)
        widest = _WIDEST_NEW_PEAK
        if optimum.code == status.OK:
            widest = WIDEST_PEAK
        return self._at_end_of_climb(optimum, free, self._climb(u, free, reading, widest))


def _at_peak(optimum: Optimum, free: np.ndarray, end: ClimbEnd) -> Optimum:
    u, reading = end.u, end.reading
    optimum = _supplied(optimum, u=u, value=reading.value, skew=reading.skew)
    if not free.all():
        return _supplied(optimum, code=status.BOUNDARY)
    optimum = _supplied(optimum, code=status.OK, runaway=False, covariance=reading.covariance)
    return _supplied(optimum, peak=u, peak_value=reading.value)


def _supplied(optimum: Optimum, **fields: Real) -> Optimum:
    """With these fields replaced, in the shapes and types that they had."""
    fields["rounding"] = Rounding.SUPPLIED
    present = {name: value for name, value in fields.items() if getattr(optimum, name) is not None}
    return optimum._replace(
        **{name: np.full_like(getattr(optimum, name), value)[()] for name, value in present.items()}
    )
