"""A stated function as algebra, from which other functions are derived in forms that keep their digits."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gexp_jax.families.definition import TAILS, Function, Stated
from gexp_jax.families.support import Params, Support
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.stabiliser.algebra import bounds, exp, log
from gexp_jax.numerics.compiler.stabiliser.expression import Bounds, Expression, inputs_of, walk
from gexp_jax.numerics.compiler.stabiliser.from_jaxpr import Defined, Reader, input_at, range_of
from gexp_jax.numerics.compiler.stabiliser.in_one_input import inverse, substitute, without_coefficients
from gexp_jax.numerics.compiler.stabiliser.to_jax import Stabilised
from gexp_jax.numerics.space import Space

CDF_FROM: dict[str, Callable[[Expression], Expression]] = {
    "cdf": lambda value: value,
    "sf": lambda value: 1 - value,
    "logcdf": exp,
    "logsf": lambda value: 1 - exp(value),
    "cumulative_hazard": lambda value: 1 - exp(-value),
}
"""The CDF from the value of a function with each role."""

_BRANCHING = (
    "select",
    "max",
    "min",
    "abs",
    "sign",
    "floor",
    "ceil",
    "round",
    "clamp",
    "lt",
    "le",
    "gt",
    "ge",
)


class StableFunction:
    """An expression as a `Function` of its first input and the parameters. It is rewritten on first use."""

    def __init__(self, make: Callable[[], Defined], space: Space, *, relative: bool = False) -> None:
        self._make, self._names, self._relative = make, space.names, relative
        self._types = [jax.ShapeDtypeStruct((), jnp.result_type(float))] * (1 + len(space))

    @functools.cached_property
    def _stabilised(self) -> Stabilised:
        return Stabilised(self._make(), self._types, relative=self._relative)

    @property
    def loses_digits(self) -> bool:
        """Whether a cancellation is left in it after the rewriting."""
        return self._stabilised.may_lose_digits

    def __call__(self, first: Array, params: Params) -> Array:
        return self._stabilised(first, *(params[name] for name in self._names))


class FormulaInSupport:
    """A stated function as an expression in the parameters and a `place` within the support.

    The place is usually the time itself. If an end of the support is a parameter, it is the distance from the
    lower end, or that distance as a share of the `width` if there is an upper end. This tells the algebra
    the signs of x - mu and of log(k / x).
    """

    def __init__(self, stated: Stated, space: Space, support: Support) -> None:
        self.space, self.support = space, support
        self.params = {name: input_at(j, range_of(c)) for j, (name, c) in enumerate(space.items(), 1)}
        self.width: Expression | float = 1.0
        lower, upper = support.ends(self.params)
        if not support.parameters:
            self.place = self.time = input_at(0, Bounds(float(support.lower), float(support.upper), True))
        elif support.is_bounded:
            self.width = upper - lower
            self.place = input_at(0, Bounds(0.0, 1.0, True))
            self.time = lower + self.width * self.place
        else:
            self.place = input_at(0, Bounds(0.0, math.inf, True))
            self.time = lower + self.width * self.place
        self.log_q = input_at(0, Bounds(-math.inf, 0.0, True))

        first = {"quantile": exp(self.log_q), "inverse_logcdf": self.log_q}.get(stated.role, self.time)
        read = Reader(positive_bases=stated.role in CDF_FROM)
        self.role, graph = stated.role, stated.function.graph
        if self.role in TAILS and graph.ends_with("log"):
            # A logarithm is read as a sum over factors, which would hide a cancellation inside it.
            self.role, graph = self.role.removeprefix("log"), graph.before_last_step()
        self.stated = read(graph, [Defined(part) for part in (first, *self.params.values())])[0]

    @property
    def is_piecewise(self) -> bool:
        return any(
            part.op in _BRANCHING and self.place in inputs_of(part) for part in walk(self.stated.value)
        )

    def _place_of(self, x: Array, params: Params) -> Array:
        if not self.support.parameters:
            return x
        lower, upper = self.support.ends(params)
        if self.support.is_bounded:
            return (x - lower) / (upper - lower)
        return x - lower

    def _time_at(self, place: Array, params: Params) -> Array:
        if not self.support.parameters:
            return place
        lower, upper = self.support.ends(params)
        if self.support.is_bounded:
            return lower + (upper - lower) * place
        return lower + 1 * place

    def of_time(self, of_place: StableFunction) -> Function:
        """A function of the place, as one of the time."""
        return lambda x, params: of_place(self._place_of(x, params), params)

    def function(self, make: Callable[[], Defined]) -> Function:
        """The expression that `make` gives, as a stable function of the time."""
        return self.of_time(StableFunction(make, self.space))

    def log_of(self, value: Expression, *not_negative: Expression) -> Defined:
        """A logarithm that is defined where the stated function is, and where the others are not negative."""
        logarithm = Defined(value, self.stated.conditions).log()
        further = (Defined(other).log().conditions for other in not_negative)
        return logarithm._replace(conditions=logarithm.conditions.union(*further))

    def in_coordinate(self, log_density: Callable[[], Defined]) -> dict[str, Function]:
        """The density of the support's coordinate, which keeps its digits where the time rounds to an end."""
        if self.support.is_usual:
            return {}

        def make() -> Defined:
            lower, upper, _ = bounds(self.place)
            t = input_at(0, Bounds())
            if math.isinf(upper):
                place = lower + exp(t)
                slope = self.width * exp(t)
            else:
                place = lower + (upper - lower) * (1 + exp(-t)) ** -1
                slope = self.width * ((upper - lower) * exp(-t) / (1 + exp(-t)) ** 2)
            change = {self.place: place}
            value = substitute(log_density().value, change) + log(slope)
            return Defined(value, frozenset(substitute(item, change) for item in log_density().conditions))

        return {"coordinate_logpdf": StableFunction(make, self.space)}

    def _log_place_at_level(self, cdf: Expression) -> StableFunction | None:
        """The log of the place at which log F is the first input, if a closed form keeps all its digits."""
        level = input_at(len(self.space) + 1, bounds(self.log_q))  # input 0 is still the place
        found = inverse(cdf, self.place, exp(level))
        if found is None or found.log().conditions:
            return None
        logarithm = Defined(substitute(found.value, {level: self.log_q})).log()
        # A parameter that multiplies a logarithm magnifies its error only as it would that of q itself.
        bare = Defined(without_coefficients(logarithm.value, self.log_q))
        if StableFunction(lambda: bare, self.space).loses_digits:
            return None
        return StableFunction(lambda: logarithm, self.space)

    def quantile(self, cdf: Expression) -> Callable[[Array, Params], Any]:
        """The inverse of log F, which is sought on first use. It gives None if there is no closed form."""
        solve = functools.cache(lambda: self._log_place_at_level(cdf))

        def inverse_logcdf(log_q: Array, params: Params) -> Array | None:
            log_place = solve()
            if log_place is None:
                return None
            return self._time_at(jnp.exp(log_place(log_q, params)), params)

        return inverse_logcdf
