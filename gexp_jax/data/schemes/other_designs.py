"""Records, doubly Type II censoring, progressive interval censoring, and a scheme for each group."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.complete_data import CompleteData, bounds_under
from gexp_jax.data.schemes.order_statistics import log_uniform_order_statistics
from gexp_jax.data.schemes.scheme import Scheme, draw_lifetimes
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.function_values import broadcast
from gexp_jax.numerics.arguments import one_of, plain_number, whole_number
from gexp_jax.numerics.constraints import interval, positive
from gexp_jax.numerics.keys import log_uniform
from gexp_jax.numerics.pytree import Array, ArrayLike, array_module
from gexp_jax.numerics.special import log1mexp


@dataclass(frozen=True, repr=False)
class Records(Scheme):
    """Each record is a lifetime truncated at the record before it."""

    kind = "records"
    side: str

    def _rows(self, times: Array) -> dict[str, Rows]:
        before = lambda first: array_module(times).append(first, times[:-1])
        return {
            "exact": Rows(times, entry=before(0))
            if self.side == "upper"
            else Rows(times, cutoff=before(np.inf))
        }

    def observe(self, times: ArrayLike) -> Sample:
        """The sample of these record values, in the order in which they were set."""
        values, sign = checks.lifetimes(checks.vector(times, "time")), 1 if self.side == "upper" else -1
        remedy = f"each {self.side} record must be {'larger' if sign > 0 else 'smaller'} than the one before."
        checks.require(np.diff(sign * values, prepend=-np.inf) > 0, "time", values, remedy)
        return Sample.of_rows(self._rows(values), self)

    def _applied(self, units: CompleteData, key: Array) -> Sample:
        extreme = np.maximum if self.side == "upper" else np.minimum
        so_far = extreme.accumulate(units.times)
        return self.observe(so_far[np.diff(so_far, prepend=np.nan) != 0])

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        log_tail = jnp.cumsum(log_uniform(key, (n,)))
        log_q = log1mexp(-log_tail) if self.side == "upper" else log_tail
        return self._rows(broadcast(definition.inverse_logcdf, log_q, params))


@dataclass(frozen=True, repr=False)
class DoublyTypeII(Scheme):
    kind = "doubly_type2"
    _kinds = ("exact", "right", "left")
    first: int
    last: int

    def check_size(self, n: int) -> int:
        if whole_number(n, "n") < self.last:
            raise SpecificationError(f"{self} cannot be run on n = {n} units: last must be at most n.")
        return int(n)

    def _lifetimes_drawn(self, n: int) -> int:
        return self.last

    def _rows(self, times: Array, n: int) -> dict[str, Rows]:
        ends = {"left": (times[:1], self.first - 1), "right": (times[-1:], n - self.last)}
        return {
            "exact": Rows(times),
            **{k: Rows(time, 0 * time + count) for k, (time, count) in ends.items() if count},
        }

    def observe(self, times: ArrayLike, *, n: int) -> Sample:
        """The sample in which these are the failures from the `first` to the `last`, of `n` units."""
        values = checks.lifetimes(checks.vector(times, "time"))
        if len(values) != self.last - self.first + 1:
            raise DataError(
                f"{self} needs its {self.last - self.first + 1} failure times, not {len(values)}."
            )
        return Sample.of_rows(self._rows(array_module(values).sort(values), self.check_size(n)), self)

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        log_q = log_uniform_order_statistics(key, n - np.arange(self.last))[self.first - 1 :]
        return self._rows(broadcast(definition.inverse_logcdf, log_q, params), n)

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        start, end = jnp.sort(lifetimes)[np.array([self.first, self.last]) - 1]
        lower = jnp.where(lifetimes < start, 0, jnp.minimum(lifetimes, end))
        return lower, jnp.where(lifetimes > end, jnp.inf, jnp.maximum(lifetimes, start))


@dataclass(frozen=True, repr=False)
class ProgressiveInterval(Scheme):
    kind = "progressive_interval"
    _kinds = ("right", "left", "interval")
    edges: tuple[float, ...]
    removed: tuple[float, ...]

    def _withdrawn(self, inspection: int, survivors: Array) -> Array:
        xp, wanted = array_module(survivors), self.removed[inspection]
        if inspection == len(self.edges) - 1:
            return survivors
        return xp.floor(wanted * survivors + 1e-6) if wanted < 1 else xp.minimum(wanted, survivors)

    def _rows(self, failures: Array, withdrawn: Array) -> dict[str, Rows]:
        edges = np.array(self.edges)
        inner = {"interval": Rows(edges[:-1], failures[1:], edges[1:])} if len(edges) > 1 else {}
        return {"right": Rows(edges, withdrawn), "left": Rows(edges[:1], failures[:1]), **inner}

    def observe(self, failures: ArrayLike, *, n: int) -> Sample:
        """The sample of `n` units with this many failures found at each inspection."""
        counts, left = checks.counts(failures, "failures", len(self.edges)), np.float64(self.check_size(n))
        withdrawn = np.zeros(len(counts))
        for j, count in enumerate(counts):
            if count > left or count % 1:
                raise DataError(
                    f"{count:g} failures at inspection {j + 1} are impossible: {left:g} units were on test."
                )
            withdrawn[j] = self._withdrawn(j, left - count)
            left -= count + withdrawn[j]
        return Sample.of_rows(self._rows(counts, withdrawn), self)

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        order = jax.random.permutation(key, len(lifetimes))  # in which survivors are withdrawn
        lower, upper = self._inspect(lifetimes[order])
        return lower[jnp.argsort(order)], upper[jnp.argsort(order)]

    def _inspect(self, lives: Array) -> tuple[Array, Array]:
        on_test, lower, upper = (
            jnp.ones(len(lives), bool),
            jnp.zeros_like(lives),
            jnp.full_like(lives, jnp.inf),
        )
        for j, edge in enumerate(self.edges):
            upper = jnp.where(on_test & (lives <= edge), edge, upper)
            on_test &= lives > edge
            lower = jnp.where(on_test, edge, lower)
            on_test &= jnp.cumsum(on_test) > self._withdrawn(j, on_test.sum().astype(float))
        return lower, upper

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        lower, upper = self._inspect(draw_lifetimes(definition, params, n, key))
        count = lambda bounds: (bounds[:, None] == jnp.array(self.edges)).sum(0).astype(float)
        return self._rows(count(upper), count(jnp.where(upper == jnp.inf, lower, 0)))


@dataclass(frozen=True, repr=False)
class ByGroup(Scheme):
    """`members` says which units are in each group, once the design is known."""

    kind = "by_group"
    column: str
    schemes: tuple[tuple[str, Scheme], ...]
    members: tuple[tuple[int, ...], ...] = ()

    @property
    def censors_independently(self) -> bool:  # type: ignore[override]
        return all(scheme.censors_independently for _, scheme in self.schemes)

    @property
    def _kinds(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(kind for _, scheme in self.schemes for kind in scheme._kinds))

    def for_labels(self, labels: np.ndarray) -> "ByGroup":
        texts = np.array([str(label) for label in labels])
        if (found := set(texts)) != {level for level, _ in self.schemes}:
            raise SpecificationError(
                f"{self} needs one scheme for each value of {self.column}: {', '.join(sorted(found))}."
            )
        members = tuple(tuple(np.flatnonzero(texts == level).tolist()) for level, _ in self.schemes)
        for own, (_, scheme) in zip(members, self.schemes):
            scheme.check_size(len(own))
        return ByGroup(self.column, self.schemes, members)

    def _applied(self, units: CompleteData, key: Array) -> Sample:
        if self.column not in units.covariates:
            raise DataError(f"{self} needs a sample with the covariate {self.column}.")
        censor = self.for_labels(units.covariates[self.column]).censor
        return self._built(units.seen_as(*bounds_under(censor, units.times, key)))

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        if not self.members:
            raise SpecificationError(
                f"{self} needs the covariate {self.column}, with the same values in every replicate."
            )
        bounds = jnp.zeros((2, len(lifetimes)))
        for j, (own, (_, scheme)) in enumerate(zip(map(np.array, self.members), self.schemes)):
            bounds = bounds.at[:, own].set(
                jnp.array(scheme.censor(lifetimes[own], jax.random.fold_in(key, j)))
            )
        return bounds[0], bounds[1]

    def _settings(self) -> dict[str, Any]:
        return {"column": self.column, **{level: repr(scheme) for level, scheme in self.schemes}}

    def __repr__(self) -> str:
        return f"by_group({', '.join(f'{name}={value}' for name, value in self._settings().items())})"


def records(side: Literal["upper", "lower"] = "upper") -> Records:
    """Only the successive largest, or smallest, values of a sequence are seen. Then n counts the records.

    Parameters
    ----------
    side : "upper" or "lower"
        Whether each record is larger or smaller than all before it.

    Examples
    --------
    >>> sample = gx.schemes.records("upper").observe([1, 1.6, 2.9, 3.3, 5.2])
    >>> round(float(gx.mle(gx.Exponential, sample).params["lam"]), 4)
    0.9615
    """
    return Records(one_of(side, ("upper", "lower"), "side"))


def doubly_type2(first: int, last: int) -> DoublyTypeII:
    """Only the failures from one rank to another are seen. Of the rest, only the numbers are known.

    Parameters
    ----------
    first, last : int
        The ranks of the first and the last failure that is seen, from 1.

    Examples
    --------
    >>> gx.schemes.doubly_type2(3, 5).observe([1.1, 1.4, 2.0], n=8)
    Sample(8 units: 3 failures, 3 right-censored, 2 left-censored)
    """
    return DoublyTypeII(first := whole_number(first, "first"), whole_number(last, "last", first))


def progressive_interval(edges: Sequence[float], removed: Sequence[float]) -> ProgressiveInterval:
    """Failures are counted at inspections, at each of which some survivors are withdrawn.

    Parameters
    ----------
    edges : list of float
        The times of the inspections. All survivors leave at the last.
    removed : list of float
        For each inspection, a number of units; or, if below 1, a share of the survivors, rounded down. The
        entry for the last inspection may be left out.

    Examples
    --------
    >>> gx.schemes.progressive_interval([1, 2, 3], removed=[0.25, 2]).observe([4, 3, 2], n=20)
    Sample(20 units: 11 right-censored, 4 left-censored, 5 interval-censored)
    """
    times = tuple(plain_number(edge, "edges", positive) for edge in np.atleast_1d(edges).tolist())
    if not times or np.any(np.diff(times) <= 0):
        raise SpecificationError(
            f"edges = {list(times)}: give at least one positive time, in increasing order."
        )
    amounts = [
        plain_number(x, "removed", interval(0, math.inf, closed_lower=True))
        for x in np.atleast_1d(removed).tolist()
    ]
    if len(amounts) not in (len(times) - 1, len(times)) or any(x > 1 and x % 1 for x in amounts):
        raise SpecificationError(
            f"removed = {amounts}: give a whole number, or a share below 1, for each of the {len(times)} "
            "inspections."
        )
    return ProgressiveInterval(times, (*amounts[: len(times) - 1], 0.0))


def by_group(column: str, schemes: Mapping[Any, Scheme]) -> ByGroup:
    """A separate test for each group of a design with covariates. Any other scheme runs over all the units.

    Parameters
    ----------
    column : str
        The covariate that holds the groups.
    schemes : dict
        The scheme for each of its values.

    Examples
    --------
    >>> gx.schemes.by_group("arm", {"a": gx.schemes.type2(8), "b": gx.schemes.type1(2.0)})
    by_group(column=arm, a=type2(r=8), b=type1(time=2.0))
    """
    if not (
        isinstance(schemes, Mapping) and schemes and all(isinstance(s, Scheme) for s in schemes.values())
    ):
        raise SpecificationError(
            'by_group takes a column and a scheme for each value, as in {"a": gx.schemes.type2(8)}.'
        )
    return ByGroup(str(column), tuple((str(level), scheme) for level, scheme in schemes.items()))
