"""Quantiles and shortest intervals of a function on a grid, for NumPy and JAX alike.

No derivative passes through these searches.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.numerics.arrays import Array, Flags, Real, Values
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.level_sets import GridDistribution, Levels
from gexp_jax.numerics.pytree import array_module, constant

_LONGEST_LAST_STEP = 5e-4  # in spreads: after a Newton step this short, the error is about its square
_ROUGH_LAST_STEP = 0.05  # the same for the quantiles that only bracket a shortest interval
_MOST_NEWTON_STEPS, _MOST_SECANT_STEPS = 120, 40
_LIGHT_NODES = 1e-6  # nodes that hold less than this together are not sorted for the rough quantiles
_ONE_SD_AROUND_MEDIAN = np.array([0.16, 0.5, 0.84])
_LEAST_SPREAD, _NARROWEST_BRACKET = 45, 4500  # in roundings; a constant function has no spread

# A shortest interval is sought by the log odds of its lower tail against its upper tail.
_TRIED_ODDS = np.array([-6.0, -3.0, -1.5, 0.0, 1.5, 3.0, 6.0])
_FURTHEST_ODDS = 16.0
_LONGEST_ODDS_STEP = 4.0

LEVELS_AT_ONCE = 2 * len(_TRIED_ODDS)
"""With how many levels the search for a shortest interval compares each node at a time."""


class _Search(Protocol):
    @property
    def is_done(self) -> Flags: ...


Search = TypeVar("Search", bound=_Search)


def _until_done(step: Callable[[Search], Search], state: Search, most_steps: int) -> Search:
    if array_module(state) is np:
        for _ in range(most_steps):
            state = step(state)
            if state.is_done.all():
                break
        return state

    def is_going(carry: tuple[Search, int]) -> Array:
        return ~jnp.all(carry[0].is_done) & (carry[1] < most_steps)

    return lax.while_loop(is_going, lambda carry: (step(carry[0]), carry[1] + 1), (state, 0))[0]


class Quantiles(NamedTuple):
    """The state of Newton's method within a bracket. `missed` is the error of the probability below."""

    value: Levels
    density: Levels
    missed: Levels
    low: Levels
    high: Levels
    is_done: Flags


class _Balancing(NamedTuple):
    """The state of the secant method that makes the density equal at both ends of an interval."""

    odds: Values
    ends: Levels
    low: Values
    high: Values
    slope: Values  # of the gap between the log densities at the ends, against the odds
    last_odds: Values
    last_gap: Values
    has_last: Flags
    is_done: Flags


class _SortedNodes(NamedTuple):
    """The nodes of one grid in order, each at the middle of its weight."""

    probabilities: Array
    values: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> "_SortedNodes":
        xp, matters = array_module(values, weights), ~(weights < _LIGHT_NODES / weights.size)
        if xp is np:
            values, weights = values[matters], weights[matters]
        else:  # the shapes are fixed, so the light nodes go to the end
            highest = jnp.where(matters, values, -jnp.inf).max()
            values, weights = jnp.where(matters, values, highest).ravel(), (weights * matters).ravel()
        order = xp.argsort(values)
        return cls(xp.cumsum(weights[order]) - weights[order] / 2, values[order])


class GridQuantiles:
    """The quantile function of a distribution, to a `tolerance` that is relative to its spread."""

    def __init__(self, distribution: GridDistribution, tolerance: float) -> None:
        self._distribution = constant(distribution)
        values, weights = self._distribution.values, self._distribution.weights
        self._xp, self._floats = array_module(values), np.finfo(values.dtype)
        self._last_step = min(tolerance, _LONGEST_LAST_STEP)
        self._lowest, self._highest = values.min((1, 2))[:, None], values.max((1, 2))[:, None]
        self.is_constant = (self._lowest == self._highest)[:, 0]
        self._sorted = list(map(_SortedNodes.of, values, weights))
        # The function need have no moments, so its centre and spread are taken from quantiles.
        lower, self._centre, upper = self._rough(_ONE_SD_AROUND_MEDIAN).T[..., None]
        least = _LEAST_SPREAD * self._floats.eps * abs(self._centre) + self._floats.tiny**0.94
        self._spread = (upper - lower) / 2 + least

    def _rough(self, probabilities: Array) -> Levels:
        """Quantiles from the sorted nodes, which are right only to the spacing of the grid."""
        xp = self._xp
        wanted = xp.broadcast_to(probabilities, (len(self._sorted), probabilities.shape[-1]))
        return xp.stack([xp.interp(row, *nodes) for row, nodes in zip(wanted, self._sorted)])

    def _middle(self, low: Levels, high: Levels) -> Levels:
        """A wide bracket is halved on a scale that is logarithmic in the tails."""
        xp, centre, spread = self._xp, self._centre, self._spread
        compressed = xp.arcsinh((low - centre) / spread) + xp.arcsinh((high - centre) / spread)
        return centre + spread * xp.sinh(compressed / 2)

    def _solve(self, probabilities: Array, start: Levels, last_step: float) -> Quantiles:
        """Newton's method, with bisection where a step would leave the bracket."""
        xp = self._xp

        def step(now: Quantiles) -> Quantiles:
            below = self._distribution.below(now.value)
            excess = below.mass - probabilities
            low, high = xp.where(excess > 0, now.low, now.value), xp.where(excess > 0, now.value, now.high)
            newton = now.value - excess / below.density
            is_short = abs(newton - now.value) < last_step * self._spread
            is_inside = (newton > low) & (newton < high)
            value = xp.where(is_short | is_inside, newton, self._middle(low, high))
            value = xp.where(now.is_done, now.value, value)
            missed = abs(excess) * xp.where(is_short, last_step, 1) + below.unlisted
            has_room = high - low > _NARROWEST_BRACKET * self._floats.eps * (self._spread + abs(value))
            return Quantiles(
                value=value,
                density=xp.where(now.is_done, now.density, below.density),
                missed=xp.where(now.is_done, now.missed, missed),
                low=low,
                high=high,
                is_done=now.is_done | is_short | ~has_room | xp.isnan(excess),
            )

        start, zeros = xp.clip(start, self._lowest, self._highest), xp.zeros_like(start)
        low, high = self._lowest + zeros, self._highest + zeros
        first = Quantiles(start, zeros, zeros, low, high, xp.zeros(start.shape, bool))
        return _until_done(step, first, _MOST_NEWTON_STEPS)

    def at(self, probabilities: Levels) -> Quantiles:
        probabilities = constant(probabilities)
        return self._solve(probabilities, self._rough(probabilities), self._last_step)

    def _tail(self, odds: Array, level: Real) -> Array:
        """The probability below an interval that holds `level`."""
        return (1 - level) / (1 + self._xp.exp(-odds))

    def _probabilities_of_ends(self, odds: Values, level: Real) -> Levels:
        tail = self._tail(odds, level)
        return self._xp.stack([tail, tail + level], 1)

    def _bracketed(self, scale: Constraint, level: Real) -> _Balancing:
        """The best of a few intervals, between its two neighbours.

        Widths are compared, because a coarse grid gives them far better than it gives densities.
        """
        xp, tails = self._xp, self._tail(_TRIED_ODDS, level)
        wanted = xp.concatenate([tails, tails + level])
        ends = scale.constrain(self._solve(wanted, self._rough(wanted), _ROUGH_LAST_STEP).value)
        widths = ends[:, len(tails) :] - ends[:, : len(tails)]
        best = xp.argmin(xp.where(xp.isnan(widths), np.inf, widths), 1)
        all_odds = xp.asarray(np.concatenate([[-_FURTHEST_ODDS], _TRIED_ODDS, [_FURTHEST_ODDS]]))
        odds = all_odds[best + 1]
        return _Balancing(
            odds=odds,
            ends=self._rough(self._probabilities_of_ends(odds, level)),
            low=all_odds[best],
            high=all_odds[best + 2],
            slope=xp.ones_like(odds),
            last_odds=odds,
            last_gap=xp.zeros_like(odds),
            has_last=xp.zeros(odds.shape, bool),
            is_done=self.is_constant,
        )

    def shortest_tail(self, scale: Constraint, level: Real) -> Values:
        """The probability below the interval that holds `level` and is shortest once it is constrained.

        That interval has the same density at both ends.
        """
        xp, level = self._xp, constant(level)

        def step(now: _Balancing) -> _Balancing:
            ends = self._solve(self._probabilities_of_ends(now.odds, level), now.ends, self._last_step)
            logs = xp.log(xp.maximum(ends.density, self._floats.tiny)) - scale.log_jacobian(ends.value)
            gap = logs[:, 0] - logs[:, 1]  # it rises with the odds
            secant = (gap - now.last_gap) / (now.odds - now.last_odds)
            slope = xp.where(now.has_last, xp.where(secant > 0, secant, now.slope / 4), now.slope)
            low, high = xp.where(gap > 0, now.low, now.odds), xp.where(gap > 0, now.odds, now.high)
            move = xp.clip(gap / slope, -_LONGEST_ODDS_STEP, _LONGEST_ODDS_STEP)
            odds = xp.clip(now.odds - move, -_FURTHEST_ODDS, _FURTHEST_ODDS)
            odds = xp.where((odds >= low) & (odds <= high), odds, (low + high) / 2)
            odds = xp.where(now.is_done, now.odds, odds)
            moved_mass = self._tail(odds, level) - self._tail(now.odds, level)
            return _Balancing(
                odds=odds,
                ends=ends.value + xp.nan_to_num(moved_mass[:, None] / ends.density),
                low=low,
                high=high,
                slope=slope,
                last_odds=now.odds,
                last_gap=gap,
                has_last=xp.ones_like(now.has_last),
                is_done=now.is_done | ~(abs(odds - now.odds) > self._last_step),
            )

        last = _until_done(step, self._bracketed(scale, level), _MOST_SECANT_STEPS)
        return self._tail(last.odds, level)
