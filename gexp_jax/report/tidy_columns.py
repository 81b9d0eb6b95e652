"""Anything that `gx.table` takes, as named columns of one length."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gexp_jax.data.sample import Sample
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.results import Estimate, Tabular, tidy


def is_list_of_estimates(result: object) -> bool:
    if not isinstance(result, list | tuple) or not result:
        return False
    return all(isinstance(item, Estimate) for item in result)


def _of_estimates(estimates: Sequence[Estimate]) -> dict[str, list[Any]]:
    """One below the other. A column that an estimate lacks is None there."""
    parts = [columns_of(tidy([estimate])) for estimate in estimates]
    columns: dict[str, list[Any]] = {name: [] for part in parts for name in part}
    for part in parts:
        missing = [None] * len(part["value"])
        for name, values in columns.items():
            values += part.get(name, missing)
    return columns


def _of_data_frame(frame: Any) -> dict[Any, Any]:
    """Its index becomes a column, unless it only numbers the rows."""
    has_labels = any(frame.index.names) or frame.index.dtype.kind not in "iu"
    if has_labels:
        frame = frame.reset_index()
    return dict(frame.items())


def _of_named_tuple(record: Any) -> dict[str, Any]:
    """One row. A field that holds an array gets a column for each element."""
    columns = {}
    for name, value in record._asdict().items():
        array = np.asarray(value)
        if array.ndim == 0:
            columns[name] = array[()]
        else:
            columns |= {f"{name}{list(index)}": array[index] for index in np.ndindex(array.shape)}
    return columns


def _of_array(array: np.ndarray) -> dict[Any, Any]:
    if array.ndim == 2:
        return dict(enumerate(array.T, 1))
    return {"value": np.atleast_1d(array)}


def _raw_columns(result: Any) -> Mapping[Any, Any]:
    if isinstance(result, Tabular):
        return result._columns()
    if isinstance(result, Sample):
        return {**result.table(), **result.covariates}
    if is_list_of_estimates(result):
        return _of_estimates(result)
    if hasattr(result, "reset_index") and hasattr(result, "columns"):
        return _of_data_frame(result)
    if hasattr(result, "_asdict"):
        return _of_named_tuple(result)
    if isinstance(result, Mapping) and result:
        return result
    if hasattr(result, "ndim") and result.ndim <= 2:
        return _of_array(np.asarray(result))
    raise SpecificationError(
        "table takes a result such as a fit, a posterior, a comparison or a study; a list of estimates; an "
        f"array; or a DataFrame or a dict of columns. It was given {type(result).__name__}."
    )


def _as_list(values: Any) -> list[Any]:
    if isinstance(values, list | tuple | range) or np.ndim(values) > 0:
        return list(values)
    return [values]


def columns_of(result: Any) -> dict[str, list[Any]]:
    """The columns by name. A single value is repeated down its column."""
    columns = {str(name): _as_list(values) for name, values in _raw_columns(result).items()}
    length = max(map(len, columns.values()), default=0)
    for name, values in columns.items():
        if len(values) == 1:
            columns[name] = values * length
        elif len(values) != length:
            raise SpecificationError("The columns of a table must all have the same length.")
    return columns
