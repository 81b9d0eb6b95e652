"""Distances between a CDF and the sample's, as sums over the ordered sample."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.sample import Sample
from gexp_jax.families.definition import Definition, Params
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.ordered_sample import in_order_of_time, shifted_by_one, with_counted_rows
from gexp_jax.model.terms import BY_KIND, Term
from gexp_jax.numerics.pytree import Array, array_module


def _squared_gap(definition: Definition, params: Params, time: Array, position: Array) -> Array:
    return -((jnp.exp(definition.logcdf(time, params)) - position) ** 2)


def _both_tails(definition: Definition, params: Params, time: Array, position: Array) -> Array:
    return position * BY_KIND["left"](definition, params, time) + (1 - position) * BY_KIND["right"](
        definition, params, time
    )


def _terms_with(function: Callable[..., Array], sample: Sample) -> Iterator[Term]:
    rows = sample.rows["exact"]
    yield Term(function, (rows.time, rows.covariates["#position"]), rows.count, rows.covariates)


def _squares(sample: Sample) -> Iterator[Term]:
    return _terms_with(_squared_gap, sample)


def _tails(sample: Sample) -> Iterator[Term]:
    return _terms_with(_both_tails, sample)


def _are_alike(counts: Array) -> bool:
    """Whether all the samples of a batch on the host have the same counts, as complete ones do."""
    return isinstance(counts, np.ndarray) and counts.ndim == 2 and bool((counts == counts[0]).all())


def _positions(kind: str, counts: Array, failures: Array) -> tuple[Array, Array]:
    """For one group: the probability that each failure is set against, and its weight.

    Under censoring the ranks are Johnson's (1964), whose steps grow as units leave. The weights are scaled
    so that the criterion curves about as a log-likelihood does.
    """
    if _are_alike(counts) and _are_alike(failures):
        counts, failures = counts[:1], failures[:1]
    xp, n = array_module(counts), counts.sum(-1, keepdims=True)
    at_risk = n - xp.cumsum(counts, -1) + counts
    above = (n + 1) * shifted_by_one(xp.cumprod(1 - failures / (at_risk + 1), -1), 1)
    step = above / (at_risk + 1)
    rank = n + 1 - above + step * (failures + 1) / 2
    if kind == "wls":
        from scipy.special import digamma

        psi = digamma if xp is np else jax.scipy.special.digamma
        below = (n + 1 - above) / step
        inverse_ranks = (psi(below + failures + 1) - psi(below + 1)) / step
        inverse_rest = (psi(at_risk + 1) - psi(at_risk + 1 - failures)) / step
        total = inverse_ranks + inverse_rest
        return inverse_rest / xp.where(failures > 0, total, 1), total * (n + 1) / 2
    position = rank / (n + 1) if kind == "ls" else (rank - 0.5) / xp.maximum(n, 1)
    return position, failures * (1 if kind == "ad" else 6)


def minus_distance(likelihood: Likelihood, kind: str) -> Likelihood:
    """Minus the distance between the CDF and the sample's, up to constants."""
    rows, failed, groups, padding = in_order_of_time(likelihood, "minimum_distance")
    own = lambda group: [
        x * group * failed for x in _positions(kind, rows.count * group, rows.count * group * failed)
    ]
    position, weight = functools.reduce(lambda a, b: [a[0] + b[0], a[1] + b[1]], map(own, groups))
    placed = rows._replace(count=weight, covariates={**(rows.covariates or {}), "#position": position})
    # The censored rows add no term, but they still bound the support.
    kinds = {"exact": placed} | (
        {"right": placed._replace(count=rows.count * ~failed)} if "right" in likelihood.data.rows else {}
    )
    return with_counted_rows(
        likelihood, kinds, {"exact": padding}, criterion=_tails if kind == "ad" else _squares
    )
