"""Compiler options, and compiled programs as bytes."""

import contextlib
import functools
import pickle
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import numpy as np

from gexp_jax.numerics import devices

Options = dict[str, bool | int | str]
Effort = Literal["light", "moderate", "full"]
"""How hard the compiler optimises."""
Program = Callable[..., Any]
Device = Any
"""A `jax.Device`. That class is written in C++, and a type checker cannot read it."""

# Each wish below lists ways to ask for one thing, of which the first that XLA accepts is used.

# XLA's older loop emitters compile in half the time, and their loops run faster. The way to ask for them
# depends on the release.
_OLDER_EMITTERS: list[Options] = [
    {"xla_cpu_use_fusion_emitters": False},
    {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"},
]
# XLA hands plain sums to a library, whose fused loops take twice as long as its own on our logarithms.
_OWN_SUMS: list[Options] = [{"xla_cpu_experimental_ynn_fusion_type": ""}]
_WIDEST_VECTORS: list[Options] = [{"xla_cpu_prefer_vector_width": 512}]
# LLVM's highest level can take twice as long to compile, though a few loops then run twice as fast.
_SOME_OPTIMISING: list[Options] = [{"xla_backend_optimization_level": 2}]
# For a small job, LLVM's optimiser takes far longer than it saves.
_NO_OPTIMISER: list[Options] = [{"xla_backend_optimization_level": 0}]
# XLA cuts a program into 32 parts, to compile them side by side, however few cores there are.
_A_PART_FOR_EACH_CORE: list[Options] = [{"xla_cpu_parallel_codegen_split_count": min(devices.cores(), 32)}]


def first_accepted(alternatives: list[Options]) -> Options:
    """The first of these compiler options that this XLA knows, or none. They only ever change the speed."""
    for options in alternatives:
        try:
            jax.jit(lambda: (), compiler_options=options).lower().compile()
        except Exception:  # each release refuses an option with an error of its own
            continue
        return options
    return {}


@functools.cache
def cpu_options(effort: Effort) -> Options:
    """The compiler options for a CPU."""
    for_effort = {
        "light": [_NO_OPTIMISER],
        "moderate": [_WIDEST_VECTORS, _SOME_OPTIMISING],
        "full": [_WIDEST_VECTORS],
    }
    wishes = [_OLDER_EMITTERS, _OWN_SUMS, _A_PART_FOR_EACH_CORE, *for_effort[effort]]
    # Each trial compiles an empty program, so all the first choices are tried together.
    first_choices = {name: value for wish in wishes for name, value in wish[0].items()}
    if first_accepted([first_choices]):
        return first_choices
    return {name: value for wish in wishes for name, value in first_accepted(wish).items()}


def _without_locations(lowered: Any) -> Any:
    """The source line of each operation is a quarter of a stored program, and slows its loading."""
    with contextlib.suppress(Exception):  # JAX may move this; the program is the same either way
        from jax.extend.mlir.passmanager import PassManager

        module = lowered.compiler_ir()
        PassManager.parse("builtin.module(strip-debuginfo)", module.context).run(module.operation)
    return lowered


def jit_with(effort: Effort, function: Callable[..., Any], static: tuple[str, ...] = ()) -> Any:
    """`jax.jit` for the current device. Only the outermost `jit` may carry options."""
    if devices.platform() != "cpu":
        return jax.jit(function, static_argnames=static)
    return jax.jit(function, static_argnames=static, compiler_options=cpu_options(effort))


def compile_program(effort: Effort, function: Callable[..., Any], arguments: Sequence[Any]) -> Program:
    return _without_locations(jit_with(effort, function).lower(*arguments)).compile()


@functools.cache
def _prepare_linear_algebra() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A program that runs before then would crash."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))


def program_as_bytes(program: Program) -> bytes | None:
    """The program as bytes, or None if another process could not run it from them."""
    from jax.experimental.serialize_executable import serialize

    # A program that came out of JAX's own cache cannot be serialised whole again.
    if jax.config.values["jax_compilation_cache_dir"]:
        return None
    payload = pickle.dumps(serialize(program))  # type: ignore[arg-type]
    calls_python = b"python_cpu_callback" in payload or b"python_gpu_callback" in payload
    if calls_python:
        return None
    return payload


def program_from_bytes(payload: bytes, device: Device) -> Program:
    from jax.experimental.serialize_executable import deserialize_and_load

    if b"lapack_" in payload:
        _prepare_linear_algebra()
    code, inputs, outputs = pickle.loads(payload)
    return deserialize_and_load(code, inputs, outputs, device.client, [device])
