"""Bayes estimates from one data set, and from what each life test leaves of it."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.inference.analysis import with_interval, with_spreads
from gexp_jax.inference.bayes.machinery.approximation import Approximation
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.results import Estimate
from gexp_jax.model.density import bind_prior
from gexp_jax.model.losses import as_loss
from gexp_jax.model.targets.target import Target
from gexp_jax.paper.contents import Content, Job, TableBlock
from gexp_jax.paper.outline import Places
from gexp_jax.paper.parts.estimate_records import record_of
from gexp_jax.paper.parts.paper_samples import sample_of, samples_under_tests
from gexp_jax.paper.parts.settings import BayesSettings, Inputs, bayes_of, family_of, level_of, targets_of
from gexp_jax.report.footnotes import Footnotes
from gexp_jax.report.paper_names import loss_name, target_name
from gexp_jax.report.tables.number_formats import interval_text, percent, with_zeros
from gexp_jax.report.tables.table_model import TextTable, as_columns, labelled_group
from gexp_jax.report.tables.typeset import as_latex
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
_INTERVALS = {"hpd": "HPD", "equal_tailed": "equal-tailed"}
_NO_SD = "The posterior s.d. is infinite, or could not be computed."


def _on_the_sampler(settings: BayesSettings, seed: int) -> str:
    options = {**settings.method.with_defaults({}), **settings.options}
    counts = ", ".join(
        f"{options[key]} {words}" for key, words in _SETTINGS_OF_SAMPLERS.items() if key in options
    )
    if "chains" in options:
        counts += " for each chain"
    return f"The sampler took {counts}, with the seed {seed}."


def _fact(settings: BayesSettings, seed: int) -> str:
    method, prior = _METHODS[settings.method.name], settings.prior.label
    sentences = [f"The Bayes estimates for the data are by {method}, under the prior {prior}."]
    if prior in _PRIORS:
        sentences.append(_PRIORS[prior])
    if settings.method.random:
        sentences.append(_on_the_sampler(settings, seed))
    sentences.append("Each posterior expectation was checked numerically to be finite.")
    return as_latex(" ".join(sentences))


def _posterior(settings: BayesSettings, family: Family, sample: Sample, seed: int) -> Posterior:
    options = dict(settings.options)
    if settings.method.random:
        options["key"] = seed
    return settings.method(family, sample, prior=settings.prior, **options)


def _estimates(
    posterior: Posterior, settings: BayesSettings, targets: list[Target], level: float
) -> list[list[Estimate]]:
    """For each target, its estimate under each loss. An approximation gives no credible interval."""
    found = iter(with_spreads(posterior, targets, list(map(as_loss, settings.losses))))
    by_target = [[next(found) for _ in settings.losses] for _ in targets]
    if isinstance(posterior, Approximation):
        return by_target
    intervals = [posterior.interval(target, level, kind=settings.interval) for target in targets]
    return [[with_interval(e, interval) for e in by_loss] for by_loss, interval in zip(by_target, intervals)]


def _entries(by_loss: Sequence[Estimate], footnotes: Footnotes, digits: int) -> list[str]:
    """The estimates of one target, then the s.d. and the interval, which are the same under every loss."""
    values = [with_zeros(record_of(e)["value"], digits) + footnotes.of_status(e.status) for e in by_loss]
    first = by_loss[0]
    sd = with_zeros(first.stderr, digits)
    if sd == "-" and any(estimate.usable for estimate in by_loss):
        sd += footnotes.mark(_NO_SD)
    return [*values, sd, interval_text(first.lower, first.upper, digits)]


def _notes(settings: BayesSettings, records: Sequence[Mapping[str, Any]]) -> list[str]:
    kind = _INTERVALS[settings.interval]
    notes = [f"Prior: {settings.prior.label}. The s.d. and the {kind} interval are those of the posterior."]
    relative_errors = [
        abs(record["error"] / record["value"])
        for record in records
        if record["value"] and math.isfinite(record.get("error", math.nan))
    ]
    if relative_errors and settings.method.random:
        notes.append(f"The largest Monte Carlo s.e. is {100 * max(relative_errors):.2g}% of its estimate.")
    return notes


def _bayes(
    inputs: Inputs,
    settings: BayesSettings,
    family: Family,
    samples: Mapping[str, Sample],
    targets: Mapping[str, Target],
) -> Content:
    data, level = inputs["data"], level_of(inputs)
    footnotes = Footnotes()
    groups, warnings = [], []
    records: list[dict[str, Any]] = []
    for label, sample in samples.items():
        posterior = _posterior(settings, family, sample, inputs["seed"])
        by_target = _estimates(posterior, settings, list(targets.values()), level)
        estimates = [estimate for by_loss in by_target for estimate in by_loss]
        lines = [
            [target_name(target, family.parameters), *_entries(by_loss, footnotes, inputs["digits"])]
            for target, by_loss in zip(targets, by_target)
        ]
        mark = ""
        if posterior.message != Status.OK.message:
            warning = f"{posterior.status}. {posterior.message}"
            warnings.append(f"{label}: {warning}")
            if all(estimate.usable for estimate in estimates):  # else the entries have marks of their own
                mark = footnotes.mark(warning.removeprefix("ok. "))
        groups.append(labelled_group(label + mark, lines))
        records += [{"sample": label, "loss": estimate.loss, **record_of(estimate)} for estimate in estimates]

    renamed = {"stderr": "sd"}
    table = TextTable(
        title=f"{data.name}: Bayes estimates for the {family.name} distribution, under each loss.",
        header=[
            ["Sample", "Quantity", *map(loss_name, settings.losses), "s.d.", f"{percent(level)} interval"]
        ],
        groups=groups,
        stubs=2,
        notes=[*_notes(settings, records), *footnotes.notes],
        numbers={renamed.get(key, key): values for key, values in as_columns(records).items()},
    )
    return Content([TableBlock.of(f"{data.slug}-bayes", table)], [_fact(settings, inputs["seed"])], warnings)


def bayes(inputs: Inputs, places: Places) -> Job:
    data = inputs["data"]
    family = family_of(inputs, places)
    settings = bayes_of(inputs, family, places)
    complete, _ = sample_of(data, places)
    samples = {"All data": complete, **samples_under_tests(data, complete, inputs["seed"], places)}
    for sample in samples.values():
        with under(f"{data.key}: prior"):
            bind_prior(family, sample, settings.prior)[0].on_support()  # refuses a prior that does not suit
    work = functools.partial(_bayes, inputs, settings, family, samples, targets_of(inputs, family, places))
    return Job([f"{data.slug}-bayes"], work)
