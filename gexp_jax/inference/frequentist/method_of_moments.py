"""The methods of moments and of L-moments."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, get_args

import jax.numpy as jnp
import numpy as np

from gexp_jax import status
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.frequentist.mle import GivenStart, warn_of
from gexp_jax.inference.frequentist.other_criteria import CriterionFit
from gexp_jax.inference.maximum.delta_method import exact_point
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.maximisation import Search, maximise
from gexp_jax.inference.maximum.optimum import Optimum, Searched
from gexp_jax.inference.results import over_replicates
from gexp_jax.model.binding import bind_free
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.moment_equations import MomentEquations, moment_equations
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.arrays import Array, Values
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.pytree import ArrayLike, array_module, constant, host, pytree
from gexp_jax.status import Status

MomentKind = Literal["raw", "l"]


_SOLVED = 1e-7
"""The largest gap that an equation may have. Where there is a solution, Newton's method leaves 1e-12."""
_RULE_TOLERANCE = 1e-6
"""The limit for the error of a rule with half as many nodes, which far exceeds that of the rule itself."""
_ROUNDINGS = 1e4
"""Neither limit is taken below this multiple of the machine epsilon, which matters in single precision."""


_MESSAGES = {
    Status.UNDEFINED: "No member of the family was found that has the sample's moments. The parameters are "
    "those that come nearest. Use another estimator.",
    Status.NO_FINITE_MAXIMUM: "The family comes nearest to the sample's moments as a parameter runs away, so "
    "there is no estimate. Use another estimator.",
    Status.NOT_CONVERGED: "The equations were not solved, or the law's moments cannot be computed there, as "
    "where one is nearly infinite or the formula is piecewise. Try another start, or another estimator.",
    Status.BOUNDARY: "The solution lies on the edge of the parameter space.",
}


@pytree
class MomentFit(CriterionFit):
    """A solution of the equations of moments."""

    @property
    def _method(self) -> str:  # type: ignore[override]
        if self.kind == "raw":
            return "moments"
        return "moments(l)"

    def _refit(self, data: Any) -> Fit:
        """Each resample gets one climb from its own sample's estimate, so that it keeps to that solution."""
        copies = bind_free(self.model, data).likelihood.lanes[0] // np.size(self.optimum.code)
        start = {name: np.repeat(value, copies) for name, value in self.params.items()}
        return _solved(self.model, data, self.kind, start, "nearest")

    def _note(self) -> str:
        if not isinstance(self.status, Status):
            return ""
        return " ".join([*self.remarks, _MESSAGES.get(self.status, "")]).strip()

    @property
    def message(self) -> str:
        """What the status means here, and what to try."""
        note = self._note()
        if note:
            return note
        return super().message


@compiled(light=always)
def _gap_and_rule_error(equations: MomentEquations, u: Array) -> tuple[Values, Values]:
    """The largest gap of an equation, and the error of the quadrature rule, for each sample."""

    def of_sample(single: MomentEquations, point: Array, _: None) -> tuple[Array, Array]:
        params = single.params(point)
        return jnp.abs(jnp.stack(single.gaps(params))).max(), single.rule_error(params)

    return over_replicates(of_sample, equations, u, None, axes=u.ndim - 1, cost=equations.size)


def _judged(equations: MomentEquations, optimum: Optimum) -> Optimum:
    """The optimum with its status corrected: the least sum of squares is an estimate only if it is 0."""
    gap, rule_error = host(_gap_and_rule_error(equations, exact_point(optimum)))
    xp, rounding = array_module(gap, optimum.code), _ROUNDINGS * jnp.finfo(gap.dtype).eps
    code = xp.where(gap < max(_SOLVED, rounding), optimum.code, status.UNDEFINED)
    code = xp.where(rule_error < max(_RULE_TOLERANCE, rounding), code, status.NOT_CONVERGED)
    code = xp.where(optimum.code <= status.BOUNDARY, code, optimum.code).astype(np.int8)
    return optimum._replace(code=code, peak_value=xp.where(code == status.OK, optimum.peak_value, -np.inf))


def _solution(equations: MomentEquations, start: GivenStart, search: Search) -> Optimum:
    """All solutions are equally high, so a wider search is made only if one climb finds none."""
    if search == "auto" and is_eager() and not equations.batched:
        optimum = _judged(equations, maximise(equations, 2, start, "nearest"))
        if optimum.code == status.OK:
            return optimum._replace(searched=np.int8(Searched.AS_USUAL))
    return _judged(equations, maximise(equations, 2, start, search))


def equations_near_the_mle(observed: Likelihood, kind: str) -> MomentEquations:
    """The equations, with the maximum likelihood estimate as their start.

    The usual start may be a law that has no moments, and from there no step leads anywhere.
    """
    equations = moment_equations(observed, kind)
    observed = constant(observed)
    search: Search = "auto"
    if observed.batched:  # one climb is enough for a start
        search = "nearest"
    optimum = maximise(observed, search=search, certify=False)
    xp, params = array_module(optimum), Fit(observed, optimum, None).params
    guess = {name: xp.where(optimum.code == status.OK, value, np.nan) for name, value in params.items()}
    return equations.starting_from(guess)


def _solved(model: Parametric, data: Any, kind: str, start: GivenStart, search: Search) -> MomentFit:
    observed, scheme = bind_free(model, data)
    if start is not None and set(start) >= set(observed.ranges.names):
        equations = moment_equations(observed, kind)
    else:
        equations = equations_near_the_mle(observed, kind)
    optimum = _solution(equations, start, search)
    # The moments may put an end of the support inside the data, so the data must not narrow its range.
    assert isinstance(observed, SampleLikelihood)
    return MomentFit(equations, optimum, scheme, replace(observed, own_scale=True), kind)


def checked_moment_kind(kind: str) -> str:
    return str(one_of(kind, get_args(MomentKind), "kind of moments"))


def moments(
    model: Parametric,
    data: Any,
    *,
    kind: MomentKind = "raw",
    start: Mapping[str, ArrayLike] | None = None,
    search: Search = "auto",
) -> Fit:
    """The fit whose first moments are the sample's, one for each parameter.

    If the equations have no solution, the status is not `ok`. They may also have several, and then `start`
    with `search="nearest"` chooses one. The fit has no standard errors: use `bootstrap`.

    Parameters
    ----------
    model : Family
    data : array, Sample, DataFrame or Batch
        Failure times, without censoring.
    kind : {"raw", "l"}
        The means of the powers of the times, or the L-moments of Hosking (1990), which need only a mean.
    start, search : optional
        As for `mle`. By default the search starts at the maximum likelihood estimate.

    Returns
    -------
    Fit

    Examples
    --------
    >>> print(round(gx.moments(gx.Exponential, [1.0, 2.0, 6.0]).params["lam"], 6))
    0.333333
    """
    fit = _solved(model, data, checked_moment_kind(kind), start, search)
    warn_of(fit)
    return fit
