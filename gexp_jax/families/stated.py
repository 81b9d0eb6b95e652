"""From the functions that a user states to all the functions of a family, each in a stable form."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gexp_jax.families.definition import Definition, Function, Hints, Parts, Stated
from gexp_jax.families.support import Params, Support
from gexp_jax.families.time_powers import time_powers
from gexp_jax.numerics.compiler.stabiliser.algebra import bounds, exp, log, strict_sign
from gexp_jax.numerics.compiler.stabiliser.expression import ZERO, Bounds, Expression, inputs_of, walk
from gexp_jax.numerics.compiler.stabiliser.from_jaxpr import Defined, Reader, input_at, range_of
from gexp_jax.numerics.compiler.stabiliser.in_one_input import (
    derivative,
    inverse,
    substitute,
    without_coefficients,
)
from gexp_jax.numerics.compiler.stabiliser.to_jax import Stabilised
from gexp_jax.numerics.compiler.stabiliser.unreadable import UNREADABLE, warn_of_plain_function
from gexp_jax.numerics.pytree import Array
from gexp_jax.numerics.space import Space

LOGARITHM_OF = {"cdf": "logcdf", "sf": "logsf", "pdf": "logpdf", "cumulative_hazard": "logsf"}

_CDF_FROM: dict[str, Callable[[Expression], Expression]] = {
    "cdf": lambda value: value,
    "sf": lambda value: 1 - value,
    "logcdf": exp,
    "logsf": lambda value: 1 - exp(value),
    "cumulative_hazard": lambda value: 1 - exp(-value),
}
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


class _Formula:
    """A stated function as an expression in the parameters and a `place` within the support.

    The place is the time itself, or if an end is a parameter, the distance or the share from the lower end.
    That tells the algebra the signs of x - mu and of log(k / x).
    """

    def __init__(self, stated: Stated, space: Space, support: Support) -> None:
        self.space, self.support = space, support
        self.params = {name: input_at(j, range_of(c)) for j, (name, c) in enumerate(space.items(), 1)}
        lower, upper = support.ends(self.params)
        self.width: Any = upper - lower if support.parameters and support.is_bounded else 1.0
        if support.parameters:
            self.place = input_at(0, Bounds(0.0, 1.0 if support.is_bounded else math.inf, True))
            self.time = lower + self.width * self.place
        else:
            self.place = self.time = input_at(0, Bounds(lower, upper, True))
        self.log_q = input_at(0, Bounds(-math.inf, 0.0, True))
        first = {"quantile": exp(self.log_q), "inverse_logcdf": self.log_q}.get(stated.role, self.time)
        read = Reader(positive_bases=stated.role in _CDF_FROM)
        self.role, graph = stated.role, stated.function.graph
        if self.role in ("logcdf", "logsf") and graph.ends_with("log"):
            # A logarithm is read as a sum over factors, which would hide a cancellation inside it.
            self.role, graph = self.role[3:], graph.before_last_step()
        self.stated = read(graph, [Defined(part) for part in (first, *self.params.values())])[0]

    def place_of(self, x: Array, params: Params) -> Array:
        if not self.support.parameters:
            return x
        lower, upper = self.support.ends(params)
        return (x - lower) / (upper - lower) if self.support.is_bounded else x - lower

    def function(self, make: Callable[[], Defined], *, of_time: bool = True, relative: bool = False) -> Any:
        """A formula as a `Function`, rewritten when it is first called."""
        types = [jax.ShapeDtypeStruct((), jnp.result_type(float))] * (1 + len(self.space))
        stabilised = functools.cache(lambda: Stabilised(make(), types, relative=relative))

        def call(first: Array, params: Params) -> Array:
            first = self.place_of(first, params) if of_time else first
            return stabilised()(first, *(params[name] for name in self.space.names))

        call.rounds = lambda: stabilised().rounds  # type: ignore[attr-defined]
        return call

    def log_of(self, value: Expression, *conditions: Expression) -> Defined:
        """A logarithm that is defined where the stated function is, and where these are not negative."""
        own = Defined(value, self.stated.conditions).log()
        return own._replace(
            conditions=own.conditions.union(*(Defined(c).log().conditions for c in conditions))
        )

    def in_coordinate(self, density: Callable[[], Defined]) -> dict[str, Function]:
        """The density of the support's coordinate, which keeps its digits where the time rounds to an end."""

        def make() -> Defined:
            (lower, upper, _), t = bounds(self.place), input_at(0, Bounds())
            place = lower + (exp(t) if math.isinf(upper) else (upper - lower) * (1 + exp(-t)) ** -1)
            moved = lambda item: substitute(item, {self.place: place})
            slope = self.width * (
                exp(t) if math.isinf(upper) else (upper - lower) * exp(-t) / (1 + exp(-t)) ** 2
            )
            return Defined(moved(density().value) + log(slope), frozenset(map(moved, density().conditions)))

        return {} if self.support.is_usual else {"coordinate_logpdf": self.function(make, of_time=False)}

    def quantile(self, cdf: Expression) -> Function:
        """The inverse in closed form. It gives None unless there is one in which no digit is lost."""

        @functools.cache
        def log_place() -> Function | None:
            level = input_at(len(self.space) + 1, bounds(self.log_q))  # apart from the place, input 0
            found = inverse(cdf, self.place, exp(level))
            if found is None or found.log().conditions:
                return None
            logarithm = Defined(substitute(found.value, {level: self.log_q})).log()
            # A parameter that multiplies a logarithm magnifies its error only as it would that of q itself.
            bare = Defined(without_coefficients(logarithm.value, self.log_q))
            if self.function(lambda: bare, of_time=False).rounds():
                return None
            return self.function(lambda: logarithm, of_time=False)  # type: ignore[no-any-return]

        def at(log_q: Array, params: Params) -> Array:
            if (solved := log_place()) is None:
                return None
            place, (lower, upper) = jnp.exp(solved(log_q, params)), self.support.ends(params)
            if not self.support.parameters:
                return place
            return lower + (upper - lower if self.support.is_bounded else 1) * place

        return at

    @property
    def is_piecewise(self) -> bool:
        return any(
            part.op in _BRANCHING and self.place in inputs_of(part) for part in walk(self.stated.value)
        )


def _from_distribution_function(formula: _Formula, role: str) -> Parts:
    cdf = _CDF_FROM[formula.role](formula.stated.value)
    density = functools.cache(lambda: derivative(cdf, formula.place) / formula.width)
    over = lambda tail: formula.log_of(density() / tail if tail is not ZERO else tail)
    # A CDF above 1 beyond the data is a bounded law, so the density asks only for the tail that was stated.
    stated_tail = cdf if role in ("cdf", "logcdf") else 1 - cdf
    log_density = functools.cache(lambda: formula.log_of(density(), stated_tail))
    functions = {
        "logcdf": formula.function(lambda: formula.log_of(cdf), relative=True),
        "logsf": formula.function(lambda: formula.log_of(1 - cdf), relative=True),
        "logpdf": formula.function(log_density),
        "log_hazard": formula.function(lambda: over(1 - cdf)),
        "log_reversed_hazard": formula.function(lambda: over(cdf)),
        "inverse_logcdf": formula.quantile(cdf),
    }
    rounds = lambda: functions["logcdf"].rounds() or functions["logsf"].rounds()
    functions |= formula.in_coordinate(log_density)
    is_exponent = lambda p: cdf.op == "exp" and strict_sign(p) > 0 and p not in inputs_of(cdf.args[0] / p)
    exponents = (
        name for name, p in formula.params.items() if bounds(p)[:2] == (0, math.inf) and is_exponent(p)
    )
    powers = time_powers(cdf, formula.place, formula.params, formula.support)
    return Parts(
        functions,
        Hints(exponent=next(exponents, None), time_powers=powers),
        (role,),
        rounds,
        formula.is_piecewise,
    )


def _as_written(stated: Stated, space: Space) -> Parts:
    def call(first: Array, params: Params) -> Array:
        first = jnp.exp(first) if stated.role == "quantile" else first
        value = stated.function.function(first, *(params[name] for name in space.names))
        return (
            -value
            if stated.role == "cumulative_hazard"
            else jnp.log(value)
            if stated.role in LOGARITHM_OF
            else value
        )

    role = "inverse_logcdf" if stated.role == "quantile" else LOGARITHM_OF.get(stated.role, stated.role)
    return Parts({role: call}, stated=(stated.role,))


def from_stated(stated: Stated, space: Space, support: Support) -> Parts:
    """All that follows from one function."""
    if not stated.stabilise:
        return _as_written(stated, space)
    stated.function.require_derivatives()
    try:
        return _stabilised_parts(_Formula(stated, space, support), stated.role)
    except UNREADABLE as error:
        warn_of_plain_function(error)
        return _as_written(stated, space)


def _stabilised_parts(formula: _Formula, role: str) -> Parts:
    if role in _CDF_FROM:
        return _from_distribution_function(formula, role)
    if role in ("quantile", "inverse_logcdf"):
        log_time = formula.function(formula.stated.log, of_time=False)
        return Parts(
            {"inverse_logcdf": lambda log_q, params: jnp.exp(log_time(log_q, params))}, stated=(role,)
        )
    logarithm = formula.stated.log() if role == "pdf" else formula.stated
    if role not in ("pdf", "logpdf"):
        return Parts({role: formula.function(lambda: logarithm)}, stated=(role,))
    functions = {"logpdf": formula.function(lambda: logarithm), **formula.in_coordinate(lambda: logarithm)}
    invariant = exp(logarithm.value) * formula.time
    hints = Hints(time_powers=time_powers(invariant, formula.place, formula.params, formula.support))
    return Parts(functions, hints, (role,), piecewise=formula.is_piecewise)


def with_closed_forms(base: Definition, *closed: Stated) -> Parts:
    """The base's parts, with some of its functions replaced."""
    old = base.parts
    new = [from_stated(stated, base.space, base.support) for stated in closed]
    own: dict[str, Function] = {}
    for stated, parts in zip(closed, new):
        role = "inverse_logcdf" if stated.role == "quantile" else stated.role
        own[role] = parts.functions[role]
    # A density alone has tails by quadrature, so one closed tail improves on both.
    implied = {} if base.has_tails else {role: f for parts in new for role, f in parts.functions.items()}
    rounds = lambda: old.rounds() or any(parts.rounds() for parts in new)
    stated_roles = (*old.stated, *(stated.role for stated in closed))
    return old._replace(functions={**implied, **old.functions, **own}, stated=stated_roles, rounds=rounds)


def with_stated_hints(
    base: Definition, given: tuple[tuple[str, Any], ...], start: Stated | None, *limits: Any
) -> Parts:
    """The base's parts, with more hints."""
    hints = base.hints._replace(limits=(*base.hints.limits, *limits), **dict(given))
    if start is not None:
        hints = hints._replace(start=start.function if start.stabilise else start.function.function)
    checked = tuple(name for name, _ in given if name in ("exponent", "rate")) + ("limits",) * bool(limits)
    return base.parts._replace(hints=hints, stated=(*base.parts.stated, *checked))
