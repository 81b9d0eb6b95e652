"""`table`: any result, in any format."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gexp_jax.assess.comparison import Comparison
from gexp_jax.data.sample import Sample
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.results import Estimate, Tabular, tidy
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.report.comparison_tables import criteria_table, estimates_table
from gexp_jax.report.paper_names import parameter_name, target_name
from gexp_jax.report.rank_tables import rank_table
from gexp_jax.report.study_layout import panels
from gexp_jax.report.study_tables import check_options
from gexp_jax.report.tables.markup import as_csv
from gexp_jax.report.tables.table_formats import Format, written
from gexp_jax.report.tables.table_model import TextTable, number, with_zeros
from gexp_jax.status import Status
from gexp_jax.studies.summary.method_ranks import MethodRanks
from gexp_jax.studies.summary.study_result import StudyResult

_MOST_ENTRIES = 1_000_000  # for formats that people read; CSV has no limit


def _is_estimates(result: Any) -> bool:
    is_list = isinstance(result, list | tuple) and len(result) > 0
    return is_list and all(isinstance(item, Estimate) for item in result)


def _raw_columns(result: Any) -> Mapping[Any, Any]:
    if isinstance(result, Tabular):
        return result._columns()
    if isinstance(result, Sample):
        return {**result.table(), **result.covariates}
    if _is_estimates(result):
        parts = [_columns_of(tidy([estimate])) for estimate in result]
        keys = dict.fromkeys(key for part in parts for key in part)
        return {
            key: [x for part in parts for x in part.get(key, [None] * len(part["value"]))] for key in keys
        }
    if hasattr(result, "reset_index") and hasattr(result, "columns"):
        has_labels = any(result.index.names) or result.index.dtype.kind not in "iu"
        return dict((result.reset_index() if has_labels else result).items())
    if hasattr(result, "_asdict"):
        return {
            f"{name}{list(index) or ''}": np.asarray(value)[index]
            for name, value in result._asdict().items()
            for index in np.ndindex(np.shape(value))
        }
    if isinstance(result, Mapping) and result:
        return result
    if hasattr(result, "ndim") and result.ndim <= 2:
        matrix = np.atleast_1d(np.asarray(result))
        return dict(enumerate(matrix.T, 1)) if matrix.ndim == 2 else {"value": matrix}
    raise SpecificationError(
        "table takes a result such as a fit, a posterior, a comparison or a study; a list of estimates; an "
        f"array; or a DataFrame or a dict of columns. It was given {type(result).__name__}."
    )


def _columns_of(result: Any) -> dict[str, list[Any]]:
    """Tidy columns of one length. A single value stands for a whole column."""
    columns = {}
    for name, values in _raw_columns(result).items():
        is_column = isinstance(values, list | tuple | range) or np.ndim(values)
        columns[str(name)] = list(values) if is_column else [values]
    length = max(map(len, columns.values()), default=0)
    if any(len(values) not in (1, length) for values in columns.values()):
        raise SpecificationError("The columns of a table must all have the same length.")
    return {name: values * length if len(values) == 1 else values for name, values in columns.items()}


def _entries(values: Sequence[Any], digits: int) -> list[str]:
    """A column of whole numbers has no decimals."""
    values = [value.item() if getattr(value, "ndim", None) == 0 else value for value in values]
    is_number = [isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values]
    known = [value for value, flag in zip(values, is_number) if flag and np.isfinite(value)]
    are_whole = all(float(value).is_integer() and abs(value) < 1e15 for value in known)
    entries = []
    for value, flag in zip(values, is_number):
        if flag:
            entries.append(number(value, 15) if are_whole else with_zeros(value, digits))
        else:
            entries.append("-" if value is None else str(value))
    return entries


def _notes_of(result: Any) -> list[str]:
    """Why a number is missing or in doubt."""
    parts = result if _is_estimates(result) else [result]
    messages = [getattr(part, "message", "") for part in parts if isinstance(part, Tabular)]
    return [text for text in dict.fromkeys(messages) if text != Status.OK.message]


def _title_of(result: Any) -> str:
    if not isinstance(result, Tabular):
        return ""
    model = getattr(result, "model", None)
    heading = getattr(result, "heading", "")
    return heading or ("" if model is None else f"Estimates for {model.name}.")


def _tidy_table(result: Any, digits: int) -> TextTable:
    columns = _columns_of(result)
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
    table = TextTable.of_rows(_title_of(result), list(entries), zip(*entries.values()), 1, _notes_of(result))
    return table._replace(stubs=max([*table.text_columns[:3], False].index(False), 1))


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
        Significant digits; for a study, and for the distances of a comparison, decimal places.
    show : list of str, optional
        For a study, the measures of an entry; by default those of its design.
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
        return as_csv(_columns_of(result))
    first, *others = _tables_of(result, measures, digits)
    return written([first if caption is None else first._replace(title=str(caption)), *others], kind)
