"""What is remembered of a cell's replicates. Its size does not grow with their number."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gexp_jax.numerics.arrays import Array
from gexp_jax.status import Status
from gexp_jax.studies.design.estimators import Estimator
from gexp_jax.studies.summary.block_sums import Truths, block_sums
from gexp_jax.studies.summary.scoring import Scoring
from gexp_jax.studies.summary.streaming import Moments

HEAD = 2**17
"""Medians and other robust summaries are computed exactly, from the replicates whose index is below this."""


class EarlyReplicates(NamedTuple):
    """Estimates from the replicates below `HEAD`. `errors` is empty if the true value is not known."""

    values: np.ndarray
    errors: np.ndarray


@dataclass
class Tally:
    """The running summaries of one estimator, or of one pair of them."""

    series: dict[str, Moments]
    statuses: np.ndarray = field(default_factory=lambda: np.zeros(len(Status), np.int64))
    head: list[EarlyReplicates] = field(default_factory=list)
    lowest: float = np.inf  # of the errors, or of the values if the true value is not known
    highest: float = -np.inf

    def add(self, later: "Tally") -> None:
        self.series = {name: moments.merged(later.series[name]) for name, moments in self.series.items()}
        self.statuses += later.statuses
        self.head += later.head
        self.lowest = min(self.lowest, later.lowest)
        self.highest = max(self.highest, later.highest)


Tallies = dict[Estimator | tuple[Estimator, Estimator], Tally]


def _known_truths(
    scoring: Scoring, columns: Mapping[str, Array], true_values: Mapping[str, float | None]
) -> Truths:
    truths = {}
    for target in scoring.losses:
        truth = np.asarray(columns.get(f"truth|{target}", true_values.get(target)), float)
        if not np.isnan(truth).all():
            truths[target] = truth
    return truths


def _early_replicates(
    scoring: Scoring, estimator: Estimator, columns: Mapping[str, Array], truths: Truths, count: int
) -> EarlyReplicates:
    """Of the first `count` replicates of a block, those that the table uses."""
    values = np.asarray(columns[f"{estimator.column}|value"])[:count]
    is_used = scoring.uses(values, np.asarray(columns[f"{estimator.column}|status"])[:count])
    if estimator.target not in truths:
        return EarlyReplicates(values[is_used], np.empty(0))
    truth = np.broadcast_to(truths[estimator.target], columns["replicate"].shape)[:count]
    return EarlyReplicates(values[is_used], (values - truth)[is_used])


def tally(scoring: Scoring, columns: Mapping[str, Array], true_values: Mapping[str, float | None]) -> Tallies:
    """The tallies of one block of replicates."""
    truths = _known_truths(scoring, columns, true_values)
    early = HEAD - int(columns["replicate"][0])
    tallies: Tallies = {}
    with np.errstate(all="ignore"):
        sums = block_sums(scoring, columns, truths)
        for estimator, found in zip(scoring.estimators, sums.of_estimators):
            tallies[estimator] = Tally(
                found.series,
                np.array(found.statuses),
                lowest=float(found.lowest),
                highest=float(found.highest),
            )
            if early > 0:
                tallies[estimator].head.append(_early_replicates(scoring, estimator, columns, truths, early))
    for pair, series in zip(scoring.pairs, sums.of_pairs):
        tallies[pair] = Tally(series)
    return tallies


def accumulate(total: Tallies, later: Tallies) -> Tallies:
    """Adds a later block's tallies to the total so far, which is changed in place."""
    if not total:
        return later
    with np.errstate(all="ignore"):
        for key in total:
            total[key].add(later[key])
    return total
