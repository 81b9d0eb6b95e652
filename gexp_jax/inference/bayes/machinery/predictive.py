"""The predictive distribution of a failure time, from any method's expectations."""

import jax.numpy as jnp
from jax import lax

from gexp_jax.inference.bayes.machinery.summariser import (
    Marginal,
    SmoothMarginal,
    Summariser,
    Summary,
    slope_of,
)
from gexp_jax.model.density import Density
from gexp_jax.model.targets.prediction import Prediction
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.solvers.roots import find_root

_REACH = 60  # a quantile is sought within this distance of the logarithm of a typical time
_LARGEST_MISS = 1e-6  # of the probability; beyond it, the search has found no root


def predictive_marginal(density: Density, summariser: Summariser, target: Prediction) -> Marginal:
    """The distribution of the logarithm of the time."""

    def failed_by(log_time: Array) -> Summary:
        return summariser.mean(
            lambda u: target.chance_by(density.model, density.params(u), jnp.exp(log_time))
        )

    def cdf(log_time: Array) -> Array:
        return failed_by(log_time).value

    def quantile(level: Real) -> Summary:
        typical = target.typical(density.model, density.params(density.start()))
        start = lax.stop_gradient(jnp.log(typical))
        lowest = start - _REACH
        if target.start is not None:
            lowest = jnp.log(target.start)
        root = find_root(lambda log_time: cdf(log_time) - level, start, lowest, start + _REACH).place
        found, slope = failed_by(root), slope_of(cdf, root)
        miss = found.value - level
        # One more Newton step gives the root its derivatives.
        value = root - miss / lax.stop_gradient(slope)
        return Summary(value, found.error_times(1 / slope), found.converged & (jnp.abs(miss) < _LARGEST_MISS))

    return SmoothMarginal(quantile, cdf)
