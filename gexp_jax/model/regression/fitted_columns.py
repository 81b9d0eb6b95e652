"""What kind each covariate was when a model met its first data. Later values are read as that kind."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.data.covariates import Covariates, Factor, labels_of
from gexp_jax.data.levels import listed_levels, number_of, places_among, shown_level, text_of
from gexp_jax.data.reading.cell_values import is_marked, is_number
from gexp_jax.errors import DataError
from gexp_jax.model.regression.formula_text import ParsedFormula
from gexp_jax.model.selection import column_named, row_fault


def _complete_column(table: Covariates, name: str) -> Any:
    column = column_named(table, name)
    missing = np.asarray(column.codes) < 0 if isinstance(column, Factor) else ~np.isfinite(column)
    if np.any(missing):
        raise row_fault(table, missing, f"{name} is missing: give it, or leave the row out.")
    return column


def _as_factor(column: Any) -> Factor:
    if isinstance(column, Factor):
        return Factor(np.asarray(column.codes).astype(int), column.levels)
    values, codes = np.unique(column, return_inverse=True)
    return Factor(codes.reshape(np.shape(column)), tuple(labels_of(values).tolist()))


def _refuse_spoiled_numbers(table: Covariates, name: str, column: Factor) -> None:
    """Text that was meant as numbers would otherwise become a factor with a level for each."""
    is_numeric = [
        isinstance(level, str) and is_number(level) and not is_marked(level) for level in column.levels
    ]
    numeric = np.array(is_numeric)[column.codes]
    if 0.5 < numeric.mean() < 1:
        label = labels_of(column)[~numeric][0]
        raise row_fault(
            table, ~numeric, f"{name} is {label!r} among numbers: correct it, or write C({name})."
        )
    has_comma = np.array(["," in str(level) for level in column.levels])[column.codes]
    if numeric.all() and has_comma.any():
        raise row_fault(
            table,
            has_comma,
            f"{name} is {labels_of(column)[has_comma][0]!r}, whose comma may mark decimals or thousands: "
            f"correct it, give the file's decimal mark (decimal= in gx.read), or write C({name}).",
        )


class FittedColumn(NamedTuple):
    """A column of numbers has `levels` too, if the formula makes a factor of it."""

    name: str
    levels: tuple[Any, ...] | None
    is_labels: bool
    is_in_factor: bool

    @classmethod
    def of(cls, table: Covariates, name: str, formula: ParsedFormula) -> "FittedColumn":
        column = _complete_column(table, name)
        is_labels, is_in_factor = isinstance(column, Factor), name in formula.factors
        if not is_labels and name not in formula.whole_factors:
            return cls(name, None, is_labels, is_in_factor)
        column = _as_factor(column)
        if is_labels and not is_in_factor:
            _refuse_spoiled_numbers(table, name, column)
        used = np.flatnonzero(np.bincount(column.codes.ravel()))
        levels = tuple(column.levels[place] for place in used)
        for text, count in Counter(map(text_of, levels)).most_common(1):
            if count > 1:
                raise DataError(
                    f"{name} holds {text} both as a number and as text: give the column one type."
                )
        return cls(name, levels, is_labels, is_in_factor)

    def _numbers(self, table: Covariates, column: Any) -> np.ndarray:
        if isinstance(column, Factor):
            labels = _as_factor(column)
            column = np.array(list(map(number_of, labels.levels)))[labels.codes]
            wrong = ~np.isfinite(column)
            if wrong.any():
                value = shown_level(labels_of(labels)[wrong][0])
                raise row_fault(table, wrong, f"{self.name} is {value}, where the model takes a number.")
        return np.ravel(labels_of(column) if self.is_in_factor else column)

    def read(self, table: Covariates) -> Any:
        """The table's column, flat and as formulaic takes it."""
        import pandas as pd

        column = _complete_column(table, self.name)
        if self.levels is None:
            return self._numbers(table, column)
        column = _as_factor(column)
        places = places_among(column.levels, self.levels)[column.codes]
        if np.any(places < 0):
            value = shown_level(labels_of(column)[places < 0][0])
            raise row_fault(
                table,
                places < 0,
                f"{self.name} has the level {value}, which was not among the data that the model was made "
                f"for. Its levels are {listed_levels(self.levels)}.",
            )
        if self.is_labels:
            return pd.Categorical.from_codes(places.ravel(), list(self.levels))
        return np.array(self.levels)[places.ravel()]
