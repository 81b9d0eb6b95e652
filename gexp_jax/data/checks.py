"""Turning what a user passes into checked columns, with errors that name the entry."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import DataError
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import as_float, is_traced

_MEANING_OF_FLAG = {"event": "1 for a failure and 0 for a censored time", "censored": "1 if censored, else 0"}


class EntryError(DataError):
    """One bad entry.

    The reader of files restates it with the file's own row and column.
    """

    def __init__(self, column: str, index: tuple[int, ...], problem: str) -> None:
        super().__init__(column, index, problem)
        self.column = column
        self.index = index
        self.problem = problem

    @property
    def remedy(self) -> str:
        """The part of the problem that says what to do."""
        return self.problem.partition(": ")[2]

    def __str__(self) -> str:
        return f"{self.column}[{', '.join(map(str, self.index))}] {self.problem}"


def require(holds: Array, column: str, values: Array, remedy: str) -> None:
    """Raises for the first entry at which `holds` is false."""
    if np.all(holds):
        return
    index = tuple(int(i) for i in np.argwhere(~np.asarray(holds))[0])
    value = np.asarray(values)[index]
    if np.isnan(value):
        raise EntryError(column, index, f"is missing (NaN): {remedy}")
    raise EntryError(column, index, f"is {value:g}: {remedy}")


def numbers(values: Any, column: str) -> Array:
    """A float array. Text, dates and masked entries are refused rather than converted."""
    if is_traced(values):
        return as_float(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        raw = np.asarray(values)
    except ValueError:
        raise DataError(f"{column} has rows of different lengths. For many samples, use gx.batch.") from None
    if raw.dtype.kind in "mMc":  # durations, dates and complex numbers
        raise DataError(f"{column} holds {raw.dtype} values: convert them to real numbers in one unit.")
    try:
        return raw.astype(float, copy=False)
    except (TypeError, ValueError):
        raise _error_for_non_numbers(raw, column, type(values)) from None


def _error_for_non_numbers(raw: np.ndarray, column: str, given_type: type) -> DataError:
    if raw.ndim:
        for index in np.ndindex(raw.shape):
            try:
                float(raw[index])
            except (TypeError, ValueError):
                return EntryError(column, index, f"is {str(raw[index])!r}: give a number.")
    return DataError(f"{column} must be a list or array of numbers, not {given_type.__name__}.")


def vector(values: Any, column: str, length: int | None = None) -> Array:
    """A one-dimensional float array that is not empty. With `length`, one number stands for all rows."""
    array = numbers(values, column)
    if array.ndim == 0:
        array = array * np.ones(length or 1)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise DataError(f"{column} has shape {array.shape}: give one sample, or wrap many in gx.batch(...).")
    if not len(array):
        raise DataError(f"{column} is empty: give at least one observation.")
    if length is not None and len(array) != length:
        raise DataError(f"{column} has {len(array)} entries for {length} observations: give one for each.")
    if is_traced(array):
        return array
    return array.copy()  # the user may change the original later


def lifetimes(times: Array, column: str = "time") -> Array:
    """Positive finite times. Under tracing a bad one becomes NaN, so that no fit of it can be `ok`."""
    if is_traced(times):
        return jnp.where(times > 0, times, jnp.nan)
    if not (times.min() > 0 and times.max() < np.inf):
        require(~np.isnan(times), column, times, "remove the entry, or give its bounds as lower and upper.")
        require(times < np.inf, column, times, "mark a unit that did not fail as censored at its last time.")
        require(
            times > 0,
            column,
            times,
            "lifetimes must be positive. For a failure before time t, give lower=0 and upper=t.",
        )
    return times


def counts(values: Any, column: str, length: int) -> Array:
    """Non-negative finite counts or weights."""
    array = vector(values, column, length)
    if not is_traced(array):
        require((array >= 0) & (array < np.inf), column, array, "give a count of zero or more.")
    return array


def flags(values: Any, column: str, length: int) -> Array:
    """The zeros and ones of the column `event` or `censored`."""
    array = vector(values, column, length)
    if not is_traced(array):
        require((array == 0) | (array == 1), column, array, f"give {_MEANING_OF_FLAG[column]}.")
    return array


def failure_times(times: Any) -> Array:
    """Checked times. There may be none, since a test can end before its first failure."""
    if not np.size(times):
        return np.empty(0)
    return lifetimes(vector(times, "time"))
