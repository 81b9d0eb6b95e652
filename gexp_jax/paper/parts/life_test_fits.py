"""Life tests run on a complete data set: the samples that they leave, and the fits to those."""

import functools
from collections.abc import Mapping

import numpy as np

from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.inference.frequentist.mle import mle
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.results import Estimate
from gexp_jax.model.binding import bind
from gexp_jax.model.targets.target import Target
from gexp_jax.paper.contents import Content, Job, TableBlock
from gexp_jax.paper.outline import Places
from gexp_jax.paper.parts.estimate_records import record_of
from gexp_jax.paper.parts.fits import ON_LIKELIHOOD
from gexp_jax.paper.parts.paper_samples import sample_of, samples_under_tests
from gexp_jax.paper.parts.settings import Inputs, family_of, level_of, targets_of
from gexp_jax.report.footnotes import Footnotes, caveats_of
from gexp_jax.report.paper_names import scheme_name, target_name
from gexp_jax.report.tables.number_formats import interval_text, number, percent, with_zeros
from gexp_jax.report.tables.table_model import TextTable, as_columns, labelled_group
from gexp_jax.report.tables.typeset import sentence
from gexp_jax.studies.design.cells import describe_scheme
from gexp_jax.studies.design.design_values import under
from gexp_jax.studies.summary.study_rows import scheme_label

Samples = Mapping[str, Sample]

_TIMES_IN_LINE = 10
_MOST_TIMES = 200  # of one sample in print; the CSV file has all


def _note_on_test(label: str, sample: Sample) -> str:
    scheme = scheme_name(scheme_label(describe_scheme(sample.scheme)))
    return sentence(f"{label} is ", scheme, f", and leaves {sample.describe()}.")


def _lines_of_times(sample: Sample) -> list[list[str]]:
    times = [number(time, 8) for time in np.sort(sample.times)[:_MOST_TIMES]]
    if not times:
        times = ["-"]
    times += [""] * (-len(times) % _TIMES_IN_LINE)  # fills the last line
    return [times[first : first + _TIMES_IN_LINE] for first in range(0, len(times), _TIMES_IN_LINE)]


def _samples_table(name: str, samples: Samples) -> TextTable:
    groups, records = [], []
    notes = [_note_on_test(label, sample) for label, sample in samples.items()]
    for label, sample in samples.items():
        groups.append(labelled_group(label, _lines_of_times(sample)))
        columns = sample.table()
        records += [{"sample": label, **dict(zip(columns, row))} for row in zip(*columns.values())]
        if sample.failures > _MOST_TIMES:
            notes.append(f"Only the first {_MOST_TIMES} failures of {label} are listed.")
    header = ["Sample", "Times", *[""] * (_TIMES_IN_LINE - 1)]
    title = f"{name}: the failure times that each life test sees, in order along the lines."
    return TextTable(title, [header], groups, notes=notes, numbers=as_columns(records))


def _entries(estimate: Estimate, fit: Fit, footnotes: Footnotes, digits: int) -> list[str]:
    record = record_of(estimate)
    value = with_zeros(record["value"], digits)
    if estimate.status != fit.status:  # the fit's own status is marked on the sample
        value += footnotes.of_status(estimate.status)
    interval = interval_text(record.get("lower"), record.get("upper"), digits)
    return [value, with_zeros(record["stderr"], digits), interval]


def _estimates_table(
    inputs: Inputs, family: Family, samples: Samples, targets: Mapping[str, Target]
) -> TextTable:
    level = level_of(inputs)
    footnotes = Footnotes()
    groups, records = [], []
    for label, sample in samples.items():
        fit = mle(family, sample)
        marks = footnotes.marks(caveats_of(fit))
        estimates = fit.estimates(list(targets.values()), level=level)
        lines = [
            [target_name(target, family.parameters), *_entries(estimate, fit, footnotes, inputs["digits"])]
            for target, estimate in zip(targets, estimates)
        ]
        groups.append(labelled_group(label + marks, lines))
        records += [{"sample": label, **record_of(estimate)} for estimate in estimates]
    header = ["Sample", "Quantity", "Estimate", "s.e.", f"{percent(level)} interval"]
    subject = f"maximum likelihood estimates for the {family.name} distribution"
    title = f"{inputs['data'].name}: {subject}, under each life test."
    return TextTable(title, [header], groups, stubs=2, notes=footnotes.notes, numbers=as_columns(records))


def _life_tests(inputs: Inputs, family: Family, samples: Samples, targets: Mapping[str, Target]) -> Content:
    data = inputs["data"]
    blocks = [
        TableBlock.of(f"{data.slug}-samples", _samples_table(data.name, samples)),
        TableBlock.of(f"{data.slug}-life-tests", _estimates_table(inputs, family, samples, targets)),
    ]
    fact = (
        "Each life test was run on the complete data. Whatever it leaves to chance, such as which units are "
        f"withdrawn, was drawn with the seed {inputs['seed']}."
    )
    return Content(blocks, [ON_LIKELIHOOD, fact])


def life_tests(inputs: Inputs, places: Places) -> Job:
    data, family = inputs["data"], family_of(inputs, places)
    complete, _ = sample_of(data, places)
    samples = samples_under_tests(data, complete, inputs["seed"], places)
    for sample in samples.values():
        with under(f"{data.key}: life_tests"):
            bind(family, sample)  # refuses data that the family cannot have made
    work = functools.partial(_life_tests, inputs, family, samples, targets_of(inputs, family, places))
    return Job([f"{data.slug}-samples", f"{data.slug}-life-tests"], work)
