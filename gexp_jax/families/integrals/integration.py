"""Integrals against a density, over log time, that know when they are infinite and when they are wrong.

Adaptive panels cover the range of floating point, and a power tail is continued beyond it. The density's
own mass is integrated on the same nodes: if it is not 1, something was missed. Autodiff sees the nodes as
constants, so derivatives are taken under the integral sign.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.families.integrals.density_survey import (
    FAR,
    SIDES,
    Curve,
    Ladder,
    Tails,
    finite,
    ladder_of,
    log_time_limit,
    over,
    summit,
    tails_of,
)
from gexp_jax.families.integrals.panels import Integrands, Panels, adapt, nodes_in, weights_in
from gexp_jax.numerics.arrays import Array

LogDensity = Callable[[Array, Any], Array]
"""The log density of log time, at a log time and some arguments."""
Tilt = Callable[[Array, Array, Any], Array]
"""The log integrand, from the log time, the log density there and the arguments; elementwise."""

_DEPTH = 45.0  # how far below its peak a log integrand stops mattering
_LOSS = -27  # relative to its peak, a log integrand that is cut off above this spoils the twelfth digit
_OUTGROWS = 4  # a log integrand this far above the log density depends on a tail that the mass does not
_TAIL_NODES, _TAIL_WEIGHTS = np.polynomial.laguerre.laggauss(4)


class Accuracy(NamedTuple):
    """The most panels, the estimated relative error aimed at, and the largest that is accepted."""

    panels: int
    target: float
    tolerance: float


class Integral(NamedTuple):
    """An integral as exp(`shift`) times the sum of `terms`, one for each log time in `nodes`.

    It is `trusted` if it has passed its checks.
    """

    nodes: Array
    log_integrand: Array
    terms: Array
    shift: Array
    trusted: Array
    diverges: Array
    ladder: Ladder

    @property
    def log_value(self) -> Array:
        """The logarithm of the integral: inf if it diverges, and NaN if it fails its checks."""
        checked = (jnp.log(self.terms.sum()) + self.shift) * jnp.where(self.trusted, 1, jnp.nan)
        return jnp.where(self.diverges, jnp.inf, checked)


class _Outline(NamedTuple):
    """Where the density and the integrand peak, and how they go on. A top is the log of a peak's height."""

    ladder: Ladder
    mass_tails: Tails
    mass_top: Array
    tails: Tails
    top: Array
    peak: Array  # of the integrand
    width: Array  # of the density's peak
    breaks: Array  # the ends of the first panels

    def stretched(self, v: Array) -> tuple[Array, Array]:
        """The log time peak + width sinh(v), and its slope. The panels lie along v."""
        grown = jnp.exp(v)
        return self.peak + self.width * (grown - 1 / grown) / 2, self.width * (grown + 1 / grown) / 2


class _PanelNodes(NamedTuple):
    """The nodes of the panels, in log time."""

    nodes: Array
    spacings: Array  # the weights in v
    stretch: Array  # d log time / d v
    logs: Array  # (2, nodes): the log density and the log integrand, each less its top


class _Continuation(NamedTuple):
    """The power tails beyond the edges of floating point."""

    matters: Array  # for each side
    integral: Array
    error: Array


def _breaks(ladder: Ladder, relative: Array, is_power: Array, peak: Array) -> tuple[Array, Array]:
    """The density's width, and the first panels' ends in asinh((log time - peak) / width)."""
    distance = jnp.abs(ladder.points - ladder.centre)
    width = jnp.min(jnp.where(ladder.density < ladder.density[0, 0] - 1, distance, 2.0)) / 2
    reach = 2 * jnp.max(jnp.where(relative > -_DEPTH, distance, distance[:, 1:2] / 2), axis=1)
    reach = jnp.maximum(reach, 2 * SIDES * (peak - ladder.centre))
    reach = jnp.minimum(reach, jnp.where(is_power, ladder.outermost(distance)[:, 2], distance[:, -1]))
    outermost = jnp.arcsinh((ladder.centre + SIDES * reach - peak) / width)
    ends = outermost[:, None] * np.linspace(0.25, 1, 4)[None]
    inner = jnp.array([0, jnp.arcsinh((ladder.centre - peak) / width)])
    return width, jnp.sort(jnp.concatenate([ends.ravel(), inner]))


def _outline(density: Curve, tilt: Callable[[Array, Array], Array]) -> _Outline:
    ladder = ladder_of(density)
    rungs = finite(tilt(ladder.points, ladder.density))
    mass_tails, tails = tails_of(ladder, ladder.density), tails_of(ladder, rungs)
    mass_top = ladder.density.max()
    peak, top = summit(lambda t: tilt(t, density(t)), ladder.in_order(ladder.points), ladder.in_order(rungs))
    relative = jnp.maximum(ladder.density - mass_top, rungs - top)
    width, breaks = _breaks(ladder, relative, mass_tails.is_power, peak)
    return _Outline(ladder, mass_tails, mass_top, tails, top, peak, width, breaks)


def _rule_of(panels: Panels, outline: _Outline) -> _PanelNodes:
    spacings = weights_in(panels.bounds).ravel()
    nodes, stretch = outline.stretched(nodes_in(panels.bounds).ravel())
    logs = jnp.where(spacings[None] > 0, panels.notes.reshape(2, -1), -jnp.inf)
    return _PanelNodes(nodes, spacings, stretch, logs)


def _beyond(tails: Tails, top: Array) -> _Continuation:
    matters = tails.is_power & (tails.slope < 0) & (tails.height > top - _DEPTH)
    integral = jnp.where(matters, jnp.exp(tails.height - top) / -tails.slope, 0)
    error = jnp.where(matters, integral * (jnp.abs(tails.bend) + tails.rounding) / -tails.slope, 0)
    return _Continuation(matters, integral.sum(), error.sum())


def _cut_short(rule: _PanelNodes, outline: _Outline) -> tuple[Array, Array]:
    """Whether the mass, and the integrand, still matter where the density's formula gives out.

    Near the peak that is the end of the support, for which the mass vouches. Elsewhere it is an overflow.
    """
    is_power = jnp.stack([outline.mass_tails.is_power, outline.tails.is_power])
    centre = outline.ladder.centre
    outwards = jnp.where(rule.logs[:1] > -jnp.inf, SIDES[:, None] * rule.nodes[None], -jnp.inf)
    density, integrand = rule.logs[:, jnp.argmax(outwards, axis=1)]
    is_far = outwards.max(1) > jnp.minimum(SIDES * centre + FAR, log_time_limit() - FAR)
    is_lost = (integrand > _LOSS) & (is_far | (integrand > density + _OUTGROWS))
    return jnp.any(~is_power[0] & is_far & (density > _LOSS)), jnp.any(~is_power[1] & is_lost)


def _nodes_values_and_weights(
    log_integrand: Curve, rule: _PanelNodes, outline: _Outline, continues: Array
) -> tuple[Array, Array, Array]:
    """The rule once more, for an integrand that can be differentiated.

    A power tail that `continues` gets nodes of its own, on the straight line through its last two rungs.
    """
    tails, peak = outline.tails, outline.peak
    # Nodes that do not matter move to the peak, since an overflow there would make every derivative NaN.
    matters = (rule.logs.max(0) > -2 * _DEPTH) & (rule.logs[1] > -jnp.inf)
    nodes = jnp.where(matters, rule.nodes, peak)
    ends = jnp.where(continues[None], jnp.stack([tails.inner, tails.edge]), peak)
    values = log_integrand(jnp.concatenate([nodes, ends.ravel()]))
    inner, edge = values[-4:].reshape(2, 2, 1)
    length = jnp.where(continues, -1 / tails.slope, 0)[:, None]
    onward = length * _TAIL_NODES[None]
    outer = edge + (edge - inner) * onward / jnp.where(continues, jnp.abs(ends[1] - ends[0]), 1)[:, None]

    def join(body: Array, in_tails: Array) -> Array:
        return jnp.concatenate([body, in_tails.ravel()])

    values = join(values[:-4], outer)
    weights = join(
        matters * rule.spacings * rule.stretch, length * (_TAIL_WEIGHTS * np.exp(_TAIL_NODES))[None]
    )
    return join(nodes, ends[1][:, None] + SIDES[:, None] * onward), values, weights


def integrate(log_density: LogDensity, tilt: Tilt, arguments: Any, accuracy: Accuracy) -> Integral:
    """The integral of exp(tilt) over log time. It can be differentiated in `arguments`."""
    frozen = lax.stop_gradient(arguments)

    def density(t: Array) -> Array:
        return log_density(t, frozen)

    outline = _outline(density, lambda t, values: tilt(t, values, frozen))

    def mass_and_integrand(v: Array) -> Integrands:
        t, stretch = outline.stretched(v)
        values = over(density, t)
        logs = finite(jnp.stack([values - outline.mass_top, tilt(t, values, frozen) - outline.top]))
        return Integrands(logs, stretch[None], notes=logs)

    panels = adapt(mass_and_integrand, outline.breaks, accuracy.panels, accuracy.target)
    measures = panels.in_units_of(jnp.zeros(2))
    rule = _rule_of(panels, outline)
    is_mass_lost, is_lost = _cut_short(rule, outline)
    mass_beyond = _beyond(outline.mass_tails, outline.mass_top)
    beyond = _beyond(outline.tails, outline.top)

    tolerance = max(accuracy.tolerance, 1e3 * float(jnp.finfo(outline.top.dtype).eps))
    mass, total = measures.sums.sum(1) + jnp.stack([mass_beyond.integral, beyond.integral])
    log_mass = jnp.log(mass) + outline.mass_top
    has_all_mass = (jnp.abs(log_mass) < tolerance + mass_beyond.error / mass) | (
        is_mass_lost & (log_mass < 0)
    )
    trusted = has_all_mass & ~is_lost & (measures.errors[1].sum() + beyond.error < tolerance * total)

    def log_integrand(points: Array) -> Array:
        return tilt(points, over(lambda t: log_density(t, arguments), points), arguments)

    nodes, values, weights = _nodes_values_and_weights(log_integrand, rule, outline, beyond.matters)
    return Integral(
        nodes=nodes,
        log_integrand=values,
        terms=weights * jnp.exp(values - outline.top),
        shift=outline.top,
        trusted=trusted,
        diverges=has_all_mass & outline.tails.diverges,
        ladder=outline.ladder,
    )
