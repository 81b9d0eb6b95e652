"""From a method's summaries to an estimate and its status: while JAX traces, or with NumPy on the host."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax import status
from gexp_jax.families.integrals.averages import Care
from gexp_jax.inference.bayes.machinery.codes import has_value
from gexp_jax.inference.bayes.machinery.existence import AlongPaths, TailPaths
from gexp_jax.inference.bayes.machinery.host_points import Form, HostPoints
from gexp_jax.inference.bayes.machinery.predictive import predictive_marginal
from gexp_jax.inference.bayes.machinery.summariser import (
    Coordinate,
    Function,
    InnerIntegral,
    Marginal,
    Point,
    Summariser,
    Summary,
)
from gexp_jax.inference.results import over_curve
from gexp_jax.model import losses
from gexp_jax.model.density import Density
from gexp_jax.model.losses import Loss, Need
from gexp_jax.model.targets.prediction import Prediction
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arrays import Array, Codes, Flags, Real
from gexp_jax.numerics.pytree import host

T = TypeVar("T")

_DIFFERENCE_STEP = 1e-4  # relative; the slope of a loss only scales an error, so it may be rough


class Outcome(NamedTuple):
    """An estimate before its existence is judged. `log_factors` holds each integrand along the tails."""

    value: Array
    code: Codes
    error: Array | None = None
    log_factors: Sequence[AlongPaths] = ()
    lower: Array | None = None
    upper: Array | None = None


class ReplicatePosterior:
    """One replicate's posterior, while JAX traces."""

    xp: ModuleType = jnp

    def __init__(
        self, density: Density, summariser: Summariser, code: Codes, tails: TailPaths | None
    ) -> None:
        self.density, self.summariser, self.code, self.tails = density, summariser, code, tails

    # `HostPosterior` replaces the next five methods.

    def _function(self, target: Target, form: Form) -> Function:
        """A target as the summariser takes it."""
        if target.rows_by_sample is not None:
            target = target._for_sample(self.density.likelihood)
        return lambda u: getattr(target, form)(self.density.model, self.density.params(u))

    def _along_tails(self, function: Function) -> AlongPaths:
        assert self.tails is not None
        return jax.vmap(jax.vmap(function))(self.tails.u)

    def over_curve(self, function: Callable[[Target], T], target: Target) -> T:
        """`function(target)`, at each of the target's times or units if it has several."""
        return over_curve(function, target)

    def _at_levels(self, function: Callable[[Real], Summary], levels: Sequence[Real]) -> list[Summary]:
        stacked = jax.lax.map(function, jnp.stack(levels))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(levels))]

    def _slopes(self, loss: Loss, values: list[Array]) -> list[Array]:
        """The derivative of the estimate in each of the summaries that it is made of."""
        return list(jax.grad(loss.combine)(values))

    def _extremes(self, target: Target) -> tuple[Real, Real]:
        """Bounds on the target's value under this posterior."""
        if target.kind == "parameter":
            return self.density.space[target.name].ends  # the data may bound it, as they do a threshold
        if target.kind == "function" and target.range is None and self.tails is not None:
            # Nothing is declared, so its sign is taken from the paths, as its existence is.
            values = self._along_tails(self._function(target, "value"))
            never_negative, never_positive = ~(values < 0).any((-2, -1)), ~(values > 0).any((-2, -1))
            return self.xp.where(never_negative, 0.0, -np.inf), self.xp.where(never_positive, 0.0, np.inf)
        return target._for_sample(self.density.likelihood).extremes(self.density.model)

    def _is_bounded(self, target: Target, need: Need) -> Flags:
        """Whether what is averaged stays finite at both ends of the target's range."""
        lowest, highest = (self.xp.asarray(end, float) for end in self._extremes(target))
        with np.errstate(all="ignore"):
            return (need.log_size(need.at(lowest)) < np.inf) & (need.log_size(need.at(highest)) < np.inf)

    def _predictive_integrand(self, target: Prediction, need: Need) -> InnerIntegral:
        """The expectation over the future time, given the parameters."""
        prediction, is_bounded = target._for_sample(self.density.likelihood), self._is_bounded(target, need)

        def expectation(u: Point, care: Care) -> Array:
            return prediction.expectation(
                self.density.model,
                self.density.params(u),
                function=need.at,
                in_logs=need.kind != "mean",
                is_bounded=is_bounded,
                care=care,
            )

        return InnerIntegral(expectation)

    def _integrand(self, target: Target, need: Need) -> Function:
        if isinstance(target, Prediction):
            return self._predictive_integrand(target, need)
        if need.of_log:
            of_target = self._function(target, "log_value")
        else:
            of_target = self._function(target, "value")
        return lambda u: need.function(of_target(u))

    def _is_a_coordinate(self, target: Target) -> bool:
        """Whether the target's own coordinate is one of the posterior's."""
        space = self.density.space
        return target.kind == "parameter" and target.range == space[target.name] and not space.is_linked

    def _marginal(self, target: Target) -> Marginal:
        """The distribution of the target's coordinate."""
        if isinstance(target, Prediction):
            return predictive_marginal(
                self.density, self.summariser, target._for_sample(self.density.likelihood)
            )
        if self._is_a_coordinate(target):
            return self.summariser.marginal(Coordinate(self.density.space.index(target.name)))
        return self.summariser.marginal(self._function(target, "coordinate"))

    def _quantile(self, target: Target, marginal: Marginal, level: Real) -> Summary:
        found = marginal.quantile(level)
        slope = self.xp.exp(target.scale.log_jacobian(found.value))
        return Summary(target.scale.constrain(found.value), found.error_times(slope), found.converged)

    def _summarise(self, target: Target, need: Need) -> Summary:
        if need.kind == "quantile":
            assert need.level is not None
            return self._quantile(target, self._marginal(target), need.level)
        integrand = self._integrand(target, need)
        if need.is_power and target.is_positive:
            return self.summariser.mean_of_positive(integrand)
        if need.kind == "mean":
            return self.summariser.mean(integrand)
        return self.summariser.log_mean_exp(integrand)

    def _log_factor(self, target: Target, need: Need) -> AlongPaths:
        integrand = self._integrand(target, need)
        if isinstance(integrand, InnerIntegral):
            integrand = integrand.roughly  # only its rate of growth is judged
        sizes = need.log_size(self._along_tails(integrand))
        is_bounded = self.xp.asarray(self._is_bounded(target, need))
        return self.xp.where(is_bounded[..., None, None], 0.0, sizes)

    def log_factors(self, target: Target, loss: Loss) -> list[AlongPaths]:
        """The log size of each integrand along the tails.

        A bounded one is given as a constant, since its mean exists under every proper posterior.
        """
        if self.tails is None:
            return []
        if self.xp is np and isinstance(target, Prediction):  # its integrand needs compiled code
            return []
        return [self._log_factor(target, need) for need in loss.needs() if need.kind != "quantile"]

    def outcome(self, summaries: Sequence[Summary], value: Array, is_valid: Flags) -> Outcome:
        """The status of a value that is made of these summaries. It is valid if it is a number in range."""
        xp = self.xp
        has_converged = functools.reduce(xp.logical_and, [summary.converged for summary in summaries])
        code = xp.where(is_valid, xp.where(has_converged, status.OK, status.NOT_CONVERGED), status.UNDEFINED)
        return Outcome(value, xp.where(self.code == status.OK, code, self.code).astype(np.int8))

    def _is_valid(self, value: Array, target: Target, loss: Loss) -> Flags:
        if loss.rule.in_range:
            return target.admits(value)
        if loss.rule is losses.VARIANCE.rule:
            return self.xp.isfinite(value) & (value >= 0)
        return self.xp.isfinite(value)

    def estimate(self, target: Target, loss: Loss) -> Outcome:
        summaries = [self._summarise(target, need) for need in loss.needs()]
        values = [summary.value for summary in summaries]
        value = loss.combine(values)
        outcome = self.outcome(summaries, value, self._is_valid(value, target, loss))
        if summaries[0].error is not None:
            errors = list(map(Summary.error_times, summaries, self._slopes(loss, values)))
            outcome = outcome._replace(error=self.summariser.total_error(errors))
        return outcome._replace(log_factors=self.log_factors(target, loss))

    def equal_tailed_interval(self, target: Target, level: Array) -> Outcome:
        return self._interval(target, self._marginal(target), (1 - level) / 2, level)

    def shortest_interval(self, target: Target, level: Array) -> Outcome:
        marginal = self._marginal(target)
        return self._interval(target, marginal, marginal.shortest_tail(target.scale, level), level)

    def _interval(self, target: Target, marginal: Marginal, tail: Array, level: Array) -> Outcome:
        """The median, and the ends of the interval that holds `level` and has `tail` below it."""
        xp = self.xp
        found = self._at_levels(
            functools.partial(self._quantile, target, marginal), [tail, 0.5, tail + level]
        )
        lower, median, upper = (summary.value for summary in found)
        outcome = self.outcome(found, median, xp.isfinite(median) & (lower <= upper))
        if found[0].error is not None:
            errors = [self.summariser.total_error([summary.error]) for summary in found]
            outcome = outcome._replace(error=functools.reduce(xp.maximum, errors))
        return outcome._replace(lower=lower, upper=upper)

    def marginal_density(self, target: Target, values: Array) -> Array:
        xp, at = self.xp, target.scale.unconstrain(values.ravel())
        is_in_range = xp.isfinite(at)
        at = xp.where(is_in_range, at, 0)
        heights = xp.maximum(self._marginal(target).density(at), 0) * xp.exp(-target.scale.log_jacobian(at))
        heights = xp.where(is_in_range, heights, 0)
        exists = xp.asarray(has_value(self.code))[..., None]
        return xp.where(exists, heights, np.nan).reshape(np.shape(self.code) + values.shape)


class HostPosterior(ReplicatePosterior):
    """The same for weighted points that are on the host, of one replicate or of several."""

    xp = np

    @classmethod
    def of_tails(cls, density: Density, code: Codes, tails: TailPaths | None) -> "HostPosterior":
        """One that can give only `log_factors`, which need no summariser."""
        return cls(density, cast(Summariser, None), host(code), host(tails))

    def _function(self, target: Target, form: Form) -> Function:
        return lambda points: points.of(target, form)

    @functools.cached_property
    def _tail_points(self) -> HostPoints:
        assert self.tails is not None
        return HostPoints(self.density, [self.tails.u[..., j] for j in range(len(self.density.space))])

    def _along_tails(self, function: Function) -> AlongPaths:
        return function(self._tail_points)

    def over_curve(self, function: Callable[[Target], T], target: Target) -> T:
        if not target.shape:
            return function(target)
        results = list(map(function, target.points()))
        return jax.tree.map(lambda *leaves: np.stack(leaves, np.ndim(self.code)), *results)

    def _at_levels(self, function: Callable[[Real], Summary], levels: Sequence[Real]) -> list[Summary]:
        return list(map(function, levels))

    def _slopes(self, loss: Loss, values: list[Array]) -> list[Array]:
        """By central differences."""
        slopes = []
        for j, (need, value) in enumerate(zip(loss.needs(), values)):
            has_no_scale = (need.kind == "log_mean_exp") | (value == 0)
            step = _DIFFERENCE_STEP * (np.abs(value) + has_no_scale)
            up = loss.combine([*values[:j], value + step, *values[j + 1 :]])
            down = loss.combine([*values[:j], value - step, *values[j + 1 :]])
            slopes.append((up - down) / (2 * step))
        return slopes
