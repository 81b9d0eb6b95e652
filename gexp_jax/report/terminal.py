"""Tables for a terminal."""

import math
import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

WIDTH, _GAP = 80, 2


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int


def number(value: Any, digits: int = 7) -> str:
    """A number for a table; a dash where there is none."""
    return "-" if value is None or math.isnan(value) else f"{float(value):.{digits}g}"


def _width() -> int:
    """80 columns, unless a terminal is wider."""
    return max(shutil.get_terminal_size().columns, WIDTH) if sys.stdout.isatty() else WIDTH


def folded(text: str, width: int) -> str:
    """With line breaks at spaces, but never between a criterion or a name and its number."""
    glued = re.sub(r"(?<=[AB]IC) (?=-?\d)| (?== )|(?<= =) ", "\xa0", text)
    return textwrap.fill(
        glued, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    ).replace("\xa0", " ")


def print_text(text: str) -> None:
    """Prints a sentence or a title, folded at spaces."""
    print(folded(text, _width()))


def side_by_side(widths: Sequence[int], labels: int, room: int) -> list[list[int]]:
    """The columns in sets that fit the room. Each set starts with the first `labels` columns."""
    parts = [list(range(min(labels, len(widths))))]
    for column in range(labels, len(widths)):
        if sum(widths[j] + _GAP for j in parts[-1]) + widths[column] > room and len(parts[-1]) > labels:
            parts.append(list(range(labels)))
        parts[-1].append(column)
    return parts


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, text_columns: int = 1) -> None:
    """Prints a table to standard output. A number is never cut short, and no cell is read as markup.

    As in R, columns that do not fit follow below, with the columns of text again.
    """
    body, room = [list(row) for row in rows], _width()
    widths = [max(map(cell_len, column)) for column in zip(header, *body)]
    needed = lambda columns: sum(widths[j] + _GAP for j in columns) - _GAP
    labels, numbers = list(range(min(text_columns, len(header)))), range(text_columns, len(header))
    while (
        labels
        and needed(labels) + max((widths[j] + _GAP for j in numbers), default=0) > room
        and max(widths[:text_columns]) > 8
    ):
        widths[max(labels, key=widths.__getitem__)] -= 1
    parts = side_by_side(widths, text_columns, room)
    for part in parts:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
        for j in part:
            table.add_column(
                Text(header[j]), justify="left" if j in labels else "right", width=widths[j], overflow="fold"
            )
        for row in body:
            table.add_row(*(Text(row[j]) for j in part))
        print(end="\n" * (part is not parts[0]))
        Console(width=10_000).print(table)
