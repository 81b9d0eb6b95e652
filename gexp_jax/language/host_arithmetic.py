"""Arithmetic outside JAX, in floats and in mpmath.

SciPy and mpmath are slow to import, so this is apart from `arithmetic.py`, which every typed family needs.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import mpmath
import numpy as np
import scipy.special

from gexp_jax.language.arithmetic import ELEMENTARY, Arithmetic, on_arrays

FLOATS = on_arrays(np, scipy.special, scipy.special.polygamma)

# mpmath has no overflow: past this, it would spend hours on a number that no formula means.
_HUGE = 10**6
_LARGEST_SAFE_EXPONENT = 100  # a power up to this is not worth testing for overflow
_HIGHEST_POLYGAMMA = 99
_IN_MPMATH = [name for name in ELEMENTARY if name != "abs"]


@functools.cache
def context(digits: int) -> Any:
    """An mpmath of our own, whose numbers have the methods by which NumPy's functions act on objects."""
    mp = mpmath.MPContext()
    mp.dps = digits
    for name in _IN_MPMATH:
        setattr(mp.mpf, name.replace("atan", "arctan"), lambda x, name=name: getattr(mp, name)(x))
    return mp


def _real_valued(mp: Any, function: Callable[..., Any], arity: int) -> np.ufunc:
    """A function of mpmath numbers as one of arrays. What is complex or has no value becomes NaN."""

    def call(*args: Any) -> Any:
        try:
            value = function(*map(mp.mpf, args))
        except (ArithmeticError, ValueError, mp.NoConvergence):
            return mp.nan
        if isinstance(value, mp.mpf):
            return value
        return mp.nan

    return np.frompyfunc(call, arity, 1)


@functools.cache
def precise(digits: int) -> Arithmetic:
    """Arithmetic on arrays of mpmath numbers with this many digits."""
    mp = context(digits)

    def bounded(x: Any) -> Any:
        if abs(x) > _HUGE:
            return mp.sign(x) * mp.inf
        return x

    def of_bounded(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda x: function(bounded(x))

    def power(base: Any, exponent: Any) -> Any:
        if base and abs(exponent) > _LARGEST_SAFE_EXPONENT:
            logarithm = exponent * mp.log(abs(base))
            if abs(logarithm) > _HUGE:
                return mp.exp(bounded(logarithm))
        return base**exponent

    def polygamma(order: Any, x: Any) -> Any:
        if mp.isint(order) and 0 <= order <= _HIGHEST_POLYGAMMA:
            return mp.psi(int(order), bounded(x))
        return mp.nan

    def number(text: str) -> np.ndarray:
        if text.isalpha():  # a constant, which the plus evaluates to the present precision
            return np.array([[+getattr(mp, text)]], object)
        return np.array([[mp.mpf(text)]], object)

    unary = {name: of_bounded(getattr(mp, name)) for name in (*_IN_MPMATH, "gamma", "erf", "erfc")}
    # These grow slowly, so any argument is safe.
    unary |= {name: getattr(mp, name) for name in ("log", "sqrt", "log1p", "atan", "digamma")}
    unary |= {
        "abs": abs,
        "gammaln": mp.loggamma,
        "trigamma": lambda x: mp.psi(1, bounded(x)),
        "ndtr": of_bounded(mp.ncdf),
        "normal": of_bounded(mp.npdf),
        "ndtri": lambda q: mp.sqrt(2) * mp.erfinv(2 * q - 1),
    }
    binary = {
        "/": operator.truediv,
        "^": power,
        "beta": lambda a, b: mp.beta(bounded(a), bounded(b)),
        "gammainc": lambda a, x: mp.gammainc(bounded(a), 0, bounded(x), regularized=True),
        "gammaincc": lambda a, x: mp.gammainc(bounded(a), bounded(x), mp.inf, regularized=True),
        "polygamma": polygamma,
    }
    functions = {name: _real_valued(mp, function, 1) for name, function in unary.items()}
    functions |= {name: _real_valued(mp, function, 2) for name, function in binary.items()}
    functions["betainc"] = _real_valued(
        mp, lambda a, b, x: mp.betainc(bounded(a), bounded(b), 0, x, regularized=True), 3
    )
    return Arithmetic(number, functions, precise=True)
