"""Chooses the searches that an objective gets.

A single fit gets the full search, unless its family is unimodal. A batch first gets something quicker: one
climb if the family is unimodal, climbs from its ridges if those are known, and otherwise climbs from starts
that a pilot has taught.
"""

import functools
from collections.abc import Mapping
from typing import Literal

import numpy as np

from gexp_jax import status
from gexp_jax.inference.maximum import pilot, searches
from gexp_jax.inference.maximum.climbing import Climber
from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.drivers import driver_for
from gexp_jax.inference.maximum.host_driver import HostDriver
from gexp_jax.inference.maximum.limit_laws import fit_laws, with_limits
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.optimum import SAME_HEIGHT, Optimum, Spike, data_edges
from gexp_jax.inference.maximum.per_replicate import choose
from gexp_jax.inference.maximum.ridges import from_known_ridges
from gexp_jax.inference.maximum.searches import with_best_peak
from gexp_jax.inference.maximum.spikes import spike_of
from gexp_jax.numerics.arrays import Array, Flags, Points, Real
from gexp_jax.numerics.pytree import host, is_traced

Search = Literal["auto", "global", "local", "nearest"]

# The largest standard error, in units, at which one climb needs no search.
_SETTLED_IF_UNIMODAL = 3.0
_SETTLED_UNDER_JIT = 0.3
_THRESHOLD_STARTS = (
    -2.0,
    0.0,
    2.0,
    4.0,
    7.0,
)  # the coordinate of a threshold, from far below the data to near


def learns_its_starts(objective: Objective) -> bool:
    """Whether the default search of a batch needs a pilot."""
    return not (objective.hints.unimodal or objective.ridges().complete)


def at_peak(driver: Driver, optimum: Optimum, wanted: Flags, order: int) -> Optimum:
    """With the interior peak in place of the optimum, where it is wanted and there is one."""

    def replaced(part: Driver, old: Optimum) -> Optimum:
        peak = searches.at_point(part, part.replicates_last(old.peak), order)
        return peak._replace(local=part.full(True), limit=old.limit, spike=old.spike, searched=old.searched)

    with np.errstate(all="ignore"):
        return host(driver.update(wanted & driver.xp.isfinite(optimum.peak_value), replaced, optimum))


class Strategy:
    """For a single fit or a batch, under `jit` or not. `given` replaces some of the starting values."""

    def __init__(self, objective: Objective, given: Mapping[str, Real], order: int) -> None:
        self.objective = objective
        self.given = given
        self.order = order
        self.driver = driver_for(objective)

    @functools.cached_property
    def _start(self) -> Points:
        return self.driver.start(self.given)

    def _improved(self, optimum: Optimum, active: Flags) -> Optimum:
        """With these replicates searched fully. A search that ends lower changes only the peak."""

        def search(part: Driver, old: Optimum, start: Array) -> Optimum:
            found = searches.searched_fully(part, part.replicates_last(start), self.order)[0]
            margin = part.xp.where(old.code == status.NOT_CONVERGED, -SAME_HEIGHT, SAME_HEIGHT)
            is_taken = ~(found.value < old.value + margin)
            return with_best_peak(with_best_peak(choose(is_taken, found, old), found), old)

        if not self.driver.needs(active):
            return optimum
        return self.driver.update(active, search, optimum, self.driver.replicates_first(self._start))

    def _by_one_climb(self, widest: float) -> Optimum:
        """The full search follows wherever a standard error is above `widest` units."""
        optimum = searches.one_climb(self.driver, self._start, self.order, widest)
        return self._improved(optimum, optimum.code != status.OK)

    def _searched_fully(self) -> Optimum:
        return searches.searched_fully(self.driver, self._start, self.order)[0]

    def _without_known_ridges(self, search: Search) -> Optimum:
        if search == "global":
            return self._searched_fully()
        if self.objective.hints.unimodal:
            return self._by_one_climb(_SETTLED_IF_UNIMODAL)
        if not self.objective.batched:
            return self._searched_fully()
        lesson = pilot.lent_lesson(self.objective)
        if lesson is not None:
            return searches.from_starts(self.driver, lesson.starts(self._start), self.order)
        if isinstance(self.driver, HostDriver):
            return pilot.after_own_pilot(self.driver, np.asarray(self._start), self.order)
        return self._by_one_climb(_SETTLED_UNDER_JIT)

    def _with_known_ridges(self, search: Search) -> Optimum:
        optimum, is_doubtful = from_known_ridges(self.driver, self.given, self.order)
        is_single_fit = self.driver.eager and not self.objective.batched
        return self._improved(optimum, is_doubtful | (search == "global") | is_single_fit)

    def _highest(self, search: Search) -> Optimum:
        ridges = self.objective.ridges()
        if ridges.complete:
            return self._with_known_ridges(search)
        optimum = self._without_known_ridges(search)
        if not ridges.limits:
            return optimum
        return with_limits(self.driver, optimum, fit_laws(self.objective, self.driver.full(True)))

    def _with_peaks_away_from_the_data(self, optimum: Optimum, is_unbounded: Flags) -> Optimum:
        """The peaks of a likelihood that is infinite at an observation, which draws free climbs to it."""
        climber, edges = Climber(self.objective, self.given), data_edges(self.objective.space)
        for distance in _THRESHOLD_STARTS:
            places = np.where(edges.any(1), edges @ [-distance, distance], np.nan)
            found = climber.climb(is_unbounded, climber.climb_holding(is_unbounded, places).u)
            is_higher = is_unbounded & found.is_peak & (found.value > optimum.peak_value)
            optimum = choose(is_higher, optimum._replace(peak=found.u, peak_value=found.value), optimum)
        return optimum

    def best(self, search: Search) -> Optimum:
        """The highest point, or the interior peak where that is what a statistician means."""
        objective, driver = self.objective, self.driver
        if search == "nearest":
            return searches.nearest(driver, self._start, self.order)
        optimum = self._highest(search)
        spike = host(spike_of(objective))
        optimum = optimum._replace(spike=spike)

        edges = data_edges(objective.space)
        has_threshold = edges.any() and hasattr(objective, "is_unbounded")
        may_have_spike = is_traced(spike) or np.any(spike != Spike.NONE)
        if not (search == "local" or has_threshold or may_have_spike):
            return optimum

        wants_peak = (search == "local") & (optimum.code != status.OK)
        wants_peak |= (spike != Spike.NONE) & (optimum.code > status.BOUNDARY)
        if has_threshold:
            runs_to_the_data = (optimum.runaway & edges).any((-2, -1))
            is_unbounded = (optimum.code == status.NO_FINITE_MAXIMUM) & runs_to_the_data
            if driver.needs(is_unbounded):
                optimum = self._with_peaks_away_from_the_data(optimum, is_unbounded)
            wants_peak |= is_unbounded
        return at_peak(driver, optimum, wants_peak, self.order)
