"""Anything that holds lifetimes, as a `Sample`. pandas and SciPy are recognised without being imported."""

import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gexp_jax.data.batch import Batch, Frames, batch, samples_of
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.numerics.pytree import is_traced


def has_columns(data: Any) -> bool:
    """Whether this is a DataFrame, a dict of columns or a structured array."""
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        return True
    dtype = getattr(data, "dtype", None)
    return bool(getattr(dtype, "names", None))


def _is_scipy_censored_data(data: Any) -> bool:
    stats = sys.modules.get("scipy.stats")
    return isinstance(data, getattr(stats, "CensoredData", ()))


def _from_scipy(data: Any) -> Sample:
    # CensoredData has no public accessors.
    exact, left, right, (lower, upper) = data._uncensored, data._left, data._right, data._interval.T
    return Sample(
        lower=np.concatenate([exact, np.zeros(len(left)), right, lower]),
        upper=np.concatenate([exact, left, np.full(len(right), np.inf), upper]),
    )


def _from_frame(frame: Any, covariates: Sequence[str], cause: str | None) -> Sample:
    # The reader is slow to import, and arrays do without it.
    from gexp_jax.data.reading.choices import Choices
    from gexp_jax.data.reading.pipeline import read_frame
    from gexp_jax.data.reading.to_table.from_frame import names_of_frame

    given = {}
    if cause and cause in names_of_frame(frame):
        given["cause"] = cause
    return read_frame(frame, Choices(given, covariates=covariates)).sample


def as_sample(data: Any, covariates: Sequence[str] = (), cause: str | None = None) -> Sample:
    """A `Sample` from a sample, a list, an array, a Series, a DataFrame, a dict or SciPy's `CensoredData`."""
    if isinstance(data, Sample):
        return data
    if isinstance(data, str | bytes | os.PathLike):
        raise DataError("The data are text or a path. Read them first, with gx.read(...).")
    if _is_scipy_censored_data(data):
        return _from_scipy(data)
    if isinstance(data, dict) and is_traced(data):
        return Sample(**data)
    if has_columns(data):
        return _from_frame(data, covariates, cause)
    return Sample(data)


def as_samples(replicates: Batch, covariates: Sequence[str] = ()) -> Sample:
    """A batch as one `Sample` with two-dimensional columns. It may hold a table of columns by name."""
    if not isinstance(replicates.data, Mapping | Frames):
        return samples_of(replicates)
    return samples_of(batch([as_sample(table, covariates) for table in replicates]))
