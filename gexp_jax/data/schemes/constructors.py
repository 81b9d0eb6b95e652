"""Censoring schemes. Each builds a `Sample` from observed data, and simulates samples under `jit`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.other_designs import by_group, doubly_type2, progressive_interval, records
from gexp_jax.data.schemes.plans import plan
from gexp_jax.data.schemes.scheme import Exposure, Scheme, always, censored_at, draw_lifetimes
from gexp_jax.data.schemes.stopping import HybridI, HybridII, Progressive, TypeI, TypeII
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.catalogue import Exponential
from gexp_jax.families.definition import UNNAMED, Definition, Params
from gexp_jax.families.family import Family, drawable
from gexp_jax.families.function_values import broadcast
from gexp_jax.numerics.arguments import plain_number, whole_number
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import positive
from gexp_jax.numerics.keys import log_uniform
from gexp_jax.numerics.pytree import ArrayLike, is_traced


def _positive_time(value: Any, name: str) -> float:
    return plain_number(value, name, positive)


@dataclass(frozen=True, repr=False)
class Complete(Scheme):
    """The scheme that `complete` makes."""

    kind = "complete"
    _kinds = ("exact",)
    censors_independently = True

    def observe(self, times: Any) -> Sample:
        """The sample of these failure times."""
        return self._built(Sample(times))

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        return {"exact": Rows(draw_lifetimes(definition, params, n, key))}

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        return lifetimes, lifetimes

    def exposures(self, n: int) -> list[Exposure]:
        return [Exposure(always)]


@dataclass(frozen=True, repr=False)
class RandomCensoring(Scheme):
    """The scheme that `random` makes."""

    kind = "random"
    _kinds = ("exact", "right")
    censors_independently = True
    law: Definition
    values: tuple[tuple[str, float], ...]

    def observe(self, times: Any, *, event: Any) -> Sample:
        """The sample of these times, where `event` is 1 for a failure."""
        return self._built(Sample(times, event=event))

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        lifetimes = draw_lifetimes(definition, params, n, key)
        limits = draw_lifetimes(self.law, dict(self.values), n, jax.random.fold_in(key, 1))
        times = jnp.minimum(lifetimes, limits)
        failed = (lifetimes <= limits).astype(lifetimes.dtype)
        return {"exact": Rows(times, failed), "right": Rows(times, 1 - failed)}

    def exposures(self, n: int) -> list[Exposure]:
        return [Exposure(lambda log_q, x: jnp.exp(broadcast(self.law.logsf, x, dict(self.values))))]

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        return censored_at(lifetimes, draw_lifetimes(self.law, dict(self.values), len(lifetimes), key))

    def _settings(self) -> dict[str, Any]:
        family = self.law.name
        if family == UNNAMED and self.law.main.text:
            family = self.law.main.text
        return {"family": family, **dict(self.values)}

    def __repr__(self) -> str:
        return f"random({self.law.name}, {', '.join(f'{name}={value}' for name, value in self.values)})"


@dataclass(frozen=True, repr=False)
class Grouped(Scheme):
    """The scheme that `grouped` makes."""

    kind = "grouped"
    _kinds = ("right", "left", "interval")
    censors_independently = True
    edges: tuple[float, ...]

    def cells(self, counts: Array) -> dict[str, Rows]:
        """The rows of the cells, in their order."""
        edges = np.array(self.edges)
        by_kind = {"left": Rows(edges[:1], counts[:1])}
        if len(edges) > 1:
            by_kind["interval"] = Rows(edges[:-1], counts[1:-1], upper=edges[1:])
        by_kind["right"] = Rows(edges[-1:], counts[-1:])
        return by_kind

    def observe(self, counts: Any) -> Sample:
        """The sample with these counts: one for each edge, and last the units beyond the last edge."""
        counts = checks.counts(counts, "count", len(self.edges) + 1)
        if not is_traced(counts) and not counts.any():
            raise DataError("Every count is zero: give at least one observation.")
        return Sample.of_rows(self.cells(counts), self)

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        log_cdf = broadcast(definition.logcdf, jnp.array(self.edges), params)
        failed = (log_uniform(key, (n, 1)) <= log_cdf[None]).sum(0).astype(log_cdf.dtype)
        return self.cells(jnp.diff(failed, prepend=0, append=n))

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        edges = jnp.array([0, *self.edges, math.inf])
        cell = jnp.searchsorted(edges[1:-1], lifetimes)
        return edges[cell], edges[cell + 1]


def complete() -> Complete:
    """Every failure is seen.

    Returns
    -------
    Scheme

    Examples
    --------
    >>> gx.schemes.complete().simulate(gx.Exponential, {"lam": 1}, n=10, key=0)
    Sample(10 units: 10 failures)
    """
    return Complete()


def type1(time: float) -> TypeI:
    """The test stops at a set time.

    Parameters
    ----------
    time : float
        The set time.

    Returns
    -------
    Scheme

    Examples
    --------
    >>> gx.schemes.type1(2.0).observe([0.4, 1.1, 1.5], n=10)
    Sample(10 units: 3 failures, 7 right-censored)
    """
    return TypeI(_positive_time(time, "time"))


def type2(r: int) -> TypeII:
    """The test stops at the r-th failure.

    Parameters
    ----------
    r : int
        The rank of the failure, from 1.

    Returns
    -------
    Scheme

    Examples
    --------
    >>> gx.schemes.type2(3).observe([0.4, 1.1, 1.5], n=10)
    Sample(10 units: 3 failures, 7 right-censored)
    """
    return TypeII(whole_number(r, "r"))


def hybrid1(r: int, time: float) -> HybridI:
    """The test stops at the r-th failure or at a set time, whichever comes first.

    Parameters
    ----------
    r : int
        The rank of the failure, from 1.
    time : float
        The set time.

    Returns
    -------
    Scheme

    Examples
    --------
    >>> gx.schemes.hybrid1(8, 1.0).simulate(gx.Exponential, {"lam": 1}, n=10, key=0)
    Sample(10 units: 7 failures, 3 right-censored)
    """
    return HybridI(whole_number(r, "r"), _positive_time(time, "time"))


def hybrid2(r: int, time: float) -> HybridII:
    """The test stops at the r-th failure or at a set time, whichever comes last.

    Parameters
    ----------
    r : int
        The rank of the failure, from 1.
    time : float
        The set time.

    Returns
    -------
    Scheme

    Examples
    --------
    >>> gx.schemes.hybrid2(8, 1.0).simulate(gx.Exponential, {"lam": 1}, n=10, key=0)
    Sample(10 units: 8 failures, 2 right-censored)
    """
    return HybridII(whole_number(r, "r"), _positive_time(time, "time"))


def progressive(removed: Sequence[int]) -> Progressive:
    """Progressive Type II: `removed[i]` survivors, chosen at random, leave at the i-th failure.

    Parameters
    ----------
    removed : list of int
        One count for each failure.

    Returns
    -------
    Scheme

    Examples
    --------
    >>> gx.schemes.progressive([2, 0, 3]).observe([0.4, 1.1, 1.5])
    Sample(8 units: 3 failures, 5 right-censored)
    """
    if np.ndim(removed) != 1 or not len(removed):
        raise SpecificationError(f"removed = {removed!r}: give a list with one count for each failure.")
    return Progressive(tuple(whole_number(count, "removed", 0) for count in np.asarray(removed).tolist()))


def random(family: Family = Exponential, /, **params: float) -> RandomCensoring:
    """Each unit has its own censoring time from `family`, as in `random(lam=0.5)`.

    Parameters
    ----------
    family : Family
        The law of the censoring times; by default exponential.
    **params : float
        Its parameters.

    Returns
    -------
    Scheme

    Examples
    --------
    >>> gx.schemes.random(lam=0.5).simulate(gx.Exponential, {"lam": 1}, n=10, key=0)
    Sample(10 units: 8 failures, 2 right-censored)
    """
    values = family.complete(params)
    law = drawable(family, values)
    return RandomCensoring(law, tuple((name, float(values[name])) for name in family.definition.space.names))


def grouped(edges: Sequence[float]) -> Grouped:
    """Only the counts between inspections are seen. The first cell starts at 0, and the last is open.

    Parameters
    ----------
    edges : list of float
        The times of the inspections.

    Returns
    -------
    Scheme

    Examples
    --------
    >>> gx.schemes.grouped([0.5, 1.0]).simulate(gx.Exponential, {"lam": 1}, n=10, key=0)
    Sample(10 units: 3 right-censored, 5 left-censored, 2 interval-censored)
    """
    given = list(np.atleast_1d(edges).tolist())
    inner = given
    if inner[:1] == [0]:
        inner = inner[1:]
    if inner[-1:] == [math.inf]:
        inner = inner[:-1]
    times = tuple(_positive_time(edge, "edges") for edge in inner)
    if not times or np.any(np.diff(times) <= 0):
        raise SpecificationError(f"edges = {given}: give at least one positive time, in increasing order.")
    return Grouped(times)


BY_KIND: dict[str, Callable[..., Scheme]] = {
    make.__name__: make
    for make in (
        complete,
        type1,
        type2,
        progressive,
        hybrid1,
        hybrid2,
        random,
        grouped,
        plan,
        records,
        doubly_type2,
        progressive_interval,
        by_group,
    )
}
