"""Results to standard output, and everything else to standard error."""

import json
import math
import sys
from collections.abc import Mapping
from typing import Any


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
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(document: Any) -> None:
    """Strict JSON: arrays become lists, and NaN and infinity become null."""
    print(json.dumps(_strict(document), indent=2, allow_nan=False))
