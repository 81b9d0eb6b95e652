"""Following a profile likelihood outwards from the maximum, in several lanes at once.

Each lane moves the profiled coordinate towards its own *goal*, and maximises over the others after every
stride. It stops at the goal, or where the profile falls to a *cut-off*. Short strides keep a lane on the
branch that it set out on. A *unit* is a moderate step in the profiled coordinate, as `Space.units` gives it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax import status
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.numerics.arrays import Array, Codes, Flags, Points, Values
from gexp_jax.numerics.solvers.newton import Ascent, ascend

_MOST_STRIDES = 150
_NEWTON_STEPS = 60
_ENOUGH_GAIN = 1e-11
"""The maximisation over the other parameters may stop when a step gains less than this."""
_NO_SLOPE = 1e-7
"""A parameter that the limits of floating point stop on a steeper slope than this is not at its best."""
_LEVEL = 1e-7
"""The profile is level if a long stride changes it by less than this."""
_LEVEL_STRIDES = 2
"""After so many level strides in a row, it is taken to stay level to the end of the range."""
_AT_CUT_OFF = 1e-9
_AT_GOAL = 1e-12
"""A lane has reached the cut-off, or its goal, within these tolerances."""
_FAR, _TINY_STRIDE = 5.0, 1e-3
"""In units. If a tiny stride far from the maximum gives -inf, the likelihood cannot be computed beyond."""
_SHOWS_DIRECTION = 1e-4
"""A stride of less than this share of the intended length is too short to show the direction of the path."""
_GROWTH, _SHRINKAGE = 1.6, 3
"""The next stride is this much longer after a success, and this much shorter after a failure."""


class Reached(NamedTuple):
    """Where each lane stopped."""

    coordinate: Values
    height: Values
    has_finished: Flags  # whether it arrived at its goal or at the cut-off


class _ProfileWalk(NamedTuple):
    u: Points
    height: Values
    direction: Points  # how all the coordinates move for a move of 1 in the profiled one
    length: Values  # of the next stride
    wall: Values  # the nearest coordinate that is known to lie below the cut-off; infinite until one is
    level_strides: Codes
    done: Flags
    strides: Array | int


class ProfileFollower:
    """Follows the profile of the coordinate `index` of one sample's likelihood, inside a compiled program."""

    def __init__(
        self, likelihood: Likelihood, best: Optimum, index: int, goals: Array, cut_off: Array
    ) -> None:
        self.space, self.expand = likelihood.space, likelihood.expander()
        self.best, self.index, self.goals, self.cut_off = best, index, goals, cut_off
        self.held = (jnp.arange(len(self.space)) == index)[:, None]
        self.origin = jnp.broadcast_to(best.u[:, None], (len(self.space), len(goals)))
        self.side = jnp.sign(goals - best.u[index])
        self.unit = self.space.units(best.u)[index]

    def follow(self) -> Reached:
        def is_unfinished(walk: _ProfileWalk) -> Array:
            return ~jnp.all(walk.done) & (walk.strides < _MOST_STRIDES)

        last = lax.while_loop(is_unfinished, self._stride, self._first())
        return Reached(last.u[self.index], last.height, last.done & ~jnp.isnan(self.goals))

    def _first(self) -> _ProfileWalk:
        """A lane whose goal is NaN is idle."""

        def in_every_lane(value: Array) -> Array:
            return jnp.broadcast_to(value, self.goals.shape).astype(self.goals.dtype)

        sd = jnp.sqrt(self.best.covariance[self.index, self.index])
        length = jnp.where(self.best.code == status.OK, jnp.minimum(sd, self.unit), self.unit / 2)
        return _ProfileWalk(
            u=self.origin,
            height=in_every_lane(self.best.value),
            direction=self.held * jnp.ones_like(self.origin),
            length=in_every_lane(length),
            wall=jnp.where(self.side < 0, -jnp.inf, jnp.inf),
            level_strides=jnp.zeros(self.goals.shape, int),
            done=jnp.isnan(self.goals),
            strides=0,
        )

    def _next_step(self, walk: _ProfileWalk) -> jax.Array:
        """It goes no further than the goal, nor more than halfway to the wall."""
        here = walk.u[self.index]
        length = jnp.minimum(walk.length, jnp.abs(self.goals - here))
        return self.side * jnp.minimum(length, jnp.abs(walk.wall - here) / 2)

    def _maximised_over_others(self, trial: Points, active: Flags) -> tuple[Ascent, Flags]:
        """The climb from a trial point, and whether its height is really that of the profile."""
        start = jnp.where(self.held, trial, jnp.clip(trial, *self.space.clear_of_ends.T[..., None]))
        ascent = ascend(
            lambda point: self.expand(point, 2),
            self.space,
            start,
            _NEWTON_STEPS,
            held=self.held,
            active=active,
            enough_gain=_ENOUGH_GAIN,
        )
        # Where floating point stops another parameter on a slope, the height is only a lower bound.
        lowest, highest = self.space.limits(self.origin)
        is_at_limit = (ascent.u <= lowest) | (ascent.u >= highest)
        is_stopped = is_at_limit & (jnp.abs(ascent.expansion.gradient) > _NO_SLOPE) & ~self.held
        return ascent, ascent.converged & ~is_stopped.any(0)

    def _is_level(self, walk: _ProfileWalk, step: jax.Array, ascent: Ascent) -> Flags:
        is_long_and_outwards = (jnp.abs(step) > self.unit / 2) & (self.side * ascent.u[self.index] > 0)
        return is_long_and_outwards & (jnp.abs(ascent.value - walk.height) < _LEVEL)

    def _is_at_end_of_floats(
        self, walk: _ProfileWalk, step: jax.Array, ascent: Ascent, is_solved: Flags
    ) -> Flags:
        """Whether even a short stride meets the limits of floating point."""
        is_stopped = ascent.converged & ~is_solved & (jnp.abs(step) < self.unit / 4)
        is_far = jnp.abs(walk.u[self.index] - self.best.u[self.index]) > _FAR * self.unit
        is_not_computable = is_far & jnp.isneginf(ascent.value) & (jnp.abs(step) < _TINY_STRIDE * self.unit)
        return is_stopped | is_not_computable

    def _next_length(
        self, walk: _ProfileWalk, step: jax.Array, ascent: Ascent, is_taken: Flags, has_crossed: Flags
    ) -> Values:
        longest = self.unit * (1 + 0.3 * jnp.abs(ascent.u[self.index]))  # far out, strides grow geometrically
        longer = jnp.minimum(_GROWTH * walk.length, longest)
        by_secant = jnp.abs(step) * (walk.height - self.cut_off) / (walk.height - ascent.value)
        return jnp.where(is_taken, longer, jnp.where(has_crossed, by_secant, walk.length / _SHRINKAGE))

    def _stride(self, walk: _ProfileWalk) -> _ProfileWalk:
        step = self._next_step(walk)
        trial = walk.u + step[None] * walk.direction
        ascent, is_solved = self._maximised_over_others(trial, active=~walk.done)
        is_taken = ~walk.done & (ascent.value >= self.cut_off) & (is_solved | (ascent.value > walk.height))
        has_crossed = ~walk.done & ~is_taken & is_solved

        u = jnp.where(is_taken[None], ascent.u, walk.u)
        height = jnp.where(is_taken, ascent.value, walk.height)
        wall = jnp.where(has_crossed, trial[self.index], walk.wall)
        level_in_a_row = jnp.where(self._is_level(walk, step, ascent), walk.level_strides + 1, 0)
        level_strides = jnp.where(is_taken, level_in_a_row, walk.level_strides)
        stays_level = (level_strides >= _LEVEL_STRIDES) & jnp.isinf(wall)
        u = jnp.where(self.held & stays_level[None], self.goals[None], u)

        is_at_goal = jnp.abs(self.goals - u[self.index]) <= _AT_GOAL * (1 + jnp.abs(self.goals))
        # An interval that reaches the end of floating point is left open, which errs on the wide side.
        may_be_open = jnp.isfinite(self.cut_off) & jnp.isinf(wall)
        is_left_open = may_be_open & self._is_at_end_of_floats(walk, step, ascent, is_solved)
        is_at_cut_off = height - self.cut_off < _AT_CUT_OFF
        shows_direction = is_taken & (jnp.abs(step) > _SHOWS_DIRECTION * walk.length)
        return _ProfileWalk(
            u=u,
            height=height,
            direction=jnp.where(shows_direction[None], (ascent.u - walk.u) / step[None], walk.direction),
            length=self._next_length(walk, step, ascent, is_taken, has_crossed),
            wall=wall,
            level_strides=level_strides,
            done=walk.done | (is_taken & is_solved & is_at_goal) | is_left_open | is_at_cut_off,
            strides=walk.strides + 1,
        )
