"""From a method's summaries to an estimate and its status: while tracing, or with NumPy on the host."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax import status
from gexp_jax.inference.bayes.machinery.existence import TailPaths
from gexp_jax.inference.bayes.machinery.host_points import HostPoints
from gexp_jax.inference.bayes.machinery.predictive import predictive_marginal
from gexp_jax.inference.bayes.machinery.summariser import (
    Function,
    InnerIntegral,
    Marginal,
    Summariser,
    Summary,
)
from gexp_jax.inference.results import over_curve
from gexp_jax.model import losses
from gexp_jax.model.density import Density
from gexp_jax.model.losses import Loss, Need
from gexp_jax.model.targets.prediction import Prediction
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.pytree import Array, host


class Outcome(NamedTuple):
    """An estimate before its existence is judged. `log_factors` holds each integrand along the tails."""

    value: Array
    code: Array
    error: Array = None
    log_factors: Sequence[Array] = ()
    lower: Array = None
    upper: Array = None


class ReplicatePosterior:
    """One replicate's posterior, while tracing."""

    xp: Any = jnp

    def __init__(
        self, density: Density, summariser: Summariser, code: Array, tails: TailPaths | None
    ) -> None:
        self.density, self.summariser, self.code, self.tails = density, summariser, code, tails

    def of(self, target: Target, form: str) -> Function:
        """A target's "value", "log_value" or "coordinate", as the summariser takes it."""
        if target.rows_by_sample is not None:
            target = target._on(self.density.likelihood)
        return lambda u: getattr(target, form)(self.density.model, self.density.params(u))

    def along_tails(self, function: Function, tails: TailPaths) -> Array:
        return jax.vmap(jax.vmap(function))(tails.u)

    def over_curve(self, function: Callable[[Target], Any], target: Target) -> Any:
        return over_curve(function, target)

    def each(self, function: Callable[[Array], Any], levels: Sequence[Array]) -> list[Any]:
        results = jax.lax.map(function, jnp.stack(levels))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in range(len(levels))]

    def slopes(self, loss: Loss, values: list[Array]) -> list[Array]:
        return list(jax.grad(loss.combine)(values))

    def _extremes(self, target: Target) -> tuple[Array, Array]:
        """Bounds on the target's value under this posterior."""
        if target.kind == "parameter":
            return self.density.space[target.name].ends  # the data may bound it, as they do a threshold
        if target.kind == "function" and target.range is None and self.tails is not None:
            # Nothing is declared, so its sign is taken from the paths, as its existence is.
            values = self.along_tails(self.of(target, "value"), self.tails)
            never_negative, never_positive = ~(values < 0).any((-2, -1)), ~(values > 0).any((-2, -1))
            return self.xp.where(never_negative, 0.0, -np.inf), self.xp.where(never_positive, 0.0, np.inf)
        return target._on(self.density.likelihood).extremes(self.density.model)

    def _is_bounded(self, target: Target, need: Need) -> Array:
        """Whether what is averaged stays finite at both ends of the target's range."""
        lowest, highest = (self.xp.asarray(end, float) for end in self._extremes(target))
        with np.errstate(all="ignore"):
            return (need.log_size(need.at(lowest)) < np.inf) & (need.log_size(need.at(highest)) < np.inf)

    def _integrand(self, target: Target, need: Need) -> Function | InnerIntegral:
        if isinstance(target, Prediction):
            expectation = functools.partial(
                target._on(self.density.likelihood).expectation,
                function=need.at,
                in_logs=need.kind != "mean",
                is_bounded=self._is_bounded(target, need),
            )
            return InnerIntegral(
                lambda u, care: expectation(self.density.model, self.density.params(u), care=care)
            )
        return lambda u: need.function(self.of(target, "log_value" if need.of_log else "value")(u))

    def _marginal(self, target: Target) -> Marginal:
        if isinstance(target, Prediction):
            return predictive_marginal(self.density, self.summariser, target._on(self.density.likelihood))
        return self.summariser.marginal(self.of(target, "coordinate"))

    def _quantile(self, target: Target, marginal: Marginal, level: Array) -> Summary:
        found = marginal.quantile(level)
        slope = self.xp.exp(target.scale.log_jacobian(found.value))
        error = None if found.error is None else slope * found.error
        return Summary(target.scale.constrain(found.value), error, found.converged)

    def _summarise(self, target: Target, need: Need) -> Summary:
        if need.kind == "quantile":
            return self._quantile(target, self._marginal(target), need.level)
        kind = "mean_of_positive" if need.is_power and target.is_positive else need.kind
        return getattr(self.summariser, kind)(self._integrand(target, need))

    def log_factors(self, target: Target, loss: Loss) -> list[Array]:
        """The log size of each integrand along the tails.

        A bounded one is given as a constant, since its mean exists under every proper posterior.
        """
        if self.tails is None or (self.xp is np and isinstance(target, Prediction)):
            return []
        factors = []
        for need in loss.needs():
            if need.kind != "quantile":
                integrand = self._integrand(target, need)
                if isinstance(integrand, InnerIntegral):
                    integrand = integrand.roughly  # only its rate of growth is judged
                sizes = need.log_size(self.along_tails(integrand, self.tails))
                is_bounded = self.xp.asarray(self._is_bounded(target, need))[..., None, None]
                factors.append(self.xp.where(is_bounded, 0.0, sizes))
        return factors

    def finish(self, value: Array, valid: Array, converged: Array, error: Array) -> Outcome:
        """`valid` says whether the value is a number in range."""
        where = self.xp.where
        own = where(valid, where(converged, status.OK, status.NOT_CONVERGED), status.UNDEFINED)
        return Outcome(value, where(self.code == status.OK, own, self.code).astype(np.int8), error)

    def estimate(self, target: Target, loss: Loss) -> Outcome:
        summaries = [self._summarise(target, need) for need in loss.needs()]
        values = [summary.value for summary in summaries]
        value, error = loss.combine(values), None
        if summaries[0].error is not None:
            slopes = self.slopes(loss, values)
            error = self.summariser.total_error([slope * s.error for slope, s in zip(slopes, summaries)])
        valid = target.admits(value) if loss.rule.in_range else self.xp.isfinite(value)
        valid &= (value >= 0) | (loss.rule is not losses.VARIANCE.rule)
        converged = functools.reduce(self.xp.logical_and, [summary.converged for summary in summaries])
        return self.finish(value, valid, converged, error)._replace(
            log_factors=self.log_factors(target, loss)
        )

    def interval(self, target: Target, level: Array, *, shortest: bool) -> Outcome:
        marginal = self._marginal(target)
        below = marginal.shortest_tail(target.scale, level) if shortest else (1 - level) / 2
        end = functools.partial(self._quantile, target, marginal)
        return self.finish_interval(self.each(end, [below, 0.5, below + level]))

    def finish_interval(self, ends: Sequence[Summary]) -> Outcome:
        """From the lower end, the median and the upper end."""
        xp, (lower, median, upper), error = self.xp, (end.value for end in ends), None
        if ends[0].error is not None:
            error = functools.reduce(xp.maximum, [self.summariser.total_error([end.error]) for end in ends])
        converged = functools.reduce(xp.logical_and, [end.converged for end in ends])
        outcome = self.finish(median, xp.isfinite(median) & (lower <= upper), converged, error)
        return outcome._replace(lower=lower, upper=upper)

    def marginal_density(self, target: Target, values: Array) -> Array:
        xp, lead = self.xp, np.shape(self.code)
        at = target.scale.unconstrain(values.ravel())
        inside = xp.isfinite(at)
        at = xp.where(inside, at, 0)
        heights = xp.maximum(self._marginal(target).density(at), 0) * xp.exp(-target.scale.log_jacobian(at))
        usable = xp.asarray((self.code == status.OK) | (self.code == status.NOT_CONVERGED))[..., None]
        return xp.where(usable, xp.where(inside, heights, 0), np.nan).reshape(lead + values.shape)


class HostPosterior(ReplicatePosterior):
    """The same for weighted points that are on the host, of one replicate or of several."""

    xp = np

    @classmethod
    def of_tails(cls, density: Density, code: Array, tails: TailPaths | None) -> "HostPosterior":
        """One that can give only `log_factors`, which need no summariser."""
        return cls(density, cast(Summariser, None), *host((code, tails)))

    def of(self, target: Target, form: str) -> Function:
        return lambda points: points.of(target, form)

    @functools.cached_property
    def _tail_points(self) -> HostPoints:
        assert self.tails is not None
        return HostPoints(self.density, list(np.moveaxis(self.tails.u, -1, 0)))

    def along_tails(self, function: Function, tails: TailPaths) -> Array:
        return function(self._tail_points)

    def over_curve(self, function: Callable[[Target], Any], target: Target) -> Any:
        if not target.shape:
            return function(target)
        results = list(map(function, target.points()))
        return jax.tree.map(lambda *leaves: np.stack(leaves, np.ndim(self.code)), *results)

    def each(self, function: Callable[[Array], Any], levels: Sequence[Array]) -> list[Any]:
        return list(map(function, levels))

    def slopes(self, loss: Loss, values: list[Array]) -> list[Array]:
        """By differences, since they only scale an error."""
        found = []
        for j, (need, value) in enumerate(zip(loss.needs(), values)):
            step = 1e-4 * (abs(value) + ((need.kind == "log_mean_exp") | (value == 0)))
            up, down = (loss.combine([*values[:j], value + s, *values[j + 1 :]]) for s in (step, -step))
            found.append((up - down) / (2 * step))
        return found
