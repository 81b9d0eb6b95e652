"""Complete data as single units, on which a life test can be run after the event."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.numerics.pytree import ArrayLike, is_traced

_MOST_UNITS = 10**7  # a table of counts is spread out to a row for each unit


class CompleteData(NamedTuple):
    """The lifetime and the covariates of each unit, in the order given."""

    times: np.ndarray
    covariates: dict[str, np.ndarray]

    @classmethod
    def of(cls, data: Any) -> "CompleteData":
        if isinstance(data, Batch) or is_traced(data):
            raise DataError("apply takes one sample, outside jit. For a batch, loop over its samples.")
        if not isinstance(data, Sample):
            data = Sample(data)
        sample = data.trimmed()
        if set(sample.rows) != {"exact"} or sample.is_truncated:
            raise DataError(f"A life test is applied to complete data, and these are {sample.describe()}.")
        if sample.n > _MOST_UNITS:
            raise DataError(f"There are {sample.n:,} units, and the limit for apply is {_MOST_UNITS:,}.")
        times = sample.times
        counts = sample.rows["exact"].weights.astype(int)
        return cls(times, {name: np.repeat(column, counts) for name, column in sample.covariates.items()})

    def seen_as(self, lower: np.ndarray, upper: np.ndarray) -> Sample:
        """The sample in which each unit has these bounds, in order of time."""
        order = np.argsort(lower, kind="stable")
        covariates = {name: column[order] for name, column in self.covariates.items()}
        return Sample(lower=lower[order], upper=upper[order], covariates=covariates or None)


def _without_ties(times: np.ndarray) -> np.ndarray:
    """Moves tied times apart by the smallest steps. They move down, so that none passes a stopping time."""
    order = np.argsort(times, kind="stable")
    bits = times[order].view(f"i{times.itemsize}")  # positive floats are in the order of their bits
    steps = np.arange(len(times), dtype=bits.dtype)
    lowered = np.minimum.accumulate((bits - steps)[::-1])[::-1] + steps
    return lowered.view(times.dtype)[np.argsort(order)]


def bounds_under(
    censor: Callable[[jax.Array, jax.Array], tuple[ArrayLike, ArrayLike]], times: np.ndarray, key: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds that `censor` gives. It sees no ties, since a test counts its failures one by one."""
    distinct = _without_ties(times.astype(jnp.result_type(float)))
    order = np.argsort(distinct)
    bounds = np.array(censor(jnp.asarray(distinct), key), float)
    # A bound that is one of the moved times becomes the original time again.
    nearest = order[np.minimum(np.searchsorted(distinct[order], bounds), len(times) - 1)]
    lower, upper = np.where(distinct[nearest] == bounds, times[nearest], bounds)
    return lower, upper
