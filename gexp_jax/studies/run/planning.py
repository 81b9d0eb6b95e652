"""Chooses how many replicates are fitted at once, and how many are stored together.

Samples of similar size are padded to one length where that costs less than compiling again.
"""

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from gexp_jax.families.family import Family
from gexp_jax.inference.bayes.sampling.draws import WORKING_COPIES
from gexp_jax.numerics.blocks import BYTES_PER_ELEMENT
from gexp_jax.numerics.devices import Device, describe, require_memory
from gexp_jax.studies.design import drawing
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.drawing import Layout
from gexp_jax.studies.design.procedure import Procedure

# Work is counted in observations fitted by Newton's method: about 20 million a second.
_WORK_A_SECOND = 20_000_000
_COMPILATION = 2 * _WORK_A_SECOND
_BLOCK_SECONDS = 60
_CPU_ELEMENTS = 2**20
_LARGE_STUDY = 32_768
_MOST_STORED = 2**20  # estimates in one block


class Plan(NamedTuple):
    """A cell is run and stored in blocks of replicates, and a block is fitted in chunks of one shape."""

    layout: Layout | None
    chunk: int
    block: int

    def with_block(self, block: int) -> "Plan":
        """For a cell that is already stored in blocks of this size."""
        return self._replace(chunk=min(self.chunk, block), block=block)


def _power_of_two(number: float) -> int:
    return 1 << max(math.ceil(math.log2(number)), 0)


def _rows(procedure: Procedure, cell: Cell) -> dict[str, int]:
    return {kind: rows.time.shape[-1] for kind, rows in drawing.shapes(procedure, cell).rows.items()}


def _merged(a: dict[str, int], b: dict[str, int]) -> dict[str, int]:
    return {kind: max(a.get(kind, 0), b.get(kind, 0)) for kind in {**a, **b}}


def _layouts(procedure: Procedure, cells: Sequence[Cell], replicates: int) -> dict[object, Layout | None]:
    """The layout of each pair of a size and a scheme; None where the data stay as they are drawn."""
    examples = {(cell.n, cell.scheme): cell for cell in cells}
    is_users = not all(chosen.method.built_in for chosen in procedure.methods)
    if (
        is_users
        or callable(procedure.generator)
        or not isinstance(procedure.family, Family)
        or procedure.source._variables
    ):
        return dict.fromkeys(examples)
    rows = {key: _rows(procedure, cell) for key, cell in examples.items()}
    if not all(cell.scheme._is_built_in() and cell.scheme.kind != "records" for cell in examples.values()):
        return dict.fromkeys(examples)
    if any(chosen.method.random for chosen in procedure.methods):
        # A chain can magnify rounding, so its shape must not depend on the other cells.
        rounded = lambda length: length if length < 8 or length > 256 else -(-length // 8) * 8
        return {
            key: tuple((kind, rounded(length)) for kind, length in own.items()) for key, own in rows.items()
        }
    copies = collections.Counter((cell.n, cell.scheme) for cell in cells)
    work = replicates * sum(chosen.cost(procedure.family) for chosen, _ in procedure.analyses())
    groups: list[tuple[dict[str, int], list[Any]]] = []
    for key in sorted(rows, key=lambda key: -sum(rows[key].values())):
        for shape, members in reversed(groups):
            merged = _merged(shape, rows[key])
            waste = (sum(merged.values()) - sum(rows[key].values())) * copies[key] * work
            fits = set(shape) - {"right"} == set(rows[key]) - {"right"}
            if (
                fits
                and sum(merged.values()) <= sum(shape.values()) + 1
                and waste < _COMPILATION * len(procedure.methods)
            ):
                shape.update(merged)
                members.append(key)
                break
        else:
            groups.append((dict(rows[key]), [key]))
    layouts: dict[object, Layout | None] = {}
    for shape, members in groups:
        alike = all(rows[member] == shape for member in members)
        layouts.update(dict.fromkeys(members, None if alike else tuple(sorted(shape.items()))))
    return layouts


def _at_most(number: float) -> int:
    """The largest power of two that is no larger, or else 1."""
    return 1 << max(math.floor(math.log2(max(number, 1))), 0)


def _usual_sizes(cost: float, replicates: int, device: Device) -> tuple[int, int]:
    """The chunk and the block, before memory and time are considered."""
    if device.kind != "cpu":
        return 2**20, 2**20
    if cost >= 30:
        return (16, 64) if cost >= 50_000 else (64, 256) if cost >= 1000 else (128, 512)
    return 8192 if replicates > _LARGE_STUDY else 1024, 32_768 if cost == 1 else 8192


def plan(
    procedure: Procedure,
    cells: Sequence[Cell],
    replicates: int,
    block: int | None,
    device: Device | None = None,
) -> list[Plan]:
    """A plan for each cell, on devices of this kind; by default those of this process."""
    device, family = device or describe(), procedure.family
    layouts, costs = _layouts(procedure, cells, replicates), [m.cost(family) for m, _ in procedure.analyses()]
    usual_chunk, usual_block = _usual_sizes(max(costs), replicates, device)
    heaviest = max(procedure.methods, key=lambda chosen: chosen.points(family))
    held = 8 * heaviest.points(family) * (len(family.parameters) + 1)
    working = 8 * heaviest.points(family) * WORKING_COPIES
    what = f"methods: {heaviest.label}: {heaviest.points(family):,} draws or nodes for one replicate"
    require_memory(held + working, what, "lower draws or nodes", device.memory)
    # 1000 replicates are fitted as 1024, which compiles sooner, and whose code a longer study can use.
    filled = _power_of_two(replicates) if _power_of_two(replicates) < 1.1 * replicates else replicates
    plans = []
    for cell in cells:
        layout = layouts[cell.n, cell.scheme]
        elements = cell.n if layout is None else max(length for _, length in layout)
        if device.kind == "cpu":  # each thread holds a chunk, and summarises one replicate at a time
            room = min(
                _power_of_two(_CPU_ELEMENTS / elements / 2), _at_most(min(device.memory / 32, 2**28) / held)
            )
        else:
            room = _at_most(device.memory / 2 / (elements * BYTES_PER_ELEMENT + held + working))
        # An accelerator is taken to be no faster than a core. If it is, progress is only saved more often.
        limits = [
            usual_block,
            4 * room,
            _power_of_two(_MOST_STORED / procedure.count / 2),
            _at_most(_BLOCK_SECONDS * _WORK_A_SECOND / (sum(costs) * elements)),
        ]
        if device.number > 1:
            limits.append(max(replicates // device.number, 1))
        own_block = block or min(limits)
        plans.append(Plan(layout, min(usual_chunk, room, own_block, filled), own_block))
    return plans
