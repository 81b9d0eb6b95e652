"""From the functions that a user states to all the functions of a family, each in a stable form."""

import functools
import math
from typing import Any

import jax.numpy as jnp

from gexp_jax.families.definition import Definition, Function, Hints, Parts, Stated
from gexp_jax.families.limits import Limit
from gexp_jax.families.stable_formula import CDF_FROM, FormulaInSupport, StableFunction
from gexp_jax.families.support import Params, Support
from gexp_jax.families.time_powers import time_powers
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.stabiliser.algebra import bounds, exp, strict_sign
from gexp_jax.numerics.compiler.stabiliser.expression import ZERO, Expression, inputs_of
from gexp_jax.numerics.compiler.stabiliser.from_jaxpr import Defined
from gexp_jax.numerics.compiler.stabiliser.in_one_input import (
    derivative,
)
from gexp_jax.numerics.compiler.stabiliser.unreadable import UNREADABLE, warn_of_plain_function
from gexp_jax.numerics.space import Space

_ROLE_OF_LOGARITHM = {
    "cdf": "logcdf",
    "sf": "logsf",
    "pdf": "logpdf",
    "cumulative_hazard": "logsf",
    "quantile": "inverse_logcdf",
}
"""A family keeps its functions in logarithms. These are the roles that the others become."""


def _exponent_of(cdf: Expression, formula: FormulaInSupport) -> str | None:
    """The name of a positive parameter a for which F = G^a, if there is one."""
    if cdf.op != "exp":
        return None
    for name, parameter in formula.params.items():
        is_positive = bounds(parameter)[:2] == (0, math.inf) and strict_sign(parameter) > 0
        if is_positive and parameter not in inputs_of(cdf.args[0] / parameter):
            return name
    return None


def _from_distribution_function(formula: FormulaInSupport, role: str) -> Parts:
    cdf = CDF_FROM[formula.role](formula.stated.value)
    # A CDF above 1 beyond the data is a bounded law, so the density asks only for the tail that was stated.
    stated_tail = cdf
    if role not in ("cdf", "logcdf"):
        stated_tail = 1 - cdf

    @functools.cache
    def density() -> Expression:
        return derivative(cdf, formula.place) / formula.width

    @functools.cache
    def log_density() -> Defined:
        return formula.log_of(density(), stated_tail)

    def log_density_over(tail: Expression) -> Defined:
        if tail is ZERO:
            return formula.log_of(ZERO)
        return formula.log_of(density() / tail)

    logcdf = StableFunction(lambda: formula.log_of(cdf), formula.space, relative=True)
    logsf = StableFunction(lambda: formula.log_of(1 - cdf), formula.space, relative=True)
    functions = {
        "logcdf": formula.of_time(logcdf),
        "logsf": formula.of_time(logsf),
        "logpdf": formula.function(log_density),
        "log_hazard": formula.function(lambda: log_density_over(1 - cdf)),
        "log_reversed_hazard": formula.function(lambda: log_density_over(cdf)),
        "inverse_logcdf": formula.quantile(cdf),
        **formula.in_coordinate(log_density),
    }
    powers = time_powers(cdf, formula.place, formula.params, formula.support)
    return Parts(
        functions,
        Hints(exponent=_exponent_of(cdf, formula), time_powers=powers),
        stated=(role,),
        loses_digits=lambda: logcdf.loses_digits or logsf.loses_digits,
        piecewise=formula.is_piecewise,
    )


def _from_density(formula: FormulaInSupport, role: str) -> Parts:
    logarithm = formula.stated
    if role == "pdf":
        logarithm = logarithm.log()
    functions = {"logpdf": formula.function(lambda: logarithm), **formula.in_coordinate(lambda: logarithm)}
    unit_free = exp(logarithm.value) * formula.time
    hints = Hints(time_powers=time_powers(unit_free, formula.place, formula.params, formula.support))
    return Parts(functions, hints, stated=(role,), piecewise=formula.is_piecewise)


def _from_quantile(formula: FormulaInSupport, role: str) -> Parts:
    log_time = StableFunction(formula.stated.log, formula.space)
    return Parts({"inverse_logcdf": lambda log_q, params: jnp.exp(log_time(log_q, params))}, stated=(role,))


def _as_written(stated: Stated, space: Space) -> Parts:
    def call(first: Array, params: Params) -> Array:
        if stated.role == "quantile":
            first = jnp.exp(first)
        value = stated.function.function(first, *(params[name] for name in space.names))
        if stated.role == "cumulative_hazard":
            return -value
        if stated.role in ("cdf", "sf", "pdf"):
            return jnp.log(value)
        return value

    return Parts({_ROLE_OF_LOGARITHM.get(stated.role, stated.role): call}, stated=(stated.role,))


def from_stated(stated: Stated, space: Space, support: Support) -> Parts:
    """All the functions and hints that follow from one stated function."""
    if not stated.stabilise:
        return _as_written(stated, space)
    stated.function.require_derivatives()
    try:
        return _stabilised_parts(FormulaInSupport(stated, space, support), stated.role)
    except UNREADABLE as error:
        warn_of_plain_function(error)
        return _as_written(stated, space)


def _stabilised_parts(formula: FormulaInSupport, role: str) -> Parts:
    if role in CDF_FROM:
        return _from_distribution_function(formula, role)
    if role in ("pdf", "logpdf"):
        return _from_density(formula, role)
    if role in ("quantile", "inverse_logcdf"):
        return _from_quantile(formula, role)
    return Parts({role: formula.function(lambda: formula.stated)}, stated=(role,))


def with_closed_forms(base: Definition, *closed: Stated) -> Parts:
    """The base's parts, with some of its functions replaced."""
    old = base.parts
    new = [from_stated(stated, base.space, base.support) for stated in closed]
    functions: dict[str, Function] = {}
    if not base.has_tails:  # its tails come by quadrature, so one closed tail improves on both
        for parts in new:
            functions.update(parts.functions)
    functions.update(old.functions)
    for stated, parts in zip(closed, new):
        role = _ROLE_OF_LOGARITHM.get(stated.role, stated.role)
        functions[role] = parts.functions[role]
    return old._replace(
        functions=functions,
        stated=(*old.stated, *(stated.role for stated in closed)),
        loses_digits=lambda: any(parts.loses_digits() for parts in (old, *new)),
    )


def with_stated_hints(
    base: Definition, given: tuple[tuple[str, Any], ...], start: Stated | None, *limits: Limit
) -> Parts:
    """The base's parts, with more hints. `given` holds fields of `Hints` with their values."""
    hints = base.hints._replace(limits=(*base.hints.limits, *limits), **dict(given))
    if start is not None and start.stabilise:
        hints = hints._replace(start=start.function)
    elif start is not None:  # that of a built-in family needs no tracing
        hints = hints._replace(start=start.function.function)
    to_check = [name for name, _ in given if name in ("exponent", "rate")]
    if limits:
        to_check.append("limits")
    return base.parts._replace(hints=hints, stated=(*base.parts.stated, *to_check))
