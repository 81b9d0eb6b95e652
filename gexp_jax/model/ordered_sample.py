"""A sample in order of time, from which the criteria of spacings and distances are made."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.unit_resampling import strata_of
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.numerics.pytree import Array, array_module, host

_FEWEST_IN_GROUP = 3


class OrderedSample(NamedTuple):
    """Failures and right-censored times in one order, with a mask for each group of alike units."""

    rows: Rows
    failed: Array
    groups: list[Array]
    padding: int  # how many rows of no count were left out of a batch


def in_order_of_time(likelihood: Likelihood, user: str) -> OrderedSample:
    if not isinstance(likelihood, SampleLikelihood) or likelihood._cause_column:
        raise SpecificationError(
            f"{user} needs the CDF of a single lifetime: it takes a Family or a regression, without causes."
        )
    sample = host(likelihood.data)
    if not {"exact"} <= sample.rows.keys() <= {"exact", "right"} or sample.is_truncated:
        raise DataError(
            f"{user} takes failure times, with or without right censoring, and no other kind: use mle."
        )
    xp, kinds = array_module(sample), [rows._replace(count=rows.weights) for rows in sample.rows.values()]
    rows = jax.tree.map(lambda *parts: xp.concatenate(parts, -1), *kinds)
    order = xp.argsort(xp.where(rows.count > 0, rows.time, np.inf), axis=-1, stable=True)
    if xp is np and likelihood.batched:
        order = order[:, : np.count_nonzero(rows.count, axis=-1).max()]
    padding = rows.time.shape[-1] - order.shape[-1]
    in_order = lambda column: xp.take_along_axis(xp.asarray(column), order, -1)
    rows, groups = jax.tree.map(in_order, rows), [True]
    if names := likelihood.design_columns:
        labels = in_order(strata_of(sample, names))
        if len(found := np.unique(labels[rows.count > 0])) * _FEWEST_IN_GROUP > np.min(sample.n):
            raise DataError(
                f"{user} orders the units that have the same covariates, and here few do: use mle."
            )
        groups = [labels == label for label in found]
    return OrderedSample(rows, order < kinds[0].time.shape[-1], groups, padding)


def shifted_by_one(values: Array, first: float) -> Array:
    return array_module(values).concatenate([0 * values[..., :1] + first, values[..., :-1]], -1)


def _in_batch_shape(rows: Rows, padding: int) -> Rows:
    """A study pads its sample sizes to one length, so that they share their programs. That is kept."""
    most = max(int(np.count_nonzero(rows.count, axis=-1).max()), 1)
    length = most + padding
    if most < rows.time.shape[-1]:
        rows = rows.counted_first(most)
    return rows if length == 1 else rows.padded(-(-length // 8) * 8)


def with_counted_rows(
    likelihood: Any, rows: dict[str, Rows], padding: dict[str, int], **changes: Any
) -> Likelihood:
    sample = Sample.of_rows(rows)
    if array_module(sample) is np and not likelihood.batched:
        sample = sample.trimmed().padded()
    elif array_module(sample) is np:
        sample = Sample.of_rows(
            {kind: _in_batch_shape(own, padding.get(kind, 0)) for kind, own in rows.items()}
        )
    return replace(likelihood, data=sample, **changes)  # type: ignore[no-any-return]
