"""Which parameters of a formula are scales and which are rates. They give starting values in any unit."""

import functools
import itertools
import math
from collections.abc import Mapping

import numpy as np

from gexp_jax.families.support import Support
from gexp_jax.numerics.compiler.stabiliser.algebra import bounds
from gexp_jax.numerics.compiler.stabiliser.expression import Expression

_POWERS = (0, -1, 1, -2)  # a shape, a rate, a scale, and the a of exp(-a x^2)
_MOST_PARAMETERS = 6  # every combination of powers is tried, which makes 4096
_STRETCH = 1.3  # the change of unit that is tried
_UNCHANGED = 1e-10  # a relative difference that is only rounding


def _evaluate(whole: Expression, inputs: Mapping[Expression, np.ndarray]) -> np.ndarray:
    """A number that changes with the inputs just when the expression does."""

    @functools.cache
    def value(item: Expression) -> np.ndarray:
        args = [value(arg) for arg in item.args]
        if item.op == "sum":
            return np.asarray(sum((k * x for x, k in zip(args, item.numbers)), item.constant))
        if item.op == "product":
            return np.asarray(math.prod(x**k for x, k in zip(args, item.numbers)))
        if item.op == "exp":
            return np.exp(args[0])
        if item.op == "log":
            return np.log(abs(args[0]))
        if item in inputs:
            return inputs[item]
        # Any other function has no unit if its arguments have none, so one stand-in serves for all.
        return 0.5 + np.arctan(sum(x / (j + 1.7) for j, x in enumerate(args))) / 4

    return value(whole)


def _trial_point(params: Mapping[str, Expression], spread: float) -> dict[Expression, np.ndarray]:
    """Values near 1 that lie `spread` apart, and for a bounded parameter one near the middle of its range."""
    point = {}
    for position, parameter in enumerate(params.values(), 1):
        lower, upper, _ = bounds(parameter)
        if upper < math.inf:
            point[parameter] = np.asarray((lower + upper) / 2.2)
        else:
            point[parameter] = np.clip(1 + spread * position, lower, upper)
    return point


def time_powers(
    unit_free: Expression, place: Expression, params: Mapping[str, Expression], support: Support
) -> tuple[tuple[str, int], ...]:
    """For each positive parameter, the k for which a change of unit by c multiplies it by c^k.

    They are found by trial: `unit_free` must then stay the same. A shape has k = 0, and so has every
    parameter if the family has no scale.
    """
    names = [name for name, item in params.items() if bounds(item)[:2] == (0, math.inf)]
    if not 0 < len(names) <= _MOST_PARAMETERS or (support.is_bounded and not support.parameters):
        return ()
    trials = np.array(sorted(itertools.product(_POWERS, repeat=len(names)), key=lambda k: np.abs(k).sum()))
    # A parameter such as l in exp(-l x^b) is a rate only where the shapes are 1, so that is tried second.
    for spread in (0.1, 0.0):
        point = {**_trial_point(params, spread), place: np.array([[0.4], [0.7]])}
        stretched = dict(point)
        for name, powers in zip(names, trials.T):
            stretched[params[name]] = point[params[name]] * _STRETCH**powers
        if not support.is_bounded:  # between two ends the place is a share, which has no unit
            stretched[place] = point[place] * _STRETCH
        with np.errstate(all="ignore"):
            change = abs(_evaluate(unit_free, stretched) / _evaluate(unit_free, point) - 1)
        fits = np.atleast_2d(change < _UNCHANGED).all(0)
        simplest = trials[fits.argmax()]
        if fits.any() and simplest.any():
            return tuple(zip(names, simplest.tolist()))
    return tuple((name, 0) for name in names)
