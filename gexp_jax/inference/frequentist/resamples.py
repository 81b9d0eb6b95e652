"""The data sets of a bootstrap, as one batch. For a batch of fits, those of each fit follow one another."""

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
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import host
from gexp_jax.numerics.sizes import require_draws
from gexp_jax.status import warn


def check_resampling(scheme: Scheme | None) -> None:
    """Refuses, or warns of, a scheme whose units are not independent, as resampling takes them to be."""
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


def resampled(fit: Fit, keys: jax.Array, count: int, strata: Sequence[str] | None) -> Batch:
    """`count` resamples of each of the fit's samples. There is a key for each sample."""
    likelihood = fit._observed
    data = host(likelihood.observed(None))
    generators = [np.random.default_rng(seed) for seed in np.asarray(jax.random.key_data(keys))]
    if not likelihood.batched:
        return likelihood.resampled(data, generators[0], count, strata)
    parts = [
        likelihood.resampled(jax.tree.map(operator.itemgetter(row), data), rng, count, strata).data
        for row, rng in enumerate(generators)
    ]
    return Batch(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))


def _estimates_to_draw_from(fit: Fit) -> dict[str, Array]:
    """A sample that has no estimate borrows another's. Its results are thrown away later."""
    is_usable = np.atleast_1d(fit.optimum.code) <= status.BOUNDARY
    source = np.where(is_usable, np.arange(len(is_usable)), is_usable.argmax())
    return {name: np.atleast_1d(value)[source] for name, value in fit.params.items()}


def simulated(fit: Fit, keys: jax.Array, count: int, scheme: Scheme) -> Batch:
    """`count` tests under the scheme, from each of the fitted laws. There is a key for each law."""
    model = fit.model
    params = {**model.fixed, **_estimates_to_draw_from(fit)}
    if not isinstance(model, Family) or model._needs_covariates:
        units = units_of(host(fit._observed.observed(None)), scheme)
        return simulate_units(model, params, units, scheme, keys, count)
    sizes = np.atleast_1d(host(fit.n))
    if np.ptp(sizes):
        raise SpecificationError(
            "A parametric bootstrap of a batch needs the same number of units in every sample."
        )
    size = scheme.check_size(scheme._size_of(sizes[0].item()))
    require_draws(len(keys), count, scheme._lifetimes_drawn(size))
    rows = simulate_rows(scheme._simulator(size), params, keys, definition=model.definition, count=count)
    return Batch(Sample.of_rows(rows, scheme))
