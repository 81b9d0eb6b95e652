"""Takes a removable singularity, a 0/0 at some value of a parameter, out of an expression.

Each factor that vanishes there is written as the distance from that place times its divided difference, and
the distances cancel. Divided differences obey a chain rule as derivatives do (Kahan and Fateman, 1999), so no
list of formulas is needed. The one function that the rule brings in is exprel(z) = (exp(z) - 1) / z.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from gexp_jax.numerics.compiler.stabiliser.expression import (
    ONE,
    ZERO,
    BoundsOf,
    Expression,
    Power,
    expression,
    inputs_of,
    node,
    plain_exp,
    product,
    total,
    walk,
)

_ZERO_AT_ZERO = ("log_exprel", "sin", "tan", "atan", "erf")


class NotSmoothError(ArithmeticError):
    """An expression is infinite at the place, or holds a function that has no rule here."""


class Place(NamedTuple):
    """Where a parameter equals a number, or another parameter."""

    parameter: Expression
    value: Expression

    @property
    def distance(self) -> Expression:
        return self.parameter - self.value


def _log(item: Expression) -> Expression:
    if item is ZERO:
        raise NotSmoothError
    if item.is_number:
        return expression(math.log(abs(item.constant)))
    return node("log", item)


def _work_out_value_at(item: Expression, place: Place) -> Expression:
    if place.parameter not in inputs_of(item):
        return item
    if item is place.parameter:
        return place.value
    args = [_value_at(arg, place) for arg in item.args]
    if item.op == "sum":
        return total(zip(args, item.numbers)) + item.constant
    if item.op == "product":
        if any(arg is ZERO and power < 0 for arg, power in zip(args, item.numbers)):
            raise NotSmoothError
        return product(zip(args, item.numbers))
    if item.op == "exp":
        return plain_exp(args[0])
    if item.op == "log":
        return _log(args[0])
    if item.op in _ZERO_AT_ZERO and args[0] is ZERO:
        return ZERO
    return node(item.op, *args, numbers=item.numbers, detail=item.detail)


def _value_at(item: Expression, place: Place) -> Expression:
    if place not in item.facts:
        item.facts[place] = _work_out_value_at(item, place)
    return item.facts[place]


def vanishes(item: Expression, place: Place) -> bool:
    """Whether the expression is 0 at the place, whatever the other inputs are."""
    try:
        return _value_at(item, place) is ZERO
    except NotSmoothError:
        return False


def _exprel(z: Expression) -> Expression:
    if z is ZERO:
        return ONE
    return plain_exp(node("log_exprel", z))


def _difference_of_product(item: Expression, place: Place) -> Expression:
    """By the product rule: the factors before each one are taken at the place, and those after it are not.

    Factors that vanish come first, because once one has been passed, all the later terms are zero.
    """
    factors = sorted(item.powers(), key=lambda pair: not vanishes(pair[0], place))
    passed, remaining = ONE, item
    parts = []
    for base, power in factors:
        factor, there = base, _value_at(base, place)
        difference = divided_difference(base, place)
        if power < 0:
            if there is ZERO:
                raise NotSmoothError
            factor, there, difference = base**-1, there**-1, -difference / (base * there)
        for _ in range(abs(power)):
            remaining = remaining / factor
            parts.append((passed * difference * remaining, 1.0))
            passed = passed * there
        if passed is ZERO:
            break
    return total(parts)


def divided_difference(item: Expression, place: Place) -> Expression:
    """(expression - its value at the place) / (distance from the place), in a form with no 0/0."""
    if place.parameter not in inputs_of(item):
        return ZERO
    if item is place.parameter:
        return ONE
    if item.op == "sum":
        return total((divided_difference(term, place), c) for term, c in zip(item.args, item.numbers))
    if item.op == "product":
        return _difference_of_product(item, place)
    if item.op not in ("exp", "log"):
        raise NotSmoothError
    inner, inner_there = item.args[0], _value_at(item.args[0], place)
    slope = divided_difference(inner, place)
    if item.op == "exp":
        return slope * plain_exp(inner_there) * _exprel(inner - inner_there)
    change = item - _log(inner_there)
    return slope / (inner_there * _exprel(change))


def cancelled(factors: Sequence[Power], place: Place) -> Expression | None:
    """The product of these powers without its 0/0 at the place, or None if there is none to take out."""
    vanishing = [(base, power) for base, power in factors if vanishes(base, place)]
    in_numerator = any(power > 0 for _, power in vanishing)
    in_denominator = any(power <= 0 for _, power in vanishing)
    if not (in_numerator and in_denominator):
        return None
    try:
        differences = [(divided_difference(base, place), power) for base, power in vanishing]
    except NotSmoothError:
        return None
    others = [pair for pair in factors if pair not in vanishing]
    return product([*others, *differences, (place.distance, sum(power for _, power in vanishing))])


def _has_pole(term: Expression, place: Place) -> bool:
    return sum(power for base, power in term.powers() if vanishes(base, place)) < 0


def poles_joined(item: Expression, place: Place) -> Expression:
    """Joins the terms of a sum that are each infinite at the place, if together they are finite."""
    infinite = [(term, c) for term, c in item.terms() if _has_pole(term, place)]
    if len(infinite) < 2:
        return item
    first, _ = infinite[0]
    below = [(base, -power) for base, power in first.powers() if vanishes(base, place)]
    denominator = product(below)
    numerator = total((term * denominator, c) for term, c in infinite)
    joined = cancelled([(numerator, 1), *((base, -power) for base, power in below)], place)
    if joined is None:
        return item
    return item - total(infinite) + joined


def _is_of_parameters(item: Expression) -> bool:
    """Whether no data enter. The first input is always data."""
    return all(leaf.detail.is_scalar and leaf.numbers[0] > 0 for leaf in inputs_of(item))


def _possible_denominators(item: Expression, bounds_of: BoundsOf) -> Iterator[Expression]:
    """The parts that are divided by, in a product or by way of a logarithm, or that change sign."""
    for part in walk(item):
        if part.op == "product":
            yield from (base for base, power in part.powers() if power < 0)
        if part.op == "sum":
            yield from (term.args[0] for term, c in part.terms() if term.op == "log" and c < 0)
        if _is_of_parameters(part) and not bounds_of(part).sign:
            yield part


def _zeros_of(item: Expression, bounds_of: BoundsOf) -> Iterator[Place]:
    """The zeros at which families meet their sub-models: a parameter is 0, or 1, or equal to another."""
    parameters = sorted(inputs_of(item), key=lambda leaf: leaf.numbers[0])
    for index, parameter in enumerate(parameters):
        lower, upper, _ = bounds_of(parameter)
        numbers = [expression(number) for number in (0, 1) if lower <= number <= upper]
        for value in (*numbers, *parameters[:index]):
            if vanishes(item, Place(parameter, value)):
                yield Place(parameter, value)


def places_in(items: Iterable[Expression], bounds_of: BoundsOf) -> list[Place]:
    """Where these expressions may have a removable singularity."""
    denominators = {
        part for item in items for part in _possible_denominators(item, bounds_of) if _is_of_parameters(part)
    }
    places = {place for part in denominators for place in _zeros_of(part, bounds_of)}
    return sorted(places, key=lambda place: place.distance.rank)
