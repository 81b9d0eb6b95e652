"""Safeguarded Newton ascent in every lane at once, as a state and a step.

The step never sees the function, only its expansion at the point that the state asks for. It is written for
NumPy and JAX alike, so on the host it needs no compilation. The pivots of the Hessian are made positive, so
that each step leads uphill, and a radius bounds its length. `box.py` defines the units of distance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.numerics.arrays import Array, Flags, Matrices, Points, Real, Values
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.linalg import Factorisation, diagonal, dot, identity_over, largest
from gexp_jax.numerics.pytree import array_module
from gexp_jax.numerics.solvers.box import Box
from gexp_jax.numerics.space import Space

CLEAR_DROP = 15.0
"""Nothing this far below a peak is of interest."""

_FIRST_RADIUS = 2.0  # in units
_LARGEST_RADIUS = 32.0
_LONGEST_STEP = 4  # in radii: the radius bounds each coordinate's own step, and the others follow it further
_SHRINKING = 4  # of a step that has led down
_NEAR_BOUND = 0.05  # a coordinate that is this near to a bound, and rises towards it, goes straight there
_SHORTEST_STEP = 10  # in roundings: a shorter step that leads down shows that the climb is stuck
_TINY_STEP = 1e-4  # as a share of a coordinate: a longer last step is not taken unseen
_ROUGH = 0.02  # the precision of a height, as a share of the way down from the best point
_UNFINISHED = 7  # in roots of the machine epsilon: what a climb that has converged may still lack in height
_SAME_PEAK = 0.3  # in units: a climb that aims so near a known peak would end on it
_NOISE = 500  # roundings of a value


class Lanes(Protocol):
    """The state of an iteration in many lanes. Every array of it has the lanes on its last axes."""

    @property
    def finished(self) -> Flags: ...

    def stopped(self, which: Flags) -> Self:
        """With these lanes finished too."""

    def trial(self, box: Box) -> Points:
        """The points at which it wants the function's expansion."""

    def advance(self, expansion: Expansion, box: Box) -> Self:
        """The next state. A lane that has finished stays as it is."""


State = TypeVar("State", bound=Lanes)


def hold(expansion: Expansion, held: Flags) -> tuple[Points, Matrices]:
    """The gradient and the negative Hessian, with the held coordinates taken out of the problem."""
    xp, identity = array_module(expansion.value, held), identity_over(expansion.gradient)
    curvature = xp.where(held[:, None] | held[None], identity, -expansion.hessian)
    return xp.where(held, 0, expansion.gradient), curvature


class _NewtonStep(NamedTuple):
    """Newton's step from a point, its length in units, and the gain that it promises."""

    step: Points
    size: Values
    gain: Values
    is_definite: Flags


def _propose(point: Points, expansion: Expansion, held: Flags, radius: Values, box: Box) -> _NewtonStep:
    xp, units, (lowest, highest) = array_module(point), box.units(point), box.limits(point)
    # A coordinate that is about to meet a bound goes there by itself, or it would drag the others along.
    gap = xp.where(expansion.gradient > 0, highest, lowest) - point
    still_outwards = (expansion.gradient + diagonal(expansion.hessian) * gap) * expansion.gradient >= 0
    pressing = ~held & ((gap == 0) | ((abs(gap) < _NEAR_BOUND) & still_outwards))
    gradient, curvature = hold(expansion, pressing | held)
    factors = Factorisation(curvature)
    step = xp.where(pressing, gap, factors.solve(gradient, radius * units))
    size = largest(abs(step) / units)
    # Not the gain of `step`: a radius that has shrunk at a cliff would make any slope look level.
    gain = dot(gradient, factors.solve(gradient, _FIRST_RADIUS * units)) / 2
    # XLA copies cheap arithmetic into each of its users, but never a division: here by 1.
    one = xp.sign(radius)
    step, size, gain, is_definite = step / one, size / one, gain / one, factors.definite / one > 0
    if expansion.third is not None:  # Chebyshev's correction makes the convergence cubic
        bend = xp.where(pressing | held, 0, dot(step, dot(step, expansion.third)) / 2)
        correction = factors.solve(bend)
        step = xp.where(largest(xp.abs(correction) / units) < size / 2, step + correction, step)
    return _NewtonStep(
        step * xp.minimum(1, _LONGEST_STEP * radius / (size + box.eps)), size, gain, is_definite
    )


def _has_arrived(size: Values, eps: float) -> Flags:
    """Newton doubles the digits, so the step after this one would be lost in rounding."""
    return size < eps**0.5 / 2


def _has_stalled(size: Values, last_size: Values, eps: float) -> Flags:
    """In an ill-conditioned problem, rounding stops the steps from shrinking before they are tiny."""
    return (size < eps**0.25 / 10) & (size > last_size / 2)


class Ascent(NamedTuple):
    """The state of Newton's method. `expansion` holds at `u` only in the lanes that have converged.

    A lane converges where the Hessian is negative definite and the Newton *step* is tiny. A small gradient
    is not enough: along a ridge it vanishes while the step does not.
    """

    u: Points
    value: Values
    expansion: Expansion
    converged: Flags
    finished: Flags
    held: Flags  # the coordinates that stay where they are
    step: Points
    radius: Values
    last_size: Values
    steps_left: Values

    @classmethod
    def at(cls, start: Points, order: int, iterations: int, held: Flags | bool = False) -> "Ascent":
        """Before the first step from `start`, of shape (d, *lanes)."""
        xp, d, lanes = array_module(start, held, iterations), len(start), start.shape[1:]

        def full(value: Real, *shape: int, dtype: Any = start.dtype) -> Array:
            return xp.broadcast_to(xp.asarray(value, dtype), (*shape, *lanes))

        return cls(
            u=start,
            value=full(-jnp.inf),
            expansion=Expansion(*(full(0, *[d] * degree) for degree in range(order + 1))),
            converged=full(False, dtype=bool),
            finished=full(False, dtype=bool),
            held=full(held, d, dtype=bool),
            step=full(0, d),
            radius=full(_FIRST_RADIUS),
            last_size=full(jnp.inf),
            steps_left=full(iterations),
        )

    def stopped(self, which: Flags) -> "Ascent":
        return self._replace(finished=self.finished | which)

    def trial(self, box: Box) -> Points:
        return box.clip(self.u + self.step)

    def advance(self, expansion: Expansion, box: Box, enough_gain: Real = 0.0) -> "Ascent":
        """A lane also converges once a step promises less than `enough_gain`, if only the value is wanted."""
        xp, eps, value, trial = array_module(self.u), box.eps, expansion.value, self.trial(box)
        step, size, gain, is_definite = _propose(trial, expansion, self.held, self.radius, box)
        noise = _NOISE * eps * (1 + xp.abs(value))
        accepted = (value >= self.value - noise) & xp.isfinite(value + size + gain) & ~self.finished
        has_arrived = _has_arrived(size, eps) | _has_stalled(size, self.last_size, eps)
        at_peak = is_definite & (gain < noise) & has_arrived
        converged = accepted & (at_peak | (gain < enough_gain))

        tried = largest(xp.abs(self.step) / box.units(trial))
        is_stuck = ~accepted & ~(tried > _SHORTEST_STEP * eps)
        finished = self.finished | converged | is_stuck | (self.steps_left <= 1)
        grown = xp.where(tried >= self.radius / 2, xp.minimum(2 * self.radius, _LARGEST_RADIUS), self.radius)
        return Ascent(
            u=xp.where(accepted, trial, self.u),
            value=xp.where(accepted, value, self.value),
            expansion=expansion,
            converged=self.converged | converged,
            finished=finished,
            held=self.held,
            step=xp.where(finished, 0, xp.where(accepted, step, self.step / _SHRINKING)),
            radius=xp.where(accepted, grown, xp.maximum(tried / _SHRINKING, eps**0.25)),
            last_size=xp.where(accepted, size, self.last_size),
            steps_left=self.steps_left - 1,
        )


class RoughAscent(NamedTuple):
    """A climb that only has to show whether it beats a known peak."""

    ascent: Ascent
    peak: Points
    height: Values

    @property
    def finished(self) -> Flags:
        return self.ascent.finished

    def stopped(self, which: Flags) -> "RoughAscent":
        return self._replace(ascent=self.ascent.stopped(which))

    def trial(self, box: Box) -> Points:
        return self.ascent.trial(box)

    def advance(self, expansion: Expansion, box: Box) -> "RoughAscent":
        xp = array_module(self.peak)
        ascent = self.ascent.advance(expansion, box, needed_precision(expansion.value, self.height, box))
        distance = largest(xp.abs(ascent.trial(box) - self.peak) / box.units(self.peak))
        return self._replace(ascent=ascent.stopped(distance < _SAME_PEAK))


def same_height(value: Real, box: Box) -> Values:
    """Differences below this are rounding or unfinished convergence."""
    return _UNFINISHED * box.eps**0.5 + _NOISE * box.eps * array_module(value).abs(value)


def needed_precision(value: Values, best: Values, box: Box) -> Values:
    """How well a height must be known: roughly while it is far below the best point, finely near it."""
    xp = array_module(value)
    return _ROUGH * xp.minimum(xp.maximum(best - value, same_height(0.0, box)), CLEAR_DROP)


def iterate(
    state: State, expand: Callable[[Points], Expansion], box: Box, most: Array | int, **options: Real
) -> State:
    """The function and the step in one compiled loop, until all lanes have finished or `most` steps."""

    def is_going(carry: tuple[State, jax.Array]) -> Array:
        now, count = carry
        return (count < most) & ~jnp.all(now.finished)

    def once(carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        now, count = carry
        return now.advance(expand(now.trial(box)), box, **options), count + 1

    return lax.while_loop(is_going, once, (jax.tree.map(jnp.asarray, state), jnp.asarray(0)))[0]


def ascend(
    expand: Callable[[Array], Expansion],
    space: Space,
    start: Points,
    iterations: int,
    *,
    held: Flags | bool = False,
    active: Flags | bool = True,
    enough_gain: float = 0.0,
) -> Ascent:
    """A whole climb inside a compiled program, from `start` of shape (d, *lanes), with second derivatives."""
    first = Ascent.at(jnp.asarray(start), 2, iterations, held).stopped(~jnp.asarray(active))
    return iterate(first, expand, Box.of(space), iterations, enough_gain=enough_gain)


def polish(u: Points, expansion: Expansion, converged: Flags) -> Points:
    """The point after the last, tiny Newton step, which a climb computes but does not take."""
    xp, step = array_module(u, expansion), Factorisation(-expansion.hessian).solve(expansion.gradient)
    is_tiny = largest(xp.abs(step) / (1 + xp.abs(u))) < _TINY_STEP
    return xp.where((converged & is_tiny)[None], u + step, u)
