"""An expression as a function of one input: its derivative, and its inverse."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gexp_jax.errors import SpecificationError
from gexp_jax.numerics.adapter.traces import trace_of
from gexp_jax.numerics.compiler.stabiliser import algebra
from gexp_jax.numerics.compiler.stabiliser.algebra import exp, log
from gexp_jax.numerics.compiler.stabiliser.expression import (
    ONE,
    ZERO,
    Expression,
    expression,
    inputs_of,
    node,
    plain_exp,
    product,
    total,
)
from gexp_jax.numerics.compiler.stabiliser.from_jaxpr import Call, Defined, Reader, select


def _by_jax(item: Expression, slopes: list[Expression]) -> Expression:
    """The chain rule through a function, by JAX's own rule for it."""
    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    is_call = isinstance(item.detail, Call)
    types, count = item.detail.types if is_call else (scalar,), len(item.args)
    moving = [i for i in range(count) if slopes[i] is not ZERO]

    def tangent(*arguments: Any) -> Any:
        def of_moving(*values: Any) -> Any:
            operands = [dict(zip(moving, values)).get(i, arguments[i]) for i in range(count)]
            return (
                item.detail(*operands)[item.numbers[0]] if is_call else getattr(jax.lax, item.op)(*operands)
            )

        value, change = jax.jvp(of_moving, [arguments[i] for i in moving], list(arguments[count:]))
        return change if jnp.issubdtype(value.dtype, jnp.floating) else 0.0

    traced = trace_of(tangent, *types, *(types[i] for i in moving))
    return Reader()(traced, [Defined(part) for part in (*item.args, *(slopes[i] for i in moving))])[0].value


def _density(item: Expression) -> Expression:
    """The derivative of a distribution function in its last argument."""
    *shapes, y = item.args
    if item.op == "Phi":
        return exp(-0.5 * y**2) / math.sqrt(2 * math.pi)
    lgamma = lambda a: expression(math.lgamma(a.constant)) if a.is_number else node("lgamma", a)
    if item.op == "betainc":
        a, b = shapes
        return exp((a - 1) * log(y) + (b - 1) * log(1 - y) + lgamma(a + b) - lgamma(a) - lgamma(b))
    return exp((shapes[0] - 1) * log(y) - y - lgamma(shapes[0])) * (1 if item.op == "gammainc" else -1)


def derivative(whole: Expression, variable: Expression) -> Expression:
    """d whole / d variable."""

    @functools.cache
    def slope(item: Expression) -> Expression:
        if variable not in inputs_of(item) or item.op == "require_nonnegative":
            return ZERO
        if item is variable:
            return ONE
        if item.op == "select":
            return select(item.args[0], slope(item.args[1]), slope(item.args[2]))
        slopes = [slope(arg) for arg in item.args]
        if all(inner is ZERO for inner in slopes):
            return ZERO
        if item.op == "sum":
            return total(zip(slopes, item.numbers))
        if item.op == "product":
            return total((item / base * inner, k) for base, inner, k in zip(item.args, slopes, item.numbers))
        if item.op in ("exp", "log"):
            return item * slopes[0] if item.op == "exp" else slopes[0] / item.args[0]
        if item.op not in ("Phi", "gammainc", "gammaincc", "betainc"):
            return _by_jax(item, slopes)
        if any(inner is not ZERO for inner in slopes[:-1]):
            raise SpecificationError(f"The time may enter {item.op} only through its last argument.")
        return _density(item) * slopes[-1]

    return slope(whole)


def substitute(whole: Expression, values: Mapping[Expression, Expression]) -> Expression:
    """With other expressions in place of some of its parts."""

    @functools.cache
    def changed(item: Expression) -> Expression:
        if item in values:
            return values[item]
        if (args := tuple(map(changed, item.args))) == item.args:
            return item
        if item.op == "sum":
            return total(zip(args, item.numbers)) + item.constant
        if item.op == "product" and not any(a is ZERO and k < 0 for a, k in zip(args, item.numbers)):
            return product(zip(args, item.numbers))
        if item.op in ("exp", "log"):
            return plain_exp(args[0]) if item.op == "exp" else log(args[0])
        return node(item.op, *args, numbers=item.numbers, detail=item.detail)

    return changed(whole)


def _moving_part(term: Expression, variable: Expression) -> Expression:
    """The factors that hold the variable."""
    return product(pair for pair in term.factors()[1] if variable in inputs_of(pair[0]))


def without_coefficients(whole: Expression, variable: Expression) -> Expression:
    """A sum with 1 in place of each factor that does not hold the variable, also inside its brackets."""
    parts = []
    for term, c in whole.terms():
        part = _moving_part(term, variable)
        parts.append((without_coefficients(part, variable) if len(part.terms()) > 1 else part, c))
    return total(parts)


class _Line(NamedTuple):
    """intercept + slope * part, where only the part holds the variable."""

    intercept: Expression
    slope: Expression
    part: Expression


def _as_line(item: Expression, variable: Expression) -> _Line | None:
    moving = [(term, c) for term, c in item.terms() if variable in inputs_of(term)]
    parts = {_moving_part(term, variable) for term, _ in moving}
    if len(parts) != 1:
        return None
    part = parts.pop()
    return _Line(item - total(moving), total((term / part, c) for term, c in moving), part)


def _inverse_of_ratio(
    item: Expression, variable: Expression, value: Expression
) -> tuple[Expression, Expression] | None:
    """For a ratio of two lines in one part, as in the Marshall-Olkin generator: that part and its value."""
    moving = {power: base for base, power in item.factors()[1] if variable in inputs_of(base)}
    if moving.keys() != {1, -1}:
        return None
    top, bottom = _as_line(moving[1], variable), _as_line(moving[-1], variable)
    ratio = value * moving[1] / moving[-1] / item
    if top is None or bottom is None or top.part is not bottom.part or variable in inputs_of(ratio):
        return None
    numerator = algebra.rewritten(top.intercept - ratio * bottom.intercept)
    return top.part, numerator / algebra.rewritten(ratio * bottom.slope - top.slope)


def inverse(whole: Expression, variable: Expression, value: Expression) -> Defined | None:
    """The variable at which `whole` has this value; None unless it occurs just once, or in such a ratio."""
    item, goal = whole, Defined(value)
    while item is not variable:
        solved = _inverse_of_ratio(item, variable, goal.value) if item.op == "product" else None
        if solved is not None:
            item, goal = solved[0], goal._replace(value=solved[1])
            continue
        inner = [i for i, arg in enumerate(item.args) if variable in inputs_of(arg)]
        if len(inner) != 1 or item.op not in ("sum", "product", "exp", "log"):
            return None
        part, number = item.args[inner[0]], item.numbers[inner[0]] if item.numbers else 1
        if item.op == "sum":
            goal = goal._replace(value=(goal.value - (item - number * part)) / number)
        elif item.op in ("exp", "log"):
            goal = goal.log() if item.op == "exp" else goal._replace(value=exp(goal.value))
        elif abs(number) == 1:
            goal = goal._replace(value=(goal.value * part**number / item) ** number)
        elif side := algebra.sign(part):
            goal = goal._replace(value=goal.value * (side * part) ** number / item).log()
            goal = goal._replace(value=side * exp(goal.value / number))
        else:
            return None
        item = part
    return goal
