"""A data set before any fit: its summary, and its total time on test."""

import functools
import math

from gexp_jax.assess.descriptive import describe_sample
from gexp_jax.data import bundled_data
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.paper.contents import Block, Content, FigureBlock, Job, Passage, TableBlock
from gexp_jax.paper.outline import Places
from gexp_jax.paper.paper_file import DataSet
from gexp_jax.paper.parts.paper_samples import is_bundled, sample_of
from gexp_jax.paper.parts.pdf_figures import as_pdf
from gexp_jax.paper.parts.settings import Inputs
from gexp_jax.report.figures.diagnostics import ttt
from gexp_jax.report.tables.number_formats import number, with_zeros
from gexp_jax.report.tables.table_model import TextTable, as_columns
from gexp_jax.report.tables.typeset import Typeset, as_latex

_COUNTS = {"n": Typeset("n", "$n$"), "failures": "Failures", "censored": "Censored"}
_HEADINGS = {
    **_COUNTS,
    "minimum": "Min.",
    "lower_quartile": Typeset("Q1", "$Q_1$"),
    "median": "Median",
    "upper_quartile": Typeset("Q3", "$Q_3$"),
    "maximum": "Max.",
    "mean": "Mean",
    "sd": "s.d.",
    "skewness": "Skewness",
    "kurtosis": "Kurtosis",
}


def _entry(statistic: str, value: float, digits: int) -> str:
    if statistic in _COUNTS:
        return number(value, 10)
    return with_zeros(value, digits)


def _table(data: DataSet, sample: Sample, digits: int) -> TextTable:
    found = describe_sample(sample)
    row = [_entry(statistic, value, digits) for statistic, value in found.items()]
    notes = []
    if "censored" in found and "median" in found:
        notes.append(
            "The quartiles are those of the Kaplan-Meier curve, and the extremes include censored times."
        )
    if any(map(math.isnan, found.values())):
        notes.append("A dash marks a statistic that these data do not determine.")
    header = [_HEADINGS[key] for key in found]
    title = f"{data.name}: summary of the data."
    return TextTable.of_rows(title, header, [row], notes=notes, numbers=as_columns([found]))


def _summary(data: DataSet, sample: Sample, source: str, remarks: list[str], digits: int) -> Content:
    opening = as_latex(f"The sample has {sample.describe()}. {source}".strip())
    blocks: list[Block] = [Passage(f"{data.slug}-data", opening)]
    blocks.append(TableBlock.of(f"{data.slug}-summary", _table(data, sample, digits)))
    try:
        pdf = as_pdf([functools.partial(ttt, sample)])
    except DataError as error:
        return Content(blocks, warnings=[*remarks, f"There is no TTT plot. {error}"])
    caption = f"{data.name}: scaled total time on test (Aarset, 1987). A constant hazard gives the diagonal."
    return Content([*blocks, FigureBlock(f"{data.slug}-ttt", caption, pdf)], warnings=remarks)


def summary(inputs: Inputs, places: Places) -> Job:
    data = inputs["data"]
    sample, remarks = sample_of(data, places)
    source = ""
    if is_bundled(data, places):
        source = bundled_data.source(data.file)
    names = [f"{data.slug}-summary", f"{data.slug}-ttt"]
    return Job(names, functools.partial(_summary, data, sample, source, remarks, inputs["digits"]))
