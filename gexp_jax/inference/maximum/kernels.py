"""The only programs of the solver that hold a formula, and so are compiled for each.

They take a fixed number of lanes, of which the first `count` are computed, a block at a time. The lanes of a
batch look their samples up in its data by `owners`. So one program serves any set of lanes.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.numerics import devices
from gexp_jax.numerics.arrays import Array, Points, Real
from gexp_jax.numerics.blocks import block_size
from gexp_jax.numerics.compiler.compilation import always, compiled, small
from gexp_jax.numerics.compiler.derivatives import Expansion, Wanted
from gexp_jax.numerics.powers_of_two import power_of_two_above
from gexp_jax.numerics.solvers.box import Box
from gexp_jax.numerics.solvers.newton import iterate
from gexp_jax.numerics.solvers.steps import Count, Packed, Packing

Owners = Int[Array, " lanes"]

_SHORT_BLOCK = 16  # it fills a CPU's vectors, and wastes little when only a few climbs are left
_BLOCKS_IN_BATCH = 16  # on an accelerator: the last few climbs of a batch take up one block between them
_LONGEST_MODERATE_SAMPLE = 100_000  # beyond it, the last of LLVM's optimising pays


def lanes_in_block(objective: Objective) -> int:
    """A CPU takes the lanes of a single sample one by one, with its rows side by side."""
    if devices.on_cpu() and not objective.batched:
        return 1
    if devices.on_cpu() or not objective.batched:
        return block_size(objective.size)
    share = power_of_two_above(objective.lanes[0] / _BLOCKS_IN_BATCH)
    return min(block_size(objective.size), max(share, _SHORT_BLOCK))


def _by_blocks(
    function: Callable[[Objective, Array], Packed],
    objective: Objective,
    owners: Owners,
    inputs: Packed,
    count: Count,
    size: int,
) -> Packed:
    """`function(objective, columns)` on the first `count` columns, `size` at a time."""
    size = min(size, len(owners))

    @jax.jit
    def of_block(rows: Owners, columns: Packed) -> Packed:
        if objective.batched:
            data = jax.tree.map(lambda leaf: jnp.asarray(leaf).at[rows].get(mode="clip"), objective.data)
            return function(objective.with_data(data, batched=True), columns)
        if size == 1:  # without a lane axis, the rows of the sample lie side by side
            return function(objective, columns[:, 0])
        return function(objective, columns)

    def fill(index: Count, results: Packed) -> Packed:
        first = index * size
        rows = lax.dynamic_slice_in_dim(owners, first, size, 0)
        columns = lax.dynamic_slice_in_dim(inputs, first, size, 1)
        return lax.dynamic_update_slice_in_dim(results, of_block(rows, columns), first, 1)

    height = len(jax.eval_shape(of_block, owners[:size], inputs[:, :size]))
    blocks = (count + size - 1) // size
    return lax.fori_loop(0, blocks, fill, jnp.zeros((height, len(owners)), inputs.dtype))


def _is_light(objective: Objective, *_: object, **__: object) -> bool:
    return not objective.batched and small(objective)


def _is_moderate(objective: Objective, *_: object, **__: object) -> bool:
    return objective.size * objective.effort < _LONGEST_MODERATE_SAMPLE


def _is_light_or_brief(objective: Objective, *_: object, is_brief: bool, **__: object) -> bool:
    return is_brief or _is_light(objective)


@compiled("order", "wanted", "is_brief", light=_is_light_or_brief, moderate=_is_moderate)
def expansions(
    objective: Objective,
    owners: Owners,
    points: Points,
    count: Count,
    *,
    order: int,
    wanted: Wanted,
    is_brief: bool,
) -> Packed:
    """The value and the derivatives at each column of `points`. A brief use does not repay optimising."""

    def expand(block: Objective, u: Points) -> Packed:
        expansion = block.expander(wanted)(u, order)
        return Packing.of(expansion, u.ndim - 1).pack(expansion)

    size = lanes_in_block(objective)
    if devices.on_cpu():
        size = min(size, _SHORT_BLOCK)
    return _by_blocks(expand, objective, owners, points, count, size)


@compiled("order", "packing")
def iterations(
    objective: Objective,
    most_steps: Count,
    owners: Owners,
    states: Packed,
    count: Count,
    *,
    order: int,
    packing: Packing,
) -> Packed:
    """The states after up to `most_steps` steps. Here the step is compiled together with the formula."""

    def run(block: Objective, columns: Packed) -> Packed:
        expander = block.expander()

        def expand(u: Points) -> Expansion:
            return expander(u, order)

        state = packing.unpack(columns, columns.shape[1:])
        return packing.pack(iterate(state, expand, Box.of(block.space), most_steps))

    size = lanes_in_block(objective)
    if devices.on_cpu() and objective.batched:
        size *= 2  # a step is dozens of short loops, each with an overhead that more lanes share
    return _by_blocks(run, objective, owners, states, count, size)


@compiled("function", light=_is_light, moderate=always)
def transformed(
    objective: Objective, owners: Owners, points: Points, count: Count, *, function: Callable[..., Points]
) -> Points:
    """`function(objective, points)`, which gives other points."""

    def of_block(block: Objective, u: Points) -> Packed:
        return function(block, u).reshape(len(objective.space), -1)

    return _by_blocks(of_block, objective, owners, points, count, lanes_in_block(objective))


@compiled(light=_is_light, moderate=always)
def starting_points(objective: Objective, given: Mapping[str, Real]) -> Points:
    return objective.start(given)
