"""A posterior held as draws, weighted or not, with Monte Carlo errors."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.errors import SpecificationError
from gexp_jax.inference.bayes.machinery.host_points import HostPoints
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.bayes.machinery.summariser import Function, Summariser
from gexp_jax.inference.bayes.sampling.from_draws import FromDraws
from gexp_jax.inference.bayes.sampling.to_arviz import arviz_data
from gexp_jax.model.density import Density
from gexp_jax.numerics.blocks import at_once
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import vectorisable
from gexp_jax.numerics.devices import require_memory
from gexp_jax.numerics.keys import as_key
from gexp_jax.numerics.pytree import Array, Numbers, array_module, host, pytree

WORKING_COPIES = 12  # of one replicate's draws, while they are summarised


class Draws(NamedTuple):
    u: Array  # (chains, draws, d)
    log_weights: Array
    diagnostics: dict[str, Array]
    statistics: dict[str, Array] | None = None  # the sampler's own, for each draw


@pytree
class SampledPosterior(Posterior):
    """A posterior held as draws. Each estimate's `error` is its Monte Carlo standard error."""

    independent: ClassVar[bool] = False
    """Whether the draws are independent and weighted, as a chain's are not."""
    _is_points = True

    @property
    def cost(self) -> int:
        return math.prod(self.state.log_weights.shape[-2:])

    def summariser(self, density: Density, state: Draws) -> Summariser:
        def evaluate(function: Function) -> Array:
            at, points = vectorisable(function, state.u[0, 0]), list(state.u.reshape(-1, state.u.shape[-1]).T)
            values = lax.map(lambda point: at(*point), points, batch_size=min(self.cost, at_once(4096)))
            return values.reshape(state.log_weights.shape)

        return FromDraws(evaluate, state.log_weights, self.cost, self.independent)

    def _host_parts(self) -> Iterator[tuple[Any, Density, Summariser]]:
        u, log_weights = host(self.state[:2])
        for row in range(len(u)) if self.density.batched else [()]:
            points = HostPoints(self._part(row), [u[row][..., j] for j in range(u.shape[-1])])
            logs = log_weights[row] if self.independent else log_weights.dtype.type(0)
            yield row, points.density, FromDraws(points.evaluate, logs, self.cost, self.independent)

    @property
    def draws(self) -> dict[str, Numbers]:
        """The draws of each parameter, with shape (chains, draws). Importance draws need their `weights`."""
        u = host(self.state.u)
        # With the replicates last, they meet the ranges of their own samples.
        xp = array_module(u)
        values = self.density.space.constrain(xp.moveaxis(u, (-1, -3, -2), (0, 1, 2)))
        return {name: xp.moveaxis(value, (0, 1), (-2, -1)) for name, value in values.items()}

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The sampler's diagnostics; those of single parameters are dicts by name."""
        by_name = lambda values: {name: values[..., j][()] for j, name in enumerate(self.parameters)}
        found = host(self.state.diagnostics)
        return {
            key: by_name(value) if value.ndim > np.ndim(self.code) else value for key, value in found.items()
        }

    def _equally_weighted(self) -> Any:
        """An index of the draws under which they count equally."""
        return slice(None)

    def to_arviz(self) -> Any:
        """The draws as ArviZ data: an InferenceData under ArviZ 0.23, and a DataTree under 1.x.

        It has the sampler's statistics and, unless the model is a `Model`, the log-likelihood of each unit.
        """
        if np.ndim(self.code):
            raise SpecificationError("ArviZ takes one posterior: fit that replicate of the batch alone.")
        return arviz_data(self.density, self.state, self.draws, self._equally_weighted())


def replicate_keys(key: Any, code: Array) -> Array:
    """One key for each replicate: those given, or one key folded with each index."""
    key = as_key(key)
    if key.shape == np.shape(code):
        return key
    if key.shape:
        raise SpecificationError(
            f"There are {key.size} keys for {np.size(code)} data sets: give one, or one each."
        )
    return _folded(key, count=len(code))


@compiled("count", light=small)
def _folded(key: Array, *, count: int) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count))


def require_room(density: Density, draws: int) -> None:
    """Refuses more draws for each data set than memory holds."""
    count, bytes_each = int(np.prod(density.lanes)), 8 * draws * (len(density.space) + 1)
    require_memory(
        count * bytes_each + 8 * draws * WORKING_COPIES,
        f"{draws:,} draws" + f" for each of {count:,} data sets" * (count > 1),
        "lower draws (--draws); a chain can make up for it with thin (--thin)",
    )


def log_density_of(density: Density) -> Callable[[Array], Array]:
    """The log density at points of shape (d, *lanes); -inf where it cannot be computed."""
    expand = density.expander()

    def at(u: Array) -> Array:
        value = expand(u, 0).value
        return jnp.where(value < jnp.inf, value, -jnp.inf)

    return at
