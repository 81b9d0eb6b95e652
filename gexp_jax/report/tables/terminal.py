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
    """The text broken into lines at spaces. "AIC 12" and "a = 2" are kept on one line."""
    no_break = "\xa0"
    glued = re.sub(r"(?<=[AB]IC) (?=-?\d)| (?== )|(?<= =) ", no_break, escaping.plain(text))
    lines = textwrap.fill(
        glued, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return lines.replace(no_break, " ")


def _marks_in(text: str) -> int:
    return len(text) - len(text.rstrip(MARKS))


def _with_hanging_marks(lines: Sequence[Line]) -> list[list[str]]:
    """Pads the entries so that the mark of a footnote stands to the right of the column of numbers."""
    most = [max(map(_marks_in, column)) for column in zip(*lines)]
    return [[text + " " * (room - _marks_in(text)) for text, room in zip(line, most)] for line in lines]


def _widths(lines: Sequence[Line], table: TextTable, room: int) -> list[int]:
    """The width of each column. Stubs of words are narrowed until any other column fits beside them."""
    widths = [max(map(cell_len, column)) for column in zip(*lines)]
    foldable = [j for j, is_text in enumerate(table.text_columns[: table.stubs]) if is_text]
    if not foldable:
        return widths
    of_stubs = sum(width + _GAP for width in widths[: table.stubs]) - _GAP
    of_widest_entry = max((width + _GAP for width in widths[table.stubs :]), default=0)
    for _ in range(of_stubs + of_widest_entry - room):
        widest = max(foldable, key=lambda j: widths[j])
        if widths[widest] <= _NARROWEST_STUB:
            break
        widths[widest] -= 1
    return widths


def _padded(text: str, width: int, is_text: bool) -> str:
    padding = " " * (width - cell_len(text))
    if is_text:
        return text + padding
    return padding + text


def _printed_lines(
    line: Line, columns: Sequence[int], widths: Sequence[int], is_text: Sequence[bool]
) -> Iterator[str]:
    """One line of a table takes several if an entry is wider than its column."""
    pieces = [chop_cells(line[j], max(widths[j], 1)) or [""] for j in columns]
    for row in itertools.zip_longest(*pieces, fillvalue=""):
        cells = [_padded(text, widths[j], is_text[j]) for j, text in zip(columns, row)]
        yield (" " * _GAP).join(cells).rstrip()


def as_text(table: TextTable, room: int = WIDTH, rule: str = "-") -> str:
    lines = _with_hanging_marks([list(map(escaping.plain, line)) for line in (*table.header, *table.rows)])
    header, body = lines[: len(table.header)], lines[len(table.header) :]
    widths = _widths(lines, table, room)
    is_text = table.text_columns
    parts = side_by_side(widths, table.stubs, room, _GAP)

    blocks = []
    for columns in parts:
        block = [text for line in header for text in _printed_lines(line, columns, widths, is_text) if text]
        block.append(rule * (sum(widths[j] + _GAP for j in columns) - _GAP))
        for line in body:
            has_entries = any(line[j].strip() for j in columns[table.stubs :])
            if has_entries or len(parts) == 1:
                block += _printed_lines(line, columns, widths, is_text)
        blocks.append("\n".join(block))
    if table.title:
        blocks[0] = f"{folded(table.title, room)}\n{blocks[0]}"
    if table.plain_notes:
        blocks.append("\n".join(folded(note, room) for note in table.plain_notes))
    return "\n\n".join(blocks)


def _room() -> int:
    """80 columns, unless a terminal is wider."""
    if not sys.stdout.isatty():
        return WIDTH
    return max(shutil.get_terminal_size().columns, WIDTH)


def _rule() -> str:
    """The character of a horizontal line, in the encoding of the output."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if encoding.lower().startswith("utf"):
        return "─"
    return "-"


def print_text(text: str) -> None:
    """Prints a sentence, folded at spaces."""
    print(folded(text, _room()))


def print_tables(tables: Iterable[TextTable]) -> None:
    print("\n\n".join(as_text(table, _room(), _rule()) for table in tables))
