"""Reading the entries of a design, so that every mistake is reported with its key."""

import collections
import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from gexp_jax.errors import DataError, GexpError, ParameterError, SpecificationError


def _public_kind(error: GexpError) -> type[GexpError]:
    for kind in (DataError, ParameterError):
        if isinstance(error, kind):
            return kind
    return SpecificationError


@contextlib.contextmanager
def under(key: str) -> Iterator[None]:
    """Puts `key` in front of the message of any error raised inside, unless it is there already."""
    try:
        yield
    except GexpError as error:
        if str(error).startswith((f"{key} = ", f"{key}: ")):
            raise
        raise _public_kind(error)(f"{key}: {error}") from error.__cause__
    except OverflowError as error:
        raise SpecificationError(f"{key}: A number is too large for floating point.") from error


def is_list(value: Any) -> bool:
    """Whether a value holds several entries of a grid."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def listed(value: Any, *, empty: bool = False) -> list[Any]:
    """The entries of a list, or one entry as a list. An empty list is refused, unless `empty` allows it."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if not is_list(value):
        return [value]
    entries = list(value)
    if not entries and not empty:
        raise SpecificationError("The list is empty: give at least one entry.")
    return entries


def entries_of(container: Mapping[Any, Any] | Sequence[Any]) -> list[Any]:
    """The values of a table, or the entries of a list."""
    if isinstance(container, Mapping):
        return list(container.values())
    return list(container)


def table(value: Any, example: str) -> dict[str, Any]:
    """A TOML table or a dict, with its keys stripped of spaces. `example` goes into the refusal."""
    if not isinstance(value, Mapping):
        raise SpecificationError(f"{value!r} is no table: write it as in {example}.")
    return {str(key).strip(): item for key, item in value.items()}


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
        if seen[label] == 1:
            distinct.append(label)
        else:
            distinct.append(f"{label} #{seen[label]}")
    return distinct
