"""Evaluates a graph on NumPy arrays of balls, at several nearby points at once."""

import collections
import functools
import math
import operator
from collections.abc import Sequence

import numpy as np
from flint import arb

from gexp_jax.numerics.arrays import Real
from gexp_jax.numerics.compiler.graph import Graph, GraphNode, in_order, is_float
from gexp_jax.numerics.pytree import is_traced
from gexp_jax.numerics.referee.ball_arrays import arguments_of, as_balls, each, meaning_of, operation_for
from gexp_jax.numerics.referee.ball_functions import RELATIVE_COST
from gexp_jax.numerics.referee.constants import intended_constant

Offsets = tuple[int, ...]
"""One of the nearby points, which together are the *stencil*: its number of steps along each coordinate."""


def _rounding_of(ball: arb) -> arb:
    """What must be added to a ball to make it the nearest float."""
    rounding = (arb(float(ball)) - ball).mid()
    if rounding.is_finite():
        return rounding
    return arb(0)


class BallGraph:
    """A graph whose first `dimension` inputs are coordinates, and whose one output is a number.

    `depends_on` has the coordinates that each node depends on, and `last_user` the last node that needs it.
    """

    def __init__(self, graph: Graph, dimension: int) -> None:
        self.graph, self.dimension = graph, dimension
        self.order = in_order(graph.outputs, done=(), inputs_of=arguments_of)
        self.operations = {node: operation_for(node) for node in self.order if node.operation}
        self.last_user = {argument: node for node in self.order for argument in arguments_of(node)}
        self.depends_on = {node: frozenset([j]) for j, node in enumerate(graph.inputs[:dimension])}
        for node in self.order:
            inherited = frozenset[int]().union(*(self.depends_on[source] for source in arguments_of(node)))
            self.depends_on.setdefault(node, inherited)

    @functools.cached_property
    def is_complete(self) -> bool:
        """Whether every operation and every constant is known. A loop is not, nor is a traced value."""
        return all(self.operations.values()) and not is_traced([node.value for node in self.order])

    @functools.cached_property
    def _costs(self) -> dict[int, int]:
        """The cost of one point, for the nodes that depend on 0, 1, 2, ... coordinates."""
        costs: collections.Counter[int] = collections.Counter()
        for node in self.operations:
            cost = math.prod(node.array_type.shape) * RELATIVE_COST.get(meaning_of(node), 1)
            costs[len(self.depends_on[node])] += cost
        return costs

    def work(self, order: int) -> int:
        """About how many microseconds a stencil of this order takes."""
        return sum(math.comb(count + order, order) * cost for count, cost in self._costs.items())


class BallEvaluation:
    """A graph with its data, at the precision that is in force.

    A parameter is reported as a float, so the first evaluation rounds each to one. Later evaluations shift it
    by the same amount, so that differences stay smooth. `intended_constant` explains `nudge`.
    """

    def __init__(self, balls: BallGraph, data: Sequence[Real], nudge: float | None) -> None:
        self._balls, self._nudge = balls, nudge
        self._data = dict(zip(balls.graph.inputs[balls.dimension :], data))
        self._roundings: dict[GraphNode, np.ndarray] = {}

    def at(self, first: Sequence[arb], steps: Sequence[arb], stencil: Sequence[Offsets]) -> list[arb]:
        """The output at each point. A node is computed once for all the points that it cannot tell apart."""
        balls = self._balls
        values: dict[GraphNode, dict[Offsets, np.ndarray]] = {}

        @functools.cache
        def seen_by(coordinates: frozenset[int], offsets: Offsets) -> Offsets:
            """The point with no steps along the coordinates that make no difference."""
            seen = [0] * len(offsets)
            for j in coordinates:
                seen[j] = offsets[j]
            return tuple(seen)

        def value(node: GraphNode, offsets: Offsets) -> np.ndarray:
            return values[node][seen_by(balls.depends_on[node], offsets)]

        for node in balls.order:
            values[node] = {}
            for offsets in dict.fromkeys(seen_by(balls.depends_on[node], point) for point in stencil):
                if node.operation is None:
                    values[node][offsets] = self._leaf(node, first, steps, offsets)
                else:
                    values[node][offsets] = self._apply(node, [value(x, offsets) for x in arguments_of(node)])
            for argument in set(arguments_of(node)):
                if balls.last_user[argument] is node:
                    del values[argument]
        return [value(balls.graph.outputs[0], offsets).item() for offsets in stencil]

    def _leaf(
        self, node: GraphNode, first: Sequence[arb], steps: Sequence[arb], offsets: Offsets
    ) -> np.ndarray:
        """A coordinate, some of the data, or a constant."""
        if self._balls.depends_on[node]:
            (j,) = self._balls.depends_on[node]
            return np.array(first[j] + offsets[j] * steps[j], object)
        numbers = self._data.get(node, node.value)
        if not is_float(node):
            return np.asarray(numbers)
        if isinstance(node.value, np.floating):
            return np.array(intended_constant(node.value, self._nudge), object)
        return as_balls(numbers)

    def _apply(self, node: GraphNode, arguments: Sequence[np.ndarray]) -> np.ndarray:
        operation = self._balls.operations[node]
        assert operation is not None
        with np.errstate(all="ignore"):
            result = np.asarray(operation(*arguments))
        if node in self._balls.graph.exact:
            rounding = self._roundings.setdefault(node, each(_rounding_of, result))
            return each(operator.add, result, rounding)
        return result
