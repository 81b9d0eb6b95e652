"""A name for a compiled program's static arguments that is the same in every process.

A wrong match would run the wrong program. So whatever cannot be named with certainty raises `UnnamedError`,
and its program is then not kept on disk.
"""

import dataclasses
import enum
import functools
import types
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

_DEEPEST = 40  # anything nested more deeply is taken to refer to itself
# Code from these is known by a hash of the package and by the libraries' versions.
_KNOWN_CODE = ("gexp_jax", "numpyro", "builtins")


class UnnamedError(Exception):
    """Something is known only by its identity in this process, as a user's plain function is."""


def _code_name(code: Any) -> str:
    if str(code.__module__).partition(".")[0] not in _KNOWN_CODE:
        raise UnnamedError(code)
    return f"{code.__module__}.{code.__qualname__}"


@functools.cache
def _place(code: types.CodeType) -> object:
    """Where a function ends in its file, since lambdas share a name."""
    return list(code.co_positions())[-2:]


def _held_by(function: types.FunctionType) -> list[object]:
    """A function's default arguments, and the variables that it took from the function around it."""
    held: list[object] = [function.__defaults__, function.__kwdefaults__]
    if function.__closure__ is not None:
        held += [cell.cell_contents for cell in function.__closure__]
    return held


def _require_fixed_order(structure: Any) -> None:
    """A NumPyro distribution orders its leaves differently in each process."""
    node = structure.node_data()
    if node is not None and hasattr(node[0], "gather_pytree_data_fields"):
        raise UnnamedError(node[0])


def signature(value: Any, depth: int = 0) -> object:
    """Plain data that differ wherever two values could compile differently."""
    if depth > _DEEPEST:
        raise UnnamedError(value)

    def each(items: Iterable[object]) -> list[object]:
        return [signature(item, depth + 1) for item in items]

    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, type):
        return _code_name(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, jax.tree_util.PyTreeDef):
        _require_fixed_order(value)
        return each([value.node_data(), *value.children()])
    if isinstance(value, types.FunctionType):
        return _code_name(value), _place(value.__code__), each(_held_by(value))
    kind = _code_name(type(value))
    if isinstance(value, enum.Enum):
        return kind, value.name
    if hasattr(value, "fingerprint"):
        return kind, value.fingerprint
    if isinstance(value, tuple | list):
        return kind, each(value)
    if isinstance(value, Mapping):
        return kind, each(value.items())
    if dataclasses.is_dataclass(value):
        return kind, each(getattr(value, field.name) for field in dataclasses.fields(value))
    if kind.startswith("numpyro.") and hasattr(value, "__dict__"):
        return kind, each(vars(value).items())
    raise UnnamedError(value)
