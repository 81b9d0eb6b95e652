"""Whole compiled programs on disk. Loading one skips tracing as well as compiling.

An entry is named by a digest of all that its code depends on, starts with a checksum, and is written
atomically. So there are no locks, and an entry that is stale, damaged or unfinished is never run.
"""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax

import gexp_jax
from gexp_jax.atomic import write_atomically
from gexp_jax.numerics import devices
from gexp_jax.numerics.adapter.xla import Program, program_as_bytes, program_from_bytes

MOST_BYTES = 256 * 2**20
"""For each kind of processor. Beyond it, the entries that were used longest ago are removed."""

LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "blackjax", "numpyro", "optax")

_SETTINGS = (
    *("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable", "jax_random_seed_offset"),
    *("jax_default_matmul_precision", "jax_numpy_dtype_promotion", "jax_numpy_rank_promotion"),
)

folder: Path | None = None


def _processor() -> str:
    """A fingerprint of the instruction set. Code compiled for one processor can crash another."""
    description = [platform.machine()]
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        description += [
            line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))
        ]
    except OSError:
        description += [platform.processor(), platform.node()]
    return hashlib.sha256("\n".join(description).encode()).hexdigest()[:16]


def enable_cache(directory: str | os.PathLike[str] | None = None) -> Path | None:
    """Keeps compiled programs on disk, so that a later session starts without tracing or compiling.

    The `gexp` command always does this. An entry is used only while your functions, this package, its
    libraries and the processor are all as they were. Entries are programs, so keep the folder to yourself.

    Parameters
    ----------
    directory : str or path, optional
        Where to keep them, or "off" to stop. By default it is the value of the environment variable
        GEXP_CACHE, or else your user cache folder.

    Returns
    -------
    Path or None
        The folder in use; None if the cache is off, or if the folder cannot be written.

    Examples
    --------
    >>> folder = gx.enable_cache()
    """
    global folder
    from platformdirs import user_cache_path

    chosen, folder = os.environ.get("GEXP_CACHE", "") if directory is None else os.fspath(directory), None
    if chosen.lower() not in ("off", "0", "false", "no"):
        place = (Path(chosen).expanduser() if chosen else user_cache_path("gexp_jax")) / _processor()
        with contextlib.suppress(OSError):
            place.mkdir(parents=True, exist_ok=True, mode=0o700)
            tempfile.TemporaryFile(dir=place).close()
            folder = place.resolve()
    return folder


@functools.cache
def library_versions() -> dict[str, str]:
    """Of the libraries that the numbers could depend on, without importing them."""
    import importlib.metadata

    loaded = lambda name: name in ("jax", "jaxlib", "numpy")
    return {
        name: sys.modules[name].__version__ if loaded(name) else importlib.metadata.version(name)
        for name in LIBRARIES
    }


@functools.cache
def _sources() -> list[Path]:
    return sorted(Path(gexp_jax.__file__).parent.rglob("*.py"))


@functools.cache
def package_fingerprint() -> str:
    """A digest of the package's own code."""
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in _sources())).hexdigest()[:32]


def _is_as_imported() -> bool:
    """If the package is edited while it runs, its files no longer say what is running."""
    with contextlib.suppress(OSError):
        times = [path.stat().st_mtime for path in _sources()]
        return bool(times) and not any(gexp_jax._imported_at < when <= time.time() for when in times)
    return False


@functools.cache
def _environment() -> Any:
    package = package_fingerprint()
    return _is_as_imported() and (package, library_versions(), sys.version, os.environ.get("XLA_FLAGS"))


def settings() -> tuple[Any, ...]:
    """What changes a function's trace: the kind of device, and some of JAX's options."""
    return devices.kind(), *(getattr(jax.config, name, None) for name in _SETTINGS)


def entry_for(program: Any, device: Any) -> Path | None:
    """Where a program with this signature belongs."""
    if folder is None or not _environment():
        return None
    hardware = device.platform, device.device_kind, device.id, device.client.platform_version
    text = repr((program, hardware, list(map(str, settings())), _environment()))
    return folder / f"{hashlib.sha256(text.encode()).hexdigest()[:40]}.program"


def _checksum(entry: Path, payload: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + payload).digest()


def load(entry: Path, device: Any) -> Program | None:
    """The compiled program; None if it is missing or cannot be used."""
    with contextlib.suppress(Exception):  # whatever went wrong, compiling afresh mends it
        content = entry.read_bytes()
        if content[:32] == _checksum(entry, content[32:]):
            program = program_from_bytes(content[32:], device)
            with contextlib.suppress(OSError):
                os.utime(entry)
            return program
    return None


def store(entry: Path, program: Program) -> None:
    """Keeps a compiled program if it can."""
    with contextlib.suppress(Exception):  # a full disk, or a program that JAX cannot serialise
        payload = program_as_bytes(program) if _is_as_imported() else None
        if payload is not None:
            write_atomically(entry, lambda file: file.write(_checksum(entry, payload) + payload))
            _trim(entry.parent)


def _trim(place: Path) -> None:
    entries = []
    for item in os.scandir(place):
        with contextlib.suppress(OSError):  # another process may be trimming too
            if item.name.endswith((".program", ".unfinished", "-cache", "-atime")):
                entries.append((item.stat().st_mtime, item.stat().st_size, item.path))
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for _, size, path in sorted(entries):
        if excess <= 0:
            break
        excess -= size
        Path(path).unlink(missing_ok=True)
