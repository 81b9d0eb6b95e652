"""`Driver`: alternates an objective's kernel with the step of a solver.

There are two kinds. `HostDriver` is a Python loop over known numbers, and `TracedDriver` builds one compiled
loop under `jit`. The searches are written once for both, and `driver_for` chooses between them.
"""

import abc
import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gexp_jax.inference.maximum import kernels
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.numerics.arrays import Array, Flags, Points, Real
from gexp_jax.numerics.blocks import lanes_first, lanes_last
from gexp_jax.numerics.compiler.compilation import Repeated
from gexp_jax.numerics.compiler.derivatives import Expansion, Wanted
from gexp_jax.numerics.pytree import host
from gexp_jax.numerics.solvers.box import Box
from gexp_jax.numerics.solvers.newton import State
from gexp_jax.numerics.solvers.steps import Packed, expansion_packing

T = TypeVar("T")

_FEW_ROWS = 30_000  # in all the samples: code that is not optimised goes through them in 0.03 s

Kernel = Callable[[Array, Packed, Any], Packed]
"""From the replicate of each lane, the lanes' inputs, and how many lanes are in use, to their results."""


def _as_columns(points: Points) -> Float[Array, "d lanes"]:
    return points.reshape(len(points), -1).astype(jnp.result_type(float))


class Driver(abc.ABC):
    """Runs solvers on some replicates of an objective. A solver's state has those on its last axis."""

    eager: bool
    """Whether the numbers are known, so that Python can branch on them."""
    xp: ModuleType

    def __init__(self, objective: Objective, for_kernels: Objective) -> None:
        self.objective = objective
        self.box = Box.of(objective.space)
        self.lanes = objective.lanes
        self._for_kernels = for_kernels
        self._owners = np.arange(math.prod(self.lanes), dtype=np.int32).reshape(self.lanes)

    @abc.abstractmethod
    def needs(self, active: Flags) -> bool:
        """Whether work for these replicates must be set up at all."""

    @abc.abstractmethod
    def update(self, active: Flags, function: Callable[..., T], old: T, *per_replicate: Any) -> T:
        """`function(driver, old, *per_replicate)` for the active replicates, and `old` for the others.

        Here the replicates are on the first axis.
        """

    @abc.abstractmethod
    def repeat(self, is_going: Callable[[T], Flags], once: Callable[[T], T], state: T) -> T:
        """The state after `once` has been applied for as long as `is_going` holds."""

    @abc.abstractmethod
    def run(self, state: State, order: int = 2) -> State:
        """The state once every lane has finished. `order` is that of the expansions that it takes."""

    @abc.abstractmethod
    def _on_active(self, kernel: Kernel, inputs: Packed, active: Flags, old: Packed) -> Packed:
        """`old`, with a kernel's results in the active columns."""

    def full(self, value: float | np.generic, *shape: int) -> Array:
        """An array with the replicates first."""
        if isinstance(value, float):
            return self.xp.full((*self.lanes, *shape), value, jnp.result_type(float))
        return self.xp.full((*self.lanes, *shape), value)

    def replicates_first(self, tree: T) -> T:
        """From the order of a solver's axes to the order of a result's."""
        if not self.lanes:
            return tree
        return lanes_first(tree)

    def replicates_last(self, tree: T) -> T:
        if not self.lanes:
            return tree
        return lanes_last(tree)

    def start(self, given: Mapping[str, Real]) -> Points:
        """The objective's starting points, with the `given` values in place of its own."""
        if not self.objective.batched:
            return host(kernels.starting_points(self._for_kernels, given))
        # A value for each sample is padded as the data are.
        padded = {name: self.xp.resize(value, self._for_kernels.lanes) for name, value in given.items()}
        return host(kernels.starting_points(self._for_kernels, padded))[:, self._owners]

    def expand(
        self, points: Points, order: int, active: Flags | bool = True, wanted: Wanted = Wanted.CHECKED
    ) -> Expansion:
        """The objective's value and derivatives at the active points, and NaN at the others."""
        lanes, columns = points.shape[1:], _as_columns(points)
        packing = expansion_packing(len(points), order)
        kernel = self._expansions(order, wanted)
        unknown = self.xp.broadcast_to(columns.dtype.type(np.nan), (packing.height, columns.shape[1]))
        found = self._on_active(kernel, columns, self.xp.broadcast_to(active, lanes), unknown)
        return packing.unpack(found, lanes)

    def transform(self, function: Callable[..., Points], points: Points) -> Points:
        """`function(objective, points)`, compiled. It gives a point of the objective for each replicate."""
        columns = _as_columns(points)
        kernel = Repeated(kernels.transformed, self._for_kernels, function=function)
        zeros = self.xp.zeros((self.box.dimension, columns.shape[1]), columns.dtype)
        found = self._on_active(kernel, columns, self.full(True), zeros)
        return found.reshape(len(found), *self.lanes)

    def _expansions(self, order: int, wanted: Wanted) -> Kernel:
        """Bounds are computed only once for each replicate, and their last digits do not matter."""
        rows = math.prod(self.objective.lanes) * self.objective.size * self.objective.effort
        is_brief = wanted is Wanted.ERRORS and rows < _FEW_ROWS
        return Repeated(kernels.expansions, self._for_kernels, order=order, wanted=wanted, is_brief=is_brief)

    def _owner_of_each(self, lanes: tuple[int, ...]) -> np.ndarray:
        """For lanes of this shape, laid end to end, the replicate that each belongs to."""
        return np.broadcast_to(self._owners, lanes).ravel()
