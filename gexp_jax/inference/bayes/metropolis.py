"""Adaptive Metropolis within Gibbs (Roberts and Rosenthal, 2009), along the posterior's own axes."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.sampling.chains import ChainPosterior, sample
from gexp_jax.inference.bayes.sampling.draws import LogDensity
from gexp_jax.inference.bayes.sampling.sampler import Chains, LaneSampler, Tuning, Walk, sweep_key
from gexp_jax.inference.bayes.sampling.sweeping import Schedule
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.numerics.arrays import Array, Points, Values
from gexp_jax.numerics.keys import normal_from, uniform_pair
from gexp_jax.numerics.pytree import Seed, pytree

# Both are best for a normal density in one dimension. The step is in standard deviations.
_BEST_ACCEPTANCE, _FIRST_STEP = 0.44, 2.4
_ADAPTATION_DELAY, _ADAPTATION_DECAY = 4, 0.6  # the gain at sweep i is (i + delay)^-decay


@pytree
class MetropolisPosterior(ChainPosterior):
    method = "metropolis"


def _adapted(steps: Points, acceptance: Points, index: Array, tuning: Tuning) -> Points:
    """The steps adapt during the burn-in only, so the chain that is kept is Markov."""
    gain = (index.astype(float) + _ADAPTATION_DELAY) ** -_ADAPTATION_DECAY
    return steps * jnp.exp(jnp.where(index < tuning.burn_in, gain, 0) * (acceptance - _BEST_ACCEPTANCE))


def lane_update(
    log_density: LogDensity, u: Points, value: Values, increment: Points, uniform: Values
) -> tuple[Points, Values, Values]:
    """One Metropolis step in every lane: the new point, its log density, and the probability of the move."""
    proposed = log_density(u + increment)
    acceptance = jnp.exp(jnp.minimum(jnp.nan_to_num(proposed - value, nan=-jnp.inf), 0))
    is_taken = uniform < acceptance
    return jnp.where(is_taken, u + increment, u), jnp.where(is_taken, proposed, value), acceptance


@dataclass(frozen=True)
class _Metropolis(LaneSampler):
    """A chain's `memory` is the size of its step along each axis."""

    def first_memory(self, density: Density, walk: Walk, u: Points) -> Points:
        return jnp.full_like(u, _FIRST_STEP)

    def sweep(self, density: Density, walk: Walk, chain: Chains, index: Array, tuning: Tuning) -> Chains:
        from blackjax.mcmc.random_walk import RWState, build_additive_step

        def along_axis(state: RWState, item: tuple[Array, Array]) -> tuple[RWState, Array]:
            key, step = item

            def increment(proposal_key: Array, _: object) -> Array:
                return step * jax.random.normal(proposal_key)

            state, info = build_additive_step()(key, state, walk.log_density, increment)
            return state, info.acceptance_rate

        keys, steps = (
            jax.random.split(sweep_key(chain, index), len(chain.u)),
            chain.memory[:, None] * walk.axes,
        )
        (u, value), acceptance = lax.scan(along_axis, RWState(chain.u, chain.value), (keys, steps))
        return chain._replace(u=u, value=value, memory=_adapted(chain.memory, acceptance, index, tuning))

    def lane_sweeps(self, walk: Walk, chains: Chains, indices: Array, tuning: Tuning) -> tuple[Chains, Array]:
        def along_axis(state: tuple[Points, Values], item: tuple[Points, Values]) -> tuple[Any, Values]:
            u, value, acceptance = lane_update(walk.log_density, *state, *item)
            return (u, value), acceptance

        def sweep(now: Chains, item: tuple[Array, Points, Points]) -> tuple[Chains, Points]:
            index, normals, uniforms = item
            increments = (now.memory * normals)[:, None] * walk.axes
            (u, value), acceptance = lax.scan(along_axis, (now.u, now.value), (increments, uniforms))
            return now._replace(u=u, value=value, memory=_adapted(now.memory, acceptance, index, tuning)), u

        counters = indices[:, None, None, None], jnp.arange(len(chains.u))[:, None, None]
        for_increments, for_acceptance = uniform_pair(chains.key_pair, counters)
        return lax.scan(sweep, chains, (indices, normal_from(for_increments), for_acceptance))


def metropolis(
    model: Parametric,
    data: Any,
    *,
    key: Seed,
    prior: PriorLike = None,
    check: bool | None = None,
    draws: int = 5000,
    burn_in: int = 1000,
    thin: int = 1,
    chains: int = 4,
) -> ChainPosterior:
    """The posterior by random-walk Metropolis steps, one parameter at a time.

    Parameters
    ----------
    model : Family, regression or Model
        What is fitted, such as `gx.GE`.
    data : array, Sample, DataFrame or Batch
        The observations. A batch gives one result for each of its samples.
    key : int or JAX key
        The seed. A batch may have one key for each sample.
    prior : Prior, str or dict, optional
        Such as "weak", or "alpha=gamma(shape=2,rate=1)". By default it is `priors.reciprocal()`.
    check : bool, optional
        Whether to look for an improper posterior and for infinite expectations. By default that is done for a
        single sample, and not for a batch.
    draws : int
        How many draws are kept from each chain.
    burn_in : int
        How many iterations of each chain are discarded at the start. The chain tunes itself in them.
    thin : int
        One iteration in so many is kept.
    chains : int
        How many chains are run. With one, R-hat compares its two halves.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.metropolis(gx.GE, x, key=0)
    >>> print(round(posterior.estimate("lam").value, 2))
    0.03
    """
    schedule = Schedule.checked(chains, draws, burn_in, thin)
    density = bind_prior(model, data, prior)[0].on_support()
    return sample(MetropolisPosterior, _Metropolis(), density, key, schedule, check)
