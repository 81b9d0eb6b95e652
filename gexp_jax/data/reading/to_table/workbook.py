"""From an Excel workbook to a `Table`."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from gexp_jax.data.reading import cell_values
from gexp_jax.data.reading.choices import Choices
from gexp_jax.data.reading.decoding import FileBytes
from gexp_jax.data.reading.doubts import Doubt, Suggestion
from gexp_jax.data.reading.to_table.cell_rows import HEAD, CellRows, Row
from gexp_jax.data.reading.to_table.from_rows import table_of_rows
from gexp_jax.data.reading.to_table.headers import count_known_names
from gexp_jax.data.reading.to_table.table import Table
from gexp_jax.errors import DataError, GexpError, suggest

MAX_UNPACKED_BYTES = 2**29
MAX_SHEET_CELLS = 20_000_000

_XLSX_START = b"PK\x03\x04"
_XLS_START = b"\xd0\xcf\x11\xe0"
_IGNORE_OPENPYXL = ("ignore", None, Warning, re.compile(r"openpyxl\."), 0)

Sheets = dict[str, Iterable[Iterable[object]]]
"""The rows of each sheet, by its title. They are read only when they are asked for."""


def is_workbook(file: FileBytes) -> bool:
    return file.content.startswith((_XLSX_START, _XLS_START))


def table_of_workbook(file: FileBytes, choices: Choices) -> Table:
    """The sheet that the user chose, or the only one that holds data."""
    try:
        with _without_warnings_of_openpyxl():
            grid = _chosen_sheet(_sheets(file), file.name, choices)
    except GexpError:
        raise
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise DataError(
            f"{file.name} cannot be read as an Excel workbook ({type(error).__name__}: {error}). Save it as "
            ".xlsx without a password, or as CSV."
        ) from None
    if choices.layout == "list":
        grid = grid.as_one_column()
    return table_of_rows(grid, choices.wanted)


@contextlib.contextmanager
def _without_warnings_of_openpyxl() -> Iterator[None]:
    """It warns of styles and extensions, which do not matter here.

    All threads share the filters, so this adds and removes one entry, and leaves the others alone.
    """
    filters: Any = warnings.filters
    filters.insert(0, _IGNORE_OPENPYXL)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # another thread has reset the filters
            filters.remove(_IGNORE_OPENPYXL)


def _sheets(file: FileBytes) -> Sheets:
    if file.content.startswith(_XLSX_START):
        return _xlsx_sheets(file)
    return _xls_sheets(file)


def _xlsx_sheets(file: FileBytes) -> Sheets:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        unpacked_bytes = sum(member.file_size for member in archive.infolist())
    if unpacked_bytes > MAX_UNPACKED_BYTES:
        raise DataError(f"{file.name} unpacks to over {MAX_UNPACKED_BYTES >> 20} MiB: save its data as CSV.")
    computed = openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=True)
    written = openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=False)
    return {
        sheet.title: _xlsx_rows(sheet, as_written)
        for sheet, as_written in zip(computed.worksheets, written.worksheets)
    }


def _xlsx_rows(sheet: Any, as_written: Any) -> Iterator[list[object]]:
    sheet.reset_dimensions()  # some programs record a wrong size
    as_written.reset_dimensions()
    for cells, formulas in zip(sheet.iter_rows(), as_written.iter_rows(values_only=True)):
        yield [_xlsx_value(cell, formula) for cell, formula in zip(cells, formulas)]


def _xlsx_value(cell: Any, formula: object) -> object:
    """A formula that was never computed has no value, and must not pass for an empty cell."""
    if cell.value is None and cell.data_type == "n":
        return formula
    return cell.value


def _xls_sheets(file: FileBytes) -> Sheets:
    import xlrd

    def value_of(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return "a date"
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return cell.value

    book = xlrd.open_workbook(file_contents=file.content, logfile=io.StringIO())
    return {sheet.name: (map(value_of, row) for row in sheet.get_rows()) for sheet in book.sheets()}


def _chosen_sheet(sheets: Sheets, name: str, choices: Choices) -> CellRows:
    if choices.sheet is not None:
        return _grid(sheets, _title_of(choices.sheet, sheets, name), name)
    grids = {title: _grid(sheets, title, name) for title in sheets}
    titles = _titles_with_data(grids, choices.wanted)
    if len(titles) > 1:
        raise Doubt(
            f"{name} has data on the sheets {', '.join(map(repr, titles))}.",
            [Suggestion.of(f"you mean {title!r}", sheet=title) for title in titles],
            "Any sheet can be chosen with --sheet.",
        )
    return grids[titles[0]]


def _title_of(sheet: str | int, sheets: Sheets, name: str) -> str:
    """A sheet is chosen by its title in any letter case, or else by its number from 1."""
    by_number = {str(number): title for number, title in enumerate(sheets, 1)}
    by_title = {title.strip().casefold(): title for title in sheets}
    title = (by_number | by_title).get(str(sheet).strip().casefold())
    if title is None:
        raise DataError(f"{name} has no sheet {sheet!r}. {suggest(sheet, sheets)}")
    return title


def _titles_with_data(grids: dict[str, CellRows], wanted: Collection[str]) -> list[str]:
    """The sheets with numbers and known names; failing that, those with numbers; failing that, the first."""
    with_numbers, with_names = [], []
    for title, grid in grids.items():
        head = grid.rows[:HEAD]
        if any(cell_values.is_number(cell) for row in head for cell in row):
            with_numbers.append(title)
            if any(count_known_names(row, wanted) for row in head):
                with_names.append(title)
    return with_names or with_numbers or list(grids)[:1]


def _grid(sheets: Sheets, title: str, name: str) -> CellRows:
    """A sheet without its blank rows and its empty columns on the left."""
    source = f"{name}, sheet {title!r}"
    rows, numbers = [], []
    cell_count = 0
    for number, values in enumerate(sheets[title], 1):
        row = [cell_values.as_cell(value) for value in values]
        cell_count += len(row) + 1  # an empty row takes time too
        if cell_count > MAX_SHEET_CELLS:
            raise DataError(f"{source} has over {MAX_SHEET_CELLS:,} cells: save the columns you need as CSV.")
        if any(cell != "" for cell in row):
            rows.append(row)
            numbers.append(number)
    margin = min(map(_first_filled, rows), default=0)
    if margin:
        rows = [row[margin:] for row in rows]
    return CellRows(source, rows, numbers)


def _first_filled(row: Row) -> int:
    return next(position for position, cell in enumerate(row) if cell != "")
