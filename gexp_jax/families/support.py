"""`Support`: the times at which a family has a density."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp

from gexp_jax.errors import SpecificationError
from gexp_jax.numerics import special
from gexp_jax.numerics.arguments import is_number
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.pytree import array_module

Params = Mapping[str, Real]
"""The value of each parameter, by name."""
Ends = tuple[float | str, float | str] | Constraint | None
"""A support as a user gives it."""
Value = TypeVar("Value")


class Support(NamedTuple):
    """The lowest and the highest time. Each is a number, or the name of a parameter.

    Integrals and searches run over the support's *coordinate*, which has no bounds. It is the log of the
    distance from the lower end or, if both ends are finite, the logit of the place between them.
    """

    lower: float | str = 0.0
    upper: float | str = math.inf

    @classmethod
    def checked(cls, given: object) -> "Support":
        """The support from a user's pair of ends."""
        if given is None:
            return cls()
        if not (isinstance(given, tuple | list) and len(given) == 2 and all(map(_is_end, given))):
            raise SpecificationError(
                f"support = {given!r}: give two ends, each a number or a parameter's name."
            )
        support = cls(*map(_read_end, given))
        lowest = _number_or(support.lower, 0)
        highest = _number_or(support.upper, math.inf)
        if support.lower == support.upper or not 0 <= lowest < highest:
            raise SpecificationError(
                f"support = {given!r}: lifetimes are positive, so give 0 <= lower < upper."
            )
        return support

    @property
    def is_usual(self) -> bool:
        """Whether it is (0, inf)."""
        return self == Support()

    @property
    def is_bounded(self) -> bool:
        return self.upper != math.inf

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(end for end in self if isinstance(end, str))

    def ends(self, params: Mapping[str, Value]) -> tuple[Value | float, Value | float]:
        return _value_of(self.lower, params), _value_of(self.upper, params)

    def time(self, t: Real, params: Params) -> Array:
        """The time at the coordinate t."""
        lower, upper = self.ends(params)
        xp = array_module(t, params)
        if self.is_usual:
            return xp.exp(t)
        if self.is_bounded:
            return lower + (upper - lower) / (1 + xp.exp(-t))
        return lower + xp.exp(t)

    def log_time(self, t: Array, params: Params) -> Array:
        """The log of the time at the coordinate t. It is right even where the time itself underflows."""
        if self.lower != 0:
            return jnp.log(self.time(t, params))
        if self.is_bounded:
            return jnp.log(_value_of(self.upper, params)) - special.softplus(-t)
        return t

    def log_slope(self, t: Array, params: Params) -> Array:
        """The log of d time / d coordinate."""
        if not self.is_bounded:
            return t
        lower, upper = self.ends(params)
        return jnp.log(upper - lower) - special.softplus(t) - special.softplus(-t)

    def coordinate(self, x: Real, params: Params) -> Array:
        """The coordinate of the time x."""
        lower, upper = self.ends(params)
        xp = array_module(x, params)
        from_lower = x
        if self.lower != 0:
            from_lower = x - lower
        log_from_lower, log_to_upper = xp.log(from_lower), 0
        if self.is_bounded:
            log_to_upper = xp.log(upper - x)
        return log_from_lower - log_to_upper

    def __repr__(self) -> str:
        return f"({_shown(self.lower)}, {_shown(self.upper)})"


def _is_end(value: object) -> bool:
    return is_number(value) or isinstance(value, str)


def _read_end(end: float | str) -> float | str:
    if end in ("inf", "∞"):
        return math.inf
    if isinstance(end, str):
        return end.strip()
    return float(end)


def _number_or(end: float | str, if_parameter: float) -> float:
    if isinstance(end, str):
        return if_parameter
    return end


def _value_of(end: float | str, params: Mapping[str, Value]) -> Value | float:
    if isinstance(end, str):
        return params[end]
    return end


def _shown(end: float | str) -> str:
    if isinstance(end, str):
        return end
    return f"{end:g}"
