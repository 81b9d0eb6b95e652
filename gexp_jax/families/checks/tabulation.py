"""A family's functions on a grid of its support's coordinate, from programs that are compiled once."""

import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.families.definition import Definition
from gexp_jax.families.integrals.on_host import REACH
from gexp_jax.families.support import Params
from gexp_jax.numerics.adapter.trace_state import untraced
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import always, compiled

POINTS = 512
"""The size of a grid, and of the blocks in which a longer one is computed."""

Table = Literal["density", "negative", "tails"]
"""The log density of the coordinate, the same at minus the time, or log F and log S side by side."""


@compiled("definition", "what", light=always)
def _table(t: Array, params: Params, *, definition: Definition, what: Table) -> Array:
    def row(t: Array) -> Array:
        x = definition.support.time(t, params)
        if what == "density":
            return definition.coordinate_logpdf(t, params)
        if what == "negative":
            return definition.logpdf(-x, params) + t
        return jnp.stack([definition.logcdf(x, params), definition.logsf(x, params)])

    return jax.vmap(row)(t)


def in_blocks(program: Callable[[np.ndarray], Array], t: Array) -> np.ndarray:
    """A compiled program at any number of coordinates. It always sees one size, and so compiles once."""
    blocks = np.resize(t, (math.ceil(len(t) / POINTS), POINTS))
    with untraced():
        values = np.concatenate([program(block) for block in blocks])
    return values[: len(t)]


def tabulate(definition: Definition, params: Params, what: Table, t: Array) -> np.ndarray:
    """A table with a row for each coordinate."""
    return in_blocks(lambda block: _table(block, params, definition=definition, what=what), t)


def coordinate_range(definition: Definition) -> tuple[float, float]:
    """The coordinates beyond which a time rounds to an end of the support."""
    # A time can come far closer to 0, or to infinity, than to any other end.
    if jnp.result_type(float) == np.float64:
        far, near = REACH, 30.0
    else:
        far, near = 80.0, 12.0
    low, high = -far, far
    if definition.support.lower != 0:
        low = -near
    if definition.support.is_bounded:
        high = near
    return low, high


def grid_between(low: float, high: float) -> np.ndarray:
    """Coordinates that lie close together near 0, and ever further apart away from it."""
    return np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), POINTS))
