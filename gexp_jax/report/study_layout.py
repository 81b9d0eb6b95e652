"""A study's rows as the papers print them: a table for each target, and a column for each estimator."""

import math
from collections.abc import Sequence

from gexp_jax.report import escaping
from gexp_jax.report.paper_names import capitalised, measure_name, target_name
from gexp_jax.report.study_labels import cell_labels, estimator_header
from gexp_jax.report.study_notes import STATUS_LETTERS, study_notes
from gexp_jax.report.tables.number_formats import decimals
from gexp_jax.report.tables.table_model import Line, TextTable
from gexp_jax.report.tables.typeset import Typeset, as_latex, joined_text, sentence
from gexp_jax.studies.summary.method_ranks import Contender
from gexp_jax.studies.summary.study_result import StudyResult
from gexp_jax.studies.summary.study_rows import Row, as_shown, flat_columns, rests_on_outliers

_MARKS = {"outlier_dominated": "†", "does_not_exist": "‡", "improper": "‡"}


def _bracketed(parts: Sequence[str]) -> str:
    """The first part, with any others in brackets after it."""
    first, *others = parts
    if not others:
        return first
    return f"{first} ({', '.join(others)})"


def _entry(row: Row, measures: Sequence[str], digits: int) -> str:
    marks = dict.fromkeys(_MARKS[flag] for flag in row["flags"])
    return _bracketed([decimals(row[measure], digits) for measure in measures]) + "".join(marks)


def _robust_entry(row: Row, is_relative: bool, digits: int) -> str:
    """The median and a robust spread, which stand below an entry that rests on outliers."""
    if not rests_on_outliers(row):
        return ""
    median, spread = row["median"], row["median_abs_error"]
    if math.isnan(spread):  # the true value is not known
        spread = row["robust_se"]
    if is_relative:
        median, spread = median / row["true_value"], spread / abs(row["true_value"])
    return _bracketed([decimals(median, digits), decimals(spread, digits)])


def _failures(row: Row) -> str:
    counts = row["statuses"]
    return " ".join(
        f"{counts[status]}{letter}" for status, letter in STATUS_LETTERS.items() if status in counts
    )


def _extra_lines(rows: Sequence[Row], is_relative: bool, digits: int) -> dict[str, list[str]]:
    """What stands below the entries of one cell, by its label. Usually there is nothing."""
    lines = {
        "median": [_robust_entry(row, is_relative, digits) for row in rows],
        "failed": [_failures(row) for row in rows],
    }
    return {label: entries for label, entries in lines.items() if any(entries)}


def _name_of_target(result: StudyResult, row: Row) -> str:
    parameters = row["truth"] or result.manifest["design"]["shared"]
    return target_name(row["target"], parameters)


def _shared_truth(result: StudyResult, rows: Sequence[Row]) -> list[str]:
    """A phrase with the true value of a target that is not a parameter, if all cells have the same."""
    first = rows[0]
    is_parameter = first["target"] in first["truth"]
    is_shared = all(row["true_value"] == first["true_value"] for row in rows)
    if is_parameter or not is_shared or first["true_value"] is None:
        return []
    return [sentence("true ", _name_of_target(result, first), f" = {first['true_value']:.6g}")]


def _title(result: StudyResult, row: Row, measures: Sequence[str], shared: Sequence[str]) -> Typeset:
    """It is short for a terminal, and a sentence in LaTeX."""
    design = result.manifest["design"]
    model = design["family"]
    if design["generator"] != design["family"]:
        model += f" fitted to data from {design['generator']}"
    setting = joined_text([model, *shared, f"{row['replicates']} replicates"], "; ")
    shown = _bracketed([measure_name(measure) for measure in measures])
    subject = f"{escaping.latex(capitalised(shown))} of the estimates"
    caption = f"{subject} of {as_latex(_name_of_target(result, row))}: {setting.latex}."
    return Typeset(f"{row['target']}: {shown}. {setting}.", caption)


def _panel(
    result: StudyResult, grid: Sequence[Sequence[Row]], measures: Sequence[str], digits: int
) -> TextTable:
    """The table of one target. `grid` has, for each cell, the row of each estimator."""
    manifest = result.manifest
    rows = [row for of_cell in grid for row in of_cell]
    is_relative = measures[0].startswith("relative") and all(row["true_value"] for row in rows)
    labels = cell_labels([as_shown(cell) for cell in manifest["cells"]])
    extras = [_extra_lines(of_cell, is_relative, digits) for of_cell in grid]
    # The labels of the extra lines get a column of their own, so that none is read as a parameter's value.
    label_column = [""] if any(extras) else []

    groups: list[list[Line]] = []
    blank = [""] * len(labels.columns)
    for of_cell, extra_lines in zip(grid, extras):
        entries = [_entry(row, measures, digits) for row in of_cell]
        main_line = [*labels.of_cell(of_cell[0]["cell"]), *label_column, *entries]
        groups.append([main_line, *([*blank, label, *texts] for label, texts in extra_lines.items())])

    stubs = [*labels.columns, *label_column]
    return TextTable(
        title=_title(result, rows[0], measures, [*labels.shared, *_shared_truth(result, rows)]),
        header=estimator_header(stubs, [Contender.of(row) for row in grid[0]], manifest["design"]["prior"]),
        groups=groups,
        stubs=len(stubs),
        notes=study_notes(rows, manifest, measures, is_relative),
        numbers=flat_columns(rows),
    )


def panels(result: StudyResult, show: Sequence[str], digits: int) -> list[TextTable]:
    """A table for each target. A cell has a line of measures, then any robust measures and failures."""
    grids: dict[str, dict[int, list[Row]]] = {}
    for row in result.rows:
        grids.setdefault(row["target"], {}).setdefault(row["cell"], []).append(row)
    return [_panel(result, list(grid.values()), show, digits) for grid in grids.values()]
