"""Running a function over many replicates, a block at a time."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.numerics import devices
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.powers_of_two import power_of_two_below
from gexp_jax.numerics.pytree import array_module, zeros_like_result

T = TypeVar("T")
R = TypeVar("R")

BYTES_PER_ELEMENT = 2048
"""On an accelerator, the room allowed for all that is computed from one observation at one point."""

_IN_CACHE = 4096  # numbers, each with all that is computed from it
_FILLS_VECTORS, _LARGEST_CPU_BLOCK = 16, 128  # replicates


def at_once(on_cpu: int) -> int:
    """How many numbers to work on together: so many on a CPU, for its cache, and elsewhere all that fit."""
    if devices.on_cpu():
        return on_cpu
    return max(devices.accelerator_memory() // BYTES_PER_ELEMENT, on_cpu)


def block_size(elements_per_replicate: int) -> int:
    """How many replicates go together, as a power of two. A block should fit a CPU's cache, or fill a GPU."""
    fitting = power_of_two_below(at_once(_IN_CACHE) / max(elements_per_replicate, 1))
    if devices.on_cpu() and elements_per_replicate <= _IN_CACHE // 2:
        return min(max(fitting, _FILLS_VECTORS), _LARGEST_CPU_BLOCK)
    return fitting


def equal_blocks(count: int, size: int) -> Iterator[slice]:
    """Slices that cover `count` replicates. The last overlaps the one before, so that all have one shape."""
    size = min(size, count)
    for first in range(0, count, size):
        start = min(first, count - size)
        yield slice(start, start + size)


def map_blocks(function: Callable[[T], R], batch: T, size: int) -> R:
    """Applies `function` to blocks of `size` replicates. Inputs and outputs have the replicates first."""
    count = len(jax.tree.leaves(batch)[0])
    if count <= size:
        return function(batch)
    blocks = math.ceil(count / size)
    missing = blocks * size - count

    def split(leaf: Array) -> Array:
        if missing:
            leaf = jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1:], (missing, *leaf.shape[1:]))])
        return leaf.reshape(blocks, size, *leaf.shape[1:])

    def join(leaf: Array) -> Array:
        return leaf.reshape(blocks * size, *leaf.shape[2:])[:count]

    return jax.tree.map(join, lax.map(function, jax.tree.map(split, batch)))


def map_in_cache(function: Callable[[T], R], items: T) -> R:
    """Maps over the first axis: on a CPU item by item, for its cache, and elsewhere all at once."""
    if devices.on_cpu():
        return lax.map(function, items)
    return jax.vmap(function)(items)


def unfused(function: Callable[[T], R], argument: T) -> R:
    """`function(argument)`. On a CPU it gets loops of its own, which XLA does not merge with later work."""
    if not devices.on_cpu():
        return function(argument)
    traced = jax.jit(function)

    def never_taken(_: T) -> R:
        return zeros_like_result(traced, argument)

    # A branch is the one barrier that XLA's fusion respects.
    return lax.cond(lax.optimization_barrier(True), traced, never_taken, argument)


def lanes_first(tree: T) -> T:
    """Moves the last axis of every leaf, the replicates of a block, to the front."""
    return jax.tree.map(lambda leaf: array_module(leaf).moveaxis(leaf, -1, 0), tree)


def lanes_last(tree: T) -> T:
    """Moves the first axis of every leaf to the back."""
    return jax.tree.map(lambda leaf: array_module(leaf).moveaxis(leaf, 0, -1), tree)
