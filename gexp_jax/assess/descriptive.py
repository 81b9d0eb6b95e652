"""The summary of a data set that a paper prints before any fit."""

import math

import numpy as np

from gexp_jax.assess.goodness import has_edf
from gexp_jax.assess.kaplan_meier import kaplan_meier
from gexp_jax.data.sample import Sample

_QUARTILES = {"lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75}


def _of_complete(times: np.ndarray, counts: np.ndarray) -> dict[str, float]:
    """The quartiles are R's by default, and the skewness and kurtosis are the plain ratios of moments."""
    order = np.argsort(times)
    times, counts, n = times[order], counts[order], counts.sum()
    quartiles = {}
    for name, level in _QUARTILES.items():
        place = (n - 1) * level
        ranks = np.searchsorted(np.cumsum(counts), [math.floor(place), math.ceil(place)], side="right")
        below, above = times[np.minimum(ranks, len(times) - 1)]
        quartiles[name] = below + (above - below) * (place % 1)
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
    """The quartiles of the Kaplan-Meier curve; NaN where it does not fall so far."""
    curve, found = kaplan_meier(sample), {}
    for name, level in _QUARTILES.items():
        reached = curve.time[curve.survival <= 1 - level + 1e-12]
        found[name] = reached[0] if reached.size else math.nan
    return {"minimum": curve.time[0], **found, "maximum": curve.time[-1]}


def describe_sample(sample: Sample) -> dict[str, float]:
    """Only the statistics that this kind of sample has."""
    if has_edf(sample) and "right" not in sample.rows:
        table = sample.table()
        found = _of_complete(table["lower"], table["count"])
    else:
        found = {"failures": sample.failures, "censored": sample.n - sample.failures}
        found |= _of_right_censored(sample) if has_edf(sample) else {}
    return {name: float(value) for name, value in {"n": sample.n, **found}.items()}
