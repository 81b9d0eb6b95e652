"""Chooses how many replicates are fitted at once, and how many are stored together."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gexp_jax.families.family import Family
from gexp_jax.inference.bayes.sampling.draws import WORKING_COPIES
from gexp_jax.numerics import devices
from gexp_jax.numerics.blocks import BYTES_PER_ELEMENT
from gexp_jax.numerics.devices import Device
from gexp_jax.numerics.powers_of_two import power_of_two_above, power_of_two_below
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.drawing import Layout
from gexp_jax.studies.design.estimators import ChosenMethod
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.run.padding import WORK_A_SECOND, layouts_of

_BLOCK_SECONDS = 60  # the most work that an interruption should lose
_CHUNKS_IN_BLOCK = 4  # of those that memory limits
_CPU_ELEMENTS = 2**19  # observations in a chunk
_CPU_SHARE_OF_MEMORY = 1 / 32  # for the draws or nodes of a chunk, since each thread holds one
_MOST_CPU_BYTES = 2**28
_LARGE_STUDY = 32_768  # from so many replicates, a larger chunk repays its compilation
_MOST_STORED = 2**19  # estimates in one block
_MOST_FILLING = 1.1  # 1000 replicates are fitted as 1024, whose code a longer study can use
_SMALL_JOB_CHUNK = 64  # for what a study on an accelerator leaves to the CPU
_SHARE_IN_KERNEL = 1 / 8  # of a chunk in one program; its kernel takes a sixteenth of the samples at a time
_BYTES_OF_SEARCH = 2048  # for one replicate's climbs and walks, and for each entry of its Hessian


class Plan(NamedTuple):
    """A cell is run and stored in blocks of replicates, and a block is fitted in chunks of one shape."""

    layout: Layout | None
    chunk: int
    block: int
    is_for_accelerator: bool = False

    def with_block(self, block: int) -> "Plan":
        """For a cell that is already stored in blocks of this size."""
        return self._replace(chunk=min(self.chunk, block), block=block)

    @contextlib.contextmanager
    def on_cpu(self) -> Iterator["Plan"]:
        """Work inside runs on the CPU, with the plan that this gives. It is for jobs of a few replicates."""
        if not self.is_for_accelerator:
            yield self
            return
        with devices.on_host_cpu():
            yield self._replace(chunk=_SMALL_JOB_CHUNK, is_for_accelerator=False)


def fits_in_one_program(procedure: Procedure, chosen: ChosenMethod) -> bool:
    """Whether the method gives the same estimates under `jit`. With covariates none does."""
    family = procedure.family
    if not isinstance(family, Family) or family._variables:
        return False
    return chosen.method.is_one_program(chosen.options)


class _Sizes(NamedTuple):
    chunk: int
    block: int


_BY_LEAST_COST = {50_000: _Sizes(16, 64), 1000: _Sizes(64, 256), 30: _Sizes(128, 512)}
"""On a CPU, for methods that cost at least so many fits by Newton's method."""


def _usual_sizes(cost: float, replicates: int, device: Device) -> _Sizes:
    """Before memory and time are considered."""
    if device.kind != "cpu":
        return _Sizes(2**20, 2**20)
    for least_cost, sizes in _BY_LEAST_COST.items():
        if cost >= least_cost:
            return sizes
    sizes = _Sizes(1024, 8192)
    if replicates > _LARGE_STUDY:
        sizes = sizes._replace(chunk=8192)
    if cost == 1:
        sizes = sizes._replace(block=32_768)
    return sizes


class _ReplicateBytes(NamedTuple):
    """The bytes for one replicate's draws or nodes: those that are kept, and those for summarising them."""

    held: int
    working: int


def _memory_of_replicate(procedure: Procedure, device: Device) -> _ReplicateBytes:
    """Raises if not even one replicate fits."""
    family = procedure.family
    points = {chosen.label: chosen.points(family) for chosen in procedure.methods}
    label = max(points, key=points.__getitem__)
    memory = _ReplicateBytes(
        8 * points[label] * (len(family.parameters) + 1), 8 * points[label] * WORKING_COPIES
    )
    what = f"methods: {label}: {points[label]:,} draws or nodes for one replicate"
    devices.require_memory(sum(memory), what, "lower draws or nodes", device.memory)
    return memory


def _bytes_on_accelerator(procedure: Procedure, elements: int, memory: _ReplicateBytes) -> float:
    """For one replicate."""
    of_kernel = elements * BYTES_PER_ELEMENT
    if all(fits_in_one_program(procedure, chosen) for chosen in procedure.methods):
        return _SHARE_IN_KERNEL * of_kernel + _BYTES_OF_SEARCH * len(procedure.family.parameters) ** 2
    return of_kernel + sum(memory)


def _room(procedure: Procedure, elements: int, memory: _ReplicateBytes, device: Device) -> int:
    """How many replicates of so many observations fit at once."""
    if device.kind != "cpu":  # two threads share the device
        return power_of_two_below(device.memory / 2 / _bytes_on_accelerator(procedure, elements, memory))
    # A CPU summarises one replicate at a time.
    allowed_bytes = min(device.memory * _CPU_SHARE_OF_MEMORY, _MOST_CPU_BYTES)
    return min(power_of_two_above(_CPU_ELEMENTS / elements), power_of_two_below(allowed_bytes / memory.held))


def _filled(replicates: int) -> int:
    if power_of_two_above(replicates) < _MOST_FILLING * replicates:
        return power_of_two_above(replicates)
    return replicates


def plan(
    procedure: Procedure,
    cells: Sequence[Cell],
    replicates: int,
    block: int | None,
    device: Device | None = None,
) -> list[Plan]:
    """A plan for each cell, on devices of this kind; by default those of this process."""
    if device is None:
        device = devices.describe()
    layouts = layouts_of(procedure, cells, replicates)
    costs = [chosen.cost(procedure.family) for chosen, _ in procedure.analyses()]
    usual, memory = _usual_sizes(max(costs), replicates, device), _memory_of_replicate(procedure, device)

    def largest_block(elements: int, room: int) -> int:
        # An accelerator is taken to be no faster than a core. If it is, progress is only saved more often.
        in_time = power_of_two_below(_BLOCK_SECONDS * WORK_A_SECOND / (sum(costs) * elements))
        limits = [
            usual.block,
            _CHUNKS_IN_BLOCK * room,
            power_of_two_above(_MOST_STORED / procedure.count),
            in_time,
        ]
        if device.number > 1:
            limits.append(max(replicates // device.number, 1))
        return min(limits)

    def plan_of(cell: Cell) -> Plan:
        layout, elements = layouts[cell.n, cell.scheme], cell.n
        if layout is not None:
            elements = max(length for _, length in layout)
        room = _room(procedure, elements, memory, device)
        chosen_block = block
        if chosen_block is None:
            chosen_block = largest_block(elements, room)
        chunk = min(usual.chunk, room, chosen_block, _filled(replicates))
        return Plan(layout, chunk, chosen_block, is_for_accelerator=device.kind != "cpu")

    return [plan_of(cell) for cell in cells]
