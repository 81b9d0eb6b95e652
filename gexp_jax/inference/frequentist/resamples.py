"""The data sets of a bootstrap: those of each replicate in turn, as one batch."""

import operator
from collections.abc import Sequence

import jax
import numpy as np

from gexp_jax import status
from gexp_jax.data.batch import Batch
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.other_designs import Records
from gexp_jax.data.schemes.scheme import Scheme, simulate_rows
from gexp_jax.errors import AccuracyWarning, SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.model.regression.simulation import simulate_units, units_of
from gexp_jax.numerics.pytree import Array, host
from gexp_jax.numerics.sizes import require_draws
from gexp_jax.status import warn


def check_resampling(scheme: Scheme | None) -> None:
    """Resampling units takes them to be independent."""
    remedy = 'give kind="parametric", which repeats the same test.'
    if isinstance(scheme, Records):
        raise SpecificationError(
            f"Records depend on each other, so they cannot be resampled as units: {remedy}"
        )
    if scheme is not None and not scheme.censors_independently:
        warn(
            f"Under {scheme} the censoring depends on the failures, and resampled units are no such test, so "
            f"the interval is only right for large samples: {remedy}",
            AccuracyWarning,
        )


def resampled(fit: Fit, keys: Array, count: int, strata: Sequence[str] | None) -> Batch:
    """There is a key for each replicate."""
    likelihood = fit._observed
    data, words = host(likelihood.observed(None)), np.asarray(jax.random.key_data(keys))
    own = lambda row: jax.tree.map(operator.itemgetter(row), data) if likelihood.batched else data
    parts = [
        likelihood.resampled(own(row), np.random.default_rng(word), count, strata).data
        for row, word in enumerate(words)
    ]
    return Batch(
        parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    )


def simulated(fit: Fit, keys: Array, count: int, scheme: Scheme) -> Batch:
    """A replicate that has no estimate borrows another's, and its results are thrown away."""
    model, usable = fit.model, np.atleast_1d(fit.optimum.code) <= status.BOUNDARY
    chosen = np.where(usable, np.arange(len(usable)), usable.argmax())
    params = {**model.fixed, **{name: np.atleast_1d(value)[chosen] for name, value in fit.params.items()}}
    if not isinstance(model, Family) or model._needs_covariates:
        units = units_of(host(fit._observed.observed(None)), scheme)
        return simulate_units(model, params, units, scheme, keys, count)
    if np.ptp(sizes := np.atleast_1d(host(fit.n))):
        raise SpecificationError(
            "A parametric bootstrap of a batch needs the same number of units in every sample."
        )
    size = scheme.check_size(scheme._size_of(sizes[0].item()))
    require_draws(len(keys), count, scheme._lifetimes_drawn(size))
    simulator = scheme._simulator(size)
    return Batch(
        Sample.of_rows(
            simulate_rows(simulator, params, keys, definition=model.definition, count=count), scheme
        )
    )
