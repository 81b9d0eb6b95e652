"""What a life test is expected to give: its information, its duration and its number of failures."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.schemes.constructors import Complete, Grouped, Scheme
from gexp_jax.errors import AccuracyWarning, SpecificationError
from gexp_jax.families.definition import Params
from gexp_jax.families.family import Family
from gexp_jax.families.function_values import broadcast
from gexp_jax.families.integrals.averages import Care
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.information import (
    nodes_for,
    observed_information,
    over_failures,
    refined_if_needed,
    require_fixed_support,
    unit_information,
)
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.keys import as_key
from gexp_jax.numerics.pytree import Array, ArrayLike, Numbers, Seed, is_traced
from gexp_jax.numerics.sizes import MOST_REPLICATES
from gexp_jax.status import warn

_AT_ONCE = 2_000_000  # simulated units


class ExpectedTest(NamedTuple):
    """Each expectation with its Monte Carlo standard error, which is 0 if it came from a quadrature."""

    information: Numbers
    information_error: Numbers
    duration: float
    duration_error: float
    failures: float
    failures_error: float


def _checked(family: Parametric, scheme: Scheme | None, n: int) -> tuple[Family, Scheme, int]:
    if not isinstance(family, Parametric):
        raise SpecificationError(f"Expected information needs a Family, such as gx.GE, not {family!r}.")
    family = family._current()
    family.lifetime_law("Expected information")
    if not isinstance(family, Family) or family.hints.selector:
        raise SpecificationError(
            f"The units of {family} differ: average gx.observed_information over gx.simulate."
        )
    require_fixed_support(family)
    scheme = scheme or Complete()
    return family, scheme, scheme.check_size((getattr(scheme, "n", None) or 1) if n == 1 else n)


def _has_quadrature(scheme: Scheme, n: int) -> bool:
    return isinstance(scheme, Grouped) or scheme.exposures(n) is not None


@compiled("scheme", "n", "care", light=small)
def _information(family: Family, params: Params, *, scheme: Scheme, n: int, care: Care) -> Array:
    u = family.space.unconstrain(params)
    slopes = family.space.slopes(u)
    return n * unit_information(family, u, scheme, n, care) / jnp.outer(slopes, slopes)


@compiled("scheme", "n", "care", light=small)
def _failures(family: Family, params: Params, *, scheme: Scheme, n: int, care: Care) -> Array:
    law = family.definition
    if isinstance(scheme, Grouped):
        return n * jnp.exp(law.logcdf(jnp.asarray(scheme.edges[-1]), params))

    def counted_once(log_q: Array, _: int) -> tuple[Array, Expansion]:
        return broadcast(law.inverse_logcdf, log_q, params), Expansion(None, jnp.ones_like(log_q)[None])

    return n * sum(
        over_failures(law, params, exposure, counted_once, 1, nodes=nodes_for(scheme, n), care=care)[0].sum()
        for exposure in scheme.exposures(n) or ()
    )


def expected_information(
    family: Family, params: Mapping[str, ArrayLike], *, n: int = 1, scheme: Scheme | None = None
) -> jax.Array:
    """The Fisher information of a life test.

    It comes from a quadrature, and is differentiable. Where a scheme has none, it is that of `expected_test`,
    and a warning states its Monte Carlo error.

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
    family, scheme, n = _checked(family, scheme, n)
    if not _has_quadrature(scheme, n) and not is_traced(params, family):
        simulated = expected_test(family, params, n=n, scheme=scheme)
        share = np.max(np.diagonal(simulated.information_error) / np.diagonal(simulated.information))
        warn(
            f"Under {scheme} the information was simulated, with a Monte Carlo error of up to {share:.2%} "
            "on its diagonal. gx.expected_test gives every error, and takes more replicates.",
            AccuracyWarning,
        )
        return jnp.asarray(simulated.information)
    point = family.complete(params)
    found = refined_if_needed(lambda care: _information(family, point, scheme=scheme, n=n, care=care))
    if not is_traced(found) and np.isnan(found).any():
        warn(f"The expected information of {family.name} is NaN: its quadrature failed its own checks.")
    return found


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
        `information`, `duration` and `failures`, each with its Monte Carlo standard error under NAME_error.

    Examples
    --------
    >>> test = gx.expected_test(gx.Exponential, {"lam": 1.0}, n=2, scheme=gx.schemes.type2(1))
    >>> round(test.duration, 1), round(test.failures, 9), test.failures_error
    (0.5, 1.0, 0.0)
    """
    (family, scheme, n), replicates = (
        _checked(family, scheme, n),
        whole_number(replicates, "replicates", 2, MOST_REPLICATES),
    )
    exact, size, parts = _has_quadrature(scheme, n), min(replicates, max(_AT_ONCE // n, 1)), []
    for first in range(0, replicates, size):
        batch = scheme.simulate(
            family, params, n=n, key=jax.random.fold_in(as_key(key), first), replicates=size
        )
        rows = jax.tree.map(np.asarray, dict(batch.data.rows)).values()
        ends = [np.where(r.weights > 0, r.time if r.upper is None else r.upper, 0).max(-1) for r in rows]
        failures = batch.data.count_of("exact", "left", "interval", "narrow")
        parts.append(
            (np.max(ends, 0), failures, *([] if exact else [observed_information(family, batch, params)]))
        )
    values = [np.concatenate(series)[:replicates] for series in zip(*parts)]
    duration, *rest = [(x.mean(0), x.std(0, ddof=1) / math.sqrt(replicates)) for x in values]
    if exact:
        information = np.asarray(expected_information(family, params, n=n, scheme=scheme))
        point = family.complete(params)
        seen = refined_if_needed(lambda care: _failures(family, point, scheme=scheme, n=n, care=care))
        rest = [(seen, 0.0), (information, 0 * information)]
    return ExpectedTest(rest[1][0], rest[1][1], *map(float, (*duration, *rest[0])))
