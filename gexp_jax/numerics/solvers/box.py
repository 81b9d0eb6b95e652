"""`Box`: all that a solver knows of its coordinates.

The solvers measure distances in *units*. A unit is 1 for a coordinate that is a logarithm or a logit, and
1 plus its own size for a parameter that may take any real value.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gexp_jax.numerics.arrays import Array, Flags, Points
from gexp_jax.numerics.constraints import BelowEdge
from gexp_jax.numerics.pytree import array_module
from gexp_jax.numerics.space import Space

_CLEAR_OF_DATA = 5.0  # the coordinate at which a threshold is let go from the smallest observation


def over_lanes(per_coordinate: np.ndarray, u: Array) -> np.ndarray:
    """Shaped to broadcast against points of shape (d, *lanes)."""
    return per_coordinate.reshape(per_coordinate.shape + (1,) * (u.ndim - 1))


class Box(NamedTuple):
    """Each array has one entry for each coordinate."""

    lowest: np.ndarray
    highest: np.ndarray
    is_real: np.ndarray
    is_bounded: np.ndarray
    released: np.ndarray  # (2, d): between these, a climb can still leave a closed end

    @classmethod
    def of(cls, space: Space) -> "Box":
        dtype = jnp.result_type(float)
        low, high = space.clear_of_ends.T
        high = np.where([isinstance(c, BelowEdge) for c in space.constraints], _CLEAR_OF_DATA, high)
        return cls(
            *space.limits(np.zeros(len(space), dtype)),
            is_real=np.array([constraint.is_real for constraint in space.constraints]),
            is_bounded=np.array([constraint.is_bounded for constraint in space.constraints]),
            released=np.array([low, high], dtype),
        )

    @property
    def dimension(self) -> int:
        return len(self.lowest)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.released.dtype).eps)

    def limits(self, u: Array) -> tuple[np.ndarray, np.ndarray]:
        return over_lanes(self.lowest, u), over_lanes(self.highest, u)

    def clip(self, u: Points) -> Points:
        xp, (lowest, highest) = array_module(u), self.limits(u)
        return xp.minimum(xp.maximum(u, lowest), highest)

    def contains(self, u: Points) -> Flags:
        """For each coordinate, whether it is strictly inside."""
        lowest, highest = self.limits(u)
        return (u > lowest) & (u < highest)

    def units(self, u: Points) -> Points:
        """The length of a unit in each coordinate, at this point."""
        xp = array_module(u)
        return xp.where(over_lanes(self.is_real, u), 1 + xp.abs(u), 1)
