"""`Optimum`: the record of a maximum."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gexp_jax.numerics.arrays import Array, Codes, Flags, Points, Values
from gexp_jax.numerics.constraints import AboveEdge, BelowEdge
from gexp_jax.numerics.solvers.walks import Spot
from gexp_jax.numerics.space import Space

NO_LIMIT = np.int8(-1)
SAME_HEIGHT = 1e-6  # two log-likelihoods that differ by less are tied
WIDEST_PEAK = 1e5  # in units: a point with a larger standard error is no peak


class Rounding(enum.IntEnum):
    """What is known of the rounding in an optimum."""

    BOUNDED = 0  # the compiled program's own bounds show that it is small
    CONFIRMED = 1  # the referee agrees
    SUPPLIED = 2  # the compiled program is wrong here, and the numbers are the referee's or NaN
    UNCHECKED = 3  # the referee cannot evaluate this formula
    DOUBTFUL = 4  # rounding may have stopped the search, and under `jit` there is no referee to ask


class Spike(enum.IntEnum):
    """The failure time on which a spike of density makes a likelihood unbounded."""

    SMALLEST = -1
    NONE = 0
    LARGEST = 1


class Searched(enum.IntEnum):
    """The part that a sample has played in the search of its batch."""

    AS_USUAL = 0
    NEAREST = 1  # one climb, as the user asked
    AUDITED = 2  # the learned starts were compared with the full search, and they agree
    MISSED = 3  # they ended lower, so it has the full search's result


class Optimum(NamedTuple):
    """A maximum in unconstrained coordinates. In a batch, the replicates are on the first axis."""

    u: Float[Array, "*replicates d"]
    value: Values
    covariance: Float[Array, "*replicates d d"]
    skew: Any  # shaped like `u`: the third derivatives contracted with the covariance; None below order 3
    code: Codes
    runaway: Bool[Array, "*replicates d 2"]  # the coordinates that run down, and up
    peak: Float[Array, "*replicates d"]  # the highest interior maximum that was met; NaN if none was
    peak_value: Values
    limit: Codes  # which of the objective's limits the ridge ends in, or NO_LIMIT
    local: Flags  # whether this is that peak, although higher ground was found
    rounding: Codes | np.int8 = np.int8(Rounding.BOUNDED)
    spike: Codes | np.int8 = np.int8(Spike.NONE)
    searched: Codes | np.int8 = np.int8(Searched.AS_USUAL)


class Summit(NamedTuple):
    """The best point of a search, with any replicates last."""

    u: Points
    value: Values
    is_peak: Flags
    runaway: Bool[Array, "d 2 *lanes"]  # each coordinate's level directions, down and up
    peak: Spot  # the highest interior maximum that was met


def data_edges(space: Space) -> np.ndarray:
    """Of shape (d, 2): the ends of the coordinates at which a support meets an observation."""
    return np.array([[isinstance(c, AboveEdge), isinstance(c, BelowEdge)] for c in space.constraints])
