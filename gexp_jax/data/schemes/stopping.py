"""Schemes in which the test stops, or units leave, at a set time or at a failure."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.order_statistics import log_uniform_order_statistics
from gexp_jax.data.schemes.plans import LifeTestPlan, plan
from gexp_jax.data.schemes.scheme import Exposure, Scheme, always, draw_lifetimes, quantiles_at
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.definition import Definition, Params
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.pytree import ArrayLike, is_traced


def _draw_failures(definition: Definition, params: Params, at_risk: np.ndarray, key: jax.Array) -> jax.Array:
    """Successive failure times, when `at_risk[i]` units are on test before each."""
    return quantiles_at(definition, params, log_uniform_order_statistics(key, at_risk))


def _stop_at(times: Array, n: int, stop: Real) -> dict[str, Rows]:
    """A test of n units that stops at this time. Any later `times` get the count 0."""
    failed = (times <= stop).astype(times.dtype)
    survivors = Rows(jnp.full(1, stop, times.dtype), n - failed.sum(keepdims=True))
    return {"exact": Rows(jnp.minimum(times, stop), failed), "right": survivors}


class _NamedPlan(Scheme):
    """A special case of `plan`, which has a name and a quicker way to be simulated."""

    _kinds = ("exact", "right")

    @property
    def _plan(self) -> LifeTestPlan:
        raise NotImplementedError

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        return self._plan.censor(lifetimes, key)

    def exposures(self, n: int) -> list[Exposure] | None:
        return self._plan.exposures(n)


@dataclass(frozen=True, repr=False)
class TypeI(_NamedPlan):
    """The scheme that `type1` makes."""

    kind = "type1"
    censors_independently = True
    time: float

    def observe(self, times: Any, *, n: int) -> Sample:
        """The sample in which these, of `n` units, failed before the test ended."""
        return self._stopped(checks.failure_times(times), n, self.time)

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        return _stop_at(draw_lifetimes(definition, params, n, key), n, self.time)

    def exposures(self, n: int) -> list[Exposure]:
        return [Exposure(always, self.time)]

    @property
    def _plan(self) -> LifeTestPlan:
        return plan(self.time)


@dataclass(frozen=True, repr=False)
class _UntilFailure(_NamedPlan):
    """A test whose stopping time depends on its r-th failure."""

    r: int

    def check_size(self, n: float) -> int:
        if whole_number(n, "n") < self.r:
            raise SpecificationError(f"{self} cannot be run on n = {n} units: r must be at most n.")
        return int(n)

    def _lifetimes_drawn(self, n: int) -> int:
        return self.r

    def _first_failures(self, definition: Definition, params: Params, n: int, key: jax.Array) -> jax.Array:
        return _draw_failures(definition, params, n - np.arange(self.r), key)


@dataclass(frozen=True, repr=False)
class TypeII(_UntilFailure):
    """The scheme that `type2` makes."""

    kind = "type2"

    def observe(self, times: Any, *, n: int) -> Sample:
        """The sample in which these are the first r failures of `n` units."""
        times = checks.lifetimes(checks.vector(times, "time"))
        if len(times) != self.r:
            raise DataError(f"{self} needs its {self.r} failure times, not {len(times)}.")
        if not is_traced(times):
            return self._stopped(times, n, times.max())
        return Sample.of_rows(_stop_at(times, self.check_size(n), times.max()), self)

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        times = self._first_failures(definition, params, n, key)
        if n == self.r:
            return {"exact": Rows(times)}
        return {"exact": Rows(times), "right": Rows(times[-1:], jnp.full(1, n - self.r, times.dtype))}

    @property
    def _plan(self) -> LifeTestPlan:
        return plan(f"X{self.r}")


@dataclass(frozen=True, repr=False)
class HybridI(_UntilFailure):
    """The scheme that `hybrid1` makes."""

    kind = "hybrid1"
    time: float

    def observe(self, times: Any, *, n: int) -> Sample:
        """The sample in which these, of `n` units, failed before the test ended."""
        times = checks.failure_times(times)
        if len(times) > self.r:
            raise DataError(f"{self} sees at most {self.r} failures, not {len(times)}.")
        if len(times) < self.r:
            return self._stopped(times, n, self.time)
        return self._stopped(times, n, min(float(times.max()), self.time))

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        times = self._first_failures(definition, params, n, key)
        return _stop_at(times, n, jnp.minimum(times[-1], self.time))

    @property
    def _plan(self) -> LifeTestPlan:
        return plan(f"min(X{self.r}, {self.time!r})")


@dataclass(frozen=True, repr=False)
class HybridII(_UntilFailure):
    """The scheme that `hybrid2` makes."""

    kind = "hybrid2"
    time: float

    def observe(self, times: Any, *, n: int) -> Sample:
        """The sample in which these, of `n` units, failed before the test ended."""
        times = checks.failure_times(times)
        if len(times) < self.r:
            raise DataError(f"{self} sees at least {self.r} failures, not {len(times)}.")
        return self._stopped(times, n, max(np.sort(times)[self.r - 1], self.time))

    def _lifetimes_drawn(self, n: int) -> int:
        return n

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        times = _draw_failures(definition, params, n - np.arange(n), key)
        return _stop_at(times, n, jnp.maximum(times[self.r - 1], self.time))

    @property
    def _plan(self) -> LifeTestPlan:
        return plan(f"max(X{self.r}, {self.time!r})")


@dataclass(frozen=True, repr=False)
class Progressive(_NamedPlan):
    """The scheme that `progressive` makes."""

    kind = "progressive"
    removed: tuple[int, ...]

    @property
    def n(self) -> int:
        """The number of units that the pattern accounts for."""
        return len(self.removed) + sum(self.removed)

    @property
    def _at_risk(self) -> np.ndarray:
        return np.cumsum(np.array(self.removed[::-1]) + 1)[::-1]

    def check_size(self, n: float) -> int:
        if whole_number(n, "n") != self.n:
            raise SpecificationError(f"The failures and removals of {self} add up to {self.n}, not n = {n}.")
        return self.n

    def observe(self, times: Any) -> Sample:
        """The sample with these failure times, in increasing order."""
        times = checks.vector(times, "time", len(self.removed))
        if not is_traced(times):
            ordered = ~(np.diff(times, prepend=-np.inf) < 0)
            checks.require(
                ordered, "time", times, "give the failures in increasing order, as the removals are."
            )
        return self._built(Sample(times, removed=self.removed))

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        times = _draw_failures(definition, params, self._at_risk, key)
        if not any(self.removed):
            return {"exact": Rows(times)}
        withdrawn = Rows(times, jnp.asarray(self.removed, times.dtype))
        return {"exact": Rows(times), "right": withdrawn.take(np.flatnonzero(self.removed))}

    @property
    def _plan(self) -> LifeTestPlan:
        return plan(removed=self.removed)
