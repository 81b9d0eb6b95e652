"""The family fitted to one data set by each classical method."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.inference.frequentist.bootstrap import bootstrap
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.methods import MLE
from gexp_jax.inference.results import Estimate
from gexp_jax.model.targets.target import Target
from gexp_jax.paper.contents import Content, Job, TableBlock
from gexp_jax.paper.outline import Places
from gexp_jax.paper.parts.estimate_records import record_of
from gexp_jax.paper.parts.paper_samples import sample_of
from gexp_jax.paper.parts.settings import Inputs, family_of, level_of, methods_of, targets_of
from gexp_jax.report.footnotes import Footnotes, caveats_of
from gexp_jax.report.paper_names import abbreviations, method_name, target_name
from gexp_jax.report.tables.number_formats import with_zeros
from gexp_jax.report.tables.table_model import TextTable, as_columns
from gexp_jax.report.tables.typeset import sentence
from gexp_jax.status import Status
from gexp_jax.studies.design.design_values import under
from gexp_jax.studies.design.estimators import ChosenMethod


class _NotedEstimate(NamedTuple):
    """`note` says why the estimate has no standard error, if too many of its resamples failed."""

    estimate: Estimate
    note: str | None = None


def _with_standard_errors(fit: Fit, targets: list[Target], inputs: Inputs) -> list[_NotedEstimate]:
    """A method that gives no standard errors gets them from a bootstrap."""
    level = level_of(inputs)
    estimates = fit.estimates(targets, level=level)
    if fit._has_errors or fit.status not in (Status.OK, Status.BOUNDARY):
        return [_NotedEstimate(estimate) for estimate in estimates]
    resamples = bootstrap(fit, key=inputs["seed"], replicates=inputs["resamples"])
    found = []
    for estimate, resampled in zip(estimates, resamples.estimates(targets, level=level)):
        if resampled.usable or not estimate.usable:
            found.append(_NotedEstimate(replace(resampled, note="")))
        else:
            reason = resampled.note or "the bootstrap failed."
            found.append(_NotedEstimate(estimate, f"No standard error: {reason}"))
    return found


def _method_marks(chosen: ChosenMethod, fit: Fit, footnotes: Footnotes) -> str:
    if chosen.method is MLE:
        return footnotes.marks(caveats_of(fit))
    if chosen.method.name == "moments" and fit.status in (Status.UNDEFINED, Status.NO_FINITE_MAXIMUM):
        return footnotes.mark("No solution of the equations of moments was found.")
    return footnotes.of_status(fit.status)


def _entry(noted: _NotedEstimate, fit: Fit, footnotes: Footnotes, digits: int) -> str:
    record = record_of(noted.estimate)
    text = with_zeros(record["value"], digits)
    if not math.isnan(record["stderr"]):
        text += f" ({with_zeros(record['stderr'], digits - 1)})"
    if noted.note is not None:
        text += footnotes.mark(noted.note)
    if noted.estimate.status != fit.status:  # the fit's own status is marked on the method
        text += footnotes.of_status(noted.estimate.status)
    return text


def _facts(methods: Sequence[ChosenMethod], inputs: Inputs) -> Iterator[str]:
    names = {chosen.method.name for chosen in methods}
    if "spacings" in names:
        yield "The standard errors of maximum product of spacings are from the curvature of that product."
    if names & {"minimum_distance", "moments"}:
        yield (
            "The standard errors of estimates by distances and moments are from a nonparametric bootstrap of "
            f"{inputs['resamples']} resamples, with the seed {inputs['seed']}."
        )


def _estimators(
    inputs: Inputs,
    family: Family,
    sample: Sample,
    methods: Sequence[ChosenMethod],
    targets: Mapping[str, Target],
) -> Content:
    data = inputs["data"]
    footnotes = Footnotes()
    rows, records = [], []
    for chosen in methods:
        fit = chosen.method(family, sample, **chosen.options)
        label = sentence(method_name(chosen.label), _method_marks(chosen, fit, footnotes))
        estimates = _with_standard_errors(fit, list(targets.values()), inputs)
        rows.append([label, *(_entry(noted, fit, footnotes, inputs["digits"]) for noted in estimates)])
        records += [{"method": chosen.label, **record_of(noted.estimate)} for noted in estimates]
    header = ["Method", *(target_name(label, family.parameters) for label in targets)]
    title = f"{data.name}: estimates (standard errors) for the {family.name} distribution, by each method."
    notes = [*abbreviations(chosen.label for chosen in methods), *footnotes.notes]
    table = TextTable.of_rows(title, header, rows, notes=notes, numbers=as_columns(records))
    return Content([TableBlock.of(f"{data.slug}-methods", table)], list(_facts(methods, inputs)))


def estimators(inputs: Inputs, places: Places) -> Job:
    data = inputs["data"]
    family = family_of(inputs, places)
    methods = methods_of(inputs, places)
    sample, _ = sample_of(data, places)
    for chosen in methods:
        with under(f"{data.key}: methods: {chosen.label}"):
            chosen.method.check_suits(family, sample, chosen.options)
    work = functools.partial(_estimators, inputs, family, sample, methods, targets_of(inputs, family, places))
    return Job([f"{data.slug}-methods"], work)
