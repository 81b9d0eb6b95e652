"""Checks of the numbers and names that users pass as arguments."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from gexp_jax.errors import GexpError, SpecificationError, suggest
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import Constraint, interval, positive, real
from gexp_jax.numerics.pytree import as_float, is_traced

PROBABILITY = interval(0, 1)

_LARGEST_FLOAT = 1.7e308  # a Python integer can be larger, and is then no float

_RANGE_IN_WORDS = {
    PROBABILITY: "a probability between 0 and 1, in (0, 1)",
    positive: "a positive, finite number, in (0, inf)",
    real: "a finite number",
}


def is_number(value: object) -> bool:
    """Whether this is one real number. True and False are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(value: Any, name: str, least: int = 1, most: float = np.inf) -> int:
    """The value as an integer, if it is a whole number from `least` to `most`."""
    if is_number(value) and value > most:
        raise SpecificationError(f"{name} = {value!r}: the limit is {most:,}.")
    if isinstance(value, str):
        raise SpecificationError(f"{name} = {value!r}: give a whole number, without quotes.")
    if not (is_number(value) and float(value).is_integer() and value >= least):
        raise SpecificationError(f"{name} = {value!r}: give a whole number of at least {least}.")
    return int(value)


def numbers_in(
    value: object, name: str, valid: Constraint = real, *, error: type[GexpError] = SpecificationError
) -> Array:
    """A float array whose entries lie in a range. One that JAX is tracing cannot be checked, and passes."""
    try:
        array = as_float(value)
    except (TypeError, ValueError):
        raise error(f"{name} = {value!r} is not a number.") from None
    if is_traced(array):
        return array
    inside = valid.contains(array)
    if not np.all(inside):
        wanted = _RANGE_IN_WORDS.get(valid, f"a finite number in {valid}")
        raise error(f"{name} = {array[~inside][0]:g} is outside its range: give {wanted}.")
    return array


def number_in(
    value: object, name: str, valid: Constraint = real, *, error: type[GexpError] = SpecificationError
) -> Array:
    """`numbers_in`, for one number."""
    number = numbers_in(value, name, valid, error=error)
    if number.ndim:
        raise error(f"Give one number for {name}, not an array; use jax.vmap for several.")
    return number


def plain_number(value: Any, name: str, valid: Constraint = real) -> float:
    """One number in a range, as a Python float. It may be neither text nor traced."""
    if getattr(value, "ndim", None) == 0 and not is_traced(value):
        value = np.asarray(value).item()
    if not (is_number(value) and abs(value) < _LARGEST_FLOAT):
        raise SpecificationError(f"{name} = {value!r}: give a finite number, without quotes.")
    return float(number_in(value, name, valid)) + 0.0  # so that -0.0 and 0.0 are one value


def one_of(name: object, valid: Iterable[str], noun: str) -> Any:
    """The valid name that was given, in any letter case. The result is in lower case."""
    valid = list(valid)
    text = str(name).strip().lower()
    if text not in valid:
        raise SpecificationError(f"There is no {noun} {name!r}. {suggest(text, valid)}")
    return text
