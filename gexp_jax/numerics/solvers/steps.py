"""A solver's step as a program of its own. It holds no formula, so it is compiled once for all of them."""

import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from gexp_jax.numerics.arrays import Array, Flags, Points
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.powers_of_two import power_of_two_below
from gexp_jax.numerics.pytree import array_module
from gexp_jax.numerics.solvers.box import Box
from gexp_jax.numerics.solvers.newton import Lanes

Packed: TypeAlias = Float[Array, "fields lanes"]
"""All the arrays of a record in one matrix."""
Count: TypeAlias = Int[Array, ""]

_NUMBERS_IN_STEP = 1024  # of the states that step together; with more, the step is slow to compile
_FEWEST_LANES, _MOST_LANES = 8, 32


class Packing(NamedTuple):
    """How a pytree with lanes lies in one matrix, whose columns are the lanes. A matrix is quick to pass."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    are_flags: tuple[bool, ...]

    @classmethod
    def of(cls, tree: Any, lane_axes: int) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape[: leaf.ndim - lane_axes] for leaf in leaves)
        return cls(structure, shapes, tuple(bool(leaf.dtype == bool) for leaf in leaves))

    @property
    def height(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pack(self, tree: Any) -> Packed:
        xp, leaves = array_module(tree), jax.tree.leaves(tree)
        rows = [leaf.reshape(math.prod(shape), -1) for leaf, shape in zip(leaves, self.shapes)]
        return xp.concatenate(rows, dtype=jnp.result_type(float))

    def unpack(self, matrix: Packed, lanes: tuple[int, ...]) -> Any:
        leaves, first = [], 0
        for shape, is_flag in zip(self.shapes, self.are_flags):
            leaf = matrix[first : first + math.prod(shape)].reshape((*shape, *lanes))
            if is_flag:
                leaf = leaf != 0
            leaves.append(leaf)
            first += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)


def expansion_packing(dimension: int, order: int) -> Packing:
    return Packing.of(Expansion(*(np.zeros((dimension,) * degree) for degree in range(order + 1))), 0)


class Request(NamedTuple):
    """A solver's state, with what its driver must know of it. Packed, these come first."""

    finished: Flags
    trial: Points
    state: Lanes

    @classmethod
    def of(cls, state: Lanes, box: Box) -> "Request":
        return cls(state.finished, state.trial(box), state)


def have_finished(requests: np.ndarray) -> np.ndarray:
    """For packed requests, one in each row."""
    return requests[:, 0] != 0


def trial_points(requests: np.ndarray, box: Box) -> np.ndarray:
    """Of packed requests, one in each row, the points that they ask about, one in each column."""
    return np.ascontiguousarray(requests[:, 1 : 1 + box.dimension].T)


def step(box: Box, requests: Array, expansions: Array, *, packing: Packing, order: int) -> Array:
    """The next requests, one in each row, from the expansions that answer these, one in each column."""
    lanes = (len(requests),)
    expansion = expansion_packing(box.dimension, order).unpack(expansions, lanes)
    state = packing.unpack(requests.T, lanes).state
    return packing.pack(Request.of(state.advance(expansion, box), box)).T


@compiled("packing", "order", moderate=always)
def compiled_step(
    box: Box, requests: Array, expansions: Array, count: Count, *, packing: Packing, order: int
) -> Array:
    """`step` for the first `count` lanes."""
    size = min(max(power_of_two_below(_NUMBERS_IN_STEP / packing.height), _FEWEST_LANES), _MOST_LANES)

    def fill(index: Count, results: Array) -> Array:
        first = index * size
        block = lax.dynamic_slice_in_dim(requests, first, size, 0)
        answers = lax.dynamic_slice_in_dim(expansions, first, size, 1)
        stepped = step(box, block, answers, packing=packing, order=order)
        return lax.dynamic_update_slice_in_dim(results, stepped, first, 0)

    return lax.fori_loop(0, (count + size - 1) // size, fill, jnp.zeros_like(requests))
