"""Skewness and kurtosis, by moments and by quantiles."""

import numpy as np

from gexp_jax.families.family import Family
from gexp_jax.families.integrals.tail_moments import BEFORE, BEYOND
from gexp_jax.families.measures.law_at import LawAt, Values, checked_property, exponential
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import Numbers, array_module


def standardised_moment(law: LawAt, order: int) -> Array:
    """E[(X - mean)^order] / sd^order.

    Each side of the mean is integrated alone, which keeps the digits that raw moments would lose.
    """
    log_mean = law.log_moment(1.0)
    xp = array_module(log_mean)
    has_mean = xp.isfinite(log_mean)
    centre = exponential(xp.where(has_mean, log_mean, 0.0))
    sides, powers = law.stacked([BEYOND, BEFORE, BEYOND, BEFORE]), law.stacked([2, 2, order, order])
    logs = law.log_partial_moment(centre, sides, of_gap=powers)
    with np.errstate(invalid="ignore"):
        log_scale = xp.logaddexp(logs[0], logs[1]) * order / 2
        value = exponential(logs[2] - log_scale) + (-1) ** order * exponential(logs[3] - log_scale)
    value = xp.where(logs[2] == np.inf, np.inf, value)
    return xp.where(has_mean, value, log_mean)


def skewness_of(law: LawAt) -> Array:
    return standardised_moment(law, 3)


def kurtosis_of(law: LawAt) -> Array:
    return standardised_moment(law, 4)


def bowley_skewness_of(law: LawAt) -> Array:
    lower, middle, upper = law.quantile(law.stacked([0.25, 0.5, 0.75]))
    with np.errstate(invalid="ignore"):
        return ((upper - middle) - (middle - lower)) / (upper - lower)


def moors_kurtosis_of(law: LawAt) -> Array:
    first, second, third, fifth, sixth, seventh = law.quantile(law.stacked(np.array([1, 2, 3, 5, 6, 7]) / 8))
    with np.errstate(invalid="ignore"):
        return ((seventh - fifth) + (third - first)) / (sixth - second)


def skewness(family: Family, params: Values) -> Numbers:
    """The third central moment over the cube of the s.d.; infinite if the third moment is.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.skewness(gx.Exponential, {"lam": 1})), 4)
    2.0
    """
    return checked_property(skewness_of(LawAt.of(family, params)), "The skewness", family)


def kurtosis(family: Family, params: Values) -> Numbers:
    """The fourth central moment over the squared variance, which is 3 for a normal law.

    It is infinite if the fourth moment is.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.kurtosis(gx.Exponential, {"lam": 1})), 4)
    9.0
    """
    return checked_property(kurtosis_of(LawAt.of(family, params)), "The kurtosis", family)


def bowley_skewness(family: Family, params: Values) -> Numbers:
    """Bowley's skewness (Q3 - 2 Q2 + Q1) / (Q3 - Q1), from the quartiles. It needs no moment.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.bowley_skewness(gx.Exponential, {"lam": 1})), 4)
    0.2619
    """
    return checked_property(bowley_skewness_of(LawAt.of(family, params)), "Bowley's skewness", family)


def moors_kurtosis(family: Family, params: Values) -> Numbers:
    """The kurtosis (E7 - E5 + E3 - E1) / (E6 - E2) of Moors (1988), from the octiles. It needs no moment.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.moors_kurtosis(gx.Exponential, {"lam": 1})), 4)
    1.3063
    """
    return checked_property(moors_kurtosis_of(LawAt.of(family, params)), "Moors' kurtosis", family)
