"""The likelihood of a `Model`, whose data are any arrays."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from gexp_jax.data import checks
from gexp_jax.data.batch import Batch, Frames
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.families.support import Params
from gexp_jax.model.array_resampling import resample_arrays
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.model import Model
from gexp_jax.numerics.adapter.fingerprints import digest
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.stabiliser.expression import Bounds
from gexp_jax.numerics.compiler.stabiliser.from_jaxpr import Defined, Reader, input_at, range_of
from gexp_jax.numerics.compiler.stabiliser.to_jax import Stabilised
from gexp_jax.numerics.compiler.stabiliser.unreadable import UNREADABLE, warn_of_plain_function
from gexp_jax.numerics.compiler.user_function import UserFunction, by_keyword
from gexp_jax.numerics.pytree import is_traced, pytree
from gexp_jax.numerics.space import Space

_MOST_STEPS = 1500
"""A longer graph comes from a loop that Python has unrolled. It is run as it is written."""


@functools.lru_cache(maxsize=128)
def _stabilised(function: UserFunction, ranges: tuple[Bounds, ...], arrays: int) -> Callable[..., Array]:
    """The function rewritten to keep its digits. It takes so many `arrays` of data, then the parameters."""
    function.require_derivatives(constant=arrays)
    graph = function.graph
    if len(graph.steps) > _MOST_STEPS:
        return function
    inputs = [Defined(input_at(j, bounds, is_scalar=j >= arrays)) for j, bounds in enumerate(ranges)]
    types = cast(list[jax.ShapeDtypeStruct], graph.input_types)
    try:
        return Stabilised(Reader()(graph, inputs)[0], types)
    except UNREADABLE as error:
        warn_of_plain_function(error)
        return function


def _shape_in_one_replicate(array: Array, batched: bool) -> tuple[int, ...]:
    if batched:
        return np.shape(array)[1:]
    return np.shape(array)


def _bounds_of_data(array: Array) -> Bounds:
    if not is_traced(array) and np.min(array) > 0:
        return Bounds(0.0, math.inf, True)
    return Bounds()


class _StableLoglik:
    """A model's function, traced at the shapes of its data and rewritten to keep its digits.

    Two of these are equal if their graphs are, so they share their compiled programs.
    """

    def __init__(self, original: Callable[..., Array], space: Space, data: PyTree, batched: bool) -> None:
        def type_of(array: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(_shape_in_one_replicate(array, batched), jnp.result_type(array))

        self.original = original
        self.names = space.names
        self.__name__ = getattr(original, "__name__", "")
        self.shapes = jax.tree.map(type_of, data)
        function = by_keyword(original, space.names, "log-likelihood")
        self.traced = UserFunction(function, "log-likelihood", [self.shapes, *[0.0] * len(space)])
        self.ranges = (*map(_bounds_of_data, jax.tree.leaves(data)), *map(range_of, space.constraints))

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

    def __call__(self, data: PyTree, **params: Array) -> Array:
        arrays = jax.tree.leaves(data)
        traced_shapes = [traced.shape for traced in jax.tree.leaves(self.shapes)]
        if [np.shape(array) for array in arrays] != traced_shapes:
            return self.original(data, **params)
        function = _stabilised(self.traced, self.ranges, len(arrays))
        return function(*arrays, *(params[name] for name in self.names))


@pytree
class ArrayLikelihood(Likelihood):
    """A user's function of the whole data set."""

    model: Model

    @classmethod
    def bind(cls, model: Model, data: Any) -> tuple[Likelihood, None]:
        batched = isinstance(data, Batch)
        if batched:
            data = data.data
        if isinstance(data, Sample):
            data = _plain_times(data, batched)
        arrays = _as_arrays(data)
        original = getattr(model._function, "original", model._function)  # a fit's model is wrapped already
        function = _StableLoglik(original, model.full_space, arrays, batched)
        return cls(model._with_function(function), arrays, model.space, batched), None

    @property
    def size(self) -> int:
        arrays = jax.tree.leaves(self.data)
        return sum(math.prod(_shape_in_one_replicate(array, self.batched)) for array in arrays)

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


def _checked_array(path: jax.tree_util.KeyPath, values: Any) -> Array:
    if is_traced(values):
        return values
    name = "data" + jax.tree_util.keystr(path)
    array = checks.numbers(values, name)
    if not array.size:
        raise DataError(f"{name} is empty: give at least one observation.")
    checks.require(~np.isnan(np.atleast_1d(array)), name, np.atleast_1d(array), "remove it, or pass a mask.")
    as_given = np.asarray(values)
    if as_given.dtype.kind in "biu":  # flags and integers may serve as masks and indices
        return as_given
    return array


def _is_list_of_numbers(item: object) -> bool:
    """Whether this list, which may be nested, stands for one array rather than for several."""
    if not isinstance(item, list):
        return False
    return all(isinstance(entry, list) or not hasattr(entry, "__len__") for entry in item)


def _as_arrays(data: Any) -> PyTree:
    """A user's data, with every list of numbers, Series and DataFrame column as an array."""
    if isinstance(data, Frames):
        data = data.stacked()
    if hasattr(data, "columns"):
        data = {str(name): data[name] for name in data.columns}
    return jax.tree_util.tree_map_with_path(_checked_array, data, is_leaf=_is_list_of_numbers)


def _plain_times(sample: Sample, batched: bool) -> Array:
    """A Model is a function of arrays, so it gets a complete sample as its times."""
    rows = sample.rows.get("exact")
    if rows is not None and len(sample.rows) == 1 and rows.count is None and rows.entry is None:
        return rows.time
    if batched:
        raise DataError("A Model takes arrays, and these samples are censored or of different sizes.")
    return np.asarray(sample)
