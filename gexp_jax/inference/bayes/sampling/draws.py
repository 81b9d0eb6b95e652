"""A posterior that is held as draws, and what all the methods that draw have in common."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from gexp_jax.errors import SpecificationError
from gexp_jax.inference.bayes.machinery.host_points import HostPoints
from gexp_jax.inference.bayes.machinery.posterior import HostPart, Posterior, Rows, summarises_on_host
from gexp_jax.inference.bayes.machinery.summariser import Function, Summariser
from gexp_jax.inference.bayes.sampling.from_draws import FromDraws
from gexp_jax.inference.bayes.sampling.to_arviz import arviz_data
from gexp_jax.model.density import Density
from gexp_jax.numerics import devices
from gexp_jax.numerics.arrays import Array, Codes, Points, Values
from gexp_jax.numerics.blocks import at_once
from gexp_jax.numerics.compiler.compilation import always, compiled, small
from gexp_jax.numerics.compiler.derivatives import vectorisable
from gexp_jax.numerics.keys import as_key
from gexp_jax.numerics.pytree import Numbers, Seed, array_module, host, pytree

T = TypeVar("T")

LogDensity = Callable[[Points], Values]

WORKING_COPIES = 12  # of one replicate's draws, while they are summarised
_DRAWS_IN_CACHE = 4096


class Draws(NamedTuple):
    u: Float[Array, "*replicates chains draws d"]
    log_weights: Float[Array, "*replicates chains draws"]
    diagnostics: dict[str, Array]
    statistics: dict[str, Array] | None = None  # the sampler's own, for each draw


@pytree
class SampledPosterior(Posterior):
    """A posterior that is held as draws. Each estimate's `error` is its Monte Carlo standard error."""

    independent: ClassVar[bool] = False
    """Whether the draws are independent and weighted. Those of a chain are neither."""
    _is_points = True

    @property
    def cost(self) -> int:
        return math.prod(self.state.log_weights.shape[-2:])

    def summariser(self, density: Density, state: Draws) -> Summariser:
        def evaluate(function: Function) -> Array:
            at, columns = vectorisable(function, state.u[0, 0]), list(state.u.reshape(self.cost, -1).T)
            together = min(self.cost, at_once(_DRAWS_IN_CACHE))
            values = lax.map(lambda point: at(*point), columns, batch_size=together)
            return values.reshape(state.log_weights.shape)

        return FromDraws(evaluate, state.log_weights, self.cost, self.independent)

    def _host_parts(self) -> Iterator[HostPart]:
        u, log_weights = host((self.state.u, self.state.log_weights))
        rows: Sequence[Rows] = [()]
        if self.density.batched:
            rows = range(len(u))
        for row in rows:
            density, logs = self._density_of(row), log_weights.dtype.type(0)
            if self.independent:
                logs = log_weights[row]
            points = HostPoints(density, [u[row][..., j] for j in range(u.shape[-1])])
            yield HostPart(row, density, FromDraws(points.evaluate, logs, self.cost, self.independent))

    @property
    def draws(self) -> dict[str, Numbers]:
        """The draws of each parameter, with shape (chains, draws). Importance draws need their `weights`."""
        u = host(self.state.u)
        xp = array_module(u)
        # The range of a threshold differs between samples, and broadcasts against the last axis.
        values = self.density.space.constrain(xp.moveaxis(u, (-1, -3, -2), (0, 1, 2)))
        return {name: xp.moveaxis(value, (0, 1), (-2, -1)) for name, value in values.items()}

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The sampler's diagnostics. One that has a value for each parameter is a dict by name."""
        found = dict(host(self.state.diagnostics))
        for key, values in found.items():
            if values.ndim > np.ndim(self.code):
                found[key] = {name: values[..., j][()] for j, name in enumerate(self.parameters)}
        return found

    def _equally_weighted(self) -> slice | np.ndarray:
        """An index that picks draws which count equally."""
        return slice(None)

    def to_arviz(self) -> Any:
        """The draws as ArviZ data: an InferenceData under ArviZ 0.23, and a DataTree under 1.x.

        It has the sampler's statistics and, unless the model is a `Model`, the log-likelihood of each unit.
        """
        if np.ndim(self.code):
            raise SpecificationError("ArviZ takes one posterior: fit that replicate of the batch alone.")
        chosen = self._equally_weighted()
        draws = {name: values[:, chosen] for name, values in self.draws.items()}
        return arviz_data(self.density, host(self.state.u)[:, chosen], draws, host(self.state.statistics))


def replicate_keys(key: Seed, code: Codes) -> Array:
    """One key for each replicate: those that are given, or one key folded with each index."""
    keys = as_key(key)
    if keys.shape == np.shape(code):
        return keys
    if keys.shape:
        raise SpecificationError(
            f"There are {keys.size} keys for {np.size(code)} data sets: give one, or one each."
        )
    return _folded(keys, count=len(code))


@compiled("count", light=small)
def _folded(key: Array, *, count: int) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count))


def require_room(density: Density, draws: int) -> None:
    """Refuses more draws for each data set than memory holds."""
    count, what, available = math.prod(density.lanes), f"{draws:,} draws", None
    if count > 1:
        what += f" for each of {count:,} data sets"
    if density.batched and not devices.on_cpu():
        available = devices.accelerator_memory()
    needed = 8 * draws * (count * (len(density.space) + 1) + WORKING_COPIES)
    remedy = "lower draws (--draws); a chain can make up for it with thin (--thin)"
    devices.require_memory(needed, what, remedy, available)


def sent_once(density: Density, others: T) -> tuple[Density, T]:
    """The arguments of many calls. Those of a batch go to an accelerator now, and not with each call."""
    if summarises_on_host(density):
        return density, others
    return jax.device_put((density, others))


@compiled("axis", "count", light=always)
def joined_on_device(parts: Sequence[Any], *, axis: int, count: int) -> Any:
    """The first `count` draws of several stretches, each an array or a record of arrays."""

    def join(*leaves: Array) -> Array:
        return lax.slice_in_dim(jnp.concatenate(leaves, axis), 0, count, axis=axis)

    return jax.tree.map(join, *parts)


def finite_or_impossible(log_density: Values) -> Values:
    """A point at which the log density cannot be computed gets -inf, so that no sampler goes there."""
    return jnp.where(log_density < jnp.inf, log_density, -jnp.inf)


def log_density_of(density: Density) -> LogDensity:
    expand = density.expander()
    return lambda u: finite_or_impossible(expand(u, 0).value)
