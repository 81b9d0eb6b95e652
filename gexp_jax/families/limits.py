"""`Limit`: a simpler law that a family tends to as some of its parameters run to the ends of their ranges."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from gexp_jax.errors import SpecificationError
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.support import Params
from gexp_jax.numerics.adapter.fingerprints import digest
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.user_function import OfParameters, UserFunction
from gexp_jax.numerics.space import Space


@dataclass(frozen=True, eq=False)
class Limit:
    """A simpler law that a family tends to, for the hint `limits` of `Family.with_hints`.

    The likelihood may rise along a ridge towards such a law, and then has no maximum within the family.

    Parameters
    ----------
    law : Family
        The law that the family tends to.
    runaway : dict
        The parameters of the family that run away, each with the end of its range that it runs to. If one of
        them is fixed, the limit cannot be reached.
    path : callable
        ``path(far, params, fixed)`` gives parameters of the family at which it is close to the law with the
        parameters `params`. It should tend to the law as `far` grows from 1 to 25, like the log of a
        parameter that runs away. `fixed` holds the family's known values, which replace whatever the path
        gives for them.
    known : dict, optional
        For a parameter of the law that is known once some of the family's are, the function that gives it
        from those, such as ``{"scale": lambda lam: 1 / lam}``.

    Examples
    --------
    >>> def path(far, params, fixed):
    ...     return {"a": jnp.exp(far), "s": jnp.exp(far) / params["lam"]}
    >>> exponential = gx.Limit(gx.Exponential, runaway={"a": float("inf"), "s": float("inf")}, path=path)
    >>> lomax = gx.Family.from_cdf("1 - (1 + x/s)^(-a)").with_hints(limits=[exponential])
    """

    law: Any
    runaway: Mapping[str, float]
    path: Callable[[Any, Any, Any], Mapping[str, Any]]
    known: Mapping[str, Callable[..., Any]] = field(default_factory=dict)

    def _checked(self, space: Space) -> "Limit":
        if not (isinstance(self.law, Parametric) and callable(self.path) and self.runaway):
            raise SpecificationError("A Limit takes a Family, the parameters that run away, and a path.")
        self.law.lifetime_law("A Limit")
        for name, end in self.runaway.items():
            if end not in space[name].ends:
                raise SpecificationError(f"{name} cannot run away to {end!r}: give an end of {space[name]}.")
        for name in self.known:
            self.law.space.index(name)
        return self

    @property
    def _token(self) -> str:
        """What stands for the limit in the fingerprint of its family."""
        shapes = [0.0, dict.fromkeys(self.law.full_space.names, 0.0)]
        path = UserFunction(lambda far, params: self.path(far, params, {}), "path of a limit", shapes)
        known = [OfParameters(f, list(inspect.signature(f).parameters), "limit") for f in self.known.values()]
        law = (
            self.law.definition.fingerprint,
            sorted((name, float(value)) for name, value in self.law.fixed.items()),
        )
        return digest(
            law,
            dict(self.runaway),
            path.fingerprint,
            list(self.known),
            [(f.names, f.traced.fingerprint) for f in known],
        )

    def _with_each(self, change: Callable[..., Any]) -> "Limit":
        return replace(self, law=replace(self.law, definition=self.law.definition._with_each(change)))

    def _reached(self, fixed: Params) -> Parametric | None:
        """The limiting law of a family with these known values; None if they keep the family from it."""
        if any(name in fixed for name in self.runaway):
            return None
        implied = {}
        for name, function in self.known.items():
            needed = inspect.signature(function).parameters
            if all(key in fixed for key in needed):
                implied[name] = function(**{key: fixed[key] for key in needed})
        return self.law.fix(**implied)

    def _through(self, generator: Callable[[Parametric], Parametric], parameter: str) -> "Limit":
        """The limit of a generated family, whose new parameter stays as it is."""

        def path(far: Array, params: Params, fixed: Params) -> Params:
            return {**self.path(far, params, fixed), parameter: params[parameter]}

        return Limit(generator(self.law), self.runaway, path, {**self.known, parameter: _identity(parameter)})


def _identity(parameter: str) -> Callable[..., Array]:
    """The function that takes one argument of this name, and returns it."""

    def identity(**values: Array) -> Array:
        return values[parameter]

    argument = inspect.Parameter(parameter, inspect.Parameter.KEYWORD_ONLY)
    identity.__signature__ = inspect.Signature([argument])  # type: ignore[attr-defined]
    return identity
