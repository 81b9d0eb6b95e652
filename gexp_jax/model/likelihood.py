"""`Likelihood`: a model bound to data, which is all that an estimator sees."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from gexp_jax.data.batch import Batch
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.families.definition import Hints
from gexp_jax.families.limits import Limit
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.support import Params
from gexp_jax.numerics.arrays import Array, Points, Real
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.derivatives import Expand, Expansion, Wanted
from gexp_jax.numerics.constraints import real
from gexp_jax.numerics.marks import exact
from gexp_jax.numerics.pytree import pytree, static
from gexp_jax.numerics.space import Space

LEVEL_CURVATURE = 1e-7
"""A direction has levelled off if its curvature is below this share of the largest curvature."""


class Ridges(NamedTuple):
    """The simpler laws that a model tends to as parameters run to the ends of their ranges."""

    limits: Sequence[tuple[Limit, "Likelihood"]] = ()  # each limit, with the likelihood of its law
    complete: bool = False  # whether it is known that the likelihood has no other ridge


class IsolatedParameter(NamedTuple):
    """A likelihood in coordinates of which one belongs to a chosen parameter alone."""

    likelihood: "Likelihood"
    rotation: Float[np.ndarray, "d d"]  # turns the old coordinates into the new
    factor: float  # the parameter is this multiple of what its constraint gives for that coordinate


@pytree
class Likelihood(abc.ABC):
    """A log-likelihood in the unconstrained coordinates of `space`. Each kind of model has a subclass.

    If `batched`, every array of `data` has the replicates on its first axis.
    """

    model: Parametric
    data: PyTree
    ranges: Space = static()
    batched: bool = static(default=False)

    # What every kind of model must supply.

    @abc.abstractmethod
    def evaluate(self, params: Params) -> Array:
        """The log-likelihood of a single data set, at values of all the parameters."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many numbers one replicate holds."""

    @abc.abstractmethod
    def units(self, axes: int) -> Real:
        """The sample size of each data set. `axes` is how many leading axes count replicates."""

    @abc.abstractmethod
    def resampled(
        self, data: PyTree, rng: np.random.Generator, replicates: int, strata: Sequence[str] | None
    ) -> Batch:
        """Data sets drawn with replacement, within each stratum, from one that `observed` gave."""

    # The log-likelihood and its derivatives, as functions of the coordinates `u`.

    @property
    def space(self) -> Space:
        """The `ranges` of the free parameters, less any values that the data rule out."""
        return self.ranges

    def in_own_scale(self) -> "Likelihood":
        """The same likelihood, with the parameters themselves as the coordinates."""
        return replace(self, ranges=Space.of(dict.fromkeys(self.ranges.names, real)))

    def params(self, u: Points | Sequence[Array]) -> dict[str, Array]:
        """All the parameters, fixed ones too, at a point."""
        return {**self.model.fixed, **self.space.constrain(u)}

    def __call__(self, u: Points | Sequence[Array]) -> Array:
        return self.evaluate(jax.tree.map(exact, self.params(u)))

    @property
    def has_error_bounds(self) -> bool:
        """Whether `expander` can bound the errors of the derivatives."""
        return len(self.ranges) <= derivatives.UNROLLED_DIMENSION

    def expander(self, wanted: Wanted = Wanted.CHECKED) -> Expand:
        """A function `expand(u, order)` that gives the log-likelihood and its derivatives up to an order.

        The points `u` have shape (d, *lanes). In a batch, the last lane is the replicate.
        """

        def at_point(point: Sequence[Array], data: PyTree) -> Array:
            return self.with_data(data, batched=False)(point)

        def expand(u: Points, order: int) -> Expansion:
            return derivatives.expand(at_point, u, order, self.data, self.batched, wanted)

        return expand

    def isolating(self, name: str) -> IsolatedParameter:
        """The likelihood in coordinates that suit the profile of this parameter."""
        return IsolatedParameter(self, np.eye(len(self.ranges)), 1.0)

    # The data.

    @property
    def lanes(self) -> tuple[int, ...]:
        """The shape of a result that has one number for each replicate."""
        if not self.batched:
            return ()
        return jnp.shape(jax.tree.leaves(self.data)[0])[:1]

    def with_data(self, data: PyTree, *, batched: bool) -> Self:
        return replace(self, data=data, batched=batched)

    def observed(self, scheme: Scheme | None) -> PyTree:
        """The data as the user would give them, with the scheme that they came from."""
        return self.data

    def design(self, scheme: Scheme | None, user: str) -> Scheme:
        """The scheme by which the data arise, given the one that they came with, if any.

        If it is not known, this raises an error which says that `user`, the name of a method, needs it.
        """
        self.model.lifetime_law(user)
        raise NotImplementedError

    # What helps the search for a maximum.

    @property
    def hints(self) -> Hints:
        return self.model.hints

    @property
    def effort(self) -> int:
        """The cost of one observation, relative to a closed form."""
        return 1

    def starting_values(self) -> Params:
        """A guess at some of the parameters."""
        return {}

    def start(self, given: Mapping[str, Real] | None = None) -> Points:
        """The coordinates at which a search starts: those of the values given, and else the model's guess."""
        values = dict(self.starting_values())
        if given is not None:
            values.update(given)
        coordinates = []
        for name, constraint in self.space.items():
            u: Real = 0.0
            if name in values:
                u = constraint.unconstrain(jnp.asarray(values[name], float))
            u = jnp.clip(jnp.where(jnp.isfinite(u), u, 0.0), *constraint.limits)
            coordinates.append(jnp.broadcast_to(u, self.lanes))
        return self.space.from_separate(jnp.stack(coordinates).astype(float))

    def rate_for_unit_median(self, params: Params) -> Array:
        """The value of the parameter `hints.rate` that makes the median 1, given the other parameters."""
        raise NotImplementedError

    def ridges(self) -> Ridges:
        """The simpler models that this one tends to."""
        return Ridges()

    def is_unbounded(self) -> bool:
        """Whether the likelihood can be made infinite by moving an end of the support to an observation."""
        return False

    @property
    def has_separate_parts(self) -> bool:
        """Whether some units may send their parameters to infinity, and leave those of the others finite."""
        return False

    def runaway_directions(self, curvature: np.ndarray, is_running: np.ndarray) -> np.ndarray:
        """The directions, as columns, that move only the units whose parameters go to infinity.

        It is called for a single data set that `has_separate_parts`, at the end of a ridge. `is_running`
        marks the coordinates that the search saw run away. A step of 1 along a direction is a moderate one.
        """
        raise NotImplementedError

    def remarks(self, params: Params) -> list[str]:
        """What a user should know about the model at a single estimate.

        It raises an error if the model cannot describe these data.
        """
        return []

    # What priors need.

    def adapted_prior(self, prior: Any) -> Any:
        """A `Prior` in the form in which it applies to this kind of model."""
        return prior

    def log_time_scales(self) -> tuple[Array, Real]:
        """The power of the unit of time in each parameter (1, -1 or 0), and the log of a typical time."""
        return np.zeros(len(self.model.space)), 0.0
