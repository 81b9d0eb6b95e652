"""What a family is made of: its log functions, completed from whichever were given, and its hints."""

import functools
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.families.integrals.tail_areas import log_tails
from gexp_jax.families.support import Params, Support
from gexp_jax.numerics.adapter.fingerprints import digest
from gexp_jax.numerics.compiler.user_function import UserFunction
from gexp_jax.numerics.pytree import Array
from gexp_jax.numerics.solvers.roots import differentiable_root, find_root
from gexp_jax.numerics.space import Space
from gexp_jax.numerics.special import log1mexp

Function = Callable[[Array, Params], Array]
"""A scalar function of a time, or of a log probability, and of all the parameters."""

UNNAMED = "custom"

_LEVEL_SLOPE = 3e-12  # of logit F in log time: over all of floating point, F would move by a few billionths

OUTSIDE = {
    "logpdf": (-np.inf, -np.inf),
    "logcdf": (-np.inf, 0.0),
    "logsf": (0.0, -np.inf),
    "log_hazard": (-np.inf, np.nan),
    "log_reversed_hazard": (np.nan, -np.inf),
}
"""What each function is below the support, and above it."""


class Compound(NamedTuple):
    """The record of geometric compounding, which EM needs."""

    parameter: str
    log_complement: Function  # log of the base's S for a minimum, and of its F for a maximum
    of_minimum: bool


SELECTED = "@selected"
"""Among a row's parameters, the position of its group or cause; -1 if the cause is unknown."""


class Selector(NamedTuple):
    """The column of a sample that says which of several laws is behind each row."""

    column: str
    levels: tuple[str, ...]
    laws: tuple[Any, ...]  # each a Definition, in the parameters of the whole
    are_causes: bool


class Hints(NamedTuple):
    """True statements about a model that make a method faster. `Family.with_hints` explains them."""

    start: Callable[[Array, Array], Params] | None = None
    exponent: str | None = None
    rate: str | None = None
    unimodal: bool = False
    compound: Compound | None = None
    limits: tuple[Any, ...] = ()
    selector: Selector | None = None
    all_limits: bool = False  # whether every ridge ends in one of them
    time_powers: tuple[
        tuple[str, int], ...
    ] = ()  # parameters that change with the unit of time, as unit^power

    def starting_values(self, mean: Array, sd: Array) -> Params:
        """What the hints suggest for times with this mean and standard deviation."""
        return {
            **{name: mean**power if power else 1.1 for name, power in self.time_powers},
            **({self.rate: 1 / mean} if self.rate else {}),
            **(self.start(mean, sd) if self.start else {}),
        }


class Stated(NamedTuple):
    """A function as it was written, and its `role`, such as "cdf" or "log_hazard"."""

    role: str
    function: UserFunction
    text: str | None = None  # if it was typed as text, which cannot change
    stabilise: bool = True


class Parts(NamedTuple):
    """A family's functions by role, and what is known about them."""

    functions: Mapping[str, Function]
    hints: Hints = Hints()
    stated: tuple[
        str, ...
    ] = ()  # the roles that a user wrote and that are not yet checked, the main one first
    rounds: Callable[[], bool] = lambda: False  # whether log F or log S may lose digits
    piecewise: bool = False  # whether the formula changes at some time


@functools.lru_cache(maxsize=256)
def _parts_of(definition: "Definition", float64: bool) -> Parts:
    parts = definition.build(*definition.arguments)
    return parts._replace(stated=()) if definition.key else parts


@dataclass(frozen=True, eq=False)
class Definition:
    """A family's structure, kept as the recipe `build(*arguments)` for its parts.

    Definitions with the same recipe are equal, and share compiled code, in whatever process they were made.
    """

    name: str
    space: Space
    support: Support
    build: Callable[..., Parts]
    arguments: tuple[Any, ...]
    key: str | None = None  # stands for the recipe of one of the package's own families
    settled: bool = False  # whether its functions were traced once and for all

    @functools.cached_property
    def fingerprint(self) -> str:
        if self.key is not None:
            return self.key
        return digest(
            self.build.__name__, _token(self.space), tuple(self.support), *map(_token, self.arguments)
        )

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Definition) and self.fingerprint == other.fingerprint)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __reduce__(self) -> tuple[Callable[[bytes], "Definition"], tuple[bytes]]:
        import cloudpickle  # the standard pickle cannot hold a user's lambda

        fields = self.name, self.space, self.support, self.build, self.arguments, self.key, self.settled
        return _unpickle, (cloudpickle.dumps(fields),)

    def then(self, build: Callable[..., Parts], *arguments: Any, **changes: Any) -> "Definition":
        """The definition whose parts are `build(self, *arguments)`."""
        return replace(self, build=build, arguments=(self, *arguments), key=None, settled=False, **changes)

    def _with_each(self, change: Callable[[Stated], Stated]) -> "Definition":
        if self.key and not self.main.stabilise:
            return self

        def changed(item: Any) -> Any:
            if hasattr(item, "_with_each"):
                return item._with_each(change)
            return change(item) if isinstance(item, Stated) else item

        arguments = tuple(map(changed, self.arguments))
        same = all(new is old for new, old in zip(arguments, self.arguments))
        return self if same else replace(self, arguments=arguments, key=None)

    def current(self) -> "Definition":
        """With the user's functions traced again, since a global that they read may have changed."""
        afresh = lambda stated: stated if stated.text else stated._replace(function=stated.function.afresh())
        return self if self.settled or self.key else replace(self._with_each(afresh), settled=True)

    def as_written(self) -> "Definition":
        """With no formula rewritten."""
        return self._with_each(lambda stated: stated._replace(stabilise=False))

    @property
    def main(self) -> Stated:
        """The function from which the family, or the base of a generator, was first made."""
        first = self.arguments[0]
        return first.main if isinstance(first, Definition) else first

    @property
    def parts(self) -> Parts:
        return _parts_of(self, jax.config.read("jax_enable_x64"))

    @property
    def hints(self) -> Hints:
        return self.parts.hints

    @property
    def has_tails(self) -> bool:
        """Whether the CDF has a closed form."""
        return "logcdf" in self.parts.functions or "logsf" in self.parts.functions

    def _log_slope(self, name: str, sign: int, x: Array, params: Params) -> Array:
        slope = jax.jvp(lambda t: self.parts.functions[name](t, params), (x,), (jnp.ones_like(x),))[1]
        return jnp.log(slope if sign > 0 else -slope)

    def _derived(self, role: str, x: Array, params: Params) -> Array:
        given, at = self.parts.functions, lambda other: self._inside(other, x, params)
        if role == "logpdf":
            return (
                at("logcdf") + at("log_reversed_hazard")
                if "logcdf" in given
                else at("logsf") + at("log_hazard")
            )
        if role == "log_hazard":
            is_direct = "logpdf" not in given and "logcdf" not in given
            return self._log_slope("logsf", -1, x, params) if is_direct else at("logpdf") - at("logsf")
        if role == "log_reversed_hazard":
            is_direct = "logpdf" not in given and "logcdf" in given
            return self._log_slope("logcdf", 1, x, params) if is_direct else at("logpdf") - at("logcdf")
        if self.has_tails:
            return log1mexp(-at("logsf" if role == "logcdf" else "logcdf"))
        density = lambda t: self.coordinate_logpdf(t, params)
        return log_tails(density, self.support.coordinate(x, params))[role == "logsf"]

    def _inside(self, role: str, x: Array, params: Params) -> Array:
        given = self.parts.functions
        return given[role](x, params) if role in given else self._derived(role, x, params)

    def _anywhere(self, role: str, x: Array, params: Params) -> Array:
        if self.support.is_usual:
            return self._inside(role, x, params)
        lower, upper = self.support.ends(params)
        # A density counts at the ends themselves, where an estimate may put an observation.
        below, above = (x <= lower, x >= upper) if role in ("logcdf", "logsf") else (x < lower, x > upper)
        value = self._inside(
            role, jnp.where(below | above, self.support.time(jnp.zeros(()), params), x), params
        )
        return jnp.where(below, OUTSIDE[role][0], jnp.where(above, OUTSIDE[role][1], value))

    def logpdf(self, x: Array, params: Params) -> Array:
        return self._anywhere("logpdf", x, params)

    def logcdf(self, x: Array, params: Params) -> Array:
        return self._anywhere("logcdf", x, params)

    def logsf(self, x: Array, params: Params) -> Array:
        return self._anywhere("logsf", x, params)

    def log_hazard(self, x: Array, params: Params) -> Array:
        return self._anywhere("log_hazard", x, params)

    def log_reversed_hazard(self, x: Array, params: Params) -> Array:
        return self._anywhere("log_reversed_hazard", x, params)

    def coordinate_logpdf(self, t: Array, params: Params) -> Array:
        """The log density of the support's coordinate, which for the usual support is log time."""
        if "coordinate_logpdf" in self.parts.functions:
            return self.parts.functions["coordinate_logpdf"](t, params)
        return self.logpdf(self.support.time(t, params), params) + self.support.log_slope(t, params)

    def inverse_logcdf(self, log_q: Array, params: Params) -> Array:
        """The quantile at exp(log_q). The logarithm resolves both tails, which q itself cannot."""
        closed = self.parts.functions.get("inverse_logcdf")
        if closed and (time := closed(log_q, params)) is not None:
            return time
        logit = log_q - log1mexp(-log_q)

        def excess(t: Array) -> Array:
            x = self.support.time(t, params)
            below, above = self.logcdf(x, params), self.logsf(x, params)
            if self.parts.rounds():  # a tail that has lost its digits is the small one
                below, above = (
                    jnp.where(jnp.isnan(a) & (b > -1e-3), -jnp.inf, a)
                    for a, b in ((below, above), (above, below))
                )
            return below - above - logit

        limit = 0.99 * jnp.log(jnp.finfo(logit.dtype).max)
        root, residual, slope = find_root(excess, jnp.zeros_like(logit), -limit, limit)
        # A quantile beyond floating point is an end of the support. Any other miss must not pass as a
        # number, and nor must a quantile in mass that the formula leaves below 0.
        levelled = jnp.isfinite(residual) & (abs(slope) < _LEVEL_SLOPE)
        at_end = (root > 0.999 * limit) | ((root < -0.999 * limit) & ~levelled)
        at_end |= (not self.support.is_usual) & (abs(root) > 20)  # rounded to the end
        missed = jnp.where(at_end, jnp.where(abs(root) > 0.999 * limit, 2 * root, root), jnp.nan)
        found = jnp.where(abs(residual) < 1e-3, differentiable_root(excess, root), missed)
        return self.support.time(found, params)


def _token(argument: Any) -> Any:
    if isinstance(argument, Stated):
        return argument.role, argument.text or argument.function.fingerprint, argument.stabilise
    if isinstance(argument, Space):
        return argument.names, tuple(c.arguments for c in argument.constraints)  # its text rounds the ends
    return argument.fingerprint if isinstance(argument, Definition) else getattr(argument, "_token", argument)


def _unpickle(state: bytes) -> Definition:
    return Definition(*pickle.loads(state))
