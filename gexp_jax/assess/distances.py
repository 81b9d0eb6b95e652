"""Distances between data and a family, for one sample or a batch. Rows are on the last axis."""

from collections.abc import Mapping

import numpy as np

from gexp_jax.assess.kaplan_meier import product_limit
from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.numerics.arrays import Real


def _for_every_row(value: Real) -> Real:
    """A parameter with one value for each replicate gets an axis along which the rows can run."""
    if np.ndim(value) == 0:
        return value
    return np.asarray(value)[..., None]


def _log_tails(
    family: Family, params: Mapping[str, Real], times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log F and log S at the times."""
    values = {name: _for_every_row(value) for name, value in params.items()}
    return np.asarray(family.logcdf(times, **values)), np.asarray(family.logsf(times, **values))


def _empirical_cdf(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The times in order, with failures first among ties, and the Kaplan-Meier estimate of F after each."""
    kinds = sample.rows
    times = np.concatenate([rows.time for rows in kinds.values()], axis=-1)
    counts = np.concatenate([rows.weights for rows in kinds.values()], axis=-1)
    failures = np.concatenate(
        [np.asarray(rows.weights) * (kind == "exact") for kind, rows in kinds.items()], -1
    )
    order = np.argsort(times, axis=-1, kind="stable")
    times, counts, failures = (np.take_along_axis(column, order, -1) for column in (times, counts, failures))
    _, survival = product_limit(failures, counts)
    return times, 1 - survival


def edf_statistics(family: Family, params: Mapping[str, Real], sample: Sample) -> np.ndarray:
    """The Kolmogorov-Smirnov, Anderson-Darling and Cramér-von Mises statistics, up to the last time observed.

    Under right censoring the empirical distribution is Kaplan-Meier's. The integrals over u = F(t) are
    taken exactly, step by step.
    """
    times, empirical = _empirical_cdf(sample)
    return _from_steps(*_log_tails(family, params, times), empirical, sample.n)


def chen_balakrishnan(family: Family, params: Mapping[str, Real], sample: Sample) -> tuple[float, float]:
    """W* and A* of Chen and Balakrishnan (1995), for one complete sample.

    The fitted F is turned into normal scores, which are standardised. W* and A* are the Cramér-von Mises and
    Anderson-Darling statistics for the normality of those scores, each times a factor for small samples.
    """
    from scipy.special import log_ndtr, ndtri_exp

    times, empirical = _empirical_cdf(sample)
    log_cdf, log_sf = _log_tails(family, params, times)
    shares, n = np.diff(empirical, prepend=0), np.float64(sample.n)
    with np.errstate(all="ignore"):
        scores = np.where(log_cdf < log_sf, ndtri_exp(log_cdf), -ndtri_exp(log_sf))
        centred = scores - shares @ scores
        standard = centred / np.sqrt(shares @ centred**2 * n / (n - 1))
        _, anderson, cramer = _from_steps(log_ndtr(standard), log_ndtr(-standard), empirical, n)
    return float(cramer * (1 + 0.5 / n)), float(anderson * (1 + 0.75 / n + 2.25 / n**2))


def _between(first: Real, values: np.ndarray, last: Real) -> np.ndarray:
    shape = values[..., :1].shape
    return np.concatenate([np.broadcast_to(first, shape), values, np.broadcast_to(last, shape)], -1)


def _square_times_change(factor: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """factor² times the change in a logarithm over each step, where 0 times infinity counts as 0."""
    changes = logs[..., 1:] != logs[..., :-1]
    with np.errstate(invalid="ignore"):
        return np.where((factor > 0) & changes, factor**2 * np.diff(logs), 0)


def _from_steps(log_cdf: np.ndarray, log_sf: np.ndarray, empirical: np.ndarray, n: Real) -> np.ndarray:
    """The three statistics. A step runs between successive times, and the empirical CDF is level on it."""
    # The last step reaches u = 1 only if every unit is known to have failed.
    all_failed = empirical[..., -1:] == 1
    log_cdf = _between(-np.inf, log_cdf, np.where(all_failed, 0, log_cdf[..., -1:]))
    log_sf = _between(0.0, log_sf, np.where(all_failed, -np.inf, log_sf[..., -1:]))
    level, u = _between(0.0, empirical, 0.0)[..., :-1], np.exp(log_cdf)
    gap_at_start, gap_at_end = u[..., :-1] - level, u[..., 1:] - level

    kolmogorov = np.maximum(abs(gap_at_start), abs(gap_at_end)).max(-1)
    with np.errstate(invalid="ignore"):
        logarithmic = _square_times_change(level, log_cdf) - _square_times_change(1 - level, log_sf)
    anderson = n * (logarithmic - (gap_at_end - gap_at_start)).sum(-1)
    cramer = n * (gap_at_end**3 - gap_at_start**3).sum(-1) / 3
    return np.stack([kolmogorov, anderson, cramer])


def cell_probabilities(family: Family, params: Mapping[str, Real], edges: np.ndarray) -> np.ndarray:
    """The probability of each cell, from whichever tail keeps its digits."""
    cdf, sf = map(np.exp, _log_tails(family, params, edges))
    from_below, from_above = np.diff(cdf, prepend=0, append=1), -np.diff(sf, prepend=1, append=0)
    return np.where(np.cumsum(from_below, -1) < 0.5, from_below, from_above)


def pearson(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Pearson's chi-square statistic."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(observed == expected, 0, (observed - expected) ** 2 / expected).sum(-1)
