"""What all figures share: axes, line styles, labels and legends. No setting of matplotlib is changed."""

import itertools
import textwrap
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from gexp_jax.errors import SpecificationError
from gexp_jax.report import escaping

SIZE, WIDE = (5.4, 3.7), (7.0, 3.7)  # inches
LEGEND_WIDTH = 36  # letters
INK, GREY, PALE = "#222222", "#777777", "#d9d9d9"
DOUBTFUL = (0, (1, 2.2))
"""A dotted line, which is used only for a result that is not to be trusted."""

# Okabe and Ito (2008), less the yellow. Dashes and markers differ too, for print in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", (0, (5, 1.6)), (0, (6, 1.4, 1.4, 1.4)), (0, (2.6, 1.2)), (0, (9, 2)), (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>ph"
_GREEK = {
    "alpha": "α",
    "beta": "β",
    "gamma": "γ",
    "delta": "δ",
    "theta": "θ",
    "lam": "λ",
    "mu": "μ",
    "sigma": "σ",
}
_LIFETIME = {"survival": "S", "hazard": "h", "cumulative_hazard": "H", "quantile": "Q"}

_styles_used: "weakref.WeakKeyDictionary[Axes, itertools.count[int]]" = weakref.WeakKeyDictionary()


class CurveStyle(NamedTuple):
    colour: str
    dashes: Any  # a line style of matplotlib
    marker: str


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The axes given, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise SpecificationError(f"ax= takes one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def next_style(ax: Axes) -> CurveStyle:
    """The next style in turn. The count goes on when several calls draw on the same axes."""
    index = next(_styles_used.setdefault(ax, itertools.count()))
    return CurveStyle(
        _COLOURS[index % len(_COLOURS)], _DASHES[index % len(_DASHES)], _MARKERS[index % len(_MARKERS)]
    )


def literal(text: object, width: int = 52) -> str:
    """Wrapped text that matplotlib shows as it is, and does not read as mathematics."""
    lines = textwrap.wrap(escaping.plain(text), width)
    if mpl.rcParams["text.usetex"]:
        return "\n".join(map(escaping.latex, lines))
    wrapped = "\n".join(lines)
    if mpl.rcParams["text.parse_math"]:
        wrapped = wrapped.replace("$", r"\$")
    if wrapped.startswith("_"):  # a legend would leave it out, so a space of no width goes first
        wrapped = f"\u200b{wrapped}"
    return wrapped


def symbol(target: str) -> str:
    """A target as papers write it: α for `alpha`, S(50) for `survival:50`."""
    name, _, argument = target.partition(":")
    if argument and name in _LIFETIME:
        return f"{_LIFETIME[name]}({argument})"
    return _GREEK.get(target, target)


def conditional_label(name: str, start: float) -> str:
    """The label of an axis. Under left truncation it says what the curve is conditional on."""
    if start:
        return f"{name}, given survival to {start:.4g}"
    return name


def remark(ax: Axes, text: str, **style: Any) -> None:
    """Adds an entry to the legend without drawing anything."""
    ax.plot([], [], label=literal(text, LEGEND_WIDTH), **{"linestyle": "none", **style})


def blank(ax: Axes, text: str, xlabel: str, ylabel: str) -> Axes:
    """Axes that say why there is nothing to draw."""
    ax.text(0.5, 0.5, literal(text), transform=ax.transAxes, ha="center", va="center", size="small")
    ax.set(xticks=[], yticks=[])
    return finish(ax, xlabel, ylabel)


def finish(ax: Axes, xlabel: str, ylabel: str, **legend: Any) -> Axes:
    """Labels the axes, and gives them a legend if anything has a name."""
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        plain = {"loc": "best", "fontsize": "small", "edgecolor": PALE, "handlelength": 2.6}
        ax.legend(**{**plain, **legend})
    return ax


def members(given: object) -> list[Any]:
    """One result, a list of them or a dict of them, as a list."""
    if not isinstance(given, Mapping | list | tuple):
        return [given]
    if not given:
        raise SpecificationError("There is nothing to draw: give at least one result.")
    if isinstance(given, Mapping):
        return list(given.values())
    return list(given)


def labelled(given: object, *namers: Callable[[Any], str]) -> list[tuple[str, Any]]:
    """The `members`, each after its label. A dict's keys are the labels.

    Otherwise the labels come from the first namer that tells all the results apart. If none does, those of
    the last namer are numbered.
    """
    results = members(given)
    if isinstance(given, Mapping):
        return list(zip(map(str, given), results))
    for namer in namers:
        labels = [namer(result) for result in results]
        if len(set(labels)) == len(labels):
            return list(zip(labels, results))
    return [(f"{label} ({i})", result) for i, (label, result) in enumerate(zip(labels, results), 1)]


def thinned(count: int, most: int = 2000) -> np.ndarray:
    """At most `most` evenly spread indices, with both ends. More points would only make the file larger."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
