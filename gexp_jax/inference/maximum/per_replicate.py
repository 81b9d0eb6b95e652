"""Selects and combines the replicates of a batch in all the arrays of a record at once."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.numerics.arrays import Array, Codes, Flags
from gexp_jax.numerics.blocks import lanes_first, lanes_last, map_blocks
from gexp_jax.numerics.pytree import array_module

T = TypeVar("T")

Stage = Callable[[Any, Any, Flags | None], Any]
"""A compiled function of an objective, of arrays with one entry for each replicate, and of who is active."""


def choose(condition: Flags, new: Any, old: Any) -> Any:
    """For each replicate, its entries of `new` or of `old`. The replicates are on the first axis."""
    xp = array_module(condition, new, old)

    def of_leaf(first: Array, second: Array) -> Array:
        other_axes = range(xp.ndim(condition), max(xp.ndim(first), xp.ndim(second)))
        return xp.where(xp.expand_dims(condition, tuple(other_axes)), first, second)

    return jax.tree.map(of_leaf, new, old)


def pick(tree: T, choice: Codes) -> T:
    """From leaves shaped (..., alternatives, *lanes), the alternative that each lane has chosen."""
    xp, axis = array_module(tree, choice), -1 - np.ndim(choice)

    def of_leaf(leaf: Array) -> Array:
        index = xp.expand_dims(choice, tuple(range(leaf.ndim - np.ndim(choice))))
        return xp.take_along_axis(leaf, index, axis).squeeze(axis)

    return jax.tree.map(of_leaf, tree)


def rows_of(tree: T, rows: Any) -> T:
    """The replicates that `rows` indexes on the first axis."""
    return jax.tree.map(operator.itemgetter(rows), tree)


def with_rows(tree: T, rows: Any, part: T) -> T:
    """A copy on the host, in which these replicates are those of `part`."""

    def replaced(whole: np.ndarray, replacement: np.ndarray) -> np.ndarray:
        whole = np.array(whole)
        whole[rows] = replacement
        return whole

    return jax.tree.map(replaced, tree, part)


def joined(trees: Sequence[T]) -> T:
    """One batch on the host, from several."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def in_blocks(
    stage: Stage, objective: Objective, per_replicate: Any, active: Flags | None, block: int
) -> Any:
    """While tracing, runs a stage that wants the replicates last over a batch or a single fit."""
    if not objective.batched:
        return stage(objective, per_replicate, active)

    def of_block(arguments: tuple[Any, Any, Flags | None]) -> Any:
        data, *others = arguments
        return lanes_first(stage(objective.with_data(data, batched=True), *lanes_last(others)))

    return map_blocks(of_block, (objective.data, per_replicate, active), block)
