"""The equations of the methods of moments and of L-moments, as a criterion that is 0 where they hold.

The law's moments are integrals of its survival function. They are found by a fixed rule whose nodes spread
out from the sample's mean, since a law that solves the equations has its mass there. The rule's error is
checked at the estimate.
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
from gexp_jax.families.definition import Hints
from gexp_jax.families.family import Family
from gexp_jax.families.support import Params
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.ordered_sample import in_order_of_time
from gexp_jax.model.terms import total_of
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.pytree import array_module, is_traced, pytree, static
from gexp_jax.numerics.rules import trapezoid_error

_NODES = 320
_EARLIEST = 40.0
"""The first node lies this far below the sample's mean, in log time."""
_LATEST = 400.0
"""The last lies this far above. It loses under 1e-8 of a moment whose order is 95% of the tail index."""
_NEGLIGIBLE = 60.0
"""A term or a probability whose logarithm is below minus this changes no digit."""
_MOST_EQUATIONS = 6
"""A sample's higher moments have no accurate digits to offer."""
_LOG_OF_ZERO = -2 * _MOST_EQUATIONS * _LATEST
"""A finite log survival that makes the term of every moment vanish, even at the last node."""
_NARROWEST = 1e-3
"""The least spread by which an equation is divided, since its rounding error is divided by it too."""


def _legendre_coefficients(degree: int) -> list[int]:
    """The coefficients of the Legendre polynomial on (0, 1), from the constant up."""
    return [(-1) ** (degree - k) * math.comb(degree, k) * math.comb(degree + k, k) for k in range(degree + 1)]


def _l_polynomial(degree: int) -> np.ndarray:
    """The coefficients, from the constant up, of the q for which an L-moment is the integral of S q(F) dt."""
    integral = np.polyint(_legendre_coefficients(degree)[::-1])
    quotient, _ = np.polydiv(np.polysub([np.polyval(integral, 1.0)], integral), [-1.0, 1.0])
    return quotient[::-1]


def _differences(log_moments: Sequence[Array]) -> list[Array]:
    """The first, second and later differences of the log moments of orders 0, 1, 2, ...

    In turn they measure the scale, the spread, the skewness and so on.
    """
    differences = []
    row: list[Any] = [0.0, *log_moments]
    for _ in log_moments:
        row = [later - earlier for earlier, later in itertools.pairwise(row)]
        differences.append(row[0])
    return differences


def _ratios(l_moments: Sequence[Array]) -> list[Array]:
    """The logs of the mean and of the L-CV, and then the L-skewness and the higher ratios."""
    xp = array_module(l_moments)
    if len(l_moments) == 1:
        return [xp.log(l_moments[0])]
    mean, l_scale, *higher = l_moments
    return [xp.log(mean), xp.log(l_scale / mean), *(moment / l_scale for moment in higher)]


def _sample_l_moments(times: Array, counts: Array, number: int) -> list[Array]:
    """The L-moments, from the unbiased probability-weighted moments of Hosking (1990).

    A row of tied times holds several ranks. The sum of their weights is a difference of two products.
    """
    xp = array_module(times, counts)
    n, last_rank = counts.sum(-1, keepdims=True), xp.cumsum(counts, -1)
    up_to_last: Real = 1.0
    before_first: Real = 1.0
    weighted = []
    for order in range(number):
        up_to_last = up_to_last * (last_rank - order) / (n - order)
        before_first = before_first * (last_rank - counts - order) / (n - order)
        weighted.append((times * (up_to_last - before_first)).sum(-1) / (order + 1))
    return [
        total_of(
            coefficient * moment for coefficient, moment in zip(_legendre_coefficients(degree), weighted)
        )
        for degree in range(number)
    ]


class _SampleMoments(NamedTuple):
    """All that the equations need to know of a sample."""

    targets: Array  # the right side of each equation, for the times divided by their mean
    scales: Array  # what the gap in each equation is divided by
    n: Array
    mean: Array
    sd: Array
    smallest: Array
    largest: Array
    guess: Params | None = None  # a start for each parameter, which is NaN for a sample that has none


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
    return _SampleMoments(
        targets=xp.stack(targets, -1),
        scales=xp.stack(scales, -1),
        n=n,
        mean=mean,
        sd=mean * xp.maximum(variation, _NARROWEST),
        smallest=xp.where(counts > 0, times, np.inf).min(-1),
        largest=xp.where(counts > 0, times, 0).max(-1),
    )


class _Survivals(NamedTuple):
    """The survival function at the nodes of the rule. Times are in units of the sample's mean."""

    log_times: Array
    log_widths: Array
    log_survivals: Array
    start: Array  # the lower end of the support

    def log_terms(self, order: int) -> Array:
        """The logs of the terms whose sum, plus start^order, is the raw moment of this order."""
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
        values = dict(self.hints.starting_values(self.data.mean, self.data.sd))
        lower, upper = self.model.definition.support
        if isinstance(lower, str):
            values[lower] = self.data.smallest / 2
        if isinstance(upper, str):
            values[upper] = self.data.largest + self.data.sd / 2
        if self.data.guess is not None:
            for name, guess in self.data.guess.items():
                values[name] = jnp.where(jnp.isnan(guess), values.get(name, np.nan), guess)
        return values

    def starting_from(self, guess: Params) -> "MomentEquations":
        return self.with_data(self.data._replace(guess=dict(guess)), batched=self.batched)

    def _nodes(self, params: Params) -> tuple[Array, Array]:
        """The nodes, in the support's coordinate, and the logs of their spacings.

        This is the trapezoidal rule after a sinh transformation about the sample's mean.
        """
        data = self.data
        centre = self.model.definition.support.coordinate(data.mean, params)
        scale = jnp.minimum(data.sd / data.mean, 1)
        latest = _LATEST
        if scale.dtype != jnp.float64:  # such late times would overflow
            latest = _EARLIEST
        first, last = -jnp.arcsinh(_EARLIEST / scale), jnp.arcsinh(latest / scale)
        steps = lax.stop_gradient(first + (last - first) * np.linspace(0, 1, _NODES))
        scale, spacing = lax.stop_gradient((scale, (last - first) / (_NODES - 1)))
        return centre + scale * jnp.sinh(steps), jnp.log(spacing * scale * jnp.cosh(steps))

    def _survivals(self, params: Params) -> _Survivals:
        support, mean = self.model.definition.support, self.data.mean
        nodes, log_spacings = self._nodes(params)
        log_times = support.log_time(nodes, params) - jnp.log(mean)
        log_widths = log_spacings + support.log_slope(nodes, params) - jnp.log(mean)

        # Where S is 0 or 1 to all digits it is held there, since its derivatives could overflow.
        log_sf = jax.vmap(self.model.definition.logsf, (0, None))
        first_look = log_sf(*lax.stop_gradient((support.time(nodes, params), params)))
        is_one = first_look > -math.exp(-_NEGLIGIBLE)
        contributes = first_look + len(self.ranges) * jnp.maximum(log_times, 0) > -_NEGLIGIBLE
        is_between = contributes & ~is_one
        safe_nodes = jnp.where(is_between, nodes, support.coordinate(mean, params))
        between = log_sf(support.time(safe_nodes, params), params)
        log_survivals = jnp.where(is_between, between, jnp.where(is_one, 0.0, _LOG_OF_ZERO))
        return _Survivals(log_times, log_widths, log_survivals, support.ends(params)[0] / mean)

    def _log_moments(self, at: _Survivals) -> list[Array]:
        logs = [_log_sum(at.log_terms(order)) for order in range(1, len(self.ranges) + 1)]
        if self.model.definition.support.lower == 0:
            return logs
        return [log + jnp.log1p(at.start**order * jnp.exp(-log)) for order, log in enumerate(logs, 1)]

    def _l_terms(self, at: _Survivals) -> list[Array]:
        """For each L-moment, the terms of the rule."""
        areas, cdf = jnp.exp(at.log_terms(1)), -jnp.expm1(at.log_survivals)
        return [
            areas * sum(float(coefficient) * cdf**k for k, coefficient in enumerate(_l_polynomial(degree)))
            for degree in range(len(self.ranges))
        ]

    def gaps(self, params: Params) -> list[Array]:
        """By how much each equation fails, on a scale where 1 is a great deal."""
        at = self._survivals(params)
        if self.kind == "l":
            mean_excess, *higher = (terms.sum() for terms in self._l_terms(at))
            of_law = _ratios([at.start + mean_excess, *higher])
        else:
            of_law = _differences(self._log_moments(at))
        return [(value - self.data.targets[j]) / self.data.scales[j] for j, value in enumerate(of_law)]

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
        # A product is used, since the bound on the rounding of a power would reject a gap that is nearly 0.
        return -self.data.n * sum(gap * gap for gap in self.gaps(params))


def _log_sum(log_terms: Array) -> Array:
    top = lax.stop_gradient(log_terms.max())
    return top + jnp.log(jnp.exp(log_terms - top).sum())


def _suitable_family(likelihood: Likelihood) -> Family:
    """The likelihood's family. Raises an error if it or its data do not suit the method of moments."""
    model = likelihood.model
    if not isinstance(model, Family) or model._variables:
        raise SpecificationError("moments takes a Family, without covariates or causes: use mle.")
    if set(likelihood.data.rows) != {"exact"} or likelihood.data.is_truncated:
        raise DataError("moments takes complete data, as censored data have no sample moments: use mle.")
    if len(model.parameters) > _MOST_EQUATIONS:
        raise SpecificationError(
            f"moments estimates up to {_MOST_EQUATIONS} parameters: fix some, or use mle."
        )
    return model


def moment_equations(likelihood: Likelihood, kind: str) -> MomentEquations:
    """The equations for the family and the data of a likelihood. `kind` is "raw" or "l"."""
    family, number = _suitable_family(likelihood), len(likelihood.ranges)
    rows = in_order_of_time(likelihood, "moments").rows
    can_be_checked = not likelihood.batched and not is_traced(rows)
    if can_be_checked and rows.weights.sum() < number:
        raise DataError(f"{number} moments need at least {number} failure times.")
    with np.errstate(all="ignore"):
        summary = _summarised(rows.time, rows.weights, number, kind)
    return MomentEquations(family, summary, likelihood.ranges, likelihood.batched, kind)
