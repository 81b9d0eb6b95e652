"""The status of a result, and the package's warnings.

A fit that fails for statistical reasons gets a status and raises no error, so that a batch survives it.
"""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from enum import StrEnum
from types import FrameType
from typing import Any, NamedTuple

import jax
import numpy as np

from gexp_jax.errors import SpecificationError, StatusWarning, suggest
from gexp_jax.numerics.adapter.trace_state import Tracer


class Status(StrEnum):
    """The status of one result. It is a string: `fit.status == "ok"`.

    Examples
    --------
    >>> gx.mle(gx.Exponential, [1.0, 2.0]).status == gx.Status.OK
    True
    """

    OK = "ok"
    BOUNDARY = "boundary"
    NO_FINITE_MAXIMUM = "no_finite_maximum"
    NOT_CONVERGED = "not_converged"
    UNDEFINED = "undefined"
    IMPROPER = "improper"
    DOES_NOT_EXIST = "does_not_exist"

    @property
    def code(self) -> int:
        """The integer that stands for this status inside JAX arrays."""
        return list(Status).index(self)

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self]

    def __repr__(self) -> str:
        return repr(self.value)


_MESSAGES = {
    Status.OK: "Converged, and the quantity exists.",
    Status.BOUNDARY: "The maximum lies on the edge of the parameter space. It is valid, but Wald intervals "
    "and Lindley's approximation are not: use profile intervals or quadrature.",
    Status.NO_FINITE_MAXIMUM: "The likelihood keeps rising, or stays level, along a ridge; the "
    "log-likelihood is the best value reached. Fix a parameter, or use a proper prior with quadrature.",
    Status.NOT_CONVERGED: "A solver, a quadrature or a chain missed its tolerance. Try other starting "
    "values, more nodes or draws, or another method.",
    Status.UNDEFINED: "The formula left its range. If it is an approximation, use quadrature or a sampler.",
    Status.IMPROPER: "The posterior does not integrate. Use a proper prior, such as `weak`.",
    Status.DOES_NOT_EXIST: "The expectation that this loss needs is infinite. Use the absolute loss (the "
    "posterior median), or a prior with lighter tails.",
}

# The codes of the statuses, for use inside JAX arrays.
OK, BOUNDARY, NO_FINITE_MAXIMUM, NOT_CONVERGED, UNDEFINED, IMPROPER, DOES_NOT_EXIST = range(len(Status))


@jax.tree_util.register_pytree_node_class
class StatusArray:
    """The statuses of a batch, or a status under `jit`. Comparing it with a string gives booleans."""

    def __init__(self, code: Any) -> None:
        self.code = code

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.code,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any]) -> "StatusArray":
        return cls(*leaves)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, StatusArray):
            return self.code == other.code
        if not isinstance(other, str):
            return np.asarray(self) == other
        if other not in list(Status):
            raise SpecificationError(f"There is no status {other!r}. {suggest(other, Status)}")
        return self.code == Status(other).code

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.array([status.value for status in Status])[np.asarray(self.code)], dtype)

    def __len__(self) -> int:
        return len(self.code)

    def __getitem__(self, index: Any) -> "Status | StatusArray":
        return from_code(self.code[index])

    def __iter__(self) -> Iterator["Status | StatusArray"]:
        return (from_code(code) for code in np.asarray(self.code))

    def tolist(self) -> Any:
        """The statuses as strings."""
        return np.asarray(self).tolist()

    def counts(self) -> dict[str, int]:
        """How many results have each status that occurs."""
        totals = np.bincount(np.asarray(self.code).ravel(), minlength=len(Status))
        return {status.value: int(total) for status, total in zip(Status, totals) if total}

    def __repr__(self) -> str:
        if isinstance(self.code, Tracer):
            return "StatusArray(traced)"
        if np.ndim(self.code) == 0:
            return self.tolist()
        return f"StatusArray({self.counts()})"


def from_code(code: Any) -> Status | StatusArray:
    """A `Status` for one known code, and a `StatusArray` otherwise."""
    if isinstance(code, Tracer):
        return StatusArray(code)
    if np.ndim(code):
        return StatusArray(np.asarray(code))
    return list(Status)[int(code)]


def warn_unless_ok(result: Any, what: str) -> None:
    """Warns if a single result is not `ok`. A batch, or a result under `jit`, gets no warning."""
    status = result.status
    if isinstance(status, Status) and status != Status.OK:
        warn(f"{what}: {status}. {result.message}")


class _SilencedWarning(NamedTuple):
    category: type[Warning]
    words: str


# Python's own filters are shared by all threads. These are not.
_silenced: ContextVar[tuple[_SilencedWarning, ...]] = ContextVar("silenced", default=())
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextlib.contextmanager
def silencing(category: type[Warning] = StatusWarning, words: str = "") -> Iterator[None]:
    """Drops the package's warnings of this kind that hold these words. Other threads keep theirs."""
    before = _silenced.set((*_silenced.get(), _SilencedWarning(category, words)))
    try:
        yield
    finally:
        _silenced.reset(before)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Gathers the package's warnings in a list, in place of issuing them. Other threads keep theirs."""
    messages: list[str] = []
    before = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(before)


def warn(message: str, category: type[Warning] = StatusWarning) -> None:
    """A warning at the line that called the package."""
    if any(issubclass(category, rule.category) and rule.words in message for rule in _silenced.get()):
        return
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and _is_in_package(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _is_in_package(frame: FrameType) -> bool:
    return frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep)
