"""Simulating a life test that stops, and withdraws units, at failures and at fixed times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from gexp_jax.data.rows import Rows, rows_of_fixed_shape
from gexp_jax.data.schemes.scheme import Simulator, censored_at, quantiles_at
from gexp_jax.data.schemes.stopping_rule import evaluate_rule
from gexp_jax.families.definition import Definition, Params
from gexp_jax.numerics import special
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.keys import log_uniform
from gexp_jax.numerics.pytree import pytree, static


class BinomialWithdrawals(NamedTuple):
    """At each of the first `failures` failures, each unit that can be spared leaves with this chance."""

    chance: Real
    failures: Real


class _RunningTest(NamedTuple):
    on_test: Bool[jax.Array, " units"]
    withdrawn_at: Float[jax.Array, " units"]  # infinite for a unit that has not been withdrawn


@pytree
class PlanSimulator(Simulator):
    """A plan with its numbers as data, so that plans that differ only in those share their compiled code.

    `source` is the form of the stopping rule, and `n` is the most failures that can be seen.
    """

    size: Real  # the units, or the groups, on test
    ranks: Int[Array, " ranks"]  # of the failures in the stopping rule
    times: Float[Array, " times"]  # the fixed times in the stopping rule
    removed: Float[Array, " failures"]  # the withdrawals at each failure
    censoring_failures: Int[Array, " some"]  # the positions of the failures at which units may be censored
    adapt_after: Float[Array, ""] | None
    group: Real
    binomial: BinomialWithdrawals | None
    spare_units: int = static()  # from which binomial withdrawals are made

    def _withdrawals(self, key: jax.Array) -> Array:
        """How many units are withdrawn at each failure."""
        if self.binomial is None:
            return self.removed
        # Each spare unit waits a geometric number of failures. So each count is binomial, given those before.
        leaves_at = jnp.floor(log_uniform(key, (self.spare_units, 1)) / jnp.log1p(-self.binomial.chance))
        failures = np.arange(self.n)
        return (leaves_at == failures).sum(0) * (failures < self.binomial.failures).astype(float)

    def _stopping_time(self, failure_times: jax.Array) -> jax.Array:
        def time_of_failure(i: int) -> jax.Array:
            rank = self.ranks[i]
            return jnp.where(rank <= self.n, failure_times[jnp.minimum(rank, self.n) - 1], jnp.inf)

        return evaluate_rule(self.source, time_of_failure, lambda i: self.times[i], jnp.minimum, jnp.maximum)

    def _at_risk(self, removed: Array) -> Array:
        """How many units, or groups, are on test just before each failure."""
        return self.size - np.arange(self.n) - (jnp.cumsum(removed) - removed)

    def _cumulative_hazards(self, exponentials: jax.Array, at_risk: Array) -> jax.Array:
        """At successive failures. Their spacings are exponential (Balakrishnan and Sandhu, 1995)."""
        return jnp.cumsum(exponentials / (self.group * jnp.maximum(at_risk, 1)))

    def draw(self, definition: Definition, params: Params, key: jax.Array) -> dict[str, Rows]:
        """One test. Only its failures are drawn, and not the lifetime of every unit."""
        exponentials = -log_uniform(key, (self.n,))
        removed = self._withdrawals(jax.random.fold_in(key, 1))
        if self.adapt_after is not None:  # up to that time, the failures are those of the plain plan
            hazards = self._cumulative_hazards(exponentials, self._at_risk(removed))
            removed = removed * (hazards <= -definition.logsf(self.adapt_after, params))
        at_risk = self._at_risk(removed)
        hazards = self._cumulative_hazards(exponentials, at_risk)
        can_happen = at_risk > 0
        times = quantiles_at(definition, params, special.log1mexp(hazards))
        times = jnp.where(can_happen, times, jnp.inf)

        stop = self._stopping_time(times)
        failed = (can_happen & ~(times > stop)).astype(float)
        survivors = self.size - (failed * (1 + removed)).sum()
        # If no unit is left, the test ends at its last failure.
        stop = jnp.where(survivors > 0, stop, jnp.where(failed > 0, times, 0).max())
        times = jnp.minimum(times, stop)
        # A failure also censors the rest of its group, and all the units of the groups that are withdrawn.
        censored_at_failures = failed * (self.group * (1 + removed) - 1)
        counts = jnp.append(censored_at_failures[self.censoring_failures], self.group * survivors)
        return {
            "exact": Rows(times, failed),
            "right": Rows(jnp.append(times[self.censoring_failures], stop), counts),
        }

    def rows_of(self, lifetimes: jax.Array, key: jax.Array) -> dict[str, Rows]:
        return rows_of_fixed_shape(*self.censor(lifetimes, key), kinds=("exact", "right"))

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Runs the test on units with these lifetimes, one failure after another."""
        if not len(self.censoring_failures):
            return censored_at(lifetimes, self._stopping_time(jnp.sort(lifetimes)))
        order = jax.random.permutation(key, len(lifetimes))  # in which survivors are withdrawn
        shuffled = lifetimes[order]

        def next_failure(test: _RunningTest, withdrawals: Array) -> tuple[_RunningTest, jax.Array]:
            time = jnp.where(test.on_test, shuffled, jnp.inf).min()
            on_test = test.on_test & (shuffled > time)
            if self.adapt_after is not None:
                withdrawals = withdrawals * (time <= self.adapt_after)
            leaves = on_test & (jnp.cumsum(on_test) <= withdrawals)
            return _RunningTest(on_test & ~leaves, jnp.where(leaves, time, test.withdrawn_at)), time

        start = _RunningTest(jnp.ones(len(shuffled), bool), jnp.full_like(shuffled, jnp.inf))
        end, failure_times = lax.scan(next_failure, start, self._withdrawals(jax.random.fold_in(key, 1)))
        limits = jnp.minimum(end.withdrawn_at, self._stopping_time(failure_times))
        return censored_at(lifetimes, limits[jnp.argsort(order)])


@compiled(light=always)
def compiled_censor(
    simulator: PlanSimulator, lifetimes: jax.Array, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Outside `jit`, the loop over the failures would be compiled anew at every call."""
    return simulator.censor(lifetimes, key)
