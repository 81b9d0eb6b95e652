"""Whether a family's density integrates to 1, and if it does not, the likely slip."""

import functools
import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from gexp_jax.families.checks.findings import Findings, Survey
from gexp_jax.families.checks.tabulation import POINTS, Table, coordinate_range, grid_between, tabulate
from gexp_jax.families.definition import Definition
from gexp_jax.families.integrals.on_host import REACH, log_integral
from gexp_jax.families.support import Params

_BULK_DEPTH = 10  # the bulk is where the log density is within this of its top
_NEGLIGIBLE = -20  # a log density below this, at the edge of floating point, leaves no mass beyond it
_ROUND_RANGE_SLACK = 1e-4  # how close to 1 the mass over a guessed range must be
_INFINITE = 1e100  # a mass that only the limits of floating point keep finite


def _mass(definition: Definition, params: Params, low: float, high: float, what: Table = "density") -> float:
    log_density = functools.partial(tabulate, definition, params, what)
    tolerance = max(1e-8, 100 * float(jnp.finfo(float).eps))
    return float(np.exp(log_integral(log_density, low, high, tolerance)))


def _rounded(x: float) -> list[float]:
    """The number to one significant digit and to two."""
    return list(dict.fromkeys([float(f"{x:.1g}"), float(f"{x:.2g}")]))


def _round_ranges(definition: Definition, params: Params) -> Iterator[tuple[float, float]]:
    """Ranges such as (0, 1) or (5, inf) for which the density may have been meant."""
    t = np.linspace(-30, 30, 16 * POINTS)
    log_density = np.nan_to_num(np.minimum(tabulate(definition, params, "density", t), 30), nan=-np.inf)
    masses = np.exp(log_density) * (t[1] - t[0])
    from_below, from_above = np.cumsum(masses), np.cumsum(masses[::-1])
    if from_below[-1] > 1:
        for end in _rounded(math.exp(t[np.searchsorted(from_below, 1.0)])):
            yield 0.0, end
    if from_above[-1] > 1:
        for start in _rounded(math.exp(t[::-1][np.searchsorted(from_above, 1.0)])):
            yield start, math.inf


def _goes_on_beyond_grid(heights: np.ndarray) -> bool:
    """Whether the log density falls at an end of the grid, but so slowly that mass lies beyond it."""
    return _NEGLIGIBLE < heights[0] < heights[1] or _NEGLIGIBLE < heights[-1] < heights[-2]


def _on_other_range(
    definition: Definition, params: Params, mass: float, low: float, high: float
) -> Survey | None:
    """The survey of a density that was meant for the whole real line or for a round range, if it was."""
    if mass < 1:
        at_negative_times = _mass(definition.as_written(), params, low, high, "negative")
        if _is_one(mass + at_negative_times):
            return Survey(below_zero=1 - mass)
    for start, end in _round_ranges(definition, params):
        ends = np.clip(np.log([start, end]), low, high)
        if abs(_mass(definition, params, *ends) - 1) < _ROUND_RANGE_SLACK:
            return Survey(start=start, end=end, overruns=True)
    return None


def _is_one(mass: float) -> bool:
    return abs(mass - 1) < max(1e-5, 1e3 * float(jnp.finfo(float).eps))


def _likely_slip(role: str, mass: float, log_pdf: np.ndarray) -> str:
    if mass == 0:
        return "the density is nowhere a positive number: check its signs"
    if role == "logpdf" and mass > _INFINITE and np.median(log_pdf) >= 0:
        return "the log density is never negative: this looks like f, not log f; use from_pdf"
    total = "infinity"
    if mass < _INFINITE:
        total = f"{mass:.4g}"
    return f"the density integrates to {total}, not to 1: is a constant or a factor such as 1/x missing?"


def check_density(definition: Definition, params: Params) -> Findings:
    """What a family that is given only by its density is at these parameters."""
    low, high = coordinate_range(definition)
    if "coordinate_logpdf" in definition.parts.functions:  # it holds even where the time rounds to an end
        low, high = -REACH, REACH
    mass, t = _mass(definition, params, low, high), grid_between(low, high)
    heights = np.nan_to_num(tabulate(definition, params, "density", t), nan=-np.inf)
    top = np.flatnonzero(heights >= heights.max() - _BULK_DEPTH)
    bulk = np.linspace(t[max(top[0] - 1, 0)], t[min(top[-1] + 1, POINTS - 1)], POINTS)
    if _is_one(mass) or np.isnan(mass) or (mass < 1 and _goes_on_beyond_grid(heights)):
        return Findings(Survey(), bulk)
    if definition.support.is_usual:
        found = _on_other_range(definition, params, mass, low, high)
        if found is not None:
            return Findings(found, bulk)
    return Findings(Survey(_likely_slip(definition.main.role, mass, heights - t)), bulk)
