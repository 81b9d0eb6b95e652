"""What each elementwise operation of a graph means, on the balls of Arb (Johansson, 2017).

A ball is a midpoint of any precision, with a radius that bounds its error. Arb gives NaN at a pole, so the
functions here put in the infinities that floating point has there.
"""

import math
import operator
from collections.abc import Callable

from flint import arb, ctx

_INFINITY, _NAN, _ZERO = arb(math.inf), arb(math.nan), arb(0)
_ONE, _MINUS_ONE = arb(1), arb(-1)
_VAST = arb(2) ** 1024  # not even the logarithm of its exponential is a float
_EXP_BOUND = 1000  # the same as in `special`, whose function is defined to stop there


def _divide(numerator: arb, denominator: arb) -> arb:
    if denominator.is_zero():
        return numerator * _INFINITY
    return numerator / denominator


def _reciprocal(x: arb) -> arb:
    return _divide(arb(1), x)


def _exp(x: arb) -> arb:
    if abs(x) > _VAST:
        if x < _ZERO:
            return _ZERO
        return _INFINITY
    return x.exp()


def _expm1(x: arb) -> arb:
    if abs(x) > _VAST:
        return _exp(x) - 1
    return x.expm1()


def _log(x: arb) -> arb:
    if x.is_zero():
        return -_INFINITY
    return x.log()


def _log1p(x: arb) -> arb:
    if x == _MINUS_ONE:
        return -_INFINITY
    return x.log1p()


def _power(base: arb, exponent: arb) -> arb:
    if base.is_zero() and exponent < 0:
        return _INFINITY
    return base**exponent


def _log1mexp(x: arb) -> arb:
    if x > _ONE:
        return (-_exp(-x)).log1p()
    return _log(-_expm1(-x))


def _log1mexp_exp(z: arb) -> arb:
    if z < -ctx.prec:
        return z
    return _log1mexp(_exp(z))


def _inverse_expm1(x: arb) -> arb:
    return _reciprocal(_expm1(x))


def _bounded_exp(z: arb) -> arb:
    if z > math.log(_EXP_BOUND):
        return arb(_EXP_BOUND)
    return _exp(z)


def _gumbel_reversed_hazard(z: arb) -> arb:
    if z < -ctx.prec:
        return arb(1)
    y = _bounded_exp(z)
    return y * _inverse_expm1(y)


def _gumbel_complement(z: arb) -> arb:
    return 1 - _gumbel_reversed_hazard(z)


def _log_exprel(z: arb) -> arb:
    if z.contains(0):
        return arb(0, z.abs_upper())
    if z > 1:
        return z + _log1mexp(z) - z.log()
    return _log(_expm1(z) / z)


def _log_exprel_slope(z: arb) -> arb:
    if z.contains(0):
        return arb(0.5, z.abs_upper())
    return -_inverse_expm1(-z) - 1 / z


def _exprel(z: arb) -> arb:
    return _exp(_log_exprel(z))


def _exprel_slope(z: arb) -> arb:
    return _exprel(z) * _log_exprel_slope(z)


def _softplus(z: arb) -> arb:
    if z > _ZERO:
        return z + _exp(-z).log1p()
    return _exp(z).log1p()


def _logistic(z: arb) -> arb:
    return _reciprocal(1 + _exp(-z))


def _lgamma(x: arb) -> arb:
    if x > 0:
        return x.lgamma()
    return -_log(abs(x.rgamma()))


def _polygamma(order: arb, x: arb) -> arb:
    count = int(float(order))
    if count == 0:
        return x.digamma()
    return (-1) ** (count + 1) * math.factorial(count) * arb(count + 1).zeta(x)


def _gammainc(a: arb, y: arb) -> arb:
    if y == _INFINITY:
        return arb(1)
    return y.gamma_lower(a, regularized=1)


def _gammaincc(a: arb, y: arb) -> arb:
    if y == _INFINITY:
        return _ZERO
    return y.gamma_upper(a, regularized=1)


def _betainc(a: arb, b: arb, y: arb) -> arb:
    return y.beta_lower(a, b, regularized=1)


def _log_gammainc(a: arb, log_y: arb) -> arb:
    y = _exp(log_y)
    if y > a + 1:
        return _log1p(-_gammaincc(a, y))
    return _log(_gammainc(a, y))


def _log_gammaincc(a: arb, log_y: arb) -> arb:
    y = _exp(log_y)
    if y > a + 1:
        return _log(_gammaincc(a, y))
    return _log1p(-_gammainc(a, y))


def _log_betainc(a: arb, b: arb, log_y: arb, log_rest: arb) -> arb:
    if log_y - log_rest > ((a + 1) / (b + 1)).log():
        return _log1p(-_betainc(b, a, _exp(log_rest)))
    return _log(_betainc(a, b, _exp(log_y)))


def _log_ndtr(z: arb) -> arb:
    if z > 0:
        return _log1mexp(-_log_ndtr(-z))
    if z == -_INFINITY:
        return z
    return _log((-z / arb(2).sqrt()).erfc() / 2)


def _maximum(first: arb, second: arb) -> arb:
    if first.is_nan() or second.is_nan():
        return _NAN
    if first.mid() > second.mid():
        return first
    return second


def _minimum(first: arb, second: arb) -> arb:
    return -_maximum(-first, -second)


def _clamp(lowest: arb, x: arb, highest: arb) -> arb:
    return _minimum(_maximum(x, lowest), highest)


def _sign(x: arb) -> arb:
    if x.is_nan():
        return _NAN
    return x.mid().sgn()


def _square(x: arb) -> arb:
    return x * x


def whole_power(x: arb, power: int) -> arb:
    if power >= 0:
        return x**power
    return _reciprocal(x**-power)


def _one_minus_square(x: arb) -> arb:
    return (1 + x) * (1 - x)


def _log2(x: arb) -> arb:
    return _log(x) / arb.const_log2()


def _exp2(x: arb) -> arb:
    return _exp(x * arb.const_log2())


def _cbrt(x: arb) -> arb:
    return _sign(x) * abs(x).root(3)


def _same(x: arb) -> arb:
    return x


_METHODS_OF_ARB = (
    *("sqrt", "rsqrt", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "erf", "erfc", "digamma", "floor", "ceil"),
)

ELEMENTWISE: dict[str, Callable[..., arb]] = {
    **{name: getattr(arb, name) for name in _METHODS_OF_ARB},
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "div": _divide,
    "pow": _power,
    "square": _square,
    "one_minus_square": _one_minus_square,
    "cbrt": _cbrt,
    "exp": _exp,
    "exp2": _exp2,
    "log2": _log2,
    "logistic": _logistic,
    "max": _maximum,
    "min": _minimum,
    "clamp": _clamp,
    "sign": _sign,
    "copy": _same,
    "stop_gradient": _same,
    "erf_inv": arb.erfinv,
    "lgamma": _lgamma,
    "polygamma": _polygamma,
    "igamma": _gammainc,
    "igammac": _gammaincc,
    "regularized_incomplete_beta": _betainc,
    "gexp_reciprocal": _reciprocal,
    "gexp_log": _log,
    "gexp_log1p": _log1p,
    "gexp_expm1": _expm1,
    "gexp_inverse_expm1": _inverse_expm1,
    "gexp_log1mexp": _log1mexp,
    "gexp_log1mexp_exp": _log1mexp_exp,
    "gexp_bounded_exp": _bounded_exp,
    "gexp_gumbel_reversed_hazard": _gumbel_reversed_hazard,
    "gexp_gumbel_complement": _gumbel_complement,
    "gexp_log_exprel": _log_exprel,
    "gexp_log_exprel_slope": _log_exprel_slope,
    "gexp_exprel": _exprel,
    "gexp_exprel_slope": _exprel_slope,
    "gexp_softplus": _softplus,
    "gexp_logistic": _logistic,
    "logarithm": _log,
    "log_of_difference": _log,
    "log_gammainc": _log_gammainc,
    "log_gammaincc": _log_gammaincc,
    "log_betainc": _log_betainc,
    "log_ndtr": _log_ndtr,
}
"""The function for each name: that of a JAX primitive, or what a mark says that a value stands for."""

RELATIVE_COST = {
    **dict.fromkeys(("log_gammainc", "log_gammaincc", "log_betainc"), 150),
    **dict.fromkeys(("igamma", "igammac", "regularized_incomplete_beta", "polygamma"), 150),
    **dict.fromkeys(("log_ndtr", "erf", "erfc", "erf_inv"), 20),
}
"""The time of these operations, as a multiple of that of an ordinary one, which takes about a microsecond."""
