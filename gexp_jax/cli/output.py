"""Results to standard output, and everything else to standard error."""

import json
import math
import os
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gexp_jax.errors import SpecificationError


def notify(text: str) -> None:
    """Progress, a warning or an error."""
    print(text, file=sys.stderr)


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_json(document: Any) -> None:
    """Strict JSON: arrays become lists, and NaN and infinity become null."""
    print(json.dumps(_strict(document), indent=2, allow_nan=False))


def require_new_file(file: str | Path) -> None:
    if os.path.exists(file):
        raise SpecificationError(f"{file} exists, and a template would replace it: choose another name.")


def write_template(template: Path, file: str | None, command: str) -> None:
    """Copies a starter file to a new file, or prints it if no file is named."""
    text = template.read_text(encoding="utf-8")
    if file is None:
        print(text, end="")
        return
    require_new_file(file)
    with open(file, "x", encoding="utf-8") as stream:
        stream.write(text)
    notify(f"Wrote {file}. Edit it, then run: gexp {command} {shlex.quote(file)}")
