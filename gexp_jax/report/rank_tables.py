"""The table of a study's methods, ranked in each cell and overall."""

from gexp_jax.errors import SpecificationError
from gexp_jax.report.paper_names import abbreviations, loss_name, method_name, target_name
from gexp_jax.report.study_layout import in_words, stub_columns
from gexp_jax.report.tables.table_model import TextTable, joined_text, sentence
from gexp_jax.studies.summary.method_ranks import MethodRanks


def rank_table(ranks: MethodRanks) -> TextTable:
    if not ranks.methods:
        raise SpecificationError("No method has the same loss for every target, so none can be ranked.")
    stubs, shared = stub_columns(ranks.cells)
    blank = [""] * len(stubs)
    methods, priors, losses = zip(*ranks.methods)
    header = [[*stubs, *map(method_name, methods)]]
    distinct_priors = [prior for prior in dict.fromkeys(priors) if prior]
    if len(distinct_priors) > 1:
        header.append([*blank, *(f"prior {distinct_priors.index(p) + 1}" if p else "" for p in priors)])
    if any(losses):
        header.append([*blank, *(loss_name(loss or "") for loss in losses)])
    by_cell, groups = ranks.by_cell, []
    for cell, sums in enumerate(ranks.sums):
        entries = [f"{rank:g} ({total:g})" for rank, total in zip(by_cell[cell], sums)]
        groups.append([[*(values[cell] for values in stubs.values()), *entries]])
    totals = {"Sum": by_cell.sum(0), "Overall": ranks.overall}
    groups.append(
        [[name, *blank[1:], *(f"{value:g}" for value in values)] for name, values in totals.items()]
    )

    parameters = {name for cell in ranks.cells for name in cell["truth"]}
    targets = joined_text((target_name(target, parameters) for target in ranks.targets), ", ")
    measures = " and ".join(map(in_words, ranks.measures))
    meaning = f"In brackets is the sum of a method's ranks by {measures}, over "
    notes: list[str] = [
        sentence(meaning, targets, ". The overall rank is by the sum of the ranks above. Ties share ranks.")
    ]
    if shared:
        notes.append(sentence("Setting: ", joined_text(shared, "; "), "."))
    if ranks.has_failures:
        notes.append("Failed replicates are left out, so the methods are not all judged on the same samples.")
    title = "Ranks of the methods in each cell and overall, where 1 is the best."
    return TextTable(title, header, groups, len(stubs), [*notes, *abbreviations(methods)], ranks._columns())
