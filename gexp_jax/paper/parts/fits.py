"""The family against its rivals on one data set, each fitted by maximum likelihood."""

import functools
from collections.abc import Sequence

from gexp_jax.assess.comparison import Comparison, compare
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.families.family import Family
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.model.binding import bind
from gexp_jax.paper.contents import Block, Content, FigureBlock, Job, TableBlock
from gexp_jax.paper.outline import Places
from gexp_jax.paper.paper_file import DataSet
from gexp_jax.paper.parts.paper_samples import sample_of
from gexp_jax.paper.parts.pdf_figures import MOST_CURVES, as_pdf
from gexp_jax.paper.parts.settings import Inputs, family_of, level_of, rivals_of
from gexp_jax.report.comparison_tables import criteria_table, estimates_table, tests_of
from gexp_jax.report.figures import lifetimes
from gexp_jax.report.tables.table_model import TextTable
from gexp_jax.status import Status
from gexp_jax.studies.design.design_values import under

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


def _curves(comparison: Comparison, families: Sequence[Family], sample: Sample, data: DataSet) -> FigureBlock:
    """The proposed family, which is the first, and the best of its rivals. A failed fit is not drawn."""
    ranked = [row for row in comparison if row.rank]
    if not ranked:
        raise DataError("No family has an estimate.")
    proposed_first = sorted(ranked, key=lambda row: row.family != families[0].name)
    by_name = {family.name: family for family in families}
    curves: dict[str, Fit | Family] = {}
    for row in proposed_first[:MOST_CURVES]:
        if row.fit is None:  # every parameter is fixed
            curves[row.family] = by_name[row.family]
        else:
            curves[row.family] = row.fit
    densities = functools.partial(lifetimes.density, curves, data=sample)
    survivals = functools.partial(lifetimes.survival, curves, data=sample, level=None)

    caption = f"{data.name}: fitted densities (left) and survival functions (right), over the data."
    left_out = [row.family for row in comparison if row.family not in curves]
    if left_out:
        caption += f" Not drawn: {', '.join(left_out)}."
    return FigureBlock(f"{data.slug}-curves", caption, as_pdf([densities, survivals]))


def _titled(table: TextTable, name: str) -> TextTable:
    return table._replace(title=f"{name}: {table.title[0].lower()}{table.title[1:]}")


def _comparison(inputs: Inputs, families: Sequence[Family], sample: Sample) -> Content:
    data, digits, seed = inputs["data"], inputs["digits"], inputs["seed"]
    ranking = compare(list(families), sample)
    tests = tests_of(ranking, sample, inputs["bootstrap"], seed)
    estimates = estimates_table(ranking, digits, level_of(inputs))
    criteria = criteria_table(ranking, tests, digits)
    blocks: list[Block] = [
        TableBlock.of(f"{data.slug}-estimates", _titled(estimates, data.name)),
        TableBlock.of(f"{data.slug}-comparison", _titled(criteria, data.name)),
    ]
    facts = [ON_LIKELIHOOD, _ON_DISTANCES]
    if inputs["bootstrap"] and tests:
        facts.append(
            f"Each bootstrap $p$-value is from {inputs['bootstrap']} replicates, with the seed {seed}."
        )
    warnings = [f"{row.family}: {row.status}. {row.message}" for row in ranking if row.status != Status.OK]
    try:
        blocks.append(_curves(ranking, families, sample, data))
    except DataError as error:
        warnings.append(f"There is no figure of the fitted curves. {error}")
    return Content(blocks, facts, warnings)


def comparison(inputs: Inputs, places: Places) -> Job:
    data = inputs["data"]
    families = [family_of(inputs, places), *rivals_of(inputs, places)]
    sample, _ = sample_of(data, places)
    for family in families:
        with under(f"{data.key}: {family.name}"):
            bind(family, sample)  # refuses data that the family cannot have made
    names = [f"{data.slug}-{name}" for name in ("estimates", "comparison", "curves")]
    return Job(names, functools.partial(_comparison, inputs, families, sample))
