"""`LawAt`: a law at arrays of its parameters, over which scalar integrals are mapped."""

import functools
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import ParameterError, SpecificationError
from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.family import Family
from gexp_jax.families.integrals import moments
from gexp_jax.families.integrals.integration import Accuracy
from gexp_jax.families.integrals.tail_moments import BEYOND, log_tail_moment
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import numbers_in
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.constraints import Constraint, real
from gexp_jax.numerics.pytree import ArrayLike, Numbers, array_module, as_float, host, is_traced
from gexp_jax.status import Status, warn_unless_ok

Values = Mapping[str, ArrayLike]

_FEW_POINTS = 500  # up to here a loop, which serves every shape with one compilation
_DOUBT = (
    "The quadrature failed its own checks, so the value is NaN. Check that the density integrates to 1, and "
    "that its logarithm neither overflows nor loses digits in the tails."
)


def _is_one_point(arguments: Any, **_: Any) -> bool:
    return not np.ndim(jax.tree.leaves(arguments)[0])


@compiled("function", "definition", "accuracy", light=_is_one_point)
def _mapped(
    arguments: Any, *, function: Callable[..., Array], definition: Definition, accuracy: Accuracy | None
) -> Array:
    if accuracy is not None:
        function = functools.partial(function, accuracy=accuracy)

    def at_point(point: Any) -> Array:
        return function(definition, *point)

    shape = jnp.shape(jax.tree.leaves(arguments)[0])
    if not shape:
        return at_point(arguments)
    return jax.lax.map(at_point, jax.tree.map(jnp.ravel, arguments)).reshape(shape)


def _quantile(definition: Definition, params: Params, q: Array) -> Array:
    return definition.inverse_logcdf(jnp.log(q), params)


def _log_mass(definition: Definition, params: Params, time: Array, side: Array) -> Array:
    """The log probability of one side of a time."""
    is_inside = (time > 0) & (time < jnp.inf)
    inner = jnp.where(is_inside, time, 1.0)
    inside = jnp.where(side == BEYOND, definition.logsf(inner, params), definition.logcdf(inner, params))
    is_whole = (time <= 0) == (side == BEYOND)
    return jnp.where(is_inside, inside, jnp.where(is_whole, 0.0, -jnp.inf))


class LawAt(NamedTuple):
    """A law with values for all its parameters. They broadcast with the arguments of each method."""

    definition: Definition
    params: Params
    accuracy: Accuracy = moments.PRECISE

    @classmethod
    def of(cls, family: Family, params: Values) -> "LawAt":
        """The law that a user's arguments give, once they are checked."""
        if not isinstance(family, Family) or not isinstance(params, Mapping):
            raise SpecificationError("Give a Family and a dict of its parameters, as in (gx.GE, fit.params).")
        values = family.complete(params)
        return cls(family._current().definition, values)

    def map(
        self, function: Callable[..., Array], *constants: Real, accuracy: Accuracy | None = None
    ) -> Array:
        """`function(definition, params, *constants)` at each point."""
        leaves, structure = jax.tree.flatten((dict(self.params), *constants))
        leaves = [as_float(leaf) for leaf in leaves]
        try:
            leaves = array_module(leaves).broadcast_arrays(*leaves)
        except ValueError:
            shapes = [np.shape(leaf) for leaf in leaves]
            raise ParameterError(f"The shapes {shapes} do not broadcast.") from None

        def run(values: Any) -> Array:
            arguments = jax.tree.unflatten(structure, values)
            return _mapped(arguments, function=function, definition=self.definition, accuracy=accuracy)

        if is_traced(leaves) or not is_eager() or leaves[0].size > _FEW_POINTS:
            return host(run(leaves))
        points = zip(*(leaf.ravel() for leaf in leaves))
        return np.reshape([run(point) for point in points], leaves[0].shape)[()]

    def stacked(self, values: Sequence[float] | np.ndarray) -> Array:
        """Some numbers on a new first axis, in front of the axes of the parameters."""
        axes = max(map(np.ndim, self.params.values()))
        return np.reshape(values, (-1, *[1] * axes))

    def quantile(self, q: Real) -> Array:
        return self.map(_quantile, q)

    def log_moment(self, order: Real) -> Array:
        log_value = self.map(moments.log_power_integral, order, 1.0, accuracy=self.accuracy)
        return self._infinite_if_cured(log_value, order)

    def log_partial_moment(self, time: Real, side: Real, of_time: Real = 0.0, of_gap: Real = 0.0) -> Array:
        """The log of the integral of x^of_time |x - time|^of_gap f(x) over one side of the time."""
        return self.map(_log_mass, time, side) + self.log_tail_moment(time, side, of_time, of_gap)

    def log_tail_moment(self, time: Real, side: Real, of_time: Real = 0.0, of_gap: Real = 0.0) -> Array:
        """The log of the mean of x^of_time |x - time|^of_gap, given that the lifetime is on that side."""
        log_value = self.map(log_tail_moment, time, side, of_time, of_gap, accuracy=self.accuracy)
        if is_traced(log_value):
            return log_value
        return self._infinite_if_cured(log_value, (side == BEYOND) * (of_time + of_gap))

    def _infinite_if_cured(self, log_value: Array, order: Real) -> Array:
        """A moment of positive order is infinite if some units never fail.

        The quadrature gives NaN then, since it misses that mass. Under `jit` the NaN stays, so that no other
        law pays for the test.
        """
        if is_traced(log_value) or not self.definition.has_tails or not np.isnan(log_value).any():
            return log_value
        is_cured = self.map(moments.some_never_fail)
        return np.where(np.isnan(log_value) & is_cured & (order > 0), np.inf, log_value)[()]


def argument_in(value: Any, name: str, valid: Constraint = real) -> Array:
    """A property's own argument, such as a time or an order, checked."""
    return numbers_in(value, name, valid, error=ParameterError)


def checked_property(value: Array, what: str, family: Family, undefined: Array | bool = False) -> Numbers:
    """The value, with a warning of any NaN. `undefined` marks the NaNs that come from an infinite mean."""
    if is_traced(value):
        return cast(Numbers, value)
    subject = f"{what} of {family.name}"
    if np.any(undefined):
        reason = "The mean is infinite, so the value is NaN."
        warn_unless_ok(SimpleNamespace(status=Status.DOES_NOT_EXIST, message=reason), subject)
    if np.any(np.isnan(value) & np.logical_not(undefined)):
        warn_unless_ok(SimpleNamespace(status=Status.NOT_CONVERGED, message=_DOUBT), subject)
    return host(np.asarray(value)[()])


def exponential(log_value: Array) -> Array:
    """exp, for which an overflow is an answer and no fault."""
    with np.errstate(over="ignore"):
        return array_module(log_value).exp(log_value)
