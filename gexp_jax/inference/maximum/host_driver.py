"""`HostDriver`: a Python loop in which lanes that have finished leave, and waiting ones enter.

NumPy takes the steps of a single sample. The steps of a batch are a program that all formulas share, so only
the kernel is compiled for a formula. On an accelerator, and for a batch that is large enough to repay the
compilation, the kernel and the step run together for many steps at a time.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from gexp_jax.inference.maximum import kernels
from gexp_jax.inference.maximum.driver import Driver, Kernel
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.per_replicate import rows_of, with_rows
from gexp_jax.numerics import devices
from gexp_jax.numerics.arrays import Flags
from gexp_jax.numerics.blocks import block_size
from gexp_jax.numerics.compiler.compilation import Repeated
from gexp_jax.numerics.compiler.derivatives import UNROLLED_DIMENSION, Wanted
from gexp_jax.numerics.powers_of_two import power_of_two_above
from gexp_jax.numerics.pytree import host
from gexp_jax.numerics.solvers.newton import State
from gexp_jax.numerics.solvers.steps import (
    Packed,
    Packing,
    Request,
    compiled_step,
    have_finished,
    step,
    trial_points,
)
from gexp_jax.progress import stop_if_cancelled

T = TypeVar("T")

_LARGE_BATCH = 4096  # from so many samples, a step is compiled together with the formula
_FEWEST_SAMPLES = 1024  # smaller batches are padded to this, so that they share a kernel
_MOST_PADDED_NUMBERS = 2**20  # but long samples are padded less
_LANES_IN_TURN = 512  # so many lanes get their kernel and their step together, within the cache
_NUMBERS_IN_CALL = 2**16  # of the states that go to one call of a compiled loop
_LANES_OF_SINGLE_FIT = 32  # enough for a sweep of its starts
_LANES_OF_LARGE_MODEL = 4  # whose Hessians take much memory
_FIRST_ROUND = 8  # steps in a compiled loop, after which the lanes that go on are gathered anew


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    """With copies of its last lane, up to this many lanes."""
    count = array.shape[-1]
    if count == length:
        return array
    padded = np.empty_like(array, shape=(*array.shape[:-1], length))
    padded[..., :count] = array
    padded[..., count:] = array[..., -1:]
    return padded


def _usual_length(objective: Objective) -> int:
    """How many samples a batch is padded to, so that batches of similar sizes share their programs."""
    count = objective.lanes[0]
    if count >= _LARGE_BATCH:
        return count
    if not devices.on_cpu():  # it computes all its lanes, used or not
        return power_of_two_above(count)
    fewest = min(_FEWEST_SAMPLES, _MOST_PADDED_NUMBERS // max(objective.size, 1))
    return power_of_two_above(max(count, fewest))


def _on_device(objective: Objective) -> Objective:
    """With its data where the kernels run."""
    data = objective.data
    if objective.batched and _usual_length(objective) > objective.lanes[0]:
        data = rows_of(host(data), np.arange(_usual_length(objective)) % objective.lanes[0])
    return objective.with_data(jax.device_put(data), batched=objective.batched)


class HostDriver(Driver):
    """Its states are NumPy arrays."""

    eager = True
    xp = np

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective, _on_device(objective))
        self._runs_compiled_loops = math.prod(self.lanes) >= _LARGE_BATCH or not devices.on_cpu()

    def of_rows(self, rows: np.ndarray) -> "HostDriver":
        """A driver for some samples of the batch."""
        part = copy.copy(self)
        part._owners = self._owners[rows]
        part.lanes = (len(rows),)
        return part

    def needs(self, active: Flags) -> bool:
        return bool(np.any(active))

    def update(self, active: Flags, function: Callable[..., T], old: T, *per_replicate: Any) -> T:
        if np.all(active):
            return function(self, old, *per_replicate)
        if not np.any(active):
            return old
        rows = np.flatnonzero(active)
        return with_rows(old, rows, function(self.of_rows(rows), *rows_of((old, *per_replicate), rows)))

    def repeat(self, is_going: Callable[[T], Flags], once: Callable[[T], T], state: T) -> T:
        while is_going(state):
            state = once(state)
        return state

    def run(self, state: State, order: int = 2) -> State:
        if self._runs_compiled_loops:
            return self._in_rounds(state, order)
        return self._in_turns(state, order)

    def _lanes_in_call(self, height: int) -> int:
        """For matrices of this height. It must not depend on how many lanes are active."""
        objective = self.objective
        if not objective.batched and self.box.dimension > UNROLLED_DIMENSION:
            return _LANES_OF_LARGE_MODEL
        if not objective.batched:
            return _LANES_OF_SINGLE_FIT
        if not devices.on_cpu():
            return power_of_two_above(min(self._for_kernels.lanes[0], block_size(objective.size)))
        if not self._runs_compiled_loops:
            return _LANES_IN_TURN
        return max(power_of_two_above(_NUMBERS_IN_CALL / height), kernels.lanes_in_block(objective))

    def _call(self, kernel: Kernel, owners: np.ndarray, inputs: np.ndarray, width: int) -> np.ndarray:
        """A kernel's results for any number of lanes, `width` at a time."""
        stop_if_cancelled()
        parts = []
        for first in range(0, len(owners), width):
            lanes = slice(first, first + width)
            count = np.int32(len(owners[lanes]))
            parts.append(kernel(_padded(owners[lanes], width), _padded(inputs[:, lanes], width), count))
        return np.concatenate(parts, 1)[:, : len(owners)]

    def _on_active(self, kernel: Kernel, inputs: Packed, active: Flags, old: Packed) -> Packed:
        owners, inputs = self._owner_of_each(active.shape), np.asarray(inputs)
        width = self._lanes_in_call(len(old))
        if active.all():
            return self._call(kernel, owners, inputs, width)
        chosen, results = np.flatnonzero(active), np.require(old, requirements="W")
        if len(chosen):
            results[:, chosen] = self._call(kernel, owners[chosen], inputs[:, chosen], width)
        return results

    def _in_rounds(self, state: State, order: int) -> State:
        """Each round is one compiled loop, and is twice as long as the one before."""
        lanes = state.finished.shape
        packing = Packing.of(state, len(lanes))
        iterations = Repeated(kernels.iterations, self._for_kernels, order=order, packing=packing)
        states, steps = packing.pack(state), _FIRST_ROUND
        while not state.finished.all():
            states = self._on_active(
                functools.partial(iterations, np.int32(steps)), states, ~state.finished, states
            )
            state = packing.unpack(states, lanes)
            steps *= 2
        return state

    def _in_turns(self, state: State, order: int) -> State:
        """In each turn, the lanes at the front of a queue get one evaluation and one step."""
        lanes, first = state.finished.shape, Request.of(state, self.box)
        packing, owners = Packing.of(first, len(lanes)), self._owner_of_each(lanes)
        turn = self._turn(packing, order)
        requests = np.ascontiguousarray(packing.pack(first).T)  # one in each row
        queue = np.flatnonzero(~state.finished)
        while len(queue):
            stop_if_cancelled()
            served, waiting = queue[:_LANES_IN_TURN], queue[_LANES_IN_TURN:]
            next_requests = turn(requests[served], owners[served])
            requests[served] = next_requests
            queue = np.concatenate([served[~have_finished(next_requests)], waiting])
        return packing.unpack(np.ascontiguousarray(requests.T), lanes).state

    def _turn(self, packing: Packing, order: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """The function from some lanes' requests, and their replicates, to their next requests."""
        kernel = self._expansions(order, Wanted.CHECKED)
        shared_step = Repeated(compiled_step, self.box, packing=packing, order=order)
        width = self._lanes_in_call(packing.height)

        def by_numpy(requests: np.ndarray, owners: np.ndarray) -> np.ndarray:
            expansions = self._call(kernel, owners, trial_points(requests, self.box), width)
            return np.asarray(step(self.box, requests, expansions, packing=packing, order=order))

        def by_shared_step(requests: np.ndarray, owners: np.ndarray) -> np.ndarray:
            count = np.int32(len(owners))
            requests = _padded(requests.T, width).T
            expansions = kernel(_padded(owners, width), trial_points(requests, self.box), count)
            return np.asarray(shared_step(requests, expansions, count))[:count]

        if self.objective.batched:
            return by_shared_step
        return by_numpy  # a single sample takes too few steps to repay their compilation
