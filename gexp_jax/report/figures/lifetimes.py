"""Survival, density and hazard over time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gexp_jax.data.sample import Sample
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.results import check_level
from gexp_jax.report.figures import canvas, fitted
from gexp_jax.report.figures.empirical import span
from gexp_jax.report.figures.fitted import USABLE, Fitted, Quantity, Sources
from gexp_jax.report.figures.observed_curves import draw_histogram, draw_survival
from gexp_jax.report.figures.regression import survival_by_group
from gexp_jax.report.tables.number_formats import percent

_POINTS = 200
_NEAR_START = _POINTS // 12  # so many first points are passed over if a curve has a pole at the start
_MARGIN = 0.04  # of the time axis, beyond the last observation
_TALLEST_BAND = 3  # times the curve's height; a wider band runs off the top


class _View(NamedTuple):
    """What the axes showed before a call, which must stay in view."""

    first_time: float
    last_time: float
    height: float


def _view(ax: Axes) -> _View:
    if not ax.has_data():
        return _View(first_time=np.inf, last_time=0.0, height=0.0)
    return _View(*ax.get_xlim(), ax.get_ylim()[1])


def _default_range(curves: Sequence[Fitted], sample: Sample | None) -> tuple[float, float]:
    if sample is None:
        families = [curve.point[0] for curve in curves]
        return 0.0, max(float(family.quantile(0.99)) for family in families)
    start, last = span(sample)
    if last == start:
        return start, last + _MARGIN * last
    return start, last + _MARGIN * (last - start)


def _times(curves: Sequence[Fitted], sample: Sample | None, until: float | None) -> tuple[float, np.ndarray]:
    """The start of the axis, and the times after it. They crowd towards the start, where curves bend most."""
    start, end = _default_range(curves, sample)
    if until is not None:
        if not (isinstance(until, int | float | np.number) and start < until < np.inf):
            raise SpecificationError(f"until={until!r}: give a finite time after {start:g}.")
        end = float(until)
    share = np.linspace(0, 1, _POINTS + 1)[1:]
    return start, start + (end - start) * share**1.5


def _checked_level(level: float | None) -> float | None:
    if level is None:
        return None
    return float(check_level(level))


def _height_to_show(heights: np.ndarray) -> float:
    """The top of a curve, apart from any pole at the start."""
    heights = np.where(np.isfinite(heights), heights, 0)
    if heights.argmax() == 0:
        heights = heights[_NEAR_START:]
    return float(heights.max())


def _draw_curve(
    ax: Axes, curve: Fitted, what: Quantity, times: np.ndarray, start: float, level: float | None
) -> float:
    """Draws a curve, with its band if there is a `level`. Gives the height that the axes need for it."""
    values, state = curve.values(what, times, start)
    colour = fitted.draw(ax, curve.label, state, times, values)
    height = _height_to_show(values)
    if colour is None or level is None:
        return height
    band = curve.band(what, times, start, level)
    if band is None or not np.isfinite(band).any():
        return height

    lower, upper = band
    kind = "credible" if isinstance(curve.source, Posterior) else "confidence"
    label = canvas.literal(f"{percent(level)} pointwise {kind} band")
    ax.fill_between(times, lower, upper, color=colour, alpha=0.2, linewidth=0, label=label)
    ceiling = _TALLEST_BAND * np.nanmax(values[_NEAR_START:], initial=0)
    return max(height, _height_to_show(np.minimum(upper, ceiling)))


def _draw_curves(
    ax: Axes, curves: Sequence[Fitted], what: Quantity, times: np.ndarray, start: float, level: float | None
) -> float:
    """Gives the height that the axes need. Curves that may not be used count only if there are no others."""
    if len(curves) > 1:
        level = None  # the bands would hide one another
    heights = [_draw_curve(ax, curve, what, times, start, level) for curve in curves]
    of_usable = [height for height, curve in zip(heights, curves) if curve.status in USABLE]
    return max(of_usable, default=max(heights))


def _finish(ax: Axes, name: str, start: float, times: np.ndarray, top: float, before: _View) -> Axes:
    ax.set_xlim(min(start, before.first_time), max(times[-1], before.last_time))
    top = max(top, before.height)
    if top == 0:  # nothing was drawn
        top = 1
    ax.set_ylim(0, top)
    return canvas.finish(ax, "Time", name)


def survival(
    fits: Sources,
    *,
    data: Any = None,
    level: float | None = 0.95,
    until: float | None = None,
    by: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Fitted survival over the Kaplan-Meier curve, or over Turnbull's for overlapping intervals.

    Parameters
    ----------
    fits : Fit, Posterior, Family, or several
        For a posterior, its mean is drawn. A family must have every parameter fixed. Give several as a list,
        as a dict whose keys are their labels, or as a comparison.
    data : optional
        The sample to draw, in place of the one that was fitted.
    level : float or None
        The level of the pointwise bands. The data get one, and so does the fit if there is only one.
    until : float, optional
        The end of the time axis.
    by : str or list of str, optional
        For a regression, the covariates that define the groups. Each group gets the mean of its units'
        fitted curves. By default they are the factors, and the numeric covariates that take few values.
    ax : matplotlib Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> gx.plots.survival(gx.mle(gx.GE, gx.datasets.load("ball-bearings"))).get_ylabel()
    'Survival'
    """
    if by is not None or (isinstance(fits, Fit) and fits.model._needs_covariates):
        return survival_by_group(fits, by, until, ax)
    curves, sample = fitted.gather(fits, data)
    level = _checked_level(level)
    start, times = _times(curves, sample, until)
    ax = canvas.axes(ax)
    before = _view(ax)
    if sample is not None:
        draw_survival(ax, sample, level)
    _draw_curves(ax, curves, "survival", times, start, level)
    return _finish(ax, canvas.conditional_label("Survival", start), start, times, 1.03, before)


def density(
    fits: Sources,
    *,
    data: Any = None,
    bins: int | Sequence[float] | None = None,
    until: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Fitted densities over a histogram.

    A bar's area is the Kaplan-Meier probability of its bin, which includes its right edge. So censored units
    count, and the bars add up to less than 1 if some units outlive the test.

    Parameters
    ----------
    fits : Fit, Posterior, Family, or several
        As for `survival`.
    data : optional
        The sample to draw, in place of the one that was fitted.
    bins : int or array, optional
        The number of bins, or their edges.
    until : float, optional
        The end of the time axis.
    ax : matplotlib Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> fit = gx.mle(gx.GE, gx.datasets.load("ball-bearings"))
    >>> gx.plots.density(fit).get_xlabel()
    'Time'
    """
    curves, sample = fitted.gather(fits, data)
    start, times = _times(curves, sample, until)
    ax = canvas.axes(ax)
    before = _view(ax)
    top = 0.0
    if sample is not None:
        histogram = draw_histogram(ax, sample, bins)
        if histogram is not None:
            top = np.nanmax(histogram.heights, initial=0)
            if until is None:
                until = max(times[-1], histogram.edges[-1])
            start, times = _times(curves, sample, until)
    top = max(top, _draw_curves(ax, curves, "density", times, start, None))
    return _finish(ax, canvas.conditional_label("Density", start), start, times, 1.2 * top, before)


def hazard(
    fits: Sources, *, level: float | None = 0.95, until: float | None = None, ax: Axes | None = None
) -> Axes:
    """Fitted hazard rates, over the range of the data.

    Parameters
    ----------
    fits : Fit, Posterior, Family, or several
        As for `survival`.
    level : float or None
        The level of the pointwise band, which is drawn if there is only one fit.
    until : float, optional
        The end of the time axis.
    ax : matplotlib Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> fit = gx.mle(gx.GE, gx.datasets.load("ball-bearings"))
    >>> gx.plots.hazard(fit).get_xlabel()
    'Time'
    """
    curves, sample = fitted.gather(fits, None)
    level = _checked_level(level)
    start, times = _times(curves, sample, until)
    ax = canvas.axes(ax)
    before = _view(ax)
    top = _draw_curves(ax, curves, "hazard", times, 0.0, level)
    return _finish(ax, "Hazard rate", start, times, 1.1 * top, before)
