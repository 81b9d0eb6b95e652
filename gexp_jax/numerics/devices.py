"""The device that the work will run on, and whether the work fits in memory.

The package has two paths. On a CPU it works on blocks that fit the cache, and leaves short jobs to NumPy. On
an accelerator it works on large blocks, and keeps them on the device. With the environment variable
GEXP_ACCELERATOR_PATH=1, a CPU takes the accelerator's path, so that this can be tested without one.
"""

import contextlib
import functools
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax

from gexp_jax.errors import SpecificationError

JaxDevice: TypeAlias = Any  # `jax.Device` is made at run time, so a checker does not take it for a type

FORCING_VARIABLE = "GEXP_ACCELERATOR_PATH"
SIMULATED = "simulated accelerator"
"""The kind of a CPU that is made to take the accelerator's path."""

_ALWAYS_FITS = 2**28  # bytes; for less than this, the machine is not asked how much it has
_ASSUMED_MEMORY = 16 * 2**30  # of an accelerator that does not say
_SIMULATED_MEMORY = 4 * 2**30  # a small card's, which a laptop can spare

_is_on_host: ContextVar[bool] = ContextVar("is_on_host", default=False)


class Device(NamedTuple):
    """All that planning knows of the hardware: its `kind()`, the bytes of each device, and how many."""

    kind: str
    memory: int
    number: int = 1


def usable() -> list[JaxDevice]:
    """The devices that a study shares its work among: the one that the user chose, or else all."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def current() -> JaxDevice:
    """The JAX device on which a computation would now run."""
    return usable()[0]


def platform() -> str:
    """What that device really is: "cpu", "gpu" or "tpu". The compiler's options depend on this."""
    if jax.default_device.value is None:
        return str(jax.default_backend())
    return str(current().platform)


def kind() -> str:
    """What that device is treated as: its platform, or `SIMULATED`."""
    real = platform()
    if real == "cpu" and os.environ.get(FORCING_VARIABLE) == "1" and not _is_on_host.get():
        return SIMULATED
    return real


@contextlib.contextmanager
def on_host_cpu() -> Iterator[None]:
    """Work inside runs on the CPU, which is quicker than an accelerator at a few small problems."""
    with contextlib.ExitStack() as stack:
        stack.callback(_is_on_host.reset, _is_on_host.set(True))
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def on_cpu() -> bool:
    """Whether the work takes the CPU's path, and not the accelerator's."""
    return kind() == "cpu"


@contextlib.contextmanager
def accelerator_path() -> Iterator[None]:
    """Forces the accelerator's path for a while, in all threads and in any process that is started.

    JAX remembers each function as it was first traced, so its caches are cleared before and after.
    """
    before = os.environ.get(FORCING_VARIABLE, "")
    os.environ[FORCING_VARIABLE] = "1"
    jax.clear_caches()
    try:
        yield
    finally:
        os.environ[FORCING_VARIABLE] = before
        jax.clear_caches()


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def host_memory() -> int:
    """The bytes of this machine, or of its container or process if that may have fewer."""
    import psutil

    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):
        allowed = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        if allowed != psutil.RLIM_INFINITY:
            limits.append(allowed)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return int(min(limits))


def accelerator_memory() -> int:
    """The bytes that JAX may use on the current accelerator."""
    if kind() == SIMULATED:
        return min(_SIMULATED_MEMORY, host_memory())
    statistics = current().memory_stats() or {}
    return int(statistics.get("bytes_limit", _ASSUMED_MEMORY))


def describe() -> Device:
    """The devices of this process."""
    if on_cpu():
        return Device(kind(), host_memory(), len(usable()))
    return Device(kind(), accelerator_memory(), len(usable()))


def require_memory(needed: float, what: str, remedy: str, available: int | None = None) -> None:
    """Refuses work that needs more bytes than there are, by default on this machine."""
    if needed <= _ALWAYS_FITS:
        return
    if available is None:
        available = host_memory()
    if needed > available:
        raise SpecificationError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB: {remedy}."
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether this is how NumPy or a device says that it has no room."""
    if isinstance(error, RuntimeError):
        return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
    return isinstance(error, MemoryError)
