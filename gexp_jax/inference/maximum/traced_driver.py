"""`TracedDriver`: under `jit`, the kernel and the step run together in one compiled loop."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.inference.maximum import kernels
from gexp_jax.inference.maximum.driver import Driver, Kernel
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.per_replicate import choose
from gexp_jax.numerics import devices
from gexp_jax.numerics.arrays import Flags
from gexp_jax.numerics.compiler.compilation import Repeated
from gexp_jax.numerics.solvers.newton import State
from gexp_jax.numerics.solvers.steps import Packed, Packing

T = TypeVar("T")

_ENDLESS = 2**30
_STEPS_IN_ROUND = 2  # most climbs from a learned start take three or four


class TracedDriver(Driver):
    """No shape may depend on a number here. So all work is traced, and inactive lanes only skip it."""

    eager = False
    xp = jnp

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective, objective)
        self._active: Flags = np.ones(self.lanes, bool)
        self._has_wide_blocks = objective.batched and not devices.on_cpu()

    def needs(self, active: Flags) -> bool:
        return True

    def update(self, active: Flags, function: Callable[..., T], old: T, *per_replicate: Any) -> T:
        part = copy.copy(self)
        part._active = self._active & active

        def updated() -> T:
            return choose(active, function(part, old, *per_replicate), old)

        def updated_in_old_types() -> T:
            return jax.tree.map(lambda new, before: new.astype(before.dtype), updated(), old)

        def unchanged() -> T:
            return old

        if not self._has_wide_blocks:
            return updated()
        # Even to set up the lanes of a search that no sample needs would take as long as a climb.
        return lax.cond(jnp.any(part._active), updated_in_old_types, unchanged)

    def repeat(self, is_going: Callable[[T], Flags], once: Callable[[T], T], state: T) -> T:
        return lax.while_loop(is_going, once, jax.tree.map(jnp.asarray, state))

    def _on_active(self, kernel: Kernel, inputs: Packed, active: Flags, old: Packed) -> Packed:
        """The active lanes are moved to the front, since a kernel computes only the first lanes."""
        owners = jnp.asarray(self._owner_of_each(active.shape))
        active = (active & self._active).ravel()
        block = min(kernels.lanes_in_block(self.objective), len(owners))
        order = jnp.argsort(~active, stable=True)
        in_whole_blocks = jnp.resize(order, (math.ceil(len(owners) / block) * block,))
        found = kernel(owners[in_whole_blocks], inputs[:, in_whole_blocks], active.sum())
        return jnp.where(active, found[:, jnp.argsort(order)], old)

    def run(self, state: State, order: int = 2) -> State:
        state = state.stopped(~self._active)
        lanes = state.finished.shape
        packing = Packing.of(state, len(lanes))
        iterations = Repeated(kernels.iterations, self.objective, order=order, packing=packing)

        def is_unfinished(states: Packed) -> Flags:
            return ~packing.unpack(states, lanes).finished

        def any_unfinished(states: Packed) -> Flags:
            return jnp.any(is_unfinished(states))

        def advanced(states: Packed, steps: int) -> Packed:
            kernel = functools.partial(iterations, np.int32(steps))
            return self._on_active(kernel, states, is_unfinished(states), states)

        states = packing.pack(state)
        if not self._has_wide_blocks:
            return packing.unpack(advanced(states, _ENDLESS), lanes)
        # An accelerator's blocks are wide, so the lanes that go on are gathered anew after each round.
        one_round = functools.partial(advanced, steps=_STEPS_IN_ROUND)
        return packing.unpack(self.repeat(any_unfinished, one_round, states), lanes)
