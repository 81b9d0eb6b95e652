"""The moments of one block's estimates, errors and intervals. They are summed wherever the block is."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.model.losses import Loss
from gexp_jax.numerics.arrays import Array, Codes, Flags, Values
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.pytree import array_module, host
from gexp_jax.status import Status
from gexp_jax.studies.design.estimators import Estimator
from gexp_jax.studies.summary.scoring import Scoring
from gexp_jax.studies.summary.streaming import Moments

Truths = Mapping[str, Array]
"""For the targets whose true value is known: that value in each replicate, or one number for all."""

Series = dict[str, Moments]


class EstimatorSums(NamedTuple):
    series: Series
    statuses: Codes  # how many replicates have each
    lowest: Values  # of the errors, or of the values if the true value is not known
    highest: Values


class BlockSums(NamedTuple):
    """In the order of the scoring's `estimators`, and of its `pairs`."""

    of_estimators: list[EstimatorSums]
    of_pairs: list[Series]


def _interval_series(fields: Mapping[str, Array], truth: Array | None, is_used: Flags) -> Series:
    xp, series = array_module(fields), {}
    if "stderr" in fields:
        series["variance"] = Moments.of(fields["stderr"] ** 2, is_used & xp.isfinite(fields["stderr"]))
    if "lower" in fields:
        lower, upper = fields["lower"], fields["upper"]
        has_interval = is_used & (lower <= upper)
        series["length"] = Moments.of(upper - lower, has_interval)
        if truth is not None:
            series["coverage"] = Moments.of(((lower <= truth) & (truth <= upper)).astype(float), has_interval)
    return series


def _accuracy_series(
    values: Values, truth: Array, is_used: Flags, losses: Mapping[str, Loss | None]
) -> Series:
    errors, relative = values - truth, values / truth
    measures = {"squared": errors**2, "relative": relative, "relative_squared": (relative - 1) ** 2}
    for label, loss in losses.items():
        if loss is not None:
            measures[f"risk|{label}"] = array_module(values).asarray(loss.penalty(values, truth), float)
    series = {name: Moments.of(measure, is_used) for name, measure in measures.items()}
    return {**series, "error": Moments.of(errors, is_used, higher=True)}


def _status_counts(codes: Codes) -> Codes:
    if isinstance(codes, np.ndarray):
        return np.bincount(codes, minlength=len(Status))
    return jnp.bincount(codes, length=len(Status))


def _sums_of_estimator(
    fields: Mapping[str, Array], truth: Array | None, is_used: Flags, losses: Mapping[str, Loss | None]
) -> EstimatorSums:
    xp, values = array_module(fields), fields["value"]
    series = _interval_series(fields, truth, is_used)
    series["value"] = Moments.of(values, is_used, higher=truth is None)
    spread = values
    if truth is not None:
        series |= _accuracy_series(values, truth, is_used, losses)
        spread = values - truth
    lowest = xp.where(is_used, spread, np.inf).min()
    highest = xp.where(is_used, spread, -np.inf).max()
    return EstimatorSums(series, _status_counts(fields["status"]), lowest, highest)


def _sums_of_pair(
    values: Values, baseline: Values, truth: Array | None, is_used: Flags, loss: Loss | None
) -> Series:
    differences = {"mean": values - baseline}
    if truth is not None:
        differences["mse"] = (values - truth) ** 2 - (baseline - truth) ** 2
    if truth is not None and loss is not None:
        risk = loss.penalty(values, truth) - loss.penalty(baseline, truth)
        differences["risk"] = array_module(values).asarray(risk, float)
    return {name: Moments.of(difference, is_used) for name, difference in differences.items()}


def _fields_of(estimator: Estimator, columns: Mapping[str, Array]) -> dict[str, Array]:
    stored = {name: f"{estimator.column}|{name}" for name in ("value", "status", "stderr", "lower", "upper")}
    return {name: columns[column] for name, column in stored.items() if column in columns}


def _sums(columns: Mapping[str, Array], truths: Truths, *, scoring: Scoring) -> BlockSums:
    values, is_used = {}, {}
    sums = BlockSums([], [])
    for estimator in scoring.estimators:
        fields, target = _fields_of(estimator, columns), estimator.target
        values[estimator] = fields["value"]
        is_used[estimator] = scoring.uses(fields["value"], fields["status"])
        sums.of_estimators.append(
            _sums_of_estimator(fields, truths.get(target), is_used[estimator], scoring.losses[target])
        )
    for estimator, baseline in scoring.pairs:
        are_used = is_used[estimator] & is_used[baseline]
        truth, loss = truths.get(estimator.target), scoring.loss_of(estimator, baseline)
        sums.of_pairs.append(_sums_of_pair(values[estimator], values[baseline], truth, are_used, loss))
    return sums


_sums_on_device = compiled("scoring", moderate=always)(_sums)


def block_sums(scoring: Scoring, columns: Mapping[str, Array], truths: Truths) -> BlockSums:
    """Estimates that are on an accelerator are summed there, and only the sums come back."""
    estimates = {name: values for name, values in columns.items() if name != "replicate"}
    if all(isinstance(values, jax.Array) for name, values in estimates.items() if name.endswith("|value")):
        return host(_sums_on_device(estimates, truths, scoring=scoring))
    return _sums(host(estimates), truths, scoring=scoring)
