"""Gibbs sampling: a conjugate draw for an exponent, and slice steps (Neal, 2003) for the rest.

Each update sees the newest values. Updating both parameters from the old pair, as our copy of Kundu and
Gupta (2008) has it, gives the right marginals but loses their correlation.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery import conjugate
from gexp_jax.inference.bayes.sampling.chains import ChainPosterior, sample
from gexp_jax.inference.bayes.sampling.draws import finite_or_impossible, log_density_of
from gexp_jax.inference.bayes.sampling.lane_slices import ROUND, slice_sweeps
from gexp_jax.inference.bayes.sampling.sampler import Chains, LaneSampler, Sampler, Tuning, Walk, sweep_key
from gexp_jax.inference.bayes.sampling.sweeping import Schedule
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.numerics.arrays import Array, Matrices, Points, Values
from gexp_jax.numerics.keys import Words, log_gamma_draws
from gexp_jax.numerics.pytree import Seed, pytree

_SLICE_WIDTH = 4.0  # in posterior standard deviations


@pytree
class GibbsPosterior(ChainPosterior):
    method = "gibbs"


def _slice_sweep(key: Array, walk: Walk, u: Points, value: Values) -> tuple[Points, Values]:
    """One slice step along each axis in turn: the new point and its log density."""
    from blackjax.mcmc import slice as slicing

    kernel = slicing.build_coordinate_kernel(
        interval=slicing.stepping_out, coordinate_order=slicing.fixed_order, initial_widths=_SLICE_WIDTH
    )
    here = slicing.SliceState(jnp.zeros(len(walk.axes), u.dtype), value)
    state, _ = kernel(key, here, lambda z: walk.log_density(walk.moved(u, z)))
    return walk.moved(u, state.position), state.logdensity


@dataclass(frozen=True)
class _Slices(LaneSampler):
    """Slice steps for all the parameters."""

    evaluations = 10

    def shortest_stretch(self, density: Density) -> int:
        if density.batched:
            return ROUND
        return 1

    def sweep(self, density: Density, walk: Walk, chain: Chains, index: Array, tuning: Tuning) -> Chains:
        u, value = _slice_sweep(sweep_key(chain, index), walk, chain.u, chain.value)
        return chain._replace(u=u, value=value)

    def lane_sweeps(self, walk: Walk, chains: Chains, indices: Array, tuning: Tuning) -> tuple[Chains, Array]:
        return slice_sweeps(walk, chains, indices)


def _draw_log_exponent(key: Words, index: Array, given: conjugate.Conditional) -> Values:
    # Negative counters keep these random numbers apart from those of the slice steps.
    return log_gamma_draws(key, ~index, given.shape) - jnp.log(given.rate)


@dataclass(frozen=True)
class _Collapsed(_Slices):
    """The chain moves over the other coordinates, with the exponent integrated out. Then that is drawn."""

    exponent: int

    def _exponent_given(self, density: Density, others: Points) -> conjugate.Conditional:
        return conjugate.conditional(density, jnp.insert(others, self.exponent, 0, axis=0))

    def walk(self, density: Density, centre: Points, covariance: Matrices) -> Walk:
        def log_density(others: Points) -> Values:
            return finite_or_impossible(self._exponent_given(density, others).log_marginal())

        rest = np.delete(np.arange(len(centre)), self.exponent)
        return Walk.around(log_density, centre[rest], covariance[np.ix_(rest, rest)])

    def stretch(
        self, density: Density, mode: Optimum, chains: Chains, indices: Array, tuning: Tuning
    ) -> tuple[Chains, Array]:
        if len(density.space) > 1:
            chains, others = super().stretch(density, mode, chains, indices, tuning)
        else:
            others = jnp.zeros((*chains.value.shape, len(indices), 0))
        given = jax.tree.map(jnp.transpose, self._exponent_given(density, others.T))
        key = chains.key[..., :1], chains.key[..., 1:]
        return chains, jnp.insert(others, self.exponent, _draw_log_exponent(key, indices, given), axis=-1)


@dataclass(frozen=True)
class _Alternating(Sampler):
    """A draw of the exponent given the rest, and then a sweep of the rest given the exponent."""

    exponent: int

    evaluations = 10

    def walk(self, density: Density, centre: Points, covariance: Matrices) -> Walk:
        others = _Collapsed(self.exponent).walk(density, centre, covariance)
        axes = jnp.insert(others.axes, self.exponent, 0, axis=1)
        return Walk(jax.jit(log_density_of(density)), centre, axes)

    def start(self, density: Density, mode: Optimum, key: Array) -> Chains:
        chain = _Collapsed(self.exponent).start(density, mode, key)
        return chain._replace(u=jnp.insert(chain.u, self.exponent, 0))

    def sweep(self, density: Density, walk: Walk, chain: Chains, index: Array, tuning: Tuning) -> Chains:
        drawn = _draw_log_exponent(chain.key_pair, index, conjugate.conditional(density, chain.u))
        u = jnp.asarray(chain.u).at[self.exponent].set(drawn)
        moved, _ = _slice_sweep(sweep_key(chain, index), walk, u, walk.log_density(u))
        return chain._replace(u=moved)


def _sampler_for(density: Density, collapse: bool) -> Sampler:
    exponent = conjugate.conjugate_index(density)
    if exponent is None:
        return _Slices()
    if collapse or len(density.space) == 1:
        return _Collapsed(exponent)
    return _Alternating(exponent)


def gibbs(
    model: Parametric,
    data: Any,
    *,
    key: Seed,
    prior: PriorLike = None,
    check: bool | None = None,
    draws: int = 2000,
    burn_in: int = 200,
    thin: int = 1,
    chains: int = 4,
    collapse: bool = True,
) -> ChainPosterior:
    """The posterior by Gibbs sampling.

    A parameter that has no conjugate prior is drawn by slice sampling.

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
        How many iterations of each chain are discarded at the start.
    thin : int
        One iteration in so many is kept.
    chains : int
        How many chains are run. With one, R-hat compares its two halves.
    collapse : bool
        Whether a conjugate exponent is integrated out, which leaves nearly independent draws. If not, the
        chain alternates between it and the rest.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.gibbs(gx.GE, x, key=0)
    >>> print(round(posterior.estimate("lam").value, 2))
    0.03
    """
    if not isinstance(collapse, bool):
        raise SpecificationError(f"collapse = {collapse!r}: give True or False.")
    schedule = Schedule.checked(chains, draws, burn_in, thin)
    density = bind_prior(model, data, prior)[0].on_support()
    return sample(GibbsPosterior, _sampler_for(density, collapse), density, key, schedule, check)
