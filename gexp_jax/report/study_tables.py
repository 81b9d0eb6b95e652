"""A study's table as text."""

from collections.abc import Sequence
from typing import get_args

from gexp_jax.errors import SpecificationError
from gexp_jax.numerics.arguments import one_of, whole_number
from gexp_jax.report.study_layout import panels
from gexp_jax.report.tables.markup import as_csv
from gexp_jax.report.tables.table_formats import Format, written
from gexp_jax.studies.design.design import SHOWN
from gexp_jax.studies.design.design_values import listed, under
from gexp_jax.studies.summary.study_result import StudyResult, flat_columns


def check_options(format: str, show: str | Sequence[str] | None, digits: int) -> tuple[str, list[str], int]:
    """The options of a table, checked. The command calls this first, so that a mistake wastes no study."""
    measures = []
    if show is not None:
        valid = [*SHOWN, *(f"{name}_mcse" for name in SHOWN)]
        with under("show"):
            measures = [one_of(name, valid, "measure") for name in listed(show)]
    kind = one_of(format, get_args(Format), "format")
    return kind, measures, whole_number(digits, "digits", most=15, least=0)


def study_table(
    result: StudyResult,
    format: Format = "terminal",
    *,
    show: str | Sequence[str] | None = None,
    digits: int = 4,
) -> str:
    """A study's table as text.

    Parameters
    ----------
    result : StudyResult
    format : {"terminal", "markdown", "latex", "html", "csv"}
        The first four give a table for each target, with entries such as "mean (RMSE)". The LaTeX needs the
        package booktabs. "csv" gives every measure at full precision, with the columns of `to_frame()`.
    show : list of str, optional
        The measures in each entry, such as `["bias", "mse"]`. By default they are the design's.
    digits : int
        Decimal places.

    Returns
    -------
    str

    Examples
    --------
    >>> result = gx.study(family="exponential", truth={"lam": 1}, n=20, replicates=100, progress=False)
    >>> print(gx.study_table(result, show=["bias", "mse"]).splitlines()[0])
    lam: bias (MSE). exponential; scheme complete; lam = 1; 100 replicates.
    """
    if not isinstance(result, StudyResult):
        raise SpecificationError(f"study_table takes the result of gx.study, not {type(result).__name__}.")
    kind, names, digits = check_options(format, show, digits)
    if kind == "csv":
        return as_csv(flat_columns(result.rows))
    return written(panels(result, names or result.manifest["show"], digits), kind)
