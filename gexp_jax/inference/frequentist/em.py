"""EM for geometric compounds (Chung and Kang, 2014, section 4.1).

The missing datum is the number of components behind each lifetime. It enters the likelihood only through
factors 1 / (1 - v) = Σ v^k, where v is p times the base's survival (for a minimum), so the E step replaces
each by v^E[k] with E[k] = v / (1 - v). Written that way, it holds for every kind of observation.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from gexp_jax import status
from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.family import Family
from gexp_jax.inference.frequentist.mle import warn_of
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.maximisation import maximise
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.binding import bind_free
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.model.terms import Term
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.compiler.compilation import compiled
from gexp_jax.numerics.pytree import Array, ArrayLike, Numbers, host, is_traced, pytree, reads_values
from gexp_jax.numerics.sizes import MOST_ITERATIONS, require_numbers
from gexp_jax.numerics.solvers.newton import ascend, polish
from gexp_jax.numerics.special import expm1, log1mexp

_STEP_TOLERANCE, _AGREEMENT = 1e-11, 1e-6


@pytree
class EMFit(Fit):
    """A fit by EM. `history` is the log-likelihood at the start and after each step, padded with NaN."""

    history: Array
    iterations: Array

    _method = "em"

    @property
    def trace(self) -> Numbers:
        """The log-likelihood of each iteration, which never falls."""
        history = host(self.history)
        return history if is_traced(history) else history[..., : np.max(self.iterations) + 1]

    @reads_values
    def _note(self) -> str:
        if self.status is status.Status.NOT_CONVERGED and np.isfinite(self.loglik):
            return (
                f"After {self.iterations} iterations EM is not at the global maximum: allow more, or use mle."
            )
        return super()._note()


def _log_ratio(definition: Definition, params: Params, time: Array) -> Array:
    """log v."""
    assert definition.hints.compound
    return jnp.log(params[definition.hints.compound.parameter]) + definition.hints.compound.log_complement(
        time, params
    )


def _completion(definition: Definition, params: Params, time: Array, expected: Array) -> Array:
    """What turns -log(1 - v) in the log-likelihood into E[k] log v."""
    log_ratio = _log_ratio(definition, params, time)
    return log1mexp(-log_ratio) + jnp.where(expected > 0, expected * log_ratio, 0)


def _completions(likelihood: SampleLikelihood, u: Array) -> Iterator[Term]:
    """The E step."""
    params = likelihood.params(u)
    for kind, rows in likelihood.data.rows.items():
        for time in (rows.time,) if rows.upper is None else (rows.time, rows.upper):
            expected = 1 / expm1(-likelihood.by_row(Term(_log_ratio, (time,), None, rows.covariates), params))
            yield Term(
                _completion, (time, expected), rows.weights * (2 if kind == "exact" else 1), rows.covariates
            )


def _iterate(likelihood: SampleLikelihood, start: Array, iterations: int) -> tuple[Array, Array, Array]:
    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, _, history, count = state
        expand = likelihood.expander_of([*likelihood.terms(), *_completions(likelihood, u)])
        found = ascend(lambda v: expand(v, 2), likelihood.space, u, 30)
        moved = polish(found.u, found.expansion, found.converged)
        change = jnp.max(abs(moved - u) / likelihood.space.units(u))
        return moved, change, history.at[count + 1].set(likelihood(moved)), count + 1

    history = jnp.full(iterations + 1, jnp.nan).at[0].set(likelihood(start))
    unfinished = lambda state: (state[1] > _STEP_TOLERANCE) & (state[3] < iterations)
    u, _, history, count = lax.while_loop(unfinished, step, (start, jnp.inf, history, 0))
    return u, history, count


@compiled("iterations")
def _run(
    likelihood: Likelihood, best: Optimum, given: Params, *, iterations: int
) -> tuple[Optimum, Array, Array]:
    def one(single: SampleLikelihood, peak: Optimum, _: None) -> tuple[Optimum, Array, Array]:
        frozen = lax.stop_gradient(single)
        u, history, count = _iterate(frozen, frozen.start(lax.stop_gradient(given)), iterations)
        # EM alone cannot tell a maximum from a slow crawl along a ridge, so the global search is the judge.
        agrees = jnp.max(abs(u - peak.u) / single.space.units(u)) < _AGREEMENT
        found = peak.code == status.OK
        code = jnp.where(found & ~agrees, status.NOT_CONVERGED, peak.code).astype(jnp.int8)
        point = jnp.where(found, peak.u + lax.stop_gradient(u - peak.u), peak.u)
        return peak._replace(u=point, value=single(point), code=code), history, count

    return over_replicates(one, likelihood, best, None, axes=best.code.ndim, cost=4 * likelihood.size)


def em(
    family: Family, data: Any, *, start: Mapping[str, ArrayLike] | None = None, iterations: int = 5000
) -> EMFit:
    """The maximum likelihood fit of a geometric compound by EM, with the likelihood's `trace`.

    It is `ok` only where EM has reached the global maximum. On a boundary or a ridge, which EM approaches
    without end, the point and the status are those of `mle`.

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
    given, iterations = (
        likelihood.space.validate(start or {}, complete=False),
        whole_number(iterations, "iterations", most=MOST_ITERATIONS),
    )
    require_numbers(iterations * math.prod(likelihood.lanes), 2, "The history of EM", "lower iterations")
    optimum, history, count = _run(likelihood, maximise(likelihood, 2, start), given, iterations=iterations)
    fit = EMFit(likelihood, optimum, scheme, history, count)
    warn_of(fit)
    return fit
