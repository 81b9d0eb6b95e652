"""Each row's group or cause, from a sample's covariates.

Under `gx.groups` and `gx.competing` one column, which the family's `Selector` names, says which of several
laws is behind each row.
"""

import numpy as np

from gexp_jax.data.covariates import Covariates, Factor
from gexp_jax.data.levels import loose_spelling, text_of
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.errors import suggest
from gexp_jax.families.definition import Selector
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.covariate_columns import as_factor, column_named, covariate_table, row_fault
from gexp_jax.model.known_values import require_known
from gexp_jax.numerics.arrays import Array

NOT_SELECTED = -1
"""The code of a row that has no known group or cause. It is a `Factor`'s code for a missing label."""

_UNKNOWN_CAUSES = ("", "0", "unknown", "masked", "?")


def cause_column_of(model: Parametric) -> str | None:
    """Under competing risks, the covariate that holds the cause of each failure."""
    selector = model.hints.selector
    if selector is None or not selector.are_causes:
        return None
    return selector.column


def _codes_of_labels(selector: Selector, labels: list[str]) -> dict[str, int]:
    """The position among the selector's levels of each of these labels that can be recognised."""
    by_spelling: dict[str, int] = {}
    if selector.are_causes:
        by_spelling |= dict.fromkeys(_UNKNOWN_CAUSES, NOT_SELECTED)
    by_spelling |= {str(code + 1): code for code in range(len(selector.levels))}
    by_spelling |= {loose_spelling(level): code for code, level in enumerate(selector.levels)}

    codes = {}
    for label in labels:
        if label in selector.levels:  # tried first, since two groups may differ only in case
            codes[label] = selector.levels.index(label)
        elif loose_spelling(label) in by_spelling:
            codes[label] = by_spelling[loose_spelling(label)]
    return codes


def selected(selector: Selector, table: Covariates, matters: Array | bool = True) -> Factor:
    """The selector's column, as a factor with the selector's levels. Only rows that matter are checked."""
    column = column_named(table, selector.column)
    if isinstance(column, Factor) and selector.are_causes and column.levels == selector.levels:
        return column
    require_known(f"The covariate {selector.column}", column)
    if not isinstance(column, Factor):
        column = as_factor(np.nan_to_num(np.asarray(column)))

    labels = [*map(text_of, column.levels), ""]  # a missing label has the code -1, so it comes last
    label_of_row = np.asarray(column.codes).astype(int)
    codes = _codes_of_labels(selector, labels)
    wrong = np.array([label not in codes for label in labels])[label_of_row] & matters
    if np.any(wrong):
        label = labels[label_of_row[wrong][0]]
        raise row_fault(table, wrong, _unknown_label(selector, label))
    return Factor(
        np.array([codes.get(label, NOT_SELECTED) for label in labels])[label_of_row], selector.levels
    )


def _unknown_label(selector: Selector, label: str) -> str:
    advice = suggest(label, selector.levels)
    if not label:
        return f"{selector.column} is 'missing'. {advice}"
    return f"{selector.column} is {label!r}. {advice}"


def _selected_for_kind(selector: Selector, kind: str, rows: Rows) -> Factor:
    if selector.are_causes and kind == "right":  # a unit that has not failed has no cause
        return Factor(np.full(np.shape(rows.time), NOT_SELECTED), selector.levels)
    if selector.are_causes or rows.count is None:
        return selected(selector, covariate_table(rows))
    return selected(selector, covariate_table(rows), matters=rows.count > 0)


def with_selection(sample: Sample, selector: Selector | None) -> Sample:
    """The sample with the selector's column as its only covariate."""
    if selector is None:
        return sample._with_covariates(lambda _: None)
    kinds = {
        kind: rows._replace(covariates={selector.column: _selected_for_kind(selector, kind, rows)})
        for kind, rows in sample.rows.items()
    }
    return Sample.of_rows(kinds, sample.scheme)
