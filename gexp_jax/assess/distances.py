"""Distances between data and a family, for one sample or a batch. Rows are on the last axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gexp_jax.assess.kaplan_meier import product_limit
from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family


def _log_tails(family: Family, params: Mapping[str, Any], times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = {
        name: np.asarray(value)[..., None] if np.ndim(value) else value for name, value in params.items()
    }
    return np.asarray(family.logcdf(times, **values)), np.asarray(family.logsf(times, **values))


def _steps(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The times in order, failures first among ties, and the Kaplan-Meier estimate of F after each."""
    parts = [
        (rows.time, rows.weights, np.asarray(rows.weights) * (kind == "exact"))
        for kind, rows in sample.rows.items()
    ]
    columns = [np.concatenate(column, axis=-1) for column in zip(*parts)]
    order = np.argsort(columns[0], axis=-1, kind="stable")
    times, counts, failures = (np.take_along_axis(column, order, -1) for column in columns)
    return times, 1 - product_limit(failures, counts)[1]


def edf_statistics(family: Family, params: Mapping[str, Any], sample: Sample) -> np.ndarray:
    """Kolmogorov-Smirnov, Anderson-Darling and Cramér-von Mises, over the times that were observed.

    Under right censoring the empirical distribution is Kaplan-Meier's. The integrals over u = F(t) are
    taken exactly, step by step.
    """
    times, after = _steps(sample)
    return _from_steps(*_log_tails(family, params, times), after, sample.n)


def chen_balakrishnan(family: Family, params: Mapping[str, Any], sample: Sample) -> tuple[float, float]:
    """W* and A* of Chen and Balakrishnan (1995), for one complete sample.

    They are the Cramér-von Mises and Anderson-Darling statistics for the normality of the normal scores of
    the fitted F, whose mean and s.d. are estimated.
    """
    from scipy.special import log_ndtr, ndtri_exp

    times, after = _steps(sample)
    log_cdf, log_sf = _log_tails(family, params, times)
    shares, n = np.diff(after, prepend=0), np.float64(sample.n)
    with np.errstate(all="ignore"):
        scores = np.where(log_cdf < log_sf, ndtri_exp(log_cdf), -ndtri_exp(log_sf))
        centred = scores - shares @ scores
        standard = centred / np.sqrt(shares @ centred**2 * n / (n - 1))
        _, anderson, cramer = _from_steps(log_ndtr(standard), log_ndtr(-standard), after, n)
    return float(cramer * (1 + 0.5 / n)), float(anderson * (1 + 0.75 / n + 2.25 / n**2))


def _from_steps(log_cdf: np.ndarray, log_sf: np.ndarray, after: np.ndarray, n: Any) -> np.ndarray:
    pad = lambda values, first, last: np.concatenate(
        [np.broadcast_to(first, after[..., :1].shape), values, np.broadcast_to(last, after[..., :1].shape)],
        -1,
    )
    # The last step reaches u = 1 only if every unit is known to have failed.
    ended = after[..., -1:] == 1
    log_cdf = pad(log_cdf, -np.inf, np.where(ended, 0, log_cdf[..., -1:]))
    log_sf = pad(log_sf, 0.0, np.where(ended, -np.inf, log_sf[..., -1:]))
    level, u = pad(after, 0.0, 0.0)[..., :-1], np.exp(log_cdf)
    start, end = u[..., :-1] - level, u[..., 1:] - level

    with np.errstate(invalid="ignore"):
        weighted = lambda weight, logs: np.where(
            (weight > 0) & (logs[..., 1:] != logs[..., :-1]), weight**2 * np.diff(logs), 0
        )
        anderson = weighted(level, log_cdf) - weighted(1 - level, log_sf) - (end - start)
    kolmogorov = np.maximum(abs(start), abs(end)).max(-1)
    return np.stack([kolmogorov, n * anderson.sum(-1), n * (end**3 - start**3).sum(-1) / 3])


def cell_probabilities(family: Family, params: Mapping[str, Any], edges: np.ndarray) -> np.ndarray:
    """The chance of each cell, from whichever tail keeps its digits."""
    cdf, sf = map(np.exp, _log_tails(family, params, edges))
    from_below, from_above = np.diff(cdf, prepend=0, append=1), -np.diff(sf, prepend=1, append=0)
    return np.where(np.cumsum(from_below, -1) < 0.5, from_below, from_above)


def pearson(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Pearson's chi-square statistic."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(observed == expected, 0, (observed - expected) ** 2 / expected).sum(-1)
