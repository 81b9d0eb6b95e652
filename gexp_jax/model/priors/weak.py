"""A proper, weakly informative prior that does not depend on the unit of time."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.data.sample import typical_times
from gexp_jax.families.definition import Params
from gexp_jax.families.family import Family
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.priors.base import Prior
from gexp_jax.model.priors.independent import Flat
from gexp_jax.numerics.pytree import Array, pytree

_SHAPE_SD, _SCALE_SD, _REAL_SD = 1.5, 3.0, 10.0


def _time_powers(family: Family) -> Array:
    """For each coordinate: 1 if it is a log scale, -1 if it is a log rate, and 0 otherwise.

    Found by trial, so that it needs no hint: stretching time by e must equal moving the coordinate by ±1.
    """
    space, d = family.space, len(family.space)
    times = jnp.array([0.6, 1.3])

    def log_density(u: Array, x: Array) -> Array:
        params = {**family.fixed, **space.constrain(u)}
        return jax.vmap(lambda t: family.definition.logpdf(t, params) + jnp.log(t))(x)

    base = 0.2 + 0.1 * np.arange(d)
    moved = jax.vmap(log_density, (0, None))(
        jnp.asarray(base + np.vstack([np.eye(d), -np.eye(d)])), math.e * times
    )
    same = (abs(moved - log_density(jnp.asarray(base), times)[None]) < 1e-5).all(1).astype(times.dtype)
    return lax.stop_gradient(same[:d] - same[d:])


@pytree
class Weak(Prior):
    @property
    def label(self) -> str:
        return "weak"

    def log_density(self, params: Params, likelihood: Likelihood) -> Array:
        model = likelihood.model
        powers: Array = np.zeros(len(model.space))
        log_time: Array = 0.0
        if isinstance(model, Family):
            powers, log_time = _time_powers(model), jnp.log(typical_times(likelihood.data)[0])
        total: Array = jnp.zeros(())
        for j, (name, constraint) in enumerate(model.space.items()):
            if constraint.is_bounded:
                total += Flat().log_prob(params[name], constraint)
                continue
            u = constraint.unconstrain(params[name])
            sd = jnp.where(powers[j] != 0, _SCALE_SD, _REAL_SD if constraint.is_real else _SHAPE_SD)
            normal = -(((u - powers[j] * log_time) / sd) ** 2) / 2 - jnp.log(sd * math.sqrt(2 * math.pi))
            total += normal - constraint.log_jacobian(u)
        return total


def weak() -> Prior:
    """Independent and proper: log shape ~ N(0, 1.5²), log(rate × mean time) ~ N(0, 3²), uniform if bounded.

    A scale, or a real log scale, is treated like a rate; any other real parameter is N(0, 10²). The mean
    time is the sample's, which is what frees the prior from the unit.
    """
    return Weak()
