"""The predictive distribution of a failure time, from any method's expectations."""

import jax
import jax.numpy as jnp

from gexp_jax.inference.bayes.machinery.summariser import Marginal, SmoothMarginal, Summariser, Summary
from gexp_jax.model.density import Density
from gexp_jax.model.targets.prediction import Prediction
from gexp_jax.numerics.pytree import Array
from gexp_jax.numerics.solvers.roots import find_root


def predictive_marginal(density: Density, summariser: Summariser, target: Prediction) -> Marginal:
    """Of the logarithm of the time."""

    def failed_by(log_time: Array) -> Summary:
        return summariser.mean(
            lambda u: target.chance_by(density.model, density.params(u), jnp.exp(log_time))
        )

    def quantile(level: Array) -> Summary:
        excess = lambda log_time: failed_by(log_time).value - level
        start = jax.lax.stop_gradient(jnp.log(target.typical(density.model, density.params(density.start()))))
        lowest = start - 60 if target.start is None else jnp.log(target.start)
        root = find_root(excess, start, lowest, start + 60).place
        found, slope = failed_by(root), jax.jvp(excess, (root,), (jnp.ones_like(root),))[1]
        error = None if found.error is None else (1 / slope) * found.error
        return Summary(
            root - (found.value - level) / jax.lax.stop_gradient(slope),
            error,
            found.converged & (abs(found.value - level) < 1e-6),
        )

    return SmoothMarginal(quantile, lambda log_time: failed_by(log_time).value)
