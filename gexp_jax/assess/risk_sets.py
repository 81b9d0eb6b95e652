"""Times at which truncation leaves no unit under observation. No nonparametric curve reaches across one."""

from collections.abc import Mapping

import numpy as np


def _first_gap(entry: np.ndarray, leaving: np.ndarray) -> float | None:
    """The first time at which all who have entered have left, although more enter later."""
    order = np.argsort(entry)
    watched_until = np.maximum.accumulate(leaving[order])[:-1]
    gaps = watched_until[entry[order][1:] > watched_until]
    if not gaps.size:
        return None
    return float(gaps[0])


def empty_risk_set(table: Mapping[str, np.ndarray]) -> str | None:
    """A message about the first such time in a sample's table, or None if there is none."""
    lower, upper = table["lower"], table["upper"]
    gap = _first_gap(table["entry"], np.where(upper < np.inf, upper, lower))
    if gap is not None:
        return (
            f"No unit is at risk just after time {gap:g}, though more enter later, so the curve says "
            "nothing from there on. Keep only the units that enter later, or fit a family."
        )
    # Right truncation is left truncation with time running backwards.
    gap = _first_gap(-table.get("cutoff", np.inf + lower), -np.where(lower > 0, lower, upper))
    if gap is not None:
        return (
            f"No unit that failed before time {-gap:g} had a cutoff that late, so the data do not say how "
            "the mass is shared between the two sides. Keep only the units on one side, or fit a family."
        )
    return None
