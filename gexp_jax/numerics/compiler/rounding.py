"""Bounds on the rounding errors of a graph's nodes, by running error analysis (Higham, 2002).

The error of a node is a few roundings of its *scale*. Where nothing has cancelled, the scale is the size of
the node itself. The scale of a sum is the sum of its terms' scales, and a function passes on the scale of its
argument times its slope. No two errors are assumed to cancel, not even those of the same node: a compiler may
compute it twice, and round it differently.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.numerics import special
from gexp_jax.numerics.arrays import Array, Flags
from gexp_jax.numerics.compiler.graph import Graph, GraphNode, has_type, holds_program, in_order, is_float
from gexp_jax.numerics.marks import MARK, guarded
from gexp_jax.numerics.pytree import array_module

# A chain of products adds roundings that the scale does not count. The tests measure that this covers them.
_ROUNDINGS = 4
# A bound from slopes holds only while an argument is right to about this share of itself.
_SMALL_ERROR = 1e-2
# The search compares heights to about 1e-7, and a bound is seldom within ten times of the error.
_VALUE_TOLERANCE = 1e-8
# With seven digits in all, a tighter bound would refuse ordinary points.
_FLOAT32_TOLERANCE = 1e-2

# The kinds of operation, by how they pass errors on.
_SUMS = ("add", "sub")
_SAME_SCALE = ("neg", "abs", "copy", MARK)
_POWERS = ("gexp_reciprocal", "sqrt", "rsqrt", "cbrt", "integer_pow", "square")
# These only move numbers about or add them up, so they do the same to the scales.
_LINEAR = (
    *("select_n", "broadcast_in_dim", "reshape", "squeeze", "expand_dims", "slice", "dynamic_slice"),
    *("gather", "concatenate", "stack", "transpose", "rev", "pad", "reduce_sum", "cumsum"),
)
_LOGARITHMS = ("gexp_log", "log2", "gexp_log1p", "gexp_log1mexp")
_ADDING = ("reduce_sum", "cumsum")
# Library functions that are right only to a few roundings of 1, also where they pass through 0.
_ABSOLUTE = ("lgamma", "digamma")
# These err by twice as many roundings as others.
_ROUGH = ("polygamma",)
# These change so quickly near 0 that an argument there must be right relative to itself.
_SINGULAR_AT_ZERO = (
    *("gexp_log", "log2", "gexp_log1mexp", "gexp_inverse_expm1", "lgamma", "digamma", "pow"),
    *_POWERS,
)
# These pass no error on.
_FLAT = ("stop_gradient", "sign", "floor", "ceil", "round")


class KnownScale(enum.Enum):
    """What is known of a node before any number is seen. Only the other nodes need a scale computed."""

    EXACT = "it has no error"
    ROUNDED = "its scale is its own size"


Scale = KnownScale | GraphNode


def is_short_decimal(number: float) -> bool:
    """Whether a constant is what somebody typed, such as 0.3, and no rounded value of π or of 1/3."""
    return float(f"{number:.12g}") == number


def relative_error(dtype: np.dtype) -> float:
    """The error of a number whose scale is 1."""
    return _ROUNDINGS * float(jnp.finfo(dtype).eps)


def tolerance(dtype: np.dtype) -> float:
    """The share of itself by which a computable value may be wrong."""
    if jnp.finfo(dtype).bits < 64:
        return _FLOAT32_TOLERANCE
    return _VALUE_TOLERANCE


def is_computable(value: Array, error: Array) -> Flags:
    """Whether a logarithm is known well enough. An infinite one has no digits to lose."""
    is_accurate = error <= tolerance(value.dtype) * (1 + _size_of(value))
    return is_accurate | (_size_of(value) == np.inf)


def _size_of(value: Array) -> Array:
    return array_module(value).abs(value)


def where_computable(value: Array, error: Array) -> jax.Array:
    """A logarithm, or NaN where its error may be too large."""
    return guarded(value, is_computable(value, error))


def value_and_error(function: Callable[[Any], Array], argument: Any) -> tuple[jax.Array, jax.Array]:
    """`function(argument)`, and a bound on its rounding error. The argument is a pytree of exact numbers.

    An infinite value is NaN if it may be the logarithm of a number that floating point could not hold.
    """
    leaves, structure = jax.tree.flatten(argument)

    def flat(*values: Array) -> list[Array]:
        return [jnp.asarray(function(jax.tree.unflatten(structure, values)), float)]

    types = [jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
    graph = Graph(flat, types, guards=False)
    output, bounds = graph.outputs[0], ErrorBounds(graph)
    nodes = [output, bounds.of(output), *bounds.inexact_logarithms(output)]
    value, error, *logarithms = map(jnp.asarray, graph.evaluate(nodes, leaves, final=False))
    has_left_floats = jnp.array([jnp.isinf(logarithm).any() for logarithm in logarithms], bool).any()
    return guarded(value, ~(jnp.isinf(value) & has_left_floats)), error


# The steps from which bounds are built. `Graph.call` traces each once, and knows it by its identity.


def _sum(first: Array, second: Array) -> Array:
    return first + second


def _product(first: Array, second: Array) -> Array:
    return first * second


def _size(value: Array) -> Array:
    return jnp.abs(value)


def _reciprocal(value: Array) -> Array:
    return special.reciprocal(value)


def _plus_one(size: Array) -> Array:
    return size + 1


def _zeros(value: Array) -> Array:
    return jnp.zeros_like(value)


def _spread_like(scale: Array, value: Array) -> Array:
    return jnp.broadcast_to(scale, value.shape).astype(value.dtype)


def _as_error(scale: Array) -> Array:
    return relative_error(scale.dtype) * scale


def _unless_lost(scale: Array, size: Array) -> Array:
    """The scale of an argument, or NaN if its error is too large for a slope to describe.

    Infinity would not do: the reciprocal of a lost 0 would pass for an honest overflow.
    """
    scale = _finite(scale)
    is_lost = relative_error(scale.dtype) / _SMALL_ERROR * scale > size
    return jnp.where(is_lost, np.nan, scale)


def _finite(scale: Array) -> Array:
    """An argument that has overflowed must not turn a slope of 0 into NaN."""
    largest = jnp.finfo(scale.dtype).max
    return jnp.where(scale > largest, largest, scale)


class ErrorBounds:
    """Adds to a graph the nodes that bound the errors of its other nodes."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._scales: dict[GraphNode, Scale] = dict.fromkeys([*graph.inputs, *graph.exact], KnownScale.EXACT)

    def of(self, output: GraphNode) -> GraphNode:
        """The node that bounds the absolute error of this one."""
        for node in in_order([output], done=self._scales, inputs_of=_sources_of_error):
            self._scales[node] = self._find_scale(node)
        return self._graph.call(_as_error, self._scale(output))

    def inexact_logarithms(self, output: GraphNode) -> list[GraphNode]:
        """The logarithms of computed numbers that go into a node, once its error has been asked for."""
        logarithms = [node for node in in_order([output], (), _sources_of_error) if node.name in _LOGARITHMS]
        return [node for node in logarithms if not self._is_exact(node.operands[0])]

    def _scale(self, node: GraphNode) -> GraphNode:
        known = self._scales[node]
        if known is KnownScale.EXACT:
            return self._graph.call(_zeros, node)
        if known is KnownScale.ROUNDED:
            return self._size(node)
        assert isinstance(known, GraphNode)
        return known

    def _size(self, node: GraphNode) -> GraphNode:
        if node.name == "exp":
            return node
        if node.name == "neg":
            return self._size(node.operands[0])
        if node.is_number:
            return self._graph.constant(np.abs(node.value), node.array_type)
        return self._graph.call(_size, node)

    def _is_exact(self, node: GraphNode) -> bool:
        return self._scales[node] is KnownScale.EXACT

    def _has_cancelled(self, node: GraphNode) -> bool:
        """Whether digits may have been lost on the way to a node, so that its scale has to be computed."""
        return isinstance(self._scales[node], GraphNode)

    def _total(self, scales: Sequence[GraphNode], node: GraphNode) -> GraphNode:
        total = functools.reduce(functools.partial(self._graph.call, _sum), scales)
        if has_type(total, node.array_type):
            return total
        return self._graph.call(_spread_like, total, node)

    def _find_scale(self, node: GraphNode) -> Scale:
        if not is_float(node) or node.name == "stop_gradient":
            return KnownScale.EXACT
        if node.operation is None:
            return _scale_of_constant(node)
        if node.name == MARK and node.params["meaning"] == "logarithm":
            return self._graph.call(_plus_one, self._size(node))
        if not _sources_of_error(node):
            return KnownScale.ROUNDED
        return self._rule_for(node.name)(node)

    def _rule_for(self, name: str) -> Callable[[GraphNode], Scale]:
        if name in _SAME_SCALE:
            return self._of_first_operand
        if name in _SUMS:
            return self._of_sum
        if name in _LINEAR:
            return self._of_linear
        if name in ("mul", "div"):
            return self._of_product
        if name == "dot_general":
            return self._of_contraction
        return self._of_function

    def _of_first_operand(self, node: GraphNode) -> Scale:
        return self._scales[node.operands[0]]

    def _of_sum(self, node: GraphNode) -> Scale:
        inexact = [operand for operand in node.operands if not self._is_exact(operand)]
        if not inexact:
            return KnownScale.ROUNDED
        scales = [self._scale(operand) for operand in inexact]
        if len(inexact) == 1:
            scales.append(self._size(node))
        return self._total(scales, node)

    def _of_linear(self, node: GraphNode) -> Scale:
        numbers = _sources_of_error(node)
        if node.name not in _ADDING:
            if all(map(self._is_exact, numbers)):
                return KnownScale.EXACT
            if not any(map(self._has_cancelled, numbers)):
                return KnownScale.ROUNDED
        return self._graph.repeat(node, list(map(self._scale_unless_index, node.operands)))

    def _scale_unless_index(self, operand: GraphNode) -> GraphNode:
        if is_float(operand):
            return self._scale_or_size(operand)
        return operand

    def _scale_or_size(self, node: GraphNode) -> GraphNode:
        if self._has_cancelled(node):
            return self._scale(node)
        return self._size(node)

    def _of_product(self, node: GraphNode) -> Scale:
        first, second = node.operands
        if not (self._has_cancelled(first) or self._has_cancelled(second)):
            return KnownScale.ROUNDED
        call = self._graph.call
        factor = second
        if node.name == "div":
            factor = call(_reciprocal, second)
        parts = []
        if self._has_cancelled(first):
            parts.append(call(_product, self._scale(first), self._size(factor)))
        if self._has_cancelled(second) and node.name == "mul":
            parts.append(call(_product, self._scale(second), self._size(first)))
        elif self._has_cancelled(second):
            share = call(_product, self._as_argument(second, singular_at_zero=True), self._size(factor))
            parts.append(call(_product, share, self._size(node)))
        return self._total(parts, node)

    def _of_contraction(self, node: GraphNode) -> Scale:
        return self._graph.repeat(node, [self._scale_or_size(operand) for operand in node.operands])

    def _as_argument(self, node: GraphNode, *, singular_at_zero: bool) -> GraphNode:
        """The scale with which a node enters a function that is not linear."""
        if not self._has_cancelled(node):
            return self._graph.call(_finite, self._size(node))
        room = self._size(node)  # how far the argument can move before the function's slope changes
        if not singular_at_zero:
            room = self._graph.call(_plus_one, room)
        return self._graph.call(_unless_lost, self._scale(node), room)

    def _of_positive_power(self, node: GraphNode) -> Scale:
        """Such a power is smooth at 0, so its base may be lost in rounding. The steepest slope is used."""
        call, base = self._graph.call, node.operands[0]
        scale = call(_finite, self._scale(base))
        largest = call(_sum, self._size(base), call(_as_error, scale))
        change = self._graph.change_through(self._graph.repeat(node, [largest]), 0, scale)
        assert change is not None
        return self._total([self._size(node), change], node)

    def _of_function(self, node: GraphNode) -> Scale:
        inexact = [x for x in _sources_of_error(node) if not self._is_exact(x)]
        has_cancelled = any(map(self._has_cancelled, inexact))
        if node.name in _POWERS and not has_cancelled:
            return KnownScale.ROUNDED
        if _is_positive_power(node):
            return self._of_positive_power(node)
        of_result = self._size(node)  # the function's rounding of its result, apart from what it carries
        if node.name == "gexp_log" and inexact and not has_cancelled:
            return self._graph.call(_plus_one, of_result)
        if node.name in _ABSOLUTE:
            of_result = self._graph.call(_plus_one, of_result)
        elif node.name in _ROUGH:
            of_result = self._graph.call(_sum, of_result, of_result)
        elif not inexact:
            return KnownScale.ROUNDED
        return self._total([of_result, *self._carried_errors(node, inexact)], node)

    def _carried_errors(self, node: GraphNode, inexact: Sequence[GraphNode]) -> list[GraphNode]:
        carried = []
        for position, operand in enumerate(node.operands):
            if operand in inexact:
                is_singular = node.name in _SINGULAR_AT_ZERO and position == 0
                scale = self._as_argument(operand, singular_at_zero=is_singular)
                change = self._graph.change_through(node, position, scale)
                if change is not None:
                    carried.append(self._size(change))
        return carried


def _scale_of_constant(node: GraphNode) -> KnownScale:
    """An array is data, which is exact. A single number is rounded unless it looks as if it was typed."""
    if node.is_number and np.isfinite(node.value) and not is_short_decimal(float(node.value)):
        return KnownScale.ROUNDED
    return KnownScale.EXACT


def _is_positive_power(node: GraphNode) -> bool:
    return node.name == "square" or (node.name == "integer_pow" and node.params["y"] > 0)


def _sources_of_error(node: GraphNode) -> Sequence[GraphNode]:
    """The operands whose errors reach a node. A loop is trusted: the integrals in one check themselves."""
    if node.name == MARK:
        return node.operands[:1]
    is_loop = holds_program(node) and node.name != "custom_jvp_call"
    if is_loop or not is_float(node) or node.name in _FLAT:
        return ()
    return [operand for operand in node.operands if is_float(operand)]
