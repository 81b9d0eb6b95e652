"""The arithmetic of bootstrap intervals (Efron and Tibshirani, 1993).

The resamples are on the last axis of `values`, where a failed one is NaN. `tail` is the probability that is
left on each side of the interval.
"""

from statistics import NormalDist

import numpy as np
from jaxtyping import Float

_NORMAL = NormalDist()


_LEAST_DENOMINATOR = 1e-9
"""Where BCa's denominator would fall to 0 or below, this sends the end to the most extreme resample."""

IntervalEnds = tuple[np.ndarray, np.ndarray]


def _usable_count(values: np.ndarray) -> np.ndarray:
    return (~np.isnan(values)).sum(-1)


def mean_of_usable(values: np.ndarray) -> np.ndarray:
    """Like `np.nanmean`, which would warn where every resample has failed."""
    return np.nansum(values, -1) / _usable_count(values)


def sd_of_usable(values: np.ndarray) -> np.ndarray:
    count = _usable_count(values)
    mean_square = mean_of_usable((values - mean_of_usable(values)[..., None]) ** 2)
    return np.sqrt(mean_square * count / (count - 1))


def _quantile(ordered: np.ndarray, level: np.ndarray | float) -> np.ndarray:
    """Like `np.nanquantile` of sorted values, but each row may have its own level."""

    def at(index: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, np.asarray(index, int)[..., None], -1)[..., 0]

    place = np.nan_to_num(level * np.maximum(_usable_count(ordered) - 1, 0))
    below, above = at(np.floor(place)), at(np.ceil(place))
    return np.where(np.isnan(level), np.nan, below + (above - below) * (place % 1))


def _quantiles(values: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float) -> IntervalEnds:
    ordered = np.sort(values, -1)
    return _quantile(ordered, lower), _quantile(ordered, upper)


def percentile_interval(values: np.ndarray, tail: float) -> IntervalEnds:
    return _quantiles(values, tail, 1 - tail)


def basic_interval(values: np.ndarray, estimate: np.ndarray, tail: float) -> IntervalEnds:
    """The percentile interval, reflected about the estimate."""
    lower, upper = percentile_interval(values, tail)
    return 2 * estimate - upper, 2 * estimate - lower


def studentised_interval(
    t_values: np.ndarray, estimate: np.ndarray, stderr: np.ndarray, tail: float
) -> IntervalEnds:
    """From each resample's error divided by its own standard error."""
    lower, upper = percentile_interval(t_values, tail)
    return estimate - upper * stderr, estimate - lower * stderr


def _normal_quantile(probability: float) -> float:
    if not 0 < probability < 1:
        return np.nan
    return _NORMAL.inv_cdf(probability)


def _acceleration(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """A sixth of the skewness of the estimate's linear part, a combination of the scores (Efron, 1987)."""
    is_known = ~np.isnan(values)[..., None] & np.isfinite(scores).all(-1, keepdims=True)

    def centred(columns: np.ndarray) -> np.ndarray:
        total = np.where(is_known, columns, 0).sum(-2, keepdims=True)
        return np.where(is_known, columns - total / np.maximum(is_known.sum(-2, keepdims=True), 1), 0)

    scores = centred(scores)
    linear = (scores @ (np.linalg.pinv(scores) @ centred(values[..., None])))[..., 0]  # by least squares
    skewness = (linear**3).sum(-1) / (linear**2).sum(-1) ** 1.5 * np.sqrt(is_known.sum((-2, -1)))
    return skewness / 6


def bca_interval(
    values: np.ndarray, estimate: np.ndarray, scores: Float[np.ndarray, "... resamples d"], tail: float
) -> IntervalEnds:
    """The percentile interval, corrected for bias and for skewness."""
    below, tied = (values < estimate[..., None]).sum(-1), (values == estimate[..., None]).sum(-1)
    bias = np.vectorize(_normal_quantile)((below + tied / 2) / _usable_count(values))
    acceleration = _acceleration(values, scores)

    def corrected(level: float) -> np.ndarray:
        z = bias + _NORMAL.inv_cdf(level)
        return np.vectorize(_NORMAL.cdf)(bias + z / np.maximum(1 - acceleration * z, _LEAST_DENOMINATOR))

    return _quantiles(values, corrected(tail), corrected(1 - tail))
