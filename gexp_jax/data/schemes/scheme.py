"""`Scheme`: what every way of observing a life test offers."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, cast, overload

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data import checks
from gexp_jax.data.batch import Batch
from gexp_jax.data.covariates import Factor
from gexp_jax.data.rows import BROAD_KINDS, Rows, rows_of_fixed_shape
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.complete_data import CompleteData, bounds_under
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.family import Family, drawable
from gexp_jax.families.function_values import broadcast
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.several_laws import draw_cause
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.blocks import block_size, map_blocks
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.compiler.user_function import UserFunction
from gexp_jax.numerics.keys import as_key, key_words, log_uniform
from gexp_jax.numerics.pytree import ArrayLike, Seed, is_traced, pytree, static
from gexp_jax.numerics.sizes import MOST_REPLICATES, require_draws

_FEW_LIFETIMES = 50_000  # to draw fewer, compiling quickly matters more than running quickly


class Exposure(NamedTuple):
    """One term of the chance that a failure is seen, from which the expected information follows.

    `chance(log_q, x)` is for a failure at the time x, where log F(x) = log_q. After the time `until` it is 0.
    """

    chance: Callable[[Array, Array], Array]
    until: float | None = None


def always(log_q: Array, x: Array) -> Array:
    """The chance under a scheme that sees every failure."""
    return jnp.ones_like(log_q)


class Scheme:
    """How a life test is observed, whatever the family.

    For a scheme of your own, subclass this and write `censor`. Set `censors_independently = True` if what is
    seen of one unit does not depend on the others. Its attributes are its settings, and name it in tables.

    Examples
    --------
    >>> class Inspection(gx.schemes.Scheme):
    ...     # Each unit is looked at once, at a random time.
    ...     censors_independently = True
    ...
    ...     def censor(self, lifetimes, key):
    ...         time = jax.random.exponential(key, lifetimes.shape)
    ...         failed = lifetimes <= time
    ...         return jnp.where(failed, 0, time), jnp.where(failed, time, jnp.inf)
    >>> Inspection().simulate(gx.Exponential, {"lam": 1.0}, n=20, key=0).n
    20
    """

    kind: ClassVar[str]
    censors_independently: ClassVar[bool] = False
    _kinds: ClassVar[tuple[str, ...]] = BROAD_KINDS  # of the rows that `censor` can give

    def __init_subclass__(cls) -> None:
        if not cls._is_built_in() and "kind" not in vars(cls):
            cls.kind = cls.__name__.lower()

    @classmethod
    def _is_built_in(cls) -> bool:
        return cls.__module__.startswith("gexp_jax.")

    def censor(self, lifetimes: jax.Array, key: jax.Array) -> tuple[ArrayLike, ArrayLike]:
        """What is seen of units with these lifetimes. It is written with `jax.numpy` and `jax.random`.

        Parameters
        ----------
        lifetimes : array
            One for each unit on test.
        key : JAX key
            For whatever is random in the scheme.

        Returns
        -------
        lower, upper : array
            The bounds of each lifetime: equal if it is seen, with `upper` infinite if it is right-censored,
            and with `lower` 0 if it is left-censored.

        Examples
        --------
        >>> lower, upper = gx.schemes.type1(2.0).censor(jnp.array([1.0, 3.0]), jax.random.key(0))
        >>> print(lower, upper)
        [1. 2.] [ 1. inf]
        """
        if self._is_built_in():
            raise SpecificationError(
                f"{self} takes units that are all alike: it cannot go with covariates or causes."
            )
        raise SpecificationError(f"The scheme {self} needs a method censor(self, lifetimes, key).")

    def check_size(self, n: float) -> int:
        """`n` as an integer, if the scheme can be run on that many units."""
        return whole_number(n, "n")

    def _lifetimes_drawn(self, n: int) -> int:
        """How many lifetimes one simulated test draws. A test that stops early need not draw all n."""
        return n

    def _size_of(self, units: float) -> float:
        """The `n` of a test whose sample has this many units."""
        return units

    def draw(self, definition: Definition, params: Params, n: int, key: jax.Array) -> dict[str, Rows]:
        """One simulated test. The shapes depend on `n` and the scheme alone."""
        return self._rows_of(draw_lifetimes(definition, params, n, key), jax.random.fold_in(key, 1))

    def _rows_of(self, lifetimes: jax.Array, key: jax.Array) -> dict[str, Rows]:
        """What `censor` makes of these lifetimes."""
        bounds = self.censor(lifetimes, key)
        if not _is_pair_with_shape(bounds, lifetimes.shape):
            raise SpecificationError(
                f"The censor of {self} must return (lower, upper), each with one entry for each unit."
            )
        lower, upper = (jnp.asarray(bound, float) for bound in bounds)
        return rows_of_fixed_shape(lower, upper, self._kinds)

    def _simulator(self, n: int) -> "Simulator":
        """What compiled code takes in the scheme's place."""
        if self._is_built_in() or type(self).censor is Scheme.censor:
            return Simulator(self, n)

        def rows_of(lifetimes: jax.Array, words: jax.Array) -> dict[str, Rows]:
            return self._rows_of(lifetimes, jax.random.wrap_key_data(words, impl="threefry2x32"))

        shapes = [jax.ShapeDtypeStruct((n,), jnp.result_type(float)), jax.ShapeDtypeStruct((2,), jnp.uint32)]
        return _UsersSimulator(UserFunction(rows_of, f"censor of {self}", shapes), n)

    def exposures(self, n: int) -> list[Exposure] | None:
        """Terms whose sum is the chance that a failure is seen; None if the information must be simulated."""
        return None

    def size_for_information(self, n: Real) -> int:
        """The sample size on which one unit's information depends; 1 if units are censored independently."""
        if self.censors_independently:
            return 1
        if is_traced(n) or len(np.unique(n)) > 1:
            raise SpecificationError(
                f"Under {self} the information depends on the sample size: give it as n=."
            )
        return self.check_size(self._size_of(np.ravel(n)[0].item()))

    @overload
    def simulate(
        self,
        family: Parametric,
        params: Mapping[str, ArrayLike],
        *,
        n: int,
        key: Seed,
        replicates: None = None,
    ) -> Sample: ...
    @overload
    def simulate(
        self,
        family: Parametric,
        params: Mapping[str, ArrayLike],
        *,
        n: int,
        key: Seed,
        replicates: int,
    ) -> Batch: ...
    def simulate(
        self,
        family: Parametric,
        params: Mapping[str, ArrayLike],
        *,
        n: int,
        key: Seed,
        replicates: int | None = None,
    ) -> Sample | Batch:
        """A `Sample` of `n` units, or a `Batch`. Replicate i is the same whatever their number."""
        if family._needs_covariates or (family._variables and not isinstance(family, Family)):
            raise SpecificationError(f"{family.name} needs covariates to be simulated: use gx.simulate.")
        values = family.complete(params)
        if any(np.ndim(value) for value in values.values()):
            raise SpecificationError("Give one true value for each parameter; use jax.vmap for several.")
        count = 1
        if replicates is not None:
            count = whole_number(replicates, "replicates", most=MOST_REPLICATES)
        n = self.check_size(n)
        require_draws(count, self._lifetimes_drawn(n))
        simulator = self._simulator(n)
        definition = drawable(family, values)
        by_kind = simulate_rows(simulator, values, as_key(key), definition=definition, count=count)
        if not is_traced(by_kind) and any(np.isinf(rows.time).any() for rows in by_kind.values()):
            raise endless_test(self, family.name)
        drawn = Batch(Sample.of_rows(by_kind, self))
        if replicates is None:
            return drawn[0]
        return drawn

    def apply(self, data: ArrayLike | Sample, *, key: Seed = 0) -> Sample:
        """The sample that this test would have given, had it been run on units with these lifetimes.

        Parameters
        ----------
        data : array or Sample
            Complete data. Tied units fail one after another.
        key : int or JAX key
            The seed of whatever the test leaves to chance, such as which survivors are withdrawn.

        Returns
        -------
        Sample

        Examples
        --------
        >>> gx.schemes.progressive([5, 0, 0, 5, 0, 0, 0, 5]).apply(gx.datasets.load("ball-bearings"), key=0)
        Sample(23 units: 8 failures, 15 right-censored)
        """
        return self._applied(CompleteData.of(data), as_key(key))

    def _applied(self, units: CompleteData, key: jax.Array) -> Sample:
        self.check_size(len(units.times))
        return self._built(units.seen_as(*bounds_under(self.censor, units.times, key)))

    def _built(self, sample: Sample) -> Sample:
        """The same observations, marked as those of this scheme."""
        return Sample.of_rows(sample.rows, self)

    def _stopped(self, times: Array, n: int, stop: Real) -> Sample:
        """The failures, with the other units censored when the test stopped."""
        if len(times) > self.check_size(n):
            raise DataError(f"There are {len(times)} failure times but only n = {n} units.")
        checks.require(times <= stop, "time", times, f"this test stopped at {stop:g}.")
        ones = np.ones(len(times))
        return self._built(
            Sample(np.append(times, stop), event=np.append(ones, 0), count=np.append(ones, n - len(times)))
        )

    def _settings(self) -> dict[str, Any]:
        """The scheme's attributes as numbers, text and lists."""
        return {name: _as_plain_data(value) for name, value in vars(self).items() if not name.startswith("_")}

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(vars(other)) == repr(vars(self))

    def __hash__(self) -> int:
        return hash((type(self), repr(vars(self))))

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{self.kind}({', '.join(shown)})"


def _is_pair_with_shape(bounds: object, shape: tuple[int, ...]) -> bool:
    return isinstance(bounds, tuple | list) and [jnp.shape(bound) for bound in bounds] == [shape, shape]


def _as_plain_data(value: Any) -> Any:
    if isinstance(value, tuple) or hasattr(value, "tolist"):
        return np.asarray(value).tolist()
    return value


@pytree
class Simulator:
    """A scheme on `n` units, in the form that compiled code takes. Here `source` is the scheme itself."""

    source: Any = static()
    n: int = static()

    def draw(self, definition: Definition, params: Params, key: jax.Array) -> dict[str, Rows]:
        return dict(self.source.draw(definition, params, self.n, key))

    def rows_of(self, lifetimes: jax.Array, key: jax.Array) -> dict[str, Rows]:
        """A test on units with these lifetimes. Each unit has a row of each kind."""
        return dict(self.source._rows_of(lifetimes, key))


@pytree
class _UsersSimulator(Simulator):
    """For a scheme that a user wrote. Its `source` is the traced graph of the user's `censor`."""

    def draw(self, definition: Definition, params: Params, key: jax.Array) -> dict[str, Rows]:
        return self.rows_of(draw_lifetimes(definition, params, self.n, key), jax.random.fold_in(key, 1))

    def rows_of(self, lifetimes: jax.Array, key: jax.Array) -> dict[str, Rows]:
        return dict(self.source(lifetimes, key_words(key)))


def draw_test(
    simulator: Simulator, definition: Definition, params: Params, key: jax.Array
) -> dict[str, Rows]:
    """One test. Under competing risks, each failure that is seen also gets its cause."""
    by_kind = simulator.draw(definition, params, key)
    selector = definition.hints.selector
    if selector is None:
        return by_kind
    with_causes = {}
    for kind, rows in by_kind.items():
        codes: Array = jnp.full(len(rows.time), -1)  # the cause of a censored unit is missing
        if kind == "exact":
            keys = jax.random.split(jax.random.fold_in(key, 2), len(rows.time))
            codes = jax.vmap(partial(draw_cause, selector, params))(rows.time, keys)
        causes = Factor(codes.astype(int), selector.levels)
        with_causes[kind] = rows._replace(covariates={selector.column: causes})
    return with_causes


def _draws_few(simulator: Simulator, params: Params, key: jax.Array, *, count: int, **_: object) -> bool:
    return simulator.n * count * key.size < _FEW_LIFETIMES


@compiled("definition", "count", light=_draws_few)
def simulate_rows(
    simulator: Simulator, params: Params, key: jax.Array, *, definition: Definition, count: int
) -> dict[str, Rows]:
    """`count` tests for each key, end to end. With several keys, each parameter has a value for each."""

    def one_test(inputs: tuple[Params, jax.Array, jax.Array]) -> dict[str, Rows]:
        test_params, base_key, replicate = inputs
        return draw_test(simulator, definition, test_params, jax.random.fold_in(base_key, replicate))

    which_key, replicates = jnp.divmod(jnp.arange(key.size * count), count)
    params_of_tests = {name: jnp.broadcast_to(value, key.size)[which_key] for name, value in params.items()}
    inputs = params_of_tests, key.reshape(-1)[which_key], replicates
    return map_blocks(jax.vmap(one_test), inputs, 2 * block_size(simulator.n))


def endless_test(scheme: Scheme, family: str) -> SpecificationError:
    return SpecificationError(
        f"Some units of {family} never fail, so under {scheme} the test may never end: stop it at a "
        "fixed time."
    )


def censored_at(lifetimes: Array, limits: Array) -> tuple[jax.Array, jax.Array]:
    """The bounds of lifetimes that are seen only up to these limits."""
    return jnp.minimum(lifetimes, limits), jnp.where(lifetimes <= limits, lifetimes, jnp.inf)


def draw_lifetimes(definition: Definition, params: Params, n: int, key: jax.Array) -> jax.Array:
    return quantiles_at(definition, params, log_uniform(key, (n,)))


def quantiles_at(definition: Definition, params: Params, log_q: jax.Array) -> jax.Array:
    """The times at which log F takes these values."""
    return cast(jax.Array, broadcast(definition.inverse_logcdf, log_q, params))
