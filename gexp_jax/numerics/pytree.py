"""Immutable records that JAX can trace, and helpers for numbers that may or may not be traced.

A *pytree* is JAX's name for a nest of records, tuples and dicts. The arrays in it are its *leaves*. While
`jit`, `vmap` or `grad` runs a function, each leaf is a *tracer*, which stands for an array whose values may
be unknown. An array that is *on the host* is a NumPy array, on which arithmetic compiles nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, Protocol, TypeVar, cast, dataclass_transform

import jax
import numpy as np
from numpy.typing import NDArray

from gexp_jax.numerics import arrays
from gexp_jax.numerics.adapter.trace_state import Tracer

T = TypeVar("T")
R = TypeVar("R")


class HasArray(Protocol):
    """A NumPy or JAX array, or anything that converts to one, such as a pandas Series."""

    def __array__(self) -> np.ndarray: ...


# The types of the public interface.
ArrayLike = float | HasArray | Sequence["ArrayLike"]
"""A number, an array, or a list of them."""
Numbers = NDArray[np.float64]
"""A result: one NumPy number for a single fit, and an array for a batch. Under `jit` it is a JAX tracer."""
OptionalNumbers = Numbers | Any
"""`Numbers`, or None if the method does not give them. A type checker asks for no test for None."""
Seed = int | jax.Array
"""An integer seed or a JAX key."""

_ON_HOST = (np.ndarray, np.generic, float)


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` as hashable structure rather than data."""
    return dataclasses.field(metadata={"static": True}, **options)


def added_later() -> Any:
    """A field that earlier releases lacked. While it is None, a stored run's fingerprint leaves it out."""
    return dataclasses.field(default=None, metadata={"added_later": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field, static))
def pytree(cls: type[T]) -> type[T]:
    """Makes a class a frozen dataclass whose fields are JAX leaves."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def _has_leaf_of_kind(trees: tuple[object, ...], kind: type) -> bool:
    for tree in trees:
        # Summaries on the host ask this thousands of times, nearly always of plain arrays.
        if not isinstance(tree, _ON_HOST) and any(isinstance(x, kind) for x in jax.tree.leaves(tree)):
            return True
    return False


def is_traced(*trees: object) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be checked or shown."""
    return _has_leaf_of_kind(trees, Tracer)


def as_float(value: object) -> arrays.Array:
    """A floating-point array that stays on the host unless it is traced."""
    if is_traced(value):
        return jax.numpy.asarray(value, dtype=jax.numpy.result_type(float))
    return np.asarray(value, dtype=float)


def show(value: arrays.Real, digits: int = 6) -> str:
    """A short text for a number, an array or a tracer."""
    if is_traced(value):
        return "<traced>"
    if np.ndim(value):
        return f"<array {'x'.join(map(str, np.shape(value)))}>"
    return f"{float(value):.{digits}g}"


def host(tree: T) -> T:
    """The tree with NumPy arrays or scalars as its leaves. If any leaf is traced, the tree is left alone."""
    if is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def as_result(values: arrays.Real) -> Numbers:
    """`host`, with the type that users see."""
    return cast(Numbers, host(values))


def constant(tree: T) -> T:
    """The same values, through which no derivative passes."""
    if is_traced(tree):
        return jax.lax.stop_gradient(tree)
    return tree


def values_of(tree: T) -> T:
    """The tree without its derivatives, for a check or a message.

    Under `grad` alone a number is a tracer although its value is known, and a status is a plain `Status`.
    Such numbers come to the host. Those that `jit` or `vmap` is tracing stay tracers.
    """
    if not is_traced(tree):
        return tree
    return jax.tree.map(_value_of_leaf, tree)


def _value_of_leaf(leaf: T) -> T:
    if is_traced(leaf):
        return host(constant(leaf))
    return leaf


def reads_values(method: Callable[[T], R]) -> Callable[[T], R]:
    """Decorates a method that puts a result into words, so that it sees `values_of(self)`."""

    @functools.wraps(method)
    def on_values(self: T) -> R:
        return method(values_of(self))

    return on_values


def zeros_like_result(function: Callable[..., R], *arguments: object) -> R:
    """Zeros in place of all that a function returns. The function is traced, but not run."""
    types = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jax.numpy.zeros(leaf.shape, leaf.dtype), types)


def array_module(*values: object) -> ModuleType:
    """NumPy for values that are on the host, and `jax.numpy` otherwise. By custom it is called `xp`."""
    if _has_leaf_of_kind(values, jax.Array):
        return jax.numpy
    return np


class HostNote:
    """A note, such as a label, that travels in a static field and that compiled code never reads.

    All such notes count as equal, so a new one compiles nothing.
    """

    fingerprint = ""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostNote)

    def __hash__(self) -> int:
        return 0
