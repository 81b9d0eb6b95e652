"""Chooses a few starts among the peaks and the ridges that the full searches of a pilot have seen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gexp_jax.inference.maximum.full_search import Landmarks
from gexp_jax.inference.maximum.per_replicate import joined, rows_of
from gexp_jax.numerics.solvers.box import Box
from gexp_jax.numerics.solvers.walks import Spot

_LOWEST = 5.0  # a landmark that lies further below its sample's maximum is of no use
_FURTHEST = 40.0  # in units from the usual peak; a climb from further out fails in any other sample
_MOST_CANDIDATES = 600
_REACH = 1.5  # in units: a start serves the landmarks so near to it
_REACH_FAR_OUT = 0.4  # or within this share of its distance from the usual peak
_STARTS_FOR_EACH_PARAMETER = 3  # not counting one more for rival peaks
_SAME_PLACE = 0.3  # in units
_RIVAL_REACH = 0.8  # in units: two peaks of one sample can lie far closer than `_REACH`
_HEAVY = 100.0  # the weight of the landmarks of a sample that was missed


class Candidates(NamedTuple):
    """Possible starts."""

    offset: Float[np.ndarray, "candidates d"]  # from its sample's anchor
    drop: Float[np.ndarray, " candidates"]  # below the maximum of its sample
    sample: Int[np.ndarray, " candidates"]
    is_peak: Bool[np.ndarray, " candidates"]


def most_starts(dimension: int) -> int:
    return (_STARTS_FOR_EACH_PARAMETER + 1) * dimension


def candidates_from(
    landmarks: Sequence[Landmarks], anchors: np.ndarray, maxima: np.ndarray, rows: np.ndarray
) -> Candidates:
    """The high landmarks of these rows of a batch."""

    def of_spots(spots: Spot, is_peak: bool) -> Candidates:
        lane, sample = np.nonzero(spots.value > maxima - _LOWEST)
        offset = np.asarray(spots.u[:, lane, sample] - anchors[:, sample])
        drop = np.maximum(maxima[sample] - spots.value[lane, sample], 0)
        return Candidates(offset.T, drop, rows[sample], np.full(len(lane), is_peak))

    parts = []
    for cycle in landmarks:
        parts += [of_spots(cycle.peaks, is_peak=True), of_spots(cycle.milestones, is_peak=False)]
    found = joined(parts)
    # Several climbs of one sample end on the same peak.
    labels = np.column_stack([found.sample, np.round(found.offset, 1)])
    first_of_each = np.unique(labels, axis=0, return_index=True)[1]
    return rows_of(found, np.sort(first_of_each))


def _distances(places: np.ndarray) -> np.ndarray:
    """Between the rows of a matrix, in the coordinate in which they differ most."""
    distances = np.zeros((len(places), len(places)))
    for coordinate in places.T:
        distances = np.maximum(distances, abs(coordinate[:, None] - coordinate))
    return distances


def _usual_peak(candidates: Candidates) -> np.ndarray:
    """The middle of the largest cluster of high peaks."""
    peaks = rows_of(candidates, candidates.is_peak)
    if not len(peaks.offset):
        return np.zeros(candidates.offset.shape[1])
    are_near = _distances(peaks.offset) < _REACH
    cluster = are_near[np.argmax(are_near @ np.exp(-peaks.drop))]
    return np.median(peaks.offset[cluster], axis=0)


def _covering(places: np.ndarray, weights: np.ndarray, reach: np.ndarray | float, most: int) -> list[int]:
    """Greedily, the places that serve the most weight of those that are not served yet."""
    serves, unserved = _distances(places) < reach, weights
    chosen: list[int] = []
    while unserved.any() and len(chosen) < most:
        chosen.append(int(np.argmax(serves @ unserved)))
        unserved = unserved * ~serves[chosen[-1]]
    return chosen


def _has_rival_peak(candidates: Candidates) -> np.ndarray:
    """Whether each is one of several peaks of its sample."""
    peaks_of_sample = np.bincount(candidates.sample, candidates.is_peak)
    return candidates.is_peak & (peaks_of_sample[candidates.sample] > 1)


def chosen_offsets(
    candidates: Candidates, was_missed: np.ndarray, anchors: np.ndarray, box: Box
) -> Float[np.ndarray, "d starts"]:
    """The usual peak, starts for the ridges and peaks far from it, and starts for rival peaks near it."""
    usual, d = _usual_peak(candidates), box.dimension
    places = np.asarray((candidates.offset - usual) / box.units(np.median(anchors, axis=1) + usual))
    weights = np.exp(-candidates.drop) * np.where(was_missed[candidates.sample], _HEAVY, 1)
    distance = abs(places).max(1, initial=0)

    far = np.flatnonzero((distance > _REACH) & (distance < _FURTHEST))
    far = far[np.argsort(-weights[far], kind="stable")[:_MOST_CANDIDATES]]
    reach = np.maximum(_REACH, _REACH_FAR_OUT * distance[far])
    far = far[_covering(places[far], weights[far], reach, _STARTS_FOR_EACH_PARAMETER * d - 1)]

    near = np.flatnonzero(_has_rival_peak(candidates) & (distance > _SAME_PLACE) & (distance < 2 * _REACH))
    near = near[_covering(places[near], weights[near], _RIVAL_REACH, d)]
    return np.column_stack([usual, *candidates.offset[far], *candidates.offset[near]]).astype(anchors.dtype)
