"""Summaries of one data set's draws, weighted or not, with Monte Carlo errors."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.inference.bayes.machinery.summariser import Function, Marginal, Summariser, Summary
from gexp_jax.inference.bayes.sampling.mixing import effective_size, pareto_k
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.linalg import inner
from gexp_jax.numerics.pytree import Array, array_module, constant
from gexp_jax.numerics.sorting import WeightedQuantiles

WORST_PARETO_K = 0.7
"""Above this tail index, a Monte Carlo mean is not to be trusted (Vehtari et al., 2024)."""

_FEWEST_IN_TAIL = 5
_BESIDE = np.array([-0.25, 0, 0.25])  # of the nearer tail: where the slope at a quantile is taken
_CANDIDATES = (np.arange(200) + 0.5) / 200


def tail_share(count: int) -> float:
    """How much of a sample is its tail."""
    return min(0.1, 3 / count**0.5)


class _Influence:
    """A series whose mean has a summary's Monte Carlo error, as a factor and a series of moderate size."""

    __array_ufunc__ = None

    def __init__(self, factor: Array, series: Array) -> None:
        self.factor, self.series = constant(factor), constant(series).astype(np.float32, copy=False)

    def __rmul__(self, slope: Array) -> "_Influence":
        return _Influence(slope * self.factor, self.series)


jax.tree_util.register_pytree_node(
    _Influence, lambda x: ((x.factor, x.series), None), lambda _, x: _Influence(*x)
)


def _traced_quantiles(values: Array, weights: Array) -> Callable[[Array], Array]:
    order = jnp.argsort(values)
    shares = jnp.broadcast_to(weights, values.shape)[order]
    return functools.partial(jnp.interp, xp=jnp.cumsum(shares) - shares / 2, fp=values[order])


class _Empirical(Marginal):
    def __init__(self, values: Array, weights: Array) -> None:
        self.xp = xp = array_module(values, weights)
        self.values, self.weights = values, weights
        self._at = (WeightedQuantiles if xp is np else _traced_quantiles)(values.ravel(), weights.ravel())
        self.effective = 1 / inner(weights, weights) if np.ndim(weights) else values.size
        self.relative_weights = (weights * values.size).astype(np.float32)

    def quantile(self, level: Array) -> Summary:
        xp, tail = self.xp, self.xp.minimum(level, 1 - level)
        before, value, after = self._at(level + tail * _BESIDE)
        series = xp.asarray(level, np.float32) - (self.values <= value)
        series = series * self.relative_weights if np.ndim(self.weights) else series
        influence = _Influence((after - before) / (tail / 2), series)
        return Summary(value, influence, tail * self.effective >= _FEWEST_IN_TAIL)

    def density(self, values: Array) -> Array:
        width = constant(0.79 * (self._at(0.75) - self._at(0.25)) * self.effective**-0.2)
        at = lambda x: (self.weights * self.xp.exp(-0.5 * ((x - self.values) / width) ** 2)).sum()
        sums = np.array([at(x) for x in values]) if self.xp is np else jax.lax.map(at, values)
        return sums / (width * math.sqrt(2 * math.pi))

    def shortest_tail(self, scale: Constraint, level: Array) -> Array:
        below = self.xp.asarray(_CANDIDATES) * (1 - level)
        if isinstance(self._at, WeightedQuantiles):  # with all that the ends and the median will ask for
            self._at.prepare(
                np.concatenate([1.25 * below, 1 - 1.25 * below, below, 1 - below, 0.5 + _BESIDE / 2])
            )
        widths = scale.constrain(self._at(below + level)) - scale.constrain(self._at(below))
        widths = self.xp.where(widths == widths, widths, np.inf)
        # A chain repeats its draws, so neighbours may tie, and rounding must not choose among them.
        return below[self.xp.argmax(widths <= widths.min() * (1 + 1e-10))]


class FromDraws(Summariser):
    """A summary's `error` is its influence series.

    `evaluate` gives a function at every draw. `log_weights` may be one number, if they are all equal.
    """

    def __init__(
        self, evaluate: Callable[[Function], Array], log_weights: Array, count: int, independent: bool
    ) -> None:
        self.evaluate, self.independent, self.xp = evaluate, independent, array_module(log_weights)
        top = constant(log_weights.max())
        self.weights = self.xp.exp(log_weights - top)
        total = self.weights.sum() * (count / self.weights.size)
        self.weights *= 1 / total
        self.log_weights = lambda: log_weights - top - self.xp.log(total)

    def _values(self, function: Function) -> Array:
        values = self.evaluate(function)
        is_finite = self.xp is np and np.isfinite(values.sum())
        return values if is_finite else self.xp.where(self.weights > 0, values, 0)

    def _summary(self, value: Array, influence: Array) -> Summary:
        sizes = abs(constant(influence))
        typical, count = sizes.sum(), sizes.size
        typical += typical == 0
        peak = sizes.max() * count / typical
        heavy = peak > 20
        if self.xp is not np or heavy:
            heavy &= pareto_k(sizes * (count / typical), tail_share(count)) > WORST_PARETO_K
        return Summary(
            value, _Influence(typical, influence * (count / typical)), ~heavy & ~(peak > count / 20)
        )

    def mean(self, function: Function) -> Summary:
        values = self._values(function)
        mean = inner(self.weights, values) if np.ndim(self.weights) else values.sum() * self.weights
        return self._summary(mean, self.weights * (values - mean))

    def log_mean_exp(self, function: Function) -> Summary:
        xp, values = self.xp, self.xp.where(self.weights > 0, self.evaluate(function), 0)
        logs = constant(self.log_weights() + values)
        rough = logs.max() + xp.log(xp.exp(logs - logs.max()).sum())
        excess = self.weights * xp.expm1(xp.minimum(values - rough, 700))  # keeps the digits of a tiny f
        return self._summary(rough + xp.log1p(excess.sum()), excess)

    def marginal(self, function: Function) -> Marginal:
        return _Empirical(self._values(function), self.weights)

    def total_error(self, errors: Sequence[_Influence]) -> Array:
        xp, factor, series = self.xp, abs(errors[0].factor), errors[0].series
        if len(errors) > 1:
            factor = sum(abs(error.factor) for error in errors)
            series = sum(xp.asarray(error.factor / factor, np.float32) * error.series for error in errors)
        sd = xp.sqrt(inner(series, series) / series.size)  # its mean is 0
        effective = series.size if self.independent else effective_size(series)
        return xp.where((sd == 0) | (factor == 0), 0, factor * sd / xp.sqrt(effective))
