"""The parts that show the family at chosen values of its parameters: its curves, and its properties."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gexp_jax import properties as measures
from gexp_jax.families.family import Family
from gexp_jax.paper.contents import Content, FigureBlock, Job, TableBlock
from gexp_jax.paper.outline import Places
from gexp_jax.paper.parts.pdf_figures import MOST_CURVES, as_pdf
from gexp_jax.paper.parts.settings import Inputs, family_of, points_of
from gexp_jax.report.figures import canvas, lifetimes
from gexp_jax.report.footnotes import Footnotes
from gexp_jax.report.paper_names import parameter_name
from gexp_jax.report.tables.table_model import TextTable, Typeset, sentence, with_zeros

Points = list[dict[str, float]]

_LEVELS = np.array([[0.01], [0.8], [0.99]])  # where a law begins, has shown its bulk, and ends
_HEADROOM = 1.15
_BY_MOMENTS = {
    "mean": ("Mean", measures.mean),
    "variance": ("Variance", measures.variance),
    "skewness": ("Skewness", measures.skewness),
    "kurtosis": ("Kurtosis", measures.kurtosis),
    "hazard_shape": ("Hazard rate", measures.hazard_shape),
}
_OTHERS = {
    "median": ("Median", measures.median),
    "bowley_skewness": ("Bowley", measures.bowley_skewness),
    "moors_kurtosis": ("Moors", measures.moors_kurtosis),
    "mean_deviation": (Typeset("d1", r"$\delta_1$"), measures.mean_deviation),
    "median_deviation": (
        Typeset("d2", r"$\delta_2$"),
        functools.partial(measures.mean_deviation, about="median"),
    ),
    "gini": ("Gini", measures.gini),
}
_ON_OTHERS = Typeset(
    "d1 and d2 are the mean deviations about the mean and the median.",
    r"Bowley's skewness and Moors' kurtosis are from quantiles. $\delta_1$ and $\delta_2$ are the mean "
    "deviations about the mean and the median.",
)
_FACT = (
    r"The properties were computed by adaptive quadrature, to a relative error of $10^{-8}$. The shape of "
    "the hazard rate was read from its values over the whole support."
)


def _as_arrays(points: Points) -> dict[str, np.ndarray]:
    return {name: np.array([point[name] for point in points]) for name in points[0]}


def _last_time(quantiles: np.ndarray) -> float:
    """Late enough to show the bulk of every curve, but not so late that a heavy tail squeezes the rest."""
    known = [time for time in (quantiles[1].max(), np.median(quantiles[2])) if math.isfinite(time)]
    return float(max(known, default=1.0))


def _hazards(curves: Mapping[str, Family], until: float, quantiles: np.ndarray, ax: Axes) -> None:
    """A hazard that soars after nearly all have failed leaves the top, rather than flatten the others."""
    lifetimes.hazard(curves, until=until, ax=ax)
    top = 0.0
    for line, first, last in zip(ax.lines, quantiles[0], quantiles[2]):
        times, heights = np.asarray(line.get_xdata()), np.asarray(line.get_ydata())
        top = max(top, np.nanmax(heights[(times >= first) & (times <= last)], initial=0))
    if top > 0:
        ax.set_ylim(0, min(ax.get_ylim()[1], _HEADROOM * top))


def _shapes(family: Family, points: Points, until: float | None) -> Content:
    drawn = points[:MOST_CURVES]
    curves = {}
    for point in drawn:
        label = ", ".join(f"{canvas.symbol(name)} = {value:g}" for name, value in point.items())
        curves[label] = family.fix(**point)
    quantiles = np.asarray(family.quantile(_LEVELS, **_as_arrays(drawn)))
    until = until or _last_time(quantiles)
    densities = functools.partial(lifetimes.density, curves, until=until)
    pdf = as_pdf([densities, functools.partial(_hazards, curves, until, quantiles)])
    caption = f"Densities (left) and hazard rates (right) of the {family.name} distribution."
    advice = f"Only the first {MOST_CURVES} sets of values are drawn. The key plot chooses others."
    return Content(
        [FigureBlock("shapes", caption, pdf)], warnings=[advice] if len(points) > len(drawn) else []
    )


def shapes(inputs: Inputs, places: Places) -> Job:
    family = family_of(inputs, places)
    points = points_of(inputs, "plot" if "plot" in inputs else "values", family)
    return Job(["shapes"], functools.partial(_shapes, family, points, inputs.get("plot_until")))


def _entry(value: Any, has_mean: bool, footnotes: Footnotes, digits: int) -> str:
    if isinstance(value, str):
        return str(value)
    if math.isinf(value):
        return "inf" + footnotes.mark("A moment that this needs is infinite.")
    if math.isnan(value):
        reason = (
            "Not computable to the stated accuracy." if has_mean else "Undefined, as the mean is infinite."
        )
        return "-" + footnotes.mark(reason)
    return with_zeros(value, digits)


def _table(
    family: Family, points: Points, wanted: Mapping[str, Any], title: str, note: str, digits: int
) -> TextTable:
    params, footnotes = _as_arrays(points), Footnotes()
    columns = {key: function(family, params) for key, (_, function) in wanted.items()}
    has_mean, rows = ~np.isinf(measures.mean(family, params)), []
    for index, point in enumerate(points):
        entries = [_entry(values[index], has_mean[index], footnotes, digits) for values in columns.values()]
        rows.append([*(f"{value:.10g}" for value in point.values()), *entries])
    header = [*map(parameter_name, params), *(heading for heading, _ in wanted.values())]
    numbers: Any = {
        f"parameter {name}" if name in columns else name: values for name, values in params.items()
    }
    caption = sentence(title, f" of the {family.name} distribution.")
    return TextTable.of_rows(caption, header, rows, len(params), [note, *footnotes.notes], numbers | columns)


def _properties(family: Family, points: Points, digits: int) -> Content:
    first = _table(
        family,
        points,
        _BY_MOMENTS,
        "Moments and the shape of the hazard rate",
        "The kurtosis of a normal law is 3.",
        digits,
    )
    second = _table(
        family, points, _OTHERS, "Quantile measures, mean deviations and Gini's index", _ON_OTHERS, digits
    )
    return Content([TableBlock.of("properties", first), TableBlock.of("more-properties", second)], [_FACT])


def properties(inputs: Inputs, places: Places) -> Job:
    family = family_of(inputs, places)
    points = points_of(inputs, "values", family)
    return Job(
        ["properties", "more-properties"], functools.partial(_properties, family, points, inputs["digits"])
    )
