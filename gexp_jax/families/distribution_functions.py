"""The methods of `Family` that evaluate it, as R's d, p, q and r functions do."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import ParameterError
from gexp_jax.families.checking import before_drawing
from gexp_jax.families.definition import Definition
from gexp_jax.families.function_values import Form, broadcast, values_at
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.support import Params
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.keys import as_key, log_uniform
from gexp_jax.numerics.pytree import ArrayLike, Seed, as_float, is_traced
from gexp_jax.numerics.sizes import require_draws
from gexp_jax.status import warn


class DistributionFunctions(Parametric):
    """The part of `Family` that gives its density, tails, hazard, quantiles and random draws."""

    definition: Definition

    def _at(
        self, function: str, x: ArrayLike, params: Mapping[str, ArrayLike], form: Form = "plain"
    ) -> jax.Array:
        return values_at(self._current().definition, function, as_float(x), self.complete(params), form)

    def logpdf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The log density.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.logpdf(0.5, alpha=2, lam=1)), 4)
        -0.7396
        """
        return self._at("logpdf", x, params)

    def logcdf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The log of the distribution function.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.logcdf(0.5, alpha=2, lam=1)), 4)
        -1.8655
        """
        return self._at("logcdf", x, params)

    def logsf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The log of the survival function.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.logsf(0.5, alpha=2, lam=1)), 4)
        -0.1682
        """
        return self._at("logsf", x, params)

    def pdf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The density.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.pdf(0.5, alpha=2, lam=1)), 4)
        0.4773
        """
        return self._at("logpdf", x, params, "exp")

    def cdf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The distribution function.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.cdf(0.5, alpha=2, lam=1)), 4)
        0.1548
        """
        return self._at("logcdf", x, params, "exp")

    def sf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The survival function, or reliability.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.sf(0.5, alpha=2, lam=1)), 4)
        0.8452
        """
        return self._at("logsf", x, params, "exp")

    def hazard(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The hazard rate, density over survival.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.hazard(0.5, alpha=2, lam=1)), 4)
        0.5647
        """
        return self._at("log_hazard", x, params, "exp")

    def cumulative_hazard(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """Minus the log of the survival function.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.cumulative_hazard(0.5, alpha=2, lam=1)), 4)
        0.1682
        """
        return self._at("logsf", x, params, "negative")

    def quantile(self, q: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The time by which a fraction `q` has failed.

        Parameters
        ----------
        q : float or array
            The probabilities.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.quantile(0.5, alpha=2, lam=1)), 4)
        1.2279
        """
        probabilities = as_float(q)
        if not is_traced(probabilities):
            _require_probabilities(np.asarray(probabilities))
        family = self._current()
        times = _quantile(probabilities, self.complete(params), definition=family.definition)
        if not is_traced(times) and np.isnan(times).any():
            warn(
                f"A quantile of {family.name} is NaN: it lies below 0, or where the formula cannot be "
                "computed."
            )
        return times

    def sample(self, key: Seed, shape: int | tuple[int, ...] = (), /, **params: ArrayLike) -> jax.Array:
        """Random lifetimes, by inversion. `key` is a JAX key or an integer seed.

        Parameters
        ----------
        key : int or JAX key
            The seed.
        shape : int or tuple
            How many lifetimes are drawn.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> gx.GE.sample(0, (3, 20), alpha=2, lam=1).shape
        (3, 20)
        """
        if isinstance(shape, int):
            shape = (shape,)
        key, values = as_key(key), self.complete(params)
        require_draws(*np.broadcast_shapes(shape, *map(np.shape, values.values())))
        family = self._current()
        before_drawing(family.definition, values, lambda: family.name)
        return _sample(key, values, definition=family.definition, shape=tuple(shape))


def _require_probabilities(q: np.ndarray) -> None:
    is_inside = (q >= 0) & (q <= 1)
    if not np.all(is_inside):
        raise ParameterError(f"The probability {q[~is_inside].flat[0]:g} is outside [0, 1].")


@compiled("definition", light=small)
def _quantile(q: Array, params: Params, *, definition: Definition) -> jax.Array:
    x = broadcast(definition.inverse_logcdf, jnp.log(jnp.where((q == 0) | (q == 1), 0.5, q)), params)
    lower, upper = definition.support.ends(params)
    return jnp.where(q == 0, lower, jnp.where(q == 1, upper, x))


@compiled("definition", "shape")
def _sample(key: Array, params: Params, *, definition: Definition, shape: tuple[int, ...]) -> jax.Array:
    shape = jnp.broadcast_shapes(shape, *map(jnp.shape, params.values()))
    return broadcast(definition.inverse_logcdf, log_uniform(key, shape), params)
