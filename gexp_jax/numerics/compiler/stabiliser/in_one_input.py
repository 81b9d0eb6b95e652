"""An expression as a function of one input: its derivative, and its inverse."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gexp_jax.errors import SpecificationError
from gexp_jax.numerics.adapter.traces import trace_of
from gexp_jax.numerics.arrays import Array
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
from gexp_jax.numerics.compiler.stabiliser.from_jaxpr import PROBABILITIES, Call, Defined, Reader, select


def _operand_types(item: Expression) -> tuple[jax.ShapeDtypeStruct, ...]:
    if isinstance(item.detail, Call):
        return item.detail.types
    return (jax.ShapeDtypeStruct((), jnp.result_type(float)),)


def _apply_function(item: Expression, operands: list[Array]) -> Array:
    if isinstance(item.detail, Call):
        return item.detail(*operands)[item.numbers[0]]
    return getattr(jax.lax, item.op)(*operands)


def _slope_by_jax(item: Expression, slopes: list[Expression]) -> Expression:
    """The chain rule through a function. JAX's own rule for it is traced, and read as an expression."""
    types, count = _operand_types(item), len(item.args)
    moving = [i for i in range(count) if slopes[i] is not ZERO]

    def rule(*arguments: Array) -> Array | float:
        values, changes = arguments[:count], arguments[count:]

        def of_moving(*moved: Array) -> Array:
            replaced = dict(zip(moving, moved))
            return _apply_function(item, [replaced.get(i, value) for i, value in enumerate(values)])

        result, change = jax.jvp(of_moving, [values[i] for i in moving], list(changes))
        if jnp.issubdtype(result.dtype, jnp.floating):
            return change
        return 0.0

    traced = trace_of(rule, *types, *(types[i] for i in moving))
    inputs = [*item.args, *(slopes[i] for i in moving)]
    return Reader()(traced, [Defined(part) for part in inputs])[0].value


def _lgamma(a: Expression) -> Expression:
    if a.is_number:
        return expression(math.lgamma(a.constant))
    return node("lgamma", a)


def _density(item: Expression) -> Expression:
    """The derivative of a distribution function in its last argument."""
    *shapes, y = item.args
    if item.op == "Phi":
        return exp(-0.5 * y**2) / math.sqrt(2 * math.pi)
    if item.op == "betainc":
        a, b = shapes
        return exp((a - 1) * log(y) + (b - 1) * log(1 - y) + _lgamma(a + b) - _lgamma(a) - _lgamma(b))
    gamma_density = exp((shapes[0] - 1) * log(y) - y - _lgamma(shapes[0]))
    if item.op == "gammainc":
        return gamma_density
    return -gamma_density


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
        if item.op == "exp":
            return item * slopes[0]
        if item.op == "log":
            return slopes[0] / item.args[0]
        if item.op not in PROBABILITIES:
            return _slope_by_jax(item, slopes)
        if any(inner is not ZERO for inner in slopes[:-1]):
            raise SpecificationError(f"The time may enter {item.op} only through its last argument.")
        return _density(item) * slopes[-1]

    return slope(whole)


def substitute(whole: Expression, values: Mapping[Expression, Expression]) -> Expression:
    """The expression with others in place of some of its parts."""

    @functools.cache
    def changed(item: Expression) -> Expression:
        if item in values:
            return values[item]
        args = tuple(map(changed, item.args))
        if args == item.args:
            return item
        if item.op == "sum":
            return total(zip(args, item.numbers)) + item.constant
        if item.op == "product" and not any(a is ZERO and k < 0 for a, k in zip(args, item.numbers)):
            return product(zip(args, item.numbers))
        if item.op == "exp":
            return plain_exp(args[0])
        if item.op == "log":
            return log(args[0])
        return node(item.op, *args, numbers=item.numbers, detail=item.detail)

    return changed(whole)


def _moving_part(term: Expression, variable: Expression) -> Expression:
    """The factors that hold the variable."""
    return product((base, power) for base, power in term.powers() if variable in inputs_of(base))


def without_coefficients(whole: Expression, variable: Expression) -> Expression:
    """A sum with 1 in place of each factor that does not hold the variable, also inside its brackets."""
    parts = []
    for term, c in whole.terms():
        part = _moving_part(term, variable)
        if len(part.terms()) > 1:
            part = without_coefficients(part, variable)
        parts.append((part, c))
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


class _Equation(NamedTuple):
    """`unknown`, which holds the variable, equals `known`, which does not."""

    unknown: Expression
    known: Defined

    def then(self, unknown: Expression, value: Expression) -> "_Equation":
        """Another equation, which holds under the same conditions."""
        return _Equation(unknown, Defined(value, self.known.conditions))


def _undo_ratio(equation: _Equation, variable: Expression) -> _Equation | None:
    """Solves a ratio of two lines in the same part, as in the Marshall-Olkin generator, for that part."""
    item = equation.unknown
    if item.op != "product":
        return None
    moving = {power: base for base, power in item.powers() if variable in inputs_of(base)}
    if moving.keys() != {1, -1}:
        return None
    top, bottom = _as_line(moving[1], variable), _as_line(moving[-1], variable)
    ratio = equation.known.value * moving[1] / moving[-1] / item
    if top is None or bottom is None or top.part is not bottom.part or variable in inputs_of(ratio):
        return None
    numerator = algebra.rewritten(top.intercept - ratio * bottom.intercept)
    return equation.then(top.part, numerator / algebra.rewritten(ratio * bottom.slope - top.slope))


def _undo_product(equation: _Equation, base: Expression, power: int) -> _Equation | None:
    """Solves a product for one of its bases. A root can be taken only if the base's sign is known."""
    item, value = equation.unknown, equation.known.value
    if abs(power) == 1:
        return equation.then(base, (value * base**power / item) ** power)
    side = algebra.sign(base)
    if not side:
        return None
    logarithm = Defined(value * (side * base) ** power / item, equation.known.conditions).log()
    return _Equation(base, Defined(side * exp(logarithm.value / power), logarithm.conditions))


def _undo_outermost(equation: _Equation, variable: Expression) -> _Equation | None:
    """Undoes the last operation of the unknown side, if only one of its arguments holds the variable."""
    item, value = equation.unknown, equation.known.value
    holding = [i for i, arg in enumerate(item.args) if variable in inputs_of(arg)]
    if len(holding) != 1:
        return None
    index = holding[0]
    part = item.args[index]
    if item.op == "sum":
        coefficient = item.numbers[index]
        return equation.then(part, (value - (item - coefficient * part)) / coefficient)
    if item.op == "product":
        return _undo_product(equation, part, item.numbers[index])
    if item.op == "exp":
        return _Equation(part, equation.known.log())
    if item.op == "log":
        return equation.then(part, exp(value))
    return None


def inverse(whole: Expression, variable: Expression, value: Expression) -> Defined | None:
    """The variable at which `whole` has this value.

    It is None unless the variable occurs just once, or in a ratio that `_undo_ratio` can solve.
    """
    equation = _Equation(whole, Defined(value))
    while equation.unknown is not variable:
        simpler = _undo_ratio(equation, variable)
        if simpler is None:
            simpler = _undo_outermost(equation, variable)
        if simpler is None:
            return None
        equation = simpler
    return equation.known
