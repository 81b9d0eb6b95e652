"""The order-1/n bias of the MLE (Cox and Snell, 1968), in the form of Cordeiro and Klein (1994).

    bias_s = -Σ K^{sr} K^{tu} (∂K_rt / ∂θ_u + E[l_rtu] / 2),

where K is the expected information and K^{tu} its inverse. Bartlett's identity gives E[l_rtu] from first and
second derivatives, on the same nodes as the information, so it holds under every scheme.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from gexp_jax import status
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.families.integrals.averages import Care
from gexp_jax.inference.maximum.fit_result import Fit, require_fit
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import Estimate, Result, Tabular, over_curve, over_replicates, tidy
from gexp_jax.model.information import refined_if_needed, unit_information
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.outcome_scores import weighted_scores
from gexp_jax.model.regression.regression_model import Regression, is_design_key
from gexp_jax.model.targets.from_text import as_target
from gexp_jax.model.targets.target import Target, TargetLike
from gexp_jax.model.terms import total_of
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import expand
from gexp_jax.numerics.linalg import Factorisation
from gexp_jax.numerics.pytree import Numbers, host, pytree, show
from gexp_jax.status import warn_unless_ok

# About how many numbers one replicate works on, which sets how many replicates are taken at once.
_COST_OF_QUADRATURE = 256
_COST_OF_CORRECTION = 8


class _BiasAndCovariance(NamedTuple):
    """The bias and the covariance of the MLE's coordinates, to order 1/n."""

    bias: Float[Array, "*lanes d"]
    covariance: Float[Array, "*lanes d d"]


def _mean_over_units(likelihood: Likelihood, function: Callable[[Family], Result]) -> Result:
    """The mean of a function of a unit's family, which in a regression depends on the unit's covariates."""
    model = likelihood.model
    if isinstance(model, Family):
        return function(model)
    assert isinstance(model, Regression)
    kinds = list(likelihood.data.rows.values())
    keys = filter(is_design_key, kinds[0].covariates)
    design = {key: jnp.concatenate([rows.covariates[key] for rows in kinds]) for key in keys}
    shares = jnp.concatenate([rows.weights for rows in kinds]) / likelihood.data.n
    values = jax.lax.map(lambda row: function(Family(model.unit_law(), {**model.fixed, **row})), design)
    return jax.tree.map(lambda value: jnp.tensordot(shares, value, 1), values)


def _for_one_unit(likelihood: Likelihood, u: Array, scheme: Scheme, n: int, care: Care) -> _BiasAndCovariance:
    """n times the bias of the coordinates, and n times their covariance."""

    def slopes_and_information(family: Family) -> tuple[Array, Array]:
        def twice(point: Array) -> tuple[Array, Array]:  # one is differentiated, and one is kept
            information = unit_information(family, point, scheme, n, care)
            return information, information

        return jax.jacfwd(twice, has_aux=True)(u)

    slopes, information = _mean_over_units(likelihood, slopes_and_information)
    covariance = jnp.asarray(Factorisation(information).inverse())

    def third_derivative_term(family: Family) -> Array:
        """-Σ K^{tu} E[l_rtu] / 2, by Bartlett's identity."""
        parts = []
        for weights, expansion in weighted_scores(family, u, scheme, n, care, order=2):
            score, hessian = expansion.gradient, expansion.hessian
            direction = covariance @ score
            traces = jnp.einsum("tu,tuk->k", covariance, hessian) + (score * direction).sum(0)
            parts.append(
                (2 * jnp.einsum("rtk,tk->rk", hessian, direction) + score * traces[None]) @ weights / 2
            )
        return total_of(parts)

    bracket = jnp.einsum("tu,rtu->r", covariance, slopes) - _mean_over_units(
        likelihood, third_derivative_term
    )
    return _BiasAndCovariance(-covariance @ bracket, covariance)


@compiled("scheme", "n", "care", light=small)
def _moments(
    likelihood: Likelihood, optimum: Optimum, *, scheme: Scheme, n: int, care: Care
) -> _BiasAndCovariance:
    def of_sample(single: Likelihood, best: Optimum, _: None) -> _BiasAndCovariance:
        bias, covariance = _for_one_unit(single, best.u, scheme, n, care)
        return _BiasAndCovariance(bias / single.data.n, covariance / single.data.n)

    return over_replicates(
        of_sample, likelihood, optimum, None, axes=optimum.code.ndim, cost=_COST_OF_QUADRATURE
    )


def _corrected_value(
    single: Likelihood, best: Optimum, moments: _BiasAndCovariance, target: Target
) -> tuple[Array, Array, Array]:
    """The first three fields of an `Estimate`. The target's bias comes from its second-order expansion."""
    bias, covariance = moments
    local = expand(lambda u, _: target._for_sample(single).value(single.model, single.params(u)), best.u, 2)
    value = local.value - local.gradient @ bias - (local.hessian * covariance).sum() / 2
    code = jnp.where((best.code == status.OK) & ~target.admits(value), status.UNDEFINED, best.code)
    return jnp.where(code == status.OK, value, jnp.nan), code, value


@compiled(light=small)
def _correct(
    likelihood: Likelihood, optimum: Optimum, moments: _BiasAndCovariance, target: Target
) -> tuple[Array, Array, Array]:
    def of_sample(
        single: Likelihood, state: tuple[Optimum, _BiasAndCovariance], target: Target
    ) -> tuple[Array, Array, Array]:
        return over_curve(functools.partial(_corrected_value, single, *state), target)

    state = optimum, moments
    return over_replicates(
        of_sample, likelihood, state, target, axes=optimum.code.ndim, cost=_COST_OF_CORRECTION
    )


@pytree
class BiasCorrection(Tabular):
    """Bias-corrected maximum likelihood estimates."""

    fit: Fit
    moments: _BiasAndCovariance

    def estimate(self, target: TargetLike) -> Estimate:
        """The MLE of a target, minus its bias. It is `undefined` if that leaves the target's range."""
        chosen = as_target(target, self.fit.model)
        numbers: Any = host(_correct(self.fit.likelihood, self.fit.optimum, self.moments, chosen))
        result = replace(Estimate(*numbers), method="cox_snell", target=chosen.label)
        result = result._along(chosen, self.fit.model)
        warn_unless_ok(result, f"cox_snell estimate of {chosen.label}")
        return result

    def estimates(self, targets: Sequence[TargetLike] | None = None) -> list[Estimate]:
        """`estimate` for several targets; by default for the parameters."""
        if targets is None:
            targets = self.fit.model.parameters
        return [self.estimate(target) for target in targets]

    @property
    def params(self) -> dict[str, Numbers]:
        """The corrected estimate of each parameter."""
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
        The sample size. It is needed only under `jit`, and only if the test stops at a failure.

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
    if scheme is None:
        scheme = fit.scheme
    scheme = fit.likelihood.design(scheme, "The Cox-Snell correction")
    if fit.model._needs_covariates and not scheme.censors_independently:
        raise SpecificationError(
            f"With covariates, cox_snell needs units that are censored independently, and under {scheme} "
            "they are not: use the bootstrap's bias."
        )
    if n is None:
        size = scheme.size_for_information(fit.n)
    else:
        size = scheme.size_for_information(n)
    moments = refined_if_needed(
        lambda care: _moments(fit.likelihood, fit.optimum, scheme=scheme, n=size, care=care),
        wanted=host(fit.optimum.code) == status.OK,
    )
    return BiasCorrection(fit, moments)
