"""`Table`: named columns of cells that remember where they came from, and their conversion to numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gexp_jax.data.reading import cell_values
from gexp_jax.data.reading.advice import CellFault, Doubt, Suggestion
from gexp_jax.data.rows import open_where_marked

_OPEN_ENDS = ("*", "-", "+", "–", "—")


def _under_either_mark(cell: cell_values.Cell) -> float:
    values = (cell_values.to_number(cell, mark) for mark in ".,")
    return next((value for value in values if value is not None), math.nan)


@dataclass
class Table:
    """Columns as they were written. A column without a name has an empty one."""

    source: str
    names: list[str]
    columns: Sequence[Any]  # each a sequence of cells
    rows: Sequence[Any]  # the number of each line, or a DataFrame's labels
    unit: str = "row"
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)
    originals: Sequence[Any] | None = None  # a DataFrame's own columns, which know their types
    decimal: str = "."
    guessed: set[str] = field(default_factory=set)  # the roles that the user did not choose
    doubts: list[Doubt] = field(default_factory=list)  # which become warnings
    numbers: dict[tuple[Any, ...], np.ndarray] = field(
        default_factory=dict
    )  # converted once for all readings
    characters: dict[int, set[str]] = field(default_factory=dict)  # of each column, likewise

    def afresh(self) -> "Table":
        """The same cells, for one more reading."""
        return replace(self, notes=list(self.notes), doubts=[])

    def texts(self, column: int) -> Sequence[Any]:
        """A column's cells, or none if it is known to hold only numbers."""
        return () if isinstance(self.columns[column], np.ndarray) else self.columns[column]

    def holds_any(self, column: int, characters: str) -> bool:
        """A quick look, which spares most columns a test of each cell."""
        if column not in self.characters:
            self.characters[column] = set("".join(c for c in self.texts(column) if isinstance(c, str)))
        return not self.characters[column].isdisjoint(characters)

    def glance(self, column: int, rows: int | None = 1000) -> np.ndarray:
        """The first cells as numbers, to judge a column by; NaN for anything else."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return cells[:rows]
        if (column, rows) not in self.numbers:
            numbers = {cell: _under_either_mark(cell) for cell in set(cells[:rows])}
            self.numbers[column, rows] = np.array([numbers[cell] for cell in cells[:rows]], float)
        return self.numbers[column, rows]

    def handle(self, column: int) -> str:
        """What a user writes to choose a column."""
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else str(column + 1)

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names[column] else f"column {column + 1}"

    def place(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.rows[row]}"

    def fault(self, column: int, row: int, remedy: str) -> CellFault:
        """The error for one cell."""
        what = self.label(column) if self.names[column] or len(self.names) > 1 else "the time"
        cell = self.columns[column][row]
        fault = CellFault(f"{self.place(row)}: {what} is {cell_values.shown(cell)}: {remedy}")
        fault.gap_in = self.handle(column) if cell == "" and not self.names[column] else None
        return fault


def _already_numbers(column: Any, decimal: str | None) -> np.ndarray | None:
    """The quick way, for a column that Python reads as it stands."""
    if isinstance(column, np.ndarray):
        return column
    text = "".join(cell for cell in column if isinstance(cell, str))
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        return np.array([float(cell) if cell != "" else math.nan for cell in column])
    except ValueError:
        return None


def _decimal_mark(table: Table, chosen: Sequence[int]) -> str:
    """The decimal mark under which the most cells are numbers."""

    def has(mark: str) -> list[tuple[int, int]]:
        holding = [column for column in chosen if table.holds_any(column, mark)]
        cells = ((column, row, cell) for column in holding for row, cell in enumerate(table.texts(column)))
        return [(column, row) for column, row, cell in cells if isinstance(cell, str) and mark in cell]

    commas = has(",")
    if not commas and table.delimiter != ";":
        return "."
    points = has(".")
    misses = {
        mark: sum(
            cell_values.to_number(table.columns[c][row], mark) is None
            for c, row in commas[:999] + points[:999]
        )
        for mark in ".,"
    }
    if not commas:
        if points and not misses[","] and len(points) < len(table.rows):
            column, row = points[0]
            problem = (
                f"{table.place(row)}: the point in {table.columns[column][row]} was read as a decimal point."
            )
            readings = [Suggestion.of("it separates thousands", decimal=","), Suggestion.of("", decimal=".")]
            table.doubts.append(Doubt(problem, readings))
        return "."
    if len(table.names) == 1 and len(commas) == len(table.rows) > 1:
        endings = {table.columns[0][row].rpartition(",")[2] for _, row in commas}
        if endings <= {"0", "1", "2"}:
            fault = table.fault(*commas[0], "the digit after the comma may be a decimal or a censoring flag.")
            reading = Suggestion.of("it is a decimal", decimal=",")
            raise Doubt(str(fault), [reading], "For a flag, name both columns in the header.")
    if any(misses.values()):
        return min(".,", key=misses.__getitem__)
    if table.delimiter == ";" and not points:
        return ","
    readings = [
        Suggestion.of("it marks decimals", decimal=","),
        Suggestion.of("it marks thousands", decimal="."),
    ]
    raise Doubt(str(table.fault(*commas[0], "the comma may mark decimals or thousands.")), readings)


def _parsed(table: Table, index: int, role: str) -> np.ndarray:
    column, mark = table.columns[index], table.decimal
    if role in ("lower", "upper") and not isinstance(column, np.ndarray):
        column = ["" if cell in _OPEN_ENDS else cell for cell in column]
    values = _already_numbers(column, mark)
    if values is not None:
        return values
    takes_marks = role in ("time", "lower", "upper")
    parsed = [
        None if cell_values.is_marked(c) and not takes_marks else cell_values.to_number(c, mark)
        for c in column
    ]
    bad = [row for row, value in enumerate(parsed) if value is None]
    if bad:
        more = f" {len(bad) - 1} more like it follow." if bad[1:] else ""
        limit = f", or a limit such as <0{mark}5" if takes_marks else ""
        raise table.fault(index, bad[0], f"write a number such as 12{mark}5{limit}, or delete it.{more}")
    return np.array(parsed, float)


def numbers_of(table: Table, chosen: Mapping[str, int], decimal: str | None) -> dict[str, np.ndarray]:
    """The chosen columns as numbers, with NaN where a cell is missing."""
    table.decimal = decimal or _decimal_mark(table, list(chosen.values()))
    if table.decimal == ",":
        table.notes.append("Commas were read as decimal marks.")
    converted = {}
    for role, index in chosen.items():
        key = index, role, table.decimal
        if key not in table.numbers:
            table.numbers[key] = _parsed(table, index, role)
        values = table.numbers[key]
        converted[role] = open_where_marked(values) if role in ("lower", "upper") else values
    return converted
