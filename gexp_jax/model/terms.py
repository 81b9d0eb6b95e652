"""The log-likelihood of one observation of each kind. Here, and only here, families meet samples."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gexp_jax.data.covariates import Covariates
from gexp_jax.data.rows import NARROW, Rows
from gexp_jax.data.sample import Sample
from gexp_jax.families.definition import SELECTED, Definition
from gexp_jax.families.several_laws import log_incidence_of_row
from gexp_jax.families.support import Params
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.rules import gauss_legendre
from gexp_jax.numerics.special import log1mexp

_LEVEL_CHANGE = 0.01
"""Up to this change in the log density over an interval, three Gauss nodes are exact to rounding."""
_UNDERFLOW = 800.0
"""A probability whose logarithm is this far below another's is 0 beside it."""


class Term(NamedTuple):
    """A weighted sum over rows of `function(definition, params, *row)`. Rows are on the last axis."""

    function: Callable[..., Array]
    columns: tuple[Array, ...]
    weights: Array | None  # None if every row counts once
    covariates: Covariates | None = None
    is_truncation: bool = False

    def weighted(self, values: Array) -> Array:
        """The rows' values times their weights. A row of weight 0 gives 0, even if its value is NaN."""
        if self.weights is None:
            return values
        return jnp.where(self.weights == 0, 0, self.weights * values)


class _Tails(NamedTuple):
    """log F and log S at one time."""

    log_cdf: Array
    log_sf: Array

    @classmethod
    def at(cls, definition: Definition, params: Params, time: Array) -> "_Tails":
        return cls(definition.logcdf(time, params), definition.logsf(time, params))


def _log_probability_between(start: _Tails, end: _Tails) -> Array:
    # Subtract in whichever tail the interval lies, where the logarithms are well apart.
    is_in_lower_tail = end.log_cdf < start.log_sf
    larger = jnp.where(is_in_lower_tail, end.log_cdf, start.log_sf)
    smaller = jnp.where(is_in_lower_tail, start.log_cdf, end.log_sf)
    # The far end may underflow to -inf, with derivatives that must not reach the result.
    return larger + log1mexp(jnp.where(smaller < larger - _UNDERFLOW, _UNDERFLOW, larger - smaller))


def _exact(definition: Definition, params: Params, time: Array) -> Array:
    return definition.logpdf(time, params)


def _right_censored(definition: Definition, params: Params, time: Array) -> Array:
    return definition.logsf(time, params)


def _left_censored(definition: Definition, params: Params, time: Array) -> Array:
    return definition.logcdf(time, params)


def _interval(definition: Definition, params: Params, lower: Array, upper: Array) -> Array:
    start = _Tails.at(definition, params, lower)
    end = _Tails.at(definition, params, upper)
    return _log_probability_between(start, end)


def _any_interval(definition: Definition, params: Params, lower: Array, upper: Array) -> Array:
    """The term of an interval that may also start at 0, or end at infinity."""
    has_start, has_end = lower > 0, upper < jnp.inf
    start = _Tails.at(definition, params, jnp.where(has_start, lower, upper))
    end = _Tails.at(definition, params, jnp.where(has_end, upper, lower))
    # A missing end loses every comparison, so that only the tail at the other end is used.
    start = _Tails(jnp.where(has_start, start.log_cdf, -jnp.inf), jnp.where(has_start, start.log_sf, jnp.inf))
    end = _Tails(jnp.where(has_end, end.log_cdf, jnp.inf), jnp.where(has_end, end.log_sf, -jnp.inf))
    return _log_probability_between(start, end)


def _narrow(
    definition: Definition, params: Params, lower: Array, upper: Array, wide: Callable[..., Array] = _interval
) -> Array:
    """The term of an interval so narrow that a difference of CDFs may cancel.

    If the density is nearly level on the interval, a Gauss rule integrates it. If it is steep, the CDFs
    differ enough for `wide`, which is the term of an ordinary interval.
    """
    nodes, weights = gauss_legendre(3)
    first, middle, last = (definition.logpdf(lower + float(node) * (upper - lower), params) for node in nodes)
    is_steep = jnp.abs(first - middle) + jnp.abs(last - middle) > _LEVEL_CHANGE
    # Each form is given harmless arguments where it is not used, or its derivatives could be NaN.
    rises = [jnp.where(is_steep, 0, value - middle) for value in (first, middle, last)]
    total = sum(float(weight) * jnp.exp(rise) for weight, rise in zip(weights, rises))
    by_difference = wide(definition, params, jnp.where(is_steep, lower, lower * (1 - NARROW)), upper)
    return jnp.where(is_steep, by_difference, middle + jnp.log(total * (upper - lower)))


BY_KIND: dict[str, Callable[..., Array]] = {
    "exact": _exact,
    "right": _right_censored,
    "left": _left_censored,
    "interval": _interval,
    "narrow": _narrow,
}


def time_columns(rows: Rows) -> tuple[Array, ...]:
    """The times that a row's term takes: one time, or both ends of an interval."""
    if rows.upper is None:
        return (rows.time,)
    return rows.time, rows.upper


def with_both_truncations(rows: Rows) -> Rows:
    """The rows with a count, an entry and a cutoff each, so that they can be joined to any others."""
    if rows.entry is None:
        rows = rows._replace(entry=0 * rows.time)
    if rows.cutoff is None:
        rows = rows._replace(cutoff=jnp.inf + rows.time)
    return rows._replace(count=rows.weights)


def _truncation_terms(truncated: list[Rows]) -> Iterator[Term]:
    """The terms that subtract each unit's log probability of failing between its entry and its cutoff."""
    filled = [with_both_truncations(rows)._replace(upper=None) for rows in truncated]
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), *filled)
    has_entry, has_cutoff = rows.entry > 0, rows.cutoff < jnp.inf
    start = jnp.where(has_entry, rows.entry, rows.time)
    end = jnp.where(has_cutoff, rows.cutoff, 2 * rows.time)

    def subtracted(function: Callable[..., Array], times: tuple[Array, ...], applies: Array) -> Term:
        return Term(function, times, -rows.count * applies, rows.covariates, is_truncation=True)

    any_entry = any(part.entry is not None for part in truncated)
    any_cutoff = any(part.cutoff is not None for part in truncated)
    if any_entry:
        yield subtracted(_right_censored, (start,), has_entry & ~has_cutoff)
    if any_cutoff:
        yield subtracted(_left_censored, (end,), has_cutoff & ~has_entry)
    if any_entry and any_cutoff:
        yield subtracted(_interval, (start, end), has_entry & has_cutoff)


def terms_of(sample: Sample) -> Iterator[Term]:
    """One term for each kind of observation in the sample, and then the terms of its truncation."""
    for kind, rows in sample.rows.items():
        yield Term(BY_KIND[kind], time_columns(rows), rows.count, rows.covariates)
    truncated = [rows for rows in sample.rows.values() if rows.entry is not None or rows.cutoff is not None]
    if truncated:
        yield from _truncation_terms(truncated)


def _as_intervals(term: Term) -> tuple[Array, Array, Array]:
    """The lower ends, the upper ends and the weights of a term of censored rows."""
    time, weights = term.columns[0], term.weights
    if weights is None:
        weights = jnp.ones_like(time)
    if term.function is _left_censored:
        return jnp.zeros_like(time), time, weights
    if term.function is _right_censored:
        return time, jnp.full_like(time, jnp.inf), weights
    return time, term.columns[1], weights


def _row_count(terms: list[Term]) -> int:
    return sum(term.columns[0].shape[-1] for term in terms)


def with_censoring_joined(terms: list[Term]) -> list[Term]:
    """The same sum, with left- and right-censored rows among the intervals if they are no more numerous.

    Each term is compiled separately, so fewer terms compile sooner.
    """
    plain = [term for term in terms if not term.covariates and not term.is_truncation]
    one_sided = [term for term in plain if term.function in (_left_censored, _right_censored)]
    intervals = [term for term in plain if term.function is _interval]
    if not 0 < _row_count(one_sided) <= _row_count(intervals):
        return terms
    joined = [*one_sided, *intervals]
    lower, upper, weights = (jnp.concatenate(parts, -1) for parts in zip(*map(_as_intervals, joined)))
    others = [term for term in terms if not any(term is part for part in joined)]
    return [*others, Term(_any_interval, (lower, upper), weights)]


def _by_cause_if_known(
    definition: Definition, params: Params, lower: Array | None, upper: Array, of_any_cause: Array
) -> Array:
    selector = definition.hints.selector
    assert selector is not None
    is_masked = params[SELECTED] < 0
    return jnp.where(is_masked, of_any_cause, log_incidence_of_row(selector, params, lower, upper))


def _left_censored_by_cause(definition: Definition, params: Params, time: Array) -> Array:
    return _by_cause_if_known(definition, params, None, time, _left_censored(definition, params, time))


def _interval_by_cause(definition: Definition, params: Params, lower: Array, upper: Array) -> Array:
    return _by_cause_if_known(definition, params, lower, upper, _interval(definition, params, lower, upper))


def _narrow_by_cause(definition: Definition, params: Params, lower: Array, upper: Array) -> Array:
    return _narrow(definition, params, lower, upper, wide=_interval_by_cause)


_BY_CAUSE: dict[Callable[..., Array], Callable[..., Array]] = {
    _left_censored: _left_censored_by_cause,
    _interval: _interval_by_cause,
    _narrow: _narrow_by_cause,
}


def by_cause(term: Term) -> Term:
    """The term under competing risks, where a failure in an interval may have a known cause too."""
    if term.is_truncation or term.function not in _BY_CAUSE:
        return term
    return term._replace(function=_BY_CAUSE[term.function])


def total_of(parts: Iterable[Array]) -> Array:
    """The sum of one or more arrays. A type checker takes Python's `sum` of them for a possible integer."""
    return functools.reduce(operator.add, parts)
