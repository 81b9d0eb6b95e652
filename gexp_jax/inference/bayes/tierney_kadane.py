"""Tierney and Kadane's (1986) approximation: a ratio of two Laplace integrals."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gexp_jax import status
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery.approximation import Approximation, vetted
from gexp_jax.inference.bayes.machinery.codes import with_status
from gexp_jax.inference.bayes.machinery.expanded import Expanded, Terms
from gexp_jax.inference.bayes.machinery.finishing import checked
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.bayes.machinery.posterior_mode import locate
from gexp_jax.inference.bayes.machinery.questions import Answer, Question, Request
from gexp_jax.inference.bayes.machinery.summariser import Function, Marginal, Point, Summariser, Summary
from gexp_jax.inference.maximum.optimum import Optimum, Rounding
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.arrays import Array, Points, Values
from gexp_jax.numerics.compiler.derivatives import Expansion, expand
from gexp_jax.numerics.linalg import Factorisation, diagonal, dot
from gexp_jax.numerics.pytree import host, pytree
from gexp_jax.numerics.solvers.newton import ascend

Tilt = Callable[[Point, Array], Array]
"""What is added to the log density at a point, for a given strength."""

_MGF_STEP = 1e-3  # for the slope of the moment generating function, in units of 1 / sd of the target
_PROBED = 6  # standard deviations: a target that keeps its sign so far out is taken to keep it everywhere
_NEWTON_STEPS = 60


class _Setting(NamedTuple):
    natural: bool  # whether the integrals are in the model's own parameters
    differentiable: bool = True


class _Probe(NamedTuple):
    """A function at the mode and then at points around it, and its standard deviation to first order."""

    values: Array
    sd: Array


def _solve_linear(times_hessian: Callable[[Points], Points], vector: Points) -> Points:
    columns = [times_hessian(jnp.zeros_like(vector).at[j].set(1)) for j in range(len(vector))]
    return -dot(vector, Factorisation(-jnp.stack(columns)).inverse())


class _Laplace(Summariser):
    def __init__(self, density: Density, mode: Optimum, setting: _Setting) -> None:
        self._density, self._mode, self._setting = density, mode, setting
        self._expand = jax.jit(lambda u: density.expander()(u, 2))

    def _peaks(self, local: Callable[[Points], Expansion], count: int) -> tuple[Points, Expansion]:
        """The maxima of `count` functions side by side, and the expansions there; NaN where there is none."""
        space = self._density.space

        def climb(start: Points) -> tuple[Points, Expansion]:
            found = ascend(local, space, start, _NEWTON_STEPS)
            return jax.tree.map(lambda x: jnp.where(found.converged, x, jnp.nan), (found.u, found.expansion))

        start = lax.stop_gradient(jnp.broadcast_to(self._mode.u[:, None], (len(space), count)))
        if not self._setting.differentiable:
            return climb(start)
        u = lax.custom_root(lambda v: local(v).gradient, start, lambda _, at: climb(at)[0], _solve_linear)
        return u, local(u)

    def _log_ratios(self, tilt: Tilt, strengths: Array) -> Values:
        """log E[exp(tilt(u, s))] for each strength s; NaN where there is no interior mode."""
        space = self._density.space
        # A last lane, with no tilt, gives the denominator.
        lanes = jnp.append(strengths, 0.0), jnp.arange(len(strengths) + 1) < len(strengths)

        def added(u: Point, lane: tuple[Array, Array]) -> Array:
            strength, is_tilted = lane
            tilted = jnp.where(is_tilted, tilt(u, strength), 0)
            if self._setting.natural:
                return tilted - space.log_jacobian(u)
            return tilted

        @jax.jit
        def local(u: Points) -> Expansion:
            return jax.tree.map(jnp.add, self._expand(u), expand(added, u, 2, lanes, batched=True))

        u, peak = self._peaks(local, len(strengths) + 1)
        log_integrals = peak.value - Factorisation(-peak.hessian).log_determinant() / 2
        if self._setting.natural:  # at a mode, changing coordinates only rescales the Hessian by the Jacobian
            log_integrals += space.log_jacobian(u)
        return log_integrals[:-1] - log_integrals[-1]

    def log_mean_exp(self, function: Function) -> Summary:
        return Summary(self._log_ratios(lambda u, _: function(u), jnp.ones(1))[0])

    def mean_of_positive(self, function: Function) -> Summary:
        return Summary(jnp.exp(self.log_mean_exp(lambda u: jnp.log(function(u))).value))

    def _probe(self, function: Function) -> _Probe:
        """Along each parameter's regression line, and in the direction in which the function changes most."""
        u, covariance = lax.stop_gradient((self._mode.u, self._mode.covariance))
        axes = covariance / jnp.sqrt(diagonal(covariance))[:, None]

        def one_round(steepest: jax.Array, _: None) -> tuple[jax.Array, _Probe]:
            steps = _PROBED * jnp.vstack([steepest, axes])
            points = u[None] + jnp.vstack([jnp.zeros_like(u), steps, -steps])
            local = lax.stop_gradient(expand(lambda v, _: function(v), points.T, 1))
            along = dot(local.gradient[:, 0], covariance)
            sd = jnp.sqrt(dot(local.gradient[:, 0], along))
            sd = jnp.where(sd > 0, sd, 1 + abs(local.value[0]))
            return jnp.divide(along, sd), _Probe(local.value, sd)

        # The first round finds the direction for the second. In a loop, the function is compiled once.
        _, rounds = lax.scan(one_round, jnp.zeros_like(u), length=2)
        return _Probe(rounds.values[1], rounds.sd[1])

    def mean(self, function: Function) -> Summary:
        """The fully exponential form, if the function keeps one sign.

        Otherwise the slope at 0 of its moment generating function (Tierney, Kass and Kadane, 1989).
        """
        values, sd = self._probe(function)
        centre, sign = values[0], jnp.sign(values[0])
        has_one_sign = (sign != 0) & jnp.all(sign * values >= 0)

        def tilt(u: Point, strength: Array) -> Array:
            value = function(u)
            log_size = jnp.log(jnp.where(has_one_sign, sign * value, 1))
            return jnp.where(has_one_sign, log_size, strength * (value - centre))

        up, down = self._log_ratios(tilt, jnp.array([_MGF_STEP, -_MGF_STEP]) / sd)
        from_slope = centre + (up - down) * sd / (2 * _MGF_STEP)
        return Summary(jnp.where(has_one_sign, sign * jnp.exp(up), from_slope))

    def terms(self) -> Terms:
        """Those of the same expansion as Lindley's, around the posterior mode."""
        u, covariance = self._mode.u, self._mode.covariance
        third = self._density.expander()(u, 3).third
        pull = functools.reduce(jnp.add, map(dot, covariance, third)) / 2
        return Terms(u, covariance, pull, third)

    def marginal(self, function: Function) -> Marginal:
        return Expanded.of(self.terms()).marginal(function)


@pytree
class TierneyKadanePosterior(Approximation):
    method = "tierney_kadane"

    @property
    def cost(self) -> int:
        return 4 * self.density.size

    def summariser(self, density: Density, state: Optimum) -> Summariser:
        return _Laplace(density, state, self.options)

    def _answer_to(self, question: Question[Request, Answer], request: Request) -> Answer:
        # An answer that nothing can differentiate compiles in half the time.
        options = self.options._replace(differentiable=not is_eager())
        return Approximation._answer_to(replace(self, options=options), question, request)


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
    # This curvature had to be computed in higher precision. That is not done at the modes of the numerators.
    has_lost_digits = host(mode.rounding) == Rounding.SUPPLIED
    code = with_status(code, status.NOT_CONVERGED, where=has_lost_digits)[()]
    posterior = TierneyKadanePosterior(
        density, mode, code, options=_Setting(natural=coordinates == "natural")
    )
    return vetted(checked(posterior, mode, check))
