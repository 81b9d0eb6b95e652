"""A better start for the full search, from sweeps over a wide grid along each coordinate and the diagonal."""

from typing import NamedTuple

import numpy as np

from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.per_replicate import pick
from gexp_jax.numerics.arrays import Codes, Flags, Points
from gexp_jax.numerics.compiler.derivatives import UNROLLED_DIMENSION
from gexp_jax.numerics.solvers.box import Box, over_lanes

_DISTANCES = np.array([1.0, 2, 4, 7, 10, 14, 19, 25, 32, 45])
_GRID = np.concatenate([[0], -_DISTANCES, _DISTANCES])
_BOUNDED_REACH = 3.0  # further out, a bounded parameter is all but on its bound
_PASSES = 2  # over all the directions
_CHEAP_KERNEL = 1000  # rows up to which a scan by the climbs' kernel takes less time than compiling its own


class _Scan(NamedTuple):
    u: Points
    sweeps: Codes
    quiet_sweeps: Codes  # since the point last moved


def _offsets(box: Box) -> np.ndarray:
    """For each coordinate, its steps to the points of the grid. A real parameter may be of any size."""
    is_out_of_reach = box.is_bounded[:, None] & (abs(_GRID) >= _BOUNDED_REACH)
    return np.where(box.is_real[:, None], np.sinh(_GRID), np.where(is_out_of_reach, 0, _GRID))


def _order_of_kernel(driver: Driver) -> int:
    """A scan needs only values, but the climbs' kernel gives those too, and is compiled anyway."""
    rows = driver.objective.size * driver.objective.effort
    if driver.eager and driver.box.dimension <= UNROLLED_DIMENSION and rows <= _CHEAP_KERNEL:
        return 2
    return 0


def scanned(driver: Driver, start: Points) -> Points:
    """The point at which no sweep finds higher ground."""
    xp, d = driver.xp, len(start)
    directions = d + 1
    offsets = over_lanes(_offsets(driver.box).astype(start.dtype), start)

    def is_going(scan: _Scan) -> Flags:
        return (scan.sweeps < _PASSES * directions) & xp.any(scan.quiet_sweeps < directions)

    def sweep(scan: _Scan) -> _Scan:
        direction = scan.sweeps % directions
        is_diagonal = direction == d
        moves = over_lanes((xp.arange(d) == direction) | is_diagonal, offsets)
        candidates = scan.u[:, None] + xp.where(moves, offsets, 0)
        is_distinct = (candidates != scan.u[:, None]).any(0) | over_lanes(_GRID == 0, start)
        is_wanted = is_distinct & (scan.quiet_sweeps < directions)
        values = driver.expand(candidates, _order_of_kernel(driver), is_wanted).value
        # A step along a ridge must pay for its length, or the scan would run to the end of the grid.
        merits = xp.where(xp.isfinite(values), values, -np.inf) - over_lanes(abs(_GRID), start)
        best = xp.argmax(merits, 0)
        return _Scan(pick(candidates, best), scan.sweeps + 1, xp.where(best == 0, scan.quiet_sweeps + 1, 0))

    first = _Scan(start, np.zeros((), np.int32), np.zeros(driver.lanes, np.int32))
    return driver.repeat(is_going, sweep, first).u
