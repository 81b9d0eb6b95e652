"""The probability that Kolmogorov's statistic exceeds a value, for a law that is known.

SciPy has both tails, but importing `scipy.stats` takes longer than all the fits of `gexp compare`.
"""

import math

import numpy as np

_MOST_UNITS = 2000
"""For a larger sample the power of Durbin's matrix is slow, so SciPy is used."""
_FAR_OUT = 4.0
"""Beyond this n d², crossing both bounds has under 1e-10 of the probability of crossing one."""


def _log_factorials(largest: int) -> np.ndarray:
    return np.array([math.lgamma(k + 1) for k in range(largest + 1)])


def _one_sided_tail(d: float, n: int) -> float:
    """The formula of Birnbaum and Tingey (1951)."""
    j, logs = np.arange(n + 1), _log_factorials(n)
    j = j[d + j / n < 1]
    terms = logs[n] - logs[j] - logs[n - j] + (n - j) * np.log1p(-d - j / n) + (j - 1) * np.log(d + j / n)
    return float(d * np.exp(terms).sum())


def _two_sided_cdf(d: float, n: int) -> float:
    """Durbin's matrix, as Marsaglia, Tsang and Wang (2003) arrange it."""
    k = math.ceil(n * d)
    size, excess = 2 * k - 1, k - n * d
    jumps = np.subtract.outer(np.arange(size), np.arange(size)) + 1
    matrix, powers = (jumps >= 0).astype(float), excess ** np.arange(1, size + 1)
    matrix[:, 0] -= powers
    matrix[-1] -= powers[::-1]
    matrix[-1, 0] += max(2 * excess - 1, 0) ** size
    # Divided by e, its entries are Poisson probabilities, so that no power overflows.
    matrix *= np.exp(-1 - _log_factorials(size)[np.maximum(jumps, 0)])
    corner = np.linalg.matrix_power(matrix, n)[k - 1, k - 1]
    return float(corner * math.exp(math.lgamma(n + 1) + n - n * math.log(n)))


def exact_tail(d: float, n: int) -> float:
    """The probability that the statistic of a sample of `n` exceeds `d`."""
    if n > _MOST_UNITS or not 0 < d < 1:
        from scipy.stats import kstwo

        return float(kstwo.sf(d, n))
    crosses_one_bound_at_most = d >= 0.5 or n * d * d > _FAR_OUT
    if crosses_one_bound_at_most:
        return 2 * _one_sided_tail(d, n)
    return min(max(1 - _two_sided_cdf(d, n), 0.0), 1.0)


def limiting_tail(z: float) -> float:
    """The limit of that probability as n grows, with z = d √n.

    There are two series for it, and each converges within a few terms on its side of z = 1.
    """
    k = np.arange(1, 8)
    if z < 1:
        return float(1 - math.sqrt(2 * math.pi) / z * np.exp(-(((2 * k - 1) * math.pi / z) ** 2) / 8).sum())
    return float(-2 * ((-1.0) ** k * np.exp(-2 * (k * z) ** 2)).sum())
