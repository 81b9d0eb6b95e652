"""An expression as a polynomial, whose variables are its inputs, exponentials and other functions."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

from gexp_jax.numerics.compiler.stabiliser.expression import (
    BoundsOf,
    Expression,
    Power,
    Term,
    bracketed,
    collect,
    in_rank_order,
    plain_exp,
    product,
    total,
    walk,
)

Monomial = frozenset[Power]
Polynomial = dict[Monomial, float]
"""The coefficient of each monomial. Powers may be negative, and a variable may be a whole sum."""

UNIT: Polynomial = {frozenset(): 1.0}

# Beyond these, multiplying out would take too long.
_MOST_PRODUCTS = 2000
_HIGHEST_POWER = 12
# exp(z / 4) may be the variable of which the other exponentials are powers, but no finer root.
_FINEST_ROOT = 4
# Ratios of coefficients that agree to this many places are equal, or whole.
_PLACES_FOR_EQUAL, _PLACES_FOR_WHOLE = 13, 9


class TooLargeError(ArithmeticError):
    """Multiplying out would take too long, so the expression stays as it is."""


def variable(item: Expression, power: int = 1) -> Polynomial:
    return {frozenset([(item, power)]): 1.0}


def combine(parts: Iterable[tuple[Polynomial, float]]) -> Polynomial:
    """The sum of polynomials times numbers."""
    return collect((monomial, scale * c) for part, scale in parts for monomial, c in part.items())


def _joined(left: Monomial, right: Monomial) -> Monomial:
    powers = dict(left)
    for base, power in right:
        powers[base] = powers.get(base, 0) + power
    return frozenset((base, power) for base, power in powers.items() if power)


def multiply(*factors: Polynomial) -> Polynomial:
    def pair(left: Polynomial, right: Polynomial) -> Polynomial:
        if len(left) * len(right) > _MOST_PRODUCTS:
            raise TooLargeError
        return collect((_joined(a, b), c * d) for a, c in left.items() for b, d in right.items())

    return reduce(pair, factors, UNIT)


def variables_of(polynomial: Polynomial) -> list[Expression]:
    return in_rank_order({base for monomial in polynomial for base, _ in monomial})


def _powers_of(base: Expression, polynomial: Polynomial) -> list[int]:
    """The power of a variable in each term."""
    return [dict(monomial).get(base, 0) for monomial in polynomial]


def as_expression(polynomial: Polynomial) -> Expression:
    terms = []
    for monomial, c in polynomial.items():
        term = product(sorted(monomial, key=lambda pair: pair[0].rank))
        # A sum among the terms keeps its brackets, or (1 - p) + p G would turn back into 1 - p + p G.
        if len(polynomial) > 1 and len(term.terms()) > 1:
            term = bracketed(term)
        terms.append((term, c))
    return total(terms)


def _common_power(powers: Sequence[int], denominators: bool) -> int:
    if denominators or min(powers) > 0:
        return min(powers)
    return min(max(powers), 0)


def take_out(polynomial: Polynomial, *, denominators: bool) -> tuple[Polynomial, Polynomial]:
    """A common factor and the rest. With `denominators`, the rest has no negative power."""
    common = {
        base: _common_power(_powers_of(base, polynomial), denominators) for base in variables_of(polynomial)
    }
    factor = frozenset((base, power) for base, power in common.items() if power)
    reciprocal = frozenset((base, -power) for base, power in factor)
    return {factor: 1.0}, multiply(polynomial, {reciprocal: 1.0})


def substitute(polynomial: Polynomial, base: Expression, value: Polynomial, one: Polynomial) -> Polynomial:
    """Puts `value` for a variable, and fills each term up to the highest power with `one`, a form of 1."""
    degree = max(_powers_of(base, polynomial))
    if degree > _HIGHEST_POWER:
        raise TooLargeError
    parts = []
    for monomial, c in polynomial.items():
        power = dict(monomial).get(base, 0)
        others = {monomial - {(base, power)}: 1.0}
        parts.append((multiply(others, *[value] * power, *[one] * (degree - power)), c))
    return combine(parts)


def _proportional_groups(exponentials: Sequence[Expression]) -> dict[tuple[float, ...], list[Term]]:
    """The terms of the exponents, grouped by how many times each exponential holds them.

    Terms that always occur in the same proportion fall into one group, and can stay in one exponential.
    """
    exponents = [dict(item.args[0].terms()) for item in exponentials]
    groups: dict[tuple[float, ...], list[Term]] = {}
    for term in dict.fromkeys(term for exponent in exponents for term in exponent):
        coefficients = [exponent.get(term, 0.0) for exponent in exponents]
        nonzero = [c for c in coefficients if c]
        unit = math.copysign(min(map(abs, nonzero)), nonzero[0])
        multiples = tuple(round(c / unit, _PLACES_FOR_EQUAL) for c in coefficients)
        groups.setdefault(multiples, []).append((term, unit))
    return groups


def _step_for(multiple: float, multiples: Sequence[float]) -> float:
    """A step of which all these are whole multiples. If there is none, each is a step of its own."""
    for root in range(1, _FINEST_ROOT + 1):
        if all(round(other * root, _PLACES_FOR_WHOLE) % 1 == 0 for other in multiples):
            return 1 / root
    return abs(multiple)


def _power_of(base: Expression, power: int) -> Polynomial:
    if base.is_number:
        return {frozenset(): base.constant**power}
    return variable(base, power)


class Converter:
    """Turns parts of one expression into polynomials, with exp(-x) and exp(-2x) as powers of one variable."""

    def __init__(self, whole: Expression, bounds_of: BoundsOf) -> None:
        exponentials = in_rank_order(part for part in walk(whole, ("sum", "product")) if part.op == "exp")
        self._exponentials = dict.fromkeys(exponentials, UNIT)
        for multiples, terms in _proportional_groups(exponentials).items():
            exponent = total(terms)
            side = 1
            if bounds_of(exponent).sign > 0:
                side = -1  # so that the variable lies between 0 and 1
            for item, multiple in zip(exponentials, multiples):
                if multiple:
                    step = _step_for(multiple, multiples)
                    factor = _power_of(plain_exp(side * step * exponent), round(side * multiple / step))
                    self._exponentials[item] = multiply(self._exponentials[item], factor)

    def _of_factor(self, base: Expression, power: int) -> Polynomial:
        if self._exponentials.get(base):
            return self._exponentials[base]
        return variable(base, power)

    def __call__(self, item: Expression) -> Polynomial:
        """The terms of an expression. Sums inside them stay whole."""
        parts = []
        for term, c in item.terms():
            factors = [self._of_factor(base, power) for base, power in term.powers()]
            parts.append((multiply(*factors), c))
        return combine(parts)

    def _opened(self, base: Expression, power: int) -> list[Polynomial]:
        if base.op == "sum":
            return [self(base)] * power
        return [variable(base, power)]

    def multiplied_out(self, polynomial: Polynomial) -> Polynomial:
        """Replaces each variable that is a sum by its terms. None may have a negative power."""
        if any(base.op == "sum" and k > _HIGHEST_POWER for monomial in polynomial for base, k in monomial):
            raise TooLargeError
        parts = []
        for monomial, c in polynomial.items():
            factors = [factor for base, power in monomial for factor in self._opened(base, power)]
            parts.append((multiply(*factors), c))
        return combine(parts)
