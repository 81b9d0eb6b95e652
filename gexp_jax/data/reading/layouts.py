"""Layouts that are known by several columns together: life tables, and two lists."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gexp_jax.data.reading import cell_values, column_names
from gexp_jax.data.reading.advice import Doubt, Suggestion
from gexp_jax.data.reading.column_names import normal, role_of
from gexp_jax.data.reading.table import Table


def _named(table: Table, free: Sequence[int], pattern: Any) -> list[int]:
    return [i for i in free if pattern.fullmatch(normal(table.names[i]))]


def two_lists(table: Table, free: Sequence[int]) -> dict[str, int]:
    """Failure times beside suspension times, with nothing else that could be the times."""
    failed, survived = (
        _named(table, free, names) for names in (column_names.FAILURES, column_names.SURVIVORS)
    )
    others = [i for i in free if i not in failed + survived and not cell_values.is_index(table.columns[i])]
    if len(failed) != 1 or len(survived) != 1 or any(np.isfinite(table.glance(i)).any() for i in others):
        return {}
    if cell_values.looks_like_flag(table.columns[survived[0]]) or np.any(table.glance(failed[0]) == 0):
        return {}
    is_timed = any(role_of(table.names[i]) == "time" for i in free if i not in failed + survived)
    return {} if is_timed else {"failure times": failed[0], "suspension times": survived[0]}


def life_table(table: Table, free: Sequence[int], chosen: Mapping[str, int]) -> dict[str, int]:
    """Columns that count the failures, and the withdrawals, of each row."""

    def counts(names: Any, role: str) -> list[int]:
        offered = [*free, chosen[role]] if role in chosen else free
        values = {i: table.glance(i, None) for i in _named(table, offered, names)}
        return [i for i, own in values.items() if np.all(own >= 0) and not np.any(own % 1)]

    failed, left = counts(column_names.FAILURES, "count"), counts(column_names.SURVIVORS, "removed")
    sizes = [i for i in free if role_of(table.names[i]) in ("at_risk", "inspected")] + [
        chosen[r] for r in ("at_risk", "inspected") if r in chosen
    ]
    if len(failed) != 1 or chosen.get("count", failed[0]) != failed[0]:
        return {}
    if any(role_of(table.names[i]) == "count" for i in free):
        return {}
    is_flag = role_of(table.names[failed[0]]) == "event" and table.glance(failed[0], None).max() <= 2
    many = any(table.glance(i, None).max() > 1 for i in [*failed, *left])
    if not sizes and (is_flag or not many or not (left or "removed" in chosen or "lower" in chosen)):
        return {}
    return {"count": failed[0], **({"removed": left[0]} if left and "removed" not in chosen else {})}


def counted_rows(
    table: Table, chosen: Mapping[str, int], values: dict[str, np.ndarray], withdrawn_at: str | None
) -> dict[str, Any]:
    """A life table as arguments of `Sample`: a row for its failures, and then one for its survivors."""
    lower, upper = (values[end] if end in values else values["time"] for end in ("lower", "upper"))
    failed = values.get("count", np.ones(len(lower)))
    removed = np.nan_to_num(values.get("removed", 0 * failed))
    if "inspected" in values:
        lower, removed, role = 0 * lower, values["inspected"] - failed, "inspected"
        table.notes.append("Each unit was inspected once, so the failures are left-censored.")
    elif (role := "at_risk") in values:
        gone = values[role] - failed - np.append(values[role][1:], 0)
        if "removed" in values and (rows := np.flatnonzero(gone[:-1] < removed[:-1])).size:
            raise table.fault(
                chosen[role],
                rows[0] + 1,
                "that is more than the row above leaves. Give late entries a row each, with a column entry.",
            )
        removed = gone
    if role in values and (rows := np.flatnonzero(~(removed >= 0))).size:
        raise table.fault(
            chosen[role], rows[0], "that is fewer than fail here or are counted later. Correct it."
        )
    start = np.nan_to_num(lower)
    share = {"start": 0.0, "middle": 0.5}.get(withdrawn_at or "", 1.0) if "lower" in values else 1.0
    left_at = np.where(upper < np.inf, start + share * (upper - start), start)
    if "lower" in values and "inspected" not in values and withdrawn_at is None and removed[:-1].any():
        places = {"end": "that is so", "middle": "they left halfway", "start": "they left at its start"}
        readings = [Suggestion.of(condition, withdrawn_at=place) for place, condition in places.items()]
        problem = f"{table.source}: withdrawn units were taken to leave at the end of their interval."
        table.doubts.append(Doubt(problem, readings))
    return {
        "lower": np.append(lower, np.where(left_at > 0, left_at, 1.0)),
        "upper": np.append(upper, np.full(len(lower), np.inf)),
        "count": np.append(failed, removed * (left_at > 0)),
    }
