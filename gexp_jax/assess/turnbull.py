"""The nonparametric estimate of survival for any censoring and truncation (Turnbull, 1976)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.assess.fitting import single_sample
from gexp_jax.assess.risk_sets import empty_risk_set
from gexp_jax.inference.results import Tabular
from gexp_jax.model.known_values import require_known
from gexp_jax.numerics.pytree import ArrayLike, Numbers
from gexp_jax.status import Status, warn_unless_ok

_MOST_ROUNDS = 20_000
_TOLERANCE = 1e-9
"""The iteration has converged only if a step changes no mass by more than this."""
_MOST_GROWTH = 1e-5
"""Nor may any mass grow by more than this share: a tiny one that still grows belongs in the answer."""
_NO_MASS = 1e-7
"""A smaller mass is on its way to 0, and is dropped. Beyond `_MANY_UNITS` the limit falls like 1 / n."""
_MANY_UNITS = 1000
_TINY = 1e-300
"""Keeps a divisor above 0."""


@dataclass(frozen=True, eq=False, repr=False)
class Turnbull(Tabular):
    """The `mass` of each interval from `lower` to `upper`. The data do not say where in it the mass lies."""

    lower: np.ndarray
    upper: np.ndarray
    mass: np.ndarray
    start: float
    status: Status
    message: str

    @property
    def survival(self) -> np.ndarray:
        """Just after each interval."""
        return np.append(np.cumsum(self.mass[::-1])[::-1][1:], 0)

    def __call__(self, t: ArrayLike) -> Numbers:
        """The estimate at any times; NaN inside an interval that holds mass."""
        require_known("The times of a Turnbull curve", t)
        times = np.asarray(t, float)
        passed = np.searchsorted(self.upper, times, side="right")
        inside = ~(times <= np.append(self.lower, np.inf)[passed])
        return np.where(inside, np.nan, np.append(1.0, self.survival)[passed])[()]

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and heights of a line that falls straight through each interval."""
        times = np.append(self.start, np.column_stack([self.lower, self.upper]))
        heights = np.repeat(np.append(1.0, self.survival), 2)[:-1]
        return times[times < np.inf], heights[times < np.inf]

    def _columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("lower", "upper", "mass", "survival")}

    def __repr__(self) -> str:
        return f"Turnbull({len(self.mass)} intervals with mass, status={self.status!r})"


class _Spans(NamedTuple):
    """For each row of the sample, a run of the intervals that may hold mass."""

    first: np.ndarray
    stop: np.ndarray  # one past the last

    def probabilities(self, mass: np.ndarray) -> np.ndarray:
        from_here_on = np.append(np.cumsum(mass[::-1])[::-1], 0)
        return np.maximum(from_here_on[self.first] - from_here_on[self.stop], _TINY)

    def sums_by_interval(self, values: np.ndarray, intervals: int) -> np.ndarray:
        """For each interval, the sum of the values of the rows whose run includes it."""
        starting = np.bincount(self.first, values, intervals + 1)
        stopping = np.bincount(self.stop, values, intervals + 1)
        return np.cumsum(starting - stopping)[:-1]


class _IntervalLikelihood(NamedTuple):
    """The likelihood of the masses of the intervals (start, end], outside which no mass can lie."""

    starts: np.ndarray
    ends: np.ndarray
    failure: _Spans  # where each unit may have failed
    window: _Spans  # where it had to fail to be in the sample
    counts: np.ndarray
    earliest_entry: float

    @classmethod
    def of(cls, table: Mapping[str, np.ndarray]) -> "_IntervalLikelihood":
        upper, cutoff = table["upper"], table.get("cutoff", np.inf + table["lower"])
        # An exact time becomes the shortest interval that ends at it.
        lower = np.where(table["lower"] == upper, np.nextafter(upper, 0), table["lower"])
        entry = np.minimum(table["entry"], lower)
        # Mass lies only between a left end and the next right end. Truncation adds ends (Frydman, 1994).
        lefts, rights = np.unique(np.append(lower, cutoff)), np.unique(np.append(upper, entry[entry > 0]))
        rights = rights[rights > lefts[0]]
        starts, nearest = np.unique(lefts[np.searchsorted(lefts, rights) - 1], return_index=True)
        ends = rights[nearest]

        def between(after: np.ndarray, until: np.ndarray) -> _Spans:
            return _Spans(np.searchsorted(starts, after), np.searchsorted(ends, until, side="right"))

        return cls(
            starts, ends, between(lower, upper), between(entry, cutoff), table["count"], float(entry.min())
        )

    def loglik(self, mass: np.ndarray) -> float:
        ratios = self.failure.probabilities(mass) / self.window.probabilities(mass)
        return float((self.counts * np.log(ratios)).sum())

    def step(self, mass: np.ndarray) -> np.ndarray:
        """One step of the self-consistency iteration."""
        seen = self.failure.sums_by_interval(self.counts / self.failure.probabilities(mass), len(mass))
        exposed = self.window.sums_by_interval(self.counts / self.window.probabilities(mass), len(mass))
        moved = mass * np.maximum(seen, 0) / np.maximum(exposed, _TINY)
        return moved / moved.sum()


def _has_converged(before: np.ndarray, after: np.ndarray) -> bool:
    return bool(abs(after - before).max() < _TOLERANCE and np.all(after <= before * (1 + _MOST_GROWTH)))


def _extrapolated(mass: np.ndarray, once: np.ndarray, twice: np.ndarray) -> np.ndarray:
    """From the masses after 0, 1 and 2 steps (Varadhan and Roland, 2008). None may fall more than tenfold."""
    change, bend = once - mass, twice - 2 * once + mass
    length = np.sqrt((change @ change) / (bend @ bend + _TINY))
    return np.maximum(mass + 2 * length * change + length**2 * bend, twice / 10)


def _most_likely_masses(likelihood: _IntervalLikelihood) -> tuple[np.ndarray, bool]:
    """The masses, and whether the iteration has converged."""
    mass = np.full(len(likelihood.ends), 1 / len(likelihood.ends))
    for _ in range(_MOST_ROUNDS):
        once = likelihood.step(mass)
        twice = likelihood.step(once)
        if _has_converged(once, twice):
            return twice, True
        trial = likelihood.step(_extrapolated(mass, once, twice))
        if likelihood.loglik(trial) >= likelihood.loglik(twice):
            mass = trial
        else:
            mass = twice
    return mass, False


def _status_and_message(table: Mapping[str, np.ndarray], has_converged: bool) -> tuple[Status, str]:
    problem = empty_risk_set(table)
    if problem is not None:
        return Status.UNDEFINED, problem
    if not has_converged:
        return Status.NOT_CONVERGED, "The masses are still moving, so the curve is only rough."
    return Status.OK, Status.OK.message


def turnbull(data: Any) -> Turnbull:
    """The nonparametric maximum likelihood estimate of survival, for interval-censored and truncated data.

    For exact and right-censored times it is the Kaplan-Meier curve. Like that, it is `undefined` if
    truncation leaves a time at which no unit is at risk.

    Parameters
    ----------
    data : Sample or DataFrame

    Returns
    -------
    Turnbull
        Call it for the survival at some times. `to_frame` lists the intervals that hold mass.

    Examples
    --------
    >>> print(gx.turnbull(gx.Sample(lower=[0, 1, 3, 5], upper=[2, 2, 4, 6]))([2.0, 4.0]).round(4))
    [0.5  0.25]
    """
    table = single_sample(data).table()
    likelihood = _IntervalLikelihood.of(table)
    mass, has_converged = _most_likely_masses(likelihood)
    kept = mass > _NO_MASS * min(1, _MANY_UNITS / table["count"].sum())
    starts, ends = likelihood.starts[kept], likelihood.ends[kept]
    is_exact_time = starts == np.nextafter(ends, 0)
    curve = Turnbull(
        np.where(is_exact_time, ends, starts),
        ends,
        mass[kept] / mass[kept].sum(),
        likelihood.earliest_entry,
        *_status_and_message(table, has_converged),
    )
    warn_unless_ok(curve, "turnbull")
    return curve
