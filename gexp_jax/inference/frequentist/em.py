"""EM for geometric compounds (Chung and Kang, 2014, section 4.1).

The missing datum is the number of components behind each lifetime. It enters the likelihood only through
factors 1 / (1 - v) = Σ v^k, where v is p times the base's survival (for a minimum), so the E step replaces
each by v^E[k] with E[k] = v / (1 - v). Written that way, it holds for every kind of observation.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from gexp_jax import status
from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Definition
from gexp_jax.families.family import Family
from gexp_jax.families.support import Params
from gexp_jax.inference.frequentist.mle import warn_of
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.maximisation import maximise
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.binding import bind_free
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.model.terms import Term, time_columns
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.pytree import ArrayLike, Numbers, host, is_traced, pytree, reads_values
from gexp_jax.numerics.sizes import MOST_ITERATIONS, require_numbers
from gexp_jax.numerics.solvers.newton import ascend, polish
from gexp_jax.numerics.special import expm1, log1mexp

_STEP_TOLERANCE = 1e-11
"""EM stops when no coordinate moves by more than this. It converges linearly, so the limit must be tight."""
_AGREEMENT = 1e-6
"""EM has reached the global maximum if every coordinate is this close to it."""
_NEWTON_STEPS = 30
"""The most steps of Newton's method within one M step."""


@pytree
class EMFit(Fit):
    """A fit by EM. `history` is the log-likelihood at the start and after each step, padded with NaN."""

    history: Numbers
    iterations: Numbers

    _method = "em"

    @property
    def trace(self) -> Numbers:
        """The log-likelihood of each iteration, which never falls."""
        history = host(self.history)
        if is_traced(history):
            return history
        return history[..., : np.max(self.iterations) + 1]

    @reads_values
    def _note(self) -> str:
        if self.status is status.Status.NOT_CONVERGED and np.isfinite(self.loglik):
            return (
                f"After {self.iterations} iterations EM is not at the global maximum: allow more, or use mle."
            )
        return super()._note()


def _log_ratio(definition: Definition, params: Params, time: Array) -> Array:
    """log v, the log of the ratio of the geometric series."""
    compound = definition.hints.compound
    assert compound is not None
    return jnp.log(params[compound.parameter]) + compound.log_complement(time, params)


def _completion(definition: Definition, params: Params, time: Array, expected: Array) -> Array:
    """What turns -log(1 - v) in the log-likelihood into E[k] log v."""
    log_ratio = _log_ratio(definition, params, time)
    return log1mexp(-log_ratio) + jnp.where(expected > 0, expected * log_ratio, 0)


def _e_step(likelihood: SampleLikelihood, u: Array) -> list[Term]:
    """The terms of the expected log-likelihood of the complete data."""
    params, terms = likelihood.params(u), likelihood.terms()
    for kind, rows in likelihood.data.rows.items():
        factors = rows.weights
        if kind == "exact":  # a density has the factor 1 / (1 - v) twice
            factors = 2 * factors
        for time in time_columns(rows):
            log_ratio = likelihood.by_row(Term(_log_ratio, (time,), None, rows.covariates), params)
            terms.append(Term(_completion, (time, 1 / expm1(-log_ratio)), factors, rows.covariates))
    return terms


def _m_step(likelihood: SampleLikelihood, terms: list[Term], u: Array) -> Array:
    expand = likelihood.expander_of(terms)
    ascent = ascend(lambda point: expand(point, 2), likelihood.space, u, _NEWTON_STEPS)
    return polish(ascent.u, ascent.expansion, ascent.converged)


class _EMState(NamedTuple):
    u: Float[Array, " d"]
    change: Real  # the largest move of a coordinate in the last step
    history: jax.Array
    steps: Array | int


def _iterate(likelihood: SampleLikelihood, start: Array, iterations: int) -> _EMState:
    def step(state: _EMState) -> _EMState:
        u = _m_step(likelihood, _e_step(likelihood, state.u), state.u)
        change = jnp.max(jnp.abs(u - state.u) / likelihood.space.units(state.u))
        return _EMState(u, change, state.history.at[state.steps + 1].set(likelihood(u)), state.steps + 1)

    def is_unfinished(state: _EMState) -> Array:
        return jnp.logical_and(state.change > _STEP_TOLERANCE, state.steps < iterations)

    history = jnp.full(iterations + 1, jnp.nan).at[0].set(likelihood(start))
    return lax.while_loop(is_unfinished, step, _EMState(start, jnp.inf, history, 0))


@compiled("iterations")
def _run(
    likelihood: Likelihood, best: Optimum, given: Params, *, iterations: int
) -> tuple[Optimum, Array, Array]:
    """EM from the given start, judged against the global maximum `best`; its history; and its step count.

    EM alone cannot tell a maximum from a slow crawl along a ridge, which is why it needs a judge.
    """

    def of_sample(single: SampleLikelihood, peak: Optimum, _: None) -> tuple[Optimum, Array, Array]:
        frozen = lax.stop_gradient(single)
        last = _iterate(frozen, frozen.start(lax.stop_gradient(given)), iterations)
        agrees = jnp.max(jnp.abs(last.u - peak.u) / single.space.units(last.u)) < _AGREEMENT
        is_interior = peak.code == status.OK
        code = jnp.where(is_interior & ~agrees, status.NOT_CONVERGED, peak.code).astype(jnp.int8)
        # This is EM's point, with the derivatives of the maximum.
        point = jnp.where(is_interior, peak.u + lax.stop_gradient(last.u - peak.u), peak.u)
        return peak._replace(u=point, value=single(point), code=code), last.history, jnp.asarray(last.steps)

    return over_replicates(of_sample, likelihood, best, None, axes=best.code.ndim, cost=4 * likelihood.size)


def em(
    family: Family, data: Any, *, start: Mapping[str, ArrayLike] | None = None, iterations: int = 5000
) -> EMFit:
    """The maximum likelihood fit of a geometric compound by EM, with the likelihood's `trace`.

    The status is `ok` only if EM has reached the global maximum. If that lies on a boundary or at infinity,
    EM never reaches it, so the estimate and the status are those of `mle`.

    Parameters
    ----------
    family : Family
        One made by `geometric`, such as `EWG` or `EEG`.
    data : array, Sample, DataFrame or Batch
    start : dict, optional
        Starting values for any of the parameters.
    iterations : int
        The most steps that are taken.

    Returns
    -------
    Fit

    Examples
    --------
    >>> family = gx.geometric(gx.Exponential)
    >>> fit = gx.em(family, family.sample(0, 200, lam=1.0, p=0.7))
    >>> print(fit.status, bool(np.all(np.diff(fit.trace) > -1e-9)))
    ok True
    """
    likelihood, scheme = bind_free(family, data)
    if family.hints.compound is None:
        raise SpecificationError(f"em needs a family made by gx.geometric, such as ewg or eeg, not {family}.")
    given: Params = {}
    if start is not None:
        given = likelihood.space.validate(start, complete=False)
    iterations = whole_number(iterations, "iterations", most=MOST_ITERATIONS)
    require_numbers(iterations * math.prod(likelihood.lanes), 2, "The history of EM", "lower iterations")
    optimum, history, steps = _run(likelihood, maximise(likelihood, 2, start), given, iterations=iterations)
    fit = EMFit(likelihood, optimum, scheme, cast(Numbers, history), cast(Numbers, steps))
    warn_of(fit)
    return fit
