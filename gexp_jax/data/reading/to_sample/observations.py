"""`Observations`: what the rows of a table say, in the terms of `Sample`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gexp_jax.data.given_columns import says_nothing
from gexp_jax.data.reading.doubts import Doubt


@dataclass(frozen=True)
class Observations:
    """The arguments of `Sample` by name, and in `rows` the table's row behind each of their entries."""

    arguments: Mapping[str, np.ndarray]
    rows: np.ndarray
    notes_on_flags: Sequence[str] = ()
    notes: Sequence[str] = ()
    doubts: Sequence[Doubt] = ()

    def count_censored_at_zero(self) -> int:
        """How many rows `Sample` leaves out, because they add nothing to the likelihood."""
        arguments = self.arguments
        if "lower" in arguments:
            is_left_out = says_nothing(arguments["lower"], arguments["upper"])
        elif "event" in arguments:
            is_left_out = (arguments["time"] == 0) & ~arguments["event"]
        else:
            return 0
        return int(np.sum(is_left_out & (arguments.get("count", 1) != 0)))
