"""What a family is made of: its log functions, completed from whichever were given, and its hints.

A function's *role* is its name as text, such as "logpdf" or "inverse_logcdf".
"""

import functools
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.families.integrals.tail_areas import log_tails
from gexp_jax.families.inversion import solve_for_quantile
from gexp_jax.families.support import Params, Support
from gexp_jax.numerics.adapter.fingerprints import digest
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.user_function import UserFunction
from gexp_jax.numerics.space import Space
from gexp_jax.numerics.special import log1mexp

Function = Callable[[Array, Params], Array]
"""A scalar function of a time, or of a log probability, and of all the parameters."""

StartHint = Callable[[Any, Any], Mapping[str, Any]]
"""From the mean and the standard deviation of the times to starting values. A user may write one."""

UNNAMED = "custom"
TAILS = ("logcdf", "logsf")
OTHER_TAIL = {"logcdf": "logsf", "logsf": "logcdf"}


OUTSIDE = {
    "logpdf": (-np.inf, -np.inf),
    "logcdf": (-np.inf, 0.0),
    "logsf": (0.0, -np.inf),
    "log_hazard": (-np.inf, np.nan),
    "log_reversed_hazard": (np.nan, -np.inf),
}
"""What each function is below the support, and above it."""


_STARTING_SHAPE = 1.1  # near 1, but not on it, since there many families meet a sub-model


class Compound(NamedTuple):
    """How a family was made by `geometric`. The EM algorithm needs to know."""

    parameter: str
    log_complement: Function  # log of the base's S for a minimum, and of its F for a maximum
    of_minimum: bool


SELECTED = "@selected"
"""Among a row's parameters, the position of its group or cause; -1 if the cause is unknown."""


class Selector(NamedTuple):
    """The column of a sample that says which of several laws is behind each row."""

    column: str
    levels: tuple[str, ...]
    laws: tuple["Definition", ...]  # each takes the parameters of the whole family
    are_causes: bool


class Hints(NamedTuple):
    """True statements about a model that make a method faster. `Family.with_hints` explains them."""

    start: StartHint | None = None
    exponent: str | None = None
    rate: str | None = None
    unimodal: bool = False
    compound: Compound | None = None
    limits: tuple[Any, ...] = ()  # each a `Limit`, which holds a family and so is defined later
    selector: Selector | None = None
    all_limits: bool = False  # whether every ridge of the likelihood ends in one of the limits
    # The parameters that change with the unit of time: the power is 1 for a scale and -1 for a rate.
    time_powers: tuple[tuple[str, int], ...] = ()

    def starting_values(self, mean: Real, sd: Real) -> dict[str, Real]:
        """What the hints suggest for times with this mean and standard deviation."""
        values: dict[str, Real] = {}
        for name, power in self.time_powers:
            if power == 0:
                values[name] = _STARTING_SHAPE
            else:
                values[name] = mean**power
        if self.rate:
            values[self.rate] = 1 / mean
        if self.start:
            values.update(self.start(mean, sd))
        return values


class Stated(NamedTuple):
    """A function as it was written, and its `role`, such as "cdf" or "log_hazard"."""

    role: str
    function: UserFunction
    text: str | None = None  # if it was typed as text
    stabilise: bool = True  # whether it is to be rewritten so that it keeps its digits

    def afresh(self) -> "Stated":
        """The function traced again. Text reads no global, so it cannot have changed."""
        if self.text:
            return self
        return self._replace(function=self.function.afresh())


def _never() -> bool:
    return False


class Parts(NamedTuple):
    """A family's functions by role, and what is known about them."""

    functions: Mapping[str, Function]
    hints: Hints = Hints()
    stated: tuple[str, ...] = ()  # the roles that a user wrote, which need checking; the main one is first
    loses_digits: Callable[[], bool] = _never  # whether log F or log S may; it is costly, so asked late
    piecewise: bool = False  # whether the formula changes at some time


@functools.lru_cache(maxsize=256)
def _parts_of(definition: "Definition", float64: bool) -> Parts:
    """`float64` is only a part of the cache's key."""
    parts = definition.build(*definition.arguments)
    if definition.key:  # a built-in family is checked by the tests
        return parts._replace(stated=())
    return parts


@dataclass(frozen=True, eq=False)
class Definition:
    """A family's structure, kept as the recipe `build(*arguments)` for its parts.

    Definitions with the same recipe are equal, and share compiled code, in whatever process they were made.
    The name of `build` goes into the fingerprint, and so into stored runs: such a function keeps its name.
    """

    name: str
    space: Space
    support: Support
    build: Callable[..., Parts]
    arguments: tuple[Any, ...]
    key: str | None = None  # stands for the recipe of one of the package's own families
    settled: bool = False  # if so, `current` does not trace its functions again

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

    @property
    def only_adds_claims(self) -> bool:
        """Whether it is the same law as its base, with closed forms or hints added."""
        return self.build.__name__ in ("with_closed_forms", "with_stated_hints")

    def _with_each(self, change: Callable[[Stated], Stated]) -> "Definition":
        """The definition with `change` applied to every stated function in its recipe."""
        if self.key and not self.main.stabilise:
            return self

        def changed(argument: Any) -> Any:
            if isinstance(argument, Stated):
                return change(argument)
            if hasattr(argument, "_with_each"):  # a Definition or a Limit
                return argument._with_each(change)
            return argument

        arguments = tuple(map(changed, self.arguments))
        if all(new is old for new, old in zip(arguments, self.arguments)):
            return self
        return replace(self, arguments=arguments, key=None)

    def current(self) -> "Definition":
        """With the user's functions traced again, since a global that they read may have changed."""
        if self.settled or self.key:
            return self
        return replace(self._with_each(Stated.afresh), settled=True)

    def as_written(self) -> "Definition":
        """With no formula rewritten."""
        return self._with_each(lambda stated: stated._replace(stabilise=False))

    @property
    def main(self) -> Stated:
        """The function from which the family, or the base of a generator, was first made."""
        first = self.arguments[0]
        if isinstance(first, Definition):
            return first.main
        return first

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

    def _slope(self, role: str, x: Array, params: Params) -> Array:
        return jax.jvp(lambda t: self.parts.functions[role](t, params), (x,), (jnp.ones_like(x),))[1]

    def _inside(self, role: str, x: Array, params: Params) -> Array:
        """A function at a time within the support: as it was given, or else from those that were."""
        given = self.parts.functions
        if role in given:
            return given[role](x, params)
        if role in TAILS:
            return self._derived_tail(role, x, params)

        def at(other: str) -> Array:
            return self._inside(other, x, params)

        if role == "logpdf":
            if "logcdf" in given:
                return at("logcdf") + at("log_reversed_hazard")
            return at("logsf") + at("log_hazard")
        if role == "log_hazard":
            if "logpdf" in given or "logcdf" in given:
                return at("logpdf") - at("logsf")
            return jnp.log(-self._slope("logsf", x, params))
        # The reversed hazard f / F is left.
        if "logpdf" in given or "logcdf" not in given:
            return at("logpdf") - at("logcdf")
        return jnp.log(self._slope("logcdf", x, params))

    def _derived_tail(self, role: str, x: Array, params: Params) -> Array:
        """A tail from the other tail or, failing that, by integrating the density."""
        if self.has_tails:
            return log1mexp(-self._inside(OTHER_TAIL[role], x, params))
        coordinate = self.support.coordinate(x, params)
        logcdf, logsf = log_tails(lambda t: self.coordinate_logpdf(t, params), coordinate)
        if role == "logcdf":
            return logcdf
        return logsf

    def _anywhere(self, role: str, x: Array, params: Params) -> Array:
        """A function at any positive time, within the support or not."""
        if self.support.is_usual:
            return self._inside(role, x, params)
        lower, upper = self.support.ends(params)
        if role in TAILS:
            below, above = x <= lower, x >= upper
        else:  # a density counts at the ends themselves, where an estimate may put an observation
            below, above = x < lower, x > upper
        safe_time = jnp.where(below | above, self.support.time(jnp.zeros(()), params), x)
        value = self._inside(role, safe_time, params)
        if_below, if_above = OUTSIDE[role]
        return jnp.where(below, if_below, jnp.where(above, if_above, value))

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
        if "inverse_logcdf" in self.parts.functions:
            time = self.parts.functions["inverse_logcdf"](log_q, params)
            if time is not None:  # a typed formula learns only now whether it can be inverted
                return time
        return solve_for_quantile(
            lambda x: (self.logcdf(x, params), self.logsf(x, params)),
            log_q,
            self.support,
            params,
            tails_lose_digits=self.parts.loses_digits(),
        )


def _token(argument: Any) -> Any:
    """What stands for one argument of a recipe in its fingerprint."""
    if isinstance(argument, Stated):
        return argument.role, argument.text or argument.function.fingerprint, argument.stabilise
    if isinstance(argument, Space):  # its own text would round the ends
        return argument.names, tuple(constraint.arguments for constraint in argument.constraints)
    if isinstance(argument, Definition):
        return argument.fingerprint
    return getattr(argument, "_token", argument)


def _unpickle(state: bytes) -> Definition:
    return Definition(*pickle.loads(state))
