"""What a sample says without a family: the product-limit estimate, at the times where it is known."""

from typing import NamedTuple

import numpy as np

from gexp_jax.assess.kaplan_meier import KaplanMeier, kaplan_meier
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.status import Status, silencing


class Empirical(NamedTuple):
    """`start` is the earliest entry. Only grouped data have `edges`, and their curve is known only there."""

    curve: KaplanMeier
    start: float
    edges: np.ndarray | None
    is_complete: bool

    def survival(self, t: np.ndarray) -> np.ndarray:
        return np.asarray(self.curve(t))

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The failure times, each with its plotting position on the scale of survival.

        That is the middle of a step. For a cell of grouped data it is the survival at the upper edge.
        """
        heights = self.curve.survival
        if self.edges is None:
            before = np.append(1.0, heights[:-1])
            heights = (heights + before) / 2
        kept = (self.curve.failures > 0) & (heights > 0)
        return self.curve.time[kept], heights[kept]


def span(sample: Sample) -> tuple[float, float]:
    """The earliest entry and the latest finite time."""
    table = sample.table()
    times = np.concatenate([table["lower"], table["upper"]])
    return float(table["entry"].min()), float(times[np.isfinite(times)].max())


def empirical(sample: Sample, level: float = 0.95) -> Empirical:
    """The estimate of Kaplan and Meier. If there is none, the DataError holds a clause that says why.

    A failure in an interval is counted at the upper end. That is exact at those ends, provided that nothing
    else happens inside an interval.
    """
    table = sample.table()
    if "cutoff" in table:
        raise DataError("the sample is right-truncated")
    lower, upper = table["lower"], table["upper"]
    failed = np.isfinite(upper)
    in_interval = failed & (lower < upper)
    times = np.unique(np.concatenate([lower, upper[failed], table["entry"]]))
    steps_spanned = np.searchsorted(times, upper[in_interval]) - np.searchsorted(times, lower[in_interval])
    if np.any(steps_spanned > 1):
        raise DataError("the censoring intervals overlap other observations")

    at_ends = Sample(np.where(failed, upper, lower), event=failed, count=table["count"], entry=table["entry"])
    with silencing():
        curve = kaplan_meier(at_ends, level=level)
    if curve.status != Status.OK:
        raise DataError("there is a time at which no unit is at risk, though more enter later")
    start = float(table["entry"].min())
    edges = None
    if in_interval.any():
        edges = np.unique([start, *lower[in_interval], *upper[in_interval], curve.time[-1]])
    is_complete = set(sample.rows) == {"exact"} and not sample.is_truncated
    return Empirical(curve, start, edges, is_complete)


def required(sample: Sample | None, figure: str) -> Empirical:
    """The estimate, for a figure that cannot be drawn without one."""
    if sample is None:
        raise DataError(f"The {figure} needs observations: give a fit, or data=.")
    try:
        found = empirical(sample)
    except DataError as error:
        raise DataError(
            f"The {figure} needs an empirical curve, and {error} ({sample.describe()}). "
            "gx.plots.survival draws the fit alone, and gx.compare ranks families."
        ) from None
    times, _ = found.positions()
    if len(times) == 0:
        raise DataError(f"The {figure} has no point to show ({sample.describe()}): use gx.plots.survival.")
    return found
