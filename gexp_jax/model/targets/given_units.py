"""The units that a target is about: their covariates as given, and their rows of a model's design."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from gexp_jax.data.covariates import ROW, SAMPLE, Covariates, Factor, columns_of, labels_of
from gexp_jax.errors import DataError, SpecificationError, suggest
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.regression.regression_model import rows_for
from gexp_jax.numerics.pytree import Aside

Given = Mapping[str, Any] | Any
"""One value for each covariate; or a DataFrame, or a dict of columns, with a row for each unit; or None."""


class UnitTable(NamedTuple):
    """Several units, of which each gets its own estimate."""

    columns: Covariates
    size: int

    def shown(self, model: Parametric) -> dict[str, np.ndarray]:
        """The columns that the model reads, as the user gave them."""
        return {name: labels_of(self.columns[name]) for name in model._variables if name in self.columns}


def _unit_or_table(given: Any) -> dict[str, Any] | UnitTable:
    if not hasattr(given, "items"):
        raise SpecificationError(
            'given takes one value for each covariate, as in given={"age": 60, "arm": "b"}, or a DataFrame.'
        )
    lengths = [len(values) for _, values in given.items() if np.ndim(values)]
    if not lengths:
        return dict(given.items())
    if not max(lengths):
        raise DataError("given has no rows: give at least one unit.")
    return UnitTable(columns_of(given, max(lengths)) or {}, max(lengths))


def units_given(*given: Given) -> Aside:
    """The covariates of a target's units, checked."""
    units = [_unit_or_table(unit) for unit in given if unit is not None]
    if len(given) > 1 and any(isinstance(unit, UnitTable) for unit in units):
        raise SpecificationError("To compare two units, give one value for each covariate of each.")
    return Aside(tuple(unit for unit in units if len(unit)))


def _one_label(value: Any) -> Factor:
    """The fitted column decides whether it is a level or a number."""
    if hasattr(value, "item") and not isinstance(value, np.datetime64 | np.timedelta64):
        value = value.item()
    is_missing = value is None or (isinstance(value, float) and np.isnan(value))
    return Factor(np.array([-1 if is_missing else 0]), (value,))


def _table_of(model: Parametric, unit: Mapping[str, Any] | UnitTable) -> UnitTable:
    if isinstance(unit, UnitTable):  # like R's newdata, it may have other columns too
        wanted = (ROW, *model._variables)
        return unit._replace(columns={name: unit.columns[name] for name in wanted if name in unit.columns})
    for name in unit:
        if name not in model._variables:
            raise DataError(f"{model.name} reads no covariate {name!r}. {suggest(name, model._variables)}")
    return UnitTable({name: _one_label(value) for name, value in unit.items()}, 1)


def design_rows(model: Parametric, unit: Mapping[str, Any] | UnitTable) -> np.ndarray:
    """With shape (units, columns), and a last axis for the samples if each has a design of its own."""
    if not model._variables:
        raise SpecificationError(f"{model.name} has no covariates: leave given= out.")
    (table, size), selector = _table_of(model, unit), model.hints.selector
    for name in model._variables:
        is_cause = selector and selector.are_causes and name == selector.column
        if name not in table and not is_cause:
            raise DataError(f"given lacks the covariate {name!r}, which {model.name} reads.")
    if not model._samples_apart:
        return rows_for(model, table, (size,))
    shape = model._samples_apart, size
    repeated = jax.tree.map(lambda column: np.broadcast_to(column, shape), table)
    return np.moveaxis(rows_for(model, {**repeated, SAMPLE: np.indices(shape)[0]}, shape), 0, -1)
