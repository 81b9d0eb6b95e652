"""The likelihood of a `Model`, whose data are any arrays."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.batch import Batch, Frames
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.families.definition import Params
from gexp_jax.model.array_resampling import resample_arrays
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.model import Model
from gexp_jax.numerics.adapter.fingerprints import digest
from gexp_jax.numerics.compiler.stabiliser.expression import Bounds
from gexp_jax.numerics.compiler.stabiliser.from_jaxpr import Defined, Reader, input_at, range_of
from gexp_jax.numerics.compiler.stabiliser.to_jax import Stabilised
from gexp_jax.numerics.compiler.stabiliser.unreadable import UNREADABLE, warn_of_plain_function
from gexp_jax.numerics.compiler.user_function import UserFunction, by_keyword
from gexp_jax.numerics.pytree import Array, is_traced, pytree
from gexp_jax.numerics.space import Space

_MOST_STEPS = 1500


@functools.lru_cache(maxsize=128)
def _stabilised(function: UserFunction, ranges: tuple[Bounds, ...], arrays: int) -> Callable[..., Array]:
    function.require_derivatives(constant=arrays)
    graph = function.graph
    if len(graph.steps) <= _MOST_STEPS:  # a longer one is a loop that Python has unrolled
        inputs = [Defined(input_at(j, own, is_scalar=j >= arrays)) for j, own in enumerate(ranges)]
        try:
            return Stabilised(Reader()(graph, inputs)[0], graph.input_types)
        except UNREADABLE as error:
            warn_of_plain_function(error)
    return function


class _StableLoglik:
    """A model's function, traced at the shapes of its data and stabilised.

    Those with equal graphs are equal.
    """

    def __init__(self, original: Callable[..., Array], space: Space, data: Any, batched: bool) -> None:
        self.original, self.names, self.__name__ = original, space.names, getattr(original, "__name__", "")
        kind = lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf)[batched:], jnp.result_type(leaf))
        self.shapes = jax.tree.map(kind, data)
        role = "log-likelihood"
        self.traced = UserFunction(
            by_keyword(original, space.names, role), role, [self.shapes, *[0.0] * len(space)]
        )
        positive = lambda leaf: not is_traced(leaf) and np.min(leaf) > 0
        of_data = [
            Bounds(0.0, math.inf, True) if positive(leaf) else Bounds() for leaf in jax.tree.leaves(data)
        ]
        self.ranges = (*of_data, *map(range_of, space.constraints))

    def __reduce__(self) -> Any:
        import cloudpickle

        return cloudpickle.loads, (cloudpickle.dumps(self.original),)

    @property
    def fingerprint(self) -> str:
        return digest(self.names, self.traced.fingerprint, self.ranges)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _StableLoglik) and (self.traced, self.ranges) == (other.traced, other.ranges)

    def __hash__(self) -> int:
        return hash((self.traced, self.ranges))

    def __call__(self, data: Any, **params: Array) -> Array:
        leaves = jax.tree.leaves(data)
        if [np.shape(leaf) for leaf in leaves] != [kind.shape for kind in jax.tree.leaves(self.shapes)]:
            return self.original(data, **params)
        return _stabilised(self.traced, self.ranges, len(leaves))(
            *leaves, *(params[name] for name in self.names)
        )


@pytree
class ArrayLikelihood(Likelihood):
    """A user's function of the whole data set."""

    model: Model

    @classmethod
    def bind(cls, model: Model, data: Any) -> tuple[Likelihood, None]:
        batched = isinstance(data, Batch)
        content = data.data if batched else data
        if isinstance(content, Sample):
            content = _plain_times(content, batched)
        arrays = _model_data(content)
        function = _StableLoglik(
            getattr(model._function, "original", model._function), model.full_space, arrays, batched
        )
        return cls(model._with_function(function), arrays, model.space, batched), None

    @property
    def size(self) -> int:
        return sum(math.prod(leaf.shape[self.batched :]) for leaf in jax.tree.leaves(self.data))

    def units(self, axes: int) -> int:
        """The length of the longest array."""
        return max((leaf.shape[axes] for leaf in jax.tree.leaves(self.data) if leaf.ndim > axes), default=1)

    def evaluate(self, params: Params) -> Array:
        return self.model.evaluate(self.data, params)

    def resampled(
        self, data: Any, rng: np.random.Generator, replicates: int, strata: Sequence[str] | None
    ) -> Batch:
        if strata:
            raise DataError(
                "A Model has no covariates: say which arrays are independent, by with_independent."
            )
        return resample_arrays(self.model, data, rng, replicates)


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
    if isinstance(data, Frames):
        data = data.stacked()
    if hasattr(data, "columns"):
        data = {str(name): data[name] for name in data.columns}
    is_numbers = lambda item: (
        isinstance(item, list) and not any(hasattr(x, "__len__") and not isinstance(x, list) for x in item)
    )
    return jax.tree_util.tree_map_with_path(_model_array, data, is_leaf=is_numbers)


def _plain_times(sample: Sample, batched: bool) -> Array:
    """A Model is a function of arrays, so it gets a complete sample as its times."""
    rows = sample.rows.get("exact")
    if rows is not None and len(sample.rows) == 1 and rows.count is None and rows.entry is None:
        return rows.time
    if batched:
        raise DataError("A Model takes arrays, and these samples are censored or of different sizes.")
    return np.asarray(sample)
