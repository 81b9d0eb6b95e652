"""What a run's numbers depend on beside its design: the libraries, and the user's own code."""

import dataclasses
import functools
import hashlib
import platform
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
from gexp_jax.numerics import devices
from gexp_jax.numerics.adapter.fingerprints import digest
from gexp_jax.numerics.compiler.executables import library_versions, package_fingerprint
from gexp_jax.numerics.compiler.user_function import OfParameters, UserFunction
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.pytree import Aside
from gexp_jax.studies.design.design import Design

Versions = dict[str, Any]

_DEEPEST = 30


def versions() -> Versions:
    """Of this process."""
    return {
        "gexp_jax": gexp_jax.__version__,
        "gexp_jax_code": package_fingerprint()[:12],
        "python": platform.python_version(),
        **library_versions(),
        "backend": devices.kind(),
        "float64": bool(jax.enable_x64.value),
    }


def differences(old: Versions, new: Versions, keys: Iterable[str]) -> list[str]:
    """Such as "jax 0.12.1, not 0.10.2"."""
    precision = lambda own: "float64" if own.get("float64") else "float32"
    return [
        f"{precision(new)}, not {precision(old)}"
        if key == "float64"
        else f"{key} {new.get(key)}, not {old.get(key, 'recorded')}"
        for key in keys
        if old.get(key) != new.get(key)
    ]


@functools.cache
def _is_installed(file: str | None) -> bool:
    """Whether a file belongs to Python, a library or this package, and not to the user."""
    if file is None:
        return True
    folders = Path(sysconfig.get_path("stdlib")), Path(gexp_jax.__file__).parent
    path = Path(file)
    return any(map(path.is_relative_to, folders)) or not {"site-packages", "dist-packages"}.isdisjoint(
        path.parts
    )


def _names_in(code: types.CodeType) -> list[str]:
    inner = [name for item in code.co_consts if isinstance(item, types.CodeType) for name in _names_in(item)]
    return sorted({*code.co_names, *inner})


class _Contents:
    """Plain data for all that a value holds and reads. Comments, layout and line numbers do not count."""

    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}

    def __call__(self, value: Any, depth: int = 0) -> Any:
        if value is None or isinstance(value, str | bytes | int | float | complex):
            return repr(value)
        if id(value) in self._seen or depth > _DEEPEST:
            return "again"
        self._seen[id(value)] = value  # held, so that its address is not used again
        return [type(value).__name__, *(self(part, depth + 1) for part in self._parts(value))]

    def _parts(self, value: Any) -> Iterable[Any]:
        if isinstance(value, Definition | UserFunction | OfParameters | Aside):
            return [value.fingerprint]
        if isinstance(value, np.ndarray | np.generic | jax.Array) and not jax.dtypes.issubdtype(
            value.dtype, jax.dtypes.prng_key
        ):
            array = np.asarray(value)
            return (
                array.ravel().tolist()
                if array.dtype == object
                else [str(array.shape), hashlib.sha256(array.tobytes()).digest()]
            )
        if isinstance(value, Mapping):
            return [part for item in value.items() for part in item]
        if isinstance(value, tuple | list | set | frozenset):
            return value if isinstance(value, tuple | list) else sorted(map(repr, value))
        if isinstance(value, types.CodeType):
            return value.co_code, *value.co_names, *value.co_consts
        if isinstance(value, types.ModuleType):
            file = getattr(value, "__file__", None)
            own = (
                {}
                if _is_installed(file)
                else {k: v for k, v in vars(value).items() if not k.startswith("__")}
            )
            return value.__name__, own
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, type):
            file = getattr(sys.modules.get(value.__module__), "__file__", "")
            is_library = value.__module__ == "builtins" or (file != "" and _is_installed(file))
            return [value.__qualname__] if is_library else [dict(vars(value)), *value.__bases__]
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        if isinstance(value, Constraint):
            return type(value), *value.arguments
        if dataclasses.is_dataclass(value):
            fields = [(getattr(value, field.name), field.metadata) for field in dataclasses.fields(value)]
            return type(value), *(
                own for own, marks in fields if own is not None or "added_later" not in marks
            )
        if hasattr(value, "to_numpy"):
            return [value.to_numpy()]
        return type(value), getattr(value, "__name__", None), getattr(value, "__dict__", None)

    def _of_function(self, function: types.FunctionType) -> Iterable[Any]:
        held = []
        for cell in function.__closure__ or ():
            try:
                held.append(cell.cell_contents)
            except ValueError:  # not yet assigned
                continue
        if _is_installed(function.__code__.co_filename):
            return function.__qualname__, *held
        read = {
            name: function.__globals__[name]
            for name in _names_in(function.__code__)
            if name in function.__globals__
        }
        return function.__code__, function.__defaults__, function.__kwdefaults__, read, *held


def code_fingerprints(design: Design) -> dict[str, str]:
    """A digest for each part of a design that may hold the user's own code."""
    procedure = design.procedure
    if not design.runs_user_code:
        return {}
    parts = {
        "the family": procedure.family,
        "the generator": procedure.generator,
        **{f"the method {m.label}": (m.method.function, m.options) for m in procedure.methods},
        **{f"the prior {label}": prior for label, prior in procedure.priors.items()},
        **{f"the target {label}": target for label, target in procedure.targets.items()},
        **{f"the losses of {label}": losses for label, losses in procedure.losses.items()},
        **{
            f"the cell {cell.id}": (cell.scheme, cell.truth_prior) for cell in design.cells if cell.holds_code
        },
    }
    return {name: digest(_Contents()(part)) for name, part in parts.items()}
