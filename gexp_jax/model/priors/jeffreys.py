"""Jeffreys priors, from the expected information."""

from dataclasses import replace

import jax.numpy as jnp

from gexp_jax.data.schemes.constructors import Complete
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.families.family import Family
from gexp_jax.families.integrals.averages import ROUGH, Care
from gexp_jax.model.information import unit_information
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.priors.independent import Reciprocal
from gexp_jax.model.priors.prior import ParamArrays, Prior
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.linalg import Factorisation
from gexp_jax.numerics.pytree import pytree, static


@pytree
class Jeffreys(Prior):
    """What `jeffreys` and `jeffreys_conditional` give. `fitted_to` fills in the scheme and `n`."""

    given: str | None = static()
    scheme: Scheme | None = static()
    n: int | None = static()

    effort = 500
    is_integral = True

    @property
    def label(self) -> str:
        if self.given is None:
            return "jeffreys"
        return "jeffreys_conditional"

    def fitted_to(self, likelihood: Likelihood, scheme: Scheme | None) -> Prior:
        likelihood.model.lifetime_law(self.label)  # raises if the model has no single law
        if self.given is not None:
            likelihood.model.space.index(self.given)  # raises if it is no free parameter
        if self.scheme is not None:
            scheme = self.scheme
        if scheme is None:
            scheme = Complete()
        n = self.n
        if n is None:
            n = scheme.size_for_information(likelihood.data.n)
        return replace(self, scheme=scheme, n=n)

    def log_density(self, params: ParamArrays, likelihood: Likelihood) -> Array:
        # Grids and chains would take a NaN for a density of 0, so only `integration_error` checks the rule.
        return self._log_density(params, likelihood, ROUGH)

    def integration_error(self, params: ParamArrays, likelihood: Likelihood, care: Care) -> Array:
        return jnp.abs(self.log_density(params, likelihood) - self._log_density(params, likelihood, care))

    def _log_density(self, params: ParamArrays, likelihood: Likelihood, care: Care) -> Array:
        family = Family(likelihood.model.lifetime_law(self.label), likelihood.model.fixed)
        if self.given is None:
            return self._log_root_information(family, params, care)
        marginal = Reciprocal().log_prob(params[self.given], family.space[self.given])
        conditional = Family(family.definition, {**family.fixed, self.given: params[self.given]})
        if not conditional.parameters:
            return jnp.asarray(marginal)
        return marginal + self._log_root_information(conditional, params, care)

    def _log_root_information(self, family: Family, params: ParamArrays, care: Care) -> Array:
        """The information is found in the coordinates, and the Jacobian carries it to the parameters."""
        assert self.scheme is not None and self.n is not None
        u = family.space.unconstrain(params)
        information = unit_information(family, u, self.scheme, self.n, care)
        return jnp.asarray(Factorisation(information).log_determinant() / 2 - family.space.log_jacobian(u))


def jeffreys(*, scheme: Scheme | None = None, n: int | None = None) -> Prior:
    """The square root of the determinant of one unit's expected information.

    Parameters
    ----------
    scheme : Scheme, optional
        The scheme of the information. By default it is the one that built the sample, or else complete data.
    n : int, optional
        The sample size. It is needed only where it cannot be read from the data, as under `jit`.

    Returns
    -------
    Prior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.lindley(gx.GE, x, prior=gx.priors.jeffreys(), check=False)
    >>> print(round(posterior.estimate("lam").value, 4))
    0.032
    """
    return Jeffreys(None, scheme, n)


def jeffreys_conditional(
    *, given: str = "alpha", scheme: Scheme | None = None, n: int | None = None
) -> Prior:
    """Jeffreys' prior for the other parameters when `given` is known, times 1/`given`.

    This is Jeffreys2 of Achcar, Moala and Boleta (2015).

    Parameters
    ----------
    given : str, optional
        The parameter that is held known.
    scheme : Scheme, optional
        The scheme of the information. By default it is the one that built the sample, or else complete data.
    n : int, optional
        The sample size. It is needed only where it cannot be read from the data, as under `jit`.

    Returns
    -------
    Prior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.lindley(gx.GE, x, prior=gx.priors.jeffreys_conditional(), check=False)
    >>> print(round(posterior.estimate("lam").value, 4))
    0.0325
    """
    return Jeffreys(given, scheme, n)
