"""Telling a header from a title above it and from the observations below it."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from gexp_jax.data.reading import cell_values, flag_words
from gexp_jax.data.reading.cell_values import Cell
from gexp_jax.data.reading.column_names import normalised, role_of
from gexp_jax.data.reading.to_table.cell_rows import HEAD, CellRows, Row, filled, width

# A bad first value, such as n/a or #DIV/0!, must not pass for a name.
_SPOILED_NUMBER = re.compile(r"n/?a|nan|null|none|-?inf|\?|[<>~≥≤(-]?\.?\d[^:/-]*|#[a-z/0]+[!?a]", re.I)
_PROSE = re.compile(r"\b(of|the|in|for|to|from|and|table|data|times)\b(?!\S*_)|:$", re.I)
_WORDS_OF_DATA = {"", *flag_words.FAILED_OR_CENSORED, *flag_words.TRUTHS, "left", "right", "inf", "-inf"}

# A row is judged by its start, so that a very long one costs no time.
_CELLS_JUDGED_AS_DATA = 200
_CELLS_JUDGED_AS_NAMES = 1000
_CHARACTERS_JUDGED = 1000
_LONGEST_NAME = 200


class TableStart(NamedTuple):
    """The position of the header among the rows, if there is one, and that of the first observation."""

    header: int | None
    body: int

    def names_in(self, grid: CellRows) -> Row:
        if self.header is None:
            return []
        return grid.rows[self.header]

    @property
    def rows_above(self) -> int:
        """How many rows, such as titles, stand above the table."""
        if self.header is None:
            return self.body
        return self.header


def find_header(grid: CellRows, wanted: Collection[str]) -> TableStart:
    """Where the table starts. `wanted` holds the names of the columns that the user has chosen."""
    head = grid.rows[:HEAD]
    first_data = next((i for i, row in enumerate(head) if is_data(row)), len(head))
    header = _row_with_known_names(head[:first_data], wanted)
    if header is not None:
        return _start_below(grid, header)

    # No name is known, so the header can only be the row above the numbers.
    numeric = [i for i, row in enumerate(head) if _has_numerals(row)]
    if not numeric:
        if first_data == 0:
            return TableStart(header=None, body=0)
        return TableStart(header=0, body=1)
    usual_length = _commonest(len(head[i]) for i in numeric)
    first_usual = next(i for i in numeric if len(head[i]) == usual_length)
    body = min(first_data, first_usual)
    if body > 0 and not _has_numerals(head[body - 1]):
        return _start_below(grid, body - 1)
    return TableStart(header=None, body=body)


def is_data(row: Row) -> bool:
    """Whether a row is more like observations than like a title or a header."""
    cells = filled(row[:_CELLS_JUDGED_AS_DATA])
    if _has_name_that_spells_a_number(cells):
        return False
    if not cells or cell_values.is_number(cells[0]):
        return True
    tokens = re.findall(r"[^\s,;|&]+", " ".join(str(cell)[:_CHARACTERS_JUDGED] for cell in cells))
    tokens = [_without_full_stop(token) for token in tokens if token != "and"]
    numbers = [token for token in tokens if cell_values.is_number(token) or _SPOILED_NUMBER.fullmatch(token)]
    return 2 * len(numbers) > len(tokens)


def count_known_names(row: Row, wanted: Collection[str]) -> int:
    """How many cells of a row name a column that is looked for."""
    row = row[:_CELLS_JUDGED_AS_NAMES]
    texts = [cell for cell in row if isinstance(cell, str) and 0 < len(cell) < _LONGEST_NAME]
    with_role = [text for text in texts if role_of(text)]
    if len(with_role) < 2 and _has_numerals(row):  # an observation may hold a word such as "failed"
        return 0
    return sum(1 for text in texts if role_of(text) or normalised(text) in wanted)


def has_row_names(names: Row, body: Sequence[Row]) -> bool:
    """R writes no name over the numbers of its rows, so its header is one cell short."""
    if len(body) < 2 or names[0] == "":
        return False
    if not all(len(row) == width(row) == len(names) + 1 for row in body):
        return False
    return cell_values.count_their_rows([row[0] for row in body])


def _commonest(values: Iterable[int]) -> int:
    return Counter(values).most_common(1)[0][0]


def _without_full_stop(token: str) -> str:
    if not token.strip("."):  # SAS writes a lone point for a missing value
        return token
    return token.rstrip(".")


def _is_numeral(cell: Cell) -> bool:
    """Whether a cell is a number that could not be a name, as INF could."""
    return cell_values.is_number(cell) and not str(cell).strip().isalpha()


def _has_numerals(row: Row) -> bool:
    return any(map(_is_numeral, row))


def _has_name_that_spells_a_number(cells: Row) -> bool:
    """Whether these are names, as in INF,DIAG, although one of them could be read as a number."""
    if not any(map(cell_values.is_number, cells)) or _has_numerals(cells):
        return False
    return any(cell_values.word(cell) not in _WORDS_OF_DATA for cell in cells)


def _names_times(row: Row) -> bool:
    return any(role_of(str(cell)) in ("time", "lower", "upper") for cell in row)


def _row_with_known_names(rows: Sequence[Row], wanted: Collection[str]) -> int | None:
    """The row with the most known names. In a tie it is one that names the times, and then the last."""
    counts = [count_known_names(row, wanted) for row in rows]
    if not any(counts):
        return None
    best = max(range(len(rows)), key=lambda i: (counts[i], _names_times(rows[i]), i))
    if _has_numerals(rows[best]) and not _names_times(rows[best]):
        return None
    return best


def _start_below(grid: CellRows, candidate: int) -> TableStart:
    """The observations start below this row, which is their header unless it is a title."""
    body = candidate + 1
    if _is_title(grid.rows[candidate], grid.rows[body : candidate + HEAD], grid.is_split_at_spaces):
        return TableStart(header=None, body=body)
    return TableStart(header=candidate, body=body)


def _is_title(row: Row, body: Sequence[Row], is_split_at_spaces: bool) -> bool:
    if has_row_names(row, body):
        return False
    usual_width = width(row)
    if body:
        usual_width = _commonest(map(width, body))
    if len(filled(row)) == 1 and usual_width > width(row):
        return True
    if not is_split_at_spaces:
        return False
    # Split at spaces, a title has several cells too.
    if _PROSE.search(" ".join(map(str, row))):
        return True
    return usual_width != width(row) and not any(role_of(str(cell)) for cell in row)
