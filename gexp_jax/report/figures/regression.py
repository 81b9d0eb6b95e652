"""Figures of fits with covariates: survival by group, and residuals."""

from collections.abc import Sequence
from typing import Any

import jax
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
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.pytree import Array
from gexp_jax.report.figures import canvas, fitted
from gexp_jax.report.figures.empirical import span

_MOST_GROUPS, _MOST_UNITS = 12, 500


@compiled(light=always)
def _survivals(model: Any, params: Any, rows: Array, times: Array) -> Array:
    def at(row: Array, time: Array) -> Array:
        law, own = model._law_at(params, row)
        return jax.numpy.exp(law.logsf(time, own))

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(rows, times)


def _part(sample: Sample, chosen: np.ndarray) -> Sample:
    ends = np.cumsum([len(rows.time) for rows in sample.rows.values()])[:-1]
    return Sample.of_rows(
        {kind: rows.take(own) for (kind, rows), own in zip(sample.rows.items(), np.split(chosen, ends))}
    ).trimmed()


def survival_by_group(fit: Any, by: str | Sequence[str] | None, until: float | None, ax: Axes | None) -> Axes:
    fitted.require_single(fit, Fit, "with by= one fit of a regression, or of groups")
    likelihood: Any = fit._observed
    sample, model = fit.data, fit.model
    names = (
        natural_strata(sample, likelihood.design_columns, likelihood._factors)
        if by is None
        else [by]
        if isinstance(by, str)
        else by
    )
    groups, table, counts = strata_of(sample, names), sample._columns(), sample.table()["count"]
    if by is None and groups.max() >= _MOST_GROUPS:
        groups = strata_of(sample, names := names[:1])
    if groups.max() >= _MOST_GROUPS:
        raise SpecificationError(
            f"That is {groups.max() + 1} groups, and {_MOST_GROUPS} can be told apart: choose covariates "
            "with by=."
        )
    ax, rows = canvas.axes(ax), rows_for(model, table, groups.shape)
    times = np.linspace(0, until or 1.04 * span(sample)[1], 201)[1:]
    for group in range(groups.max() + 1):
        own = np.flatnonzero(groups == group)
        some, part = own[canvas.thinned(len(own), _MOST_UNITS)], _part(sample, groups == group)
        start = span(part)[0]
        curves = np.asarray(
            _survivals(
                model,
                {**model.fixed, **fit.params},
                np.resize(rows[some], (_MOST_UNITS, rows.shape[1])),
                np.append(start or 1.0, times),
            )
        )[: len(some)]
        mean = counts[some] @ (curves[:, 1:] / (curves[:, :1] if start else 1)) / counts[some].sum()
        label = ", ".join(f"{name} = {labels_of(table[name])[own[0]]}" for name in names) or "all units"
        colour = fitted.draw(ax, label, str(fit.status), times, np.where(times >= start, mean, np.nan))
        ax.plot(*turnbull(part).corners(), color=colour or canvas.INK, linewidth=0.8, alpha=0.8)
    is_plain = set(sample.rows) <= {"exact", "right"}
    canvas.remark(
        ax, "Kaplan-Meier" if is_plain else "Turnbull", color=canvas.GREY, linestyle="-", linewidth=0.8
    )
    ax.set(xlim=(0, times[-1]), ylim=(0, 1.03))
    return canvas.finish(ax, "Time", "Survival")


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The cumulative hazard of a fit's Cox-Snell residuals. Under the right model it follows the diagonal.

    Parameters
    ----------
    fit : Fit
        Of a family or a regression.
    ax : matplotlib Axes, optional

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
    ax, seen = canvas.axes(ax), survival > 1e-12
    fitted.draw(ax, fit.model.name, str(fit.status), times[seen], -np.log(survival[seen]))
    ax.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.7)
    return canvas.finish(ax, "Cox-Snell residual", "Its cumulative hazard")
