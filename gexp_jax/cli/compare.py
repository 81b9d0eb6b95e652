"""`gexp compare`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from gexp_jax.cli import report_option
from gexp_jax.cli.data_options import DataArgument, with_data
from gexp_jax.cli.options import (
    FAMILY_HELP,
    Fix,
    Json,
    TableFormat,
    checked_format,
    parse_fixed,
    split_commas,
)
from gexp_jax.cli.output import print_json

if TYPE_CHECKING:
    from gexp_jax.assess.comparison import Comparison, Ranked
    from gexp_jax.data.sample import Sample
    from gexp_jax.report.comparison_tables import Tests

_DEFAULT = ("ge", "ew", "ewg", "weibull")
_FAMILIES = (
    f"Separated by commas; by default {','.join(_DEFAULT)}. The word all adds every built-in family whose "
    f"support holds the data. Each is {FAMILY_HELP}"
)
_DIGITS = 4
_NUMBERS = ("loglik", "aic", "aicc", "bic", "hqic", "delta", "ks", "ad", "cvm", "w_star", "a_star")


def _document(comparison: "Comparison", sample: "Sample", tests: "Tests") -> dict[str, Any]:
    from gexp_jax.report.comparison_tables import p_values
    from gexp_jax.report.fit_tables import ridge_entries

    keys = ("rank", "family", "status", "k", *_NUMBERS, "params", "fixed", "message")
    best = None
    if comparison.best is not None:
        best = comparison.best.family
    return {
        "n": sample.n,
        "criterion": comparison.criterion,
        "best": best,
        "note": comparison.note,
        "families": [
            {
                **{key: getattr(row, key) for key in keys},
                **ridge_entries(row.fit),
                "p_values": p_values(tests.get(row.family)),
            }
            for row in comparison
        ],
    }


def _estimates_and_remark(row: "Ranked") -> str:
    from gexp_jax.report.tables.number_formats import number
    from gexp_jax.status import Status

    values = []
    if row.rank:
        values += [f"{name}={number(value, 5)}" for name, value in row.params.items()]
    values += [f"{name}={number(value)} (fixed)" for name, value in row.fixed.items()]
    sentences = [", ".join(values)]
    if row.message != Status.OK.message:
        if not row.rank:
            sentences.append("Not ranked")
        sentences.append(row.message)
    return ". ".join(filter(None, sentences))


def _print(comparison: "Comparison", tests: "Tests") -> None:
    from gexp_jax.report.comparison_tables import plain_tables
    from gexp_jax.report.tables.terminal import print_tables, print_text

    print_tables(plain_tables(comparison, tests))
    print()
    for row in comparison:
        print_text(f"{row.family}: {_estimates_and_remark(row)}")


def _print_for_a_paper(comparison: "Comparison", tests: "Tests", format: str) -> None:
    from gexp_jax.report.comparison_tables import comparison_numbers, criteria_table, estimates_table
    from gexp_jax.report.tables.markup import as_csv
    from gexp_jax.report.tables.table_formats import written

    if format == "csv":
        print(as_csv(comparison_numbers(comparison, tests)), end="")
    else:
        tables = [criteria_table(comparison, tests, _DIGITS), estimates_table(comparison, _DIGITS)]
        print(written(tables, format), end="")


@with_data
def compare(
    data: DataArgument,
    context: typer.Context,
    family: Annotated[list[str] | None, typer.Option(help=_FAMILIES)] = None,
    fix: Fix = None,
    criterion: Annotated[str, typer.Option(help="aic, aicc, bic or hqic.")] = "aic",
    bootstrap: Annotated[
        int, typer.Option(min=0, help="Replicates for the p-values of the tests of fit.")
    ] = 0,
    seed: Annotated[int, typer.Option(help="The seed of that bootstrap.")] = 0,
    format: TableFormat = "terminal",
    json: Json = False,
    report: report_option.Report = None,
) -> None:
    """Rank families by how well they fit the data.

    Exit 1 if none can be ranked, or if a fit did not converge.
    """
    from gexp_jax.assess import comparison as assessment
    from gexp_jax.report.comparison_tables import tests_of

    kind = checked_format(format, json)
    path = report_option.checked(report)
    sample = data.read()
    chosen: Any = criterion.lower()  # `compare` checks it
    comparison = assessment.compare(
        split_commas(family) or _DEFAULT, sample, criterion=chosen, fix=parse_fixed(fix)
    )
    tests = tests_of(comparison, sample, bootstrap, seed)
    if json:
        print_json({**_document(comparison, sample, tests), "warnings": data.warnings})
    elif kind == "terminal":
        _print(comparison, tests)
    else:
        _print_for_a_paper(comparison, tests, kind)
    if path:
        from gexp_jax.report.page_contents import comparison_page

        report_option.save(path, comparison_page(comparison, sample, data.warnings, tests), context)
    if comparison.best is None or any(row.status == "not_converged" for row in comparison):
        raise typer.Exit(1)
