"""The verdicts on formulas, for a terminal."""

from gexp_jax.formulas.verification import Check, Verification
from gexp_jax.report.tables.table_model import TextTable, number
from gexp_jax.report.tables.terminal import print_tables


def _remark(check: Check) -> str:
    if check.verdict == "inherited":
        return f"from {', '.join(check.inherits)}"
    remarks = ["root cause" * check.is_root_cause, (check.slip or "").replace("_", " ")]
    return ", ".join(filter(None, [*remarks, "only under censoring" * check.only_under_censoring]))


def _short(text: str | None) -> str:
    return "-" if text is None else text if len(text) <= 34 else text[:31] + "..."


def print_verification(result: Verification) -> None:
    """A row for each checked formula, then what is known about each root cause."""
    print(f"{result.family}, {result.scheme} data, parameters ({', '.join(result.parameters)})\n")
    rows = [
        [
            c.name,
            _short(c.equals),
            c.verdict.replace("_", " "),
            _remark(c),
            str(c.points or "-"),
            number(c.error, 1),
        ]
        for c in result.checks
        if c.verdict != "helper"
    ]
    print_tables(
        [TextTable.of_rows("", ["formula", "should equal", "verdict", "", "points", "error"], rows, 4)]
    )
    for check in result.checks:
        if not check.passed and check.verdict != "inherited":
            print(f"\n{check!r}")
    print(f"\n{result.summary}")
