"""Finding a covariate among a sample's columns, and naming the row in which one is wrong."""

import numpy as np

from gexp_jax.data.covariates import ROW, SAMPLE, Covariates, Factor, labels_of
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, suggest
from gexp_jax.model.terms import Term
from gexp_jax.numerics.arrays import Array


def covariate_table(rows: Rows | Term) -> Covariates:
    """The covariates of some rows. The table is empty if they have none."""
    if rows.covariates is None:
        return {}
    return rows.covariates


def column_named(table: Covariates, name: str) -> Array | Factor:
    names = [key for key in table if key not in (ROW, SAMPLE)]
    if name in names:
        return table[name]
    advice = "Give a DataFrame or a file, or Sample(..., covariates=...)."
    if names:
        advice = suggest(name, names)
    raise DataError(f"The data have no covariate {name!r}. {advice}")


def numbers_named(table: Covariates, name: str) -> Array:
    """A column that the package itself has added, which is known to hold numbers."""
    column = table[name]
    assert not isinstance(column, Factor)
    return column


def place_in_batch(sample: Sample) -> Array:
    """The position of one sample in the batch from which a regression has learned."""
    rows = next(iter(sample.rows.values()))
    return numbers_named(covariate_table(rows), SAMPLE)[0]


def as_factor(column: Array | Factor) -> Factor:
    """The column as labels. Each distinct number becomes a level."""
    if isinstance(column, Factor):
        return Factor(np.asarray(column.codes).astype(int), column.levels)
    values, codes = np.unique(column, return_inverse=True)
    return Factor(codes.reshape(np.shape(column)), tuple(labels_of(values).tolist()))


def row_fault(table: Covariates, wrong: Array, problem: str) -> DataError:
    """The error that names the first of the rows that are marked as `wrong`."""
    if ROW not in table:
        return DataError(f"In the covariates, {problem}")
    rows = np.unique(np.broadcast_to(np.asarray(table[ROW]), np.shape(wrong))[wrong])
    message = f"In row {int(rows.min())}, {problem}"
    if len(rows) > 1:
        message += f" {len(rows) - 1} more rows are like it."
    return DataError(message)
