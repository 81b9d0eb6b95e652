"""Each row's group or cause, from a sample's covariates."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from gexp_jax.data.covariates import ROW, SAMPLE, Covariates, Factor, aligned, as_column, labels_of
from gexp_jax.data.levels import loose_spelling, text_of
from gexp_jax.data.reading.frames import as_sample
from gexp_jax.data.rows import KINDS, Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.constructors import Complete
from gexp_jax.data.schemes.other_designs import by_group
from gexp_jax.errors import DataError, suggest
from gexp_jax.families.definition import Selector
from gexp_jax.numerics.pytree import Array

_UNKNOWN = ("0", "unknown", "masked", "?")


def column_named(table: Covariates | None, name: str) -> Any:
    names = [key for key in table or {} if key not in (ROW, SAMPLE)]
    if table is None or name not in names:
        known = (
            suggest(name, names) if names else "Give a DataFrame or a file, or Sample(..., covariates=...)."
        )
        raise DataError(f"The data have no covariate {name!r}. {known}")
    return table[name]


def row_fault(table: Covariates, wrong: Array, problem: str) -> DataError:
    """The error for the first of the rows that are marked."""
    if ROW not in table:
        return DataError(f"In the covariates, {problem}")
    rows = np.unique(np.broadcast_to(np.asarray(table[ROW]), np.shape(wrong))[wrong])
    return DataError(
        f"In row {int(rows.min())}, {problem}" + f" {len(rows) - 1} more rows are like it." * (len(rows) > 1)
    )


def selected(selector: Selector, table: Covariates | None, matters: Array = True) -> Factor:
    """The selector's column among its own levels. Only the rows that matter are checked."""
    column = column_named(table, selector.column)
    if isinstance(column, Factor) and column.levels == selector.levels and selector.are_causes:
        return column
    if not isinstance(column, Factor):
        found, codes = np.unique(np.nan_to_num(np.asarray(column)), return_inverse=True)
        column = Factor(codes.reshape(np.shape(column)), tuple(labels_of(found).tolist()))
    places = {str(j + 1): j for j in range(len(selector.levels))}
    places |= {loose_spelling(name): j for j, name in enumerate(selector.levels)}
    places |= {word: -1 for word in ("", *_UNKNOWN) if selector.are_causes and word not in places}
    exact = {name: j for j, name in enumerate(selector.levels)}  # two groups may differ only in case
    labels = [*map(text_of, column.levels), ""]
    known = [exact.get(label, places.get(loose_spelling(label), -2)) for label in labels]
    codes = np.array(known)[np.asarray(column.codes).astype(int)]
    wrong = (codes == -2) & matters
    if np.any(wrong):
        label = labels[int(np.asarray(column.codes)[wrong][0])]
        raise row_fault(
            table or {},
            wrong,
            f"{selector.column} is {label or 'missing'!r}. {suggest(label, selector.levels)}",
        )
    return Factor(np.maximum(codes, -1), selector.levels)


def with_selection(sample: Sample, selector: Selector | None) -> Sample:
    """With just the selector's column as its covariates."""
    if selector is None:
        return sample._with_covariates(lambda _: None)
    rows = {}
    for kind, own in sample.rows.items():
        if selector.are_causes and kind == "right":
            column = Factor(np.full(np.shape(own.time), -1), selector.levels)
        else:
            column = selected(
                selector, own.covariates, True if own.count is None or selector.are_causes else own.count > 0
            )
        rows[kind] = own._replace(covariates={selector.column: column})
    return Sample.of_rows(rows, sample.scheme)


def joined(samples: Mapping[Any, Any], column: str) -> Sample:
    """Several samples as one, with a covariate that names each unit's own."""
    parts = {str(level): as_sample(data).trimmed() for level, data in samples.items()}
    pieces = [(kind, level, rows) for level, sample in parts.items() for kind, rows in sample.rows.items()]
    tables = aligned(
        [{**(r.covariates or {}), column: as_column([level] * len(r.time))} for _, level, r in pieces]
    )
    rows: dict[str, list[Rows]] = {kind: [] for kind in KINDS}
    for (kind, _, own), table in zip(pieces, tables):
        entry, cutoff = (
            value + 0 * own.time if x is None else x for x, value in ((own.entry, 0), (own.cutoff, np.inf))
        )
        rows[kind].append(Rows(own.time, own.weights, own.upper, entry, cutoff, table))
    whole = {kind: jax.tree.map(lambda *x: np.concatenate(x), *own) for kind, own in rows.items() if own}
    plain = lambda sample: Complete() if set(sample.rows) == {"exact"} and not sample.is_truncated else None
    schemes: Any = {level: sample.scheme or plain(sample) for level, sample in parts.items()}
    known = all(schemes.values()) and set(schemes.values()) != {Complete()}
    return Sample.of_rows(whole, by_group(column, schemes) if known else None).trimmed()
