"""A study's measures against the sample size, a true value or the loss constant."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.report.figures import canvas
from gexp_jax.report.figures.study_series import Series, StudyPoint, chosen_rows, series_of
from gexp_jax.report.paper_names import capitalised, measure_name
from gexp_jax.studies.design.design import SHOWN
from gexp_jax.studies.summary.study_result import StudyResult
from gexp_jax.studies.summary.study_rows import Row, exists, failure_count, rests_on_outliers

MOST_SERIES = 14

_Z = 1.96
_IDEAL = {"bias": 0.0, "median_bias": 0.0, "relative_mean": 1.0}
_AXIS_LABELS = {"n": "Sample size", "loss": "Loss constant", "cell": "Cell"}
_LOG_SIZES_FROM, _LOG_MEASURES_FROM = 12, 30  # values that differ by such a ratio get a log axis
_MOST_TICKS = 9


def _draw(ax: Axes, label: str, points: list[StudyPoint], measure: str, ends: tuple[float, float]) -> None:
    """One line with its error bars. An estimator with no place on the axis is a horizontal line and band."""
    colour, dashes, marker = canvas.next_style(ax)
    is_horizontal = np.isnan(points[0].x)
    if is_horizontal:
        points = [points[0]._replace(x=end) for end in ends]
    points = sorted(points, key=lambda point: point.x)
    rows = [point.row for point in points]
    x = np.array([point.x for point in points])
    y = np.array([row[measure] for row in rows], float)
    error = _Z * np.array([row[f"{measure}_mcse"] for row in rows], float)
    if not np.isfinite(y).any():
        canvas.remark(ax, f"{label} (no value: not drawn)")
        return

    existing = np.array([exists(row) for row in rows])
    doubtful = existing & np.array([rests_on_outliers(row) for row in rows])
    steady = existing & ~doubtful
    failing = np.array([failure_count(row) > 0 for row in rows])
    style: dict[str, Any] = {"color": colour, "markersize": 4.5, "zorder": 3}
    text = canvas.literal(label, canvas.LEGEND_WIDTH)
    on_line = "" if is_horizontal else marker
    ax.plot(x, np.where(steady, y, np.nan), label=text, linestyle=dashes, lw=1.2, marker=on_line, **style)
    if doubtful.any():  # beneath the line, so that it shows only at the doubtful points
        ax.plot(x, np.where(existing, y, np.nan), color=colour, linestyle=canvas.DOUBTFUL, lw=1.2, zorder=2)
    if is_horizontal:
        ax.fill_between(x, y - error, y + error, steady.tolist(), color=colour, alpha=0.13, lw=0)
    else:
        ax.errorbar(x[steady], y[steady], error[steady], fmt="none", ecolor=colour, lw=0.9, capsize=2)
    ax.plot(x[doubtful], y[doubtful], marker, mfc="white", **style)
    ax.plot(x[~existing], y[~existing], "x", **style)
    ax.plot(x[failing], y[failing], "o", mfc="none", color=canvas.GREY, markersize=10, markeredgewidth=0.7)


def _explain_marks(ax: Axes, rows: Sequence[Row]) -> None:
    grey: dict[str, Any] = {"color": canvas.GREY, "mfc": "none"}
    canvas.remark(ax, f"± {_Z} Monte Carlo s.e.", marker="|", markersize=10, **grey)
    if any(exists(row) and rests_on_outliers(row) for row in rows):
        canvas.remark(ax, "rests on a few outliers", marker="o", markersize=4.5, **grey)
    if not all(map(exists, rows)):
        canvas.remark(ax, "the estimate does not exist", marker="x", markersize=4.5, **grey)
    worst = max(failure_count(row) / row["replicates"] for row in rows)
    if worst > 0:
        canvas.remark(ax, f"up to {100 * worst:.3g}% failed", marker="o", markersize=10, **grey)


def _studies(results: object) -> list[tuple[str, StudyResult]]:
    for result in canvas.members(results):
        if not isinstance(result, StudyResult):
            raise SpecificationError(
                f"This figure takes the result of gx.study, not {type(result).__name__}."
            )
    return canvas.labelled(results, lambda _: "study")


def _rows_of_target(result: StudyResult, target: str) -> list[Row]:
    targets = dict.fromkeys(row["target"] for row in result.rows)
    if target not in targets:
        raise SpecificationError(f"The study has no target {target!r}. {suggest(target, targets)}")
    return [row for row in result.rows if row["target"] == target]


def _places(series: Series) -> list[float]:
    """The values on the horizontal axis, in order."""
    places = sorted({point.x for points in series.values() for point in points if np.isfinite(point.x)})
    if not places:
        raise SpecificationError(
            "No loss here has a constant: draw against n, or add losses such as linex:1."
        )
    return places


def _ideal(measure: str, rows: Sequence[Row], result: StudyResult) -> float | None:
    """The value that a perfect estimator would have, if it is worth a line."""
    if measure == "coverage":
        return result.manifest["design"].get("level")
    true_values = {row["true_value"] for row in rows}
    if measure in ("mean", "median") and len(true_values) == 1:
        return true_values.pop()
    return _IDEAL.get(measure)


def _set_scales(ax: Axes, against: str, places: Sequence[float], values: Sequence[float]) -> None:
    if against == "n" and places[-1] > _LOG_SIZES_FROM * places[0]:
        ax.set_xscale("log")
        ax.tick_params("x", which="minor", bottom=False, labelbottom=False)
    if len(places) <= _MOST_TICKS:
        ax.set_xticks(places, [ax.xaxis.get_major_formatter().fix_minus(f"{x:g}") for x in places])
    finite = [value for value in values if np.isfinite(value)]
    if finite and min(finite) > 0 and max(finite) > _LOG_MEASURES_FROM * np.median(finite):
        ax.set_yscale("log")


def study(
    results: StudyResult | Sequence[StudyResult] | Mapping[str, StudyResult],
    target: str | None = None,
    *,
    measure: str = "rmse",
    against: str = "n",
    where: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A measure of each estimator of a target, with 95% Monte Carlo error bars.

    Rows that differ in anything but the horizontal axis are drawn as separate lines.

    Parameters
    ----------
    results : StudyResult, list or dict
        The keys of a dict are their labels.
    target : str, optional
        By default the first.
    measure : str
        Such as "bias", "rmse" or "coverage".
    against : str
        The horizontal axis: "n", "cell", "loss" for the constant of a loss, or the name of a parameter for
        its true value.
    where : dict, optional
        Chooses rows by `method`, `prior`, `loss`, `n`, `scheme`, `cell` or a true value, as in
        `{"alpha": 1.0, "loss": ["squared", "linex:1"]}`.
    ax : matplotlib Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> result = gx.study(gx.Exponential, truth={"lam": 1}, n=[10, 40], replicates=200, progress=False)
    >>> gx.plots.study(result).get_ylabel()
    'RMSE of λ'
    """
    if measure not in SHOWN:
        raise SpecificationError(f"There is no measure {measure!r}. {suggest(measure, SHOWN)}")
    studies = _studies(results)
    if not target:
        _, first_study = studies[0]
        target = str(first_study.rows[0]["target"])
    labelled_rows = [
        (label, row)
        for label, result in studies
        for row in chosen_rows(_rows_of_target(result, target), where or {})
    ]
    rows = [row for _, row in labelled_rows]
    series = series_of(labelled_rows, against)
    places = _places(series)
    if len(series) > MOST_SERIES:
        raise SpecificationError(
            f"That is {len(series)} lines, and at most {MOST_SERIES} can be told apart: choose some with "
            f"where=, as in where={{'method': {rows[0]['method']!r}}}."
        )

    ax = canvas.axes(ax, canvas.WIDE)
    for label, points in series.items():
        _draw(ax, label, points, measure, (places[0], places[-1]))
    _, last_study = studies[-1]
    ideal = _ideal(measure, rows, last_study)
    if ideal is not None:
        ax.axhline(ideal, color=canvas.GREY, linewidth=0.7, zorder=1)
    _explain_marks(ax, rows)
    _set_scales(ax, against, places, [row[measure] for row in rows])
    xlabel = _AXIS_LABELS.get(against, f"True {canvas.symbol(against)}")
    ylabel = f"{capitalised(measure_name(measure))} of {canvas.symbol(target)}"
    return canvas.finish(ax, xlabel, ylabel, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
