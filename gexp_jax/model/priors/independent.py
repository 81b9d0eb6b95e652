"""Priors under which the parameters are independent."""

import abc
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import ParameterError, SpecificationError
from gexp_jax.families.definition import Params
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.priors.numpyro_fields import put_together, taken_apart
from gexp_jax.model.priors.prior import ParamArrays, Prior, hyperparameter
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.constraints import Constraint, interval, positive
from gexp_jax.numerics.pytree import ArrayLike, is_traced, pytree, show, static
from gexp_jax.numerics.space import Space


class MarginalPrior(Prior):
    """The prior of one parameter. Used as a whole prior, it serves every parameter that it suits."""

    @abc.abstractmethod
    def log_prob(self, value: Array, constraint: Constraint) -> Real:
        """The log density at a value of a parameter that has this range."""

    def suits(self, constraint: Constraint) -> bool:
        """Whether it serves a parameter with this range when it is given for all parameters at once."""
        return True

    def narrow(self, constraint: Constraint) -> Constraint:
        """The part of a parameter's range where the prior has mass."""
        return constraint

    def as_gamma(self) -> tuple[Real, Real] | None:
        """(shape, rate), if for a positive parameter it is a gamma or a limit of one."""
        return None

    @abc.abstractmethod
    def draw(self, key: jax.Array, constraint: Constraint) -> jax.Array:
        """One draw of a parameter that has this range. Raises an error if the prior is improper."""

    def log_density(self, params: ParamArrays, likelihood: Likelihood) -> Array:
        return self.fitted_to(likelihood, None).log_density(params, likelihood)

    def fitted_to(self, likelihood: Likelihood, scheme: Scheme | None) -> Prior:
        return Independent({}, self).fitted_to(likelihood, scheme)

    def sample(self, key: jax.Array, space: Space) -> dict[str, jax.Array]:
        return Independent({}, self).sample(key, space)


def _improper(prior: Prior) -> SpecificationError:
    return SpecificationError(f"The prior {prior.label} is improper, so it cannot be drawn from.")


def _draw_uniform(prior: Prior, key: jax.Array, constraint: Constraint) -> jax.Array:
    if not constraint.is_bounded:
        raise _improper(prior)
    return jax.random.uniform(key, minval=constraint.lower, maxval=constraint.upper)


@pytree
class Flat(MarginalPrior):
    @property
    def label(self) -> str:
        return "flat"

    def log_prob(self, value: Array, constraint: Constraint) -> Real:
        if constraint.is_bounded:
            return -math.log(constraint.upper - constraint.lower)
        return 0.0

    def as_gamma(self) -> tuple[Real, Real]:
        return 1.0, 0.0

    def draw(self, key: jax.Array, constraint: Constraint) -> jax.Array:
        return _draw_uniform(self, key, constraint)


@pytree
class Reciprocal(MarginalPrior):
    @property
    def label(self) -> str:
        return "reciprocal"

    def log_prob(self, value: Array, constraint: Constraint) -> Real:
        if constraint.is_bounded or constraint.is_real:
            return Flat().log_prob(value, constraint)
        return -constraint.log_jacobian(constraint.unconstrain(value))

    def as_gamma(self) -> tuple[Real, Real]:
        return 0.0, 0.0

    def draw(self, key: jax.Array, constraint: Constraint) -> jax.Array:
        return _draw_uniform(self, key, constraint)


def gamma_log_density(value: Real, shape: Real, rate: Real) -> Array:
    """It is normalised if the shape and the rate are positive. At the improper limits it is the kernel."""
    is_proper = (shape > 0) & (rate > 0)
    constant = shape * jnp.log(jnp.where(is_proper, rate, 1.0)) - gammaln(jnp.where(is_proper, shape, 1.0))
    return (shape - 1) * jnp.log(value) - rate * value + constant


@pytree
class Gamma(MarginalPrior):
    shape: Array
    rate: Array

    @property
    def label(self) -> str:
        return f"gamma(shape={show(self.shape, 12)},rate={show(self.rate, 12)})"

    def suits(self, constraint: Constraint) -> bool:
        return (constraint.lower, constraint.upper) == (0, math.inf)

    def narrow(self, constraint: Constraint) -> Constraint:
        return _within(constraint, positive)

    def log_prob(self, value: Array, constraint: Constraint) -> Real:
        return gamma_log_density(value, self.shape, self.rate)

    def as_gamma(self) -> tuple[Real, Real]:
        return self.shape, self.rate

    def draw(self, key: jax.Array, constraint: Constraint) -> jax.Array:
        if not is_traced(self) and (self.shape == 0 or self.rate == 0):
            raise _improper(self)
        return jax.random.gamma(key, self.shape) / self.rate


@pytree
class FromNumPyro(MarginalPrior):
    """A NumPyro distribution as the prior of one parameter."""

    distribution: Any  # as `taken_apart` gives it
    range: Constraint = static()  # its support
    text: str = static()  # its label
    bare: str = static()  # its label without the hyperparameters, for `bare_label`

    @property
    def label(self) -> str:
        return self.text

    def suits(self, constraint: Constraint) -> bool:
        return (constraint.lower, constraint.upper) == (self.range.lower, self.range.upper)

    def narrow(self, constraint: Constraint) -> Constraint:
        return _within(constraint, self.range)

    def log_prob(self, value: Array, constraint: Constraint) -> Real:
        # NumPyro need not give -inf outside a support.
        is_inside = (value >= self.range.lower) & (value <= self.range.upper)
        safe = jnp.where(is_inside, value, self.range.constrain(np.array(0.0)))
        return jnp.where(is_inside, put_together(self.distribution).log_prob(safe), -jnp.inf)

    def draw(self, key: jax.Array, constraint: Constraint) -> jax.Array:
        if self.narrow(constraint) != self.range and not self.suits(constraint):
            raise SpecificationError(
                f"{self.label} reaches outside {constraint}, so it cannot be drawn from."
            )
        try:
            return put_together(self.distribution).sample(key)
        except NotImplementedError:
            raise _improper(self) from None


def _within(constraint: Constraint, support: Constraint) -> Constraint:
    if support.lower <= constraint.lower and support.upper >= constraint.upper:
        return constraint
    lower, upper = max(constraint.lower, support.lower), min(constraint.upper, support.upper)
    if lower >= upper:
        raise SpecificationError(f"A prior on {support} has no mass in the parameter's range {constraint}.")
    return interval(lower, upper)


def _label_of(distribution: Any) -> str:
    """A NumPyro distribution's name with its hyperparameters, as in `lognormal(loc=0,scale=2)`."""
    kind = type(distribution).__name__
    names = getattr(distribution, "arg_constraints", {})
    wraps_another = "Truncated" in kind or (not names and hasattr(distribution, "base_dist"))
    shown = []
    if wraps_another:
        shown.append(_label_of(distribution.base_dist))
    for name in names:
        value = getattr(distribution, name, None)
        if value is not None and not is_traced(value):
            shown.append(f"{name}={show(value, 12)}")
    if not shown:
        return kind.lower()
    return f"{kind.lower()}({','.join(shown)})"


def as_marginal(spec: Any, name: str, text: str | None = None) -> MarginalPrior:
    """The prior of the parameter `name`, from one of ours or from a NumPyro distribution.

    `text` replaces the label that a NumPyro distribution would get.
    """
    if isinstance(spec, MarginalPrior):
        return spec
    if not (hasattr(spec, "log_prob") and hasattr(spec, "support")):
        raise SpecificationError(
            f"The prior of {name} must be a NumPyro distribution, or gamma, flat or reciprocal, not {spec!r}."
        )
    if spec.batch_shape or spec.event_shape or spec.support.is_discrete:
        raise SpecificationError(f"The prior of {name} must be a continuous distribution of one number.")
    kind = type(spec).__name__
    if kind in ("Gamma", "Exponential"):  # as our gamma they are recognised as conjugate
        return gamma(shape=getattr(spec, "concentration", 1.0), rate=spec.rate)
    bounds = getattr(spec.support, "lower_bound", -math.inf), getattr(spec.support, "upper_bound", math.inf)
    if is_traced(bounds):
        raise SpecificationError(f"The bounds of the prior of {name} cannot be traced: give plain numbers.")
    support = interval(*map(float, bounds))
    if text is None:
        return FromNumPyro(taken_apart(spec), support, _label_of(spec), kind.lower())
    return FromNumPyro(taken_apart(spec), support, text, text)


@pytree
class Independent(Prior):
    """A marginal prior for each named parameter.

    The other parameters get `rest` if it suits their range, and `reciprocal` if it does not.
    """

    marginals: Mapping[str, MarginalPrior]
    rest: MarginalPrior

    @property
    def label(self) -> str:
        parts = [f"{name}={marginal.label}" for name, marginal in self.marginals.items()]
        if not parts or not isinstance(self.rest, Reciprocal):
            parts.append(self.rest.label)
        return "; ".join(parts)

    def _marginal(self, name: str, constraint: Constraint) -> MarginalPrior:
        if name in self.marginals:
            return self.marginals[name]
        if self.rest.suits(constraint):
            return self.rest
        return Reciprocal()

    def fitted_to(self, likelihood: Likelihood, scheme: Scheme | None) -> Prior:
        model = likelihood.model
        for name, marginal in self.marginals.items():
            if name in model.fixed:
                raise ParameterError(f"{name} is fixed, so it takes no prior: remove one or the other.")
            marginal.narrow(model.space[name])  # raises if the name is unknown, or its range has no mass
        others = model.space.without(self.marginals).constraints
        if others and not any(map(self.rest.suits, others)):
            raise SpecificationError(
                f"{self.rest.label} suits no parameter of {model}: name the one it is for."
            )
        return self

    def support(self, space: Space) -> Space:
        return Space.of({name: self._marginal(name, valid).narrow(valid) for name, valid in space.items()})

    def log_density(self, params: ParamArrays, likelihood: Likelihood) -> Array:
        ranges = likelihood.model.space.items()
        total = sum(self._marginal(name, valid).log_prob(params[name], valid) for name, valid in ranges)
        return jnp.asarray(total, float)

    def gamma_form(self, name: str, params: Params) -> tuple[Real, Real] | None:
        return self._marginal(name, positive).as_gamma()

    def sample(self, key: jax.Array, space: Space) -> dict[str, jax.Array]:
        keys = dict(zip(space.names, jax.random.split(key, len(space))))
        return {name: self._marginal(name, valid).draw(keys[name], valid) for name, valid in space.items()}


def flat() -> MarginalPrior:
    """The prior that is constant in each parameter.

    Returns
    -------
    Prior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.lindley(gx.GE, x, prior=gx.priors.flat(), check=False)
    >>> print(round(posterior.estimate("lam").value, 4))
    0.0352
    """
    return Flat()


def reciprocal() -> MarginalPrior:
    """1/θ for a positive parameter, uniform for a bounded one, and flat for a real one.

    Returns
    -------
    Prior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.lindley(gx.GE, x, prior=gx.priors.reciprocal(), check=False)
    >>> print(round(posterior.estimate("lam").value, 4))
    0.0318
    """
    return Reciprocal()


def gamma(*, shape: ArrayLike, rate: ArrayLike) -> MarginalPrior:
    """The gamma prior, with density proportional to θ^(shape - 1) exp(-rate θ).

    Given alone, it serves every positive parameter.

    Parameters
    ----------
    shape : float
        At least 0.
    rate : float
        At least 0. Zeros give the improper limits.

    Returns
    -------
    Prior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.lindley(gx.GE, x, prior=gx.priors.gamma(shape=2, rate=0.1), check=False)
    >>> print(round(posterior.estimate("lam").value, 4))
    0.0374
    """
    return Gamma(hyperparameter(shape, "shape", closed=True), hyperparameter(rate, "rate", closed=True))


def bare_label(prior: Prior) -> str:
    """The label without the hyperparameters of NumPyro objects. Older runs were seeded and stored with it."""

    def is_from_numpyro(node: object) -> bool:
        return isinstance(node, FromNumPyro)

    def relabelled(node: object) -> object:
        if isinstance(node, FromNumPyro):
            return replace(node, text=node.bare)
        return node

    return jax.tree.map(relabelled, prior, is_leaf=is_from_numpyro).label
