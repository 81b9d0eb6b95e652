"""What can still be estimated when some coefficients are infinite.

Where a group has no failures, say, the likelihood levels off along the directions that move only that group.
In the other directions it has an ordinary maximum, and what depends on those alone has its usual estimate.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gexp_jax import status
from gexp_jax.data.sample import typical_times
from gexp_jax.inference.maximum.delta_method import Fields
from gexp_jax.inference.maximum.host_driver import HostDriver
from gexp_jax.inference.maximum.optimum import Optimum, Spike
from gexp_jax.inference.maximum.per_replicate import rows_of
from gexp_jax.inference.results import over_curve, over_replicates
from gexp_jax.model.likelihood import LEVEL_CURVATURE, Likelihood
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.compiler.derivatives import Wanted
from gexp_jax.numerics.pytree import host

_NEWTON_STEPS = 3  # the search has already come close
_NEGLIGIBLE = 1e-6  # as a share of a standard error, or of a variance
_LEVEL_SLOPE = 1e-3  # of the log-likelihood along a direction that has run its course
_SAME = 1e-9  # the relative change in a number that has not moved


class SoundPart(NamedTuple):
    """Each array has any replicates first."""

    optimum: Optimum  # `ok` where a part is sound, with the covariance of that part
    is_partial: np.ndarray  # where that is so
    elsewhere: np.ndarray  # the point, moved back along the directions that run away
    is_settled: np.ndarray  # for each parameter, whether it stays as it is on the way there


def _maximum_across(
    directions: np.ndarray, gradient: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Newton's step and the covariance across the directions; None unless they play no part in either."""
    others = np.linalg.svd(directions)[0][:, directions.shape[1] :]
    across = others.T @ curvature @ others
    if not others.size or not np.isfinite(curvature).all():
        return None
    if np.linalg.eigvalsh(across)[0] <= LEVEL_CURVATURE * abs(np.diagonal(curvature)).max():
        return None
    covariance = others @ np.linalg.inv(across) @ others.T
    coupling = np.trace(directions.T @ curvature @ covariance @ curvature @ directions)
    if not (coupling < _NEGLIGIBLE and abs(gradient @ directions).max() < _LEVEL_SLOPE):
        return None
    return covariance @ gradient, covariance


def _expansions(
    driver: HostDriver, u: np.ndarray, rows: list[int], wanted: Wanted = Wanted.CHECKED
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients and Hessians of these replicates. Here even a single fit has an axis for them."""
    active = np.isin(np.arange(len(u)), rows).reshape(driver.lanes)
    found = driver.expand(u.T.reshape(-1, *driver.lanes), 2, active, wanted)
    size = u.shape[1]
    gradients, hessians = np.reshape(found.gradient, (size, -1)), np.reshape(found.hessian, (size, size, -1))
    return gradients.T, np.moveaxis(hessians, -1, 0)


def _is_clear_of_rounding(covariance: np.ndarray, hessian_error: np.ndarray) -> bool:
    error = np.trace(abs(covariance) @ hessian_error @ abs(covariance))
    return bool(error <= _NEGLIGIBLE * np.trace(covariance))


def _polished(driver: HostDriver, u: np.ndarray, directions: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Moves `u` to the maxima across the directions, and gives the covariance of each that is reached."""
    covariances, going = {}, list(directions)
    for _ in range(_NEWTON_STEPS):
        gradients, hessians = _expansions(driver, u, going)
        evaluated, going = going, []
        for row in evaluated:
            maximum = _maximum_across(directions[row], gradients[row], -hessians[row])
            if maximum is None:
                continue
            step, covariance = maximum
            u[row] += step
            if gradients[row] @ step < _NEGLIGIBLE**2:
                covariances[row] = covariance
            else:
                going.append(row)
    if not covariances or not driver.objective.has_error_bounds:
        return covariances
    errors = _expansions(driver, u, list(covariances), Wanted.ERRORS)[1]
    return {
        row: covariances[row] for row in covariances if _is_clear_of_rounding(covariances[row], errors[row])
    }


def _moved_back(u: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """To a place of no special meaning, so that what is the same there is the same everywhere."""
    distances = np.linalg.lstsq(directions, u)[0]
    return u + directions @ (1 / np.sqrt(2 + np.arange(len(distances))) - distances)


def _stays(likelihood: Likelihood, directions: np.ndarray) -> np.ndarray:
    matrix = np.asarray(getattr(likelihood.space, "matrix", np.eye(len(directions))))
    moves = abs(matrix @ (directions / np.linalg.norm(directions, axis=0))).max(1)
    return moves <= _SAME * np.linalg.norm(matrix, axis=1)


def _runaway_directions(
    likelihood: Likelihood, hessians: np.ndarray, runaway: np.ndarray, rows: list[int]
) -> dict[int, np.ndarray]:
    """For those of these replicates that have some."""
    data, directions = host(likelihood.data), {}
    for row in rows:
        if not np.isfinite(hessians[row]).all():
            continue
        single = likelihood
        if likelihood.batched:
            single = likelihood.with_data(rows_of(data, row), batched=False)
        found = single.runaway_directions(-hessians[row], runaway[row])
        if found.size:
            directions[row] = found
    return directions


def sound_part(likelihood: Likelihood, optimum: Optimum) -> SoundPart | None:
    """None if no replicate has one. It needs numbers that are on the host."""
    is_ridge = (optimum.code == status.NO_FINITE_MAXIMUM) & (optimum.spike == Spike.NONE)
    ridges = np.flatnonzero(is_ridge).tolist()
    if not ridges or not likelihood.has_separate_parts:
        return None
    optimum, driver = host(optimum), HostDriver(likelihood)
    size = optimum.u.shape[-1]
    u = np.array(optimum.u, float).reshape(-1, size)
    runaway = np.any(np.reshape(optimum.runaway, (-1, size, 2)), axis=-1)
    directions = _runaway_directions(likelihood, _expansions(driver, u, ridges)[1], runaway, ridges)
    covariances = _polished(driver, u, directions)
    if not covariances:
        return None
    is_partial, is_settled = np.zeros(len(u), bool), np.zeros(u.shape, bool)
    covariance, elsewhere = np.array(optimum.covariance).reshape(-1, size, size), u.copy()
    for row in covariances:
        is_partial[row] = True
        covariance[row] = covariances[row]
        elsewhere[row] = _moved_back(u[row], directions[row])
        is_settled[row] = _stays(likelihood, directions[row])
    is_partial, shape = is_partial.reshape(likelihood.lanes), optimum.u.shape
    partial = optimum._replace(
        u=np.where(is_partial[..., None], u.reshape(shape), optimum.u),
        covariance=covariance.reshape(*shape, size),
        code=np.where(is_partial, status.OK, optimum.code).astype(np.int8)[()],
    )
    return SoundPart(partial, is_partial, elsewhere.reshape(shape), is_settled.reshape(shape))


@compiled(light=always)
def _signature(likelihood: Likelihood, u: Array, target: Target) -> Array:
    """Numbers that change with anything on which the target depends, even if it is 0, 1 or infinite."""

    def at_point(single: Likelihood, point: Array, one: Target) -> Array:
        one, params = one._for_sample(single), single.params(point)
        if one.kind == "function":
            return one.value(single.model, params)[None]
        units = 1
        if one.rows is not None:
            units = len(one.rows)
        laws = [one._law(single.model, params, unit) for unit in range(units)]
        time = typical_times(single.data)[0]
        return jnp.stack([law.logpdf(time, values) for law, values in laws])

    def of_replicate(single: Likelihood, point: Array, curve: Target) -> Array:
        return over_curve(functools.partial(at_point, single, point), curve)

    return over_replicates(of_replicate, likelihood, u, target, axes=likelihood.batched, cost=likelihood.size)


def _is_settled(likelihood: Likelihood, part: SoundPart, target: Target) -> np.ndarray:
    if target.kind == "parameter":
        return part.is_settled[..., likelihood.space.index(target.name)]
    here, there = (np.asarray(_signature(likelihood, u, target)) for u in (part.optimum.u, part.elsewhere))
    size = abs(here)
    if target.kind != "function":  # the numbers are logarithms
        size = 1 + size
    with np.errstate(invalid="ignore"):
        return (np.isfinite(here) & (abs(here - there) <= _SAME * size)).all(-1)


def where_settled(likelihood: Likelihood, part: SoundPart, target: Target, fields: Fields) -> Fields:
    """A target's estimate at the sound part, or no estimate if it depends on what runs away."""
    is_partial = part.is_partial.reshape(part.is_partial.shape + (1,) * len(target.shape))
    is_lost = is_partial & ~_is_settled(likelihood, part, target)
    blanked = Fields(*(np.where(is_lost, np.nan, numbers) for numbers in fields))
    code = np.where(is_lost, status.NO_FINITE_MAXIMUM, fields.code).astype(np.int8)
    return host(blanked._replace(code=code, unchecked=fields.unchecked))
