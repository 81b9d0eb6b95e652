"""What a Markov chain sampler must supply.

A *sweep* is one iteration, which updates every parameter. A *stretch* is the sweeps of one call of compiled
code.
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.inference.bayes.sampling.draws import LogDensity, log_density_of
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.density import Density
from gexp_jax.numerics.arrays import Array, Codes, Matrices, Points, Values
from gexp_jax.numerics.keys import Words, key_words
from gexp_jax.numerics.linalg import cholesky, dot

_START_WIDENING = 1.5  # chains start wider apart than the posterior, so that R-hat has something to detect
_DEEPEST_START, _DEEPEST_FOR_EACH = 20, 10  # a start further below the mode, for d parameters, is not used


class Tuning(NamedTuple):
    """A sampler's options. They are data, so a change compiles nothing. The last two are for NUTS."""

    burn_in: Array
    sweeps: Array
    acceptance: Array | None = None
    windows: Array | None = None


class Chains(NamedTuple):
    """The state of one chain or of many. The random numbers of a sweep follow from `key` and its number."""

    u: Points
    value: Values  # the log density at u
    key: Array  # two words
    divergences: Codes
    memory: Any = ()  # whatever else the sampler carries from sweep to sweep

    @property
    def key_pair(self) -> Words:
        """For one chain, or for many that are on the last axes."""
        return self.key[0], self.key[1]


class Walk(NamedTuple):
    """What a chain moves over. Along the `axes`, each a vector, the posterior is near a standard normal."""

    log_density: LogDensity
    centre: Points
    axes: Matrices

    @classmethod
    def around(cls, log_density: LogDensity, centre: Points, covariance: Matrices) -> "Walk":
        return cls(jax.jit(log_density), centre, jnp.swapaxes(cholesky(covariance), 0, 1))

    def moved(self, u: Points, z: Points) -> Points:
        """The point that is z steps along the axes from u."""
        return u + dot(z, self.axes)


def sweep_key(chain: Chains, index: Array) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(chain.key), impl="threefry2x32"), index)


@dataclass(frozen=True)
class Sampler(abc.ABC):
    """It makes one sweep of one chain, by a kernel of BlackJAX's."""

    evaluations: ClassVar[int] = 1
    """Roughly how often a sweep evaluates the density, for each parameter."""
    statistics: ClassVar[tuple[str, ...]] = ()
    """What is recorded of each sweep besides its point, under ArviZ's names."""

    @abc.abstractmethod
    def sweep(self, density: Density, walk: Walk, chain: Chains, index: Array, tuning: Tuning) -> Chains: ...

    def walk(self, density: Density, centre: Points, covariance: Matrices) -> Walk:
        return Walk.around(log_density_of(density), centre, covariance)

    def first_memory(self, density: Density, walk: Walk, u: Points) -> Any:
        return ()

    def recorded(self, chain: Chains) -> Array:
        """The coordinates of a chain, and then its `statistics`."""
        return chain.u

    def shortest_stretch(self, density: Density) -> int:
        return 1

    def start(self, density: Density, mode: Optimum, key: Array) -> Chains:
        """One chain, at a random point around the mode."""
        walk, (start_key, run_key) = self.walk(density, mode.u, mode.covariance), jax.random.split(key)
        trial, d = walk.centre, len(walk.centre)
        if d > 0:
            trial = walk.moved(walk.centre, _START_WIDENING * jax.random.normal(start_key, (d,)))
        at_trial, at_centre = walk.log_density(jnp.stack([trial, walk.centre], 1))
        is_plausible = at_trial > at_centre - _DEEPEST_FOR_EACH * d - _DEEPEST_START
        u, value = jnp.where(is_plausible, trial, walk.centre), jnp.where(is_plausible, at_trial, at_centre)
        return Chains(u, value, key_words(run_key), jnp.int32(0), self.first_memory(density, walk, u))

    def stretch(
        self, density: Density, mode: Optimum, chains: Chains, indices: Array, tuning: Tuning
    ) -> tuple[Chains, Array]:
        """The chains after these sweeps, and what is `recorded` of each sweep.

        That has the shape (*replicates, chains, sweeps, columns).
        """

        def of_one(single: Density, replicate: tuple[Optimum, Chains], _: None) -> tuple[Chains, Array]:
            its_mode, its_chains = replicate
            walk = self.walk(single, its_mode.u, its_mode.covariance)

            def step(chain: Chains, index: Array) -> tuple[Chains, Array]:
                chain = self.sweep(single, walk, chain, index, tuning)
                return chain, self.recorded(chain)

            return jax.vmap(lambda chain: lax.scan(step, chain, indices))(its_chains)

        cost = 4 * chains.value.shape[-1] * density.size
        return over_replicates(of_one, density, (mode, chains), None, axes=density.batched, cost=cost)


@dataclass(frozen=True)
class LaneSampler(Sampler):
    """In a batch, it moves all chains of all replicates side by side, as the last axes of its arrays.

    Under `vmap`, BlackJAX's kernels have those axes first, which is ten times slower on a CPU.
    """

    @abc.abstractmethod
    def lane_sweeps(self, walk: Walk, chains: Chains, indices: Array, tuning: Tuning) -> tuple[Chains, Array]:
        """The chains after these sweeps, and their points with the shape (sweeps, d, chains, replicates)."""

    def stretch(
        self, density: Density, mode: Optimum, chains: Chains, indices: Array, tuning: Tuning
    ) -> tuple[Chains, Array]:
        if not density.batched:
            return super().stretch(density, mode, chains, indices, tuning)
        walk = self.walk(density, mode.u.T[:, None], mode.covariance.T[:, :, None])
        chains, points = self.lane_sweeps(walk, jax.tree.map(jnp.transpose, chains), indices, tuning)
        return jax.tree.map(jnp.transpose, chains), points.transpose(3, 2, 0, 1)
