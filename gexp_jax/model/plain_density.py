"""A posterior or a likelihood as a plain function, for samplers and optimisers that are not ours."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from gexp_jax.errors import ParameterError, SpecificationError
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.binding import bind_free
from gexp_jax.model.density import Density, bind_prior, minus_infinity_if_unknown
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.point_values import loglik_of
from gexp_jax.model.priors.prior import Prior
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.pytree import ArrayLike, as_float, pytree


@compiled(light=small)
def _value_at(likelihood: Likelihood, prior: Prior | None, position: Float[Array, " d"]) -> jax.Array:
    value = loglik_of(likelihood, likelihood.params(position))
    if prior is not None:
        value += Density(likelihood, prior).log_prior(position)
    return minus_infinity_if_unknown(value)


@pytree
class LogDensity:
    """What `log_density` gives. Call it with a *position*: a vector with one real number for each parameter.

    Examples
    --------
    >>> gx.log_density(gx.GE, [1.0, 2.0, 4.0]).parameters
    ('alpha', 'lam')
    """

    _likelihood: Likelihood
    _prior: Prior | None

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order of a position."""
        return self._likelihood.space.names

    def __call__(self, position: ArrayLike) -> jax.Array:
        """The log density at one position. Far out, where rounding leaves it unknown, it is -inf."""
        point = as_float(position)
        if point.shape != (len(self.parameters),):
            raise ParameterError(f"{self._shape_error(point)} For several positions, use jax.vmap.")
        return _value_at(self._likelihood, self._prior, point)

    def _shape_error(self, position: Array) -> str:
        return (
            f"A position has one number for each of {', '.join(self.parameters)}, not shape {position.shape}."
        )

    def constrain(self, position: ArrayLike) -> dict[str, jax.Array]:
        """The parameters at a position, or at an array of positions such as the draws of a chain.

        Parameters
        ----------
        position : array
            Its last axis runs over the parameters.

        Returns
        -------
        dict

        Examples
        --------
        >>> float(gx.log_density(gx.Exponential, [1.0, 2.0]).constrain([0.0])["lam"])
        1.0
        """
        positions = jnp.asarray(as_float(position))
        if positions.shape[-1:] != (len(self.parameters),):
            raise ParameterError(self._shape_error(positions))
        params = self._likelihood.space.constrain(list(jnp.moveaxis(positions, -1, 0)))
        return {name: jnp.asarray(value) for name, value in params.items()}

    def unconstrain(self, params: Mapping[str, ArrayLike]) -> jax.Array:
        """The position at these values of the free parameters.

        Parameters
        ----------
        params : dict
            A number or an array for each free parameter.

        Returns
        -------
        array
            Its last axis runs over the parameters.

        Examples
        --------
        >>> print(gx.log_density(gx.Exponential, [1.0, 2.0]).unconstrain({"lam": 1.0}))
        [0.]
        """
        space = self._likelihood.space
        return jnp.moveaxis(jnp.asarray(space.unconstrain(space.validate(params))), 0, -1)

    def __repr__(self) -> str:
        names = ", ".join(self.parameters)
        if self._prior is None:
            return f"LogDensity(likelihood of {names})"
        return f"LogDensity(posterior of {names})"


def log_density(model: Parametric, data: Any, *, prior: PriorLike = None) -> LogDensity:
    """The log posterior, or the log-likelihood, as a JAX function of unconstrained parameters.

    Parameters
    ----------
    model : Family, regression or Model
        What is fitted, such as `gx.GE`.
    data : array, Sample or DataFrame
        The observations of one sample.
    prior : Prior, str or dict, optional
        With a prior, the result is the unnormalised log posterior of the position, Jacobian included, which
        is what a sampler needs. Without one it is the log-likelihood alone, whose maximum is the MLE.

    Returns
    -------
    LogDensity
        A function of a position, with the methods `constrain` and `unconstrain`.

    Examples
    --------
    >>> density = gx.log_density(gx.Exponential, [1.0, 3.0])
    >>> round(float(density(density.unconstrain({"lam": 0.5}))), 4)
    -3.3863
    """
    if prior is None:
        function = LogDensity(bind_free(model, data).likelihood, None)
    else:
        density, _ = bind_prior(model, data, prior)
        posterior = density.on_support()
        function = LogDensity(posterior.likelihood, posterior.prior)
    if function._likelihood.batched:
        raise SpecificationError("log_density takes one sample. For a batch, call it under jax.vmap.")
    return function
