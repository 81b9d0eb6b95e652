"""Whole compiled programs on disk. Loading one skips tracing as well as compiling.

Each program is one file, called an entry. It is named by a digest of all that its code depends on, starts
with a checksum, and appears only once it is whole. So there are no locks, and an entry that is stale, damaged
or unfinished is never run.
"""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import tempfile
import time
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

import jax

import gexp_jax
from gexp_jax.atomic import write_atomically
from gexp_jax.numerics import devices
from gexp_jax.numerics.adapter.xla import Device, Program, program_as_bytes, program_from_bytes

MOST_BYTES = 256 * 2**20
"""The room for each kind of processor. Beyond it, the entries that were used longest ago are removed."""

LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "blackjax", "numpyro", "optax")
_ALWAYS_IMPORTED = ("jax", "jaxlib", "numpy")

_SETTINGS = (
    *("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable", "jax_random_seed_offset"),
    *("jax_default_matmul_precision", "jax_numpy_dtype_promotion", "jax_numpy_rank_promotion"),
)

_WORDS_FOR_OFF = ("off", "0", "false", "no")
_CHECKSUM_BYTES = 32
# Other files in the folder are never removed. The last two endings are those of JAX's own cache.
_REMOVABLE = (".program", ".unfinished", "-cache", "-atime")

folder: Path | None = None
"""The folder in use, or None while the cache is off."""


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
    folder = None
    if directory is None:
        directory = os.environ.get("GEXP_CACHE", "")
    name = os.fspath(directory)
    if name.lower() not in _WORDS_FOR_OFF:
        folder = _if_writable(_cache_root(name) / _processor())
    return folder


def _cache_root(name: str) -> Path:
    from platformdirs import user_cache_path

    if name:
        return Path(name).expanduser()
    return user_cache_path("gexp_jax")


def _if_writable(place: Path) -> Path | None:
    """The folder, made if need be, or None if no file can be written in it."""
    try:
        place.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=place).close()
        return place.resolve()
    except OSError:
        return None


def _version_of(library: str) -> str:
    import importlib.metadata

    if library in _ALWAYS_IMPORTED:
        return sys.modules[library].__version__
    return importlib.metadata.version(library)


@functools.cache
def library_versions() -> dict[str, str]:
    """The versions of the libraries that the numbers could depend on. None is imported to find out."""
    return {library: _version_of(library) for library in LIBRARIES}


@functools.cache
def _sources() -> list[Path]:
    return sorted(Path(gexp_jax.__file__).parent.rglob("*.py"))


@functools.cache
def package_fingerprint() -> str:
    """A digest of the package's own code."""
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in _sources())).hexdigest()[:32]


def _is_as_imported() -> bool:
    """Whether the package's files still say what is running. They do not if one was edited since."""
    try:
        times = [path.stat().st_mtime for path in _sources()]
    except OSError:
        return False
    was_edited = any(gexp_jax._imported_at < when <= time.time() for when in times)
    return bool(times) and not was_edited


class _Software(NamedTuple):
    """The code that a compiled program depends on."""

    package: str
    libraries: dict[str, str]
    python: str
    xla_flags: str | None


@functools.cache
def _software() -> _Software | None:
    """None if the package's files do not say what is running."""
    package = package_fingerprint()  # read before the check, so that an edit in between is noticed
    if not _is_as_imported():
        return None
    return _Software(package, library_versions(), sys.version, os.environ.get("XLA_FLAGS"))


def settings() -> tuple[Hashable, ...]:
    """What changes a function's trace: the kind of device, and some of JAX's options."""
    return devices.kind(), *(getattr(jax.config, name, None) for name in _SETTINGS)


def entry_for(description: object, device: Device) -> Path | None:
    """Where a program belongs, given plain data that tell it from all others. None if it cannot be kept."""
    if folder is None or _software() is None:
        return None
    hardware = device.platform, device.device_kind, device.id, device.client.platform_version
    text = repr((description, hardware, list(map(str, settings())), _software()))
    return folder / f"{hashlib.sha256(text.encode()).hexdigest()[:40]}.program"


def _checksum(entry: Path, payload: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + payload).digest()


def load(entry: Path, device: Device) -> Program | None:
    """The compiled program, or None if it is missing or cannot be used."""
    try:
        content = entry.read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(entry, payload):
            return None
        program = program_from_bytes(payload, device)
    except Exception:  # whatever went wrong, compiling afresh mends it
        return None
    with contextlib.suppress(OSError):
        os.utime(entry)  # so that `_trim` sees it as recently used
    return program


def store(entry: Path, program: Program) -> None:
    """Keeps a compiled program if it can."""
    if not _is_as_imported():
        return
    with contextlib.suppress(Exception):  # a full disk, or a program that JAX cannot serialise
        payload = program_as_bytes(program)
        if payload is not None:
            write_atomically(entry, lambda file: file.write(_checksum(entry, payload) + payload))
            _trim(entry.parent)


class _StoredFile(NamedTuple):
    last_used: float
    size: int
    path: str


def _trim(place: Path) -> None:
    """Removes the entries that were used longest ago, until the rest fit in `MOST_BYTES`."""
    files = []
    for item in os.scandir(place):
        with contextlib.suppress(OSError):  # another process may be trimming too
            if item.name.endswith(_REMOVABLE):
                files.append(_StoredFile(item.stat().st_mtime, item.stat().st_size, item.path))
    excess = sum(file.size for file in files) - MOST_BYTES
    for file in sorted(files):
        if excess <= 0:
            break
        excess -= file.size
        Path(file.path).unlink(missing_ok=True)
