"""A digest of all that a part of a paper depends on. While it is unchanged, the part is not redone."""

import functools
import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import gexp_jax
from gexp_jax.data.reading.text import MAX_FILE_BYTES
from gexp_jax.language.calls import split_outside_brackets
from gexp_jax.studies.design.design_values import entries_of

_LIBRARIES = {"jax": "JAX", "numpy": "NumPy", "scipy": "SciPy", "sympy": "SymPy", "matplotlib": "Matplotlib"}


@functools.cache
def versions() -> dict[str, str]:
    """Of this package, and then of the libraries, under the names that a paper prints."""
    of_libraries = {title: metadata.version(name) for name, title in _LIBRARIES.items()}
    return {"gexp_jax": gexp_jax.__version__, **of_libraries}


def _digest_of_file(path: Path) -> str | None:
    if not os.path.isfile(path) or path.stat().st_size > MAX_FILE_BYTES:
        return None  # the part that reads the file will say what is wrong
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def _software() -> list[Any]:
    """The package's own code counts, since a clone changes while its version does not."""
    sources = sorted(Path(gexp_jax.__file__).parent.rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return [code, versions(), os.environ.get("JAX_ENABLE_X64")]


def _code_files(value: object, folder: Path) -> Iterator[Path]:
    """Each FILE.py that is named, with the Python files beside it, which it may import."""
    if isinstance(value, Mapping | list | tuple):
        for entry in entries_of(value):
            yield from _code_files(entry, folder)
    elif isinstance(value, str) and ".py:" in value:
        # FILE.py:NAME may be the whole text, or an argument within it.
        for piece in [*split_outside_brackets(value, ";"), *re.split(r"""[=;,("']""", value)]:
            if ".py:" in piece:
                file, _, _ = piece.strip().rpartition(":")
                yield from (folder / file).parent.glob("*.py")


def digest_of_inputs(inputs: Mapping[str, Any], folder: Path) -> str:
    """It covers the inputs, the files that they name, and the software."""
    files = sorted(set(_code_files(inputs, folder)))
    if "data" in inputs:
        files.append(folder / os.path.expanduser(inputs["data"].file))
    contents = [_software(), inputs, list(map(_digest_of_file, files))]
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()[:24]
