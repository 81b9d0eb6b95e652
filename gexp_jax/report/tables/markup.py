"""Tables as Markdown, HTML and CSV."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

from gexp_jax.report import escaping
from gexp_jax.report.tables.table_model import Line, TextTable


def _one_header(table: TextTable) -> list[str]:
    return [", ".join(filter(None, column)) for column in zip(*table.header)]


def _markdown_row(line: Line, widths: Sequence[int], is_text: Sequence[bool], fill: str = " ") -> str:
    cells = []
    for text, width, is_flush_left in zip(line, widths, is_text):
        if is_flush_left:
            cells.append(text.ljust(width, fill))
        else:
            cells.append(text.rjust(width, fill))
    return f"| {' | '.join(cells)} |"


def as_markdown(table: TextTable) -> str:
    lines = [list(map(escaping.markdown, line)) for line in (_one_header(table), *table.rows)]
    widths = [max(2, *map(len, column)) for column in zip(*lines)]
    is_text = table.text_columns
    header, *body = [_markdown_row(line, widths, is_text) for line in lines]
    rule = _markdown_row([":"] * len(widths), widths, is_text, fill="-")

    paragraphs = []
    if table.title:
        paragraphs.append(f"**{escaping.markdown(table.title)}**")
    paragraphs.append("\n".join([header, rule, *body]))
    if table.plain_notes:
        paragraphs.append(" ".join(map(escaping.markdown, table.plain_notes)))
    return "\n\n".join(paragraphs)


def _html_cell(text: str, tag: str, is_text: bool) -> str:
    side = "left" if is_text else "right"
    return f'<{tag} style="text-align: {side}">{escaping.html(text)}</{tag}>'


def _html_row(line: Line, tag: str, is_text: Sequence[bool]) -> str:
    cells = [_html_cell(text, tag, is_flush_left) for text, is_flush_left in zip(line, is_text)]
    return f"<tr>{''.join(cells)}</tr>"


def as_html(table: TextTable) -> str:
    is_text = table.text_columns
    lines = ["<table>"]
    if table.title:
        lines.append(f"<caption>{escaping.html(table.title)}</caption>")
    lines += ["<thead>", *(_html_row(line, "th", is_text) for line in table.header), "</thead>"]
    lines += ["<tbody>", *(_html_row(line, "td", is_text) for line in table.rows), "</tbody>"]
    lines.append("</table>")
    lines += [f'<p class="note">{escaping.html(note)}</p>' for note in table.plain_notes]
    return "\n".join(lines)


def _csv_field(value: object) -> str | float:
    if hasattr(value, "item"):  # a NumPy or JAX scalar
        value = value.item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, int | float):
        return value
    return escaping.spreadsheet(value)


def as_csv(columns: Mapping[str, Sequence[Any]]) -> str:
    """Tidy columns, at full precision."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(_csv_field, line) for line in (columns, *zip(*columns.values())))
    return text.getvalue()
