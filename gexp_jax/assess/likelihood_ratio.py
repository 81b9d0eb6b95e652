"""The likelihood-ratio test of a family against a larger one."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gexp_jax import status
from gexp_jax.assess import resampling
from gexp_jax.assess.fitting import Candidate, Maximum, common_data, joined_sentences, maximum
from gexp_jax.assess.nesting import parameters_at_an_edge
from gexp_jax.data.batch import Batch
from gexp_jax.errors import SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.results import Tabular
from gexp_jax.model.regression.regression_model import Regression
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.pytree import Seed
from gexp_jax.status import Status, warn_unless_ok

_ROUNDING = 1e-8
"""A statistic below this is 0. At an edge that is an outcome with positive probability."""
_FIT_TOLERANCE = 1e-4
"""A statistic further below 0 than this shows that the larger model's fit missed its maximum."""


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest(Tabular):
    """The `statistic` is twice the gain in log-likelihood from `df` more parameters.

    The null holds `boundary` of those at an edge of their range. `p_value` is asymptotic, and allows for
    that. `used` and `failed` count the replicates of the bootstrap.
    """

    null: str
    alternative: str
    statistic: float
    df: int
    boundary: int
    p_value: float
    p_bootstrap: float | None
    used: int
    failed: int
    status: Status
    message: str

    def _columns(self) -> dict[str, Any]:
        return {key: [value] for key, value in asdict(self).items() if key != "message"}

    def __repr__(self) -> str:
        numbers = {
            key: getattr(self, key) for key in ("statistic", "df", "boundary", "p_value", "p_bootstrap")
        }
        shown = ", ".join(f"{key}={value:.6g}" for key, value in numbers.items() if value is not None)
        return f"LikelihoodRatioTest({self.null} within {self.alternative}: {shown}, status={self.status!r})"


def _statistic(null: Maximum, larger: Maximum) -> np.ndarray:
    """It is NaN unless both log-likelihoods are at their suprema, whether or not a parameter runs away."""
    gain = 2 * (larger.loglik - null.loglik)
    at_suprema = (np.maximum(null.code, larger.code) <= status.NO_FINITE_MAXIMUM) & (gain > -_FIT_TOLERANCE)
    return np.where(at_suprema, np.where(gain > _ROUNDING, gain, 0.0), np.nan)


def _chi_square_tail(statistic: float, df: int) -> float:
    from scipy.special import chdtrc

    if df == 0:  # all its mass is at 0
        return float(statistic == 0)
    return float(chdtrc(df, statistic))


def _asymptotic_p(statistic: float, df: int, boundary: int) -> float:
    """At an edge the law is an even mixture of chi-squares with df - 1 and df (Self and Liang, 1987)."""
    if boundary == 0:
        return _chi_square_tail(statistic, df)
    return (_chi_square_tail(statistic, df - 1) + _chi_square_tail(statistic, df)) / 2


def _status_and_message(null: Maximum, larger: Maximum, statistic: float) -> tuple[Status, str]:
    unusable = [best for best in (null, larger) if not best.usable]
    if unusable:
        worst = max(unusable, key=lambda best: int(best.code))
        reasons = [f"{best.model.name}: {best.message}" for best in unusable]
        return worst.status, joined_sentences(*reasons, "No chi-square law applies.")
    if np.isnan(statistic):
        return Status.NOT_CONVERGED, "The larger model fits worse: it is not nested, or its fit failed."
    if null.status == Status.BOUNDARY:
        return Status.BOUNDARY, "The null's own fit is on an edge, so p_value is rough: give key=."
    return Status.OK, ""


def _asymptotic_test(null: Maximum, larger: Maximum, df: int, boundary: int) -> LikelihoodRatioTest:
    statistic = float(_statistic(null, larger))
    state, message = _status_and_message(null, larger, statistic)
    if boundary > 1:
        note = "With several parameters at an edge, p_value is an upper bound: give key= for a bootstrap."
        message = joined_sentences(message, note)
    p_value = np.nan
    if null.usable and larger.usable:
        p_value = _asymptotic_p(statistic, df, boundary)
    return LikelihoodRatioTest(
        null=repr(null.model),
        alternative=repr(larger.model),
        statistic=statistic,
        df=df,
        boundary=boundary,
        p_value=p_value,
        p_bootstrap=None,
        used=0,
        failed=0,
        status=state,
        message=message,
    )


def _with_bootstrap(
    test: LikelihoodRatioTest, null: Maximum, larger: Parametric, data: Any, key: Seed, replicates: int
) -> LikelihoodRatioTest:
    """Simulates from the fitted null, and fits both models to each replicate."""
    if not isinstance(larger, Regression) and not larger._variables:
        null.model.lifetime_law("The bootstrap that key= asks for")
    if not null.usable or np.isnan(test.statistic):
        return test

    def statistics(batch: Batch) -> np.ndarray:
        return _statistic(maximum(null.model, batch), maximum(larger, batch))[None]

    units_differ = isinstance(larger, Regression) or larger._needs_covariates
    if isinstance(null.model, Family) and not units_differ:
        batches = resampling.simulations(null.model, null.params, data, key, replicates)
    else:
        batches = resampling.simulations_of_units(null.model, null.params, data, key, replicates)
    bootstrap = resampling.bootstrap(statistics, np.array([test.statistic]), batches)
    if bootstrap.is_doubtful:
        test = replace(test, status=Status.NOT_CONVERGED)
    return replace(
        test,
        p_bootstrap=float(bootstrap.p_values[0]),
        used=bootstrap.used,
        failed=bootstrap.failed,
        message=joined_sentences(test.message, bootstrap.note),
    )


def likelihood_ratio_test(
    null: Candidate,
    alternative: Candidate,
    data: Any = None,
    *,
    boundary: int | None = None,
    key: Seed | None = None,
    replicates: int = 999,
) -> LikelihoodRatioTest:
    """Tests a family or model against a larger one that contains it.

    It checks that the null is a special case of the alternative. For regressions, the null's columns must be
    linear combinations of the alternative's. If both are given as fits, the data may be left out.

    Parameters
    ----------
    null, alternative : Family, regression, Model or Fit
    data : optional
        Not needed with fits.
    boundary : int, optional
        How many parameters the null holds at an edge of their range, such as p = 0. By default they are
        found.
    key : int or JAX key, optional
        With it, a bootstrap under the null adds `p_bootstrap`.
    replicates : int
        The size of that bootstrap.

    Returns
    -------
    LikelihoodRatioTest
        With `statistic`, `df` and `p_value`.

    Examples
    --------
    >>> model = gx.regression(gx.Weibull, lam="temp")
    >>> test = gx.likelihood_ratio_test(gx.Weibull, model, gx.datasets.load("motorettes"))
    >>> print(test.df, test.p_value < 1e-9)
    1 True
    """
    data = common_data([null, alternative], data)
    smaller, larger = maximum(null, data), maximum(alternative, data)
    df = len(larger.params) - len(smaller.params)
    if df < 1:
        raise SpecificationError(
            f"The null, {smaller.model}, must have fewer free parameters than the alternative, "
            f"{larger.model}. Exchange them, or rank them with gx.compare."
        )
    if boundary is None:
        boundary = parameters_at_an_edge(smaller, larger.model, data)
    boundary = whole_number(boundary, "boundary", 0)
    if boundary > df:
        raise SpecificationError(
            f"boundary={boundary} exceeds the {df} parameters tested: give at most {df}."
        )
    test = _asymptotic_test(smaller, larger, df, boundary)
    if key is not None:
        test = _with_bootstrap(test, smaller, larger.model, data, key, replicates)
    warn_unless_ok(test, "likelihood_ratio_test")
    return test
