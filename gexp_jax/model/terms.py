"""The log-likelihood of one observation of each kind. Here, and only here, families meet samples."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp

from gexp_jax.data.sample import Sample
from gexp_jax.families.definition import Definition, Params
from gexp_jax.numerics.pytree import Array
from gexp_jax.numerics.rules import gauss_legendre
from gexp_jax.numerics.special import log1mexp


class Term(NamedTuple):
    """A weighted sum over rows of `function(definition, params, *row)`. Rows are on the last axis."""

    function: Callable[..., Array]
    columns: tuple[Array, ...]
    weights: Array


def _interval(definition: Definition, params: Params, lower: Array, upper: Array) -> Array:
    # Subtract in whichever tail the interval lies, where the logarithms are well apart.
    cdf = definition.logcdf(upper, params), definition.logcdf(lower, params)
    sf = definition.logsf(lower, params), definition.logsf(upper, params)
    larger, smaller = (jnp.where(cdf[0] < sf[0], a, b) for a, b in zip(cdf, sf))
    # The far end may underflow to -inf, with derivatives that must not reach the result.
    return larger + log1mexp(jnp.where(smaller < larger - 800, 800.0, larger - smaller))


def _narrow(definition: Definition, params: Params, lower: Array, upper: Array) -> Array:
    nodes, weights = gauss_legendre(3)
    values = [definition.logpdf(lower + float(node) * (upper - lower), params) for node in nodes]
    total = sum(float(weight) * jnp.exp(value - values[1]) for weight, value in zip(weights, values))
    return values[1] + jnp.log(total * (upper - lower))


BY_KIND: dict[str, Callable[..., Array]] = {
    "exact": lambda definition, params, time: definition.logpdf(time, params),
    "right": lambda definition, params, time: definition.logsf(time, params),
    "left": lambda definition, params, time: definition.logcdf(time, params),
    "interval": _interval,
    "narrow": _narrow,
}


def terms_of(sample: Sample) -> Iterator[Term]:
    """One term for each kind in the sample, and one for its truncation."""
    for kind, rows in sample.rows.items():
        yield Term(BY_KIND[kind], (rows.time,) if rows.upper is None else (rows.time, rows.upper), rows.count)
    if truncated := [rows for rows in sample.rows.values() if rows.entry is not None]:
        times = jnp.concatenate([jnp.where(r.entry > 0, r.entry, r.time) for r in truncated], axis=-1)
        weights = jnp.concatenate([r.weights * (r.entry > 0) for r in truncated], axis=-1)
        yield Term(BY_KIND["right"], (times,), -weights)
