"""The tables and the JSON of an analysis of one data set."""

import functools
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
from gexp_jax.report.tables.table_model import TextTable, as_columns, number


def headline(analysis: Analysis) -> str:
    """One line on the maximum likelihood fit."""
    fit = analysis.fit
    figures = f"log-likelihood {number(fit.loglik, 11)}, AIC {number(fit.aic, 8)}, BIC {number(fit.bic, 8)}"
    remark = (
        ", a local maximum" * bool(fit.is_local) + ", after one climb (--search nearest)" * fit._is_nearest
    )
    return f"{fit.model}, n = {fit.n:.10g}: {fit.status}{remark}; {figures}"


def ridge_entries(fit: Fit | None) -> dict[str, Any]:
    """For JSON: the law at the end of a ridge, and the interior maximum below it."""
    limit, peak = (fit.limit, fit.peak) if fit and fit.status != "ok" else (fit and fit.limit, None)
    entry = lambda own: {
        "family": own.model.name,
        "params": {**own.model.fixed, **own.params},
        "loglik": own.loglik,
    }
    return {"limit": limit and entry(limit), "peak": peak and entry(peak)}


def ridge_tables(fits: Sequence[Fit]) -> list[TextTable]:
    """The same as a table, if there is any."""
    rows = [
        [
            fit.model.name,
            role,
            own["family"],
            ", ".join(f"{k}={number(v, 6)}" for k, v in own["params"].items()),
            number(own["loglik"], 10),
        ]
        for fit in fits
        for role, own in ridge_entries(fit).items()
        if own
    ]
    title = "Limits of ridges, and the highest interior maxima"
    return (
        [TextTable.of_rows(title, ["family", "point", "law", "parameters", "loglik"], rows, 4)]
        if rows
        else []
    )


def _cell(estimate: Estimate) -> str:
    if not estimate.usable:
        return "infinite" if estimate.value == math.inf else str(estimate.status)
    # Monte Carlo digits beyond the error are noise; an error below the digits shown says nothing.
    if estimate.error is not None and estimate.error > 1e-9 * abs(estimate.value):
        return f"{number(estimate.value, 6)} ± {number(estimate.error, 2)}"
    return number(estimate.value, 9) + (" (boundary)" if estimate.status == "boundary" else "")


def tables(analysis: Analysis, level: float) -> list[TextTable]:
    """Standard errors and intervals, then every method's estimates side by side."""
    found, percent = [], f"{100 * level:g}%"
    named = functools.partial(target_name, parameters=analysis.fit.model.parameters)
    classical = {(e.method, e.target): e for e in analysis.estimates if e.loss is None}
    bayesian = [e for e in analysis.estimates if e.loss is not None]
    if classical:
        rows = [
            [named(e.target), e.method, _cell(e), *map(number, (e.stderr, e.lower, e.upper))]
            for e in classical.values()
        ]
        header = ["target", "method", "estimate", "stderr", f"{percent} lower", f"{percent} upper"]
        by_likelihood = all(not METHODS[e.method].has_other_criterion for e in classical.values())
        found.append(
            TextTable.of_rows("Maximum likelihood" if by_likelihood else "Estimates", header, rows, 2)
        )
    tests = {
        e.target: wald_test(e, analysis.fit.model.space) for e in classical.values() if e.method == "mle"
    }
    if rows := [
        [name, number(z, 4), number(p, 3)] for name, (z, p) in tests.items() if "[" in name and z == z
    ]:
        found.append(
            TextTable.of_rows(
                "Wald tests of the coefficients against 0", ["coefficient", "z", "p-value"], rows, 1
            )
        )
    if bayesian:
        cells = {(e.method, e.target, e.loss): e for e in bayesian}
        rows = []
        for target, loss in dict.fromkeys((e.target, e.loss) for e in bayesian):
            row = [cells.get((m, target, loss)) or classical.get((m, target)) for m in analysis.results]
            rows.append([named(target), str(loss), *("-" if e is None else _cell(e) for e in row)])
        with_errors = dict.fromkeys(e.method for e in bayesian if "±" in _cell(e))
        kinds = {
            "Monte Carlo" if isinstance(analysis.results[m], SampledPosterior) else "numerical"
            for m in with_errors
        }
        remark = f"; ± is the {' or '.join(sorted(kinds))} error, not a standard error" * bool(kinds)
        found.append(
            TextTable.of_rows(
                f"Bayes estimates, prior {analysis.prior}{remark}",
                ["target", "loss", *analysis.results],
                rows,
                2,
            )
        )
        spreads, methods = (
            {(e.target, e.method): e.stderr for e in bayesian},
            dict.fromkeys(e.method for e in bayesian),
        )
        rows = [
            [named(name), *(number(spreads.get((name, m)), 4) for m in methods)]
            for name in dict.fromkeys(e.target for e in bayesian)
        ]
        found.append(TextTable.of_rows("Posterior standard deviations", ["target", *methods], rows, 1))
    if credible := {(e.target, e.method): e for e in bayesian if e.lower is not None}:
        rows = [[named(e.target), e.method, number(e.lower), number(e.upper)] for e in credible.values()]
        found.append(
            TextTable.of_rows(
                "Credible intervals", ["target", "method", f"{percent} lower", f"{percent} upper"], rows, 2
            )
        )
    return found + ridge_tables([analysis.fit])


def document(analysis: Analysis) -> dict[str, Any]:
    """What `gexp fit --json` prints. An estimate that may not be used has no value."""

    def entry(estimate: Estimate) -> dict[str, Any]:
        fields = {"method": estimate.method, "target": estimate.target, "loss": estimate.loss}
        extras = {key: getattr(estimate, key) for key in ("stderr", "lower", "upper", "error")}
        if estimate.loss is not None:
            extras["sd"] = extras.pop("stderr")
        elif estimate.method == "mle" and "[" in estimate.target and estimate.target in fit.model.parameters:
            extras["z"], extras["p_value"] = wald_test(estimate, fit.model.space)
        value = estimate.value if estimate.usable else None
        return {
            **fields,
            "value": value,
            "status": estimate.status,
            **{k: v for k, v in extras.items() if v is not None},
        }

    fit = analysis.fit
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
        "estimates": [entry(estimate) for estimate in analysis.estimates],
        "diagnostics": {
            name: r.diagnostics for name, r in analysis.results.items() if isinstance(r, SampledPosterior)
        },
        "warnings": analysis.warnings,
    }


def numbers(analysis: Analysis) -> dict[str, list[Any]]:
    """The estimates of `document`, as tidy columns."""
    return as_columns(document(analysis)["estimates"])
