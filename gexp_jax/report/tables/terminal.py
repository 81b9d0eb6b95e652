"""Tables as plain text. A number is never cut short. As in R, columns that do not fit follow below."""

import itertools
import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence

from rich.cells import cell_len, chop_cells

from gexp_jax.report import escaping
from gexp_jax.report.tables.table_model import MARKS, Line, TextTable, side_by_side

WIDTH = 80
_GAP = 2
_NARROWEST_STUB = 8


def folded(text: str, width: int) -> str:
    """With line breaks at spaces, but never between a criterion or a name and its number."""
    glued = re.sub(r"(?<=[AB]IC) (?=-?\d)| (?== )|(?<= =) ", "\xa0", escaping.plain(text))
    lines = textwrap.fill(
        glued, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return lines.replace("\xa0", " ")


def _marks_in(text: str) -> int:
    return len(text) - len(text.rstrip(MARKS))


def _marks_hung(lines: Sequence[Line]) -> list[list[str]]:
    """Pads entries so that a mark stands outside the column of numbers."""
    most = [max(map(_marks_in, column)) for column in zip(*lines)]
    return [[text + " " * (room - _marks_in(text)) for text, room in zip(line, most)] for line in lines]


def _widths(lines: Sequence[Line], table: TextTable, room: int) -> list[int]:
    """Stubs of words are narrowed until any one column of numbers fits beside them."""
    widths = [max(map(cell_len, column)) for column in zip(*lines)]
    foldable = [j for j, is_text in enumerate(table.text_columns[: table.stubs]) if is_text]
    widest_entry = max((width + _GAP for width in widths[table.stubs :]), default=0)
    excess = sum(width + _GAP for width in widths[: table.stubs]) - _GAP + widest_entry - room
    for _ in range(excess if foldable else 0):
        widest = max(foldable, key=widths.__getitem__)
        widths[widest] -= widths[widest] > _NARROWEST_STUB
    return widths


def _set(line: Line, columns: Sequence[int], widths: Sequence[int], is_text: Sequence[bool]) -> Iterator[str]:
    pieces = [chop_cells(line[j], max(widths[j], 1)) or [""] for j in columns]
    for row in itertools.zip_longest(*pieces, fillvalue=""):
        cells = []
        for j, text in zip(columns, row):
            padding = " " * (widths[j] - cell_len(text))
            cells.append(text + padding if is_text[j] else padding + text)
        yield (" " * _GAP).join(cells).rstrip()


def as_text(table: TextTable, room: int = WIDTH, rule: str = "-") -> str:
    lines = _marks_hung([list(map(escaping.plain, line)) for line in (*table.header, *table.rows)])
    header, body = lines[: len(table.header)], lines[len(table.header) :]
    widths, is_text = _widths(lines, table, room), table.text_columns
    parts, blocks = side_by_side(widths, table.stubs, room, _GAP), []
    for columns in parts:
        block = [text for line in header for text in _set(line, columns, widths, is_text) if text]
        block.append(rule * (sum(widths[j] + _GAP for j in columns) - _GAP))
        for line in body:
            if len(parts) == 1 or any(line[j].strip() for j in columns[table.stubs :]):
                block += _set(line, columns, widths, is_text)
        blocks.append("\n".join(block))
    if table.title:
        blocks[0] = f"{folded(table.title, room)}\n{blocks[0]}"
    if table.plain_notes:
        blocks.append("\n".join(folded(note, room) for note in table.plain_notes))
    return "\n\n".join(blocks)


def _room() -> int:
    """80 columns, unless a terminal is wider."""
    return max(shutil.get_terminal_size().columns, WIDTH) if sys.stdout.isatty() else WIDTH


def print_text(text: str) -> None:
    """Prints a sentence, folded at spaces."""
    print(folded(text, _room()))


def print_tables(tables: Iterable[TextTable]) -> None:
    has_lines = str(getattr(sys.stdout, "encoding", None) or "utf").lower().startswith("utf")
    print("\n\n".join(as_text(table, _room(), "─" if has_lines else "-") for table in tables))
