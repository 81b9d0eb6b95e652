"""The device that the work will run on, and whether the work fits in memory."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax

from gexp_jax.errors import SpecificationError

_ALWAYS_FITS = 2**28
_ASSUMED_MEMORY = 16 * 2**30  # of an accelerator that does not say


class Device(NamedTuple):
    """All that planning knows of the hardware: "cpu", "gpu" or "tpu"; bytes for each; and how many."""

    kind: str
    memory: int
    number: int = 1


def current() -> Any:
    """The JAX device on which a computation would now run."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def kind() -> str:
    """The platform of that device."""
    return str(jax.default_backend() if jax.default_device.value is None else current().platform)


def on_cpu() -> bool:
    return kind() == "cpu"


def usable() -> list[Any]:
    """The devices that a study shares its work among: the one that the user chose, or else all."""
    chosen = jax.default_device.value
    return list(jax.local_devices(backend=chosen)) if isinstance(chosen, str | None) else [chosen]


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def host_memory() -> int:
    """The bytes of this machine, or of its container or process if that may have fewer."""
    import psutil

    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):
        allowed = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        limits += [allowed] if allowed != psutil.RLIM_INFINITY else []
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return int(min(limits))


def accelerator_memory() -> int:
    return int((current().memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY))


def describe() -> Device:
    """The devices of this process."""
    return Device(kind(), host_memory() if on_cpu() else accelerator_memory(), len(usable()))


def require_memory(needed: float, what: str, remedy: str, available: int = 0) -> None:
    """Refuses work that needs more bytes than there are, by default on this machine."""
    if needed > _ALWAYS_FITS and needed > (available := available or host_memory()):
        raise SpecificationError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB: {remedy}."
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether this is how NumPy or a device says that it has no room."""
    said = isinstance(error, RuntimeError) and any(
        words in str(error) for words in ("RESOURCE_EXHAUSTED", "Out of memory")
    )
    return said or isinstance(error, MemoryError)
