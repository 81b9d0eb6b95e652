"""The maximum of a likelihood or a posterior density, with a verdict on it.

This file chooses the search. A single fit gets the full search, unless its family is unimodal. A batch first
gets something quicker: one climb if the family is unimodal, climbs from its ridges if those are known, and
otherwise climbs from starts that a pilot has taught.
"""

import functools
from collections.abc import Mapping
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax import status
from gexp_jax.inference.maximum import pilot, searches
from gexp_jax.inference.maximum.certification import certified
from gexp_jax.inference.maximum.climbing import Climber
from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.full_search import full_search
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.optimum import SAME_HEIGHT, Optimum, Spike, data_edges, summary_at
from gexp_jax.inference.maximum.per_replicate import choose, joined
from gexp_jax.inference.maximum.ridges import by_limits, fit_laws, with_limits
from gexp_jax.inference.maximum.searches import replicates_first, replicates_last, with_best_peak
from gexp_jax.inference.maximum.spikes import spike_of
from gexp_jax.inference.maximum.whitening import (
    Whitened,
    frame_at_start,
    has_coefficients,
    in_usual_coordinates,
)
from gexp_jax.numerics.adapter.meshes import regardless_of_mesh
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.blocks import lanes_first, lanes_last
from gexp_jax.numerics.linalg import dot
from gexp_jax.numerics.pytree import Array, host, is_traced

Search = Literal["auto", "global", "local", "nearest"]

# The largest standard error, in units, at which one climb needs no search.
_SETTLED_IF_UNIMODAL, _SETTLED_UNDER_JIT = 3.0, 0.3
_THRESHOLD_STARTS = (-2.0, 0.0, 2.0, 4.0, 7.0)


def learns_its_starts(objective: Objective) -> bool:
    """Whether the default search of a batch needs a pilot."""
    return not (objective.hints.unimodal or objective.ridges().complete)


class _Maximisation:
    """For a single fit or a batch, under `jit` or not."""

    def __init__(self, objective: Any, given: Mapping[str, Array], order: int) -> None:
        self.objective, self.given, self.order = objective, given, order
        self.driver, self.ridges = Driver(objective), objective.ridges()

    @functools.cached_property
    def start(self) -> Array:
        return self.driver.start(self.given)

    def improved(self, optimum: Optimum, active: Array) -> Optimum:
        """With these replicates searched fully. A search that ends lower changes only the peak."""

        def search(part: Driver, old: Optimum, start: Array) -> Optimum:
            found = searches.searched_fully(part, replicates_last(part, start), self.order)[0]
            margin = part.xp.where(old.code == status.NOT_CONVERGED, -SAME_HEIGHT, SAME_HEIGHT)
            is_taken = ~(found.value < old.value + margin)
            return with_best_peak(with_best_peak(choose(is_taken, found, old), found), old)

        if not self.driver.needs(active):
            return optimum
        return self.driver.update(active, search, optimum, replicates_first(self.driver, self.start))

    def by_learned_starts(self) -> Optimum:
        lent, parts = pilot.lent_lesson.get(), []
        lesson = lent and lent()
        if lesson is None or len(lesson.offsets) != len(self.start):
            lesson, searched = pilot.learn(self.driver, self.start, self.order)
            parts.append(searched)
        rest = np.arange(sum(len(part.value) for part in parts), self.driver.lanes[0])
        if len(rest):
            starts = lesson.starts(self.start[:, rest])
            parts.append(searches.from_starts(self.driver.of_rows(rest), starts, self.order))
        return joined(parts)

    def without_limits(self, everywhere: bool) -> Optimum:
        driver, is_unimodal = self.driver, self.objective.hints.unimodal
        if everywhere or not (is_unimodal or self.objective.batched):
            return searches.searched_fully(driver, self.start, self.order)[0]
        if driver.eager and not is_unimodal:
            return self.by_learned_starts()
        widest = _SETTLED_IF_UNIMODAL if is_unimodal else _SETTLED_UNDER_JIT
        optimum = searches.one_climb(driver, self.start, self.order, widest)
        return self.improved(optimum, optimum.code != status.OK)

    def by_limits(self, everywhere: bool) -> Optimum:
        driver, objective = self.driver, self.objective
        optimum, laws, doubtful = by_limits(driver, self.given, self.order)
        optimum = with_limits(driver, optimum, laws)
        can_afford_all = driver.eager and not objective.batched
        return self.improved(optimum, doubtful | everywhere | can_afford_all)

    def away_from_the_edge(self, optimum: Optimum, unbounded: Array) -> Optimum:
        """The peaks of a likelihood that is infinite at an observation, which draws free climbs to it."""
        climber, edges = Climber(self.objective, self.given), data_edges(self.objective.space)
        for distance in _THRESHOLD_STARTS:
            places = np.where(edges.any(1), edges @ [-distance, distance], np.nan)
            found = climber.climb(unbounded, climber.climb_holding(unbounded, places).u)
            higher = unbounded & found.is_peak & (found.value > optimum.peak_value)
            optimum = choose(higher, optimum._replace(peak=found.u, peak_value=found.value), optimum)
        return optimum

    def highest(self, everywhere: bool) -> Optimum:
        if self.ridges.complete:
            return self.by_limits(everywhere)
        optimum = self.without_limits(everywhere)
        if self.ridges.limits:
            optimum = with_limits(self.driver, optimum, fit_laws(self.objective, self.driver.full(True)))
        return optimum

    def best(self, search: Search) -> Optimum:
        """The highest point, or the interior peak where that is what a statistician means."""
        objective, driver = self.objective, self.driver
        if search == "nearest":
            return searches.nearest(driver, self.start, self.order)
        optimum = self.highest(search == "global")
        spike = spike_of(objective, _highest_point)
        optimum, may_spike = optimum._replace(spike=host(spike)), is_traced(spike) or np.any(spike)
        wanted = driver.full(search == "local") & (optimum.code != status.OK)
        wanted |= (optimum.spike != Spike.NONE) & (optimum.code > status.BOUNDARY)
        edges = data_edges(objective.space)
        if edges.any() and hasattr(objective, "is_unbounded"):
            unbounded = (optimum.code == status.NO_FINITE_MAXIMUM) & (optimum.runaway & edges).any((-2, -1))
            if driver.needs(unbounded):
                optimum = self.away_from_the_edge(optimum, unbounded)
            wanted |= unbounded
        elif search != "local" and not may_spike:
            return optimum
        return at_peak(driver, optimum, wanted, self.order)

    def solve(self, search: Search, certify: bool) -> Optimum:
        with np.errstate(all="ignore"):
            optimum = host(self.best(search))
            return certified(self.driver, optimum, self.order) if certify else optimum


def lesson_from(objective: Objective, start: Mapping[str, Array] | None = None) -> pilot.Lesson:
    """The starts that this batch teaches, for other batches like it."""
    driver = Driver(objective)
    with np.errstate(all="ignore"):
        return pilot.learn(driver, driver.start(objective.space.scalars(start or {})), 2)[0]


def _highest_point(objective: Objective) -> np.ndarray:
    """Where the full search of the first sample ends."""
    driver = Driver(objective)
    if objective.batched:
        driver = driver.of_rows(np.arange(1))
    return full_search(driver, driver.start({}))[0].u.ravel()  # type: ignore[no-any-return]


def at_peak(driver: Driver, optimum: Optimum, wanted: Array, order: int) -> Optimum:
    """With the interior peak in place of the optimum, where it is wanted and there is one."""

    def replaced(part: Driver, old: Optimum) -> Optimum:
        peak = searches.at_point(part, replicates_last(part, old.peak), order)
        return peak._replace(local=part.full(True), limit=old.limit, spike=old.spike, searched=old.searched)

    with np.errstate(all="ignore"):
        return host(driver.update(wanted & driver.xp.isfinite(optimum.peak_value), replaced, optimum))


def _solve(objective: Objective, given: Any, order: int, search: Search, certify: bool) -> Optimum:
    plain = lambda: _Maximisation(objective, given, order).solve(search, certify)
    if search == "nearest" or not has_coefficients(objective.space) or data_edges(objective.space).any():
        return plain()
    optimum = plain() if is_eager() else None
    if optimum is not None and np.all(optimum.code == status.OK):
        return optimum
    frame = host(frame_at_start(objective, given))
    if optimum is not None and not np.any(again := (optimum.code != status.OK) & (frame.offset > 0)):
        return optimum
    found = in_usual_coordinates(
        _Maximisation(Whitened(objective, frame), given, order).solve(search, certify), frame
    )
    return found if optimum is None else choose(again, found, optimum)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3, 4))
def _implicit(objective: Objective, given: Any, order: int, search: Search, certify: bool) -> Optimum:
    return _solve(objective, given, order, search, certify)


@_implicit.defjvp
def _implicit_tangent(
    order: int, search: Search, certify: bool, primals: Any, tangents: Any
) -> tuple[Optimum, Optimum]:
    """The implicit function theorem: the gradient stays zero as the data and hyperparameters move."""
    objective, moving = primals[0], tangents[0]
    optimum = _implicit(*primals, order, search, certify)
    to_lanes, from_lanes = (lanes_last, lanes_first) if objective.batched else (lambda x: x,) * 2
    u, covariance, code = to_lanes((optimum.u, optimum.covariance, optimum.code))
    pull = jax.jvp(lambda moved: moved.expander()(u, 1).gradient, (objective,), (moving,))[1]
    shift = dot(pull, covariance) * jnp.where(code <= status.BOUNDARY, 1, jnp.nan)

    def summary(moved: Objective, point: Array) -> tuple[Array, ...]:
        expansion = moved.expander()(point, order)
        return point, expansion.value, *summary_at(expansion)

    shift, gain, covariance, skew = from_lanes(jax.jvp(summary, (objective, u), (moving, shift))[1])
    constant = lambda leaf: np.zeros(jnp.shape(leaf), jax.dtypes.float0)
    others = jax.tree.map(constant, optimum)._replace(peak=shift, peak_value=gain)
    return optimum, others._replace(u=shift, value=gain, covariance=covariance, skew=skew)


def _given_start(objective: Objective, start: Mapping[str, Array]) -> dict[str, Array]:
    """A batch may have a value for each of its samples."""
    each = {
        name: value for name, value in start.items() if objective.lanes and np.shape(value) == objective.lanes
    }
    common = {name: value for name, value in start.items() if name not in each}
    return objective.space.scalars(common) | objective.space.validate(each, complete=False)


def maximise(
    objective: Objective,
    order: int = 2,
    start: Mapping[str, Array] | None = None,
    search: Search = "auto",
    *,
    certify: bool = True,
) -> Optimum:
    """The global maximum, with derivatives up to `order`. `grad` passes through it implicitly.

    A caller that only starts from the maximum, as a sampler does, need not `certify` its digits.
    """
    search = one_of(search, get_args(Search), "search")
    given = _given_start(objective, start or {})
    if is_traced(objective, given):
        implicit = functools.partial(_implicit, order=order, search=search, certify=certify)
        return regardless_of_mesh(implicit, objective, lax.stop_gradient(given))
    return _solve(objective, given, order, search, certify)
