"""Distances between a law and the sample, as sums over the ordered sample.

Each failure is given a plotting position, which estimates the CDF at its time. Minus the distance is then a
sum of one term for each failure, so it is maximised by the code that maximises a log-likelihood.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.families.definition import Definition
from gexp_jax.families.support import Params
from gexp_jax.model.covariate_columns import covariate_table, numbers_named
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.ordered_sample import OrderedSample, in_order_of_time, shifted_by_one, with_counted_rows
from gexp_jax.model.terms import Term
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import array_module

OFFSETS = {"mean": 0.0, "benard": 0.3, "blom": 0.375, "hazen": 0.5}
"""The constant a of each plotting position (i - a) / (n + 1 - 2a)."""


WITH_POSITIONS = ("ls", "wls", "percentile")
"""The distances whose positions may be chosen. The definitions of the others fix them at (i - 1/2) / n."""


_MOST_PERCENTILES = 10**7
"""The most failures in one sample for the method of percentiles, where each needs a row of its own."""

# The columns that are added to the covariates.
_POSITION = "#position"
_SPREAD = "#spread"


def _squared_gap(definition: Definition, params: Params, time: Array, position: Array) -> Array:
    """The term of least squares, and of the Cramér-von Mises distance."""
    return -((jnp.exp(definition.logcdf(time, params)) - position) ** 2)


def _both_tails(definition: Definition, params: Params, time: Array, position: Array) -> Array:
    """The term of the Anderson-Darling distance. The next two are those of its one-tailed forms."""
    return position * definition.logcdf(time, params) + (1 - position) * definition.logsf(time, params)


def _right_tail(definition: Definition, params: Params, time: Array, position: Array) -> Array:
    log_sf = definition.logsf(time, params)
    return (1 - position) * log_sf - jnp.exp(log_sf)


def _left_tail(definition: Definition, params: Params, time: Array, position: Array) -> Array:
    log_cdf = definition.logcdf(time, params)
    return position * log_cdf - jnp.exp(log_cdf)


def _squared_time_gap(
    definition: Definition, params: Params, time: Array, position: Array, spread: Array
) -> Array:
    """The term of the method of percentiles, in units of the sample's spread."""
    return -(((definition.inverse_logcdf(jnp.log(position), params) - time) / spread) ** 2)


class _Criterion(NamedTuple):
    """Gives a sample's one term, which reads each failure's time, its position and these further columns."""

    function: Callable[..., Array]
    columns: tuple[str, ...] = ()

    def __call__(self, sample: Sample) -> Iterator[Term]:
        rows = sample.rows["exact"]
        values = [numbers_named(covariate_table(rows), name) for name in (_POSITION, *self.columns)]
        yield Term(self.function, (rows.time, *values), rows.count, rows.covariates)


class _Distance(NamedTuple):
    criterion: _Criterion
    weight: float  # of each failure, chosen so that the criterion curves about as a log-likelihood does


_SQUARES = _Distance(_Criterion(_squared_gap), 6)
_DISTANCES = {
    "cvm": _SQUARES,
    "ls": _SQUARES,
    "wls": _SQUARES,
    "ad": _Distance(_Criterion(_both_tails), 1),
    "rtad": _Distance(_Criterion(_right_tail), 2),
    "ltad": _Distance(_Criterion(_left_tail), 2),
    "percentile": _Distance(_Criterion(_squared_time_gap, (_SPREAD,)), 0.5),
}


class _Ranks(NamedTuple):
    """The k-th failure of a row has the rank `before + k * step` among the `n` units of its group."""

    before: Array
    step: Array
    n: Array


def _ranks_in_group(counts: Array, failures: Array) -> _Ranks:
    """Under censoring the ranks are Johnson's (1964), whose steps grow as units leave."""
    xp, n = array_module(counts), counts.sum(-1, keepdims=True)
    at_risk = n - xp.cumsum(counts, -1) + counts
    ranks_left = (n + 1) * shifted_by_one(xp.cumprod(1 - failures / (at_risk + 1), -1), 1)
    return _Ranks(n + 1 - ranks_left, ranks_left / (at_risk + 1), n)


def _ranks(counts: Array, failures: Array, groups: Sequence[Array | bool]) -> _Ranks:
    """The ranks of each row within its group."""

    def zero_outside(group: Array | bool) -> _Ranks:
        return _Ranks(*(field * group for field in _ranks_in_group(counts * group, failures * group)))

    ranks = zero_outside(groups[0])
    for group in groups[1:]:
        ranks = jax.tree.map(operator.add, ranks, zero_outside(group))
    return ranks


def _sum_of_reciprocals(first: Array, count: Array) -> Array:
    """1 / first + 1 / (first + 1) + ..., to `count` terms."""
    if array_module(first, count) is not np:
        return jax.scipy.special.digamma(first + count) - jax.scipy.special.digamma(first)
    if np.isin(count, (0, 1)).all():
        return count / first
    import scipy.special  # only for ties, since it is slow to import

    return scipy.special.digamma(first + count) - scipy.special.digamma(first)


def _by_inverse_variance(ranks: _Ranks, failures: Array) -> tuple[Array, Array]:
    """A row's mean rank and weight, where the rank i has a weight in proportion to 1 / (i (n + 1 - i))."""
    xp = array_module(failures)
    step = xp.where(failures > 0, ranks.step, 1)
    below, above = ranks.before / step, (ranks.n + 1 - ranks.before) / step
    # These are the sums of 1 / i and of 1 / (n + 1 - i) over the row's failures.
    inverse_ranks = _sum_of_reciprocals(below + 1, failures) / step
    inverse_rest = _sum_of_reciprocals(above - failures, failures) / step
    total = inverse_ranks + inverse_rest
    mean_rank = (ranks.n + 1) * inverse_rest / xp.where(failures > 0, total, 1)
    return mean_rank, total * (ranks.n + 1) / 2


def _position(rank: Array, n: Array, offset: float, counts: Array) -> Array:
    """The plotting position of a rank. A row with a count of 0 gets 1/2, at which every term is finite."""
    xp = array_module(rank, counts)
    return xp.where(counts > 0, (rank - offset) / xp.where(counts > 0, n + 1 - 2 * offset, 1), 0.5)


def _same_in_every_sample(counts: Array) -> bool:
    """Whether it is known that all the samples of a batch have the same counts, as complete ones do."""
    return isinstance(counts, np.ndarray) and counts.ndim == 2 and bool((counts == counts[0]).all())


def _rows_with_positions(sample: OrderedSample, kind: str, offset: float) -> Rows:
    """Tied failures share a row and their mean position, since these criteria are linear in the position."""
    rows = sample.rows
    counts, failures = rows.weights, rows.weights * sample.failed
    if _same_in_every_sample(counts) and _same_in_every_sample(failures):
        counts, failures = counts[:1], failures[:1]
    ranks = _ranks(counts, failures, sample.groups)
    if kind == "wls":
        rank, weight = _by_inverse_variance(ranks, failures)
    else:
        rank = ranks.before + ranks.step * (failures + 1) / 2
        weight = failures * _DISTANCES[kind].weight
    ones = array_module(rows).ones_like(rows.time)
    position = _position(rank, ranks.n, offset, failures) * ones
    return rows._replace(count=weight * ones, covariates={**covariate_table(rows), _POSITION: position})


def _row_of_each_failure(failures: Array) -> Array:
    """The row that holds the first failure, the second, and so on; past the last, the number of rows.

    Under `jit` the result can be no longer than the rows, so ties may leave some failures out.
    """
    xp, length = array_module(failures), failures.shape[-1]
    if xp is np:
        most = failures.sum(-1).max()
        if np.any(failures % 1) or most > _MOST_PERCENTILES:
            raise DataError(
                f"Percentiles need whole counts, of up to {_MOST_PERCENTILES:,} failures: use mle."
            )
        length = max(int(most), length)
    search = functools.partial(xp.searchsorted, v=xp.arange(length), side="right")
    return xp.apply_along_axis(search, -1, xp.cumsum(failures, -1))


def _spread_of_failures(times: Array, is_failure: Array) -> Array:
    """The standard deviation of each sample's failure times, or their mean if they are all equal."""
    xp = array_module(times, is_failure)
    count = xp.maximum(is_failure.sum(-1, keepdims=True), 1)
    mean = (is_failure * times).sum(-1, keepdims=True) / count
    variation = xp.sqrt((is_failure * (times / mean - 1) ** 2).sum(-1, keepdims=True) / count)
    return mean * xp.where(variation > 0, variation, 1)


def _percentile_rows(sample: OrderedSample, offset: float) -> Rows:
    """Each failure has a row of its own, since tied ones are set against different quantiles."""
    xp, failures = array_module(sample.rows), sample.rows.weights * sample.failed
    source = _row_of_each_failure(failures)
    is_failure = source < failures.shape[-1]
    source = xp.where(is_failure, source, 0)

    def for_each_failure(column: Array) -> Array:
        return xp.take_along_axis(xp.broadcast_to(column, failures.shape), source, -1)

    rows = jax.tree.map(for_each_failure, sample.rows)
    ranks = jax.tree.map(for_each_failure, _ranks(sample.rows.weights, failures, sample.groups))
    in_earlier_rows = for_each_failure(xp.cumsum(failures, -1) - failures)
    rank = ranks.before + ranks.step * (xp.arange(source.shape[-1]) + 1 - in_earlier_rows)

    has_room = failures.sum(-1, keepdims=True) <= source.shape[-1]
    position = xp.where(has_room, _position(rank, ranks.n, offset, is_failure), np.nan)
    spread = _spread_of_failures(rows.time, is_failure) * xp.ones_like(rows.time)
    covariates = {**covariate_table(rows), _POSITION: position, _SPREAD: spread}
    return rows._replace(count=is_failure * _DISTANCES["percentile"].weight, covariates=covariates)


def _censored_rows(sample: OrderedSample, failure_rows: Rows) -> Rows:
    """These add no term, but they still bound the support. They need the columns that the failures have."""
    rows = sample.rows
    unused = dict.fromkeys(covariate_table(failure_rows), array_module(rows).ones_like(rows.time))
    return rows._replace(count=rows.weights * ~sample.failed, covariates={**unused, **covariate_table(rows)})


def minus_distance(likelihood: Likelihood, kind: str, positions: str = "mean") -> Likelihood:
    """Minus the distance between the law and the sample, up to constants."""
    sample = in_order_of_time(likelihood, "minimum_distance")
    if kind not in WITH_POSITIONS:
        positions = "hazen"
    if kind == "percentile":
        kinds = {"exact": _percentile_rows(sample, OFFSETS[positions])}
    else:
        kinds = {"exact": _rows_with_positions(sample, kind, OFFSETS[positions])}
    if "right" in likelihood.data.rows:
        kinds["right"] = _censored_rows(sample, kinds["exact"])
    criterion = _DISTANCES[kind].criterion
    return with_counted_rows(likelihood, kinds, {"exact": sample.padding}, criterion=criterion)
