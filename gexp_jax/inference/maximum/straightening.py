"""Coordinates that straighten a curved ridge, and that reach a closed end in a finite step."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from gexp_jax.model.likelihood import Likelihood
from gexp_jax.numerics import special
from gexp_jax.numerics.arrays import Array, Flags, Points, Real, Values
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.derivatives import Expand, Expansion, Wanted
from gexp_jax.numerics.constraints import unit_interval
from gexp_jax.numerics.linalg import dot
from gexp_jax.numerics.pytree import pytree
from gexp_jax.numerics.space import Space


def _end_at_hand(u: Array, closed_lower: bool, closed_upper: bool) -> Array:
    """A coordinate that is finite at each closed end, and there moves in step with the parameter."""
    if closed_lower and closed_upper:
        return unit_interval.constrain(u)
    if closed_upper:
        return -special.softplus(-u)
    if closed_lower:
        return special.softplus(u)
    return u


def _end_at_infinity(v: Array, closed_lower: bool, closed_upper: bool) -> Array:
    """The inverse of `_end_at_hand`."""
    if closed_lower and closed_upper:
        return jnp.log(v) - jnp.log1p(-v)
    if closed_upper:
        return v - special.log1mexp(-v)
    if closed_lower:
        return v + special.log1mexp(v)
    return v


def _with_moved(v: Points, maps: Mapping[int, Expansion]) -> Points:
    coordinates = list(v)
    for place, moved in maps.items():
        coordinates[place] = moved.value
    return jnp.stack(coordinates)


def _pulled_back(slopes: Points | Sequence[Values], maps: Mapping[int, Expansion]) -> list[Values]:
    """Slopes in the coordinates v, from slopes in the usual ones."""
    pulled = []
    for place, slope in enumerate(slopes):
        through_moved = dot([slopes[j] for j in maps], [moved.gradient[place] for moved in maps.values()])
        if place in maps:
            pulled.append(through_moved)
        else:
            pulled.append(through_moved + slope)
    return pulled


@dataclass(frozen=True)
class StraightSpace(Space):
    """It gives the limits of the coordinates v."""

    def _closed(self, v: Array) -> np.ndarray:
        """Which lower ends are closed, and which upper, shaped to broadcast against `v`."""
        return self.resting_ends.T.reshape((2, -1) + (1,) * (v.ndim - 1))

    def limits(self, u: Array, margin: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """A closed end is kept `margin` times as far off as floating point needs."""
        lowest, highest = super().limits(u)
        closed_lower, closed_upper = self._closed(u)
        top = closed_lower.astype(u.dtype)  # where `_end_at_hand` puts a closed upper end
        return (
            np.where(closed_lower, margin * np.exp(lowest), lowest),
            np.where(closed_upper, top - margin * np.exp(-highest), highest),
        )

    def on_edges(self, v: Points) -> Flags:
        """Which coordinates are on a closed end. A start on one comes back from u with rounding."""
        lowest, highest = self.limits(v, margin=2)
        closed_lower, closed_upper = self._closed(v)
        return (closed_lower & (v <= lowest)) | (closed_upper & (v >= highest))


@pytree
class Straightened:
    """A likelihood in coordinates v, in place of the usual u.

    A rate gives way to minus the log of the median, which stays put along a ridge while the rate runs away. A
    coordinate with a closed end gives way to one that reaches that end.
    """

    likelihood: Likelihood

    def __getattr__(self, name: str) -> Any:
        if name in ("data", "batched", "lanes", "size", "effort"):
            return getattr(self.likelihood, name)
        raise AttributeError(name)

    @property
    def space(self) -> StraightSpace:
        usual = self.likelihood.space
        return StraightSpace(usual.names, usual.constraints)

    def with_data(self, data: Any, *, batched: bool) -> "Straightened":
        return replace(self, likelihood=self.likelihood.with_data(data, batched=batched))

    @property
    def _rate(self) -> int | None:
        """The place of the rate, if the family has one and has ridges to straighten."""
        hints, names = self.likelihood.hints, self.likelihood.ranges.names
        if hints.rate in names and hints.limits:
            return names.index(hints.rate)
        return None

    @property
    def moved(self) -> list[int]:
        """The coordinates that are not the usual ones."""
        closed = np.flatnonzero(self.space.resting_ends.any(1)).tolist()
        if self._rate is None:
            return closed
        return [*closed, self._rate]

    def _offset(self, u: Sequence[Array]) -> Array:
        params = {**self.likelihood.model.fixed, **self.likelihood.ranges.constrain(u)}
        return jnp.log(self.likelihood.rate_for_unit_median(params))

    def _usual_coordinate(self, v: Sequence[Values], _: None, *, place: int) -> Values:
        u = [_end_at_infinity(x, *ends) for x, ends in zip(v, self.space.resting_ends)]
        if place == self._rate:
            return u[place] + self._offset(u)
        return u[place]

    def _maps(self, v: Points, order: int) -> dict[int, Expansion]:
        """The usual coordinates that have been `moved`, with their derivatives in v."""
        return {
            place: derivatives.expand(functools.partial(self._usual_coordinate, place=place), v, order)
            for place in self.moved
        }

    def to_usual(self, v: Points) -> Points:
        return _with_moved(v, self._maps(v, 0))

    def from_usual(self, u: Array) -> Array:
        v = [_end_at_hand(x, *ends) for x, ends in zip(u, self.space.resting_ends)]
        if self._rate is not None:
            v[self._rate] -= derivatives.expand(lambda x, _: self._offset(x), u, 0).value
        return jnp.stack(v)

    def start(self, given: Mapping[str, Real] | None = None) -> Points:
        """In the usual coordinates."""
        return self.likelihood.start(given)

    def expander(self, wanted: Wanted = Wanted.CHECKED) -> Expand:
        """For second derivatives only."""
        expand = self.likelihood.expander(wanted)

        def by_chain_rule(v: Points, order: int) -> Expansion:
            maps = self._maps(v, 2)
            u = _with_moved(v, maps)
            value, gradient, hessian, _ = expand(u, 2)
            half_way = [_pulled_back(row, maps) for row in hessian]
            in_v = jnp.stack([jnp.stack(_pulled_back(column, maps)) for column in zip(*half_way)])
            in_v += sum(gradient[place] * moved.hessian for place, moved in maps.items())
            if self._rate is not None:
                largest_rate = self.space.constraints[self._rate].limits[1]
                value += jnp.where(abs(u[self._rate]) < largest_rate, 0, jnp.nan)
            return Expansion(value, jnp.stack(_pulled_back(gradient, maps)), in_v)

        return by_chain_rule
