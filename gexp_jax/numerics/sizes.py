"""Limits on what a user may ask for. Each is checked before any memory is taken."""

import math

from gexp_jax.errors import SpecificationError
from gexp_jax.numerics.devices import require_memory

MOST_NUMBERS = 10**9
"""The most numbers in one array, which then holds 8 GB."""
MOST_REPLICATES = 10**7
"""The most replicates of a simulation or a bootstrap. A study may have more, because it can be resumed."""
MOST_POINTS = 10**6
"""The most points of one curve or grid."""
MOST_ITERATIONS = 10**7
"""The most iterations of a solver that keeps its history."""

_BYTES_PER_NUMBER = 8
_COPIES_OF_DRAWS = 6  # the random bits, the uniforms, the times, and their counts and bounds


def require_numbers(count: float, copies: int, what: str, remedy: str) -> None:
    """Raises if `count` numbers are over the limit, or if that many `copies` would not fit in memory."""
    if count > MOST_NUMBERS:
        raise SpecificationError(
            f"{what} would hold {count:,} numbers, and the limit is {MOST_NUMBERS:,}: {remedy}."
        )
    require_memory(_BYTES_PER_NUMBER * copies * count, what, remedy)


def require_draws(*shape: int) -> None:
    """Refuses more random lifetimes than can be drawn at once."""
    count = math.prod(shape)
    require_numbers(
        count, _COPIES_OF_DRAWS, "The simulation", "draw fewer at once, or run a study, which draws in parts"
    )
