"""A product grid that follows a posterior.

Each coordinate is centred and scaled given those before it, so the grid bends with a curved posterior. The
nodes are a trapezoidal rule in z, at a sinh(z / a) standard deviations. So they are evenly spaced in the
bulk, and reach hundreds of standard deviations into the tails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.inference.bayes.machinery import conjugate, exponent
from gexp_jax.inference.bayes.machinery.summariser import (
    NEGLIGIBLE_LOG_WEIGHT,
    Coordinate,
    Function,
    InnerIntegral,
)
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.model.density import Density
from gexp_jax.numerics.arrays import Array, Matrices, Points, Values
from gexp_jax.numerics.blocks import at_once
from gexp_jax.numerics.compiler.derivatives import Expand, vectorisable, where_finite
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.linalg import Factorisation
from gexp_jax.numerics.solvers.newton import ascend
from gexp_jax.numerics.space import Space

_EVEN_WITHIN = 2.0  # standard deviations; this is the a of the sinh
_FURTHEST_REACH = 2000  # standard deviations
_LINEAR_REACH = 12  # standard deviations: the other coordinates follow their regression line only so far
_WIDEST_LOGIT, _WIDEST_LOG = 1.5, 4.0  # a flatter mode says little about the spread of such a coordinate
_LARGEST_LOG = 700  # its exponential is still finite
_RECENTRING_STEPS = 30
_NODES_AT_ONCE, _TERMS_AT_ONCE = 20_000, 320_000  # these fit a CPU's cache


class Grid(NamedTuple):
    """Each coordinate has one axis for itself, after one for each coordinate that was placed before it."""

    coordinates: tuple[Array, ...]
    log_weights: Array

    def coordinate(self, position: int) -> Array:
        """With axes of length 1 at the end, so that it broadcasts against the weights."""
        values = self.coordinates[position]
        return values.reshape(values.shape + (1,) * (self.log_weights.ndim - values.ndim))

    def evaluate(self, function: Function) -> Array:
        """A function of the coordinates at every node. What depends on outer axes alone is computed once."""
        if isinstance(function, Coordinate):
            return self.coordinate(function.position)
        if isinstance(function, InnerIntegral):
            matters = self.log_weights > self.log_weights.max() + NEGLIGIBLE_LOG_WEIGHT
            return self._at_nodes(lambda point: function(point[:-1], point[-1]), (*self.coordinates, matters))
        return self._at_nodes(function, self.coordinates)

    def _at_nodes(self, function: Function, arguments: tuple[Array, ...]) -> Array:
        mapped = vectorisable(function, [values[(0,) * values.ndim] for values in arguments])
        for axis in reversed(range(1, self.log_weights.ndim)):
            mapped = jax.vmap(mapped, tuple(_mapped_axis(values, axis) for values in arguments))
        if self.log_weights.size > at_once(_NODES_AT_ONCE):
            return lax.map(lambda point: mapped(*point), arguments)
        return jax.vmap(mapped)(*arguments)


def _mapped_axis(values: Array, axis: int) -> int | None:
    """What `vmap` is told of an array that may lack this axis of the grid."""
    if values.ndim > axis:
        return 0
    return None


class _GridRule(NamedTuple):
    """The nodes along one axis, in standard deviations from the centre."""

    offsets: np.ndarray
    log_weights: np.ndarray

    @classmethod
    def of(cls, nodes: int) -> "_GridRule":
        reach = min(_FURTHEST_REACH, 40 * (nodes / 33) ** 3)  # a finer rule can afford to go further
        end = np.arcsinh(reach / _EVEN_WITHIN)
        z, step = np.linspace(-end, end, nodes, retstep=True)
        return cls(_EVEN_WITHIN * np.sinh(z), np.log(_EVEN_WITHIN * step * np.cosh(z)))

    def after(self, axes: int) -> "_GridRule":
        """The same, with so many axes of length 1 in front."""
        shape = (1,) * axes + (-1,)
        return _GridRule(self.offsets.reshape(shape), self.log_weights.reshape(shape))


class _PartialGrid(NamedTuple):
    """A grid over the coordinates in `placed`. At each node, `u` and `covariance` also describe the rest."""

    placed: dict[int, Array]
    u: Points
    covariance: Matrices
    log_weights: Values

    def finished(self, log_density: Values) -> Grid:
        log_weights = self.log_weights + log_density
        coordinates = tuple(self.placed[j] for j in range(len(self.u)))
        return Grid(coordinates, jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf))


def _recentred(grid: _PartialGrid, expand: Expand, space: Space) -> _PartialGrid:
    """With the mode and the covariance of the remaining coordinates, given those that are placed."""
    if not grid.placed:
        return grid
    d = len(grid.u)
    is_held = np.isin(np.arange(d), list(grid.placed)).reshape((d,) + (1,) * len(grid.placed))
    found = ascend(lambda u: expand(u, 2), space, grid.u, _RECENTRING_STEPS, held=is_held)
    involves_held, identity = is_held[:, None] | is_held[None], np.eye(d).reshape(d, *is_held.shape)
    covariance = Factorisation(jnp.where(involves_held, identity, -found.expansion.hessian)).inverse()
    is_usable = found.converged & jnp.isfinite(covariance).all((0, 1))
    return grid._replace(
        u=jnp.where(is_held, grid.u, found.u),
        covariance=jnp.where(is_usable, covariance * ~involves_held, grid.covariance),
    )


def _spread(variance: Values, constraint: Constraint) -> Values:
    if constraint.is_real:
        return jnp.sqrt(variance)
    if constraint.is_bounded:
        return jnp.minimum(jnp.sqrt(variance), _WIDEST_LOGIT)
    return jnp.minimum(jnp.sqrt(variance), _WIDEST_LOG)


def _with_axis(grid: _PartialGrid, j: int, constraint: Constraint, rule: _GridRule) -> _PartialGrid:
    """With a new last axis, for the coordinate j."""
    rule, covariance = rule.after(len(grid.placed)), grid.covariance
    sd = _spread(covariance[j, j], constraint)[..., None]
    steps, slope = sd * rule.offsets, covariance[j] / covariance[j, j]
    followed = jnp.clip(steps, -_LINEAR_REACH * sd, _LINEAR_REACH * sd)
    coordinate = grid.u[j][..., None] + steps
    return _PartialGrid(
        placed={**grid.placed, j: coordinate},
        u=jnp.asarray(grid.u[..., None] + slope[..., None] * followed[None]).at[j].set(coordinate),
        covariance=(covariance - slope[:, None] * covariance[j][None])[..., None],
        log_weights=grid.log_weights[..., None] + jnp.log(sd) + rule.log_weights,
    )


def _finished_by_conjugate(
    grid: _PartialGrid, j: int, density: Density, rule: _GridRule, safe: Points
) -> Grid:
    """The last coordinate is the logarithm of a gamma variable, whose mode and curvature are known."""
    rule = rule.after(len(grid.placed))
    given = where_finite(conjugate.conditional, density, grid.u, safe)
    given = jax.tree.map(lambda leaf: leaf[..., None], given)
    shape, rate = lax.stop_gradient((given.shape, given.rate))
    coordinate = jnp.log(shape / rate) + rule.offsets / jnp.sqrt(shape)
    coordinate = jnp.nan_to_num(jnp.minimum(coordinate, _LARGEST_LOG))
    log_weights = grid.log_weights[..., None] + rule.log_weights - jnp.log(shape) / 2
    whole = grid._replace(placed={**grid.placed, j: coordinate}, log_weights=log_weights)
    return whole.finished(given.log_density(coordinate))


def _log_density(density: Density, u: Points) -> Values:
    return density.expander()(u, 0).value


def _log_density_from_sums(arguments: tuple[Density, exponent.Sums], u: Points) -> Values:
    return exponent.expander_along_exponent(*arguments)(u, 0).value


def _log_density_at_nodes(density: Density, u: Points, safe: Points) -> Values:
    """A derivative is taken at the `safe` point in place of a node where the density is not finite."""

    def at(points: Points) -> Values:
        if not exponent.has_sums(density):
            return where_finite(_log_density, density, points, safe)
        sums = where_finite(exponent.sums_at, density, points[..., :1], safe)
        return where_finite(_log_density_from_sums, (density, sums), points, safe)

    if u.ndim > 2 and u[0].size * density.size > at_once(_TERMS_AT_ONCE):
        return lax.map(at, jnp.moveaxis(u, 1, 0))
    return at(u)


def _expander_of_last(density: Density, u: Points) -> Expand:
    """For points that differ from `u` only in the coordinate that is placed last."""
    if exponent.has_sums(density):
        return exponent.expander_along_exponent(density, exponent.sums_at(density, u))
    return density.expander()


def build(density: Density, mode: Optimum, nodes: int) -> Grid:
    """The grid of one data set. Only the weights carry derivatives."""
    frozen, centre, covariance = lax.stop_gradient((density, mode.u, mode.covariance))
    space, rule = frozen.space, _GridRule.of(nodes)
    # An exponent goes last: given the rest it is gamma, or close to it.
    *outer, last = sorted(range(len(space)), key=lambda j: j == exponent.exponent_index(density))

    grid = _PartialGrid({}, centre, covariance, jnp.zeros(()))
    for j in outer:
        grid = _with_axis(_recentred(grid, frozen.expander(), space), j, space.constraints[j], rule)
    if conjugate.conjugate_index(density) is not None:
        return _finished_by_conjugate(grid, last, density, rule, centre)
    grid = _recentred(grid, _expander_of_last(frozen, grid.u), space)
    grid = _with_axis(grid, last, space.constraints[last], rule)
    return grid.finished(_log_density_at_nodes(density, grid.u, centre))
