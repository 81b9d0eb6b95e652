"""The columns that have a role, as numbers. They share one decimal mark, and every cell must be readable."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gexp_jax.data.given_columns import open_where_marked
from gexp_jax.data.reading import cell_values
from gexp_jax.data.reading.cell_values import Cell, Cells
from gexp_jax.data.reading.doubts import Doubt, Suggestion
from gexp_jax.data.reading.to_roles.roles import Roles
from gexp_jax.data.reading.typed_columns import TypedColumn, TypedTable

_ROLES_OF_WORDS = ("event", "censored", "left_censored", "cause")
_BOUNDS = ("lower", "upper")
_OPEN_ENDS = ("*", "-", "+", "–", "—")
_MOST_VOTES = 999  # of the cells with a comma, and of those with a point, on which is the decimal mark


class Numbers(NamedTuple):
    """The values of each role, with NaN where a cell is missing."""

    by_role: Mapping[str, np.ndarray]
    decimal_mark: str
    doubts: Sequence[Doubt]

    @property
    def evident_decimal_mark(self) -> str | None:
        """The mark, if it holds for the other columns too. A point may be no more than the default."""
        if self.decimal_mark == ",":
            return ","
        return None

    @property
    def notes(self) -> list[str]:
        if self.decimal_mark == ",":
            return ["Commas were read as decimal marks."]
        return []


def numbers_of(roles: Roles, given_mark: str | None) -> Numbers:
    columns = {role: column for role, column in roles.columns.items() if role not in _ROLES_OF_WORDS}
    decimal = _decimal_mark(roles.table, list(columns.values()), given_mark)
    by_role = {role: _values(column, role, decimal.mark) for role, column in columns.items()}
    return Numbers(by_role, decimal.mark, decimal.doubts)


# The decimal mark.


class _DecimalMark(NamedTuple):
    mark: str
    doubts: Sequence[Doubt] = ()


class _TextCell(NamedTuple):
    column: TypedColumn
    row: int
    text: str


def _cells_with(mark: str, columns: Sequence[TypedColumn]) -> list[_TextCell]:
    return [
        _TextCell(column, row, cell)
        for column in columns
        if column.holds_any(mark)
        for row, cell in enumerate(column.texts)
        if isinstance(cell, str) and mark in cell
    ]


def _count_unreadable(cells: Sequence[_TextCell], mark: str) -> int:
    return sum(cell_values.to_number(cell.text, mark) is None for cell in cells)


def _decimal_mark(table: TypedTable, columns: Sequence[TypedColumn], given: str | None) -> _DecimalMark:
    """The decimal mark that the user gave, or else the one under which the most cells are numbers."""
    if given:
        return _DecimalMark(given)
    has_semicolons = table.origin.delimiter == ";"  # as files with decimal commas do
    commas = _cells_with(",", columns)
    if not commas:
        if has_semicolons:
            return _DecimalMark(".", _doubts_about_points(table, _cells_with(".", columns)))
        return _DecimalMark(".")
    _refuse_what_may_be_a_flag(table, commas)
    points = _cells_with(".", columns)
    votes = commas[:_MOST_VOTES] + points[:_MOST_VOTES]
    unreadable_with_point = _count_unreadable(votes, ".")
    unreadable_with_comma = _count_unreadable(votes, ",")
    if unreadable_with_comma < unreadable_with_point:
        return _DecimalMark(",")
    if unreadable_with_comma > 0:
        return _DecimalMark(".")
    # Either mark reads every cell, as with 1,234.
    if has_semicolons and not points:
        return _DecimalMark(",")
    column, row, _ = commas[0]
    raise Doubt(
        str(column.fault(row, "the comma may mark decimals or thousands.")),
        [Suggestion.of("it marks decimals", decimal=","), Suggestion.of("it marks thousands", decimal=".")],
    )


def _doubts_about_points(table: TypedTable, points: Sequence[_TextCell]) -> list[Doubt]:
    """Between semicolons, 1.500 beside 950 may be fifteen hundred."""
    if not 0 < len(points) < table.row_count or _count_unreadable(points[:_MOST_VOTES], ","):
        return []
    _, row, text = points[0]
    problem = f"{table.origin.place(row)}: the point in {text} was read as a decimal point."
    readings = [Suggestion.of("it separates thousands", decimal=","), Suggestion.otherwise(decimal=".")]
    return [Doubt(problem, readings)]


def _refuse_what_may_be_a_flag(table: TypedTable, commas: Sequence[_TextCell]) -> None:
    """A single column such as 5,1 and 7,0 may be two: times and their flags."""
    if len(table.columns) > 1 or len(commas) < max(table.row_count, 2):
        return
    endings = {cell.text.rpartition(",")[2] for cell in commas}
    if endings <= {"0", "1", "2"}:
        column, row, _ = commas[0]
        raise Doubt(
            str(column.fault(row, "the digit after the comma may be a decimal or a censoring flag.")),
            [Suggestion.of("it is a decimal", decimal=",")],
            "For a flag, name both columns in the header.",
        )


# The numbers.


def _values(column: TypedColumn, role: str, mark: str) -> np.ndarray:
    if (role, mark) not in column.strict_numbers:
        column.strict_numbers[role, mark] = _converted(column, role, mark)
    values = column.strict_numbers[role, mark]
    if role in _BOUNDS:
        return open_where_marked(values)
    return values


def _converted(column: TypedColumn, role: str, mark: str) -> np.ndarray:
    cells = column.cells
    if isinstance(cells, np.ndarray):
        return cells
    if role in _BOUNDS:
        cells = [_empty_if_open(cell) for cell in cells]
    values = _as_python_reads_them(cells, mark)
    if values is not None:
        return values
    may_be_censored = role == "time" or role in _BOUNDS
    numbers = [_number(cell, mark, may_be_censored) for cell in cells]
    bad_rows = [row for row, number in enumerate(numbers) if number is None]
    if bad_rows:
        raise column.fault(bad_rows[0], _remedy(mark, may_be_censored, len(bad_rows) - 1))
    return np.array(numbers, float)


def _empty_if_open(cell: Cell) -> Cell:
    if cell in _OPEN_ENDS:
        return ""
    return cell


def _float_or_nan(cell: Cell) -> float:
    if cell == "":
        return math.nan
    return float(cell)


def _as_python_reads_them(cells: Cells, mark: str) -> np.ndarray | None:
    """The quick way, or None if the cells need the slow one."""
    text = "".join(cell for cell in cells if isinstance(cell, str))
    if "_" in text:  # Python would read 2_8 as 28
        return None
    if mark == "," and "." in text:
        return None
    try:
        return np.array([_float_or_nan(cell) for cell in cells])
    except ValueError:
        return None


def _number(cell: Cell, mark: str, may_be_censored: bool) -> float | None:
    if not may_be_censored and cell_values.is_marked(cell):
        return None
    return cell_values.to_number(cell, mark)


def _remedy(mark: str, may_be_censored: bool, more_bad_rows: int) -> str:
    remedy = f"write a number such as 12{mark}5"
    if may_be_censored:
        remedy += f", or a limit such as <0{mark}5"
    remedy += ", or delete it."
    if more_bad_rows:
        remedy += f" {more_bad_rows} more like it follow."
    return remedy
