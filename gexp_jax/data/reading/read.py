"""`read`: lifetimes from files, as people save them."""

import os
import re
import sys
from collections.abc import Sequence
from itertools import islice
from typing import Any, Literal

import numpy as np

from gexp_jax.data import bundled_data
from gexp_jax.data.covariates import ROW, labels_of
from gexp_jax.data.reading import cell_values, column_names, delimited, text, workbook
from gexp_jax.data.reading.choices import Choices, Column, delimiter_named
from gexp_jax.data.reading.columns import sample_of
from gexp_jax.data.reading.covariate_cells import covariates_of
from gexp_jax.data.reading.frames import as_sample, has_columns, table_of_frame
from gexp_jax.data.reading.pasted import table_of_list
from gexp_jax.data.reading.table import Table
from gexp_jax.data.reading.table_finding import HEAD, table_of
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, SpecificationError, suggest
from gexp_jax.numerics.arguments import one_of


def _is_pasted(source: str) -> bool:
    """Whether a string that names no file is itself the data."""
    if "\n" in source:
        return True
    return not re.search(r"\.[^\W\d]\w*$|[/\\]", source) and bool(
        re.search(r"\d[+*]?[,;\s]+(and )?[<>≤≥\d.]", source)
    )


def _content(source: Any) -> tuple[str | bytes, str]:
    """The text or bytes of a source, and its name."""
    if hasattr(source, "read"):
        name = str(getattr(source, "name", "the stream"))
        if len(content := source.read(text.MAX_FILE_BYTES + 1)) > text.MAX_FILE_BYTES:
            raise DataError(f"{name} is over the limit of {text.MAX_FILE_BYTES >> 20} MiB: pass a DataFrame.")
        return content, name
    if isinstance(source, str) and source != "-" and not os.path.exists(os.path.expanduser(source)):
        if _is_pasted(source):
            return source, "the text"
        if not re.search(r"[./\\]", source):
            raise DataError(
                f"There is no file or bundled data set {source!r}. {suggest(source, bundled_data.names())}"
            )
    return text.read_bytes(source), text.name_of(source)


def _most_separators(content: str) -> int:
    """About how many numbers a list holds, of which each becomes a row. It is found without splitting."""
    return max(map(content.count, ",; \t"))


def _table_of_text(content: str, name: str, choices: Choices) -> Table:
    delimiter, layout, wanted = choices.delimiter, choices.layout, choices.wanted
    text.require_few_cells(name, content.count("\n"))
    lines, notes = delimited.content_lines(content)
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)  # Excel's hint
    if declared:
        lines[0], delimiter = "", delimiter or declared[1]
    head = list(islice((line for line in lines if line.strip()), HEAD))
    text.require_few_cells(name, max(map(_most_separators, head), default=0))
    chosen = delimiter or delimited.sniff(head, wanted, choices.decimal)
    if layout is None and not wanted:
        layout = "list" if delimited.is_list(head, chosen) else "table"
    if layout == "list":
        text.require_few_cells(name, _most_separators(content))
        table = table_of_list(lines, name, delimiter, choices.decimal)
    else:
        cells = content.count(chosen) if chosen.strip(" ") else 0  # runs of spaces count as one
        text.require_few_cells(name, 0, cells=cells)
        table = table_of(delimited.split(lines, name, chosen), wanted)
    table.notes += notes
    return table


class _FileSource:
    """A file's content. It is split anew only for options that change its cells."""

    def __init__(self, content: str | bytes, name: str, encoding: str | None = None) -> None:
        self._name, self._tables = name, dict[Any, Table]()
        if isinstance(content, str):
            content, encoding = content.encode(errors="replace"), None
        self._content = content if workbook.is_workbook(content) else text.decode(content, name, encoding)

    def _split(self, choices: Choices) -> Table:
        if isinstance(self._content, bytes):
            grid = workbook.grid_of_workbook(self._content, self._name, choices.sheet, choices.wanted)
            return table_of(grid.flattened() if choices.layout == "list" else grid, choices.wanted)
        if choices.sheet is not None:
            raise SpecificationError(
                f"{self._name} is no workbook, so it has no sheet {choices.sheet!r}: leave that out."
            )
        return _table_of_text(self._content, self._name, choices)

    def table(self, choices: Choices) -> Table:
        key = choices.delimiter, choices.decimal, choices.layout, choices.sheet
        if key not in self._tables:
            self._tables[key] = self._split(choices)
        return self._tables[key]


def read(
    source: Any,
    *,
    time: Column | None = None,
    event: Column | None = None,
    censored: Column | None = None,
    count: Column | None = None,
    removed: Column | None = None,
    entry: Column | None = None,
    lower: Column | None = None,
    upper: Column | None = None,
    left_censored: Column | None = None,
    cutoff: Column | None = None,
    at_risk: Column | None = None,
    inspected: Column | None = None,
    cause: Column | None = None,
    covariates: str | Sequence[str] = (),
    failure_codes: Any = None,
    withdrawn_at: Literal["start", "middle", "end"] | None = None,
    ignore: Column | Sequence[Column] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    layout: Literal["table", "list"] | None = None,
    quiet: bool = False,
) -> Sample:
    """A `Sample` from a file, a bundled name, pasted numbers, a DataFrame or SciPy's `CensoredData`.

    A time such as <0.5, >100 or 100+ is censored. Columns are found by their names, and any others become
    the sample's covariates. To choose a column, give its name, or its number from 1.

    Parameters
    ----------
    source : path, open file, str or DataFrame
        A file may be CSV, TSV, plain text or Excel; "-" is standard input.
    time, lower, upper : column
        The times, or the bounds of each lifetime. An open end is empty, `*`, -1 or inf.
    event, censored, left_censored : column
        A flag that is 1 for a failure, for a right-censored time, or for a left-censored one. It may hold the
        words failed, censored, left, right and interval.
    count, removed : column
        How many units a row stands for, and how many more are withdrawn at its time.
    entry, cutoff : column
        The age at which a unit came under observation, and the age by which it had to fail to be seen.
    at_risk, inspected : column
        In a life table, the units at risk at each row; or those that were inspected, once, at its time.
    cause : column
        The cause of each failure. Without a flag, 0 or "censored" there is a censored time.
    covariates : list of str
        Columns that are covariates whatever their names suggest.
    failure_codes : list or str
        The values of `event` that mean a failure, as in [1, 2] or "1,2". Any other is a censored time.
    withdrawn_at : {"start", "middle", "end"}
        When in its interval a unit of a life table was withdrawn.
    ignore : column or list of columns
        Columns that have no role.
    sheet, encoding, delimiter, decimal : optional
        What the file leaves open: a workbook's sheet, the encoding, the separator and the decimal mark.
    layout : {"table", "list"}
        "list" takes every number as a time.
    quiet : bool
        Unless it is true, standard error is told what was read.

    Returns
    -------
    Sample

    Examples
    --------
    >>> gx.read("hours,status\\n12,failed\\n30,right\\n8,left", quiet=True)
    Sample(3 units: 1 failure, 1 right-censored, 1 left-censored)
    """
    columns = (
        time,
        event,
        censored,
        count,
        removed,
        entry,
        lower,
        upper,
        left_censored,
        cutoff,
        at_risk,
        inspected,
        cause,
    )
    given = {
        role: column for role, column in zip(column_names.ROLES, columns, strict=True) if column is not None
    }
    ignored = [] if ignore is None else [ignore] if isinstance(ignore, str | int) else list(ignore)
    if not all(isinstance(choice, str | int) for choice in [*given.values(), *ignored]):
        raise SpecificationError(
            "gx.read takes each column's name or number. For arrays, use gx.Sample(...)."
        )
    if decimal not in (None, ".", ","):
        raise SpecificationError(f"decimal={decimal!r} is unknown: give '.' or ','.")
    if layout not in (None, "table", "list"):
        raise SpecificationError(f"layout={layout!r} is unknown: give 'table' or 'list'.")
    codes = failure_codes.split(",") if isinstance(failure_codes, str) else np.ravel(failure_codes).tolist()
    choices = Choices(
        given,
        ignored,
        [covariates] if isinstance(covariates, str) else covariates,
        decimal,
        None if failure_codes is None else [cell_values.word(str(code)) for code in codes],
        withdrawn_at and one_of(withdrawn_at, ("start", "middle", "end"), "place of withdrawal"),
        delimiter_named(delimiter),
        layout,
        sheet,
    )
    if has_columns(source):
        table = table_of_frame(source)
        return _announced(*sample_of(lambda _: table, choices), quiet)
    bundled = isinstance(source, str) and source in bundled_data.names() and not os.path.isfile(source)
    if not bundled and (isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        return _announced(*sample_of(_FileSource(*_content(source), encoding).table, choices), quiet)
    sample, name = (bundled_data.load(source), source) if bundled else (as_sample(source), "the data")
    if choices.wanted and not (bundled and choices.wanted == {"time"} and time):
        raise SpecificationError(f"There are no columns to choose from in {name}: leave those options out.")
    return _announced(sample, name, [], quiet)


def _announced(sample: Sample, name: str, notes: Sequence[str], quiet: bool) -> Sample:
    if not quiet:
        print(f"Read {name}: {sample.describe()}.", *notes, file=sys.stderr)
    return sample


def read_columns(path: os.PathLike[str]) -> dict[str, Any]:
    """The columns of a file that holds only covariates."""
    table = _FileSource(text.read_bytes(path), text.name_of(path)).table(Choices(layout="table"))
    return {key: labels_of(column) for key, column in covariates_of(table, {}).items() if key != ROW}
