"""The observations of a life table, in which each row counts its failures and its withdrawn units."""

from collections.abc import Mapping

import numpy as np

from gexp_jax.data.reading.choices import Choices
from gexp_jax.data.reading.doubts import Doubt, Suggestion
from gexp_jax.data.reading.to_roles.roles import ByRole, Roles
from gexp_jax.data.reading.to_sample.bounds import LifetimeBounds, signed_bounds
from gexp_jax.data.reading.to_sample.observations import Observations
from gexp_jax.data.reading.to_sample.outcomes import outcomes_of
from gexp_jax.errors import SpecificationError

_SHARE_OF_INTERVAL = {"start": 0.0, "middle": 0.5, "end": 1.0}
_TOO_FEW_UNITS = "that is fewer than fail here or are counted later. Correct it."


def is_life_table(columns: ByRole) -> bool:
    """Times with `removed` need no more than `Sample` does, so they do not count as one here."""
    if "at_risk" in columns or "inspected" in columns:
        return True
    return "lower" in columns and "removed" in columns


def observations_of_life_table(
    roles: Roles, values: Mapping[str, np.ndarray], choices: Choices
) -> Observations:
    """First an observation for the failures of each row, and then one for the withdrawn units of each."""
    row_count = roles.table.row_count
    has_intervals = "lower" in values
    if has_intervals:
        lower, upper = signed_bounds(roles.columns, values)
    else:
        lower = upper = values["time"]
    if outcomes_of(roles.columns, choices.failure_codes) is not None:
        raise SpecificationError(
            "A life table counts its failures, so it takes no flag: leave that column out."
        )
    failed = values.get("count", np.ones(row_count))
    withdrawn = _withdrawn(roles.columns, values, failed)

    notes, doubts = [], []
    if "inspected" in values:
        lower = 0 * lower
        notes.append("Each unit was inspected once, so the failures are left-censored.")
    elif has_intervals and choices.withdrawn_at is None and withdrawn[:-1].any():
        doubts.append(_doubt_about_withdrawals(roles.table.source))
    place = "end"
    if has_intervals and choices.withdrawn_at:
        place = choices.withdrawn_at
    left_at = _times_of_withdrawal(LifetimeBounds(lower, upper), place)

    # Units that leave at the time 0 say nothing. They get the count 0, and any valid time.
    arguments = {
        "lower": np.append(lower, np.where(left_at > 0, left_at, 1.0)),
        "upper": np.append(upper, np.full(row_count, np.inf)),
        "count": np.append(failed, withdrawn * (left_at > 0)),
    }
    arguments |= {role: np.tile(values[role], 2) for role in ("entry", "cutoff") if role in values}
    return Observations(arguments, np.tile(np.arange(row_count), 2), notes=notes, doubts=doubts)


def _withdrawn(columns: ByRole, values: Mapping[str, np.ndarray], failed: np.ndarray) -> np.ndarray:
    """How many units of each row leave without having failed."""
    if "inspected" in values:
        sound = values["inspected"] - failed
        columns["inspected"].refuse_rows(~(sound >= 0), _TOO_FEW_UNITS)
        return sound
    if "at_risk" not in values:
        return np.nan_to_num(values["removed"])
    at_risk = values["at_risk"]
    gone = at_risk - failed - np.append(at_risk[1:], 0)
    if "removed" in values:
        too_few_gone = gone < np.nan_to_num(values["removed"])
        columns["at_risk"].refuse_rows(
            np.append(False, too_few_gone[:-1]),  # the number at fault is that of the next row
            "that is more than the row above leaves. Give late entries a row each, with a column entry.",
        )
    columns["at_risk"].refuse_rows(~(gone >= 0), _TOO_FEW_UNITS)
    return gone


def _times_of_withdrawal(intervals: LifetimeBounds, place: str) -> np.ndarray:
    """Units leave an interval that has no end at its start."""
    start = np.nan_to_num(intervals.lower)
    within = start + _SHARE_OF_INTERVAL[place] * (intervals.upper - start)
    return np.where(intervals.upper < np.inf, within, start)


def _doubt_about_withdrawals(source: str) -> Doubt:
    return Doubt(
        f"{source}: withdrawn units were taken to leave at the end of their interval.",
        [
            Suggestion.of("that is so", withdrawn_at="end"),
            Suggestion.of("they left halfway", withdrawn_at="middle"),
            Suggestion.of("they left at its start", withdrawn_at="start"),
        ],
    )
