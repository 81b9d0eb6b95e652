"""A traced JAX function as the text of a formula, so that a family can show what it is."""

from typing import Any

import numpy as np

from gexp_jax.language.syntax import Node, joined, negated, number, symbol
from gexp_jax.numerics.adapter.traces import Constant, Step, Trace

_OPERATORS = {"add": ("add", "+"), "sub": ("add", "-"), "mul": ("mul", "*"), "div": ("mul", "/")}
_NAMES = {"igamma": "gammainc", "igammac": "gammaincc", "regularized_incomplete_beta": "betainc"}
_LARGEST = 60  # symbols and operations; nobody would read more


def _step(name: str, args: list[Node], params: Any) -> Node:
    if name in ("mul", "div") and (args[0].op, args[0].text) == ("add", "-"):  # -a*b, not (-a)*b
        return negated(_step(name, [args[0].args[0], args[1]], params))
    if name in _OPERATORS:
        op, sign = _OPERATORS[name]
        return joined(op, [*args[0].parts(op), (sign, args[1])])
    if name == "pow":
        return Node("pow", (args[0], args[1]))
    if name in ("integer_pow", "square"):
        return Node("pow", (args[0], number(params.get("y", 2))))
    if name == "neg":
        return negated(args[0])
    if name == "convert_element_type":
        return args[0]
    return Node("call", tuple(args), _NAMES.get(name, name))


class _UnreadableError(Exception):
    """The function has no short formula."""


def _of_constant(constant: Constant) -> Node:
    return number(float(np.asarray(constant.value)))


def _of_step(step: Step, operands: list[Node]) -> list[Node]:
    result, *others = step.results
    if others or result.type.shape or result.type.dtype.kind != "f":
        raise _UnreadableError
    formula = _step(step.operation.function_name, operands, step.operation.params)
    if formula.size > _LARGEST:
        raise _UnreadableError
    return [formula]


def formula_of(traced: Trace, names: list[str]) -> str | None:
    """The text of a traced function; None if it holds arrays or branches, or is too long to read."""
    if traced.captured:
        return None
    try:
        return str(traced.replay(list(map(symbol, names)), _of_constant, _of_step)[0])
    except _UnreadableError:
        return None
