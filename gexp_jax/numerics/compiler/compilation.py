"""How the package compiles: with effort in proportion to the work."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from gexp_jax.errors import AccuracyWarning
from gexp_jax.numerics import devices, special
from gexp_jax.numerics.adapter.meshes import has_mesh, regardless_of_mesh
from gexp_jax.numerics.adapter.trace_state import as_usual, is_debugged, is_eager
from gexp_jax.numerics.adapter.xla import Effort, compile_program, jit_with
from gexp_jax.numerics.compiler import executables
from gexp_jax.numerics.compiler.signature import UnnamedError, signature
from gexp_jax.status import warn

trace_counts: collections.Counter[str] = collections.Counter()
"""How often each compiled function has been traced. Tests use it to catch recompilation."""

P = ParamSpec("P")
R = TypeVar("R")

_FEW_NUMBERS, _SOME_NUMBERS = 5000, 250_000
_MOST_PROGRAMS = 256  # in memory: each holds megabytes, and dozens of the mappings that Linux allows
_MOST_TRACES = 64  # of one function, which JAX keeps for as long as the function lives


def _work(args: tuple[Any, ...]) -> int:
    """How many numbers there are, times the cost of each, which is the first argument's `effort`."""
    return sum(map(np.size, jax.tree.leaves(args))) * getattr(args[0], "effort", 1)


def small(*args: Any, **_: Any) -> bool:
    """The usual test for a light job."""
    return _work(args) < _FEW_NUMBERS


def middling(*args: Any, **_: Any) -> bool:
    """The usual test for a moderate job: one that runs for milliseconds."""
    return _work(args) < _SOME_NUMBERS


def always(*_: Any, **__: Any) -> bool:
    return True


def _never(*_: Any, **__: Any) -> bool:
    return False


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "JAX is in float32, so results have three or four correct digits at best, and fits on ridges are "
        'unreliable. For float64, unset JAX_ENABLE_X64 or call jax.config.update("jax_enable_x64", True).',
        AccuracyWarning,
    )


class _Slot:
    """The place of the program for one key."""

    def __init__(self, key: Hashable) -> None:
        self.lock = threading.Lock()
        self.program: Any = None


_slot_for = functools.lru_cache(_MOST_PROGRAMS)(_Slot)


class _Programs:
    """One function's compiled programs, each found in memory, then on disk, and otherwise compiled."""

    def __init__(self, function: Callable[..., Any], name: str, static: tuple[str, ...]) -> None:
        self._function, self._name, self._static = function, name, static

    def find(self, args: Any, kwargs: dict[str, Any], effort: Effort) -> tuple[Any, list[Any]]:
        """The program and its arrays. There is none under a mesh, or for an array bound to a device."""
        fixed = {name: kwargs[name] for name in self._static if name in kwargs}
        leaves, structure = jax.tree.flatten((args, {k: v for k, v in kwargs.items() if k not in fixed}))
        if has_mesh() or any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves):
            return None, leaves
        device, types = devices.current(), tuple(map(jax.typeof, leaves))
        settings = executables.settings(), executables.folder
        key = self, structure, types, tuple(fixed.items()), effort, device, settings
        slot = _slot_for(key)
        with slot.lock:  # a second thread waits for the first
            if slot.program is None:
                slot.program = self._load_or_compile(leaves, structure, fixed, effort)
            return slot.program, leaves

    def _entry(self, leaves: list[Any], structure: Any, fixed: Any, effort: Effort) -> Path | None:
        if executables.folder is None:
            return None
        types = [(t.shape, str(t.dtype), t.weak_type) for t in map(jax.typeof, leaves)]
        try:
            program = self._name, signature([structure, fixed]), types, effort
        except UnnamedError:
            return None
        return executables.entry_for(program, devices.current())

    def _load_or_compile(self, leaves: list[Any], structure: Any, fixed: Any, effort: Effort) -> Any:
        entry = self._entry(leaves, structure, fixed, effort)
        program = entry and executables.load(entry, devices.current())
        if program is not None:
            return program

        def flat(*values: Any) -> Any:
            args, kwargs = jax.tree.unflatten(structure, values)
            return self._function(*args, **kwargs, **fixed)

        program = compile_program(effort, flat, leaves)
        if entry is not None:
            executables.store(entry, program)
        return program


@contextlib.contextmanager
def _logarithms_for(effort: Effort) -> Iterator[None]:
    before = special.vectorise.set(effort != "light")  # XLA's own logarithms compile sooner
    try:
        yield
    finally:
        special.vectorise.reset(before)


class CompiledFunction(Generic[P, R]):
    """What `compiled` makes of a function."""

    def __init__(
        self,
        function: Callable[P, R],
        static: tuple[str, ...],
        light: Callable[..., bool],
        moderate: Callable[..., bool],
    ) -> None:
        @functools.wraps(function)
        def counted(*args: Any, **kwargs: Any) -> Any:
            trace_counts[function.__qualname__] += 1
            if trace_counts[function.__qualname__] % _MOST_TRACES == 0:
                self._nested.clear_cache()
            return function(*args, **kwargs)

        @functools.cache
        def outermost(effort: Effort, device_kind: str) -> Any:
            return jit_with(effort, counted, static)

        functools.update_wrapper(self, function)
        self._light, self._moderate, self._outermost = light, moderate, outermost
        self._static = static
        self._nested: Any = jax.jit(counted, static_argnames=static)
        self._programs = _Programs(counted, f"{function.__module__}.{function.__qualname__}", static)

    def _effort(self, args: Any, kwargs: dict[str, Any]) -> Effort:
        if self._light(*args, **kwargs):
            return "light"
        return "moderate" if self._moderate(*args, **kwargs) else "full"

    def _through_jit(self, jitted: Callable[..., R], args: Any, kwargs: dict[str, Any]) -> R:
        fixed = {name: kwargs[name] for name in self._static if name in kwargs}
        others = {name: value for name, value in kwargs.items() if name not in fixed}

        def call(positional: Any, named: dict[str, Any]) -> R:
            return jitted(*positional, **named, **fixed)

        return regardless_of_mesh(call, args, others)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if not jax.enable_x64.value:
            _warn_of_float32()
        with as_usual():
            if not is_eager():
                return self._through_jit(self._nested, args, kwargs)
            effort = self._effort(args, kwargs)
            with _logarithms_for(effort):
                program, leaves = self._programs.find(args, kwargs, effort)
                if program is None:
                    return self._through_jit(self._outermost(effort, devices.kind()), args, kwargs)
                return program(*leaves)  # type: ignore[no-any-return]

    def bound(self, first: Any, /, *arrays: Any, **static: Any) -> Callable[..., R]:
        """As a function of `arrays` alone, for a loop: finding a program takes longer than a short run."""
        function: Callable[..., R] = self
        if not is_eager() or is_debugged():
            return functools.partial(function, first, **static)
        if not jax.enable_x64.value:
            _warn_of_float32()
        effort = self._effort((first, *arrays), static)
        with _logarithms_for(effort):
            program, leaves = self._programs.find((first, *arrays), static, effort)
        if program is None:
            return functools.partial(function, first, **static)
        return functools.partial(program, *jax.device_put(leaves[: -len(arrays)]))


class Repeated:
    """Many calls of a compiled function that differ only in the values of the arrays after the first."""

    def __init__(self, function: CompiledFunction[..., Any], first: Any, /, **static: Any) -> None:
        self._bind = functools.partial(function.bound, first, **static)
        self._bound: Callable[..., Any] | None = None

    def __call__(self, *arrays: Any) -> Any:
        if self._bound is None:
            self._bound = self._bind(*arrays)
        return self._bound(*arrays)


def compiled(
    *static: str, light: Callable[..., bool] = _never, moderate: Callable[..., bool] = _never
) -> Callable[[Callable[P, R]], CompiledFunction[P, R]]:
    """Compiles a function whose static arguments are named, and passed by keyword.

    `light`, given the same arguments, says whether the job is so small that compiling quickly matters more
    than running quickly. It looks at shapes only, so a call always gives the same bits.
    `moderate` likewise picks out the jobs that are too small for the last of the optimising to pay.
    """
    return functools.partial(CompiledFunction, static=static, light=light, moderate=moderate)
