"""Tests and changes of status codes, for one sample or for each replicate of a batch."""

import numpy as np

from gexp_jax import status
from gexp_jax.numerics.arrays import Codes, Flags
from gexp_jax.numerics.pytree import array_module


def has_value(code: Codes) -> Flags:
    """Whether the quantity exists and was computed, although perhaps not accurately."""
    return (code == status.OK) | (code == status.NOT_CONVERGED)


def with_status(code: Codes, new: int, where: Flags) -> Codes:
    """The codes, with a new one where the condition holds."""
    return array_module(code, where).where(where, new, code).astype(np.int8)


def unless_converged(code: Codes, has_converged: Flags | bool) -> Codes:
    """The codes, with `ok` changed to `not_converged` where the method has not converged."""
    has_missed = array_module(has_converged).logical_not(has_converged)
    return with_status(code, status.NOT_CONVERGED, where=(code == status.OK) & has_missed)
