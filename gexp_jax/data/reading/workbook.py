"""Excel workbooks as grids of cells."""

import io
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from gexp_jax.data.reading import cell_values
from gexp_jax.data.reading.advice import Doubt, Suggestion
from gexp_jax.data.reading.cell_values import Cell
from gexp_jax.data.reading.table_finding import HEAD, CellRows, known_names
from gexp_jax.errors import DataError, GexpError, suggest

MAX_UNPACKED_BYTES = 2**29
MAX_CELLS = 20_000_000

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
Sheets = Iterator[tuple[str, Iterable[Iterable[Any]]]]


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLE))


def as_cell(value: Any) -> Cell:
    """A typed value as a cell. A date or a duration stays text, so that it cannot pass for a number."""
    if isinstance(value, bool) or value is None:
        return "" if value is None else str(value)
    return float(value) if isinstance(value, int | float) else str(value).strip()


def _xlsx_sheets(content: bytes, source: str) -> Sheets:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise DataError(f"{source} unpacks to over {MAX_UNPACKED_BYTES >> 20} MiB: save its data as CSV.")
    values, formulas = (openpyxl.load_workbook(io.BytesIO(content), True, data_only=v) for v in (True, False))

    def rows(sheet: Any, twin: Any) -> Iterator[list[Any]]:
        sheet.reset_dimensions()
        twin.reset_dimensions()
        # A formula that was never computed has no value, and must not pass for an empty cell.
        for row, written in zip(sheet.iter_rows(), twin.iter_rows(values_only=True)):
            yield [f if c.value is None and c.data_type == "n" else c.value for c, f in zip(row, written)]

    for sheet, twin in zip(values.worksheets, formulas.worksheets):
        yield sheet.title, rows(sheet, twin)


def _xls_sheets(content: bytes) -> Sheets:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return "a date"
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for sheet in xlrd.open_workbook(file_contents=content, logfile=io.StringIO()).sheets():
        yield sheet.name, (map(value, row) for row in sheet.get_rows())


def _grid(rows: Iterable[Iterable[Any]], source: str) -> CellRows:
    grid, total = CellRows(source, [], []), 0
    for number, values in enumerate(rows, 1):
        row = list(map(as_cell, values))
        if (total := total + len(row) + 1) > MAX_CELLS:
            raise DataError(f"{source} has over {MAX_CELLS:,} cells: save the columns you need as CSV.")
        if any(cell != "" for cell in row):
            grid.rows.append(row)
            grid.numbers.append(number)
    margin = min((next(i for i, cell in enumerate(row) if cell != "") for row in grid.rows), default=0)
    grid.rows = [row[margin:] for row in grid.rows] if margin else grid.rows
    return grid


def _choose(sheets: Sheets, source: str, sheet: str | int | None, wanted: Collection[str]) -> CellRows:
    rows = dict(sheets)
    grid_of = lambda title: _grid(rows[title], f"{source}, sheet {title!r}")
    if sheet is not None:
        titles = {str(n): title for n, title in enumerate(rows, 1)} | {t.strip().casefold(): t for t in rows}
        if (key := str(sheet).strip().casefold()) not in titles:
            raise DataError(f"{source} has no sheet {sheet!r}. {suggest(sheet, rows)}")
        return grid_of(titles[key])
    grids = {title: grid_of(title) for title in rows}
    holding = lambda test, titles: [t for t in titles if any(map(test, grids[t].rows[:HEAD]))]
    numeric = holding(lambda row: any(map(cell_values.is_number, row)), grids)
    found = holding(lambda row: known_names(row, wanted), numeric) or numeric or list(grids)[:1]
    if len(found) > 1:
        raise Doubt(
            f"{source} has data on the sheets {', '.join(map(repr, found))}.",
            [Suggestion.of(f"you mean {title!r}", sheet=title) for title in found],
            "Any sheet can be chosen with --sheet.",
        )
    return grids[found[0]]


def grid_of_workbook(
    content: bytes, source: str, sheet: str | int | None, wanted: Collection[str]
) -> CellRows:
    """The sheet asked for, or the only one that holds data."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            sheets = _xlsx_sheets(content, source) if content.startswith(_ZIP) else _xls_sheets(content)
            return _choose(sheets, source, sheet, wanted)
    except GexpError:
        raise
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise DataError(
            f"{source} cannot be read as an Excel workbook ({type(error).__name__}: {error}). Save it as "
            ".xlsx without a password, or as CSV."
        ) from None
