"""Figures of fits with covariates: survival by group, and residuals."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from gexp_jax.assess import residuals as assessment
from gexp_jax.assess.turnbull import turnbull
from gexp_jax.data.covariates import labels_of
from gexp_jax.data.sample import Sample
from gexp_jax.data.unit_resampling import natural_strata, strata_of
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.model.regression.regression_model import rows_for
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.report.figures import canvas, fitted
from gexp_jax.report.figures.empirical import span
from gexp_jax.report.figures.observed_curves import is_right_censored_at_most

_MOST_GROUPS = 12
_MOST_UNITS = 500  # whose curves are averaged; a larger group is thinned, and a smaller one padded
_NO_SURVIVORS = 1e-12  # a survival below this is 0 but for rounding


@compiled(light=always)
def _survivals(model: Any, params: Any, rows: Array, times: Array) -> jax.Array:
    """By unit and time. `rows` are the units' rows of the design matrix."""

    def at(row: Array, time: Array) -> jax.Array:
        law, values = model._law_at(params, row)
        return jnp.exp(law.logsf(time, values))

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(rows, times)


def _subsample(sample: Sample, is_chosen: np.ndarray) -> Sample:
    ends = np.cumsum([len(rows.time) for rows in sample.rows.values()])[:-1]
    masks = np.split(is_chosen, ends)
    chosen = {kind: rows.take(mask) for (kind, rows), mask in zip(sample.rows.items(), masks)}
    return Sample.of_rows(chosen).trimmed()


def _grouping_covariates(fit: Fit, by: str | Sequence[str] | None) -> Sequence[str]:
    if isinstance(by, str):
        return [by]
    if by is not None:
        return by
    likelihood: Any = fit._observed
    names = natural_strata(fit.data, likelihood.design_columns, likelihood.factor_columns)
    if strata_of(fit.data, names).max() >= _MOST_GROUPS:
        return names[:1]
    return names


def _mean_survival(
    fit: Fit, rows: np.ndarray, counts: np.ndarray, times: np.ndarray, start: float
) -> np.ndarray:
    """The mean of these units' fitted curves, each conditional on survival to `start`."""
    kept = canvas.thinned(len(rows), _MOST_UNITS)
    padded = np.resize(rows[kept], (_MOST_UNITS, rows.shape[1]))  # one shape, so one compilation
    params = {**fit.model.fixed, **fit.params}
    # The first time is the start. Without truncation it is not used, and any valid time will do.
    first_time = start if start else 1.0
    curves = np.asarray(_survivals(fit.model, params, padded, np.append(first_time, times)))[: len(kept)]
    at_start, curves = curves[:, :1], curves[:, 1:]
    if start:
        curves = curves / at_start
    mean = counts[kept] @ curves / counts[kept].sum()
    return np.where(times >= start, mean, np.nan)


def survival_by_group(fit: Any, by: str | Sequence[str] | None, until: float | None, ax: Axes | None) -> Axes:
    """The mean fitted curve of each group, over the group's own empirical curve."""
    fitted.require_single(fit, Fit, "with by= one fit of a regression, or of groups")
    sample = fit.data
    names = _grouping_covariates(fit, by)
    groups = strata_of(sample, names)
    if groups.max() >= _MOST_GROUPS:
        raise SpecificationError(
            f"That is {groups.max() + 1} groups, and {_MOST_GROUPS} can be told apart: choose covariates "
            "with by=."
        )
    ax = canvas.axes(ax)
    covariates, counts = sample._columns(), sample.table()["count"]
    rows = rows_for(fit.model, covariates, groups.shape)
    if not until:
        until = 1.04 * span(sample)[1]
    times = np.linspace(0, until, 201)[1:]

    for group in range(groups.max() + 1):
        units = np.flatnonzero(groups == group)
        observed = _subsample(sample, groups == group)
        start, _ = span(observed)
        mean = _mean_survival(fit, rows[units], counts[units], times, start)
        label = ", ".join(f"{name} = {labels_of(covariates[name])[units[0]]}" for name in names)
        colour = fitted.draw(ax, label or "all units", str(fit.status), times, mean)
        ax.plot(*turnbull(observed).corners(), color=colour or canvas.INK, linewidth=0.8, alpha=0.8)
    estimator = "Kaplan-Meier" if is_right_censored_at_most(sample) else "Turnbull"
    canvas.remark(ax, estimator, color=canvas.GREY, linestyle="-", linewidth=0.8)
    ax.set(xlim=(0, times[-1]), ylim=(0, 1.03))
    return canvas.finish(ax, "Time", "Survival")


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The cumulative hazard of a fit's Cox-Snell residuals. Under the right model it follows the diagonal.

    Parameters
    ----------
    fit : Fit
        The fit of a family or of a regression.
    ax : matplotlib Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> fit = gx.mle(gx.regression(gx.Weibull, lam="temp"), gx.datasets.load("motorettes"))
    >>> gx.plots.residuals(fit).get_xlabel()
    'Cox-Snell residual'
    """
    times, survival = turnbull(assessment.residuals(fit)).corners()
    ax = canvas.axes(ax)
    seen = survival > _NO_SURVIVORS
    fitted.draw(ax, fit.model.name, str(fit.status), times[seen], -np.log(survival[seen]))
    ax.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.7)
    return canvas.finish(ax, "Cox-Snell residual", "Its cumulative hazard")
