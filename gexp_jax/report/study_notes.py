"""The notes below a study's table. Each function gives its note, or nothing if there is nothing to say."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from gexp_jax.report.paper_names import abbreviations, measure_name
from gexp_jax.studies.storage.manifest import MIXED_SEARCHES
from gexp_jax.studies.summary.study_rows import Row, rests_on_outliers

STATUS_LETTERS = {
    "no_finite_maximum": "M",
    "not_converged": "C",
    "undefined": "U",
    "improper": "I",
    "does_not_exist": "E",
}
"""A table counts failed replicates as in "3M 2U"."""

_WHY_NO_ESTIMATE = {"does_not_exist": "an infinite expectation", "improper": "an improper posterior"}


def _on_priors(rows: Sequence[Row], priors: Sequence[str]) -> Iterator[str]:
    if not any(row["prior"] for row in rows):
        return
    if len(priors) == 1:
        yield f"Prior: {priors[0]}."
    else:
        yield " ".join(f"Prior {number}: {prior}." for number, prior in enumerate(priors, 1))


def _on_monte_carlo_error(rows: Sequence[Row], measures: Sequence[str]) -> Iterator[str]:
    steady = [row for row in rows if not rests_on_outliers(row)]
    largest = []
    for measure in dict.fromkeys(measures):
        errors = [row.get(f"{measure}_mcse", math.nan) for row in steady]
        finite = list(filter(math.isfinite, errors))
        if finite:
            largest.append(f"{measure_name(measure)} {max(finite):.2g}")
    subject = "Largest Monte Carlo s.e."
    if len(steady) < len(rows):
        subject += " without †"
    if largest:
        yield f"{subject}: {', '.join(largest)}."


def _on_failures(rows: Sequence[Row], keep: Sequence[str]) -> Iterator[str]:
    seen = {status for row in rows for status in row["statuses"]}
    legend = [f"{letter} {status}" for status, letter in STATUS_LETTERS.items() if status in seen]
    if not legend:
        yield "No replicate failed."
        return
    note = f"Failed replicates are counted by status ({', '.join(legend)}) and left out"
    if any(row["kept"] for row in rows):
        note += f", except for finite values with the status {' or '.join(keep)}"
    yield f"{note}."


def _on_outliers(rows: Sequence[Row], is_relative: bool) -> Iterator[str]:
    if not any(map(rests_on_outliers, rows)):
        return
    summary = "median (median absolute error)"
    if math.isnan(rows[0]["median_abs_error"]):
        summary = "median (robust s.e.)"
    if is_relative:
        summary += ", over the true value"
    yield f"† Rests on a few extreme replicates. Below it: {summary}."


def _on_existence(rows: Sequence[Row]) -> Iterator[str]:
    missing = [row for row in rows if row["nonexistent"]]
    if missing:
        flags = {flag for row in missing for flag in row["flags"]}
        causes = " or ".join(cause for flag, cause in _WHY_NO_ESTIMATE.items() if flag in flags)
        most = f"{max(row['nonexistent'] for row in missing)} of the {missing[0]['checked']}"
        yield f"‡ The estimate does not exist ({causes}) on up to {most} replicates checked."
    if any(row["prior"] is not None and not row["checked"] for row in rows):
        yield "Whether the Bayes estimates exist was not checked."


def _on_missing_intervals(rows: Sequence[Row], measures: Sequence[str]) -> Iterator[str]:
    shows_intervals = "coverage" in measures or "length" in measures
    lacking = max((row["used"] - row["intervals"] for row in rows if row["intervals"]), default=0)
    if shows_intervals and lacking > 0:
        yield f"Up to {lacking} replicates of an entry gave no interval."


def _on_the_search(manifest: Mapping[str, Any]) -> Iterator[str]:
    methods = manifest["design"]["methods"]
    nearest = [method["label"] for method in methods if method["options"].get("search") == "nearest"]
    if nearest:
        which = "Each estimate"
        if len(nearest) < len(methods):
            which = f"For {', '.join(nearest)}, each estimate"
        yield f'{which} is the end of one climb (search = "nearest"), which need not be the highest maximum.'
    audits = [audit for cell in manifest["cells"] for audit in cell.get("audits", {}).values()]
    if audits:
        audited = sum(audit["audited"] for audit in audits)
        missed = sum(audit["missed"] for audit in audits)
        yield f"The search was audited on {audited} further samples, and missed the maximum in {missed}."
    if len(manifest.get("searches", ())) > 1:
        yield MIXED_SEARCHES


def study_notes(
    rows: Sequence[Row], manifest: Mapping[str, Any], measures: Sequence[str], is_relative: bool
) -> list[str]:
    """The notes on the rows of one target."""
    return [
        *abbreviations(row["method"] for row in rows),
        *_on_priors(rows, manifest["design"]["prior"]),
        *_on_monte_carlo_error(rows, measures),
        *_on_failures(rows, manifest["keep"]),
        *_on_outliers(rows, is_relative),
        *_on_existence(rows),
        *_on_missing_intervals(rows, measures),
        *_on_the_search(manifest),
    ]
