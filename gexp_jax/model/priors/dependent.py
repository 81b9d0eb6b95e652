"""Published priors under which two parameters depend on each other."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Params
from gexp_jax.families.integrals.averages import log_mean_exp
from gexp_jax.families.integrals.over_levels import over_logits
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.priors.independent import MarginalPrior, Reciprocal, as_marginal, gamma_log_density
from gexp_jax.model.priors.prior import ParamArrays, Prior, hyperparameter
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.constraints import interval, positive
from gexp_jax.numerics.pytree import ArrayLike, pytree, show, static
from gexp_jax.numerics.space import Space

_DELTA = interval(-1, 1)


class _OfPair(Prior):
    """A joint prior of two positive parameters; any others get `reciprocal`."""

    pair: tuple[str, ...]

    def fitted_to(self, likelihood: Likelihood, scheme: Scheme | None) -> Prior:
        space = likelihood.model.space
        if any(name not in space.names or space[name] != positive for name in self.pair):
            raise SpecificationError(
                f"{self.label} needs {' and '.join(self.pair)} as free positive parameters, but the model is "
                f"{likelihood.model}."
            )
        return self

    def _log_density_of_others(self, params: ParamArrays, likelihood: Likelihood) -> Real:
        others = likelihood.model.space.without(self.pair)
        return sum(Reciprocal().log_prob(params[name], valid) for name, valid in others.items())


@compiled(light=always)
def _mean_of_delta(prior: MarginalPrior) -> Array:
    """The prior mean of the copula's delta, or NaN if the quadrature misses its tolerance."""
    reach = -math.log(10 * jnp.finfo(jnp.result_type(float)).eps)  # further out, delta rounds to an end
    uniform = over_logits(prior.narrow(_DELTA).constrain, reach)

    def log_moment(power: Array) -> Array:
        """Of 2 + delta, which is positive and so has a logarithm."""
        return log_mean_exp(uniform, lambda at: prior.log_prob(at, _DELTA) + power * jnp.log(2 + at)).value

    log_mass, log_shifted_mean = jax.vmap(log_moment)(jnp.array([0.0, 1.0]))
    return jnp.exp(log_shifted_mean - log_mass) - 2


@pytree
class Copula(_OfPair):
    """What `copula` gives."""

    means: tuple[Array, ...]
    delta: Array | MarginalPrior  # a number, or the prior under which it is one more parameter
    pair: tuple[str, ...] = static()

    @property
    def label(self) -> str:
        means = ",".join(f"{name}={show(mean, 12)}" for name, mean in zip(self.pair, self.means))
        if isinstance(self.delta, MarginalPrior):
            return f"copula({means},delta={self.delta.label})"
        return f"copula({means},delta={show(self.delta, 12)})"

    def support(self, space: Space) -> Space:
        if not isinstance(self.delta, MarginalPrior):
            return space
        if "delta" in space.names:
            raise SpecificationError("The copula adds the parameter delta, which the model already has.")
        return Space.of({**dict(space.items()), "delta": self.delta.narrow(_DELTA)})

    def _mean_delta(self) -> Array:
        """The density is linear in delta, so integrating delta out puts its mean in its place."""
        if isinstance(self.delta, MarginalPrior):
            return _mean_of_delta(self.delta)
        return self.delta

    def without_latent(self) -> Prior:
        return replace(self, delta=self._mean_delta())

    def _delta_and_its_log_prior(self, params: ParamArrays) -> tuple[Real, Real]:
        if isinstance(self.delta, MarginalPrior):
            return params["delta"], self.delta.log_prob(params["delta"], _DELTA)
        return self.delta, 0.0

    def log_density(self, params: ParamArrays, likelihood: Likelihood) -> Array:
        first, second = (params[name] / mean for name, mean in zip(self.pair, self.means))
        delta, hyperprior = self._delta_and_its_log_prior(params)
        coupling = jnp.log1p(delta * (2 * jnp.exp(-first) - 1) * (2 * jnp.exp(-second) - 1))
        marginals = -first - second - jnp.log(self.means[0] * self.means[1])
        return marginals + coupling + hyperprior + self._log_density_of_others(params, likelihood)

    def sample(self, key: jax.Array, space: Space) -> dict[str, jax.Array]:
        if set(space.names) != set(self.pair):
            return super().sample(key, space)
        # Given the first uniform, the CDF of the second is a quadratic, which is inverted at `level`.
        first, level = jax.random.uniform(key, (2,))
        tilt = self._mean_delta() * (1 - 2 * first)
        second = 2 * level / (1 + tilt + jnp.sqrt((1 + tilt) ** 2 - 4 * tilt * level))
        return {name: jnp.log1p(-v) * -mean for name, mean, v in zip(self.pair, self.means, (first, second))}


def _checked_delta(delta: Any) -> Array | MarginalPrior:
    if hasattr(delta, "log_prob"):
        return as_marginal(delta, "delta")
    return hyperparameter(delta, "delta", -1, 1, closed=True)


def copula(*, delta: Any, **means: ArrayLike) -> Prior:
    """Exponential marginals joined by the Farlie-Gumbel-Morgenstern copula (Achcar, Moala and Boleta, 2015).

    Parameters
    ----------
    delta : float or Prior
        The dependence, in [-1, 1]. A prior such as `flat()` makes it a parameter of the posterior.
    **means : float
        Two parameters by name, each with its prior mean.

    Returns
    -------
    Prior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.lindley(gx.GE, x, prior=gx.priors.copula(alpha=5, lam=1, delta=0.5), check=False)
    >>> print(round(posterior.estimate("lam").value, 4))
    0.0321
    """
    if len(means) != 2:
        raise SpecificationError(
            "copula takes two parameters' prior means, as in copula(alpha=1, lam=2, delta=0)."
        )
    dependence = _checked_delta(delta)
    checked_means = tuple(hyperparameter(mean, f"mean of {name}") for name, mean in means.items())
    return Copula(checked_means, dependence, tuple(means))


@pytree
class GammaExponential(_OfPair):
    """What `nassar_eissa` gives. The pair are its alpha and beta."""

    shape: Array
    mean: Array
    pair: tuple[str, ...] = static()

    @property
    def label(self) -> str:
        return f"nassar_eissa(shape={show(self.shape, 12)},mean={show(self.mean, 12)})"

    def log_density(self, params: ParamArrays, likelihood: Likelihood) -> Array:
        alpha, beta = (params[name] for name in self.pair)
        conditional = gamma_log_density(alpha, self.shape, 1 / beta)
        return (
            conditional
            - beta / self.mean
            - jnp.log(self.mean)
            + self._log_density_of_others(params, likelihood)
        )

    def gamma_form(self, name: str, params: Params) -> tuple[Real, Real] | None:
        alpha_name, beta_name = self.pair
        if name != alpha_name:
            return None
        return self.shape, 1 / params[beta_name]

    def sample(self, key: jax.Array, space: Space) -> dict[str, jax.Array]:
        if set(space.names) != set(self.pair):
            return super().sample(key, space)
        beta_key, alpha_key = jax.random.split(key)
        beta = jax.random.exponential(beta_key) * self.mean
        alpha = beta * jax.random.gamma(alpha_key, self.shape)
        return dict(zip(self.pair, (alpha, beta)))


def nassar_eissa(
    *, shape: ArrayLike, mean: ArrayLike, parameters: tuple[str, str] = ("alpha", "beta")
) -> Prior:
    """The prior of Nassar and Eissa (2004).

    Under it beta is exponential, and alpha given beta is a gamma with scale beta.

    Parameters
    ----------
    shape : float
        The shape of that gamma.
    mean : float
        The prior mean of beta.
    parameters : pair of str
        The names of alpha and beta in your family.

    Returns
    -------
    Prior

    Examples
    --------
    >>> gx.priors.nassar_eissa(shape=3, mean=4).label
    'nassar_eissa(shape=3,mean=4)'
    """
    return GammaExponential(hyperparameter(shape, "shape"), hyperparameter(mean, "mean"), tuple(parameters))
