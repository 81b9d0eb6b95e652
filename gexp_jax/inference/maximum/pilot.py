"""Learns where the climbs of a batch should start, from a pilot of fully searched samples.

The replicates of a batch share their landscape. So the starts are the pilot's peaks, runners-up included,
and points far along its high ridges. The next samples then audit them: each gets both these climbs and the
full search. While that finds misses, the audited samples join the pilot, and as many again are audited.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gexp_jax import status
from gexp_jax.inference.maximum.host_driver import HostDriver
from gexp_jax.inference.maximum.learned_starts import Candidates, candidates_from, chosen_offsets, most_starts
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.optimum import Optimum, Searched
from gexp_jax.inference.maximum.per_replicate import joined, rows_of
from gexp_jax.inference.maximum.searches import from_starts, searched_fully
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arrays import Array, Points

_FIRST_PILOT = 32
LARGEST_PILOT = 256
"""The most samples that are searched fully, audited ones included."""

_MISS = 1e-4  # a full search that ends higher by more than this has found what the starts have not
_NOISY = 1.2  # a start is not followed if that scatters the peaks this many times as much


class Audit(NamedTuple):
    """How many samples were searched both from learned starts and fully, and in how many that differed."""

    audited: int = 0
    missed: int = 0

    @classmethod
    def of(cls, searched: np.ndarray) -> "Audit":
        return cls(int(np.sum(searched >= Searched.AUDITED)), int(np.sum(searched == Searched.MISSED)))


class Lesson(NamedTuple):
    """The starts, as offsets from each sample's *anchor*. The first start is at the usual peak.

    The anchor is the sample's own starting point in the coordinates that `follow` it, and 0 in the others.
    """

    offsets: Float[Array, "d starts"]
    follows: Bool[Array, "d 1"]
    audit: Audit

    def starts(self, own_starts: Points) -> Float[Array, "d starts replicates"]:
        return (self.follows * own_starts)[:, None] + self.offsets[..., None]

    def in_fixed_shape(self) -> "Lesson":
        """Filled up with starts that are NaN, so that all lessons can share one compiled search."""
        d, count = self.offsets.shape
        filled = np.pad(self.offsets, [(0, 0), (0, most_starts(d) - count)], constant_values=np.nan)
        return self._replace(offsets=filled)


Lender = Lesson | Callable[[], Lesson | None] | None
"""A lesson, or a function that learns one when it is first needed. Under `jit` it is too late for that."""

_lender: ContextVar[Lender] = ContextVar("lender", default=None)


@contextlib.contextmanager
def following(lender: Lender) -> Iterator[None]:
    """Batches take this lesson. A study lends its cell's, so that no replicate depends on its neighbours."""
    before = _lender.set(lender)
    try:
        yield
    finally:
        _lender.reset(before)


def lent_lesson(objective: Objective) -> Lesson | None:
    """None unless one has been lent that suits this objective."""
    lesson = _lender.get()
    if callable(lesson) and is_eager():
        lesson = lesson()
    if isinstance(lesson, Lesson) and len(lesson.offsets) == len(objective.space):
        return lesson
    return None


def _spread(points: np.ndarray) -> np.ndarray:
    return np.median(abs(points - np.median(points, 1, keepdims=True)), 1, keepdims=True)


def _following_coordinates(start: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """A sample's own start follows its unit of time, but under a heavy tail it is mostly noise."""
    return ~(_spread(peaks - start) > _NOISY * _spread(peaks))


class _Pilot:
    """The samples of a batch that have been searched fully so far. There are always some."""

    def __init__(self, driver: HostDriver, start: np.ndarray, order: int) -> None:
        self._driver = driver
        self._start = start
        self._order = order
        self.most = min(driver.lanes[0], LARGEST_PILOT)
        self._searched = np.zeros(self.most, np.int8)

        rows = np.arange(min(2 * _FIRST_PILOT, self.most))
        self._optima, landmarks = searched_fully(driver.of_rows(rows), start[:, rows], order)
        self._follows = _following_coordinates(start[:, rows], np.asarray(self._optima.u).T)
        self._anchors = self._follows * start
        self._candidates = self._candidates_of(rows, self._optima, landmarks)

    @property
    def size(self) -> int:
        return len(self._optima.value)

    def _candidates_of(self, rows: np.ndarray, found: Optimum, landmarks: Any) -> Candidates:
        return candidates_from(landmarks, self._anchors[:, rows], np.asarray(found.value), rows)

    def double(self) -> None:
        rows = np.arange(self.size, min(2 * self.size, self.most))
        found, landmarks = searched_fully(self._driver.of_rows(rows), self._start[:, rows], self._order)
        self._optima = joined([self._optima, found])
        self._candidates = joined([self._candidates, self._candidates_of(rows, found, landmarks)])

    def lesson(self, teachers: int) -> Lesson:
        """What so many of the first samples teach."""
        candidates = rows_of(self._candidates, self._candidates.sample < teachers)
        was_missed = self._searched == Searched.MISSED
        offsets = chosen_offsets(candidates, was_missed, self._anchors[:, :teachers], self._driver.box)
        return Lesson(offsets, self._follows, Audit.of(self._searched))

    def passes_audit(self, teachers: int) -> bool:
        """Whether the lesson of the first samples finds the maxima of the others."""
        rows = np.arange(teachers, self.size)
        if not len(rows):
            return True
        starts = self.lesson(teachers).starts(self._start[:, rows])
        quick = from_starts(self._driver.of_rows(rows), starts, 2)
        is_missed = (quick.code <= status.BOUNDARY) & (self._optima.value[rows] > quick.value + _MISS)
        self._searched[rows] = np.where(is_missed, Searched.MISSED, Searched.AUDITED)
        return not is_missed.any()

    def optima(self) -> Optimum:
        return self._optima._replace(searched=self._searched[: self.size])


def _audited_pilot(driver: HostDriver, start: np.ndarray, order: int) -> _Pilot:
    pilot, teachers = _Pilot(driver, start, order), _FIRST_PILOT
    while not pilot.passes_audit(teachers) and pilot.size < pilot.most:
        teachers = pilot.size
        pilot.double()
    return pilot


def after_own_pilot(driver: HostDriver, start: np.ndarray, order: int) -> Optimum:
    """The optima of a batch whose first samples are its pilot."""
    pilot = _audited_pilot(driver, start, order)
    others = np.arange(pilot.size, driver.lanes[0])
    if not len(others):
        return pilot.optima()
    starts = pilot.lesson(pilot.size).starts(start[:, others])
    return joined([pilot.optima(), from_starts(driver.of_rows(others), starts, order)])


def lesson_from(objective: Objective, start: Mapping[str, Any] | None = None) -> Lesson:
    """The starts that this batch teaches, for other batches like it."""
    driver = HostDriver(objective)
    own_starts = np.asarray(driver.start(objective.space.scalars(start or {})))
    with np.errstate(all="ignore"):
        pilot = _audited_pilot(driver, own_starts, 2)
        return pilot.lesson(pilot.size)
