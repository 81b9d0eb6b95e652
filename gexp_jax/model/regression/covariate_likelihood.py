"""The likelihood of a regression.

Its coordinates are the coefficients of orthonormal columns, so that neither the result nor its accuracy
depends on a covariate's unit or origin. Each row holds those columns among its covariates, by `design_key`.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.batch import Batch, compacted
from gexp_jax.data.covariates import ROW, SAMPLE, Covariates, Factor, labels_of
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import DataError
from gexp_jax.families.definition import SELECTED
from gexp_jax.families.support import Params
from gexp_jax.model.covariate_columns import covariate_table, numbers_named
from gexp_jax.model.likelihood import LEVEL_CURVATURE, IsolatedParameter, Likelihood, Ridges
from gexp_jax.model.priors.prior import Prior
from gexp_jax.model.regression.chain_rule import in_coefficients
from gexp_jax.model.regression.column_moments import ColumnMoments
from gexp_jax.model.regression.formula_text import read_formula
from gexp_jax.model.regression.orthonormal_basis import (
    Basis,
    basis_of,
    free_columns,
    isolating_reflection,
    moving_the_same_rows,
    orthonormal_columns,
)
from gexp_jax.model.regression.regression_model import Regression, RegressionDesign, design_key, is_design_key
from gexp_jax.model.regression.regression_prior import for_regression
from gexp_jax.model.sample_for_model import sample_for
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.model.selection import NOT_SELECTED, with_selection
from gexp_jax.model.support_limits import require_inside
from gexp_jax.model.terms import Term, total_of
from gexp_jax.numerics.arrays import Array, Points, Real
from gexp_jax.numerics.blocks import at_once
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.derivatives import Expand, Expansion, Wanted
from gexp_jax.numerics.compiler.rounding import where_computable
from gexp_jax.numerics.linked_space import Blocks, LinkedSpace, times_blocks
from gexp_jax.numerics.pytree import host, is_traced, pytree
from gexp_jax.numerics.space import Space

_ROWS_IN_CACHE = 1024
"""With many coefficients the rows are summed in chunks of this size, which stay in the processor's cache."""
_FIRST_LOOK = 9
"""So many rows show, for most columns of numbers, that they have more than two values."""


class _TermRows(NamedTuple):
    """The arrays of one term, or of a chunk of its rows."""

    times: tuple[Array, ...]
    inputs: list[Array]  # the orthonormal columns, and then the code of the group or cause if there is one


def _with_needed_covariates(sample: Sample, model: Regression) -> Sample:
    """The sample with only the covariates that the model reads, and those that number its rows."""
    needed = (ROW, SAMPLE, *model._variables)
    kinds = {}
    for kind, rows in with_selection(sample, model.hints.selector).rows.items():
        given = {
            name: column for name, column in covariate_table(sample.rows[kind]).items() if name in needed
        }
        kinds[kind] = rows._replace(covariates={**given, **covariate_table(rows)})
    return Sample.of_rows(kinds)


def _with_orthonormal_columns(design: RegressionDesign, basis: Basis, batched: bool) -> Sample:
    sample = _with_needed_covariates(design.sample, design.model)
    if not batched:
        sample = sample.padded()
    kinds, first = {}, 0
    for kind, rows in sample.rows.items():
        last = first + design.sample.rows[kind].time.shape[-1]
        columns: list[np.ndarray] = []
        for matrix, free in zip(design.matrices, free_columns(design.model)):
            columns.extend(orthonormal_columns(matrix[..., first:last, :], basis, free, rows.time.shape[-1]))
        by_key = {design_key(j): column for j, column in enumerate(columns)}
        kinds[kind] = rows._replace(covariates={**covariate_table(rows), **by_key})
        first = last
    return Sample.of_rows(kinds)


def _without_uncounted_rows(sample: Sample, batched: bool) -> Sample:
    if is_traced(sample):
        return sample
    if batched:
        return compacted(sample)
    return sample.trimmed()


def _without_design(table: Covariates) -> Covariates | None:
    given = {name: column for name, column in table.items() if not is_design_key(name)}
    if not given:
        return None
    return given


@pytree
class CovariateLikelihood(SampleLikelihood):
    """A `SampleLikelihood` in which each row has parameters of its own."""

    model: Regression  # type: ignore[assignment]  # it offers all that the base class asks of a Family
    basis: Basis = field(kw_only=True)

    @classmethod
    def bind(cls, model: Any, data: Any) -> tuple[Likelihood, Scheme | None]:
        sample, batched = sample_for(model, data), isinstance(data, Batch)
        if is_traced([rows.covariates for rows in sample.rows.values()]):
            raise DataError(
                "Formulas are worked out before tracing, so covariates cannot be arguments of jit."
            )
        design = model._design_for(_without_uncounted_rows(sample, batched))
        basis = basis_of(design.model)
        ready = _with_orthonormal_columns(design, basis, batched)
        require_inside(design.model.family, ready, batched)
        return cls(design.model, ready, design.model.space, batched, basis=basis), design.sample.scheme

    @property
    def baseline(self) -> SampleLikelihood:
        """The likelihood of the same data under the plain family, without its formulas."""
        return SampleLikelihood(self.model.family, self.data, self.model.family.space, self.batched)

    # The coordinates.

    @property
    def _column_names(self) -> list[str]:
        """The names of all the coefficients, fixed or not, in the order of the design's columns."""
        return [name for _, names in self.model.coefficients() for name in names]

    def _design_keys(self, coefficients: Iterable[str]) -> list[str]:
        names = self._column_names
        return [design_key(names.index(name)) for name in coefficients]

    @property
    def _blocks(self) -> Blocks:
        """Where each formula's coefficients start and stop among the free parameters."""
        return tuple((places[0], places[-1] + 1) for _, places in free_columns(self.model) if places)

    @property
    def _is_orthonormal(self) -> bool:
        """Whether the coordinates are those of the basis.

        They are not if a prior has narrowed a coefficient's range, or added a parameter.
        """
        if self.own_scale or self.ranges.names != self.model.parameters:
            return False
        ranges = self.ranges.constraints
        return all(valid.is_real for start, stop in self._blocks for valid in ranges[start:stop])

    @property
    def space(self) -> Space:
        space = super().space
        if not self._is_orthonormal:
            return space
        return LinkedSpace(space.names, space.constraints, self._blocks, *self.basis)

    def isolating(self, name: str) -> IsolatedParameter:
        index = self.ranges.index(name)
        if not any(start <= index < stop for start, stop in self._blocks):
            return super().isolating(name)
        basis, data = host((self.basis, self.data))
        reflection, factor = isolating_reflection(basis, index)
        free = [coefficient for coefficient in self._column_names if coefficient in self.ranges.names]
        keys, places = self._design_keys(free), list(map(self.ranges.index, free))

        def reflected(table: Mapping[str, np.ndarray]) -> Covariates:
            columns = np.tensordot(reflection[np.ix_(places, places)], [table[key] for key in keys], 1)
            return {**table, **dict(zip(keys, columns))}

        new_basis = Basis(basis.matrix @ reflection, reflection @ basis.inverse, basis.log_determinant)
        likelihood = replace(self, data=data._with_covariates(reflected), basis=new_basis)
        return IsolatedParameter(likelihood, reflection, factor)

    # Each row's parameters.

    def _row_inputs(self, term: Term) -> list[Array]:
        table = covariate_table(term)
        design = [numbers_named(table, design_key(j)) for j in range(len(self._column_names))]
        return [*design, *super()._row_inputs(term)]

    def _shared_values(self, params: Params) -> Params:
        """The parameters, with the coefficients of the orthonormal columns in place of the user's."""
        names = self.model.parameters
        in_basis = times_blocks(
            self.basis.inverse, self._blocks, [cast(Array, params[name]) for name in names]
        )
        return {**params, **dict(zip(names, in_basis))}

    def _shared_values_at(self, space: Space, point: Sequence[Array]) -> Params:
        values = {**self.model.fixed, **Space(space.names, space.constraints).constrain(point)}
        if self._is_orthonormal:
            return values
        return self._shared_values(values)

    def _params_of_row(self, shared: Params, inputs: Sequence[Array]) -> Params:
        _, params = self.model._law_at(shared, inputs)
        return params

    # The derivatives. With many coefficients they are taken in the linear predictors.

    @property
    def _differentiates_by_row(self) -> bool:
        has_linear_predictors = not self._edges and (self._is_orthonormal or self.own_scale)
        return super()._differentiates_by_row or has_linear_predictors

    def expander_of(self, terms: Iterable[Term], wanted: Wanted = Wanted.CHECKED) -> Expand:
        if len(self.ranges) <= derivatives.UNROLLED_DIMENSION:
            return super().expander_of(terms, wanted)
        terms = list(terms)
        arrays = [(_TermRows(term.columns, self._row_inputs(term)), term.weights) for term in terms]

        def at_one_point(
            point: Array, arrays: list[tuple[_TermRows, Array | None]], order: int
        ) -> list[Array]:
            parts = []
            for term, (rows, weights) in zip(terms, arrays):
                of_chunk = functools.partial(self._by_predictors, point, term, order, wanted)
                parts.append(derivatives.summed_in_chunks(of_chunk, rows, weights, at_once(_ROWS_IN_CACHE)))
            value_error, value, *tensors = (total_of(of_terms) for of_terms in zip(*parts))
            if wanted is Wanted.CHECKED:
                value = where_computable(value, value_error)
            return [value, *tensors]

        def expand(u: Points, order: int) -> Expansion:
            mapped: Callable[..., list[Array]] = functools.partial(at_one_point, order=order)
            for lane in range(-1, -u.ndim, -1):
                is_replicate = self.batched and lane == -1
                if is_replicate:
                    mapped = jax.vmap(mapped, (lane, 0), lane)
                else:
                    mapped = jax.vmap(mapped, (lane, None), lane)
            return Expansion(*mapped(u, arrays))

        return expand

    def _linear_form(
        self, names: Sequence[str], design: Mapping[str, Array], ones: Array
    ) -> tuple[Array, Real]:
        """For one predictor: the columns of its free coefficients, and what its fixed coefficients add."""
        free = [name for name in names if name in self.ranges.names]
        offset = sum(self.model.fixed[name] * design.get(name, ones) for name in names if name not in free)
        if not free:
            return ones[None][:0], offset
        matrix = jnp.stack([design.get(name, ones) for name in free])
        if not self.own_scale:
            return matrix, offset
        places = [self.ranges.index(name) for name in free]
        return self.basis.inverse[np.ix_(places, places)].T @ matrix, offset

    def _by_predictors(
        self, u: Array, term: Term, order: int, wanted: Wanted, chunk: tuple[_TermRows, Array | None]
    ) -> list[Array]:
        """For a chunk of rows: a bound on the error of the value, then the value and each derivative.

        Every parameter of the family counts as a linear predictor. One that has no formula is its own
        coefficient, with a column of ones.
        """
        (times, inputs), weights = chunk
        model, ones = self.model, jnp.ones_like(times[0])
        design = dict(zip(self._column_names, inputs))
        coefficients = dict(model.coefficients())
        names = model.family.parameters
        matrices, offsets = zip(*(self._linear_form(coefficients.get(n, (n,)), design, ones) for n in names))
        points = jnp.split(u, np.cumsum(list(map(len, matrices[:-1])), dtype=int))
        predictors = jnp.stack([b @ matrix + offset for b, matrix, offset in zip(points, matrices, offsets)])

        ranges = {name: model.definition.space[name] for name in names}
        ranges.update({name: self.ranges[name] for name in names if name not in coefficients})
        links = Space.of(ranges)

        def of_row(point: Sequence[Array], row: _TermRows) -> Array:
            params = {**model.family.fixed, **links.constrain(point)}
            if row.inputs:
                params[SELECTED] = row.inputs[0]
            return term.function(model.definition, params, *row.times)

        rows = _TermRows(times, inputs[len(design) :])
        partials = derivatives.partials(of_row, predictors, order, rows, True, wanted)
        if weights is not None:
            partials = derivatives.weighted_partials(partials, weights, wanted)
        if wanted is Wanted.ERRORS:
            matrices = tuple(map(abs, matrices))
        value_error = jnp.sum(partials.get(derivatives.VALUE_ERROR, 0.0))
        return [value_error, *(in_coefficients(partials, matrices, degree) for degree in range(order + 1))]

    # The data.

    def observed(self, scheme: Scheme | None) -> Sample:
        return super().observed(scheme)._with_covariates(_without_design)

    @property
    def factor_columns(self) -> tuple[str, ...]:
        return tuple(name for _, text in self.model.formulas for name in read_formula(text).factors)

    # What priors need.

    def adapted_prior(self, prior: Prior) -> Prior:
        return for_regression(prior, self.model, self._moments_by_sample)

    def _moments_by_sample(self) -> tuple[ColumnMoments, ...] | None:
        """Each sample's own column moments, so that it has the prior that it would have alone.

        The result is None unless these data are the whole batch that the model learned from.
        """
        learned = self.model._learned
        if not self.batched or is_traced([(rows.count, rows.covariates) for rows in self.data.rows.values()]):
            return None
        if not learned.knows_the_samples_of(self.data):
            return None
        sample = host(self.observed(None))
        if not np.array_equal(sample._columns()[SAMPLE][:, 0], np.arange(learned.samples)):
            return None
        weights = np.concatenate([rows.weights for rows in sample.rows.values()], -1)
        stacked = []
        for matrices, names in zip(learned.matrices(sample), self.model.columns):
            each = [ColumnMoments.of(matrix, counts, names) for matrix, counts in zip(matrices, weights)]
            stacked.append(ColumnMoments(*map(np.stack, zip(*each))))
        return tuple(stacked)

    # What helps the search for a maximum.

    def starting_values(self) -> Params:
        """Coefficients that give every unit the plain family's starting values, as nearly as they can."""
        values, fixed = dict(self.baseline.starting_values()), self.model.fixed
        for (name, coefficients), moments in zip(self.model.coefficients(), self.model.moments):
            predictor: Real = 0.0
            if name in values:
                predictor = self.model.definition.space[name].unconstrain(jnp.asarray(values.pop(name)))
            offset = sum(
                fixed[each] * moments.centre[j] for j, each in enumerate(coefficients) if each in fixed
            )
            for j, coefficient in enumerate(coefficients):
                values[coefficient] = moments.constant[j] * (jnp.nan_to_num(predictor) - offset)
        return values

    def ridges(self) -> Ridges:
        return Ridges()

    def is_unbounded(self) -> bool:
        return self.baseline.is_unbounded()

    @property
    def has_separate_parts(self) -> bool:
        return self._is_orthonormal and not self._edges

    def runaway_directions(self, curvature: np.ndarray, is_running: np.ndarray) -> np.ndarray:
        kinds = host(list(self.data.rows.values()))
        levelled_off = LEVEL_CURVATURE * abs(np.diagonal(curvature)).max()
        directions = [np.empty((len(curvature), 0))]
        for start, stop in self._blocks:
            keys = self._design_keys(self.ranges.names[start:stop])
            design = np.hstack([[rows.covariates[key][rows.weights > 0] for key in keys] for rows in kinds]).T
            sizes, axes = np.linalg.eigh(curvature[start:stop, start:stop])
            in_block = moving_the_same_rows(design, axes[:, abs(sizes) <= levelled_off])
            directions.append(np.eye(len(curvature))[:, start:stop] @ in_block)
        return np.hstack(directions)

    def remarks(self, params: Params) -> list[str]:
        kinds = host(dict(self.data.rows))
        remarks = [
            f"The group with {name} = {level} has no failures, so the data only bound its lifetimes "
            "from below."
            for name in self.design_columns
            for level in _groups_without_failure(kinds, name, is_factor=name in self.factor_columns)
        ]
        if self.model.definition.parts.stated:  # a user's formulas are checked at the mean covariates
            means = [moments.centre for moments in host(self.model.moments)]
            _, at_means = self.model._law_at(params, np.concatenate([*means, [NOT_SELECTED]]))
            typical = {name: value for name, value in host(at_means).items() if name != SELECTED}
            remarks += self.baseline.remarks(typical)
        return remarks


def _groups_without_failure(kinds: Mapping[str, Rows], name: str, *, is_factor: bool) -> list[Any]:
    """The levels of a covariate at which no unit failed. Numbers form groups only if they have two values."""
    parts = [covariate_table(rows)[name] for rows in kinds.values()]
    first = parts[0]
    if not is_factor and not isinstance(first, Factor) and len(set(first[:_FIRST_LOOK].tolist())) > 2:
        return []
    column = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    if not is_factor and not isinstance(column, Factor) and len(np.unique(column)) != 2:
        return []
    labels = labels_of(column)
    is_counted = np.concatenate([rows.weights > 0 for rows in kinds.values()])
    has_failed = np.concatenate([(rows.weights > 0) & (kind != "right") for kind, rows in kinds.items()])
    levels = dict.fromkeys(labels[is_counted].tolist())
    return [level for level in levels if not has_failed[labels == level].any()]
