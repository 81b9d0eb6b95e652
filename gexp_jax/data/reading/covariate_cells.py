"""The columns of a table that have no role, as covariates."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gexp_jax.data.covariates import ROW, as_column, row_numbers
from gexp_jax.data.reading import cell_values
from gexp_jax.data.reading.cell_values import Cell
from gexp_jax.data.reading.table import Table


def _marks_that_read(cells: Sequence[Cell]) -> list[str]:
    """The decimal marks under which each cell is a number or missing."""
    texts = {cell for cell in cells if isinstance(cell, str)}
    return [mark for mark in ".," if all(cell_values.to_number(text, mark) is not None for text in texts)]


def _mark_of_table(table: Table) -> str | None:
    """From the columns that only one mark can read; None if there are none, or they disagree."""
    if table.decimal == ",":
        return ","
    if not any(table.holds_any(column, ",") for column in range(len(table.names))):
        return "."
    telling = {marks[0] for marks in map(_marks_that_read, table.columns) if len(marks) == 1}
    return telling.pop() if len(telling) == 1 else None


def _numbers_or_labels(table: Table, column: int, known: str | None) -> Any:
    """A comma that nothing explains stays text, and a formula that uses the column then asks about it."""
    cells, mark = table.columns[column], known or "."
    distinct = set(cells)
    if known is None and table.holds_any(column, ","):
        marks = _marks_that_read(cells)
        if len(marks) != 1 and table.delimiter != ";":
            return cells
        mark = marks[-1] if marks else mark
    # Grades such as 2+ and classes such as <50 are labels.
    if table.holds_any(column, cell_values.ALL_MARKS) and any(map(cell_values.is_marked, distinct)):
        return cells
    for own in dict.fromkeys([mark, "."]):  # a column that a program wrote may have points among commas
        numbers = {cell: cell_values.to_number(cell, own) for cell in distinct}
        if None not in numbers.values():
            return np.array([numbers[cell] for cell in cells], float)
    return cells


def covariates_of(table: Table, chosen: Mapping[str, int], decimal: str | None = None) -> dict[str, Any]:
    """Every named column that has no role. It holds numbers if all its cells are numbers or missing."""
    uses, with_role = Counter(table.names), {column for role, column in chosen.items() if role != "cause"}
    wanted = [i for i, name in enumerate(table.names) if name and uses[name] == 1 and i not in with_role]
    if not wanted:
        return {}
    if table.originals is None:
        known = decimal or _mark_of_table(table)
        columns = [_numbers_or_labels(table, i, known) for i in wanted]
    else:
        columns = [table.originals[i] for i in wanted]
    found = {table.names[i]: as_column(cells, copy=False) for i, cells in zip(wanted, columns)}
    return {**found, ROW: row_numbers(table.rows, len(table.rows))}
