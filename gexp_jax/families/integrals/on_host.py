"""Adaptive quadrature in NumPy, for the checks of a family and for tails that its formula cannot give.

It may take as many rounds as it needs, which a compiled rule cannot.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gexp_jax.families.integrals.panels import POINTS, WEIGHTS, roughness

REACH = 690.0
"""The largest coordinate of a time that floating point holds."""

_FIRST_BREAKS = np.sinh(np.linspace(-1, 1, 61) * np.arcsinh(REACH))
_ROUNDS, _MOST_PANELS = 60, 4000
_NARROWEST = 1e-11  # the nodes of a narrower panel would be hard to tell apart
_SHARP = 3  # a change of the log density between two nodes that leaves a peak unresolved
_NEGLIGIBLE = 40  # how far below the top a log density adds nothing


class _HostPanels(NamedTuple):
    """Panels in any order, and the log density at the nodes of each."""

    bounds: np.ndarray  # (panels, 2)
    logs: np.ndarray  # (panels, nodes)


def _evaluated(log_density: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray) -> _HostPanels:
    nodes = bounds[:, :1] + np.diff(bounds) * (POINTS + 1) / 2
    values = log_density(nodes.ravel()).reshape(nodes.shape)
    return _HostPanels(bounds, np.where(values < np.inf, values, -np.inf))


def _may_hide_a_mode(panels: _HostPanels) -> np.ndarray:
    """A narrow mode hides between the nodes, but its logarithm shows as a sharp peak from far away."""
    order = np.argsort(panels.bounds[:, 0])
    line = np.maximum(panels.logs[order, :-1].ravel(), -1e300)
    rises, falls = np.diff(line, prepend=np.inf), -np.diff(line, append=np.inf)
    steepness = np.maximum(rises, falls)
    is_sharp_peak = (rises > 0) & (falls >= 0) & (steepness > _SHARP)
    may_matter = line + steepness > panels.logs.max() - _NEGLIGIBLE
    peaks = np.flatnonzero(is_sharp_peak & may_matter)
    hiding = np.zeros(len(order), bool)
    for nodes in (peaks - 1, peaks):  # a node between two panels belongs to both
        hiding[order[nodes // (len(POINTS) - 1)]] = True
    return hiding


def _quarters(bounds: np.ndarray) -> np.ndarray:
    cuts = bounds[:, :1] + np.diff(bounds) * np.linspace(0, 1, 5)
    return np.stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()], 1)


def log_integral(
    log_density: Callable[[np.ndarray], np.ndarray],
    lower: float = -REACH,
    upper: float = REACH,
    tolerance: float = 1e-10,
) -> float:
    """The logarithm of an integral, in which NaN counts as no density; NaN if it does not converge."""
    breaks = np.unique(np.clip([lower, *_FIRST_BREAKS, upper], lower, upper))
    pending = np.stack([breaks[:-1], breaks[1:]], 1)
    kept = _HostPanels(np.empty((0, 2)), np.empty((0, len(POINTS))))
    for _ in range(_ROUNDS):
        new = _evaluated(log_density, pending)
        panels = _HostPanels(np.vstack([kept.bounds, new.bounds]), np.vstack([kept.logs, new.logs]))
        top = panels.logs.max(initial=-np.inf)
        if top == -np.inf:
            return -np.inf
        heights, widths = np.exp(panels.logs - top), np.diff(panels.bounds)[:, 0]
        total = widths @ (heights @ WEIGHTS)
        errors = widths * roughness(heights)
        split = ((errors > tolerance * total / 10) | _may_hide_a_mode(panels)) & (widths > _NARROWEST)
        if not split.any() or len(widths) > _MOST_PANELS:
            break
        pending = _quarters(panels.bounds[split])
        kept = _HostPanels(panels.bounds[~split], panels.logs[~split])
    if errors.sum() < 1e3 * tolerance * total:  # the estimate overstates the error
        return float(top + np.log(total))
    return np.nan
