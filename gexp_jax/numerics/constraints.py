"""Ranges of parameters, and the unconstrained coordinates in which all methods work."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.errors import ParameterError, SpecificationError, suggest
from gexp_jax.numerics.pytree import Array, array_module, as_float, is_traced


@dataclass(frozen=True)
class Constraint:
    """The range of a parameter. Use `real`, `positive`, `nonnegative`, `unit_interval` or `interval`."""

    lower: float
    upper: float
    closed_lower: bool = False

    @property
    def is_real(self) -> bool:
        return math.isinf(self.lower) and math.isinf(self.upper)

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.lower) and math.isfinite(self.upper)

    @property
    def limits(self) -> tuple[float, float]:
        """The coordinates beyond which floating point no longer resolves the parameter."""
        floats = jnp.finfo(jnp.result_type(float))
        resolved, huge = -0.83 * math.log(floats.eps), 0.85 * math.log(floats.max)
        if self.is_real:
            return -math.exp(huge / 4), math.exp(huge / 4)
        if self.is_bounded:
            return -resolved, resolved
        if math.isinf(self.lower):
            return -huge, resolved if self.upper else huge
        return -resolved if self.lower or self.closed_lower else -huge, huge

    def constrain(self, u: Array) -> Array:
        """The parameter at an unconstrained coordinate; an increasing function."""
        if self.is_real:
            return u
        xp = array_module(u)
        if self.is_bounded:
            share = lax.logistic(u) if xp is jnp else np.exp(-np.logaddexp(0, -u))
            return self.lower + (self.upper - self.lower) * share
        return self.upper - xp.exp(-u) if math.isinf(self.lower) else self.lower + xp.exp(u)

    def unconstrain(self, value: Array) -> Array:
        """The coordinate of a parameter: itself, its logarithm or its logit."""
        if self.is_real:
            return value
        from_lower = jnp.log(value - self.lower) if math.isfinite(self.lower) else 0.0
        return from_lower - (jnp.log(self.upper - value) if math.isfinite(self.upper) else 0.0)

    def log_jacobian(self, u: Array) -> Array:
        """log of d parameter / d coordinate."""
        xp = array_module(u)
        if self.is_real:
            return xp.zeros_like(u)
        if self.is_bounded:
            return math.log(self.upper - self.lower) - xp.logaddexp(0.0, u) - xp.logaddexp(0.0, -u)
        return -u if math.isinf(self.lower) else u

    def contains(self, value: Array) -> Array:
        return ((value >= self.lower) if self.closed_lower else (value > self.lower)) & (value < self.upper)

    def __repr__(self) -> str:
        return f"{'[' if self.closed_lower else '('}{self.lower:g}, {self.upper:g})"


def interval(lower: float, upper: float, *, closed_lower: bool = False) -> Constraint:
    """The range from `lower` to `upper`. With `closed_lower`, a maximum at `lower` is a `boundary` fit."""
    if not lower < upper or (closed_lower and math.isinf(lower)):
        raise SpecificationError(f"({lower}, {upper}) is no interval: give lower < upper, finite if closed.")
    return Constraint(float(lower), float(upper), closed_lower)


real = interval(-math.inf, math.inf)
positive = interval(0, math.inf)
nonnegative = interval(0, math.inf, closed_lower=True)
unit_interval = interval(0, 1, closed_lower=True)


@dataclass(frozen=True)
class Space:
    """Named parameters, in order, with their constraints."""

    names: tuple[str, ...]
    constraints: tuple[Constraint, ...]

    @classmethod
    def of(cls, constraints: Mapping[str, Constraint]) -> "Space":
        for name, constraint in constraints.items():
            if not isinstance(constraint, Constraint):
                raise SpecificationError(
                    f"{name}={constraint!r} is no constraint. Write {name}=gx.positive, gx.real, "
                    "gx.unit_interval or gx.interval(a, b); to set a value, use .fix()."
                )
        return cls(tuple(constraints), tuple(constraints.values()))

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, name: str) -> Constraint:
        return self.constraints[self.index(name)]

    def index(self, name: str) -> int:
        if name not in self.names:
            raise ParameterError(f"There is no free parameter {name!r}. {suggest(name, self.names)}")
        return self.names.index(name)

    def items(self) -> list[tuple[str, Constraint]]:
        return list(zip(self.names, self.constraints))

    def without(self, names: Mapping[str, object] | Sequence[str]) -> "Space":
        return Space.of({name: constraint for name, constraint in self.items() if name not in names})

    def constrain(self, u: Sequence[Array]) -> dict[str, Array]:
        return {name: constraint.constrain(u[j]) for j, (name, constraint) in enumerate(self.items())}

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        coordinates = [constraint.unconstrain(as_float(values[name])) for name, constraint in self.items()]
        return jnp.stack(jnp.broadcast_arrays(*coordinates))

    def log_jacobian(self, u: Sequence[Array]) -> Array:
        return sum(constraint.log_jacobian(u[j]) for j, constraint in enumerate(self.constraints))

    def slopes(self, u: Sequence[Array]) -> Array:
        """d parameter / d coordinate, with the shape of `u`."""
        xp = array_module(u)
        return xp.stack([xp.exp(c.log_jacobian(u[j])) for j, c in enumerate(self.constraints)])

    def units(self, u: Array) -> Array:
        """The size of a large step in each coordinate. A real parameter has no scale but its own."""
        return jnp.stack([1 + abs(v) if c.is_real else jnp.ones_like(v) for v, c in zip(u, self.constraints)])

    def limits(self, u: Array) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest coordinates, shaped to broadcast against `u`."""
        lowest, highest = np.array([constraint.limits for constraint in self.constraints], u.dtype).T
        shape = (len(self),) + (1,) * (u.ndim - 1)
        return lowest.reshape(shape), highest.reshape(shape)

    def validate(self, values: Mapping[str, Array], *, complete: bool = True) -> dict[str, Array]:
        """The values as float arrays, once their names and, unless traced, their ranges are checked."""
        checked = {}
        for name, value in values.items():
            constraint = self[name]
            try:
                checked[name] = number = as_float(value)
            except (TypeError, ValueError):
                raise ParameterError(f"{name} = {value!r} is not a number.") from None
            if not is_traced(number) and not np.all(inside := constraint.contains(number)):
                outside = number[~inside].flat[0]
                raise ParameterError(
                    f"{name} = {outside:g} is outside its range: give a value in {constraint}."
                )
        if complete and (missing := [name for name in self.names if name not in values]):
            raise ParameterError(f"No value for {', '.join(missing)}: give all of {', '.join(self.names)}.")
        return checked
