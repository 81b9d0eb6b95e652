"""Fixed quadrature rules, computed once on the host, and the error of a trapezoidal one."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from gexp_jax.numerics.arrays import Array

Rule = tuple[NDArray[np.float64], NDArray[np.float64]]
"""The nodes and the weights."""

# In the variable t of `decaying_half_line`, the weighted integrand is below a rounding outside these.
_HALF_LINE_FROM, _HALF_LINE_TO = -3.5, 4.5


@functools.cache
def gauss_legendre(count: int) -> Rule:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def sinh_rule(scale: float, first: float, last: float, count: int) -> Rule:
    """Nodes and weights on the real line: the trapezoidal rule in t, for nodes at scale × sinh(t).

    If the variable is a logit and the scale is π, this is the tanh-sinh rule of Takahasi and Mori (1974).
    """
    t, step = np.linspace(math.asinh(first / scale), math.asinh(last / scale), count, retstep=True)
    return scale * np.sinh(t), step * scale * np.cosh(t)


@functools.cache
def decaying_half_line(step: float) -> Rule:
    """Nodes and weights on (0, inf) for an integrand that decays at least like exp(-x)."""
    t = np.arange(round(_HALF_LINE_FROM / step), round(_HALF_LINE_TO / step) + 1) * step
    nodes = np.exp(t - np.exp(-t))
    return nodes, step * nodes * (1 + np.exp(-t))


def trapezoid_error(terms: Array) -> Array:
    """A bound on the error of a trapezoidal rule, from its weighted terms on the last axis.

    The bound is the difference from the rule that uses every other node, which is the sum of the terms with
    alternating signs. Halving the step would square that error for a smooth integrand, but not beside a kink
    or a narrow cliff, so no gain is claimed. A kink may lie just where it makes the two rules agree. To show
    such a kink, the terms are also summed against a wave that alternates a little more slowly.
    """
    index = np.arange(terms.shape[-1])
    slower = 0.9 * math.pi * index
    waves = np.stack([np.cos(math.pi * index), np.cos(slower), np.sin(slower)], axis=1)
    return abs(terms @ waves).sum(-1)
