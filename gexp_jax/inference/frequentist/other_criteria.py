"""Estimators that maximise the product of spacings, or minimise a distance from the sample's CDF."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, get_args

import jax
import numpy as np

from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.frequentist.mle import warn_of
from gexp_jax.inference.maximum.delta_method import exact_point
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.maximisation import Search, maximise
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.binding import bind_free
from gexp_jax.model.criteria import minus_distance
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.spacings_criterion import product_of_spacings
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.pytree import Array, ArrayLike, Numbers, host, pytree, static

Distance = Literal["cvm", "ad", "ls", "wls"]


@compiled(light=small)
def _loglik_at(likelihood: Likelihood, u: Array) -> Array:
    return over_replicates(
        lambda single, own, _: single(own), likelihood, u, None, axes=u.ndim - 1, cost=likelihood.size
    )


@pytree
class CriterionFit(Fit):
    """A fit whose `likelihood` is another criterion. Its `loglik` is still that of the data."""

    observed: Likelihood
    kind: str = static()

    @property
    def _method(self) -> str:  # type: ignore[override]
        return "spacings" if self.kind == "spacings" else f"minimum_distance({self.kind})"

    @property
    def _has_errors(self) -> bool:
        return self.kind == "spacings"  # which is as efficient as maximum likelihood

    @property
    def _observed(self) -> Likelihood:
        return self.observed

    @functools.cached_property
    def loglik(self) -> Numbers:
        return host(_loglik_at(self.observed, exact_point(self.optimum)))

    def _refit(self, data: Any) -> Fit:
        return _fit(self.model, data, self.kind, *self._search_again(bind_free(self.model, data)[0]))

    def _replicate(self, row: int) -> Fit:
        own, data = (
            super()._replicate(row),
            jax.tree.map(lambda leaf: np.asarray(leaf)[row], self.observed.data),
        )
        return replace(
            self,
            likelihood=own.likelihood,
            optimum=own.optimum,
            observed=self.observed.with_data(data, batched=False),
        )

    def _like(self, likelihood: Likelihood, optimum: Any) -> Fit:
        observed = replace(self.observed, model=likelihood.model, ranges=likelihood.ranges)
        return replace(self, likelihood=likelihood, optimum=optimum, observed=observed)


def criterion_of(observed: Likelihood, kind: str) -> Likelihood:
    """What is maximised, for "spacings" or a kind of distance."""
    return product_of_spacings(observed) if kind == "spacings" else minus_distance(observed, kind)


def _fit(model: Parametric, data: Any, kind: str, start: Any = None, search: Search = "auto") -> CriterionFit:
    observed, scheme = bind_free(model, data)
    criterion = criterion_of(observed, kind)
    return CriterionFit(criterion, maximise(criterion, 2, start, search), scheme, observed, kind)


def spacings(
    model: Parametric, data: Any, *, start: Mapping[str, ArrayLike] | None = None, search: Search = "auto"
) -> Fit:
    """The fit by maximum product of spacings (Cheng and Amin, 1983).

    It maximises the product of F(x_i) - F(x_{i-1}) over the ordered failures, from F = 0 to F = 1. A tie
    takes the density, and each right-censored unit adds its survival. The estimate exists even where the
    likelihood is unbounded, and its standard errors come from the curvature of that product.

    Parameters
    ----------
    model : Family or regression
    data : array, Sample, DataFrame or Batch
        Failure times, with or without right censoring.
    start, search : optional
        As for `mle`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> print(round(gx.spacings(gx.GE, gx.datasets.load("ball-bearings")).params["alpha"], 5))
    3.79553
    """
    warn_of(fit := _fit(model, data, "spacings", start, search))
    return fit


def minimum_distance(
    model: Parametric,
    data: Any,
    *,
    kind: Distance = "cvm",
    start: Mapping[str, ArrayLike] | None = None,
    search: Search = "auto",
) -> Fit:
    """The fit whose CDF is nearest to the sample's. It has no standard errors: use `bootstrap`.

    Parameters
    ----------
    model : Family or regression
    data : array, Sample, DataFrame or Batch
        Failure times, with or without right censoring.
    kind : {"cvm", "ad", "ls", "wls"}
        Cramér-von Mises, Anderson-Darling, least squares against i / (n + 1), or the same weighted by the
        inverse variance of F at each order statistic.
    start, search : optional
        As for `mle`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> fit = gx.minimum_distance(gx.GE, gx.datasets.load("ball-bearings"), kind="ls")
    >>> print(round(fit.params["alpha"], 5))
    4.16649
    """
    warn_of(fit := _fit(model, data, one_of(kind, get_args(Distance), "kind of distance"), start, search))
    return fit
