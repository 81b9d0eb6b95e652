"""Safeguarded Newton ascent in every lane at once."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.linalg import Factorisation, diagonal, dot, largest
from gexp_jax.numerics.pytree import Array, zeros_like_result

_FIRST_RADIUS = 2.0
_NEAR_BOUND = 0.05


class Ascent(NamedTuple):
    """Where each lane ended. `expansion` holds there only in the lanes that converged."""

    u: Array
    value: Array
    expansion: Expansion
    converged: Array
    finished: Array = None  # whether more iterations would change nothing


class Box(Protocol):
    """What Newton needs of the coordinates. A `Space` is one."""

    def limits(self, u: Array) -> tuple[Array, Array]: ...
    def units(self, u: Array) -> Array: ...


class _State(NamedTuple):
    u: Array
    value: Array
    step: Array
    radius: Array
    last_size: Array
    converged: Array
    finished: Array
    expansion: Expansion
    iteration: Array


def hold(expansion: Expansion, held: Array) -> tuple[Array, Array]:
    """The gradient and the negative Hessian, with the held coordinates taken out of the problem."""
    identity = jnp.expand_dims(jnp.eye(len(held), dtype=expansion.value.dtype), range(2, held.ndim + 1))
    curvature = jnp.where(held[:, None] | held[None], identity, -expansion.hessian)
    return jnp.where(held, 0, expansion.gradient), curvature


def ascend(
    expand: Callable[[Array], Expansion],
    space: Box,
    start: Array,
    iterations: Array,
    *,
    held: Array = False,
    active: Array = True,
    enough_gain: Callable[[Array], Array] = lambda value: 0.0,
) -> Ascent:
    """Climbs from `start`, of shape (d, *lanes), in the active lanes and the coordinates not held.

    A lane converges where the Hessian is negative definite and the Newton *step* is tiny. A small gradient
    is not enough: along a ridge it vanishes while the step does not. With `enough_gain`, a lane also stops
    once a step promises less than that function of its value, which serves where only the value is wanted.
    If `expand` gives third derivatives, Chebyshev's correction makes the convergence cubic.
    """
    lanes, dtype = start.shape[1:], start.dtype
    eps = float(jnp.finfo(dtype).eps)
    lowest, highest = space.limits(start)
    expand = jax.jit(expand)  # traced once for its shapes and for the loop

    def iterate(state: _State) -> _State:
        trial = jnp.clip(state.u + state.step, lowest, highest)
        expansion = expand(trial)
        value, gradient = expansion.value, expansion.gradient
        # A coordinate that is about to meet a bound goes there by itself, or it would drag the others along.
        gap = jnp.where(gradient > 0, highest, lowest) - trial
        still_outwards = (gradient + diagonal(expansion.hessian) * gap) * gradient >= 0
        pressing = (gap == 0) | ((abs(gap) < _NEAR_BOUND) & still_outwards & ~jnp.asarray(held))
        gradient, curvature = hold(expansion, pressing | held)
        factors, units = Factorisation(curvature), space.units(trial)
        step: Array = jnp.where(pressing, gap, factors.solve(gradient, state.radius * units))
        size = largest(abs(step) / units)
        # Not the gain of `step`: a radius that has shrunk at a cliff would make any slope look level.
        gain = dot(gradient, factors.solve(gradient, _FIRST_RADIUS * units)) / 2
        # XLA copies cheap arithmetic into each of its users, but never a division: here by 1.
        one = jnp.sign(state.radius)
        step, size, gain, is_definite = step / one, size / one, gain / one, factors.definite / one > 0
        if expansion.third is not None:
            bend = jnp.where(pressing | held, 0, dot(step, dot(step, expansion.third)) / 2)
            correction = factors.solve(bend)
            step = jnp.where(largest(abs(correction) / units) < size / 2, step + correction, step)
        step = step * jnp.minimum(1, 4 * state.radius / (size + eps))

        noise = 500 * eps * (1 + abs(value))
        accepted = (value >= state.value - noise) & jnp.isfinite(value + size + gain) & ~state.finished
        # In an ill-conditioned problem rounding stops the steps from shrinking before they are tiny.
        stalled = (size < eps**0.25 / 10) & (size > state.last_size / 2)
        at_peak = is_definite & (gain < noise) & ((size < eps**0.5 / 2) | stalled)
        converged = accepted & (at_peak | (gain < enough_gain(value)))
        tried = largest(abs(state.step) / units)
        finished = state.finished | converged | (~accepted & ~(tried > 10 * eps))
        step = jnp.where(finished, 0, jnp.where(accepted, step, state.step / 4))
        grown = jnp.where(tried >= state.radius / 2, jnp.minimum(2 * state.radius, 32), state.radius)
        return _State(
            u=jnp.where(accepted, trial, state.u),
            value=jnp.where(accepted, value, state.value),
            step=step,
            radius=jnp.where(accepted, grown, jnp.maximum(tried / 4, eps**0.25)),
            last_size=jnp.where(accepted, size, state.last_size),
            converged=state.converged | converged,
            finished=finished,
            expansion=expansion,
            iteration=state.iteration + 1,
        )

    full = lambda value: jnp.full(lanes, value, dtype)
    first = _State(
        u=start,
        value=full(-jnp.inf),
        step=jnp.zeros_like(start),
        radius=full(_FIRST_RADIUS),
        last_size=full(jnp.inf),
        converged=jnp.zeros(lanes, bool),
        finished=~jnp.broadcast_to(active, lanes),
        expansion=zeros_like_result(expand, start),
        iteration=jnp.zeros((), jnp.int32),
    )
    last = lax.while_loop(lambda s: (s.iteration < iterations) & ~jnp.all(s.finished), iterate, first)
    return Ascent(last.u, last.value, last.expansion, last.converged, last.finished)


def polish(found: Ascent) -> Array:
    """The point after the last, tiny Newton step, which `ascend` computes but does not take."""
    step = Factorisation(-found.expansion.hessian).solve(found.expansion.gradient)
    return jnp.where(
        (found.converged & (largest(abs(step) / (1 + abs(found.u))) < 1e-4))[None], found.u + step, found.u
    )
