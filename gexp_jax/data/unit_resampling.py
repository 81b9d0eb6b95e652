"""Resampling a sample's units, within its groups."""

from collections.abc import Sequence

import jax
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.data.covariates import Factor, values_of_column
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, suggest

# Resampling within tiny groups would hardly vary the sample, so the groups must have this mean size.
_SMALLEST_GROUPS = 5
_SMALLEST_GROUPS_OF_FIRST_FACTOR = 2


def _counts(sample: Sample) -> np.ndarray:
    return np.concatenate([rows.weights for rows in sample.rows.values()], -1)


def strata_of(sample: Sample, names: Sequence[str]) -> np.ndarray:
    """A group number for each row. Rows are in one group if they agree in all these covariates."""
    table = sample._columns()
    for name in names:
        if name not in table:
            users_columns = [column for column in table if column[0] not in "#@"]
            raise DataError(f"The model reads no covariate {name!r}. {suggest(name, users_columns)}")
    shape = _counts(sample).shape
    columns = np.array([np.zeros(shape), *(values_of_column(table[name]) for name in names)])
    _, groups = np.unique(columns.reshape(len(columns), -1), axis=1, return_inverse=True)
    return groups.reshape(shape)


def natural_strata(sample: Sample, names: Sequence[str], factors: Sequence[str]) -> list[str]:
    """The covariates that form groups: labels first, then numbers, as long as the groups stay large."""
    table = sample._columns()
    counts = _counts(sample)
    labels = [name for name in names if isinstance(table[name], Factor) or name in factors]
    numbers = [name for name in names if name not in labels]
    chosen: list[str] = []
    for name in [*labels, *numbers]:
        smallest_size = _SMALLEST_GROUPS
        if name in labels and not chosen:
            smallest_size = _SMALLEST_GROUPS_OF_FIRST_FACTOR
        groups = np.unique(strata_of(sample, [*chosen, name])[counts > 0])
        if counts.sum() >= len(groups) * smallest_size:
            chosen.append(name)
    return chosen


def resample_units(sample: Sample, rng: np.random.Generator, replicates: int, strata: Sequence[str]) -> Batch:
    """Bootstrap samples. Each has the rows of the original, with new counts."""
    counts = _counts(sample)
    groups = strata_of(sample, strata)
    if np.any(counts % 1):
        raise DataError("The counts are weights, not whole numbers, so there are no units to resample.")
    drawn = np.zeros((replicates, len(counts)))
    for group in np.unique(groups[counts > 0]):
        is_member = (groups == group) & (counts > 0)
        size = counts[is_member].sum()
        drawn[:, is_member] = rng.multinomial(round(size), counts[is_member] / size, replicates)
    return Batch(_with_counts(sample, drawn))


def _with_counts(sample: Sample, counts: np.ndarray) -> Sample:
    """One copy of the sample for each row of `counts`."""
    by_kind = {}
    start = 0
    for kind, rows in sample.rows.items():
        end = start + len(rows.time)
        repeated = jax.tree.map(lambda column: np.broadcast_to(column, (len(counts), len(column))), rows)
        by_kind[kind] = repeated._replace(count=counts[:, start:end])
        start = end
    return Sample.of_rows(by_kind)
