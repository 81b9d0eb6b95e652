"""What a sample says without a family: the product-limit estimate, at the times where it is known."""

from typing import Any, NamedTuple

import numpy as np

from gexp_jax.assess.kaplan_meier import KaplanMeier, kaplan_meier
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.status import silencing


class Empirical(NamedTuple):
    """`start` is the earliest entry. Grouped data have `edges`, and the curve holds only at those."""

    curve: KaplanMeier
    start: float
    edges: np.ndarray | None
    complete: bool

    def survival(self, t: np.ndarray) -> np.ndarray:
        return np.asarray(self.curve(t))

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The failure times, each with its plotting position on the scale of survival.

        That is the middle of a step; for a cell of grouped data it is the survival at its upper edge.
        """
        after, failed = self.curve.survival, self.curve.failures > 0
        heights = after if self.edges is not None else (after + np.append(1.0, after[:-1])) / 2
        kept = failed & (heights > 0)
        return self.curve.time[kept], heights[kept]


def span(sample: Sample) -> tuple[float, float]:
    """The earliest entry and the latest finite time."""
    table = sample.table()
    times = np.concatenate([table["lower"], table["upper"]])
    return float(table["entry"].min()), float(times[np.isfinite(times)].max())


def empirical(sample: Sample, level: Any = 0.95) -> Empirical:
    """The estimate. Failures in intervals are counted at their upper ends, which is exact at those ends
    provided that nothing else happens inside an interval."""
    table = sample.table()
    if "cutoff" in table:
        raise DataError("the sample is right-truncated")
    lower, upper = table["lower"], table["upper"]
    failed = np.isfinite(upper)
    cells = failed & (lower < upper)
    known = np.unique(np.concatenate([lower, upper[failed], table["entry"]]))
    if np.any(np.searchsorted(known, upper[cells]) - np.searchsorted(known, lower[cells]) > 1):
        raise DataError("the censoring intervals overlap other observations")
    at_ends = Sample(np.where(failed, upper, lower), event=failed, count=table["count"], entry=table["entry"])
    with silencing():
        curve = kaplan_meier(at_ends, level=level)
    if curve.status != "ok":
        raise DataError("there is a time at which no unit is at risk, though more enter later")
    start = float(table["entry"].min())
    edges = np.unique([start, *lower[cells], *upper[cells], curve.time[-1]]) if cells.any() else None
    return Empirical(curve, start, edges, set(sample.rows) == {"exact"} and not sample.is_truncated)


def required(sample: Sample | None, figure: str) -> Empirical:
    """The estimate, for a figure that is nothing without one."""
    if sample is None:
        raise DataError(f"The {figure} needs observations: give a fit, or data=.")
    try:
        found = empirical(sample)
    except DataError as error:
        raise DataError(
            f"The {figure} needs an empirical curve, and {error} ({sample.describe()}). "
            "gx.plots.survival draws the fit alone, and gx.compare ranks families."
        ) from None
    if not len(found.positions()[0]):
        raise DataError(f"The {figure} has no point to show ({sample.describe()}): use gx.plots.survival.")
    return found
