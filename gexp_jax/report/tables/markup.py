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


def as_markdown(table: TextTable) -> str:
    lines = [list(map(escaping.markdown, line)) for line in (_one_header(table), *table.rows)]
    widths, is_text = [max(2, *map(len, column)) for column in zip(*lines)], table.text_columns
    rule = [":".ljust(width, "-") if left else ":".rjust(width, "-") for width, left in zip(widths, is_text)]
    lines.insert(1, rule)
    rows = []
    for line in lines:
        cells = [text.ljust(w) if left else text.rjust(w) for text, w, left in zip(line, widths, is_text)]
        rows.append(f"| {' | '.join(cells)} |")
    title = f"**{escaping.markdown(table.title)}**" if table.title else ""
    notes = " ".join(map(escaping.markdown, table.plain_notes))
    return "\n\n".join(filter(None, [title, "\n".join(rows), notes]))


def _html_rows(lines: Sequence[Line], tag: str, is_text: Sequence[bool]) -> list[str]:
    openings = [f'<{tag} style="text-align: {"left" if left else "right"}">' for left in is_text]
    cells = [
        [f"{start}{escaping.html(text)}</{tag}>" for start, text in zip(openings, line)] for line in lines
    ]
    return [f"<tr>{''.join(row)}</tr>" for row in cells]


def as_html(table: TextTable) -> str:
    is_text = table.text_columns
    caption = [f"<caption>{escaping.html(table.title)}</caption>"] if table.title else []
    head = ["<thead>", *_html_rows(table.header, "th", is_text), "</thead>"]
    body = ["<tbody>", *_html_rows(table.rows, "td", is_text), "</tbody>"]
    notes = [f'<p class="note">{escaping.html(note)}</p>' for note in table.plain_notes]
    return "\n".join(["<table>", *caption, *head, *body, "</table>", *notes])


def _csv_field(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return value if isinstance(value, int | float) else escaping.spreadsheet(value)


def as_csv(columns: Mapping[str, Sequence[Any]]) -> str:
    """Tidy columns, at full precision."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(_csv_field, line) for line in (columns, *zip(*columns.values())))
    return text.getvalue()
