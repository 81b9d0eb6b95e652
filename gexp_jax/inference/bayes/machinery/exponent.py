"""The likelihood of a family F = G^a as a function of its exponent a.

The exact and left-censored times enter only through three sums. With v = log a, they add

    failures × v + exp(v) × Σ log G + Σ log(g / G)

to the log-likelihood, where the last sum is over the failures. So once the other parameters are given, any
number of values of the exponent cost one pass over those times.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gexp_jax.families.definition import Definition, Params
from gexp_jax.model.density import Density
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.model.terms import BY_KIND, Term, with_censoring_joined
from gexp_jax.numerics.arrays import Array, Points, Values
from gexp_jax.numerics.compiler.derivatives import Expand, Expansion
from gexp_jax.numerics.constraints import positive

SUMMED_KINDS = ("exact", "left")


class Sums(NamedTuple):
    """The three sums, at some values of the other parameters."""

    failures: Values
    log_base: Values  # Σ log G
    log_rest: Values  # Σ log(g / G)


def exponent_index(density: Density) -> int | None:
    """The coordinate of the family's exponent, if it has one that is free."""
    name = density.hints.exponent
    if name is None or name not in density.space.names:
        return None
    return density.space.index(name)


def has_sums(density: Density) -> bool:
    """Whether there are such times, and an exponent whose coordinate is its logarithm."""
    index = exponent_index(density)
    if index is None or density.space.constraints[index] != positive:
        return False
    return any(kind in SUMMED_KINDS for kind in density.data.rows)


def _likelihood(density: Density) -> SampleLikelihood:
    assert isinstance(density.likelihood, SampleLikelihood)  # no other kind has an exponent
    return density.likelihood


def _log_cdf(definition: Definition, params: Params, time: Array) -> Array:
    return definition.logcdf(time, params)


def _log_reversed_hazard(definition: Definition, params: Params, time: Array) -> Array:
    return definition.log_reversed_hazard(time, params)


def with_unit_exponent(density: Density, u: Points) -> Points:
    return jnp.asarray(u).at[exponent_index(density)].set(0)


def sums_at(density: Density, u: Points) -> Sums:
    """The exponent's own coordinate in `u` is ignored."""
    base = with_unit_exponent(density, u)
    summed = [rows for kind, rows in density.data.rows.items() if kind in SUMMED_KINDS]
    exact = [rows for kind, rows in density.data.rows.items() if kind == "exact"]

    def total(terms: list[Term]) -> Values:
        return _likelihood(density).expander_of(terms)(base, 0).value

    log_rest = total([Term(_log_reversed_hazard, (rows.time,), rows.count) for rows in exact])
    log_base = total([Term(_log_cdf, (rows.time,), rows.count) for rows in summed])
    failures = sum(rows.weights.sum(-1) for rows in exact) + jnp.zeros_like(log_base)
    return Sums(failures, log_base, log_rest)


def _is_summed(term: Term) -> bool:
    return term.function in [BY_KIND[kind] for kind in SUMMED_KINDS] and not term.is_truncation


def expander_along_exponent(density: Density, sums: Sums) -> Expand:
    """`density.expander()` up to order 2, for points that differ only in the exponent from those of `sums`.

    Only the derivatives in the exponent are complete.
    """
    likelihood, index = _likelihood(density), exponent_index(density)
    other_terms = [term for term in likelihood.terms() if not _is_summed(term)]
    expand_others = likelihood.expander_of(with_censoring_joined(other_terms))

    def expand(u: Points, order: int) -> Expansion:
        found = jax.tree.map(jnp.add, expand_others(u, order), density.expand_prior(u, order))
        log_cdfs = jnp.exp(u[index]) * sums.log_base
        found = found._replace(value=found.value + sums.failures * u[index] + log_cdfs + sums.log_rest)
        if order >= 1:
            found = found._replace(gradient=found.gradient.at[index].add(sums.failures + log_cdfs))
        if order >= 2:
            found = found._replace(hessian=found.hessian.at[index, index].add(log_cdfs))
        return found

    return expand
