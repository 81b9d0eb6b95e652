"""The bounds of each lifetime, from one time or two, and from their signs or their flag."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gexp_jax.data.reading.flag_words import CENSORED, FAILED, INTERVAL, LEFT, RIGHT
from gexp_jax.data.reading.to_roles.roles import ByRole
from gexp_jax.data.reading.typed_columns import TypedColumn


class LifetimeBounds(NamedTuple):
    """An open lower end is 0 or NaN, and an open upper end is infinite or NaN."""

    lower: np.ndarray
    upper: np.ndarray


def signed_bounds(columns: ByRole, values: Mapping[str, np.ndarray]) -> LifetimeBounds:
    """The columns `lower` and `upper`. A lower bound <0.5 opens that end, and an upper one >100 the other."""
    lower, upper = values["lower"], values["upper"]
    lower_signs, upper_signs = columns["lower"].signs, columns["upper"].signs
    is_below = lower_signs == "<"
    is_above = upper_signs == ">"
    columns["lower"].refuse_rows(is_below & is_above, "with both ends open, the row says nothing.")
    # If the other cell is empty, the number beside the sign is the other end.
    new_lower = np.where(is_above & np.isnan(lower), upper, lower)
    new_upper = np.where(is_below & np.isnan(upper), lower, upper)
    is_tied = lower == upper  # then one sign speaks for both
    is_below |= is_tied & (upper_signs == "<")
    is_above |= is_tied & (lower_signs == ">")
    return LifetimeBounds(np.where(is_below, 0, new_lower), np.where(is_above, np.inf, new_upper))


def flagged_bounds(bounds: LifetimeBounds, seen: np.ndarray, flag: TypedColumn) -> LifetimeBounds:
    """The bounds, with an end opened where the flag says that a unit is censored."""
    _refuse_contradictions(bounds, seen, flag)
    lower, upper = bounds
    time = np.where(lower > 0, lower, upper)
    is_right = (seen == RIGHT) | ((seen == CENSORED) & (lower == upper))
    is_left = seen == LEFT
    is_exact = (seen == FAILED) & ~(upper < np.inf)
    return LifetimeBounds(
        lower=np.select([is_left, is_right], [0, time], default=lower),
        upper=np.select([is_right, is_left | is_exact], [np.inf, time], default=upper),
    )


def _refuse_contradictions(bounds: LifetimeBounds, seen: np.ndarray, flag: TypedColumn) -> None:
    lower, upper = bounds
    has_lower = lower > 0
    has_upper = upper < np.inf
    has_two_ends = has_lower & has_upper & (lower != upper)
    is_one_sided_with_two_ends = np.isin(seen, [RIGHT, LEFT]) & has_two_ends
    is_interval_with_one_end = (seen == INTERVAL) & has_lower & ~has_two_ends
    is_right_but_open_below = (seen == RIGHT) & (lower == 0) & (upper > 0) & has_upper
    flag.refuse_rows(
        is_one_sided_with_two_ends | is_interval_with_one_end | is_right_but_open_below,
        "that contradicts the two ends in this row. Correct one of them.",
    )
    is_span = has_upper & (lower < upper)
    if np.any(is_span & (seen == FAILED)):
        flag.refuse_rows(
            is_span & (seen == CENSORED),
            "the failures lie between their bounds, but a censored unit has just one time. Give it as both.",
        )
