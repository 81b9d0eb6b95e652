"""Telling a list of times, as a paper prints them, from a table without a header."""

import re
from collections.abc import Sequence
from itertools import pairwise

from gexp_jax.data.reading import cell_values, flag_words
from gexp_jax.data.reading.cell_values import Cell, Cells
from gexp_jax.data.reading.to_table.cell_rows import Row, width
from gexp_jax.data.reading.to_table.delimited import split_head
from gexp_jax.data.reading.to_table.headers import find_header
from gexp_jax.data.reading.to_table.pasted import LEAD_IN
from gexp_jax.data.reading.to_table.table import NO_DELIMITER

_OPENING_BRACKET = re.compile(r"(c?\(|[\[{])[\d.]+,")
_SENTENCE_END = re.compile(r"(^|[\d+*,;]\s*)and\s+[\d.]|\d[+*]?\.$")
_TRAILING_POINT = re.compile(r"\d\.(?!\d)")
_NUMBER_AND_SEPARATOR = re.compile(r"[\d+*][,;\s]")
_CHARACTERS_JUDGED = 500  # at the start or the end of a line
_FEW = 3  # so few rows may look like anything by chance
_NARROW = 4  # columns; a paper prints a long list in wider rows


def is_list(head: Sequence[str], delimiter: str) -> bool:
    """Whether a text's first lines are running numbers rather than columns."""
    grid = split_head(head, delimiter)
    start = find_header(grid, wanted=())
    body = grid.rows[start.body :]
    if any(map(_opens_a_list, head[start.header : start.body + 1])):
        return True
    if not body or width(start.names_in(grid)) > 1:
        return False
    if _ends_as_a_sentence(head[-1], head[start.body : -1]):
        return True
    if delimiter == NO_DELIMITER or all(width(row) == 1 for row in body):
        return _hold_several_numbers([row[0] for row in body])
    if start.header is not None:
        return False
    return len(body) == 1 or not _may_be_columns(body)


def _opens_a_list(line: str) -> bool:
    """Whether a line starts like "The data are: 1.5, 2.5" or "c(1.5, 2.5"."""
    return bool(LEAD_IN.match(line[:_CHARACTERS_JUDGED]) or _OPENING_BRACKET.match(line))


def _ends_as_a_sentence(last_line: str, earlier_lines: Sequence[str]) -> bool:
    if not _SENTENCE_END.search(last_line.strip()[-_CHARACTERS_JUDGED:]):
        return False
    # Some programs write every whole number with a point, which is then no full stop.
    return not _TRAILING_POINT.search("\n".join(earlier_lines))


def _hold_several_numbers(cells: Sequence[Cell]) -> bool:
    if all(map(cell_values.is_number, cells)):
        return False
    return any(_NUMBER_AND_SEPARATOR.search(str(cell)) for cell in cells)


def _may_be_columns(body: Sequence[Row]) -> bool:
    """Whether rows of numbers without a header may be a table, which it would be wrong to read as times."""
    size = width(body[0])
    full_rows = [row[:size] for row in body if width(row) == size]
    columns = list(zip(*full_rows))
    if _has_flag_or_index(columns, len(full_rows)):
        return True
    if any("" in row[: width(row)] for row in body):  # a list has no gaps
        return True
    if all(width(row) <= 2 for row in body):  # they may be intervals, or times and counts
        return True
    if len(full_rows) < len(body):  # the last line of a list may be short
        return False
    if all(len(row) > size for row in body[:-1]):  # each line ends with a separator
        return False
    if _is_sorted([cell for row in full_rows for cell in row]):
        return False
    are_whole = [cell_values.are_whole_numbers(column) for column in columns]
    if len(body) > _FEW and any(are_whole) and not all(are_whole):
        return True
    return size <= _NARROW < len(body)


def _has_flag_or_index(columns: Sequence[Cells], row_count: int) -> bool:
    if len(columns) < 2 or row_count < 2:
        return False
    # In a few wide rows, a column may hold only 1 and 2 by chance. But 0 is no time.
    may_be_chance = len(columns) >= _NARROW and row_count <= _FEW
    for words in map(cell_values.words, columns):
        if flag_words.look_like_a_flag(words) and ("0" in words or not may_be_chance):
            return True
    return row_count > 2 and cell_values.count_their_rows(columns[0])


def _number_or_zero(cell: Cell) -> float:
    number = cell_values.number_under_either_mark(cell)
    if number is None:
        return 0.0
    return number


def _is_sorted(cells: Sequence[Cell]) -> bool:
    return all(earlier <= later for earlier, later in pairwise(map(_number_or_zero, cells)))
