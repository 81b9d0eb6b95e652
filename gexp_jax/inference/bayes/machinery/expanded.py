"""The posterior to order 1/n around a point: Lindley's (1980) means, and Cornish-Fisher quantiles."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from gexp_jax.inference.bayes.machinery.summariser import (
    Function,
    Marginal,
    SmoothMarginal,
    Summariser,
    Summary,
)
from gexp_jax.numerics.arrays import Array, Matrices, Points, Real
from gexp_jax.numerics.compiler.derivatives import Expansion, expand
from gexp_jax.numerics.linalg import dot


class Terms(NamedTuple):
    """All that the expansion needs of the posterior. The arguments of `Expanded` explain each."""

    u: Points
    covariance: Matrices
    pull: Points
    third: Array


class Expanded(Summariser):
    """The expansion around the point `u`.

    The posterior mean of the coordinates is `u` plus the covariance times `pull`. `third()` gives the third
    derivatives of the log density, which only quantiles need. If just one function will be summarised,
    its expansion at `u` may be given as `known`.
    """

    def __init__(
        self,
        u: Points,
        covariance: Matrices,
        pull: Points,
        third: Callable[[], Array],
        known: Expansion | None = None,
    ) -> None:
        self._u, self._covariance, self._pull, self._third, self._known = u, covariance, pull, third, known
        self._shift = dot(pull, covariance)

    @classmethod
    def of(cls, terms: Terms, known: Expansion | None = None) -> "Expanded":
        return cls(terms.u, terms.covariance, terms.pull, lambda: terms.third, known)

    def terms(self) -> Terms:
        return Terms(self._u, self._covariance, self._pull, self._third())

    def _expand(self, function: Function) -> Expansion:
        if self._known is not None:
            return self._known
        return expand(lambda u, _: function(u), self._u, 2)

    def _correction(self, local: Expansion) -> Array:
        """The posterior mean of a function, less its value at the point."""
        trace = sum(map(dot, local.hessian, self._covariance))
        return dot(local.gradient, self._shift) + trace / 2

    def mean(self, function: Function) -> Summary:
        local = self._expand(function)
        return Summary(local.value + self._correction(local))

    def log_mean_exp(self, function: Function) -> Summary:
        local = self._expand(function)
        variance = dot(local.gradient, dot(local.gradient, self._covariance))
        return Summary(local.value + jnp.log1p(self._correction(local) + variance / 2))

    def marginal(self, function: Function) -> Marginal:
        """Cornish and Fisher's expansion, from the first three cumulants."""
        local = self._expand(function)
        mean, along = local.value + self._correction(local), dot(local.gradient, self._covariance)
        sd = jnp.sqrt(dot(local.gradient, along))
        third_cumulant = dot(along, dot(along, dot(along, self._third()) + 3 * local.hessian))
        bend = third_cumulant / sd**3 / 6

        def quantile(level: Real) -> Summary:
            z = ndtri(level)
            # Past its turning point the expansion would make a quantile fall as the level rises.
            is_rising = 1 + 2 * bend * z > 0
            return Summary(jnp.where(is_rising, mean + sd * (z + bend * (z**2 - 1)), jnp.nan))

        def cdf(value: Array) -> Array:
            """The quantile is a quadratic in z, which is solved here."""
            standard = (value - mean) / sd + bend
            discriminant = 1 + 4 * bend * standard
            z = 2 * standard / (1 + jnp.sqrt(jnp.abs(discriminant)))
            return jnp.where(discriminant > 0, ndtr(z), bend < 0)

        return SmoothMarginal(quantile, cdf)
