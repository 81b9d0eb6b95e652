"""Checks on plain arguments."""

import numbers
from typing import Any

from gexp_jax.errors import SpecificationError


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """A checked integer."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and float(value).is_integer() and value >= least):
        raise SpecificationError(f"{name} = {value!r}: give a whole number of at least {least}.")
    return int(value)
