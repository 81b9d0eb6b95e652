"""The likelihood of a family for a sample of lifetimes."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.data.batch import Batch
from gexp_jax.data.sample import Sample, typical_times
from gexp_jax.data.schemes.constructors import Complete
from gexp_jax.data.schemes.other_designs import Records
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.data.unit_resampling import natural_strata, resample_units
from gexp_jax.errors import SpecificationError
from gexp_jax.families.checking import at_estimate
from gexp_jax.families.definition import SELECTED, Hints, Params
from gexp_jax.families.family import Family
from gexp_jax.model.likelihood import Likelihood, Ridges
from gexp_jax.model.regression.regression_model import sample_for
from gexp_jax.model.selection import with_selection
from gexp_jax.model.support_limits import extreme_time, has_infinite_density, narrowed, require_inside
from gexp_jax.model.terms import Term, by_cause, terms_of, with_censoring_joined
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.derivatives import Expand, Expansion, Wanted
from gexp_jax.numerics.marks import exact
from gexp_jax.numerics.pytree import Array, is_traced, pytree, static
from gexp_jax.numerics.space import Space


@pytree
class SampleLikelihood(Likelihood):
    """A sum over the rows of a sample, with one term for each kind of observation."""

    model: Family
    data: Sample
    own_scale: bool = static(default=False)
    criterion: Callable[[Sample], Iterable[Term]] = static(default=terms_of)

    @classmethod
    def bind(cls, family: Family, data: Any) -> tuple[Likelihood, Scheme | None]:
        """The scheme is kept apart, and a single sample is padded, so that neither causes a compilation."""
        batched = isinstance(data, Batch)
        sample = with_selection(sample_for(family, data), family.hints.selector)
        sample = sample if batched else sample.padded()
        require_inside(family, sample, batched)
        return cls(family, Sample.of_rows(sample.rows), family.space, batched), sample.scheme

    @property
    def _edges(self) -> dict[str, Array]:
        """The observation at which each free end of the support must stop."""
        support = self.model.definition.support
        free = [] if self.own_scale else [end for end in support.parameters if end in self.ranges.names]
        return {name: extreme_time(self.data, smallest=name == support.lower) for name in free}

    @property
    def space(self) -> Space:
        return narrowed(self.ranges, self.model.definition.support, self._edges)

    def in_own_scale(self) -> Likelihood:
        return replace(self, ranges=super().in_own_scale().ranges, own_scale=True)

    def remarks(self, params: Params) -> list[str]:
        found = at_estimate(self.model.definition, params, self.data.table, lambda: self.model.name)
        if selector := self.hints.selector:
            sample = self.observed(None)
            seen = sample._columns()[selector.column].codes[np.isfinite(sample.table()["upper"])]
            absent = [level for j, level in enumerate(selector.levels) if j not in seen]
            found += [f"There is no failure with {selector.column} = {level}." for level in absent]
        return found

    def ridges(self) -> Ridges:
        laws = [(limit, limit._reached(self.model.fixed)) for limit in self.hints.limits]
        limits = [
            (limit, replace(self, model=law, ranges=law.space)) for limit, law in laws if law is not None
        ]
        # Without a failure time, or with truncation, only part of the law is seen, and more ridges open.
        is_plain = ("exact" in self.data.rows or "narrow" in self.data.rows) and not self.data.is_truncated
        return Ridges(limits, self.hints.all_limits and is_plain) if self.criterion is terms_of else Ridges()

    @property
    def has_separate_parts(self) -> bool:
        return bool(self.model.hints.selector) and not self._edges

    def runaway_directions(self, curvature: np.ndarray, is_running: np.ndarray) -> np.ndarray:
        """All the parameters that belong only to a group, or a cause, of which one runs away."""
        assert self.model.hints.selector
        owned = np.array(
            [np.isin(self.space.names, law.space.names) for law in self.model.hints.selector.laws]
        )
        private = owned & (owned.sum(0) == 1)
        return np.eye(len(is_running))[:, private[(private & is_running).any(1)].any(0)]

    def rate_for_unit_median(self, params: Params) -> Array:
        return self.model.definition.inverse_logcdf(
            jnp.asarray(math.log(0.5)), {**params, str(self.hints.rate): 1.0}
        )

    def is_unbounded(self) -> bool:
        return self.criterion is terms_of and "exact" in self.data.rows and has_infinite_density(self.model)

    @property
    def effort(self) -> int:
        return 1 if set(self.data.rows) == {"exact"} else self.model.tail_effort

    @property
    def size(self) -> int:
        return sum(rows.time.shape[-1] for rows in self.data.rows.values())

    def units(self, axes: int) -> Array:
        return self.data.n

    def observed(self, scheme: Scheme | None) -> Sample:
        sample = Sample.of_rows(self.data.rows, scheme)
        return sample if self.batched or is_traced(sample) else sample.trimmed()

    def design(self, scheme: Scheme | None, user: str) -> Scheme:
        if self.data.is_truncated and not (
            isinstance(scheme, Records) or (scheme and not scheme._is_built_in())
        ):
            raise SpecificationError(f"{user} needs a scheme, and none describes left truncation, or right.")
        if scheme is None and set(self.data.rows) != {"exact"}:
            raise SpecificationError(
                f"{user} must know how the data were censored: pass scheme=, from gx.schemes."
            )
        return scheme or Complete()

    @property
    def hints(self) -> Hints:
        return self.model.hints if self.criterion is terms_of else self.model.hints._replace(unimodal=False)

    @property
    def _cause_column(self) -> tuple[str, ...]:
        selector = self.model.hints.selector
        return (selector.column,) if selector and selector.are_causes else ()

    @property
    def _factors(self) -> tuple[str, ...]:
        """Columns of numbers that the model takes as labels."""
        return ()

    @property
    def design_columns(self) -> list[str]:
        """The covariates that were set before the test."""
        return [name for name in self.model._variables if name not in self._cause_column]

    def resampled(
        self, data: Sample, rng: np.random.Generator, replicates: int, strata: Sequence[str] | None
    ) -> Batch:
        names = natural_strata(data, self.design_columns, self._factors) if strata is None else strata
        return resample_units(data, rng, replicates, names)

    def starting_values(self) -> Params:
        mean, sd = typical_times(self.data)
        support, edges = self.model.definition.support, self._edges
        if support.lower not in edges:
            return {
                **self.hints.starting_values(mean, sd),
                **{name: 1.003 * edge for name, edge in edges.items()},
            }
        earliest = edges[support.lower]
        threshold = jnp.maximum(earliest - sd / 2, earliest / 2)
        ends = {name: threshold if name == support.lower else edge + sd / 2 for name, edge in edges.items()}
        return {**self.hints.starting_values(jnp.maximum(mean - threshold, sd), sd), **ends}

    def log_time_scales(self) -> tuple[Array, Array]:
        if self.hints.selector:
            return _time_powers_of_laws(self.model), jnp.log(typical_times(self.data)[0])
        if self.model.definition.support.parameters:  # no single parameter can then follow a change of unit
            known = dict(self.hints.time_powers)
            return np.array([known.get(name, 0) for name in self.model.parameters]), jnp.log(
                typical_times(self.data)[0]
            )
        return _time_powers(self.model), jnp.log(typical_times(self.data)[0])

    def evaluate(self, params: Params) -> Array:
        return sum(self._total(term, params) for term in self.terms())

    def terms(self) -> list[Term]:
        terms = list(self.criterion(self.data))
        return [by_cause(term) for term in terms] if self._cause_column else terms

    def _row_inputs(self, term: Term) -> list[Array]:
        """The columns on which a row's parameters depend."""
        selector = self.model.hints.selector
        return [jnp.asarray(term.covariates[selector.column].codes, float)] if selector else []

    def _shared(self, params: Params) -> Params:
        """What the parameters of all rows are made from."""
        return params

    def _shared_at(self, space: Space, point: Sequence[Array]) -> Params:
        return {**self.model.fixed, **space.constrain(point)}

    def _at_row(self, shared: Params, inputs: Sequence[Array]) -> Params:
        return {**shared, SELECTED: inputs[0]} if inputs else shared

    def by_row(self, term: Term, params: Params) -> Array:
        """A term's function at each of its rows."""
        shared, definition = self._shared(params), self.model.definition
        at = lambda row, inputs: term.function(definition, self._at_row(shared, inputs), *row)
        return jax.vmap(at)(term.columns, self._row_inputs(term))

    def pointwise(self, params: Params) -> Array:
        """The log-likelihood of one unit of each row, with the kinds end to end."""
        parts = []
        for kind, rows in self.data.rows.items():
            single = self.with_data(
                Sample.of_rows({kind: rows._replace(count=jnp.ones_like(rows.time))}), batched=False
            )
            parts.append(
                sum(
                    jnp.where(t.weights == 0, 0, t.weights * single.by_row(t, params)) for t in single.terms()
                )
            )
        return jnp.concatenate(parts)

    def _total(self, term: Term, params: Params) -> Array:
        values = self.by_row(term, params)
        return jnp.sum(
            values if term.weights is None else jnp.where(term.weights == 0, 0, term.weights * values)
        )

    @property
    def _takes_rows(self) -> bool:
        """Whether derivatives are taken row by row, and not of the whole sum."""
        return len(self.ranges) <= derivatives.UNROLLED_DIMENSION

    @property
    def has_error_bounds(self) -> bool:
        return self._takes_rows

    def expander(self, wanted: Wanted = Wanted.CHECKED) -> Expand:
        if not self._takes_rows:
            return super().expander(wanted)
        return self.expander_of(with_censoring_joined(self.terms()), wanted)

    def expander_of(self, terms: Iterable[Term], wanted: Wanted = Wanted.CHECKED) -> Expand:
        """`expander`, for a sum of any terms."""
        # Transposed here, once, rather than in every iteration of a solver.
        rows_first: list[Any] = [
            (term, *jax.tree.map(jnp.transpose, ([*term.columns, *self._row_inputs(term)], term.weights)))
            for term in terms
        ]
        definition, edges = self.model.definition, self._edges

        def at_row(term: Term, point: Any, *row: Array) -> Array:
            # A row's last entries are its sample's edges, which differ between the replicates of a batch.
            own, count = len(term.columns), len(row) - len(edges)
            space = narrowed(self.ranges, definition.support, dict(zip(edges, row[count:])))
            shared = jax.tree.map(exact, self._shared_at(space, point))
            return term.function(definition, self._at_row(shared, row[own:count]), *row[:own])

        def expand(u: Array, order: int) -> Expansion:
            parts = []
            for term, columns, weights in rows_first:
                columns = [*columns, *(jnp.broadcast_to(edge, columns[0].shape) for edge in edges.values())]
                parts.append(
                    derivatives.summed_partials(partial(at_row, term), u, order, columns, weights, wanted)
                )
            return derivatives.assemble(parts, u, order)

        return expand


def _time_powers_of_laws(family: Family) -> Array:
    assert family.hints.selector
    powers: dict[str, Array] = {}
    for law in family.hints.selector.laws:
        own = Family(law, {name: value for name, value in family.fixed.items() if name in law.space.names})
        powers |= dict(zip(own.parameters, _time_powers(own))) if own.parameters else {}
    return jnp.stack([powers[name] for name in family.parameters])


def _time_powers(family: Family) -> Array:
    """For each coordinate: 1 if it is a log scale, -1 if it is a log rate, and 0 otherwise.

    Found by trial, so that it needs no hint: stretching time by e must equal moving the coordinate by ±1.
    """
    space, d = family.space, len(family.space)
    times = jnp.array([0.6, 1.3])

    def log_density(u: Array, x: Array) -> Array:
        params = {**family.fixed, **space.constrain(u)}
        return jax.vmap(lambda t: family.definition.logpdf(t, params) + jnp.log(t))(x)

    base = 0.2 + 0.1 * np.arange(d)
    moved = jax.vmap(log_density, (0, None))(
        jnp.asarray(base + np.vstack([np.eye(d), -np.eye(d)])), math.e * times
    )
    same = (abs(moved - log_density(jnp.asarray(base), times)[None]) < 1e-5).all(1).astype(times.dtype)
    return lax.stop_gradient(same[:d] - same[d:])
