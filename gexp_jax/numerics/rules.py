"""Fixed quadrature rules, computed once on the host."""

import functools
import math

import numpy as np


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def tanh_sinh(step: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Logarithms of the nodes on (0, 1), and the weights (Takahasi and Mori, 1974).

    The logarithm keeps a node's distance from 1, which the node itself rounds away.
    """
    t = np.arange(-round(reach / step), round(reach / step) + 1) * step
    logit = math.pi * np.sinh(t)
    log_node, log_complement = -np.logaddexp(0, -logit), -np.logaddexp(0, logit)
    return log_node, step * math.pi * np.cosh(t) * np.exp(log_node + log_complement)


@functools.cache
def decaying_half_line(step: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, inf) for an integrand that decays at least like exp(-x)."""
    t = np.arange(-round(3.5 / step), round(4.5 / step) + 1) * step
    nodes = np.exp(t - np.exp(-t))
    return nodes, step * nodes * (1 + np.exp(-t))


@functools.cache
def panels(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Log nodes and weights on (0, 1), in `count` panels that shrink towards the ends like a binomial's s.d.

    The end panels take singularities; a single panel is plain tanh-sinh.
    """
    log_nodes, weights = tanh_sinh(1 / 14, 3.25)
    if count == 1:
        return log_nodes, weights
    edges = np.sin(np.linspace(0, math.pi / 2, count + 1)) ** 2
    end, widths = edges[1], np.diff(edges)[1:-1, None]
    inner_nodes, inner_weights = gauss_legendre(12)
    inner = np.log(edges[1:-2, None] + widths * inner_nodes).ravel()
    return (
        np.concatenate([math.log(end) + log_nodes, inner, np.log1p(-end * np.exp(log_nodes))]),
        np.concatenate([end * weights, (widths * inner_weights).ravel(), end * weights]),
    )
