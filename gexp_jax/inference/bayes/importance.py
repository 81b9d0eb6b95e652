"""Importance sampling from a Student t proposal."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from gexp_jax import progress, status
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery.codes import unless_converged
from gexp_jax.inference.bayes.machinery.finishing import checked
from gexp_jax.inference.bayes.machinery.posterior import summarises_on_host
from gexp_jax.inference.bayes.machinery.posterior_mode import locate
from gexp_jax.inference.bayes.sampling.draws import (
    Draws,
    SampledPosterior,
    joined_on_device,
    log_density_of,
    replicate_keys,
    require_room,
    sent_once,
)
from gexp_jax.inference.bayes.sampling.mixing import FEWEST_EFFECTIVE, WORST_PARETO_K, pareto_k
from gexp_jax.inference.bayes.sampling.sampler import Walk
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.numerics import special
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.arrays import Array, Flags, Points, Values
from gexp_jax.numerics.blocks import at_once, map_in_cache, unfused
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.compiler.derivatives import where_finite
from gexp_jax.numerics.keys import Words, key_words, normal_pair, on_circle, uniform_pair
from gexp_jax.numerics.linalg import dot, inner
from gexp_jax.numerics.pytree import Numbers, Seed, array_module, constant, host, pytree, reads_values, show

_FREEDOM = 4  # degrees, of the proposal
_PIECE = 250  # draws that are made together; the number of a piece fixes its random numbers
_PILOT_PIECES = 10
_PILOT_WIDENING = 1.5  # of the covariance at the mode
_PILOT_SHARE, _MODE_SHARE = 0.9, 0.1  # of the final covariance; that at the mode guards against a poor pilot
_STRETCH_PIECES = 10  # in one call of compiled code, after which Ctrl-C is seen
_LONG_WORK = 50_000  # with more observations than this, a stretch is a single piece
_OUTSTANDING = 10  # times the mean weight: Pareto k means little unless some weight is so large


@pytree
class ImportancePosterior(SampledPosterior):
    method = "importance"
    independent = True

    @property
    def weights(self) -> Numbers:
        """The weight of each draw. They sum to 1."""
        logs = host(self.state.log_weights)
        weights = array_module(logs).exp(logs - logs.max((-2, -1), keepdims=True))
        return weights / weights.sum((-2, -1), keepdims=True)

    def _equally_weighted(self) -> np.ndarray:
        """A systematic resample."""
        weights = self.weights.ravel()
        return np.searchsorted(np.cumsum(weights), (np.arange(len(weights)) + 0.5) / len(weights))

    @reads_values
    def _advice(self) -> str:
        ess, k = self.diagnostics["ess"], self.diagnostics["pareto_k"]
        if self.status is not status.Status.NOT_CONVERGED or not np.isfinite(ess):
            return ""
        if k > WORST_PARETO_K:
            return (
                f"Pareto k is {show(k, 2)}, above {WORST_PARETO_K}, and the effective sample size is "
                f"{show(ess, 3)}: a few draws carry the weight. More draws will hardly help: use nuts or "
                "quadrature."
            )
        if ess < FEWEST_EFFECTIVE:
            return (
                f"The effective sample size is {show(ess, 3)}, below {FEWEST_EFFECTIVE}: "
                "raise draws (--draws)."
            )
        return ""


class _Proposal(NamedTuple):
    centre: Float[Array, "*replicates d"]
    covariance: Float[Array, "*replicates d d"]
    keys: Array


class _Weighted(NamedTuple):
    u: Float[Array, "*replicates d draws"]
    log_weights: Float[Array, "*replicates draws"]


def _uniforms(key: Words, piece: Array, pairs: int) -> tuple[Array, Array]:
    """Two arrays of uniform draws, with the shape (pairs, _PIECE)."""

    def of_piece(number: Array) -> tuple[Array, Array]:
        return uniform_pair(key, (number * pairs + jnp.arange(pairs)[:, None], jnp.arange(_PIECE)))

    return unfused(of_piece, piece)


def _student(key: Words, piece: Array, d: int) -> tuple[Points, Values]:
    """A piece of standard Student t draws, and their log density up to a constant."""
    if d <= 2:  # in the plane, the radius has a closed quantile function (Bailey, 1994)
        first, second = _uniforms(key, piece, 1)
        radius = jnp.sqrt(_FREEDOM * (1 / jnp.sqrt(first[0]) - 1))
        standard = (radius * on_circle(second[0]))[:d]
    else:  # the first pair makes a χ² on 4 degrees of freedom
        first, second = _uniforms(key, piece, 1 + math.ceil(d / 2))
        normals = normal_pair(first[1:], second[1:]).reshape(-1, _PIECE)[:d]
        standard = normals * jnp.sqrt(-_FREEDOM / 2 / special.log(first[0] * second[0]))
    return standard, -(_FREEDOM + d) / 2 * special.log1p(dot(standard, standard) / _FREEDOM)


def _weighted(density: Density, proposal: _Proposal, pieces: Array) -> _Weighted:
    """The draws of these pieces, for one data set."""
    walk, d = Walk.around(density, proposal.centre, proposal.covariance), len(proposal.centre)
    words = key_words(proposal.keys)

    def propose(piece: Array) -> tuple[Points, Values]:
        standard, log_proposal = _student((words[0], words[1]), piece, d)
        return walk.centre[:, None] + dot(standard[:, None], walk.axes[:, :, None]), log_proposal

    def log_density(points: Points) -> Values:
        return where_finite(lambda moved, u: log_density_of(moved)(u), density, points, proposal.centre)

    u, log_proposal = map_in_cache(propose, pieces)
    log_weights = map_in_cache(log_density, u) - log_proposal
    return _Weighted(jnp.moveaxis(u, 1, 0).reshape(d, -1), log_weights.ravel())


@compiled("pieces")
def _stretch(density: Density, proposal: _Proposal, first: Array, *, pieces: int) -> _Weighted:
    def of_one(single: Density, its_proposal: _Proposal, _: None) -> _Weighted:
        return _weighted(single, its_proposal, first + jnp.arange(pieces, dtype=jnp.int32))

    centre, covariance = lax.stop_gradient((proposal.centre, proposal.covariance))
    frozen, cost = _Proposal(centre, covariance, proposal.keys), pieces * _PIECE * density.size
    return over_replicates(of_one, density, frozen, None, axes=density.batched, cost=cost)


def _stretches(density: Density, proposal: _Proposal, first: int, count: int) -> Iterator[_Weighted]:
    """At least `count` draws, from the piece `first` on."""
    pieces = _STRETCH_PIECES
    if density.size * density.effort * math.prod(density.lanes) > at_once(_LONG_WORK):
        pieces = 1
    density, proposal = sent_once(density, proposal)
    previous = None
    with progress.task("importance", count, "draws") as work:
        for done in range(0, count, pieces * _PIECE):
            part = _stretch(density, proposal, np.array(first + done // _PIECE, np.int32), pieces=pieces)
            yield part
            jax.block_until_ready(previous)  # so an accelerator always has a stretch to work on
            previous = part
            work.advance(pieces * _PIECE)


def _joined_on_host(parts: Iterator[_Weighted], like: Array, count: int) -> _Weighted:
    whole = _Weighted(
        np.empty((*like.shape, count), like.dtype), np.empty((*like.shape[:-1], count), like.dtype)
    )
    done = 0
    for part in parts:
        size = part.log_weights.shape[-1]
        for array, values in zip(whole, part):
            array[..., done : done + size] = np.asarray(values)[..., : count - done]
        done += size
    return whole


def _draw(density: Density, proposal: _Proposal, first: int, count: int) -> _Weighted:
    """`count` draws for each replicate, from the piece `first` on."""
    if not is_eager():
        whole = _stretch(density, proposal, np.array(first, np.int32), pieces=math.ceil(count / _PIECE))
        return _Weighted(whole.u[..., :count], whole.log_weights[..., :count])
    parts = _stretches(density, proposal, first, count)
    if summarises_on_host(density):
        return _joined_on_host(parts, proposal.centre, count)
    return joined_on_device(list(parts), axis=-1, count=count)


def _normalised(log_weights: Array) -> Array:
    weights = array_module(log_weights).exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def _proposal(density: Density, mode: Optimum, keys: Array) -> _Proposal:
    """A pilot run moves the proposal from the mode to the mean, which suits a skewed posterior."""
    density, (centre, covariance) = constant((density, host((mode.u, mode.covariance))))
    pilot = _draw(density, _Proposal(centre, _PILOT_WIDENING * covariance, keys), 0, _PILOT_PIECES * _PIECE)
    shares = _normalised(pilot.log_weights)[..., None, :]
    mean = (pilot.u * shares).sum(-1)
    offsets = pilot.u - mean[..., None]
    of_pilot = array_module(offsets).einsum("...in,...jn->...ij", offsets * shares, offsets)
    return _Proposal(mean, _PILOT_SHARE * of_pilot + _MODE_SHARE * covariance, keys)


class _Verdict(NamedTuple):
    ess: Values
    pareto_k: Values
    is_good: Flags


def _verdict_on_one(log_weights: Array) -> _Verdict:
    weights = _normalised(log_weights)
    count, largest = len(weights), weights.max()
    ess = 1 / inner(weights, weights)
    k = pareto_k(weights / largest, min(0.2, 3 / count**0.5))  # the tail of Vehtari et al. (2024)
    has_heavy_tail = (k > WORST_PARETO_K) & (largest * count > _OUTSTANDING)
    return _Verdict(ess, array_module(weights).asarray(k), (ess >= FEWEST_EFFECTIVE) & ~has_heavy_tail)


@compiled()
def _verdicts_on_device(log_weights: Array) -> _Verdict:
    return jax.vmap(_verdict_on_one)(log_weights)


def _verdict(density: Density, log_weights: Array) -> _Verdict:
    rows = constant(log_weights).reshape(-1, log_weights.shape[-1])
    if summarises_on_host(density):
        verdicts = _Verdict(*map(np.array, zip(*map(_verdict_on_one, rows))))
    else:
        verdicts = host(_verdicts_on_device(rows))
    return jax.tree.map(lambda values: values.reshape(log_weights.shape[:-1]), verdicts)


def importance(
    model: Parametric,
    data: Any,
    *,
    key: Seed,
    prior: PriorLike = None,
    check: bool | None = None,
    draws: int = 20_000,
) -> ImportancePosterior:
    """The posterior by importance sampling from a Student t with 4 degrees of freedom.

    It is `not_converged` if the effective sample size is below 200, or if the largest weights stand out and
    their Pareto k exceeds 0.7. `diagnostics` holds both.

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
        How many points are drawn.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.importance(gx.GE, x, key=0)
    >>> print(round(posterior.estimate("lam").value, 2))
    0.03
    """
    density = bind_prior(model, data, prior)[0].on_support()
    count = whole_number(draws, "draws", 100)
    require_room(density, count)
    mode, code = locate(density)
    keys = replicate_keys(key, code)
    with np.errstate(all="ignore"):
        u, log_weights = _draw(density, _proposal(density, mode, keys), _PILOT_PIECES, count)
        verdict = _verdict(density, log_weights)
    diagnostics = {"ess": verdict.ess, "pareto_k": verdict.pareto_k}
    one_chain = Draws(u.swapaxes(-1, -2)[..., None, :, :], log_weights[..., None, :], diagnostics)
    code = unless_converged(code, verdict.is_good)
    return checked(ImportancePosterior(density, one_chain, code), mode, check)
