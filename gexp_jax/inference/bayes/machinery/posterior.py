"""`Posterior`: what every Bayesian method returns. A method supplies only a `Summariser`."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax import status
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery import existence, questions
from gexp_jax.inference.bayes.machinery.balancing import balanced_estimate, parts_of
from gexp_jax.inference.bayes.machinery.codes import has_value, with_status
from gexp_jax.inference.bayes.machinery.existence import PathFlags, TailPaths
from gexp_jax.inference.bayes.machinery.questions import (
    Answer,
    DensityRequest,
    IntervalRequest,
    Question,
    Request,
)
from gexp_jax.inference.bayes.machinery.replicate_posterior import HostPosterior, Outcome, ReplicatePosterior
from gexp_jax.inference.bayes.machinery.summariser import Summariser
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.maximisation import maximise
from gexp_jax.inference.maximum.per_replicate import rows_of
from gexp_jax.inference.results import FEW_SUMMARIES, Estimate, Tabular, check_level, over_replicates, tidy
from gexp_jax.model import losses
from gexp_jax.model.density import Density
from gexp_jax.model.losses import Loss, as_loss
from gexp_jax.model.targets import target as targets
from gexp_jax.model.targets.from_text import as_target
from gexp_jax.model.targets.prediction import future_failure
from gexp_jax.model.targets.target import Target, TargetLike, effort_of
from gexp_jax.numerics import devices
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.arrays import Array, Codes, Flags
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.derivatives import refuse_gradient
from gexp_jax.numerics.pytree import (
    ArrayLike,
    Numbers,
    array_module,
    as_float,
    host,
    is_traced,
    pytree,
    static,
)
from gexp_jax.status import Status, StatusArray, from_code, warn_unless_ok

Rows = int | slice | tuple[()]
"""One replicate of a batch, several of them, or the whole of a single fit."""

_LIGHT_WORK = 1_000_000  # numbers; fewer are summarised in less time than it takes to optimise the code
_ROUGH_PRIOR = (
    "The quadrature behind the prior is not accurate for this family and scheme. Use another prior, or "
    "write this one as a function with gx.expected_information, which refines its rule."
)


class HostPart(NamedTuple):
    """Some replicates of a posterior, with a summariser that works in NumPy."""

    rows: Rows
    density: Density
    summariser: Summariser


def summarises_on_host(density: Density) -> bool:
    """NumPy needs no compiling, and sorts faster than XLA on a CPU. An accelerator keeps its batches."""
    return is_eager() and (devices.on_cpu() or not density.batched)


@pytree
class Posterior(Tabular):
    """A posterior distribution. For a batch, results have the replicates on the first axis.

    `estimate` gives the Bayes estimate of any target under any loss, and `interval` a credible interval.

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> ends = posterior.interval("lam", kind="hpd")
    >>> print(round(posterior.estimate("lam").value, 4), round(ends.lower, 4), round(ends.upper, 4))
    0.5 0.0506 1.0669
    """

    density: Density
    state: Any  # each method has its own: a mode, a grid or draws
    code: Codes
    tails: TailPaths | None = None
    improper_paths: PathFlags | None = None
    options: Any = static(default=None)
    has_rough_prior: Flags | None = None

    method: ClassVar[str]
    _is_points: ClassVar[bool] = False  # whether it is a set of weighted points, which `_host_parts` gives
    _estimates_read_data: ClassVar[bool] = True

    # What a method supplies.

    def summariser(self, density: Density, state: Any) -> Summariser:
        """The method's view of one data set. Only `options` may be read from `self`."""
        raise NotImplementedError

    def _host_parts(self) -> Iterator[HostPart]:
        raise NotImplementedError

    @property
    def cost(self) -> int:
        """How many numbers one replicate's summaries work on."""
        return 8

    def _cost_of(self, question: object) -> int:
        return self.cost

    def _advice(self) -> str:
        """What the method itself has found wanting, and the cure. It replaces the status's general advice."""
        return ""

    # The model and the status.

    @property
    def model(self) -> Parametric:
        return self.density.model

    @property
    def parameters(self) -> tuple[str, ...]:
        """The model's free parameters, then any that the prior adds."""
        return self.density.space.names

    @property
    def status(self) -> Status | StatusArray:
        return from_code(self.code)

    def _note(self) -> str:
        if not isinstance(self.status, Status) or self.improper_paths is None:
            return ""
        paths = host(self.improper_paths)
        if not paths.any():
            return ""
        return f"The density does not fall off {existence.describe(paths, self.density.space)}."

    def _shortfall(self) -> str:
        if self.has_rough_prior is not None and np.any(host(self.has_rough_prior)):
            return _ROUGH_PRIOR
        return self._advice()

    @property
    def message(self) -> str:
        """What the status means here, and what to try."""
        state = self.status
        if not isinstance(state, Status):
            return repr(state)
        if state in (Status.OK, Status.NOT_CONVERGED) and self._shortfall():
            return self._shortfall()
        return f"{self._note()} {state.message}".strip()

    # Putting a question to each replicate.

    @functools.cached_property
    def _data_on_host(self) -> tuple[list[Array], Any]:
        """Its leaves and its structure, since a batch may be taken apart thousands of times."""
        return jax.tree.flatten(host(self.density.data))

    def _density_of(self, rows: Rows) -> Density:
        if not self.density.batched:
            return self.density
        leaves, structure = self._data_on_host
        data = structure.unflatten([leaf[rows] for leaf in leaves])
        return self.density.with_data(data, batched=isinstance(rows, slice))

    def _host_views(self) -> Iterator[HostPosterior]:
        code, tails = host((self.code, self.tails))
        for part in self._host_parts():
            yield HostPosterior(part.density, part.summariser, code[part.rows], rows_of(tails, part.rows))

    @functools.cached_property
    def _single_view(self) -> HostPosterior:
        """It is kept, since it remembers the values of targets."""
        return next(self._host_views())

    @property
    def _is_from_vmap(self) -> bool:
        """Whether a user's `vmap` has given it further axes."""
        return np.ndim(self.code) != self.density.batched

    def _is_plain_request(self, request: object) -> bool:
        """Whether nothing is being traced, and the targets depend on the parameters alone."""
        needs_data = any(map(questions.reads_data, questions.targets_in(request)))
        return is_eager() and not self._is_from_vmap and not needs_data

    def _answer_to(self, question: Question[Request, Answer], request: Request) -> Answer:
        """`question(view, request)` for each replicate."""
        if not (self._is_plain_request(request) and summarises_on_host(self.density)):
            return _answer(self, request, question=question)
        with np.errstate(all="ignore"):
            if self._is_points:
                return self._answer_from_points(question, host(request))
            return self._answer_from_formula(question, host(request))

    def _answer_from_points(self, question: Question[Request, Answer], request: Request) -> Answer:
        if not self.density.batched:
            return question(self._single_view, request)
        answers = []
        for view in self._host_views():
            answer = question(view, request)
            if np.ndim(view.code) == 0:  # it is one replicate
                answer = jax.tree.map(lambda leaf: np.asarray(leaf)[None], answer)
            answers.append(answer)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *answers)

    def _answer_from_formula(self, question: Question[Any, Any], request: Any) -> Any:
        """The formula is compiled without the tails. NumPy follows those, in the same way for all."""
        answer = _answer(replace(self, tails=None, improper_paths=None), request, question=question)
        if question is not questions.estimates:
            return answer
        view, outcomes = HostPosterior.of_tails(self.density, self.code, self.tails), []
        for outcome, (target, loss) in zip(answer, request):
            log_factors = view.over_curve(functools.partial(view.log_factors, loss=loss), target)
            outcomes.append(outcome._replace(log_factors=log_factors))
        return outcomes

    # From an answer to an estimate.

    def _divergent_paths(self, outcome: Outcome) -> PathFlags | None:
        """The paths on which any integrand of the estimate does not fall off; None if none was checked."""
        if self.tails is None or not outcome.log_factors:
            return None
        xp, tails = array_module(outcome.value, outcome.code), host(self.tails)
        curve_axes = tuple(range(np.ndim(self.code), np.ndim(outcome.code)))
        distance = xp.expand_dims(tails.distance, curve_axes)
        height = xp.expand_dims(tails.height, curve_axes)
        paths = [existence.divergent_paths(distance, height, factor) for factor in outcome.log_factors]
        return functools.reduce(lambda some, others: some | others, paths)

    def _checked_status(self, outcome: Outcome) -> tuple[Codes, str]:
        """The status once the existence of the expectations is judged, and a note that explains it."""
        code, paths = outcome.code, self._divergent_paths(outcome)
        if paths is not None:
            is_proper = has_value(host(self.code))
            is_proper = is_proper.reshape(is_proper.shape + (1,) * (code.ndim - is_proper.ndim))
            code = with_status(code, status.DOES_NOT_EXIST, where=is_proper & existence.on_any_path(paths))[
                ()
            ]
            if from_code(code) is Status.DOES_NOT_EXIST:
                return (
                    code,
                    f"The integrand does not fall off {existence.describe(paths, self.density.space)}.",
                )
        if from_code(code) is Status.NOT_CONVERGED and self.status is Status.NOT_CONVERGED:
            return code, self._shortfall()
        return code, self._note()

    def _estimate_of(self, outcome: Outcome, target: str, loss: str | None) -> Estimate:
        outcome = host(outcome)
        xp = array_module(outcome.value, outcome.code)
        code, note = self._checked_status(outcome)
        is_meaningful = has_value(code) & xp.isfinite(outcome.value)
        numbers = {"value": outcome.value, "lower": outcome.lower, "upper": outcome.upper}
        shown = jax.tree.map(lambda x: xp.where(is_meaningful, x, np.nan)[()], numbers)
        shown |= {"code": code, "unchecked": outcome.value, "error": outcome.error}
        return Estimate(**shown, method=self.method, target=target, loss=loss, note=note)

    def _target(self, spec: TargetLike) -> Target:
        # The prior may narrow these ranges, or add a parameter of its own.
        target = as_target(spec, self.model, self.density.likelihood.ranges)
        target._check_data(self.density.likelihood)
        return target

    @functools.cached_property
    def _mle(self) -> Fit:
        likelihood = replace(self.density.likelihood, ranges=self.model.space)
        return Fit(likelihood, maximise(likelihood), None)

    # What a user asks for.

    def estimates(
        self, requests: Sequence[tuple[TargetLike, Loss | str | None]] | None = None
    ) -> list[Estimate]:
        """The estimates of several (target, loss) pairs, in one compilation.

        By default they are the means of the parameters. It never warns.
        """
        if requests is None:
            requests = [(name, None) for name in self.parameters]
        pairs = [(self._target(spec), as_loss(loss)) for spec, loss in requests]
        all_parts = [(target, part) for target, loss in pairs for part in parts_of(loss)]
        outcomes, results = iter(self._answer_to(questions.estimates, all_parts)), []
        for target, loss in pairs:
            parts = [
                self._estimate_of(next(outcomes), target.label, part.label)._along(target, self.model)
                for part in parts_of(loss)
            ]
            if isinstance(loss, losses.BalancedLoss):
                results.append(balanced_estimate(target, loss, self._mle.estimates([target])[0], parts))
            else:
                results.append(parts[0])
        return results

    def estimate(self, target: TargetLike, loss: Loss | str | None = None) -> Estimate:
        """The Bayes estimate of any target, under squared error by default."""
        result = self.estimates([(target, loss)])[0]
        warn_unless_ok(result, f"{self.method} estimate of {result.target} ({result.loss})")
        return result

    def variance(self, target: TargetLike) -> Estimate:
        """The posterior variance."""
        return self.estimate(target, losses.VARIANCE)

    def moment(self, target: TargetLike, k: int) -> Estimate:
        """The raw posterior moment E[g^k] of the target g."""
        return self.estimate(target, Loss(as_float(k), "moment", losses.MOMENT))

    def quantile(self, target: TargetLike, q: ArrayLike) -> Estimate:
        """A posterior quantile."""
        return self.estimate(target, losses.pinball(q))

    def interval(
        self,
        target: TargetLike,
        level: float = 0.95,
        *,
        kind: Literal["equal_tailed", "hpd"] = "equal_tailed",
    ) -> Estimate:
        """A credible interval, as `lower` and `upper`. Its `value` is the posterior median.

        With `kind="hpd"` it is the shortest interval, which has the highest posterior density.
        """
        question = questions.INTERVALS[one_of(kind, tuple(questions.INTERVALS), "kind of interval")]
        chosen = self._target(target)
        posterior, request = self, IntervalRequest(chosen, check_level(level))
        if question is questions.shortest_interval and is_traced(self, request):
            posterior, request = refuse_gradient((self, request), "an HPD interval")
        outcome = posterior._interval(question, request)
        result = self._estimate_of(outcome, chosen.label, "absolute")._along(chosen, self.model)
        warn_unless_ok(result, f"{self.method} interval of {chosen.label}")
        return result

    def _interval(self, question: Question[IntervalRequest, Outcome], request: IntervalRequest) -> Outcome:
        return self._answer_to(question, request)

    def marginal_density(self, target: TargetLike, at: ArrayLike) -> Numbers:
        """The posterior density of a target at some values. From draws, it is a kernel estimate."""
        request = DensityRequest(self._target(target), as_float(at))
        return host(self._answer_to(questions.marginal_density, request))  # type: ignore[arg-type]

    def predictive_survival(self, t: ArrayLike) -> Estimate:
        """The probability that a new unit outlives the time t."""
        return self.estimate(targets.survival(t))

    def prediction_interval(self, level: float = 0.95) -> Estimate:
        """An equal-tailed interval for a new unit's lifetime. Its `value` is the predictive median."""
        return replace(self.interval(future_failure(), level), target="new lifetime", loss=None)

    def _columns(self) -> dict[str, Any]:
        return tidy(self.estimates())

    def __repr__(self) -> str:
        prior = self.density.prior.label
        return f"Posterior({self.method}, {self.model}, prior={prior}, status={self.status!r})"


def _is_light(posterior: Posterior, request: object, *, question: object) -> bool:
    """Whether compiling would take longer than summarising."""
    density = posterior.density
    summaries = np.size(posterior.code) * effort_of(questions.targets_in(request), posterior.model)
    are_closed_forms = question is questions.estimates and not posterior._estimates_read_data
    if are_closed_forms and summaries <= FEW_SUMMARIES:
        return small(density) or density.prior.effort <= 1
    work = summaries * posterior.cost
    if density.batched:  # a batch may build its grids here
        work *= density.size
    return small(density) and work < _LIGHT_WORK


@compiled("question", light=_is_light)
def _answer(posterior: Posterior, request: Any, *, question: Question[Any, Any]) -> Any:
    def of_one(density: Density, replicate: tuple[Any, Codes, TailPaths | None], shared: Any) -> Any:
        state, code, tails = replicate
        return question(
            ReplicatePosterior(density, posterior.summariser(density, state), code, tails), shared
        )

    replicates = posterior.state, posterior.code, posterior.tails
    axes, cost = jnp.ndim(posterior.code), posterior._cost_of(question)
    return over_replicates(of_one, posterior.density, replicates, request, axes=axes, cost=cost)
