"""A family's density, tails and hazard at given times. Each number is right or NaN.

The compiled program gives NaN where its rounding error may be too large. Outside `jit`, such a number is
then computed again in higher precision, by `numerics/referee/`, or by adaptive integration.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.families.checks.tabulation import tabulate
from gexp_jax.families.definition import OTHER_TAIL, OUTSIDE, TAILS, Definition, Params
from gexp_jax.families.integrals.on_host import REACH, log_integral
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.rounding import is_computable, tolerance, value_and_error
from gexp_jax.numerics.marks import guarded
from gexp_jax.numerics.pytree import array_module, host
from gexp_jax.numerics.referee.settling import Referee, inward_scales
from gexp_jax.numerics.special import log1mexp

Form = Literal["plain", "exp", "negative"]
"""What is wanted of a log function: itself, its exponential or its negative."""

_MOST_RECOMPUTED = 2000  # each takes a millisecond or more
_MASS_TOLERANCE = 1e-8  # the two tails of an integrated density must add up to 1 this closely
_TAIL_BOUND = 10  # times the tolerance of a value, as a share of a log tail's own size
_ABOVE_ONE = 1e-12  # a log tail beyond this is no rounding: the formula has passed an end of its support


def broadcast(function: Callable[[Array, Params], Any], x: Real, params: Params) -> jax.Array:
    """A scalar function of a time and the parameters, over arrays that broadcast together."""
    shape = jnp.broadcast_shapes(jnp.shape(x), *map(jnp.shape, params.values()))
    if not shape:
        return function(jnp.asarray(x), params)

    def flat(value: Real) -> Array:
        return jnp.broadcast_to(value, shape).ravel()

    varying = {name: flat(value) for name, value in params.items() if jnp.ndim(value)}
    return jax.vmap(lambda t, values: function(t, {**params, **values}))(flat(x), varying).reshape(shape)


def _with_error(definition: Definition, function: str, x: Array, params: Params) -> tuple[Array, Array]:
    return value_and_error(lambda pair: getattr(definition, function)(*pair), (x, dict(params)))


def _log_tail(definition: Definition, function: str, x: Array, params: Params) -> Array:
    """A log tail with a small relative error. Near 0, the other tail may give it more digits."""
    value, error = _with_error(definition, function, x, params)
    if definition.parts.loses_digits():
        other, other_error = _with_error(definition, OTHER_TAIL[function], x, params)
        is_small = other < -1
        error_through_other = 2 * jnp.exp(other) * other_error
        is_better = is_small & is_computable(other, other_error) & ~(error <= error_through_other)
        value = jnp.where(is_better, log1mexp(jnp.where(is_small, -other, 1)), value)
        error = jnp.where(is_better, error_through_other, error)
    allowed = _TAIL_BOUND * tolerance(value.dtype) * jnp.abs(value) + jnp.finfo(value.dtype).tiny
    return guarded(value, (error <= allowed) | (value == -np.inf))


def _computable(definition: Definition, function: str, form: Form, x: Array, params: Params) -> Array:
    if not definition.has_tails and function != "logpdf":
        return getattr(definition, function)(x, params)  # a quadrature, which checks itself
    if function in TAILS and form != "exp":
        return _log_tail(definition, function, x, params)
    value, error = _with_error(definition, function, x, params)
    return guarded(value, is_computable(value, error))


def _in_form(logs: Real, function: str, form: Form) -> Any:
    xp = array_module(logs)
    if function in TAILS:
        logs = xp.where(logs > _ABOVE_ONE, np.nan, logs)
    if form == "exp":
        return xp.exp(logs)
    if form == "negative":
        return 0 - logs  # which, unlike -logs, never gives -0.0
    return logs


@compiled("definition", "function", "form", light=small)
def computed_values(
    x: Array, params: Params, *, definition: Definition, function: str, form: Form = "plain"
) -> jax.Array:
    """What the compiled program gives, with NaN wherever it may be wrong."""
    below, beyond = x <= 0, x == jnp.inf
    inside = jnp.where(below | beyond, 1.0, x)
    logs = broadcast(functools.partial(_computable, definition, function, form), inside, params)
    logs = jnp.where(below, OUTSIDE[function][0], jnp.where(beyond, OUTSIDE[function][1], logs))
    return _in_form(logs, function, form)


def _at_parameters(values: Sequence[Array], time: Array, definition: Definition, function: str) -> Array:
    return getattr(definition, function)(time, dict(zip(definition.space.names, values)))


def _by_referee(definition: Definition, function: str, time: Array, params: Params) -> float:
    point = [float(params[name]) for name in definition.space.names]
    referee = Referee(_at_parameters, len(point), time, definition, function)
    if math.isinf(referee.work(0)):
        return math.nan
    return float(referee.expansion(point, inward_scales(definition.space, point), 0)[0])


def _by_integration(definition: Definition, function: str, time: Array, params: Params) -> float:
    """A log tail from adaptive integrals of the density, which reach where the fixed rule gives up."""
    t = float(definition.support.coordinate(time, params))
    density = functools.partial(tabulate, definition, params, "density")
    # The integral would leave out what it cannot compute.
    if not abs(t) < REACH or np.isnan(density(t + np.array([-3.0, -1, 0, 1, 3]))).any():
        return math.nan
    tails = {"logcdf": log_integral(density, upper=t), "logsf": log_integral(density, lower=t)}
    wanted, other = tails[function], tails[OTHER_TAIL[function]]
    if not abs(np.logaddexp(wanted, other)) < _MASS_TOLERANCE:
        return math.nan
    if wanted < other:
        return wanted
    return float(np.log1p(-np.exp(other)))


def _is_integral(definition: Definition, function: str) -> bool:
    return function in TAILS and not definition.has_tails


def _recomputed(definition: Definition, function: str, time: Array, params: Params) -> float:
    """One value of a log function by slower and surer means; NaN if those fail too."""
    if _is_integral(definition, function):
        return _by_integration(definition, function, time, params)
    value = _by_referee(definition, function, time, params)
    if math.isnan(value) and function in TAILS:
        return _by_integration(definition, function, time, params)
    return value


def _places(wanted: np.ndarray, x: Array, params: Params) -> Iterator[tuple[tuple[int, ...], Array, Params]]:
    """The first places that are wanted, each with its time and its parameters."""
    for index in map(tuple, np.argwhere(wanted)[:_MOST_RECOMPUTED]):
        time, *values = (np.broadcast_to(leaf, wanted.shape)[index] for leaf in (x, *params.values()))
        yield index, time, dict(zip(params, values))


def values_at(definition: Definition, function: str, x: Array, params: Params, form: Form) -> jax.Array:
    """One of a definition's log functions, or its exponential, or its negative, over arrays."""
    found = computed_values(x, params, definition=definition, function=function, form=form)
    if not is_eager():
        return found
    # An infinite logarithm may be that of a number that has underflowed.
    missing = ~np.isfinite(np.asarray(found))
    if _is_integral(definition, function) and form == "exp":
        missing |= np.asarray(found) == 0
    if missing.any():
        lower, upper = definition.support.ends(host(params))
        missing &= (np.asarray(x) > lower) & (np.asarray(x) < upper)
    if not missing.any():
        return found
    values = np.array(found)
    with np.errstate(all="ignore"):
        for index, time, point in _places(missing, x, params):
            log = _recomputed(definition, function, time, point)
            if not math.isnan(log):
                values[index] = _in_form(np.float64(log), function, form)
    return jnp.asarray(values)
