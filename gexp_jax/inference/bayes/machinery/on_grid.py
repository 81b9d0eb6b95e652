"""Summaries of a posterior on a grid, each with an estimate of its error."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from gexp_jax.inference.bayes.machinery.summariser import (
    Function,
    Marginal,
    SmoothMarginal,
    Summariser,
    Summary,
)
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.level_crossings import Crossings
from gexp_jax.numerics.level_sets import mass_below
from gexp_jax.numerics.pytree import Array, array_module, constant
from gexp_jax.numerics.solvers.roots import differentiable_root, find_root

# Halving the spacing gains a factor near 2^10 for a smooth function. This much is claimed.
_GAIN = 32
# If a single node carries a sum, doubling the spacing at least doubles it, however huge its logarithm is.
_UNRESOLVED = 0.5


def _error(results: Array) -> Array:
    """The last change, shrunk by the rate at which the changes have been falling."""
    xp, (fine, middle, coarse) = array_module(results), constant(results)
    last, before, floats = abs(fine - middle), abs(middle - coarse), np.finfo(results.dtype)
    return last * xp.minimum(1, last / (before + floats.tiny)) + 1000 * floats.eps * abs(fine)


class OnGrid(Summariser):
    """`evaluate` gives a function at every node. The grid is on the last `depth` axes.

    `evaluate_weighty` may leave out nodes whose weight underflows, which only a huge exp(f) can outweigh.
    """

    def __init__(
        self,
        evaluate: Callable[[Function], Array],
        log_weights: Array,
        depth: int,
        tolerance: float,
        evaluate_weighty: Callable[[Function], Array] | None = None,
    ) -> None:
        self.evaluate_weighty = evaluate_weighty or evaluate
        self.evaluate, self.tolerance, self.xp = evaluate, tolerance, array_module(log_weights)
        self.axes = tuple(range(-depth, 0))
        self.top = constant(log_weights.max(self.axes))
        self.log_weights = log_weights - self._spread(self.top)
        self.weights = self.xp.exp(self.log_weights)
        self.totals = self._nested_sums(self.weights)

    def _spread(self, numbers: Array) -> Array:
        return self.xp.expand_dims(numbers, self.axes)

    def _nested_sums(self, terms: Array) -> Array:
        """The rule's sum at its own spacing, and at two and four times that."""
        every = lambda k: terms[(..., *[slice(None, None, k)] * len(self.axes))]
        return self.xp.stack([every(k).sum(self.axes) * k ** len(self.axes) for k in (1, 2, 4)])

    def _edge_share(self, sizes: Array, total: Array) -> Array:
        """A bound on what lies beyond the grid, from the sizes of the terms on its faces."""
        faces = sum(
            self.xp.take(sizes, np.array([0, sizes.shape[axis] - 1]), axis).sum(self.axes)
            for axis in self.axes
        )
        return constant(10 * faces / (total + np.finfo(sizes.dtype).tiny))

    def _lies_within(self, values: Array, lowest: float) -> bool:
        """Whether all are known to be finite and above this. On the host that saves passes over the grid."""
        return self.xp is np and values.min() > lowest and values.max() < np.inf

    def _values(self, function: Function, *, everywhere: bool = False) -> tuple[Array, Array]:
        """A function on the grid, and the share of the mass at nodes where it cannot be computed."""
        values = (self.evaluate if everywhere else self.evaluate_weighty)(function)
        if self._lies_within(values, -np.inf):
            return values, 0.0
        return values, constant((self.weights * ~(values < np.inf)).sum(self.axes) / self.totals[0])

    def log_total(self) -> Summary:
        error = _error(self.xp.log(self.totals)) + self._edge_share(self.weights, self.totals[0])
        return Summary(self.top + self.xp.log(self.totals[0]), error, error <= self.tolerance)

    def mean(self, function: Function) -> Summary:
        values, lost = self._values(function)
        is_positive = self._lies_within(values, -1e-300)
        terms = self.weights * (values if is_positive else self.xp.where(self.xp.isfinite(values), values, 0))
        sums, sizes = self._nested_sums(terms), terms if is_positive else abs(terms)
        total = sums[0] if is_positive else sizes.sum(self.axes)
        means, size = sums / self.totals, total / self.totals[0]
        error = _error(means) + size * (self._edge_share(sizes, total) + lost)
        return Summary(means[0], error, error <= self.tolerance * size)

    def log_mean_exp(self, function: Function) -> Summary:
        xp, (values, lost) = self.xp, self._values(function, everywhere=True)
        logs = xp.where(values < np.inf, self.log_weights + values, -np.inf)
        peak = constant(logs.max(self.axes))
        terms = xp.exp(logs - self._spread(peak))
        ratio = constant(terms.sum(self.axes) / self.totals[0])
        rough, terms = peak + xp.log(ratio), terms / self._spread(ratio)
        # expm1 keeps the digits of a tiny f, as in LINEX of a rate of 1e-9.
        near = abs(gap := values - self._spread(rough)) < 1
        excess = xp.where(near, self.weights * xp.expm1(xp.where(near, gap, 0)), terms - self.weights)
        results = rough + xp.log1p(self._nested_sums(excess) / self.totals)
        error = _error(results) + self._edge_share(terms, self.totals[0]) + lost
        is_resolved = abs(results[0] - results[1]) < _UNRESOLVED
        is_precise = error <= self.tolerance * xp.maximum(1, abs(results[0]))
        return Summary(results[0], error, is_resolved & is_precise)

    def marginal(self, function: Function) -> Marginal:
        values, lost = self._values(function)
        huge = float(np.finfo(values.dtype).max) ** 0.48
        values = self.xp.clip(self.xp.where(values == values, values, 0), -huge, huge)
        unseen = lost + self._edge_share(self.weights, self.totals[0])
        if self.xp is np:
            return _HostMarginal(values, self.weights, len(self.axes), unseen, self.tolerance)
        return _traced_marginal(values, self.weights, abs(values) < huge, unseen, self.tolerance)


def _traced_marginal(
    values: Array, weights: Array, known: Array, unseen: Array, tolerance: float
) -> Marginal:
    share, floats = lax.stop_gradient(jnp.where(known, weights, 0) / weights.sum()), jnp.finfo(values.dtype)
    # Robust, since the function need have no moments. It only scales the search and the tolerance.
    centre = lax.stop_gradient(values.ravel()[jnp.argmax(share)])
    spread = lax.stop_gradient((share * jnp.sqrt(abs(values - centre))).sum() ** 2) * 1.5 + floats.tiny**0.9
    standard = jnp.clip((values - centre) / spread, -(floats.max**0.33), floats.max**0.33)
    coarse = (slice(None, None, 2),) * values.ndim
    cdf, coarse_cdf = mass_below(standard, weights), mass_below(standard[coarse], weights[coarse])

    def quantile(level: Array) -> Summary:
        excess = lambda y: cdf(y) - level
        root = find_root(excess, ndtri(jnp.asarray(level, values.dtype)), -1e6, 1e6).place
        miss = abs(coarse_cdf(root) - level) / _GAIN + abs(excess(root)) + unseen
        error = lax.stop_gradient(miss / jnp.exp(-(ndtri(level) ** 2) / 2) * 2.5)
        converged = (miss <= tolerance) | (spread < floats.tiny**0.65)
        return Summary(centre + spread * differentiable_root(excess, root), spread * error, converged)

    return SmoothMarginal(quantile, lambda value: cdf((value - centre) / spread))


class _HostMarginal(Marginal):
    def __init__(self, values: Array, weights: Array, depth: int, unseen: Array, tolerance: float) -> None:
        self.lead, self.unseen, self.tolerance = weights.shape[:-depth], unseen, tolerance
        values, weights = (x.reshape(-1, *x.shape[-depth:]) for x in (values, weights))
        coarse = (slice(None), *[slice(None, None, 2)] * depth)
        self.fine = Crossings(values, weights, tolerance)
        self.coarse = Crossings(values[coarse], weights[coarse], tolerance)

    def quantile(self, level: Array) -> Summary:
        fine = self.fine
        levels = np.broadcast_to(level, self.lead).reshape(-1, 1)
        root, density, excess = fine.quantiles(levels, fine.rough_quantiles(levels), fine.step)
        miss = (abs(self.coarse.below(root)[0] - levels) / _GAIN + excess).reshape(self.lead) + self.unseen
        is_constant = fine.is_constant.reshape(self.lead)
        error = np.where(is_constant, 0, miss / abs(density).reshape(self.lead))
        return Summary(root.reshape(self.lead), error, (miss <= self.tolerance) | is_constant)

    def density(self, values: Array) -> Array:
        some = np.array_split(np.tile(values, (len(self.fine.is_constant), 1)), -(-len(values) // 8), axis=1)
        return np.concatenate([self.fine.below(part)[1] for part in some], 1).reshape(*self.lead, -1)

    def shortest_tail(self, scale: Constraint, level: Array) -> Array:
        return self.fine.shortest_tail(scale, level).reshape(self.lead)
