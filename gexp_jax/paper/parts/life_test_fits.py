"""Life tests run on a complete data set: the samples that they leave, and the fits to those."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.inference.frequentist.mle import mle
from gexp_jax.model.binding import bind
from gexp_jax.model.targets.target import Target
from gexp_jax.paper.contents import Content, Job, TableBlock
from gexp_jax.paper.outline import Places
from gexp_jax.paper.parts.fits import ON_LIKELIHOOD, record_of
from gexp_jax.paper.parts.settings import (
    Inputs,
    family_of,
    level_of,
    sample_of,
    samples_under_tests,
    targets_of,
)
from gexp_jax.report.comparison_tables import interval_text
from gexp_jax.report.footnotes import Footnotes, caveats_of
from gexp_jax.report.paper_names import scheme_name, target_name
from gexp_jax.report.tables.table_model import TextTable, as_columns, number, sentence, with_zeros
from gexp_jax.studies.design.cells import describe_scheme
from gexp_jax.studies.design.design_values import under
from gexp_jax.studies.summary.study_result import scheme_label

Samples = Mapping[str, Sample]

_TIMES_IN_LINE = 10
_MOST_TIMES = 200  # of one sample in print; the CSV file has all


def _plans(samples: Samples) -> list[str]:
    return [
        sentence(
            f"{label} is ",
            scheme_name(scheme_label(describe_scheme(sample.scheme))),
            f", and leaves {sample.describe()}.",
        )
        for label, sample in samples.items()
    ]


def _samples_table(name: str, samples: Samples) -> TextTable:
    groups, records, notes = [], [], _plans(samples)
    for label, sample in samples.items():
        times = [number(time, 8) for time in np.sort(sample.times)[:_MOST_TIMES]] or ["-"]
        times += [""] * (-len(times) % _TIMES_IN_LINE)
        lines = [
            ["", *times[first : first + _TIMES_IN_LINE]] for first in range(0, len(times), _TIMES_IN_LINE)
        ]
        lines[0][0] = label
        groups.append(lines)
        columns = sample.table()
        records += [{"sample": label, **dict(zip(columns, row))} for row in zip(*columns.values())]
        if sample.failures > _MOST_TIMES:
            notes.append(f"Only the first {_MOST_TIMES} failures of {label} are listed.")
    header = ["Sample", "Times", *[""] * (_TIMES_IN_LINE - 1)]
    title = f"{name}: the failure times that each life test sees, in order along the lines."
    return TextTable(title, [header], groups, 1, notes, as_columns(records))


def _estimates_table(
    inputs: Inputs, family: Family, samples: Samples, targets: Mapping[str, Target]
) -> TextTable:
    digits, level, footnotes = inputs["digits"], level_of(inputs), Footnotes()
    groups, records = [], []
    for label, sample in samples.items():
        fit, lines = mle(family, sample), []
        marks = "".join(map(footnotes.mark, caveats_of(fit)))
        for target, estimate in zip(targets, fit.estimates(list(targets.values()), level=level)):
            record = record_of(estimate)
            mark = "" if estimate.status == fit.status else footnotes.of_status(estimate.status)
            entries = [with_zeros(record["value"], digits) + mark, with_zeros(record["stderr"], digits)]
            ends = interval_text(record.get("lower", math.nan), record.get("upper"), digits)
            lines.append(["", target_name(target, family.parameters), *entries, ends])
            records.append({"sample": label, **record})
        lines[0][0] = label + marks
        groups.append(lines)
    header = ["Sample", "Quantity", "Estimate", "s.e.", f"{100 * level:g}% interval"]
    subject = f"maximum likelihood estimates for the {family.name} distribution"
    title = f"{inputs['data'].name}: {subject}, under each life test."
    return TextTable(title, [header], groups, 2, footnotes.notes, as_columns(records))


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
    samples = samples_under_tests(data, sample_of(data, places)[0], inputs["seed"], places)
    for sample in samples.values():
        with under(f"{data.key}: life_tests"):
            bind(family, sample)
    work = functools.partial(_life_tests, inputs, family, samples, targets_of(inputs, family, places))
    return Job([f"{data.slug}-samples", f"{data.slug}-life-tests"], work)
