"""Summaries of one data set's draws, weighted or not, with Monte Carlo errors."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.inference.bayes.machinery.summariser import Function, Marginal, Summariser, Summary
from gexp_jax.inference.bayes.sampling.mixing import WORST_PARETO_K, Series, effective_size, pareto_k
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.linalg import inner
from gexp_jax.numerics.pytree import array_module, constant
from gexp_jax.numerics.sorting import WeightedQuantiles

_FEWEST_IN_TAIL = 5  # effective draws beyond a quantile
_SLOPE_REACH = 0.25  # of the nearer tail: the slope at a quantile is taken from so far on either side
_BESIDE = np.array([-_SLOPE_REACH, 0, _SLOPE_REACH])
_TRIED_TAILS = (np.arange(200) + 0.5) / 200  # of all that an interval leaves out, the share that is below it
_TIED = 1e-10  # a chain repeats its draws, so widths may tie, and rounding must not choose among them
_BANDWIDTH = 0.79  # times the interquartile range and n^(-1/5): the usual rule for a normal kernel
_OUTSTANDING = 20  # times the mean influence: Pareto k means little unless some draw has so much
_FEWEST_CARRIERS = 20  # a mean is not trusted if one draw has more than 1/20 of all the influence
_LARGEST_LOG = 700  # its exponential is still finite


class _Influence:
    """The error of a summary, as that of the mean of `factor` × `series`. The series has a size near 1."""

    __array_ufunc__ = None  # so that an array on its left leaves the product to `__rmul__`

    def __init__(self, factor: Array, series: Series) -> None:
        self.factor, self.series = constant(factor), constant(series).astype(np.float32, copy=False)

    def __rmul__(self, slope: Array) -> "_Influence":
        return _Influence(slope * self.factor, self.series)


jax.tree_util.register_pytree_node(
    _Influence, lambda x: ((x.factor, x.series), None), lambda _, parts: _Influence(*parts)
)


def _quantile_function(values: Array, weights: Array) -> Callable[[Real], Array]:
    """It is linear between the values, with each at the middle of its weight."""
    if array_module(values, weights) is np:
        return WeightedQuantiles(np.ravel(values), np.ravel(weights))
    order = jnp.argsort(values.ravel())
    shares = jnp.broadcast_to(weights, values.shape).ravel()[order]
    return functools.partial(jnp.interp, xp=jnp.cumsum(shares) - shares / 2, fp=values.ravel()[order])


class _Empirical(Marginal):
    """`weights` is one number if they are all equal."""

    def __init__(self, values: Series, weights: Array) -> None:
        self._xp, self._values, self._weights = array_module(values, weights), values, weights
        self._at = _quantile_function(values, weights)
        self._effective: Real = values.size
        if np.ndim(weights):
            self._effective = 1 / inner(weights, weights)
        self._relative_weights = (weights * values.size).astype(np.float32)

    def quantile(self, level: Real) -> Summary:
        xp = self._xp
        tail = xp.minimum(level, 1 - level)
        before, value, after = self._at(level + tail * _BESIDE)
        series = xp.asarray(level, np.float32) - (self._values <= value)
        if np.ndim(self._weights):
            series = series * self._relative_weights
        slope = (after - before) / (2 * _SLOPE_REACH * tail)
        return Summary(value, _Influence(slope, series), tail * self._effective >= _FEWEST_IN_TAIL)

    def density(self, values: Array) -> Array:
        width = constant(_BANDWIDTH * (self._at(0.75) - self._at(0.25)) * self._effective**-0.2)

        def at(x: Array) -> Array:
            kernels = self._xp.exp(-0.5 * ((x - self._values) / width) ** 2)
            return (self._weights * kernels).sum() / (width * math.sqrt(2 * math.pi))

        if self._xp is np:
            return np.array([at(x) for x in values])
        return jax.lax.map(at, values)

    def shortest_tail(self, scale: Constraint, level: Array) -> Array:
        xp = self._xp
        tails = xp.asarray(_TRIED_TAILS) * (1 - level)
        if isinstance(self._at, WeightedQuantiles):  # one sort then serves the ends and the median too
            beside = (1 + _SLOPE_REACH) * tails
            self._at.prepare(np.concatenate([beside, 1 - beside, tails, 1 - tails, 0.5 + _BESIDE / 2]))
        widths = scale.constrain(self._at(tails + level)) - scale.constrain(self._at(tails))
        widths = xp.where(xp.isnan(widths), np.inf, widths)
        return tails[xp.argmax(widths <= widths.min() * (1 + _TIED))]


def _summary(value: Array, influence: Series) -> Summary:
    """`influence` is each draw's part in the error of the value. A few draws must not carry it all."""
    xp = array_module(influence)
    sizes = xp.abs(constant(influence))
    total, count = sizes.sum(), sizes.size
    total = xp.where(total == 0, 1, total)[()]
    largest = sizes.max() * count / total
    has_heavy_tail = largest > _OUTSTANDING
    if xp is not np or has_heavy_tail:  # NumPy can skip the fit
        tail_share = min(0.1, 3 / count**0.5)
        has_heavy_tail &= pareto_k(sizes * (count / total), tail_share) > WORST_PARETO_K
    rests_on_few = has_heavy_tail | (largest > count / _FEWEST_CARRIERS)
    return Summary(value, _Influence(total, influence * (count / total)), ~rests_on_few)


class FromDraws(Summariser):
    """`evaluate` gives a function at each of `count` draws. `log_weights` is one number if all are equal."""

    def __init__(
        self, evaluate: Callable[[Function], Series], log_weights: Array, count: int, independent: bool
    ) -> None:
        self._evaluate, self._independent, self._xp = evaluate, independent, array_module(log_weights)
        self._relative_logs = log_weights - constant(log_weights.max())
        weights = self._xp.exp(self._relative_logs)
        self._total = weights.sum() * (count / weights.size)
        self._weights = weights * (1 / self._total)

    def _values(self, function: Function) -> Series:
        """A draw of no weight counts for nothing, even if the function is not finite there."""
        values = self._evaluate(function)
        if self._xp is np and np.isfinite(values.sum()):
            return values
        return self._xp.where(self._weights > 0, values, 0)

    def mean(self, function: Function) -> Summary:
        values = self._values(function)
        if np.ndim(self._weights):
            mean = inner(self._weights, values)
        else:
            mean = values.sum() * self._weights
        return _summary(mean, self._weights * (values - mean))

    def log_mean_exp(self, function: Function) -> Summary:
        xp = self._xp
        values = xp.where(self._weights > 0, self._evaluate(function), 0)
        logs = constant(self._relative_logs - xp.log(self._total) + values)
        rough = logs.max() + xp.log(xp.exp(logs - logs.max()).sum())
        # A second pass with expm1 keeps the digits of a tiny f.
        excess = self._weights * xp.expm1(xp.minimum(values - rough, _LARGEST_LOG))
        return _summary(rough + xp.log1p(excess.sum()), excess)

    def marginal(self, function: Function) -> Marginal:
        return _Empirical(self._values(function), self._weights)

    def _sum_of(self, errors: Sequence[_Influence]) -> _Influence:
        if len(errors) == 1:
            return _Influence(self._xp.abs(errors[0].factor), errors[0].series)
        factor = functools.reduce(self._xp.add, [self._xp.abs(error.factor) for error in errors])
        parts = [self._xp.asarray(error.factor / factor, np.float32) * error.series for error in errors]
        return _Influence(factor, functools.reduce(self._xp.add, parts))

    def total_error(self, errors: Sequence[_Influence]) -> Array:
        xp, total = self._xp, self._sum_of(errors)
        sd = xp.sqrt(inner(total.series, total.series) / total.series.size)  # the mean of the series is 0
        effective: Real = total.series.size
        if not self._independent:
            effective = effective_size(total.series)
        return xp.where((sd == 0) | (total.factor == 0), 0, total.factor * sd / xp.sqrt(effective))
