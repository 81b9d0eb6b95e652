"""A proper, weakly informative prior that does not depend on the unit of time."""

import math

import jax.numpy as jnp

from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.priors.independent import Flat
from gexp_jax.model.priors.prior import ParamArrays, Prior
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.pytree import pytree

# The standard deviations of the normal priors.
_SHAPE_SD = 1.5  # of the log of a shape
_SCALE_SD = 3.0  # of the log of a scale or a rate, in units of the sample's mean time
_REAL_SD = 10.0  # of any other real parameter


def _sd_if_free_of_time(constraint: Constraint) -> float:
    if constraint.is_real:
        return _REAL_SD
    return _SHAPE_SD


@pytree
class Weak(Prior):
    """What `weak` gives."""

    @property
    def label(self) -> str:
        return "weak"

    def log_density(self, params: ParamArrays, likelihood: Likelihood) -> Array:
        powers, log_time = likelihood.log_time_scales()
        total = jnp.zeros(())
        for j, (name, constraint) in enumerate(likelihood.model.space.items()):
            if constraint.is_bounded:
                total += Flat().log_prob(params[name], constraint)
                continue
            u = constraint.unconstrain(params[name])
            sd = jnp.where(powers[j] != 0, _SCALE_SD, _sd_if_free_of_time(constraint))
            z = (u - powers[j] * log_time) / sd
            log_normal = -(z**2) / 2 - jnp.log(sd * math.sqrt(2 * math.pi))
            total += log_normal - constraint.log_jacobian(u)
        return total


def weak() -> Prior:
    """A proper, weakly informative prior under which the parameters are independent.

    The log of a shape is N(0, 1.5²), and a bounded parameter is uniform. The log of a rate times the sample's
    mean time is N(0, 3²), so the prior does not depend on the unit of time. A scale, or the log of one, is
    treated likewise. Any other real parameter is N(0, 10²).

    Returns
    -------
    Prior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.lindley(gx.GE, x, prior=gx.priors.weak(), check=False)
    >>> print(round(posterior.estimate("lam").value, 4))
    0.0301
    """
    return Weak()
