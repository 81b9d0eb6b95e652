"""Whether values that were read as right-censored may be limits of detection, and so left-censored."""

import numpy as np

from gexp_jax.data.reading import column_names
from gexp_jax.data.reading.doubts import Doubt, Suggestion
from gexp_jax.data.reading.to_roles.roles import Roles
from gexp_jax.data.reading.typed_columns import TypedColumn

# Take every pair of a censored and an exact value. The censored values may be limits if they are the smaller
# in at least this share of the pairs. Other evidence lowers the share that is needed.
_SHARE_FOR_TIMES = 0.9
_SHARE_FOR_TIED_TIMES = 0.6  # a laboratory has few limits, so they repeat
_SHARE_FOR_OTHER_QUANTITIES = 0.4  # the column's name does not speak of time

_WORDS_OF_A_LABORATORY = {"censored", "uncensored", "observed", "exact"}


def doubts_about_the_side(roles: Roles, values: np.ndarray, failed: np.ndarray) -> list[Doubt]:
    """Laboratories flag a value below their limit as "censored" too."""
    role = "event"
    if "censored" in roles.columns:
        role = "censored"
    if role not in roles.guessed:
        return []
    flag = roles.columns[role]
    is_time = _is_named_as_time(roles.columns["time"])
    if role == "event" and (is_time or not flag.words <= _WORDS_OF_A_LABORATORY):
        return []
    if not _may_be_limits(values, failed, is_time):
        return []
    problem = (
        f"{roles.table.source}: the censored values are among the smallest, and were read as right-censored."
    )
    readings = [
        Suggestion.of("that is so", **{role: flag.handle}),
        Suggestion.of("they lie below a limit", left_censored=flag.handle),
    ]
    return [Doubt(problem, readings)]


def _is_named_as_time(column: TypedColumn) -> bool:
    if column_names.role_of(column.key) == "time":
        return True
    return any(map(column.is_named_like, (column_names.TIME_LIKE, column_names.LESS_USUAL["time"])))


def _may_be_limits(values: np.ndarray, failed: np.ndarray, is_time: bool) -> bool:
    """Limits of detection are low, and few. Times of right censoring are seldom both."""
    censored = values[~failed & (values > 0)]
    exact = np.sort(values[failed])
    if len(censored) < 2 or not len(exact):
        return False
    share_smaller = float(1 - np.searchsorted(exact, censored).mean() / len(exact))
    if not is_time:
        return share_smaller >= _SHARE_FOR_OTHER_QUANTITIES
    if 2 * len(np.unique(censored)) <= len(censored):
        return share_smaller >= _SHARE_FOR_TIED_TIMES
    return share_smaller >= _SHARE_FOR_TIMES
