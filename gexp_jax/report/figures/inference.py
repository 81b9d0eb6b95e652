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
from gexp_jax.status import silencing

_POINTS = 120


def profile(
    fit: Fit, parameter: str, *, level: float = 0.95, values: Any = None, ax: Axes | None = None
) -> Axes:
    """The profile log-likelihood of a parameter, with the cut-off and the ends of its interval.

    Parameters
    ----------
    fit : Fit
    parameter : str
    level : float
        The level of the intervals.
    values : array, optional
        Where the curve is taken. By default it spans the interval.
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
    ends, order = found.interval, np.argsort(found.values)
    ax, labels = canvas.axes(ax), (canvas.symbol(parameter), "Profile log-likelihood")
    x, y = found.values[order], found.loglik[order]
    if not np.isfinite(y).any():
        return canvas.blank(ax, f"No profile: {fit.status}. {fit.message}", *labels)
    colour = fitted.draw(ax, fit.model.name, str(fit.status), x, y)
    if x[0] > 0 and x[-1] > 100 * x[0] and not fit.likelihood.space[parameter].is_bounded:
        ax.set_xscale("log")
    if ends.usable:
        cut = float(found.maximum) - NormalDist().inv_cdf((1 + float(level)) / 2) ** 2 / 2
        text = f"{100 * level:g}% interval: {float(ends.lower):.4g} to {float(ends.upper):.4g}"
        ax.axhline(cut, color=canvas.GREY, linewidth=0.8, label=canvas.literal(text))
        crossings = [end for end in (ends.lower, ends.upper) if x[0] < end < x[-1]]
        ax.plot(crossings, [cut] * len(crossings), "|", color=canvas.INK, markersize=10)
        ax.plot(
            ends.value, found.maximum, "o", color=colour, ms=5, label=f"maximum at {float(ends.value):.4g}"
        )
    elif fit.status in ("ok", "boundary"):
        canvas.remark(ax, f"interval {ends.status}")
    ax.ticklabel_format(axis="y", useOffset=False)
    return canvas.finish(ax, *labels)


def _range(posteriors: Sequence[Posterior], target: Target) -> tuple[float, float] | None:
    """A range that holds the bulk of every posterior that has one."""
    with silencing():
        intervals = [p.interval(target, 0.98) for p in posteriors if p.status in ("ok", "not_converged")]
    ends = [float(end) for found in intervals for end in (found.lower, found.upper) if np.isfinite(end)]
    if not ends or min(ends) == max(ends):
        return None
    margin = 0.2 * (max(ends) - min(ends))
    lowest, highest = (-np.inf, np.inf) if target.range is None else (target.range.lower, target.range.upper)
    return max(min(ends) - margin, lowest), min(max(ends) + margin, highest)


def _histogram(ax: Axes, label: str, posterior: SampledPosterior, name: str, limits: Sequence[float]) -> None:
    weights = np.exp((logs := np.asarray(posterior.state.log_weights).ravel()) - logs.max())
    mass, edges = np.histogram(
        posterior.draws[name].ravel(), 40, (limits[0], limits[1]), weights=weights / weights.sum()
    )
    colour, good = canvas.next_style(ax)[0], posterior.status == "ok"
    style: Any = {"fill": True, "alpha": 0.3} if good else {"linestyle": canvas.DOUBTFUL}
    text = canvas.literal(fitted.with_status(label, str(posterior.status)))
    ax.stairs(mass / np.diff(edges), edges, color=colour, label=text, **style)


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
        A dict gives their labels.
    target : str, Target or function
    limits : pair of float, optional
        The range that is shown.
    histogram : bool
        Whether a parameter's draws give a histogram, and not a kernel estimate.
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
    for posterior in canvas.members(posteriors):
        fitted.require_single(posterior, Posterior, "posteriors, such as that of gx.quadrature")
    method, prior = (lambda p: p.method), (lambda p: p.density.prior.label)
    both = lambda p: f"{method(p)}, {prior(p)}"
    pairs = canvas.named(posteriors, method, prior, both, lambda p: f"{p.model}, {both(p)}")
    chosen, *_ = [posterior._target(target) for _, posterior in pairs]  # each must know it
    if chosen.shape:
        raise SpecificationError(
            "A marginal density is of one number: give one time, as in gx.survival(50.0)."
        )
    if histogram and chosen.kind != "parameter":
        raise SpecificationError(f"A histogram is of a parameter's draws: for {chosen.label}, leave it out.")
    if limits is not None and not (np.shape(limits) == (2,) and -np.inf < limits[0] < limits[1] < np.inf):
        raise SpecificationError(f"limits={limits!r}: give two finite numbers, the lower one first.")
    limits = _range([posterior for _, posterior in pairs], chosen) if limits is None else limits
    ax, labels = canvas.axes(ax), (canvas.symbol(chosen.label), "Posterior density")
    if limits is None:
        reasons = "; ".join(fitted.with_status(label, str(p.status), drawn=False) for label, p in pairs)
        return canvas.blank(ax, reasons, *labels)
    # A density that reaches down to 0 may have its peak very near there.
    crowded = chosen.range is not None and limits[0] == chosen.range.lower and not chosen.range.is_bounded
    edges = limits[0] + (limits[1] - limits[0]) * np.linspace(0, 1, _POINTS + 1) ** (1 + crowded)
    at = (edges[1:] + edges[:-1]) / 2
    for label, posterior in pairs:
        if posterior.status not in ("ok", "not_converged"):
            fitted.draw(ax, label, str(posterior.status), at, np.nan * at)
        elif histogram and isinstance(posterior, SampledPosterior):
            _histogram(ax, label, posterior, chosen.name, limits)
        else:
            fitted.draw(ax, label, str(posterior.status), at, posterior.marginal_density(target, at))
    ax.set_xlim(*limits)
    ax.set_ylim(0, 1.08 * ax.dataLim.y1 if ax.dataLim.y1 > 0 else 1)
    return canvas.finish(ax, *labels)


def trace(posterior: Posterior, parameter: str, *, ax: Axes | None = None) -> Axes:
    """The kept draws of a parameter, chain by chain, under R-hat and the effective sample size.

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
    posterior.density.space.index(parameter)
    ax, chains, found = canvas.axes(ax), posterior.draws[parameter], posterior.diagnostics
    for chain in chains:
        colour = canvas.next_style(ax)[0] if posterior.status == "ok" else canvas.GREY
        ax.plot(np.arange(1, len(chain) + 1), chain, color=colour, lw=0.5, alpha=0.7, rasterized=True)
    if chains.min() > 0 and chains.max() > 100 * np.median(chains):
        ax.set_yscale("log")
    name = fitted.with_status(f"{posterior.method}, {len(chains)} chains", str(posterior.status))
    numbers = f"R-hat {found['rhat'][parameter]:.3f}, ESS {found['ess_bulk'][parameter]:.0f}"
    ax.set_title(canvas.literal(f"{name}: {numbers}", 70), loc="left", size="small")
    ax.set_xlim(0, chains.shape[1])
    return canvas.finish(ax, "Draw", canvas.symbol(parameter))
