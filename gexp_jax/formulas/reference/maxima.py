"""Test points at which the score is zero."""

import functools
from dataclasses import replace

import numpy as np

from gexp_jax.formulas.problem.setting import Setting
from gexp_jax.formulas.reference.points import COUNT, TrialPoints, simulate
from gexp_jax.formulas.reference.truth import Truth

_FARTHEST = 3.5  # an MLE beyond this coordinate is on its way along a ridge
_BENDING_STEPS, _NEWTON_STEPS = 8, 80
_DIFFERENCE = 1e-6  # the step of a finite difference
_ZERO_SCORE = 1e-11  # far below the tolerance with which formulas are compared
_LEAST_CURVATURE = 1e-3  # a flatter maximum is too ill-defined to test a formula at
_ROUNDING = 1e-11  # of a log-likelihood


def _bent(points: TrialPoints, weights: np.ndarray) -> TrialPoints:
    """With a polynomial in the probability level, one for each point, added to the log times."""
    bend = np.polynomial.legendre.legval(2 * points.columns["level"] - 1, weights[..., None], tensor=False)
    time = points.columns["time"] * np.exp(bend)
    return replace(points, columns={**points.columns, "time": time, "last": time[:, -1:]})


def _balanced(points: TrialPoints) -> TrialPoints:
    """The samples, with their times moved a little until the score at the true values is nearly zero.

    With four parameters, hardly any small sample has an interior MLE of its own accord.
    """
    size = len(points.setting.parameters) + 4

    def score(weights: np.ndarray) -> np.ndarray:
        scores = Truth(_bent(points, weights)).likelihood()[1]
        return np.nan_to_num(scores[..., 0].T, posinf=0, neginf=0)

    weights = np.zeros((size, COUNT))
    for _ in range(_BENDING_STEPS):
        here = score(weights)
        slopes = np.stack(
            [(score(weights + _DIFFERENCE * unit[:, None]) - here) / _DIFFERENCE for unit in np.eye(size)], -1
        )
        step = (np.linalg.pinv(slopes) @ here[..., None])[..., 0].T
        weights -= step / np.maximum(1, 4 * abs(step).max(0))
    in_order = np.all(np.diff(_bent(points, weights).columns["time"]) >= 0, axis=1)
    return _bent(points, weights * in_order)


@functools.lru_cache(maxsize=16)
def at_mle(setting: Setting) -> Truth:
    """The true values at the MLEs of the samples that have a clear one.

    Any interior maximum serves, and the true values are a good start. So damped Newton steps on the
    derivatives that are already compiled take the place of `mle`, whose global search would compile anew.
    """
    points, space = simulate(setting, even=True), setting.definition.space
    if setting.kind != "grouped" and len(setting.parameters) > 2:
        points = _balanced(points)
    moving = [space.index(name) for name in setting.parameters]
    damping, identity = np.full(COUNT, 0.1), np.eye(len(moving))
    value, score, hessian, _ = (part[..., 0] for part in Truth(points).likelihood())
    for _ in range(_NEWTON_STEPS):
        slopes = space.slopes(list(points.coordinates))[moving]
        curvature = np.nan_to_num(-hessian * slopes * slopes[:, None], posinf=0, neginf=0).T
        least = np.linalg.eigvalsh(curvature)[:, 0]
        ridge = (damping + 1e-9 + 2 * np.maximum(-least, 0))[:, None, None] * identity
        step = np.linalg.solve(curvature + ridge, np.nan_to_num(score * slopes).T[..., None])[..., 0].T
        inside = abs(points.coordinates).max(0) < _FARTHEST
        found = inside & (abs(score * slopes).max(0) < _ZERO_SCORE) & (least > _LEAST_CURVATURE)
        if np.all(found | ~inside):
            break
        coordinates = points.coordinates.copy()
        coordinates[moving] += inside * step / np.maximum(1, 2 * abs(step).max(0))
        trial = [part[..., 0] for part in Truth(replace(points, coordinates=coordinates)).likelihood()]
        better = trial[0] >= value - _ROUNDING
        value, score, hessian = (
            np.where(better, new, old) for new, old in zip(trial, (value, score, hessian))
        )
        points = replace(points, coordinates=np.where(better, coordinates, points.coordinates))
        damping = np.where(better, damping / 5, 10 * damping + 1e-3)
    return Truth(replace(points, usable=points.usable & found))
