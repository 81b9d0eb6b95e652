"""A model bound to data: all that an estimator sees."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.batch import Batch, samples_of
from gexp_jax.data.convert import as_sample
from gexp_jax.data.sample import Sample, typical_times
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.model.model import Model
from gexp_jax.model.terms import Term, terms_of
from gexp_jax.numerics import derivatives
from gexp_jax.numerics.compilation import compiled, small
from gexp_jax.numerics.constraints import Space
from gexp_jax.numerics.derivatives import Expansion
from gexp_jax.numerics.pytree import Array, is_traced, pytree, static

Expand = Callable[[Array, int], Expansion]


@pytree
class Likelihood:
    """A log-likelihood in the unconstrained coordinates of `space`.

    If `batched`, every array of `data` has the replicates on its first axis.
    """

    model: Family | Model
    data: Any
    space: Space = static()
    batched: bool = static(default=False)

    @property
    def unimodal(self) -> bool:
        return isinstance(self.model, Family) and self.model.definition.unimodal

    @property
    def effort(self) -> int:
        """The cost of one observation, relative to a closed form: a tail of a density is a quadrature."""
        if isinstance(self.model, Model) or set(self.data.rows) == {"exact"}:
            return 1
        return 1 if self.model.definition.has_tails else 500

    @property
    def size(self) -> int:
        """How many numbers one replicate holds."""
        if isinstance(self.data, Sample):
            return sum(rows.time.shape[-1] for rows in self.data.rows.values())
        return sum(math.prod(leaf.shape[self.batched :]) for leaf in jax.tree.leaves(self.data))

    def with_data(self, data: Any, *, batched: bool) -> "Likelihood":
        return replace(self, data=data, batched=batched)

    def params(self, u: Sequence[Array]) -> dict[str, Array]:
        """All the parameters, fixed ones too, at a point."""
        return {**self.model.fixed, **self.space.constrain(u)}

    def evaluate(self, params: Mapping[str, Array]) -> Array:
        """The log-likelihood of a single data set, at values of all the parameters."""
        if isinstance(self.model, Model):
            return self.model.evaluate(self.data, params)
        return sum(self.total(term, params) for term in terms_of(self.data))

    def total(self, term: Term, params: Mapping[str, Array]) -> Array:
        """One term's sum over its rows."""
        assert isinstance(self.model, Family)
        definition = self.model.definition
        values = jax.vmap(lambda *row: term.function(definition, params, *row))(*term.columns)
        return jnp.sum(
            values if term.weights is None else jnp.where(term.weights == 0, 0, term.weights * values)
        )

    def __call__(self, u: Array) -> Array:
        return self.evaluate(self.params(u))

    def expander(self, terms: Iterable[Term] | None = None) -> Expand:
        """`expand(u, order)` for points of shape (d, *lanes). In a batch, the last lane is the replicate."""
        model = self.model
        if isinstance(model, Model):
            function = lambda point, data: model.evaluate(data, self.params(point))
            return lambda u, order: derivatives.expand(function, u, order, self.data, self.batched)
        if len(self.space) > derivatives.UNROLLED_DIMENSION and terms is None:
            function = lambda point, data: self.with_data(data, batched=False)(point)
            return lambda u, order: derivatives.expand(function, u, order, self.data, self.batched)
        # Transposed here, once, rather than in every iteration of a solver.
        rows_first: list[Any] = [
            (term.function, *jax.tree.map(jnp.transpose, (term.columns, term.weights)))
            for term in (terms_of(self.data) if terms is None else terms)
        ]

        def expand(u: Array, order: int) -> Expansion:
            parts = []
            for function, columns, weights in rows_first:
                at_row = lambda point, *row, f=function: f(model.definition, self.params(point), *row)
                parts.append(derivatives.summed_partials(at_row, u, order, columns, weights))
            return derivatives.assemble(parts, u, order)

        return expand

    def start(self, given: Mapping[str, Array] | None = None) -> Array:
        """Starting coordinates, with shape (d,) or (d, replicates): those given, else the family's."""
        lanes = jnp.shape(jax.tree.leaves(self.data)[0])[: self.batched]
        hinted = (
            self.model.definition.starting_values(*typical_times(self.data))
            if isinstance(self.model, Family)
            else {}
        )
        values = {**hinted, **(given or {})}
        coordinates = []
        for name, constraint in self.space.items():
            u = constraint.unconstrain(jnp.asarray(values[name], float)) if name in values else 0.0
            u = jnp.clip(jnp.where(jnp.isfinite(u), u, 0.0), *constraint.limits)
            coordinates.append(jnp.broadcast_to(u, lanes))
        return jnp.stack(coordinates).astype(float)


def _model_array(path: Any, leaf: Any) -> Array:
    name = "data" + jax.tree_util.keystr(path)
    if is_traced(leaf):
        return leaf
    array = checks.numbers(leaf, name)
    if not array.size:
        raise DataError(f"{name} is empty: give at least one observation.")
    checks.require(~np.isnan(np.atleast_1d(array)), name, np.atleast_1d(array), "remove it, or pass a mask.")
    return np.asarray(leaf) if np.asarray(leaf).dtype.kind in "biu" else array


def _model_data(data: Any) -> Any:
    """A user's data with every list of numbers, Series and DataFrame column as an array."""
    if hasattr(data, "columns"):
        data = {str(name): data[name] for name in data.columns}
    is_numbers = lambda item: (
        isinstance(item, list) and not any(hasattr(x, "__len__") and not isinstance(x, list) for x in item)
    )
    return jax.tree_util.tree_map_with_path(_model_array, data, is_leaf=is_numbers)


def bind(model: Family | Model, data: Any) -> tuple[Likelihood, Any]:
    """The likelihood of checked data, and the scheme that the data came from, if any.

    The scheme is kept apart, and a single sample is padded, so that neither causes a new compilation.
    """
    if not isinstance(model, Family | Model):
        raise SpecificationError(
            f"The first argument must be a Family or a Model, such as gx.GE, not {type(model).__name__}."
        )
    batched = isinstance(data, Batch)
    if isinstance(model, Model):
        content = data.data if batched else data
        if isinstance(content, Sample):
            content = _plain_times(content, batched)
        return Likelihood(model, _model_data(content), model.space, batched), None
    sample = samples_of(data) if batched else as_sample(data).padded()
    return Likelihood(model, Sample.of_rows(sample.rows), model.space, batched), sample.scheme


def _plain_times(sample: Sample, batched: bool) -> Array:
    """A Model is a function of arrays, so it gets a complete sample as its times."""
    rows = sample.rows.get("exact")
    if rows is not None and len(sample.rows) == 1 and rows.count is None and rows.entry is None:
        return rows.time
    if batched:
        raise DataError("A Model takes arrays, and these samples are censored or of different sizes.")
    return np.asarray(sample)


def bind_free(model: Family | Model, data: Any) -> tuple[Likelihood, Any]:
    """`bind`, for an estimator: something must be left to estimate."""
    likelihood, scheme = bind(model, data)
    if not len(likelihood.space):
        raise SpecificationError(f"Every parameter of {model} is fixed: leave one free, or use gx.loglik.")
    return likelihood, scheme


def loglik(model: Family | Model, data: Any, params: Mapping[str, Array]) -> Array:
    """The log-likelihood, without combinatorial constants; one value for each replicate of a batch."""
    return _loglik(bind(model, data)[0], model.complete(params))


@compiled(light=small)
def _loglik(likelihood: Likelihood, params: Mapping[str, Array]) -> Array:
    single = lambda data: likelihood.with_data(data, batched=False).evaluate(params)
    return (jax.vmap(single) if likelihood.batched else single)(likelihood.data)
