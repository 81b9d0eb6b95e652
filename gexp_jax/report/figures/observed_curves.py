"""A sample drawn by itself: its Kaplan-Meier or Turnbull curve, and its histogram."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gexp_jax.assess.turnbull import turnbull
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.report.figures import canvas
from gexp_jax.report.figures.empirical import Empirical, empirical
from gexp_jax.report.tables.number_formats import percent

Bins = int | Sequence[float] | None

_MOST_CENSORING_MARKS = 300
_MOST_BINS, _MOST_DEFAULT_BINS = 10_000, 50
_NO_SPREAD = 1e-9  # times that differ by less than this share count as one time


def _limits_label(level: float) -> str:
    return canvas.literal(f"its {percent(level)} pointwise limits")


def _draw_cell_edges(ax: Axes, observed: Empirical, edges: np.ndarray, level: float | None) -> None:
    curve = observed.curve
    kept = np.isin(curve.time, edges) | (curve.failures > 0)
    time, height = curve.time[kept], curve.survival[kept]
    ax.plot(time, height, "o", color=canvas.INK, markersize=4, label="observed at cell edges", zorder=4)
    if level is not None:
        label = _limits_label(level)
        ax.vlines(time, curve.lower[kept], curve.upper[kept], color=canvas.GREY, lw=1, label=label)


def _draw_steps(ax: Axes, observed: Empirical, level: float | None) -> None:
    curve = observed.curve
    kept = canvas.thinned(len(curve.time))
    time = np.append(observed.start, curve.time[kept])

    def draw(heights: np.ndarray, **style: Any) -> None:
        ax.step(time, np.append(1.0, heights[kept]), where="post", **style)

    draw(curve.survival, color=canvas.INK, linewidth=1.1, label="Kaplan-Meier")
    if level is not None:
        draw(curve.lower, color=canvas.GREY, linewidth=0.6, label=_limits_label(level))
        draw(curve.upper, color=canvas.GREY, linewidth=0.6)
    censored = np.flatnonzero(curve.censored)
    if censored.size:
        marked = censored[canvas.thinned(len(censored), _MOST_CENSORING_MARKS)]
        ax.plot(curve.time[marked], curve.survival[marked], "|", color=canvas.INK, ms=7, label="censored")


def is_right_censored_at_most(sample: Sample) -> bool:
    return set(sample.rows) <= {"exact", "right"}


def draw_survival(ax: Axes, sample: Sample, level: float | None) -> None:
    """Kaplan and Meier's curve, with limits if there is a `level`. Overlapping intervals get Turnbull's."""
    try:
        observed = empirical(sample, level or 0.95)
    except DataError as error:
        if is_right_censored_at_most(sample) and "cutoff" not in sample.table():
            canvas.remark(ax, f"Data not drawn: {error}")  # Turnbull's curve would be the same one
        else:
            ax.plot(*turnbull(sample).corners(), color=canvas.INK, linewidth=1.1, label="Turnbull")
        return
    if observed.edges is None:
        _draw_steps(ax, observed, level)
    else:
        _draw_cell_edges(ax, observed, observed.edges, level)


def _round_width(wanted: float) -> float:
    """The nearest width that is 1, 2 or 5 times a power of ten."""
    widths = 10 ** np.floor(np.log10(wanted)) * np.array([1, 2, 5, 10])
    return float(widths[np.argmin(abs(np.log(widths / wanted)))])


def _round_edges(observed: Empirical, first: float, last: float) -> np.ndarray:
    """About as many bins as Rice's rule gives, at round times. Other widths make waves of rounded data."""
    count = np.clip(2 * observed.curve.failures.sum() ** (1 / 3), 1, _MOST_DEFAULT_BINS)
    width = _round_width((last - first) / count)
    steps = np.arange(np.floor(first / width) - 1, np.ceil(last / width) + 2)
    edges = np.array([float(f"{step * width:.14g}") for step in steps])  # 0.3, and not 3 * 0.1

    begin = max(edges[edges <= first][-1], observed.start)
    end = last  # past the last time nothing is known, unless every unit has failed
    if observed.curve.survival[-1] == 0:
        end = edges[edges >= last][0]
    inner = edges[(edges > first) & (edges < last)]
    inner = inner[inner < end - width / 3]  # a sliver at the end joins the bin before it
    return np.array([begin, *inner, end])


def _first_edge(observed: Empirical) -> float:
    """The earliest entry, unless the times lie further from it than they spread."""
    first, last = observed.curve.time[0], observed.curve.time[-1]
    if _NO_SPREAD * last < last - first < first - observed.start:
        return float(np.nextafter(first, 0))
    return observed.start


def _are_increasing_numbers(edges: np.ndarray) -> bool:
    is_vector = edges.dtype.kind in "iuf" and edges.ndim == 1
    return is_vector and len(edges) >= 2 and bool(np.all(np.diff(edges) > 0))


def _edges(observed: Empirical, bins: Bins) -> np.ndarray:
    if observed.edges is not None:
        if bins is not None:
            raise SpecificationError("Grouped data bring their own cells: leave bins= out.")
        return observed.edges
    first, last = _first_edge(observed), observed.curve.time[-1]
    if bins is None:
        return _round_edges(observed, first, last)
    if isinstance(bins, int | np.integer) and 0 < bins <= _MOST_BINS:
        return np.linspace(first, last, bins + 1)
    edges = np.asarray(bins)
    if not _are_increasing_numbers(edges):
        raise SpecificationError(f"bins={bins!r}: give a number from 1 to {_MOST_BINS}, or increasing edges.")
    return edges.astype(float)


class Histogram(NamedTuple):
    edges: np.ndarray
    heights: np.ndarray


def draw_histogram(ax: Axes, sample: Sample, bins: Bins) -> Histogram | None:
    """Bars whose areas are Kaplan-Meier probabilities. If there can be none, the legend says why."""
    try:
        observed = empirical(sample)
    except DataError as error:
        canvas.remark(ax, f"Data not drawn: {error}")
        return None
    edges = _edges(observed, bins)
    widths = np.diff(edges)
    heights = -np.diff(observed.survival(edges)) / widths
    label = "data"
    if not observed.is_complete and observed.edges is None:
        label = "data, Kaplan-Meier weights"
    ax.bar(edges[:-1], heights, widths, label=label, align="edge", color=canvas.PALE, ec="white", lw=0.8)
    return Histogram(edges, heights)
