"""The product-limit estimate of survival (Kaplan and Meier, 1958)."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from gexp_jax.assess.fitting import single_sample
from gexp_jax.assess.risk_sets import empty_risk_set
from gexp_jax.errors import DataError
from gexp_jax.inference.results import Tabular, check_level
from gexp_jax.model.known_values import require_known
from gexp_jax.numerics.pytree import ArrayLike, Numbers
from gexp_jax.status import Status, warn_unless_ok

_ROUNDING = 1e-12
"""The relative rounding error that is allowed for in a sum of weights, or in a product of their ratios."""


@dataclass(frozen=True, eq=False, repr=False)
class KaplanMeier(Tabular):
    """A step function with one entry for each distinct time, of a failure or of censoring.

    `stderr` is Greenwood's. `lower` and `upper` are pointwise limits at `level`, built on the scale
    log(-log S). All three are NaN once the curve has reached 0.
    """

    time: np.ndarray
    at_risk: np.ndarray
    failures: np.ndarray
    censored: np.ndarray
    survival: np.ndarray
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    status: Status
    message: str

    def __post_init__(self) -> None:
        for column in self._columns().values():
            column.flags.writeable = False

    def __call__(self, t: ArrayLike) -> Numbers:
        """The estimate at any times; NaN after the last time, unless it has reached 0."""
        require_known("The times of a Kaplan-Meier curve", t)
        times = np.asarray(t, float)
        values = np.append(1.0, self.survival)[np.searchsorted(self.time, times, side="right")]
        is_unknown = np.isnan(times) | ((times > self.time[-1]) & (values > 0))
        return np.where(is_unknown, np.nan, values)[()]

    def _quantile(self, level: float) -> float:
        reached = self.time[self.survival <= 1 - level + _ROUNDING]
        if not reached.size:
            return np.nan
        return float(reached[0])

    @property
    def median(self) -> float:
        """The first time at which the curve is at most one half; NaN if it never is."""
        return self._quantile(0.5)

    def _columns(self) -> dict[str, Any]:
        names = ("time", "at_risk", "failures", "censored", "survival", "stderr", "lower", "upper")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        counts = f"{self.failures.sum():g} failures, {self.censored.sum():g} censored"
        return f"KaplanMeier({counts}, median={self.median:.6g}, status={self.status!r})"


def product_limit(
    failures: np.ndarray, leaving: np.ndarray, waiting: np.ndarray | int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The units at risk at each row, and the survival after it. Rows are in time order on the last axis.

    `leaving` counts the units that fail or are censored at a row, and `waiting` those that have yet to come
    under observation.
    """
    at_risk = np.cumsum(leaving[..., ::-1], -1)[..., ::-1] - waiting
    survivors = np.where(at_risk - failures > _ROUNDING * at_risk, at_risk - failures, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return at_risk, np.cumprod(np.where(failures > 0, survivors / at_risk, 1), -1)


def _yet_to_enter(entry: np.ndarray, counts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each time, how many units enter then or later."""
    order = np.argsort(entry)
    return np.append(np.cumsum(counts[order][::-1])[::-1], 0)[np.searchsorted(entry[order], times)]


def _errors_and_limits(
    survival: np.ndarray, failures: np.ndarray, at_risk: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Greenwood's standard errors, and the lower and upper limits on the scale log(-log S)."""
    z = NormalDist().inv_cdf((1 + level) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        sd_of_log = np.sqrt(np.cumsum(np.where(failures > 0, failures / at_risk / (at_risk - failures), 0)))
        sd_of_log[survival == 0] = np.nan
        power = np.exp(np.where(sd_of_log == 0, 0, z * sd_of_log / -np.log(survival)))
        return survival * sd_of_log, survival**power, survival ** (1 / power)


def kaplan_meier(data: Any, *, level: float = 0.95) -> KaplanMeier:
    """The Kaplan-Meier curve of exact and right-censored times, with counts and left truncation.

    A unit is at risk after its entry, up to and including its own time.

    Parameters
    ----------
    data : array, Sample or DataFrame
        One sample.
    level : float
        The level of the intervals.

    Returns
    -------
    KaplanMeier
        Call it for the survival at some times. `to_frame` gives the whole table.

    Examples
    --------
    >>> gx.kaplan_meier(gx.Sample([1, 2, 3, 4], event=[1, 0, 1, 1]))([1.0, 3.0])
    array([0.75 , 0.375])
    """
    sample = single_sample(data)
    require_known("The level of kaplan_meier", level)
    level = float(check_level(level))
    table = sample.table()
    if not set(sample.rows) <= {"exact", "right"} or "cutoff" in table:
        raise DataError(
            f"Kaplan-Meier needs exact or right-censored times, and this sample has {sample.describe()}. "
            "gx.turnbull takes any sample. For grouped data, gx.goodness_of_fit compares the counts."
        )
    last_seen, count, failed = table["lower"], table["count"], table["upper"] < np.inf
    # A unit that fails as it enters was at risk at that moment.
    entry = np.where(failed, np.minimum(table["entry"], np.nextafter(last_seen, 0)), table["entry"])
    time, place = np.unique(last_seen, return_inverse=True)
    failures, censored = np.bincount(place, count * failed), np.bincount(place, count * ~failed)
    at_risk, survival = product_limit(failures, failures + censored, _yet_to_enter(entry, count, time))
    stderr, lower, upper = _errors_and_limits(survival, failures, at_risk, level)

    status, message = Status.OK, Status.OK.message
    problem = empty_risk_set(table)
    if problem is not None:
        status, message = Status.UNDEFINED, problem
    curve = KaplanMeier(
        time, at_risk, failures, censored, survival, stderr, lower, upper, level, status, message
    )
    warn_unless_ok(curve, "kaplan_meier")
    return curve
