"""What a regression learns from its first data, and the design matrices that it then gives for a sample."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from gexp_jax.data.covariates import SAMPLE, Covariates
from gexp_jax.data.sample import Sample
from gexp_jax.model.covariate_columns import covariate_table, numbers_named
from gexp_jax.model.regression.column_moments import ColumnMoments
from gexp_jax.model.regression.design_matrix import LearnedFormula
from gexp_jax.numerics.pytree import is_traced


class Learned(NamedTuple):
    """What a regression has taken from its first data. Compiled code never reads it."""

    formulas: tuple[LearnedFormula, ...]
    moments: tuple[ColumnMoments, ...]
    samples: int  # the size of the batch that it learned from; 0 for a single sample

    @property
    def differs_by_sample(self) -> bool:
        """Whether the samples of that batch have different knots, centres or scales."""
        return any(formula.spec_of_sample is not None for formula in self.formulas)

    def knows_the_samples_of(self, sample: Sample) -> bool:
        """Whether these are samples of the batch that it learned from, or were drawn from them."""
        tables = [covariate_table(rows) for rows in sample.rows.values()]
        return all(
            SAMPLE in table and np.max(numbers_named(table, SAMPLE)) < self.samples for table in tables
        )

    def matrices(self, sample: Sample) -> list[np.ndarray]:
        """Each formula's design matrix. Its rows are the sample's, with the kinds one after another."""
        return [_matrix(formula, sample) for formula in self.formulas]


class _RowWeights(NamedTuple):
    counts: np.ndarray
    teaches: np.ndarray  # whether a formula learns its knots, centres and scales from the row


def _row_weights(sample: Sample) -> _RowWeights:
    kinds = list(sample.rows.values())
    if not is_traced([rows.count for rows in kinds]):
        counts = np.concatenate([rows.weights for rows in kinds], -1)
        return _RowWeights(counts, counts > 0)
    # Where JAX traces the counts, every row is listed under every kind, so the first kind has them all.
    is_first_kind = np.concatenate([np.full(rows.time.shape, rows is kinds[0]) for rows in kinds], -1)
    return _RowWeights(np.ones(is_first_kind.shape), is_first_kind)


def _without_padding(table: Covariates, counts: np.ndarray) -> Covariates:
    """Replaces each row with a count of 0, which may come from another sample and lie outside the knots."""
    first_counted = np.argmax(counts > 0, -1, keepdims=True)
    rows = np.where(counts > 0, np.arange(counts.shape[-1]), first_counted)
    return jax.tree.map(lambda column: np.take_along_axis(column, rows, -1), table)


def _matrix(formula: LearnedFormula, sample: Sample) -> np.ndarray:
    table, counts = sample._columns(), _row_weights(sample).counts
    if formula.is_stateful:
        return formula.matrix(_without_padding(table, counts), counts.shape)
    return formula.matrix(table, counts.shape)


def _numbered(batch: Sample) -> Sample:
    """The batch with a covariate that holds the position of each row's sample."""
    kinds = {}
    for kind, rows in batch.rows.items():
        numbers = np.broadcast_to(np.arange(len(rows.time), dtype=np.int32)[:, None], rows.time.shape)
        kinds[kind] = rows._replace(covariates={**covariate_table(rows), SAMPLE: numbers})
    return Sample.of_rows(kinds, batch.scheme)


def unnumbered(sample: Sample) -> Sample:
    """The sample without the covariate that `learn` adds to a batch."""

    def without_numbers(table: Covariates | None) -> Covariates | None:
        if table is None:
            return None
        return {name: column for name, column in table.items() if name != SAMPLE}

    return sample._with_covariates(without_numbers)


def learn(texts: Iterable[str], sample: Sample) -> tuple[Learned, list[np.ndarray], Sample]:
    """What these formulas learn from a sample, their design matrices, and the sample, numbered if a batch."""
    counts, teaches = _row_weights(sample)
    table, samples = sample._columns(), 0
    if counts.ndim > 1:
        sample, samples = _numbered(sample), len(counts)
    formulas, matrices, moments = [], [], []
    for text in texts:
        formula, matrix = LearnedFormula.learn(text, table, teaches)
        if matrix is None:
            matrix = _matrix(formula, sample)
        formulas.append(formula)
        matrices.append(matrix)
        moments.append(ColumnMoments.of(matrix.reshape(counts.size, -1), counts.ravel(), formula.names))
    return Learned(tuple(formulas), tuple(moments), samples), matrices, sample
