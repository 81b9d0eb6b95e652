"""The existence check as compiled programs, for one sample or a batch. `existence.py` has its method."""

from collections.abc import Sequence

import jax
import numpy as np

from gexp_jax import status
from gexp_jax.inference.bayes.machinery.existence import TailPaths, divergent_paths, follow_tails, on_any_path
from gexp_jax.inference.bayes.machinery.replicate_posterior import HostPosterior
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.maximum.per_replicate import choose, in_blocks
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.density import Density
from gexp_jax.model.losses import Loss
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arrays import Array, Codes, Flags, Real
from gexp_jax.numerics.blocks import block_size
from gexp_jax.numerics.compiler.compilation import always, compiled, small
from gexp_jax.numerics.pytree import host, is_traced

_POINTS_AT_ONCE = 256  # roughly, for one replicate
_SMALLEST_BLOCK = 4  # the few paths of one replicate would not fill a CPU's vectors


def _is_one_small_sample(density: Density, *_: Array) -> bool:
    return small(density) and not density.batched


@compiled(light=_is_one_small_sample, moderate=always)
def _follow_tails(density: Density, u: Array, covariance: Array) -> TailPaths:
    if u.ndim - 1 > density.batched:  # the result of a user's vmap
        return jax.vmap(_follow_tails)(density, u, covariance)

    def of_block(part: Density, centre: tuple[Array, Array], _: object) -> TailPaths:
        return follow_tails(part, *centre)

    block = max(block_size(density.size * _POINTS_AT_ONCE), _SMALLEST_BLOCK)
    return in_blocks(of_block, density, (u, covariance), None, block)


@compiled(light=small)
def _starting_points(density: Density, code: Codes) -> Array:
    return over_replicates(
        lambda single, *_: single.start(), density, code, None, axes=code.ndim, cost=density.size
    )


def tails_from(density: Density, centre: Optimum) -> TailPaths:
    """The paths set out from the maximum, or from the starting values where none was found."""
    u, covariance, code = host((centre.u, centre.covariance, centre.code))
    if is_traced(code) or np.any(code != status.OK):
        fallback = host(_starting_points(density, code)), np.nan
        u, covariance = choose(code == status.OK, (u, covariance), fallback)
    return host(_follow_tails(density, u, covariance))


def existence_codes(
    density: Density, centre: Optimum, requests: Sequence[tuple[Target, Loss]]
) -> list[np.ndarray]:
    """For each request and each replicate of a batch: `improper`, `does_not_exist` or `ok`."""
    tails = tails_from(density, centre)
    view = HostPosterior.of_tails(density, centre.code, tails)

    def diverges(log_factor: Real) -> Flags:
        return on_any_path(divergent_paths(tails.distance, tails.height, log_factor))

    is_improper, codes = diverges(0.0), []
    for target, loss in requests:
        with np.errstate(all="ignore"):
            is_infinite = np.any([diverges(factor) for factor in view.log_factors(target, loss)], axis=0)
        codes.append(
            np.where(is_improper, status.IMPROPER, np.where(is_infinite, status.DOES_NOT_EXIST, status.OK))
        )
    return codes
