"""The only programs of the solver that hold a formula, and so are compiled for each.

They take a fixed number of lanes, of which the first `count` are computed, a block at a time. The lanes of a
batch look their samples up in its data by `owners`. So one program serves any set of lanes.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.numerics import devices
from gexp_jax.numerics.blocks import block_size
from gexp_jax.numerics.compiler.compilation import always, compiled, small
from gexp_jax.numerics.compiler.derivatives import Wanted
from gexp_jax.numerics.pytree import Array
from gexp_jax.numerics.solvers.box import Box
from gexp_jax.numerics.solvers.newton import iterate
from gexp_jax.numerics.solvers.steps import Packing

_SHORT_BLOCK = 16  # it fills a CPU's vectors, and wastes little when only a few climbs are left


def lanes_in_block(objective: Objective) -> int:
    """A CPU takes the lanes of a single sample one by one, with its rows side by side."""
    return 1 if devices.on_cpu() and not objective.batched else block_size(objective.size)


def _by_blocks(
    function: Callable[[Objective, Array], Array],
    objective: Objective,
    owners: Array,
    matrix: Array,
    count: Array,
    size: int,
) -> Array:
    """`function(objective, columns)` on the first `count` columns. A block of one has no lane axis."""
    size = min(size, len(owners))

    @jax.jit
    def of_block(rows: Array, columns: Array) -> Array:
        if objective.batched:
            data = jax.tree.map(lambda leaf: jnp.asarray(leaf).at[rows].get(mode="clip"), objective.data)
            return function(objective.with_data(data, batched=True), columns)
        return function(objective, columns[:, 0] if size == 1 else columns)

    def fill(index: Array, results: Array) -> Array:
        rows, columns = (
            lax.dynamic_slice_in_dim(x, index * size, size, x.ndim - 1) for x in (owners, matrix)
        )
        return lax.dynamic_update_slice_in_dim(results, of_block(rows, columns), index * size, 1)

    height = len(jax.eval_shape(of_block, owners[:size], matrix[:, :size]))
    return lax.fori_loop(0, (count + size - 1) // size, fill, jnp.zeros((height, len(owners)), matrix.dtype))


def _is_light(objective: Objective, *_: Any, **__: Any) -> bool:
    return not objective.batched and small(objective)


def _is_moderate(objective: Objective, *_: Any, **__: Any) -> bool:
    return objective.size * objective.effort < 100_000


@compiled("order", "wanted", light=_is_light, moderate=_is_moderate)
def expansions(
    objective: Objective, owners: Array, points: Array, count: Array, *, order: int, wanted: Wanted
) -> Array:
    """The value and the derivatives at each column of `points`, packed."""

    size = lanes_in_block(objective)
    if devices.on_cpu():
        size = min(size, _SHORT_BLOCK)

    def expand(part: Objective, u: Array) -> Array:
        expansion = part.expander(wanted)(u, order)
        return Packing.of(expansion, u.ndim - 1).pack(expansion)

    return _by_blocks(expand, objective, owners, points, count, size)


@compiled("order", "packing")
def iterations(
    objective: Objective,
    most: Array,
    owners: Array,
    states: Array,
    count: Array,
    *,
    order: int,
    packing: Packing,
) -> Array:
    """Packed states after up to `most` steps. Here the step is compiled together with the formula."""

    def run(part: Objective, columns: Array) -> Array:
        expand = part.expander()
        state = packing.unpack(columns, columns.shape[1:])
        return packing.pack(iterate(state, lambda u: expand(u, order), Box.of(part.space), most))

    size = lanes_in_block(objective)
    if devices.on_cpu() and objective.batched:
        size *= 2  # a step is dozens of short loops, each with an overhead that more lanes share
    return _by_blocks(run, objective, owners, states, count, size)


@compiled("function", light=_is_light, moderate=always)
def transformed(
    objective: Objective, owners: Array, points: Array, count: Array, *, function: Callable[..., Array]
) -> Array:
    """`function(objective, points)`, which gives other points."""

    def of_block(part: Objective, u: Array) -> Array:
        return function(part, u).reshape(len(objective.space), -1)

    return _by_blocks(of_block, objective, owners, points, count, lanes_in_block(objective))


@compiled(light=_is_light, moderate=always)
def starting_points(objective: Objective, given: Mapping[str, Array]) -> Array:
    return objective.start(given)
