"""The columns of a table that have no role, as covariates."""

from collections.abc import Sequence

import numpy as np

from gexp_jax.data.covariates import ROW, Covariates, as_column, row_numbers
from gexp_jax.data.reading import cell_values
from gexp_jax.data.reading.cell_values import Cells
from gexp_jax.data.reading.typed_columns import TypedColumn, TypedTable


def covariates_of(table: TypedTable, columns: Sequence[TypedColumn], decimal: str | None) -> Covariates:
    """Those of the columns that have a name of their own. `decimal` is the decimal mark, if it is known."""
    named = [column for column in columns if column.has_unique_name]
    if not named:
        return {}
    if named[0].original is not None:  # a DataFrame knows its types
        values = [column.original for column in named]
    else:
        mark = decimal or _mark_of_table(table)
        values = [_numbers_or_labels(column, mark) for column in named]
    covariates = {column.name: as_column(cells, copy=False) for column, cells in zip(named, values)}
    return {**covariates, ROW: row_numbers(table.origin.row_labels, table.row_count)}


def _marks_that_read(column: TypedColumn) -> list[str]:
    """The decimal marks under which each cell is a number or missing."""
    texts = set(column.texts)
    return [
        mark
        for mark in cell_values.DECIMAL_MARKS
        if all(cell_values.to_number(text, mark) is not None for text in texts)
    ]


def _mark_of_table(table: TypedTable) -> str | None:
    """The mark of the columns that only one mark can read; None if there are none, or if they disagree."""
    if not any(column.holds_any(",") for column in table.columns):
        return "."
    evident = {marks[0] for marks in map(_marks_that_read, table.columns) if len(marks) == 1}
    if len(evident) == 1:
        return evident.pop()
    return None


def _mark_of_column(column: TypedColumn) -> str | None:
    """For a table that does not settle the mark. None if the column's commas remain unexplained."""
    if not column.holds_any(","):
        return "."
    marks = _marks_that_read(column)
    if len(marks) == 1:
        return marks[0]
    if marks and column.origin.delimiter == ";":
        return ","
    return None


def _numbers_or_labels(column: TypedColumn, mark_of_table: str | None) -> Cells:
    """Numbers, if all its cells are numbers or missing.

    A comma that nothing explains stays text, and a formula that uses the column then asks about it.
    """
    mark = mark_of_table or _mark_of_column(column)
    if mark is None:
        return column.cells
    if column.has_signs:  # grades such as 2+ and classes such as <50 are labels
        return column.cells
    numbers = _all_numbers(column.cells, mark)
    if numbers is None and mark == ",":  # a column that a program wrote may have points among commas
        numbers = _all_numbers(column.cells, ".")
    if numbers is None:
        return column.cells
    return numbers


def _all_numbers(cells: Cells, mark: str) -> np.ndarray | None:
    numbers = {cell: cell_values.to_number(cell, mark) for cell in set(cells)}
    if None in numbers.values():
        return None
    return np.array([numbers[cell] for cell in cells], float)
