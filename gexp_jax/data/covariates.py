"""The other columns of a sample. Each is an array over its rows, so that it follows them everywhere."""

import contextlib
import graphlib
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from gexp_jax.errors import DataError
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import is_traced, pytree, static

ROW = "#row"
"""The column that holds the number of each row as the user sees it."""
SAMPLE = "#sample"
"""In a regression on a batch, the column that says which of the samples each row belongs to."""
_MISSING_CODE = -1
_EXACT_INTEGERS = 2**53  # a float holds every whole number below this


@pytree
class Factor:
    """A column of labels, held as in R: as positions among `levels`. A missing label has the code -1."""

    codes: Array
    levels: tuple[Any, ...] = static()

    def among(self, levels: Sequence[Any]) -> "Factor":
        """The same labels as positions among more levels."""
        place_of = {level: place for place, level in enumerate(levels)}
        places = np.array([*(place_of[level] for level in self.levels), _MISSING_CODE])
        return Factor(places[np.asarray(self.codes).astype(int)], tuple(levels))


Covariates = Mapping[str, Array | Factor]


def _is_missing(value: Any) -> bool:
    return value is None or str(value).strip() in ("", "nan", "NA", "<NA>", "NaT")


def is_categorical(values: Any) -> bool:
    """Whether pandas holds these as labels, which they stay even if they look like numbers."""
    return hasattr(getattr(values, "array", values), "categories")


def as_column(values: Any, *, copy: bool = True) -> Array | Factor:
    """Numbers as floats, dates as days since 1970, and anything else as labels."""
    if isinstance(values, Factor) or is_traced(values):
        return values
    if is_categorical(values):
        categorical = getattr(values, "array", values)
        return Factor(np.asarray(categorical.codes), tuple(categorical.categories.tolist()))
    array = _as_array(values)
    if array.dtype.kind in "mM":  # durations and dates
        return (array - array.dtype.type(0, "s")) / np.timedelta64(1, "D")
    if array.dtype.kind in "fiu":
        return array.astype(float, copy=copy)
    return _column_of_objects(array)


def _as_array(values: Any) -> np.ndarray:
    if hasattr(values, "dtype"):
        return np.asarray(values)
    return np.asarray(values, object)  # NumPy would turn a list of numbers and text into text


def _float_or_nan(cell: Any) -> float:
    if _is_missing(cell):
        return np.nan
    return float(cell)


def _column_of_objects(array: np.ndarray) -> np.ndarray | Factor:
    cells = array.ravel().tolist()
    present = {cell for cell in cells if not _is_missing(cell)}
    if not any(isinstance(cell, str | bool | np.bool_) for cell in present):
        with contextlib.suppress(TypeError, ValueError):
            return np.array([_float_or_nan(cell) for cell in cells]).reshape(array.shape)
    code_of = {level: code for code, level in enumerate(sorted(present, key=str))}
    codes = [code_of.get(cell, _MISSING_CODE) for cell in cells]
    return Factor(np.array(codes).reshape(array.shape), tuple(code_of))


def values_of_column(column: Array | Factor) -> Array:
    """A column's numbers, or the codes of its labels."""
    if isinstance(column, Factor):
        return column.codes
    return column


def row_numbers(labels: Any, size: int) -> np.ndarray:
    """A table's own row labels if they are whole numbers, and otherwise the positions from 0."""
    if isinstance(labels, Sequence) or hasattr(labels, "dtype"):
        array = np.asarray(labels)
        if array.dtype.kind in "iu" and array.shape == (size,):
            return array.astype(float)
    return np.arange(size, dtype=float)


def columns_of(table: Any, size: int) -> dict[str, Array | Factor] | None:
    """The covariates in a DataFrame or a dict. A single value stands for every row."""
    if table is None:
        return None
    if not hasattr(table, "items"):
        raise DataError("covariates takes a DataFrame, or a dict of columns by name.")
    columns: dict[str, Array | Factor] = {ROW: row_numbers(getattr(table, "index", None), size)}
    for name, values in table.items():
        if np.ndim(values) == 0 and not isinstance(values, Factor):
            values = [values] * size
        column = as_column(values)
        shape = np.shape(values_of_column(column))
        if shape != (size,):
            raise DataError(
                f"The covariate {name} has shape {shape} for {size} observations: give one for each."
            )
        columns[str(name)] = column
    return columns


def labels_of(column: Array | Factor) -> np.ndarray:
    """The values as the user gave them: whole numbers as integers, and None for a missing label."""
    if isinstance(column, Factor):
        return np.array([*column.levels, None], object)[np.asarray(column.codes).astype(int)]
    values = np.asarray(column)
    if np.all((values == np.round(values)) & (abs(values) < _EXACT_INTEGERS)):
        return values.astype(np.int64)
    return values


def _merged_levels(orders: Collection[tuple[Any, ...]]) -> list[Any]:
    """All the levels, in an order that agrees with each of these if one does. The first is the baseline."""
    by_text = sorted({level for order in orders for level in order}, key=str)
    if all(list(order) == sorted(order, key=str) for order in orders):
        return by_text
    sorter = graphlib.TopologicalSorter[Any](dict.fromkeys(by_text, ()))
    for order in orders:
        for earlier, later in itertools.pairwise(order):
            sorter.add(later, earlier)
    try:
        return list(sorter.static_order())
    except graphlib.CycleError:
        return by_text


def _with_shared_levels(factors: Sequence[Factor]) -> Sequence[Factor]:
    orders = dict.fromkeys(factor.levels for factor in factors)
    if len(orders) == 1:
        return factors
    levels = _merged_levels(orders)
    return [factor.among(levels) for factor in factors]


def aligned(tables: Sequence[Covariates | None]) -> list[Any]:
    """The tables with only the columns that all of them have, and with the same levels in each.

    A column that holds numbers in one table and labels in another is dropped. If a table is None, all are.
    """
    present = [table for table in tables if table]
    if len(present) < len(tables):
        return [None] * len(tables)
    results: list[dict[str, Array | Factor]] = [{} for _ in present]
    for name in present[0]:
        if not all(name in table for table in present):
            continue
        columns: Sequence[Array | Factor] = [table[name] for table in present]
        factors = [column for column in columns if isinstance(column, Factor)]
        if len(factors) == len(columns):
            columns = _with_shared_levels(factors)
        elif factors:
            continue
        for result, column in zip(results, columns):
            result[name] = column
    return results
