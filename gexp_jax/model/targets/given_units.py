"""The units that a target is about: their covariates as given, and their rows of a model's design."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from gexp_jax.data.covariates import ROW, SAMPLE, Covariates, Factor, columns_of, labels_of
from gexp_jax.errors import DataError, SpecificationError, suggest
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.known_values import require_known
from gexp_jax.model.regression.regression_model import rows_for
from gexp_jax.model.selection import cause_column_of
from gexp_jax.numerics.pytree import HostNote

Given = Mapping[str, Any] | Any
"""One value for each covariate; or a DataFrame, or a dict of columns, with a row for each unit; or None."""


class UnitTable(NamedTuple):
    """Several units, of which each gets its own estimate."""

    columns: Covariates
    size: int

    def shown(self, model: Parametric) -> dict[str, np.ndarray]:
        """The columns that the model reads, as the user gave them."""
        return {name: labels_of(self.columns[name]) for name in model._variables if name in self.columns}


Unit = Mapping[str, Any] | UnitTable
"""What one `given` becomes: the value of each covariate of one unit, or a table of several units."""


def _checked_unit(given: Any) -> Unit:
    if not hasattr(given, "items"):
        raise SpecificationError(
            'given takes one value for each covariate, as in given={"age": 60, "arm": "b"}, or a DataFrame.'
        )
    require_known("The covariates in given=", *(values for _, values in given.items()))
    lengths = [len(values) for _, values in given.items() if np.ndim(values)]
    if not lengths:
        return dict(given.items())
    if not max(lengths):
        raise DataError("given has no rows: give at least one unit.")
    columns = columns_of(given, max(lengths))
    assert columns is not None
    return UnitTable(columns, max(lengths))


def units_given(*given: Given) -> HostNote:
    """The covariates of a target's units, checked. They are kept out of the compiled code."""
    units = [_checked_unit(unit) for unit in given if unit is not None]
    if len(given) > 1 and any(isinstance(unit, UnitTable) for unit in units):
        raise SpecificationError("To compare two units, give one value for each covariate of each.")
    return HostNote(tuple(unit for unit in units if len(unit)))


def _as_label(value: Any) -> Factor:
    """One value as a column. The model's own column decides later whether it is a level or a number."""
    if hasattr(value, "item") and not isinstance(value, np.datetime64 | np.timedelta64):
        value = value.item()
    is_missing = value is None or (isinstance(value, float) and np.isnan(value))
    if is_missing:
        return Factor(np.array([-1]), (value,))
    return Factor(np.array([0]), (value,))


def _table_of(model: Parametric, unit: Unit) -> UnitTable:
    if isinstance(unit, UnitTable):  # like R's newdata, it may have other columns too
        wanted = (ROW, *model._variables)
        return unit._replace(columns={name: unit.columns[name] for name in wanted if name in unit.columns})
    for name in unit:
        if name not in model._variables:
            raise DataError(f"{model.name} reads no covariate {name!r}. {suggest(name, model._variables)}")
    return UnitTable({name: _as_label(value) for name, value in unit.items()}, 1)


def design_rows(model: Parametric, unit: Unit) -> np.ndarray:
    """The units' rows of the model's design, with shape (units, columns).

    If each sample of a batch has a design of its own, there is a last axis for the samples.
    """
    if not model._variables:
        raise SpecificationError(f"{model.name} has no covariates: leave given= out.")
    table, size = _table_of(model, unit)
    for name in model._variables:
        if name not in table and name != cause_column_of(model):
            raise DataError(f"given lacks the covariate {name!r}, which {model.name} reads.")
    if not model._samples_apart:
        return rows_for(model, table, (size,))
    shape = model._samples_apart, size
    repeated = jax.tree.map(lambda column: np.broadcast_to(column, shape), table)
    return np.moveaxis(rows_for(model, {**repeated, SAMPLE: np.indices(shape)[0]}, shape), 0, -1)
