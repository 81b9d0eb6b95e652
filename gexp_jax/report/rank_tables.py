"""The table of a study's methods, ranked in each cell and overall."""

from collections.abc import Sequence

from gexp_jax.errors import SpecificationError
from gexp_jax.report.paper_names import abbreviations, measure_name, target_name
from gexp_jax.report.study_labels import cell_labels, estimator_header
from gexp_jax.report.tables.table_model import TextTable
from gexp_jax.report.tables.typeset import joined_text, sentence
from gexp_jax.studies.summary.method_ranks import MethodRanks


def _notes(ranks: MethodRanks, shared: Sequence[str]) -> list[str]:
    parameters = {name for cell in ranks.cells for name in cell["truth"]}
    targets = joined_text((target_name(target, parameters) for target in ranks.targets), ", ")
    measures = " and ".join(map(measure_name, ranks.measures))
    meaning = f"In brackets is the sum of a method's ranks by {measures}, over "
    notes: list[str] = [
        sentence(meaning, targets, ". The overall rank is by the sum of the ranks above. Ties share ranks.")
    ]
    if shared:
        notes.append(sentence("Setting: ", joined_text(shared, "; "), "."))
    if ranks.has_failures:
        notes.append("Failed replicates are left out, so the methods are not all judged on the same samples.")
    return notes + abbreviations(contender.method for contender in ranks.methods)


def rank_table(ranks: MethodRanks) -> TextTable:
    if not ranks.methods:
        raise SpecificationError("No method has the same loss for every target, so none can be ranked.")
    labels = cell_labels(ranks.cells)
    stubs = list(labels.columns)
    by_cell = ranks.by_cell

    groups = []
    for cell, sums in enumerate(ranks.sums):
        entries = [f"{rank:g} ({total:g})" for rank, total in zip(by_cell[cell], sums)]
        groups.append([[*labels.of_cell(cell), *entries]])
    blank = [""] * (len(stubs) - 1)
    totals = {"Sum": by_cell.sum(0), "Overall": ranks.overall}
    groups.append([[name, *blank, *(f"{value:g}" for value in values)] for name, values in totals.items()])

    priors = list(dict.fromkeys(contender.prior for contender in ranks.methods if contender.prior))
    return TextTable(
        title="Ranks of the methods in each cell and overall, where 1 is the best.",
        header=estimator_header(stubs, ranks.methods, priors),
        groups=groups,
        stubs=len(stubs),
        notes=_notes(ranks, labels.shared),
        numbers=ranks._columns(),
    )
