"""R-hat, effective sample sizes (Vehtari et al., 2021) and Pareto k (Vehtari et al., 2024).

In compiled code these are BlackJAX's. On the host they are the same estimators in NumPy, which the tests
compare with BlackJAX's. On a CPU, XLA's sort and FFT take ten times as long as the chains themselves.
"""

import functools
import math

import numpy as np
from jaxtyping import Float

from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.powers_of_two import power_of_two_above
from gexp_jax.numerics.pytree import array_module
from gexp_jax.numerics.sorting import ascending_order, upper_tail

Series = Float[Array, "chains draws"]

FEWEST_EFFECTIVE = 200
WORST_PARETO_K = 0.7
"""Above this tail index, a Monte Carlo mean is not to be trusted (Vehtari et al., 2024)."""

_DIRECT_LAGS = (16, 64, 256)  # these are tried in turn; for more, an FFT is quicker
_LEAST_VARIANCE = 1e-14  # of a series whose spread should be near 1; with less it is constant
_TAIL = 0.05  # the tail effective size is that of being in a tail of this probability
_SHORTEST_TAIL = 5  # values, for Pareto k
_PRIOR_K, _PRIOR_COUNT = 0.5, 10  # Pareto k is shrunk towards this value, as if by so many observations


def _variance(values: np.ndarray) -> float:
    """In plain Python, which is quicker for the means of a few chains."""
    numbers = values.ravel().tolist()
    centre = sum(numbers) / len(numbers)
    return float(sum((number - centre) ** 2 for number in numbers) / max(len(numbers) - 1, 1))


def _chain_means(series: Series) -> np.ndarray:
    return np.einsum("cd->c", series) / series.shape[1]


def _autocovariances(centred: Series, lags: int) -> np.ndarray:
    """Their mean over the chains."""
    chains, draws = centred.shape
    if lags > _DIRECT_LAGS[-1]:
        spectrum = abs(np.fft.rfft(centred, power_of_two_above(2 * draws))) ** 2
        return np.fft.irfft(spectrum.mean(0))[:lags] / draws
    # The chains go end to end, with enough zeros between them that no lag joins two.
    apart = np.zeros((chains + 1, draws + lags), centred.dtype)
    apart[:-1, :draws] = centred
    joined, length = apart.ravel(), chains * (draws + lags)
    return np.correlate(joined[: length + lags - 1], joined[:length]) / centred.size


def _correlation_time(correlations: np.ndarray) -> tuple[float, bool]:
    """By Geyer's initial monotone sequence; and whether that sequence has ended within these lags."""
    pairs = correlations[::2] + correlations[1::2]
    if not (pairs <= 0).any():
        return -1 + 2 * np.minimum.accumulate(pairs).sum(), False
    end = int(np.argmax(pairs <= 0))
    return -1 + 2 * np.minimum.accumulate(pairs[:end]).sum() + max(correlations[2 * end], 0), True


def effective_size(series: Series) -> Real:
    """The effective sample size of draws whose spread is near 1."""
    if array_module(series) is not np:
        from blackjax.diagnostics import effective_sample_size

        return effective_sample_size(series)
    draws, means = series.shape[1], _chain_means(series)
    centred, all_lags = (series - means[:, None]).astype(np.float32, copy=False), draws - draws % 2
    for lags in (*_DIRECT_LAGS, all_lags):
        covariances = _autocovariances(centred, min(lags, all_lags)).astype(float)
        if not covariances[0] > _LEAST_VARIANCE:
            return 0 * covariances[0]  # NaN stays NaN
        within, total = covariances[0] * draws / (draws - 1), covariances[0] + _variance(means)
        correlations = 1 - (within - covariances) / total
        correlations[0] = 1
        time, has_ended = _correlation_time(correlations)
        if has_ended or lags >= all_lags:
            break
    return series.size / max(time, 1 / math.log10(series.size))


@functools.lru_cache(maxsize=2)
def _score_table(count: int) -> np.ndarray:
    """The normal score of each rank from 1 to `count`, in steps of a half."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)).astype(np.float32)


def _normal_scores(ordered: np.ndarray, order: np.ndarray) -> np.ndarray:
    """In the draws' own order, from the sorted draws and their `argsort`. Ties share their mean rank."""
    starts_tie = np.ones(len(order) + 1, bool)
    np.not_equal(ordered[1:], ordered[:-1], out=starts_tie[1:-1])
    edges = np.flatnonzero(starts_tie)
    scores = np.empty(len(order), np.float32)
    scores[order] = _score_table(len(order)).take(edges[:-1] + edges[1:] - 1).repeat(edges[1:] - edges[:-1])
    return scores


def _scale_reduction(scores: Series) -> float:
    (chains, draws), means = scores.shape, _chain_means(scores)
    variances = np.einsum("cd,cd->c", scores, scores) / draws - means**2
    within = variances.sum() / chains * draws / (draws - 1)
    return float(np.sqrt(_variance(means) / within + (draws - 1) / draws))


def _quantile(ordered: np.ndarray, level: float) -> float:
    whole, part = divmod(level * (len(ordered) - 1), 1)
    below, above = ordered[int(whole)], ordered[int(whole) + 1]
    return float(below + part * (above - below))


def diagnose(draws: Series) -> dict[str, Real]:
    """The `rhat`, `ess_bulk` and `ess_tail` of one parameter. Each chain is split in two."""
    if array_module(draws) is not np:
        from blackjax.diagnostics import ess_bulk, ess_tail, rhat

        return {"rhat": rhat(draws), "ess_bulk": ess_bulk(draws), "ess_tail": ess_tail(draws)}
    halves = np.ascontiguousarray(draws[:, : draws.shape[1] // 2 * 2]).reshape(2 * len(draws), -1)
    order = ascending_order(halves.ravel())
    ordered = halves.ravel()[order]
    if np.isnan(ordered[-1]):
        return dict.fromkeys(("rhat", "ess_bulk", "ess_tail"), np.nan)

    middle = len(ordered) // 2
    distances = abs(ordered - (ordered[middle - 1] + ordered[middle]) / 2)
    by_distance = np.argsort(distances, kind="stable")  # it merges two sorted runs, which is quick
    bulk = _normal_scores(ordered, order).reshape(halves.shape)
    folded = _normal_scores(distances[by_distance], order[by_distance]).reshape(halves.shape)
    tails = halves <= _quantile(ordered, _TAIL), halves >= _quantile(ordered, 1 - _TAIL)
    return {
        "rhat": np.maximum(_scale_reduction(bulk), _scale_reduction(folded)),
        "ess_bulk": effective_size(bulk),
        "ess_tail": min(effective_size(tail.astype(np.float32)) for tail in tails),
    }


def _pareto_shape(excess: np.ndarray) -> float:
    """Of a generalised Pareto law, from sorted excesses over a threshold (Zhang and Stephens, 2009)."""
    count = len(excess)
    trials, quartile = 30 + math.isqrt(count), excess[int(count / 4 + 0.5) - 1]
    rates = (1 - np.sqrt(trials / (np.arange(trials) + 0.5))) / (3 * quartile) + 1 / excess[-1]
    shapes = np.log1p(-np.outer(rates, excess)).mean(1)
    logliks = count * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(logliks - logliks.max())
    return np.log1p(-(rates * weights).sum() / weights.sum() * excess).mean()


def pareto_k(values: Array, share: float) -> Real:
    """The tail index of the largest `share` of the values."""
    if array_module(values) is not np:
        from blackjax.diagnostics import pareto_khat

        return pareto_khat(values, "upper", share)
    count = max(int(share * values.size), _SHORTEST_TAIL)
    tail = upper_tail(np.ravel(values), count + 1)
    excess = tail[1:] - tail[0]
    if excess[-1] < np.finfo(excess.dtype).tiny:
        return np.float64(0)
    return (count * _pareto_shape(excess) + _PRIOR_COUNT * _PRIOR_K) / (count + _PRIOR_COUNT)
