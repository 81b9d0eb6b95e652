"""The range of a parameter, and its map to a coordinate without bounds.

The coordinate is the parameter itself on the real line, a logarithm on a half-line, and a logit on a bounded
interval.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.errors import SpecificationError
from gexp_jax.numerics.arrays import Array, Flags, Real
from gexp_jax.numerics.pytree import array_module

CLEAR_OF_END = 3.0
"""Further than this towards a closed end, a coordinate's gradient is too small to bring it back."""

# Beside an end other than 0, the distance eps^0.83 is still some hundreds of roundings in float64.
_POWER_OF_SMALLEST_DISTANCE = 0.83
# The largest float to this power leaves room to multiply the parameter by a time or by another parameter.
_POWER_OF_LARGEST_VALUE = 0.85


def _between(lower: Real, upper: Real, u: Array) -> Array:
    """The point whose logit is `u`. It is measured from the nearer end, so that both are reached exactly."""
    width = upper - lower
    from_lower, from_upper = (width * _logistic(side * u) for side in (1, -1))
    return array_module(u, width).where(u > 0, upper - from_upper, lower + from_lower)[()]


def _logistic(u: Array) -> Array:
    if array_module(u) is jnp:
        return lax.logistic(u)
    return np.exp(-np.logaddexp(0, -u))


def _log_of_largest_value() -> float:
    return _POWER_OF_LARGEST_VALUE * math.log(jnp.finfo(jnp.result_type(float)).max)


def _reach_towards(end: float, is_closed: bool) -> float:
    """How far the coordinate may go towards a finite end. Floats are finest beside an open end at 0."""
    if end == 0 and not is_closed:
        return _log_of_largest_value()
    return _reach_within_rounding()


def _reach_within_rounding() -> float:
    return -_POWER_OF_SMALLEST_DISTANCE * math.log(jnp.finfo(jnp.result_type(float)).eps)


@dataclass(frozen=True)
class Constraint:
    """The range of a parameter. Use `real`, `positive`, `nonnegative`, `unit_interval` or `interval`."""

    lower: float
    upper: float
    closed_lower: bool = False
    closed_upper: bool = False

    @property
    def arguments(self) -> tuple[float | bool, ...]:
        """The arguments that build this range again.

        Stored runs hold digests of these. The first releases had no `closed_upper`, so it is left out
        unless it is set.
        """
        given = self.lower, self.upper, self.closed_lower
        if self.closed_upper:
            return (*given, True)
        return given

    @property
    def resting_ends(self) -> tuple[bool, bool]:
        """Whether a search for the maximum may stop on the lower end, and whether on the upper."""
        return self.closed_lower, self.closed_upper

    @property
    def ends(self) -> tuple[Real, Real]:
        """The values that the parameter tends to as its coordinate goes to -inf and to inf."""
        return self.lower, self.upper

    @property
    def is_real(self) -> bool:
        return math.isinf(self.lower) and math.isinf(self.upper)

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.lower) and math.isfinite(self.upper)

    @property
    def limits(self) -> tuple[float, float]:
        """The coordinates beyond which floating point no longer resolves the parameter."""
        if self.is_real:
            largest = math.exp(_log_of_largest_value() / 4)  # so that its fourth power is still a float
            return -largest, largest
        if self.is_bounded:
            return -_reach_within_rounding(), _reach_within_rounding()
        if math.isinf(self.lower):
            return -_log_of_largest_value(), _reach_towards(self.upper, self.closed_upper)
        return -_reach_towards(self.lower, self.closed_lower), _log_of_largest_value()

    def constrain(self, u: Array) -> Array:
        """The parameter at an unconstrained coordinate; an increasing function."""
        if self.is_real:
            return u
        if self.is_bounded and self.closed_upper:
            return _between(self.lower, self.upper, u)
        if self.is_bounded:
            return self.lower + (self.upper - self.lower) * _logistic(u)
        xp = array_module(u)
        if math.isinf(self.lower):
            return self.upper - xp.exp(-u)
        return self.lower + xp.exp(u)

    def unconstrain(self, value: Array) -> Array:
        """The coordinate of a parameter: itself, its logarithm or its logit."""
        if self.is_real:
            return value
        xp = array_module(value)
        from_lower: Any = 0.0
        from_upper: Any = 0.0
        with np.errstate(all="ignore"):
            if math.isfinite(self.lower):
                from_lower = xp.log(value - self.lower)
            if math.isfinite(self.upper):
                from_upper = xp.log(self.upper - value)
            return from_lower - from_upper

    def log_jacobian(self, u: Array) -> Array:
        """The logarithm of d parameter / d coordinate."""
        xp = array_module(u)
        if self.is_real:
            return xp.zeros_like(u)
        if self.is_bounded:
            return math.log(self.upper - self.lower) - xp.logaddexp(0.0, u) - xp.logaddexp(0.0, -u)
        if math.isinf(self.lower):
            return -u
        return u

    def contains(self, value: Real) -> Flags:
        """Whether each value lies in the range."""
        return self._is_above_lower(value) & self._is_below_upper(value)  # type: ignore[return-value]

    def _is_above_lower(self, value: Real) -> Flags | bool:
        if self.closed_lower:
            return value >= self.lower
        return value > self.lower

    def _is_below_upper(self, value: Real) -> Flags | bool:
        if self.closed_upper:
            return value <= self.upper
        return value < self.upper

    def __repr__(self) -> str:
        opening, closing = "(", ")"
        if self.closed_lower:
            opening = "["
        if self.closed_upper:
            closing = "]"
        return f"{opening}{self.lower:g}, {self.upper:g}{closing}"


def interval(
    lower: float, upper: float, *, closed_lower: bool = False, closed_upper: bool = False
) -> Constraint:
    """The range of a parameter, from `lower` to `upper`.

    Parameters
    ----------
    lower : float
        It may be -inf.
    upper : float
        It may be inf.
    closed_lower : bool
        Whether `lower` belongs to the range, so that a maximum there is a `boundary` fit.
    closed_upper : bool
        The same for `upper`.

    Returns
    -------
    constraint

    Examples
    --------
    >>> gx.Family.from_cdf("(1 - exp(-x)) (1 + t exp(-x))", t=gx.interval(-1, 1)).parameters
    ('t',)
    >>> gx.interval(-1, 1, closed_lower=True, closed_upper=True)
    [-1, 1]
    """
    closed_at_infinity = (closed_lower and math.isinf(lower)) or (closed_upper and math.isinf(upper))
    if not lower < upper or closed_at_infinity:
        raise SpecificationError(f"({lower}, {upper}) is no interval: give lower < upper, finite if closed.")
    return Constraint(float(lower), float(upper), closed_lower, closed_upper)


real = interval(-math.inf, math.inf)
positive = interval(0, math.inf)
nonnegative = interval(0, math.inf, closed_lower=True)
unit_interval = interval(0, 1, closed_lower=True)


@dataclass(frozen=True, eq=False, repr=False)
class BelowEdge(Constraint):
    """The range of a threshold, which ends at `edge`, the smallest observation.

    A batch has one edge for each sample.
    """

    closed_upper: bool = True
    edge: Array = field(kw_only=True)

    @property
    def is_real(self) -> bool:
        return False

    @property
    def resting_ends(self) -> tuple[bool, bool]:
        """The likelihood may be unbounded at the edge, so only the search judges a maximum there."""
        return self.closed_lower, False

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.lower)

    @property
    def ends(self) -> tuple[Real, Real]:
        return self.lower, self.edge

    @property
    def limits(self) -> tuple[float, float]:
        return unit_interval.limits

    @property
    def _size_of_edge(self) -> Array:
        """The scale of the distance below the edge, if there is no lower end."""
        return array_module(self.edge).abs(self.edge)

    def constrain(self, u: Array) -> Array:
        if self.is_bounded:
            return _between(self.lower, self.edge, u)
        return self.edge - self._size_of_edge * array_module(u, self.edge).exp(-u)

    def unconstrain(self, value: Array) -> Array:
        if self.is_bounded:
            return jnp.log(value - self.lower) - jnp.log(self.edge - value)
        return jnp.log(self._size_of_edge) - jnp.log(self.edge - value)

    def log_jacobian(self, u: Array) -> Array:
        xp = array_module(u, self.edge)
        if not self.is_bounded:
            return xp.log(self._size_of_edge) - u
        return xp.log(self.edge - self.lower) + unit_interval.log_jacobian(u)


@dataclass(frozen=True, eq=False, repr=False)
class AboveEdge(Constraint):
    """The range of the upper end of a support, which starts at `edge`, the largest observation."""

    edge: Array = field(kw_only=True)

    @property
    def is_real(self) -> bool:
        return False

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.upper)

    @property
    def ends(self) -> tuple[Real, Real]:
        return self.edge, self.upper

    @property
    def limits(self) -> tuple[float, float]:
        if self.is_bounded:
            return unit_interval.limits
        return nonnegative.limits

    @property
    def _standardised(self) -> tuple[Constraint, Array]:
        """The range of (parameter - edge) / scale, and that scale."""
        if self.is_bounded:
            return unit_interval, self.upper - self.edge
        return positive, self.edge

    def constrain(self, u: Array) -> Array:
        if self.closed_upper:
            return _between(self.edge, self.upper, u)
        standard, scale = self._standardised
        return self.edge + scale * standard.constrain(u)

    def unconstrain(self, value: Array) -> Array:
        standard, scale = self._standardised
        return standard.unconstrain((value - self.edge) / scale)

    def log_jacobian(self, u: Array) -> Array:
        standard, scale = self._standardised
        return array_module(scale).log(scale) + standard.log_jacobian(u)
