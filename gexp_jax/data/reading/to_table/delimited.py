"""Finding the delimiter of a text, and splitting its lines into cells."""

import csv
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gexp_jax.data.reading import cell_values
from gexp_jax.data.reading.to_table.cell_rows import HEAD, CellRows, width
from gexp_jax.data.reading.to_table.headers import count_known_names, find_header
from gexp_jax.data.reading.to_table.table import NO_DELIMITER
from gexp_jax.errors import DataError

_DELIMITERS = ("\t", ";", "|", ",", " ", NO_DELIMITER)  # in a tie, the earlier is chosen
_UNUSED_CHARACTER = "\x1f"  # the csv module needs a delimiter, even if there is none
_CHARACTERS_JUDGED = 20_000  # of each line, when a delimiter is only tried


def split(lines: Sequence[str], source: str, delimiter: str) -> CellRows:
    """The rows under one delimiter. A quoted cell may run over several lines."""
    reader = csv.reader(
        (_tidied(line, delimiter) + "\n" for line in lines),
        delimiter=delimiter or _UNUSED_CHARACTER,
        skipinitialspace=True,
        strict=True,
    )
    rows, numbers = [], []
    lines_done = 0
    try:
        for row in reader:
            row = [cell.strip() for cell in row]
            # pandas writes a lone missing value as "", which is no blank line.
            if any(row) or lines[reader.line_num - 1] == '""':
                rows.append(row)
                numbers.append(lines_done + 1)
            lines_done = reader.line_num
    except csv.Error as error:
        raise DataError(
            f"{source}, line {lines_done + 1}, cannot be split into cells ({error}): check its quotation "
            "marks."
        ) from None
    return CellRows(source, rows, numbers, "line", delimiter)


def _tidied(line: str, delimiter: str) -> str:
    """A line as the csv module needs it."""
    if delimiter == " ":
        return " ".join(line.removeprefix("# ").split())
    if delimiter == "|":
        return line.strip().removeprefix("|").removesuffix("|")
    if '" ' in line:  # spaces after a closing quote
        return re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line)
    return line


def split_head(head: Sequence[str], delimiter: str) -> CellRows:
    """The first lines as rows, even if they end inside a quotation."""
    head = [line[:_CHARACTERS_JUDGED] for line in head]
    try:
        return split(head, "", delimiter)
    except DataError:
        return split([line.replace('"', "") for line in head], "", delimiter)


class _Merit(NamedTuple):
    """How well a delimiter splits a text. Merits are compared field by field, in this order."""

    known_names: int
    most_rows_hold_numbers: bool
    most_rows_match_the_header: bool


def _merit(grid: CellRows, wanted: Collection[str]) -> _Merit:
    start = find_header(grid, wanted)
    names = start.names_in(grid)
    body = grid.rows[start.body :]
    if not body:
        body = [[""]]
    if grid.is_split_at_spaces and len(names) > max(map(len, body)):
        names = []  # the spaces lie within names, as in "right censored"
    numeric = [row for row in body if any(map(cell_values.is_number, row))]
    matching = [row for row in body if len(row) == len(names) or width(row) == width(names)]
    return _Merit(
        known_names=count_known_names(names, wanted),
        most_rows_hold_numbers=2 * len(numeric) > len(body),
        most_rows_match_the_header=bool(names) and 2 * len(matching) > len(body),
    )


def _splits_half_of_the_rows(grid: CellRows) -> bool:
    rows = grid.rows[-HEAD // 2 :]  # the earlier ones may be titles
    return 2 * sum(len(row) > 1 for row in rows) >= len(rows)


def likely_delimiter(head: Sequence[str], wanted: Collection[str], decimal: str | None) -> str:
    """The delimiter that splits a text's first lines best. Without quotes, it is not the decimal mark."""
    has_quotes = any('"' in line for line in head)
    grids = [split_head(head, delimiter) for delimiter in _DELIMITERS if delimiter != decimal or has_quotes]
    plausible = [grid for grid in grids if grid.delimiter == NO_DELIMITER or _splits_half_of_the_rows(grid)]
    return max(plausible, key=lambda grid: _merit(grid, wanted)).delimiter
