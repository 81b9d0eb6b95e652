"""Coordinates in which nearly collinear coefficients can be told apart.

With an intercept and a covariate such as a Unix time, the Hessian has lost most of its digits before it is
formed. Derivatives taken along combinations of the coefficients keep theirs.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gexp_jax.families.definition import Hints
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.model.likelihood import Ridges
from gexp_jax.numerics.arrays import Array, Flags, Matrices, Points, Real, Values
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import Wanted
from gexp_jax.numerics.linked_space import moves_through
from gexp_jax.numerics.pytree import array_module, pytree
from gexp_jax.numerics.space import Space

_COLLINEAR = 1e6  # the condition number from which it is worth while
_OFFSET = 0.1  # times the root of the condition number, by which the terms of a sum cancel


class Frame(NamedTuple):
    """u = matrix v. The search takes `offset` from the objective, which widens its allowance for rounding."""

    matrix: Float[Array, "*replicates d d"]
    inverse: Float[Array, "*replicates d d"]
    offset: Values

    @property
    def is_needed(self) -> Flags:
        """Whether it is other than the identity."""
        return self.offset > 0


def has_coefficients(space: Space) -> bool:
    return not space.is_linked and sum(constraint.is_real for constraint in space.constraints) > 1


@compiled(light=small)
def frame_at_start(objective: Objective, given: Mapping[str, Real]) -> Frame:
    """The identity, unless the real coordinates are nearly collinear at the start."""
    is_real = np.array([constraint.is_real for constraint in objective.space.constraints])
    block, identity = np.ix_(is_real, is_real), jnp.eye(len(is_real))

    def frame(hessian: Matrices) -> Frame:
        scale = jnp.sqrt(abs(jnp.diagonal(hessian[block])))
        values, vectors = jnp.linalg.eigh(hessian[block] / scale[:, None] / scale[None])
        sizes = jnp.sqrt(jnp.maximum(abs(values), jnp.finfo(values.dtype).eps))
        matrix = identity.at[block].set(vectors / scale[:, None] / sizes[None])
        inverse = identity.at[block].set(vectors.T * scale[None] * sizes[:, None])
        needed = sizes.max() / sizes.min() > _COLLINEAR**0.5
        return Frame(
            jnp.where(needed, matrix, identity),
            jnp.where(needed, inverse, identity),
            jnp.where(needed, _OFFSET / sizes.min(), 0),
        )

    hessian = objective.expander()(objective.start(given), 2).hessian
    if objective.batched:
        return jax.vmap(frame, -1)(hessian)
    return frame(hessian)


@pytree
class Whitened:
    """An objective in the coordinates v of a frame."""

    inner: Any
    frame: Frame

    hints = Hints()

    def __getattr__(self, name: str) -> Any:
        """All else that an `Objective` has is the inner one's."""
        if name in ("space", "batched", "lanes", "size", "effort"):
            return getattr(self.inner, name)
        raise AttributeError(name)

    @property
    def data(self) -> Any:
        return self.inner.data, self.frame

    def ridges(self) -> Ridges:
        return Ridges()

    def with_data(self, data: Any, *, batched: bool) -> "Whitened":
        return replace(self, inner=self.inner.with_data(data[0], batched=batched), frame=data[1])

    def start(self, given: Mapping[str, Real] | None = None) -> Points:
        return jnp.einsum("...ij,j...->i...", self.frame.inverse, self.inner.start(given))

    def __call__(self, u: Points) -> Values:
        """Here `u` is a point in the coordinates of the frame."""
        return self.inner(list(self.frame.matrix @ jnp.stack(list(u)))) - self.frame.offset

    @property
    def has_error_bounds(self) -> bool:
        return len(self.space) <= derivatives.UNROLLED_DIMENSION

    def expander(self, wanted: Wanted = Wanted.CHECKED) -> derivatives.Expand:
        def at_point(point: Points, data: Any) -> Values:
            return self.with_data(data, batched=False)(point)

        def expand(v: Points, order: int) -> derivatives.Expansion:
            return derivatives.expand(at_point, v, order, self.data, self.batched, wanted)

        return expand


def in_usual_coordinates(optimum: Optimum, frame: Frame) -> Optimum:
    xp, (matrix, inverse, offset) = array_module(optimum, frame), frame

    def point(v: Array) -> Array:
        return xp.einsum("...ij,...j->...i", matrix, v)

    if optimum.skew is not None:
        optimum = optimum._replace(skew=xp.einsum("...ji,...j->...i", inverse, optimum.skew))
    return optimum._replace(
        u=point(optimum.u),
        value=optimum.value + offset,
        covariance=matrix @ optimum.covariance @ xp.swapaxes(matrix, -1, -2),
        runaway=moves_through(matrix, inverse, optimum.runaway),
        peak=point(optimum.peak),
        peak_value=optimum.peak_value + offset,
    )
