"""What the expansions in 1/n share: their intervals, and whether they are likely to be far off.

The existence check has already followed each parameter's marginal density. Interpolated, those points give
its mean and standard deviation roughly, and at no further cost.
"""

import functools
from typing import Any, TypeVar

import numpy as np

from gexp_jax.errors import AccuracyWarning
from gexp_jax.inference.bayes.machinery.expanded import Expanded
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.bayes.machinery.replicate_posterior import Outcome
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.density import Density
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import Expansion, expand
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.pytree import Array, host, pytree, reads_values
from gexp_jax.status import Status, warn

A = TypeVar("A", bound="Approximation")

_FAR_OFF = 0.3  # posterior standard deviations
_DEEPEST = 300.0
_WITHIN = (np.arange(8) + 0.5)[:, None] / 8


def _rough_moments(u: np.ndarray, height: np.ndarray, constraint: Constraint) -> tuple[float, float]:
    """The mean and standard deviation of a parameter, from its coordinate's log density at a few points."""
    known = np.isfinite(height)
    u, first = np.unique(u[known], return_index=True)
    if len(u) < 4:
        return np.nan, np.nan
    height = height[known][first]
    # Away from the top, a log density falls too fast for a parabola to follow, but this does not.
    ease = 10.0
    depth = np.log(ease + height.max() - height)
    widths, slopes = np.diff(u), np.diff(depth) / np.diff(u)
    bends = np.diff(slopes) / (u[2:] - u[:-2])
    bend = np.r_[bends[0], bends] * (1 - _WITHIN) + np.r_[bends, bends[-1]] * _WITHIN
    between = depth[:-1] + _WITHIN * widths * (slopes - bend * (1 - _WITHIN) * widths)
    weights = (
        widths * np.exp(-np.exp(between)) * (np.maximum(height[1:], height[:-1]) > height.max() - _DEEPEST)
    )
    values = np.where(weights > 0, constraint.constrain(u[:-1] + _WITHIN * widths), 0)
    mean = (weights * values).sum() / weights.sum()
    return mean, np.sqrt((weights * (values - mean) ** 2).sum() / weights.sum())


def _ingredients(view: Any, _: None) -> tuple[Array, ...]:
    own = view.summariser.expanded()
    return own.u, own.covariance, own.pull, own.third()


@compiled(light=small)
def _target_expansion(density: Density, u: Array, target: Target) -> Expansion:
    def one(single: Density, point: Array, own: Target) -> Expansion:
        return expand(lambda v, _: own.coordinate(single.model, single.params(v)), point, 2)

    return over_replicates(one, density, u, target, axes=u.ndim - 1, cost=8 * target.effort(density.model))


@pytree
class _OfOneTarget(Posterior):
    """Its state holds the ingredients, and the expansion of a target."""

    def summariser(self, density: Density, state: Any) -> Expanded:
        (u, covariance, pull, third), local = state
        return Expanded(u, covariance, pull, lambda: third, local)


@pytree
class Approximation(Posterior):
    """A posterior known only by an expansion."""

    def _expansion_terms(self) -> tuple[Array, ...]:
        """The point, the covariance, the pull and the third derivatives."""
        return self._ask(_ingredients, None)  # type: ignore[no-any-return]

    def _interval(self, target: Target, level: Array, kind: str) -> Outcome:
        """In three programs, of which none depends on both the method and the target."""
        if target.shape or target.rows_by_sample is not None or target.kind == "prediction":
            return super()._interval(target, level, kind)
        state = self._expansion_terms(), _target_expansion(self.density, self.state.u, target)
        nameless = Target(None, "", "function", target.range)
        return _OfOneTarget(self.density, host(state), self.code)._interval(nameless, level, kind)

    @functools.cached_property
    @reads_values
    def _doubt(self) -> str:
        if self.tails is None or self.status is not Status.OK:
            return ""
        u, _, height = host(self.tails)
        gaps = []
        with np.errstate(all="ignore"):
            for j, (estimate, constraint) in enumerate(zip(self.estimates(), self.density.space.constraints)):
                if self.density.space.is_linked and constraint.is_real:
                    continue  # its coordinate mixes several coefficients
                paths = slice(2 * j, 2 * j + 2)
                mean, sd = _rough_moments(u[paths, :, j], height[paths], constraint)
                if (
                    estimate.status != "does_not_exist"
                    and (gap := abs(estimate.unchecked - mean) / sd) > _FAR_OFF
                ):
                    gaps.append((gap, estimate.target, float(estimate.unchecked), mean, sd))
        if not gaps:
            return ""
        _, name, value, mean, sd = max(gaps)
        return (
            f"This approximation is likely to be far off: it gives {value:.4g} for the posterior mean of "
            f"{name}, where a rough integration gives {mean:.2g}, with a standard deviation of {sd:.2g}. "
            "Use quadrature, or with more than four parameters nuts."
        )

    def _advice(self) -> str:
        return self._doubt


def vetted(posterior: A) -> A:
    """The same posterior, after a warning if a single, checked fit is likely to be far off."""
    if posterior._doubt:
        warn(f"{posterior.method} posterior of {posterior.model.name}: {posterior._doubt}", AccuracyWarning)
    return posterior
