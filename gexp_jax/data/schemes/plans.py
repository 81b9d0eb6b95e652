"""One plan for the tests that stop, and withdraw units, at failures and at fixed times."""

import functools
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.complete_data import CompleteData, bounds_under
from gexp_jax.data.schemes.order_statistics import chance_observed, rank_weights
from gexp_jax.data.schemes.plan_simulator import BinomialWithdrawals, PlanSimulator, compiled_censor
from gexp_jax.data.schemes.scheme import Exposure, Scheme
from gexp_jax.data.schemes.stopping_rule import StoppingRule
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.definition import Definition, Params
from gexp_jax.numerics import special
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import PROBABILITY, plain_number, whole_number
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import positive
from gexp_jax.numerics.pytree import ArrayLike
from gexp_jax.numerics.sizes import require_draws

# The chance that each rank is seen takes a pass over the failures for each unit. At either of these limits,
# that takes about a minute.
_MOST_RANKED_UNITS = 10**7
_MOST_RANKED_PAIRS = 10**10

_BINOMIAL = re.compile(r"\s*binomial\((?:p\s*=)?\s*(\d*\.?\d+(?:e-\d+)?)\s*\)\s*")


@dataclass(frozen=True, repr=False)
class LifeTestPlan(Scheme):
    """The scheme that `plan` makes. `binomial` is the chance of a withdrawal, if withdrawals are random."""

    kind = "plan"
    _kinds = ("exact", "right")
    stop: StoppingRule
    removed: tuple[int, ...] = ()
    binomial: float | None = None
    adapt_after: float | None = None
    group: int = 1

    @property
    def censors_independently(self) -> bool:  # type: ignore[override]
        return not (self.stop.ranks or self._early_withdrawals or self.group > 1)

    @property
    def n(self) -> int | None:
        """The number of units, or of groups, if the withdrawals set it."""
        if not self.removed:
            return None
        return len(self.removed) + sum(self.removed)

    @property
    def _early_withdrawals(self) -> int:
        """How many units are withdrawn on schedule. The last entry of `removed` only counts the survivors."""
        return sum(self.removed[:-1])

    @property
    def _last_rank(self) -> int:
        return max(self.stop.ranks, default=0)

    def check_size(self, n: float) -> int:
        n = whole_number(n, "n")
        if self.n is not None and self.n != n:
            raise SpecificationError(f"The failures and removals of {self} add up to {self.n}, not n = {n}.")
        can_fail = n - self._early_withdrawals
        if self._last_rank > can_fail:
            raise SpecificationError(
                f"{self} waits for X{self._last_rank}, but of n = {n} at most {can_fail} can fail on test."
            )
        return n

    def _size_of(self, units: float) -> float:
        return units / self.group

    def _scheduled_withdrawals(self, failures: int) -> np.ndarray:
        """The withdrawals at each of the first so many failures."""
        return np.array([*self.removed[:-1], *[0] * failures][:failures], float)

    # Simulating.

    def _lifetimes_drawn(self, n: int) -> int:
        can_fail = n - self._early_withdrawals
        if self.adapt_after:  # the withdrawals may never be made
            can_fail = n
        return int(min(self.stop.failures_wanted(), can_fail))

    def _simulator(self, n: int) -> PlanSimulator:
        failures = self._lifetimes_drawn(n)
        require_draws(failures)
        removed = self._scheduled_withdrawals(failures)
        may_censor = (removed > 0) | (self.group > 1)
        binomial = None
        spare_units = 0
        if self.binomial is not None:
            withdrawing_failures = max(self._last_rank - 1, 0)
            binomial = BinomialWithdrawals(np.float64(self.binomial), np.float64(withdrawing_failures))
            spare_units = n - self._last_rank
            may_censor[:withdrawing_failures] = True
        adapt_after = None
        if self.adapt_after is not None:
            adapt_after = np.array(self.adapt_after, float)
        return PlanSimulator(
            source=self.stop.form,
            n=failures,
            size=np.float64(n),
            ranks=np.array(self.stop.ranks, np.int32),
            times=np.array(self.stop.times, float),
            removed=removed,
            censoring_failures=np.flatnonzero(may_censor).astype(np.int32),
            adapt_after=adapt_after,
            group=np.float64(self.group),
            binomial=binomial,
            spare_units=spare_units,
        )

    def _simulator_in_jax(self, n: int) -> PlanSimulator:
        return jax.tree.map(jnp.asarray, self._simulator(n))

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        return self._simulator_in_jax(n).draw(definition, params, key)

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        if self.group > 1:
            return super().censor(lifetimes, key)
        simulator = self._simulator_in_jax(self.check_size(len(lifetimes)))
        if is_eager():
            return compiled_censor(simulator, lifetimes, key)
        return simulator.censor(lifetimes, key)

    def _applied(self, units: CompleteData, key: jax.Array) -> Sample:
        """In a test of groups, units are grouped at random, and a group leaves at its first failure."""
        if self.group == 1:
            return super()._applied(units, key)
        if len(units.times) % self.group:
            raise DataError(f"{len(units.times)} units cannot be put in groups of {self.group}.")
        grouping, withdrawing = jax.random.split(key)
        members = np.asarray(jax.random.permutation(grouping, len(units.times))).reshape(-1, self.group)
        first = members[np.arange(len(members)), units.times[members].argmin(1)]
        left_at, failed_by = bounds_under(replace(self, group=1).censor, units.times[first], withdrawing)
        lower = np.empty(len(units.times))
        upper = np.full(len(units.times), np.inf)
        lower[members] = left_at[:, None]
        upper[first] = failed_by
        return self._built(units.seen_as(lower, upper))

    # The expected information.

    def exposures(self, n: int) -> list[Exposure] | None:
        if self.binomial is not None or (self.adapt_after and self._early_withdrawals):
            return None
        if n > _MOST_RANKED_UNITS or n * min(self.stop.failures_wanted(), n) > _MOST_RANKED_PAIRS:
            raise SpecificationError(
                f"n = {n:,} is too large for the expected information of this test: the limits are "
                f"{_MOST_RANKED_UNITS:,} units, and {_MOST_RANKED_PAIRS:,} for units times failures."
            )
        # At each fixed time, the test may come to wait for fewer failures. The ranks that drop out then are
        # seen only until that time.
        times = sorted(set(self.stop.times))
        weights = [self._chances_of_ranks(n, now) for now in (0.0, *times)]
        dropped = [before - after for before, after in itertools.pairwise(weights)]
        terms = [*zip(dropped, times), (weights[-1], None)]
        return [
            Exposure(functools.partial(self._chance_seen, term), until) for term, until in terms if term.any()
        ]

    def _chances_of_ranks(self, n: int, now: float) -> np.ndarray:
        """For each rank among all n lifetimes, the chance that it is seen if it comes just after `now`."""
        at_risk = n - np.arange(n) - np.append(0, np.cumsum(self._scheduled_withdrawals(n - 1)))
        failures = int(min(self.stop.failures_wanted(now), n))
        return rank_weights(at_risk[at_risk > 0][:failures], n)

    def _chance_seen(self, chances_of_ranks: np.ndarray, log_q: Array, x: Array) -> Array:
        """A unit must be the first of its group to fail, and its group's failure must be seen."""
        log_sf = special.log1mexp(-log_q)
        log_q_of_group = log_q
        if self.group > 1:
            log_q_of_group = special.log1mexp(-self.group * log_sf)
        chance_first = jnp.exp((self.group - 1) * log_sf)
        return self.group * chance_first * chance_observed(log_q_of_group, chances_of_ranks)

    # Observed data.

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
        if n is None:
            n = self.n
        if n is None:
            raise SpecificationError(f"{self} does not say how many units were on test: give n.")
        n = self.check_size(n)
        seen = np.asarray(checks.failure_times(times))
        stop = self._checked_stopping_time(seen)
        withdrawn = self._observed_withdrawals(seen, n, removed)
        survivors = n - len(seen) - withdrawn.sum()
        if survivors < 0:
            raise DataError(
                f"{len(seen)} failures and {withdrawn.sum():g} withdrawals are more than n = {n}."
            )
        if not survivors:
            stop = seen.max()
        elif stop == math.inf:
            raise DataError(f"{self} does not stop after only {len(seen)} failures: is a time missing?")
        sample = Sample(
            np.append(seen, stop),
            count=np.append(np.ones(len(seen)), 0),
            removed=np.append(self.group * (1 + withdrawn) - 1, self.group * survivors),
        )
        return self._built(sample)

    def _checked_stopping_time(self, times: np.ndarray) -> float:
        """When a test with these failures stopped. Failures that it could not have seen are refused."""
        if self._early_withdrawals or self.binomial:
            remedy = "give the failures in increasing order, as the removals are."
            checks.require(np.diff(times, prepend=0) >= 0, "time", times, remedy)
        stop = self.stop.time(np.sort(times).tolist())
        checks.require(times <= stop, "time", times, f"under {self} this test stopped at {stop:g}.")
        most = self.stop.failures_wanted()
        if len(times) > most:
            raise DataError(f"{self} sees at most {most} failures, not {len(times)}.")
        return stop

    def _observed_withdrawals(self, times: np.ndarray, n: int, given: ArrayLike | None) -> np.ndarray:
        """How many units were withdrawn at each of these failures, without those left when the test ended."""
        may_withdraw = np.ones(len(times), bool)
        if self.adapt_after:
            may_withdraw = times <= self.adapt_after
        if self.binomial is None:
            if given is not None:
                raise DataError(f"{self} sets its own withdrawals: leave removed= out.")
            return self._scheduled_withdrawals(len(times)) * may_withdraw
        if given is None:
            raise DataError("The withdrawals were random, so give them too: removed=, one for each failure.")
        if not len(times):
            return np.empty(0)
        ends_the_test = times >= self.stop.time(times.tolist())
        removed = np.where(ends_the_test, 0, checks.counts(given, "removed", len(times)))
        may_withdraw &= np.arange(1, len(times) + 1) < self._last_rank
        can_be_spared = np.cumsum(removed) <= n - self._last_rank
        is_valid = (removed % 1 == 0) & (may_withdraw | (removed == 0)) & can_be_spared
        checks.require(is_valid, "removed", removed, f"{self} could not have withdrawn these units.")
        return removed

    def _settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"stop": str(self.stop)}
        if self.binomial:
            settings["removed"] = f"binomial({self.binomial!r})"
        elif self.removed:
            settings["removed"] = list(self.removed)
        if self.adapt_after:
            settings["adapt_after"] = self.adapt_after
        if self.group > 1:
            settings["group"] = self.group
        return settings

    def __repr__(self) -> str:
        return f"plan({', '.join(f'{name}={value!r}' for name, value in self._settings().items())})"


def _binomial_chance(removed: object) -> float | None:
    """The p of "binomial(p)"; None for anything else."""
    if not isinstance(removed, str):
        return None
    found = _BINOMIAL.fullmatch(removed)
    if not found:
        return None
    return plain_number(float(found[1]), "The chance of a withdrawal", PROBABILITY)


def _withdrawal_counts(removed: Any) -> tuple[int, ...]:
    if np.ndim(removed) != 1 or not len(removed):
        raise SpecificationError(
            f'removed = {removed!r}: give a list with one count for each failure, or "binomial(0.2)".'
        )
    return tuple(whole_number(count, "removed", 0) for count in np.asarray(removed).tolist())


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
    binomial = _binomial_chance(removed)
    counts: tuple[int, ...] = ()
    if removed is not None and binomial is None:
        counts = _withdrawal_counts(removed)
    if stop is None:
        if not counts:
            raise SpecificationError('A plan needs stop, such as "min(X8, 0.4)", or a list removed.')
        stop = f"X{len(counts)}"
    rule = StoppingRule.read(stop)
    if binomial and not rule.ranks:
        raise SpecificationError(
            'Binomial withdrawals must leave enough units for a failure that stop names, as "X8".'
        )
    if adapt_after is not None:
        if not (counts or binomial):
            raise SpecificationError(
                "adapt_after ends the withdrawals, and this plan has none: give removed."
            )
        adapt_after = plain_number(adapt_after, "adapt_after", positive)
    made = LifeTestPlan(rule, counts, binomial, adapt_after, whole_number(group, "group"))
    if made.n:
        made.check_size(made.n)
    return made
