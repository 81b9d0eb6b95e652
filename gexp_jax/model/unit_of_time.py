"""Which parameters of a family change with the unit of time. The weak prior needs to know."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.families.definition import Selector
from gexp_jax.families.family import Family
from gexp_jax.numerics.arrays import Array

_SAME_LOG_DENSITY = 1e-5
"""Log densities this close are equal up to rounding, in single precision too."""


def powers_of_time(family: Family) -> Array:
    """For each free parameter: 1 if it is a scale, -1 if it is a rate, and 0 otherwise."""
    if family.hints.selector:
        return _of_several_laws(family, family.hints.selector)
    if family.definition.support.parameters:
        # No single parameter can then follow a change of unit, so no trial would find one.
        stated = dict(family.hints.time_powers)
        return np.array([stated.get(name, 0) for name in family.parameters])
    return _by_trial(family)


def _of_several_laws(family: Family, selector: Selector) -> Array:
    powers: dict[str, Array] = {}
    for law in selector.laws:
        part = Family(law, {name: value for name, value in family.fixed.items() if name in law.space.names})
        if part.parameters:
            powers.update(zip(part.parameters, _by_trial(part)))
    return jnp.stack([powers[name] for name in family.parameters])


def _by_trial(family: Family) -> Array:
    """Multiplying the times by e must do the same as moving a log scale by 1, or a log rate by -1."""
    space, d = family.space, len(family.space)
    times = jnp.array([0.6, 1.3])  # these times and this point are arbitrary
    point = 0.2 + 0.1 * np.arange(d)

    def density_of_log_time(u: Array, x: Array) -> Array:
        params = {**family.fixed, **space.constrain(u)}
        return jax.vmap(lambda t: family.definition.logpdf(t, params) + jnp.log(t))(x)

    moved_points = jnp.asarray(point + np.vstack([np.eye(d), -np.eye(d)]))
    moved = jax.vmap(density_of_log_time, (0, None))(moved_points, math.e * times)
    change = moved - density_of_log_time(jnp.asarray(point), times)[None]
    is_same = (jnp.abs(change) < _SAME_LOG_DENSITY).all(1).astype(times.dtype)
    return lax.stop_gradient(is_same[:d] - is_same[d:])
