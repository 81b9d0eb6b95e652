"""`Prior`: what a Bayesian method may ask of a prior."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import numpy as np

from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Params
from gexp_jax.families.integrals.averages import Care
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.model import function_name
from gexp_jax.numerics.arguments import number_in
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.user_function import OfParameters, call_by_name
from gexp_jax.numerics.constraints import interval
from gexp_jax.numerics.pytree import pytree, static
from gexp_jax.numerics.space import Space

ParamArrays = Mapping[str, Array]
"""The value of each parameter, as `Likelihood.params` gives them."""


class Prior(abc.ABC):
    """A density of the free parameters themselves, not of their logs. The functions of `gx.priors` make one.

    Examples
    --------
    >>> gx.priors.gamma(shape=2, rate=1).label
    'gamma(shape=2,rate=1)'
    """

    effort: ClassVar[int] = 1
    """The cost of one evaluation, as a number of observations of a likelihood that would cost the same."""

    is_integral: ClassVar[bool] = False
    """Whether its density comes from a quadrature, and so has an `integration_error`."""

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """The name in tables."""

    @abc.abstractmethod
    def log_density(self, params: ParamArrays, likelihood: Likelihood) -> Array:
        """The log density at values of all the parameters; normalised if the prior is proper."""

    def integration_error(self, params: ParamArrays, likelihood: Likelihood, care: Care) -> Real:
        """How far `log_density` is from its value under a checked rule; NaN if that rule fails."""
        return 0.0

    def fitted_to(self, likelihood: Likelihood, scheme: Scheme | None) -> "Prior":
        """The prior for this model and scheme. Raises an error if it does not suit them."""
        return self

    def support(self, space: Space) -> Space:
        """The model's parameters narrowed to where the prior has mass, then any that the prior adds."""
        return space

    def without_latent(self) -> "Prior":
        """The prior with the parameters that it adds integrated out."""
        return self

    def gamma_form(self, name: str, params: Params) -> tuple[Real, Real] | None:
        """(shape, rate), if the prior of `name` given the other parameters is a gamma or a limit of one."""
        return None

    def sample(self, key: jax.Array, space: Space) -> dict[str, jax.Array]:
        """One draw of the parameters of `space`."""
        raise SpecificationError(
            f"The prior {self.label} cannot be drawn from: give a proper, independent one."
        )

    def __repr__(self) -> str:
        return f"Prior({self.label})"


def hyperparameter(
    value: Any, name: str, lowest: float = 0.0, highest: float = np.inf, *, closed: bool = False
) -> Array:
    """A checked number between two bounds, which it may equal if `closed`."""
    if closed:  # the next float up closes the range at the top
        highest = math.nextafter(highest, math.inf)
    return number_in(value, f"The prior's {name}", interval(lowest, highest, closed_lower=closed))


@pytree
class FunctionPrior(Prior):
    """A user's log density, which takes the parameters by name."""

    function: Callable[..., Array] = static()

    @property
    def label(self) -> str:
        return function_name(self.function, default="function")

    def fitted_to(self, likelihood: Likelihood, scheme: Scheme | None) -> Prior:
        return FunctionPrior(OfParameters(self.function, likelihood.model.full_space.names, "prior"))

    def log_density(self, params: ParamArrays, likelihood: Likelihood) -> Array:
        return call_by_name(self.function, params, "prior")
