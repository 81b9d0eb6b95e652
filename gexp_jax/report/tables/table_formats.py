"""The formats of a table, by name."""

from collections.abc import Callable, Sequence
from typing import Literal

from gexp_jax.report.tables.latex_table import as_latex_table
from gexp_jax.report.tables.markup import as_html, as_markdown
from gexp_jax.report.tables.table_model import TextTable
from gexp_jax.report.tables.terminal import as_text

Format = Literal["terminal", "markdown", "latex", "html", "csv"]

_WRITERS: dict[str, Callable[[TextTable], str]] = {
    "terminal": as_text,
    "markdown": as_markdown,
    "latex": as_latex_table,
    "html": as_html,
}


def written(tables: Sequence[TextTable], format: str) -> str:
    """The tables one after another, in any format but CSV. For that, give their numbers to `as_csv`."""
    return "\n\n".join(map(_WRITERS[format], tables)) + "\n"
