"""The order-1/n bias of the MLE (Cox and Snell, 1968), in the form of Cordeiro and Klein (1994).

    bias_s = -Σ K^{sr} K^{tu} (∂K_rt / ∂θ_u + E[l_rtu] / 2),

where K is the expected information and K^{tu} its inverse. Bartlett's identity gives E[l_rtu] from first and
second derivatives, on the same nodes as the information, so it holds under every scheme.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from gexp_jax import status
from gexp_jax.data.schemes.constructors import Scheme
from gexp_jax.errors import SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.families.integrals.averages import Care
from gexp_jax.inference.maximum.fit_result import Fit, require_fit
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import Estimate, Tabular, over_curve, over_replicates, tidy
from gexp_jax.model.information import refined_if_needed, unit_information, weighted_scores
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.targets.from_text import as_target
from gexp_jax.model.targets.target import Target, TargetLike
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import expand
from gexp_jax.numerics.linalg import Factorisation
from gexp_jax.numerics.pytree import Array, Numbers, host, pytree, show
from gexp_jax.status import warn_unless_ok


def _mean_over_units(likelihood: Any, function: Callable[[Family], Any]) -> Any:
    """Of a function of a unit's family, which in a regression depends on its covariates."""
    model = likelihood.model
    if isinstance(model, Family):
        return function(model)
    groups = likelihood.data.rows.values()
    keys = [key for key in next(iter(groups)).covariates if key[0] == "@"]
    columns = {key: jnp.concatenate([rows.covariates[key] for rows in groups]) for key in keys}
    shares = jnp.concatenate([rows.weights for rows in groups]) / likelihood.data.n
    values = jax.lax.map(lambda row: function(Family(model.unit_law(), {**model.fixed, **row})), columns)
    return jax.tree.map(lambda value: jnp.tensordot(shares, value, 1), values)


def _unit_bias(likelihood: Likelihood, u: Array, scheme: Scheme, n: int, care: Care) -> tuple[Array, Array]:
    """n times the bias of the coordinates, and n times their covariance."""

    def information_of(family: Family) -> Any:
        return jax.jacfwd(lambda v: (unit_information(family, v, scheme, n, care),) * 2, has_aux=True)(u)

    def third_moments(family: Family) -> Array:
        total = 0.0
        for weights, part in weighted_scores(family, u, scheme, n, care, order=2):
            score, along = part.gradient, covariance @ part.gradient
            traces = jnp.einsum("tu,tuk->k", covariance, part.hessian) + (score * along).sum(0)
            total += (2 * jnp.einsum("rtk,tk->rk", part.hessian, along) + score * traces[None]) @ weights / 2
        return total

    slopes, information = _mean_over_units(likelihood, information_of)
    covariance = Factorisation(information).inverse()
    pull = jnp.einsum("tu,rtu->r", covariance, slopes) - _mean_over_units(likelihood, third_moments)
    return -covariance @ pull, covariance


@compiled("scheme", "n", "care", light=small)
def _moments(
    likelihood: Likelihood, optimum: Optimum, *, scheme: Scheme, n: int, care: Care
) -> tuple[Array, Array]:
    def one(single: Any, best: Optimum, _: None) -> Any:
        return [moment / single.data.n for moment in _unit_bias(single, best.u, scheme, n, care)]

    return over_replicates(one, likelihood, optimum, None, axes=optimum.code.ndim, cost=256)


@compiled(light=small)
def _correct(likelihood: Likelihood, optimum: Optimum, moments: Any, target: Target) -> Any:
    def corrected(single: Likelihood, own: Any, wanted: Target) -> tuple[Array, ...]:
        best, (shift, covariance) = own
        local = expand(lambda u, _: wanted._on(single).value(single.model, single.params(u)), best.u, 2)
        value = local.value - local.gradient @ shift - (local.hessian * covariance).sum() / 2
        code = jnp.where((best.code == status.OK) & ~wanted.admits(value), status.UNDEFINED, best.code)
        return jnp.where(code == status.OK, value, jnp.nan), code, value

    one = lambda single, own, whole: over_curve(lambda t: corrected(single, own, t), whole)
    return over_replicates(one, likelihood, (optimum, moments), target, axes=optimum.code.ndim, cost=8)


@pytree
class BiasCorrection(Tabular):
    """Bias-corrected maximum likelihood estimates."""

    fit: Fit
    moments: Any

    def estimate(self, target: TargetLike) -> Estimate:
        """A target's MLE less its own bias; `undefined` if that leaves its range."""
        chosen = as_target(target, self.fit.model)
        numbers = host(_correct(self.fit.likelihood, self.fit.optimum, self.moments, chosen))
        result = replace(Estimate(*numbers), method="cox_snell", target=chosen.label)
        result = result._along(chosen, self.fit.model)
        warn_unless_ok(result, f"cox_snell estimate of {chosen.label}")
        return result

    def estimates(self, targets: Sequence[TargetLike] | None = None) -> list[Estimate]:
        """`estimate` for several targets; by default for the parameters."""
        return [
            self.estimate(target) for target in (self.fit.model.parameters if targets is None else targets)
        ]

    @property
    def params(self) -> dict[str, Numbers]:
        return {name: self.estimate(name).value for name in self.fit.model.parameters}

    @property
    def bias(self) -> dict[str, Numbers]:
        """The estimated bias of each parameter's MLE."""
        return {name: value - self.estimate(name).unchecked for name, value in self.fit.params.items()}

    def _columns(self) -> dict[str, Any]:
        return tidy(self.estimates())

    def __repr__(self) -> str:
        return f"BiasCorrection({', '.join(f'{name}={show(value)}' for name, value in self.params.items())})"


def cox_snell(fit: Fit, *, scheme: Scheme | None = None, n: int | None = None) -> BiasCorrection:
    """Removes the bias of order 1/n from a maximum likelihood fit (Cox and Snell, 1968).

    Parameters
    ----------
    fit : Fit
    scheme : Scheme, optional
        By default the scheme that built the sample.
    n : int, optional
        Needed only under `jit`, and only if the test stops at a failure.

    Returns
    -------
    BiasCorrection
        With the corrected `params`, their `bias`, and `estimate` for any target.

    Examples
    --------
    >>> print(round(gx.cox_snell(gx.mle(gx.Exponential, [1.0, 2.0, 3.0, 4.0])).params["lam"], 6))
    0.3
    """
    require_fit(fit, "cox_snell")
    scheme = fit.likelihood.design(scheme or fit.scheme, "The Cox-Snell correction")
    if fit.model._needs_covariates and not scheme.censors_independently:
        raise SpecificationError(
            f"With covariates, cox_snell needs units that are censored independently, and under {scheme} "
            "they are not: use the bootstrap's bias."
        )
    size = scheme.size_for_information(fit.n if n is None else n)
    moments = refined_if_needed(
        lambda care: _moments(fit.likelihood, fit.optimum, scheme=scheme, n=size, care=care),
        wanted=host(fit.optimum.code) == status.OK,
    )
    return BiasCorrection(fit, moments)
