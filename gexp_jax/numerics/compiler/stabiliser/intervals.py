"""Interval arithmetic: the range of a result, from the ranges of what goes into it."""

import math

from gexp_jax.numerics.compiler.stabiliser.expression import Bounds, BoundsOf, Expression

_LARGEST_EXPONENT = 700  # the exponential of anything larger is about to overflow
# These only move numbers about.
_KEEPS_RANGE = (
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "copy", "stop_gradient"),
)
_KEEPS_SIGN = ("reduce_sum", "reduce_max", "reduce_min", "cumsum", "tanh", "sinh", "asinh")


def _product_of_ends(first: float, second: float) -> float:
    """An infinite end is never reached, so 0 times it is 0."""
    if first == 0 or second == 0:
        return 0.0
    return first * second


def times(a: Bounds, b: Bounds) -> Bounds:
    ends = [_product_of_ends(x, y) for x in (a.lower, a.upper) for y in (b.lower, b.upper)]
    return Bounds(min(ends), max(ends), bool(a.strict_sign and b.strict_sign))


def _power_of_size(end: float, power: int) -> float:
    if end == 0 and power <= 0:
        return math.inf
    return abs(end) ** power


def raised(a: Bounds, power: int) -> Bounds:
    if a.sign:
        lower, upper = sorted(_power_of_size(end, power) * a.sign**power for end in (a.lower, a.upper))
        return Bounds(lower, upper, bool(a.strict_sign))
    if power % 2:
        return Bounds()
    if power > 0:
        return Bounds(0.0, max(-a.lower, a.upper) ** power)
    return Bounds(0.0, math.inf)


def exponential(a: Bounds) -> Bounds:
    lower = math.exp(min(a.lower, _LARGEST_EXPONENT))
    if a.upper < _LARGEST_EXPONENT:
        return Bounds(lower, math.exp(a.upper), True)
    return Bounds(lower, math.inf, True)


def _log_of_end(end: float) -> float:
    if end == 0:
        return -math.inf
    return math.log(end)


def logarithm(a: Bounds, excess: Bounds) -> Bounds:
    """The range of log u for a positive u, from those of u and of u - 1. The second may tell the sign."""
    lower, upper = _log_of_end(a.lower), _log_of_end(a.upper)
    if excess.sign > 0:
        lower = max(lower, 0)
    if excess.sign < 0:
        upper = min(upper, 0)
    return Bounds(lower, upper, bool(excess.strict_sign))


def is_in_first_quadrant(angle: Bounds) -> bool:
    return angle.lower >= 0 and angle.upper <= math.pi / 2


def _normal_cdf(z: Bounds) -> Bounds:
    if z.sign > 0:
        return Bounds(0.5, 1.0, True)
    if z.sign < 0:
        return Bounds(0.0, 0.5, True)
    return Bounds(0.0, 1.0, True)


def _one_of_two(op: str, a: Bounds, b: Bounds) -> Bounds:
    """The range of the larger of two numbers, of the smaller, or of whichever a condition selects."""
    nonzero = bool(a.strict_sign and b.strict_sign)
    if op == "max":
        return Bounds(max(a.lower, b.lower), max(a.upper, b.upper), nonzero)
    if op == "min":
        return Bounds(min(a.lower, b.lower), min(a.upper, b.upper), nonzero)
    return Bounds(min(a.lower, b.lower), max(a.upper, b.upper), nonzero)


def of_function(item: Expression, bounds_of: BoundsOf) -> Bounds:
    """The range of any function but the exponential and the logarithm."""
    if not item.args:
        return Bounds()
    op, last = item.op, bounds_of(item.args[-1])
    if op in ("gammainc", "gammaincc", "betainc"):
        return Bounds(0.0, 1.0, bool(last.strict_sign))
    if op == "log_exprel" and last.sign:
        return times(last, Bounds(0.0, 1.0, True))
    if op == "Phi":
        return _normal_cdf(last)
    if op in ("erf", "atan") or (op in ("sin", "tan") and is_in_first_quadrant(last)):
        increasing = getattr(math, op)
        return Bounds(increasing(last.lower), increasing(last.upper), bool(last.strict_sign))
    if op in ("select", "max", "min"):
        return _one_of_two(op, bounds_of(item.args[-2]), last)
    if op in ("abs", "sqrt") or (op == "pow" and bounds_of(item.args[0]).sign > 0):
        return Bounds(0.0)
    if op in _KEEPS_SIGN and last.sign:
        return times(last, Bounds(0.0, math.inf, True))
    if op in _KEEPS_RANGE:
        return last
    return Bounds()
