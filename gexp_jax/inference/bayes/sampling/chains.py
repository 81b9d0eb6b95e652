"""Running chains in stretches, with burn-in and thinning, and the verdict on them."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax import progress, status
from gexp_jax.inference.bayes.machinery.posterior import checked, locate, summarises_on_host
from gexp_jax.inference.bayes.sampling import mixing
from gexp_jax.inference.bayes.sampling.draws import (
    Draws,
    SampledPosterior,
    log_density_of,
    replicate_keys,
    require_room,
)
from gexp_jax.inference.bayes.sampling.sampler import Chains, Sampler, Tuning
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.maximum.per_replicate import choose
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.density import Density
from gexp_jax.numerics import devices
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.blocks import block_size
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.pytree import (
    Array,
    array_module,
    constant,
    host,
    pytree,
    reads_values,
    zeros_like_result,
)

C = TypeVar("C", bound="ChainPosterior")

_WORST_RHAT, _FEWEST_EFFECTIVE, _MOST_DIVERGENT = 1.02, 200, 0.001
_MOST_SWEEPS = 2**31 - 1000  # they are counted in 32 bits, and the last stretch may overrun
_STRETCHES = (250, 50, 25, 5, 1)
_STRETCH_WORK = 50_000_000  # observations at a point: about half a second, after which Ctrl-C is seen


class Schedule(NamedTuple):
    chains: int
    draws: int
    burn_in: int
    thin: int

    @classmethod
    def checked(cls, chains: int, draws: int, burn_in: int, thin: int) -> "Schedule":
        given = {"chains": (chains, 1), "draws": (draws, 20), "burn_in": (burn_in, 20), "thin": (thin, 1)}
        schedule = cls(*(whole_number(value, name, least) for name, (value, least) in given.items()))
        whole_number(schedule.sweeps, "burn_in + draws × thin", most=_MOST_SWEEPS)
        return schedule

    @property
    def sweeps(self) -> int:
        return self.burn_in + self.draws * self.thin


@compiled("sampler", "chains", light=always)  # it costs as much as a few sweeps
def _start(density: Density, mode: Optimum, keys: Array, *, sampler: Sampler, chains: int) -> Chains:
    def one(single: Density, own: tuple[Optimum, Array], _: None) -> Chains:
        return jax.vmap(functools.partial(sampler.start, single, own[0]))(jax.random.split(own[1], chains))

    return over_replicates(one, density, (mode, keys), None, axes=density.batched, cost=chains * density.size)


@compiled("sampler", "length", moderate=lambda density, *_, **__: not density.batched)
def _stretch(
    density: Density,
    mode: Optimum,
    now: Chains,
    first: Array,
    tuning: Tuning,
    *,
    sampler: Sampler,
    length: int,
) -> tuple[Chains, Array]:
    return sampler.stretch(density, mode, now, first + jnp.arange(length, dtype=jnp.int32), tuning)


def _stretch_length(density: Density, sampler: Sampler, chains: int) -> int:
    size = density.size * density.effort + density.prior.effort
    together = min(int(np.prod(density.lanes)), block_size(size))
    work = (size + 50) * chains * len(density.space) * sampler.evaluations * together
    lengths = [n for n in _STRETCHES if n >= sampler.shortest_stretch(density)]
    return next(
        (n for n in lengths if n * work <= _STRETCH_WORK * (1 if devices.on_cpu() else 100)), lengths[-1]
    )


def _run_traced(step: Any, now: Chains, length: int, schedule: Schedule) -> tuple[Array, Array]:
    now, points = lax.scan(step, now, jnp.arange(0, schedule.sweeps, length, dtype=jnp.int32))
    points = jnp.moveaxis(points, 0, -3)
    points = points.reshape(*points.shape[:-3], -1, points.shape[-1])
    kept = slice(schedule.burn_in + schedule.thin - 1, schedule.sweeps, schedule.thin)
    return points[..., kept, :], now.divergences.sum(-1)


def _run_eagerly(
    step: Any, now: Chains, length: int, schedule: Schedule, u: np.ndarray, work: progress.Task
) -> np.ndarray:
    """Fills `u`, and gives the number of divergences."""
    filled = 0
    for first in range(0, schedule.sweeps, length):
        now, points = step(now, np.int32(first))
        offset = schedule.burn_in + (filled + 1) * schedule.thin - 1 - first
        kept = np.asarray(points)[..., offset :: schedule.thin, :][..., : schedule.draws - filled, :]
        u[..., filled : filled + kept.shape[-2], :] = kept
        filled += kept.shape[-2]
        work.advance(length)
    return np.asarray(now.divergences).sum(-1)


def _run(
    name: str,
    sampler: Sampler,
    density: Density,
    mode: Optimum,
    keys: Array,
    schedule: Schedule,
    tuning: Tuning,
) -> tuple[Array, Array]:
    """The kept points, with shape (*replicates, chains, draws, d), and the number of divergences."""
    length = _stretch_length(density, sampler, schedule.chains)
    tuning = {**tuning, "burn_in": np.int32(schedule.burn_in), "sweeps": np.int32(schedule.sweeps)}
    stepper = lambda part, centre: functools.partial(
        _stretch, part, centre, tuning=tuning, sampler=sampler, length=length
    )
    start = functools.partial(_start, sampler=sampler, chains=schedule.chains)
    if not is_eager():
        return _run_traced(stepper(density, mode), start(density, mode, keys), length, schedule)
    # With the draws of a parameter side by side, the host sorts and sums them faster.
    shape = *density.lanes, len(density.space) + len(sampler.statistics), schedule.chains, schedule.draws
    u = np.moveaxis(np.empty(shape, mode.u.dtype), -3, -1)
    count = int(np.prod(density.lanes))
    group = min(count, block_size(density.size))
    with progress.task(name, -(-count // group) * schedule.sweeps, "sweeps") as work:
        if not density.batched:
            return u, _run_eagerly(
                stepper(density, mode), start(density, mode, keys), length, schedule, u, work
            )
        divergences, whole = np.empty(count, np.int32), host((density.data, mode, start(density, mode, keys)))
        for first in range(0, count, group):
            rows = slice(
                min(first, count - group), first + group
            )  # the last group overlaps, to keep its shape
            data, centre, now = jax.tree.map(lambda leaf, rows=rows: leaf[rows], whole)
            step = stepper(density.with_data(data, batched=True), centre)
            divergences[rows] = _run_eagerly(step, now, length, schedule, u[rows], work)
    return u, divergences


def _until_none_diverges(run: Any, tunings: list[Tuning], most: float) -> tuple[Array, Array]:
    """Each replicate's first run with few enough divergences, or else its last."""
    if len(tunings) == 1:
        return run(tunings[0])
    if is_eager():
        found = run(tunings[0])
        for tuning in tunings[1:]:
            found = choose(found[1] > most, run(tuning), found) if np.any(found[1] > most) else found
        return found
    ladder = jax.tree.map(lambda *leaves: jnp.stack(leaves), *tunings)

    def again(state: Any) -> Any:
        rung, old = state
        return rung + 1, choose(
            (old[1] > most) | (rung == 0), run(jax.tree.map(lambda x: x[rung], ladder)), old
        )

    nothing = zeros_like_result(run, tunings[0])
    goes_on = lambda state: (state[0] == 0) | ((state[0] < len(tunings)) & jnp.any(state[1][1] > most))
    return lax.while_loop(goes_on, again, (0, nothing))[1]


@jax.custom_jvp
def _unit_log_weights(density: Density, u: Array) -> Array:
    """Zeros whose derivative is the log density's, so that `grad` reweights the draws, which is exact.

    Differentiating a chain's path would ignore its accept steps, and be wrong.
    """
    return jnp.zeros(u.shape[:-1], u.dtype)


@_unit_log_weights.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    change = jax.jvp(lambda moved: log_density_of(moved)(primals[1].T).T, primals[:1], tangents[:1])[1]
    return _unit_log_weights(*primals), change


@compiled()
def _diagnose_on_device(series: Array) -> dict[str, Array]:
    return lax.map(mixing.diagnose, series, batch_size=min(len(series), block_size(64 * series[0].size)))


def _diagnose(u: Array, on_host: bool) -> dict[str, Array]:
    series = array_module(u).moveaxis(u, -1, -3)
    flat = series.reshape(-1, *series.shape[-2:])
    if on_host:
        with np.errstate(all="ignore"):
            each = [mixing.diagnose(one) for one in flat]
        found = {name: np.array([one[name] for one in each], u.dtype) for name in each[0]}
    else:
        found = host(_diagnose_on_device(flat))
    return {name: values.reshape(series.shape[:-2]) for name, values in found.items()}


def _failed_tests(found: Mapping[str, Array], kept: int) -> tuple[Array, Array, Array]:
    # A stuck chain can have a fine R-hat, so the sizes are needed too.
    enough = (found["ess_bulk"] >= _FEWEST_EFFECTIVE) & (found["ess_tail"] >= _FEWEST_EFFECTIVE)
    return (
        found["divergences"] > _MOST_DIVERGENT * kept,
        ~(found["rhat"] <= _WORST_RHAT).all(-1),
        ~enough.all(-1),
    )


@pytree
class ChainPosterior(SampledPosterior):
    """Draws from Markov chains. `diagnostics` holds `rhat`, `ess_bulk`, `ess_tail` and `divergences`."""

    @reads_values
    def _advice(self) -> str:
        found, kept = host(self.state.diagnostics), self.cost
        fewest = np.minimum(found["ess_bulk"], found["ess_tail"])
        worst = lambda values: self.parameters[int(np.argmax(values))]
        findings = (
            f"{found['divergences']} of {kept} transitions diverged, and at most {_MOST_DIVERGENT:.1%} may. "
            "More draws will not help: raise target_acceptance (--target-acceptance) towards 1, or use "
            "quadrature.",
            f"The R-hat of {worst(found['rhat'])} is {found['rhat'].max():.3f}, above {_WORST_RHAT}, so the "
            "chains or their halves disagree: raise burn_in (--burn-in) and draws (--draws).",
            f"The effective sample size of {worst(-fewest)} is {fewest.min():.0f}, below "
            f"{_FEWEST_EFFECTIVE}: raise draws (--draws) or thin (--thin).",
        )
        return " ".join(text for text, failed in zip(findings, _failed_tests(found, kept)) if failed)


def sample(
    result: type[C],
    sampler: Sampler,
    density: Density,
    key: Any,
    schedule: Schedule,
    check: bool | None,
    tunings: list[Tuning] | None = None,
) -> C:
    """Runs a sampler on a data set or a batch.

    After divergences, it runs again with the next of `tunings`.
    """
    kept = schedule.chains * schedule.draws
    require_room(density, kept)
    mode, code = locate(density)
    keys = replicate_keys(key, code)
    run = functools.partial(_run, result.method, sampler, constant(density), constant(mode), keys, schedule)
    u, divergences = _until_none_diverges(run, tunings or [{}], _MOST_DIVERGENT * kept)
    d, u = len(density.space), constant(u)
    u, statistics = u[..., :d], {name: u[..., d + j] for j, name in enumerate(sampler.statistics)}
    log_weights = (
        np.broadcast_to(u.dtype.type(0), u.shape[:-1]) if is_eager() else _unit_log_weights(density, u)
    )
    found = {**_diagnose(u, summarises_on_host(density)), "divergences": divergences}
    failed = functools.reduce(lambda a, b: a | b, _failed_tests(found, kept))
    code = (
        array_module(code, failed)
        .where((code == status.OK) & failed, status.NOT_CONVERGED, code)
        .astype(np.int8)
    )
    return checked(result(density, Draws(u, log_weights, found, statistics), code), mode, check)
