"""Whether a family's CDF rises from 0 to 1, and if it does not, the likely slip."""

import functools
from typing import NamedTuple

import numpy as np

from gexp_jax.families.checks.findings import Findings, Survey
from gexp_jax.families.checks.tabulation import POINTS, coordinate_range, grid_between, tabulate
from gexp_jax.families.definition import Definition
from gexp_jax.families.support import Params

_SLACK = 1e-6  # how far rounding may take F outside [0, 1]
_TAIL = 1e-4  # the probability on each side that lies outside the bulk
_ZOOMS = 4  # each narrows the place of a break some 250 times
_ARRIVED = 1e-9  # F is this close to 0 or to 1 where the law has plainly ended
_ROUNDING = 1e-12
# How close F must come to 0 or to 1 before it breaks off. One that turns into NaN may do so very steeply.
_GAP_BEFORE_FALLING, _GAP_BEFORE_NAN = 1e-4, 2e-2
_WELL_INSIDE = 12  # within this coordinate, a time is clearly apart from the ends of the support

_SLIPS_IF_ABOVE_ONE = {
    "logcdf": "log F is positive: this looks like F, not log F; use from_cdf",
    "sf": "S is negative: this looks like log S, or a sign is wrong",
}
_SLIPS_IF_NEGATIVE = {
    "logsf": "log S is positive: this looks like S or the cumulative hazard, not log S; use from_sf or "
    "from_cumulative_hazard",
    "cumulative_hazard": "the cumulative hazard is negative: this looks like log S; change its sign",
    "cdf": "F is negative: this looks like log F, or a sign is wrong",
}


class _End(NamedTuple):
    """One end of a law."""

    direction: int  # outwards, in the coordinate
    level: int  # what F should be there
    verb: str
    outwards: str

    def gap(self, cdf: np.ndarray) -> np.ndarray:
        """How far F still has to go. Given such a gap, it gives F back."""
        if self.level == 0:
            return cdf
        return 1 - cdf


_LOWER = _End(-1, 0, "starts", "before")
_UPPER = _End(1, 1, "ends", "after")


class _CdfCheck:
    """A family's CDF at one point of its parameters, on a grid `t` of coordinates."""

    def __init__(self, definition: Definition, params: Params) -> None:
        self.definition, self.params, self.support = definition, params, definition.support
        self.t = grid_between(*coordinate_range(definition))
        self.cdf = self._cdf_at(self.t)
        self.in_range = (self.cdf >= -_SLACK) & (self.cdf <= 1 + _SLACK)
        self.is_inner = (self.cdf > _SLACK) & (self.cdf < 1 - _SLACK)

    def _cdf_at(self, t: np.ndarray) -> np.ndarray:
        logcdf, logsf = tabulate(self.definition, self.params, "tails", t).T
        return np.where(np.isnan(logcdf), -np.expm1(logsf), np.exp(logcdf))

    def findings(self) -> Findings:
        jumps_across = self.in_range.any() and np.ptp(self.cdf[self.in_range]) > 0.5
        if not (self.is_inner.any() or jumps_across):
            return Findings(Survey(self._why_out_of_range()), self.t)
        first, last = self._rise
        if self.cdf[last] - self.cdf[first] < _SLACK:
            return Findings(Survey(self._why_not_rising()), self.t)
        found = self._with_end(Survey(), first, _LOWER)
        found = self._with_end(found, last, _UPPER)
        low, high = first + np.searchsorted(self.cdf[first : last + 1], [_TAIL, self.cdf[last] - _TAIL])
        return Findings(found, np.linspace(self.t[max(low - 1, first)], self.t[min(high, last)], POINTS))

    @functools.cached_property
    def _rise(self) -> tuple[int, int]:
        """The first and the last position of the stretch over which F rises the most without a break."""
        goes_on = self.in_range[1:] & self.in_range[:-1] & (np.diff(self.cdf) > -_SLACK / 10)
        stretches = np.split(np.arange(POINTS), np.flatnonzero(~goes_on) + 1)
        valid = [stretch for stretch in stretches if self.in_range[stretch[0]]]
        best = max(valid, key=lambda stretch: self.cdf[stretch[-1]] - self.cdf[stretch[0]])
        return best[0], best[-1]

    def _why_out_of_range(self) -> str:
        if not (np.isfinite(self.cdf) & ~self.in_range).any():
            return ""  # all the mass lies beyond floating point, or the formula gives no number here
        worst = np.nanargmax(abs(np.clip(self.cdf, -1e9, 1e9) - 0.5))
        value, x = self.cdf[worst], self.support.time(self.t, self.params)[worst]
        general = f"F is {value:.3g} at x = {x:.3g}, and nowhere between 0 and 1: check the signs"
        if value > 1:
            return _SLIPS_IF_ABOVE_ONE.get(self.definition.main.role, general)
        return _SLIPS_IF_NEGATIVE.get(self.definition.main.role, general)

    def _why_not_rising(self) -> str:
        values = self.cdf[self.in_range]
        if values[0] > values[-1] + _SLACK:
            other = "survival function"
            if self.definition.main.role in ("sf", "logsf"):
                other = "distribution function"
            return f"F falls as the time grows: this looks like the {other}, or a sign is wrong"
        if np.ptp(values) < _ROUNDING and self.is_inner.any():
            return f"F stays at {self.cdf[self._rise[0]]:.3g}"
        return ""

    def _breaks_off_at(self, position: int) -> bool:
        """Whether the rise stops here for a reason other than the limits of floating point."""
        furthest = 25
        if self.support.is_usual:
            furthest = 325
        return 0 < position < POINTS - 1 and abs(self.t[position]) < furthest

    def _with_end(self, found: Survey, position: int, end: _End) -> Survey:
        """The survey, with what happens at the position where the rise of F starts or stops."""
        if self._breaks_off_at(position):
            return self._with_break(found, position, end)
        mass_left = float(end.gap(self.cdf[position]))
        if not mass_left > _SLACK:
            return found
        halfway = np.clip(np.searchsorted(self.t, self.t[position] / 2), *self._rise)
        if abs(self.cdf[halfway] - self.cdf[position]) > 1e-3 * mass_left:
            return found  # F has not levelled off, so it may yet arrive
        if not self.support.is_usual and (end is _LOWER or self.support.is_bounded):
            fault = f"F is {self.cdf[position]:.3g} where the support {self.support} {end.verb}"
            return found._replace(fault=fault)
        if end is _LOWER:
            return found._replace(below_zero=mass_left)
        return found._replace(never_fails=mass_left)

    def _locate_break(self, inside: float, outside: float, end: _End) -> tuple[float, np.ndarray] | None:
        """The last coordinate before a break, and the gap there. None if the formula merely overflows."""
        for zoom in range(_ZOOMS):
            t = np.linspace(inside, outside, POINTS)
            gaps = end.gap(self._cdf_at(t))
            if gaps[0] < _ARRIVED:
                is_contradicted = (abs(gaps) > _SLACK).any()
                if zoom == 0 and not is_contradicted:
                    return None
                return t[0], gaps[0]
            is_sound = (gaps >= 0) & (np.diff(gaps, prepend=gaps[0]) < _ROUNDING)
            last_sound = POINTS - 1
            if not is_sound.all():
                last_sound = int(np.argmin(is_sound)) - 1
            inside, outside = t[max(last_sound - 1, 0)], t[min(last_sound + 1, POINTS - 1)]
        return t[last_sound], gaps[last_sound]

    def _with_break(self, found: Survey, position: int, end: _End) -> Survey:
        """F stops rising here, or leaves its range. If it has reached 0 or 1, the law simply ends."""
        outside = self.t[position + end.direction]
        located = self._locate_break(self.t[position - end.direction], outside, end)
        if located is None:
            return found
        coordinate, gap = located
        x = float(self.support.time(coordinate, self.params))
        goes_on = bool(np.isfinite(self._cdf_at(np.array([outside]))[0]))
        where = f"F is {end.gap(gap):.3g} at x = {x:.3g}"
        if goes_on and gap > _GAP_BEFORE_FALLING:
            return found._replace(fault=f"{where}, and falls {end.outwards} that")
        if not goes_on and gap > _GAP_BEFORE_NAN:
            return found._replace(fault=f"{where}, and is not a number {end.outwards} that")
        if goes_on and not self.support.is_usual and abs(coordinate) < _WELL_INSIDE:
            fault = f"F reaches {end.level} at x = {x:.3g}, inside the support {self.support}"
            return found._replace(fault=fault)
        found = found._replace(overruns=found.overruns or goes_on)
        if end is _LOWER:
            return found._replace(start=x)
        return found._replace(end=x)


def check_cdf(definition: Definition, params: Params) -> Findings:
    """What a family whose CDF has a closed form is at these parameters."""
    return _CdfCheck(definition, params).findings()
