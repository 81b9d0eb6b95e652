"""What the checks of a family find."""

import math
from typing import NamedTuple

import numpy as np


class Survey(NamedTuple):
    """What a family is at one point of its parameters."""

    fault: str = ""  # why it is no distribution, if it is none
    below_zero: float = 0.0  # the mass at negative times
    never_fails: float = 0.0  # the mass at infinity
    start: float = 0.0  # the formula is a distribution from this time
    end: float = math.inf  # up to this one
    overruns: bool = False  # whether the formula goes on giving numbers beyond those times


class Findings(NamedTuple):
    """A survey, and coordinates that cover the bulk of the law. Closed forms are compared at those."""

    survey: Survey
    bulk: np.ndarray
