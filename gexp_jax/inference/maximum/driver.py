"""`Driver`: alternates an objective's kernel with the step of a solver, and chooses how.

On the host, NumPy takes a single sample's steps, and a batch's are a program that all formulas share. So
only the kernel is compiled for a formula. Lanes that have finished leave, and waiting ones enter. Under
`jit`, on an accelerator, and for a batch that is large enough to repay the compilation, the same kernel and
step run together in one compiled loop.
"""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.inference.maximum import kernels
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.per_replicate import choose, rows_of, with_rows
from gexp_jax.numerics import devices
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.compiler.compilation import Repeated
from gexp_jax.numerics.compiler.derivatives import UNROLLED_DIMENSION, Expansion, Wanted
from gexp_jax.numerics.pytree import Array, host
from gexp_jax.numerics.solvers.box import Box
from gexp_jax.numerics.solvers.newton import State
from gexp_jax.numerics.solvers.steps import (
    Packing,
    Request,
    compiled_step,
    expansion_packing,
    have_finished,
    step,
    trial_points,
)
from gexp_jax.progress import stop_if_cancelled

T = TypeVar("T")

_LARGE_BATCH = 4096  # from so many samples, a step is compiled together with the formula
_FEWEST_SAMPLES, _PADDED_NUMBERS = 1024, 2**20  # smaller batches are padded, so that they share a kernel
_LANES_IN_TURN = 512  # so many lanes get their kernel and their step together, within the cache
_NUMBERS_IN_CALL = 2**17
_FIRST_ROUND = 8  # steps in a compiled loop, after which the lanes that go on are gathered anew
_ENDLESS = 2**30


def _power_of_two(number: float) -> int:
    return 1 << max(math.ceil(math.log2(max(number, 1))), 0)


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    """With copies of its last lane, up to this many."""
    if array.shape[-1] == length:
        return array
    padded = np.empty_like(array, shape=(*array.shape[:-1], length))
    padded[..., : array.shape[-1]], padded[..., array.shape[-1] :] = array, array[..., -1:]
    return padded


def _on_device(objective: Objective) -> Objective:
    """With its data where the kernels run. A batch has a usual number of samples."""
    data = objective.data
    if objective.batched and objective.lanes[0] < _LARGE_BATCH:
        fewest = min(_FEWEST_SAMPLES, _PADDED_NUMBERS // max(objective.size, 1))
        if not devices.on_cpu():  # it computes all its lanes, used or not
            fewest = 1
        length = _power_of_two(max(objective.lanes[0], fewest))
        if length > objective.lanes[0]:
            data = rows_of(host(data), np.arange(length) % objective.lanes[0])
    return objective.with_data(jax.device_put(data), batched=objective.batched)


class Driver:
    """Runs solvers on some replicates of an objective. Their states have those on the last axis."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.box = objective, Box.of(objective.space)
        self.eager, self.lanes = is_eager(), objective.lanes
        self.xp: Any = np if self.eager else jnp
        is_large = math.prod(self.lanes) >= _LARGE_BATCH
        self._compiles_steps = is_large or not self.eager or not devices.on_cpu()
        self._held = _on_device(objective) if self.eager else objective
        self._owners = np.arange(math.prod(self.lanes), dtype=np.int32).reshape(self.lanes)
        self._active: Array = True

    def full(self, value: Any, *shape: int) -> Array:
        """An array with the replicates first."""
        dtype = jnp.result_type(float) if isinstance(value, float) else None
        return self.xp.full((*self.lanes, *shape), value, dtype)

    def needs(self, active: Array) -> bool:
        """Under `jit` all work is traced, and inactive replicates only make it stop early."""
        return not self.eager or bool(np.any(active))

    def of_rows(self, rows: np.ndarray) -> "Driver":
        """For some samples of a batch on the host."""
        part = copy.copy(self)
        part._owners, part.lanes = self._owners[rows], (len(rows),)
        return part

    def update(self, active: Array, function: Callable[..., T], old: T, *per_replicate: Any) -> T:
        """`function(driver, old, *per_replicate)` for the active replicates, and `old` for the others.

        Here the replicates are on the first axis.
        """
        if not self.eager:
            part = copy.copy(self)
            part._active = self._active & active
            return choose(active, function(part, old, *per_replicate), old)
        if np.all(active):
            return function(self, old, *per_replicate)
        if not np.any(active):
            return old
        rows = np.flatnonzero(active)
        return with_rows(old, rows, function(self.of_rows(rows), *rows_of((old, *per_replicate), rows)))

    def repeat(self, is_going: Callable[[T], Array], once: Callable[[T], T], state: T) -> T:
        if not self.eager:
            return lax.while_loop(is_going, once, jax.tree.map(jnp.asarray, state))
        while is_going(state):
            state = once(state)
        return state

    def start(self, given: Mapping[str, Array]) -> Array:
        """The objective's own starting points, with shape (d, *lanes)."""
        if self.objective.batched:  # a value for each sample is padded as the data are
            given = {name: self.xp.resize(value, self._held.lanes) for name, value in given.items()}
        points = host(kernels.starting_points(self._held, given))
        return points[:, self._owners] if self.objective.batched else points

    def _lanes_in_call(self, height: int) -> int:
        """For matrices of this height. It must not depend on how many lanes there are."""
        if not self.objective.batched:
            return 32 if len(self.box.lowest) <= UNROLLED_DIMENSION else 4
        if not devices.on_cpu():
            return _power_of_two(min(self._held.lanes[0], kernels.lanes_in_block(self.objective)))
        if not self._compiles_steps:
            return _LANES_IN_TURN
        return max(_power_of_two(_NUMBERS_IN_CALL / height / 2), kernels.lanes_in_block(self.objective))

    def _call(
        self, kernel: Callable[..., Array], owners: np.ndarray, matrix: np.ndarray, width: int
    ) -> Array:
        """A kernel's results for any number of lanes, `width` at a time."""
        stop_if_cancelled()
        parts = []
        for first in range(0, len(owners), width):
            rows, columns = owners[first : first + width], matrix[:, first : first + width]
            parts.append(kernel(_padded(rows, width), _padded(columns, width), np.int32(len(rows))))
        joined = np.asarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, 1)
        return joined[:, : len(owners)]

    def _on_active(self, kernel: Callable[..., Array], matrix: Array, active: Array, old: Array) -> Array:
        """`old`, with a kernel's results in the active columns."""
        owners, active = np.broadcast_to(self._owners, active.shape).ravel(), active.ravel()
        if not self.eager:
            size = min(kernels.lanes_in_block(self.objective), len(owners))
            first = jnp.resize(jnp.argsort(~active, stable=True), (-(-len(owners) // size) * size,))
            found = kernel(jnp.asarray(owners)[first], matrix[:, first], active.sum())
            return jnp.where(active, found[:, jnp.argsort(first[: len(owners)])], old)
        width = self._lanes_in_call(len(old))
        if active.all():
            return self._call(kernel, owners, matrix, width)
        chosen, results = np.flatnonzero(active), np.require(old, requirements="W")
        if len(chosen):
            results[:, chosen] = self._call(kernel, owners[chosen], matrix[:, chosen], width)
        return results

    def expand(
        self, points: Array, order: int, active: Array = True, wanted: Wanted = Wanted.CHECKED
    ) -> Expansion:
        """At points of shape (d, ..., *lanes); NaN where they are not active."""
        lanes, packing = points.shape[1:], expansion_packing(len(points), order)
        kernel = Repeated(kernels.expansions, self._held, order=order, wanted=wanted)
        matrix = points.reshape(len(points), -1).astype(jnp.result_type(float))
        unknown = self.xp.broadcast_to(matrix.dtype.type(np.nan), (packing.height, matrix.shape[1]))
        found = self._on_active(kernel, matrix, self.xp.broadcast_to(active & self._active, lanes), unknown)
        return packing.unpack(found, lanes)  # type: ignore[no-any-return]

    def transform(self, function: Callable[..., Array], points: Array) -> Array:
        """`function(objective, points)`, compiled. It gives a point of the objective for each replicate."""
        matrix = points.reshape(len(points), -1).astype(jnp.result_type(float))
        kernel = Repeated(kernels.transformed, self._held, function=function)
        nothing = self.xp.zeros((len(self.box.lowest), matrix.shape[1]), matrix.dtype)
        found = self._on_active(kernel, matrix, self.full(True) & self._active, nothing)
        return found.reshape(len(found), *self.lanes)

    def run(self, state: State, order: int = 2) -> State:
        """The state once every lane has finished. `order` is that of the expansions that it takes."""
        state = state.stopped(self.xp.logical_not(self._active))
        if self._compiles_steps:
            return self._in_compiled_loop(state, order)
        return self._in_turns(state, order)

    def _in_compiled_loop(self, state: State, order: int) -> State:
        lanes = state.finished.shape
        packing, most = Packing.of(state, len(lanes)), _FIRST_ROUND if self.eager else _ENDLESS
        states, loop = (
            packing.pack(state),
            Repeated(kernels.iterations, self._held, order=order, packing=packing),
        )
        while self.needs(~state.finished):
            kernel = functools.partial(loop, np.int32(most))
            states = self._on_active(kernel, states, ~state.finished, states)
            state, most = packing.unpack(states, lanes), 2 * most
            if not self.eager:
                break
        return state

    def _in_turns(self, state: State, order: int) -> State:
        lanes, first = state.finished.shape, Request.of(state, self.box)
        packing, owners = Packing.of(first, len(lanes)), np.broadcast_to(self._owners, lanes).ravel()
        kernel = Repeated(kernels.expansions, self._held, order=order, wanted=Wanted.CHECKED)
        program = Repeated(compiled_step, self.box, packing=packing, order=order)
        width = self._lanes_in_call(packing.height)

        def turn_by_numpy(asking: np.ndarray, rows: np.ndarray) -> Array:
            found = self._call(kernel, rows, trial_points(asking, self.box), width)
            return step(self.box, asking, found, packing=packing, order=order)

        def compiled_turn(asking: np.ndarray, rows: np.ndarray) -> Array:
            asking, count = _padded(asking.T, width).T, np.int32(len(rows))
            found = kernel(_padded(rows, width), trial_points(asking, self.box), count)
            return np.asarray(program(asking, found, count))[:count]

        # A single sample takes too few steps to repay their compilation.
        turn = compiled_turn if self.objective.batched else turn_by_numpy
        requests, queue = np.ascontiguousarray(packing.pack(first).T), np.flatnonzero(~state.finished)
        while len(queue):
            stop_if_cancelled()
            live, waiting = queue[:_LANES_IN_TURN], queue[_LANES_IN_TURN:]
            answered = turn(requests[live], owners[live])
            requests[live] = answered
            queue = np.concatenate([live[~have_finished(answered)], waiting])
        return packing.unpack(np.ascontiguousarray(requests.T), lanes).state  # type: ignore[no-any-return]
