"""What a method must supply: expectations and quantiles of functions of the coordinates."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.families.integrals.averages import ROUGH, Care
from gexp_jax.numerics.arrays import Array, Flags, Real
from gexp_jax.numerics.constraints import Constraint

Point: TypeAlias = Any
"""While JAX traces, the coordinates of one point. On the host, `HostPoints`, which holds all the points."""
Function: TypeAlias = Callable[[Point], Array]
"""What is summarised."""
Error: TypeAlias = Any
"""The error of a summary, in the form that its summariser's `total_error` takes. A number can multiply it."""

NEGLIGIBLE_LOG_WEIGHT = -35.0
"""Below the heaviest node of a grid. A million nodes this light hold a billionth of the mass."""

_TRIED_INTERVALS = 16
_BISECTIONS = 22  # they narrow the best of the tried intervals to a few parts in a billion of probability


@dataclass(frozen=True)
class Coordinate:
    """The `Function` that picks one coordinate. A grid can sum over the axes on which that is constant."""

    position: int

    def __call__(self, u: Point) -> Array:
        return u[self.position]


@dataclass(frozen=True)
class InnerIntegral:
    """A `Function` that is itself an integral, which need not be refined at a point of negligible weight."""

    with_care: Callable[[Point, Care], Array]

    def __call__(self, u: Point, matters: Flags | bool = True) -> Array:
        return self.with_care(u, Care(matters=matters))

    def roughly(self, u: Point) -> Array:
        return self.with_care(u, ROUGH)


class Summary(NamedTuple):
    """A posterior mean or quantile. The approximations state no error."""

    value: Array
    error: Error | None = None
    converged: Flags | bool = True

    def error_times(self, slope: Array) -> Error | None:
        """The error of a function of this summary that has this slope."""
        if self.error is None:
            return None
        return slope * self.error


class Marginal(abc.ABC):
    """The posterior distribution of one function."""

    @abc.abstractmethod
    def quantile(self, level: Real) -> Summary: ...

    @abc.abstractmethod
    def density(self, values: Array) -> Array:
        """The density at a vector of values."""

    @abc.abstractmethod
    def shortest_tail(self, scale: Constraint, level: Array) -> Array:
        """The probability below the interval that holds `level` and is shortest once it is constrained."""


def slope_of(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivative of a function of one number."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


class SmoothMarginal(Marginal):
    """A distribution whose quantile function and CDF can be differentiated."""

    def __init__(self, quantile: Callable[[Real], Summary], cdf: Callable[[Array], Array]) -> None:
        self._quantile, self._cdf = quantile, cdf

    def quantile(self, level: Real) -> Summary:
        return self._quantile(level)

    def density(self, values: Array) -> Array:
        return lax.map(lambda x: slope_of(self._cdf, x), values)

    def shortest_tail(self, scale: Constraint, level: Array) -> Array:
        """The best of a few intervals is improved by bisection on the slope of the width."""

        def end(probability: Array) -> Array:
            return scale.constrain(self.quantile(probability).value)

        def width(tail: Array) -> Array:
            lower, upper = lax.map(end, jnp.stack([tail, tail + level]))
            return upper - lower

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            is_rising = slope_of(width, middle) > 0
            return jnp.where(is_rising, low, middle), jnp.where(is_rising, middle, high)

        spacing = (1 - level) / _TRIED_INTERVALS
        tails = (jnp.arange(_TRIED_INTERVALS) + 0.5) * spacing
        best = tails[jnp.nanargmin(lax.map(width, tails))]
        bracket = jnp.maximum(best - spacing, 0), jnp.minimum(best + spacing, 1 - level)
        low, high = lax.fori_loop(0, _BISECTIONS, halve, bracket)
        return lax.stop_gradient((low + high) / 2)


class Summariser(abc.ABC):
    """The posterior as one method sees it. It is that of one data set, or on the host perhaps of several."""

    @abc.abstractmethod
    def mean(self, function: Function) -> Summary:
        """E[f]."""

    @abc.abstractmethod
    def log_mean_exp(self, function: Function) -> Summary:
        """log E[exp(f)]."""

    @abc.abstractmethod
    def marginal(self, function: Function) -> Marginal:
        """The distribution of f."""

    def mean_of_positive(self, function: Function) -> Summary:
        """E[f], for an f that is known to be positive."""
        return self.mean(function)

    def total_error(self, errors: Sequence[Error]) -> Array:
        """The error of a sum of summaries that have these errors."""
        return sum(map(abs, errors[1:]), abs(errors[0]))
