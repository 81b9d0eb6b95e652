"""Lindley's approximation (Lindley, 1980), for any number of parameters.

    E[w] ≈ w + ½ Σ w_ij σ_ij + Σ w_i σ_ij (ρ_j + ½ Σ l_jkl σ_kl),   all at the MLE,

where σ is the inverse observed information, ρ the gradient of the log prior, and l the log-likelihood.
The formula does not depend on the coordinates, so it is computed in the unconstrained ones, where no term
overflows whatever the unit of time.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery.approximation import Approximation, vetted
from gexp_jax.inference.bayes.machinery.expanded import Expanded
from gexp_jax.inference.bayes.machinery.posterior import checked
from gexp_jax.inference.bayes.machinery.summariser import (
    Summariser,
)
from gexp_jax.inference.maximum.certification import with_supplied_thirds
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.maximisation import Search, maximise
from gexp_jax.inference.maximum.optimum import Optimum, Rounding
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.model.point_values import expansion_in_parameters
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.pytree import Array, ArrayLike, Numbers, host, pytree


class Ingredients(NamedTuple):
    """The terms of Lindley's formula at the MLE, in the model's own parameters and in their order."""

    parameters: tuple[str, ...]
    information: Numbers
    covariance: Numbers
    third_derivatives: Numbers
    prior_gradient: Numbers


@pytree
class LindleyPosterior(Approximation):
    """The posterior under Lindley's approximation."""

    method = "lindley"
    _estimates_read_data = False

    def _ask(self, question: Any, asked: Any) -> Any:
        # Its options hold only the sample's scheme, and one compiled program serves all schemes.
        return Approximation._ask(replace(self, options=None), question, asked)

    def summariser(self, density: Density, state: Optimum) -> Summariser:
        prior = density.expand_prior(state.u, 1)
        pull = jnp.where(jnp.isfinite(prior.value), prior.gradient, jnp.nan) + state.skew / 2

        def third() -> Array:
            compiled_third = density.likelihood.expander()(state.u, 3).third
            return jnp.where(state.rounding == Rounding.SUPPLIED, jnp.nan, compiled_third)

        return Expanded(state.u, state.covariance, pull, third)

    def _expansion_terms(self) -> tuple[Array, ...]:
        *others, third = Approximation._expansion_terms(self)
        if is_eager() and np.ndim(self.code) == self.density.batched:
            third = with_supplied_thirds(self.density.likelihood, self.state, third)
        return (*others, third)

    @property
    def fit(self) -> Fit:
        """The maximum likelihood fit that the approximation is built on."""
        return Fit(self.density.likelihood, self.state._replace(skew=None), self.options)

    @property
    def ingredients(self) -> Ingredients:
        """The information, its inverse, the third derivatives and the gradient of the log prior."""
        fit = self.fit
        local = host(expansion_in_parameters(fit.likelihood, fit.params, order=3))
        gradient = host(_prior_gradient(self.density, fit.params))
        return Ingredients(self.parameters, -local.hessian, fit.covariance, local.third, gradient)

    def _note(self) -> str:
        return super()._note() or self.fit._note()


@compiled(light=small)
def _prior_gradient(density: Density, params: Mapping[str, Array]) -> Array:
    def one(data: Any, point: Mapping[str, Array]) -> Array:
        single = density.likelihood.with_data(data, batched=False)
        gradient = jax.grad(lambda free: density.prior.log_density({**density.model.fixed, **free}, single))(
            point
        )
        return jnp.stack([gradient[name] for name in density.space.names])

    return (jax.vmap(one) if density.batched else one)(density.data, params)


def lindley(
    model: Parametric,
    data: Any,
    *,
    prior: PriorLike = None,
    check: bool | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    search: Search = "auto",
) -> LindleyPosterior:
    """Lindley's approximation to the posterior. Its error is of order 1/n².

    A fit that is checked also warns if the approximation is likely to be far off.

    Parameters
    ----------
    model : Family, regression or Model
        What is fitted, such as `gx.GE`.
    data : array, Sample, DataFrame or Batch
        The observations. A batch gives one result for each of its samples.
    prior : Prior, str or dict, optional
        Such as "weak", or "alpha=gamma(shape=2,rate=1)". By default it is `priors.reciprocal()`.
    check : bool, optional
        Whether to look for an improper posterior and for infinite expectations. By default that is done for a
        single sample, and not for a batch.
    start : dict, optional
        Starting values for any of the parameters. For a batch, each may be an array with one for each sample.
    search : {"auto", "global", "local", "nearest"}
        "global" gives every sample the full search. "local" gives the highest interior maximum even where a
        ridge is higher. "nearest" is one climb from `start`, as most papers do it: it is much the quickest,
        but it may end on a lower peak.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.lindley(gx.GE, x)
    >>> print(round(posterior.estimate("lam").value, 4))
    0.0318
    """
    density, scheme = bind_prior(model, data, prior, latent=False)
    optimum = maximise(density.likelihood, 3, start, search)
    return vetted(checked(LindleyPosterior(density, optimum, optimum.code, options=scheme), optimum, check))
