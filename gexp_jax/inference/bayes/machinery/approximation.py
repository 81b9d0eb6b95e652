"""What the expansions in 1/n share: their intervals, and a test of whether they are likely to be far off.

The existence check has already followed each parameter's marginal density. Interpolating its points gives
a rough mean and standard deviation, at no further cost.
"""

import functools
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gexp_jax.errors import AccuracyWarning
from gexp_jax.inference.bayes.machinery import questions
from gexp_jax.inference.bayes.machinery.existence import TailPaths
from gexp_jax.inference.bayes.machinery.expanded import Expanded, Terms
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.bayes.machinery.questions import IntervalRequest, Question
from gexp_jax.inference.bayes.machinery.replicate_posterior import Outcome
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.density import Density
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import Expansion, expand
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.pytree import host, pytree, reads_values
from gexp_jax.status import Status, warn

A = TypeVar("A", bound="Approximation")

_FAR_OFF = 0.3  # posterior standard deviations
_FEWEST_POINTS = 4  # for the interpolation
_DEEPEST = 300.0  # below the top of the log density; a piece that lies lower holds no mass
_GENTLE_DEPTH = 10.0  # down to about here, the logarithm of the depth is nearly linear in the log density
_MIDPOINTS = (np.arange(8) + 0.5)[:, None] / 8  # the rule within each piece


def _rough_moments(u: Array, height: Array, constraint: Constraint) -> tuple[float, float]:
    """The mean and standard deviation of a parameter, from its coordinate's log density at a few points."""
    is_known = np.isfinite(height)
    u, first = np.unique(u[is_known], return_index=True)
    if len(u) < _FEWEST_POINTS:
        return np.nan, np.nan
    height = height[is_known][first]
    # Away from the top, a log density falls too fast for a parabola to follow. Its log depth does not.
    depth = np.log(_GENTLE_DEPTH + height.max() - height)
    widths, slopes = np.diff(u), np.diff(depth) / np.diff(u)
    bends = np.diff(slopes) / (u[2:] - u[:-2])
    bend = np.r_[bends[0], bends] * (1 - _MIDPOINTS) + np.r_[bends, bends[-1]] * _MIDPOINTS
    between = depth[:-1] + _MIDPOINTS * widths * (slopes - bend * (1 - _MIDPOINTS) * widths)
    has_mass = np.maximum(height[1:], height[:-1]) > height.max() - _DEEPEST
    weights = widths * np.exp(-np.exp(between)) * has_mass
    values = np.where(weights > 0, constraint.constrain(u[:-1] + _MIDPOINTS * widths), 0)
    mean = (weights * values).sum() / weights.sum()
    return mean, np.sqrt((weights * (values - mean) ** 2).sum() / weights.sum())


class _Comparison(NamedTuple):
    """An approximate posterior mean, beside the mean and standard deviation of a rough integration."""

    name: str
    approximate: float
    mean: float
    sd: float

    def gap(self) -> float:
        return np.abs(self.approximate - self.mean) / self.sd


def _terms(view: Any, _: None) -> Terms:
    """A question for a posterior whose summariser has `terms`."""
    return view.summariser.terms()


@compiled(light=small)
def _target_expansion(density: Density, u: Array, target: Target) -> Expansion:
    def of_one(single: Density, point: Array, shared: Target) -> Expansion:
        return expand(lambda v, _: shared.coordinate(single.model, single.params(v)), point, 2)

    return over_replicates(of_one, density, u, target, axes=u.ndim - 1, cost=8 * target.effort(density.model))


@pytree
class _OfOneTarget(Posterior):
    """Its state holds the terms of the posterior, and the expansion of one target."""

    def summariser(self, density: Density, state: tuple[Terms, Expansion]) -> Expanded:
        return Expanded.of(*state)


@pytree
class Approximation(Posterior):
    """A posterior that is known only by an expansion."""

    def _expansion_terms(self) -> Terms:
        return self._answer_to(_terms, None)

    def _interval(self, question: Question[IntervalRequest, Outcome], request: IntervalRequest) -> Outcome:
        """It takes three programs, of which none depends on both the method and the target."""
        target = request.target
        if target.shape or questions.reads_data(target):
            return Posterior._interval(self, question, request)
        state = self._expansion_terms(), _target_expansion(self.density, self.state.u, target)
        nameless = request._replace(target=Target(None, "", "function", target.range))
        return _OfOneTarget(self.density, host(state), self.code)._interval(question, nameless)

    def _comparisons(self, tails: TailPaths) -> list[_Comparison]:
        space, comparisons = self.density.space, []
        for j, (estimate, constraint) in enumerate(zip(self.estimates(), space.constraints)):
            mixes_coefficients = space.is_linked and constraint.is_real
            if mixes_coefficients or estimate.status == "does_not_exist":
                continue
            paths = slice(2 * j, 2 * j + 2)
            mean, sd = _rough_moments(tails.u[paths, :, j], tails.height[paths], constraint)
            comparisons.append(_Comparison(estimate.target, float(estimate.unchecked), mean, sd))
        return comparisons

    @functools.cached_property
    @reads_values
    def _doubt(self) -> str:
        if self.tails is None or self.status is not Status.OK:
            return ""
        with np.errstate(all="ignore"):
            far_off = [found for found in self._comparisons(host(self.tails)) if found.gap() > _FAR_OFF]
            if not far_off:
                return ""
            worst = max(far_off, key=_Comparison.gap)
        return (
            f"This approximation is likely to be far off: it gives {worst.approximate:.4g} for the posterior "
            f"mean of {worst.name}, where a rough integration gives {worst.mean:.2g}, with a standard "
            f"deviation of {worst.sd:.2g}. Use quadrature, or with more than four parameters nuts."
        )

    def _advice(self) -> str:
        return self._doubt


def vetted(posterior: A) -> A:
    """The same posterior, after a warning if a single, checked fit is likely to be far off."""
    if posterior._doubt:
        warn(f"{posterior.method} posterior of {posterior.model.name}: {posterior._doubt}", AccuracyWarning)
    return posterior
