"""An unnormalised posterior density, in unconstrained coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.families.definition import Hints
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.binding import bind_free
from gexp_jax.model.likelihood import Likelihood, Ridges
from gexp_jax.model.priors.prior import Prior
from gexp_jax.model.priors.specs import PriorLike, as_prior
from gexp_jax.numerics.arrays import Array, Points, Real
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.derivatives import Expand, Expansion, Wanted
from gexp_jax.numerics.pytree import pytree
from gexp_jax.numerics.space import Space


def minus_infinity_if_unknown(log_density: Real) -> jax.Array:
    """A log density that is NaN or +inf could not be computed. That happens only far out in the tails."""
    return jnp.where(log_density < jnp.inf, log_density, -jnp.inf)


@pytree
class Density:
    """Likelihood times prior times the Jacobian of the coordinates. It offers what a `Likelihood` offers."""

    likelihood: Likelihood
    prior: Prior

    @property
    def model(self) -> Parametric:
        return self.likelihood.model

    @property
    def space(self) -> Space:
        return self.likelihood.space

    @property
    def data(self) -> PyTree:
        return self.likelihood.data

    @property
    def batched(self) -> bool:
        return self.likelihood.batched

    @property
    def hints(self) -> Hints:
        return self.likelihood.hints

    @property
    def lanes(self) -> tuple[int, ...]:
        return self.likelihood.lanes

    @property
    def effort(self) -> int:
        return self.likelihood.effort

    @property
    def size(self) -> int:
        return self.likelihood.size

    @property
    def has_error_bounds(self) -> bool:
        return self.likelihood.has_error_bounds

    def ridges(self) -> Ridges:
        """No ridge is known, since a prior changes those of the likelihood."""
        return Ridges()

    def with_data(self, data: PyTree, *, batched: bool) -> "Density":
        return Density(self.likelihood.with_data(data, batched=batched), self.prior)

    def params(self, u: Points | Sequence[Array]) -> dict[str, Array]:
        return self.likelihood.params(u)

    def start(self, given: Mapping[str, Real] | None = None) -> Points:
        return self.likelihood.start(given)

    def log_prior(self, u: Points | Sequence[Array]) -> Array:
        """The log prior density of the coordinates, for a single data set."""
        return self.prior.log_density(self.params(u), self.likelihood) + self.space.log_jacobian(u)

    def __call__(self, u: Points | Sequence[Array]) -> jax.Array:
        """The log density, or -inf where it cannot be computed."""
        return minus_infinity_if_unknown(self.likelihood(u) + self.log_prior(u))

    def expand_prior(self, u: Points, order: int) -> Expansion:
        """`log_prior` and its derivatives up to an order."""

        def at_point(point: Sequence[Array], data: PyTree) -> Array:
            return self.with_data(data, batched=False).log_prior(point)

        return derivatives.expand(at_point, u, order, self.data, self.batched)

    def expander(self, wanted: Wanted = Wanted.CHECKED) -> Expand:
        expand_likelihood = self.likelihood.expander(wanted)
        if wanted is Wanted.ERRORS:  # the prior's rounding is negligible beside that of a sum over the data
            return expand_likelihood

        def expand(u: Points, order: int) -> Expansion:
            return jax.tree.map(jnp.add, expand_likelihood(u, order), self.expand_prior(u, order))

        return expand

    def on_support(self) -> "Density":
        """The density in coordinates that cover just the prior's support, and any parameters that it adds."""
        return Density(replace(self.likelihood, ranges=self.prior.support(self.model.space)), self.prior)


def bind_prior(
    model: Parametric, data: Any, prior: PriorLike, *, latent: bool = True
) -> tuple[Density, Scheme | None]:
    """The posterior density in the model's coordinates, and the scheme that the data came from.

    If `latent` is false, any parameters that the prior adds are integrated out.
    """
    likelihood, scheme = bind_free(model, data)
    fitted = likelihood.adapted_prior(as_prior(prior)).fitted_to(likelihood, scheme)
    if not latent:
        fitted = fitted.without_latent()
    return Density(likelihood, fitted), scheme
