"""From a `Table` of cells to typed columns, each of which can be seen as numbers or as words.

A column is converted only when it is first asked, and only once, however often the table is read again.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.data.reading import cell_values, column_names, flag_words
from gexp_jax.data.reading.cell_values import Cell, Cells
from gexp_jax.data.reading.doubts import CellFault
from gexp_jax.data.reading.to_table.table import Origin, Table

_FIRST_ROWS = 1000  # enough to judge what kind of column it is


class CodedWords(NamedTuple):
    """A column as an R factor: its distinct words, and each cell's position among them."""

    words: list[str]
    codes: np.ndarray


@dataclass(eq=False)
class TypedColumn:
    """One column of a table. A column without a name has an empty one."""

    name: str
    number: int  # from 1
    cells: Cells
    origin: Origin
    has_unique_name: bool
    is_only_column: bool
    original: Any = None  # a DataFrame's own column, which knows its type
    strict_numbers: dict[tuple[str, str], np.ndarray] = field(
        default_factory=dict
    )  # by role and decimal mark

    # What its name says.

    @cached_property
    def key(self) -> str:
        """The name in the spelling of `column_names.py`."""
        return column_names.normalised(self.name)

    @cached_property
    def announced_role(self) -> str | None:
        return column_names.role_of(self.name)

    def is_named_like(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.fullmatch(self.key))

    # Its cells as numbers.

    @cached_property
    def numbers(self) -> np.ndarray:
        """Every cell under either decimal mark, with NaN for anything that is no number."""
        return _lenient_numbers(self.cells)

    @cached_property
    def first_numbers(self) -> np.ndarray:
        """The start of `numbers`, which is quicker to get."""
        return _lenient_numbers(self.cells[:_FIRST_ROWS])

    @property
    def has_numbers(self) -> bool:
        return not np.isnan(self.first_numbers).all()

    @cached_property
    def counts_rows(self) -> bool:
        return cell_values.count_their_rows(self.cells)

    @property
    def is_index(self) -> bool:
        """Whether it numbers the rows, both by its name and by its values."""
        return self.is_named_like(column_names.INDEX) and self.counts_rows

    # Its cells as words.

    @cached_property
    def words(self) -> set[str]:
        """Its distinct words, without the missing. If there are many, these are only the first."""
        return cell_values.words(self.cells, flag_words.MOST_CODES)

    @cached_property
    def coded(self) -> CodedWords:
        """Every cell's word. That of a missing cell is empty."""
        distinct, positions = _distinct_cells(self.cells)
        spellings = np.array([cell_values.word(cell) for cell in distinct], str)
        words, codes = np.unique(spellings, return_inverse=True)
        return CodedWords(words.tolist(), codes[positions])

    @property
    def is_blank(self) -> bool:
        """Whether it has neither a name nor values, as when each line ends with the delimiter."""
        return not self.name and not cell_values.words(self.cells, most=1)

    @property
    def looks_like_flag(self) -> bool:
        return flag_words.look_like_a_flag(self.words)

    # Its cells as text.

    @property
    def texts(self) -> Sequence[Cell]:
        """Its cells, or none if it is known to hold only numbers."""
        if isinstance(self.cells, np.ndarray):
            return ()
        return self.cells

    @cached_property
    def _characters(self) -> set[str]:
        return set("".join(cell for cell in self.texts if isinstance(cell, str)))

    def holds_any(self, characters: str) -> bool:
        """A quick look, which spares most columns a test of each cell."""
        return not self._characters.isdisjoint(characters)

    @cached_property
    def has_signs(self) -> bool:
        """Whether any cell is marked as censored, as <0.5 and 100+ are."""
        return self.holds_any(cell_values.ALL_MARKS) and any(map(cell_values.is_marked, set(self.texts)))

    @cached_property
    def signs(self) -> np.ndarray:
        """The sign of each cell: "<", ">" or empty."""
        if not self.has_signs:
            return np.full(len(self.cells), "")
        sign_of = {cell: cell_values.sign_of(cell) for cell in set(self.texts)}
        return np.array([sign_of[cell] for cell in self.texts], str)

    # How messages speak of it.

    @property
    def handle(self) -> str:
        """What a user writes to choose it."""
        if self.has_unique_name:
            return self.name
        return str(self.number)

    @property
    def label(self) -> str:
        if self.name:
            return repr(self.name)
        return f"column {self.number}"

    def fault(self, row: int, remedy: str) -> CellFault:
        """The error for one cell."""
        subject = self.label
        if self.is_only_column and not self.name:
            subject = "the time"
        cell = self.cells[row]
        fault = CellFault(f"{self.origin.place(row)}: {subject} is {cell_values.shown(cell)}: {remedy}")
        if cell == "" and not self.name:
            fault.gap_in = self.handle
        return fault

    def refuse_rows(self, are_wrong: np.ndarray, remedy: str) -> None:
        """Raises the error for the first wrong row, if there is one."""
        if are_wrong.any():
            raise self.fault(int(are_wrong.argmax()), remedy)


@dataclass(frozen=True)
class TypedTable:
    """The typed columns of a `Table`, with its origin and its notes."""

    origin: Origin
    columns: Sequence[TypedColumn]
    notes: Sequence[str]

    @property
    def source(self) -> str:
        return self.origin.source

    @property
    def row_count(self) -> int:
        return len(self.origin.row_labels)

    @property
    def has_header(self) -> bool:
        return any(column.name for column in self.columns)


def typed(table: Table) -> TypedTable:
    uses = Counter(table.names)
    originals = table.originals or [None] * len(table.names)
    columns = [
        TypedColumn(
            name,
            number=position + 1,
            cells=table.columns[position],
            origin=table.origin,
            has_unique_name=bool(name) and uses[name] == 1,
            is_only_column=len(table.names) == 1,
            original=originals[position],
        )
        for position, name in enumerate(table.names)
    ]
    return TypedTable(table.origin, columns, table.notes)


def _lenient_numbers(cells: Cells) -> np.ndarray:
    if isinstance(cells, np.ndarray):
        return cells
    numbers = {cell: cell_values.number_under_either_mark(cell) for cell in set(cells)}
    return np.array([numbers[cell] for cell in cells], float)  # None becomes NaN


def _distinct_cells(cells: Cells) -> tuple[list[Cell], np.ndarray]:
    """The distinct cells, and each cell's position among them."""
    if isinstance(cells, np.ndarray):
        distinct, positions = np.unique(cells, return_inverse=True)
        return distinct.tolist(), positions
    position_of: dict[Cell, int] = {}
    found = []
    for cell in cells:
        if not isinstance(cell, str) and math.isnan(cell):
            cell = ""  # as a key, each NaN would differ from every other
        found.append(position_of.setdefault(cell, len(position_of)))
    return list(position_of), np.array(found, int)
