"""The observations of a table that lists lifetimes: as times, as bounds, or as two lists."""

from collections.abc import Mapping

import numpy as np

from gexp_jax.data.reading.choices import Choices
from gexp_jax.data.reading.flag_words import FAILED, INTERVAL, LEFT
from gexp_jax.data.reading.to_roles.roles import FAILURE_TIMES, SUSPENSION_TIMES, ByRole, Roles
from gexp_jax.data.reading.to_sample.bounds import LifetimeBounds, flagged_bounds, signed_bounds
from gexp_jax.data.reading.to_sample.detection_limits import doubts_about_the_side
from gexp_jax.data.reading.to_sample.observations import Observations
from gexp_jax.data.reading.to_sample.outcomes import outcomes_of
from gexp_jax.data.reading.typed_columns import TypedColumn


def observations_of_times(roles: Roles, values: Mapping[str, np.ndarray], choices: Choices) -> Observations:
    """Each row has one time, which a flag or a sign may censor."""
    rows = np.arange(roles.table.row_count)
    outcomes = outcomes_of(roles.columns, choices.failure_codes)
    if outcomes is None:
        return Observations(values, rows)
    seen = outcomes.seen
    if not np.isin(seen, [LEFT, INTERVAL]).any():
        failed = seen == FAILED
        doubts = doubts_about_the_side(roles, values["time"], failed)
        return Observations({**values, "event": failed}, rows, outcomes.notes, doubts=doubts)

    # `Sample` takes left-censored times only as bounds.
    if "removed" in values:
        remedy = "beside left-censored times, give withdrawn units rows of their own."
        raise roles.columns["removed"].fault(0, remedy)
    flag = _flag_column(roles.columns)
    flag.refuse_rows(
        seen == INTERVAL, "an interval needs both its ends. Give them as the columns lower and upper."
    )
    lower, upper = flagged_bounds(LifetimeBounds(values["time"], values["time"]), seen, flag)
    others = {role: column for role, column in values.items() if role != "time"}
    return Observations({**others, "lower": lower, "upper": upper}, rows, outcomes.notes)


def observations_of_bounds(roles: Roles, values: Mapping[str, np.ndarray], choices: Choices) -> Observations:
    """Each row has two bounds, and perhaps a flag."""
    rows = np.arange(roles.table.row_count)
    bounds = signed_bounds(roles.columns, values)
    outcomes = outcomes_of(roles.columns, choices.failure_codes)
    notes = []
    if outcomes is not None:
        bounds = flagged_bounds(bounds, outcomes.seen, _flag_column(roles.columns))
        notes = outcomes.notes
    return Observations({**values, "lower": bounds.lower, "upper": bounds.upper}, rows, notes)


def observations_of_two_lists(values: Mapping[str, np.ndarray]) -> Observations:
    """One column lists the failures and another the suspensions. The shorter ends in empty cells."""
    row_count = len(values[FAILURE_TIMES])
    times = np.concatenate([values[FAILURE_TIMES], values[SUSPENSION_TIMES]])
    filled = np.flatnonzero(~np.isnan(times))
    return Observations({"time": times[filled], "event": filled < row_count}, rows=filled % row_count)


def _flag_column(columns: ByRole) -> TypedColumn:
    """The column that says how each unit was seen, at which an error about that should point."""
    for role in ("event", "censored", "left_censored", "cause"):
        if role in columns:
            return columns[role]
    return columns["time"]
