"""What each operation of a graph means on NumPy arrays of balls.

A floating-point node has an array of balls. Whole numbers and truth values stay plain NumPy arrays.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from flint import arb

from gexp_jax.numerics.adapter.trace_state import untraced
from gexp_jax.numerics.compiler.graph import GraphNode, bind, holds_program, is_float
from gexp_jax.numerics.marks import MARK
from gexp_jax.numerics.referee.ball_functions import ELEMENTWISE, whole_power

Operation = Callable[..., np.ndarray]

_OF_NOTHING = {"add": 0, "mul": 1, "max": -np.inf, "min": np.inf}
_COMPARISONS = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": operator.eq,
}
_ON_PLAIN_NUMBERS: dict[str, Operation] = {
    **_COMPARISONS,
    "ne": operator.ne,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
}
# These only move numbers about, so JAX can be asked where each one goes.
_MOVING = ("gather", "dynamic_slice", "dynamic_update_slice", "pad", "split", "tile", "unstack")


def each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """A function of balls, applied element by element."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def as_balls(numbers: Any) -> np.ndarray:
    return each(arb, np.asarray(numbers, float))


def _compare(name: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Balls are compared by their midpoints."""
    if name == "ne":
        return ~_compare("eq", first, second)
    return each(_COMPARISONS[name], each(arb.mid, first), each(arb.mid, second)).astype(bool)


def _is_finite(node: GraphNode, x: np.ndarray) -> np.ndarray:
    return each(arb.is_finite, each(arb.mid, x)).astype(bool)


def _select(node: GraphNode, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    chosen = cases[0]
    for index, case in enumerate(cases[1:], 1):
        chosen = np.where(which == index, case, chosen)
    return chosen


def _convert(node: GraphNode, x: np.ndarray) -> np.ndarray:
    was_float = is_float(node.operands[0])
    if was_float and is_float(node):
        return x
    if was_float:
        return x.astype(float).astype(node.array_type.dtype)
    if is_float(node):
        return as_balls(x)
    return np.asarray(x, node.array_type.dtype)


def _broadcast(node: GraphNode, x: np.ndarray) -> np.ndarray:
    shape = [1] * len(node.array_type.shape)
    for axis, size in zip(node.params["broadcast_dimensions"], np.shape(x)):
        shape[axis] = size
    return np.broadcast_to(np.reshape(x, shape), node.array_type.shape)


def _reshape(node: GraphNode, x: np.ndarray) -> np.ndarray:
    return np.reshape(x, node.array_type.shape)


def _slice(node: GraphNode, x: np.ndarray) -> np.ndarray:
    strides = node.params["strides"]
    if strides is None:
        strides = [1] * x.ndim
    return x[tuple(map(slice, node.params["start_indices"], node.params["limit_indices"], strides))]


def _concatenate(node: GraphNode, *parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts, node.params["dimension"])


def _stack(node: GraphNode, *parts: np.ndarray) -> np.ndarray:
    return np.stack(parts, node.params["axis"])


def _transpose(node: GraphNode, x: np.ndarray) -> np.ndarray:
    return np.transpose(x, node.params["permutation"])


def _reverse(node: GraphNode, x: np.ndarray) -> np.ndarray:
    return np.flip(x, node.params["dimensions"])


def _whole_power(node: GraphNode, x: np.ndarray) -> np.ndarray:
    return each(functools.partial(whole_power, power=node.params["y"]), x)


def _reduce(name: str, node: GraphNode, x: np.ndarray) -> np.ndarray:
    if not x.size:
        return as_balls(np.full(node.array_type.shape, _OF_NOTHING[name]))
    for axis in sorted(node.params["axes"], reverse=True):
        x = np.frompyfunc(ELEMENTWISE[name], 2, 1).reduce(x, axis)
    return x


def _cumulative_sum(node: GraphNode, x: np.ndarray) -> np.ndarray:
    axis = node.params["axis"]
    if node.params["reverse"]:
        return np.flip(np.cumsum(np.flip(x, axis), axis), axis)
    return np.cumsum(x, axis)


def _contract(node: GraphNode, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A product of matrices or tensors. Axes that are summed over, or that run together, share a label."""
    (first_summed, second_summed), (first_batch, second_batch) = node.params["dimension_numbers"]
    first_labels = list(range(first.ndim))
    second_labels = list(range(first.ndim, first.ndim + second.ndim))
    for first_axis, second_axis in zip((*first_summed, *first_batch), (*second_summed, *second_batch)):
        second_labels[second_axis] = first_axis
    first_kept = [label for label in first_labels if label not in second_labels]
    second_kept = [label for label in second_labels if label not in first_labels]
    return np.einsum(first, first_labels, second, second_labels, [*first_batch, *first_kept, *second_kept])


def _by_jax(node: GraphNode, *operands: np.ndarray) -> np.ndarray:
    """For an operation on whole numbers and truth values, in which nothing is rounded."""
    with untraced():
        result = np.asarray(bind(node, operands)[node.index])
    if is_float(node):
        return as_balls(result)
    return result


def _move(node: GraphNode, *operands: np.ndarray) -> np.ndarray:
    """JAX moves the balls' serial numbers instead. It gives NaN for an index that is out of range."""
    pool: list[arb] = [arb(math.nan)]
    positions = []
    for source, operand in zip(node.operands, operands):
        if is_float(source):
            places = len(pool) + np.arange(operand.size, dtype=source.array_type.dtype)
            positions.append(places.reshape(operand.shape))
            pool += list(operand.ravel())
        else:
            positions.append(operand)
    with untraced():
        moved = np.asarray(bind(node, positions)[node.index])
    return np.array(pool, object)[np.nan_to_num(moved).astype(int)]


_ON_ARRAYS: dict[str, Operation] = {
    "select_n": _select,
    "convert_element_type": _convert,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "concatenate": _concatenate,
    "stack": _stack,
    "transpose": _transpose,
    "rev": _reverse,
}
_ON_BALLS: dict[str, Operation] = {
    "is_finite": _is_finite,
    "integer_pow": _whole_power,
    "reduce_sum": functools.partial(_reduce, "add"),
    "reduce_prod": functools.partial(_reduce, "mul"),
    "reduce_max": functools.partial(_reduce, "max"),
    "reduce_min": functools.partial(_reduce, "min"),
    "cumsum": _cumulative_sum,
    "dot_general": _contract,
    **dict.fromkeys(_MOVING, _move),
}


def meaning_of(node: GraphNode) -> str:
    """The name of the operation, or of the function that a mark stands for."""
    if node.name == MARK:
        return node.params["meaning"]
    return node.name


def arguments_of(node: GraphNode) -> Sequence[GraphNode]:
    """The first operand of a mark is the approximation, which the referee has no use for."""
    if node.name == MARK:
        return node.operands[1:]
    return node.operands


def operation_for(node: GraphNode) -> Operation | None:
    """The function that gives a node from its arguments; None if there is none."""
    name = meaning_of(node)
    if holds_program(node):
        return None
    if name in _ON_ARRAYS:
        return functools.partial(_ON_ARRAYS[name], node)
    if not any(map(is_float, node.operands)):
        return _ON_PLAIN_NUMBERS.get(name, functools.partial(_by_jax, node))
    if name in _ON_BALLS:
        return functools.partial(_ON_BALLS[name], node)
    if name in (*_COMPARISONS, "ne"):
        return functools.partial(_compare, name)
    if name in ELEMENTWISE:
        return functools.partial(each, ELEMENTWISE[name])
    return None
