"""Fits, posteriors and fully specified families, all seen as curves over time with a status."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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
from gexp_jax.numerics.constraints import interval, positive
from gexp_jax.numerics.pytree import Array, pytree
from gexp_jax.numerics.special import log1mexp
from gexp_jax.report.figures import canvas
from gexp_jax.status import Status, silencing

Source = Fit | Posterior | Family
Sources = Source | Comparison | Sequence[Source] | Mapping[str, Source]

_DRAWN = ("ok", "boundary", "no_finite_maximum", "not_converged")
_QUANTILE_POINTS = 25  # each is three searches of a posterior, so a band is interpolated


@pytree
class _Curve(Target):
    """Survival, density or hazard, given survival to `start` if that is not None."""

    start: Array = None

    def log_value(self, model: Any, params: Any) -> Array:
        definition, params = self._law(model, params)
        if self.name == "hazard":
            return definition.log_hazard(self.argument, params)
        value = (definition.logsf if self.name == "survival" else definition.logpdf)(self.argument, params)
        return value if self.start is None else value - definition.logsf(self.start, params)

    def coordinate(self, model: Any, params: Any) -> Array:
        if self.name != "survival" or self.start is None:
            return super().coordinate(model, params)
        return (log_value := self.log_value(model, params)) - log1mexp(-log_value)


def _curve(what: str, times: np.ndarray, start: float) -> _Curve:
    scale = interval(0, 1) if what == "survival" else positive
    return _Curve(times, what, "lifetime", scale, start=np.full_like(times, start) if start else None)


class Fitted(NamedTuple):
    label: str
    source: Source

    @property
    def status(self) -> str:
        return "ok" if isinstance(self.source, Family) else str(self.source.status)

    @property
    def point(self) -> tuple[Any, dict[str, Array]]:
        """The family and its free parameters. A posterior has no such point."""
        assert not isinstance(self.source, Posterior)
        if isinstance(self.source, Family):
            return self.source, {}
        return self.source.model, self.source.params

    def values(self, what: str, times: np.ndarray, start: float = 0.0) -> tuple[np.ndarray, str]:
        """The curve (a posterior's mean), NaN where it has no meaning, and the worst status along it."""
        if self.status not in _DRAWN:
            return np.full_like(times, np.nan), self.status
        if isinstance(self.source, Posterior):
            found = self.source.estimates([(_curve(what, times, start), None)])[0]
            return np.asarray(found.value), list(Status)[int(np.max(found.code))].value
        family, params = self.point
        if not isinstance(family, Family):  # a regression with nothing but intercepts
            definition, params = family._law_at({**family.fixed, **params}, None)
            family = Family(definition, {})
        try:
            if what == "hazard":
                return np.asarray(family.hazard(times, **params)), self.status
            logs = np.asarray((family.logsf if what == "survival" else family.logpdf)(times, **params))
            return np.exp(logs - (float(family.logsf(start, **params)) if start else 0.0)), self.status
        except ValueError:  # the best point of a failed fit may lie outside the parameters' ranges
            if self.status == "ok":
                raise
            return np.full_like(times, np.nan), self.status

    def band(self, what: str, times: np.ndarray, start: float, level: float) -> np.ndarray | None:
        """Pointwise limits, NaN where they are not `ok`; None if there are none."""
        if isinstance(self.source, Family) or self.status != "ok":
            return None
        if isinstance(self.source, Fit):
            found = self.source.estimate(_curve(what, times, start), level=level)
            return np.where(found.code == status.OK, [found.lower, found.upper], np.nan)
        from scipy.interpolate import PchipInterpolator

        few = times[(np.linspace(0, 1, _QUANTILE_POINTS) * (len(times) - 1)).round().astype(int)]
        with silencing():
            found = self.source.interval(_curve(what, few, start), level)
        if (good := found.code == status.OK).sum() < 2:
            return None
        limits = PchipInterpolator(few[good], np.array([found.lower, found.upper])[:, good], axis=1)(times)
        return np.where(np.interp(times, few, good) == 1, limits, np.nan)


def with_status(label: str, state: str, drawn: bool = True) -> str:
    """A legend's entry, which names any status but `ok`."""
    if not drawn:
        return f"{label} ({'undefined' if state == 'ok' else state}: not drawn)"
    return label if state == "ok" else f"{label} ({state})"


def draw(ax: Axes, label: str, state: str, x: Any, y: Any, *, points: bool = False) -> str | None:
    """One result in the next style; dotted, or hollow, unless it may be used. Gives its colour."""
    colour, dashes, marker = canvas.next_style(ax)
    if not (np.isfinite(x) & np.isfinite(y)).any():
        canvas.remark(ax, with_status(label, state, drawn=False))
        return None
    usable = state in ("ok", "boundary")
    style: dict[str, Any] = {"linestyle": dashes if usable else canvas.DOUBTFUL, "linewidth": 1.7}
    if points:
        style = {"linestyle": "none", "marker": marker, "markersize": 4, "mfc": colour if usable else "none"}
    text = canvas.literal(with_status(label, state), canvas.LEGEND_WIDTH)
    ax.plot(x, y, color=colour, label=text, zorder=3, **style)
    return colour


def require_single(result: Any, kinds: Any, wanted: str) -> None:
    """Refuses another kind of result, and a batch."""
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


def _name(source: Source, detail: int) -> str:
    if isinstance(source, Family):
        values = [f"{canvas.symbol(name)} = {float(value):.5g}" for name, value in source.fixed.items()]
        return f"{source.name}({', '.join(values)})"
    name = source.model.name if detail < 2 else repr(source.model)
    if isinstance(source, Fit):
        return f"{name}, {source._method}" if detail else name
    return ", ".join([name, source.method, source.density.prior.label][: 3 if detail else 2])


def _data_of(source: Fit | Posterior) -> Sample:
    return single_sample(source.data if isinstance(source, Fit) else source.density.likelihood.observed(None))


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
    namers = [lambda source, detail=detail: _name(source, detail) for detail in range(3)]
    curves = [Fitted(*pair) for pair in canvas.named(given, *namers)]
    if data is not None:
        return curves, single_sample(data)
    samples = [_data_of(curve.source) for curve in curves if not isinstance(curve.source, Family)]
    tables = [list(sample.table().values()) for sample in samples]
    if not all(all(map(np.array_equal, tables[0], table)) for table in tables[1:]):
        raise DataError("The fits are of different data: draw each by its own call with ax=, or give data=.")
    return curves, samples[0] if samples else None
