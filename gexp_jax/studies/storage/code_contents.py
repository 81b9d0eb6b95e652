"""The fingerprint of a user's Python code, which tells whether it was edited since a run was stored.

A family is known by its traced graph. But a user's method or generator may be any Python, which cannot be
traced, so it is known by its bytecode and by the values that it reads. These fingerprints are stored: a
change to this recipe makes every stored run with such code compute its replicates again.
"""

import dataclasses
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import gexp_jax
from gexp_jax.families.definition import Definition
from gexp_jax.numerics.adapter.fingerprints import digest
from gexp_jax.numerics.compiler.user_function import OfParameters, UserFunction
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.pytree import HostNote

_DEEPEST = 30  # references that are followed, one from another
_STORED_NAMES: dict[type, str] = {HostNote: "Aside"}  # under which released fingerprints know a class


@functools.cache
def _is_installed(file: str | None) -> bool:
    """Whether a file belongs to Python, a library or this package, and not to the user."""
    if file is None:
        return True
    path = Path(file)
    if "site-packages" in path.parts or "dist-packages" in path.parts:
        return True
    return path.is_relative_to(sysconfig.get_path("stdlib")) or path.is_relative_to(
        Path(gexp_jax.__file__).parent
    )


def _is_array(value: object) -> bool:
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return False
    return not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _of_array(array: np.ndarray) -> list[Any]:
    if array.dtype == object:
        return array.ravel().tolist()
    return [str(array.shape), hashlib.sha256(array.tobytes()).digest()]


def _of_module(module: types.ModuleType) -> list[Any]:
    if _is_installed(getattr(module, "__file__", None)):
        return [module.__name__, {}]
    return [
        module.__name__,
        {name: value for name, value in vars(module).items() if not name.startswith("__")},
    ]


def _names_in(code: types.CodeType) -> list[str]:
    inner = [name for item in code.co_consts if isinstance(item, types.CodeType) for name in _names_in(item)]
    return sorted({*code.co_names, *inner})


def _enclosed_values(function: types.FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            continue
    return values


def _of_function(function: types.FunctionType) -> list[Any]:
    code, enclosed = function.__code__, _enclosed_values(function)
    if _is_installed(code.co_filename):
        return [function.__qualname__, *enclosed]
    read = {name: function.__globals__[name] for name in _names_in(code) if name in function.__globals__}
    return [code, function.__defaults__, function.__kwdefaults__, read, *enclosed]


def _is_of_a_library(kind: type) -> bool:
    if kind.__module__ == "builtins":
        return True
    module = sys.modules.get(kind.__module__)
    if module is None or not hasattr(module, "__file__"):  # such as a notebook
        return False
    return _is_installed(module.__file__)


def _of_class(kind: type) -> list[Any]:
    if _is_of_a_library(kind):
        return [kind.__qualname__]
    return [dict(vars(kind)), *kind.__bases__]


def _of_dataclass(record: Any) -> list[Any]:
    """A field that a later release added does not count while it is None, so old fingerprints hold."""
    parts = [type(record)]
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if value is not None or "added_later" not in field.metadata:
            parts.append(value)
    return parts


def _parts(value: Any) -> Iterable[Any]:
    """What a value holds or reads directly."""
    if isinstance(value, Definition | UserFunction | OfParameters | HostNote):
        return [value.fingerprint]
    if _is_array(value):
        return _of_array(np.asarray(value))
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, types.CodeType):
        return [value.co_code, *value.co_names, *value.co_consts]
    if isinstance(value, types.ModuleType):
        return _of_module(value)
    if isinstance(value, types.FunctionType):
        return _of_function(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, type):
        return _of_class(value)
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, Constraint):
        return [type(value), *value.arguments]
    if dataclasses.is_dataclass(value):
        return _of_dataclass(value)
    if hasattr(value, "to_numpy"):
        return [value.to_numpy()]
    return [type(value), getattr(value, "__name__", None), getattr(value, "__dict__", None)]


def _contents(value: object, seen: dict[int, object], depth: int) -> str | list[Any]:
    """Nested lists of text, for all that a value holds and reads."""
    if value is None or isinstance(value, str | bytes | int | float | complex):
        return repr(value)
    if id(value) in seen or depth > _DEEPEST:
        return "again"
    seen[id(value)] = value  # held, so that its address is not used again
    name = _STORED_NAMES.get(type(value), type(value).__name__)
    return [name, *(_contents(part, seen, depth + 1) for part in _parts(value))]


def fingerprint_of_code(value: object) -> str:
    """A digest of all that a value holds and reads. Comments, layout and line numbers do not count."""
    return digest(_contents(value, {}, 0))
