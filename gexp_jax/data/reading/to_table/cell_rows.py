"""`CellRows`: a file or a sheet that is split into cells, before its header is known."""

from collections.abc import Sequence
from dataclasses import dataclass

from gexp_jax.data.reading.cell_values import Cell
from gexp_jax.data.reading.to_table.table import NO_DELIMITER

HEAD = 100
"""How many rows at the top decide a file's delimiter and header."""

Row = Sequence[Cell]


@dataclass(frozen=True)
class CellRows:
    """The rows that are not blank, with their numbers in the source."""

    source: str
    rows: Sequence[Row]
    numbers: Sequence[int]
    row_noun: str = "row"  # or "line"
    delimiter: str = NO_DELIMITER

    @property
    def is_sheet(self) -> bool:
        return self.row_noun == "row"

    @property
    def is_split_at_spaces(self) -> bool:
        return self.delimiter == " "

    def as_one_column(self) -> "CellRows":
        """Every filled cell as a row of its own."""
        rows, numbers = [], []
        for row, number in zip(self.rows, self.numbers):
            for cell in filled(row):
                rows.append([cell])
                numbers.append(number)
        return CellRows(self.source, rows, numbers, self.row_noun)


def filled(row: Row) -> list[Cell]:
    return [cell for cell in row if cell != ""]


def width(row: Row) -> int:
    """The number of cells up to the last that is filled."""
    size = len(row)
    while size and row[size - 1] == "":
        size -= 1
    return size
