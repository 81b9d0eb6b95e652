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
from gexp_jax.data.schemes.scheme import Scheme, draw_lifetimes, quantiles_at
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.definition import Definition, Params
from gexp_jax.numerics.arguments import one_of, plain_number, whole_number
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.constraints import interval, positive
from gexp_jax.numerics.keys import log_uniform
from gexp_jax.numerics.pytree import ArrayLike, array_module
from gexp_jax.numerics.special import log1mexp

_ROUNDING_OF_SHARES = 1e-6  # 0.29 * 100 is just below 29 in floating point, and must not be rounded down


@dataclass(frozen=True, repr=False)
class Records(Scheme):
    """The scheme that `records` makes. Each record is a lifetime truncated at the record before it."""

    kind = "records"
    side: str

    def _rows(self, times: Array) -> dict[str, Rows]:
        xp = array_module(times)
        if self.side == "upper":
            return {"exact": Rows(times, entry=xp.append(0, times[:-1]))}
        return {"exact": Rows(times, cutoff=xp.append(np.inf, times[:-1]))}

    def observe(self, times: ArrayLike) -> Sample:
        """The sample of these record values, in the order in which they were set."""
        values = checks.lifetimes(checks.vector(times, "time"))
        if self.side == "upper":
            is_record = np.diff(values, prepend=-np.inf) > 0
            remedy = "each upper record must be larger than the one before."
        else:
            is_record = np.diff(values, prepend=np.inf) < 0
            remedy = "each lower record must be smaller than the one before."
        checks.require(is_record, "time", values, remedy)
        return Sample.of_rows(self._rows(values), self)

    def _applied(self, units: CompleteData, key: jax.Array) -> Sample:
        if self.side == "upper":
            return self.observe(np.unique(np.maximum.accumulate(units.times)))
        return self.observe(np.unique(np.minimum.accumulate(units.times))[::-1])

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        """The probability beyond each record is a uniform share of that beyond the one before."""
        log_tail = jnp.cumsum(log_uniform(key, (n,)))
        if self.side == "upper":
            return self._rows(quantiles_at(definition, params, log1mexp(-log_tail)))
        return self._rows(quantiles_at(definition, params, log_tail))


@dataclass(frozen=True, repr=False)
class DoublyTypeII(Scheme):
    """The scheme that `doubly_type2` makes."""

    kind = "doubly_type2"
    _kinds = ("exact", "right", "left")
    first: int
    last: int

    def check_size(self, n: float) -> int:
        if whole_number(n, "n") < self.last:
            raise SpecificationError(f"{self} cannot be run on n = {n} units: last must be at most n.")
        return int(n)

    def _lifetimes_drawn(self, n: int) -> int:
        return self.last

    def _rows(self, times: Array, n: int) -> dict[str, Rows]:
        by_kind = {"exact": Rows(times)}
        earliest, latest = times[:1], times[-1:]
        if self.first > 1:
            by_kind["left"] = Rows(earliest, 0 * earliest + (self.first - 1))
        if n > self.last:
            by_kind["right"] = Rows(latest, 0 * latest + (n - self.last))
        return by_kind

    def observe(self, times: ArrayLike, *, n: int) -> Sample:
        """The sample in which these are the failures from the `first` to the `last`, of `n` units."""
        values = checks.lifetimes(checks.vector(times, "time"))
        if len(values) != self.last - self.first + 1:
            raise DataError(
                f"{self} needs its {self.last - self.first + 1} failure times, not {len(values)}."
            )
        return Sample.of_rows(self._rows(array_module(values).sort(values), self.check_size(n)), self)

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        log_q = log_uniform_order_statistics(key, n - np.arange(self.last))[self.first - 1 :]
        return self._rows(quantiles_at(definition, params, log_q), n)

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        start, end = jnp.sort(lifetimes)[np.array([self.first, self.last]) - 1]
        lower = jnp.where(lifetimes < start, 0, jnp.minimum(lifetimes, end))
        return lower, jnp.where(lifetimes > end, jnp.inf, jnp.maximum(lifetimes, start))


@dataclass(frozen=True, repr=False)
class ProgressiveInterval(Scheme):
    """The scheme that `progressive_interval` makes."""

    kind = "progressive_interval"
    _kinds = ("right", "left", "interval")
    edges: tuple[float, ...]
    removed: tuple[float, ...]

    def _withdrawn(self, inspection: int, survivors: Real) -> Real:
        """How many of the survivors leave at an inspection."""
        if inspection == len(self.edges) - 1:
            return survivors
        xp = array_module(survivors)
        amount = self.removed[inspection]
        if amount < 1:  # it is a share
            return xp.floor(amount * survivors + _ROUNDING_OF_SHARES)
        return xp.minimum(amount, survivors)

    def _rows(self, failures: Array, withdrawn: Array) -> dict[str, Rows]:
        edges = np.array(self.edges)
        by_kind = {"right": Rows(edges, withdrawn), "left": Rows(edges[:1], failures[:1])}
        if len(edges) > 1:
            by_kind["interval"] = Rows(edges[:-1], failures[1:], upper=edges[1:])
        return by_kind

    def observe(self, failures: ArrayLike, *, n: int) -> Sample:
        """The sample of `n` units with this many failures found at each inspection."""
        counts = checks.counts(failures, "failures", len(self.edges))
        on_test = float(self.check_size(n))
        withdrawn = np.zeros(len(counts))
        for j, count in enumerate(counts):
            if count > on_test or count % 1:
                raise DataError(
                    f"{count:g} failures at inspection {j + 1} are impossible: {on_test:g} units were on "
                    "test."
                )
            withdrawn[j] = self._withdrawn(j, on_test - count)
            on_test -= count + withdrawn[j]
        return Sample.of_rows(self._rows(counts, withdrawn), self)

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        order = jax.random.permutation(key, len(lifetimes))  # in which survivors are withdrawn
        lower, upper = self._inspect(lifetimes[order])
        return lower[jnp.argsort(order)], upper[jnp.argsort(order)]

    def _inspect(self, lives: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The bounds of each lifetime. The survivors that come first are the ones withdrawn."""
        on_test = jnp.ones(len(lives), bool)
        lower = jnp.zeros_like(lives)
        upper = jnp.full_like(lives, jnp.inf)
        for j, edge in enumerate(self.edges):
            upper = jnp.where(on_test & (lives <= edge), edge, upper)
            on_test &= lives > edge
            lower = jnp.where(on_test, edge, lower)
            on_test &= jnp.cumsum(on_test) > self._withdrawn(j, on_test.sum().astype(float))
        return lower, upper

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        lower, upper = self._inspect(draw_lifetimes(definition, params, n, key))
        failures = self._count_at_edges(upper)
        withdrawn = self._count_at_edges(jnp.where(upper == jnp.inf, lower, 0))
        return self._rows(failures, withdrawn)

    def _count_at_edges(self, bounds: jax.Array) -> jax.Array:
        return (bounds[:, None] == jnp.array(self.edges)).sum(0).astype(float)


@dataclass(frozen=True, repr=False)
class ByGroup(Scheme):
    """The scheme that `by_group` makes. `members` lists the units of each group, once they are known."""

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
        """The scheme for units with these values of the covariate."""
        texts = np.array([str(label) for label in labels])
        found = set(texts)
        if found != {level for level, _ in self.schemes}:
            raise SpecificationError(
                f"{self} needs one scheme for each value of {self.column}: {', '.join(sorted(found))}."
            )
        members = tuple(tuple(np.flatnonzero(texts == level).tolist()) for level, _ in self.schemes)
        for units, (_, scheme) in zip(members, self.schemes):
            scheme.check_size(len(units))
        return ByGroup(self.column, self.schemes, members)

    def _applied(self, units: CompleteData, key: jax.Array) -> Sample:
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
        for j, (_, scheme) in enumerate(self.schemes):
            units = np.array(self.members[j])
            group_bounds = scheme.censor(lifetimes[units], jax.random.fold_in(key, j))
            bounds = bounds.at[:, units].set(jnp.array(group_bounds))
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
    first = whole_number(first, "first")
    return DoublyTypeII(first, whole_number(last, "last", least=first))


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
    not_negative = interval(0, math.inf, closed_lower=True)
    amounts = [plain_number(amount, "removed", not_negative) for amount in np.atleast_1d(removed).tolist()]
    are_counts_or_shares = all(amount < 1 or amount % 1 == 0 for amount in amounts)
    if len(amounts) not in (len(times) - 1, len(times)) or not are_counts_or_shares:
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
