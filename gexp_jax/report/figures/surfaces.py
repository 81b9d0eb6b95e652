"""The likelihood or the posterior density on a grid over two parameters.

The grid is laid out in coordinates, which are the logs or logits of the parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.ndimage import binary_dilation

from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.bayes.machinery.posterior_mode import locate
from gexp_jax.inference.bayes.sampling.draws import SampledPosterior
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.solvers.newton import ascend
from gexp_jax.status import Status

Pair = tuple[int, int]

_REACH = 16.0  # the furthest that a log or a logit is followed from the centre
_POINTS = 161  # along each side of a grid
_POINTS_IF_PROFILED = 91  # each point is then a maximisation
_MOST_WIDENINGS, _WIDENING = 8, 1.6
_SD_AT_AN_EDGE, _SD_IF_UNKNOWN = 2.0, 0.2  # of a coordinate; they only set the first size of the grid
_OPEN = "They run off the grid."


class Surface(NamedTuple):
    """`heights[i, j]` is at (x[i], y[j]). A level's region is where the height is above its cut."""

    x: Array
    y: Array
    heights: np.ndarray
    cuts: np.ndarray
    remark: str = ""


@compiled("pair")
def _heights(objective: Objective, centre: Array, first: Array, second: Array, *, pair: Pair) -> Array:
    """The objective on a grid, maximised over any other coordinates; NaN where that failed."""
    expand, space = objective.expander(), objective.space
    held = np.isin(np.arange(len(space)), pair)[:, None]

    def line(value: Array) -> Array:
        u = jnp.broadcast_to(centre[:, None], (len(space), len(second)))
        u = u.at[pair[0]].set(value).at[pair[1]].set(second)
        if len(space) == 2:
            return expand(u, 0).value
        found = ascend(lambda v: expand(v, 2), space, u, 80, held=held, enough_gain=1e-7)
        return jnp.where(found.converged, found.value, jnp.nan)

    return lax.map(line, first)


class _Window(NamedTuple):
    """A grid of coordinates with the objective on it. It `is_closed` if its border is low enough."""

    lines: list[np.ndarray]
    heights: np.ndarray
    is_closed: bool


def _furthest(constraint: Constraint) -> float:
    return np.inf if constraint.is_real else _REACH


def _window(
    objective: Objective, pair: Pair, u: np.ndarray, sd: np.ndarray, points: int, drop: float
) -> _Window:
    """Widens a grid about `u` until the objective on its border is `drop` below the top."""
    ranges = [objective.space.constraints[j] for j in pair]
    centre, sd = u[[*pair]], sd[[*pair]]
    furthest = np.array([[_furthest(constraint)] for constraint in ranges])
    # By coordinate and side. A normal law drops that far at sqrt(2 drop) standard deviations.
    reach = np.minimum(np.sqrt(2.4 * drop) * np.outer(sd, [1, 1]), furthest)
    for _ in range(_MOST_WIDENINGS):
        # The points are even near the centre, and sparser along a tail.
        ends = np.arcsinh(reach / (2 * sd[:, None]))
        lines = [c + 2 * s * np.sinh(np.linspace(-a, b, points)) for c, s, (a, b) in zip(centre, sd, ends)]
        heights = np.asarray(_heights(objective, u, lines[0], lines[1], pair=pair))
        known = np.where(np.isfinite(heights), heights, -np.inf)
        borders = np.array([known[[0, -1]].max(1), known[:, [0, -1]].max(0)])
        is_high = borders > known.max() - drop
        if not (is_high & (reach < furthest)).any():
            break
        reach = np.where(is_high, np.minimum(_WIDENING * reach, furthest), reach)
    # A region may well end on a closed edge, which the grid has all but reached by then.
    closed_ends = np.array([constraint.resting_ends for constraint in ranges])
    return _Window(lines, heights, is_closed=not (is_high & ~closed_ends).any())


def _centre_and_sd(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Of the coordinates. An estimate on an edge is moved inside, and given a wide s.d."""
    space = fit.likelihood.space
    u = np.array(fit.optimum.u)
    sd = np.sqrt(np.abs(np.diagonal(fit.optimum.covariance)))
    for j, constraint in enumerate(space.constraints):
        low, high = space.clear_of_ends[j]
        is_well_inside = 2 * low < u[j] < 2 * high and fit.status == Status.OK
        if any(constraint.resting_ends) and not is_well_inside:
            u[j], sd[j] = np.clip(u[j], low, high), _SD_AT_AN_EDGE
    return u, np.where(np.isfinite(sd) & (sd > 0), sd, _SD_IF_UNKNOWN)


def likelihood_surface(fit: Fit, pair: Pair, levels: np.ndarray) -> Surface:
    """Likelihood-ratio regions, from the χ² distribution with two degrees of freedom."""
    space = fit.likelihood.space
    cuts = np.log1p(-levels)
    points = _POINTS if len(space) == 2 else _POINTS_IF_PROFILED
    window = _window(fit.likelihood, pair, *_centre_and_sd(fit), points, drop=0.5 - cuts.min())
    x, y = (space.constraints[j].constrain(line) for j, line in zip(pair, window.lines))
    heights = window.heights - fit.loglik
    borders_on_failures = (binary_dilation(heights >= cuts.min()) & np.isnan(heights)).any()
    if borders_on_failures or not window.is_closed:
        return Surface(x, y, heights, cuts, _OPEN)
    return Surface(x, y, heights, cuts)


def _smoothed(posterior: SampledPosterior, pair: Pair) -> tuple[list[np.ndarray], np.ndarray]:
    """A grid, and the log of a binned kernel estimate on it. The kernel follows the draws' covariance."""
    from scipy.signal import fftconvolve

    u = np.asarray(posterior.state.u)[..., [*pair]].reshape(-1, 2)
    log_weights = np.asarray(posterior.state.log_weights).ravel()
    weights = np.exp(log_weights - log_weights.max())
    ends = np.quantile(u, [0.0005, 0.9995], axis=0, weights=weights, method="inverted_cdf").T
    edges = [np.linspace(a - (b - a) / 5, b + (b - a) / 5, _POINTS + 1) for a, b in ends]
    mass, *_ = np.histogram2d(u[:, 0], u[:, 1], edges, weights=weights)

    effective_size = weights.sum() ** 2 / (weights**2).sum()
    precision = np.linalg.inv(np.cov(u.T, aweights=weights) * effective_size ** (-1 / 3))
    steps = [np.arange(-40, 41) * (edge[1] - edge[0]) for edge in edges]
    offsets = np.stack(np.meshgrid(*steps, indexing="ij"), -1)
    kernel = np.exp(-np.einsum("ija,ab,ijb->ij", offsets, precision, offsets) / 2)
    smooth = fftconvolve(mass, kernel, "same")
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    return centres, np.log(np.maximum(smooth / smooth.max(), 1e-13))  # below that is the FFT's rounding


def _highest_density_regions(
    ranges: list[Constraint],
    lines: list[np.ndarray],
    log_density: np.ndarray,
    levels: np.ndarray,
    remark: str,
) -> Surface:
    """From the log density of the coordinates to the regions in the parameters' own scale."""
    log_density = np.where(np.isfinite(log_density), log_density, -np.inf)
    heights = log_density - np.add.outer(*(c.log_jacobian(line) for c, line in zip(ranges, lines)))
    masses = np.exp(log_density - log_density.max()) * np.outer(*map(np.gradient, lines))
    from_the_top = np.argsort(-heights, axis=None)
    mass_above = np.cumsum(masses.ravel()[from_the_top])
    cuts = heights.ravel()[from_the_top][np.searchsorted(mass_above, levels * mass_above[-1])]

    border = np.concatenate([heights[[0, -1]].ravel(), heights[:, [0, -1]].ravel()])
    if not remark and np.any(border > cuts.min()):
        remark = _OPEN
    x, y = (constraint.constrain(line) for constraint, line in zip(ranges, lines))
    return Surface(x, y, heights, cuts, remark)


def posterior_surface(posterior: Posterior, pair: Pair, levels: np.ndarray) -> Surface:
    """Highest-density regions. A posterior of more than two parameters must have draws."""
    density = posterior.density
    ranges = [density.space.constraints[j] for j in pair]
    if len(density.space) > 2:
        assert isinstance(posterior, SampledPosterior)
        lines, log_density = _smoothed(posterior, pair)
        return _highest_density_regions(
            ranges, lines, log_density, levels, "A kernel estimate from the draws."
        )
    mode = locate(density)[0]
    sd = np.sqrt(np.diagonal(mode.covariance))
    window = _window(density, pair, np.asarray(mode.u), sd, _POINTS, drop=4 - np.log1p(-levels.max()))
    remark = ""
    if not window.is_closed:
        remark = "Mass beyond the grid is left out."
    return _highest_density_regions(ranges, window.lines, window.heights, levels, remark)
