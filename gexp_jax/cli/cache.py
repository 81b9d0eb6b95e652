"""JAX's persistent compilation cache, for the command only: the library changes no such setting."""

import contextlib
import hashlib
import os
import platform
import sys
import tempfile
from pathlib import Path

MOST_BYTES = 256 * 2**20
"""For each kind of processor. JAX evicts the least recently used entries beyond it."""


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


def _writable_folder() -> Path | None:
    from platformdirs import user_cache_path

    chosen = os.environ.get("GEXP_CACHE", "")
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    folder = (Path(chosen) if chosen else user_cache_path("gexp_jax")) / _processor()
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def enable() -> Path | None:
    """Turns the cache on, unless the user has set up their own, and gives its folder.

    It goes through the environment, which needs no import of JAX and reaches worker processes.
    """
    if (
        "jax" in sys.modules
        or "JAX_COMPILATION_CACHE_DIR" in os.environ
        or not (folder := _writable_folder())
    ):
        return None
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(MOST_BYTES)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    return folder


def is_complaint(message: object) -> bool:
    """Whether a warning is JAX's report of a cache entry that it could not use, and so compiled afresh."""
    return "persistent compilation cache" in str(message)


def empty(folder: Path) -> None:
    """Removes the entries. JAX never overwrites a damaged one, so it would slow every later run."""
    for entry in [*folder.glob("*-cache"), *folder.glob("*-atime")]:
        with contextlib.suppress(OSError):
            entry.unlink()
