"""Tierney and Kadane's (1986) approximation: a ratio of two Laplace integrals."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax import status
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery.approximation import Approximation, vetted
from gexp_jax.inference.bayes.machinery.expanded import Expanded
from gexp_jax.inference.bayes.machinery.posterior import Posterior, checked, locate
from gexp_jax.inference.bayes.machinery.summariser import Function, Marginal, Summariser, Summary
from gexp_jax.inference.maximum.optimum import Optimum, Rounding
from gexp_jax.inference.maximum.per_replicate import choose
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.compiler.derivatives import Expansion, expand
from gexp_jax.numerics.linalg import Factorisation, diagonal, dot
from gexp_jax.numerics.pytree import Array, host, pytree
from gexp_jax.numerics.solvers.newton import ascend

_TILT = 1e-3  # in posterior standard deviations


class _Setting(NamedTuple):
    natural: bool
    differentiable: bool = True


class _Laplace(Summariser):
    def __init__(self, density: Density, mode: Optimum, options: _Setting) -> None:
        self.density, self.mode, (self.natural, self.differentiable) = density, mode, options
        self.expand = jax.jit(lambda u: density.expander()(u, 2))

    def _log_ratios(self, tilt: Callable[[Any, Array], Array], strengths: Array) -> Array:
        """log E[exp(tilt(u, s))] for each strength s; NaN where there is no interior mode."""
        space = self.density.space
        strengths = jnp.append(strengths, jnp.nan)  # the last lane is the denominator

        def extra(u: Any, strength: Array) -> Array:
            tilted = jnp.where(jnp.isnan(strength), 0, tilt(u, jnp.nan_to_num(strength)))
            return tilted - space.log_jacobian(u) if self.natural else tilted

        @jax.jit
        def local(u: Array) -> Expansion:
            return jax.tree.map(jnp.add, self.expand(u), expand(extra, u, 2, strengths, batched=True))

        def solve(start: Array) -> tuple[Array, Expansion]:
            found = ascend(local, space, start, 60)
            return jax.tree.map(lambda x: jnp.where(found.converged, x, jnp.nan), (found.u, found.expansion))

        def solve_linear(times_hessian: Callable[[Array], Array], vector: Array) -> Array:
            columns = [times_hessian(jnp.zeros_like(vector).at[j].set(1)) for j in range(len(vector))]
            return -dot(vector, Factorisation(-jnp.stack(columns)).inverse())

        start = lax.stop_gradient(jnp.broadcast_to(self.mode.u[:, None], (len(space), len(strengths))))
        if self.differentiable:
            u = lax.custom_root(lambda v: local(v).gradient, start, lambda _, at: solve(at)[0], solve_linear)
            peak = local(u)
        else:
            u, peak = solve(start)
        # At a mode, changing coordinates only rescales the Hessian by the Jacobian.
        integrals = peak.value - Factorisation(-peak.hessian).log_determinant() / 2
        integrals += space.log_jacobian(u) if self.natural else 0
        return integrals[:-1] - integrals[-1]

    def log_mean_exp(self, function: Function) -> Summary:
        return Summary(self._log_ratios(lambda u, _: function(u), jnp.ones(1))[0])

    def mean_of_positive(self, function: Function) -> Summary:
        return Summary(jnp.exp(self.log_mean_exp(lambda u: jnp.log(function(u))).value))

    def mean(self, function: Function) -> Summary:
        """The fully exponential form if f keeps one sign; else the slope of its approximate MGF at 0
        (Tierney, Kass and Kadane, 1989)."""
        u, covariance = lax.stop_gradient((self.mode.u, self.mode.covariance))
        axes = covariance / jnp.sqrt(diagonal(covariance))[:, None]

        def probe(steepest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            steps = 6 * jnp.vstack([steepest, axes])
            points = u[None] + jnp.vstack([0 * u, steps, -steps])
            local = lax.stop_gradient(expand(lambda v, _: function(v), points.T, 1))
            along = dot(local.gradient[:, 0], covariance)
            sd = jnp.sqrt(dot(local.gradient[:, 0], along))
            sd = jnp.where(sd > 0, sd, 1 + abs(local.value[0]))
            return along / sd, (local.value, sd)

        # The first round finds the direction for the second. As a loop, f is compiled once.
        values, sd = (found[1] for found in lax.scan(probe, 0 * u, length=2)[1])
        centre, sign = values[0], jnp.sign(values[0])
        one_sign = (sign != 0) & jnp.all(sign * values >= 0)

        def tilt(v: Any, strength: Array) -> Array:
            value = function(v)
            return jnp.where(
                one_sign, jnp.log(jnp.where(one_sign, sign * value, 1)), strength * (value - centre)
            )

        up, down = self._log_ratios(tilt, jnp.array([_TILT, -_TILT]) / sd)
        return Summary(jnp.where(one_sign, sign * jnp.exp(up), centre + (up - down) * sd / (2 * _TILT)))

    def expanded(self) -> Expanded:
        """The same expansion as Lindley's, around the posterior mode."""
        u, covariance = self.mode.u, self.mode.covariance
        third = self.density.expander()(u, 3).third
        return Expanded(u, covariance, sum(map(dot, covariance, third)) / 2, lambda: third)

    def marginal(self, function: Function) -> Marginal:
        return self.expanded().marginal(function)


@pytree
class TierneyKadanePosterior(Approximation):
    method = "tierney_kadane"

    @property
    def cost(self) -> int:
        return 4 * self.density.size

    def summariser(self, density: Density, state: Optimum) -> Summariser:
        return _Laplace(density, state, self.options)

    def _ask(self, question: Any, asked: Any) -> Any:
        # An answer that nothing can differentiate compiles in half the time.
        options = self.options._replace(differentiable=not is_eager())
        return Approximation._ask(replace(self, options=options), question, asked)


def tierney_kadane(
    model: Parametric,
    data: Any,
    *,
    prior: PriorLike = None,
    check: bool | None = None,
    coordinates: Literal["natural", "unconstrained"] = "natural",
) -> Posterior:
    """Tierney and Kadane's approximation to the posterior; its error is of order 1/n².

    Parameters
    ----------
    model : Family, regression or Model
        What is fitted, such as `gx.GE`.
    data : array, Sample, DataFrame or Batch
        The observations. A batch gives one result for each of its samples.
    prior : Prior, str or dict, optional
        Such as "weak", or "alpha=gamma(shape=2,rate=1)". By default it is `priors.reciprocal()`.
    check : bool, optional
        Whether to look for an improper posterior and for infinite expectations. By default that is done for a
        single sample, and not for a batch.
    coordinates : {"natural", "unconstrained"}
        The approximation depends on them: the model's own parameters, or their logs and logits.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> x = gx.datasets.load("ball-bearings")
    >>> posterior = gx.tierney_kadane(gx.GE, x)
    >>> print(round(posterior.estimate("lam").value, 4))
    0.0318
    """
    coordinates = one_of(coordinates, ("natural", "unconstrained"), "choice of coordinates")
    density = bind_prior(model, data, prior, latent=False)[0].on_support()
    mode, code = locate(density, certify=True)
    # Every estimate needs the curvature at other modes nearby, which the referee does not supply.
    code = choose(host(mode.rounding) == Rounding.SUPPLIED, np.int8(status.NOT_CONVERGED), code)[()]
    return vetted(
        checked(
            TierneyKadanePosterior(density, mode, code, options=_Setting(coordinates == "natural")),
            mode,
            check,
        )
    )
