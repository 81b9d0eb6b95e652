"""From a DataFrame, a dict of columns or a structured array to a `Table`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gexp_jax.data.reading.cell_values import Cells, as_cell
from gexp_jax.data.reading.to_table.table import Origin, Table
from gexp_jax.errors import DataError


def table_of_frame(frame: Any) -> Table:
    source = "the table"
    if hasattr(frame, "columns"):
        source = "the DataFrame"
    items = _items(frame)
    originals = [values for _, values in items]
    columns = [_cells(values) for values in originals]
    lengths = {len(column) for column in columns}
    if len(lengths) > 1 or any(getattr(column, "ndim", 1) > 1 for column in columns):
        raise DataError(f"The columns of {source} differ in shape: give one value in each for every row.")
    row_labels = range(max(lengths, default=0))
    if hasattr(frame, "iloc"):  # only pandas labels its rows
        row_labels = frame.index
    return Table(Origin(source, row_labels), _names([key for key, _ in items]), columns, originals=originals)


def names_of_frame(frame: Any) -> list[str]:
    return _names([key for key, _ in _items(frame)])


def _items(frame: Any) -> list[tuple[Any, Any]]:
    """Each column with its key. Arrow, Polars and NumPy each list the keys in their own way."""
    if hasattr(frame, "items"):
        return list(frame.items())
    keys = getattr(frame, "column_names", None) or getattr(frame, "columns", None) or frame.dtype.names
    return [(key, frame[key]) for key in keys]


def _last_level(key: Any) -> Any:
    if isinstance(key, tuple):
        return key[-1]
    return key


def _names(keys: Sequence[Any]) -> list[str]:
    keys = [_last_level(key) for key in keys]
    if keys == list(range(len(keys))):  # pandas numbers the columns that have no names
        return [""] * len(keys)
    return [str(key) for key in keys]


def _cells(values: Any) -> Cells:
    if hasattr(values, "to_numpy"):
        values = np.asarray(values)
    if type(values) is np.ndarray and values.dtype == float:
        # A view that cannot be written to. It is copied later, when it is checked.
        return np.broadcast_to(values, values.shape or 1)
    array: np.ndarray = np.ma.asarray(values)
    if array.dtype.kind in "fiu":
        return np.atleast_1d(np.ma.filled(array.astype(float), np.nan))
    if array.dtype.kind in "mMS":  # durations, dates and bytes
        array = array.astype(str)
    return [as_cell(value) for value in np.atleast_1d(array).tolist()]
