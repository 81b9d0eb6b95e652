"""Classical fits to one data set: the family against its rivals, and by each estimator."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gexp_jax.assess.comparison import Comparison, compare
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.families.family import Family
from gexp_jax.inference.frequentist.bootstrap import bootstrap
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.methods import MLE
from gexp_jax.inference.results import Estimate
from gexp_jax.model.binding import bind
from gexp_jax.model.targets.target import Target
from gexp_jax.paper.contents import Block, Content, FigureBlock, Job, TableBlock
from gexp_jax.paper.outline import Places
from gexp_jax.paper.parts.pdf_figures import MOST_CURVES, as_pdf
from gexp_jax.paper.parts.settings import (
    Inputs,
    family_of,
    level_of,
    methods_of,
    rivals_of,
    sample_of,
    targets_of,
)
from gexp_jax.report.comparison_tables import criteria_table, estimates_table, tests_of
from gexp_jax.report.figures import lifetimes
from gexp_jax.report.footnotes import Footnotes, caveats_of
from gexp_jax.report.paper_names import abbreviations, method_name, target_name
from gexp_jax.report.tables.table_model import TextTable, as_columns, sentence, with_zeros
from gexp_jax.status import Status
from gexp_jax.studies.design.design_values import under
from gexp_jax.studies.design.estimators import ChosenMethod

ON_LIKELIHOOD = (
    "For the data, each likelihood was searched for its global maximum. Standard errors are from the "
    "observed information. Intervals are Wald's on the log scale for a positive quantity, and on the logit "
    "scale for a bounded one."
)
_ON_DISTANCES = (
    "KS is the Kolmogorov-Smirnov distance, and HQIC the criterion of Hannan and Quinn (1979). For complete "
    "data, $W^*$ and $A^*$ are the Cram\\'er-von Mises and Anderson-Darling statistics of Chen and "
    "Balakrishnan (1995)."
)


def _curves(
    comparison: Comparison, families: Sequence[Family], sample: Sample, name: str
) -> tuple[str, bytes]:
    """The family, and the best of its rivals. A fit that has no estimate is not drawn."""
    usable = [row for row in comparison if row.rank]
    drawn = sorted(usable, key=lambda row: row.family != families[0].name)[:MOST_CURVES]
    if not drawn:
        raise DataError("No family has an estimate.")
    by_name = {family.name: family for family in families}
    curves = {row.family: row.fit or by_name[row.family] for row in drawn}
    survival = functools.partial(lifetimes.survival, curves, data=sample, level=None)
    pdf = as_pdf([functools.partial(lifetimes.density, curves, data=sample), survival])
    left_out = [row.family for row in comparison if row.family not in curves]
    remark = f" Not drawn: {', '.join(left_out)}." if left_out else ""
    return f"{name}: fitted densities (left) and survival functions (right), over the data.{remark}", pdf


def _titled(table: TextTable, name: str) -> TextTable:
    return table._replace(title=f"{name}: {table.title[0].lower()}{table.title[1:]}")


def _comparison(inputs: Inputs, families: Sequence[Family], sample: Sample) -> Content:
    data, digits, seed = inputs["data"], inputs["digits"], inputs["seed"]
    ranking = compare(list(families), sample)
    tests = tests_of(ranking, sample, inputs["bootstrap"], seed)
    blocks: list[Block] = [
        TableBlock.of(
            f"{data.slug}-estimates", _titled(estimates_table(ranking, digits, level_of(inputs)), data.name)
        ),
        TableBlock.of(f"{data.slug}-comparison", _titled(criteria_table(ranking, tests, digits), data.name)),
    ]
    facts = [ON_LIKELIHOOD, _ON_DISTANCES]
    if inputs["bootstrap"] and tests:
        facts.append(
            f"Each bootstrap $p$-value is from {inputs['bootstrap']} replicates, with the seed {seed}."
        )
    warnings = [f"{row.family}: {row.status}. {row.message}" for row in ranking if row.status != Status.OK]
    try:
        blocks.append(FigureBlock(f"{data.slug}-curves", *_curves(ranking, families, sample, data.name)))
    except DataError as error:
        warnings.append(f"There is no figure of the fitted curves. {error}")
    return Content(blocks, facts, warnings)


def comparison(inputs: Inputs, places: Places) -> Job:
    data, families = inputs["data"], [family_of(inputs, places), *rivals_of(inputs, places)]
    sample, _ = sample_of(data, places)
    for family in families:
        with under(f"{data.key}: {family.name}"):
            bind(family, sample)
    names = [f"{data.slug}-{name}" for name in ("estimates", "comparison", "curves")]
    return Job(names, functools.partial(_comparison, inputs, families, sample))


def record_of(estimate: Estimate) -> dict[str, Any]:
    """For CSV. An estimate that may not be used has no numbers."""
    fields = {key: getattr(estimate, key) for key in ("value", "stderr", "lower", "upper", "error")}
    numbers = {key: float(x) if estimate.usable else math.nan for key, x in fields.items() if x is not None}
    return {"target": estimate.target, **numbers, "status": str(estimate.status)}


def _with_errors(fit: Fit, targets: list[Target], inputs: Inputs) -> Iterator[tuple[Estimate, str]]:
    """Each estimate, and why it has no standard error if too many of its resamples failed."""
    estimates = fit.estimates(targets, level=level_of(inputs))
    if fit._has_errors or fit.status not in (Status.OK, Status.BOUNDARY):
        yield from ((estimate, "") for estimate in estimates)
        return
    resamples = bootstrap(fit, key=inputs["seed"], replicates=inputs["resamples"])
    for estimate, resampled in zip(estimates, resamples.estimates(targets, level=level_of(inputs))):
        if resampled.usable or not estimate.usable:
            yield replace(resampled, note=""), ""
        else:
            yield estimate, f"No standard error: {resampled.note or 'the bootstrap failed.'}"


def _method_marks(chosen: ChosenMethod, fit: Fit, footnotes: Footnotes) -> str:
    if chosen.method is MLE:
        return "".join(map(footnotes.mark, caveats_of(fit)))
    if chosen.method.name == "moments" and fit.status in (Status.UNDEFINED, Status.NO_FINITE_MAXIMUM):
        return footnotes.mark("No solution of the equations of moments was found.")
    return footnotes.of_status(fit.status)


def _estimators(
    inputs: Inputs,
    family: Family,
    sample: Sample,
    methods: Sequence[ChosenMethod],
    targets: Mapping[str, Target],
) -> Content:
    data, digits, footnotes = inputs["data"], inputs["digits"], Footnotes()
    rows, records = [], []
    for chosen in methods:
        fit = chosen.method(family, sample, **chosen.options)
        row: list[str] = [sentence(method_name(chosen.label), _method_marks(chosen, fit, footnotes))]
        for estimate, doubt in _with_errors(fit, list(targets.values()), inputs):
            record = record_of(estimate)
            error = "" if math.isnan(record["stderr"]) else f" ({with_zeros(record['stderr'], digits - 1)})"
            mark = footnotes.mark(doubt) if doubt else ""
            if estimate.status != fit.status:
                mark += footnotes.of_status(estimate.status)
            row.append(with_zeros(record["value"], digits) + error + mark)
            records.append({"method": chosen.label, **record})
        rows.append(row)
    header = ["Method", *(target_name(label, family.parameters) for label in targets)]
    title = f"{data.name}: estimates (standard errors) for the {family.name} distribution, by each method."
    notes = [*abbreviations(chosen.label for chosen in methods), *footnotes.notes]
    table = TextTable.of_rows(title, header, rows, 1, notes, as_columns(records))
    return Content([TableBlock.of(f"{data.slug}-methods", table)], list(_facts(methods, inputs)))


def _facts(methods: Sequence[ChosenMethod], inputs: Inputs) -> Iterator[str]:
    names = {chosen.method.name for chosen in methods}
    if "spacings" in names:
        yield "The standard errors of maximum product of spacings are from the curvature of that product."
    if names & {"minimum_distance", "moments"}:
        yield (
            "The standard errors of estimates by distances and moments are from a nonparametric bootstrap of "
            f"{inputs['resamples']} resamples, with the seed {inputs['seed']}."
        )


def estimators(inputs: Inputs, places: Places) -> Job:
    data, family, methods = inputs["data"], family_of(inputs, places), methods_of(inputs, places)
    sample, _ = sample_of(data, places)
    for chosen in methods:
        with under(f"{data.key}: methods: {chosen.label}"):
            chosen.method.check_suits(family, sample, chosen.options)
    work = functools.partial(_estimators, inputs, family, sample, methods, targets_of(inputs, family, places))
    return Job([f"{data.slug}-methods"], work)
