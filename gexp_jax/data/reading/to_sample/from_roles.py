"""From columns with roles to a `Sample`. A value that `Sample` refuses is reported at its cell."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from gexp_jax.data.checks import EntryError
from gexp_jax.data.covariates import Covariates
from gexp_jax.data.reading.choices import Choices
from gexp_jax.data.reading.doubts import Doubt
from gexp_jax.data.reading.to_roles.roles import FAILURE_TIMES, SUSPENSION_TIMES, Roles
from gexp_jax.data.reading.to_sample import row_layouts
from gexp_jax.data.reading.to_sample.covariate_cells import covariates_of
from gexp_jax.data.reading.to_sample.life_tables import is_life_table, observations_of_life_table
from gexp_jax.data.reading.to_sample.observations import Observations
from gexp_jax.data.reading.to_sample.role_numbers import Numbers, numbers_of
from gexp_jax.data.reading.typed_columns import TypedColumn
from gexp_jax.data.sample import Sample
from gexp_jax.data.wording import counted

_MOST_LISTED = 20  # unused columns in a note


class SampleReading(NamedTuple):
    """A sample, the name of its source, notes on how it was read, and what remains in doubt."""

    sample: Sample
    source: str
    notes: Sequence[str] = ()
    doubts: Sequence[Doubt] = ()


def reading_of(roles: Roles, choices: Choices) -> SampleReading:
    numbers = numbers_of(roles, choices.decimal)
    observations = _observations(roles, numbers, choices)
    covariates = _covariates(roles, choices.decimal or numbers.evident_decimal_mark)
    notes = [
        *_note_on_columns(roles),
        *observations.notes_on_flags,
        *roles.notes,
        *numbers.notes,
        *observations.notes,
        *_notes_on_what_was_left_out(roles, observations),
    ]
    sample = _sample(roles, observations, covariates)
    return SampleReading(sample, roles.table.source, notes, [*numbers.doubts, *observations.doubts])


def trial_sample(roles: Roles, choices: Choices) -> Sample:
    """The sample without its covariates, which are slow to convert and cannot make a reading fail."""
    numbers = numbers_of(roles, choices.decimal)
    return _sample(roles, _observations(roles, numbers, choices), covariates={})


def _observations(roles: Roles, numbers: Numbers, choices: Choices) -> Observations:
    """Each layout has its own way to turn rows into observations."""
    if FAILURE_TIMES in roles.columns:
        return row_layouts.observations_of_two_lists(numbers.by_role)
    if is_life_table(roles.columns):
        return observations_of_life_table(roles, numbers.by_role, choices)
    if "lower" in roles.columns:
        return row_layouts.observations_of_bounds(roles, numbers.by_role, choices)
    return row_layouts.observations_of_times(roles, numbers.by_role, choices)


def _covariates(roles: Roles, decimal: str | None) -> Covariates:
    """The columns without a role, and the cause of failure, which a model of competing risks looks up."""
    if FAILURE_TIMES in roles.columns:  # a row of two lists is not one unit
        return {}
    with_role = {column for role, column in roles.columns.items() if role != "cause"}
    others = [column for column in roles.table.columns if column not in with_role]
    return covariates_of(roles.table, others, decimal)


def _sample(roles: Roles, observations: Observations, covariates: Covariates) -> Sample:
    if not np.array_equal(observations.rows, np.arange(roles.table.row_count)):
        covariates = jax.tree.map(lambda column: column[observations.rows], covariates)
    try:
        return Sample(**observations.arguments, covariates=covariates or None)
    except EntryError as error:
        column = _column_at_fault(error, roles, observations)
        raise column.fault(observations.rows[error.index[0]], error.remedy) from None


def _column_at_fault(error: EntryError, roles: Roles, observations: Observations) -> TypedColumn:
    columns = roles.columns
    if FAILURE_TIMES in columns:
        if observations.arguments["event"][error.index[0]]:
            return columns[FAILURE_TIMES]
        return columns[SUSPENSION_TIMES]
    if error.column in columns:
        return columns[error.column]
    return columns.get("time", roles.table.columns[0])  # the value was derived from the times


def _note_on_columns(roles: Roles) -> list[str]:
    """Which column was taken for which role, unless its name says so or it is a bare list of times."""
    table = roles.table
    renamed = [f"{role} is {column.label}" for role, column in roles.columns.items() if column.key != role]
    is_bare_list = len(table.columns) == 1 and not table.has_header
    if is_bare_list or not renamed:
        return []
    return [f"Columns: {', '.join(renamed)}."]


def _notes_on_what_was_left_out(roles: Roles, observations: Observations) -> list[str]:
    notes = []
    if roles.unused:
        labels = [column.label for column in roles.unused[:_MOST_LISTED]]
        if len(roles.unused) > _MOST_LISTED:
            labels.append("...")
        notes.append(f"Not used: {', '.join(labels)}.")
    rows_at_zero = observations.count_censored_at_zero()
    if rows_at_zero:
        notes.append(f"Left out, as censored at the time 0: {counted(rows_at_zero, 'row')}.")
    return notes
