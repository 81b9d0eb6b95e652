"""Layouts that are known by several columns together: two lists of times, and life tables.

Each function gives the roles that it finds, and none if the table has another layout.
"""

import re
from collections.abc import Sequence

import numpy as np

from gexp_jax.data.reading import column_names
from gexp_jax.data.reading.to_roles.roles import FAILURE_TIMES, SUSPENSION_TIMES, ByRole
from gexp_jax.data.reading.typed_columns import TypedColumn

_GROUP_SIZES = ("at_risk", "inspected")
_LARGEST_FLAG_CODE = 2  # R's status is 1 or 2


def two_lists(free: Sequence[TypedColumn]) -> ByRole:
    """Failure times beside suspension times, with nothing else that could be the times."""
    failures = [column for column in free if column.is_named_like(column_names.FAILURES)]
    suspensions = [column for column in free if column.is_named_like(column_names.SURVIVORS)]
    if len(failures) != 1 or len(suspensions) != 1:
        return {}
    if any(_may_hold_times(column) for column in free if column not in (*failures, *suspensions)):
        return {}
    if suspensions[0].looks_like_flag or np.any(failures[0].first_numbers == 0):
        return {}
    return {FAILURE_TIMES: failures[0], SUSPENSION_TIMES: suspensions[0]}


def _may_hold_times(column: TypedColumn) -> bool:
    if column.announced_role == "time":
        return True
    return not column.counts_rows and bool(np.isfinite(column.first_numbers).any())


def life_table(free: Sequence[TypedColumn], chosen: ByRole, *, has_bounds: bool) -> ByRole:
    """The columns that count the failures, and the withdrawals, of each row."""
    failures = _counts(column_names.FAILURES, free, chosen.get("count"))
    withdrawals = _counts(column_names.SURVIVORS, free, chosen.get("removed"))
    if len(failures) != 1 or _has_other_count(failures[0], free, chosen):
        return {}
    if not _has_group_sizes(free, chosen):
        has_survivors = bool(withdrawals) or "removed" in chosen or has_bounds
        if not has_survivors or _may_be_flags(failures[0], withdrawals):
            return {}
    if withdrawals and "removed" not in chosen:
        return {"count": failures[0], "removed": withdrawals[0]}
    return {"count": failures[0]}


def _counts(
    names: re.Pattern[str], free: Sequence[TypedColumn], chosen: TypedColumn | None
) -> list[TypedColumn]:
    """The columns of counts with such a name, among the free ones and the one that the user chose."""
    columns = list(free)
    if chosen is not None:
        columns.append(chosen)
    return [column for column in columns if column.is_named_like(names) and _holds_counts(column)]


def _holds_counts(column: TypedColumn) -> bool:
    return bool(np.all(column.numbers >= 0) and not np.any(column.numbers % 1))


def _has_other_count(failures: TypedColumn, free: Sequence[TypedColumn], chosen: ByRole) -> bool:
    if "count" in chosen and chosen["count"] is not failures:
        return True
    return any(column.announced_role == "count" for column in free)


def _has_group_sizes(free: Sequence[TypedColumn], chosen: ByRole) -> bool:
    if any(role in chosen for role in _GROUP_SIZES):
        return True
    return any(column.announced_role in _GROUP_SIZES for column in free)


def _may_be_flags(failures: TypedColumn, withdrawals: Sequence[TypedColumn]) -> bool:
    """A column such as "failed" may be a flag for one unit as well as a count of several."""
    if failures.announced_role == "event" and failures.numbers.max() <= _LARGEST_FLAG_CODE:
        return True
    return all(column.numbers.max() <= 1 for column in (failures, *withdrawals))
