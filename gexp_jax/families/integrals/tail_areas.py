"""The log CDF and log survival of a family that is given only by its density.

The tail that falls away from x is integrated over the support's coordinate. The nodes do not depend on the
parameters as far as autodiff can see, so derivatives of any order are taken under the integral sign.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.rules import decaying_half_line
from gexp_jax.numerics.special import log1mexp

_SCALES = 2.0 ** np.arange(-30, 12)  # the distances at which the density is probed, on each side
_SLOPE_PROBE = 17  # the scale 2^-13, over which it is judged which way the density falls
_FURTHER = 2.0 ** np.arange(-3, 6, 0.25) - 2.0**-3  # distances beyond the last node
_NEGLIGIBLE = 100  # how far below its first value a log density adds nothing
_ROUNDING = 1e-6  # a relative rise of a log density that shows no second mode
_STEP = 1 / 32  # of the trapezoidal rule

LogDensities = Callable[[Array], Array]


class _Descent(NamedTuple):
    """The tail that falls away from the coordinate `start`."""

    start: Array
    side: Array  # -1 for the lower tail, and 1 for the upper
    scale: Array  # the distance in which the density falls by a factor of e
    probes: Array  # the log density at the start, and then at the `_SCALES` below and above it
    edge: float  # the largest coordinate that floating point holds

    @property
    def log_height(self) -> Array:
        return self.probes[0]


def _descent_from(density: LogDensities, start: Array) -> _Descent:
    edge = 0.99 * math.log(jnp.finfo(start.dtype).max)
    places = jnp.clip(start + np.concatenate([[0], -_SCALES, _SCALES]), -edge, edge)
    probes = lax.stop_gradient(density(places))
    has_dropped = ~(probes[1:] > probes[0] - 1).reshape(2, -1)
    reach = jnp.min(jnp.where(has_dropped, _SCALES, 2 * _SCALES[-1]), axis=1)
    is_rising = probes[1 + _SLOPE_PROBE] < probes[1 + len(_SCALES) + _SLOPE_PROBE]
    side = jnp.where(is_rising, -1.0, 1.0)
    return _Descent(start, side, jnp.where(side < 0, reach[0], reach[1]), probes, edge)


def _terms(density: LogDensities, tail: _Descent) -> Array:
    """The terms of the rule, in units of the tail's scale and of the density at its start."""
    side, edge = tail.side, tail.edge
    nodes, weights = decaying_half_line(_STEP)
    t = tail.start + side * tail.scale * nodes
    inside = jnp.concatenate([jnp.clip(t, -edge, edge), side * np.array([edge - 1, edge])])
    # Negligible nodes move to the start, since an overflow there would turn every derivative into NaN.
    matters = lax.stop_gradient(density(inside)) > tail.log_height - _NEGLIGIBLE
    values = density(jnp.where(matters, inside, tail.start))
    # Beyond floating point the tail goes on as the power law that it has reached.
    slope = jnp.where(matters[-1] & matters[-2], values[-1] - values[-2], -1.0)
    values = values[:-2] + slope * jnp.maximum(side * t - edge, 0)
    return weights * jnp.where(matters[:-2], jnp.exp(values - tail.log_height), 0)


def _has_converged(terms: Array, total: Array, tail: _Descent) -> Array:
    """Halving the step squares the error, so a rule on every other node that is right to 1e-4 leaves 1e-8."""
    eps = jnp.finfo(tail.start.dtype).eps
    return jnp.abs(2 * terms[::2].sum() - total) < (eps**0.25 + 100 * eps * jnp.abs(tail.log_height)) * total


def _has_further_mode(density: LogDensities, tail: _Descent) -> Array:
    """Whether the density rises again beyond the reach of the rule."""
    nodes, _ = decaying_half_line(_STEP)
    onward = jnp.concatenate([tail.scale * nodes[-12::4], tail.scale * nodes[-1] + _FURTHER])
    beyond = lax.stop_gradient(density(jnp.clip(tail.start + tail.side * onward, -tail.edge, tail.edge)))
    rises = jnp.diff(beyond) > _ROUNDING * (1 + jnp.abs(beyond[1:]))
    return (rises & jnp.isfinite(beyond[1:])).any()


def log_tails(log_density: Callable[[Array], Array], here: Array) -> tuple[Array, Array]:
    """(log F, log S) at a coordinate, or NaN where the rule fails its own checks, as beside a second mode."""
    density = jax.vmap(log_density)
    tail = _descent_from(density, here)
    terms = _terms(density, tail)
    total = terms.sum()
    trusted = _has_converged(terms, total, tail) & ~_has_further_mode(density, tail)
    log_area = jnp.log(total * tail.scale) + tail.log_height + jnp.where(trusted, 0, jnp.nan)
    # Where there is no density, the tail on that side of the origin is taken to be empty.
    log_area = jnp.where(tail.log_height == -jnp.inf, -jnp.inf, log_area)
    log_rest = log1mexp(-log_area)
    is_lower = jnp.where(tail.log_height == -jnp.inf, here < 0, tail.side < 0)
    return jnp.where(is_lower, log_area, log_rest), jnp.where(is_lower, log_rest, log_area)
