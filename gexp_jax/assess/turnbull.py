"""The nonparametric estimate of survival for any censoring and truncation (Turnbull, 1976)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gexp_jax.assess.fitting import single_sample
from gexp_jax.assess.risk_sets import empty_risk_set
from gexp_jax.inference.results import Tabular
from gexp_jax.numerics.pytree import ArrayLike, Numbers
from gexp_jax.status import Status, warn_unless_ok

_ROUNDS, _TOLERANCE, _NO_MASS = 20_000, 1e-9, 1e-7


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
    lower, upper, count, entry = (table[key] for key in ("lower", "upper", "count", "entry"))
    cutoff, open_lower = (
        table.get("cutoff", np.inf + lower),
        np.where(lower == upper, np.nextafter(lower, 0), lower),
    )
    entry = np.minimum(entry, open_lower)
    # Mass lies only between a left end and the right end next to it. Truncation adds ends (Frydman, 1994).
    lefts, rights = np.unique(np.append(open_lower, cutoff)), np.unique(np.append(upper, entry[entry > 0]))
    rights = rights[rights > lefts[0]]
    starts, first = np.unique(lefts[np.searchsorted(lefts, rights) - 1], return_index=True)
    ends, size = rights[first], len(first)
    spans = [
        (np.searchsorted(starts, a), np.searchsorted(ends, b, side="right"))
        for a, b in ((open_lower, upper), (entry, cutoff))
    ]

    def pulls(mass: np.ndarray) -> tuple[list[np.ndarray], float]:
        """By interval, the sums of count / chance over the observations, and windows, that hold it."""
        above = np.append(np.cumsum(mass[::-1])[::-1], 0)
        chances = [np.maximum(above[a] - above[b], 1e-300) for a, b in spans]
        sums = [
            np.cumsum(np.bincount(a, count / p, size + 1) - np.bincount(b, count / p, size + 1))[:-1]
            for (a, b), p in zip(spans, chances)
        ]
        return sums, float((count * np.log(chances[0] / chances[1])).sum())

    def step(mass: np.ndarray) -> np.ndarray:
        seen, exposed = pulls(mass)[0]
        moved = mass * np.maximum(seen, 0) / np.maximum(exposed, 1e-300)
        return moved / moved.sum()  # type: ignore[no-any-return]

    mass, state = np.full(size, 1 / size), Status.NOT_CONVERGED
    for _ in range(_ROUNDS):
        twice = step(once := step(mass))
        if abs(twice - once).max() < _TOLERANCE and np.all(twice <= once * (1 + 1e-5)):
            mass, state = twice, Status.OK
            break
        # The extrapolation of Varadhan and Roland (2008), kept only where it gains.
        change, bend = once - mass, twice - 2 * once + mass
        length = np.sqrt((change @ change) / (bend @ bend + 1e-300))
        trial = step(np.maximum(mass + 2 * length * change + length**2 * bend, twice / 10))
        mass = trial if pulls(trial)[1] >= pulls(twice)[1] else twice
    kept = mass > _NO_MASS * min(1, 1000 / count.sum())
    starts = np.where(starts == np.nextafter(ends, 0), ends, starts)
    message = (
        state.message if state is Status.OK else "The masses are still moving, so the curve is only rough."
    )
    gap = empty_risk_set(table)
    if gap:
        state, message = Status.UNDEFINED, gap
    curve = Turnbull(
        starts[kept], ends[kept], mass[kept] / mass[kept].sum(), float(entry.min()), state, message
    )
    warn_unless_ok(curve, "turnbull")
    return curve
