"""One plan for the tests that stop, and withdraw units, at failures and at fixed times."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.data import checks
from gexp_jax.data.rows import Rows, masked
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.complete_data import CompleteData, bounds_under
from gexp_jax.data.schemes.order_statistics import chance_observed, rank_weights
from gexp_jax.data.schemes.scheme import Exposure, Scheme, Simulator, censored_at
from gexp_jax.data.schemes.stopping_rule import StoppingRule, fold
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.function_values import broadcast
from gexp_jax.numerics import special
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import PROBABILITY, plain_number, whole_number
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.constraints import positive
from gexp_jax.numerics.keys import log_uniform
from gexp_jax.numerics.pytree import Array, ArrayLike, pytree, static
from gexp_jax.numerics.sizes import require_draws

# The chance that each rank is seen takes a pass over the failures for each unit. Both are about a minute.
_MOST_RANKED_UNITS, _MOST_RANKED_PAIRS = 10**7, 10**10


@pytree
class _PlanSimulator(Simulator):
    """`source` is the form of the stopping rule, and `n` the most failures that can be seen."""

    size: Array
    ranks: Array
    times: Array
    removed: Array  # at each failure
    leaving: Array  # the failures at which units may be censored
    adapt_after: Array
    group: Array
    binomial: Array  # the chance, and the number of withdrawing failures; or None
    spare: int = static()  # the units that binomial withdrawals draw from

    def _withdrawals(self, key: Array) -> Array:
        if self.binomial is None:
            return self.removed
        # A spare unit leaves at a geometric failure, which makes each count binomial given those before.
        leaves_at = jnp.floor(log_uniform(key, (self.spare, 1)) / jnp.log1p(-self.binomial[0]))
        return (leaves_at == np.arange(self.n)).sum(0) * (np.arange(self.n) < self.binomial[1]).astype(float)

    def _stop(self, failures: Array) -> Array:
        failure = lambda i: jnp.where(
            self.ranks[i] <= self.n, failures[jnp.minimum(self.ranks[i], self.n) - 1], jnp.inf
        )
        return fold(self.source, failure, lambda i: self.times[i], jnp.minimum, jnp.maximum)

    def draw(self, definition: Definition, params: Params, key: Array) -> dict[str, Rows]:
        """The spacings of the cumulative hazard are exponential (Balakrishnan and Sandhu, 1995)."""
        spacings, removed = -log_uniform(key, (self.n,)), self._withdrawals(jax.random.fold_in(key, 1))

        def hazards(removed: Array) -> tuple[Array, Array]:
            at_risk = self.size - np.arange(self.n) - (jnp.cumsum(removed) - removed)
            return jnp.cumsum(spacings / (self.group * jnp.maximum(at_risk, 1))), at_risk > 0

        if self.adapt_after is not None:  # up to that time the failures are those of the plain plan
            removed *= hazards(removed)[0] <= -definition.logsf(self.adapt_after, params)
        hazard, exists = hazards(removed)
        times = jnp.where(
            exists, broadcast(definition.inverse_logcdf, special.log1mexp(hazard), params), jnp.inf
        )
        stop = self._stop(times)
        failed = (exists & ~(times > stop)).astype(float)
        left = self.size - (failed * (1 + removed)).sum()
        stop = jnp.where(left > 0, stop, jnp.where(failed > 0, times, 0).max())
        times = jnp.minimum(times, stop)
        censored = jnp.append((failed * (self.group * (1 + removed) - 1))[self.leaving], self.group * left)
        return {"exact": Rows(times, failed), "right": Rows(jnp.append(times[self.leaving], stop), censored)}

    def rows_of(self, lifetimes: Array, key: Array) -> dict[str, Rows]:
        return masked(*self.censor(lifetimes, key), Rows(None), ("exact", "right"))

    def censor(self, lifetimes: Array, key: Array) -> tuple[Array, Array]:
        if not len(self.leaving):
            return censored_at(lifetimes, self._stop(jnp.sort(lifetimes)))
        order = jax.random.permutation(key, len(lifetimes))  # in which survivors are withdrawn
        lives = lifetimes[order]

        def fail(state: tuple[Array, Array], count: Array) -> tuple[Any, Array]:
            on_test, left_at = state
            time = jnp.where(on_test, lives, jnp.inf).min()
            on_test &= lives > time
            count *= True if self.adapt_after is None else time <= self.adapt_after
            leaves = on_test & (jnp.cumsum(on_test) <= count)
            return (on_test & ~leaves, jnp.where(leaves, time, left_at)), time

        start = jnp.ones(len(lives), bool), jnp.full_like(lives, jnp.inf)
        (_, left_at), failures = lax.scan(fail, start, self._withdrawals(jax.random.fold_in(key, 1)))
        return censored_at(lifetimes, jnp.minimum(left_at, self._stop(failures))[jnp.argsort(order)])


@compiled(light=always)
def _censored(simulator: _PlanSimulator, lifetimes: Array, key: Array) -> tuple[Array, Array]:
    """Outside `jit`, the loop over the failures would be compiled anew at every call."""
    return simulator.censor(lifetimes, key)


@dataclass(frozen=True, repr=False)
class LifeTestPlan(Scheme):
    """See `plan`."""

    kind = "plan"
    _kinds = ("exact", "right")
    stop: StoppingRule
    removed: tuple[int, ...] = ()
    binomial: float | None = None
    adapt_after: float | None = None
    group: int = 1

    @property
    def censors_independently(self) -> bool:  # type: ignore[override]
        return not (self.stop.ranks or any(self.removed[:-1]) or self.group > 1)

    @property
    def n(self) -> int | None:
        """The number of units, or of groups, if the withdrawals set it."""
        return len(self.removed) + sum(self.removed) if self.removed else None

    @property
    def _last_rank(self) -> int:
        return max(self.stop.ranks, default=0)

    def check_size(self, n: int) -> int:
        if self.n not in (None, n := whole_number(n, "n")):
            raise SpecificationError(f"The failures and removals of {self} add up to {self.n}, not n = {n}.")
        if self._last_rank > n - sum(self.removed[:-1]):
            raise SpecificationError(
                f"{self} waits for X{self._last_rank}, but of n = {n} at most {n - sum(self.removed[:-1])} "
                "can fail on test."
            )
        return n

    def _size_of(self, units: Array) -> Array:
        return units / self.group

    def _pattern(self, length: int) -> np.ndarray:
        return np.array([*self.removed[:-1], *[0] * length][:length], float)

    def _lifetimes_drawn(self, n: int) -> int:
        possible = n if self.adapt_after else n - sum(self.removed[:-1])
        return int(min(self.stop.failures_wanted(), possible))

    def _simulator(self, n: int) -> _PlanSimulator:
        most = self._lifetimes_drawn(n)
        require_draws(most)
        removed, withdrawing = self._pattern(most), max(self._last_rank - 1, 0) * (self.binomial is not None)
        return _PlanSimulator(
            source=self.stop.form,
            n=most,
            size=np.float64(n),
            ranks=np.array(self.stop.ranks, np.int32),
            times=np.array(self.stop.times, float),
            removed=removed,
            leaving=np.flatnonzero((removed > 0) | (self.group > 1) | (np.arange(most) < withdrawing)).astype(
                np.int32
            ),
            adapt_after=None if self.adapt_after is None else np.float64(self.adapt_after),
            group=np.float64(self.group),
            binomial=None if self.binomial is None else np.array([self.binomial, withdrawing]),
            spare=0 if self.binomial is None else n - self._last_rank,
        )

    def draw(self, definition: Definition, params: Params, n: int, key: Array) -> dict[str, Rows]:
        return jax.tree.map(jnp.asarray, self._simulator(n)).draw(definition, params, key)  # type: ignore[no-any-return]

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        if self.group > 1:
            return super().censor(lifetimes, key)
        simulator = jax.tree.map(jnp.asarray, self._simulator(self.check_size(len(lifetimes))))
        return (_censored if is_eager() else _PlanSimulator.censor)(simulator, lifetimes, key)

    def _applied(self, units: CompleteData, key: Array) -> Sample:
        """In a test of groups, units are grouped at random, and a group leaves at its first failure."""
        if self.group == 1:
            return super()._applied(units, key)
        if len(units.times) % self.group:
            raise DataError(f"{len(units.times)} units cannot be put in groups of {self.group}.")
        grouping, withdrawing = jax.random.split(key)
        members = np.asarray(jax.random.permutation(grouping, len(units.times))).reshape(-1, self.group)
        first = members[np.arange(len(members)), units.times[members].argmin(1)]
        left_at, failed_by = bounds_under(replace(self, group=1).censor, units.times[first], withdrawing)
        lower, upper = np.empty(len(units.times)), np.full(len(units.times), np.inf)
        lower[members] = left_at[:, None]
        upper[first] = failed_by
        return self._built(units.seen_as(lower, upper))

    def exposures(self, n: int) -> list[Exposure] | None:
        if self.binomial is not None or (self.adapt_after and any(self.removed[:-1])):
            return None
        if n > _MOST_RANKED_UNITS or n * min(self.stop.failures_wanted(), n) > _MOST_RANKED_PAIRS:
            raise SpecificationError(
                f"n = {n:,} is too large for the expected information of this test: the limits are "
                f"{_MOST_RANKED_UNITS:,} units, and {_MOST_RANKED_PAIRS:,} for units times failures."
            )
        at_risk = n - np.arange(n) - np.append(0, np.cumsum(self._pattern(n - 1)))
        weights = lambda now: rank_weights(
            at_risk[at_risk > 0][: int(min(self.stop.failures_wanted(now), n))], n
        )

        def seen(own: np.ndarray) -> Any:
            def chance(log_q: Array, _: Array) -> Array:
                log_sf = special.log1mexp(-log_q)
                level = special.log1mexp(-self.group * log_sf) if self.group > 1 else log_q
                return self.group * jnp.exp((self.group - 1) * log_sf) * chance_observed(level, own)

            return chance

        # At each fixed time the failures that the test waits for drop.
        times = sorted(set(self.stop.times))
        steps = [weights(now) for now in (0.0, *times)]
        parts = zip(
            [*(before - after for before, after in itertools.pairwise(steps)), steps[-1]], [*times, None]
        )
        return [Exposure(seen(own), until) for own, until in parts if own.any()]

    def _observed_withdrawals(self, times: np.ndarray, n: int, given: Any) -> np.ndarray:
        allowed = times <= (self.adapt_after or math.inf)
        if self.binomial is None:
            if given is not None:
                raise DataError(f"{self} sets its own withdrawals: leave removed= out.")
            return self._pattern(len(times)) * allowed
        if given is None:
            raise DataError("The withdrawals were random, so give them too: removed=, one for each failure.")
        removed = checks.counts(given, "removed", len(times)) if len(times) else np.empty(0)
        removed[times >= self.stop.time(times.tolist())] = (
            0  # these are the survivors, who are counted anyway
        )
        allowed &= np.arange(1, len(times) + 1) < self._last_rank
        valid = (removed % 1 == 0) & (allowed | (removed == 0)) & (np.cumsum(removed) <= n - self._last_rank)
        checks.require(valid, "removed", removed, f"{self} could not have withdrawn these units.")
        return removed

    def observe(self, times: ArrayLike, *, n: int | None = None, removed: ArrayLike | None = None) -> Sample:
        """The sample of a test that was run under this plan.

        Parameters
        ----------
        times : array
            The failure times that were seen. Times that the plan could not have produced are refused.
        n : int, optional
            The number of units, or of groups, unless the withdrawals set it.
        removed : array, optional
            For binomial withdrawals, their number at each failure.

        Examples
        --------
        >>> gx.schemes.plan("min(X4, 2.0)", removed=[1, 0, 2, 1]).observe([0.3, 0.9, 1.7])
        Sample(8 units: 3 failures, 5 right-censored)
        """
        if (size := self.n if n is None else n) is None:
            raise SpecificationError(f"{self} does not say how many units were on test: give n.")
        n, seen = self.check_size(size), checks.failure_times(times)
        if any(self.removed[:-1]) or self.binomial:
            checks.require(
                np.diff(seen, prepend=0) >= 0,
                "time",
                seen,
                "give the failures in increasing order, as the removals are.",
            )
        stop = self.stop.time(np.sort(seen).tolist())
        checks.require(seen <= stop, "time", seen, f"under {self} this test stopped at {stop:g}.")
        if len(seen) > (most := self.stop.failures_wanted()):
            raise DataError(f"{self} sees at most {most} failures, not {len(seen)}.")
        withdrawn = self._observed_withdrawals(seen, n, removed)
        if (left := n - len(seen) - withdrawn.sum()) < 0:
            raise DataError(
                f"{len(seen)} failures and {withdrawn.sum():g} withdrawals are more than n = {n}."
            )
        if left and stop == math.inf:
            raise DataError(f"{self} does not stop after only {len(seen)} failures: is a time missing?")
        return self._built(
            Sample(
                np.append(seen, stop if left else seen.max()),
                count=np.append(np.ones(len(seen)), 0),
                removed=np.append(self.group * (1 + withdrawn) - 1, self.group * left),
            )
        )

    def _settings(self) -> dict[str, Any]:
        removed = f"binomial({self.binomial!r})" if self.binomial else list(self.removed)
        given = {"stop": str(self.stop), "removed": removed, "adapt_after": self.adapt_after}
        return {name: value for name, value in given.items() if value} | (
            {"group": self.group} if self.group > 1 else {}
        )

    def __repr__(self) -> str:
        return f"plan({', '.join(f'{name}={value!r}' for name, value in self._settings().items())})"


def _read_removed(removed: Any) -> tuple[tuple[int, ...], float | None]:
    if isinstance(removed, str) and (
        found := re.fullmatch(r"\s*binomial\((?:p\s*=)?\s*(\d*\.?\d+(?:e-\d+)?)\s*\)\s*", removed)
    ):
        return (), plain_number(float(found[1]), "The chance of a withdrawal", PROBABILITY)
    if removed is None:
        return (), None
    if np.ndim(removed) != 1 or not len(removed):
        raise SpecificationError(
            f'removed = {removed!r}: give a list with one count for each failure, or "binomial(0.2)".'
        )
    return tuple(whole_number(count, "removed", 0) for count in np.asarray(removed).tolist()), None


def plan(
    stop: str | float | None = None,
    removed: Sequence[int] | str | None = None,
    adapt_after: float | None = None,
    group: int = 1,
) -> LifeTestPlan:
    """A life test with any stopping rule, withdrawals and grouping.

    Parameters
    ----------
    stop : str or float, optional
        Any nesting of min and max over the failure times X1, X2, ... and fixed times. By default the test
        stops at the last failure that `removed` lists. All survivors leave when it stops.
    removed : list of int, or str, optional
        The survivors, chosen at random, who are withdrawn at each failure. The last entry only sets n. With
        "binomial(p)", each unit that can be spared leaves with the chance p at each failure before the last
        one that `stop` names.
    adapt_after : float, optional
        No unit is withdrawn at a failure after this time.
    group : int
        Units are tested in groups of this size, and only the first failure of each is seen. Then n and
        `removed` count groups.

    Returns
    -------
    Scheme
        Its `observe` builds a sample from failure times, and its `simulate` draws samples.

    Examples
    --------
    >>> adaptive = gx.schemes.plan(removed=[2, 0, 1, 0, 3], adapt_after=0.5)
    >>> adaptive.simulate(gx.Weibull, {"beta": 1.5, "lam": 1.0}, n=11, key=0)
    Sample(11 units: 5 failures, 6 right-censored)
    """
    counts, binomial = _read_removed(removed)
    if stop is None and not counts:
        raise SpecificationError('A plan needs stop, such as "min(X8, 0.4)", or a list removed.')
    rule = StoppingRule.read(f"X{len(counts)}" if stop is None else stop)
    if binomial and not rule.ranks:
        raise SpecificationError(
            'Binomial withdrawals must leave enough units for a failure that stop names, as "X8".'
        )
    if adapt_after is not None and not (counts or binomial):
        raise SpecificationError("adapt_after ends the withdrawals, and this plan has none: give removed.")
    after = None if adapt_after is None else plain_number(adapt_after, "adapt_after", positive)
    made = LifeTestPlan(rule, counts, binomial, after, whole_number(group, "group"))
    if made.n:
        made.check_size(made.n)
    return made
