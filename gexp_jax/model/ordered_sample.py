"""A sample in order of time, from which the criteria of spacings and distances are made."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.unit_resampling import strata_of
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.model.known_values import require_known
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.model.selection import cause_column_of
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import array_module, host

_FEWEST_IN_GROUP = 3
"""Ranks say little if the groups of units with the same covariates are, on average, smaller than this."""
_LENGTH_STEP = 8
"""The rows of a batch are padded to a multiple of this, so that similar batches share a compiled program."""


class OrderedSample(NamedTuple):
    """Failures and right-censored times together, in order of time."""

    rows: Rows
    failed: Array  # whether each row is a failure
    groups: Sequence[Array | bool]  # for each group of units with the same covariates, which rows are in it
    padding: int  # how many rows with a count of 0 were left out of a batch


def _orderable(likelihood: Likelihood, user: str) -> SampleLikelihood:
    if not isinstance(likelihood, SampleLikelihood) or cause_column_of(likelihood.model) is not None:
        raise SpecificationError(
            f"{user} needs the CDF of a single lifetime: it takes a Family or a regression, without causes."
        )
    if set(likelihood.data.rows) not in ({"exact"}, {"exact", "right"}) or likelihood.data.is_truncated:
        raise DataError(
            f"{user} takes failure times, with or without right censoring, and no other kind: use mle."
        )
    return likelihood


def in_order_of_time(likelihood: Likelihood, user: str) -> OrderedSample:
    """The likelihood's sample in order. `user` names the method, for the error if there is no order."""
    likelihood = _orderable(likelihood, user)
    sample = host(likelihood.data)
    xp = array_module(sample)
    kinds = [rows._replace(count=rows.weights) for rows in sample.rows.values()]
    rows = jax.tree.map(lambda *parts: xp.concatenate(parts, -1), *kinds)
    order = xp.argsort(xp.where(rows.count > 0, rows.time, np.inf), axis=-1, stable=True)
    if xp is np and likelihood.batched:
        order = order[:, : np.count_nonzero(rows.count, axis=-1).max()]
    padding = rows.time.shape[-1] - order.shape[-1]
    failed = order < kinds[0].time.shape[-1]

    def in_order(column: Array) -> Array:
        return xp.take_along_axis(xp.asarray(column), order, -1)

    rows = jax.tree.map(in_order, rows)
    if not likelihood.design_columns:
        return OrderedSample(rows, failed, [True], padding)
    require_known(f"With covariates, the data of {user}", sample)
    stratum = in_order(strata_of(sample, likelihood.design_columns))
    strata = np.unique(stratum[rows.count > 0])
    if len(strata) * _FEWEST_IN_GROUP > np.min(sample.n):
        raise DataError(f"{user} orders the units that have the same covariates, and here few do: use mle.")
    return OrderedSample(rows, failed, [stratum == label for label in strata], padding)


def shifted_by_one(values: Array, first: float) -> Array:
    """Each value moved to the next place on the last axis, with `first` in the place left empty."""
    return array_module(values).concatenate([0 * values[..., :1] + first, values[..., :-1]], -1)


def _in_batch_shape(rows: Rows, padding: int) -> Rows:
    """The rows that count, padded again: a study pads its sample sizes so that they share their programs."""
    most = max(int(np.count_nonzero(rows.weights, axis=-1).max()), 1)
    if most < rows.time.shape[-1]:
        rows = rows.counted_first(most)
    length = most + padding
    if length == 1:
        return rows
    return rows.padded(math.ceil(length / _LENGTH_STEP) * _LENGTH_STEP)


def with_counted_rows(
    likelihood: Likelihood, kinds: dict[str, Rows], padding: dict[str, int], **changes: Any
) -> Likelihood:
    """The likelihood with these rows as its data. Those with a count of 0 are dropped, unless under `jit`."""
    sample = Sample.of_rows(kinds)
    if array_module(sample) is np and likelihood.batched:
        shaped = {kind: _in_batch_shape(rows, padding.get(kind, 0)) for kind, rows in kinds.items()}
        sample = Sample.of_rows(shaped)
    elif array_module(sample) is np:
        sample = sample.trimmed().padded()
    return replace(likelihood, data=sample, **changes)
