"""Importance sampling from a heavy-tailed proposal."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax import progress, status
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery.posterior import checked, locate, summarises_on_host
from gexp_jax.inference.bayes.sampling.draws import (
    Draws,
    SampledPosterior,
    log_density_of,
    replicate_keys,
    require_room,
)
from gexp_jax.inference.bayes.sampling.from_draws import WORST_PARETO_K
from gexp_jax.inference.bayes.sampling.mixing import pareto_k
from gexp_jax.inference.bayes.sampling.sampler import Walk
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.numerics import special
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.blocks import at_once, map_in_cache, unfused
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.compiler.derivatives import where_finite
from gexp_jax.numerics.keys import key_words, normal_pair, on_circle, uniform_pair
from gexp_jax.numerics.linalg import dot, inner
from gexp_jax.numerics.pytree import (
    Array,
    Numbers,
    Seed,
    array_module,
    constant,
    host,
    pytree,
    reads_values,
    show,
)

_FREEDOM = 4
_FEWEST_EFFECTIVE = 200
_AT_ONCE, _PIECES = 250, 10
_LONG_WORK = 50_000  # observations


@pytree
class ImportancePosterior(SampledPosterior):
    method = "importance"
    independent = True

    @property
    def weights(self) -> Numbers:
        """The normalised weight of each draw."""
        logs = host(self.state.log_weights)
        weights = array_module(logs).exp(logs - logs.max((-2, -1), keepdims=True))
        return weights / weights.sum((-2, -1), keepdims=True)

    def _equally_weighted(self) -> Array:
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
        few = (
            f"The effective sample size is {show(ess, 3)}, below {_FEWEST_EFFECTIVE}: raise draws (--draws)."
        )
        return few if ess < _FEWEST_EFFECTIVE else ""


def _student(key: Array, index: Array, d: int) -> tuple[Array, Array]:
    """Standard Student t draws with shape (d, _AT_ONCE), and their log density up to a constant."""
    pairs = jnp.arange(1 + -(-d // 2) if d > 2 else 1)[:, None]
    first, second = unfused(
        lambda i: uniform_pair(key, (i * len(pairs) + pairs, jnp.arange(_AT_ONCE))), index
    )
    if d <= 2:  # in the plane, the radius has a closed quantile function (Bailey, 1994)
        standard = (jnp.sqrt(_FREEDOM * (1 / jnp.sqrt(first[0]) - 1)) * on_circle(second[0]))[:d]
    else:
        normals = normal_pair(first[1:], second[1:]).reshape(-1, _AT_ONCE)[:d]
        standard = normals * jnp.sqrt(-_FREEDOM / 2 / special.log(first[0] * second[0]))  # over a χ² on 4
    return standard, -(_FREEDOM + d) / 2 * special.log1p(dot(standard, standard) / _FREEDOM)


def _weighted(density: Density, walk: Walk, key: Array, indices: Array, safe: Array) -> tuple[Array, Array]:
    """Points with shape (d, _AT_ONCE × indices), and their log weights."""
    d = len(safe)

    def propose(index: Array) -> tuple[Array, Array]:
        standard, log_proposal = _student(key, index, d)
        return walk.centre[:, None] + dot(standard[:, None], walk.axes[:, :, None]), log_proposal

    u, log_proposal = map_in_cache(propose, indices)
    at = lambda points: where_finite(lambda moved, v: log_density_of(moved)(v), density, points, safe)
    return jnp.moveaxis(u, 1, 0).reshape(d, -1), (map_in_cache(at, u) - log_proposal).ravel()


@compiled("pieces")
def _stretch(
    density: Density, centre: Array, covariance: Array, keys: Array, first: Array, *, pieces: int
) -> tuple[Array, Array]:
    """Some draws around `centre` for each replicate, and their log weights."""

    def one(single: Density, own: tuple[Array, Array, Array], _: None) -> tuple[Array, Array]:
        walk = Walk.around(single, own[0], own[1])
        return _weighted(single, walk, key_words(own[2]), first + jnp.arange(pieces, dtype=jnp.int32), own[0])

    own = lax.stop_gradient(centre), lax.stop_gradient(covariance), keys
    return over_replicates(
        one, density, own, None, axes=density.batched, cost=pieces * _AT_ONCE * density.size
    )


def _draw(
    density: Density, centre: Array, covariance: Array, keys: Array, first: int, count: int
) -> tuple[Array, Array]:
    """`count` draws, with shape (*replicates, d, count), in stretches between which Ctrl-C is seen."""
    stretch = functools.partial(_stretch, density, centre, covariance, keys)
    if not is_eager():
        u, log_weights = stretch(np.int32(first), pieces=-(-count // _AT_ONCE))
        return u[..., :count], log_weights[..., :count]
    pieces = 1 if density.size * density.effort * np.prod(density.lanes) > at_once(_LONG_WORK) else _PIECES
    u, log_weights = (np.empty((*shape, count), centre.dtype) for shape in (centre.shape, centre.shape[:-1]))
    with progress.task("importance", count, "draws") as work:
        for done in range(0, count, pieces * _AT_ONCE):
            for whole, part in zip(
                (u, log_weights), stretch(np.int32(first + done // _AT_ONCE), pieces=pieces)
            ):
                whole[..., done : done + pieces * _AT_ONCE] = np.asarray(part)[..., : count - done]
            work.advance(pieces * _AT_ONCE)
    return u, log_weights


def _normalised(log_weights: Array) -> Array:
    weights = array_module(log_weights).exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def _proposal(density: Density, mode: Optimum, keys: Array) -> tuple[Array, Array]:
    """A pilot run moves the proposal from the mode to the mean, which suits a skewed posterior."""
    density, (centre, covariance) = constant((density, host((mode.u, mode.covariance))))
    pilot, log_weights = _draw(density, centre, 1.5 * covariance, keys, 0, _PIECES * _AT_ONCE)
    xp, share = array_module(pilot), _normalised(log_weights)[..., None, :]
    mean = (pilot * share).sum(-1)
    offsets = pilot - mean[..., None]
    return mean, 0.9 * xp.einsum("...in,...jn->...ij", offsets * share, offsets) + 0.1 * covariance


def _judge(log_weights: Array) -> tuple[Array, Array, Array]:
    """For one data set: the effective sample size, Pareto k, and whether the draws are too poor."""
    weights = _normalised(log_weights)
    count, largest = len(weights), weights.max()
    ess, k = 1 / inner(weights, weights), pareto_k(weights / largest, min(0.2, 3 / count**0.5))
    # The index means little for weights that are all but equal.
    return ess, k, ~(ess >= _FEWEST_EFFECTIVE) | ((k > WORST_PARETO_K) & (largest * count > 10))


@compiled()
def _judge_on_device(log_weights: Array) -> Any:
    return jax.vmap(_judge)(log_weights)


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
        u, log_weights = _draw(density, *_proposal(density, mode, keys), keys, _PIECES, count)
        rows = constant(log_weights).reshape(-1, count)
        found = (
            map(np.array, zip(*map(_judge, rows)))
            if summarises_on_host(density)
            else host(_judge_on_device(rows))
        )
        ess, k, poor = (values.reshape(np.shape(code)) for values in found)
    xp = array_module(u, code)
    code = xp.where((code == status.OK) & poor, status.NOT_CONVERGED, code).astype(np.int8)
    draws_made = Draws(
        xp.swapaxes(u, -1, -2)[..., None, :, :], log_weights[..., None, :], {"ess": ess, "pareto_k": k}
    )
    return checked(ImportancePosterior(density, draws_made, code), mode, check)
