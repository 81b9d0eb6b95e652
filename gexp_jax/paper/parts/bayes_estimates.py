"""Bayes estimates from one data set, and from what each life test leaves of it."""

import functools
import math
from collections.abc import Mapping
from typing import Any

from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.inference.analysis import with_interval, with_spreads
from gexp_jax.inference.bayes.machinery.approximation import Approximation
from gexp_jax.inference.results import Estimate
from gexp_jax.model.density import bind_prior
from gexp_jax.model.losses import as_loss
from gexp_jax.model.targets.target import Target
from gexp_jax.paper.contents import Content, Job, TableBlock
from gexp_jax.paper.outline import Places
from gexp_jax.paper.parts.fits import record_of
from gexp_jax.paper.parts.settings import (
    BayesSettings,
    Inputs,
    bayes_of,
    family_of,
    level_of,
    sample_of,
    samples_under_tests,
    targets_of,
)
from gexp_jax.report.comparison_tables import interval_text
from gexp_jax.report.footnotes import Footnotes
from gexp_jax.report.paper_names import loss_name, target_name
from gexp_jax.report.tables.table_model import TextTable, as_columns, as_latex, with_zeros
from gexp_jax.status import Status
from gexp_jax.studies.design.design_values import under

_METHODS = {
    "lindley": "Lindley's approximation",
    "tierney_kadane": "the Tierney-Kadane approximation",
    "quadrature": "numerical integration",
    "importance": "importance sampling",
    "gibbs": "Gibbs sampling",
    "metropolis": "the Metropolis algorithm",
    "nuts": "the No-U-Turn sampler",
}
_PRIORS = {
    "weak": "Under it the parameters are independent. The log of a shape is normal with mean 0 and s.d. "
    "1.5, and that of a rate or a scale, in units of the sample's mean time, with s.d. 3. A bounded "
    "parameter is uniform, and any other is normal with s.d. 10.",
    "reciprocal": "That prior is improper: it is flat in the log of each positive parameter.",
}
_SETTINGS_OF_SAMPLERS = {"chains": "chains", "draws": "draws", "burn_in": "sweeps of burn-in"}
_NO_SPREAD = "The posterior s.d. is infinite, or could not be computed."


def _fact(bayes: BayesSettings, seed: int) -> str:
    method = _METHODS[bayes.method.name]
    fact = f"The Bayes estimates for the data are by {method}, under the prior {bayes.prior.label}."
    if bayes.prior.label in _PRIORS:
        fact += f" {_PRIORS[bayes.prior.label]}"
    if bayes.method.random:
        options = {**bayes.method.with_defaults({}), **bayes.options}
        counts = ", ".join(
            f"{options[key]} {words}" for key, words in _SETTINGS_OF_SAMPLERS.items() if key in options
        )
        each = " for each chain" if "chains" in options else ""
        fact += f" The sampler took {counts}{each}, with the seed {seed}."
    return as_latex(f"{fact} Each posterior expectation was checked numerically to be finite.")


def _estimates(
    inputs: Inputs, bayes: BayesSettings, family: Family, sample: Sample, targets: list[Target]
) -> tuple[list[list[Estimate]], str]:
    """For each target its estimate under each loss; and a warning, if the posterior has one."""
    key = {"key": inputs["seed"]} if bayes.method.random else {}
    posterior = bayes.method(family, sample, prior=bayes.prior, **key, **bayes.options)
    found = iter(with_spreads(posterior, targets, list(map(as_loss, bayes.losses))))
    rows = [[next(found) for _ in bayes.losses] for _ in targets]
    if not isinstance(posterior, Approximation):
        intervals = [posterior.interval(target, level_of(inputs), kind=bayes.interval) for target in targets]
        rows = [[with_interval(estimate, ends) for estimate in row] for row, ends in zip(rows, intervals)]
    return rows, "" if posterior.message == Status.OK.message else f"{posterior.status}. {posterior.message}"


def _line(row: list[Estimate], footnotes: Footnotes, digits: int) -> list[str]:
    entries = [with_zeros(record_of(e)["value"], digits) + footnotes.of_status(e.status) for e in row]
    spread = with_zeros(row[0].stderr, digits)
    if spread == "-" and any(estimate.usable for estimate in row):
        spread += footnotes.mark(_NO_SPREAD)
    return [*entries, spread, interval_text(row[0].lower, row[0].upper, digits)]


def _bayes(
    inputs: Inputs,
    bayes: BayesSettings,
    family: Family,
    samples: Mapping[str, Sample],
    targets: Mapping[str, Target],
) -> Content:
    data, footnotes = inputs["data"], Footnotes()
    groups, warnings = [], []
    records: list[dict[str, Any]] = []
    for label, sample in samples.items():
        rows, warning = _estimates(inputs, bayes, family, sample, list(targets.values()))
        lines = [
            ["", target_name(target, family.parameters), *_line(row, footnotes, inputs["digits"])]
            for target, row in zip(targets, rows)
        ]
        is_doubted = warning and all(estimate.usable for row in rows for estimate in row)
        lines[0][0] = label + (footnotes.mark(warning.removeprefix("ok. ")) if is_doubted else "")
        groups.append(lines)
        records += [{"sample": label, "loss": e.loss, **record_of(e)} for row in rows for e in row]
        warnings += [f"{label}: {warning}"] if warning else []
    kind = "HPD" if bayes.interval == "hpd" else "equal-tailed"
    header = [
        "Sample",
        "Quantity",
        *map(loss_name, bayes.losses),
        "s.d.",
        f"{100 * level_of(inputs):g}% interval",
    ]
    notes = [f"Prior: {bayes.prior.label}. The s.d. and the {kind} interval are those of the posterior."]
    errors = [
        abs(r["error"] / r["value"])
        for r in records
        if r["value"] and math.isfinite(r.get("error", math.nan))
    ]
    if errors and bayes.method.random:
        notes.append(f"The largest Monte Carlo s.e. is {100 * max(errors):.2g}% of its estimate.")
    numbers = {"sd" if key == "stderr" else key: values for key, values in as_columns(records).items()}
    title = f"{data.name}: Bayes estimates for the {family.name} distribution, under each loss."
    table = TextTable(title, [header], groups, 2, [*notes, *footnotes.notes], numbers)
    return Content([TableBlock.of(f"{data.slug}-bayes", table)], [_fact(bayes, inputs["seed"])], warnings)


def bayes(inputs: Inputs, places: Places) -> Job:
    data, family = inputs["data"], family_of(inputs, places)
    settings, (sample, _) = bayes_of(inputs, family, places), sample_of(data, places)
    samples = {"All data": sample, **samples_under_tests(data, sample, inputs["seed"], places)}
    for each in samples.values():
        with under(f"{data.key}: prior"):
            bind_prior(family, each, settings.prior)[0].on_support()
    work = functools.partial(_bayes, inputs, settings, family, samples, targets_of(inputs, family, places))
    return Job([f"{data.slug}-bayes"], work)
