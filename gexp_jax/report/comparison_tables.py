"""The tables of a comparison of families: plain ones with statuses, and those that a paper prints."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from gexp_jax.assess.comparison import DISTANCES, Comparison, Ranked
from gexp_jax.assess.goodness import GoodnessOfFit, goodness_of_fit, has_edf
from gexp_jax.assess.resampling import cells_of
from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.report.footnotes import FAILURES, Footnotes, caveats_of
from gexp_jax.report.paper_names import parameter_name
from gexp_jax.report.tables.number_formats import (
    decimals,
    fixed_point,
    interval_text,
    number,
    percent,
    with_zeros,
)
from gexp_jax.report.tables.table_model import TextTable, as_columns, labelled_group
from gexp_jax.report.tables.typeset import Typeset
from gexp_jax.status import Status

Tests = Mapping[str, GoodnessOfFit]

_KINDS = {"p_exact": "exact", "p_asymptotic": "asymptotic", "p_bootstrap": "bootstrap"}
_CRITERIA = {"aic": "AIC", "aicc": "AICc", "bic": "BIC", "hqic": "HQIC"}
_DISTANCES = {"w_star": Typeset("W*", "$W^*$"), "a_star": Typeset("A*", "$A^*$"), "ks": "KS"}
_UNDER_CENSORING = {"cvm": "CvM", "ad": "AD", "ks": "KS"}
_TIED = 1e-4  # log-likelihoods so close are the same to the digits that are printed


_ON_KS = {  # the better kind first
    "ks bootstrap": "The p-value of KS is by a parametric bootstrap that refits each replicate.",
    "ks exact": "The p-value of KS treats the parameters as known, so it is too large.",
}


def tests_of(comparison: Comparison, sample: Sample, replicates: int, seed: int) -> dict[str, GoodnessOfFit]:
    """The tests of fit of each ranked family without covariates. There are none if the sample allows none."""
    if not has_edf(sample) and cells_of(sample) is None:
        return {}
    bootstrap: dict[str, Any] = {}
    if replicates:
        bootstrap = {"key": seed, "replicates": replicates}
    tests = {}
    for row in comparison:
        if row.rank is None or row.fit is None:
            continue
        if isinstance(row.fit.model, Family) and not row.fit.model._variables:
            tests[row.family] = goodness_of_fit(row.fit, **bootstrap)
    return tests


def p_values(result: GoodnessOfFit | None) -> dict[str, dict[str, float]]:
    """The p-values by test and then by kind, as in `{"ks": {"exact": 0.9}}`."""
    if result is None:
        return {}
    found: dict[str, dict[str, float]] = {}
    for name, test in result._tests().items():
        for key, kind in _KINDS.items():
            if getattr(test, key) is not None:
                found.setdefault(name, {})[kind] = getattr(test, key)
    return found


def _flat_p_values(result: GoodnessOfFit | None) -> dict[str, float]:
    return {f"{name} {kind}": p for name, kinds in p_values(result).items() for kind, p in kinds.items()}


def _p_value_table(tests: Tests) -> TextTable:
    """Its title says what the p-values are worth, and how to get better ones."""
    found = {family: _flat_p_values(result) for family, result in tests.items()}
    columns = list(dict.fromkeys(key for values in found.values() for key in values))
    title = "Tests of fit: the statistic, and p-values."
    if "ks exact" in columns:
        title += " The exact and asymptotic ones treat the parameters as known, so they are too large."
    if not any(key.endswith("bootstrap") for key in columns):
        title += " --bootstrap 999 gives p-values that allow for the fitting and for censoring."
    first_test, *_ = (name for result in tests.values() for name in result._tests())
    rows = []
    for family, result in tests.items():
        values = [result._tests()[first_test].statistic, *(found[family].get(key) for key in columns)]
        rows.append([family, *(number(value, 4) for value in values)])
    return TextTable.of_rows(title, ["family", first_test, *columns], rows)


def _statistic(row: Ranked, key: str) -> str:
    if key == "delta" or key in DISTANCES:
        return number(getattr(row, key), 4)
    return number(getattr(row, key))


def _computed(statistics: Iterable[str], comparison: Comparison) -> list[str]:
    """Those of the statistics that at least one family has."""
    return [key for key in statistics if any(not math.isnan(getattr(row, key)) for row in comparison)]


def _ranking_table(comparison: Comparison, keys: list[str]) -> TextTable:
    rows = [
        [number(row.rank), row.family, row.status, str(row.k), *(_statistic(row, key) for key in keys)]
        for row in comparison
    ]
    title = f"Ranked by {comparison.criterion}; lower is better."
    return TextTable.of_rows(title, ["rank", "family", "status", "k", *keys], rows, stubs=3)


def _statistics_table(comparison: Comparison, keys: list[str]) -> TextTable:
    rows = [[row.family, *(_statistic(row, key) for key in keys)] for row in comparison]
    title = "Other criteria, and distances from the data"
    return TextTable.of_rows(title, ["family", *keys], rows, notes=[comparison.note])


def plain_tables(comparison: Comparison, tests: Tests) -> list[TextTable]:
    """The ranking with its statuses, the other statistics, and the tests of fit."""
    beside_bic = comparison.criterion
    if beside_bic == "bic":
        beside_bic = "aic"
    leading = ["loglik", beside_bic, "bic", "delta"]
    others = [key for key in _CRITERIA if key not in leading] + _computed(DISTANCES, comparison)
    tables = [_ranking_table(comparison, leading), _statistics_table(comparison, others)]
    if tests:
        tables.append(_p_value_table(tests))
    return tables


def _caveats(row: Ranked, comparison: Comparison) -> Iterator[str]:
    if row.fit is not None:
        yield from caveats_of(row.fit)
        if row.status not in (Status.OK, row.fit.status):
            yield row.message
    elif row.status != Status.OK:
        yield FAILURES[row.status]
    smaller = [other for other in comparison if other.k < row.k and abs(other.loglik - row.loglik) < _TIED]
    if smaller:
        simplest = min(smaller, key=lambda other: other.k)
        yield f"The log-likelihood ties with that of {simplest.family}, which has fewer parameters."


def _ks_p_values(tests: Tests) -> tuple[dict[str, float], str]:
    """The best kind of p-value that every family has, and a note on it. With no such kind, both are empty."""
    if not tests:
        return {}, ""
    found = {family: _flat_p_values(result) for family, result in tests.items()}
    for kind, note in _ON_KS.items():
        if all(kind in values for values in found.values()):
            trusted = [family for family, result in tests.items() if result.status != Status.NOT_CONVERGED]
            if len(trusted) < len(tests):
                note += " It is left out if many refits failed."
            return {family: found[family][kind] for family in trusted}, note
    return {}, ""


def comparison_numbers(comparison: Comparison, tests: Tests) -> dict[str, list[Any]]:
    records = [_flat_p_values(tests.get(row.family)) for row in comparison]
    return {**comparison._columns(), **{f"p {key}": values for key, values in as_columns(records).items()}}


def _criteria_entries(row: Ranked) -> list[str]:
    """-2 log L, and then the criteria. A family whose search failed has none."""
    values = [-2 * row.loglik, *(getattr(row, key) for key in _CRITERIA)]
    if row.status == Status.NOT_CONVERGED:
        return ["-"] * len(values)
    return [fixed_point(value, 2) for value in values]


def criteria_table(comparison: Comparison, tests: Tests, digits: int) -> TextTable:
    """A line for each family, from the best down."""
    headings = _DISTANCES
    notes = []
    if comparison.note:
        headings = _UNDER_CENSORING
        notes.append(comparison.note)
    distances = _computed(headings, comparison)
    header = ["Distribution", Typeset("k", "$k$"), Typeset("-2 log L", r"$-2\hat\ell$"), *_CRITERIA.values()]
    header += [headings[key] for key in distances]
    ks_p_values, note_on_ks = _ks_p_values(tests)
    if note_on_ks:
        header.append(Typeset("p-value", "$p$-value"))
        notes.append(note_on_ks)

    footnotes = Footnotes()
    rows = []
    for row in comparison:
        marks = footnotes.marks(_caveats(row, comparison))
        deviance, *criteria = _criteria_entries(row)
        line = [row.family + marks, str(row.k), deviance + marks, *criteria]
        line += [decimals(getattr(row, key), digits) for key in distances]
        if note_on_ks:
            line.append(decimals(ks_p_values.get(row.family), digits))
        rows.append(line)
    criterion = _CRITERIA[comparison.criterion]
    title = f"Information criteria and distances from the data, in order of {criterion}."
    numbers = comparison_numbers(comparison, tests)
    return TextTable.of_rows(title, header, rows, notes=notes + footnotes.notes, numbers=numbers)


def _parameter_records(row: Ranked, level: float) -> Iterator[dict[str, Any]]:
    if row.fit is not None:
        for estimate in row.fit.estimates(level=level):
            numbers = {key: float(getattr(estimate, key)) for key in ("value", "stderr", "lower", "upper")}
            yield {
                "family": row.family,
                "parameter": estimate.target,
                **numbers,
                "status": str(estimate.status),
            }
    for name, value in row.fixed.items():
        yield {"family": row.family, "parameter": name, "value": value, "status": "fixed"}


def _parameter_line(record: Mapping[str, Any], digits: int) -> list[str]:
    name = parameter_name(record["parameter"])
    value = with_zeros(record["value"], digits)
    if record["status"] == "fixed":
        return [name, value, "fixed", "-"]
    interval = interval_text(record["lower"], record["upper"], digits)
    return [name, value, with_zeros(record["stderr"], digits), interval]


def estimates_table(comparison: Comparison, digits: int, level: float = 0.95) -> TextTable:
    """A line for each parameter of each family."""
    footnotes = Footnotes()
    groups, records = [], []
    for row in comparison:
        label = row.family + footnotes.marks(_caveats(row, comparison))
        parameters = list(_parameter_records(row, level))
        groups.append(labelled_group(label, [_parameter_line(record, digits) for record in parameters]))
        records += parameters
    header = ["Distribution", "Parameter", "Estimate", "s.e.", f"{percent(level)} interval"]
    title = "Maximum likelihood estimates, with standard errors and confidence intervals."
    return TextTable(title, [header], groups, stubs=2, notes=footnotes.notes, numbers=as_columns(records))
