"""The log-likelihood of one observation of each kind. Here, and only here, families meet samples."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gexp_jax.data.rows import NARROW, Rows
from gexp_jax.data.sample import Sample
from gexp_jax.families.definition import SELECTED, Definition, Params
from gexp_jax.families.several_laws import log_incidence_of_row
from gexp_jax.numerics.pytree import Array
from gexp_jax.numerics.rules import gauss_legendre
from gexp_jax.numerics.special import log1mexp

_LEVEL = 0.01  # a change in the log density up to which three Gauss nodes are exact to rounding


class Term(NamedTuple):
    """A weighted sum over rows of `function(definition, params, *row)`. Rows are on the last axis."""

    function: Callable[..., Array]
    columns: tuple[Array, ...]
    weights: Array
    covariates: Any = None
    is_truncation: bool = False


class _Tails(NamedTuple):
    """log F and log S at one time."""

    below: Array
    above: Array

    @classmethod
    def at(cls, definition: Definition, params: Params, time: Array) -> "_Tails":
        return cls(definition.logcdf(time, params), definition.logsf(time, params))


def _log_chance_between(start: _Tails, end: _Tails) -> Array:
    # Subtract in whichever tail the interval lies, where the logarithms are well apart.
    is_in_lower_tail = end.below < start.above
    larger = jnp.where(is_in_lower_tail, end.below, start.above)
    smaller = jnp.where(is_in_lower_tail, start.below, end.above)
    # The far end may underflow to -inf, with derivatives that must not reach the result.
    return larger + log1mexp(jnp.where(smaller < larger - 800, 800.0, larger - smaller))


def _interval(definition: Definition, params: Params, lower: Array, upper: Array) -> Array:
    return _log_chance_between(_Tails.at(definition, params, lower), _Tails.at(definition, params, upper))


def _any_interval(definition: Definition, params: Params, lower: Array, upper: Array) -> Array:
    """It may also start at 0, or end at infinity."""
    has_start, has_end = lower > 0, upper < jnp.inf
    start = _Tails.at(definition, params, jnp.where(has_start, lower, upper))
    end = _Tails.at(definition, params, jnp.where(has_end, upper, lower))
    # A missing end loses every comparison, so that only the other end's own tail is used.
    start = _Tails(jnp.where(has_start, start.below, -jnp.inf), jnp.where(has_start, start.above, jnp.inf))
    end = _Tails(jnp.where(has_end, end.below, jnp.inf), jnp.where(has_end, end.above, -jnp.inf))
    return _log_chance_between(start, end)


def _narrow(
    definition: Definition, params: Params, lower: Array, upper: Array, wide: Callable[..., Array] = _interval
) -> Array:
    """By a Gauss rule if the density is level on the interval. If not, the CDFs differ enough for `wide`."""
    nodes, weights = gauss_legendre(3)
    values = [definition.logpdf(lower + float(node) * (upper - lower), params) for node in nodes]
    is_steep = abs(values[0] - values[1]) + abs(values[2] - values[1]) > _LEVEL
    # Each form is given harmless arguments where it is not used, or its derivatives could be NaN.
    rises = [jnp.where(is_steep, 0, value - values[1]) for value in values]
    total = sum(float(weight) * jnp.exp(rise) for weight, rise in zip(weights, rises))
    by_difference = wide(definition, params, jnp.where(is_steep, lower, lower * (1 - NARROW)), upper)
    return jnp.where(is_steep, by_difference, values[1] + jnp.log(total * (upper - lower)))


BY_KIND: dict[str, Callable[..., Array]] = {
    "exact": lambda definition, params, time: definition.logpdf(time, params),
    "right": lambda definition, params, time: definition.logsf(time, params),
    "left": lambda definition, params, time: definition.logcdf(time, params),
    "interval": _interval,
    "narrow": _narrow,
}


def _truncation(groups: list[Rows]) -> Iterator[Term]:
    """Less the log chance of failing between the entry and the cutoff."""
    filled = [
        rows._replace(
            count=rows.weights,
            upper=None,
            entry=0 * rows.time if rows.entry is None else rows.entry,
            cutoff=jnp.inf + rows.time if rows.cutoff is None else rows.cutoff,
        )
        for rows in groups
    ]
    time, weights, _, entry, cutoff, covariates = jax.tree.map(
        lambda *parts: jnp.concatenate(parts, -1), *filled
    )
    late, early = entry > 0, cutoff < jnp.inf
    start, end = jnp.where(late, entry, time), jnp.where(early, cutoff, 2 * time)
    has_entry, has_cutoff = (
        any(getattr(r, name) is not None for r in groups) for name in ("entry", "cutoff")
    )
    if has_entry:
        yield Term(BY_KIND["right"], (start,), -weights * (late & ~early), covariates, True)
    if has_cutoff:
        yield Term(BY_KIND["left"], (end,), -weights * (early & ~late), covariates, True)
    if has_entry and has_cutoff:
        yield Term(BY_KIND["interval"], (start, end), -weights * (late & early), covariates, True)


def terms_of(sample: Sample) -> Iterator[Term]:
    """One term for each kind in the sample, and those of its truncation."""
    for kind, rows in sample.rows.items():
        times = (rows.time,) if rows.upper is None else (rows.time, rows.upper)
        yield Term(BY_KIND[kind], times, rows.count, rows.covariates)
    if truncated := [r for r in sample.rows.values() if r.entry is not None or r.cutoff is not None]:
        yield from _truncation(truncated)


def _as_intervals(term: Term) -> tuple[Array, Array, Array]:
    """The lower ends, the upper ends and the weights of a term of censored rows."""
    time = term.columns[0]
    weights = jnp.ones_like(time) if term.weights is None else term.weights
    if term.function is BY_KIND["left"]:
        return jnp.zeros_like(time), time, weights
    if term.function is BY_KIND["right"]:
        return time, jnp.full_like(time, jnp.inf), weights
    return time, term.columns[1], weights


def _row_count(terms: list[Term]) -> int:
    return sum(term.columns[0].shape[-1] for term in terms)


def with_censoring_joined(terms: list[Term]) -> list[Term]:
    """Each term is compiled separately. So a few left- and right-censored rows join the intervals."""
    plain = [term for term in terms if not term.covariates and not term.is_truncation]
    one_sided = [term for term in plain if term.function in (BY_KIND["left"], BY_KIND["right"])]
    intervals = [term for term in plain if term.function is _interval]
    if not 0 < _row_count(one_sided) <= _row_count(intervals):
        return terms
    joined = [*one_sided, *intervals]  # the padding of the intervals stays at the end, where it is skipped
    lower, upper, weights = (jnp.concatenate(parts, -1) for parts in zip(*map(_as_intervals, joined)))
    others = [term for term in terms if not any(term is part for part in joined)]
    return [*others, Term(_any_interval, (lower, upper), weights)]


def _failed_by(definition: Definition, params: Params, *bounds: Array) -> Array:
    assert definition.hints.selector
    cause, lower = params[SELECTED], bounds[0] if len(bounds) > 1 else None
    any_cause = BY_KIND["left" if lower is None else "interval"](definition, params, *bounds)
    return jnp.where(
        cause < 0, any_cause, log_incidence_of_row(definition.hints.selector, params, lower, bounds[-1])
    )


def _narrowly_failed_by(definition: Definition, params: Params, lower: Array, upper: Array) -> Array:
    return _narrow(definition, params, lower, upper, _failed_by)


def by_cause(term: Term) -> Term:
    """Under competing risks, a failure in an interval may have a known cause too."""
    if term.function is _narrow:
        return term._replace(function=_narrowly_failed_by)
    is_interval = term.function in (BY_KIND["left"], BY_KIND["interval"])
    return term._replace(function=_failed_by) if is_interval and not term.is_truncation else term
