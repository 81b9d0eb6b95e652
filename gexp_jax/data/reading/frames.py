"""Anything that holds lifetimes, as a `Sample`. pandas and SciPy are recognised without being imported."""

import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gexp_jax.data.batch import Batch, Frames, batch, samples_of
from gexp_jax.data.reading.choices import Choices
from gexp_jax.data.reading.table import Table
from gexp_jax.data.reading.workbook import as_cell
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.numerics.pytree import is_traced


def has_columns(data: Any) -> bool:
    """Whether this is a DataFrame, a dict of columns or a structured array."""
    return (
        isinstance(data, Mapping)
        or hasattr(data, "columns")
        or bool(getattr(getattr(data, "dtype", None), "names", None))
    )


def _cells(values: Any) -> Any:
    if type(values) is np.ndarray and values.dtype == float:  # it is copied later, when it is checked
        return np.broadcast_to(values, values.shape or 1)
    array = np.ma.asarray(values)
    if array.dtype.kind in "fiu":
        return np.atleast_1d(np.ma.filled(array.astype(float), np.nan))
    return [
        as_cell(value)
        for value in np.atleast_1d(array.astype(str) if array.dtype.kind in "mMS" else array).tolist()
    ]


def table_of_frame(data: Any) -> Table:
    """The columns of a DataFrame, a dict or a structured array."""
    if hasattr(data, "items"):
        pairs = list(data.items())
    else:
        pairs = [
            (name, data[name])
            for name in getattr(data, "column_names", None)
            or getattr(data, "columns", None)
            or data.dtype.names
        ]
    source = "the DataFrame" if hasattr(data, "columns") else "the table"
    columns = [_cells(np.asarray(values) if hasattr(values, "to_numpy") else values) for _, values in pairs]
    if len({len(column) for column in columns}) > 1 or any(getattr(c, "ndim", 1) > 1 for c in columns):
        raise DataError(f"The columns of {source} differ in shape: give one value in each for every row.")
    names = [name[-1] if isinstance(name, tuple) else name for name, _ in pairs]
    unnamed = names == list(range(len(names)))
    rows = data.index if hasattr(data, "iloc") else range(len(columns[0]) if columns else 0)
    return Table(
        source,
        ["" if unnamed else str(name) for name in names],
        columns,
        rows,
        originals=[values for _, values in pairs],
    )


def _from_scipy(data: Any) -> Sample:
    # CensoredData has no public accessors.
    exact, left, right, (lower, upper) = data._uncensored, data._left, data._right, data._interval.T
    return Sample(
        lower=np.concatenate([exact, np.zeros(len(left)), right, lower]),
        upper=np.concatenate([exact, left, np.full(len(right), np.inf), upper]),
    )


def as_sample(data: Any, covariates: Sequence[str] = (), cause: str | None = None) -> Sample:
    """A `Sample` from a sample, a list, an array, a Series, a DataFrame, a dict or SciPy's `CensoredData`."""
    if isinstance(data, Sample):
        return data
    if isinstance(data, str | bytes | os.PathLike):
        raise DataError("The data are text or a path. Read them first, with gx.read(...).")
    if isinstance(data, getattr(sys.modules.get("scipy.stats"), "CensoredData", ())):
        return _from_scipy(data)
    if isinstance(data, dict) and is_traced(data):
        return Sample(**data)
    if not has_columns(data):
        return Sample(data)
    from gexp_jax.data.reading.columns import sample_of  # slow to import, and arrays do without it

    table = table_of_frame(data)
    given = {"cause": cause} if cause and cause in table.names else {}
    return sample_of(lambda _: table, Choices(given, covariates=covariates))[0]


def as_samples(replicates: Batch, covariates: Sequence[str] = ()) -> Sample:
    """A batch as one `Sample` with two-dimensional columns. It may hold a table of columns by name."""
    if not isinstance(replicates.data, Mapping | Frames):
        return samples_of(replicates)
    return samples_of(batch([as_sample(table, covariates) for table in replicates]))
