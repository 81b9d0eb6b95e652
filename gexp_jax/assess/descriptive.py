"""The summary of a data set that a paper prints before any fit."""

import math

import numpy as np

from gexp_jax.assess.goodness import has_edf, is_complete
from gexp_jax.assess.kaplan_meier import kaplan_meier
from gexp_jax.data.sample import Sample

_QUARTILES = {"lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75}


def _sample_quantile(times: np.ndarray, counts: np.ndarray, level: float) -> float:
    """The quantile that R gives by default, for sorted times of which each occurs several times."""
    place = (counts.sum() - 1) * level
    rows = np.searchsorted(np.cumsum(counts), [math.floor(place), math.ceil(place)], side="right")
    below, above = times[np.minimum(rows, len(times) - 1)]
    return below + (above - below) * (place % 1)


def _of_complete(sample: Sample) -> dict[str, float]:
    """The skewness and the kurtosis are the plain ratios of moments."""
    table = sample.table()
    order = np.argsort(table["lower"])
    times, counts, n = table["lower"][order], table["count"][order], table["count"].sum()
    quartiles = {name: _sample_quantile(times, counts, level) for name, level in _QUARTILES.items()}
    mean = np.average(times, weights=counts)
    second, third, fourth = (np.average((times / mean - 1) ** power, weights=counts) for power in (2, 3, 4))
    with np.errstate(all="ignore"):
        shape = {
            "sd": mean * np.sqrt(second * n / (n - 1)),
            "skewness": third / second**1.5,
            "kurtosis": fourth / second**2,
        }
    return {"minimum": times[0], **quartiles, "maximum": times[-1], "mean": mean, **shape}


def _of_right_censored(sample: Sample) -> dict[str, float]:
    """The quartiles are those of the Kaplan-Meier curve, and are NaN where it does not fall so far."""
    curve = kaplan_meier(sample)
    quartiles = {name: curve._quantile(level) for name, level in _QUARTILES.items()}
    return {"minimum": curve.time[0], **quartiles, "maximum": curve.time[-1]}


def describe_sample(sample: Sample) -> dict[str, float]:
    """The summary statistics that this kind of sample has."""
    statistics = {"n": sample.n}
    if is_complete(sample):
        statistics |= _of_complete(sample)
    else:
        statistics |= {"failures": sample.failures, "censored": sample.n - sample.failures}
        if has_edf(sample):
            statistics |= _of_right_censored(sample)
    return {name: float(value) for name, value in statistics.items()}
