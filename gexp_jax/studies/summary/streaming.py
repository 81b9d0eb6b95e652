"""Summaries of a stream of numbers in bounded memory."""

import math
from typing import NamedTuple

import numpy as np

from gexp_jax.numerics.arrays import Array, Flags
from gexp_jax.numerics.pytree import array_module


class Moments(NamedTuple):
    """A count, a mean, and the sums of the second to fourth powers of deviations from it."""

    size: int = 0
    mean: float = math.nan
    second: float = 0.0
    third: float = 0.0
    fourth: float = 0.0

    @classmethod
    def of(cls, values: Array, where: Flags | None = None, *, higher: bool = False) -> "Moments":
        """Of the values `where` this holds. The third and fourth powers are summed only if `higher`."""
        if not len(values):
            return cls()
        xp = array_module(values)
        if where is None or (xp is np and where.all()):
            size, mean = len(values), xp.sum(values) / len(values)
            deviations = values - mean
        else:
            size = xp.count_nonzero(where)
            mean = xp.where(where, values, 0).sum() / size
            deviations = xp.where(where, values - mean, 0)
        squares = deviations * deviations
        if not higher:
            return cls(size, mean, xp.sum(squares))
        return cls(size, mean, xp.sum(squares), xp.sum(squares * deviations), xp.sum(squares * squares))

    def _about(self, centre: float) -> np.ndarray:
        """The sums of the second to fourth powers of deviations from another centre."""
        shift = np.float64(self.mean) - centre
        return np.array(
            [
                self.second + self.size * shift**2,
                self.third + 3 * shift * self.second + self.size * shift**3,
                self.fourth + 4 * shift * self.third + 6 * shift**2 * self.second + self.size * shift**4,
            ]
        )

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both streams. Each is moved to the common mean, so nothing large cancels."""
        if self.size == 0:
            return other
        if other.size == 0:
            return self
        size = self.size + other.size
        mean = self.mean * (self.size / size) + other.mean * (other.size / size)
        return Moments(size, mean, *(self._about(mean) + other._about(mean)))

    @property
    def sd(self) -> float:
        if self.size < 2:
            return math.nan
        return math.sqrt(self.second / (self.size - 1))

    @property
    def mean_mcse(self) -> float:
        return self.sd / math.sqrt(max(self.size, 1))

    @property
    def sd_mcse(self) -> float:
        """From the fourth moment: the normal-theory formula is far too small for a skewed estimator."""
        if not self.sd > 0:
            return self.sd
        n, variance = self.size, np.float64(self.sd) ** 2
        variance_of_variance = np.maximum(self.fourth / n - variance**2 * (n - 3) / (n - 1), 0) / n
        return float(np.sqrt(variance_of_variance) / 2 / self.sd)  # by the delta method


def median_with_mcse(values: np.ndarray) -> tuple[float, float]:
    """The median, and its standard error from the order statistics that bound a 95% interval for it."""
    n = len(values)
    if n == 0:
        return math.nan, math.nan
    if n == 1:
        return float(values[0]), math.nan
    # The rank of the median has the s.d. sqrt(n) / 2, and 0.98 is half of 1.96.
    low = max(round((n + 1) / 2 - 0.98 * math.sqrt(n)) - 1, 0)
    ordered = np.sort(values)
    median = ordered[(n - 1) // 2] / 2 + ordered[n // 2] / 2
    # The two ranks lie this many standard errors apart.
    span = (n - 1 - 2 * low) / (math.sqrt(n) / 2)
    return float(median), float((ordered[n - 1 - low] - ordered[low]) / span)
