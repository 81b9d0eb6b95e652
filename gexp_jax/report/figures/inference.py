"""One quantity at a time: its profile likelihood, its marginal posteriors and its trace."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gexp_jax.errors import SpecificationError
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.bayes.sampling.chains import ChainPosterior
from gexp_jax.inference.bayes.sampling.draws import SampledPosterior
from gexp_jax.inference.frequentist.profile import profile as profile_of
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.model.targets.target import Target, TargetLike
from gexp_jax.report.figures import canvas, fitted
from gexp_jax.report.tables.number_formats import percent
from gexp_jax.status import Status, silencing

_POINTS, _BINS = 120, 40
_LOG_AXIS_FROM = 100  # values that differ by such a ratio are drawn on a log scale
_HAS_DENSITY = (Status.OK, Status.NOT_CONVERGED)


def profile(
    fit: Fit, parameter: str, *, level: float = 0.95, values: Any = None, ax: Axes | None = None
) -> Axes:
    """The profile log-likelihood of a parameter, with the cut-off and the ends of its interval.

    Parameters
    ----------
    fit : Fit
    parameter : str
    level : float
        The level of the interval.
    values : array, optional
        The values of the parameter at which the profile is computed. By default they span the interval.
    ax : matplotlib Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> fit = gx.mle(gx.GE, gx.datasets.load("ball-bearings"))
    >>> gx.plots.profile(fit, "alpha").get_xlabel()
    'α'
    """
    fitted.require_single(fit, Fit, "the result of gx.mle")
    with silencing():
        found = profile_of(fit, parameter, level=level, values=values)
    ax = canvas.axes(ax)
    labels = canvas.symbol(parameter), "Profile log-likelihood"
    order = np.argsort(found.values)
    x, y = found.values[order], found.loglik[order]
    if not np.isfinite(y).any():
        return canvas.blank(ax, f"No profile: {fit.status}. {fit.message}", *labels)

    colour = fitted.draw(ax, fit.model.name, str(fit.status), x, y)
    spans_decades = x[0] > 0 and x[-1] > _LOG_AXIS_FROM * x[0]
    if spans_decades and not fit.likelihood.space[parameter].is_bounded:
        ax.set_xscale("log")
    interval = found.interval
    if interval.usable:
        cut = float(found.maximum) - NormalDist().inv_cdf((1 + float(level)) / 2) ** 2 / 2
        text = f"{percent(level)} interval: {float(interval.lower):.4g} to {float(interval.upper):.4g}"
        ax.axhline(cut, color=canvas.GREY, linewidth=0.8, label=canvas.literal(text))
        crossings = [end for end in (interval.lower, interval.upper) if x[0] < end < x[-1]]
        ax.plot(crossings, [cut] * len(crossings), "|", color=canvas.INK, markersize=10)
        text = f"maximum at {float(interval.value):.4g}"
        ax.plot(interval.value, found.maximum, "o", color=colour, ms=5, label=text)
    elif fit.status in fitted.USABLE:
        canvas.remark(ax, f"interval {interval.status}")
    ax.ticklabel_format(axis="y", useOffset=False)
    return canvas.finish(ax, *labels)


def _default_limits(posteriors: Sequence[Posterior], target: Target) -> tuple[float, float] | None:
    """A range that holds the bulk of every posterior. None if no posterior has an interval."""
    with silencing():
        intervals = [p.interval(target, 0.98) for p in posteriors if p.status in _HAS_DENSITY]
    ends = [float(end) for found in intervals for end in (found.lower, found.upper) if np.isfinite(end)]
    if not ends or min(ends) == max(ends):
        return None
    margin = 0.2 * (max(ends) - min(ends))
    lower, upper = min(ends) - margin, max(ends) + margin
    if target.range is None:
        return lower, upper
    return max(lower, target.range.lower), min(upper, target.range.upper)


def _grid(target: Target, limits: tuple[float, float]) -> np.ndarray:
    """Where the density is drawn. One that reaches down to 0 may peak very near it, so points crowd there."""
    lower, upper = limits
    shares = np.linspace(0, 1, _POINTS + 1)
    if target.range is not None and lower == target.range.lower and not target.range.is_bounded:
        shares = shares**2
    edges = lower + (upper - lower) * shares
    return (edges[1:] + edges[:-1]) / 2


def _draw_histogram(
    ax: Axes, label: str, posterior: SampledPosterior, name: str, limits: tuple[float, float]
) -> None:
    log_weights = np.asarray(posterior.state.log_weights).ravel()
    weights = np.exp(log_weights - log_weights.max())
    lower, upper = limits
    draws = posterior.draws[name].ravel()
    mass, edges = np.histogram(draws, _BINS, (lower, upper), weights=weights / weights.sum())
    heights = mass / np.diff(edges)
    colour = canvas.next_style(ax).colour
    text = canvas.literal(fitted.with_status(label, str(posterior.status)))
    if posterior.status == Status.OK:
        ax.stairs(heights, edges, color=colour, label=text, fill=True, alpha=0.3)
    else:
        ax.stairs(heights, edges, color=colour, label=text, linestyle=canvas.DOUBTFUL)


def _labelled(posteriors: object) -> list[tuple[str, Posterior]]:
    """Each posterior with the shortest label that tells it from the others."""
    for posterior in canvas.members(posteriors):
        fitted.require_single(posterior, Posterior, "posteriors, such as that of gx.quadrature")
    return canvas.labelled(
        posteriors,
        lambda p: p.method,
        lambda p: p.density.prior.label,
        lambda p: f"{p.method}, {p.density.prior.label}",
        lambda p: f"{p.model}, {p.method}, {p.density.prior.label}",
    )


def _check_options(target: Target, limits: tuple[float, float] | None, histogram: bool) -> None:
    if target.shape:
        raise SpecificationError(
            "A marginal density is of one number: give one time, as in gx.survival(50.0)."
        )
    if histogram and target.kind != "parameter":
        raise SpecificationError(f"A histogram is of a parameter's draws: for {target.label}, leave it out.")
    if limits is not None and not (np.shape(limits) == (2,) and -np.inf < limits[0] < limits[1] < np.inf):
        raise SpecificationError(f"limits={limits!r}: give two finite numbers, the lower one first.")


def marginals(
    posteriors: Posterior | Sequence[Posterior] | Mapping[str, Posterior],
    target: TargetLike,
    *,
    limits: tuple[float, float] | None = None,
    histogram: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The posterior density of a parameter or any other target, under several priors or methods.

    Parameters
    ----------
    posteriors : Posterior, list or dict
        The keys of a dict are their labels.
    target : str, Target or function
    limits : pair of float, optional
        The range that is shown.
    histogram : bool
        If True, the draws of a parameter are shown as a histogram, in place of a kernel density estimate.
    ax : matplotlib Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> gx.plots.marginals(posterior, "lam").get_xlabel()
    'λ'
    """
    pairs = _labelled(posteriors)
    chosen, *_ = [posterior._target(target) for _, posterior in pairs]  # each must know the target
    _check_options(chosen, limits, histogram)
    if limits is None:
        limits = _default_limits([posterior for _, posterior in pairs], chosen)
    ax = canvas.axes(ax)
    labels = canvas.symbol(chosen.label), "Posterior density"
    if limits is None:
        reasons = [fitted.not_drawn(label, str(posterior.status)) for label, posterior in pairs]
        return canvas.blank(ax, "; ".join(reasons), *labels)

    at = _grid(chosen, limits)
    for label, posterior in pairs:
        if posterior.status not in _HAS_DENSITY:
            fitted.draw(ax, label, str(posterior.status), at, np.full_like(at, np.nan))
        elif histogram and isinstance(posterior, SampledPosterior):
            _draw_histogram(ax, label, posterior, chosen.name, limits)
        else:
            fitted.draw(ax, label, str(posterior.status), at, posterior.marginal_density(target, at))
    ax.set_xlim(*limits)
    if ax.dataLim.y1 > 0:
        ax.set_ylim(0, 1.08 * ax.dataLim.y1)
    else:
        ax.set_ylim(0, 1)
    return canvas.finish(ax, *labels)


def trace(posterior: Posterior, parameter: str, *, ax: Axes | None = None) -> Axes:
    """The kept draws of a parameter, with a line for each chain. The title has R-hat and the effective size.

    Parameters
    ----------
    posterior : Posterior
        From `gibbs`, `metropolis` or `nuts`.
    parameter : str
    ax : matplotlib Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> gx.plots.trace(gx.metropolis(gx.GE, x, key=0), "lam").get_ylabel()
    'λ'
    """
    fitted.require_single(posterior, ChainPosterior, "the result of gx.gibbs, gx.metropolis or gx.nuts")
    assert isinstance(posterior, ChainPosterior)
    posterior.density.space.index(parameter)  # refuses an unknown name
    ax = canvas.axes(ax)
    chains = posterior.draws[parameter]
    for chain in chains:
        colour = canvas.GREY
        if posterior.status == Status.OK:
            colour = canvas.next_style(ax).colour
        ax.plot(np.arange(1, len(chain) + 1), chain, color=colour, lw=0.5, alpha=0.7, rasterized=True)
    if chains.min() > 0 and chains.max() > _LOG_AXIS_FROM * np.median(chains):
        ax.set_yscale("log")

    name = fitted.with_status(f"{posterior.method}, {len(chains)} chains", str(posterior.status))
    diagnostics = posterior.diagnostics
    numbers = f"R-hat {diagnostics['rhat'][parameter]:.3f}, ESS {diagnostics['ess_bulk'][parameter]:.0f}"
    ax.set_title(canvas.literal(f"{name}: {numbers}", 70), loc="left", size="small")
    ax.set_xlim(0, chains.shape[1])
    return canvas.finish(ax, "Draw", canvas.symbol(parameter))
