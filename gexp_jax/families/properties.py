"""Moments and entropies of a family at one parameter point. Every function here is scalar and traceable."""

import jax.numpy as jnp

from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.integration import Accuracy, integrate
from gexp_jax.numerics.pytree import Array

_QUICK = Accuracy(24, 1e-7, 1e-5)


def log_mean_life(definition: Definition, params: Params) -> Array:
    """The log of the mean: inf if it is infinite, and NaN if the quadrature fails its own checks."""
    density = lambda t, values: definition.logpdf(jnp.exp(t), values) + t
    return integrate(density, lambda t, value, _: value + t, params, _QUICK).log_value
