"""A traced function as a graph in which equal subexpressions are one node.

Nested `jax.jvp` retraces every shared subexpression at every level, so the 35 partials of a
four-parameter family take many seconds to trace. Here JAX's own rule for each primitive is applied once to
each node and direction, and only the distinct nodes that the outputs need are handed to XLA.

The derivative of a node in one input is called its *tangent*. A tangent that is known to be zero is None.
"""

import operator
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.numerics import special
from gexp_jax.numerics.adapter.trace_state import Tracer
from gexp_jax.numerics.adapter.traces import ArrayType, Operation, Step, Trace, plain_type, trace_of
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.powers_and_quotients import (
    change_of_power,
    change_of_quotient,
    vectorised_power,
)
from gexp_jax.numerics.marks import MARK, logarithm_of


class GraphNode:
    """An input, a constant (`value`), or result number `index` of an operation on `operands`.

    `array_type` holds its shape and element type, and `siblings` are all the results of the same operation.
    """

    __slots__ = ("array_type", "index", "operands", "operation", "siblings", "value")

    def __init__(self, array_type: ArrayType, value: Any = None) -> None:
        self.array_type = array_type
        self.value = value
        self.operation: Operation | None = None
        self.operands: tuple[GraphNode, ...] = ()
        self.siblings: Sequence[GraphNode] = ()
        self.index = 0

    @property
    def name(self) -> str:
        """The name of the operation. An input or a constant has none."""
        if self.operation is None:
            return ""
        return self.operation.name

    @property
    def params(self) -> Mapping[str, Any]:
        """The settings of the operation, such as the axes of a sum."""
        if self.operation is None:
            return {}
        return self.operation.params

    @property
    def is_number(self) -> bool:
        """Whether it is a single known number."""
        return isinstance(self.value, np.generic)

    def equals(self, number: float) -> bool:
        return self.is_number and bool(self.value == number)


Tangent = GraphNode | None

_VECTORISED = {"log": special.log, "log1p": special.log1p, "expm1": special.expm1}
_OWN_DERIVATIVES: dict[str, Callable[..., Array]] = {"div": change_of_quotient, "pow": change_of_power}
_ARITHMETIC: dict[str, Callable[..., np.generic]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
}
_COMMUTATIVE = ("add", "mul")
_traced_rules: dict[Hashable, Trace] = {}


def _trace_at(function: Callable[..., Any], operands: Sequence[GraphNode]) -> Trace:
    return trace_of(function, *(plain_type(node.array_type) for node in operands))


def _traced_once(name: Hashable, function: Callable[..., Any], operands: Sequence[GraphNode]) -> Trace:
    """`function` traced at the operands' types. The trace is kept under this name, for all graphs."""
    key = name, tuple((node.array_type.shape, node.array_type.dtype) for node in operands)
    if key not in _traced_rules:
        _traced_rules[key] = _trace_at(function, operands)
    return _traced_rules[key]


def is_float(node: GraphNode) -> bool:
    return bool(jnp.issubdtype(node.array_type.dtype, jnp.floating))


def _carries_slope(node: GraphNode) -> bool:
    return node.name != "stop_gradient" and any(map(is_float, node.siblings))


def _operands(node: GraphNode) -> Sequence[GraphNode]:
    return node.operands


def _sources_of_slope(node: GraphNode) -> Sequence[GraphNode]:
    if _carries_slope(node):
        return node.operands
    return ()


def holds_program(node: GraphNode) -> bool:
    """Whether the node is a loop, a branch or a call, with a graph of its own inside."""
    return node.operation is not None and node.operation.holds_program


def bind(node: GraphNode, operands: Sequence[Real]) -> list[Array]:
    """All the results of the node's operation on these arrays."""
    assert node.operation is not None
    return node.operation(*operands)


def has_type(node: GraphNode, array_type: ArrayType) -> bool:
    return (node.array_type.shape, node.array_type.dtype) == (array_type.shape, array_type.dtype)


def _is_mark(operation: Operation, meaning: str) -> bool:
    return operation.name == MARK and operation.params["meaning"] == meaning


def _unless_zero(tangent: GraphNode) -> Tangent:
    if tangent.equals(0):
        return None
    return tangent


def _trivial_product(first: GraphNode, second: GraphNode) -> GraphNode | None:
    if first.equals(1) or second.equals(0):
        return second
    if second.equals(1) or first.equals(0):
        return first
    return None


class Graph:
    """The graph of a function of arrays, to which partial derivatives can be added.

    Without `guards`, the function's own tests for rounding are left out, for a caller that bounds the whole.
    Without `custom_rules`, a function that has a derivative rule of its own is opened like any other.
    `exact` holds the nodes that were marked as free of error.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Array]],
        types: Sequence[jax.ShapeDtypeStruct],
        *,
        guards: bool = True,
        custom_rules: bool = True,
    ) -> None:
        self._keeps_guards = guards
        self._keeps_custom_rules = custom_rules
        self.exact: set[GraphNode] = set()
        self._nodes: dict[Hashable, Sequence[GraphNode]] = {}
        self._tangents: dict[GraphNode, dict[GraphNode, Tangent]] = {}  # by input, and then by node
        traced = trace_of(function, *types)
        self.inputs = [GraphNode(array_type) for array_type in traced.input_types]
        self.outputs = self._inline(traced, self.inputs)

    def constant(self, value: Any, array_type: ArrayType) -> GraphNode:
        """The node for a constant. Equal numbers share one, and an array is known by its identity."""
        if array_type.shape or isinstance(value, Tracer):
            return self._nodes.setdefault(id(value), [GraphNode(array_type, value)])[0]
        number = np.asarray(value, array_type.dtype)[()]
        return self._nodes.setdefault((number.dtype, number.tobytes()), [GraphNode(array_type, number)])[0]

    def _inline(self, traced: Trace, operands: Sequence[GraphNode]) -> list[GraphNode]:
        """Adds the steps of a traced function of these nodes, and gives its results."""
        return traced.replay(operands, lambda constant: self.constant(*constant), self._add_step)

    def _is_opened(self, operation: Operation) -> bool:
        """Whether an operation is a call whose steps take its place."""
        return operation.is_compiled_call or (operation.has_own_derivative and not self._keeps_custom_rules)

    def _add_step(self, step: Step, operands: list[GraphNode]) -> Sequence[GraphNode]:
        operation, name = step.operation, step.operation.name
        if self._is_opened(operation):
            return self._inline(operation.called, operands)
        if _is_mark(operation, "exact"):
            self.exact.add(operands[0])
            return operands
        if _is_mark(operation, "guarded") and not self._keeps_guards:
            return operands[1:]
        if name in _VECTORISED and is_float(operands[0]):
            return self._inline(_traced_once(name, _VECTORISED[name], operands), operands)
        array_types = [result.type for result in step.results]
        if len(array_types) == 1:
            simpler = self._simplified(name, operands, array_types[0])
            if simpler is not None:
                return [simpler]
        return self._results_of(operation, operands, array_types)

    def _results_of(
        self, operation: Operation, operands: Sequence[GraphNode], array_types: Sequence[ArrayType]
    ) -> Sequence[GraphNode]:
        """The one set of results of this operation on these operands. It is made when first asked for."""
        key: Hashable = (operation, *operands)
        if operation.name in _COMMUTATIVE:
            key = (operation.name, frozenset(operands))
        if key not in self._nodes:
            siblings = [GraphNode(array_type) for array_type in array_types]
            for index, node in enumerate(siblings):
                node.operation, node.operands = operation, tuple(operands)
                node.siblings, node.index = siblings, index
            self._nodes[key] = siblings
        return self._nodes[key]

    def _simplified(self, name: str, operands: list[GraphNode], array_type: ArrayType) -> GraphNode | None:
        """An existing or constant node with the same value and type as this operation, if there is one."""
        if not operands or not all(map(is_float, operands)):
            return None
        if name in _ARITHMETIC and all(node.is_number for node in operands):
            with np.errstate(all="ignore"):
                return self.constant(_ARITHMETIC[name](*(node.value for node in operands)), array_type)
        same = self._by_an_identity(name, operands[0], operands[-1])
        if same is not None and has_type(same, array_type):
            return same
        return None

    def _by_an_identity(self, name: str, first: GraphNode, last: GraphNode) -> GraphNode | None:
        """The result of an operation such as x × 1, x + 0, -(-x) or log(exp(x))."""
        if name == "convert_element_type":
            return first
        if name == "mul":
            return _trivial_product(first, last)
        if name in ("add", "sub") and last.equals(0):
            return first
        if name == "add" and first.equals(0):
            return last
        if name == "neg" and first.name == "neg":
            return first.operands[0]
        if name == "gexp_log" and first.name == "exp":
            if first in self.exact:
                return self.call(logarithm_of, first, first.operands[0])
            return first.operands[0]
        return None

    def call(self, function: Callable[..., Array], *operands: GraphNode) -> GraphNode:
        """The node for a function of other nodes. The function is traced once for all graphs."""
        return self._inline(_traced_once(function, function, operands), operands)[0]

    def repeat(self, node: GraphNode, operands: Sequence[GraphNode]) -> GraphNode:
        """The node that this node's operation gives on other operands of the same types."""
        array_types = [sibling.array_type for sibling in node.siblings]
        assert node.operation is not None
        return self._results_of(node.operation, operands, array_types)[node.index]

    def change_through(self, node: GraphNode, position: int, change: GraphNode) -> Tangent:
        """The change in a node, to first order, when one of its operands changes."""
        return self._chain_rule(node, {position: change})[node.index]

    def partial(self, output: GraphNode, variable: GraphNode) -> Tangent:
        """The derivative of a node in a scalar input."""
        tangents = self._tangents.setdefault(variable, {variable: self.constant(1.0, variable.array_type)})
        for node in in_order([output], done=tangents, inputs_of=_sources_of_slope):
            if node in tangents:  # it came with one of its siblings
                continue
            of_operands = [tangents[operand] for operand in _sources_of_slope(node)]
            changes = {i: tangent for i, tangent in enumerate(of_operands) if tangent is not None}
            if changes:
                tangents.update(zip(node.siblings, self._chain_rule(node, changes)))
            else:
                tangents[node] = None
        return tangents[output]

    def _chain_rule(self, node: GraphNode, changes: dict[int, GraphNode]) -> list[Tangent]:
        """The tangents of a node's siblings, given those of its moving operands by their positions."""
        if node.name in _OWN_DERIVATIVES and all(map(is_float, node.operands)):
            return self._by_own_rule(node, changes)
        return self._by_rule_of_jax(node, changes)

    def _by_own_rule(self, node: GraphNode, changes: dict[int, GraphNode]) -> list[Tangent]:
        moving = tuple(changes)

        def rule(first: Array, second: Array, *given: Array) -> Array:
            by_position = dict(zip(moving, given))
            return _OWN_DERIVATIVES[node.name](first, second, by_position.get(0), by_position.get(1))

        operands = [*node.operands, *changes.values()]
        results = self._inline(_traced_once((node.name, moving), rule, operands), operands)
        return list(map(_unless_zero, results))

    def _by_rule_of_jax(self, node: GraphNode, changes: dict[int, GraphNode]) -> list[Tangent]:
        moving, count = tuple(changes), len(node.operands)
        floats = [sibling.index for sibling in node.siblings if is_float(sibling)]

        def rule(*arguments: Array) -> list[Array]:
            values, given = arguments[:count], arguments[count:]

            def of_moving(*moved: Array) -> list[Array]:
                replaced = dict(zip(moving, moved))
                results = bind(node, [replaced.get(i, value) for i, value in enumerate(values)])
                return [results[i] for i in floats]

            return jax.jvp(of_moving, [values[i] for i in moving], list(given))[1]

        operands = [*node.operands, *changes.values()]
        if holds_program(node):
            # Such a rule is used once, and keeping it would only keep the program in it alive.
            traced = _trace_at(rule, operands)
        else:
            traced = _traced_once((node.operation, moving), rule, operands)
        tangents: list[Tangent] = [None] * len(node.siblings)
        for index, result in zip(floats, self._inline(traced, operands)):
            tangents[index] = _unless_zero(result)
        return tangents

    def evaluate(
        self, outputs: Sequence[GraphNode], arguments: Sequence[Real], *, final: bool = True
    ) -> list[Array]:
        """The values of some nodes, as JAX operations.

        `final` says that they will be neither differentiated nor read as a graph again. Marks are then
        dropped, and a power takes a quicker form whose slope may be NaN.
        """
        values: dict[GraphNode, Any] = dict(zip(self.inputs, arguments))
        for node in in_order(outputs, done=values):
            if node.operation is None:
                values[node] = node.value
            elif node not in values:
                operands = [values[operand] for operand in node.operands]
                if final and node.name == "pow" and all(map(is_float, node.operands)):
                    values[node] = lax.platform_dependent(*operands, cpu=vectorised_power, default=lax.pow)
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
        node, has_operands_listed = stack.pop()
        if has_operands_listed:
            order.append(node)
        elif node not in seen and node not in done:
            seen.add(node)
            stack.append((node, True))
            stack.extend((operand, False) for operand in inputs_of(node))
    return order
