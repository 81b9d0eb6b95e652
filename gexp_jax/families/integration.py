"""Integrals against a density, over log time, that know when they are infinite and when they are wrong.

The line is cut at the integrand's peak, and each half gets a double-exponential rule (Takahasi and Mori,
1974) stretched to its own width. Autodiff sees the nodes as constants, so derivatives of any order are
taken under the integral sign. The density's own mass is integrated too: if it is not 1, something was missed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.families.landscape import SIDES, Curve, Ladder, Tails, finite, ladder_of, over, summit, tails_of
from gexp_jax.numerics.pytree import Array

LogDensity = Callable[[Array, Any], Array]
"""The log density of log time, at a log time and some arguments."""
Tilt = Callable[[Array, Array, Any], Array]
"""The log integrand, from the log time, the log density there and the arguments; elementwise."""

_PROBES = 4.0 ** np.arange(-15, 6)
_DEPTH = 45.0  # how far below its peak a log integrand stops mattering
_FIRST = -3.5


class Accuracy(NamedTuple):
    """The nodes on each side of the peak, and the relative error allowed to the rule with half of them."""

    nodes: int
    tolerance: float


class Integral(NamedTuple):
    """An integral as exp(`shift`) times the sum of `terms`, one for each log time in `nodes`."""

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
        verdict = jnp.where(self.diverges, jnp.inf, jnp.where(self.trusted, 0, jnp.nan))
        return jnp.where(self.diverges, jnp.inf, jnp.log(self.terms.sum()) + self.shift + verdict)


class _Placement(NamedTuple):
    peak: Array
    top: Array
    nodes: Array
    weights: Array
    matters: Array
    tails: Tails
    total: Array
    rule_error: Array
    tail_error: Array


def halving_error(terms: Array) -> Array:
    """How far the sum moves when every other node is left out."""
    return abs(terms[:, ::2].sum(1) - terms[:, 1::2].sum(1)).sum()


def _overshoot(tails: Tails, points: Array) -> Array:
    """How far points lie beyond the edge of a power tail."""
    beyond = SIDES[:, None] * (points - tails.edge[:, None])
    return jnp.where(tails.is_power[:, None], jnp.maximum(beyond, 0), 0)


def _continued(curve: Curve, tails: Tails, points: Array) -> Array:
    beyond = _overshoot(tails, points)
    line = tails.height[:, None] + tails.slope[:, None] * beyond
    return finite(jnp.where(beyond > 0, line, over(curve, points)))


def _place(curve: Curve, ladder: Ladder, values: Array, count: int) -> _Placement:
    tails = tails_of(ladder, values)
    peak, top = summit(curve, ladder.in_order(ladder.points), ladder.in_order(values))
    probes = _continued(curve, tails, peak + SIDES[:, None] * _PROBES[None]) - top
    near = jnp.min(jnp.where(probes < -1, _PROBES[None], _PROBES[-1]), axis=1) / 4
    near = jnp.minimum(near, jnp.sqrt(near.prod()))
    far = 4 * jnp.max(jnp.where(probes > -_DEPTH, _PROBES[None], _PROBES[0]), axis=1)
    slow = tails.is_power & (tails.slope < 0) & (tails.height > top - _DEPTH)
    far = jnp.where(slow, abs(tails.edge - peak) - _DEPTH / tails.slope, far)

    step = (jnp.log(jnp.maximum(far / near, 8))[:, None] + 0.2 - _FIRST) / (count - 1)
    u = _FIRST + step * np.arange(count)[None]
    offsets = near[:, None] * jnp.exp(u - jnp.exp(-u))
    nodes, weights = peak + SIDES[:, None] * offsets, step * offsets * (1 + jnp.exp(-u))
    heights = _continued(curve, tails, nodes) - top
    terms = weights * jnp.exp(heights)
    total = terms.sum()

    # A function that fails while the integrand still matters has overflowed, unless the support ends there.
    cut = (heights[:, :-1] > -30) & (heights[:, 1:] == -jnp.inf)
    overflowed = cut.any() & (abs(peak - ladder.centre) > 1e-6) | (cut & (offsets[:, 1:] > 1e-6)).any()
    share = jnp.exp(tails.height - top) / abs(tails.slope) / total
    slope_error = (abs(tails.bend) + tails.rounding) / abs(tails.slope)
    tail_error = jnp.where(slow, share * slope_error, 0).sum() + jnp.where(overflowed, jnp.inf, 0)
    rule_error = (halving_error(terms) + terms[:, -1].sum()) / total
    return _Placement(peak, top, nodes, weights, heights > -2 * _DEPTH, tails, total, rule_error, tail_error)


def integrate(log_density: LogDensity, tilt: Tilt, arguments: Any, accuracy: Accuracy) -> Integral:
    """The integral of exp(tilt) over log time. It can be differentiated in `arguments`."""
    frozen = lax.stop_gradient(arguments)
    ladder = ladder_of(lambda t: log_density(t, frozen))

    def place(tilted: Array) -> _Placement:
        choose = lambda t, density: jnp.where(tilted, tilt(t, density, frozen), density)
        values = finite(choose(ladder.points, ladder.density))
        return _place(lambda t: choose(t, log_density(t, frozen)), ladder, values, accuracy.nodes)

    both = jax.vmap(place)(np.array([False, True]))
    mass, own = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in range(2))
    tolerance = max(accuracy.tolerance, 1e3 * float(jnp.finfo(own.top.dtype).eps))
    whole = (abs(jnp.log(mass.total) + mass.top) <= tolerance + mass.tail_error) | (
        mass.tail_error == jnp.inf
    )

    # Nodes that do not matter move to the peak, since an overflow there would make every derivative NaN.
    tails, beyond = own.tails, _overshoot(own.tails, own.nodes)
    inside = jnp.where(beyond > 0, tails.edge[:, None], own.nodes)
    ends = jnp.where((own.matters & (beyond > 0)).any(1)[:, None], jnp.stack([tails.inner, tails.edge], 1), own.peak)  # fmt: skip
    points = jnp.concatenate([jnp.where(own.matters, inside, own.peak), ends], axis=1)
    values = tilt(points, over(lambda t: log_density(t, arguments), points), arguments)
    slope = (values[:, -1] - values[:, -2]) / jnp.maximum(abs(ends[:, 1] - ends[:, 0]), 1e-30)
    values = values[:, :-2] + slope[:, None] * beyond
    terms = jnp.where(own.matters, own.weights * jnp.exp(values - own.top), 0)
    trusted = whole & (own.rule_error + own.tail_error < tolerance)
    nodes = jnp.where(own.matters, own.nodes, own.peak)
    return Integral(nodes, values, terms, own.top, trusted, whole & tails.diverges, ladder)
