"""Performance measures with their Monte Carlo standard errors, after Morris, White and Crowther (2019)."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gexp_jax import status
from gexp_jax.status import Status
from gexp_jax.studies.design.estimators import Estimator
from gexp_jax.studies.summary.scoring import Scoring
from gexp_jax.studies.summary.streaming import Moments, median_with_mcse
from gexp_jax.studies.summary.tally import Tallies, Tally


class Measured(NamedTuple):
    value: float = math.nan
    mcse: float = math.nan


_NORMAL_MAD = 0.6744897501960817  # the median absolute deviation of a standard normal law
# For a normal estimator the furthest 1% of replicates hold 8% of the squared deviations.
_DOMINANT_SHARE = 0.25
# In a small study one replicate easily holds that much. It must then also weigh as much as this many others.
_DOMINANT_WEIGHT = 12


def _mean(moments: Moments | None) -> Measured:
    if moments is None:
        return Measured()
    return Measured(float(moments.mean), moments.mean_mcse)


def _root_mean(moments: Moments | None) -> Measured:
    mean, mcse = _mean(moments)
    if mean == 0:
        return Measured(0.0, mcse)
    root = math.sqrt(mean)
    return Measured(root, mcse / (2 * root))  # by the delta method


def _median(values: np.ndarray) -> Measured:
    return Measured(*median_with_mcse(values))


def _tail_share(deviations: np.ndarray, tally: Tally, moments: Moments, centre: float) -> float:
    """How much of the sum of squared deviations from `centre` is due to a few replicates.

    It is the larger of two shares: that of the furthest 1% of the early replicates, whose `deviations` are
    given, and that of the furthest replicate of all.
    """
    if len(deviations) == 0 or not deviations.max() > 0:
        return math.nan
    squares = np.sort((deviations / deviations.max()) ** 2)
    of_furthest_percent = squares[-math.ceil(len(squares) / 100) :].sum() / squares.sum()
    furthest = np.max(np.abs(np.array([tally.lowest, tally.highest]) - centre))
    of_furthest = furthest**2 / (moments.second + moments.size * (np.float64(moments.mean) - centre) ** 2)
    if not np.isfinite(of_furthest):  # its square overflows
        of_furthest = 1.0
    return float(max(of_furthest_percent, of_furthest))


def _measures(tally: Tally, loss: str | None) -> tuple[dict[str, Measured], float]:
    """The measures by name, and the `_tail_share`."""
    series = tally.series
    values = np.concatenate([np.empty(0), *(early.values for early in tally.head)])
    errors = np.concatenate([np.empty(0), *(early.errors for early in tally.head)])
    median, median_bias = _median(values), _median(errors)
    # The spread is that of the errors if the truth is known, since the truth may differ between replicates.
    if "error" in series:
        spread, centre = series["error"], median_bias.value
        deviations = np.abs(errors - centre)
    else:
        spread, centre = series["value"], median.value
        deviations = np.abs(values - centre)
    mad = _median(deviations)
    measures = {
        "mean": _mean(series["value"]),
        "relative_mean": _mean(series.get("relative")),
        "bias": _mean(series.get("error")),
        "empirical_se": Measured(spread.sd, spread.sd_mcse),
        "model_se": _root_mean(series.get("variance")),
        "mse": _mean(series.get("squared")),
        "rmse": _root_mean(series.get("squared")),
        "relative_rmse": _root_mean(series.get("relative_squared")),
        "risk": _mean(series.get(f"risk|{loss}")),
        "coverage": _mean(series.get("coverage")),
        "length": _mean(series.get("length")),
        "median": median,
        "median_bias": median_bias,
        "median_abs_error": _median(np.abs(errors)),
        "robust_se": Measured(mad.value / _NORMAL_MAD, mad.mcse / _NORMAL_MAD),
    }
    return measures, _tail_share(deviations, tally, spread, centre)


def _with_mcse_keys(measures: Mapping[str, Measured]) -> dict[str, float]:
    entries = {}
    for name, measured in measures.items():
        entries[name] = measured.value
        entries[f"{name}_mcse"] = measured.mcse
    return entries


def _row(estimator: Estimator, tally: Tally, scoring: Scoring) -> dict[str, Any]:
    measures, tail_share = _measures(tally, estimator.loss)
    total = int(tally.statuses.sum())
    succeeded = int(tally.statuses[: status.BOUNDARY + 1].sum())
    used = tally.series["value"].size
    risks = {label: _mean(tally.series.get(f"risk|{label}")) for label in scoring.losses[estimator.target]}
    flags = []
    if tail_share > max(_DOMINANT_SHARE, _DOMINANT_WEIGHT / max(used, 1)):
        flags.append("outlier_dominated")
    return {
        "replicates": total,
        "used": used,
        "failed": total - used,
        "kept": max(used - succeeded, 0),
        "statuses": {s.value: int(count) for s, count in zip(Status, tally.statuses) if count},
        "flags": flags,
        **_with_mcse_keys(measures),
        "risks": {label: risk.value for label, risk in risks.items()},
        "risks_mcse": {label: risk.mcse for label, risk in risks.items()},
        "intervals": tally.series.get("length", Moments()).size,
        "tail_share": tail_share,
    }


def _difference(baseline: Estimator, tally: Tally) -> dict[str, Any]:
    measures = {f"{name}_difference": _mean(tally.series.get(name)) for name in ("mean", "mse", "risk")}
    return {
        "baseline_method": baseline.method,
        "baseline_prior": baseline.prior,
        "baseline_loss": baseline.loss,
        "used": tally.series["mean"].size,
        **_with_mcse_keys(measures),
    }


def summarise(
    scoring: Scoring, tallies: Tallies, place: Mapping[str, Any], true_values: Mapping[str, float | None]
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """A cell's rows and its paired differences. `place` holds the keys that say which cell it is."""
    with np.errstate(all="ignore"):
        rows = [
            {**place, **e._asdict(), "true_value": true_values.get(e.target), **_row(e, tallies[e], scoring)}
            for e in scoring.estimators
        ]
    differences = [
        {**place, **e._asdict(), **_difference(baseline, tallies[e, baseline])}
        for e, baseline in scoring.pairs
    ]
    return rows, differences


def with_findings(
    row: Mapping[str, Any], checked: int, findings: Mapping[str, Mapping[str, int]]
) -> dict[str, Any]:
    """A row with the result of the check that its Bayes estimate exists. Other estimates are not checked."""
    if row["prior"] is None:
        checked = 0
    counts = findings.get(f"{row['prior']}|{row['target']}|{row['loss']}", {})  # by status
    return {**row, "flags": [*row["flags"], *counts], "checked": checked, "nonexistent": sum(counts.values())}


# For a normal estimator the furthest 1% of replicates hold 8% of the squared deviations.
