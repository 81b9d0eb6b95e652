"""The other columns of a sample. Each is an array over its rows, so that it follows them everywhere."""

import graphlib
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from gexp_jax.errors import DataError
from gexp_jax.numerics.pytree import Array, is_traced, pytree, static

ROW = "#row"
"""The column that holds the number of each row as the user sees it."""
SAMPLE = "#sample"
"""The column that holds the position of each row's sample in the batch that a regression has learned from."""


@pytree
class Factor:
    """A column of labels, as positions among `levels`. A missing label is -1."""

    codes: Array
    levels: tuple[Any, ...] = static()

    def among(self, levels: Sequence[Any]) -> "Factor":
        """The same labels as positions among more levels."""
        place_of = {level: place for place, level in enumerate(levels)}
        places = np.array([*(place_of[level] for level in self.levels), -1])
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
    array = np.asarray(values, None if hasattr(values, "dtype") else object)
    if array.dtype.kind in "mM":
        return (array - array.dtype.type(0, "s")) / np.timedelta64(1, "D")
    if array.dtype.kind in "fiu":
        return array.astype(float, copy=copy)
    cells = array.ravel().tolist()
    present = {cell for cell in cells if not _is_missing(cell)}
    if not any(isinstance(cell, str | bool | np.bool_) for cell in present):
        try:
            return np.array([np.nan if _is_missing(cell) else float(cell) for cell in cells]).reshape(
                array.shape
            )
        except (TypeError, ValueError):
            pass
    places = {level: place for place, level in enumerate(sorted(present, key=str))}
    codes = [-1 if _is_missing(cell) else places[cell] for cell in cells]
    return Factor(np.array(codes).reshape(array.shape), tuple(places))


def row_numbers(labels: Any, size: int) -> np.ndarray:
    """A table's own row labels if they are whole numbers, and otherwise the positions from 0."""
    array = np.asarray(labels if isinstance(labels, Sequence) or hasattr(labels, "dtype") else ())
    return (array if array.dtype.kind in "iu" and array.shape == (size,) else np.arange(size)).astype(float)


def columns_of(table: Any, size: int) -> dict[str, Array | Factor] | None:
    """From a DataFrame or a dict. One value stands for every row."""
    if table is None:
        return None
    if not hasattr(table, "items"):
        raise DataError("covariates takes a DataFrame, or a dict of columns by name.")
    columns: dict[str, Any] = {ROW: row_numbers(getattr(table, "index", None), size)}
    for name, values in table.items():
        column = as_column(
            [values] * size if np.ndim(values) == 0 and not isinstance(values, Factor) else values
        )
        if (shape := np.shape(column.codes if isinstance(column, Factor) else column)) != (size,):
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
    return values.astype(np.int64) if np.all((values == np.round(values)) & (abs(values) < 2**53)) else values


def _merged_levels(orders: Collection[tuple[Any, ...]]) -> list[Any]:
    """In an order that agrees with each of these, if there is one, since the first level is the baseline."""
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


def aligned(tables: Sequence[Covariates | None]) -> list[Any]:
    """With just the columns that all have, and with the same levels."""
    if not all(present := [table or {} for table in tables]):
        return [None] * len(tables)
    results: list[dict[str, Any]] = [{} for _ in present]
    for name in (name for name in present[0] if all(name in table for table in present)):
        columns = [table[name] for table in present]
        if all(isinstance(column, Factor) for column in columns):
            orders = dict.fromkeys(column.levels for column in columns)
            if len(orders) > 1:
                levels = _merged_levels(orders)
                columns = [column.among(levels) for column in columns]
        elif any(isinstance(column, Factor) for column in columns):
            continue
        for result, column in zip(results, columns):
            result[name] = column
    return results
