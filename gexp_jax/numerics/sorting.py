"""Sorting thousands of draws on the host, or only those of them that are needed."""

import numpy as np

from gexp_jax.numerics.pytree import Array

_FEW, _BINS = 2000, 1024
_NEIGHBOURS = np.arange(-1, 2)[:, None]


def _rounded(values: np.ndarray, steps: int, dtype: type) -> np.ndarray:
    """Whole numbers from 0 to `steps` - 1, in the order of the values, of which few share the ends."""
    low, high = np.sort(values[:: max(len(values) // 64, 1)])[[4, -5]]
    with np.errstate(all="ignore"):
        scaled = values - (1.5 * low - 0.5 * high)
        scaled *= steps / 2 / (high - low) if high - low > 1e-300 else 1
        return np.clip(scaled, 0, steps - 1, out=scaled).astype(dtype)


def ascending_order(values: np.ndarray) -> np.ndarray:
    """`argsort` of a vector. On processors where NumPy's own is slow, this takes a third of the time.

    A radix sort of rounded values leaves little to do for a merge sort, which finds the runs.
    """
    if len(values) < _FEW:
        return np.argsort(values)
    rough = np.argsort(_rounded(values, 2**16, np.uint16), kind="stable")
    return rough[np.argsort(values[rough], kind="stable")]


def upper_tail(values: np.ndarray, count: int) -> np.ndarray:
    """The `count` largest of a vector, in ascending order."""
    if len(values) > _FEW and count > 100:  # a subsample says where they begin, with room to spare
        subsample = np.sort(values[::25])
        above = values[~(values < subsample[max(len(subsample) - count // 12, 0)])]
        values = above if len(above) >= count else values
    return np.sort(values)[-count:]


class WeightedQuantiles:
    """The quantile function of weighted values: linear between them, each at the middle of its weight.

    The values are put in bins, and only the bins in which a level falls, and their neighbours, are sorted.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        self.values = values
        self.weights = weights if weights.size > 1 else np.full(len(values), weights)
        is_worth_it = len(values) > _FEW and np.isfinite(values.sum())
        self.bins = _rounded(values, _BINS, np.intp) if is_worth_it else np.zeros(len(values), np.intp)
        self.masses = np.bincount(self.bins, self.weights)
        self.filled = np.flatnonzero(~(self.masses <= 0))
        self.tops = np.cumsum(self.masses[self.filled])
        self.is_sorted, self.is_ready = np.zeros(len(self.masses), bool), np.zeros(len(self.tops) + 1, bool)

    def prepare(self, levels: Array) -> None:
        """Sorts what these levels need. Each sort passes over all the values, so it pays to name many."""
        places = self.tops.searchsorted(levels)
        if self.is_ready[places].all():
            return
        self.is_ready[places] = True
        self.is_sorted[self.filled.take(np.flatnonzero(self.is_ready) + _NEIGHBOURS, mode="clip")] = True
        chosen = np.flatnonzero(self.is_sorted.take(self.bins))
        chosen = chosen[ascending_order(self.values[chosen])]
        shares, skipped = self.weights[chosen], np.cumsum(self.masses * ~self.is_sorted)
        self.table = np.cumsum(shares) - shares / 2 + skipped[self.bins[chosen]], self.values[chosen]

    def __call__(self, levels: Array) -> np.ndarray:
        self.prepare(levels)
        return np.interp(levels, *self.table)
