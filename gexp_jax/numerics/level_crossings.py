"""`level_sets` on the host, for several grids at once, with the quantiles and shortest intervals that follow.

NumPy can list just the cells in which a function crosses a level, which compiled code with fixed shapes
cannot. That makes it ten times quicker, but no derivative passes through it.
"""

import functools

import numpy as np

from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.level_sets import STENCIL, running_integral, stencil_coefficients

_WINDOW = np.arange(STENCIL) - STENCIL // 2 + 1
_NEGLIGIBLE = 1e-3  # of the tolerance: the lightest lines, which hold so much together, are left out
_LONGEST_STEP = 5e-4  # after a step of Newton's this small, its square is left
_FURTHEST = 16.0  # the log odds of the two tails of a shortest interval
_TRIED_ODDS = np.array([-6.0, -3.0, -1.5, 0.0, 1.5, 3.0, 6.0])
_ROUGH_STEP = 0.05  # for the quantiles that only bracket a shortest interval


def _horner(coefficients: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and slopes of polynomials, whose coefficients are on the first axis."""
    value, slope = coefficients[0], np.zeros_like(x)
    for coefficient in coefficients[1:]:
        value, slope = value * x + coefficient, slope * x + value
    return value, slope


def _lines(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both with shape (grids, lines, nodes), along the axis on which the function varies most."""
    nodes = weights.shape[-1]
    varying = [axis for axis in range(1, weights.ndim) if values.shape[axis] > 1] or [1]
    weights = weights.sum(tuple(set(range(1, weights.ndim)) - set(varying)), keepdims=True)
    both = np.broadcast_to(values, weights.shape), weights
    options = [[np.moveaxis(x, axis, -1).reshape(len(x), -1, nodes) for x in both] for axis in varying]
    variation = [
        np.einsum("gln,gln->g", abs(np.diff(v)), np.minimum(w[..., 1:], w[..., :-1])) for v, w in options
    ]
    chosen = [options[best][k][grid] for k in (0, 1) for grid, best in enumerate(np.argmax(variation, 0))]
    return np.stack(chosen[: len(weights)]).astype(float), np.stack(chosen[len(weights) :]).astype(float)


def _heavy_lines(values: np.ndarray, weights: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """Heaviest first, with weights that sum to 1. A grid that needs fewer lines gets some of no weight."""
    masses = weights.sum(2)
    order = np.argsort(-masses, axis=1)
    masses = np.take_along_axis(masses, order, 1) / masses.sum(1, keepdims=True)
    is_heavy = ~(np.cumsum(masses[:, ::-1], 1)[:, ::-1] < negligible)
    count = is_heavy.sum(1).max()
    lines = np.arange(len(order))[:, None], order[:, :count]
    is_kept, values = is_heavy[:, :count, None], values[lines]
    kept = weights[lines] * is_kept
    filler = values[:, :1, :1]  # a constant line is never crossed
    return np.where(is_kept, values, filler), kept / kept.sum((1, 2), keepdims=True)


class Crossings:
    """The distribution of a function on each of several trapezoidal grids, which are on the first axis.

    Levels and probabilities have the shape (grids, any number).
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray, tolerance: float) -> None:
        self.values, self.weights = _heavy_lines(*_lines(values, weights), _NEGLIGIBLE * tolerance)
        self.step = min(tolerance, _LONGEST_STEP)
        self.line_mass = self.weights.sum(2)
        self.lowest, self.highest = self.values.min((1, 2))[:, None], self.values.max((1, 2))[:, None]
        self.is_constant = (self.lowest == self.highest)[:, 0]
        # Sinc interpolation rings in the tails, where plain sums bound the integral closely.
        sums = np.cumsum(self.weights, -1)
        self.running = np.clip(self.weights @ running_integral(sums.shape[-1]), sums - self.weights, sums)

    def below(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mass below each level, and its density there."""
        _, lines, nodes = self.values.shape
        under = self.values[:, None] <= levels[:, :, None, None]
        flat = under.ravel()
        row, cell = np.divmod(np.flatnonzero(flat[1:] != flat[:-1]), nodes)
        asked, line = np.divmod(row, lines)
        line += asked // levels.shape[1] * lines
        kept = cell < nodes - 1
        row, cell, asked, line = row[kept], cell[kept], asked[kept], line[kept]

        stencil = np.clip(cell + _WINDOW[:, None], 0, nodes - 1) + line * nodes
        near = self.values.ravel()[stencil] - levels.ravel()[asked]
        shape, area = (stencil_coefficients().T @ x for x in (near, self.running.ravel()[stencil]))
        x = near[STENCIL // 2 - 1] / (near[STENCIL // 2 - 1] - near[STENCIL // 2])
        for _ in range(3):
            gap, rise = _horner(shape, x)
            x = np.clip(x - gap / np.where(rise == 0, 1, rise), -0.01, 1.01)
        mass, slope = _horner(area, x)
        leaving = np.where(flat[row * nodes + cell], 1.0, -1.0)
        total = lambda terms: np.bincount(asked, leaving * terms, levels.size).reshape(levels.shape)
        whole_lines = (under[..., -1] * self.line_mass[:, None]).sum(-1)
        return total(mass) + whole_lines, total(slope / np.where(rise == 0, np.inf, rise))

    @functools.cached_property
    def _tables(self) -> list[tuple[np.ndarray, np.ndarray]]:
        tables = []
        for values, weights in zip(self.values, self.weights):
            matters = ~(weights < 1e-6 / weights.size)
            values, weights = values[matters], weights[matters]
            order = np.argsort(values)
            tables.append((np.cumsum(weights[order]) - weights[order] / 2, values[order]))
        return tables

    def rough_quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """From the sorted nodes, and so only right to their spacing."""
        wanted = np.broadcast_to(probabilities, (len(self.values), probabilities.shape[-1]))
        return np.array([np.interp(own, *table) for own, table in zip(wanted, self._tables)])

    @functools.cached_property
    def _scale(self) -> tuple[np.ndarray, np.ndarray]:
        lower, centre, upper = self.rough_quantiles(np.array([0.16, 0.5, 0.84])).T[..., None]
        return centre, (upper - lower) / 2 + 1e-14 * abs(centre) + 1e-290

    def quantiles(self, probabilities: np.ndarray, start: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
        """By Newton's method with bisection: the quantiles, the density there, and the mass still missed."""
        centre, spread = self._scale
        low, high = self.lowest, self.highest
        x = np.clip(start, low, high)
        done, density, missed = np.zeros(x.shape, bool), np.zeros(x.shape), np.zeros(x.shape)
        for _ in range(120):
            mass, slope = self.below(x)
            excess = mass - probabilities
            low, high = np.where(excess > 0, low, x), np.where(excess > 0, x, high)
            newton = x - excess / slope
            is_short = abs(newton - x) < step * spread
            middle = centre + spread * np.sinh(
                sum(np.arcsinh((end - centre) / spread) for end in (low, high)) / 2
            )
            x = np.where(done, x, np.where(is_short | ((newton > low) & (newton < high)), newton, middle))
            density = np.where(done, density, slope)
            missed = np.where(done, missed, abs(excess) * np.where(is_short, step, 1))
            done |= is_short | ~(high - low > 1e-12 * (spread + abs(x))) | np.isnan(excess)
            if done.all():
                break
        return x, density, missed

    def _bracket(self, scale: Constraint, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Log odds below, near and above those of the shortest interval, by comparing some widths.

        A coarse grid gives widths far better than it gives densities, whose noise has false roots.
        """
        tails = (1 - level) / (1 + np.exp(-_TRIED_ODDS))
        wanted = np.concatenate([tails, tails + level])
        ends = scale.constrain(self.quantiles(wanted, self.rough_quantiles(wanted), _ROUGH_STEP)[0])
        widths = ends[:, len(tails) :] - ends[:, : len(tails)]
        best = np.argmin(np.where(np.isnan(widths), np.inf, widths), 1)
        odds = np.concatenate([[-_FURTHEST], _TRIED_ODDS, [_FURTHEST]])
        return odds[best], odds[best + 1], odds[best + 2]

    def shortest_tail(self, scale: Constraint, level: float) -> np.ndarray:
        """The mass below the shortest interval on the constrained scale. Its ends have equal density."""
        low, odds, high = self._bracket(scale, level)
        tail, slope, last = (1 - level) / (1 + np.exp(-odds)), np.ones(len(odds)), None
        ends, done = self.rough_quantiles(tail[:, None] + [0, level]), self.is_constant.copy()
        for _ in range(40):
            ends, density, _missed = self.quantiles(tail[:, None] + [0, level], ends, self.step)
            logs = np.log(np.maximum(density, 1e-300)) - scale.log_jacobian(ends)
            gap = logs[:, 0] - logs[:, 1]  # it rises with the tail
            if last is not None:
                secant = (gap - last[1]) / (odds - last[0])
                slope = np.where(secant > 0, secant, slope / 4)
            low, high, last = np.where(gap > 0, low, odds), np.where(gap > 0, odds, high), (odds, gap)
            new = np.clip(odds - np.clip(gap / slope, -4, 4), -_FURTHEST, _FURTHEST)
            new = np.where(done, odds, np.where((new >= low) & (new <= high), new, (low + high) / 2))
            moved = (1 - level) / (1 + np.exp(-new))
            ends = ends + np.nan_to_num((moved - tail)[:, None] / density)
            done |= ~(abs(new - odds) > self.step)
            odds, tail = new, moved
            if done.all():
                break
        return np.asarray(tail)
