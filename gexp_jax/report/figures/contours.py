"""Joint regions of two parameters."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from gexp_jax.errors import SpecificationError
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.bayes.sampling.draws import SampledPosterior
from gexp_jax.inference.maximum.fit_result import Fit, require_fit
from gexp_jax.inference.results import check_level
from gexp_jax.numerics.space import Space
from gexp_jax.report.figures import canvas, fitted
from gexp_jax.report.figures.surfaces import Surface, likelihood_surface, posterior_surface
from gexp_jax.report.tables.number_formats import percent
from gexp_jax.status import Status

_LOG_AXIS_FROM = 300  # a parameter whose ends differ by such a ratio is drawn on a log scale
_DEEPEST = 50  # below the widest region; heights are cut off there, since -inf would break the contours


def _space_of(result: Fit | Posterior) -> Space:
    if isinstance(result, Fit):
        return result.likelihood.space
    return result.density.space


def _two_names(result: Fit | Posterior, x: str | None, y: str | None) -> tuple[str, str]:
    """A parameter that is not given is the first one that is left."""
    spare = (name for name in _space_of(result).names if name not in (x, y))
    if not x:
        x = next(spare, None)
    if not y:
        y = next(spare, None)
    if x is None or y is None or x == y:
        raise SpecificationError(f"Contours need two different free parameters of {result.model}.")
    return x, y


def _check_suits(result: Fit | Posterior, names: tuple[str, str]) -> None:
    if isinstance(result, SampledPosterior):
        return
    space = _space_of(result)
    if space.is_linked and any("[" in name for name in names):
        raise SpecificationError(
            "Contours of coefficients need draws: use gx.importance or gx.nuts, or plot a profile."
        )
    if isinstance(result, Fit):
        require_fit(result, "contours")
    elif len(space) > 2:
        raise SpecificationError(
            f"Contours of {len(space)} parameters need draws: use gx.importance or gx.nuts."
        )


def _from_the_widest(levels: Sequence[float]) -> np.ndarray:
    checked = np.unique([check_level(level) for level in np.ravel(levels)])
    if checked.size == 0:
        raise SpecificationError("levels is empty: give probabilities, such as (0.5, 0.95).")
    return checked[::-1]


def _has_regions(result: Fit | Posterior) -> bool:
    if isinstance(result, Fit):
        return result.status in fitted.USABLE
    return bool(result.status == Status.OK)


def _legend_entry(result: Fit | Posterior, levels: np.ndarray, remark: str) -> str:
    if isinstance(result, Posterior):
        label = f"posterior, {result.density.prior.label}"
    elif len(_space_of(result)) > 2:
        label = f"{result.model.name}, profile likelihood"
    else:
        label = f"{result.model.name}, likelihood"
    percentages = ", ".join(f"{100 * level:g}" for level in sorted(levels))
    text = f"{fitted.with_status(label, str(result.status))}: {percentages}% regions. {remark}"
    return canvas.literal(text.rstrip(". "))


def _show_regions(ax: Axes, surface: Surface, is_first: bool, are_bounded: Sequence[bool]) -> None:
    """Narrows the view to the widest region, and to whatever the axes held before."""
    inside = surface.heights >= surface.cuts.min()
    held_before = ax.get_xlim(), ax.get_ylim()
    for axis, (name, grid) in enumerate(zip("xy", (surface.x, surface.y))):
        places = np.flatnonzero(inside.any(1 - axis))
        low = grid[max(places[0] - 2, 0)]
        high = grid[min(places[-1] + 2, len(grid) - 1)]
        if not is_first:
            low, high = min(low, held_before[axis][0]), max(high, held_before[axis][1])
        elif low > 0 and high > _LOG_AXIS_FROM * low and not are_bounded[axis]:
            ax.set(**{f"{name}scale": "log"})
        ax.set(**{f"{name}lim": (low, high)})


def _draw_regions(
    ax: Axes, result: Fit | Posterior, names: tuple[str, str], surface: Surface, levels: np.ndarray
) -> None:
    is_first = not ax.has_data()
    view = ax.axis()
    colour, dashes, marker = canvas.next_style(ax)
    cuts, kept = np.unique(surface.cuts, return_index=True)  # two levels may share a cut
    heights = np.maximum(surface.heights, cuts[0] - _DEEPEST).T
    lines = ax.contour(
        surface.x, surface.y, heights, cuts, colors=colour, linestyles=[dashes], linewidths=1.3
    )
    if isinstance(result, Fit):
        ax.plot(*(result.params[name] for name in names), marker, color=colour, markersize=4, clip_on=False)
    ax.axis(view)

    are_bounded = [_space_of(result)[name].is_bounded for name in names]
    _show_regions(ax, surface, is_first, are_bounded)
    if is_first and not any(are_bounded):  # else the labels would collide with others, or be cut by an edge
        texts = {cut: canvas.literal(percent(level)) for cut, level in zip(cuts, levels[kept])}
        ax.clabel(lines, fmt=texts, fontsize="x-small")
    ax.plot([], [], color=colour, linestyle=dashes, label=_legend_entry(result, levels, surface.remark))


def contours(
    result: Fit | Posterior,
    x: str | None = None,
    y: str | None = None,
    *,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """Joint regions of two parameters, by default the first two, at each of `levels`.

    A fit gives likelihood-ratio confidence regions, with any other parameters profiled out. A posterior gives
    highest-density regions. With two parameters they are computed from likelihood times prior, whatever the
    method. With more, they come from a kernel density estimate of the draws.

    Parameters
    ----------
    result : Fit or Posterior
    x : str, optional
        The parameter on the horizontal axis.
    y : str, optional
        The parameter on the vertical axis.
    levels : list of float
        The probability of each region.
    ax : matplotlib Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> fit = gx.mle(gx.GE, gx.datasets.load("ball-bearings"))
    >>> gx.plots.contours(fit).get_xlabel()
    'α'
    """
    fitted.require_single(result, Fit | Posterior, "a fit or a posterior")
    names = _two_names(result, x, y)
    space = _space_of(result)
    pair = space.index(names[0]), space.index(names[1])
    _check_suits(result, names)
    probabilities = _from_the_widest(levels)
    ax = canvas.axes(ax)
    xlabel, ylabel = map(canvas.symbol, names)
    if not _has_regions(result):
        return canvas.blank(ax, f"No regions: {result.status}. {result.message}", xlabel, ylabel)

    if isinstance(result, Fit):
        surface = likelihood_surface(result, pair, probabilities)
    else:
        surface = posterior_surface(result, pair, probabilities)
    if not np.any(surface.heights >= surface.cuts.min()):
        return canvas.blank(ax, "No regions: they are too narrow for the grid.", xlabel, ylabel)
    _draw_regions(ax, result, names, surface, probabilities)
    # The legend goes above the axes, since matplotlib's choice of a place does not avoid contours.
    return canvas.finish(
        ax, xlabel, ylabel, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0
    )
