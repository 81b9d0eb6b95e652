"""The parts that show the family at chosen values of its parameters: its curves, and its properties."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gexp_jax import properties as measures
from gexp_jax.families.family import Family
from gexp_jax.paper.contents import Content, FigureBlock, Job, TableBlock
from gexp_jax.paper.outline import Places, key_of_plotted_values
from gexp_jax.paper.parts.pdf_figures import MOST_CURVES, as_pdf
from gexp_jax.paper.parts.settings import Inputs, family_of, points_of
from gexp_jax.report.figures import canvas, lifetimes
from gexp_jax.report.footnotes import Footnotes
from gexp_jax.report.paper_names import parameter_name
from gexp_jax.report.tables.number_formats import number, with_zeros
from gexp_jax.report.tables.table_model import TextTable
from gexp_jax.report.tables.typeset import Typeset, sentence

ParameterSets = list[dict[str, float]]


class _PropertyColumn(NamedTuple):
    key: str  # its name in the CSV file
    heading: str
    function: Callable[..., Any]


class _PropertyTable(NamedTuple):
    name: str
    title: str
    note: str
    columns: Sequence[_PropertyColumn]


class _Landmarks(NamedTuple):
    """For each curve, the times by which 1%, 80% and 99% have failed."""

    first: np.ndarray
    bulk: np.ndarray
    last: np.ndarray


_PROBABILITIES = np.array([[0.01], [0.8], [0.99]])  # of the landmarks
_HEADROOM = 1.15
_TABLES = (
    _PropertyTable(
        name="properties",
        title="Moments and the shape of the hazard rate",
        note="The kurtosis of a normal law is 3.",
        columns=[
            _PropertyColumn("mean", "Mean", measures.mean),
            _PropertyColumn("variance", "Variance", measures.variance),
            _PropertyColumn("skewness", "Skewness", measures.skewness),
            _PropertyColumn("kurtosis", "Kurtosis", measures.kurtosis),
            _PropertyColumn("hazard_shape", "Hazard rate", measures.hazard_shape),
        ],
    ),
    _PropertyTable(
        name="more-properties",
        title="Quantile measures, mean deviations and Gini's index",
        note=Typeset(
            "d1 and d2 are the mean deviations about the mean and the median.",
            r"Bowley's skewness and Moors' kurtosis are from quantiles. $\delta_1$ and $\delta_2$ are the "
            "mean deviations about the mean and the median.",
        ),
        columns=[
            _PropertyColumn("median", "Median", measures.median),
            _PropertyColumn("bowley_skewness", "Bowley", measures.bowley_skewness),
            _PropertyColumn("moors_kurtosis", "Moors", measures.moors_kurtosis),
            _PropertyColumn("mean_deviation", Typeset("d1", r"$\delta_1$"), measures.mean_deviation),
            _PropertyColumn(
                "median_deviation",
                Typeset("d2", r"$\delta_2$"),
                functools.partial(measures.mean_deviation, about="median"),
            ),
            _PropertyColumn("gini", "Gini", measures.gini),
        ],
    ),
)

_FACT = (
    r"The properties were computed by adaptive quadrature, to a relative error of $10^{-8}$. The shape of "
    "the hazard rate was read from its values over the whole support."
)


def _as_arrays(points: ParameterSets) -> dict[str, np.ndarray]:
    return {name: np.array([point[name] for point in points]) for name in points[0]}


def _last_time(landmarks: _Landmarks) -> float:
    """Late enough to show the bulk of every curve, but not so late that a heavy tail squeezes the rest."""
    times = [landmarks.bulk.max(), np.median(landmarks.last)]
    return float(max(filter(math.isfinite, times), default=1.0))


def _hazards(curves: Mapping[str, Family], until: float, landmarks: _Landmarks, ax: Axes) -> None:
    """A hazard that soars after nearly all have failed runs off the top, and does not flatten the others."""
    lifetimes.hazard(curves, until=until, ax=ax)
    top = 0.0
    for line, first, last in zip(ax.lines, landmarks.first, landmarks.last):
        times, heights = np.asarray(line.get_xdata()), np.asarray(line.get_ydata())
        top = max(top, np.nanmax(heights[(times >= first) & (times <= last)], initial=0))
    if top > 0:
        ax.set_ylim(0, min(ax.get_ylim()[1], _HEADROOM * top))


def _shapes(family: Family, points: ParameterSets, until: float | None) -> Content:
    warnings = []
    if len(points) > MOST_CURVES:
        warnings.append(
            f"Only the first {MOST_CURVES} sets of values are drawn. The key plot chooses others."
        )
        points = points[:MOST_CURVES]
    curves = {}
    for point in points:
        label = ", ".join(f"{canvas.symbol(name)} = {value:g}" for name, value in point.items())
        curves[label] = family.fix(**point)
    landmarks = _Landmarks(*np.asarray(family.quantile(_PROBABILITIES, **_as_arrays(points))))
    if until is None:
        until = _last_time(landmarks)
    densities = functools.partial(lifetimes.density, curves, until=until)
    hazards = functools.partial(_hazards, curves, until, landmarks)
    caption = f"Densities (left) and hazard rates (right) of the {family.name} distribution."
    return Content([FigureBlock("shapes", caption, as_pdf([densities, hazards]))], warnings=warnings)


def shapes(inputs: Inputs, places: Places) -> Job:
    family = family_of(inputs, places)
    points = points_of(inputs, key_of_plotted_values(inputs), family)
    return Job(["shapes"], functools.partial(_shapes, family, points, inputs.get("plot_until")))


def _entry(value: float | str, has_mean: bool, footnotes: Footnotes, digits: int) -> str:
    if isinstance(value, str):  # the shape of a hazard rate
        return str(value)
    if math.isinf(value):
        return "inf" + footnotes.mark("A moment that this needs is infinite.")
    if math.isnan(value) and has_mean:
        return "-" + footnotes.mark("Not computable to the stated accuracy.")
    if math.isnan(value):
        return "-" + footnotes.mark("Undefined, as the mean is infinite.")
    return with_zeros(value, digits)


def _table(family: Family, points: ParameterSets, wanted: _PropertyTable, digits: int) -> TextTable:
    params = _as_arrays(points)
    columns = {column.key: column.function(family, params) for column in wanted.columns}
    has_mean = ~np.isinf(measures.mean(family, params))
    footnotes = Footnotes()
    rows = []
    for index, point in enumerate(points):
        entries = [_entry(values[index], has_mean[index], footnotes, digits) for values in columns.values()]
        rows.append([*(number(value, 10) for value in point.values()), *entries])

    numbers: dict[str, Any] = {}
    for name, values in params.items():
        if name in columns:  # a parameter may be called mean
            name = f"parameter {name}"
        numbers[name] = values
    return TextTable.of_rows(
        title=sentence(wanted.title, f" of the {family.name} distribution."),
        header=[*map(parameter_name, params), *(column.heading for column in wanted.columns)],
        rows=rows,
        stubs=len(params),
        notes=[wanted.note, *footnotes.notes],
        numbers=numbers | columns,
    )


def _properties(family: Family, points: ParameterSets, digits: int) -> Content:
    blocks = [TableBlock.of(wanted.name, _table(family, points, wanted, digits)) for wanted in _TABLES]
    return Content(blocks, [_FACT])


def properties(inputs: Inputs, places: Places) -> Job:
    family = family_of(inputs, places)
    points = points_of(inputs, "values", family)
    work = functools.partial(_properties, family, points, inputs["digits"])
    return Job([wanted.name for wanted in _TABLES], work)
