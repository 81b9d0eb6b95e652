"""Lengths are rounded to powers of two, so that similar jobs share their compiled programs."""

import math


def power_of_two_above(number: float) -> int:
    """The smallest that is no less than the number."""
    return 1 << (max(math.ceil(number), 1) - 1).bit_length()


def power_of_two_below(number: float) -> int:
    """The largest that is no more than the number, or else 1."""
    return 1 << (max(math.floor(number), 1).bit_length() - 1)
