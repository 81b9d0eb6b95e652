"""Other forms of a polynomial, among which one may have no subtraction.

A variable with bounds is written in its distances from them, such as G and 1 - G, which are both positive.
That is the Bernstein basis. For example, 2 G - G² becomes G² + 2 G (1 - G).
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from gexp_jax.numerics.compiler.stabiliser.expression import BoundsOf, Expression, expression, node
from gexp_jax.numerics.compiler.stabiliser.polynomials import (
    UNIT,
    Converter,
    Polynomial,
    combine,
    multiply,
    substitute,
    variable,
    variables_of,
)

_MOST_VARIABLES = 6  # every subset of them is tried
_SERIES_ORDERS = range(2, 7)  # how many terms of the exponential series may have cancelled
_ROOT_2 = math.sqrt(2)


class _Distances(NamedTuple):
    """How far a variable lies above its lower bound, and below its upper one."""

    above: Expression
    below: Expression


class _Change(NamedTuple):
    """A variable, and the number 1, both written in that variable's distances from its bounds."""

    value: Polynomial
    one: Polynomial


def _distances_of_normal_cdf(base: Expression, bounds_of: BoundsOf) -> _Distances:
    z = base.args[0]
    lower, upper, _ = bounds_of(base)
    from_half = 0.5 * node("erf", bounds_of(z).sign / _ROOT_2 * z)
    if lower == 0.5:
        return _Distances(from_half, node("Phi", -z))
    if upper == 0.5:
        return _Distances(base, from_half)
    return _Distances(base, node("Phi", -z))


def _distances(base: Expression, bounds_of: BoundsOf) -> _Distances:
    """Where a function has an identity for a distance, the identity is used, since it has no subtraction."""
    lower, upper, _ = bounds_of(base)
    op, args = base.op, base.args
    if op == "Phi":
        return _distances_of_normal_cdf(base, bounds_of)
    if op == "gammainc":
        return _Distances(base, node("gammaincc", *args))
    if op == "gammaincc":
        return _Distances(base, node("gammainc", *args))
    if op == "betainc":
        a, b, y = args
        return _Distances(base, node("betainc", b, a, 1 - y))
    if op == "atan" and (lower, upper) == (0, math.pi / 2):
        return _Distances(base, node("atan", args[0] ** -1))

    above, below = base - lower, upper - base
    if op == "erf" and lower == -1:
        above = 2 * node("Phi", _ROOT_2 * args[0])
    if op == "erf" and upper == 1:
        below = 2 * node("Phi", -_ROOT_2 * args[0])
    if op == "atan" and lower >= 0 and upper < math.pi / 2:
        top = bounds_of(args[0]).upper
        below = node("atan", (top - args[0]) / (1 + top * args[0]))
    if op == "tan" and lower >= 0 and bounds_of(args[0]).upper < math.pi / 2:
        below = node("tan", bounds_of(args[0]).upper - args[0]) * (1 + upper * base)
    if op == "sin" and upper == 1:
        below = 2 * node("sin", 0.5 * (math.pi / 2 - args[0])) ** 2
    return _Distances(above, below)


def _as_monomial(item: Expression) -> Polynomial:
    """An expression as one term. If it is a sum, that sum becomes a variable."""
    coefficient, factors = item.factors()
    return {frozenset(factors): coefficient}


def _change_of(base: Expression, bounds_of: BoundsOf) -> _Change | None:
    """None if the variable's distances from its bounds would be nothing new."""
    lower, upper, _ = bounds_of(base)
    has_plain_ends = all(end in (0, -math.inf, math.inf) for end in (lower, upper))
    if base.op == "sum" or lower == upper or has_plain_ends:
        return None
    width = upper - lower
    if math.isinf(width) and math.isfinite(lower):
        return _Change(combine([(UNIT, lower), (_as_monomial(base - lower), 1)]), UNIT)
    if math.isinf(width):
        return _Change(combine([(UNIT, upper), (_as_monomial(upper - base), -1)]), UNIT)
    above, below = map(_as_monomial, _distances(base, bounds_of))
    value = combine([(above, upper / width), (below, lower / width)])
    return _Change(value, combine([(above, 1 / width), (below, 1 / width)]))


def _changed(
    polynomial: Polynomial, chosen: Iterable[Expression], changes: Mapping[Expression, _Change]
) -> Polynomial:
    for base in chosen:
        polynomial = substitute(polynomial, base, *changes[base])
    return polynomial


def _forms_by_series(polynomial: Polynomial, base: Expression, bounds_of: BoundsOf) -> Iterator[Polynomial]:
    """Forms for where `base`, exp(-y), cancels against the start of its series, as in Lindley's distribution.

    They use 1 = exp(-y) (1 + y + ... + y^(k-1) / (k-1)!) + gammainc(k, y), for one k after another.
    """
    y = -base.args[0]
    y_as_polynomial = Converter(y, bounds_of)(y)
    if set(variables_of(y_as_polynomial)).isdisjoint(variables_of(polynomial)):
        return
    for order in _SERIES_ORDERS:
        series = combine((multiply(*[y_as_polynomial] * k), 1 / math.factorial(k)) for k in range(order))
        remainder = variable(node("gammainc", expression(order), y))
        one = combine([(multiply(series, variable(base)), 1), (remainder, 1)])
        yield substitute(polynomial, base, variable(base), one)


def other_forms(polynomial: Polynomial, bounds_of: BoundsOf) -> Iterator[Polynomial]:
    """Equal polynomials in other variables, the simplest first."""
    variables = variables_of(polynomial)
    changes = {}
    for base in variables:
        change = _change_of(base, bounds_of)
        if change is not None:
            changes[base] = change
    if len(changes) > _MOST_VARIABLES:
        return
    if not all(bounds_of(base).sign or base in changes for base in variables):
        return  # no form could have terms of known sign

    for size in range(1, len(changes) + 1):
        forms = [_changed(polynomial, chosen, changes) for chosen in itertools.combinations(changes, size)]
        yield from sorted(forms, key=len)
    for base in changes:
        if base.op == "exp" and bounds_of(base.args[0]).sign < 0:
            for form in _forms_by_series(polynomial, base, bounds_of):
                yield form
                yield _changed(form, [other for other in changes if other is not base], changes)


def has_one_sign(polynomial: Polynomial, bounds_of: BoundsOf) -> bool:
    """Whether all the terms are known to share a sign, so that adding them loses no digits."""
    if len(polynomial) < 2:
        return True
    signs = {
        math.copysign(1, c) * math.prod(bounds_of(base).sign ** (power % 2) for base, power in monomial)
        for monomial, c in polynomial.items()
    }
    return signs in ({1}, {-1})
