"""`table`: any result, in any format."""

import itertools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from gexp_jax.assess.comparison import Comparison
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.results import Tabular
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.report.comparison_tables import criteria_table, estimates_table
from gexp_jax.report.paper_names import parameter_name, target_name
from gexp_jax.report.rank_tables import rank_table
from gexp_jax.report.study_layout import panels
from gexp_jax.report.study_tables import check_options
from gexp_jax.report.tables.markup import as_csv
from gexp_jax.report.tables.number_formats import number, with_zeros
from gexp_jax.report.tables.table_formats import Format, written
from gexp_jax.report.tables.table_model import TextTable
from gexp_jax.report.tidy_columns import columns_of, is_list_of_estimates
from gexp_jax.status import Status
from gexp_jax.studies.summary.method_ranks import MethodRanks
from gexp_jax.studies.summary.study_result import StudyResult

_MOST_ENTRIES = 1_000_000  # for formats that people read; CSV has no limit


_EXACT_DIGITS = 15  # a float holds every whole number of so many digits
_MOST_STUBS = 3


def _unwrapped(value: Any) -> Any:
    """A NumPy or JAX scalar as Python's."""
    if getattr(value, "ndim", None) == 0:
        return value.item()
    return value


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_whole(value: float) -> bool:
    return float(value).is_integer() and abs(value) < 10**_EXACT_DIGITS


def _entry(value: Any, digits: int, as_whole_number: bool) -> str:
    if value is None:
        return "-"
    if not _is_number(value):
        return str(value)
    if as_whole_number:
        return number(value, _EXACT_DIGITS)
    return with_zeros(value, digits)


def _entries(column: Sequence[Any], digits: int) -> list[str]:
    """The text of a column. If all its numbers are whole, they have no decimals."""
    values = list(map(_unwrapped, column))
    are_whole = all(_is_whole(value) for value in values if _is_number(value) and np.isfinite(value))
    return [_entry(value, digits, are_whole) for value in values]


def _notes_of(result: Any) -> list[str]:
    """Why a number is missing or in doubt."""
    parts = [result]
    if is_list_of_estimates(result):
        parts = result
    messages = [getattr(part, "message", "") for part in parts if isinstance(part, Tabular)]
    return [text for text in dict.fromkeys(messages) if text != Status.OK.message]


def _title_of(result: object) -> str:
    if not isinstance(result, Tabular):
        return ""
    heading = getattr(result, "heading", "")
    if heading:
        return heading
    model = getattr(result, "model", None)
    if model is None:
        return ""
    return f"Estimates for {model.name}."


def _stub_count(table: TextTable) -> int:
    """The leading columns of words label the lines. If there are none, the first column does."""
    leading = list(itertools.takewhile(bool, table.text_columns[:_MOST_STUBS]))
    return max(len(leading), 1)


def _tidy_table(result: Any, digits: int) -> TextTable:
    columns = columns_of(result)
    count = sum(map(len, columns.values()))
    if count > _MOST_ENTRIES:
        raise SpecificationError(
            f'The table has {count:,} entries, and the limit is {_MOST_ENTRIES:,}: use "csv".'
        )
    entries = {name: _entries(values, digits) for name, values in columns.items()}
    if isinstance(result, Tabular):
        parameters = getattr(getattr(result, "model", None), "parameters", ())
        if "target" in entries and parameters:
            entries["target"] = [target_name(label, parameters) for label in entries["target"]]
        if "parameter" in entries:
            entries["parameter"] = list(map(parameter_name, entries["parameter"]))
    rows = zip(*entries.values())
    table = TextTable.of_rows(_title_of(result), list(entries), rows, notes=_notes_of(result))
    return table._replace(stubs=_stub_count(table))


def _tables_of(result: Any, show: Sequence[str], digits: int) -> list[TextTable]:
    if isinstance(result, StudyResult):
        return panels(result, show or result.manifest["show"], digits)
    if isinstance(result, MethodRanks):
        return [rank_table(result)]
    digits = whole_number(digits, "digits")
    if isinstance(result, Comparison):
        return [criteria_table(result, {}, digits), estimates_table(result, digits)]
    return [_tidy_table(result, digits)]


def table(
    result: Any,
    format: Format = "terminal",
    *,
    digits: int = 4,
    show: str | Sequence[str] | None = None,
    caption: str | None = None,
) -> str:
    """Any result as the text of a table.

    Parameters
    ----------
    result
        A fit, a posterior, a comparison, a study or any other result of the package; a list of estimates; an
        array; or a DataFrame or a dict of columns.
    format : {"terminal", "latex", "markdown", "html", "csv"}
        The LaTeX needs the package booktabs, and is split to fit a page. "csv" gives the columns of
        `to_frame()` at full precision.
    digits : int
        The number of significant digits. For a study, and for the distances of a comparison, it is the
        number of decimal places.
    show : list of str, optional
        For a study, the measures in each entry, such as `["bias", "mse"]`. By default they are the design's.
    caption : str, optional
        The title of the first table. It is text, and not LaTeX.

    Returns
    -------
    str

    Examples
    --------
    >>> fit = gx.mle(gx.Exponential, [1.0, 2.0, 3.0])
    >>> print(gx.table(fit, "markdown", caption="Three lifetimes"), end="")
    **Three lifetimes**
    <BLANKLINE>
    | method | target |  value | stderr |  lower | upper | status |
    | :----- | :----- | -----: | -----: | -----: | ----: | :----- |
    | mle    | lam    | 0.5000 | 0.2887 | 0.1613 | 1.550 | ok     |
    """
    kind, measures, digits = check_options(format, show, digits)
    if measures and not isinstance(result, StudyResult):
        raise SpecificationError("show chooses the measures of a study: leave it out for other results.")
    if kind == "csv":
        return as_csv(columns_of(result))
    first, *others = _tables_of(result, measures, digits)
    if caption is not None:
        first = first._replace(title=str(caption))
    return written([first, *others], kind)
