"""R-hat, effective sample sizes (Vehtari et al., 2021) and Pareto k (Vehtari et al., 2024).

While JAX traces, these are blackjax's. On the host they are the same estimators in NumPy, which the tests
hold to blackjax's: XLA's sort and FFT took ten times as long as the chains themselves.
"""

import functools
import math

import numpy as np

from gexp_jax.numerics.pytree import Array, array_module
from gexp_jax.numerics.sorting import ascending_order, upper_tail

_DIRECT_LAGS = (16, 64, 256)  # beyond them an FFT is quicker


def _variance(means: np.ndarray) -> float:
    """In plain Python, since there are few."""
    values = means.ravel().tolist()
    centre = sum(values) / len(values)
    return float(sum((value - centre) ** 2 for value in values) / max(len(values) - 1, 1))


def _autocovariances(centred: np.ndarray, lags: int) -> np.ndarray:
    chains, draws = centred.shape
    if lags > _DIRECT_LAGS[-1]:
        spectrum = abs(np.fft.rfft(centred, 1 << (2 * draws - 1).bit_length())) ** 2
        return np.fft.irfft(spectrum.mean(0))[:lags] / draws
    apart = np.zeros((chains + 1, draws + lags), centred.dtype)
    apart[:-1, :draws] = centred
    series, length = apart.ravel(), chains * (draws + lags)
    return np.correlate(series[: length + lags - 1], series[:length]) / centred.size


def effective_size(series: Array) -> Array:
    """Of draws with shape (chains, draws) and a spread near 1, by Geyer's initial monotone sequence."""
    if array_module(series) is not np:
        from blackjax.diagnostics import effective_sample_size

        return effective_sample_size(series)
    draws, means = series.shape[1], np.einsum("cd->c", series)[:, None] / series.shape[1]
    centred, most = (series - means).astype(np.float32, copy=False), draws - draws % 2
    for lags in (*_DIRECT_LAGS, most):
        covariances = _autocovariances(centred, min(lags, most)).astype(float)
        if not covariances[0] > 1e-14:
            return 0 * covariances[0]
        total = covariances[0] + _variance(means)
        correlations = 1 - (covariances[0] * draws / (draws - 1) - covariances) / total
        correlations[0] = 1
        pairs = correlations[::2] + correlations[1::2]
        if (ended := (pairs <= 0).any()) or lags >= most:
            break
    kept = int(np.argmax(pairs <= 0)) if ended else len(pairs)
    last = max(correlations[2 * kept], 0) if ended else 0
    time = -1 + 2 * np.minimum.accumulate(pairs[:kept]).sum() + last
    return series.size / max(time, 1 / math.log10(series.size))


@functools.lru_cache(maxsize=2)
def _score_table(count: int) -> np.ndarray:
    """The normal score of each rank from 1 to `count`, in steps of a half."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)).astype(np.float32)


def _scores(ordered: np.ndarray, order: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Normal scores in the draws' own order. Ties share their mean rank."""
    is_edge, scores = np.ones(len(order) + 1, bool), np.empty(len(order), np.float32)
    np.not_equal(ordered[1:], ordered[:-1], out=is_edge[1:-1])
    edges = np.flatnonzero(is_edge)
    scores[order] = _score_table(len(order)).take(edges[:-1] + edges[1:] - 1).repeat(edges[1:] - edges[:-1])
    return scores.reshape(shape)


def _scale_reduction(scores: np.ndarray) -> float:
    draws = scores.shape[1]
    means = np.einsum("cd->c", scores) / draws
    within = (
        (np.einsum("cd,cd->c", scores, scores) / draws - means**2).sum() / len(means) * draws / (draws - 1)
    )
    return float(np.sqrt(_variance(means) / within + (draws - 1) / draws))


def diagnose(draws: Array) -> dict[str, Array]:
    """The `rhat`, `ess_bulk` and `ess_tail` of draws with shape (chains, draws).

    Each chain is split in two.
    """
    if array_module(draws) is not np:
        from blackjax.diagnostics import ess_bulk, ess_tail, rhat

        return {"rhat": rhat(draws), "ess_bulk": ess_bulk(draws), "ess_tail": ess_tail(draws)}
    halves = np.ascontiguousarray(draws[:, : draws.shape[1] // 2 * 2]).reshape(2 * len(draws), -1)
    order = ascending_order(halves.ravel())
    ordered = halves.ravel()[order]
    if np.isnan(ordered[-1]):
        return dict.fromkeys(("rhat", "ess_bulk", "ess_tail"), np.nan)

    def quantile(level: float) -> float:
        whole, part = divmod(level * (len(ordered) - 1), 1)
        return float(ordered[int(whole)] + part * (ordered[int(whole) + 1] - ordered[int(whole)]))

    distances = abs(ordered - (ordered[len(ordered) // 2 - 1] + ordered[len(ordered) // 2]) / 2)
    merged = np.argsort(distances, kind="stable")  # of two sorted runs, which is quick
    bulk, folded = (
        _scores(ordered, order, halves.shape),
        _scores(distances[merged], order[merged], halves.shape),
    )
    tails = halves <= quantile(0.05), halves >= quantile(0.95)
    return {
        "rhat": np.maximum(_scale_reduction(bulk), _scale_reduction(folded)),
        "ess_bulk": effective_size(bulk),
        "ess_tail": min(effective_size(tail.astype(np.float32)) for tail in tails),
    }


def pareto_k(values: Array, share: float) -> Array:
    """The tail index of the largest `share` of the values (Zhang and Stephens, 2009), shrunk towards 0.5."""
    if array_module(values) is not np:
        from blackjax.diagnostics import pareto_khat

        return pareto_khat(values, "upper", share)
    count = max(int(share * values.size), 5)
    tail = upper_tail(values.ravel(), count + 1)
    excess = tail[1:] - tail[0]
    if excess[-1] == 0:
        return np.float64(0)
    trials = 30 + math.isqrt(count)
    rates = (1 - np.sqrt(trials / (np.arange(trials) + 0.5))) / (3 * excess[int(count / 4 + 0.5) - 1])
    rates += 1 / excess[-1]
    shapes = np.log1p(-np.outer(rates, excess)).mean(1)
    logliks = count * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(logliks - logliks.max())
    shape = np.log1p(-(rates * weights).sum() / weights.sum() * excess).mean()
    return (count * shape + 5) / (count + 10)
