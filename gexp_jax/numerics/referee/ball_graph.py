"""Evaluates a graph on NumPy arrays of balls, at several nearby points at once."""

import collections
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from flint import arb

from gexp_jax.numerics.adapter.trace_state import untraced
from gexp_jax.numerics.compiler.graph import Graph, GraphNode, bind, holds_program, in_order, is_float
from gexp_jax.numerics.marks import MARK
from gexp_jax.numerics.pytree import is_traced
from gexp_jax.numerics.referee.ball_functions import (
    ELEMENTWISE,
    RELATIVE_COST,
    intended_constant,
    whole_power,
)

Offsets = tuple[int, ...]
"""A point of a stencil: how many steps it lies from the first, along each coordinate."""

Operation = Callable[..., Any]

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


def _each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _as_balls(numbers: Any) -> np.ndarray:
    return _each(arb, np.asarray(numbers, float))


def _compare(name: str, first: Any, second: Any) -> np.ndarray:
    if name == "ne":
        return ~_compare("eq", first, second)
    return _each(_COMPARISONS[name], _each(arb.mid, first), _each(arb.mid, second)).astype(bool)


def _is_finite(node: GraphNode, x: Any) -> np.ndarray:
    return _each(arb.is_finite, _each(arb.mid, x)).astype(bool)


def _select(node: GraphNode, which: Any, *cases: Any) -> np.ndarray:
    chosen = cases[0]
    for index, case in enumerate(cases[1:], 1):
        chosen = np.where(which == index, case, chosen)
    return chosen


def _convert(node: GraphNode, x: Any) -> np.ndarray:
    if not is_float(node.operands[0]):
        return _as_balls(x) if is_float(node) else np.asarray(x, node.aval.dtype)
    return x if is_float(node) else x.astype(float).astype(node.aval.dtype)


def _broadcast(node: GraphNode, x: Any) -> np.ndarray:
    shape = [1] * len(node.aval.shape)
    for axis, size in zip(node.params["broadcast_dimensions"], np.shape(x)):
        shape[axis] = size
    return np.broadcast_to(np.reshape(x, shape), node.aval.shape)


def _reshape(node: GraphNode, x: Any) -> np.ndarray:
    return np.reshape(x, node.aval.shape)


def _slice(node: GraphNode, x: Any) -> np.ndarray:
    strides = node.params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, node.params["start_indices"], node.params["limit_indices"], strides))]


def _concatenate(node: GraphNode, *parts: Any) -> np.ndarray:
    return np.concatenate(parts, node.params["dimension"])


def _stack(node: GraphNode, *parts: Any) -> np.ndarray:
    return np.stack(parts, node.params["axis"])


def _transpose(node: GraphNode, x: Any) -> np.ndarray:
    return np.transpose(x, node.params["permutation"])


def _reverse(node: GraphNode, x: Any) -> np.ndarray:
    return np.flip(x, node.params["dimensions"])


def _whole_power(node: GraphNode, x: Any) -> np.ndarray:
    return _each(functools.partial(whole_power, power=node.params["y"]), x)


def _reduce(name: str, node: GraphNode, x: Any) -> np.ndarray:
    if not x.size:
        return _as_balls(np.full(node.aval.shape, {"add": 0, "mul": 1, "max": -np.inf, "min": np.inf}[name]))
    for axis in sorted(node.params["axes"], reverse=True):
        x = np.frompyfunc(ELEMENTWISE[name], 2, 1).reduce(x, axis)
    return x


def _cumulative_sum(node: GraphNode, x: Any) -> np.ndarray:
    axis = node.params["axis"]
    if node.params["reverse"]:
        return np.flip(np.cumsum(np.flip(x, axis), axis), axis)
    return np.cumsum(x, axis)


def _contract(node: GraphNode, first: Any, second: Any) -> np.ndarray:
    (first_summed, second_summed), (first_batch, second_batch) = node.params["dimension_numbers"]
    first_labels = list(range(first.ndim))
    second_labels = list(range(first.ndim, first.ndim + second.ndim))
    for own, other in zip((*first_summed, *first_batch), (*second_summed, *second_batch)):
        second_labels[other] = own
    first_kept = [label for label in first_labels if label not in second_labels]
    second_kept = [label for label in second_labels if label not in first_labels]
    return np.einsum(first, first_labels, second, second_labels, [*first_batch, *first_kept, *second_kept])


def _by_jax(node: GraphNode, *operands: Any) -> np.ndarray:
    """For an operation on whole numbers and truth values, in which nothing is rounded."""
    with untraced():
        result = np.asarray(bind(node, operands)[node.index])
    return _as_balls(result) if is_float(node) else result


def _move(node: GraphNode, *operands: Any) -> np.ndarray:
    """Moves the positions of the balls in their place. A position of NaN is out of range."""
    pool: list[arb] = [arb(math.nan)]
    positions = []
    for source, operand in zip(node.operands, operands):
        if is_float(source):
            places = len(pool) + np.arange(operand.size, dtype=source.aval.dtype)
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


def _meaning(node: GraphNode) -> str:
    return node.params["meaning"] if node.name == MARK else node.name


def _arguments(node: GraphNode) -> Sequence[GraphNode]:
    """The first operand of a mark is the approximation, which the referee has no use for."""
    return node.operands[1:] if node.name == MARK else node.operands


def _operation(node: GraphNode) -> Operation | None:
    """The function that gives a node from its arguments; None if there is none."""
    name = _meaning(node)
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
        return functools.partial(_each, ELEMENTWISE[name])
    return None


def _rounding_of(ball: arb) -> arb:
    """What must be added to a ball to make it the nearest float."""
    rounding = (arb(float(ball)) - ball).mid()
    return rounding if rounding.is_finite() else arb(0)


class BallGraph:
    """A graph whose first `dimension` inputs are coordinates, and whose one output is a number."""

    def __init__(self, graph: Graph, dimension: int) -> None:
        self.graph, self.dimension = graph, dimension
        self.order = in_order(graph.outputs, done=(), inputs_of=_arguments)
        self.operations = {node: _operation(node) for node in self.order if node.operation}
        self.last_user = {argument: node for node in self.order for argument in _arguments(node)}
        self.depends_on = {node: frozenset([j]) for j, node in enumerate(graph.inputs[:dimension])}
        for node in self.order:
            inherited = frozenset[int]().union(*(self.depends_on[source] for source in _arguments(node)))
            self.depends_on.setdefault(node, inherited)

    @functools.cached_property
    def is_complete(self) -> bool:
        """Whether every operation is known, which a loop is not, and every constant."""
        return all(self.operations.values()) and not is_traced([node.value for node in self.order])

    @functools.cached_property
    def _costs(self) -> dict[int, int]:
        """Of one point, for the nodes that depend on each number of coordinates."""
        costs: collections.Counter[int] = collections.Counter()
        for node in self.operations:
            costs[len(self.depends_on[node])] += math.prod(node.aval.shape) * RELATIVE_COST.get(
                _meaning(node), 1
            )
        return costs

    def work(self, order: int) -> int:
        """About how many microseconds a stencil of this order takes."""
        return sum(math.comb(count + order, order) * cost for count, cost in self._costs.items())


class BallEvaluation:
    """A graph with its data, at the precision that is in force.

    A parameter is reported as a float, so the first evaluation rounds each, and later ones add the same.
    """

    def __init__(self, balls: BallGraph, data: Sequence[Any], nudge: float | None) -> None:
        self._balls, self._nudge = balls, nudge
        self._data = dict(zip(balls.graph.inputs[balls.dimension :], data))
        self._roundings: dict[GraphNode, np.ndarray] = {}

    def at(self, first: Sequence[arb], steps: Sequence[arb], stencil: Sequence[Offsets]) -> list[arb]:
        """The output at each point. A node is computed once for all the points that it cannot tell apart."""
        balls = self._balls
        values: dict[GraphNode, dict[Offsets, np.ndarray]] = {}

        @functools.cache
        def seen_by(coordinates: frozenset[int], offsets: Offsets) -> Offsets:
            return tuple(offset if j in coordinates else 0 for j, offset in enumerate(offsets))

        def value(node: GraphNode, offsets: Offsets) -> np.ndarray:
            return values[node][seen_by(balls.depends_on[node], offsets)]

        for node in balls.order:
            values[node] = {}
            for offsets in dict.fromkeys(seen_by(balls.depends_on[node], point) for point in stencil):
                if node.operation is None:
                    values[node][offsets] = self._leaf(node, first, steps, offsets)
                else:
                    values[node][offsets] = self._apply(node, [value(x, offsets) for x in _arguments(node)])
            for argument in set(_arguments(node)):
                if balls.last_user[argument] is node:
                    del values[argument]
        return [value(balls.graph.outputs[0], offsets).item() for offsets in stencil]

    def _leaf(
        self, node: GraphNode, first: Sequence[arb], steps: Sequence[arb], offsets: Offsets
    ) -> np.ndarray:
        for j in self._balls.depends_on[node]:
            return np.array(first[j] + offsets[j] * steps[j], object)
        numbers = self._data.get(node, node.value)
        if not is_float(node):
            return np.asarray(numbers)
        if isinstance(node.value, np.floating):
            return np.array(intended_constant(node.value, self._nudge), object)
        return _as_balls(numbers)

    def _apply(self, node: GraphNode, arguments: Sequence[np.ndarray]) -> np.ndarray:
        operation = self._balls.operations[node]
        assert operation is not None
        with np.errstate(all="ignore"):
            result = np.asarray(operation(*arguments))
        if node in self._balls.graph.exact:
            rounding = self._roundings.setdefault(node, _each(_rounding_of, result))
            return _each(operator.add, result, rounding)
        return result
