"""Families inside a user's own NumPyro model. NumPyro is imported only when these are called."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from gexp_jax.data import checks
from gexp_jax.data.sample import Sample
from gexp_jax.errors import ParameterError
from gexp_jax.families.family import Family
from gexp_jax.model.binding import loglik
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import ArrayLike


@functools.cache
def _distribution_class() -> Any:
    """The class is made on first use, since its base class is NumPyro's."""
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.batch_util import promote_batch_shape
    from numpyro.distributions.util import promote_shapes, validate_sample

    class Lifetime(Distribution):
        arg_constraints: ClassVar[dict[str, Any]] = {}
        pytree_data_fields = ("family", "params")

        def __init__(self, family: Family, params: dict[str, Array]) -> None:
            # NumPyro's scan puts a new first axis on every array, the fixed values too. They still
            # broadcast after that only if they all have the same number of axes.
            shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((family, params))))
            promoted = jax.tree.map(lambda value: promote_shapes(value, shape=shape)[0], (family, params))
            self.family, self.params = promoted
            super().__init__(batch_shape=shape)

        @constraints.dependent_property(is_discrete=False, event_dim=0)
        def support(self) -> Any:
            support = self.family.definition.support
            lower, upper = support.ends({**self.family.fixed, **self.params})
            if support.is_bounded:
                return constraints.interval(lower, upper)
            if support.is_usual:
                return constraints.positive
            return constraints.greater_than(lower)

        def __reduce__(self) -> tuple[Any, ...]:
            return _distribution, (self.family, self.params)

        @property
        def has_rsample(self) -> bool:
            """A draw is a quantile, so its derivatives in the parameters are right."""
            return True

        def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> Array:
            return self.family.sample(key, sample_shape + self.batch_shape, **self.params)

        @validate_sample
        def log_prob(self, value: Array) -> Array:
            return self.family.logpdf(value, **self.params)

        def cdf(self, value: Array) -> Array:
            return self.family.cdf(value, **self.params)

        def icdf(self, q: Array) -> Array:
            return self.family.quantile(q, **self.params)

    @promote_batch_shape.register(Lifetime)
    def with_current_batch_shape(distribution: Lifetime) -> Lifetime:
        """NumPyro calls this after a scan. Its own rule would read `arg_constraints`, which is empty here."""
        return Lifetime(distribution.family, distribution.params)

    return Lifetime


def _distribution(family: Family, params: dict[str, Array]) -> Any:
    return _distribution_class()(family, params)


def numpyro_distribution(family: Family, /, **params: ArrayLike) -> Any:
    """The family as a NumPyro distribution.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    **params : float or array
        The value of each free parameter, which may be latent.

    Returns
    -------
    NumPyro distribution

    Examples
    --------
    >>> round(float(gx.numpyro_distribution(gx.GE, alpha=2.0, lam=1.0).log_prob(1.0)), 4)
    -0.7655
    """
    free = {name: value for name, value in family.complete(params).items() if name in params}
    return _distribution(family._current(), free)


def numpyro_factor(
    name: str, family: Family, data: Any, params: Mapping[str, ArrayLike], *, event: Any = None
) -> None:
    """Adds a censored log-likelihood to the enclosing NumPyro model. It is right however far in the tail.

    Parameters
    ----------
    name : str
        The name of the site.
    family : Family
        Such as `gx.GE`, or your own.
    data : Sample or array
        With a `Sample` of any kinds, each parameter is one number. With an array of times, the parameters may
        differ by unit.
    params : dict
        The value of each free parameter.
    event : array, optional
        For an array of times: 1 for a failure, and 0 for a right-censored time.

    Examples
    --------
    >>> from numpyro.infer.util import log_density
    >>> model = lambda: gx.numpyro_factor("x", gx.Exponential, gx.Sample([1.0, 3.0]), {"lam": 0.5})
    >>> round(float(log_density(model, (), {}, {})[0]), 4)
    -3.3863
    """
    import numpyro

    values = family.complete(params)
    if isinstance(data, Sample):
        if event is not None or any(map(jnp.ndim, values.values())):
            raise ParameterError("With a Sample, give one number for each parameter, and no event=.")
        numpyro.factor(name, loglik(family, data, params))
        return
    times = checks.lifetimes(checks.vector(data, "time"))
    terms = family.logpdf(times, **params)
    if event is not None:
        has_failed = checks.flags(event, "event", len(times)) == 1
        terms = jnp.where(has_failed, terms, family.logsf(times, **params))
    numpyro.factor(name, terms)
