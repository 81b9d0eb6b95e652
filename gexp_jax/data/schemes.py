"""Censoring schemes. Each builds a `Sample` from observed data, and simulates samples under `jit`."""

import abc
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.batch import Batch
from gexp_jax.data.order_statistics import chance_observed, log_uniform_order_statistics, rank_weights
from gexp_jax.data.sample import Rows, Sample
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.catalogue import Exponential
from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.family import Family, broadcast
from gexp_jax.numerics.compilation import compiled
from gexp_jax.numerics.keys import as_key, log_uniform
from gexp_jax.numerics.pytree import Array, is_traced


class Exposure(NamedTuple):
    """`chance(log_q, x)` that a failure at x, where log F = log_q, is seen; zero after the time `until`."""

    chance: Callable[[Array, Array], Array]
    until: float | None = None


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """A checked integer."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and float(value).is_integer() and value >= least):
        raise SpecificationError(f"{name} = {value!r}: give a whole number of at least {least}.")
    return int(value)


def _positive_time(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise SpecificationError(f"{name} = {value!r}: give a positive, finite time.")
    return float(value)


def _always(log_q: Array, x: Array) -> Array:
    return jnp.ones_like(log_q)


@dataclass(frozen=True, repr=False)
class Scheme(abc.ABC):
    """How a life test is observed. A scheme is hashable, and knows no particular family."""

    kind: ClassVar[str]

    def check_size(self, n: int) -> int:
        """`n` as an integer, if the scheme can be run on that many units."""
        return whole_number(n, "n")

    @abc.abstractmethod
    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        """One simulated test. The shapes depend on `n` and the scheme alone."""

    def exposures(self, n: int) -> list[Exposure]:
        """Terms whose sum is the chance that a failure is seen, for the expected information."""
        return [Exposure(_always)]

    def size_for_information(self, n: Array) -> int:
        """The sample size on which one unit's information depends; 1 if units are censored independently."""
        if self.kind in ("complete", "type1", "random", "grouped"):
            return 1
        if is_traced(n) or len(np.unique(n)) > 1:
            raise SpecificationError(
                f"Under {self} the information depends on the sample size: give it as n=."
            )
        return self.check_size(np.ravel(n)[0].item())

    def simulate(
        self, family: Family, params: Mapping[str, Array], *, n: int, key: Any, replicates: int | None = None
    ) -> Any:
        """A `Sample` of `n` units, or a `Batch`. Replicate i is the same whatever their number."""
        values = family.complete(params)
        if any(np.ndim(value) for value in values.values()):
            raise SpecificationError("Give one true value for each parameter; use jax.vmap for several.")
        count = 1 if replicates is None else whole_number(replicates, "replicates")
        options = {"scheme": self, "definition": family.definition, "n": self.check_size(n), "count": count}
        drawn = Batch(Sample.of_rows(_simulate(values, as_key(key), **options), self))
        return drawn[0] if replicates is None else drawn

    def _built(self, sample: Sample) -> Sample:
        return Sample.of_rows(sample.rows, self)

    def _stopped(self, times: np.ndarray, n: int, stop: float) -> Sample:
        """The failures, with the other units censored when the test stopped."""
        if len(times) > self.check_size(n):
            raise DataError(f"There are {len(times)} failure times but only n = {n} units.")
        checks.require(times <= stop, "time", times, f"this test stopped at {stop:g}.")
        ones = np.ones(len(times))
        return self._built(
            Sample(np.append(times, stop), event=np.append(ones, 0), count=np.append(ones, n - len(times)))
        )

    def __repr__(self) -> str:
        return f"{self.kind}({', '.join(f'{f.name}={getattr(self, f.name)}' for f in fields(self))})"


@compiled("scheme", "definition", "n", "count", light=lambda *_, n, count, **__: n * count < 50_000)
def _simulate(
    params: Params, key: Array, *, scheme: Scheme, definition: Definition, n: int, count: int
) -> Any:
    return jax.vmap(lambda i: scheme.draw(definition, params, n, jax.random.fold_in(key, i)))(
        jnp.arange(count)
    )


def _failure_times(times: Any) -> np.ndarray:
    """Checked times; a test may end with none."""
    return checks.lifetimes(checks.vector(times, "time")) if np.size(times) else np.empty(0)


def _lifetimes(definition: Definition, params: Params, n: int, key: Array) -> Array:
    return broadcast(definition.inverse_logcdf, log_uniform(key, (n,)), params)


def _ordered(definition: Definition, params: Params, at_risk: np.ndarray, key: Array) -> Array:
    return broadcast(definition.inverse_logcdf, log_uniform_order_statistics(key, at_risk), params)


def _stop_at(times: Array, n: int, stop: Array) -> dict[str, Rows]:
    failed = (times <= stop).astype(times.dtype)
    survivors = Rows(jnp.full(1, stop, times.dtype), n - failed.sum(keepdims=True))
    return {"exact": Rows(jnp.minimum(times, stop), failed), "right": survivors}


@dataclass(frozen=True, repr=False)
class Complete(Scheme):
    kind = "complete"

    def observe(self, times: Any) -> Sample:
        """The sample of these failure times."""
        return self._built(Sample(times))

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        return {"exact": Rows(_lifetimes(definition, params, n, key))}


@dataclass(frozen=True, repr=False)
class TypeI(Scheme):
    kind = "type1"
    time: float

    def observe(self, times: Any, *, n: int) -> Sample:
        """The sample in which these, of `n` units, failed before the test ended."""
        return self._stopped(_failure_times(times), n, self.time)

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        return _stop_at(_lifetimes(definition, params, n, key), n, self.time)

    def exposures(self, n: int) -> list[Exposure]:
        return [Exposure(_always, self.time)]


@dataclass(frozen=True, repr=False)
class _UntilFailure(Scheme):
    r: int

    def check_size(self, n: int) -> int:
        if whole_number(n, "n") < self.r:
            raise SpecificationError(f"{self} cannot be run on n = {n} units: r must be at most n.")
        return int(n)

    def _first_failures(self, definition: Definition, params: Params, n: int, key: Array) -> Array:
        return _ordered(definition, params, n - np.arange(self.r), key)

    def _among_first(self, n: int) -> Callable[[Array, Array], Array]:
        return lambda log_q, x: chance_observed(log_q, 1.0 * (np.arange(n) < self.r))


@dataclass(frozen=True, repr=False)
class TypeII(_UntilFailure):
    kind = "type2"

    def observe(self, times: Any, *, n: int) -> Sample:
        """The sample in which these are the first r failures of `n` units."""
        times = checks.lifetimes(checks.vector(times, "time"))
        if len(times) != self.r:
            raise DataError(f"{self} needs its {self.r} failure times, not {len(times)}.")
        if not is_traced(times):
            return self._stopped(times, n, times.max())
        return Sample.of_rows(_stop_at(times, self.check_size(n), times.max()), self)

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        times = self._first_failures(definition, params, n, key)
        survivors = {"right": Rows(times[-1:], jnp.full(1, n - self.r, times.dtype))}
        return {"exact": Rows(times), **(survivors if n > self.r else {})}

    def exposures(self, n: int) -> list[Exposure]:
        return [Exposure(self._among_first(n))]


@dataclass(frozen=True, repr=False)
class HybridI(_UntilFailure):
    kind = "hybrid1"
    time: float

    def observe(self, times: Any, *, n: int) -> Sample:
        """The sample in which these, of `n` units, failed before the test ended."""
        times = _failure_times(times)
        if len(times) > self.r:
            raise DataError(f"{self} sees at most {self.r} failures, not {len(times)}.")
        return self._stopped(times, n, min(times.max(), self.time) if len(times) == self.r else self.time)

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        times = self._first_failures(definition, params, n, key)
        return _stop_at(times, n, jnp.minimum(times[-1], self.time))

    def exposures(self, n: int) -> list[Exposure]:
        return [Exposure(self._among_first(n), self.time)]


@dataclass(frozen=True, repr=False)
class HybridII(_UntilFailure):
    kind = "hybrid2"
    time: float

    def observe(self, times: Any, *, n: int) -> Sample:
        """The sample in which these, of `n` units, failed before the test ended."""
        times = _failure_times(times)
        if len(times) < self.r:
            raise DataError(f"{self} sees at least {self.r} failures, not {len(times)}.")
        return self._stopped(times, n, max(np.sort(times)[self.r - 1], self.time))

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        times = _ordered(definition, params, n - np.arange(n), key)
        return _stop_at(times, n, jnp.maximum(times[self.r - 1], self.time))

    def exposures(self, n: int) -> list[Exposure]:
        early = self._among_first(n)
        return [Exposure(early), Exposure(lambda log_q, x: 1 - early(log_q, x), self.time)]


@dataclass(frozen=True, repr=False)
class Progressive(Scheme):
    kind = "progressive"
    removed: tuple[int, ...]

    @property
    def n(self) -> int:
        """The number of units that the pattern accounts for."""
        return len(self.removed) + sum(self.removed)

    @property
    def _at_risk(self) -> np.ndarray:
        return np.cumsum(np.array(self.removed[::-1]) + 1)[::-1]

    def check_size(self, n: int) -> int:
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

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        times, removing = _ordered(definition, params, self._at_risk, key), np.flatnonzero(self.removed)
        survivors = Rows(times, jnp.asarray(self.removed, times.dtype)).take(removing)
        return {"exact": Rows(times), **({"right": survivors} if len(removing) else {})}

    def exposures(self, n: int) -> list[Exposure]:
        return [Exposure(lambda log_q, x: chance_observed(log_q, rank_weights(self._at_risk)))]


@dataclass(frozen=True, repr=False)
class RandomCensoring(Scheme):
    kind = "random"
    censor: Definition
    values: tuple[tuple[str, float], ...]

    def observe(self, times: Any, *, event: Any) -> Sample:
        """The sample of these times, where `event` is 1 for a failure."""
        return self._built(Sample(times, event=event))

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        lifetimes = _lifetimes(definition, params, n, key)
        limits = _lifetimes(self.censor, dict(self.values), n, jax.random.fold_in(key, 1))
        times, failed = jnp.minimum(lifetimes, limits), (lifetimes <= limits).astype(lifetimes.dtype)
        return {"exact": Rows(times, failed), "right": Rows(times, 1 - failed)}

    def exposures(self, n: int) -> list[Exposure]:
        return [Exposure(lambda log_q, x: jnp.exp(broadcast(self.censor.logsf, x, dict(self.values))))]

    def __repr__(self) -> str:
        return f"random({self.censor.name}, {', '.join(f'{name}={value}' for name, value in self.values)})"


@dataclass(frozen=True, repr=False)
class Grouped(Scheme):
    kind = "grouped"
    edges: tuple[float, ...]

    def cells(self, counts: Array) -> dict[str, Rows]:
        """The rows of the cells, in their order."""
        edges = np.array(self.edges)
        inner = {"interval": Rows(edges[:-1], counts[1:-1], edges[1:])} if len(edges) > 1 else {}
        return {"left": Rows(edges[:1], counts[:1]), **inner, "right": Rows(edges[-1:], counts[-1:])}

    def observe(self, counts: Any) -> Sample:
        """The sample with these counts: one for each edge, and last the units beyond the last edge."""
        counts = checks.counts(counts, "count", len(self.edges) + 1)
        if not is_traced(counts) and not counts.any():
            raise DataError("Every count is zero: give at least one observation.")
        return Sample.of_rows(self.cells(counts), self)

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        log_cdf = broadcast(definition.logcdf, jnp.array(self.edges), params)
        failed = (log_uniform(key, (n, 1)) <= log_cdf[None]).sum(0).astype(log_cdf.dtype)
        return self.cells(jnp.diff(failed, prepend=0, append=n))


def complete() -> Complete:
    """Every failure is seen."""
    return Complete()


def type1(time: float) -> TypeI:
    """The test stops at a set time."""
    return TypeI(_positive_time(time, "time"))


def type2(r: int) -> TypeII:
    """The test stops at the r-th failure."""
    return TypeII(whole_number(r, "r"))


def hybrid1(r: int, time: float) -> HybridI:
    """The test stops at the r-th failure or at a set time, whichever comes first."""
    return HybridI(whole_number(r, "r"), _positive_time(time, "time"))


def hybrid2(r: int, time: float) -> HybridII:
    """The test stops at the r-th failure or at a set time, whichever comes last."""
    return HybridII(whole_number(r, "r"), _positive_time(time, "time"))


def progressive(removed: Sequence[int]) -> Progressive:
    """Progressive Type II: `removed[i]` survivors, chosen at random, leave at the i-th failure."""
    if np.ndim(removed) != 1 or not len(removed):
        raise SpecificationError(f"removed = {removed!r}: give a list with one count for each failure.")
    return Progressive(tuple(whole_number(count, "removed", 0) for count in np.asarray(removed).tolist()))


def random(family: Family = Exponential, /, **params: float) -> RandomCensoring:
    """Each unit has its own censoring time from `family`, as in `random(lam=0.5)`."""
    values = family.complete(params)
    return RandomCensoring(
        family.definition, tuple((n, float(values[n])) for n in family.definition.space.names)
    )


def grouped(edges: Sequence[float]) -> Grouped:
    """Only the counts between inspections are seen. The first cell starts at 0, and the last is open."""
    given = list(np.atleast_1d(edges).tolist())
    inner = given[given[:1] == [0] : len(given) - (given[-1:] == [math.inf])]
    times = tuple(_positive_time(edge, "edges") for edge in inner)
    if not times or np.any(np.diff(times) <= 0):
        raise SpecificationError(f"edges = {given}: give at least one positive time, in increasing order.")
    return Grouped(times)


BY_KIND: dict[str, Callable[..., Scheme]] = {
    make.__name__: make for make in (complete, type1, type2, progressive, hybrid1, hybrid2, random, grouped)
}
