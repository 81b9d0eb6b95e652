"""One family from several: independent causes of failure, or a law for each group."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.families.definition import (
    OUTSIDE,
    SELECTED,
    Definition,
    Function,
    Hints,
    Params,
    Parts,
    Selector,
)
from gexp_jax.families.family import Family
from gexp_jax.families.integrals.averages import Care
from gexp_jax.families.integrals.over_levels import log_integral_over_levels
from gexp_jax.families.support import Support
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.space import Space
from gexp_jax.numerics.special import log1mexp

Names = tuple[tuple[str, str], ...]
"""A law's own name for each parameter, and its name in the whole."""

_ROLES = (*OUTSIDE, "inverse_logcdf")
_UNKNOWN_CAUSE = -1
_EARLY = -37  # a log F below which S rounds to 1


def _renamed(base: Definition, names: Names) -> Parts:
    """The parts of one law, in the names that its parameters have in the whole."""

    def in_new_names(role: str) -> Function:
        def call(first: Array, params: Params) -> Array:
            return getattr(base, role)(first, {inner: params[outer] for inner, outer in names})

        return call

    def start(mean: Array, sd: Array) -> dict[str, Real]:
        return {dict(names)[name]: value for name, value in base.hints.starting_values(mean, sd).items()}

    functions = {role: in_new_names(role) for role in _ROLES}
    return base.parts._replace(functions=functions, hints=Hints(start), stated=())


def _parts(functions: Mapping[str, Function], selector: Selector) -> Parts:
    def start(mean: Array, sd: Array) -> dict[str, Real]:
        values: dict[str, Real] = {}
        for law in selector.laws:
            values |= law.hints.starting_values(mean, sd)
        return values

    return Parts(
        functions,
        Hints(start, selector=selector),
        loses_digits=lambda: any(law.parts.loses_digits() for law in selector.laws),
        piecewise=any(law.parts.piecewise for law in selector.laws),
    )


def _chosen(values: Sequence[Array], position: Real, otherwise: Real) -> Array:
    """`values[position]`, for a position that is traced and may be none of theirs."""
    result = jnp.where(position == 0, values[0], otherwise)
    for j in range(1, len(values)):
        result = jnp.where(position == j, values[j], result)
    return result


def _grouped(*given: Any) -> Parts:
    *laws, column, levels = given

    def of_selected_group(role: str) -> Function:
        def call(first: Array, params: Params) -> Array:
            if SELECTED not in params:
                raise SpecificationError(
                    f'Each group has its own law: name one, as in given={{"{column}": "{levels[0]}"}}.'
                )
            return _chosen([getattr(law, role)(first, params) for law in laws], params[SELECTED], jnp.nan)

        return call

    functions = {role: of_selected_group(role) for role in _ROLES}
    return _parts(functions, Selector(column, levels, tuple(laws), are_causes=False))


def _competing(*given: Any) -> Parts:
    *laws, column, levels = given

    def logsf(x: Array, params: Params) -> Any:
        return sum(law.logsf(x, params) for law in laws)

    def log_hazards(x: Array, params: Params) -> list[Array]:
        return [law.log_hazard(x, params) for law in laws]

    def log_hazard(x: Array, params: Params) -> Array:
        return functools.reduce(jnp.logaddexp, log_hazards(x, params))

    def logpdf(x: Array, params: Params) -> Array:
        cause = params.get(SELECTED, _UNKNOWN_CAUSE)
        return logsf(x, params) + _chosen(log_hazards(x, params), cause, log_hazard(x, params))

    def logcdf(x: Array, params: Params) -> Array:
        # So early that S rounds to 1, the chances of the causes simply add.
        added = functools.reduce(jnp.logaddexp, [law.logcdf(x, params) for law in laws])
        return jnp.where(added < _EARLY, added, log1mexp(jnp.where(added < _EARLY, 1.0, -logsf(x, params))))

    functions = {"logsf": logsf, "logcdf": logcdf, "logpdf": logpdf, "log_hazard": log_hazard}
    return _parts(functions, Selector(column, levels, tuple(laws), are_causes=True))


@functools.partial(jax.jit, static_argnums=(0, 1, 5))  # traced once, so that its repeats in a graph merge
def log_incidence(
    laws: tuple[Definition, ...],
    cause: int,
    params: Params,
    lower: Array | None,
    upper: Array | None,
    care: Care,
) -> Array:
    """The log chance of failing from this cause between two times. None is an open end."""

    def outlives_the_others(time: Array) -> Any:
        return sum(law.logsf(time, params) for j, law in enumerate(laws) if j != cause)

    piecewise = any(law.parts.piecewise for law in laws)
    return log_integral_over_levels(
        laws[cause], params, outlives_the_others, lower, upper, piecewise=piecewise, care=care
    )


def log_incidence_of_row(
    selector: Selector, params: Params, lower: Array | None, upper: Array | None
) -> Array:
    """`log_incidence` for the cause that a row's parameters select."""
    # A search pays at every row and step, so only a piecewise formula, which no fixed rule suits, is refined.
    care = Care(refines=any(law.parts.piecewise for law in selector.laws))
    each = [log_incidence(selector.laws, j, params, lower, upper, care) for j in range(len(selector.laws))]
    return _chosen(each, params[SELECTED], jnp.nan)


def draw_cause(selector: Selector, params: Params, time: Array, key: Array) -> Array:
    """Given the time of a failure, each cause is as likely as its hazard."""
    return jax.random.categorical(key, jnp.stack([law.log_hazard(time, params) for law in selector.laws]))


def _checked_shared(shared: Sequence[str] | str, families: Mapping[str, Family]) -> list[str]:
    if isinstance(shared, str):
        shared = [shared]
    shared = list(shared)
    free = [parameter for family in families.values() for parameter in family.parameters]
    for parameter in shared:
        if free.count(parameter) < 2:
            raise SpecificationError(
                f"{parameter!r} is not a free parameter of two of the families. "
                f"{suggest(parameter, dict.fromkeys(free))}"
            )
    return shared


def _names_in_whole(level: str, family: Family, shared: Sequence[str]) -> dict[str, str]:
    names = {}
    for parameter in family.full_space.names:
        if parameter in shared and parameter not in family.fixed:
            names[parameter] = parameter
        else:
            names[parameter] = f"{level}_{parameter}"
    return names


def _is_single_family(family: object) -> bool:
    return isinstance(family, Family) and not family.hints.selector


def _combined(
    build: Callable[..., Parts],
    name: str,
    families: Mapping[str, Family],
    shared: Sequence[str] | str,
    column: str,
) -> Family:
    if len(families) < 2 or not all(map(_is_single_family, families.values())):
        raise SpecificationError(f"{name} takes two or more families by name, as in a=gx.Weibull, b=gx.GE.")
    shared = _checked_shared(shared, families)
    ranges: dict[str, Constraint] = {}
    fixed: dict[str, Array] = {}
    laws = []
    for level, family in families.items():
        base = family._current().definition
        if base.support.parameters:
            raise SpecificationError(
                f"The support of {family.name} moves with a parameter, which {name} cannot follow."
            )
        names = _names_in_whole(level, family, shared)
        for inner, outer in names.items():
            if ranges.setdefault(outer, base.space[inner]) != base.space[inner]:
                raise SpecificationError(f"{outer} cannot be shared: its ranges differ.")
        fixed |= {names[parameter]: value for parameter, value in family.fixed.items()}
        space_of_law = Space.of({outer: ranges[outer] for outer in names.values()})
        laws.append(family.definition.then(_renamed, tuple(names.items()), space=space_of_law))
    shared_last = sorted(ranges, key=lambda parameter: parameter in shared)
    space = Space.of({parameter: ranges[parameter] for parameter in shared_last})
    title = f"{name}({', '.join(f'{level}={family.name}' for level, family in families.items())})"
    supports = np.array([law.support for law in laws], float)
    support = Support(supports[:, 0].min().item(), supports[:, 1].max().item())
    return Family(Definition(title, space, support, build, (*laws, column, tuple(families))), fixed)


def competing(*, shared: Sequence[str] | str = (), column: str = "cause", **causes: Family) -> Family:
    """The first failure among independent causes, each with its own family.

    A parameter is named by its cause, as `wear_beta`, unless it is shared. The family's own functions, and
    targets such as `survival`, are those of failure from any cause.

    Parameters
    ----------
    shared : list of str
        Parameters that are the same for every cause that has them.
    column : str
        The covariate that holds each failure's cause: its name, or its number from 1. An empty cell, 0 or
        "unknown" is a failure from an unknown cause.
    **causes : Family
        The family of each cause, by name.

    Returns
    -------
    Family

    Examples
    --------
    >>> gx.competing(wear=gx.Weibull, shock=gx.Exponential).parameters
    ('wear_beta', 'wear_lam', 'shock_lam')
    """
    return _combined(_competing, "competing", causes, shared, column)


def groups(*, shared: Sequence[str] | str = (), column: str = "group", **families: Family) -> Family:
    """Several independent samples in one model, each with its own family.

    The data are a dict of samples by group, or one sample with a covariate that names the group. A parameter
    is named by its group, as `x_alpha`, unless it is shared.

    Parameters
    ----------
    shared : list of str
        Parameters that are the same in every group that has them.
    column : str
        The covariate that holds each unit's group: its name, or its number from 1.
    **families : Family
        The family of each group, by name.

    Returns
    -------
    Family

    Examples
    --------
    >>> gx.groups(x=gx.GE, y=gx.GE, shared="lam").parameters
    ('x_alpha', 'y_alpha', 'lam')
    """
    return _combined(_grouped, "groups", families, shared, column)
