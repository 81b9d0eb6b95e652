"""`read`: lifetimes from files, as people save them. It checks the options, and `pipeline.py` reads."""

import os
import sys
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from gexp_jax.data import bundled_data
from gexp_jax.data.covariates import ROW, labels_of
from gexp_jax.data.reading import cell_values, pipeline
from gexp_jax.data.reading.choices import Choices, Column, delimiter_named
from gexp_jax.data.reading.frames import as_sample, has_columns
from gexp_jax.data.reading.sources import bytes_of
from gexp_jax.data.reading.text import file_at
from gexp_jax.data.reading.to_sample.covariate_cells import covariates_of
from gexp_jax.data.reading.to_sample.from_roles import SampleReading
from gexp_jax.data.sample import Sample
from gexp_jax.errors import SpecificationError
from gexp_jax.numerics.arguments import one_of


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
        In a life table, the number of units at risk at each row, or the number inspected (once) at its time.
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
        Unless it is true, a line on standard error says what was read.

    Returns
    -------
    Sample

    Examples
    --------
    >>> gx.read("hours,status\\n12,failed\\n30,right\\n8,left", quiet=True)
    Sample(3 units: 1 failure, 1 right-censored, 1 left-censored)
    """
    columns = {
        "time": time,
        "event": event,
        "censored": censored,
        "count": count,
        "removed": removed,
        "entry": entry,
        "lower": lower,
        "upper": upper,
        "left_censored": left_censored,
        "cutoff": cutoff,
        "at_risk": at_risk,
        "inspected": inspected,
        "cause": cause,
    }
    given = {role: column for role, column in columns.items() if column is not None}
    ignored = _as_list(ignore)
    if not all(isinstance(choice, str | int) for choice in [*given.values(), *ignored]):
        raise SpecificationError(
            "gx.read takes each column's name or number. For arrays, use gx.Sample(...)."
        )
    if decimal not in (None, ".", ","):
        raise SpecificationError(f"decimal={decimal!r} is unknown: give '.' or ','.")
    if layout not in (None, "table", "list"):
        raise SpecificationError(f"layout={layout!r} is unknown: give 'table' or 'list'.")
    choices = Choices(
        given=given,
        ignore=ignored,
        covariates=_as_list(covariates),
        decimal=decimal,
        failure_codes=_spelled_codes(failure_codes),
        withdrawn_at=_place_of_withdrawal(withdrawn_at),
        delimiter=delimiter_named(delimiter),
        layout=layout,
        sheet=sheet,
    )
    reading = _reading_of(source, encoding, choices)
    if not quiet:
        print(f"Read {reading.source}: {reading.sample.describe()}.", *reading.notes, file=sys.stderr)
    return reading.sample


def _as_list(columns: Column | Sequence[Column] | None) -> list[Any]:
    if columns is None:
        return []
    if isinstance(columns, str | int):
        return [columns]
    return list(columns)


def _spelled_codes(codes: Any) -> list[str] | None:
    if codes is None:
        return None
    if isinstance(codes, str):
        return [cell_values.word(code) for code in codes.split(",")]
    return [cell_values.word(str(code)) for code in np.ravel(codes).tolist()]


def _place_of_withdrawal(place: str | None) -> str | None:
    if not place:
        return place
    return one_of(place, ("start", "middle", "end"), "place of withdrawal")


def _reading_of(source: Any, encoding: str | None, choices: Choices) -> SampleReading:
    if has_columns(source):
        return pipeline.read_frame(source, choices)
    if _is_bundled(source):
        if not (choices.wanted == {"time"} and choices.given.get("time")):
            _require_no_columns(source, choices)
        return SampleReading(bundled_data.load(source), source)
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        return pipeline.read_file(bytes_of(source, encoding), choices)
    sample = as_sample(source)
    _require_no_columns("the data", choices)
    return SampleReading(sample, "the data")


def _is_bundled(source: Any) -> bool:
    """A file of the same name comes before a bundled data set."""
    return isinstance(source, str) and source in bundled_data.names() and not os.path.isfile(source)


def _require_no_columns(name: str, choices: Choices) -> None:
    if choices.wanted:
        raise SpecificationError(f"There are no columns to choose from in {name}: leave those options out.")


def read_columns(path: os.PathLike[str]) -> dict[str, np.ndarray]:
    """The columns of a file that holds only covariates."""
    columns_under = pipeline.columns_of_file(file_at(path))
    table = columns_under(Choices(layout="table"))
    covariates = covariates_of(table, table.columns, decimal=None)
    return {name: labels_of(column) for name, column in covariates.items() if name != ROW}
