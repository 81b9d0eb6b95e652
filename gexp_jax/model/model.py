"""`Model`: any JAX log-likelihood with named parameters."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax

from gexp_jax.errors import SpecificationError
from gexp_jax.families.parametric import Parametric
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.user_function import by_keyword
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.pytree import ArrayLike
from gexp_jax.numerics.space import Space

_Samples = tuple[tuple[Hashable, ...], ...]
"""For each independent sample, the names of its arrays."""
_Structure = tuple[Callable[..., Array], Space, _Samples | None]


def _as_names(sample: Any) -> tuple[Hashable, ...]:
    if isinstance(sample, list | tuple):
        return tuple(sample)
    return (sample,)


@jax.tree_util.register_pytree_node_class
class Model(Parametric):
    """A model given by `loglik(data, **params)` and a constraint for each scalar parameter.

    It goes wherever a family goes. The data may be an array, or a tuple, dict or DataFrame of arrays.

    Parameters
    ----------
    loglik : callable
        It takes the data and then the parameters by name, is written with `jax.numpy`, and returns one
        number.
    **constraints : constraint
        The range of each parameter, such as `gx.positive` or `gx.real`.

    Examples
    --------
    >>> loglik = lambda counts, rate: jnp.sum(counts * jnp.log(rate) - rate)
    >>> fit = gx.mle(gx.Model(loglik, rate=gx.positive), np.array([2, 3, 7]))
    >>> print(round(fit.params["rate"], 6))
    4.0
    """

    def __init__(self, loglik: Callable[..., Any], /, **constraints: Constraint) -> None:
        if not constraints:
            raise SpecificationError("A Model needs parameters: add each with its range, such as mu=gx.real.")
        self._function = loglik
        self._space = Space.of(constraints)
        self.fixed = {}
        self._independent: _Samples | None = None
        by_keyword(loglik, self._space.names, "log-likelihood")  # checks the names of its arguments

    def tree_flatten(self) -> tuple[tuple[dict[str, Array]], _Structure]:
        return (self.fixed,), (self._function, self._space, self._independent)

    @classmethod
    def tree_unflatten(cls, structure: _Structure, leaves: tuple[dict[str, Array]]) -> "Model":
        model = object.__new__(cls)
        model._function, model._space, model._independent = structure
        (model.fixed,) = leaves
        return model

    @property
    def name(self) -> str:
        return function_name(self._function, default="model")

    @property
    def full_space(self) -> Space:
        return self._space

    def fix(self, **values: ArrayLike) -> "Model":
        """The model with some parameters known."""
        fixed = {**self.fixed, **self._space.scalars(values)}
        return Model.tree_unflatten((self._function, self._space, self._independent), (fixed,))

    def with_independent(self, *samples: Any) -> "Model":
        """The same model, with a statement of which arrays the bootstrap must resample separately.

        Parameters
        ----------
        *samples : key, position, or a list of them
            For each independent sample, its arrays: their keys in a dict, or their positions in a tuple. The
            rows of one sample stay together. An array that is not named is not resampled.

        Examples
        --------
        >>> def loglik(data, a, b):
        ...     return jnp.sum(jnp.log(a) - a * data["x"]) + jnp.sum(jnp.log(b) - b * data["y"])
        >>> model = gx.Model(loglik, a=gx.positive, b=gx.positive).with_independent("x", "y")
        """
        independent = tuple(map(_as_names, samples))
        names = [name for sample in independent for name in sample]
        if not names or len(set(names)) < len(names):
            raise SpecificationError(
                'with_independent takes each array once, as in ("x", "y") or (["t1", "e1"], ["t2", "e2"]).'
            )
        return self.tree_unflatten((self._function, self._space, independent), (self.fixed,))

    def _with_function(self, function: Callable[..., Array]) -> "Model":
        return self.tree_unflatten((function, self._space, self._independent), (self.fixed,))

    def evaluate(self, data: Any, params: Mapping[str, Any]) -> Any:
        """The log-likelihood at values of all the parameters."""
        function = by_keyword(self._function, self._space.names, "log-likelihood")
        return function(data, *(params[name] for name in self._space.names))


def function_name(function: Callable[..., Any], default: str) -> str:
    """The name of a user's function, for tables. A lambda has none, and gets the default."""
    name = getattr(function, "__name__", "")
    if name.isidentifier():
        return name
    return default
