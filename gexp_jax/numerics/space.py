"""`Space`: named parameters, and the unconstrained coordinates in which all methods work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import ParameterError, SpecificationError, suggest
from gexp_jax.numerics.arguments import number_in, numbers_in
from gexp_jax.numerics.arrays import Array, Points, Real, Values
from gexp_jax.numerics.constraints import CLEAR_OF_END, Constraint
from gexp_jax.numerics.pytree import array_module, as_float

Coordinates = Points | Sequence[Values]
"""The coordinates of a point: one array, or a list with an entry for each parameter."""


@dataclass(frozen=True)
class Space:
    """Named parameters, in order, with their constraints."""

    names: tuple[str, ...]
    constraints: tuple[Constraint, ...]

    is_linked: ClassVar[bool] = False

    @classmethod
    def of(cls, constraints: Mapping[str, Constraint]) -> "Space":
        for name, constraint in constraints.items():
            if not isinstance(constraint, Constraint):
                raise SpecificationError(
                    f"{name}={constraint!r} is no constraint. Write {name}=gx.positive, gx.real, "
                    "gx.unit_interval or gx.interval(a, b); to set a value, use .fix()."
                )
        return cls(tuple(constraints), tuple(constraints.values()))

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, name: str) -> Constraint:
        return self.constraints[self.index(name)]

    def index(self, name: str) -> int:
        if name not in self.names:
            raise ParameterError(f"There is no free parameter {name!r}. {suggest(name, self.names)}")
        return self.names.index(name)

    def items(self) -> list[tuple[str, Constraint]]:
        return list(zip(self.names, self.constraints))

    def without(self, names: Mapping[str, object] | Sequence[str]) -> "Space":
        return Space.of({name: constraint for name, constraint in self.items() if name not in names})

    def constrain(self, u: Coordinates) -> dict[str, Array]:
        """The parameters at these coordinates."""
        return {name: constraint.constrain(u[j]) for j, (name, constraint) in enumerate(self.items())}

    def unconstrain(self, values: Mapping[str, Real]) -> Points:
        """The coordinates of these parameters."""
        coordinates = [constraint.unconstrain(as_float(values[name])) for name, constraint in self.items()]
        xp = array_module(coordinates)
        return xp.stack(xp.broadcast_arrays(*coordinates))

    def log_jacobian(self, u: Coordinates) -> Array:
        """The logarithm of the determinant of d parameters / d coordinates."""
        terms = (constraint.log_jacobian(u[j]) for j, constraint in enumerate(self.constraints))
        return sum(terms)  # type: ignore[return-value]

    def slopes(self, u: Coordinates) -> Points:
        """d parameter / d coordinate, with the shape of `u`."""
        xp = array_module(u)
        return xp.stack([xp.exp(c.log_jacobian(u[j])) for j, c in enumerate(self.constraints)])

    def from_separate(self, u: Points) -> Points:
        """The coordinates of this space, given those that each parameter's constraint alone gives."""
        return u

    def covariance(self, u: Array, covariance: Array) -> Array:
        """The covariance of the parameters, by the delta method. Here any replicates come first."""
        slopes = array_module(u).moveaxis(self.slopes([u[..., j] for j in range(len(self))]), 0, -1)
        return covariance * slopes[..., None] * slopes[..., None, :]

    def moves(self, flags: Array) -> Array:
        """Which parameters run away down and up, given which coordinates do. The shape is (..., d, 2)."""
        return flags

    def units(self, u: Points) -> Points:
        """The size of a large step in each coordinate."""
        return jnp.stack([_large_step(*pair) for pair in zip(u, self.constraints)])

    def limits(self, u: Array) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest coordinates, shaped to broadcast against `u`."""
        lowest, highest = np.array([constraint.limits for constraint in self.constraints], u.dtype).T
        shape = (len(self),) + (1,) * (u.ndim - 1)
        return lowest.reshape(shape), highest.reshape(shape)

    @property
    def resting_ends(self) -> np.ndarray:
        """Whether a search may stop on each lower and upper end. The shape is (d, 2)."""
        return np.array([constraint.resting_ends for constraint in self.constraints], bool).reshape(-1, 2)

    @property
    def clear_of_ends(self) -> np.ndarray:
        """The coordinates between which a search can still leave a closed end. The shape is (d, 2)."""
        return np.where(self.resting_ends, CLEAR_OF_END, np.inf) * [-1, 1]

    def validate(self, values: Mapping[str, object], *, complete: bool = True) -> dict[str, Array]:
        """The values as float arrays, once their names and, unless traced, their ranges are checked."""
        checked = {name: numbers_in(v, name, self[name], error=ParameterError) for name, v in values.items()}
        missing = [name for name in self.names if name not in values]
        if complete and missing:
            raise ParameterError(f"No value for {', '.join(missing)}: give all of {', '.join(self.names)}.")
        return checked

    def scalars(self, values: Mapping[str, object]) -> dict[str, Array]:
        """Checked single values for some of the parameters."""
        return {
            name: number_in(value, name, self[name], error=ParameterError) for name, value in values.items()
        }


def _large_step(coordinate: Values, constraint: Constraint) -> Values:
    """It is 1 for a logarithm or a logit. A real parameter has no scale but its own size."""
    if constraint.is_real:
        return 1 + jnp.abs(coordinate)
    return jnp.ones_like(coordinate)
