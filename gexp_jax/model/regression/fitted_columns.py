"""What kind each covariate was when a model met its first data. Later values are read as that kind."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.data.covariates import Covariates, Factor, labels_of
from gexp_jax.data.levels import listed_levels, number_of, places_among, shown_level, text_of
from gexp_jax.data.reading.cell_values import is_marked, is_number
from gexp_jax.errors import DataError
from gexp_jax.model.covariate_columns import as_factor, column_named, row_fault
from gexp_jax.model.regression.formula_text import ParsedFormula
from gexp_jax.numerics.arrays import Array


def _is_missing(column: Array | Factor) -> np.ndarray:
    if isinstance(column, Factor):
        return np.asarray(column.codes) < 0
    return ~np.isfinite(column)


def _complete_column(table: Covariates, name: str) -> Array | Factor:
    column = column_named(table, name)
    missing = _is_missing(column)
    if np.any(missing):
        raise row_fault(table, missing, f"{name} is missing: give it, or leave the row out.")
    return column


def _reads_as_number(level: object) -> bool:
    return isinstance(level, str) and is_number(level) and not is_marked(level)


def _refuse_spoiled_numbers(table: Covariates, name: str, column: Factor) -> None:
    """Text that was meant as numbers would otherwise become a factor with a level for each."""
    is_numeric = np.array(list(map(_reads_as_number, column.levels)))[column.codes]
    is_mostly_numeric = 0.5 < is_numeric.mean() < 1
    if is_mostly_numeric:
        label = labels_of(column)[~is_numeric][0]
        raise row_fault(
            table, ~is_numeric, f"{name} is {label!r} among numbers: correct it, or write C({name})."
        )
    has_comma = np.array(["," in str(level) for level in column.levels])[column.codes]
    if is_numeric.all() and has_comma.any():
        raise row_fault(
            table,
            has_comma,
            f"{name} is {labels_of(column)[has_comma][0]!r}, whose comma may mark decimals or thousands: "
            f"correct it, give the file's decimal mark (decimal= in gx.read), or write C({name}).",
        )


def _levels_in_use(name: str, column: Factor) -> tuple[Any, ...]:
    levels = tuple(column.levels[code] for code in np.flatnonzero(np.bincount(column.codes.ravel())))
    for text, count in Counter(map(text_of, levels)).items():
        if count > 1:
            raise DataError(f"{name} holds {text} both as a number and as text: give the column one type.")
    return levels


class FittedColumn(NamedTuple):
    """A covariate as a formula first met it."""

    name: str
    levels: tuple[Any, ...] | None  # a column of numbers has them too, if the formula says C(name)
    is_labels: bool  # whether it held labels rather than numbers
    is_in_factor: bool  # whether the formula uses it inside C(...)

    @classmethod
    def of(cls, table: Covariates, name: str, formula: ParsedFormula) -> "FittedColumn":
        column = _complete_column(table, name)
        is_labels, is_in_factor = isinstance(column, Factor), name in formula.factors
        if not is_labels and name not in formula.whole_factors:
            return cls(name, None, is_labels, is_in_factor)
        factor = as_factor(column)
        if is_labels and not is_in_factor:
            _refuse_spoiled_numbers(table, name, factor)
        return cls(name, _levels_in_use(name, factor), is_labels, is_in_factor)

    def _numbers_of_labels(self, table: Covariates, factor: Factor) -> np.ndarray:
        numbers = np.array(list(map(number_of, factor.levels)))[factor.codes]
        wrong = ~np.isfinite(numbers)
        if wrong.any():
            value = shown_level(labels_of(factor)[wrong][0])
            raise row_fault(table, wrong, f"{self.name} is {value}, where the model takes a number.")
        return numbers

    def _as_numbers(self, table: Covariates, column: Array | Factor) -> np.ndarray:
        if isinstance(column, Factor):
            column = self._numbers_of_labels(table, as_factor(column))
        if self.is_in_factor:  # whole numbers become integers, so that a level is named 2 and not 2.0
            column = labels_of(column)
        return np.ravel(column)

    def read(self, table: Covariates) -> Any:
        """The table's column, flat and as formulaic takes it."""
        import pandas as pd

        column = _complete_column(table, self.name)
        if self.levels is None:
            return self._as_numbers(table, column)
        factor = as_factor(column)
        places = places_among(factor.levels, self.levels)[factor.codes]
        is_new = places < 0
        if np.any(is_new):
            value = shown_level(labels_of(factor)[is_new][0])
            raise row_fault(
                table,
                is_new,
                f"{self.name} has the level {value}, which was not among the data that the model was made "
                f"for. Its levels are {listed_levels(self.levels)}.",
            )
        if self.is_labels:
            return pd.Categorical.from_codes(places.ravel(), list(self.levels))
        return np.array(self.levels)[places.ravel()]
