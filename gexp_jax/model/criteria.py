"""Distances between a law and the sample, as sums over the ordered sample."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.families.definition import Definition, Params
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.ordered_sample import in_order_of_time, shifted_by_one, with_counted_rows
from gexp_jax.model.terms import Term
from gexp_jax.numerics.pytree import Array, array_module

OFFSETS = {"mean": 0.0, "benard": 0.3, "blom": 0.375, "hazen": 0.5}
"""By name, the a of the plotting position (i - a) / (n + 1 - 2a)."""

WITH_POSITIONS = ("ls", "wls", "percentile")
"""The distances whose positions may be chosen. The definitions of the others fix them at (i - 1/2) / n."""

_MOST_PERCENTILES = 10**7  # of one sample, where each failure needs a row of its own


def _minus_square(gap: Array) -> Array:
    return -(gap**2)


def _squared_gap(definition: Definition, params: Params, time: Array, position: Array) -> Array:
    return _minus_square(jnp.exp(definition.logcdf(time, params)) - position)


def _both_tails(definition: Definition, params: Params, time: Array, position: Array) -> Array:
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
    return _minus_square((definition.inverse_logcdf(jnp.log(position), params) - time) / spread)


class _Criterion(NamedTuple):
    """Gives a sample's one term, which reads each failure's position and these further columns."""

    function: Callable[..., Array]
    columns: tuple[str, ...] = ()

    def __call__(self, sample: Sample) -> Iterator[Term]:
        rows = sample.rows["exact"]
        values = (rows.covariates[name] for name in ("#position", *self.columns))
        yield Term(self.function, (rows.time, *values), rows.count, rows.covariates)


class _Distance(NamedTuple):
    """The weight of each failure is such that the criterion curves about as a log-likelihood does."""

    criterion: _Criterion
    weight: float


_SQUARES = _Distance(_Criterion(_squared_gap), 6)
_DISTANCES = {
    "cvm": _SQUARES,
    "ls": _SQUARES,
    "wls": _SQUARES,
    "ad": _Distance(_Criterion(_both_tails), 1),
    "rtad": _Distance(_Criterion(_right_tail), 2),
    "ltad": _Distance(_Criterion(_left_tail), 2),
    "percentile": _Distance(_Criterion(_squared_time_gap, ("#spread",)), 0.5),
}


class _Ranks(NamedTuple):
    """For each row: its k-th failure has the rank `before + k step` among the `n` units of its group."""

    before: Array
    step: Array
    n: Array


def _are_alike(counts: Array) -> bool:
    """Whether all the samples of a batch on the host have the same counts, as complete ones do."""
    return isinstance(counts, np.ndarray) and counts.ndim == 2 and bool((counts == counts[0]).all())


def _ranks_in_group(counts: Array, failures: Array) -> _Ranks:
    """Under censoring the ranks are Johnson's (1964), whose steps grow as units leave."""
    xp, n = array_module(counts), counts.sum(-1, keepdims=True)
    at_risk = n - xp.cumsum(counts, -1) + counts
    above = (n + 1) * shifted_by_one(xp.cumprod(1 - failures / (at_risk + 1), -1), 1)
    return _Ranks(n + 1 - above, above / (at_risk + 1), n)


def _ranks(counts: Array, failures: Array, groups: list[Array]) -> _Ranks:
    def of_group(group: Array) -> _Ranks:
        return _Ranks(*(field * group for field in _ranks_in_group(counts * group, failures * group)))

    return functools.reduce(lambda a, b: _Ranks(*(x + y for x, y in zip(a, b))), map(of_group, groups))


def _by_inverse_variance(ranks: _Ranks, failures: Array) -> tuple[Array, Array]:
    """A row's mean rank and weight, where the rank i has a weight in proportion to 1 / (i (n + 1 - i))."""
    from scipy.special import digamma

    xp = array_module(failures)
    psi = digamma if xp is np else jax.scipy.special.digamma
    step = xp.where(failures > 0, ranks.step, 1)
    below, above = ranks.before / step, (ranks.n + 1 - ranks.before) / step
    inverse_ranks = (psi(below + failures + 1) - psi(below + 1)) / step
    inverse_rest = (psi(above) - psi(above - failures)) / step
    total = inverse_ranks + inverse_rest
    return (ranks.n + 1) * inverse_rest / xp.where(failures > 0, total, 1), total * (ranks.n + 1) / 2


def _position(rank: Array, n: Array, offset: float, counts: Array) -> Array:
    """A row that counts for nothing gets a harmless one."""
    xp = array_module(rank, counts)
    return xp.where(counts > 0, (rank - offset) / xp.where(counts > 0, n + 1 - 2 * offset, 1), 0.5)


def _placed_rows(rows: Rows, failures: Array, groups: list[Array], kind: str, offset: float) -> Rows:
    """Tied failures share a row, since these criteria are linear in the position."""
    counts = rows.count
    if _are_alike(counts) and _are_alike(failures):
        counts, failures = counts[:1], failures[:1]
    ranks = _ranks(counts, failures, groups)
    if kind == "wls":
        rank, weight = _by_inverse_variance(ranks, failures)
    else:
        rank, weight = ranks.before + ranks.step * (failures + 1) / 2, failures * _DISTANCES[kind].weight
    everywhere = array_module(rows).ones_like(rows.time)
    position = _position(rank, ranks.n, offset, failures) * everywhere
    return rows._replace(
        count=weight * everywhere, covariates={**(rows.covariates or {}), "#position": position}
    )


def _row_of_each_failure(failures: Array) -> Array:
    """Past a sample's last failure it is the number of rows. Under `jit` there is no room beyond the rows."""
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


def _percentile_rows(rows: Rows, failures: Array, groups: list[Array], offset: float) -> Rows:
    """Each failure has a row of its own, since tied ones are set against different quantiles."""
    xp, source = array_module(rows), _row_of_each_failure(failures)
    is_failure = source < failures.shape[-1]
    earlier = xp.cumsum(failures, -1) - failures
    ranks = _ranks(rows.count, failures, groups)
    columns = rows, ranks._replace(n=xp.broadcast_to(ranks.n, failures.shape)), earlier
    source = xp.where(is_failure, source, 0)
    rows, ranks, earlier = jax.tree.map(lambda column: xp.take_along_axis(column, source, -1), columns)
    rank = ranks.before + ranks.step * (xp.arange(source.shape[-1]) + 1 - earlier)

    count = xp.maximum(is_failure.sum(-1, keepdims=True), 1)
    mean = (is_failure * rows.time).sum(-1, keepdims=True) / count
    variation = xp.sqrt((is_failure * (rows.time / mean - 1) ** 2).sum(-1, keepdims=True) / count)
    spread = mean * xp.where(variation > 0, variation, 1) * xp.ones_like(rows.time)
    has_room = failures.sum(-1, keepdims=True) <= source.shape[-1]
    position = xp.where(has_room, _position(rank, ranks.n, offset, is_failure), np.nan)
    covariates = {**(rows.covariates or {}), "#position": position, "#spread": spread}
    return rows._replace(count=is_failure * _DISTANCES["percentile"].weight, covariates=covariates)


def minus_distance(likelihood: Likelihood, kind: str, positions: str = "mean") -> Likelihood:
    """Minus the distance between the law and the sample, up to constants."""
    rows, failed, groups, padding = in_order_of_time(likelihood, "minimum_distance")
    failures, offset = rows.count * failed, OFFSETS[positions if kind in WITH_POSITIONS else "hazen"]
    if kind == "percentile":
        kinds = {"exact": _percentile_rows(rows, failures, groups, offset)}
    else:
        kinds = {"exact": _placed_rows(rows, failures, groups, kind, offset)}
    if "right" in likelihood.data.rows:  # these add no term, but they still bound the support
        unused = dict.fromkeys(kinds["exact"].covariates, array_module(rows).ones_like(rows.time))
        kinds["right"] = rows._replace(
            count=rows.count * ~failed, covariates=unused | (rows.covariates or {})
        )
    return with_counted_rows(likelihood, kinds, {"exact": padding}, criterion=_DISTANCES[kind].criterion)
