"""Fits, posteriors and fully specified families, all seen as curves over time with a status."""

from collections.abc import Mapping, Sequence
from types import UnionType
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gexp_jax import status
from gexp_jax.assess.comparison import Comparison
from gexp_jax.assess.fitting import single_sample
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import interval, positive
from gexp_jax.numerics.pytree import pytree
from gexp_jax.numerics.special import log1mexp
from gexp_jax.report.figures import canvas
from gexp_jax.status import Status, silencing

Source = Fit | Posterior | Family
Sources = Source | Comparison | Sequence[Source] | Mapping[str, Source]

Quantity = Literal["survival", "density", "hazard"]

USABLE = (Status.OK, Status.BOUNDARY)

_DRAWN = (*USABLE, Status.NO_FINITE_MAXIMUM, Status.NOT_CONVERGED)
_BAND_POINTS = 25  # each costs three searches of a posterior, so a credible band is interpolated


@pytree
class _Curve(Target):
    """The survival, density or hazard at many times. With a `start`, it is given survival to then."""

    start: Array | None = None

    def log_value(self, model: Any, params: Any) -> Array:
        definition, params = self._law(model, params)
        if self.name == "hazard":
            return definition.log_hazard(self.argument, params)
        if self.name == "survival":
            value = definition.logsf(self.argument, params)
        else:
            value = definition.logpdf(self.argument, params)
        if self.start is None:
            return value
        return value - definition.logsf(self.start, params)

    def coordinate(self, model: Any, params: Any) -> Array:
        if self.name != "survival" or self.start is None:
            return super().coordinate(model, params)
        log_survival = self.log_value(model, params)
        return log_survival - log1mexp(-log_survival)  # its logit


def _curve(what: Quantity, times: np.ndarray, start: float) -> _Curve:
    scale = interval(0, 1) if what == "survival" else positive
    if not start:
        return _Curve(times, what, "lifetime", scale)
    return _Curve(times, what, "lifetime", scale, start=np.full_like(times, start))


def _curve_of_family(
    family: Family, params: Mapping[str, Any], what: Quantity, times: np.ndarray, start: float
) -> np.ndarray:
    if what == "hazard":
        return np.asarray(family.hazard(times, **params))
    if what == "survival":
        logs = np.asarray(family.logsf(times, **params))
    else:
        logs = np.asarray(family.logpdf(times, **params))
    if start:
        logs = logs - float(family.logsf(start, **params))
    return np.exp(logs)


def _credible_band(
    posterior: Posterior, what: Quantity, times: np.ndarray, start: float, level: float
) -> np.ndarray | None:
    from scipy.interpolate import PchipInterpolator

    knots = times[(np.linspace(0, 1, _BAND_POINTS) * (len(times) - 1)).round().astype(int)]
    with silencing():
        found = posterior.interval(_curve(what, knots, start), level)
    is_ok = found.code == status.OK
    if is_ok.sum() < 2:
        return None
    limits = np.array([found.lower, found.upper])
    band = PchipInterpolator(knots[is_ok], limits[:, is_ok], axis=1)(times)
    is_between_ok_knots = np.interp(times, knots, is_ok) == 1
    return np.where(is_between_ok_knots, band, np.nan)


class Fitted(NamedTuple):
    """A result to be drawn, with its label in the legend."""

    label: str
    source: Source

    @property
    def status(self) -> str:
        if isinstance(self.source, Family):
            return Status.OK.value
        return str(self.source.status)

    @property
    def point(self) -> tuple[Any, Mapping[str, Any]]:
        """The model and the values of its free parameters. A posterior has no such point."""
        assert not isinstance(self.source, Posterior)
        if isinstance(self.source, Family):
            return self.source, {}
        return self.source.model, self.source.params

    def values(self, what: Quantity, times: np.ndarray, start: float = 0.0) -> tuple[np.ndarray, str]:
        """The curve, and the worst status along it. It is NaN where it has no meaning.

        A posterior gives its mean.
        """
        if self.status not in _DRAWN:
            return np.full_like(times, np.nan), self.status
        if isinstance(self.source, Posterior):
            (mean,) = self.source.estimates([(_curve(what, times, start), None)])
            worst = list(Status)[int(np.max(mean.code))]
            return np.asarray(mean.value), worst.value
        family, params = self.point
        if not isinstance(family, Family):  # a regression with nothing but intercepts
            definition, params = family._law_at({**family.fixed, **params}, None)
            family = Family(definition, {})
        try:
            return _curve_of_family(family, params, what, times, start), self.status
        except ValueError:  # the best point of a failed fit may lie outside the parameters' ranges
            if self.status == Status.OK:
                raise
            return np.full_like(times, np.nan), self.status

    def band(self, what: Quantity, times: np.ndarray, start: float, level: float) -> np.ndarray | None:
        """The lower and upper pointwise limits, which are NaN where not `ok`. None if there are no limits."""
        if isinstance(self.source, Family) or self.status != Status.OK:
            return None
        if isinstance(self.source, Posterior):
            return _credible_band(self.source, what, times, start, level)
        found = self.source.estimate(_curve(what, times, start), level=level)
        return np.where(found.code == status.OK, [found.lower, found.upper], np.nan)


def with_status(label: str, state: str) -> str:
    """An entry of the legend, which names any status but `ok`."""
    if state == Status.OK:
        return label
    return f"{label} ({state})"


def not_drawn(label: str, state: str) -> str:
    """The entry of the legend for a result that has no curve."""
    if state == Status.OK:
        state = Status.UNDEFINED
    return f"{label} ({state}: not drawn)"


def draw(ax: Axes, label: str, state: str, x: Any, y: Any, *, points: bool = False) -> str | None:
    """Draws one result in the next style, and gives its colour, or None if it has no point to draw.

    A result that may not be used has a dotted line, or hollow points.
    """
    colour, dashes, marker = canvas.next_style(ax)
    if not (np.isfinite(x) & np.isfinite(y)).any():
        canvas.remark(ax, not_drawn(label, state))
        return None
    fill = colour
    if state not in USABLE:
        dashes, fill = canvas.DOUBTFUL, "none"
    text = canvas.literal(with_status(label, state), canvas.LEGEND_WIDTH)
    if points:
        ax.plot(x, y, color=colour, label=text, zorder=3, linestyle="none", marker=marker, ms=4, mfc=fill)
    else:
        ax.plot(x, y, color=colour, label=text, zorder=3, linestyle=dashes, linewidth=1.7)
    return colour


def require_single(result: object, kinds: type | UnionType, wanted: str) -> None:
    """Refuses a result of another kind, and the result of a batch."""
    if not isinstance(result, kinds):
        raise SpecificationError(f"This figure takes {wanted}, not {type(result).__name__}.")
    if not isinstance(getattr(result, "status", Status.OK), Status):
        raise SpecificationError(
            "A figure takes one result, outside jit: fit that sample of the batch alone."
        )


def _check(source: Any) -> None:
    require_single(source, Source, "fits, posteriors, a comparison or gx.GE.fix(...); give data as data=")
    if isinstance(source, Family) and source.parameters:
        raise SpecificationError(
            f"{source} has free parameters: fit it with gx.mle, or set them with .fix()."
        )
    if not isinstance(source, Family):
        source.model.lifetime_law("This figure")


def _short_name(source: Source) -> str:
    if isinstance(source, Family):
        values = [f"{canvas.symbol(name)} = {float(value):.5g}" for name, value in source.fixed.items()]
        return f"{source.name}({', '.join(values)})"
    if isinstance(source, Fit):
        return source.model.name
    return f"{source.model.name}, {source.method}"


def _how_fitted(source: Fit | Posterior) -> str:
    if isinstance(source, Fit):
        return source._method
    return f"{source.method}, {source.density.prior.label}"


def _name_with_method(source: Source) -> str:
    if isinstance(source, Family):
        return _short_name(source)
    return f"{source.model.name}, {_how_fitted(source)}"


def _name_with_parameters(source: Source) -> str:
    if isinstance(source, Family):
        return _short_name(source)
    return f"{source.model!r}, {_how_fitted(source)}"


def _data_of(source: Fit | Posterior) -> Sample:
    if isinstance(source, Fit):
        return single_sample(source.data)
    return single_sample(source.density.likelihood.observed(None))


def _are_equal(first: Sample, second: Sample) -> bool:
    return all(map(np.array_equal, first.table().values(), second.table().values()))


def gather(given: Sources, data: Any) -> tuple[list[Fitted], Sample | None]:
    """The curves to draw, and the sample to draw them over: `data`, or else the one that was fitted."""
    if isinstance(given, Comparison):
        if any(row.fit is None for row in given):
            raise SpecificationError(
                "A compared family has nothing fitted: give a list of fits and families."
            )
        given = {row.family: row.fit for row in given if row.fit is not None}
    for source in canvas.members(given):
        _check(source)
    pairs = canvas.labelled(given, _short_name, _name_with_method, _name_with_parameters)
    curves = [Fitted(label, source) for label, source in pairs]
    if data is not None:
        return curves, single_sample(data)
    samples = [_data_of(curve.source) for curve in curves if not isinstance(curve.source, Family)]
    if not samples:
        return curves, None
    if not all(_are_equal(samples[0], other) for other in samples[1:]):
        raise DataError("The fits are of different data: draw each by its own call with ax=, or give data=.")
    return curves, samples[0]
