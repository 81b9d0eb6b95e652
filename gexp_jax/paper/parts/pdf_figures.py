"""Figures as PDF files of the width of the text."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

MOST_CURVES = 7
"""In one figure: more would share their colours."""

_PANEL_WIDTH, _HEIGHT = 3.1, 2.6  # inches; two panels fill the text
_LEGEND_LINE = 0.19
_LEGEND_LETTERS = 95  # across two panels
_LEGEND_HANDLE = 9  # the room of a line's sample, in letters
_MOST_LEGEND_COLUMNS = 5
_BELOW: Any = "outside lower center"
_STYLE: Any = {"font.size": 9, "font.family": "serif", "pdf.fonttype": 42}  # journals refuse Type 3 fonts


def _share_legend(figure: Figure) -> None:
    """One legend below the panels, where it hides no curve."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= {label.replace("\n", " "): handle for handle, label in zip(handles, labels)}
        legend = ax.get_legend()
        if legend is not None:
            legend.remove()
    longest = max(map(len, entries), default=0)
    columns = min(max(_LEGEND_LETTERS // (longest + _LEGEND_HANDLE), 1), _MOST_LEGEND_COLUMNS)
    figure.set_figheight(_HEIGHT + _LEGEND_LINE * math.ceil(len(entries) / columns))
    figure.legend(
        entries.values(),
        entries,
        loc=_BELOW,
        ncols=columns,
        frameon=False,
        handlelength=2.6,
        fontsize=8,
    )


def as_pdf(panels: Sequence[Callable[..., Any]]) -> bytes:
    """One or two panels side by side. Each is a function that takes `ax=`. The file holds no date."""
    file = io.BytesIO()
    with mpl.rc_context(_STYLE):
        figure = Figure(figsize=(_PANEL_WIDTH * len(panels), _HEIGHT), layout="constrained")
        for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0]):
            draw(ax=ax)
        if len(panels) > 1:
            _share_legend(figure)
        figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    return file.getvalue()
