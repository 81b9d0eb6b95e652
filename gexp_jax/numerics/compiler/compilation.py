"""How the package compiles: with effort in proportion to the work.

`compiled` takes the place of `jax.jit`. It chooses how hard the compiler should optimise from the size of the
arguments, and looks for the compiled program in memory and on disk before it compiles one.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from gexp_jax.errors import AccuracyWarning
from gexp_jax.numerics import devices, special
from gexp_jax.numerics.adapter.meshes import has_mesh, regardless_of_mesh
from gexp_jax.numerics.adapter.trace_state import as_usual, is_debugged, is_eager
from gexp_jax.numerics.adapter.xla import Effort, Program, compile_program, jit_with
from gexp_jax.numerics.compiler import executables
from gexp_jax.numerics.compiler.signature import UnnamedError, signature
from gexp_jax.status import warn

trace_counts: collections.Counter[str] = collections.Counter()
"""How often each compiled function has been traced. Tests use it to catch recompilation."""

P = ParamSpec("P")
R = TypeVar("R")

Keywords = Mapping[str, Any]
SizeTest = Callable[..., bool]
"""Given the arguments of a call, it tells whether the job is below some size."""

_LIGHT_WORK = 5000  # with fewer numbers than this, optimising takes longer than it saves
_MOST_PROGRAMS = 256  # in memory: each holds megabytes, and dozens of the mappings that Linux allows
_MOST_TRACES = 64  # of one function, which JAX keeps for as long as the function lives


def _work(args: tuple[object, ...]) -> int:
    """How many numbers there are, times the cost of each, which is the first argument's `effort`."""
    return sum(map(np.size, jax.tree.leaves(args))) * getattr(args[0], "effort", 1)


def small(*args: object, **_: object) -> bool:
    """The usual test for a light job."""
    return _work(args) < _LIGHT_WORK


def always(*_: object, **__: object) -> bool:
    return True


def _never(*_: object, **__: object) -> bool:
    return False


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "JAX is in float32, so results have three or four correct digits at best, and fits on ridges are "
        'unreliable. For float64, unset JAX_ENABLE_X64 or call jax.config.update("jax_enable_x64", True).',
        AccuracyWarning,
    )


def _split_keywords(kwargs: Keywords, static: tuple[str, ...]) -> tuple[Keywords, Keywords]:
    """The static arguments, which are compiled into a program, and the others, which it takes."""
    fixed = {name: kwargs[name] for name in static if name in kwargs}
    others = {name: value for name, value in kwargs.items() if name not in fixed}
    return fixed, others


def _is_tied_to_a_device(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed


class _ProgramKey(NamedTuple):
    """All that decides which compiled program serves a call."""

    function: "_Programs"
    structure: PyTreeDef
    types: tuple[Hashable, ...]
    static_arguments: tuple[tuple[str, Hashable], ...]
    effort: Effort
    device: Hashable
    settings: tuple[Hashable, ...]
    folder: Path | None


class _Slot:
    """The place of one program in memory. A thread that finds it being filled waits for the lock."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Program | None = None


@functools.lru_cache(_MOST_PROGRAMS)
def _slot_for(key: _ProgramKey) -> _Slot:
    return _Slot()


class _Call(NamedTuple):
    """A compiled program, and the flat list of arrays on which to run it."""

    program: Program
    leaves: list[Any]


class _Programs:
    """One function's compiled programs, each found in memory, then on disk, and otherwise compiled."""

    def __init__(self, function: Callable[..., Any], name: str, static: tuple[str, ...]) -> None:
        self._function = function
        self._name = name
        self._static = static

    def find(self, args: tuple[object, ...], kwargs: Keywords, effort: Effort) -> _Call | None:
        """The program for these arguments, or None if `jax.jit` must decide on which devices it runs."""
        fixed, others = _split_keywords(kwargs, self._static)
        leaves, structure = jax.tree.flatten((args, others))
        if has_mesh() or any(map(_is_tied_to_a_device, leaves)):
            return None
        key = _ProgramKey(
            function=self,
            structure=structure,
            types=tuple(map(jax.typeof, leaves)),
            static_arguments=tuple(fixed.items()),
            effort=effort,
            device=devices.current(),
            settings=executables.settings(),
            folder=executables.folder,
        )
        slot = _slot_for(key)
        with slot.lock:
            if slot.program is None:
                slot.program = self._load_or_compile(leaves, structure, fixed, effort)
            return _Call(slot.program, leaves)

    def _file(self, leaves: list[Any], structure: PyTreeDef, fixed: Keywords, effort: Effort) -> Path | None:
        """Where the program belongs on disk, or None if it cannot be kept there."""
        if executables.folder is None:
            return None
        try:
            static_parts = signature([structure, fixed])
        except UnnamedError:
            return None
        types = [(t.shape, str(t.dtype), t.weak_type) for t in map(jax.typeof, leaves)]
        return executables.entry_for((self._name, static_parts, types, effort), devices.current())

    def _compile(self, leaves: list[Any], structure: PyTreeDef, fixed: Keywords, effort: Effort) -> Program:
        def flat(*values: Any) -> Any:
            args, kwargs = jax.tree.unflatten(structure, values)
            return self._function(*args, **kwargs, **fixed)

        return compile_program(effort, flat, leaves)

    def _load_or_compile(
        self, leaves: list[Any], structure: PyTreeDef, fixed: Keywords, effort: Effort
    ) -> Program:
        file = self._file(leaves, structure, fixed, effort)
        if file is None:
            return self._compile(leaves, structure, fixed, effort)
        program = executables.load(file, devices.current())
        if program is None:
            program = self._compile(leaves, structure, fixed, effort)
            executables.store(file, program)
        return program


@contextlib.contextmanager
def _logarithms_for(effort: Effort) -> Iterator[None]:
    before = special.vectorise.set(effort != "light")  # XLA's own logarithms compile sooner
    try:
        yield
    finally:
        special.vectorise.reset(before)


class CompiledFunction(Generic[P, R]):
    """What `compiled` makes of a function.

    A plain call runs a program from `_Programs`. Inside another `jit`, `vmap` or `grad` the function becomes
    part of that outer program. With arrays that a user has placed on devices, `jax.jit` runs it.
    """

    def __init__(
        self, function: Callable[P, R], static: tuple[str, ...], light: SizeTest, moderate: SizeTest
    ) -> None:
        @functools.wraps(function)
        def counted(*args: Any, **kwargs: Any) -> R:
            trace_counts[function.__qualname__] += 1
            if trace_counts[function.__qualname__] % _MOST_TRACES == 0:
                self._inner_jit.clear_cache()
            return function(*args, **kwargs)

        @functools.cache
        def outermost_jit(effort: Effort, device_kind: str) -> Callable[..., R]:
            return jit_with(effort, counted, static)

        functools.update_wrapper(self, function)
        self._static = static
        self._is_light = light
        self._is_moderate = moderate
        self._outermost_jit = outermost_jit
        self._inner_jit: Any = jax.jit(counted, static_argnames=static)
        self._programs = _Programs(counted, f"{function.__module__}.{function.__qualname__}", static)

    def _effort(self, args: tuple[object, ...], kwargs: Keywords) -> Effort:
        if self._is_light(*args, **kwargs):
            return "light"
        if self._is_moderate(*args, **kwargs):
            return "moderate"
        return "full"

    def _through_jit(self, jitted: Callable[..., R], args: tuple[object, ...], kwargs: Keywords) -> R:
        fixed, others = _split_keywords(kwargs, self._static)

        def call(positional: tuple[object, ...], named: Keywords) -> R:
            return jitted(*positional, **named, **fixed)

        return regardless_of_mesh(call, args, others)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if not jax.enable_x64.value:
            _warn_of_float32()
        with as_usual():
            if not is_eager():
                return self._through_jit(self._inner_jit, args, kwargs)
            effort = self._effort(args, kwargs)
            with _logarithms_for(effort):
                call = self._programs.find(args, kwargs, effort)
                if call is None:
                    return self._through_jit(self._outermost_jit(effort, devices.kind()), args, kwargs)
                return call.program(*call.leaves)

    def bound(self, first: object, /, *arrays: object, **static: object) -> Callable[..., R]:
        """The function of `arrays` alone, for a loop: finding a program takes longer than a short run."""
        function: Callable[..., R] = self
        if not is_eager() or is_debugged():
            return functools.partial(function, first, **static)
        if not jax.enable_x64.value:
            _warn_of_float32()
        effort = self._effort((first, *arrays), static)
        with _logarithms_for(effort):
            call = self._programs.find((first, *arrays), static, effort)
        if call is None:
            return functools.partial(function, first, **static)
        leaves_of_first = call.leaves[: -len(arrays)]
        return functools.partial(call.program, *jax.device_put(leaves_of_first))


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
    *static: str, light: SizeTest = _never, moderate: SizeTest = _never
) -> Callable[[Callable[P, R]], CompiledFunction[P, R]]:
    """Compiles a function whose static arguments are named, and passed by keyword.

    `light`, given the same arguments, says whether the job is so small that compiling quickly matters more
    than running quickly. It looks at shapes only, so the same call always gives the same digits.
    `moderate` likewise picks out the jobs that are too small to repay the highest level of optimising.
    """
    return functools.partial(CompiledFunction, static=static, light=light, moderate=moderate)
