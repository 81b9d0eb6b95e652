"""Learns where the climbs of a batch should start, from a pilot of fully searched samples.

The replicates of a batch share their landscape. So the starts are the pilot's peaks, runners-up included,
and points far along its high ridges. The next samples then audit them: each gets both these climbs and the
full search. While that finds misses, the audited samples join the pilot, and as many again are audited.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from gexp_jax import status
from gexp_jax.inference.maximum.driver import Driver
from gexp_jax.inference.maximum.full_search import Landmarks
from gexp_jax.inference.maximum.optimum import Optimum, Searched
from gexp_jax.inference.maximum.per_replicate import choose, joined, rows_of
from gexp_jax.inference.maximum.searches import from_starts, searched_fully
from gexp_jax.numerics.solvers.box import Box
from gexp_jax.numerics.solvers.walks import Spot

_FIRST_PILOT = 32
LARGEST_PILOT = 256
"""The most samples that are searched fully, audited ones included."""

_MISS = 1e-4  # a full search that ends higher by more than this has found what the starts have not
_LOWEST = 5.0  # a landmark that lies further below its sample's maximum is of no use
_FURTHEST = 40.0  # in units from the usual peak; a climb from further out fails in any other sample
_MOST_CANDIDATES = 600
_REACH, _REACH_FAR_OUT = 1.5, 0.4  # a start serves this many units around it, and this share of its distance
_STARTS_FOR_EACH_PARAMETER = 3
_SAME_PLACE, _RIVAL_REACH = 0.3, 0.8  # in units: two peaks of one sample can lie far closer than `_REACH`
_NOISY = 1.2  # a start is not followed if that scatters the peaks this many times as much
_HEAVY = 100.0  # the weight of the landmarks of a sample that was missed


class Audit(NamedTuple):
    """How many samples were searched both from learned starts and fully, and in how many that differed."""

    audited: int = 0
    missed: int = 0

    @classmethod
    def of(cls, searched: np.ndarray) -> "Audit":
        return cls(int(np.sum(searched >= Searched.AUDITED)), int(np.sum(searched == Searched.MISSED)))


class Lesson(NamedTuple):
    """The starts, as offsets from each sample's own start in the coordinates that `follow` it.

    The first is at the usual peak.
    """

    offsets: np.ndarray  # (d, starts)
    follows: np.ndarray  # (d, 1)
    audit: Audit

    def starts(self, own: np.ndarray) -> np.ndarray:
        """Of shape (d, starts, replicates), from the samples' own starts."""
        return (self.follows * own)[:, None] + self.offsets[..., None]  # type: ignore[no-any-return]


lent_lesson: ContextVar[Callable[[], Lesson | None] | None] = ContextVar("lent_lesson", default=None)
"""A study's cell has a pilot of its own, so that no replicate's result depends on its neighbours."""


@contextlib.contextmanager
def following(lesson: Callable[[], Lesson | None] | None) -> Iterator[None]:
    before = lent_lesson.set(lesson)
    try:
        yield
    finally:
        lent_lesson.reset(before)


class _Candidates(NamedTuple):
    """Possible starts, one in each row."""

    offset: np.ndarray
    drop: np.ndarray  # below the maximum of its sample
    sample: np.ndarray
    is_peak: np.ndarray


def _candidates(
    seen: Sequence[Landmarks], start: np.ndarray, best: np.ndarray, rows: np.ndarray
) -> _Candidates:
    def of_spots(spots: Spot, is_peak: bool) -> _Candidates:
        lane, sample = np.nonzero(spots.value > best - _LOWEST)
        offset = spots.u[:, lane, sample] - start[:, sample]
        drop = np.maximum(best[sample] - spots.value[lane, sample], 0)
        return _Candidates(offset.T, drop, rows[sample], np.full(len(lane), is_peak))

    found = joined([of_spots(spots, spots is own.peaks) for own in seen for spots in own])
    # Several climbs of one sample end on the same peak.
    labels = np.column_stack([found.sample, np.round(found.offset, 1)])
    return rows_of(found, np.sort(np.unique(labels, axis=0, return_index=True)[1]))


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between the rows of two matrices, in the coordinate in which they differ most."""
    return abs(first[:, None] - second[None]).max(-1)


def _usual_peak(candidates: _Candidates) -> np.ndarray:
    """The middle of the largest cluster of high peaks."""
    peaks = rows_of(candidates, np.flatnonzero(candidates.is_peak))
    if not len(peaks.offset):
        return np.zeros(candidates.offset.shape[1])
    are_near = _distances(peaks.offset, peaks.offset) < _REACH
    return np.median(peaks.offset[are_near[np.argmax(are_near @ np.exp(-peaks.drop))]], axis=0)


def _covering(places: np.ndarray, weights: np.ndarray, reach: np.ndarray, most: int) -> list[int]:
    """Greedily, the places that serve the most weight of those that are not served yet."""
    serves, unserved = _distances(places, places) < reach, weights
    chosen: list[int] = []
    while unserved.any() and len(chosen) < most:
        chosen.append(int(np.argmax(serves @ unserved)))
        unserved = unserved * ~serves[chosen[-1]]
    return chosen


def _has_rival_peak(candidates: _Candidates) -> np.ndarray:
    """Whether each is one of several peaks of its sample."""
    counts = np.bincount(candidates.sample, candidates.is_peak)
    return candidates.is_peak & (counts[candidates.sample] > 1)  # type: ignore[no-any-return]


def _chosen(candidates: _Candidates, was_missed: np.ndarray, start: np.ndarray, box: Box) -> np.ndarray:
    """The usual peak, starts for the ridges and peaks far from it, and starts for rival peaks near it."""
    centre = _usual_peak(candidates)
    places = (candidates.offset - centre) / box.units(np.median(start, axis=1) + centre)
    weights = np.exp(-candidates.drop) * np.where(was_missed[candidates.sample], _HEAVY, 1)
    distance = abs(places).max(1, initial=0)

    far = np.flatnonzero((distance > _REACH) & (distance < _FURTHEST))
    far = far[np.argsort(-weights[far], kind="stable")[:_MOST_CANDIDATES]]
    reach = np.maximum(_REACH, _REACH_FAR_OUT * distance[far])
    far = far[_covering(places[far], weights[far], reach, _STARTS_FOR_EACH_PARAMETER * len(centre) - 1)]

    near = np.flatnonzero(_has_rival_peak(candidates) & (distance > _SAME_PLACE) & (distance < 2 * _REACH))
    near = near[_covering(places[near], weights[near], np.full(len(near), _RIVAL_REACH), len(centre))]
    return np.column_stack([centre, *candidates.offset[far], *candidates.offset[near]]).astype(start.dtype)


def _spread(points: np.ndarray) -> np.ndarray:
    return np.median(abs(points - np.median(points, 1, keepdims=True)), 1, keepdims=True)  # type: ignore[no-any-return]


def _following_coordinates(start: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """A sample's own start follows its unit of time, but under a heavy tail it is mostly noise."""
    return ~(_spread(peaks - start) > _NOISY * _spread(peaks))


def _audited(driver: Driver, start: np.ndarray, offsets: np.ndarray, full: Optimum) -> np.ndarray:
    """The `Searched` of samples whose full search is known."""
    quick = from_starts(driver, start[:, None] + offsets[..., None], 2)
    is_missed = (quick.code <= status.BOUNDARY) & (full.value > quick.value + _MISS)
    return choose(is_missed, np.int8(Searched.MISSED), np.int8(Searched.AUDITED))


def learn(driver: Driver, start: np.ndarray, order: int) -> tuple[Lesson, Optimum]:
    """The lesson of a batch's first samples, and the optima of as many as were searched for it."""
    count, candidates = min(driver.lanes[0], LARGEST_PILOT), []
    optima: list[Optimum] = []
    searched, first, pilot = np.zeros(count, np.int8), 0, _FIRST_PILOT
    while True:
        rows = np.arange(first, min(2 * pilot, count))
        found, seen = searched_fully(driver.of_rows(rows), start[:, rows], order)
        if not optima:
            follows = _following_coordinates(start[:, rows], found.u.T)
            anchors = follows * start
        optima.append(found)
        candidates.append(_candidates(seen, anchors[:, rows], found.value, rows))
        known, first, audited = joined(candidates), rows[-1] + 1, rows[rows >= pilot]
        if len(audited):
            taught = rows_of(known, np.flatnonzero(known.sample < pilot))
            offsets = _chosen(taught, searched == Searched.MISSED, anchors[:, :pilot], driver.box)
            full = rows_of(found, audited - rows[0])
            searched[audited] = _audited(driver.of_rows(audited), anchors[:, audited], offsets, full)
        if first == count or not (searched[audited] == Searched.MISSED).any():
            break
        pilot *= 2
    offsets = _chosen(known, searched == Searched.MISSED, anchors[:, :first], driver.box)
    return Lesson(offsets, follows, Audit.of(searched)), joined(optima)._replace(searched=searched[:first])
