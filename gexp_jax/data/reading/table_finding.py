"""Finding the table in rows of cells: its header, and what stands above and below it."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from gexp_jax.data.reading import cell_values, column_names
from gexp_jax.data.reading.advice import Doubt, Suggestion
from gexp_jax.data.reading.cell_values import Cell
from gexp_jax.data.reading.table import Table
from gexp_jax.data.reading.text import require_few_cells
from gexp_jax.errors import DataError

HEAD = 100
"""How many rows decide a file's layout."""

_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|mean|average|median):?", re.IGNORECASE)
_SPOILED = re.compile(r"n/?a|nan|null|none|-?inf|\?|[<>~≥≤(-]?\.?\d[^:/-]*|#[a-z/0]+[!?a]", re.IGNORECASE)
_PROSE = re.compile(r"\b(of|the|in|for|to|from|and|table|data|times)\b(?!\S*_)|:$", re.IGNORECASE)


@dataclass
class CellRows:
    """The rows of a file or sheet that are not blank, with their numbers."""

    source: str
    rows: list[list[Cell]]
    numbers: list[int]
    unit: str = "row"
    delimiter: str = ""

    def flattened(self) -> "CellRows":
        """Every filled cell as a row of its own."""
        filled = [
            ([cell], number) for row, number in zip(self.rows, self.numbers) for cell in row if cell != ""
        ]
        return CellRows(self.source, [row for row, _ in filled], [number for _, number in filled], self.unit)


def width(row: Sequence[Cell]) -> int:
    """The number of cells up to the last that is filled."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i] != ""), 0)


def _has_digits(cell: Cell) -> bool:
    """Whether a cell is a number that could not be a name, as INF could."""
    return cell_values.is_number(cell) and not str(cell).strip().isalpha()


def _is_header_with_inf(filled: Sequence[Cell]) -> bool:
    if not any(map(cell_values.is_number, filled)) or any(map(_has_digits, filled)):
        return False
    known = {"", *cell_values.OUTCOMES, *cell_values.TRUTHS, "left", "right", "inf", "-inf"}
    return any(cell_values.word(cell) not in known for cell in filled)


def is_data(row: Sequence[Cell]) -> bool:
    """Whether a row is more like observations than like a title or a header."""
    filled = [cell for cell in row[:200] if cell != ""]
    if _is_header_with_inf(filled):
        return False
    if not filled or cell_values.is_number(filled[0]):
        return True
    tokens = re.findall(r"[^\s,;|&]+", " ".join(str(cell)[:1000] for cell in filled))
    tokens = [token.rstrip(".") or token for token in tokens if token != "and"]
    numbers = sum(cell_values.is_number(token) or _is_spoiled_number(token) for token in tokens)
    return 2 * numbers > len(tokens)


def known_names(row: Sequence[Cell], wanted: Collection[str]) -> int:
    """How many cells of a row name a column that is looked for."""
    texts = [cell for cell in row[:1000] if isinstance(cell, str) and len(cell) < 200]
    if any(map(_has_digits, row[:1000])) and sum(map(bool, map(column_names.role_of, texts))) < 2:
        return 0
    return sum(
        bool(column_names.role_of(text)) or column_names.normal(text) in wanted for text in texts if text
    )


def find_header(grid: CellRows, wanted: Collection[str]) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of observations."""
    head = grid.rows[:HEAD]
    first = next((i for i, row in enumerate(head) if is_data(row)), len(head))
    counts = [known_names(row, wanted) for row in head[:first]]
    if any(counts):
        header = max(range(first), key=lambda i: (counts[i], any(map(_names_times, head[i])), i))
        if any(map(_names_times, head[header])) or not any(map(_has_digits, head[header])):
            return _unless_title(grid, header)
    numeric = [i for i, row in enumerate(head) if any(map(_has_digits, row))]
    if not numeric:
        return (0, 1) if first else (None, 0)
    usual = Counter(len(head[i]) for i in numeric).most_common(1)[0][0]
    start = min(first, next(i for i in numeric if len(head[i]) == usual))
    if start and not any(map(_has_digits, head[start - 1])):
        return _unless_title(grid, start - 1)
    return None, start


def _names_times(cell: Cell) -> bool:
    return column_names.role_of(str(cell)) in ("time", "lower", "upper")


def _is_spoiled_number(token: str) -> bool:
    """A bad first value must not pass for a name."""
    return bool(_SPOILED.fullmatch(token))


def _has_row_names(names: Sequence[Cell], body: list[list[Cell]]) -> bool:
    """R writes no name over the numbers of its rows."""
    wider = len(body) > 1 and names[0] != "" and all(len(row) == width(row) == len(names) + 1 for row in body)
    return wider and cell_values.is_index([row[0] for row in body])


def _unless_title(grid: CellRows, header: int) -> tuple[int | None, int]:
    """Split at spaces, a title has cells too; and any title may have fewer cells than the rows."""
    names, body = grid.rows[header], grid.rows[header + 1 : header + HEAD]
    usual = Counter(map(width, body)).most_common(1)[0][0] if body else width(names)
    if _has_row_names(names, body):
        return header, header + 1
    prose = grid.delimiter == " " and bool(_PROSE.search(" ".join(map(str, names))))
    lone = sum(name != "" for name in names) == 1 and usual > width(names)
    unknown = (
        not any(column_names.role_of(str(name)) for name in names)
        and grid.delimiter == " "
        and usual != width(names)
    )
    return (None if prose or lone or unknown else header), header + 1


def table_of(grid: CellRows, wanted: Collection[str]) -> Table:
    """The columns under a grid's header."""
    header, start = find_header(grid, wanted)
    body, numbers = grid.rows[start:], grid.numbers[start:]
    notes = []
    if above := (start if header is None else header):
        notes.append(f"Skipped {above} {grid.unit}{'s' * (above > 1)} above the table.")
    names = [] if header is None else [c if isinstance(c, str) else f"{c:g}" for c in grid.rows[header]]
    if header is None:
        names = [""] * max(map(width, body[:1] if grid.delimiter == " " else body), default=0)
    elif _has_row_names(names, body):
        names.insert(0, "")
    table = Table(grid.source, names, [], numbers, grid.unit, grid.delimiter, notes)
    if grid.unit == "row":  # a sheet's cells cannot slip into the next column
        names += [""] * (max(map(width, body), default=0) - len(names))
    require_few_cells(grid.source, len(body), len(names))
    _check_rows(table, body)
    size = len(names)
    table.columns = list(zip(*(row if len(row) == size else (row + [""] * size)[:size] for row in body)))
    return table


def _check_rows(table: Table, body: list[list[Cell]]) -> None:
    """Refuses a row whose cells may be in the wrong columns, and a summary below the observations."""
    size = len(table.names)
    for index, row in enumerate(body):
        if len(row) != size and (width(row) > size or table.delimiter == " "):
            is_named = any(table.names)
            raise Doubt(
                f"{table.place(index)} has {width(row)} cells for {size} columns.",
                [] if is_named else [Suggestion.of("every number is a time", layout="list")],
                "Correct it, put quotes around a cell that holds the delimiter, or name the right "
                "character with --delimiter.",
            )
    for index in range(max(len(body) - 5, 0), len(body)):
        label = next((cell for cell in body[index] if _SUMMARY.fullmatch(str(cell))), None)
        if label and not any(label in row for row in body[:index]):
            raise DataError(
                f"{table.place(index)} is labelled {label!r}: delete it, as it is no observation."
            )
