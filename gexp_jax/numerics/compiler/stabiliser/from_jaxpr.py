"""From JAX's record of a traced function, a jaxpr, to an `Expression`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gexp_jax.numerics.adapter.trace_state import Tracer
from gexp_jax.numerics.adapter.traces import Operation, Step, Trace, plain_type
from gexp_jax.numerics.compiler.stabiliser import algebra
from gexp_jax.numerics.compiler.stabiliser.algebra import exp, sign, strict_sign
from gexp_jax.numerics.compiler.stabiliser.expression import ZERO, Bounds, Expression, expression, node, total
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.marks import MARK

# JAX's other compiled functions may rely on the order of their operations, so they stay whole.
_OPENED = ("_where", "clip", "log_sigmoid", "sigmoid", "expit", "_power")


@dataclass(frozen=True)
class Source:
    """An input's position and range, or a constant that is no finite float."""

    key: Any
    bounds: Bounds
    is_scalar: bool
    value: Any = field(default=None, compare=False)


@dataclass(frozen=True)
class Call:
    """A JAX primitive that the algebra knows nothing of, and the shapes that its operands must have."""

    operation: Operation
    types: tuple[Any, ...]

    def __call__(self, *operands: Any) -> list[Any]:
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
        return total((condition, 1.0) for condition in self.conditions)

    def log(self) -> "Defined":
        needed = () if sign(self.value) > 0 else (node("require_nonnegative", self.value),)
        return Defined(algebra.log(self.value), self.conditions.union(needed))


def input_at(position: int, bounds: Bounds, *, is_scalar: bool = True) -> Expression:
    return node("input", numbers=(position,), detail=Source(position, bounds, is_scalar))


def range_of(constraint: Constraint) -> Bounds:
    return Bounds(constraint.lower, constraint.upper, not constraint.contains(0.0))


def _constant(value: Any, aval: Any) -> Expression:
    is_float = jnp.issubdtype(aval.dtype, jnp.floating)
    if isinstance(value, Tracer) or not jnp.issubdtype(aval.dtype, jnp.number):
        return node("literal", detail=Source(id(value), Bounds(), not aval.shape, value))
    array = np.asarray(value, aval.dtype)
    if is_float and not array.ndim and np.isfinite(array):
        return expression(float(array))
    known = array.size and array.dtype.kind != "c" and np.isfinite(array).all()
    bounds = Bounds(float(array.min()), float(array.max())) if known else Bounds()
    key = id(array) if array.ndim else (array.dtype, array.tobytes())
    return node("literal", detail=Source(key, bounds, not array.ndim, array))


def select(condition: Expression, if_false: Expression, if_true: Expression) -> Expression:
    return if_true if if_true is if_false else node("select", condition, if_false, if_true)


def _phi(z: Expression) -> Expression:
    return node("Phi", z)


def _normal_cdf(condition: Expression, if_false: Expression, if_true: Expression) -> Expression:
    """`select`, but the branches in which JAX 0.10 writes `ndtr` become one function."""
    if len(terms := if_false.terms()) == 1 and terms[0][0].op == "Phi":
        z = terms[0][0].args[0]
        w = condition.args[0] if condition.op == "gt" and condition.args[1] is ZERO else None
        size = [base for base, _ in z.factors()[1] if base.op == "abs" and base.args[0] is w]
        if w is not None and size and if_true is 2 - if_false and z is -math.sqrt(2) * size[0]:
            return 2 * _phi(math.sqrt(2) * w)
        inner = if_true - 1
        if inner.op == "erf" and if_false is 2 * _phi(math.sqrt(2) * inner.args[0]):
            return if_false
    return select(condition, if_false, if_true)


def _in_quadrant(y: Expression) -> bool:
    lower, upper, _ = algebra.bounds(y)
    return lower >= 0 and upper <= math.pi / 2


def _log(u: Expression) -> Defined:
    return Defined(u).log()


# Each gives None where it does not apply.
_RULES: dict[str, Callable[..., Expression | Defined | None]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "neg": lambda a: -a,
    "div": lambda a, b: None if b is ZERO else a / b,
    "square": lambda a: a**2,
    "reciprocal": lambda a: a**-1,
    "exp": exp,
    "exp2": lambda a: exp(math.log(2) * a),
    "expm1": lambda a: exp(a) - 1,
    "log": _log,
    "log1p": lambda a: _log(1 + a),
    "log1mexp": lambda y: _log(1 - exp(-y)),
    "log1mexp_exp": lambda z: _log(1 - exp(-exp(z))),
    "logaddexp": lambda a, b: _log(exp(a) + exp(b)),
    "softplus": lambda z: _log(1 + exp(z)),
    "logistic": lambda z: (1 + exp(-z)) ** -1,
    "cosh": lambda z: 0.5 * (exp(z) + exp(-z)),
    "sinh": lambda z: 0.5 * (exp(z) - exp(-z)) if strict_sign(z) else None,
    "tanh": lambda z: (1 - exp(-2 * z)) / (1 + exp(-2 * z)) if strict_sign(z) else None,
    "cos": lambda y: node("sin", math.pi / 2 - y) if _in_quadrant(y) else None,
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
    "gammasgn": lambda a: expression(1) if strict_sign(a) > 0 else None,
    "gamma_real": lambda a: exp(node("lgamma", a)) if strict_sign(a) > 0 else None,
    "lgamma": lambda a: node("lgamma", a),
}
_ROOTS = {"sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3}


class Reader:
    """If `positive_bases`, a negative base may be raised only to a whole constant."""

    def __init__(self, *, positive_bases: bool = False) -> None:
        self.positive_bases = positive_bases

    def __call__(self, traced: Trace, operands: Sequence[Defined]) -> list[Defined]:
        return traced.replay(operands, lambda constant: Defined(_constant(*constant)), self._apply)

    def _power(self, base: Expression, exponent: Expression) -> Expression | Defined | None:
        if exponent.op == "literal" and (known := algebra.bounds(exponent)).lower == known.upper:
            exponent = expression(known.lower)
        if (
            exponent.is_number
            and exponent.constant % 1 == 0
            and abs(exponent.constant) <= 20
            and base is not ZERO
        ):
            return base ** int(exponent.constant)
        if exponent.op != "literal" and (strict_sign(base) > 0 or (self.positive_bases and not sign(base))):
            logarithm = _log(base)
            return Defined(exp(exponent * logarithm.value), logarithm.conditions)
        return None

    def _known(self, step: Step, name: str, values: list[Expression]) -> Expression | Defined | None:
        operand, result = step.operands[0].type if step.operands else None, step.results[0].type
        if name == "convert_element_type" and values[0].op == "literal" and values[0].detail.is_scalar:
            is_known = not isinstance(values[0].detail.value, Tracer)
            return _constant(values[0].detail.value, result) if is_known else None
        if operand is None or operand.dtype != result.dtype:
            return None
        if name in ("convert_element_type", "copy") or (name == "broadcast_in_dim" and not operand.shape):
            return values[0]
        if name in ("pow", "integer_pow", *_ROOTS) and (name != "cbrt" or sign(values[0]) > 0):
            constant = _ROOTS.get(name, step.operation.params.get("y"))
            return self._power(values[0], values[1] if constant is None else expression(constant))
        return _RULES[name](*values) if name in _RULES else None

    def _apply(self, step: Step, operands: list[Defined]) -> list[Defined]:
        operation, values = step.operation, [operand.value for operand in operands]
        name = operation.function_name
        if operation.is_compiled_call and name in ("jit", *_OPENED):
            return self(operation.called, operands)
        if operation.name == MARK and operation.params["meaning"] in ("exact", "guarded"):
            return operands[-1:]  # the whole formula gets a guard of its own
        if len(step.results) == 1 and step.results[0].type.dtype == jnp.result_type(float):
            if name == "select_n" and step.operands[0].type.dtype == bool and len(values) == 3:
                check = select(values[0], operands[1].check, operands[2].check)
                return [Defined(_normal_cdf(*values), frozenset([check]) - {ZERO})]
            found = self._known(step, name, values)
            if found is not None:
                found = found if isinstance(found, Defined) else Defined(found)
                return [Defined(found.value, found.conditions.union(*(o.conditions for o in operands)))]
        call = Call(operation, tuple(plain_type(operand.type) for operand in step.operands))
        args = [operand.value + operand.check for operand in operands]
        op = name if name == operation.name and name not in ("exp", "log", *_RULES) else "call"
        return [Defined(node(op, *args, numbers=(i,), detail=call)) for i in range(len(step.results))]
