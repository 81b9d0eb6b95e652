"""The curves of Lorenz and Bonferroni, and Gini's index. None is defined if the mean is infinite."""

import numpy as np

from gexp_jax.families.family import Family
from gexp_jax.families.integrals import moments
from gexp_jax.families.integrals.tail_moments import BEFORE
from gexp_jax.families.measures.law_at import LawAt, Values, argument_in, checked_property, exponential
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import interval
from gexp_jax.numerics.pytree import ArrayLike, Numbers, array_module, is_traced

_ANY_SHARE = interval(0, 1, closed_lower=True, closed_upper=True)
_SOME_SHARE = interval(0, 1, closed_upper=True)


def _over_mean(log_value: Array, law: LawAt) -> Array:
    log_mean = law.log_moment(1.0)
    xp = array_module(log_value, log_mean)
    with np.errstate(invalid="ignore"):
        return xp.where(log_mean == np.inf, np.nan, exponential(log_value - log_mean))


def bonferroni_of(law: LawAt, p: Array) -> Array:
    xp = array_module(p, law.params)
    is_inner = (p > 0) & (p < 1)
    cutoff = law.quantile(xp.where(is_inner, p, 0.5))
    ratio = _over_mean(law.log_tail_moment(cutoff, BEFORE, of_time=1.0), law)
    xp = array_module(ratio)
    return xp.where(is_inner | xp.isnan(ratio), ratio, 1.0)


def lorenz_of(law: LawAt, p: Array) -> Array:
    return p * bonferroni_of(law, p)


def gini_of(law: LawAt) -> Array:
    """One less the mean of the smaller of two lifetimes, over the mean."""
    log_smaller = law.map(moments.log_mean_of_smaller, accuracy=law.accuracy)
    return 1 - _over_mean(log_smaller, law)


def _checked_ratio(value: Array, what: str, family: Family, law: LawAt) -> Numbers:
    if is_traced(value) or not np.isnan(value).any():
        return checked_property(value, what, family)
    return checked_property(value, what, family, undefined=law.log_moment(1.0) == np.inf)


def lorenz(family: Family, params: Values, p: ArrayLike) -> Numbers:
    """The share of the total lifetime that belongs to the shortest-lived share p of the units.

    It is NaN, with a warning, if the mean is infinite.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.
    p : float or array
        The share of the units, in [0, 1].

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.lorenz(gx.Exponential, {"lam": 1}, 0.5)), 4)
    0.1534
    """
    law = LawAt.of(family, params)
    return _checked_ratio(lorenz_of(law, argument_in(p, "p", _ANY_SHARE)), "The Lorenz curve", family, law)


def bonferroni(family: Family, params: Values, p: ArrayLike) -> Numbers:
    """The Lorenz curve over p: the mean of the shortest-lived share p of the units, over the mean of all.

    It is NaN, with a warning, if the mean is infinite.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.
    p : float or array
        The share of the units, in (0, 1].

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.bonferroni(gx.Exponential, {"lam": 1}, 0.5)), 4)
    0.3069
    """
    law = LawAt.of(family, params)
    value = bonferroni_of(law, argument_in(p, "p", _SOME_SHARE))
    return _checked_ratio(value, "The Bonferroni curve", family, law)


def gini(family: Family, params: Values) -> Numbers:
    """Gini's index: the mean distance between two lifetimes, over twice the mean.

    It is NaN, with a warning, if the mean is infinite.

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
    >>> round(float(gx.properties.gini(gx.Exponential, {"lam": 1})), 4)
    0.5
    """
    law = LawAt.of(family, params)
    return _checked_ratio(gini_of(law), "Gini's index", family, law)
