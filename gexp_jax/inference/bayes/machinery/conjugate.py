"""The gamma posterior of an exponent (Kundu and Gupta, 2008, eqs 10, 12 and 15).

If F = G^a, each time is exact or left-censored, and a has a gamma prior, then a given the other
parameters is gamma, with shape (prior shape + failures) and rate (prior rate - Σ log G).
"""

from typing import NamedTuple

import jax.numpy as jnp

from gexp_jax.inference.bayes.machinery.exponent import (
    SUMMED_KINDS,
    exponent_index,
    sums_at,
    with_unit_exponent,
)
from gexp_jax.model.density import Density
from gexp_jax.numerics.arrays import Points, Values


class Conditional(NamedTuple):
    """With v = log a, the log density is `remainder + shape v - rate exp(v)`."""

    remainder: Values
    shape: Values
    rate: Values

    def log_density(self, v: Values) -> Values:
        return self.remainder + self.shape * v - self.rate * jnp.exp(v)

    def log_marginal(self) -> Values:
        """The log density of the other parameters, with the exponent integrated out, up to a constant."""
        return self.remainder - self.shape * jnp.log(self.rate)


def conjugate_index(density: Density) -> int | None:
    """The coordinate of the exponent, if its conditional posterior is a gamma."""
    index = exponent_index(density)
    if index is None:
        return None
    if density.data.is_truncated or any(kind not in SUMMED_KINDS for kind in density.data.rows):
        return None
    any_values = dict.fromkeys((*density.model.full_space.names, *density.space.names), 1.0)
    if density.prior.gamma_form(density.space.names[index], any_values) is None:
        return None
    return index


def conditional(density: Density, u: Points) -> Conditional:
    """The exponent's posterior, given the other coordinates of `u`."""
    index = conjugate_index(density)
    assert index is not None
    sums, base = sums_at(density, u), with_unit_exponent(density, u)
    gamma_prior = density.prior.gamma_form(density.space.names[index], density.params(base))
    assert gamma_prior is not None
    prior_shape, prior_rate = gamma_prior
    remainder = sums.log_rest + density.expand_prior(base, 0).value + prior_rate
    rate = prior_rate - sums.log_base
    # A rate that has underflowed would pass for infinite mass.
    is_computable = rate > jnp.finfo(u.dtype).tiny ** 0.9
    return Conditional(jnp.where(is_computable, remainder, -jnp.inf), prior_shape + sums.failures, rate)
