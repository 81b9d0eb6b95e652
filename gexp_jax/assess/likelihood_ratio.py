"""The likelihood-ratio test of a family against a larger one."""

import itertools
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gexp_jax import status
from gexp_jax.assess import resampling
from gexp_jax.assess.fitting import Candidate, Maximum, common_data, maximum, single_sample
from gexp_jax.data.batch import Batch
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.results import Tabular
from gexp_jax.model.binding import loglik
from gexp_jax.model.regression.regression_model import Regression
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.pytree import Seed
from gexp_jax.status import Status, warn_unless_ok

_ROUNDING = 1e-8
_FIT_TOLERANCE = 1e-4


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest(Tabular):
    """Twice the gain in log-likelihood, with `df` more parameters, `boundary` of them tested at an edge.

    `p_value` is asymptotic, with the boundary correction. `used` and `failed` count bootstrap replicates.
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
        numbers = ("statistic", "df", "boundary", "p_value", "p_bootstrap")
        shown = ", ".join(
            f"{key}={value:.6g}" for key in numbers if (value := getattr(self, key)) is not None
        )
        return f"LikelihoodRatioTest({self.null} within {self.alternative}: {shown}, status={self.status!r})"


def _as_regression(null: Maximum, larger: Regression, data: Any) -> dict[str, float]:
    """The coefficients at which the larger model gives every unit the null's parameters, if any do."""
    sample, known = single_sample(data), {**null.model.fixed, **null.params}
    found: dict[str, float] = {}
    matrices, model = larger._design_for(sample).matrices, null.model
    own = (
        dict(zip(dict(model.coefficients()), model._design_for(sample).matrices))
        if isinstance(model, Regression)
        else {}
    )
    for (name, names), matrix in zip(larger.coefficients(), matrices):
        if name in own:
            predictor = own[name] @ [known[coefficient] for coefficient in dict(model.coefficients())[name]]
        else:
            predictor = np.full(
                len(matrix),
                larger.definition.space[name].unconstrain(np.float64(known[name])) if name in known else 0.0,
            )
        predictor = predictor - matrix @ [larger.fixed.get(coefficient, 0.0) for coefficient in names]
        is_free = np.array([coefficient not in larger.fixed for coefficient in names])
        # Small columns must not be lost beside large ones.
        sizes = np.linalg.norm(matrix[:, is_free], axis=0)
        solution = np.linalg.lstsq(matrix[:, is_free] / sizes, predictor)[0] / sizes
        found |= dict(zip(itertools.compress(names, is_free), solution))
    return found


def _neutral_values(constraint: Constraint) -> list[float]:
    """The values at which a parameter commonly drops out of a model, the likeliest first."""
    usual = [0.0] if constraint.is_real else [1.0, 0.0]
    candidates = dict.fromkeys([constraint.lower, *usual, constraint.upper])
    return [value for value in candidates if constraint.contains(value)]


def _nested_point(null: Maximum, larger: Any, data: Any, known: Mapping[str, Any]) -> dict[str, Any] | None:
    """The parameters at which the larger model is the fitted null, if there are any."""
    space = larger.space
    if not all(constraint.contains(known[name]) for name, constraint in space.items() if name in known):
        return None
    choices = [[known[name]] if name in known else _neutral_values(c) for name, c in space.items()]
    for values in itertools.product(*choices):
        point = dict(zip(space.names, values))
        if np.isclose(loglik(larger, data, point), null.loglik, rtol=1e-9, atol=1e-7, equal_nan=True):
            return point
    return None


def _edges_tested(null: Maximum, larger: Any, data: Any) -> int:
    """How many parameters the null holds at an edge, once it is seen to be a case of the larger model."""
    known = {**null.model.fixed, **null.params}
    free = set(null.params)
    if isinstance(larger, Regression):
        known |= _as_regression(null, larger, data)
        free = {name for name in free if name.partition("[")[0] not in dict(larger.formulas)}
    point = _nested_point(null, larger, data, known) if free <= set(larger.space.names) else None
    if point is None:
        raise SpecificationError(
            f"{null.model} does not appear to be a special case of {larger}. Rank them with gx.compare; or, "
            "if it is one, give boundary=, the number of parameters that it holds at an edge of their range."
        )
    return sum(point[name] in c.ends for name, c in larger.space.items() if name not in null.params)


def _statistic(null: Maximum, larger: Maximum) -> Any:
    """NaN unless both log-likelihoods are at their suprema, whether or not a parameter runs away."""
    gain = 2 * (larger.loglik - null.loglik)
    found = (np.maximum(null.code, larger.code) <= status.NO_FINITE_MAXIMUM) & (gain > -_FIT_TOLERANCE)
    return np.where(found, np.where(gain > _ROUNDING, gain, 0.0), np.nan)


def _asymptotic_p(statistic: float, df: int, boundary: int) -> float:
    """At an edge, an even mixture of chi-squares with df - 1 and df degrees (Self and Liang, 1987)."""
    from scipy.special import chdtrc

    tail = lambda degrees: float(chdtrc(degrees, statistic)) if degrees else float(statistic == 0)
    return (tail(df - 1) + tail(df)) / 2 if boundary else tail(df)


def likelihood_ratio_test(
    null: Candidate,
    alternative: Candidate,
    data: Any = None,
    *,
    boundary: int | None = None,
    key: Seed | None = None,
    replicates: int = 999,
) -> LikelihoodRatioTest:
    """Tests a family or model against a larger one that contains it. Two fits may stand for all three.

    That it is contained is checked. For regressions, the null's columns must be combinations of the other's.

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
    small, large = maximum(null, data), maximum(alternative, data)
    if (df := len(large.params) - len(small.params)) < 1:
        raise SpecificationError(
            f"The null, {small.model}, must have fewer free parameters than the alternative, {large.model}. "
            "Exchange them, or rank them with gx.compare."
        )
    edges = (
        _edges_tested(small, large.model, data) if boundary is None else whole_number(boundary, "boundary", 0)
    )
    if edges > df:
        raise SpecificationError(f"boundary={edges} exceeds the {df} parameters tested: give at most {df}.")

    statistic = float(_statistic(small, large))
    state, notes = Status.OK, []
    if troubled := [fit for fit in (small, large) if not fit.usable]:
        state = max((fit.status for fit in troubled), key=lambda s: s.code)
        notes = [f"{fit.model.name}: {fit.message}" for fit in troubled] + ["No chi-square law applies."]
    elif np.isnan(statistic):
        state, notes = (
            Status.NOT_CONVERGED,
            ["The larger model fits worse: it is not nested, or its fit failed."],
        )
    elif small.status == Status.BOUNDARY:
        state, notes = small.status, ["The null's own fit is on an edge, so p_value is rough: give key=."]
    if edges > 1:
        notes.append(
            "With several parameters at an edge, p_value is an upper bound: give key= for a bootstrap."
        )
    p_value = np.nan if troubled else _asymptotic_p(statistic, df, edges)

    p_bootstrap, used, failed = None, 0, 0
    if key is not None and not isinstance(large.model, Regression) and not large.model._variables:
        small.model.lifetime_law("The bootstrap that key= asks for")
    if key is not None and small.usable and not np.isnan(statistic):

        def replicated(batch: Batch) -> np.ndarray:
            return _statistic(maximum(small.model, batch), maximum(large.model, batch))[None]

        simulate = (
            resampling.simulations_of_units
            if isinstance(large.model, Regression) or large.model._needs_covariates
            else resampling.simulations
        )
        batches = simulate(small.model, small.params, data, key, replicates)
        result = resampling.bootstrap(replicated, np.array([statistic]), batches)
        p_bootstrap, used, failed = float(result.p_values[0]), result.used, result.failed
        state = Status.NOT_CONVERGED if result.is_doubtful else state
        notes.append(result.note)
    names, message = (repr(small.model), repr(large.model)), " ".join(notes).strip()
    test = LikelihoodRatioTest(
        *names, statistic, df, edges, p_value, p_bootstrap, used, failed, state, message
    )
    warn_unless_ok(test, "likelihood_ratio_test")
    return test
