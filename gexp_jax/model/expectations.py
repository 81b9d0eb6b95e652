"""What a life test is expected to give: its information, its duration and its number of failures."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.data.schemes.constructors import Complete, Grouped
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import AccuracyWarning, SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.families.function_values import broadcast
from gexp_jax.families.integrals.averages import Care
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.support import Params
from gexp_jax.model.information import observed_information, refined_if_needed, unit_information
from gexp_jax.model.known_values import require_outside_jit
from gexp_jax.model.outcome_scores import nodes_for, over_failures, require_fixed_support
from gexp_jax.model.terms import time_columns
from gexp_jax.numerics.arguments import is_number, whole_number
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.keys import as_key
from gexp_jax.numerics.pytree import ArrayLike, Numbers, Seed, is_traced
from gexp_jax.numerics.sizes import MOST_REPLICATES
from gexp_jax.status import warn

_UNITS_AT_ONCE = 2_000_000
"""Tests are simulated in blocks of about this many units, which bounds the memory that they take."""


class ExpectedTest(NamedTuple):
    """Each expectation with its Monte Carlo standard error, which is 0 if it came from a quadrature."""

    information: Numbers
    information_error: Numbers
    duration: float
    duration_error: float
    failures: float
    failures_error: float


class _LifeTest(NamedTuple):
    """A plan that has been checked: `n` units of a family, observed under a scheme."""

    family: Family
    scheme: Scheme
    n: int

    @classmethod
    def checked(cls, family: Parametric, scheme: Scheme | None, n: int) -> "_LifeTest":
        if not isinstance(family, Parametric):
            raise SpecificationError(f"Expected information needs a Family, such as gx.GE, not {family!r}.")
        family = family._current()
        family.lifetime_law("Expected information")
        if not isinstance(family, Family) or family.hints.selector:
            raise SpecificationError(
                f"The units of {family} differ: average gx.observed_information over gx.simulate."
            )
        require_fixed_support(family)
        if scheme is None:
            scheme = Complete()
        size_of_scheme = getattr(scheme, "n", None)  # progressive withdrawals set it
        if size_of_scheme and is_number(n) and n == 1:
            n = size_of_scheme
        return cls(family, scheme, scheme.check_size(n))

    @property
    def has_quadrature(self) -> bool:
        return isinstance(self.scheme, Grouped) or self.scheme.exposures(self.n) is not None


@compiled("scheme", "n", "care", light=small)
def _information(family: Family, params: Params, *, scheme: Scheme, n: int, care: Care) -> Array:
    u = family.space.unconstrain(params)
    slopes = jnp.asarray(family.space.slopes(u))
    return n * unit_information(family, u, scheme, n, care) / jnp.outer(slopes, slopes)


@compiled("scheme", "n", "care", light=small)
def _failures(family: Family, params: Params, *, scheme: Scheme, n: int, care: Care) -> Real:
    law = family.definition
    if isinstance(scheme, Grouped):
        return n * jnp.exp(law.logcdf(jnp.asarray(scheme.edges[-1]), params))

    def counted_once(log_q: Array, order: int) -> tuple[Array, Expansion]:
        """A score of 1 at every level, so that the rule is checked on the number of failures."""
        ones = jnp.ones_like(log_q)
        return broadcast(law.inverse_logcdf, log_q, params), Expansion(ones, ones[None])

    exposures, nodes = scheme.exposures(n), nodes_for(scheme, n)
    assert exposures is not None
    return n * sum(
        over_failures(law, params, exposure, counted_once, 1, nodes=nodes, care=care).weights.sum()
        for exposure in exposures
    )


def _simulated_information(test: _LifeTest, params: Mapping[str, ArrayLike]) -> jax.Array:
    require_outside_jit(f"The simulated information under {test.scheme}")
    simulated = expected_test(test.family, params, n=test.n, scheme=test.scheme)
    share = np.max(np.diagonal(simulated.information_error) / np.diagonal(simulated.information))
    warn(
        f"Under {test.scheme} the information was simulated, with a Monte Carlo error of up to {share:.2%} "
        "on its diagonal. gx.expected_test gives every error, and takes more replicates.",
        AccuracyWarning,
    )
    return jnp.asarray(simulated.information)


def expected_information(
    family: Family, params: Mapping[str, ArrayLike], *, n: int = 1, scheme: Scheme | None = None
) -> jax.Array:
    """The Fisher information of a life test.

    It comes from a quadrature, and is differentiable. If the scheme has no quadrature, it is simulated by
    `expected_test`, and a warning states its Monte Carlo error.

    Parameters
    ----------
    family : Family
    params : dict
        The value of each free parameter.
    n : int
        The number of units, unless the scheme's withdrawals set it.
    scheme : Scheme, optional
        By default every failure is seen.

    Returns
    -------
    array
        A matrix in the order of `family.parameters`.

    Examples
    --------
    >>> found = gx.expected_information(gx.Exponential, {"lam": 2.0}, n=10, scheme=gx.schemes.type2(8))
    >>> np.round(found, 9).tolist()
    [[2.0]]
    """
    test = _LifeTest.checked(family, scheme, n)
    if not test.has_quadrature and not is_traced(params, test.family):
        return _simulated_information(test, params)
    point = test.family.complete(params)
    information = refined_if_needed(
        lambda care: _information(test.family, point, scheme=test.scheme, n=test.n, care=care)
    )
    if not is_traced(information) and np.isnan(information).any():
        warn(f"The expected information of {family.name} is NaN: its quadrature failed its own checks.")
    return information


def _simulated_blocks(
    test: _LifeTest, params: Mapping[str, ArrayLike], key: Seed, replicates: int
) -> Iterator[Batch]:
    """Blocks of one size, so the last may go beyond the number of replicates."""
    size = min(replicates, max(_UNITS_AT_ONCE // test.n, 1))
    for first in range(0, replicates, size):
        block_key = jax.random.fold_in(as_key(key), first)
        yield test.scheme.simulate(test.family, params, n=test.n, key=block_key, replicates=size)


def _durations(batch: Batch) -> np.ndarray:
    """The last time that is recorded in each test."""
    kinds = jax.tree.map(np.asarray, dict(batch.data.rows))
    ends = [np.where(rows.weights > 0, time_columns(rows)[-1], 0).max(-1) for rows in kinds.values()]
    return np.max(ends, 0)


def _mean_and_error(blocks: list[Array], replicates: int) -> tuple[Numbers, Numbers]:
    values = np.concatenate(blocks)[:replicates]
    return values.mean(0), values.std(0, ddof=1) / math.sqrt(replicates)


def expected_test(
    family: Family,
    params: Mapping[str, ArrayLike],
    *,
    n: int = 1,
    scheme: Scheme | None = None,
    key: Seed = 0,
    replicates: int = 50_000,
) -> ExpectedTest:
    """The expected information, duration and number of failures of a life test, for comparing plans.

    The duration, and whatever else has no quadrature, is the mean over simulated tests.

    Parameters
    ----------
    family, params, n, scheme
        As for `expected_information`.
    key : int or JAX key
        The seed of the simulation.
    replicates : int
        How many tests are simulated.

    Returns
    -------
    ExpectedTest
        `information`, `duration` and `failures`. Their Monte Carlo standard errors are `information_error`,
        `duration_error` and `failures_error`.

    Examples
    --------
    >>> test = gx.expected_test(gx.Exponential, {"lam": 1.0}, n=2, scheme=gx.schemes.type2(1))
    >>> round(test.duration, 1), round(test.failures, 9), test.failures_error
    (0.5, 1.0, 0.0)
    """
    require_outside_jit("expected_test", family, params, key)
    test = _LifeTest.checked(family, scheme, n)
    replicates = whole_number(replicates, "replicates", 2, MOST_REPLICATES)
    has_quadrature = test.has_quadrature
    durations: list[Array] = []
    counts: list[Array] = []
    informations: list[Array] = []
    for batch in _simulated_blocks(test, params, key, replicates):
        durations.append(_durations(batch))
        if not has_quadrature:
            counts.append(batch.data.count_of("exact", "left", "interval", "narrow"))
            informations.append(observed_information(test.family, batch, params))

    duration, duration_error = map(float, _mean_and_error(durations, replicates))
    if has_quadrature:
        information = np.asarray(expected_information(test.family, params, n=test.n, scheme=test.scheme))
        point = test.family.complete(params)
        failures = refined_if_needed(
            lambda care: _failures(test.family, point, scheme=test.scheme, n=test.n, care=care)
        )
        return ExpectedTest(information, 0 * information, duration, duration_error, float(failures), 0.0)
    information, information_error = _mean_and_error(informations, replicates)
    failures, failures_error = map(float, _mean_and_error(counts, replicates))
    return ExpectedTest(information, information_error, duration, duration_error, failures, failures_error)
