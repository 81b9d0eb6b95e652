"""What all figures share: axes, colours, and text that stays text. No global setting is changed."""

import itertools
import textwrap
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from gexp_jax.errors import SpecificationError
from gexp_jax.report import escaping

SIZE, WIDE = (5.4, 3.7), (7.0, 3.7)
LEGEND_WIDTH = 36
INK, GREY, PALE = "#222222", "#777777", "#d9d9d9"
DOUBTFUL = (0, (1, 2.2))
"""Dots are kept for results whose status is not `ok`."""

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

_drawn: "weakref.WeakKeyDictionary[Axes, itertools.count[int]]" = weakref.WeakKeyDictionary()


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The axes given, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise SpecificationError(f"ax= takes one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def next_style(ax: Axes) -> tuple[str, Any, str]:
    """A colour, dashes and a marker that these axes have not had from us yet."""
    index = next(_drawn.setdefault(ax, itertools.count()))
    return _COLOURS[index % len(_COLOURS)], _DASHES[index % len(_DASHES)], _MARKERS[index % len(_MARKERS)]


def literal(text: object, width: int = 52) -> str:
    """Wrapped text that matplotlib shows as it is: not as mathtext or TeX, nor left out of a legend."""
    lines = textwrap.wrap(escaping.plain(text), width)
    if mpl.rcParams["text.usetex"]:
        return "\n".join(map(escaping.latex, lines))
    joined = "\n".join(lines).replace("$", r"\$" if mpl.rcParams["text.parse_math"] else "$")
    return f"\u200b{joined}" if joined.startswith("_") else joined


def symbol(target: str) -> str:
    """A target as papers write it: α for `alpha`, S(50) for `survival:50`."""
    name, _, argument = target.partition(":")
    return f"{_LIFETIME[name]}({argument})" if argument and name in _LIFETIME else _GREEK.get(target, target)


def remark(ax: Axes, text: str, **style: Any) -> None:
    """An entry of the legend with no data."""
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


def named(given: Any, *namers: Callable[[Any], str]) -> list[tuple[str, Any]]:
    """One thing, a list, or a dict by label, as (label, thing). Each namer is tried until labels differ."""
    if isinstance(given, Mapping | list | tuple) and not given:
        raise SpecificationError("There is nothing to draw: give at least one result.")
    if isinstance(given, Mapping):
        return [(str(label), item) for label, item in given.items()]
    items: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    for namer in namers:
        if len(set(labels := [namer(item) for item in items])) == len(items):
            return list(zip(labels, items))
    return [(f"{label} ({i})", item) for i, (label, item) in enumerate(zip(labels, items), 1)]


def members(given: Any) -> list[Any]:
    """The things that `named` would name."""
    return [item for _, item in named(given, lambda _: "")]


def thinned(count: int, most: int = 2000) -> np.ndarray:
    """Evenly spread indices, with both ends: more points than this add only to a file's size."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
