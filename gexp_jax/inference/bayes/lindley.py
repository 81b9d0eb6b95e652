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

from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery.approximation import Approximation, vetted
from gexp_jax.inference.bayes.machinery.expanded import Expanded, Terms
from gexp_jax.inference.bayes.machinery.finishing import checked
from gexp_jax.inference.bayes.machinery.questions import Answer, Question, Request
from gexp_jax.inference.bayes.machinery.summariser import Summariser
from gexp_jax.inference.maximum.certification import with_supplied_thirds
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.maximisation import Search, maximise
from gexp_jax.inference.maximum.optimum import Optimum, Rounding
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.model.point_values import expansion_in_parameters
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.pytree import ArrayLike, Numbers, host, pytree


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

    def _answer_to(self, question: Question[Request, Answer], request: Request) -> Answer:
        # Its options hold only the sample's scheme, and one compiled program serves all schemes.
        return Approximation._answer_to(replace(self, options=None), question, request)

    def summariser(self, density: Density, state: Optimum) -> Summariser:
        prior = density.expand_prior(state.u, 1)
        pull = jnp.where(jnp.isfinite(prior.value), prior.gradient, jnp.nan) + state.skew / 2

        def third() -> Array:
            """NaN where rounding has spoilt them. `_expansion_terms` then has them in higher precision."""
            compiled_third = density.likelihood.expander()(state.u, 3).third
            return jnp.where(state.rounding == Rounding.SUPPLIED, jnp.nan, compiled_third)

        return Expanded(state.u, state.covariance, pull, third)

    def _expansion_terms(self) -> Terms:
        terms = Approximation._expansion_terms(self)
        if not is_eager() or self._is_from_vmap:
            return terms
        return terms._replace(third=with_supplied_thirds(self.density.likelihood, self.state, terms.third))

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
        terms = -local.hessian, fit.covariance, local.third, gradient
        return Ingredients._make((self.parameters, *terms))

    def _note(self) -> str:
        note = Approximation._note(self)
        if note:
            return note
        return self.fit._note()


@compiled(light=small)
def _prior_gradient(density: Density, params: Mapping[str, Array]) -> Array:
    def of_one(data: Any, point: Mapping[str, Array]) -> Array:
        single = density.likelihood.with_data(data, batched=False)

        def log_prior(free: Mapping[str, Array]) -> Array:
            return density.prior.log_density({**density.model.fixed, **free}, single)

        gradient = jax.grad(log_prior)(point)
        return jnp.stack([gradient[name] for name in density.space.names])

    if density.batched:
        return jax.vmap(of_one)(density.data, params)
    return of_one(density.data, params)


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
    posterior = LindleyPosterior(density, optimum, optimum.code, options=scheme)
    return vetted(checked(posterior, optimum, check))
