"""`Rows`: the observations of a sample that are of one kind, such as all the right-censored ones."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import array_module

BROAD_KINDS = ("exact", "right", "left", "interval")
KINDS = (*BROAD_KINDS, "narrow")
"""Narrow intervals are kept apart from the others, because a difference of two CDFs would cancel there."""

NARROW = 1e-4
"""An interval is narrow if its width is less than this share of its upper end."""


class Rows(NamedTuple):
    """Columns with one entry for each row. In a batch they have a first axis for the replicates.

    An interval runs from `time` to `upper`. Without `count`, each row is one unit. An `entry` of 0 and an
    infinite `cutoff` mean that a row is not truncated, and the column is None if no row is.
    """

    time: Float[Array, "*replicates n"]
    count: Float[Array, "*replicates n"] | None = None  # type: ignore[assignment]  # it hides tuple.count
    upper: Float[Array, "*replicates n"] | None = None
    entry: Float[Array, "*replicates n"] | None = None
    cutoff: Float[Array, "*replicates n"] | None = None
    covariates: Any = None  # by name; a regression replaces them by its design matrices

    @property
    def weights(self) -> Array:
        """How many units each row stands for."""
        if self.count is None:
            return np.ones(np.shape(self.time))
        return self.count

    def take(self, index: Array) -> "Rows":
        """The rows at these positions."""

        def taken(column: Array) -> Array:
            if np.ndim(column) > 1:
                return column[..., index]
            return column[index]

        return jax.tree.map(taken, self)

    def padded(self, length: int) -> "Rows":
        """Filled up to this length with copies of the first row, whose count is 0."""
        extra = length - self.time.shape[-1]

        def filled(column: Array, factor: int = 1) -> Array:
            xp = array_module(column)
            return xp.concatenate([column, xp.repeat(column[..., :1] * factor, extra, -1)], -1)

        without_count = jax.tree.map(filled, self._replace(count=None))
        return without_count._replace(count=filled(self.weights, factor=0))

    def counted_first(self, length: int) -> "Rows":
        """The first `length` rows of each sample, after those with the count 0 are moved to the end."""
        xp = array_module(self)
        order = xp.argsort(self.weights == 0, axis=-1, stable=True)[..., :length]
        return jax.tree.map(lambda column: xp.take_along_axis(column, order, -1), self)


def rows_of_fixed_shape(
    lower: Array, upper: Array, kinds: Collection[str] = BROAD_KINDS, others: Rows | None = None
) -> dict[str, Rows]:
    """Lifetimes with these bounds, in shapes that depend on no value, as `jit` needs.

    Every row appears under each of the kinds, with the count 0 except under the kind that it is of. `others`
    supplies the counts, entries, cutoffs and covariates.
    """
    if others is None:
        others = Rows(lower)
    xp = array_module(lower, upper)
    has_lower = lower > 0
    has_upper = upper < np.inf
    is_censored = lower < upper  # a NaN is taken as exact, so that it counts and spoils the fit
    is_interval = has_lower & is_censored & has_upper
    # Where a row does not count, it still needs times at which the likelihood is finite.
    known_end = xp.where(has_upper, upper, xp.where(has_lower, lower, 1.0))
    by_kind = {
        "exact": Rows(xp.where(is_censored, known_end, lower), ~is_censored),
        "right": Rows(known_end, ~has_upper & has_lower & is_censored),
        "left": Rows(known_end, has_upper & (lower == 0)),
        "interval": Rows(xp.where(is_interval, lower, known_end / 2), is_interval, upper=known_end),
    }

    def with_others(rows: Rows) -> Rows:
        count = 1.0 * rows.weights
        if others.count is not None:
            count = others.count * rows.weights
        return others._replace(time=rows.time, count=count, upper=rows.upper)

    return {kind: with_others(by_kind[kind]) for kind in kinds}
