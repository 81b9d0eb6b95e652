"""The No-U-Turn sampler (Hoffman and Gelman, 2014), with Stan's window adaptation.

The kernel and the rules of adaptation are BlackJAX's. The loop is not, because BlackJAX's warm-up is a
program of its own, which would compile the kernel a second time and could not be interrupted.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.sampling.chains import ChainPosterior, sample
from gexp_jax.inference.bayes.sampling.draws import LogDensity, finite_or_impossible
from gexp_jax.inference.bayes.sampling.sampler import Chains, Sampler, Tuning, Walk, sweep_key
from gexp_jax.inference.bayes.sampling.sweeping import Schedule
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.numerics.arguments import PROBABILITY, plain_number
from gexp_jax.numerics.arrays import Array, Flags, Points, Real, Values
from gexp_jax.numerics.linalg import dot
from gexp_jax.numerics.pytree import Seed, pytree

T = TypeVar("T")

_ACCEPTANCES = (0.9, 0.99, 0.999)  # the default target, and those that are tried after divergences
_OPENING, _FIRST_WINDOW, _CLOSING = 75, 25, 50  # Stan's parts of a burn-in, in sweeps
_OPENING_SHARE, _CLOSING_SHARE = 0.15, 0.1  # Stan's parts of one that is too short for those
_WINDOW_EDGES = 32  # windows double, so no burn-in has more


@pytree
class NutsPosterior(ChainPosterior):
    method = "nuts"


def windows(burn_in: int) -> np.ndarray:
    """The sweeps between which the metric is learnt. The last is repeated, so that the length is fixed."""
    opening, size, closing = _OPENING, _FIRST_WINDOW, _CLOSING
    if burn_in < opening + size + closing:
        opening, size, closing = int(_OPENING_SHARE * burn_in), burn_in, int(_CLOSING_SHARE * burn_in)
    edges, end = [opening], burn_in - closing
    while edges[-1] + 3 * size <= end:  # there is room for this window, and for one twice as long
        edges.append(edges[-1] + size)
        size *= 2
    return np.array(edges + [end] * (_WINDOW_EDGES - len(edges)), np.int32)


def _along_axes(density: Density, walk: Walk) -> LogDensity:
    """The log density at z steps along the axes. Its gradient comes from the same pass as its value."""
    expand = jax.jit(lambda z: density.expander()(walk.moved(walk.centre, z), 1))

    @jax.custom_jvp
    def log_density(z: Points) -> Values:
        return finite_or_impossible(expand(z).value)

    @log_density.defjvp
    def with_tangent(primals: tuple[Points], tangents: tuple[Points]) -> tuple[Values, Values]:
        found = expand(primals[0])
        return finite_or_impossible(found.value), (dot(found.gradient, walk.axes.T) * tangents[0]).sum()

    return log_density


def _where(condition: Flags, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), new, old)


class _Adaptation(NamedTuple):
    """BlackJAX's states for the dual averaging of the step size, and for the diagonal metric."""

    step: Any
    metric: Any

    @classmethod
    def untuned(cls, d: int) -> "_Adaptation":
        from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
        from blackjax.adaptation.step_size import dual_averaging_adaptation

        start_step, _, _ = dual_averaging_adaptation(_ACCEPTANCES[0])
        start_metric, _, _ = mass_matrix_adaptation(is_diagonal_matrix=True)
        return jax.tree.map(
            lambda x: jnp.asarray(x, jnp.result_type(x)), cls(start_step(1.0), start_metric(d))
        )

    def step_size(self, is_adapting: Flags) -> Array:
        return jnp.exp(jnp.where(is_adapting, self.step.log_step_size, self.step.log_step_size_avg))

    def updated(self, z: Points, acceptance: Real, index: Array, tuning: Tuning) -> "_Adaptation":
        """After the sweep `index`, which has ended at z with this mean probability of acceptance."""
        from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
        from blackjax.adaptation.step_size import dual_averaging_adaptation

        assert tuning.windows is not None
        start_step, learn_step, averaged_step = dual_averaging_adaptation(tuning.acceptance)
        _, learn_metric, close_window = mass_matrix_adaptation(is_diagonal_matrix=True)
        is_in_window = (index >= tuning.windows[0]) & (index < tuning.windows[-1])
        ends_window = (index + 1 == tuning.windows[1:]).any()
        step = _where(index < tuning.burn_in, learn_step(self.step, acceptance), self.step)
        metric = _where(is_in_window, learn_metric(self.metric, z), self.metric)
        restarted = _Adaptation(start_step(averaged_step(step)), close_window(metric))
        return _where(ends_window, restarted, _Adaptation(step, metric))


class _Memory(NamedTuple):
    """What a chain carries besides its point."""

    z: Points  # the point, in steps along the axes
    gradient: Points
    adaptation: list[Array]  # only its leaves, so that a stored program loads without importing BlackJAX
    statistics: Array


@dataclass(frozen=True)
class _Nuts(Sampler):
    evaluations = 100
    statistics = ("diverging", "energy", "acceptance_rate", "tree_depth", "n_steps", "step_size")

    def recorded(self, chain: Chains) -> Array:
        return jnp.concatenate([chain.u, chain.memory.statistics])

    def first_memory(self, density: Density, walk: Walk, u: Points) -> _Memory:
        steps: list[Array] = []
        for j, offset in enumerate(u - walk.centre):  # the axes are triangular
            steps.append((offset - sum(steps[k] * walk.axes[k, j] for k in range(j))) / walk.axes[j, j])
        z = jnp.stack(steps)
        return _Memory(
            z=z,
            gradient=jax.grad(_along_axes(density, walk))(z),
            adaptation=jax.tree.leaves(_Adaptation.untuned(len(u))),
            statistics=jnp.zeros(len(self.statistics), u.dtype),
        )

    def sweep(self, density: Density, walk: Walk, chain: Chains, index: Array, tuning: Tuning) -> Chains:
        from blackjax.mcmc import hmc, nuts

        memory, is_adapting = chain.memory, index < tuning.burn_in
        adaptation = jax.tree.unflatten(
            jax.tree.structure(_Adaptation.untuned(len(chain.u))), memory.adaptation
        )
        step_size = adaptation.step_size(is_adapting)
        state, info = nuts.build_kernel()(
            sweep_key(chain, index),
            hmc.HMCState(memory.z, chain.value, memory.gradient),
            _along_axes(density, walk),
            step_size,
            adaptation.metric.inverse_mass_matrix,
        )
        adaptation = adaptation.updated(state.position, info.acceptance_rate, index, tuning)
        statistics = (
            info.is_divergent,
            info.energy,
            info.acceptance_rate,
            info.num_trajectory_expansions,
            info.num_integration_steps,
            step_size,
        )
        is_counted = ~is_adapting & (index < tuning.sweeps)  # the last stretch may run past the schedule
        return chain._replace(
            u=walk.moved(walk.centre, state.position),
            value=state.logdensity,
            divergences=chain.divergences + (info.is_divergent & is_counted),
            memory=_Memory(
                z=state.position,
                gradient=state.logdensity_grad,
                adaptation=jax.tree.leaves(adaptation),
                statistics=jnp.array(statistics, chain.u.dtype),
            ),
        )


def _tunings(schedule: Schedule, target_acceptance: float) -> list[Tuning]:
    """One for each run that may be tried."""
    targets: tuple[float, ...] = (plain_number(target_acceptance, "target_acceptance", PROBABILITY),)
    if targets[0] == _ACCEPTANCES[0]:
        targets = _ACCEPTANCES
    tuning = schedule.tuning()._replace(windows=windows(schedule.burn_in))
    return [tuning._replace(acceptance=np.array(target, np.float64)) for target in targets]


def nuts(
    model: Parametric,
    data: Any,
    *,
    key: Seed,
    prior: PriorLike = None,
    check: bool | None = None,
    draws: int = 1500,
    burn_in: int = 500,
    thin: int = 1,
    chains: int = 4,
    target_acceptance: float = 0.9,
) -> ChainPosterior:
    """The posterior by the No-U-Turn sampler, which suits many parameters.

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
    target_acceptance : float
        A higher value takes smaller steps, which cures divergences. If the chains diverge at the default,
        they are run again at 0.99 and then at 0.999. Any other value is used as it is.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.nuts(gx.GE, x, key=0)
    >>> print(round(posterior.estimate("lam").value, 2))
    0.03
    """
    schedule = Schedule.checked(chains, draws, burn_in, thin)
    tunings = _tunings(schedule, target_acceptance)
    density = bind_prior(model, data, prior)[0].on_support()
    return sample(NutsPosterior, _Nuts(), density, key, schedule, check, tunings)
