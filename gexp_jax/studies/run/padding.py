"""Pads the samples of several cells to one length, where that costs less than compiling for each."""

import collections
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from gexp_jax.families.family import Family
from gexp_jax.studies.design import drawing
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.drawing import Layout
from gexp_jax.studies.design.procedure import Procedure

WORK_A_SECOND = 20_000_000
"""Work is counted in observations that are fitted by Newton's method."""

_COMPILATION = 2 * WORK_A_SECOND  # for one method
_VECTOR = 8  # rows that a CPU takes at once
_LONGEST_ROUNDED = 256  # longer samples seldom have neighbours to share with

RowCounts = dict[str, int]
"""How many rows of each kind a sample has."""


@dataclass
class _Group:
    """Cells that are padded to the same rows. Each member is a pair of a size and a scheme."""

    rows: RowCounts
    members: list[Hashable]


def _row_counts(procedure: Procedure, cell: Cell) -> RowCounts:
    return {kind: rows.time.shape[-1] for kind, rows in drawing.shapes(procedure, cell).rows.items()}


def _can_be_padded(procedure: Procedure, cells: Sequence[Cell]) -> bool:
    """A user's own code, and covariates, get the data as they are drawn."""
    if not all(chosen.method.built_in for chosen in procedure.methods) or callable(procedure.generator):
        return False
    if not isinstance(procedure.family, Family) or procedure.source._variables:
        return False
    return all(cell.scheme._is_built_in() and cell.scheme.kind != "records" for cell in cells)


def _rounded(length: int) -> int:
    if _VECTOR <= length <= _LONGEST_ROUNDED:
        return math.ceil(length / _VECTOR) * _VECTOR
    return length


def _merged(first: RowCounts, second: RowCounts) -> RowCounts:
    return {kind: max(first.get(kind, 0), second.get(kind, 0)) for kind in {**first, **second}}


def _can_join(group: _Group, rows: RowCounts, most_padding: float) -> bool:
    """The group may gain one censored row, which costs its members next to nothing."""
    merged = sum(_merged(group.rows, rows).values())
    has_same_kinds = set(group.rows) - {"right"} == set(rows) - {"right"}
    is_no_longer = merged <= sum(group.rows.values()) + 1
    return has_same_kinds and is_no_longer and merged - sum(rows.values()) < most_padding


def _groups(rows: Mapping[Hashable, RowCounts], most_padding: Mapping[Hashable, float]) -> list[_Group]:
    """From the longest samples down, each joins the shortest group that suits it."""
    groups: list[_Group] = []
    for key in sorted(rows, key=lambda key: -sum(rows[key].values())):
        suitable = [group for group in groups if _can_join(group, rows[key], most_padding[key])]
        if suitable:
            suitable[-1].rows = _merged(suitable[-1].rows, rows[key])
            suitable[-1].members.append(key)
        else:
            groups.append(_Group(rows[key], [key]))
    return groups


def layouts_of(procedure: Procedure, cells: Sequence[Cell], replicates: int) -> dict[Hashable, Layout | None]:
    """The layout of each pair of a size and a scheme; None where the data stay as they are drawn."""
    examples: dict[Hashable, Cell] = {(cell.n, cell.scheme): cell for cell in cells}
    layouts: dict[Hashable, Layout | None] = dict.fromkeys(examples)
    if not _can_be_padded(procedure, cells):
        return layouts
    rows = {key: _row_counts(procedure, cell) for key, cell in examples.items()}
    if any(chosen.method.random for chosen in procedure.methods):
        # A chain can magnify rounding, so its shape must not depend on the other cells.
        return {key: tuple((kind, _rounded(length)) for kind, length in rows[key].items()) for key in rows}

    copies = collections.Counter((cell.n, cell.scheme) for cell in cells)
    work_for_row = replicates * sum(chosen.cost(procedure.family) for chosen, _ in procedure.analyses())
    affordable_rows = _COMPILATION * len(procedure.methods) / work_for_row
    for group in _groups(rows, {key: affordable_rows / count for key, count in copies.items()}):
        if any(rows[member] != group.rows for member in group.members):
            layouts.update(dict.fromkeys(group.members, tuple(sorted(group.rows.items()))))
    return layouts
