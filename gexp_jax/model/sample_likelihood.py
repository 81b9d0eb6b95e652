"""The likelihood of a family for a sample of lifetimes."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.data.covariates import Factor
from gexp_jax.data.sample import Sample, typical_times
from gexp_jax.data.schemes.constructors import Complete
from gexp_jax.data.schemes.other_designs import Records
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.data.unit_resampling import natural_strata, resample_units
from gexp_jax.errors import SpecificationError
from gexp_jax.families.checking import at_estimate
from gexp_jax.families.definition import SELECTED, Hints, Selector
from gexp_jax.families.family import Family
from gexp_jax.families.support import Params
from gexp_jax.model.covariate_columns import as_factor, covariate_table
from gexp_jax.model.likelihood import Likelihood, Ridges
from gexp_jax.model.sample_for_model import sample_for
from gexp_jax.model.selection import cause_column_of, with_selection
from gexp_jax.model.support_limits import edges_of, has_infinite_density, narrowed, require_inside
from gexp_jax.model.terms import Term, by_cause, terms_of, total_of, with_censoring_joined
from gexp_jax.model.unit_of_time import powers_of_time
from gexp_jax.numerics.arrays import Array, Points, Real
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.derivatives import Expand, Expansion, Wanted
from gexp_jax.numerics.marks import exact
from gexp_jax.numerics.pytree import is_traced, pytree, static
from gexp_jax.numerics.space import Space

_JUST_BEYOND = 1.003
"""A free upper end of the support starts at this multiple of the latest time, if the lower end is known."""


class _TermColumns(NamedTuple):
    """A term's arrays, with the rows on the first axis as the derivatives take them."""

    columns: list[Array]  # the term's times, and then what each row's parameters depend on
    weights: Array | None


@pytree
class SampleLikelihood(Likelihood):
    """A sum over the rows of a sample, with one term for each kind of observation.

    With another `criterion` it is a sum of other terms, such as those of a distance.
    """

    model: Family
    data: Sample
    own_scale: bool = static(default=False)  # whether the coordinates are the parameters themselves
    criterion: Callable[[Sample], Iterable[Term]] = static(default=terms_of)

    @classmethod
    def bind(cls, family: Family, data: Any) -> tuple[Likelihood, Scheme | None]:
        """The scheme is kept apart, and a single sample is padded, so that neither causes a compilation."""
        batched = isinstance(data, Batch)
        sample = with_selection(sample_for(family, data), family.hints.selector)
        if not batched:
            sample = sample.padded()
        require_inside(family, sample, batched)
        return cls(family, Sample.of_rows(sample.rows), family.space, batched), sample.scheme

    # The coordinates.

    @property
    def _edges(self) -> dict[str, Array]:
        """The observation at which each free end of the support must stop."""
        if self.own_scale:
            return {}
        return edges_of(self.data, self.model.definition.support, self.ranges.names)

    @property
    def space(self) -> Space:
        return narrowed(self.ranges, self.model.definition.support, self._edges)

    def in_own_scale(self) -> Likelihood:
        return replace(self, ranges=super().in_own_scale().ranges, own_scale=True)

    # The value. A regression overrides the four methods that give each row its parameters.

    def terms(self) -> list[Term]:
        terms = list(self.criterion(self.data))
        if cause_column_of(self.model) is None:
            return terms
        return [by_cause(term) for term in terms]

    def evaluate(self, params: Params) -> Array:
        return total_of(jnp.sum(term.weighted(self.by_row(term, params))) for term in self.terms())

    def by_row(self, term: Term, params: Params) -> Array:
        """A term's function at each of its rows."""
        shared = self._shared_values(params)

        def of_row(times: Sequence[Array], inputs: Sequence[Array]) -> Array:
            return term.function(self.model.definition, self._params_of_row(shared, inputs), *times)

        return jax.vmap(of_row)(term.columns, self._row_inputs(term))

    def pointwise(self, params: Params) -> Array:
        """The log-likelihood of one unit of each row. The kinds of observation follow one another."""
        parts = []
        for kind, rows in self.data.rows.items():
            one_of_each = Sample.of_rows({kind: rows._replace(count=jnp.ones_like(rows.time))})
            single = self.with_data(one_of_each, batched=False)
            parts.append(total_of(term.weighted(single.by_row(term, params)) for term in single.terms()))
        return jnp.concatenate(parts)

    def _row_inputs(self, term: Term) -> list[Array]:
        """The columns on which a row's parameters depend."""
        selector = self.model.hints.selector
        if selector is None:
            return []
        column = covariate_table(term)[selector.column]
        assert isinstance(column, Factor)
        return [jnp.asarray(column.codes, float)]

    def _shared_values(self, params: Params) -> Params:
        """The values that all rows share, from which `_params_of_row` makes the parameters of each."""
        return params

    def _shared_values_at(self, space: Space, point: Sequence[Array]) -> Params:
        """`_shared_values`, at a point in the coordinates of a space."""
        return {**self.model.fixed, **space.constrain(point)}

    def _params_of_row(self, shared: Params, inputs: Sequence[Array]) -> Params:
        if not inputs:
            return shared
        return {**shared, SELECTED: inputs[0]}

    # The derivatives.

    @property
    def _differentiates_by_row(self) -> bool:
        """Whether derivatives are taken row by row, and not of the whole sum."""
        return len(self.ranges) <= derivatives.UNROLLED_DIMENSION

    @property
    def has_error_bounds(self) -> bool:
        return self._differentiates_by_row

    def expander(self, wanted: Wanted = Wanted.CHECKED) -> Expand:
        if not self._differentiates_by_row:
            return super().expander(wanted)
        return self.expander_of(with_censoring_joined(self.terms()), wanted)

    def _rows_first(self, term: Term) -> _TermColumns:
        return jax.tree.map(
            jnp.transpose, _TermColumns([*term.columns, *self._row_inputs(term)], term.weights)
        )

    def expander_of(self, terms: Iterable[Term], wanted: Wanted = Wanted.CHECKED) -> Expand:
        """`expander`, for a sum of any terms."""
        # The arrays are transposed here, once, rather than in every iteration of a solver.
        prepared = [(term, self._rows_first(term)) for term in terms]
        definition, edges = self.model.definition, self._edges

        def of_row(term: Term, point: Sequence[Array], *row: Array) -> Array:
            # A row ends with its sample's edges, which differ between the replicates of a batch.
            first_input, first_edge = len(term.columns), len(row) - len(edges)
            times, inputs, row_edges = row[:first_input], row[first_input:first_edge], row[first_edge:]
            space = narrowed(self.ranges, definition.support, dict(zip(edges, row_edges)))
            shared = jax.tree.map(exact, self._shared_values_at(space, point))
            return term.function(definition, self._params_of_row(shared, inputs), *times)

        def expand(u: Points, order: int) -> Expansion:
            parts = []
            for term, (columns, weights) in prepared:
                columns = [*columns, *(jnp.broadcast_to(edge, columns[0].shape) for edge in edges.values())]
                function = partial(of_row, term)
                parts.append(derivatives.summed_partials(function, u, order, columns, weights, wanted))
            return derivatives.assemble(parts, u, order)

        return expand

    # The data.

    @property
    def size(self) -> int:
        return sum(rows.time.shape[-1] for rows in self.data.rows.values())

    def units(self, axes: int) -> Real:
        return self.data.n

    def observed(self, scheme: Scheme | None) -> Sample:
        sample = Sample.of_rows(self.data.rows, scheme)
        if self.batched or is_traced(sample):
            return sample
        return sample.trimmed()

    def design(self, scheme: Scheme | None, user: str) -> Scheme:
        if self.data.is_truncated and not _may_truncate(scheme):
            raise SpecificationError(f"{user} needs a scheme, and none describes left truncation, or right.")
        if scheme is not None:
            return scheme
        if set(self.data.rows) != {"exact"}:
            raise SpecificationError(
                f"{user} must know how the data were censored: pass scheme=, from gx.schemes."
            )
        return Complete()

    @property
    def factor_columns(self) -> tuple[str, ...]:
        """Columns of numbers that the model takes as labels."""
        return ()

    @property
    def design_columns(self) -> list[str]:
        """The covariates that were set before the test, as a cause of failure is not."""
        return [name for name in self.model._variables if name != cause_column_of(self.model)]

    def resampled(
        self, data: Sample, rng: np.random.Generator, replicates: int, strata: Sequence[str] | None
    ) -> Batch:
        if strata is None:
            strata = natural_strata(data, self.design_columns, self.factor_columns)
        return resample_units(data, rng, replicates, strata)

    def log_time_scales(self) -> tuple[Array, Real]:
        mean, _ = typical_times(self.data)
        return powers_of_time(self.model), jnp.log(mean)

    # What helps the search for a maximum.

    @property
    def _is_true_likelihood(self) -> bool:
        """What a family knows about the shape of its likelihood does not hold for another criterion."""
        return self.criterion is terms_of

    @property
    def hints(self) -> Hints:
        if self._is_true_likelihood:
            return self.model.hints
        return self.model.hints._replace(unimodal=False)

    @property
    def effort(self) -> int:
        if set(self.data.rows) == {"exact"}:
            return 1
        return self.model.tail_effort

    def starting_values(self) -> Params:
        mean, sd = typical_times(self.data)
        lower_end, edges = self.model.definition.support.lower, self._edges
        if not isinstance(lower_end, str) or lower_end not in edges:
            ends = {name: _JUST_BEYOND * edge for name, edge in edges.items()}
            return {**self.hints.starting_values(mean, sd), **ends}
        earliest = edges.pop(lower_end)
        threshold = jnp.maximum(earliest - sd / 2, earliest / 2)
        ends = {name: edge + sd / 2 for name, edge in edges.items()}
        mean_excess = jnp.maximum(mean - threshold, sd)
        return {**self.hints.starting_values(mean_excess, sd), lower_end: threshold, **ends}

    def rate_for_unit_median(self, params: Params) -> Array:
        at_unit_rate = {**params, str(self.hints.rate): 1.0}
        return self.model.definition.inverse_logcdf(jnp.asarray(math.log(0.5)), at_unit_rate)

    def ridges(self) -> Ridges:
        if not self._is_true_likelihood:
            return Ridges()
        limits = []
        for limit in self.hints.limits:
            law = limit._reached(self.model.fixed)
            if law is not None:
                limits.append((limit, replace(self, model=law, ranges=law.space)))
        # Without a failure time, or with truncation, only part of the law is seen, and more ridges open.
        has_failure_time = "exact" in self.data.rows or "narrow" in self.data.rows
        return Ridges(limits, self.hints.all_limits and has_failure_time and not self.data.is_truncated)

    def is_unbounded(self) -> bool:
        return self._is_true_likelihood and "exact" in self.data.rows and has_infinite_density(self.model)

    @property
    def has_separate_parts(self) -> bool:
        return self.model.hints.selector is not None and not self._edges

    def runaway_directions(self, curvature: np.ndarray, is_running: np.ndarray) -> np.ndarray:
        """If a parameter of just one group or cause runs away, so may the others of just that one."""
        selector = self.model.hints.selector
        assert selector is not None
        is_in_law = np.array([np.isin(self.space.names, law.space.names) for law in selector.laws])
        is_unshared = is_in_law & (is_in_law.sum(0) == 1)
        law_runs = (is_unshared & is_running).any(1)
        return np.eye(len(is_running))[:, is_unshared[law_runs].any(0)]

    def remarks(self, params: Params) -> list[str]:
        remarks = at_estimate(self.model.definition, params, self.data.table, lambda: self.model.name)
        selector = self.hints.selector
        if selector is not None:
            absent = _levels_without_failure(self.observed(None), selector)
            remarks += [f"There is no failure with {selector.column} = {level}." for level in absent]
        return remarks


def _may_truncate(scheme: Scheme | None) -> bool:
    """Of the built-in schemes only records give truncated rows. A user's scheme may give any."""
    if scheme is None:
        return False
    return isinstance(scheme, Records) or not scheme._is_built_in()


def _levels_without_failure(sample: Sample, selector: Selector) -> list[str]:
    has_failed = np.isfinite(sample.table()["upper"])
    seen = as_factor(sample._columns()[selector.column]).codes[has_failed]
    return [level for code, level in enumerate(selector.levels) if code not in seen]
