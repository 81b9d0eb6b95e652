"""The probability that a function lies below a level, from its values on a trapezoidal grid.

Summing the weights of the nodes below the level would be right only to the spacing of the grid. Here the grid
is cut into lines, and each line is integrated up to the points where the function crosses the level. The
weights are interpolated by sinc functions, and the crossing is found on a polynomial through nearby nodes.
That is nearly as accurate as the rule itself.

The code serves NumPy and JAX alike. They differ only in how the crossings are listed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import array_module

Lines = Float[Array, "grids lines nodes"]
Levels = Float[Array, "grids levels"]
"""Any number of levels, or of probabilities, for each grid."""

_STENCIL = np.arange(-4, 6)  # the nodes of the polynomial, counted from the start of the cell that is crossed
_CELL_START, _CELL_END = 4, 5  # their places in the stencil
_NEWTON_STEPS = 3  # from a linear guess within one cell, these reach the accuracy of the polynomial
_OVERSHOOT = 0.01  # of a cell: rounding may put a crossing just outside it
_SPARE_CROSSINGS = 16  # compiled code has room for one crossing on each line, and for so many more


@functools.cache
def _running_integral(nodes: int) -> np.ndarray:
    """The matrix from a line's weights to the integral of their sinc interpolant up to each node."""
    from scipy.special import sici

    places = np.arange(nodes)
    return 0.5 + sici(np.pi * (places[None] - places[:, None]))[0] / np.pi


@functools.cache
def _polynomial_fit() -> np.ndarray:
    """The matrix from values on the stencil to their polynomial's coefficients, highest power first."""
    basis = []
    for j, node in enumerate(_STENCIL):
        others = np.delete(_STENCIL, j)
        basis.append(np.poly(others) / np.prod(node - others))
    return np.array(basis).T


def _value_and_slope(coefficients: Array, x: Array) -> tuple[Array, Array]:
    """Of polynomials whose coefficients are on the first axis, by Horner's rule."""
    value, slope = coefficients[0], array_module(x).zeros_like(x)
    for coefficient in coefficients[1:]:
        value, slope = value * x + coefficient, slope * x + value
    return value, slope


def _along(axis: int, array: Array) -> Lines:
    return array_module(array).moveaxis(array, axis, -1).reshape(len(array), -1, array.shape[axis])


def _variation(values: Lines, weights: Lines) -> Float[Array, " grids"]:
    """How much a function changes along the lines, where they have weight."""
    xp = array_module(values, weights)
    return xp.einsum("gln,gln->g", abs(xp.diff(values)), xp.minimum(weights[..., 1:], weights[..., :-1]))


def _as_lines(values: Array, weights: Array) -> tuple[Lines, Lines]:
    """The lines run along the axis on which the function varies most, so that crossings move smoothly.

    The weights are summed over any axis on which `values` has length 1.
    """
    xp, axes = array_module(values, weights), range(1, weights.ndim)
    varying = [axis for axis in axes if values.shape[axis] > 1]
    if not varying:
        varying = [1]
    weights = weights.sum(tuple(axis for axis in axes if axis not in varying), keepdims=True)
    values = xp.broadcast_to(values, weights.shape)
    value_lines = [_along(axis, values) for axis in varying]
    weight_lines = [_along(axis, weights) for axis in varying]
    best = xp.argmax(xp.stack(list(map(_variation, value_lines, weight_lines))), 0)
    chosen = best, np.arange(len(weights))
    return xp.stack(value_lines)[chosen].astype(float), xp.stack(weight_lines)[chosen].astype(float)


def _heavy_lines(values: Lines, weights: Lines, negligible: float) -> tuple[Lines, Lines]:
    """The lines, heaviest first, without the lightest ones that hold a `negligible` share together.

    NumPy drops the lines that no grid needs. Any other light line is left with no weight.
    """
    xp, masses = array_module(values, weights), weights.sum(2)
    order = xp.argsort(-masses, axis=1)
    shares = xp.take_along_axis(masses, order, 1) / masses.sum(1, keepdims=True)
    is_heavy = ~(xp.cumsum(shares[:, ::-1], 1)[:, ::-1] < negligible)
    if xp is np:
        count = is_heavy.sum(1).max()
        order, is_heavy = order[:, :count], is_heavy[:, :count]
    lines = np.arange(len(order))[:, None], order
    values, weights = values[lines], weights[lines] * is_heavy[..., None]
    never_crossed = values[:, :1, :1]
    return xp.where(is_heavy[..., None], values, never_crossed), weights / weights.sum((1, 2), keepdims=True)


class _AllCrossings:
    """The cells in which the function crosses a level, as NumPy lists them.

    `question` numbers the pairs of a grid and a level. `sign` is 1 where the function rises through the
    level, and -1 where it falls.
    """

    def __init__(self, is_under: Bool[Array, "questions lines nodes"]) -> None:
        self._questions, (_, lines, nodes) = len(is_under), is_under.shape
        flat = is_under.ravel()
        row, cell = np.divmod(np.flatnonzero(flat[1:] != flat[:-1]), nodes)
        is_within_line = cell < nodes - 1
        row, self.cell = row[is_within_line], cell[is_within_line]
        self.question, self.line = np.divmod(row, lines)
        self.sign = np.where(flat[row * nodes + self.cell], 1.0, -1.0)
        self.is_line_listed = np.ones((self._questions, lines), bool)

    def total(self, terms: Array) -> Array:
        """For each question, the sum over its crossings."""
        return np.bincount(self.question, terms, self._questions)


class _FirstCrossings:
    """The same for compiled code, whose lists have a fixed length. An unused place has the sign 0.

    If there are too many crossings, the last lines are not listed. They are the lightest.
    """

    def __init__(self, is_under: Bool[Array, "questions lines nodes"]) -> None:
        self._questions, (_, lines, nodes) = len(is_under), is_under.shape
        room, cells = lines + _SPARE_CROSSINGS, nodes - 1
        is_crossed = (is_under[..., 1:] != is_under[..., :-1]).reshape(self._questions, -1)
        so_far = jnp.cumsum(is_crossed, 1, dtype=jnp.int32)
        ranks = np.arange(1, room + 1, dtype=np.int32)
        places = jax.vmap(jnp.searchsorted, (0, None))(so_far, ranks).ravel()
        self.question = np.repeat(np.arange(self._questions), room)
        self.line, self.cell = jnp.divmod(jnp.minimum(places, lines * cells - 1), cells)
        self.is_line_listed = so_far[:, cells - 1 :: cells] <= room
        is_used = (places < lines * cells) & self.is_line_listed[self.question, self.line]
        self.sign = is_used * jnp.where(is_under[self.question, self.line, self.cell], 1.0, -1.0)

    def total(self, terms: Array) -> Array:
        return terms.reshape(self._questions, -1).sum(1)


def _crossings(is_under: Bool[Array, "questions lines nodes"]) -> _AllCrossings | _FirstCrossings:
    if array_module(is_under) is np:
        return _AllCrossings(is_under)
    return _FirstCrossings(is_under)


def _root_in_cell(gaps: Float[Array, "stencil crossings"]) -> tuple[Array, Array]:
    """Where between 0 and 1 the polynomial through these values is zero, and its slope there."""
    xp, coefficients = array_module(gaps), _polynomial_fit() @ gaps
    x = gaps[_CELL_START] / (gaps[_CELL_START] - gaps[_CELL_END])
    for _ in range(_NEWTON_STEPS):
        gap, slope = _value_and_slope(coefficients, x)
        x = xp.clip(x - gap / xp.where(slope == 0, 1, slope), -_OVERSHOOT, 1 + _OVERSHOOT)
    return x, slope


class Below(NamedTuple):
    """The mass below each level, and the density there. `unlisted` bounds the mass that may be misplaced."""

    mass: Levels
    density: Levels
    unlisted: Levels


class GridDistribution(NamedTuple):
    """The distribution of a function on each of several grids, which are on the first axis."""

    values: Lines
    weights: Lines  # those of a grid sum to 1
    running: Lines  # the mass of a line up to each node
    line_mass: Float[Array, "grids lines"]

    @classmethod
    def of(cls, values: Array, weights: Array, negligible: float) -> "GridDistribution":
        """`values` broadcasts against `weights`. A `negligible` share of the mass may be left out."""
        values, weights = _heavy_lines(*_as_lines(values, weights), negligible)
        xp = array_module(values, weights)
        # Sinc interpolation rings in the tails, where plain sums bound the integral closely.
        sums = xp.cumsum(weights, -1)
        running = xp.clip(weights @ _running_integral(sums.shape[-1]), sums - weights, sums)
        return cls(values, weights, running, weights.sum(2))

    def below(self, levels: Levels) -> Below:
        xp, (_, lines, nodes) = array_module(self.values, levels), self.values.shape
        is_under = self.values[:, None] <= levels[:, :, None, None]
        crossings = _crossings(is_under.reshape(-1, lines, nodes))

        grid = crossings.question // levels.shape[1]
        line_start = (grid * lines + crossings.line) * nodes
        stencil = line_start + xp.clip(crossings.cell + _STENCIL[:, None], 0, nodes - 1)
        gaps = self.values.ravel()[stencil] - levels.ravel()[crossings.question]
        harmless = _STENCIL[:, None] - 0.5  # a NaN in an unused place would reach every derivative
        x, rise = _root_in_cell(xp.where(crossings.sign == 0, harmless, gaps))
        mass, mass_slope = _value_and_slope(_polynomial_fit() @ self.running.ravel()[stencil], x)
        density = mass_slope / xp.where(rise == 0, np.inf, rise)

        def over_crossings(terms: Array) -> Levels:
            return crossings.total(crossings.sign * terms).reshape(levels.shape)

        def over_lines(is_counted: Array) -> Levels:
            return (is_counted.reshape(*levels.shape, lines) * self.line_mass[:, None]).sum(-1)

        ending_under = over_lines(is_under[..., -1])
        return Below(
            over_crossings(mass) + ending_under,
            over_crossings(density),
            over_lines(~crossings.is_line_listed),
        )
