"""The likelihood of a regression.

Its coordinates are the coefficients of orthonormal columns, so that nothing depends on a covariate's unit or
origin, or suffers from it. Each row holds those columns among its covariates, as "@0", "@1", ...
"""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.data.batch import Batch, compacted
from gexp_jax.data.covariates import ROW, SAMPLE, Factor, labels_of
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import DataError
from gexp_jax.families.definition import SELECTED, Params
from gexp_jax.model.likelihood import LEVEL_CURVATURE, Likelihood, Ridges
from gexp_jax.model.regression.design_matrix import require_independent
from gexp_jax.model.regression.formula_text import read_formula
from gexp_jax.model.regression.regression_model import ColumnMoments, Regression, sample_for
from gexp_jax.model.regression.regression_prior import for_regression
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.model.selection import with_selection
from gexp_jax.model.support_limits import require_inside
from gexp_jax.model.terms import Term
from gexp_jax.numerics.blocks import at_once
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.derivatives import Expand, Expansion, Wanted
from gexp_jax.numerics.compiler.rounding import where_computable
from gexp_jax.numerics.linked_space import Blocks, LinkedSpace, times_blocks
from gexp_jax.numerics.pytree import Array, host, is_traced, pytree
from gexp_jax.numerics.space import Space

_ROWS_IN_CACHE = 1024
_UNMOVED = 1e-4  # a row's predictor, by a step of 1; the columns are orthonormal, so most move by about 1
_NO_RANK = 1e-10  # a singular value, as a share of the largest


class Basis(NamedTuple):
    """Over all the free parameters: the coefficients are `matrix` times the coordinates."""

    matrix: Array
    inverse: Array
    log_determinant: Array


def _free_blocks(model: Regression) -> Iterator[tuple[list[int], list[int]]]:
    """For each formula: the positions of its free columns, and of their coefficients among the free ones."""
    free = model.parameters
    for _, names in model.coefficients():
        yield (
            [j for j, name in enumerate(names) if name in free],
            [free.index(name) for name in names if name in free],
        )


def _basis(model: Regression) -> Basis:
    inverse = np.eye(len(model.parameters))
    for moments, (columns, places) in zip(model._learned.moments, _free_blocks(model)):
        if places:
            root: Any = np.linalg.qr(np.vstack([moments.centre, moments.root])[:, columns], "r")
            require_independent(root, [model.parameters[j] for j in places])
            inverse[np.ix_(places, places)] = root * np.sign(np.diagonal(root))[:, None]
    return Basis(np.linalg.inv(inverse), inverse, -np.log(np.diagonal(inverse)).sum())


def _turned(matrix: np.ndarray, change: np.ndarray, length: int) -> np.ndarray:
    """The columns of `matrix @ change`, on the first axis, padded to a length with their first row."""
    *lanes, count, width = matrix.shape
    columns = np.empty((width, *lanes, length))
    np.matmul(change.T, np.swapaxes(matrix, -1, -2), out=np.moveaxis(columns, 0, -2)[..., :count])
    columns[..., count:] = columns[..., :1]
    return columns


def _moving_the_same_rows(design: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """The directions that leave exactly as they are those rows which the rough ones leave nearly so."""
    if not rough.size:
        return rough
    still = design[np.linalg.norm(design @ rough, axis=1) < _UNMOVED]
    _, sizes, axes = np.linalg.svd(np.vstack([still, np.zeros((len(rough),) * 2)]), full_matrices=False)
    exact = axes[sizes <= _NO_RANK * sizes[0]].T
    return exact / np.maximum(abs(design @ exact).max(0, initial=0), 1)  # type: ignore[no-any-return]


@pytree
class CovariateLikelihood(SampleLikelihood):
    model: Any
    basis: Any = None

    @classmethod
    def bind(cls, model: Any, data: Any) -> tuple[Likelihood, Scheme | None]:
        sample, batched = sample_for(model, data), isinstance(data, Batch)
        if is_traced([rows.covariates for rows in sample.rows.values()]):
            raise DataError(
                "Formulas are worked out before tracing, so covariates cannot be arguments of jit."
            )
        sample = sample if is_traced(sample) else compacted(sample) if batched else sample.trimmed()
        model, matrices, sample = model._with_matrices(sample)
        basis, selector = _basis(model), model.hints.selector
        changes = [np.eye(matrix.shape[-1]) for matrix in matrices]
        for change, (columns, places) in zip(changes, _free_blocks(model)):
            change[np.ix_(columns, columns)] = basis.matrix[np.ix_(places, places)]
        kept = (ROW, SAMPLE, *model._variables)

        def wanted(table: Any) -> dict[str, Any]:
            return {name: column for name, column in (table or {}).items() if name in kept}

        selected = with_selection(sample, selector).rows
        ready = Sample.of_rows(
            {
                kind: own._replace(covariates=wanted(sample.rows[kind].covariates) | (own.covariates or {}))
                for kind, own in selected.items()
            }
        )
        ready = ready if batched else ready.padded()
        rows, first = {}, 0
        for kind, own in ready.rows.items():
            count = selected[kind].time.shape[-1]
            parts = (matrix[..., first : first + count, :] for matrix in matrices)
            design = (x for pair in zip(parts, changes) for x in _turned(*pair, own.time.shape[-1]))
            rows[kind] = own._replace(covariates=own.covariates | {f"@{j}": x for j, x in enumerate(design)})
            first += count
        ready = Sample.of_rows(rows)
        require_inside(model.family, ready, batched)
        return cls(model, ready, model.space, batched, basis=basis), sample.scheme

    @property
    def _blocks(self) -> Blocks:
        return tuple((places[0], places[-1] + 1) for _, places in _free_blocks(self.model) if places)

    @property
    def _is_linked(self) -> bool:
        """Not if a prior has narrowed a coefficient's range, or added a parameter."""
        plain = all(c.is_real for start, stop in self._blocks for c in self.ranges.constraints[start:stop])
        return plain and not self.own_scale and self.ranges.names == self.model.parameters

    @property
    def space(self) -> Space:
        space = super().space
        return (
            LinkedSpace(space.names, space.constraints, self._blocks, *self.basis)
            if self._is_linked
            else space
        )

    @property
    def baseline(self) -> SampleLikelihood:
        """Of the plain family, which knows the time scale."""
        return SampleLikelihood(self.model.family, self.data, self.model.family.space, self.batched)

    def along(self, name: str) -> tuple[Likelihood, Array, Array]:
        index = self.ranges.index(name)
        if not any(start <= index < stop for start, stop in self._blocks):
            return super().along(name)
        basis, data = host((self.basis, self.data))
        scale = np.linalg.norm(basis.matrix[index])
        normal = basis.matrix[index] / scale
        scale *= -(sign := np.copysign(1, normal[index]))
        normal[index] += sign
        turn = np.eye(len(normal)) - 2 * np.outer(normal, normal) / (
            normal @ normal
        )  # Householder's reflection
        keys, places = zip(
            *(
                (f"@{j}", self.ranges.index(n))
                for j, n in enumerate(self._column_names)
                if n in self.ranges.names
            )
        )

        def turned(table: Any) -> Any:
            return {
                **table,
                **dict(
                    zip(keys, np.tensordot(turn[np.ix_(places, places)], [table[key] for key in keys], 1))
                ),
            }

        new = Basis(basis.matrix @ turn, turn @ basis.inverse, basis.log_determinant)
        return replace(self, data=data._with_covariates(turned), basis=new), turn, scale

    def suited(self, prior: Any) -> Any:
        return for_regression(prior, self.model, self._moments_by_sample)

    def _moments_by_sample(self) -> tuple[ColumnMoments, ...] | None:
        """Each sample's own if the model learned from this batch, so that its prior is as it is alone."""
        model, data = self.model, self.data
        is_known = not is_traced([(rows.count, rows.covariates) for rows in data.rows.values()])
        if not (self.batched and is_known and model._learned.knows_the_samples_of(data)):
            return None
        sample = host(self.observed(None))
        weights = np.concatenate([rows.weights for rows in sample.rows.values()], -1)
        places = sample._columns()[SAMPLE][:, 0]
        if not np.array_equal(places, np.arange(model._learned.samples)):
            return None
        found = []
        for matrices, names in zip(model._matrices(sample), model.columns):
            each = [ColumnMoments.of(matrix, own, names) for matrix, own in zip(matrices, weights)]
            found.append(ColumnMoments(*map(np.stack, zip(*each))))
        return tuple(found)

    def ridges(self) -> Ridges:
        return Ridges()

    @property
    def has_separate_parts(self) -> bool:
        return self._is_linked and not self._edges

    def runaway_directions(self, curvature: np.ndarray, is_running: np.ndarray) -> np.ndarray:
        kinds, directions = host(list(self.data.rows.values())), []
        level = LEVEL_CURVATURE * abs(np.diagonal(curvature)).max()
        for start, stop in self._blocks:
            keys = [f"@{self._column_names.index(name)}" for name in self.ranges.names[start:stop]]
            design = np.hstack([[own.covariates[key][own.weights > 0] for key in keys] for own in kinds]).T
            sizes, axes = np.linalg.eigh(curvature[start:stop, start:stop])
            found = _moving_the_same_rows(design, axes[:, abs(sizes) <= level])
            directions.append(np.eye(len(curvature))[:, start:stop] @ found)
        return np.hstack([np.empty((len(curvature), 0)), *directions])

    def is_unbounded(self) -> bool:
        return self.baseline.is_unbounded()

    def observed(self, scheme: Scheme | None) -> Sample:
        given = lambda table: {name: column for name, column in table.items() if name[0] != "@"} or None
        return super().observed(scheme)._with_covariates(given)

    @property
    def _factors(self) -> tuple[str, ...]:
        return tuple(name for _, text in self.model.formulas for name in read_formula(text).factors)

    def remarks(self, params: Params) -> list[str]:
        rows = host(dict(self.data.rows))
        joined = lambda parts: jax.tree.map(lambda *x: np.concatenate(x), *parts)
        counted = joined(own.weights > 0 for own in rows.values())
        failed = joined(np.full(len(own.time), kind != "right") for kind, own in rows.items()) & counted
        found = []
        for name in (name for name in self.model._variables if name not in self._cause_column):
            first = next(iter(rows.values())).covariates[name]
            is_label = isinstance(first, Factor) or name in self._factors
            if not is_label and len(set(first[:9].tolist())) > 2:
                continue
            column = joined(own.covariates[name] for own in rows.values())
            if is_label or len(np.unique(column)) == 2:
                labels = labels_of(column)
                empty = [
                    level
                    for level in dict.fromkeys(labels[counted].tolist())
                    if not failed[labels == level].any()
                ]
                found += [
                    f"The group with {name} = {level} has no failures, so the data only bound its lifetimes "
                    "from below."
                    for level in empty
                ]
        centre = np.concatenate([*(moments.centre for moments in host(self.model.moments)), [-1]])
        typical = {k: v for k, v in host(self.model._law_at(params, centre)[1]).items() if k != SELECTED}
        return found + (self.baseline.remarks(typical) if self.model.definition.parts.stated else [])

    def starting_values(self) -> Params:
        values = dict(self.baseline.starting_values())
        for (name, names), moments in zip(self.model.coefficients(), self.model.moments):
            predictor = (
                self.model.definition.space[name].unconstrain(jnp.asarray(values.pop(name)))
                if name in values
                else 0.0
            )
            fixed = self.model.fixed
            known = sum(fixed[own] * moments.centre[j] for j, own in enumerate(names) if own in fixed)
            values |= {
                coefficient: moments.constant[j] * (jnp.nan_to_num(predictor) - known)
                for j, coefficient in enumerate(names)
            }
        return values

    @property
    def _column_names(self) -> list[str]:
        return [name for _, names in self.model.coefficients() for name in names]

    def _row_inputs(self, term: Term) -> list[Array]:
        return [
            *(term.covariates[f"@{j}"] for j in range(len(self._column_names))),
            *super()._row_inputs(term),
        ]

    def _shared(self, params: Params) -> Params:
        names = self.model.parameters
        return {
            **params,
            **dict(zip(names, times_blocks(self.basis.inverse, self._blocks, [params[n] for n in names]))),
        }

    def _shared_at(self, space: Space, point: Sequence[Array]) -> Params:
        values = {**self.model.fixed, **Space(space.names, space.constraints).constrain(point)}
        return values if self._is_linked else self._shared(values)

    def _at_row(self, shared: Params, inputs: Sequence[Array]) -> Params:
        return self.model._law_at(shared, inputs)[1]  # type: ignore[no-any-return]

    def expander_of(self, terms: Iterable[Term], wanted: Wanted = Wanted.CHECKED) -> Expand:
        if len(self.ranges) <= derivatives.UNROLLED_DIMENSION:
            return super().expander_of(terms, wanted)
        terms = list(terms)
        arrays = [((term.columns, self._row_inputs(term)), term.weights) for term in terms]

        def one(point: Array, own: Any, order: int) -> list[Array]:
            parts = [
                derivatives.summed_in_chunks(
                    functools.partial(self._by_predictors, point, term, order, wanted),
                    columns,
                    weights,
                    at_once(_ROWS_IN_CACHE),
                )
                for term, (columns, weights) in zip(terms, own)
            ]
            value_error, value, *tensors = (sum(own) for own in zip(*parts))
            if wanted is Wanted.CHECKED:
                value = where_computable(value, value_error)
            return [value, *tensors]

        def expand(u: Array, order: int) -> Expansion:
            mapped: Any = functools.partial(one, order=order)
            for lane in range(u.ndim - 1):
                mapped = jax.vmap(mapped, (-1 - lane, 0 if self.batched and lane == 0 else None), -1 - lane)
            return Expansion(*mapped(u, arrays))

        return expand

    @property
    def _takes_rows(self) -> bool:
        return super()._takes_rows or (not self._edges and (self._is_linked or self.own_scale))

    @property
    def _owned(self) -> dict[str, tuple[str, ...]]:
        """For each of the family's parameters, its coefficients, or else itself."""
        coefficients = dict(self.model.coefficients())
        return {name: coefficients.get(name, (name,)) for name in self.model.family.parameters}

    def _design(self, names: Sequence[str], given: Mapping[str, Array], ones: Array) -> tuple[Array, Array]:
        """The columns of those of these coefficients that are free, and what the known ones add."""
        free = [name for name in names if name in self.ranges.names]
        matrix = jnp.stack([given.get(name, ones) for name in free]) if free else ones[None][:0]
        if self.own_scale:
            places = [self.ranges.index(name) for name in free]
            matrix = self.basis.inverse[np.ix_(places, places)].T @ matrix
        return matrix, sum(self.model.fixed[n] * given.get(n, ones) for n in names if n not in free)

    def _by_predictors(self, u: Array, term: Term, order: int, wanted: Wanted, rows: Any) -> list[Array]:
        """Derivatives in each row's few linear predictors, carried to the coefficients by matrix products.

        Before them comes the bound on the error of the value, if they are checked.
        """
        ((times, inputs), weights), model, owned = rows, self.model, self._owned
        given, ones = dict(zip(self._column_names, inputs)), jnp.ones_like(times[0])
        blocks, offsets = zip(*(self._design(names, given, ones) for names in owned.values()))
        points = jnp.split(u, np.cumsum(list(map(len, blocks[:-1])), dtype=int))
        predictors = jnp.stack([own @ block + offset for own, block, offset in zip(points, blocks, offsets)])
        ranges = Space.of(
            {n: self.ranges[n] if own == (n,) else model.definition.space[n] for n, own in owned.items()}
        )

        def at_row(point: Any, row: Any) -> Array:
            params = {**model.family.fixed, **ranges.constrain(point), **dict(zip([SELECTED], row[1]))}
            return term.function(model.definition, params, *row[0])

        local = derivatives.partials(at_row, predictors, order, (times, inputs[len(given) :]), True, wanted)
        if weights is not None:
            local = derivatives.weighted_partials(local, weights, wanted)
        if wanted is Wanted.ERRORS:
            blocks = tuple(map(abs, blocks))
        value_error = jnp.sum(local.get(derivatives.VALUE_ERROR, 0.0))
        return [value_error, *(_contracted(local, blocks, degree) for degree in range(order + 1))]


def _contracted(local: derivatives.Partials, blocks: Sequence[Array], degree: int) -> Array:
    """The tensor of one degree over all the coefficients."""

    @functools.cache
    def piece(index: tuple[int, ...]) -> Array:
        own, matrices = local.get(index), [blocks[j] for j in index]
        if own is None or not all(map(len, matrices)):
            return jnp.zeros([len(matrix) for matrix in matrices])
        if degree < 2:
            return matrices[0] @ own if degree else own.sum()
        pair = lambda weights: (matrices[-2] * weights) @ matrices[-1].T
        return pair(own) if degree == 2 else lax.map(lambda column: pair(own * column), matrices[0])

    def nested(index: tuple[int, ...]) -> Any:
        if len(index) < degree:
            return [nested((*index, j)) for j in range(len(blocks))]
        return piece(tuple(sorted(index))).transpose(np.argsort(np.argsort(index, stable=True)).tolist())

    return jnp.block(nested(()))
