"""`Table`: named columns of cells, as they were written, that remember where they came from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gexp_jax.data.reading.cell_values import Cells
from gexp_jax.errors import DataError

MAX_ROWS = 10_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 50_000_000

NO_DELIMITER = ""
"""The delimiter of a workbook, of a DataFrame, and of a text in which each line is one cell."""


@dataclass(frozen=True)
class Origin:
    """Where a table's rows stand in their source, so that a message can point to one."""

    source: str
    row_labels: Sequence[Any]  # the number of each line, or a DataFrame's index
    row_noun: str = "row"  # or "line"
    delimiter: str = NO_DELIMITER

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_noun} {self.row_labels[row]}"


@dataclass(frozen=True)
class Table:
    """A column without a name has an empty one. The notes tell the user what was skipped or assumed."""

    origin: Origin
    names: Sequence[str]
    columns: Sequence[Cells]
    notes: Sequence[str] = ()
    originals: Sequence[Any] | None = None  # a DataFrame's own columns, which know their types


def require_size(source: str, *, rows: int = 0, columns: int = 1, cells: int = 0) -> None:
    """Refuses a table that is too large. Each cell becomes a Python object, much larger than its text."""
    sizes = {
        "rows": (rows, MAX_ROWS),
        "columns": (columns, MAX_COLUMNS),
        "cells": (max(cells, rows * columns), MAX_CELLS),
    }
    for noun, (count, limit) in sizes.items():
        if count > limit:
            raise DataError(
                f"{source} has {count:,} {noun}, and the limit is {limit:,}: keep those that you need, or "
                "pass arrays from Python."
            )
