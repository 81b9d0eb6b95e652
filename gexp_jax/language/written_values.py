"""Checks of the plain values that settings and formulas are given as."""

import re
from collections.abc import Mapping
from typing import Any

from gexp_jax.errors import SpecificationError
from gexp_jax.language.parser import NAME, plain_name
from gexp_jax.numerics.arguments import is_number


def is_sympy(value: Any) -> bool:
    """Whether a value is a SymPy expression. This does not import SymPy, which takes a second."""
    return any(cls.__module__.startswith("sympy.") for cls in type(value).__mro__)


def as_text(value: Any, role: str, rows: tuple[str, ...] = ()) -> str:
    """A formula given as text, a number or a SymPy expression. A SymPy Sum must run up to one of `rows`."""
    if is_sympy(value):
        from gexp_jax.language.sympy_text import to_text

        return to_text(value, role, rows)
    if not (isinstance(value, str) or is_number(value)):
        raise SpecificationError(f"{role} is of type {type(value).__name__}: give a formula in quotes.")
    return str(value)


def checked_name(name: Any, role: str) -> str:
    """A symbol, from text or from SymPy."""
    text = plain_name(str(name))
    if not ((isinstance(name, str) or is_sympy(name)) and re.fullmatch(NAME, text)):
        raise SpecificationError(f"{name!r} in {role} is no symbol: use letters, then digits or underscores.")
    return text


def as_names(value: Any, role: str) -> list[str]:
    """A list of symbols, or one text with commas."""
    if value is None:
        return []
    if isinstance(value, str):
        value = value.replace(",", " ").split()
    if not isinstance(value, list | tuple):
        raise SpecificationError(f'{role} = {value!r}: give a list of symbols, such as ["alpha", "lambda"].')
    return [checked_name(item, role) for item in value]


def as_table(value: Any, role: str) -> dict[str, Any]:
    """A mapping whose keys are text without stray spaces."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise SpecificationError(f"{role} = {value!r}: give a table, as in {role} = {{ name = value }}.")
    table = {str(key).strip(): item for key, item in value.items()}
    if len(table) < len(value):
        raise SpecificationError(f"{role} has a name twice, apart from spaces: keep one.")
    return table


def as_range(value: Any, role: str) -> tuple[float, float]:
    """Two numbers in increasing order."""
    pair = isinstance(value, list | tuple) and len(value) == 2 and all(map(is_number, value))
    if not (pair and value[0] < value[1]):
        raise SpecificationError(f"{role} must be [lowest, highest], without quotes, and not {value!r}.")
    return float(value[0]), float(value[1])
