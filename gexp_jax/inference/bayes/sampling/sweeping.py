"""Running chains, with burn-in and thinning.

They run in stretches, between which progress is shown and Ctrl-C is seen. The draws that are kept go to the
host, except those of a batch on an accelerator, which stay there.
"""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from gexp_jax import progress
from gexp_jax.inference.bayes.machinery.posterior import summarises_on_host
from gexp_jax.inference.bayes.sampling.draws import joined_on_device, sent_once
from gexp_jax.inference.bayes.sampling.sampler import Chains, Sampler, Tuning
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.maximum.per_replicate import rows_of
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.density import Density
from gexp_jax.numerics import devices
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.arrays import Array, Codes
from gexp_jax.numerics.blocks import block_size, equal_blocks
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.pytree import host

_MOST_SWEEPS = 2**31 - 1000  # they are counted in 32 bits, and the last stretch may overrun
_STRETCH_LENGTHS = (250, 50, 25, 5, 1)
_STRETCH_WORK = 50_000_000  # terms of the likelihood: about half a second on a CPU
_ACCELERATOR_GAIN = 100  # a guess, which affects only how soon Ctrl-C is seen
_STEP_WORK = 50  # a sampler's own work at one point, in terms of the likelihood


class Kept(NamedTuple):
    """The sweeps of a stretch that are kept, counted from its start, and their places among the draws."""

    sweeps: range
    draws: slice


class Schedule(NamedTuple):
    chains: int
    draws: int
    burn_in: int
    thin: int

    @classmethod
    def checked(cls, chains: int, draws: int, burn_in: int, thin: int) -> "Schedule":
        schedule = cls(
            whole_number(chains, "chains", 1),
            whole_number(draws, "draws", 20),
            whole_number(burn_in, "burn_in", 20),
            whole_number(thin, "thin", 1),
        )
        whole_number(schedule.sweeps, "burn_in + draws × thin", most=_MOST_SWEEPS)
        return schedule

    @property
    def sweeps(self) -> int:
        return self.burn_in + self.draws * self.thin

    def tuning(self) -> Tuning:
        return Tuning(np.array(self.burn_in, np.int32), np.array(self.sweeps, np.int32))

    def kept_among(self, first: int, length: int) -> Kept:
        """Of the `length` sweeps from `first` on."""
        all_kept = range(self.burn_in + self.thin - 1, self.sweeps, self.thin)
        draws = slice(bisect.bisect_left(all_kept, first), bisect.bisect_left(all_kept, first + length))
        within = all_kept[draws]
        return Kept(range(within.start - first, within.stop - first, self.thin), draws)


class ChainRun(NamedTuple):
    """The columns of `recorded` are the coordinates, and then the sampler's statistics."""

    recorded: Float[Array, "*replicates chains draws columns"]
    divergences: Codes


@compiled("sampler", "chains", light=always)  # it costs as much as a few sweeps
def _start(density: Density, mode: Optimum, keys: Array, *, sampler: Sampler, chains: int) -> Chains:
    def of_one(single: Density, replicate: tuple[Optimum, Array], _: None) -> Chains:
        its_mode, key = replicate
        return jax.vmap(functools.partial(sampler.start, single, its_mode))(jax.random.split(key, chains))

    cost = chains * density.size
    return over_replicates(of_one, density, (mode, keys), None, axes=density.batched, cost=cost)


def _is_one_sample(density: Density, *_: object, **__: object) -> bool:
    return not density.batched


@compiled("sampler", "length", moderate=_is_one_sample)
def _stretch(
    density: Density,
    mode: Optimum,
    chains: Chains,
    first: Array,
    tuning: Tuning,
    *,
    sampler: Sampler,
    length: int,
) -> tuple[Chains, Array]:
    return sampler.stretch(density, mode, chains, first + jnp.arange(length, dtype=jnp.int32), tuning)


@compiled(light=always)
def _thinned(recorded: Array, sweeps: Array) -> Array:
    return jnp.take(recorded, sweeps, axis=-2, mode="clip")


def _stretch_length(density: Density, sampler: Sampler, chains: int) -> int:
    """The longest that is soon over."""
    size = density.size * density.effort + density.prior.effort
    replicates = min(math.prod(density.lanes), block_size(size))
    sweep_work = (size + _STEP_WORK) * chains * len(density.space) * sampler.evaluations * replicates
    most_work = _STRETCH_WORK
    if not devices.on_cpu():
        most_work *= _ACCELERATOR_GAIN
    lengths = [length for length in _STRETCH_LENGTHS if length >= sampler.shortest_stretch(density)]
    return max((length for length in lengths if length * sweep_work <= most_work), default=min(lengths))


@dataclass(frozen=True)
class _Runner:
    name: str  # for the progress bar
    sampler: Sampler
    schedule: Schedule
    tuning: Tuning
    length: int  # of a stretch

    def _start(self, density: Density, mode: Optimum, keys: Array) -> Chains:
        return _start(density, mode, keys, sampler=self.sampler, chains=self.schedule.chains)

    def _stretch(self, density: Density, mode: Optimum, chains: Chains, first: Array) -> tuple[Chains, Array]:
        return _stretch(density, mode, chains, first, self.tuning, sampler=self.sampler, length=self.length)

    def traced(self, density: Density, mode: Optimum, keys: Array) -> ChainRun:
        firsts = jnp.arange(0, self.schedule.sweeps, self.length, dtype=jnp.int32)
        stretch = functools.partial(self._stretch, density, mode)
        chains, by_stretch = lax.scan(stretch, self._start(density, mode, keys), firsts)
        recorded = jnp.moveaxis(by_stretch, 0, -3)
        recorded = recorded.reshape(*recorded.shape[:-3], -1, recorded.shape[-1])
        kept = self.schedule.kept_among(0, self.schedule.sweeps)
        return ChainRun(_at_sweeps(recorded, kept.sweeps), chains.divergences.sum(-1))

    def _in_stretches(
        self,
        density: Density,
        mode: Optimum,
        chains: Chains,
        keep: Callable[[Array, Kept], None],
        work: progress.Task,
    ) -> Codes:
        """Hands each stretch that has any draws to `keep`, and gives the number of divergences."""
        for first in range(0, self.schedule.sweeps, self.length):
            before = chains
            chains, recorded = self._stretch(density, mode, chains, np.array(first, np.int32))
            kept = self.schedule.kept_among(first, self.length)
            if kept.sweeps:
                keep(recorded, kept)
            jax.block_until_ready(before.value)  # so an accelerator always has a stretch to work on
            work.advance(self.length)
        return np.asarray(chains.divergences).sum(-1)

    def on_device(self, density: Density, mode: Optimum, keys: Array) -> ChainRun:
        density, mode = sent_once(density, mode)
        parts = []

        def keep(recorded: Array, kept: Kept) -> None:
            if len(kept.sweeps) < self.length:
                recorded = _thinned(recorded, np.array(kept.sweeps, np.int32))
            parts.append(recorded)

        with progress.task(self.name, self.schedule.sweeps, "sweeps") as work:
            divergences = self._in_stretches(density, mode, self._start(density, mode, keys), keep, work)
        return ChainRun(joined_on_device(parts, axis=-2, count=self.schedule.draws), divergences)

    def on_host(self, density: Density, mode: Optimum, keys: Array) -> ChainRun:
        # With the draws of a parameter side by side in memory, NumPy sorts and sums them faster.
        columns = len(density.space) + len(self.sampler.statistics)
        by_column = np.empty(
            (*density.lanes, columns, self.schedule.chains, self.schedule.draws), mode.u.dtype
        )
        draws, chains = np.moveaxis(by_column, -3, -1), self._start(density, mode, keys)
        if not density.batched:
            with progress.task(self.name, self.schedule.sweeps, "sweeps") as work:
                return ChainRun(draws, self._in_stretches(density, mode, chains, _writer_into(draws), work))

        blocks = list(equal_blocks(len(draws), block_size(density.size)))
        divergences, replicates = np.empty(len(draws), np.int32), host((density.data, mode, chains))
        with progress.task(self.name, len(blocks) * self.schedule.sweeps, "sweeps") as work:
            for rows in blocks:
                data, modes, starts = rows_of(replicates, rows)
                part = density.with_data(data, batched=True)
                divergences[rows] = self._in_stretches(part, modes, starts, _writer_into(draws[rows]), work)
        return ChainRun(draws, divergences)


def _at_sweeps(recorded: Array, sweeps: range) -> Array:
    return recorded[..., sweeps.start : sweeps.stop : sweeps.step, :]


def _writer_into(draws: np.ndarray) -> Callable[[Array, Kept], None]:
    def keep(recorded: Array, kept: Kept) -> None:
        draws[..., kept.draws, :] = _at_sweeps(np.asarray(recorded), kept.sweeps)

    return keep


def run_chains(
    name: str,
    sampler: Sampler,
    density: Density,
    mode: Optimum,
    keys: Array,
    schedule: Schedule,
    tuning: Tuning,
) -> ChainRun:
    runner = _Runner(name, sampler, schedule, tuning, _stretch_length(density, sampler, schedule.chains))
    if not is_eager():
        return runner.traced(density, mode, keys)
    if summarises_on_host(density):
        return runner.on_host(density, mode, keys)
    return runner.on_device(density, mode, keys)
