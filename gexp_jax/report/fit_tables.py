"""The tables and the JSON of an analysis of one data set."""

import math
from collections.abc import Sequence
from typing import Any

from gexp_jax.inference.analysis import Analysis
from gexp_jax.inference.bayes.sampling.draws import SampledPosterior
from gexp_jax.inference.maximum.coefficient_table import wald_test
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.methods import METHODS
from gexp_jax.inference.results import Estimate
from gexp_jax.report.paper_names import target_name
from gexp_jax.report.tables.number_formats import number, percent
from gexp_jax.report.tables.table_model import TextTable, as_columns
from gexp_jax.status import Status

_DIGITS = 9  # of an estimate that has no Monte Carlo or numerical error to speak of


def headline(analysis: Analysis) -> str:
    """One line on the maximum likelihood fit."""
    fit = analysis.fit
    verdict = str(fit.status)
    if fit.is_local:
        verdict += ", a local maximum"
    if fit._is_nearest:
        verdict += ", after one climb (--search nearest)"
    figures = f"log-likelihood {number(fit.loglik, 11)}, AIC {number(fit.aic, 8)}, BIC {number(fit.bic, 8)}"
    return f"{fit.model}, n = {fit.n:.10g}: {verdict}; {figures}"


def _fitted_law(fit: Fit | None) -> dict[str, Any] | None:
    if fit is None:
        return None
    return {"family": fit.model.name, "params": {**fit.model.fixed, **fit.params}, "loglik": fit.loglik}


def ridge_entries(fit: Fit | None) -> dict[str, Any]:
    """For JSON: the law at the end of a ridge, and the highest interior maximum. Either may be None."""
    if fit is None:
        return {"limit": None, "peak": None}
    entries = {"limit": _fitted_law(fit.limit), "peak": None}
    if fit.status != Status.OK:
        entries["peak"] = _fitted_law(fit.peak)
    return entries


def ridge_tables(fits: Sequence[Fit]) -> list[TextTable]:
    """One table of the fits' `ridge_entries`, or no table if they have none."""
    rows = []
    for fit in fits:
        for point, law in ridge_entries(fit).items():
            if law is not None:
                values = ", ".join(f"{name}={number(value, 6)}" for name, value in law["params"].items())
                rows.append([fit.model.name, point, law["family"], values, number(law["loglik"], 10)])
    if not rows:
        return []
    title = "Limits of ridges, and the highest interior maxima"
    return [TextTable.of_rows(title, ["family", "point", "law", "parameters", "loglik"], rows, stubs=4)]


def _shows_error(estimate: Estimate) -> bool:
    """Whether its Monte Carlo or numerical error reaches the digits that would be printed."""
    if not estimate.usable or estimate.error is None:
        return False
    return bool(estimate.error > 10.0**-_DIGITS * abs(estimate.value))


def _entry(estimate: Estimate | None) -> str:
    if estimate is None:
        return "-"
    if not estimate.usable:
        if estimate.value == math.inf:
            return "infinite"
        return str(estimate.status)
    if _shows_error(estimate):
        return f"{number(estimate.value, 6)} ± {number(estimate.error, 2)}"
    if estimate.status == Status.BOUNDARY:
        return f"{number(estimate.value, _DIGITS)} (boundary)"
    return number(estimate.value, _DIGITS)


def _classical(analysis: Analysis) -> list[Estimate]:
    """The estimates that have no loss, one for each method and target."""
    return list({(e.method, e.target): e for e in analysis.estimates if e.loss is None}.values())


def _bayesian(analysis: Analysis) -> list[Estimate]:
    return [e for e in analysis.estimates if e.loss is not None]


def _name(target: str, analysis: Analysis) -> str:
    return target_name(target, analysis.fit.model.parameters)


def _interval_headings(level: float) -> list[str]:
    return [f"{percent(level)} lower", f"{percent(level)} upper"]


def _classical_table(analysis: Analysis, level: float) -> TextTable:
    estimates = _classical(analysis)
    rows = [
        [_name(e.target, analysis), e.method, _entry(e), number(e.stderr), number(e.lower), number(e.upper)]
        for e in estimates
    ]
    title = "Maximum likelihood"
    if any(METHODS[e.method].has_other_criterion for e in estimates):
        title = "Estimates"
    header = ["target", "method", "estimate", "stderr", *_interval_headings(level)]
    return TextTable.of_rows(title, header, rows, stubs=2)


def _has_wald_test(estimate: Estimate) -> bool:
    """Whether it is the maximum likelihood estimate of a coefficient, such as `lam[age]`."""
    return estimate.method == "mle" and "[" in estimate.target


def _wald_table(analysis: Analysis) -> TextTable:
    rows = []
    for estimate in filter(_has_wald_test, _classical(analysis)):
        z, p_value = wald_test(estimate, analysis.fit.model.space)
        if not math.isnan(z):
            rows.append([estimate.target, number(z, 4), number(p_value, 3)])
    return TextTable.of_rows(
        "Wald tests of the coefficients against 0", ["coefficient", "z", "p-value"], rows
    )


def _bayes_title(analysis: Analysis) -> str:
    kinds = set()
    for estimate in filter(_shows_error, _bayesian(analysis)):
        if isinstance(analysis.results[estimate.method], SampledPosterior):
            kinds.add("Monte Carlo")
        else:
            kinds.add("numerical")
    title = f"Bayes estimates, prior {analysis.prior}"
    if kinds:
        title += f"; ± is the {' or '.join(sorted(kinds))} error, not a standard error"
    return title


def _bayes_table(analysis: Analysis) -> TextTable:
    """A column for each method. A classical estimate is repeated beside every loss, for comparison."""
    bayesian = {(e.method, e.target, e.loss): e for e in _bayesian(analysis)}
    classical = {(e.method, e.target): e for e in _classical(analysis)}
    rows = []
    for target, loss in dict.fromkeys((e.target, e.loss) for e in bayesian.values()):
        row = [_name(target, analysis), str(loss)]
        for method in analysis.results:
            row.append(_entry(bayesian.get((method, target, loss), classical.get((method, target)))))
        rows.append(row)
    return TextTable.of_rows(_bayes_title(analysis), ["target", "loss", *analysis.results], rows, stubs=2)


def _posterior_sd_table(analysis: Analysis) -> TextTable:
    sd = {(e.target, e.method): e.stderr for e in _bayesian(analysis)}
    targets = dict.fromkeys(target for target, _ in sd)
    methods = dict.fromkeys(method for _, method in sd)
    rows = [
        [_name(target, analysis), *(number(sd.get((target, method)), 4) for method in methods)]
        for target in targets
    ]
    return TextTable.of_rows("Posterior standard deviations", ["target", *methods], rows)


def _credible_table(analysis: Analysis, level: float) -> TextTable:
    estimates = {(e.target, e.method): e for e in _bayesian(analysis) if e.lower is not None}
    rows = [
        [_name(e.target, analysis), e.method, number(e.lower), number(e.upper)] for e in estimates.values()
    ]
    header = ["target", "method", *_interval_headings(level)]
    return TextTable.of_rows("Credible intervals", header, rows, stubs=2)


def tables(analysis: Analysis, level: float) -> list[TextTable]:
    """The tables of `gexp fit`. One that would have no lines is left out."""
    candidates = [
        _classical_table(analysis, level),
        _wald_table(analysis),
        _bayes_table(analysis),
        _posterior_sd_table(analysis),
        _credible_table(analysis, level),
        *ridge_tables([analysis.fit]),
    ]
    return [table for table in candidates if table.rows]


def _json_entry(estimate: Estimate, fit: Fit) -> dict[str, Any]:
    """An estimate that may not be used has no value. A number that a method does not give has no key."""
    entry: dict[str, Any] = {"method": estimate.method, "target": estimate.target, "loss": estimate.loss}
    entry["value"] = estimate.value if estimate.usable else None
    entry["status"] = estimate.status
    extras = {key: getattr(estimate, key) for key in ("stderr", "lower", "upper", "error")}
    if estimate.loss is not None:
        extras["sd"] = extras.pop("stderr")
    elif _has_wald_test(estimate) and estimate.target in fit.model.parameters:
        extras["z"], extras["p_value"] = wald_test(estimate, fit.model.space)
    return entry | {key: value for key, value in extras.items() if value is not None}


def document(analysis: Analysis) -> dict[str, Any]:
    """What `gexp fit --json` prints."""
    fit = analysis.fit
    sampled = {name: r for name, r in analysis.results.items() if isinstance(r, SampledPosterior)}
    return {
        "family": fit.model.name,
        "fixed": fit.model.fixed,
        "n": fit.n,
        "status": fit.status,
        "loglik": fit.loglik,
        "aic": fit.aic,
        "bic": fit.bic,
        "runaway": list(fit.runaway),
        "local": bool(fit.is_local),
        "nearest": fit._is_nearest,
        **ridge_entries(fit),
        "prior": analysis.prior,
        "estimates": [_json_entry(estimate, fit) for estimate in analysis.estimates],
        "diagnostics": {name: posterior.diagnostics for name, posterior in sampled.items()},
        "warnings": analysis.warnings,
    }


def numbers(analysis: Analysis) -> dict[str, list[Any]]:
    """The estimates of `document`, as tidy columns."""
    return as_columns(document(analysis)["estimates"])
