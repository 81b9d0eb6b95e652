"""Raw moments, the median and the mode, entropies and order statistics."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import ParameterError
from gexp_jax.families.definition import Definition
from gexp_jax.families.family import Family
from gexp_jax.families.integrals import moments
from gexp_jax.families.integrals.mode import mode as global_mode
from gexp_jax.families.measures.law_at import LawAt, Values, argument_in, checked_property, exponential
from gexp_jax.families.support import Params
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import interval, positive
from gexp_jax.numerics.pytree import ArrayLike, Numbers, array_module, as_float, is_traced

_NEAR_SHANNON = 1e-3  # this close to order 1, the quotient that defines Rényi's entropy is mostly rounding


def _rank(r: Any, n: Any) -> tuple[Array, Array]:
    from_one = interval(1, np.inf, closed_lower=True)
    r, n = argument_in(r, "r", from_one), argument_in(n, "n", from_one)
    if not is_traced(r, n) and (np.any(r % 1) or np.any(n % 1)):
        raise ParameterError("The rank r and the size n must be whole numbers.")
    if not is_traced(r, n) and np.any(r > n):
        raise ParameterError(f"The rank r = {np.max(r):g} exceeds n: give r from 1 to n.")
    return r, n


def moment_of(law: LawAt, order: Array) -> Array:
    return exponential(law.log_moment(order))


def variance_of(law: LawAt) -> Array:
    log_mean = law.log_moment(1.0)
    xp = array_module(log_mean)
    known = xp.isfinite(log_mean)
    log_value = law.map(
        moments.log_second_moment_about, xp.where(known, log_mean, 0.0), accuracy=law.accuracy
    )
    return exponential(xp.where(known, log_value, log_mean))


def mode_of(law: LawAt) -> Array:
    return law.map(global_mode)


def entropy_of(law: LawAt) -> Array:
    return law.map(moments.entropy_near_shannon, 0.0)


def renyi_entropy_of(law: LawAt, order: Array) -> Array:
    log_integral = law.map(moments.log_power_integral, 0.0, order, accuracy=law.accuracy)
    xp = array_module(log_integral)
    is_close = (xp.abs(order - 1) < _NEAR_SHANNON) & (xp.abs(log_integral) < _NEAR_SHANNON)
    value = log_integral / xp.where(is_close, 1, 1 - order)
    if not is_traced(is_close) and not is_close.any():
        return value
    return xp.where(is_close, law.map(moments.entropy_near_shannon, is_close * (order - 1)), value)


def moment(family: Family, params: Values, order: ArrayLike) -> Numbers:
    """The raw moment E[X^order]. The order may be any real number.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.
    order : float or array

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.moment(gx.GE, {"alpha": 2, "lam": 1}, 2)), 4)
    3.5
    """
    return checked_property(
        moment_of(LawAt.of(family, params), argument_in(order, "order")), "A moment", family
    )


def mean(family: Family, params: Values) -> Numbers:
    """The mean life. It is infinite if the tail is too heavy, or if some units never fail.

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
    >>> round(float(gx.properties.mean(gx.GE, {"alpha": 2, "lam": 1})), 4)
    1.5
    """
    return moment(family, params, 1.0)


def variance(family: Family, params: Values) -> Numbers:
    """The variance; infinite also when the mean is.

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
    >>> round(float(gx.properties.variance(gx.GE, {"alpha": 2, "lam": 1})), 4)
    1.25
    """
    return checked_property(variance_of(LawAt.of(family, params)), "The variance", family)


def median(family: Family, params: Values) -> Numbers:
    """The time by which half have failed.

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
    >>> round(float(gx.properties.median(gx.GE, {"alpha": 2, "lam": 1})), 4)
    1.2279
    """
    LawAt.of(family, params)  # checks the arguments
    return checked_property(family.quantile(0.5, **params), "The median", family)


def mode(family: Family, params: Values) -> Numbers:
    """Where the density is highest, which may be an end of the support.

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
    >>> round(float(gx.properties.mode(gx.GE, {"alpha": 2, "lam": 1})), 4)
    0.6931
    """
    return checked_property(mode_of(LawAt.of(family, params)), "The mode", family)


def mgf(family: Family, params: Values, t: ArrayLike) -> Numbers:
    """The moment generating function E[exp(t X)]. For negative t it is the Laplace transform.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.
    t : float or array

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.mgf(gx.GE, {"alpha": 2, "lam": 1}, 0.5)), 4)
    2.6667
    """
    log_value = LawAt.of(family, params).map(moments.log_mgf, argument_in(t, "t"))
    return checked_property(exponential(log_value), "The MGF", family)


def entropy(family: Family, params: Values) -> Numbers:
    """Shannon's entropy, -E[log f(X)], in nats.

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
    >>> round(float(gx.properties.entropy(gx.GE, {"alpha": 2, "lam": 1})), 4)
    1.3069
    """
    return checked_property(entropy_of(LawAt.of(family, params)), "The entropy", family)


def renyi_entropy(family: Family, params: Values, order: ArrayLike) -> Numbers:
    """Rényi's entropy, log(∫ f^order) / (1 - order), in nats. At order 1 it is Shannon's.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.
    order : float or array

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.renyi_entropy(gx.GE, {"alpha": 2, "lam": 1}, 2)), 4)
    1.0986
    """
    orders = argument_in(order, "order", positive)
    return checked_property(renyi_entropy_of(LawAt.of(family, params), orders), "Rényi's entropy", family)


def _order_pdf(definition: Definition, params: Params, x: Array, r: Array, n: Array) -> Array:
    outside = (x <= 0) | (x == jnp.inf)
    log_value = moments.order_statistic_logpdf(definition, params, jnp.where(outside, 1.0, x), r, n)
    return jnp.where(outside, 0.0, jnp.exp(log_value))


def order_statistic_pdf(
    family: Family, params: Values, x: ArrayLike, *, r: ArrayLike, n: ArrayLike
) -> Numbers:
    """The density at x of the r-th smallest of n lifetimes.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.
    x : float or array
    r : int
        The rank of the failure, from 1.
    n : int
        The sample size.

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.order_statistic_pdf(gx.GE, {"alpha": 2, "lam": 1}, 1.0, r=1, n=5)), 4)
    0.3022
    """
    value = LawAt.of(family, params).map(_order_pdf, as_float(x), *_rank(r, n))
    return checked_property(value, "A density", family)


def order_statistic_moment(
    family: Family, params: Values, order: ArrayLike = 1, *, r: ArrayLike, n: ArrayLike
) -> Numbers:
    """A raw moment of the r-th smallest of n lifetimes; by default its mean.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.
    order : float
    r : int
        The rank of the failure, from 1.
    n : int
        The sample size.

    Returns
    -------
    array

    Examples
    --------
    >>> round(float(gx.properties.order_statistic_moment(gx.GE, {"alpha": 2, "lam": 1}, r=1, n=5)), 4)
    0.5063
    """
    law, arguments = LawAt.of(family, params), (argument_in(order, "order"), *_rank(r, n))
    log_value = law.map(moments.log_order_statistic_moment, *arguments)
    return checked_property(exponential(log_value), "An order statistic's moment", family)
