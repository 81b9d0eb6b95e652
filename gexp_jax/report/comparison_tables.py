"""The tables of a comparison of families: plain ones with statuses, and those that a paper prints."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from gexp_jax.assess.comparison import DISTANCES, Comparison, Ranked
from gexp_jax.assess.goodness import GoodnessOfFit, goodness_of_fit, has_edf
from gexp_jax.assess.resampling import cells_of
from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.report.footnotes import FAILURES, Footnotes, caveats_of
from gexp_jax.report.paper_names import parameter_name
from gexp_jax.report.tables.table_model import TextTable, Typeset, as_columns, decimals, number, with_zeros
from gexp_jax.status import Status

Tests = Mapping[str, GoodnessOfFit]

_KINDS = {"p_exact": "exact", "p_asymptotic": "asymptotic", "p_bootstrap": "bootstrap"}
_CRITERIA = {"aic": "AIC", "aicc": "AICc", "bic": "BIC", "hqic": "HQIC"}
_DISTANCES = {"w_star": Typeset("W*", "$W^*$"), "a_star": Typeset("A*", "$A^*$"), "ks": "KS"}
_UNDER_CENSORING = {"cvm": "CvM", "ad": "AD", "ks": "KS"}
_TIED = 1e-4  # log-likelihoods so close are the same to the digits that are printed


def tests_of(comparison: Comparison, sample: Sample, replicates: int, seed: int) -> dict[str, GoodnessOfFit]:
    """For each ranked family, if the sample allows a test."""
    if not has_edf(sample) and cells_of(sample) is None:
        return {}
    bootstrap: dict[str, Any] = {"key": seed, "replicates": replicates} if replicates else {}
    fits = {
        row.family: row.fit
        for row in comparison
        if row.rank and row.fit and isinstance(row.fit.model, Family)
    }
    return {name: goodness_of_fit(fit, **bootstrap) for name, fit in fits.items() if not fit.model._variables}


def p_values(result: GoodnessOfFit | None) -> dict[str, dict[str, float]]:
    """By test, and then by kind."""
    found: dict[str, dict[str, float]] = {}
    for name, test in ({} if result is None else result._tests()).items():
        for key, kind in _KINDS.items():
            if getattr(test, key) is not None:
                found.setdefault(name, {})[kind] = getattr(test, key)
    return found


def _flat_p_values(result: GoodnessOfFit | None) -> dict[str, float]:
    return {f"{name} {kind}": p for name, kinds in p_values(result).items() for kind, p in kinds.items()}


def _p_value_tables(tests: Tests) -> Iterator[TextTable]:
    """Its title says what the p-values are worth, and how to get better ones."""
    if not tests:
        return
    found = {family: _flat_p_values(result) for family, result in tests.items()}
    columns = list(dict.fromkeys(key for values in found.values() for key in values))
    title = "Tests of fit: the statistic, and p-values."
    if "ks exact" in columns:
        title += " The exact and asymptotic ones treat the parameters as known, so they are too large."
    if not any(key.endswith("bootstrap") for key in columns):
        title += " --bootstrap 999 gives p-values that allow for the fitting and for censoring."
    first = next(iter(next(iter(tests.values()))._tests()))
    rows = [
        [
            family,
            number(tests[family]._tests()[first].statistic, 4),
            *(number(p.get(key), 4) for key in columns),
        ]
        for family, p in found.items()
    ]
    yield TextTable.of_rows(title, ["family", first, *columns], rows)


def _figures(row: Ranked, keys: list[str]) -> list[str]:
    return [number(getattr(row, key), 4 if key in ("delta", *DISTANCES) else 7) for key in keys]


def plain_tables(comparison: Comparison, tests: Tests) -> list[TextTable]:
    """The ranking with its statuses, the other statistics, and the tests of fit."""
    criterion = comparison.criterion
    first = ["loglik", "aic" if criterion == "bic" else criterion, "bic", "delta"]
    ranks = [
        [str(row.rank or "-"), row.family, row.status, str(row.k), *_figures(row, first)]
        for row in comparison
    ]
    others = [key for key in _CRITERIA if key not in first]
    others += [key for key in DISTANCES if any(not math.isnan(getattr(row, key)) for row in comparison)]
    rows = [[row.family, *_figures(row, others)] for row in comparison]
    return [
        TextTable.of_rows(
            f"Ranked by {criterion}; lower is better.", ["rank", "family", "status", "k", *first], ranks, 3
        ),
        TextTable.of_rows(
            "Other criteria, and distances from the data", ["family", *others], rows, 1, [comparison.note]
        ),
        *_p_value_tables(tests),
    ]


def _caveats(row: Ranked, comparison: Comparison) -> Iterator[str]:
    if row.fit is not None:
        yield from caveats_of(row.fit)
    if row.status != Status.OK and (row.fit is None or row.fit.status != row.status):
        yield row.message if row.fit else FAILURES[row.status]
    smaller = [other for other in comparison if other.k < row.k and abs(other.loglik - row.loglik) < _TIED]
    if smaller:
        simplest = min(smaller, key=lambda other: other.k)
        yield f"The log-likelihood ties with that of {simplest.family}, which has fewer parameters."


def _marks(row: Ranked, comparison: Comparison, footnotes: Footnotes) -> str:
    return "".join(map(footnotes.mark, _caveats(row, comparison)))


def _ks_p_values(tests: Tests) -> tuple[dict[str, float], str]:
    """The best p-values that every test has, and a note on what they are worth."""
    found = {family: _flat_p_values(result) for family, result in tests.items()}
    notes = {
        "ks bootstrap": "The p-value of KS is by a parametric bootstrap that refits each replicate.",
        "ks exact": "The p-value of KS treats the parameters as known, so it is too large.",
    }
    for key, note in notes.items():
        if found and all(key in values for values in found.values()):
            trusted = {
                family: p[key] for family, p in found.items() if tests[family].status != Status.NOT_CONVERGED
            }
            return trusted, note if len(trusted) == len(
                found
            ) else f"{note} It is left out if many refits failed."
    return {}, ""


def comparison_numbers(comparison: Comparison, tests: Tests) -> dict[str, list[Any]]:
    records = [_flat_p_values(tests.get(row.family)) for row in comparison]
    return {**comparison._columns(), **{f"p {key}": values for key, values in as_columns(records).items()}}


def criteria_table(comparison: Comparison, tests: Tests, digits: int) -> TextTable:
    """A line for each family, from the best down. One whose search failed has no numbers."""
    shown = _UNDER_CENSORING if comparison.note else _DISTANCES
    distances = [key for key in shown if any(not math.isnan(getattr(row, key)) for row in comparison)]
    (probabilities, p_note), footnotes, rows = _ks_p_values(tests), Footnotes(), []
    for row in comparison:
        marks = _marks(row, comparison, footnotes)
        criteria = [-2 * row.loglik, *(getattr(row, key) for key in _CRITERIA)]
        if row.status == Status.NOT_CONVERGED:
            criteria = [math.nan] * len(criteria)
        others = [getattr(row, key) for key in distances]
        others += [probabilities.get(row.family)] if p_note else []
        entries = [f"{value:.2f}" if not math.isnan(value) else "-" for value in criteria]
        entries[0] += marks
        rows.append(
            [row.family + marks, str(row.k), *entries, *(decimals(value, digits) for value in others)]
        )
    header = ["Distribution", Typeset("k", "$k$"), Typeset("-2 log L", r"$-2\hat\ell$"), *_CRITERIA.values()]
    header += [shown[key] for key in distances] + [Typeset("p-value", "$p$-value")] * bool(p_note)
    title = (
        f"Information criteria and distances from the data, in order of {_CRITERIA[comparison.criterion]}."
    )
    notes = [note for note in (comparison.note, p_note) if note] + footnotes.notes
    return TextTable.of_rows(title, header, rows, 1, notes, comparison_numbers(comparison, tests))


def _parameter_records(row: Ranked, level: float) -> Iterator[dict[str, Any]]:
    for estimate in row.fit.estimates(level=level) if row.fit else ():
        numbers = {key: float(getattr(estimate, key)) for key in ("value", "stderr", "lower", "upper")}
        yield {"family": row.family, "parameter": estimate.target, **numbers, "status": str(estimate.status)}
    for name, value in row.fixed.items():
        yield {"family": row.family, "parameter": name, "value": value, "status": "fixed"}


def interval_text(lower: Any, upper: Any, digits: int) -> str:
    if lower is None or math.isnan(lower) or math.isnan(upper):
        return "-"
    return f"({with_zeros(lower, digits)}, {with_zeros(upper, digits)})"


def estimates_table(comparison: Comparison, digits: int, level: float = 0.95) -> TextTable:
    """A line for each parameter of each family."""
    footnotes, groups, records = Footnotes(), [], []
    for row in comparison:
        marks, lines = _marks(row, comparison, footnotes), []
        for record in _parameter_records(row, level):
            error = "fixed" if record["status"] == "fixed" else with_zeros(record["stderr"], digits)
            ends = interval_text(record.get("lower"), record.get("upper"), digits)
            lines.append(
                ["", parameter_name(record["parameter"]), with_zeros(record["value"], digits), error, ends]
            )
            records.append(record)
        lines[0][0] = row.family + marks
        groups.append(lines)
    header = ["Distribution", "Parameter", "Estimate", "s.e.", f"{100 * level:g}% interval"]
    title = "Maximum likelihood estimates, with standard errors and confidence intervals."
    return TextTable(title, [header], groups, 2, footnotes.notes, as_columns(records))
