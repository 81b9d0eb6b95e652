"""The equations of the methods of moments and of L-moments, as a criterion that is 0 where they hold.

The law's moments are integrals of its survival function, by a fixed rule whose nodes spread out from the
sample's mean. That is where a solution has its mass. The rule's error is checked at the estimate.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax.data.batch import Batch
from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.families.definition import Hints, Params
from gexp_jax.families.family import Family
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.ordered_sample import in_order_of_time
from gexp_jax.numerics.pytree import Array, array_module, is_traced, pytree, static
from gexp_jax.numerics.rules import trapezoid_error

# Distances from the sample's mean in log time. The later one leaves out under 1e-8 of a moment whose order is
# 95% of the tail's index.
_EARLIEST, _LATEST = 40.0, 400.0
_NODES = 320
_NEGLIGIBLE = 60.0  # a term or a chance whose logarithm is below minus this changes no digit
_MOST_EQUATIONS = 6  # higher moments of a sample have no digits to offer
_NARROWEST = 1e-3  # the least spread by which an equation is scaled, since rounding is scaled with it


def _legendre_coefficients(degree: int) -> list[int]:
    """Of the Legendre polynomial on (0, 1), from the constant up."""
    return [(-1) ** (degree - k) * math.comb(degree, k) * math.comb(degree + k, k) for k in range(degree + 1)]


def _l_polynomial(degree: int) -> np.ndarray:
    """The q for which an L-moment is the integral of S q(F) over time. The highest power is first."""
    rising = np.polyint(_legendre_coefficients(degree)[::-1])
    return np.polydiv(np.polysub([np.polyval(rising, 1.0)], rising), [-1.0, 1.0])[0]


def _differences(log_moments: Sequence[Array]) -> list[Array]:
    """Differences over the orders, from 0. In turn they measure the scale, spread, skewness and so on."""
    found, row = [], [0.0, *log_moments]
    for _ in log_moments:
        row = [later - earlier for earlier, later in itertools.pairwise(row)]
        found.append(row[0])
    return found


def _ratios(l_moments: Sequence[Array]) -> list[Array]:
    """The logs of the mean and of the L-CV, and then the L-skewness and so on."""
    xp, (mean, *others) = array_module(l_moments), l_moments
    spreads = [xp.log(others[0] / mean)] if others else []
    return [xp.log(mean), *spreads, *(higher / others[0] for higher in others[1:])]


def _sample_l_moments(times: Array, counts: Array, number: int) -> list[Array]:
    """From the unbiased probability-weighted moments of Hosking (1990). A row may hold several ranks."""
    xp = array_module(times, counts)
    n, last = counts.sum(-1, keepdims=True), xp.cumsum(counts, -1)
    up_to_last, before_first, weighted = 1.0, 1.0, []
    for order in range(number):
        up_to_last = up_to_last * (last - order) / (n - order)
        before_first = before_first * (last - counts - order) / (n - order)
        weighted.append((times * (up_to_last - before_first)).sum(-1) / (order + 1))
    return [sum(c * b for c, b in zip(_legendre_coefficients(degree), weighted)) for degree in range(number)]


class _SampleMoments(NamedTuple):
    """All that the equations need of a sample. `targets` are those of the times over their mean."""

    targets: Array
    scales: Array
    n: Array
    mean: Array
    sd: Array
    smallest: Array
    largest: Array
    guess: Array = None  # of each parameter; NaN where there is none


def _summarised(times: Array, counts: Array, number: int, kind: str) -> _SampleMoments:
    xp, n = array_module(times, counts), counts.sum(-1)
    mean = (counts * times).sum(-1) / n
    relative = times / mean[..., None]
    variation = xp.sqrt((counts * (relative - 1) ** 2).sum(-1) / n)
    spread = xp.clip(variation, _NARROWEST, 1)
    if kind == "l":
        targets = _ratios(_sample_l_moments(relative, counts, number))
        scales = [spread, *[xp.ones_like(spread)] * (number - 1)]
    else:
        orders = range(1, number + 1)
        targets = _differences([xp.log((counts * relative**order).sum(-1) / n) for order in orders])
        scales = [spread**order for order in orders]
    extremes = xp.where(counts > 0, times, np.inf).min(-1), xp.where(counts > 0, times, 0).max(-1)
    sd = mean * xp.maximum(variation, _NARROWEST)
    return _SampleMoments(xp.stack(targets, -1), xp.stack(scales, -1), n, mean, sd, *extremes)


class _Survivals(NamedTuple):
    """At the nodes of the rule. Times are in units of the sample's mean, and `start` is the support's."""

    log_times: Array
    log_widths: Array
    log_survivals: Array
    start: Array

    def log_terms(self, order: int) -> Array:
        """Their sum, with start^order, is a raw moment."""
        return math.log(order) + (order - 1) * self.log_times + self.log_widths + self.log_survivals


@pytree
class MomentEquations(Likelihood):
    """Minus a sum of squared gaps between the law's moments and the sample's, one for each parameter."""

    model: Family
    data: _SampleMoments
    kind: str = static(default="raw")

    @property
    def hints(self) -> Hints:
        return self.model.hints._replace(unimodal=False)

    @property
    def size(self) -> int:
        return _NODES

    @property
    def effort(self) -> int:
        return self.model.tail_effort

    def units(self, axes: int) -> Array:
        return self.data.n

    def resampled(
        self, data: Any, rng: np.random.Generator, replicates: int, strata: Sequence[str] | None
    ) -> Batch:
        raise NotImplementedError("It is the likelihood of the times that is resampled.")

    def starting_values(self) -> Params:
        lower, upper = self.model.definition.support
        ends = {lower: self.data.smallest / 2, upper: self.data.largest + self.data.sd / 2}
        free_ends = {name: value for name, value in ends.items() if isinstance(name, str)}
        values = {**self.hints.starting_values(self.data.mean, self.data.sd), **free_ends}
        for name, guess in (self.data.guess or {}).items():
            values[name] = jnp.where(jnp.isnan(guess), values.get(name, np.nan), guess)
        return values

    def starting_from(self, guess: Params) -> "MomentEquations":
        return self.with_data(self.data._replace(guess=dict(guess)), batched=self.batched)

    def _nodes(self, params: Params) -> tuple[Array, Array]:
        """In the support's coordinate, with the logs of their spacings: the trapezoidal rule in asinh."""
        data = self.data
        centre = self.model.definition.support.coordinate(data.mean, params)
        scale = jnp.minimum(data.sd / data.mean, 1)
        latest = _LATEST if scale.dtype == jnp.float64 else _EARLIEST
        first, last = -jnp.arcsinh(_EARLIEST / scale), jnp.arcsinh(latest / scale)
        steps = lax.stop_gradient(first + (last - first) * np.linspace(0, 1, _NODES))
        scale, spacing = lax.stop_gradient((scale, (last - first) / (_NODES - 1)))
        return centre + scale * jnp.sinh(steps), jnp.log(spacing * scale * jnp.cosh(steps))

    def _survivals(self, params: Params) -> _Survivals:
        definition, mean = self.model.definition, self.data.mean
        support, (nodes, log_spacings) = definition.support, self._nodes(params)
        log_times = support.log_time(nodes, params) - jnp.log(mean)
        log_widths = log_spacings + support.log_slope(nodes, params) - jnp.log(mean)

        # Where S is 0 or 1 to all digits it is held there, since its derivatives could overflow.
        log_sf, fixed = jax.vmap(definition.logsf, (0, None)), lax.stop_gradient(params)
        seen = log_sf(lax.stop_gradient(support.time(nodes, params)), fixed)
        is_whole = seen > -math.exp(-_NEGLIGIBLE)
        is_something = seen + len(self.ranges) * jnp.maximum(log_times, 0) > -_NEGLIGIBLE
        moves = is_something & ~is_whole
        moving = log_sf(
            support.time(jnp.where(moves, nodes, support.coordinate(mean, params)), params), params
        )
        nothing = -2 * _MOST_EQUATIONS * _LATEST
        log_survivals = jnp.where(moves, moving, jnp.where(is_whole, 0.0, nothing))
        return _Survivals(log_times, log_widths, log_survivals, support.ends(params)[0] / mean)

    def _log_moments(self, at: _Survivals) -> list[Array]:
        logs = [_log_sum(at.log_terms(order)) for order in range(1, len(self.ranges) + 1)]
        if self.model.definition.support.lower == 0:
            return logs
        return [log + jnp.log1p(at.start**order * jnp.exp(-log)) for order, log in enumerate(logs, 1)]

    def _l_terms(self, at: _Survivals) -> list[Array]:
        areas, failed = jnp.exp(at.log_terms(1)), -jnp.expm1(at.log_survivals)
        polynomials = map(_l_polynomial, range(len(self.ranges)))
        return [areas * sum(float(c) * failed**k for k, c in enumerate(q[::-1])) for q in polynomials]

    def gaps(self, params: Params) -> list[Array]:
        """By how much each equation fails, on a scale where 1 is a great deal."""
        at = self._survivals(params)
        if self.kind == "l":
            above_start, *others = (terms.sum() for terms in self._l_terms(at))
            found = _ratios([at.start + above_start, *others])
        else:
            found = _differences(self._log_moments(at))
        return [(value - self.data.targets[j]) / self.data.scales[j] for j, value in enumerate(found)]

    def rule_error(self, params: Params) -> Array:
        """A bound on the relative error of the moments. It is large where one is infinite."""
        at = self._survivals(params)
        if self.kind == "l":
            terms = jnp.stack(self._l_terms(at))
        else:
            logs = jnp.stack([at.log_terms(order) for order in range(1, len(self.ranges) + 1)])
            terms = jnp.exp(logs - logs.max(1, keepdims=True))
        return ((trapezoid_error(terms) + abs(terms[:, -1])) / abs(terms).sum(1)).max()

    def evaluate(self, params: Params) -> Array:
        # Not a power, whose rounding bound would reject a gap that is nearly 0.
        return -self.data.n * sum(gap * gap for gap in self.gaps(params))


def _log_sum(log_terms: Array) -> Array:
    top = lax.stop_gradient(log_terms.max())
    return top + jnp.log(jnp.exp(log_terms - top).sum())


def _check_suits(likelihood: Likelihood) -> None:
    model = likelihood.model
    if not isinstance(model, Family) or model._variables:
        raise SpecificationError("moments takes a Family, without covariates or causes: use mle.")
    if set(likelihood.data.rows) != {"exact"} or likelihood.data.is_truncated:
        raise DataError("moments takes complete data, as censored data have no sample moments: use mle.")
    if len(model.parameters) > _MOST_EQUATIONS:
        raise SpecificationError(
            f"moments estimates up to {_MOST_EQUATIONS} parameters: fix some, or use mle."
        )


def moment_equations(likelihood: Likelihood, kind: str) -> MomentEquations:
    """The equations for the family and the data of a likelihood. `kind` is "raw" or "l"."""
    _check_suits(likelihood)
    rows, number = in_order_of_time(likelihood, "moments").rows, len(likelihood.ranges)
    if not (likelihood.batched or is_traced(rows)) and rows.count.sum() < number:
        raise DataError(f"{number} moments need at least {number} failure times.")
    with np.errstate(all="ignore"):
        summary = _summarised(rows.time, rows.count, number, kind)
    model: Any = likelihood.model
    return MomentEquations(model, summary, likelihood.ranges, likelihood.batched, kind)
