"""A traced function as a graph in which equal subexpressions are one node.

Nested `jax.jvp` retraces every shared subexpression at every level, so the 35 partials of a
four-parameter family take many seconds to trace. Here JAX's own rule for each primitive is applied once to
each node and direction, and only the distinct nodes that the outputs need are handed to XLA.
"""

import operator
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.numerics import special
from gexp_jax.numerics.adapter.trace_state import Tracer
from gexp_jax.numerics.adapter.traces import Operation, Step, Trace, trace_of
from gexp_jax.numerics.marks import MARK, logarithm_of
from gexp_jax.numerics.pytree import Array


class GraphNode:
    """An input, a constant (`value`), or output number `index` of an operation on `operands`."""

    __slots__ = ("aval", "index", "operands", "operation", "siblings", "value")

    def __init__(self, aval: Any, value: Any = None) -> None:
        self.aval, self.value = aval, value
        self.operation: Operation | None = None
        self.operands: tuple[GraphNode, ...] = ()
        self.siblings: Sequence[GraphNode] = ()
        self.index = 0

    @property
    def name(self) -> str:
        return self.operation.name if self.operation else ""

    @property
    def params(self) -> Mapping[str, Any]:
        return self.operation.params if self.operation else {}

    def equals(self, number: float) -> bool:
        return isinstance(self.value, np.generic) and bool(self.value == number)


def _power(base: Array, exponent: Array) -> Array:
    magnitude = jnp.exp(exponent * special.log(jnp.abs(base)))
    sign = jnp.where(exponent % 2 == 0, 1.0, jnp.where(exponent % 2 == 1, -1.0, jnp.nan))
    return jnp.where((exponent == 0) | (base == 1), 1.0, jnp.where(base < 0, sign, 1.0) * magnitude)


def _divide_tangent(numerator: Array, denominator: Array, d_numerator: Array, d_denominator: Array) -> Array:
    """Here and below, a tangent of None is zero."""
    if d_denominator is not None:
        shrinkage = numerator / denominator * d_denominator
        d_numerator = -shrinkage if d_numerator is None else d_numerator - shrinkage
    return d_numerator * special.reciprocal(denominator)


def _power_tangent(base: Array, exponent: Array, d_base: Array, d_exponent: Array) -> Array:
    parts = []
    if d_exponent is not None:
        parts.append(base**exponent * jnp.log(jnp.where(base == 0, 1.0, base)) * d_exponent)
    if d_base is not None:
        # At a base of 0 the slope may be infinite, which is harmless if the base stays there.
        slope = exponent * base ** (exponent - 1)
        parts.append(
            jnp.where(
                (base == 0) & ~jnp.isfinite(slope) & ((d_base == 0) | (exponent == 0)), 0, slope * d_base
            )
        )
    return sum(parts[1:], parts[0])


_VECTORISED = {"log": special.log, "log1p": special.log1p, "expm1": special.expm1}
# JAX's rules for these square the denominator, which overflows, or hold many selects.
_TANGENTS: dict[str, Callable[..., Array]] = {"div": _divide_tangent, "pow": _power_tangent}
_FOLDED: dict[str, Any] = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg}
_rules: dict[Any, Trace] = {}


def _rule(key: Any, function: Callable[..., Any], operands: Sequence[GraphNode]) -> Trace:
    """`function` traced at the operands' types; kept for reuse unless `key` is None."""
    types = tuple(jax.ShapeDtypeStruct(node.aval.shape, node.aval.dtype) for node in operands)
    if key is None:
        return trace_of(function, *types)
    if (key, types) not in _rules:
        _rules[key, types] = trace_of(function, *types)
    return _rules[key, types]


def is_float(node: GraphNode) -> bool:
    return bool(jnp.issubdtype(node.aval.dtype, jnp.floating))


def _carries_slope(node: GraphNode) -> bool:
    return node.name != "stop_gradient" and any(map(is_float, node.siblings))


def _operands(node: GraphNode) -> Sequence[GraphNode]:
    return node.operands


def _sources_of_slope(node: GraphNode) -> Sequence[GraphNode]:
    return node.operands if _carries_slope(node) else ()


def holds_program(node: GraphNode) -> bool:
    """Whether the node is a loop, a branch or a call, with a graph of its own inside."""
    return node.operation is not None and node.operation.holds_program


def bind(node: GraphNode, operands: Sequence[Array]) -> list[Array]:
    assert node.operation is not None
    return node.operation(*operands)


class Graph:
    """The graph of a function of arrays, to which partial derivatives can be added.

    Without `guards`, the function's own tests for rounding are left out, for a caller that bounds the whole.
    Without `own_rules`, a function that has its own derivative rule is opened like any other.
    `exact` holds the nodes that were marked so.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Array]],
        types: Sequence[Any],
        *,
        guards: bool = True,
        own_rules: bool = True,
    ) -> None:
        self._keeps_guards, self._keeps_own_rules = guards, own_rules
        self.exact: set[GraphNode] = set()
        self._nodes: dict[Any, Sequence[GraphNode]] = {}
        self._tangents: dict[GraphNode, dict[GraphNode, GraphNode | None]] = {}
        traced = trace_of(function, *types)
        self.inputs = [GraphNode(aval) for aval in traced.input_types]
        self.outputs = self._inline(traced, self.inputs)

    def constant(self, value: Any, aval: Any) -> GraphNode:
        if aval.shape or isinstance(value, Tracer):
            return self._nodes.setdefault(id(value), [GraphNode(aval, value)])[0]
        number = np.asarray(value, aval.dtype)[()]
        return self._nodes.setdefault((number.dtype, number.tobytes()), [GraphNode(aval, number)])[0]

    def _inline(self, traced: Trace, operands: Sequence[GraphNode]) -> list[GraphNode]:
        return traced.replay(operands, lambda constant: self.constant(*constant), self._apply)

    def _apply(self, step: Step, operands: list[GraphNode]) -> Sequence[GraphNode]:
        operation, name = step.operation, step.operation.name
        if operation.is_compiled_call or (operation.has_own_derivative and not self._keeps_own_rules):
            return self._inline(operation.called, operands)
        if name == MARK and operation.params["meaning"] == "exact":
            self.exact.add(operands[0])
            return operands
        if name == MARK and operation.params["meaning"] == "guarded" and not self._keeps_guards:
            return operands[1:]
        if name in _VECTORISED and is_float(operands[0]):
            return self._inline(_rule(name, _VECTORISED[name], operands), operands)
        avals = [result.type for result in step.results]
        simpler = self._simplify(name, operands, avals[0]) if len(avals) == 1 else None
        return [simpler] if simpler else self._intern(operation, operands, avals)

    def _intern(
        self, operation: Operation, operands: Sequence[GraphNode], avals: Sequence[Any]
    ) -> Sequence[GraphNode]:
        """The one set of results of this operation on these operands."""
        if operation.name in ("add", "mul"):
            key: Any = (operation.name, frozenset(operands))
        else:
            key = (operation, *operands)
        if key not in self._nodes:
            self._nodes[key] = siblings = [GraphNode(aval) for aval in avals]
            for index, node in enumerate(siblings):
                node.operation, node.operands = operation, tuple(operands)
                node.siblings, node.index = siblings, index
        return self._nodes[key]

    def _simplify(self, name: str, operands: list[GraphNode], aval: Any) -> GraphNode | None:
        """An existing or constant node with the same value, if there is one."""
        if not operands or not all(map(is_float, operands)):
            return None
        first, last = operands[0], operands[-1]
        if name in _FOLDED and all(isinstance(node.value, np.generic) for node in operands):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDED[name](*(node.value for node in operands)), aval)
        same = None
        if name == "convert_element_type":
            same = first
        elif name == "mul":
            same = first if last.equals(1) or first.equals(0) else None
            same = last if first.equals(1) or last.equals(0) else same
        elif name in ("add", "sub"):
            same = first if last.equals(0) else last if name == "add" and first.equals(0) else None
        elif (name, first.name) == ("gexp_log", "exp") and first in self.exact:
            same = self.call(logarithm_of, first, first.operands[0])
        elif (name, first.name) in (("gexp_log", "exp"), ("neg", "neg")):
            same = first.operands[0]
        return same if same and (same.aval.shape, same.aval.dtype) == (aval.shape, aval.dtype) else None

    def call(self, function: Callable[..., Array], *operands: GraphNode) -> GraphNode:
        """The node for a function of other nodes. The function is traced once for all graphs."""
        return self._inline(_rule(function, function, operands), operands)[0]

    def repeat(self, node: GraphNode, operands: Sequence[GraphNode]) -> GraphNode:
        """The node that this node's operation gives on other operands of the same types."""
        avals = [sibling.aval for sibling in node.siblings]
        assert node.operation is not None
        return self._intern(node.operation, operands, avals)[node.index]

    def change_through(self, node: GraphNode, position: int, change: GraphNode) -> GraphNode | None:
        """The change in a node, to first order, when one of its operands changes; None stands for zero."""
        moving: list[GraphNode | None] = [None] * len(node.operands)
        moving[position] = change
        return self._push_forward(node, moving)[node.index]

    def partial(self, output: GraphNode | None, variable: GraphNode) -> GraphNode | None:
        """The derivative of a node in a scalar input; None stands for zero."""
        if output is None:
            return None
        tangents = self._tangents.setdefault(variable, {variable: self.constant(1.0, variable.aval)})
        for node in in_order([output], done=tangents, inputs_of=_sources_of_slope):
            if node not in tangents:
                if _carries_slope(node) and any(moving := [tangents[operand] for operand in node.operands]):
                    tangents.update(zip(node.siblings, self._push_forward(node, moving)))
                else:
                    tangents[node] = None
        return tangents[output]

    def _push_forward(self, node: GraphNode, moving: list[GraphNode | None]) -> list[GraphNode | None]:
        count = len(moving)
        active = tuple(i for i in range(count) if moving[i])
        operands = [*node.operands, *(tangent for tangent in moving if tangent)]
        if node.name in _TANGENTS and all(map(is_float, node.operands)):
            own = lambda a, b, *given: _TANGENTS[node.name](a, b, *map(dict(zip(active, given)).get, (0, 1)))
            results = self._inline(_rule((node.name, active), own, operands), operands)
            return [None if result.equals(0) else result for result in results]
        floats = [i for i, sibling in enumerate(node.siblings) if is_float(sibling)]

        def tangents(*arguments: Array) -> list[Array]:
            def of_active(*values: Array) -> list[Array]:
                replaced = dict(zip(active, values))
                results = bind(node, [replaced.get(i, arguments[i]) for i in range(count)])
                return [results[i] for i in floats]

            return jax.jvp(of_active, [arguments[i] for i in active], list(arguments[count:]))[1]

        # A rule that holds a sub-program is used once; keeping it would only keep that program alive.
        key = None if holds_program(node) else (node.operation, active)
        by_index = dict(zip(floats, self._inline(_rule(key, tangents, operands), operands)))
        return [
            by_index[i] if i in floats and not by_index[i].equals(0) else None
            for i in range(len(node.siblings))
        ]

    def evaluate(
        self, outputs: Sequence[GraphNode], arguments: Sequence[Array], *, final: bool = True
    ) -> list[Array]:
        """The values of some nodes, as JAX operations. If `final`, in quick forms whose slopes may be NaN."""
        values: dict[GraphNode, Array] = dict(zip(self.inputs, arguments))
        for node in in_order(outputs, done=values):
            if node.operation is None:
                values[node] = node.value
            elif node not in values:
                operands = [values[operand] for operand in node.operands]
                if final and node.name == "pow" and all(map(is_float, node.operands)):
                    values[node] = lax.platform_dependent(*operands, cpu=_power, default=lax.pow)
                elif final and node.name == MARK:
                    values[node] = operands[0]
                else:
                    values.update(zip(node.siblings, bind(node, operands)))
        return [values[node] for node in outputs]


def in_order(
    outputs: Iterable[GraphNode],
    done: Container[GraphNode],
    inputs_of: Callable[[GraphNode], Sequence[GraphNode]] = _operands,
) -> list[GraphNode]:
    """The nodes that the outputs need and that are not done, operands first."""
    seen: set[GraphNode] = set()
    order = []
    stack = [(node, False) for node in outputs]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen and node not in done:
            seen.add(node)
            stack.append((node, True))
            stack.extend((operand, False) for operand in inputs_of(node))
    return order
