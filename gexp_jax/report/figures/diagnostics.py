"""Probability plots and the total time on test."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from gexp_jax.assess.comparison import Comparison
from gexp_jax.assess.fitting import single_sample
from gexp_jax.errors import DataError, SpecificationError, suggest
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.report.figures import canvas, fitted
from gexp_jax.report.figures.empirical import Empirical, required
from gexp_jax.report.figures.fitted import USABLE, Fitted, Source, Sources

_PERCENTAGES = np.array([0.001, 0.01, 0.1, 1, 2, 5, 10, 20, 30, 50, 70, 90, 99, 99.99])
_DATA: dict[str, Any] = {"color": canvas.INK, "marker": "o", "markersize": 3.5, "label": "data"}
_WIDEST_WITH_MINOR_LABELS = 300  # the ratio of the ends of a log axis; on a wider one they would collide
_MOST_MARKED_POINTS = 100


def _diagonal(ax: Axes, label: str | None = None) -> None:
    corner = min(ax.get_xlim()[0], ax.get_ylim()[0])
    ax.axline((corner, corner), slope=1, color=canvas.GREY, linewidth=0.8, zorder=1, label=label)


def _quantiles(curve: Fitted, heights: np.ndarray, start: float) -> tuple[np.ndarray, str]:
    """The times at which survival, given survival to `start`, falls to these heights; and their status."""
    at_start, state = np.ones(1), curve.status
    if start:
        at_start, state = curve.values("survival", np.array([start]))
    if state not in USABLE or not np.isfinite(at_start).all():
        return np.full_like(heights, np.nan), state
    family, params = curve.point
    return np.asarray(family.quantile(1 - heights * at_start, **params)), state


def _pp_plot(ax: Axes, curves: list[Fitted], times: np.ndarray, heights: np.ndarray, start: float) -> Axes:
    for curve in curves:
        values, state = curve.values("survival", times, start)
        fitted.draw(ax, curve.label, state, 1 - heights, 1 - values, points=True)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    _diagonal(ax)
    return canvas.finish(ax, canvas.conditional_label("Empirical probability", start), "Fitted probability")


def _qq_plot(ax: Axes, curves: list[Fitted], times: np.ndarray, heights: np.ndarray, start: float) -> Axes:
    for curve in curves:
        quantiles, state = _quantiles(curve, heights, start)
        fitted.draw(ax, curve.label, state, quantiles, times, points=True)
    _diagonal(ax)
    return canvas.finish(ax, canvas.conditional_label("Fitted quantile", start), "Time")


def _label_of_minor_tick(time: float, _position: int) -> str:
    """Only 2 and 5 times a power of ten are labelled."""
    if f"{time:e}".startswith(("2", "5")):
        return f"{time:g}"
    return ""


def _weibull_paper(
    ax: Axes, curves: list[Fitted], times: np.ndarray, heights: np.ndarray, start: float
) -> Axes:
    """The vertical axis is the cumulative hazard on a log scale, marked with the percentage failed."""
    hazards = -np.log(heights)
    ax.plot(times, hazards, linestyle="none", **_DATA)
    grid = np.geomspace(max(times[0] / 1.15, (start + times[0]) / 2), 1.15 * times[-1], 200)
    for curve in curves:
        values, state = curve.values("survival", grid, start)
        with np.errstate(divide="ignore", invalid="ignore"):
            fitted.draw(ax, curve.label, state, grid, np.where(values < 1, -np.log(values), np.nan))

    ax.set(xscale="log", yscale="log")
    ax.set_yticks(-np.log1p(-_PERCENTAGES / 100), [f"{p:g}" for p in _PERCENTAGES])
    ax.set_ylim(hazards[0] / 1.8, hazards[-1] * 1.8)
    ax.tick_params("y", which="minor", left=False)
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")
    if grid[-1] < _WIDEST_WITH_MINOR_LABELS * grid[0]:
        ax.xaxis.set_minor_formatter(FuncFormatter(_label_of_minor_tick))
    else:
        ax.xaxis.set_minor_formatter(NullFormatter())
    return canvas.finish(ax, "Time", canvas.conditional_label("Percent failed", start))


_KINDS = {"pp": _pp_plot, "qq": _qq_plot, "weibull": _weibull_paper}


def probability(
    fits: Sources, *, data: Any = None, kind: Literal["pp", "qq", "weibull"] = "pp", ax: Axes | None = None
) -> Axes:
    """Fitted against empirical probabilities or quantiles. A good fit follows the diagonal.

    The plotting position of a failure time is the middle of its Kaplan-Meier step. For complete data
    without ties, that is (i - 1/2) / n.

    Parameters
    ----------
    fits : Fit, Posterior, Family, or several
        As for `survival`.
    data : optional
        The sample to draw, in place of the one that was fitted.
    kind : {"pp", "qq", "weibull"}
        Probabilities, quantiles, or Weibull paper.
    ax : matplotlib Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> fit = gx.mle(gx.GE, gx.datasets.load("ball-bearings"))
    >>> ax = gx.plots.probability(fit, kind="qq")
    """
    if kind not in list(_KINDS):
        raise SpecificationError(f"There is no probability plot {kind!r}. {suggest(kind, _KINDS)}")
    curves, sample = fitted.gather(fits, data)
    if kind == "qq" and any(isinstance(curve.source, Posterior) for curve in curves):
        raise SpecificationError("A posterior has no one quantile function: use kind='pp', or give a fit.")
    observed = required(sample, "probability plot")
    times, heights = observed.positions()
    kept = canvas.thinned(len(times))
    return _KINDS[kind](canvas.axes(ax), curves, times[kept], heights[kept], observed.start)


def _holds_results(given: object) -> bool:
    """Whether it is one or more fits, and not data."""
    if isinstance(given, dict) and given:
        given = next(iter(given.values()))
    if isinstance(given, list | tuple) and given:
        given = given[0]
    return isinstance(given, Source | Comparison)


def _steps(observed: Empirical) -> tuple[np.ndarray, np.ndarray]:
    """The earliest entry and the failure times, and the survival just after each."""
    if observed.edges is not None:
        raise DataError("The TTT plot needs exact failure times: for grouped data, use gx.plots.probability.")
    failed = observed.curve.failures > 0
    times = np.append(observed.start, observed.curve.time[failed])
    if times[-1] == observed.start:
        raise DataError("Every failure is at the earliest entry, so there is no time on test.")
    return times, np.append(1, observed.curve.survival[failed])


def _draw_observed_ttt(ax: Axes, times: np.ndarray, heights: np.ndarray) -> None:
    time_on_test = np.append(0, np.cumsum(heights[:-1] * np.diff(times)))
    share_failed = (1 - heights) / (1 - heights[-1])
    style = dict(_DATA)
    if len(times) >= _MOST_MARKED_POINTS:
        style["markersize"] = 0
    kept = canvas.thinned(len(times))
    ax.plot(share_failed[kept], time_on_test[kept] / time_on_test[-1], lw=0.8, **style)


def _draw_fitted_ttt(ax: Axes, curve: Fitted, times: np.ndarray) -> None:
    """The time on test is the area under the survival function, by the trapezium rule."""
    start = times[0]
    # Half of the grid follows the data, whatever their scale.
    grid = np.sort([*np.linspace(start, times[-1], 101)[1:], *np.quantile(times, np.linspace(0.005, 1, 100))])
    values, state = curve.values("survival", grid, float(start))
    values = np.append(1, values)
    area = np.append(0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(grid, prepend=start)))
    with np.errstate(invalid="ignore"):
        fitted.draw(ax, curve.label, state, (1 - values) / (1 - values[-1]), area / area[-1])


def ttt(fits: Sources | Any, *, data: Any = None, ax: Axes | None = None) -> Axes:
    """The scaled total time on test (Aarset, 1987) of a sample, or of fits with their sample.

    A concave curve means a rising hazard, and a convex one a falling hazard. Both axes are scaled to 1 at the
    last failure, with Kaplan-Meier weights, so a constant hazard gives the diagonal under censoring too.

    Parameters
    ----------
    fits : Sample, Fit, or several fits
    data : optional
        The sample to draw, in place of the one that was fitted.
    ax : matplotlib Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> ax = gx.plots.ttt(gx.datasets.load("ball-bearings"))
    """
    if data is not None or _holds_results(fits):
        curves, sample = fitted.gather(fits, data)
    else:
        curves, sample = [], single_sample(fits)
    times, heights = _steps(required(sample, "TTT plot"))
    ax = canvas.axes(ax)
    _draw_observed_ttt(ax, times, heights)
    for curve in curves:
        _draw_fitted_ttt(ax, curve, times)
    ax.set(xlim=(0, 1.01), ylim=(0, 1.02))
    _diagonal(ax, "constant hazard")
    xlabel = "Fraction failed"
    if heights[-1] > 0:
        xlabel += ", scaled to the last failure"
    return canvas.finish(ax, xlabel, "Scaled total time on test")
