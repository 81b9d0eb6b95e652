"""Sorting thousands of draws with NumPy, or only those of them that are needed."""

import numpy as np
from numpy.typing import DTypeLike

from gexp_jax.numerics.arrays import Real

_FEW = 2000  # so few values are simply sorted
_BINS = 1024
_NEIGHBOURS = np.arange(-1, 2)[:, None]
_SMALLEST_RANGE = 1e-300  # dividing by less could overflow
_SHORT_TAIL = 100  # a subsample says too little about where a shorter tail begins
_SUBSAMPLE_STRIDE = 25


def _bin_numbers(values: np.ndarray, bins: int, dtype: DTypeLike) -> np.ndarray:
    """Whole numbers from 0 to `bins` - 1 that rise with the values. Few values fall in the two end bins."""
    subsample = np.sort(values[:: max(len(values) // 64, 1)])
    low, high = subsample[4], subsample[-5]  # the bins cover twice this range
    with np.errstate(all="ignore"):
        scaled = values - (1.5 * low - 0.5 * high)
        if high - low > _SMALLEST_RANGE:
            scaled *= bins / 2 / (high - low)
        return np.clip(scaled, 0, bins - 1, out=scaled).astype(dtype)


def ascending_order(values: np.ndarray) -> np.ndarray:
    """`argsort` of a vector. On processors where NumPy's own is slow, this takes a third of the time.

    A radix sort of the bin numbers leaves little to do for a merge sort, which finds the sorted runs.
    """
    if len(values) < _FEW:
        return np.argsort(values)
    rough = np.argsort(_bin_numbers(values, 2**16, np.uint16), kind="stable")
    return rough[np.argsort(values[rough], kind="stable")]


def upper_tail(values: np.ndarray, count: int) -> np.ndarray:
    """The `count` largest of a vector, in ascending order."""
    if len(values) > _FEW and count > _SHORT_TAIL:
        # About twice as many values as are needed lie above this threshold.
        subsample = np.sort(values[::_SUBSAMPLE_STRIDE])
        threshold = subsample[max(len(subsample) - count // (_SUBSAMPLE_STRIDE // 2), 0)]
        above = values[~(values < threshold)]
        if len(above) >= count:
            return np.sort(above)[-count:]
    return np.sort(values)[-count:]


class WeightedQuantiles:
    """The quantile function of weighted values: linear between them, each at the middle of its weight.

    The values are put in bins. Only the bins in which a level falls, and their neighbours, are sorted.
    If all weights are equal, one of them is enough.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        if weights.size == 1:
            weights = np.full(len(values), weights)
        self._values, self._weights = values, weights
        if len(values) > _FEW and np.isfinite(values.sum()):
            self._bins = _bin_numbers(values, _BINS, np.intp)
        else:
            self._bins = np.zeros(len(values), np.intp)
        self._masses = np.bincount(self._bins, weights)
        self._is_sorted = np.zeros(len(self._masses), bool)
        # The next three have an entry for each bin that holds some weight.
        self._filled_bins = np.flatnonzero(~(self._masses <= 0))
        self._mass_to_top = np.cumsum(self._masses[self._filled_bins])
        self._is_ready = np.zeros(len(self._filled_bins) + 1, bool)

    def prepare(self, levels: Real) -> None:
        """Sorts what these levels need. Each sort passes over all the values, so it pays to name many."""
        places = self._mass_to_top.searchsorted(levels)
        if self._is_ready[places].all():
            return
        self._is_ready[places] = True
        with_neighbours = np.flatnonzero(self._is_ready) + _NEIGHBOURS
        self._is_sorted[self._filled_bins.take(with_neighbours, mode="clip")] = True
        chosen = np.flatnonzero(self._is_sorted.take(self._bins))
        chosen = chosen[ascending_order(self._values[chosen])]
        shares, skipped = self._weights[chosen], np.cumsum(self._masses * ~self._is_sorted)
        self._middles = np.cumsum(shares) - shares / 2 + skipped[self._bins[chosen]]
        self._sorted_values = self._values[chosen]

    def __call__(self, levels: Real) -> np.ndarray:
        self.prepare(levels)
        return np.interp(levels, self._middles, self._sorted_values)
