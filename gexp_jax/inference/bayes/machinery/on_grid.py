"""Summaries of a posterior on a grid, each with an estimate of its error."""

import math
from collections.abc import Callable

import numpy as np
from jax import lax

from gexp_jax.inference.bayes.machinery.summariser import Function, Marginal, Summariser, Summary
from gexp_jax.numerics.arrays import Array, Real, Values
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.grid_quantiles import GridQuantiles
from gexp_jax.numerics.level_sets import GridDistribution
from gexp_jax.numerics.pytree import array_module, constant
from gexp_jax.numerics.solvers.roots import differentiable_root

_STRIDES = (1, 2, 4)  # every node, every second node and every fourth node make three rules
_CLAIMED_GAIN = 32  # from halving the spacing; for a smooth function the true gain is near 2^10
_ROUNDINGS = 1000  # the error of a sum is never claimed to be less
_BEYOND_FACES = 10  # the mass outside the grid is taken to be at most so many times that on its faces
_NEGLIGIBLE_LINES = 1e-3  # of the tolerance: a quantile leaves out the lightest lines, which hold so much
_LEVELS_AT_ONCE = 8
# If a single node carries a sum, doubling the spacing at least doubles it, however huge its logarithm is.
_UNRESOLVED_CHANGE = 0.5


def _error(results: Array) -> Values:
    """From the results of the three rules: the last change, shrunk by the rate at which changes fall."""
    xp, floats = array_module(results), np.finfo(results.dtype)
    fine, middle, coarse = constant(results)
    last, before = abs(fine - middle), abs(middle - coarse)
    return last * xp.minimum(1, last / (before + floats.tiny)) + _ROUNDINGS * floats.eps * abs(fine)


def _thinned(array: Array, depth: int, stride: int) -> Array:
    """One node in `stride` along each of the last `depth` axes."""
    return array[(slice(None),) * (array.ndim - depth) + (slice(None, None, stride),) * depth]


class GridWeights:
    """The weights of a grid, which is on the last `depth` axes. The heaviest node has the weight 1."""

    def __init__(self, log_weights: Array, depth: int) -> None:
        self.xp, self.axes = array_module(log_weights), tuple(range(-depth, 0))
        self._log_scale = constant(log_weights.max(self.axes))
        self.logs = log_weights - self.at_every_node(self._log_scale)
        self.values = self.xp.exp(self.logs)
        self.totals = self.sums(self.values)

    def at_every_node(self, numbers: Values) -> Array:
        return self.xp.expand_dims(numbers, self.axes)

    def sums(self, terms: Array) -> Array:
        """The sums by the three rules, on a new first axis."""
        depth, sums = len(self.axes), []
        for stride in _STRIDES:
            sums.append(_thinned(terms, depth, stride).sum(self.axes) * stride**depth)
        return self.xp.stack(sums)

    def share_outside(self, sizes: Array, total: Values) -> Values:
        """A bound on the share of a sum that lies outside the grid, from the sizes of its terms."""
        on_faces = sum(
            self.xp.take(sizes, np.array([0, sizes.shape[axis] - 1]), axis).sum(self.axes)
            for axis in self.axes
        )
        return constant(_BEYOND_FACES * on_faces / (total + np.finfo(sizes.dtype).tiny))

    def mass_outside(self) -> Values:
        return self.share_outside(self.values, self.totals[0])

    def log_total(self, tolerance: float) -> Summary:
        """The logarithm of the integral of the unnormalised density."""
        error = _error(self.xp.log(self.totals)) + self.mass_outside()
        return Summary(self._log_scale + self.xp.log(self.totals[0]), error, error <= tolerance)


def _is_known_finite(values: Array) -> bool:
    """On the host, this test and the next save several passes over the grid."""
    return array_module(values) is np and bool(values.min() > -np.inf and values.max() < np.inf)


def _is_known_positive(values: Array) -> bool:
    return array_module(values) is np and bool(values.min() >= 0 and values.max() < np.inf)


class OnGrid(Summariser):
    """`evaluate` gives a function at every node.

    `evaluate_weighty` may leave out the nodes whose weight underflows, which only a huge exp(f) can outweigh.
    """

    def __init__(
        self,
        weights: GridWeights,
        tolerance: float,
        evaluate: Callable[[Function], Array],
        evaluate_weighty: Callable[[Function], Array],
    ) -> None:
        self.weights, self.tolerance = weights, tolerance
        self._evaluate, self._evaluate_weighty = evaluate, evaluate_weighty

    def _lost_mass(self, values: Array) -> Real:
        """The share of the mass at nodes where the function could not be computed."""
        if _is_known_finite(values):
            return 0.0
        weights = self.weights
        return constant((weights.values * ~(values < np.inf)).sum(weights.axes) / weights.totals[0])

    def mean(self, function: Function) -> Summary:
        weights, xp, values = self.weights, self.weights.xp, self._evaluate_weighty(function)
        if _is_known_positive(values):
            sizes = weights.values * values
            sums = weights.sums(sizes)
            total_size = sums[0]
        else:
            terms = weights.values * xp.where(xp.isfinite(values), values, 0)
            sums, sizes = weights.sums(terms), abs(terms)
            total_size = sizes.sum(weights.axes)
        means, mean_size = sums / weights.totals, total_size / weights.totals[0]
        unseen = weights.share_outside(sizes, total_size) + self._lost_mass(values)
        error = _error(means) + mean_size * unseen
        return Summary(means[0], error, error <= self.tolerance * mean_size)

    def log_mean_exp(self, function: Function) -> Summary:
        weights, xp, values = self.weights, self.weights.xp, self._evaluate(function)
        logs = xp.where(values < np.inf, weights.logs + values, -np.inf)
        peak = constant(logs.max(weights.axes))
        terms = xp.exp(logs - weights.at_every_node(peak))
        ratio = constant(terms.sum(weights.axes) / weights.totals[0])
        rough, terms = peak + xp.log(ratio), terms / weights.at_every_node(ratio)

        # A second pass with expm1 keeps the digits of a tiny f, as in LINEX of a rate of 1e-9.
        gap = values - weights.at_every_node(rough)
        is_near = xp.abs(gap) < 1
        near_excess = weights.values * xp.expm1(xp.where(is_near, gap, 0))
        excess = xp.where(is_near, near_excess, terms - weights.values)
        results = rough + xp.log1p(weights.sums(excess) / weights.totals)

        error = _error(results) + weights.share_outside(terms, weights.totals[0]) + self._lost_mass(values)
        is_resolved = abs(results[0] - results[1]) < _UNRESOLVED_CHANGE
        is_precise = error <= self.tolerance * xp.maximum(1, abs(results[0]))
        return Summary(results[0], error, is_resolved & is_precise)

    def marginal(self, function: Function) -> Marginal:
        xp, values = self.weights.xp, self._evaluate_weighty(function)
        unseen = self._lost_mass(values) + self.weights.mass_outside()
        huge = float(np.finfo(values.dtype).max) ** 0.48  # its square is still finite
        values = xp.clip(xp.where(xp.isnan(values), 0, values), -huge, huge)
        return _GridMarginal(values, self.weights, unseen, self.tolerance)


class _GridMarginal(Marginal):
    """`unseen` is the mass outside the grid, and at nodes where the function could not be computed."""

    def __init__(self, values: Array, weights: GridWeights, unseen: Values, tolerance: float) -> None:
        self._xp, self._unseen, self._tolerance = weights.xp, unseen, tolerance
        depth, negligible = len(weights.axes), _NEGLIGIBLE_LINES * tolerance
        self._replicates = weights.values.shape[:-depth]
        values, masses = (array.reshape(-1, *array.shape[-depth:]) for array in (values, weights.values))
        every_second = _thinned(values, depth, 2), _thinned(masses, depth, 2)
        self._fine = GridDistribution.of(values, masses, negligible)
        self._coarse = constant(GridDistribution.of(*every_second, negligible))
        self._quantiles = GridQuantiles(self._fine, tolerance)

    def quantile(self, level: Real) -> Summary:
        xp = self._xp
        levels = xp.broadcast_to(level, self._replicates).reshape(-1, 1)
        found = self._quantiles.at(levels)
        coarse_miss = xp.abs(self._coarse.below(found.value).mass - constant(levels))
        miss = (coarse_miss / _CLAIMED_GAIN + found.missed).reshape(self._replicates) + self._unseen
        is_constant = self._quantiles.is_constant.reshape(self._replicates)
        error = xp.where(is_constant, 0, miss / xp.abs(found.density).reshape(self._replicates))
        value = found.value
        if xp is not np:
            value = differentiable_root(lambda x: self._fine.below(x).mass - levels, value)
        return Summary(value.reshape(self._replicates), error, (miss <= self._tolerance) | is_constant)

    def density(self, values: Array) -> Array:
        if self._xp is not np:
            return lax.map(lambda x: self._fine.below(x.reshape(1, 1)).density.reshape(()), values)
        levels = np.tile(values, (len(self._fine.values), 1))
        parts = np.array_split(levels, math.ceil(len(values) / _LEVELS_AT_ONCE), axis=1)
        densities = np.concatenate([self._fine.below(part).density for part in parts], 1)
        return densities.reshape(*self._replicates, -1)

    def shortest_tail(self, scale: Constraint, level: Array) -> Array:
        return self._quantiles.shortest_tail(scale, level).reshape(self._replicates)
