"""From JAX's record of a traced function, a jaxpr, to an `Expression`."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.numerics.adapter.trace_state import Tracer
from gexp_jax.numerics.adapter.traces import ArrayType, Operation, Step, Trace, plain_type
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.stabiliser import algebra, intervals
from gexp_jax.numerics.compiler.stabiliser.algebra import exp, sign, strict_sign
from gexp_jax.numerics.compiler.stabiliser.expression import ZERO, Bounds, Expression, expression, node, total
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.marks import MARK

PROBABILITIES = ("Phi", "gammainc", "gammaincc", "betainc")
"""The distribution functions among the kinds of expression. The last argument of each is the variable."""

# These functions of JAX's are read step by step. Its others may rely on the order of their operations, so
# they stay whole.
_OPENED = ("_where", "clip", "log_sigmoid", "sigmoid", "expit", "_power")


@dataclass(frozen=True)
class Source:
    """The detail of an input, or of a literal: a constant that is not one finite float."""

    key: Hashable  # what tells it from the others
    bounds: Bounds
    is_scalar: bool
    value: Any = field(default=None, compare=False)


@dataclass(frozen=True)
class Call:
    """A JAX primitive that the algebra knows nothing of, and the shapes that its operands must have."""

    operation: Operation
    types: tuple[jax.ShapeDtypeStruct, ...]

    def __call__(self, *operands: Real) -> list[Array]:
        shaped = [jnp.broadcast_to(jnp.asarray(x, t.dtype), t.shape) for x, t in zip(operands, self.types)]
        return self.operation(*shaped)


class Defined(NamedTuple):
    """A value, and the conditions under which it is defined. Each is 0 where it holds and NaN elsewhere.

    They are kept apart, because the value may simplify until nothing in it would be NaN.
    """

    value: Expression
    conditions: frozenset[Expression] = frozenset()

    @property
    def check(self) -> Expression:
        """0 where the value is defined, and NaN elsewhere."""
        return total((condition, 1.0) for condition in self.conditions)

    def log(self) -> "Defined":
        """The logarithm, which is defined only where the value is not negative."""
        conditions = self.conditions
        if sign(self.value) <= 0:
            conditions |= {node("require_nonnegative", self.value)}
        return Defined(algebra.log(self.value), conditions)


def input_at(position: int, bounds: Bounds, *, is_scalar: bool = True) -> Expression:
    return node("input", numbers=(position,), detail=Source(position, bounds, is_scalar))


def range_of(constraint: Constraint) -> Bounds:
    return Bounds(constraint.lower, constraint.upper, not constraint.contains(0.0))


def _bounds_of_array(array: np.ndarray) -> Bounds:
    if array.size and array.dtype.kind != "c" and np.isfinite(array).all():
        return Bounds(float(array.min()), float(array.max()))
    return Bounds()


def _constant(value: Any, aval: ArrayType) -> Expression:
    if isinstance(value, Tracer) or not jnp.issubdtype(aval.dtype, jnp.number):
        return node("literal", detail=Source(id(value), Bounds(), not aval.shape, value))
    array = np.asarray(value, aval.dtype)
    if array.ndim:
        return node("literal", detail=Source(id(array), _bounds_of_array(array), False, array))
    if jnp.issubdtype(aval.dtype, jnp.floating) and np.isfinite(array):
        return expression(float(array))
    return node(
        "literal", detail=Source((array.dtype, array.tobytes()), _bounds_of_array(array), True, array)
    )


def select(condition: Expression, if_false: Expression, if_true: Expression) -> Expression:
    if if_true is if_false:
        return if_true
    return node("select", condition, if_false, if_true)


def _phi(z: Expression) -> Expression:
    return node("Phi", z)


def _selected(condition: Expression, if_false: Expression, if_true: Expression) -> Expression:
    """`select`, but the branches in which JAX writes the normal CDF, `ndtr`, become one function.

    For w = z / √2, JAX takes erfc(|w|), or 2 - erfc(|w|) if w > 0. Near 0 it takes 1 + erf(w) instead.
    """
    terms = [term for term, _ in if_false.terms()]
    if len(terms) != 1 or terms[0].op != "Phi":
        return select(condition, if_false, if_true)
    if condition.op == "gt" and condition.args[1] is ZERO:
        w, z = condition.args[0], terms[0].args[0]
        sizes = [base for base in z.bases() if base.op == "abs" and base.args[0] is w]
        if sizes and if_true is 2 - if_false and z is -math.sqrt(2) * sizes[0]:
            return 2 * _phi(math.sqrt(2) * w)
    near_zero = if_true - 1
    if near_zero.op == "erf" and if_false is 2 * _phi(math.sqrt(2) * near_zero.args[0]):
        return if_false
    return select(condition, if_false, if_true)


def _log(u: Expression) -> Defined:
    return Defined(u).log()


def _log2(u: Expression) -> Defined:
    natural = _log(u)
    return Defined(natural.value / math.log(2), natural.conditions)


# The rules below give None where they do not apply. The operation is then left to JAX.


def _quotient(a: Expression, b: Expression) -> Expression | None:
    if b is ZERO:
        return None
    return a / b


def _sinh(z: Expression) -> Expression | None:
    if not strict_sign(z):
        return None
    return 0.5 * (exp(z) - exp(-z))


def _tanh(z: Expression) -> Expression | None:
    if not strict_sign(z):
        return None
    return (1 - exp(-2 * z)) / (1 + exp(-2 * z))


def _cos(y: Expression) -> Expression | None:
    if not intervals.is_in_first_quadrant(algebra.bounds(y)):
        return None
    return node("sin", math.pi / 2 - y)


def _sign_of_gamma(a: Expression) -> Expression | None:
    if strict_sign(a) <= 0:
        return None
    return expression(1)


def _gamma(a: Expression) -> Expression | None:
    if strict_sign(a) <= 0:
        return None
    return exp(node("lgamma", a))


def _log_beta(a: Expression, b: Expression) -> Expression | None:
    if strict_sign(a) <= 0 or strict_sign(b) <= 0:
        return None
    return node("lgamma", a) + node("lgamma", b) - node("lgamma", a + b)


# By `Operation.function_name`. Some of the names occur only in older releases of JAX, or only in newer ones.
_RULES: dict[str, Callable[..., Expression | Defined | None]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "neg": lambda a: -a,
    "div": _quotient,
    "square": lambda a: a**2,
    "one_minus_square": lambda a: (1 + a) * (1 - a),
    "reciprocal": lambda a: a**-1,
    "exp": exp,
    "exp2": lambda a: exp(math.log(2) * a),
    "expm1": lambda a: exp(a) - 1,
    "log": _log,
    "log2": _log2,
    "log1p": lambda a: _log(1 + a),
    "log1mexp": lambda y: _log(1 - exp(-y)),
    "log1mexp_exp": lambda z: _log(1 - exp(-exp(z))),
    "logaddexp": lambda a, b: _log(exp(a) + exp(b)),
    "softplus": lambda z: _log(1 + exp(z)),
    "logistic": lambda z: (1 + exp(-z)) ** -1,
    "cosh": lambda z: 0.5 * (exp(z) + exp(-z)),
    "sinh": _sinh,
    "tanh": _tanh,
    "cos": _cos,
    "sin": lambda y: node("sin", y),
    "tan": lambda y: node("tan", y),
    "atan": lambda y: node("atan", y),
    "erf": lambda w: node("erf", w),
    "erfc": lambda w: 2 * _phi(-math.sqrt(2) * w),
    "_ndtr": _phi,
    "ndtr": _phi,
    "log_ndtr": lambda z: _log(_phi(z)),
    "igamma": lambda a, y: node("gammainc", a, y),
    "igammac": lambda a, y: node("gammaincc", a, y),
    "regularized_incomplete_beta": lambda a, b, y: node("betainc", a, b, y),
    "gammasgn": _sign_of_gamma,
    "gamma_real": _gamma,
    "_betaln": _log_beta,
    "lgamma": lambda a: node("lgamma", a),
}
_ROOTS = {"sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3}


def _is_small_whole_number(exponent: Expression) -> bool:
    return (
        exponent.is_number and exponent.constant % 1 == 0 and abs(exponent.constant) <= algebra.HIGHEST_POWER
    )


def _gives_one_float(step: Step) -> bool:
    return len(step.results) == 1 and step.results[0].type.dtype == jnp.result_type(float)


def _is_two_way_choice(step: Step) -> bool:
    is_select = step.operation.function_name == "select_n"
    return is_select and len(step.operands) == 3 and step.operands[0].type.dtype == bool


def _choice(condition: Defined, if_false: Defined, if_true: Defined) -> Defined:
    """Only the branch that is taken needs to be defined."""
    check = select(condition.value, if_false.check, if_true.check)
    return Defined(_selected(condition.value, if_false.value, if_true.value), frozenset([check]) - {ZERO})


def _left_to_jax(step: Step, operands: Sequence[Defined]) -> list[Defined]:
    """The results of an operation with no rule. It keeps its name, unless the algebra has a use for that."""
    operation = step.operation
    op = operation.function_name
    if op != operation.name or op in _RULES:
        op = "call"
    call = Call(operation, tuple(plain_type(operand.type) for operand in step.operands))
    args = [operand.value + operand.check for operand in operands]
    return [Defined(node(op, *args, numbers=(i,), detail=call)) for i in range(len(step.results))]


class Reader:
    """Turns a traced function, applied to expressions, into expressions.

    With `positive_bases`, a base of unknown sign is taken to be positive, unless its exponent is a whole
    constant. Where it is negative, the result is NaN.
    """

    def __init__(self, *, positive_bases: bool = False) -> None:
        self.positive_bases = positive_bases

    def __call__(self, traced: Trace, operands: Sequence[Defined]) -> list[Defined]:
        return traced.replay(operands, lambda constant: Defined(_constant(*constant)), self._apply)

    def _apply(self, step: Step, operands: list[Defined]) -> list[Defined]:
        operation = step.operation
        if operation.is_compiled_call and operation.function_name in ("jit", *_OPENED):
            return self(operation.called, operands)
        if operation.name == MARK and operation.params["meaning"] in ("exact", "guarded"):
            return operands[-1:]  # the whole formula gets a guard of its own
        if not _gives_one_float(step):
            return _left_to_jax(step, operands)
        if _is_two_way_choice(step):
            return [_choice(*operands)]
        found = self._by_rule(step, [operand.value for operand in operands])
        if found is None:
            return _left_to_jax(step, operands)
        if isinstance(found, Expression):
            found = Defined(found)
        return [Defined(found.value, found.conditions.union(*(operand.conditions for operand in operands)))]

    def _by_rule(self, step: Step, values: list[Expression]) -> Expression | Defined | None:
        if not values:
            return None
        name, first = step.operation.function_name, values[0]
        operand_type, result_type = step.operands[0].type, step.results[0].type
        if name == "convert_element_type" and first.op == "literal" and first.detail.is_scalar:
            if isinstance(first.detail.value, Tracer):
                return None
            return _constant(first.detail.value, result_type)
        if operand_type.dtype != result_type.dtype:
            return None
        if name in ("convert_element_type", "copy"):
            return first
        if name == "broadcast_in_dim" and not operand_type.shape:
            return first
        if name == "pow":
            return self._power(first, values[1])
        if name == "integer_pow":
            return self._power(first, expression(step.operation.params["y"]))
        if name == "cbrt" and sign(first) <= 0:
            return None  # unlike a power, it is defined for a negative number
        if name in _ROOTS:
            return self._power(first, expression(_ROOTS[name]))
        if name in _RULES:
            return _RULES[name](*values)
        return None

    def _is_positive(self, base: Expression) -> bool:
        return strict_sign(base) > 0 or (self.positive_bases and not sign(base))

    def _power(self, base: Expression, exponent: Expression) -> Expression | Defined | None:
        if exponent.op == "literal":
            lower, upper, _ = algebra.bounds(exponent)
            if lower != upper:
                return None
            exponent = expression(lower)
        if _is_small_whole_number(exponent) and base is not ZERO:
            return base ** int(exponent.constant)
        if not self._is_positive(base):
            return None
        logarithm = _log(base)
        return Defined(exp(exponent * logarithm.value), logarithm.conditions)
