"""`Likelihood`: a model bound to data, which is all that an estimator sees."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.families.definition import Hints, Params
from gexp_jax.families.limits import Limit
from gexp_jax.families.parametric import Parametric
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.derivatives import Expand, Wanted
from gexp_jax.numerics.constraints import real
from gexp_jax.numerics.marks import exact
from gexp_jax.numerics.pytree import Array, pytree, static
from gexp_jax.numerics.space import Space

LEVEL_CURVATURE = 1e-7
"""As a share of the largest curvature: a direction with less has levelled off."""


class Ridges(NamedTuple):
    """Limits that can be reached, each with the likelihood of its law.

    If `complete`, there is no other ridge.
    """

    limits: Sequence[tuple[Limit, Any]] = ()
    complete: bool = False


@pytree
class Likelihood(abc.ABC):
    """A log-likelihood in the unconstrained coordinates of `space`. Each kind of model has a subclass.

    If `batched`, every array of `data` has the replicates on its first axis.
    """

    model: Parametric
    data: Any
    ranges: Space = static()
    batched: bool = static(default=False)

    @property
    def space(self) -> Space:
        """The `ranges` of the free parameters, less any values that the data rule out."""
        return self.ranges

    def in_own_scale(self) -> "Likelihood":
        """With the parameters themselves as the coordinates."""
        return replace(self, ranges=Space.of(dict.fromkeys(self.ranges.names, real)))

    def remarks(self, params: Params) -> list[str]:
        """What a user should know of the model at a single estimate.

        Raises if it is no model of these data.
        """
        return []

    def ridges(self) -> "Ridges":
        """The simpler models that this one tends to."""
        return Ridges()

    @property
    def has_separate_parts(self) -> bool:
        """Whether some units may send their parameters to infinity, and leave those of the others finite."""
        return False

    def runaway_directions(self, curvature: np.ndarray, is_running: np.ndarray) -> np.ndarray:
        """For a single data set at the end of a ridge: as columns, the directions that move only such units.

        A step of 1 along each is a moderate one. `is_running` marks the coordinates that the search saw run.
        """
        raise NotImplementedError

    def rate_for_unit_median(self, params: Params) -> Array:
        """The value of the hinted rate that makes the median 1, at these values of the other parameters."""
        raise NotImplementedError

    def is_unbounded(self) -> bool:
        """Whether the likelihood can be made infinite by moving an end of the support to an observation."""
        return False

    @abc.abstractmethod
    def evaluate(self, params: Params) -> Array:
        """The log-likelihood of a single data set, at values of all the parameters."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many numbers one replicate holds."""

    @abc.abstractmethod
    def units(self, axes: int) -> Array:
        """The sample size of each data set. `axes` is how many leading axes count replicates."""

    @abc.abstractmethod
    def resampled(
        self, data: Any, rng: np.random.Generator, replicates: int, strata: Sequence[str] | None
    ) -> Batch:
        """Data sets drawn with replacement from one that `observed` gave, within each of its groups."""

    def along(self, name: str) -> tuple["Likelihood", Array, Array]:
        """The same in coordinates of which one belongs to this parameter alone.

        Also gives the orthogonal matrix that turns the old coordinates into the new, and the factor from what
        the parameter's constraint gives to the parameter.
        """
        return self, np.eye(len(self.ranges)), 1.0

    def suited(self, prior: Any) -> Any:
        """A prior as it applies to this kind of model."""
        return prior

    @property
    def hints(self) -> Hints:
        return self.model.hints

    @property
    def effort(self) -> int:
        """The cost of one observation, relative to a closed form."""
        return 1

    @property
    def lanes(self) -> tuple[int, ...]:
        """The shape of one number for each replicate."""
        return jnp.shape(jax.tree.leaves(self.data)[0])[: self.batched]

    def observed(self, scheme: Scheme | None) -> Any:
        """The data as the user would give them, with the scheme that they came from."""
        return self.data

    def design(self, scheme: Scheme | None, user: str) -> Scheme:
        """How the data arise, given the scheme that they came with. Raises if that is not known."""
        self.model.lifetime_law(user)
        raise NotImplementedError

    def starting_values(self) -> Params:
        """A guess at some of the parameters."""
        return {}

    def log_time_scales(self) -> tuple[Array, Array]:
        """For each coordinate, its power of the unit of time (1, -1 or 0); and the log of a typical time."""
        return np.zeros(len(self.model.space)), 0.0

    def with_data(self, data: Any, *, batched: bool) -> Self:
        return replace(self, data=data, batched=batched)

    def params(self, u: Sequence[Array]) -> dict[str, Array]:
        """All the parameters, fixed ones too, at a point."""
        return {**self.model.fixed, **self.space.constrain(u)}

    def __call__(self, u: Array) -> Array:
        return self.evaluate(jax.tree.map(exact, self.params(u)))

    @property
    def has_error_bounds(self) -> bool:
        """Whether `expander` can bound the errors of the derivatives."""
        return len(self.ranges) <= derivatives.UNROLLED_DIMENSION

    def expander(self, wanted: Wanted = Wanted.CHECKED) -> Expand:
        """`expand(u, order)` for points of shape (d, *lanes). In a batch, the last lane is the replicate."""

        def at_point(point: Sequence[Array], data: Any) -> Array:
            return self.with_data(data, batched=False)(point)

        return lambda u, order: derivatives.expand(at_point, u, order, self.data, self.batched, wanted)

    def start(self, given: Mapping[str, Array] | None = None) -> Array:
        """Starting coordinates, with shape (d,) or (d, replicates): those given, else the model's."""
        values = {**self.starting_values(), **(given or {})}
        coordinates = []
        for name, constraint in self.space.items():
            u = constraint.unconstrain(jnp.asarray(values[name], float)) if name in values else 0.0
            u = jnp.clip(jnp.where(jnp.isfinite(u), u, 0.0), *constraint.limits)
            coordinates.append(jnp.broadcast_to(u, self.lanes))
        return self.space.from_separate(jnp.stack(coordinates).astype(float))
