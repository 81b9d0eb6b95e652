"""The generalized gamma of Prentice (1974), in the standardised log time w = (log x - mu) / sigma.

The log density of w is a constant less (exp(Q w) - 1 - Q w) / Q². Nothing here divides by a small Q, so all
values and derivatives keep their digits as it passes through 0, where the law is the lognormal.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln

from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.polynomial_math import polynomial
from gexp_jax.numerics.incomplete import DEPTH, log_integral_of_fall
from gexp_jax.numerics.special import exprel, exprel_slope, log1mexp

# Stirling's series for log gamma, in odd powers of Q². From a shape of 10, the next term is below 1e-17.
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400]
_STIRLING_WITHIN = 0.1
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
_NEARLY_NORMAL = 1e-3  # for a smaller Q, the nodes of a tail's integral are placed as for this one


def _bend(q: Array, w: Array) -> Array:
    """(exp(q w) - 1 - q w) / q², which is w² / 2 at q = 0."""
    return w * w * (exprel(q * w) - exprel_slope(q * w))


def _log_peak(q: Array) -> Array:
    """The log density at w = 0."""
    square = q * q
    is_small = square < _STIRLING_WITHIN
    shape = 1 / jnp.where(is_small, 1.0, square)
    closed = (shape - 0.5) * jnp.log(shape) - shape - gammaln(shape)
    return jnp.where(is_small, -_HALF_LOG_TWO_PI - square * polynomial(square * square, _STIRLING), closed)


def _log_tail_over_density(q: Array, w: Array, is_upper: Array) -> Array:
    """The integral of the density from w outwards, by the rule of `log_gamma_tails` in the units of w."""
    side, size = jnp.where(is_upper, 1.0, -1.0), jnp.maximum(jnp.abs(q), _NEARLY_NORMAL)
    slope, curvature = w * exprel(q * w), jnp.exp(q * w)
    # How far it is until a parabola with this slope and curvature has fallen by the depth.
    spread = jnp.hypot(slope, jnp.sqrt(2 * DEPTH * curvature))
    parabola = 2 * DEPTH / (jnp.abs(slope) + spread)
    # On one side the fall steepens without end, and on the other it tends to a straight line.
    steep = jnp.minimum(parabola, jnp.log1p(1.2 * DEPTH * size**2 / curvature + parabola * size) / size)
    straight = (DEPTH * size**2 + curvature) / size
    gentle = jnp.minimum(straight, jnp.where(parabola * size < 1, 1.3 * parabola, jnp.inf))
    reach = jnp.where(side * q > _NEARLY_NORMAL, steep, gentle)
    width = 1 / jnp.maximum(jnp.abs(slope) + jnp.sqrt(curvature), size)

    def fall(s: Array) -> Array:
        return (side * slope)[..., None] * s + curvature[..., None] * _bend((side * q)[..., None], s)

    return log_integral_of_fall(fall, width, reach)


class PrenticeAtTime:
    """The law's functions at one time. Only the smaller tail is integrated."""

    def __init__(self, x: Array, mu: Array, sigma: Array, q: Array) -> None:
        q, w = jnp.broadcast_arrays(q, (jnp.log(x) - mu) / sigma)
        self._has_overflowed = q * w > 0.99 * math.log(jnp.finfo(w.dtype).max)
        self._q, self._w = q, jnp.where(self._has_overflowed, 0, w)
        self._log_stretch = jnp.log(sigma) + jnp.log(x)
        # With a large Q, the mass stays on the gentle side until well past the mode.
        is_past_middle = q * w > jnp.log(jnp.maximum(q * q, 1))
        self._is_upper = jnp.where(abs(q) > 1, is_past_middle == (q > 0), w > 0)

    def _log_density_of_w(self) -> Array:
        return jnp.where(self._has_overflowed, -jnp.inf, _log_peak(self._q) - _bend(self._q, self._w))

    def logpdf(self) -> Array:
        return self._log_density_of_w() - self._log_stretch

    def _log_ratio(self) -> Array:
        """The log of the smaller tail over the density of w."""
        return _log_tail_over_density(self._q, self._w, self._is_upper)

    def log_tail(self, *, upper: bool) -> Array:
        log_ratio = self._log_ratio()
        smaller = self._log_density_of_w() + log_ratio
        return jnp.where(self._is_upper == upper, smaller, log1mexp(-smaller))

    def log_hazard(self, *, upper: bool) -> Array:
        """The log of the density over a tail. It is not their difference, which would cancel far out."""
        log_ratio = self._log_ratio()
        of_smaller = jnp.where(self._has_overflowed, jnp.inf, -log_ratio)
        of_larger = self._log_density_of_w() - log1mexp(-self._log_density_of_w() - log_ratio)
        return jnp.where(self._is_upper == upper, of_smaller, of_larger) - self._log_stretch
