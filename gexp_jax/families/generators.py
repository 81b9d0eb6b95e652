"""Generators: new families from a base family."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Literal

import jax.numpy as jnp

from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import OUTSIDE, Compound, Definition, Function, Hints, Params, Parts
from gexp_jax.families.family import Family
from gexp_jax.families.limits import Limit
from gexp_jax.families.support import Support
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.constraints import Constraint, nonnegative, positive, unit_interval
from gexp_jax.numerics.space import Space
from gexp_jax.numerics.special import NEGLIGIBLE_LOG, log1mexp, log1mexp_exp, log_neg_log, softplus


def checked_base(family: Family, *new_parameters: str) -> Definition:
    """The definition of a family, once it is seen that a generator with these parameters can take it."""
    if not isinstance(family, Family):
        raise SpecificationError(f"A generator takes a Family, such as gx.Weibull, not {family!r}.")
    for parameter in new_parameters:
        if parameter in family.definition.space.names:
            raise SpecificationError(
                f"{family} already has {parameter!r}: choose another name with parameter=."
            )
    if family.hints.selector:
        raise SpecificationError(
            f"Apply the generator to each family within {family.name}, not to the whole."
        )
    return family.definition


def require_usual_support(base: Family, generator: str) -> None:
    support = base.definition.support
    if not support.is_usual:
        raise SpecificationError(f"{generator} takes a family on (0, inf), and {base.name} is on {support}.")


def _inherited_limits(
    limits: Iterable[Limit], generator: Callable[..., Family], parameter: str, **options: Any
) -> tuple[Limit, ...]:
    """The base's limits, each put through the generator. The new parameter may lead to further ones."""
    generate = functools.partial(generator, parameter=parameter, **options)
    possible = [limit for limit in limits if parameter not in limit.law.full_space.names]
    return tuple(limit._through(generate, parameter) for limit in possible)


def inherited_hints(base: Hints, parameter: str, starting_value: float) -> Hints:
    """The base's hints that still hold with one more parameter."""

    def start(mean: Array, sd: Array) -> dict[str, Real]:
        return {**base.starting_values(mean, sd), parameter: starting_value}

    if not (base.start or base.rate or base.time_powers):
        return Hints()
    return Hints(start, rate=base.rate, time_powers=base.time_powers)


def exponentiate(base: Family, *, parameter: str = "alpha") -> Family:
    """The proportional reversed hazard family F = G^alpha over a base G.

    Parameters
    ----------
    base : Family
        The law G.
    parameter : str
        The name of the exponent.

    Returns
    -------
    Family

    Examples
    --------
    >>> gx.exponentiate(gx.Lomax, parameter="power").parameters
    ('power', 'alpha', 'scale')
    """
    inner = checked_base(base, parameter)
    space = Space.of({parameter: positive, **dict(inner.space.items())})
    return Family(
        inner.then(_exponentiated, parameter, name=f"exponentiated {inner.name}", space=space), base.fixed
    )


def _exponentiated(inner: Definition, parameter: str) -> Parts:
    def logcdf(x: Array, params: Params) -> Array:
        return params[parameter] * inner.logcdf(x, params)

    def log_reversed_hazard(x: Array, params: Params) -> Array:
        return jnp.log(params[parameter]) + inner.log_reversed_hazard(x, params)

    def logsf(x: Array, params: Params) -> Array:
        level = log_neg_log(inner.logcdf(x, params), inner.logsf(x, params))
        return log1mexp_exp(jnp.log(params[parameter]) + level)

    def log_hazard(x: Array, params: Params) -> Array:
        # Far in the tail the hazard is the base's, and the difference below would be all rounding.
        remote = inner.logsf(x, params) + jnp.log1p(params[parameter]) < NEGLIGIBLE_LOG
        difference = logcdf(x, params) + log_reversed_hazard(x, params) - logsf(x, params)
        return jnp.where(remote, inner.log_hazard(x, params), difference)

    given: dict[str, Function] = {
        "logcdf": logcdf,
        "logsf": logsf,
        "log_hazard": log_hazard,
        "log_reversed_hazard": log_reversed_hazard,
        "inverse_logcdf": lambda log_q, params: inner.inverse_logcdf(log_q / params[parameter], params),
    }
    limits = _inherited_limits(inner.hints.limits, exponentiate, parameter)
    hints = inherited_hints(inner.hints, parameter, 1.0)._replace(exponent=parameter, limits=limits)
    return inner.parts._replace(functions=given, hints=hints)


def geometric(base: Family, *, of: Literal["minimum", "maximum"] = "minimum", parameter: str = "p") -> Family:
    """The minimum, or the maximum, of a geometric number of lifetimes from a base G.

    The minimum has F = G / (1 - p (1 - G)) (Chung and Kang, 2014), and the maximum F = (1 - p) G / (1 - p G).
    Both are the base at p = 0.

    Parameters
    ----------
    base : Family
        The law G.
    of : {"minimum", "maximum"}
        Which of the lifetimes is seen.
    parameter : str
        The name of p.

    Returns
    -------
    Family

    Examples
    --------
    >>> gx.geometric(gx.Weibull).parameters
    ('beta', 'lam', 'p')
    """
    inner = checked_base(base, parameter)
    of_minimum = one_of(of, ("minimum", "maximum"), "compound of the") == "minimum"
    name = f"{inner.name} geometric"
    if not of_minimum:
        name += " (maximum)"
    space = Space.of({**dict(inner.space.items()), parameter: unit_interval})
    return Family(inner.then(_compounded, parameter, of_minimum, name=name, space=space), base.fixed)


def _compounded(inner: Definition, parameter: str, of_minimum: bool) -> Parts:
    # The maximum is the minimum with the two tails exchanged. The near tail is the one that gains mass.
    if of_minimum:
        of, near, far = "minimum", "logcdf", "logsf"
    else:
        of, near, far = "maximum", "logsf", "logcdf"
    log_near, log_far = getattr(inner, near), getattr(inner, far)

    def log_denominator(x: Array, params: Params) -> Array:
        p = params[parameter]
        return jnp.log((1 - p) + p * jnp.exp(log_near(x, params)))

    def logpdf(x: Array, params: Params) -> Array:
        return jnp.log1p(-params[parameter]) + inner.logpdf(x, params) - 2 * log_denominator(x, params)

    def log_hazard(x: Array, params: Params) -> Array:
        log_factor: Real = 0.0
        if not of_minimum:
            log_factor = jnp.log1p(-params[parameter])
        return inner.log_hazard(x, params) + log_factor - log_denominator(x, params)

    def log_odds_of_far(x: Array, params: Params) -> Array:
        # Compounding multiplies the odds by 1 - p.
        return log_far(x, params) - log_near(x, params) + jnp.log1p(-params[parameter])

    def inverse_logcdf(log_q: Array, params: Params) -> Array:
        shift = jnp.log1p(-params[parameter])
        log_odds_of_survival = log1mexp(-log_q) - log_q
        if not of_minimum:
            shift = -shift
        return inner.inverse_logcdf(-softplus(log_odds_of_survival - shift), params)

    given: dict[str, Function] = {
        "logpdf": logpdf,
        "log_hazard": log_hazard,
        near: lambda x, params: -softplus(log_odds_of_far(x, params)),
        far: lambda x, params: -softplus(-log_odds_of_far(x, params)),
        "inverse_logcdf": inverse_logcdf,
    }
    hints = inherited_hints(inner.hints, parameter, 0.3)._replace(
        compound=Compound(parameter, log_far, of_minimum),
        limits=_inherited_limits(inner.hints.limits, geometric, parameter, of=of),
    )
    return inner.parts._replace(functions=given, hints=hints)


def shifted(base: Family, *, parameter: str = "threshold", range: Constraint = nonnegative) -> Family:
    """A base family moved to the right, so that no unit fails before a threshold: F(x) = G(x - threshold).

    Parameters
    ----------
    base : Family
        A family on all the positive numbers.
    parameter : str
        The name of the threshold.
    range : Constraint
        Its range. With ``gx.real`` it may be negative, which leaves some mass below 0.

    Returns
    -------
    Family

    Examples
    --------
    >>> gx.shifted(gx.Weibull)
    shifted weibull(beta, lam, threshold)
    """
    inner = checked_base(base, parameter)
    require_usual_support(base, "shifted")
    space = Space.of({**dict(inner.space.items()), parameter: range})
    changes = {"name": f"shifted {inner.name}", "space": space, "support": Support(parameter)}
    return Family(inner.then(_shifted, parameter, range.arguments, **changes), base.fixed)


def _shifted(inner: Definition, parameter: str, range_arguments: tuple[Any, ...]) -> Parts:
    def at_age(role: str) -> Function:
        return lambda x, params: getattr(inner, role)(x - params[parameter], params)

    def inverse_logcdf(log_q: Array, params: Params) -> Array:
        return params[parameter] + inner.inverse_logcdf(log_q, params)

    roles = ["logpdf"]
    if inner.has_tails:
        roles = list(OUTSIDE)
    given = {role: at_age(role) for role in roles}
    given["coordinate_logpdf"] = inner.coordinate_logpdf
    given["inverse_logcdf"] = inverse_logcdf

    base, allowed = inner.hints, Constraint(*range_arguments)
    powers = dict(base.time_powers)
    if base.rate:
        powers[base.rate] = -1
    powers[parameter] = 1
    can_be_shifted = [limit for limit in base.limits if limit.law.definition.support.is_usual]
    limits = _inherited_limits(can_be_shifted, shifted, parameter, range=allowed)
    hints = Hints(base.starting_values, base.exponent, limits=limits, time_powers=tuple(powers.items()))

    stated = inner.parts.stated
    if not stated and allowed.lower < 0:  # there may be mass below 0, so even a built-in base needs checking
        stated = ("cdf",)
    return inner.parts._replace(functions=given, hints=hints, stated=stated)
