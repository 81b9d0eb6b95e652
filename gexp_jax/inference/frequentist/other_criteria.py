"""Estimators that maximise the product of spacings, or minimise a distance from the sample's CDF."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, cast, get_args

import jax
import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.frequentist.mle import GivenStart, warn_of
from gexp_jax.inference.maximum.delta_method import exact_point
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.maximisation import Search, maximise
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.binding import bind_free
from gexp_jax.model.criteria import WITH_POSITIONS, minus_distance
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.spacings_criterion import product_of_spacings
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.arrays import Array, Values
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.pytree import ArrayLike, Numbers, host, pytree, static

Distance = Literal["cvm", "ad", "ls", "wls", "rtad", "ltad", "percentile"]


Positions = Literal["mean", "benard", "blom", "hazen"]


@compiled(light=small)
def _loglik_at(likelihood: Likelihood, u: Array) -> Values:
    def of_sample(single: Likelihood, point: Array, _: None) -> Array:
        return single(point)

    return over_replicates(of_sample, likelihood, u, None, axes=u.ndim - 1, cost=likelihood.size)


@pytree
class CriterionFit(Fit):
    """A fit whose `likelihood` is another criterion. Its `loglik` is still that of the data."""

    observed: Likelihood  # the true likelihood
    kind: str = static()  # as `criterion_of` takes it
    positions: str = static(default="mean")

    @property
    def _method(self) -> str:  # type: ignore[override]
        if self.kind not in get_args(Distance):
            return self.kind
        if self.positions == "mean":
            return f"minimum_distance({self.kind})"
        return f"minimum_distance({self.kind}, {self.positions})"

    @property
    def _has_errors(self) -> bool:
        return self.kind == "spacings"  # which is as efficient as maximum likelihood

    @property
    def _observed(self) -> Likelihood:
        return self.observed

    @functools.cached_property
    def loglik(self) -> Numbers:
        return cast(Numbers, host(_loglik_at(self.observed, exact_point(self.optimum))))

    def _refit(self, data: Any) -> Fit:
        start, search = self._search_again(bind_free(self.model, data).likelihood)
        return _fit(self.model, data, self.kind, self.positions, start, search)

    def _replicate(self, row: int) -> Fit:
        single = super()._replicate(row)
        data = jax.tree.map(lambda leaf: np.asarray(leaf)[row], self.observed.data)
        observed = self.observed.with_data(data, batched=False)
        return replace(self, likelihood=single.likelihood, optimum=single.optimum, observed=observed)

    def _like(self, likelihood: Likelihood, optimum: Optimum) -> Fit:
        observed = replace(self.observed, model=likelihood.model, ranges=likelihood.ranges)
        return replace(self, likelihood=likelihood, optimum=optimum, observed=observed)


def criterion_of(observed: Likelihood, kind: str, positions: str = "mean") -> Likelihood:
    """What is maximised, for "spacings" or a kind of distance."""
    if kind == "spacings":
        return product_of_spacings(observed)
    return minus_distance(observed, kind, positions)


def checked_distance(kind: str, positions: str) -> tuple[str, str]:
    """A user's kind of distance, and its plotting positions."""
    kind = one_of(kind, get_args(Distance), "kind of distance")
    positions = one_of(positions, get_args(Positions), "kind of positions")
    if positions != "mean" and kind not in WITH_POSITIONS:
        raise SpecificationError(
            f"The distance {kind} has its own positions, (i - 1/2) / n: positions is for the kinds "
            f"{', '.join(WITH_POSITIONS)}."
        )
    return kind, positions


def _fit(
    model: Parametric, data: Any, kind: str, positions: str, start: GivenStart, search: Search
) -> CriterionFit:
    observed, scheme = bind_free(model, data)
    criterion = criterion_of(observed, kind, positions)
    return CriterionFit(criterion, maximise(criterion, 2, start, search), scheme, observed, kind, positions)


def spacings(
    model: Parametric, data: Any, *, start: Mapping[str, ArrayLike] | None = None, search: Search = "auto"
) -> Fit:
    """The fit by maximum product of spacings (Cheng and Amin, 1983).

    It maximises the product of F(x_i) - F(x_{i-1}) over the ordered failures, from F = 0 to F = 1. A tied
    failure contributes its density instead, and a right-censored unit its survival probability. The estimate
    exists even where the likelihood is unbounded. Its standard errors come from the product's curvature.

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
    fit = _fit(model, data, "spacings", "mean", start, search)
    warn_of(fit)
    return fit


def minimum_distance(
    model: Parametric,
    data: Any,
    *,
    kind: Distance = "cvm",
    positions: Positions = "mean",
    start: Mapping[str, ArrayLike] | None = None,
    search: Search = "auto",
) -> Fit:
    """The fit whose CDF is nearest to the sample's. It has no standard errors: use `bootstrap`.

    Parameters
    ----------
    model : Family or regression
    data : array, Sample, DataFrame or Batch
        Failure times, with or without right censoring.
    kind : {"cvm", "ad", "rtad", "ltad", "ls", "wls", "percentile"}
        Cramér-von Mises; Anderson-Darling, or its right-tail or left-tail form (Luceño, 2006); least squares
        of F against the plotting positions, plain or weighted by the inverse variance of F at each order
        statistic; or least squares of the times against the quantiles at those positions.
    positions : {"mean", "benard", "blom", "hazen"}
        For the last three kinds: i / (n + 1), (i - 0.3) / (n + 0.4), (i - 3/8) / (n + 1/4) or (i - 1/2) / n.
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
    fit = _fit(model, data, *checked_distance(kind, positions), start, search)
    warn_of(fit)
    return fit
