"""From a sampler to a posterior: running its chains, and judging whether they have converged."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.inference.bayes.machinery.codes import unless_converged
from gexp_jax.inference.bayes.machinery.finishing import checked
from gexp_jax.inference.bayes.machinery.posterior import summarises_on_host
from gexp_jax.inference.bayes.machinery.posterior_mode import locate
from gexp_jax.inference.bayes.sampling import mixing
from gexp_jax.inference.bayes.sampling.draws import (
    Draws,
    SampledPosterior,
    log_density_of,
    replicate_keys,
    require_room,
)
from gexp_jax.inference.bayes.sampling.mixing import FEWEST_EFFECTIVE
from gexp_jax.inference.bayes.sampling.sampler import Sampler, Tuning
from gexp_jax.inference.bayes.sampling.sweeping import ChainRun, Schedule, run_chains
from gexp_jax.inference.maximum.per_replicate import choose, rows_of
from gexp_jax.model.density import Density
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arrays import Array, Flags
from gexp_jax.numerics.blocks import block_size
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.pytree import (
    Seed,
    array_module,
    constant,
    host,
    pytree,
    reads_values,
    zeros_like_result,
)

C = TypeVar("C", bound="ChainPosterior")

_WORST_RHAT = 1.02
_MOST_DIVERGENT = 0.001  # of the draws
_DIAGNOSTIC_COPIES = 64  # roughly, of a series, while its ranks and its spectra are computed


class _Faults(NamedTuple):
    diverges: Flags
    disagrees: Flags
    is_too_short: Flags  # a stuck chain can have a fine R-hat, so this test is needed too

    @classmethod
    def of(cls, diagnostics: Mapping[str, Array], draws: int) -> "_Faults":
        is_long = (diagnostics["ess_bulk"] >= FEWEST_EFFECTIVE) & (
            diagnostics["ess_tail"] >= FEWEST_EFFECTIVE
        )
        xp = array_module(diagnostics)
        return cls(
            diverges=diagnostics["divergences"] > _MOST_DIVERGENT * draws,
            disagrees=~xp.all(diagnostics["rhat"] <= _WORST_RHAT, -1),
            is_too_short=~xp.all(is_long, -1),
        )

    @property
    def are_absent(self) -> Flags:
        return ~(self.diverges | self.disagrees | self.is_too_short)


@pytree
class ChainPosterior(SampledPosterior):
    """Draws from Markov chains. `diagnostics` holds `rhat`, `ess_bulk`, `ess_tail` and `divergences`."""

    @reads_values
    def _advice(self) -> str:
        found = host(self.state.diagnostics)
        faults, sentences = _Faults.of(found, self.cost), []
        if faults.diverges:
            sentences.append(
                f"{found['divergences']} of {self.cost} transitions diverged, and at most "
                f"{_MOST_DIVERGENT:.1%} may. More draws will not help: raise target_acceptance "
                "(--target-acceptance) towards 1, or use quadrature."
            )
        if faults.disagrees:
            worst = np.argmax(found["rhat"])
            sentences.append(
                f"The R-hat of {self.parameters[worst]} is {found['rhat'][worst]:.3f}, above "
                f"{_WORST_RHAT}, so the chains or their halves disagree: raise burn_in (--burn-in) and "
                "draws (--draws)."
            )
        if faults.is_too_short:
            sizes = np.minimum(found["ess_bulk"], found["ess_tail"])
            worst = np.argmin(sizes)
            sentences.append(
                f"The effective sample size of {self.parameters[worst]} is {sizes[worst]:.0f}, below "
                f"{FEWEST_EFFECTIVE}: raise draws (--draws) or thin (--thin)."
            )
        return " ".join(sentences)


def _until_few_diverge(run: Callable[[Tuning], ChainRun], tunings: Sequence[Tuning], most: float) -> ChainRun:
    """For each replicate, the first run with at most so many divergences, or else the last."""
    if len(tunings) > 1 and not is_eager():
        return _until_few_diverge_traced(run, tunings, most)
    best = run(tunings[0])
    for tuning in tunings[1:]:
        if np.any(best.divergences > most):
            best = choose(best.divergences > most, run(tuning), best)
    return best


def _until_few_diverge_traced(
    run: Callable[[Tuning], ChainRun], tunings: Sequence[Tuning], most: float
) -> ChainRun:
    """The same as one loop, so that the sampler is compiled once."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *tunings)

    def needs_run(attempts: int, best: ChainRun) -> Flags:
        return (attempts == 0) | (best.divergences > most)

    def is_going(state: tuple[int, ChainRun]) -> Flags:
        return jnp.any(needs_run(*state)) & (state[0] < len(tunings))

    def once_more(state: tuple[int, ChainRun]) -> tuple[int, ChainRun]:
        attempts, best = state
        return attempts + 1, choose(needs_run(attempts, best), run(rows_of(stacked, attempts)), best)

    return lax.while_loop(is_going, once_more, (0, zeros_like_result(run, tunings[0])))[1]


@jax.custom_jvp
def _reweighting_zeros(density: Density, u: Array) -> Array:
    """Log weights of 0 whose derivative is that of the log density, so that `grad` reweights the draws.

    That is exact. Differentiating the path of a chain would ignore its accept steps, and be wrong.
    """
    return jnp.zeros(u.shape[:-1], u.dtype)


@_reweighting_zeros.defjvp
def _with_tangent(primals: tuple[Density, Array], tangents: tuple[Density, Array]) -> tuple[Array, Array]:
    density, u = primals
    _, change = jax.jvp(lambda moved: log_density_of(moved)(u.T).T, (density,), tangents[:1])
    return _reweighting_zeros(density, u), change


@compiled(light=always)
def _zeros_on_device(u: Array) -> Array:
    return jnp.zeros(u.shape[:-1], u.dtype)


def _equal_log_weights(density: Density, u: Array) -> Array:
    if not is_eager():
        return _reweighting_zeros(density, u)
    if summarises_on_host(density):
        return np.broadcast_to(u.dtype.type(0), u.shape[:-1])
    return _zeros_on_device(u)


def _points_and_statistics(recorded: Array, sampler: Sampler) -> tuple[Array, dict[str, Array]]:
    if not sampler.statistics:
        return recorded, {}
    d = recorded.shape[-1] - len(sampler.statistics)
    return recorded[..., :d], {name: recorded[..., d + j] for j, name in enumerate(sampler.statistics)}


def _as_series(u: Array) -> Array:
    """One array of the shape (chains, draws) for each replicate and parameter."""
    return array_module(u).moveaxis(u, -1, -3).reshape(-1, *u.shape[-3:-1])


@compiled()
def _diagnose_on_device(u: Array) -> dict[str, Array]:
    series = _as_series(u)
    together = min(len(series), block_size(_DIAGNOSTIC_COPIES * series[0].size))
    return lax.map(mixing.diagnose, series, batch_size=together)


def _diagnose_on_host(u: Array) -> dict[str, Array]:
    with np.errstate(all="ignore"):
        each = list(map(mixing.diagnose, _as_series(u)))
    return {name: np.array([found[name] for found in each], u.dtype) for name in each[0]}


def _diagnose(density: Density, u: Array) -> dict[str, Array]:
    """Each diagnostic, with the shape (*replicates, d)."""
    if summarises_on_host(density):
        found = _diagnose_on_host(u)
    else:
        found = host(_diagnose_on_device(u))
    return {name: values.reshape(*u.shape[:-3], -1) for name, values in found.items()}


def sample(
    result: type[C],
    sampler: Sampler,
    density: Density,
    key: Seed,
    schedule: Schedule,
    check: bool | None,
    tunings: Sequence[Tuning] | None = None,
) -> C:
    """Runs a sampler on a data set or a batch. After divergences, it runs again with the next tuning."""
    if tunings is None:
        tunings = [schedule.tuning()]
    count = schedule.chains * schedule.draws
    require_room(density, count)
    mode, code = locate(density)
    keys = replicate_keys(key, code)
    run = functools.partial(
        run_chains, result.method, sampler, constant(density), constant(mode), keys, schedule
    )
    recorded, divergences = _until_few_diverge(run, tunings, _MOST_DIVERGENT * count)
    u, statistics = _points_and_statistics(constant(recorded), sampler)
    diagnostics = {**_diagnose(density, u), "divergences": divergences}
    draws = Draws(u, _equal_log_weights(density, u), diagnostics, statistics)
    code = unless_converged(code, _Faults.of(diagnostics, count).are_absent)
    return checked(result(density, draws, code), mode, check)
