"""Recognises the number that a formula meant by a float, so that the referee can use all its digits."""

import functools
import math
from fractions import Fraction

import numpy as np
from flint import arb

from gexp_jax.numerics.compiler.rounding import is_short_decimal

# A simple fraction. With larger parts, one would match an arbitrary float by chance too often.
_LARGEST_DENOMINATOR = 1000
_LARGEST_NUMERATOR = 10_000
_LEAST_LOGARITHM, _LARGEST_LOGARITHM = 1e-3, 10.0  # of a constant that may be the logarithm of a simple one


def _as_fraction(number: float, rounding: float) -> Fraction | None:
    fraction = Fraction(number).limit_denominator(_LARGEST_DENOMINATOR)
    is_simple = 0 < abs(fraction.numerator) <= _LARGEST_NUMERATOR
    if is_simple and abs(fraction - Fraction(number)) <= 2 * rounding * abs(number):
        return fraction
    return None


def _units() -> list[arb]:
    """The irrational numbers of which formulas hold simple multiples."""
    pi, e = arb.pi(), arb.const_e()
    usual = [pi, pi.sqrt(), arb(2).sqrt(), (2 * pi).sqrt(), e, e - 1, e / (e - 1)]
    return [arb(1), *usual, *(1 / unit for unit in usual)]


@functools.lru_cache(maxsize=1024)
def _as_multiple(number: float, rounding: float) -> tuple[Fraction, int] | None:
    """A simple fraction, and which of the units it multiplies."""
    for index, unit in enumerate(_units()):
        fraction = _as_fraction(number / float(unit), rounding)
        if fraction is not None:
            return fraction, index
    return None


def _recognised(number: float, rounding: float) -> arb | None:
    multiple = _as_multiple(number, rounding)
    if multiple is None:
        return None
    fraction, index = multiple
    return _units()[index] * fraction.numerator / fraction.denominator


def intended_constant(constant: np.floating, nudge: float | None) -> arb:
    """The number that a formula meant by a float: 0.3, 1/3, π/2 and log 2 have all been rounded.

    One that is not recognised is moved by `nudge` roundings. A result that hangs on its last digit then
    changes with the nudge, and is never accepted. Without a nudge, it is a ball that holds all it could mean.
    """
    number, rounding = float(constant), float(np.finfo(constant.dtype).eps)
    if not math.isfinite(number) or number.is_integer():
        return arb(number)
    if is_short_decimal(number):
        return arb(repr(number))
    meant = _recognised(number, rounding)
    if meant is not None:
        return meant
    if _LEAST_LOGARITHM < abs(number) < _LARGEST_LOGARITHM:
        power = _recognised(math.exp(number), rounding * (1 + abs(number)))
        if power is not None:
            return power.log()
    if nudge is None:
        return arb(number, 2 * rounding * abs(number))
    return arb(number) * (1 + arb(nudge * rounding))
