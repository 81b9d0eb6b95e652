"""Moments, quantiles, entropies and order statistics of any family, to a relative error of 1e-8.

Each function takes a family and its free parameters by name, as `fit.params` gives them. Arrays broadcast,
and `jit`, `vmap` and `grad` pass through. A divergent integral gives inf. One that cannot be computed to
that accuracy gives NaN, and an eager call then warns.
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import ParameterError, SpecificationError
from gexp_jax.families.definition import Definition
from gexp_jax.families.family import Family
from gexp_jax.families.integrals import mode as _modes
from gexp_jax.families.integrals import moments as _scalar
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import numbers_in
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.constraints import Constraint, interval, positive, real
from gexp_jax.numerics.pytree import Array, ArrayLike, Numbers, array_module, as_float, host, is_traced
from gexp_jax.status import Status, warn_unless_ok

__all__ = [
    "entropy",
    "mean",
    "median",
    "mgf",
    "mode",
    "moment",
    "order_statistic_moment",
    "order_statistic_pdf",
    "renyi_entropy",
    "variance",
]

Params = Mapping[str, ArrayLike]

_FEW_POINTS = 500  # up to here a loop, which serves every shape with one compilation
_DOUBT = (
    "The quadrature failed its own checks, so the value is NaN. Check that the density integrates to 1, and "
    "that its logarithm neither overflows nor loses digits in the tails."
)


def _is_one_point(arguments: Any, **_: Any) -> bool:
    return not np.ndim(jax.tree.leaves(arguments)[0])


@compiled("function", "definition", light=_is_one_point)
def _mapped(arguments: Any, *, function: Callable[..., Array], definition: Definition) -> Array:
    one = lambda point: function(definition, *point)
    if not (shape := jnp.shape(jax.tree.leaves(arguments)[0])):
        return one(arguments)
    return jax.lax.map(one, jax.tree.map(jnp.ravel, arguments)).reshape(shape)


def _complete(family: Family, params: Params) -> dict[str, Array]:
    if not isinstance(family, Family) or not isinstance(params, Mapping):
        raise SpecificationError("Give a Family and a dict of its parameters, as in (gx.GE, fit.params).")
    return family.complete(params)


def _at(function: Callable[..., Array], family: Family, params: Params, *constants: Array) -> Array:
    leaves, structure = jax.tree.flatten((_complete(family, params), *constants))
    leaves, definition = [as_float(leaf) for leaf in leaves], family._current().definition
    try:
        leaves = array_module(leaves).broadcast_arrays(*leaves)
    except ValueError:
        raise ParameterError(f"The shapes {[np.shape(leaf) for leaf in leaves]} do not broadcast.") from None
    run = lambda values: _mapped(
        jax.tree.unflatten(structure, values), function=function, definition=definition
    )
    if is_traced(leaves) or not is_eager() or leaves[0].size > _FEW_POINTS:
        return host(run(leaves))
    points = zip(*(leaf.ravel() for leaf in leaves))
    return np.reshape([run(point) for point in points], leaves[0].shape)[()]


def _number(value: Any, name: str, valid: Constraint = real) -> Array:
    return numbers_in(value, name, valid, error=ParameterError)


def _rank(r: Any, n: Any) -> tuple[Array, Array]:
    from_one = interval(1, np.inf, closed_lower=True)
    r, n = _number(r, "r", from_one), _number(n, "n", from_one)
    if not is_traced(r, n) and (np.any(r % 1) or np.any(n % 1)):
        raise ParameterError("The rank r and the size n must be whole numbers.")
    if not is_traced(r, n) and np.any(r > n):
        raise ParameterError(f"The rank r = {np.max(r):g} exceeds n: give r from 1 to n.")
    return r, n


def _checked(value: Array, what: str, family: Family) -> Array:
    if not is_traced(value) and np.isnan(value).any():
        warn_unless_ok(
            SimpleNamespace(status=Status.NOT_CONVERGED, message=_DOUBT), f"{what} of {family.name}"
        )
    return host(value)


def _exp(log_value: Array) -> Array:
    with np.errstate(over="ignore"):
        return array_module(log_value).exp(log_value)


def moment(family: Family, params: Params, order: ArrayLike) -> Numbers:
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
    log_value = _at(_scalar.log_power_integral, family, params, _number(order, "order"), 1.0)
    return _checked(_exp(log_value), "A moment", family)


def mean(family: Family, params: Params) -> Numbers:
    """The mean life.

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


def variance(family: Family, params: Params) -> Numbers:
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
    log_mean = _at(_scalar.log_power_integral, family, params, 1.0, 1.0)
    xp = array_module(log_mean)
    known = xp.isfinite(log_mean)
    log_value = _at(_scalar.log_second_moment_about, family, params, xp.where(known, log_mean, 0.0))
    return _checked(_exp(xp.where(known, log_value, log_mean)), "The variance", family)


def median(family: Family, params: Params) -> Numbers:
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
    _complete(family, params)
    return _checked(family.quantile(0.5, **params), "The median", family)


def mode(family: Family, params: Params) -> Numbers:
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
    return _checked(_at(_modes.mode, family, params), "The mode", family)


def mgf(family: Family, params: Params, t: ArrayLike) -> Numbers:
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
    return _checked(_exp(_at(_scalar.log_mgf, family, params, _number(t, "t"))), "The MGF", family)


def entropy(family: Family, params: Params) -> Numbers:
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
    return _checked(_at(_scalar.entropy_near_shannon, family, params, 0.0), "The entropy", family)


def renyi_entropy(family: Family, params: Params, order: ArrayLike) -> Numbers:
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
    order = _number(order, "order", positive)
    log_integral = _at(_scalar.log_power_integral, family, params, 0.0, order)
    xp = array_module(log_integral)
    # Close to order 1 the quotient is mostly rounding.
    close = (abs(order - 1) < 1e-3) & (abs(log_integral) < 1e-3)
    value = log_integral / xp.where(close, 1, 1 - order)
    if is_traced(close) or close.any():
        value = xp.where(close, _at(_scalar.entropy_near_shannon, family, params, close * (order - 1)), value)
    return _checked(value, "Rényi's entropy", family)


def _order_pdf(definition: Definition, params: Params, x: Array, r: Array, n: Array) -> Array:
    outside = (x <= 0) | (x == jnp.inf)
    log_value = _scalar.order_statistic_logpdf(definition, params, jnp.where(outside, 1.0, x), r, n)
    return jnp.where(outside, 0.0, jnp.exp(log_value))


def order_statistic_pdf(
    family: Family, params: Params, x: ArrayLike, *, r: ArrayLike, n: ArrayLike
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
    return _checked(_at(_order_pdf, family, params, as_float(x), *_rank(r, n)), "A density", family)


def order_statistic_moment(
    family: Family, params: Params, order: ArrayLike = 1, *, r: ArrayLike, n: ArrayLike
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
    log_value = _at(_scalar.log_order_statistic_moment, family, params, _number(order, "order"), *_rank(r, n))
    return _checked(_exp(log_value), "An order statistic's moment", family)
