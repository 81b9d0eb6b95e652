"""From rows of cells to a `Table`: the columns under the header, without what stands above it."""

import re
from collections.abc import Collection, Sequence

from gexp_jax.data.reading.cell_values import Cell, Cells
from gexp_jax.data.reading.doubts import Doubt, Suggestion
from gexp_jax.data.reading.to_table.cell_rows import CellRows, Row, width
from gexp_jax.data.reading.to_table.headers import TableStart, find_header, has_row_names
from gexp_jax.data.reading.to_table.table import Origin, Table, require_size
from gexp_jax.data.wording import counted
from gexp_jax.errors import DataError

_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|mean|average|median):?", re.IGNORECASE)
_SUMMARY_ROWS = 5  # so many rows at the foot of a table may be totals or means


def table_of_rows(grid: CellRows, wanted: Collection[str]) -> Table:
    """`wanted` holds the names of the columns that the user has chosen."""
    start = find_header(grid, wanted)
    body = grid.rows[start.body :]
    names = _names(grid, start, body)
    origin = Origin(grid.source, grid.numbers[start.body :], grid.row_noun, grid.delimiter)
    require_size(grid.source, rows=len(body), columns=len(names))
    _refuse_uneven_rows(origin, names, body)
    _refuse_summary_rows(origin, body)
    notes = []
    if start.rows_above:
        notes.append(f"Skipped {counted(start.rows_above, grid.row_noun)} above the table.")
    return Table(origin, names, _columns(body, len(names)), notes)


def _as_name(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return f"{cell:g}"


def _widest(rows: Sequence[Row]) -> int:
    return max(map(width, rows), default=0)


def _names(grid: CellRows, start: TableStart, body: Sequence[Row]) -> list[str]:
    """A name for each column, which is empty if the file gives none."""
    if start.header is None:
        if grid.is_split_at_spaces:  # an empty cell cannot be seen, so every row must be like the first
            return [""] * _widest(body[:1])
        return [""] * _widest(body)
    names = [_as_name(cell) for cell in start.names_in(grid)]
    if has_row_names(names, body):
        names.insert(0, "")
    if grid.is_sheet:  # its cells cannot slip into the next column, so one without a name is no fault
        names += [""] * (_widest(body) - len(names))
    return names


def _columns(body: Sequence[Row], size: int) -> list[Cells]:
    if not body:
        return [()] * size
    return list(zip(*(_with_length(row, size) for row in body)))


def _with_length(row: Row, size: int) -> Row:
    if len(row) == size:
        return row
    return [*row, *[""] * size][:size]


def _refuse_uneven_rows(origin: Origin, names: Sequence[str], body: Sequence[Row]) -> None:
    """Refuses a row whose cells may be in the wrong columns."""
    size = len(names)
    for index, row in enumerate(body):
        if len(row) == size:
            continue
        if width(row) > size or origin.delimiter == " ":
            suggestions = []
            if not any(names):
                suggestions.append(Suggestion.of("every number is a time", layout="list"))
            raise Doubt(
                f"{origin.place(index)} has {width(row)} cells for {size} columns.",
                suggestions,
                "Correct it, put quotes around a cell that holds the delimiter, or name the right "
                "character with --delimiter.",
            )


def _refuse_summary_rows(origin: Origin, body: Sequence[Row]) -> None:
    """A label such as "Total" marks a summary, unless earlier rows have it too."""
    for index in range(max(len(body) - _SUMMARY_ROWS, 0), len(body)):
        label = next((cell for cell in body[index] if _SUMMARY.fullmatch(str(cell))), None)
        if label and not any(label in row for row in body[:index]):
            raise DataError(
                f"{origin.place(index)} is labelled {label!r}: delete it, as it is no observation."
            )
