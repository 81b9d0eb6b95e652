"""Means over one side of a time: incomplete moments, residual life, inactivity time and mean deviations."""

from typing import Literal

import numpy as np

from gexp_jax.families.family import Family
from gexp_jax.families.integrals.tail_moments import BEFORE, BEYOND
from gexp_jax.families.measures.law_at import LawAt, Values, argument_in, checked_property, exponential
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.constraints import nonnegative
from gexp_jax.numerics.pytree import ArrayLike, Numbers, array_module


def incomplete_moment_of(law: LawAt, t: Array, order: Real = 1.0) -> Array:
    return exponential(law.log_partial_moment(t, BEFORE, of_time=order))


def mean_residual_life_of(law: LawAt, t: Array) -> Array:
    return exponential(law.log_tail_moment(t, BEYOND, of_gap=1.0))


def mean_inactivity_time_of(law: LawAt, t: Array) -> Array:
    return exponential(law.log_tail_moment(t, BEFORE, of_gap=1.0))


def _mean_distance(law: LawAt, centre: Array) -> Array:
    xp = array_module(centre)
    is_known = xp.isfinite(centre)
    logs = law.log_partial_moment(xp.where(is_known, centre, 1.0), law.stacked([BEYOND, BEFORE]), of_gap=1.0)
    with np.errstate(invalid="ignore"):
        return xp.where(is_known, exponential(logs).sum(0), centre)


def mean_deviation_of(law: LawAt) -> Array:
    return _mean_distance(law, exponential(law.log_moment(1.0)))


def median_deviation_of(law: LawAt) -> Array:
    return _mean_distance(law, law.quantile(0.5))


def incomplete_moment(family: Family, params: Values, t: ArrayLike, order: ArrayLike = 1) -> Numbers:
    """The integral of x^order f(x) from 0 to t.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.
    t : float or array
        The time.
    order : float or array
        Any real number.

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.incomplete_moment(gx.Exponential, {"lam": 1}, 1.0)), 4)
    0.2642
    """
    arguments = argument_in(t, "t", nonnegative), argument_in(order, "order")
    value = incomplete_moment_of(LawAt.of(family, params), *arguments)
    return checked_property(value, "An incomplete moment", family)


def mean_residual_life(family: Family, params: Values, t: ArrayLike) -> Numbers:
    """E[X - t | X > t], the life that a unit of age t has left. It is 0 from the end of the support on.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.
    t : float or array
        The time.

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.mean_residual_life(gx.Exponential, {"lam": 2}, 1.0)), 4)
    0.5
    """
    value = mean_residual_life_of(LawAt.of(family, params), argument_in(t, "t", nonnegative))
    return checked_property(value, "The mean residual life", family)


def mean_inactivity_time(family: Family, params: Values, t: ArrayLike) -> Numbers:
    """E[t - X | X <= t], the time since a failure that is found at t. It is 0 before the support.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.
    t : float or array
        The time.

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.mean_inactivity_time(gx.Exponential, {"lam": 1}, 1.0)), 4)
    0.582
    """
    value = mean_inactivity_time_of(LawAt.of(family, params), argument_in(t, "t", nonnegative))
    return checked_property(value, "The mean inactivity time", family)


def mean_deviation(family: Family, params: Values, about: Literal["mean", "median"] = "mean") -> Numbers:
    """E|X - c|, where c is the mean or the median; infinite if the mean is.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.
    about : {"mean", "median"}

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.mean_deviation(gx.Exponential, {"lam": 1}, about="median")), 4)
    0.6931
    """
    measures = {"mean": mean_deviation_of, "median": median_deviation_of}
    measure = measures[one_of(about, measures, "centre")]
    return checked_property(measure(LawAt.of(family, params)), "The mean deviation", family)
