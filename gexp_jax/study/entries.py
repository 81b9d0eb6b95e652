"""Reading the entries of a design, so that every mistake is reported with its key."""

import collections
import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gexp_jax.errors import DataError, GexpError, ParameterError, SpecificationError, suggest
from gexp_jax.numerics.arguments import whole_number


@contextlib.contextmanager
def under(key: str) -> Iterator[None]:
    """Puts `key` in front of the message of any error raised inside."""
    try:
        yield
    except GexpError as error:
        if str(error).startswith((f"{key} = ", f"{key}: ")):
            raise
        kind = next((k for k in (DataError, ParameterError) if isinstance(error, k)), SpecificationError)
        raise kind(f"{key}: {error}") from error.__cause__
    except OverflowError as error:
        raise SpecificationError(f"{key}: A number is too large for floating point.") from error


def is_list(value: Any) -> bool:
    """Whether a value holds several entries of a grid."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def listed(value: Any, *, empty: bool = False) -> list[Any]:
    """The entries of a list, or one entry as a list."""
    value = value.tolist() if hasattr(value, "tolist") else value
    entries = list(value) if is_list(value) else [value]
    if not entries and not empty:
        raise SpecificationError("The list is empty: give at least one entry.")
    return entries


def table(value: Any, example: str) -> dict[str, Any]:
    """A table whose keys are names."""
    if not isinstance(value, Mapping):
        raise SpecificationError(f"{value!r} is no table: write it as in {example}.")
    return {str(key).strip(): item for key, item in value.items()}


def number(value: Any, name: str) -> float:
    """One finite number."""
    value = np.asarray(value).item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1.7e308:
        raise SpecificationError(f"{name} = {value!r}: give a finite number, without quotes.")
    return float(value) + 0.0  # -0.0 and 0.0 are one cell


def bounded(value: Any, name: str, most: int, least: int = 1) -> int:
    """A whole number up to a limit."""
    if isinstance(value, int | float | np.number) and value > most:
        raise SpecificationError(f"{name} = {value!r}: the limit is {most:,}.")
    if isinstance(value, str):
        raise SpecificationError(f"{name} = {value!r}: give a whole number, without quotes.")
    return whole_number(value, name, least)


def known(name: Any, valid: Iterable[str], noun: str) -> str:
    """One of the valid names, in any letter case."""
    valid, text = list(valid), str(name).strip().lower()
    if text not in valid:
        raise SpecificationError(f"There is no {noun} {name!r}. {suggest(text, valid)}")
    return text


def require_distinct(labels: Sequence[str], remedy: str = "keep one") -> None:
    """Refuses an entry that is given twice."""
    seen = set()
    for label in labels:
        if label in seen:
            raise SpecificationError(f"{label} is given twice: {remedy}.")
        seen.add(label)


def numbered(labels: Sequence[str]) -> list[str]:
    """The labels, with #2, #3 after those that repeat. Different functions may share a name."""
    seen: collections.Counter[str] = collections.Counter()
    distinct = []
    for label in labels:
        seen[label] += 1
        distinct.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
    return distinct
