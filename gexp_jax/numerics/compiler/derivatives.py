"""Value, gradient, Hessian and third derivatives of a function, at many points at once.

A point `u` has shape (d, *lanes): each coordinate is one array over the lanes, which are replicates,
starting values or nodes. Lanes come last because tiny trailing axes defeat XLA's vectoriser.

Up to `UNROLLED_DIMENSION` coordinates, each distinct partial derivative is a node of a `Graph`, and can have
a bound on its rounding error. With more coordinates there are too many, and JAX's own `jacfwd` takes over.
"""

import enum
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from gexp_jax.errors import SpecificationError
from gexp_jax.numerics.arrays import Array, Matrices, Points, Real, Values
from gexp_jax.numerics.blocks import at_once, unfused
from gexp_jax.numerics.compiler.graph import Graph, GraphNode
from gexp_jax.numerics.compiler.rounding import ErrorBounds, where_computable
from gexp_jax.numerics.pytree import zeros_like_result

T = TypeVar("T")

UNROLLED_DIMENSION = 8
"""Up to this many coordinates, partials and linear algebra are written out entry by entry."""

_CHUNK_ELEMENTS = 2**15  # rows times lanes, so that a chunk's intermediate results fit a CPU's cache
_FEWEST_ROWS_IN_CHUNK = 512
_MANY_LANES = 32  # enough to fill a CPU's vectors several times
_LARGEST_FINITE = 1e30  # the derivatives of a larger value may overflow

Index = tuple[int, ...]
"""The sorted coordinates in which a derivative is taken: () is the value, and (0, 1) a mixed second one."""

Partials = dict[Index, Array]
"""Distinct partial derivatives. A missing entry is zero."""

_Chunk = tuple[Sequence[Array], Array | None]
"""The columns of some rows, and their weights."""

VALUE_ERROR: Index = (-1,)
"""Among `Partials`, the place of the bound on the rounding error of the value."""

_NOT_COMPUTED: Any = None
"""A derivative beyond the order that was asked for. Callers know their order, and do not test for it."""


class Wanted(enum.Enum):
    """What is computed for each partial."""

    PARTIALS = "the partial itself"
    CHECKED = "the same, but the value is NaN where its error may be too large"
    ERRORS = "a bound on its rounding error"


class Expansion(NamedTuple):
    """Derivatives with shapes (*lanes), (d, *lanes), (d, d, *lanes), ...; None beyond the order asked."""

    value: Values
    gradient: Points = _NOT_COMPUTED
    hessian: Matrices = _NOT_COMPUTED
    third: Float[Array, "d d d *lanes"] = _NOT_COMPUTED


Expand = Callable[[Points, int], Expansion]
"""From points and an order to the expansion there."""


def _type_of(leaf: Real, dropped_axis: int | None = None) -> jax.ShapeDtypeStruct:
    shape = tuple(size for axis, size in enumerate(jnp.shape(leaf)) if axis != dropped_axis)
    return jax.ShapeDtypeStruct(shape, jnp.result_type(leaf))


def _replicate_axis(batched: bool) -> int | None:
    """The axis for `vmap`: data that differ between the replicates have them first."""
    if batched:
        return 0
    return None


class _DistinctPartials:
    """The nonzero partials of `function(coordinates, *arguments)`, for one lane. `indices` names them."""

    def __init__(
        self,
        function: Callable[..., Array],
        u: Points,
        types: Sequence[jax.ShapeDtypeStruct],
        order: int,
        wanted: Wanted,
    ) -> None:
        d = len(u)

        def of_inputs(*inputs: Array) -> list[Array]:
            return [jnp.asarray(function(inputs[:d], *inputs[d:]), u.dtype)]

        coordinate_types = [jax.ShapeDtypeStruct((), u.dtype)] * d
        self._graph = Graph(of_inputs, [*coordinate_types, *types], guards=wanted is Wanted.PARTIALS)
        nodes = _nonzero_partials(self._graph, d, order)
        bounds = ErrorBounds(self._graph)
        if wanted is Wanted.ERRORS:
            nodes = {index: bounds.of(node) for index, node in nodes.items()}
        elif wanted is Wanted.CHECKED:
            nodes[VALUE_ERROR] = bounds.of(nodes[()])
        self.indices = list(nodes)
        self._nodes = list(nodes.values())

    def evaluate(self, point: Sequence[Array], *arguments: Array) -> list[Array]:
        return self._graph.evaluate(self._nodes, [*point, *arguments])


def _nonzero_partials(graph: Graph, d: int, order: int) -> dict[Index, GraphNode]:
    """Adds to a graph the partials of its output in its first `d` inputs, each from one of lower order."""
    nodes: dict[Index, GraphNode] = {(): graph.outputs[0]}
    for degree in range(1, order + 1):
        for index in itertools.combinations_with_replacement(range(d), degree):
            lower, coordinate = index[:-1], index[-1]
            if lower not in nodes:
                continue
            derivative = graph.partial(nodes[lower], graph.inputs[coordinate])
            if derivative is not None:
                nodes[index] = derivative
    return nodes


def _over_lanes(
    function: Callable[..., T], u: Points, last_lane_axes: Sequence[int | None]
) -> Callable[..., T]:
    """Maps over the lanes of the point, and over the given axes of the other arguments with the last lane."""
    axes = last_lane_axes
    for _ in range(u.ndim - 1):
        function = jax.vmap(function, (0, *axes))
        axes = [None] * len(axes)
    return function


def partials(
    function: Callable[[Any, Any], Array], u: Points, order: int, item: Any, batched: bool, wanted: Wanted
) -> Partials:
    """Partials of `function(coordinates, item)`. If `batched`, the item's first axis is the last lane."""
    leaves, structure = jax.tree.flatten(item)
    axis = _replicate_axis(batched)

    def of_leaves(point: Sequence[Array], *values: Array) -> Array:
        return function(point, jax.tree.unflatten(structure, values))

    distinct = _DistinctPartials(of_leaves, u, [_type_of(leaf, axis) for leaf in leaves], order, wanted)
    values = _over_lanes(distinct.evaluate, u, [axis] * len(leaves))(list(u), *leaves)
    return dict(zip(distinct.indices, values))


def weighted_partials(rows: Partials, weights: Array, wanted: Wanted) -> Partials:
    """Each row times its weight. Rows of weight zero count for nothing, even if NaN, and errors only add."""
    weighted: Partials = {}
    for index, values in rows.items():
        factor = weights
        if wanted is Wanted.ERRORS or index == VALUE_ERROR:
            factor = jnp.abs(weights)
        weighted[index] = jnp.where(weights == 0, 0, factor * values)
    return weighted


def summed_partials(
    term: Callable[..., Array],
    u: Points,
    order: int,
    columns: Sequence[Array],
    weights: Array | None,
    wanted: Wanted,
) -> Partials:
    """Partials of the weighted sum over rows of `term(coordinates, *row)`.

    A column has shape (rows,), or (rows, last lane).
    """
    distinct = _DistinctPartials(term, u, [jax.ShapeDtypeStruct((), u.dtype)] * len(columns), order, wanted)
    total = functools.partial(_sums_lane_by_lane, distinct, u, wanted)
    if order == 0:
        total = functools.partial(_sums_across_lanes, distinct, u, wanted)
    sums = summed_in_chunks(total, columns, weights, _rows_in_chunk(u))
    return dict(zip(distinct.indices, sums))


def _lane_axes(columns: Sequence[Array]) -> list[int | None]:
    return [_replicate_axis(column.ndim == 2) for column in columns]


def _sums_lane_by_lane(distinct: _DistinctPartials, u: Points, wanted: Wanted, chunk: _Chunk) -> list[Array]:
    """Several sums at once are vectorised along the rows, so here those lie side by side."""
    columns, weights = jax.tree.map(jnp.transpose, chunk)
    over_rows = jax.vmap(distinct.evaluate, (None, *[0] * len(columns)))
    terms = _over_lanes(over_rows, u, _lane_axes(columns))(list(u), *columns)
    if weights is not None:
        terms = list(weighted_partials(dict(zip(distinct.indices, terms)), weights, wanted).values())
    return _sums_along(u.ndim - 1, terms)


def _sums_across_lanes(distinct: _DistinctPartials, u: Points, wanted: Wanted, chunk: _Chunk) -> list[Array]:
    """The value alone is asked for at many points, as on a grid, so here the lanes lie side by side."""
    columns, _ = chunk
    over_rows = jax.vmap(_over_lanes(distinct.evaluate, u, _lane_axes(columns)), (None, *[0] * len(columns)))

    def weighted(rows: _Chunk) -> list[Array]:
        its_columns, weights = rows
        terms = over_rows(list(u), *its_columns)
        if weights is None:
            return terms
        weights = jnp.expand_dims(weights, range(1, u.ndim - weights.ndim + 1))
        return list(weighted_partials(dict(zip(distinct.indices, terms)), weights, wanted).values())

    # XLA does not vectorise a single sum across lanes, nor whatever it fuses into that sum.
    if u[0].size >= _MANY_LANES and len(columns[0]) > 1:
        return _sums_along(0, unfused(weighted, chunk))
    return _sums_along(0, weighted(chunk))


def _sums_along(axis: int, terms: list[Array]) -> list[Array]:
    """One reduction with many outputs is one loop to compile, and one pass over memory."""

    def add(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [a + b for a, b in zip(left, right)]

    return lax.reduce(terms, [jnp.zeros((), terms[0].dtype)] * len(terms), add, [axis])


def _rows_in_chunk(u: Points) -> int:
    """As many rows as fit the cache."""
    return max(_FEWEST_ROWS_IN_CHUNK, at_once(_CHUNK_ELEMENTS) // math.prod(u.shape[1:]))


def summed_in_chunks(total: Callable[[Any], T], columns: Any, weights: Array | None, size: int) -> T:
    """The sum of `total((columns, weights))` over chunks of `size` rows, which are on the first axis.

    Chunks keep the intermediate results in the cache, and the rounding error of a long sum small. A chunk
    whose weights are all zero is skipped.
    """
    first = jax.tree.leaves(columns)[0]
    rows = len(first)
    count = math.ceil(rows / size)
    if count <= 1:
        return total((columns, weights))

    def split(column: Array, mode: str = "edge") -> Array:
        padded = jnp.pad(column, [(0, count * size - rows)] + [(0, 0)] * (column.ndim - 1), mode)
        return padded.reshape(count, size, *column.shape[1:])

    if weights is None:
        weights = jnp.ones(rows, first.dtype)
    weights = split(weights, "constant")
    chunks = jax.tree.map(split, columns), weights
    total = jax.jit(total)
    zeros = zeros_like_result(total, jax.tree.map(lambda x: _type_of(x, dropped_axis=0), chunks))

    def added(sums: T, chunk: tuple[Any, Array]) -> T:
        return jax.tree.map(jnp.add, sums, total(chunk))

    def unless_padding(sums: T, chunk: tuple[Any, Array]) -> tuple[T, None]:
        _, weight = chunk
        return lax.cond(jnp.any(weight != 0), added, lambda same, _: same, sums, chunk), None

    return lax.scan(unless_padding, zeros, chunks)[0]


def assemble(parts: Sequence[Partials], u: Points, order: int) -> Expansion:
    """The expansion of a sum of functions, from the distinct partials of each."""
    d, lanes = len(u), u.shape[1:]
    entries: Partials = {}
    for part in parts:
        for index, value in part.items():
            if index in entries:
                value = entries[index] + value
            entries[index] = value
    if VALUE_ERROR in entries:
        entries[()] = where_computable(entries[()], entries[VALUE_ERROR])

    def tensor(degree: int) -> Array:
        zero = jnp.zeros(lanes, u.dtype)
        indices = itertools.product(range(d), repeat=degree)
        flat = [entries.get(tuple(sorted(index)), zero) for index in indices]
        return jnp.stack(flat).reshape((d,) * degree + lanes)

    return Expansion(*map(tensor, range(order + 1)))


def expand(
    function: Callable[[Any, Any], Array],
    u: Points,
    order: int,
    item: Any = None,
    batched: bool = False,
    wanted: Wanted = Wanted.PARTIALS,
) -> Expansion:
    """The expansion of `function(coordinates, item)` up to `order`.

    Beyond `UNROLLED_DIMENSION` coordinates there are no error bounds, so nothing is checked.
    """
    if len(u) <= UNROLLED_DIMENSION:
        return assemble([partials(function, u, order, item, batched, wanted)], u, order)
    assert wanted is not Wanted.ERRORS
    return _expand_by_jax(function, u, order, item, batched)


def _expand_by_jax(
    function: Callable[[Any, Any], Array], u: Points, order: int, item: Any, batched: bool
) -> Expansion:
    """Whole tensors of derivatives: the gradient in reverse mode, and each higher order in forward mode."""

    def at_point(point: Array, one_item: Any) -> list[Array]:
        def value(coordinates: Array) -> Array:
            return function(tuple(coordinates), one_item)

        derivatives = [value, jax.grad(value)]
        while len(derivatives) <= order:
            derivatives.append(jax.jacfwd(derivatives[-1]))
        return [derivative(point) for derivative in derivatives[: order + 1]]

    mapped = at_point
    for lane in range(u.ndim - 1):
        position = -1 - lane
        mapped = jax.vmap(mapped, (position, _replicate_axis(batched and lane == 0)), position)
    return Expansion(*mapped(u, item))


def vectorisable(function: Callable[[Any], T], u: Sequence[Real] | Array) -> Callable[..., T]:
    """`function(coordinates)` as a function of scalars like `u`, with the logarithms that vectorise.

    It may give one number or a list of them.
    """
    structures = []

    def flat(*point: Array) -> list[Array]:
        leaves, structure = jax.tree.flatten(function(point))
        structures.append(structure)
        return [jnp.asarray(leaf, float) for leaf in leaves]

    graph = Graph(flat, [_type_of(value) for value in u])

    def evaluate(*point: Array) -> T:
        return jax.tree.unflatten(structures[0], graph.evaluate(graph.outputs, point))

    return evaluate


def where_finite(function: Callable[[Any, Array], T], argument: Any, u: Points, safe: Array) -> T:
    """`function(argument, u)` over lanes, with zero derivative in the lanes where it is not finite.

    Masking the result is not enough: in reverse mode a NaN in any lane reaches every gradient. So those lanes
    are differentiated at the point `safe` instead. Only `argument` is differentiated.
    """

    @jax.custom_jvp
    def guarded(argument: Any, u: Points, safe: Array) -> T:
        return function(argument, u)

    @guarded.defjvp
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        argument, u, safe = primals
        values = guarded(argument, u, safe)
        is_finite = jnp.stack([abs(leaf) < _LARGEST_FINITE for leaf in jax.tree.leaves(values)]).all(axis=0)
        points = jnp.where(is_finite[None], u, jnp.expand_dims(safe, range(1, u.ndim)))
        changes = jax.jvp(lambda moved: function(moved, points), (argument,), (tangents[0],))[1]
        return values, jax.tree.map(lambda change: jnp.where(is_finite, change, 0), changes)

    return guarded(argument, *lax.stop_gradient((u, safe)))


def refuse_gradient(tree: T, what: str) -> T:
    """The tree itself, but differentiating it raises. `stop_gradient` would give a wrong slope in silence."""

    @jax.custom_jvp
    def guarded(same: T) -> T:
        return same

    @guarded.defjvp
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        raise SpecificationError(f"grad does not pass through {what}: use a finite difference.")

    return guarded(tree)
