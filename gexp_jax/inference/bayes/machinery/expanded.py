"""The posterior to order 1/n around a point: Lindley's means, and Cornish and Fisher's quantiles."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from gexp_jax.inference.bayes.machinery.summariser import (
    Function,
    Marginal,
    SmoothMarginal,
    Summariser,
    Summary,
)
from gexp_jax.numerics.compiler.derivatives import Expansion, expand
from gexp_jax.numerics.linalg import dot
from gexp_jax.numerics.pytree import Array


class Expanded(Summariser):
    """`third` gives the log density's third derivatives at the point `u`.

    With `local`, the expansion of the one function that will be asked about is known already.
    """

    def __init__(
        self,
        u: Array,
        covariance: Array,
        pull: Array,
        third: Callable[[], Array],
        local: Expansion | None = None,
    ) -> None:
        self.u, self.covariance, self.pull, self.third, self.local = u, covariance, pull, third, local
        self.shift = dot(pull, covariance)

    def expanded(self) -> "Expanded":
        return self

    def _correction(self, local: Expansion) -> Array:
        return dot(local.gradient, self.shift) + sum(map(dot, local.hessian, self.covariance)) / 2

    def _expand(self, function: Function) -> Expansion:
        return self.local or expand(lambda u, _: function(u), self.u, 2)

    def mean(self, function: Function) -> Summary:
        local = self._expand(function)
        return Summary(local.value + self._correction(local))

    def log_mean_exp(self, function: Function) -> Summary:
        local = self._expand(function)
        variance = dot(local.gradient, dot(local.gradient, self.covariance))
        return Summary(local.value + jnp.log1p(self._correction(local) + variance / 2))

    def marginal(self, function: Function) -> Marginal:
        """Cornish and Fisher's expansion, from the first three cumulants."""
        local = self._expand(function)
        mean, along = local.value + self._correction(local), dot(local.gradient, self.covariance)
        sd = jnp.sqrt(dot(local.gradient, along))
        cumulant = dot(along, dot(along, dot(along, self.third()) + 3 * local.hessian))
        bend = cumulant / sd**3 / 6

        def quantile(level: Array) -> Summary:
            z = ndtri(level)
            # Past its turning point the expansion would make a quantile fall as the level rises.
            return Summary(jnp.where(1 + 2 * bend * z > 0, mean + sd * (z + bend * (z**2 - 1)), jnp.nan))

        def cdf(value: Array) -> Array:
            standard = (value - mean) / sd + bend
            room = 1 + 4 * bend * standard
            return jnp.where(room > 0, ndtr(2 * standard / (1 + jnp.sqrt(abs(room)))), bend < 0)

        return SmoothMarginal(quantile, cdf)
