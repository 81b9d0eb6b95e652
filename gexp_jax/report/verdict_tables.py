"""The verdicts on formulas, for a terminal."""

from gexp_jax.formulas.verification import Check, Verification
from gexp_jax.report.tables.number_formats import number
from gexp_jax.report.tables.table_model import TextTable
from gexp_jax.report.tables.terminal import print_tables

_LONGEST_FORMULA = 34  # letters; the table then fits 80 columns


def _remark(check: Check) -> str:
    if check.verdict == "inherited":
        return f"from {', '.join(check.inherits)}"
    remarks = []
    if check.is_root_cause:
        remarks.append("root cause")
    if check.slip:
        remarks.append(check.slip.replace("_", " "))
    if check.only_under_censoring:
        remarks.append("only under censoring")
    return ", ".join(remarks)


def _shortened(formula: str | None) -> str:
    if formula is None:
        return "-"
    if len(formula) <= _LONGEST_FORMULA:
        return formula
    return formula[: _LONGEST_FORMULA - 3] + "..."


def _row(check: Check) -> list[str]:
    verdict = check.verdict.replace("_", " ")
    points = str(check.points or "-")
    return [check.name, _shortened(check.equals), verdict, _remark(check), points, number(check.error, 1)]


def print_verification(result: Verification) -> None:
    """A row for each checked formula, then what is known about each root cause."""
    print(f"{result.family}, {result.scheme} data, parameters ({', '.join(result.parameters)})\n")
    header = ["formula", "should equal", "verdict", "", "points", "error"]
    rows = [_row(check) for check in result.checks if check.verdict != "helper"]
    print_tables([TextTable.of_rows("", header, rows, stubs=4)])
    for check in result.checks:
        if not check.passed and check.verdict != "inherited":
            print(f"\n{check!r}")
    print(f"\n{result.summary}")
