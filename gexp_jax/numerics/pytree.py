"""Immutable records that JAX can trace."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar, dataclass_transform

import jax
import numpy as np
from numpy.typing import NDArray

from gexp_jax.numerics.adapter.trace_state import Tracer

T = TypeVar("T")
R = TypeVar("R")

Array = Any
"""For internal code, which serves NumPy arrays, JAX arrays, tracers and Python numbers alike."""


class HasArray(Protocol):
    """A NumPy or JAX array, or anything that converts to one, such as a pandas Series."""

    def __array__(self) -> np.ndarray: ...


# The types of the public interface.
ArrayLike = float | HasArray | Sequence["ArrayLike"]
"""A number, an array, or a list of them."""
Numbers = NDArray[np.float64]
"""A result: one NumPy number for a single fit, and an array for a batch. Under `jit` it is a JAX tracer."""
OptionalNumbers = Numbers | Any
"""`Numbers`, or None under a method that has none. A checker treats it as `Numbers`, and asks for no test."""
Seed = int | jax.Array
"""An integer seed or a JAX key."""

_ON_HOST = (np.ndarray, np.generic, float)


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` as hashable structure rather than data."""
    return dataclasses.field(metadata={"static": True}, **options)


def added_later() -> Any:
    """A field that a released class lacked. While it is None, a stored run's fingerprint leaves it out."""
    return dataclasses.field(default=None, metadata={"added_later": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field, static))
def pytree(cls: type[T]) -> type[T]:
    """Makes a class a frozen dataclass whose fields are JAX leaves."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def _holds(trees: tuple[Any, ...], kind: Any) -> bool:
    for tree in trees:
        # Summaries on the host ask this thousands of times, nearly always of plain arrays.
        if not isinstance(tree, _ON_HOST) and any(isinstance(x, kind) for x in jax.tree.leaves(tree)):
            return True
    return False


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be checked or shown."""
    return _holds(trees, Tracer)


def as_float(value: Any) -> Array:
    """A floating-point array that stays on the host unless it is traced."""
    if is_traced(value):
        return jax.numpy.asarray(value, dtype=jax.numpy.result_type(float))
    return np.asarray(value, dtype=float)


def show(value: Array, digits: int = 6) -> str:
    """A short text for a number, an array or a tracer."""
    if is_traced(value):
        return "<traced>"
    if np.ndim(value):
        return f"<array {'x'.join(map(str, np.shape(value)))}>"
    return f"{float(value):.{digits}g}"


def host(tree: Any) -> Any:
    """Known values as NumPy arrays or scalars, on which arithmetic compiles nothing; tracers as they are."""
    return tree if is_traced(tree) else jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def constant(tree: Any) -> Any:
    """The same values, through which no derivative passes."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def values_of(tree: T) -> T:
    """The tree without its derivatives, for a check or a message.

    Under `grad` alone a number is a tracer although its value is known, and a status is a plain `Status`.
    Such numbers come to the host. Those that `jit` or `vmap` is tracing stay tracers.
    """

    def value_of(leaf: Any) -> Any:
        return host(constant(leaf)) if is_traced(leaf) else leaf

    return jax.tree.map(value_of, tree) if is_traced(tree) else tree


def reads_values(method: Callable[[T], R]) -> Callable[[T], R]:
    """For a method that puts a result into words: it sees the `values_of` that result."""

    @functools.wraps(method)
    def on_values(self: T) -> R:
        return method(values_of(self))

    return on_values


def zeros_like_result(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in place of all that a function returns. It is traced, and not run."""
    types = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda t: jax.numpy.zeros(t.shape, t.dtype), types)


def array_module(*values: Any) -> Any:
    """NumPy for values that are on the host, and `jax.numpy` otherwise."""
    return jax.numpy if _holds(values, jax.Array) else np


class Aside:
    """Holds, in a static field, something that compiled code never reads. All of them count as equal."""

    fingerprint = ""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Aside)

    def __hash__(self) -> int:
        return 0
