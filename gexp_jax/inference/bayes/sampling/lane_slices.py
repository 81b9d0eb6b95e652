"""Slice sampling (Neal, 2003) for many chains side by side.

Each update shrinks one wide interval, and does not step out. Updates take unequal numbers of trials, so each
chain goes on to its next update at once. The chains wait for each other only after a round of sweeps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.inference.bayes.sampling.sampler import Chains, Walk
from gexp_jax.numerics import special
from gexp_jax.numerics.arrays import Array, Codes, Flags, Points, Values
from gexp_jax.numerics.keys import uniform_pair

ROUND = 25  # sweeps
WIDTH = 10.0  # of the first interval, in posterior standard deviations

_NARROWEST = 1e-12  # an update that has found nothing by then stays where it is


class _Slicing(NamedTuple):
    """`left`, `right` and `offset` are distances from `u` along the axis that is being updated."""

    u: Points
    value: Values
    level: Values  # of the slice
    left: Values
    right: Values
    offset: Values  # of the trial
    trial: Points
    axis: Codes
    sweep: Codes
    uniforms: Array  # for the next trial; they are carried so that XLA computes them once, not for each use
    points: Array  # after each sweep of the round
    trials: Array


def _round(walk: Walk, chains: Chains, first: Array) -> tuple[Chains, Array]:
    d = len(chains.u)

    def uniforms_for(trial: Array | int) -> Array:
        return jnp.stack(uniform_pair(chains.key_pair, (first + np.arange(2)[:, None, None], trial)))

    def with_next_trial(now: _Slicing, is_new_slice: Flags | bool) -> _Slicing:
        (height, placement), (position, _) = now.uniforms
        left = jnp.where(is_new_slice, -WIDTH * placement, now.left)
        right = jnp.where(is_new_slice, WIDTH * (1 - placement), now.right)
        offset = left + position * (right - left)
        direction = sum(jnp.where(now.axis == j, walk.axes[j], 0) for j in range(d))
        return now._replace(
            level=jnp.where(is_new_slice, now.value + special.log(height), now.level),
            left=left,
            right=right,
            offset=offset,
            trial=now.u + offset * direction,
            uniforms=uniforms_for(now.trials + 1),
            trials=now.trials + 1,
        )

    def attempt(now: _Slicing) -> _Slicing:
        value, is_going = walk.log_density(now.trial), now.sweep < ROUND
        is_taken = is_going & (value > now.level)
        ends_update = is_taken | (is_going & (now.right - now.left < _NARROWEST))
        ends_sweep = ends_update & (now.axis == d - 1)
        u = jnp.where(is_taken, now.trial, now.u)
        is_this_sweep = np.arange(ROUND, dtype=np.int32)[:, None, None, None] == now.sweep
        shrunk = now._replace(
            u=u,
            value=jnp.where(is_taken, value, now.value),
            left=jnp.where(now.offset < 0, now.offset, now.left),
            right=jnp.where(now.offset < 0, now.right, now.offset),
            axis=jnp.where(ends_sweep, 0, now.axis + ends_update),
            sweep=now.sweep + ends_sweep,
            points=jnp.where(is_this_sweep, u, now.points),
        )
        return with_next_trial(shrunk, ends_update)

    zeros = jnp.zeros_like(chains.value)
    start = _Slicing(
        u=chains.u,
        value=chains.value,
        level=zeros,
        left=zeros,
        right=zeros,
        offset=zeros,
        trial=chains.u,
        axis=zeros.astype(jnp.int32),
        sweep=zeros.astype(jnp.int32),
        uniforms=uniforms_for(0),
        points=jnp.zeros((ROUND, *chains.u.shape), chains.u.dtype),
        trials=jnp.int32(0),
    )
    last = lax.while_loop(lambda now: (now.sweep < ROUND).any(), attempt, with_next_trial(start, True))
    return chains._replace(u=last.u, value=last.value), last.points


def slice_sweeps(walk: Walk, chains: Chains, indices: Array) -> tuple[Chains, Array]:
    """The chains after a whole number of rounds, and their points."""
    chains, points = lax.scan(lambda now, first: _round(walk, now, first), chains, indices[::ROUND])
    return chains, points.reshape(len(indices), *chains.u.shape)
