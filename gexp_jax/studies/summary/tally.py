"""What is remembered of a cell's replicates. Its size does not grow with their number."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gexp_jax import status
from gexp_jax.model.losses import Loss
from gexp_jax.status import Status
from gexp_jax.studies.design.estimators import Estimator
from gexp_jax.studies.summary.streaming import Moments

HEAD = 2**17
"""Medians and other robust summaries are computed exactly, from the replicates whose index is below this."""


@dataclass(frozen=True)
class Scoring:
    """How stored estimates become a table."""

    estimators: Sequence[Estimator]
    losses: Mapping[str, Mapping[str, Loss | None]]  # by target; None for a user's loss in a loaded run
    keep: Sequence[str]

    @functools.cached_property
    def _first_prior(self) -> str | None:
        return next((e.prior for e in self.estimators if e.prior is not None), None)

    def _are_compared(self, estimator: Estimator, baseline: Estimator) -> bool:
        if estimator.method != baseline.method:
            if estimator.prior is None or baseline.prior is None:
                return True
            return estimator.prior == baseline.prior and estimator.loss == baseline.loss
        if estimator.prior != baseline.prior:
            return estimator.loss == baseline.loss and baseline.prior == self._first_prior
        first_loss = next(iter(self.losses[baseline.target]))
        return baseline.loss == first_loss

    @functools.cached_property
    def pairs(self) -> list[tuple[Estimator, Estimator]]:
        """The (estimator, baseline) pairs whose differences are reported.

        They differ in one respect only. Each method is compared with every earlier one, each prior with the
        first prior, and each loss with the first loss.
        """
        pairs = []
        for target in self.losses:
            of_target = [e for e in self.estimators if e.target == target]
            for baseline, estimator in itertools.combinations(of_target, 2):
                if self._are_compared(estimator, baseline):
                    pairs.append((estimator, baseline))
        return pairs

    def loss_of(self, estimator: Estimator, baseline: Estimator) -> Loss | None:
        """The loss under which a pair's risks are compared. Two classical estimators have none."""
        for label in (estimator.loss, baseline.loss):
            if label is not None:
                return self.losses[estimator.target].get(label)
        return None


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


def _selected(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The entries under the mask. A single number stands for all replicates, and stays as it is."""
    if array.ndim == 0 or mask.all():
        return array
    return array[mask]


def _truth(
    target: str, columns: Mapping[str, np.ndarray], true_values: Mapping[str, float | None]
) -> np.ndarray | None:
    """The true value in each replicate, or one number for all. None if it is not known."""
    truth = columns.get(f"truth|{target}", np.array(true_values.get(target), float))
    if np.isnan(truth).all():
        return None
    return truth


def _interval_series(fields: Mapping[str, np.ndarray], truth: np.ndarray | None) -> dict[str, np.ndarray]:
    series = {}
    if "stderr" in fields:
        series["variance"] = _selected(fields["stderr"], np.isfinite(fields["stderr"])) ** 2
    if "lower" in fields:
        has_interval = fields["lower"] <= fields["upper"]
        lower = _selected(fields["lower"], has_interval)
        upper = _selected(fields["upper"], has_interval)
        series["length"] = upper - lower
        if truth is not None:
            truth = _selected(truth, has_interval)
            series["coverage"] = ((lower <= truth) & (truth <= upper)).astype(float)
    return series


def _accuracy_series(
    values: np.ndarray, errors: np.ndarray, truth: np.ndarray, losses: Mapping[str, Loss | None]
) -> dict[str, np.ndarray]:
    relative = values / truth
    series = {"squared": errors**2, "relative": relative, "relative_squared": (relative - 1) ** 2}
    for label, loss in losses.items():
        if loss is not None:
            series[f"risk|{label}"] = np.asarray(loss.penalty(values, truth), float)
    return series


def _tally_of_estimator(
    fields: Mapping[str, np.ndarray],
    truth: np.ndarray | None,
    used: np.ndarray,
    losses: Mapping[str, Loss | None],
    first_replicate: int,
) -> Tally:
    statuses = np.bincount(fields["status"], minlength=len(Status))
    fields = {name: _selected(column, used) for name, column in fields.items()}
    values = fields["value"]
    if truth is None:
        errors, spread = np.empty(0), values
        series = _interval_series(fields, None)
        moments = {"value": Moments.of(values, higher=True)}
    else:
        truth = _selected(truth, used)
        errors = spread = values - truth
        series = _interval_series(fields, truth) | _accuracy_series(values, errors, truth, losses)
        moments = {"value": Moments.of(values), "error": Moments.of(errors, higher=True)}
    moments |= {name: Moments.of(column) for name, column in series.items()}

    found = Tally(moments, statuses, lowest=spread.min(initial=np.inf), highest=spread.max(initial=-np.inf))
    early = np.count_nonzero(used[: max(HEAD - first_replicate, 0)])
    if early:
        found.head.append(EarlyReplicates(values[:early].copy(), errors[:early].copy()))
    return found


def _tally_of_pair(
    values: np.ndarray, baseline: np.ndarray, truth: np.ndarray | None, used: np.ndarray, loss: Loss | None
) -> Tally:
    values, baseline = _selected(values, used), _selected(baseline, used)
    series = {"mean": values - baseline}
    if truth is not None:
        truth = _selected(truth, used)
        series["mse"] = (values - truth) ** 2 - (baseline - truth) ** 2
        if loss is not None:
            series["risk"] = np.asarray(loss.penalty(values, truth) - loss.penalty(baseline, truth), float)
    return Tally({name: Moments.of(column) for name, column in series.items()})


def _fields_of(estimator: Estimator, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    stored = {name: f"{estimator.column}|{name}" for name in ("value", "status", "stderr", "lower", "upper")}
    return {name: columns[column] for name, column in stored.items() if column in columns}


def tally(
    scoring: Scoring, columns: Mapping[str, np.ndarray], true_values: Mapping[str, float | None]
) -> Tallies:
    """The tallies of one block of replicates."""
    is_accepted = np.array([s.code <= status.BOUNDARY or s in scoring.keep for s in Status])
    first_replicate = int(columns["replicate"][0])
    truths = {target: _truth(target, columns, true_values) for target in scoring.losses}
    tallies: Tallies = {}
    values, used = {}, {}
    with np.errstate(all="ignore"):
        for e in scoring.estimators:
            fields = _fields_of(e, columns)
            values[e] = fields["value"]
            used[e] = is_accepted[fields["status"]] & np.isfinite(values[e])
            losses = scoring.losses[e.target]
            tallies[e] = _tally_of_estimator(fields, truths[e.target], used[e], losses, first_replicate)
        for e, baseline in scoring.pairs:
            both_used = used[e] & used[baseline]
            loss = scoring.loss_of(e, baseline)
            tallies[e, baseline] = _tally_of_pair(
                values[e], values[baseline], truths[e.target], both_used, loss
            )
    return tallies


def accumulate(total: Tallies, later: Tallies) -> Tallies:
    """Adds a later block's tallies to the total so far, which is changed in place."""
    if not total:
        return later
    with np.errstate(all="ignore"):
        for key in total:
            total[key].add(later[key])
    return total
