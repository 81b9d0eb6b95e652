"""`Posterior`: what every Bayesian method returns. A method supplies only a `Summariser`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax import status
from gexp_jax.families.integrals.averages import Care
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery import existence
from gexp_jax.inference.bayes.machinery.balancing import balanced_estimate, parts_of
from gexp_jax.inference.bayes.machinery.existence import TailPaths
from gexp_jax.inference.bayes.machinery.replicate_posterior import HostPosterior, Outcome, ReplicatePosterior
from gexp_jax.inference.bayes.machinery.summariser import Summariser
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.maximisation import maximise
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.inference.maximum.per_replicate import choose, in_blocks
from gexp_jax.inference.results import FEW_SUMMARIES, Estimate, Tabular, check_level, over_replicates, tidy
from gexp_jax.model import losses
from gexp_jax.model.density import Density
from gexp_jax.model.information import refined_if_needed
from gexp_jax.model.losses import Loss, as_loss
from gexp_jax.model.targets import target as targets
from gexp_jax.model.targets.from_text import as_target
from gexp_jax.model.targets.prediction import future_failure
from gexp_jax.model.targets.target import Target, TargetLike, effort_of
from gexp_jax.numerics import devices
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.arguments import one_of
from gexp_jax.numerics.blocks import block_size
from gexp_jax.numerics.compiler.compilation import always, compiled, small
from gexp_jax.numerics.compiler.derivatives import refuse_gradient
from gexp_jax.numerics.pytree import (
    Array,
    ArrayLike,
    Numbers,
    array_module,
    as_float,
    constant,
    host,
    is_traced,
    pytree,
    static,
    values_of,
)
from gexp_jax.status import Status, StatusArray, from_code, warn, warn_unless_ok

P = TypeVar("P", bound="Posterior")

_PRIOR_TOLERANCE = 1e-5  # of the log prior; it moves an estimate by about as many standard deviations
_ROUGH_PRIOR = (
    "The quadrature behind the prior is not accurate for this family and scheme. Use another prior, or "
    "write this one as a function with gx.expected_information, which refines its rule."
)


@pytree
class Posterior(Tabular):
    """A posterior that can take expectations. For a batch, results have the replicates on the first axis.

    `estimate` gives the Bayes estimate of any target under any loss, and `interval` a credible interval.

    Examples
    --------
    >>> posterior = gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0])
    >>> ends = posterior.interval("lam", kind="hpd")
    >>> print(round(posterior.estimate("lam").value, 4), round(ends.lower, 4), round(ends.upper, 4))
    0.5 0.0506 1.0669
    """

    density: Density
    state: Any
    code: Array
    tails: TailPaths | None = None
    improper_paths: Array = None
    options: Any = static(default=None)
    has_rough_prior: Array = None

    method: ClassVar[str]
    _is_points: ClassVar[bool] = False  # whether it is a set of weighted points, which `_host_parts` gives
    _estimates_read_data: ClassVar[bool] = True

    def summariser(self, density: Density, state: Any) -> Summariser:
        """The method's view of one data set. Only `options` may be read from `self`."""
        raise NotImplementedError

    def _host_parts(self) -> Iterator[tuple[Any, Density, Summariser]]:
        """Summarisers that work in NumPy, each after the index and the density of its replicates."""
        raise NotImplementedError

    @functools.cached_property
    def _flat_data(self) -> tuple[list[Array], Any]:
        return jax.tree.flatten(host(self.density.data))

    def _part(self, rows: Any) -> Density:
        """The density of one replicate of a batch, or of a slice of them."""
        if not self.density.batched:
            return self.density
        leaves, structure = self._flat_data
        data = structure.unflatten([leaf[rows] for leaf in leaves])
        return self.density.with_data(data, batched=isinstance(rows, slice))

    @property
    def cost(self) -> int:
        """How many numbers one replicate's summaries work on."""
        return 8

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
        if (
            isinstance(self.status, Status)
            and self.improper_paths is not None
            and host(self.improper_paths).any()
        ):
            where = existence.describe(host(self.improper_paths), self.density.space)
            return f"The density does not fall off {where}."
        return ""

    @property
    def message(self) -> str:
        """What the status means here, and what to try."""
        state = self.status
        if not isinstance(state, Status):
            return repr(state)
        advice = self._shortfall() if state in (Status.OK, Status.NOT_CONVERGED) else ""
        return advice or f"{self._note()} {state.message}".strip()

    def _shortfall(self) -> str:
        return _ROUGH_PRIOR if np.any(host(self.has_rough_prior)) else self._advice()

    def _advice(self) -> str:
        """What the method itself has found wanting, and the cure. It replaces the status's general advice."""
        return ""

    def _target(self, spec: TargetLike) -> Target:
        space = (
            self.density.likelihood.ranges
        )  # it may be narrowed by the prior, or hold a parameter of the prior
        target = as_target(spec, self.model, space)
        target._check_data(self.density.likelihood)
        return target

    @functools.cached_property
    def _mle(self) -> Fit:
        likelihood = replace(self.density.likelihood, ranges=self.model.space)
        return Fit(likelihood, maximise(likelihood), None)

    def _host_views(self) -> Iterator[HostPosterior]:
        code, tails = host((self.code, self.tails))
        for rows, density, summariser in self._host_parts():
            yield HostPosterior(
                density, summariser, code[rows], tails and TailPaths(*(x[rows] for x in tails))
            )

    @functools.cached_property
    def _single_view(self) -> HostPosterior:
        """Kept, since it remembers the values of targets."""
        return next(self._host_views())

    def _answers_on_host(self, asked: Any) -> bool:
        is_plain = np.ndim(self.code) == self.density.batched  # not the result of a user's vmap
        reads_data = any(t.kind == "prediction" or t.rows_by_sample is not None for t in _targets_in(asked))
        return is_plain and not reads_data and summarises_on_host(self.density)

    def _ask(self, question: Callable[[ReplicatePosterior, Any], Any], asked: Any) -> Any:
        """`question(view, asked)` for each replicate."""
        if not self._answers_on_host(asked):
            return _answer(self, asked, question=question)
        with np.errstate(all="ignore"):
            asked = host(asked)
            if not self._is_points:
                answer = _answer(replace(self, tails=None, improper_paths=None), asked, question=question)
                return self._along_tails(answer, asked) if question is _estimates else answer
            if not self.density.batched:
                return question(self._single_view, asked)
            parts = [(np.ndim(view.code), question(view, asked)) for view in self._host_views()]
        join = np.concatenate if parts[0][0] else np.stack
        return jax.tree.map(lambda *leaves: join(leaves), *(answer for _, answer in parts))

    def _along_tails(self, outcomes: list[Outcome], pairs: list[tuple[Target, Loss]]) -> list[Outcome]:
        """With their integrands along the tails, from the code that all methods share."""
        view = HostPosterior.of_tails(self.density, self.code, self.tails)
        return [
            outcome._replace(
                log_factors=view.over_curve(functools.partial(view.log_factors, loss=loss), target)
            )
            for outcome, (target, loss) in zip(outcomes, pairs)
        ]

    def _estimate_of(self, outcome: Outcome, target: str, loss: str | None) -> Estimate:
        """The estimate, once its expectations are seen to exist."""
        unchecked, code, error, log_factors, *ends = host(outcome)
        xp, note = array_module(unchecked, code), self._note()
        if self.tails is not None and log_factors:
            axes, tails = np.ndim(self.code), host(self.tails[1:])
            distance, height = (xp.expand_dims(part, tuple(range(axes, np.ndim(code)))) for part in tails)
            paths: Array = sum(existence.divergent_paths(distance, height, f) for f in log_factors) > 0
            sound = host(self.code).reshape(np.shape(self.code) + (1,) * (np.ndim(code) - axes))
            sound = (sound == status.OK) | (sound == status.NOT_CONVERGED)
            code = xp.where(sound & paths.any(-1), status.DOES_NOT_EXIST, code).astype(np.int8)[()]
            if from_code(code) is Status.DOES_NOT_EXIST:
                note = f"The integrand does not fall off {existence.describe(paths, self.density.space)}."
        if from_code(code) is Status.NOT_CONVERGED:
            note = self._shortfall() if self.status is Status.NOT_CONVERGED else note
        meaningful = ((code == status.OK) | (code == status.NOT_CONVERGED)) & xp.isfinite(unchecked)
        shown: Any = lambda x: x if x is None else xp.where(meaningful, x, np.nan)[()]
        value, lower, upper = map(shown, (unchecked, *ends))
        return Estimate(value, code, unchecked, None, lower, upper, error, self.method, target, loss, note)

    def estimates(
        self, requests: Sequence[tuple[TargetLike, Loss | str | None]] | None = None
    ) -> list[Estimate]:
        """Several (target, loss) pairs in one compilation.

        By default the parameters' means. It never warns.
        """
        requests = [(name, None) for name in self.parameters] if requests is None else requests
        pairs = [(self._target(spec), as_loss(loss)) for spec, loss in requests]
        asked = [(target, part) for target, loss in pairs for part in parts_of(loss)]
        found = (
            self._estimate_of(x, t.label, loss.label)._along(t, self.model)
            for x, (t, loss) in zip(self._ask(_estimates, asked), asked)
        )
        return [
            balanced_estimate(
                target, loss, self._mle.estimates([target])[0], [next(found) for _ in parts_of(loss)]
            )
            if isinstance(loss, losses.BalancedLoss)
            else next(found)
            for target, loss in pairs
        ]

    def estimate(self, target: TargetLike, loss: Loss | str | None = None) -> Estimate:
        """The Bayes estimate of any target, under squared error by default."""
        result = self.estimates([(target, loss)])[0]
        warn_unless_ok(result, f"{self.method} estimate of {result.target} ({result.loss})")
        return result

    def variance(self, target: TargetLike) -> Estimate:
        """The posterior variance."""
        return self.estimate(target, losses.VARIANCE)

    def moment(self, target: TargetLike, k: int) -> Estimate:
        """The raw posterior moment E[g^k]."""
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
        """A credible interval, as `lower` and `upper` around the posterior median.

        `hpd` is the shortest one.
        """
        kind = one_of(kind, ("equal_tailed", "hpd"), "kind of interval")
        chosen = self._target(target)
        posterior, asked = self, (chosen, check_level(level))
        if kind == "hpd" and is_traced(self, asked):
            posterior, asked = refuse_gradient((self, asked), "an HPD interval")
        outcome = posterior._interval(*asked, kind)
        result = self._estimate_of(outcome, chosen.label, "absolute")._along(chosen, self.model)
        warn_unless_ok(result, f"{self.method} interval of {chosen.label}")
        return result

    def _interval(self, target: Target, level: Array, kind: str) -> Outcome:
        return self._ask(_shortest if kind == "hpd" else _equal_tailed, (target, level))

    def marginal_density(self, target: TargetLike, at: ArrayLike) -> Numbers:
        """The posterior density of a target at some values. From draws, it is a kernel estimate."""
        return host(self._ask(_marginal_density, (self._target(target), as_float(at))))

    def predictive_survival(self, t: ArrayLike) -> Estimate:
        """The probability that a new unit outlives t."""
        return self.estimate(targets.survival(t))

    def prediction_interval(self, level: float = 0.95) -> Estimate:
        """An equal-tailed interval for a new unit's lifetime, around the predictive median."""
        return replace(self.interval(future_failure(), level), target="new lifetime", loss=None)

    def _columns(self) -> dict[str, Any]:
        return tidy(self.estimates())

    def __repr__(self) -> str:
        prior = self.density.prior.label
        return f"Posterior({self.method}, {self.model}, prior={prior}, status={self.status!r})"


def summarises_on_host(density: Density) -> bool:
    """NumPy needs no compiling, and sorts faster than XLA on a CPU. An accelerator keeps its batches."""
    return is_eager() and (devices.on_cpu() or not density.batched)


def _targets_in(asked: Any) -> list[Target]:
    return [
        x for x in jax.tree.leaves(asked, is_leaf=lambda x: isinstance(x, Target)) if isinstance(x, Target)
    ]


def _is_light(posterior: Posterior, asked: Any, *, question: Any) -> bool:
    """Whether compiling would take longer than summarising."""
    density = posterior.density
    points = np.size(posterior.code) * effort_of(_targets_in(asked), posterior.model)
    if question is _estimates and not posterior._estimates_read_data and points <= FEW_SUMMARIES:
        return small(density) or density.prior.effort <= 1
    grids = density.size if density.batched else 1  # a batch builds its grids here
    return small(density) and points * posterior.cost * grids < 1_000_000


@compiled("question", light=_is_light)
def _answer(posterior: Posterior, asked: Any, *, question: Callable[[ReplicatePosterior, Any], Any]) -> Any:
    def one(density: Density, own: Any, shared: Any) -> Any:
        return question(ReplicatePosterior(density, posterior.summariser(density, own[0]), *own[1:]), shared)

    own = posterior.state, posterior.code, posterior.tails
    return over_replicates(
        one, posterior.density, own, asked, axes=jnp.ndim(posterior.code), cost=posterior.cost
    )


def _estimates(view: ReplicatePosterior, pairs: list[tuple[Target, Loss]]) -> list[Outcome]:
    return [view.over_curve(functools.partial(view.estimate, loss=loss), target) for target, loss in pairs]


def _equal_tailed(view: ReplicatePosterior, asked: tuple[Target, Array]) -> Outcome:
    return view.over_curve(functools.partial(view.interval, level=asked[1], shortest=False), asked[0])


def _shortest(view: ReplicatePosterior, asked: tuple[Target, Array]) -> Outcome:
    return view.over_curve(functools.partial(view.interval, level=asked[1], shortest=True), asked[0])


def _marginal_density(view: ReplicatePosterior, asked: tuple[Target, Array]) -> Array:
    return view.marginal_density(*asked)


def has_status(question: Callable[[ReplicatePosterior, Any], Any]) -> bool:
    """Whether its answers say if they have converged."""
    return question is not _marginal_density


def locate(density: Density, *, certify: bool = False) -> tuple[Optimum, Array]:
    """The posterior's mode in unconstrained coordinates, and the status that it implies."""
    mode = maximise(density, certify=certify)
    return mode, _status_of_mode(host(mode.code))


def _status_of_mode(code: Array) -> Array:
    # A density that stays level along a ridge of these coordinates has infinite mass.
    ridge = (code == status.NO_FINITE_MAXIMUM) | (code == status.BOUNDARY)
    return array_module(code).where(ridge, status.IMPROPER, code).astype(np.int8)


@compiled(light=lambda density, *_: small(density) and not density.batched, moderate=always)
def _follow_tails(density: Density, u: Array, covariance: Array) -> TailPaths:
    if u.ndim - 1 > density.batched:  # the result of a user's vmap
        return jax.vmap(_follow_tails)(density, u, covariance)
    stage = lambda part, point, _: existence.follow_tails(part, *point)
    block = max(block_size(density.size * 256), 4)  # one replicate's few paths would not fill a vector
    return in_blocks(stage, density, (u, covariance), None, block)


@compiled(light=small)
def _start_of(density: Density, code: Array) -> Array:
    return over_replicates(
        lambda single, *_: single.start(), density, code, None, axes=code.ndim, cost=density.size
    )


def _tails_from(density: Density, centre: Optimum) -> TailPaths:
    """Where no maximum was found, the paths set out from the starting values."""
    point, code = host(((centre.u, centre.covariance), centre.code))
    if is_traced(code) or np.any(code != status.OK):
        point = choose(code == status.OK, point, (host(_start_of(density, code)), np.nan))
    return host(_follow_tails(density, *point))


@compiled("care", light=small)
def _prior_error(density: Density, centre: Optimum, *, care: Care) -> Array:
    def at_centre(single: Density, own: Optimum, _: None) -> Array:
        return single.prior.integration_error(single.params(own.u), single.likelihood, care)

    return over_replicates(at_centre, density, centre, None, axes=centre.code.ndim, cost=density.prior.effort)


def _with_prior_checked(posterior: P, centre: Optimum) -> P:
    """`not_converged` if the prior's own quadrature misses its tolerance at the posterior's centre."""
    density, centre = constant((posterior.density, centre))
    known = host(posterior.code)
    is_sound = (known == status.OK) & (host(centre.code) == status.OK)
    error = host(refined_if_needed(lambda care: _prior_error(density, centre, care=care), is_sound))
    is_rough = is_sound & ~(error <= _PRIOR_TOLERANCE)
    code = array_module(is_rough).where(is_rough, status.NOT_CONVERGED, known).astype(np.int8)
    return replace(posterior, code=code, has_rough_prior=is_rough)


def checked(posterior: P, centre: Optimum, check: bool | None) -> P:
    """The finished posterior: with the existence check, by default for a single fit, and a warning if due."""
    if posterior.density.prior.is_integral:
        posterior = _with_prior_checked(posterior, centre)
    if not posterior.density.batched if check is None else check:
        tails = _tails_from(posterior.density, centre)
        paths, known = existence.divergent_paths(tails.distance, tails.height, 0.0), host(posterior.code)
        code = array_module(paths, known).where(paths.any(-1), status.IMPROPER, known).astype(np.int8)
        posterior = replace(posterior, code=code, tails=tails, improper_paths=paths)
    if isinstance(posterior.status, Status) and from_code(centre.code) is Status.OK:
        density, u = values_of((posterior.density, centre.u))
        for remark in density.likelihood.remarks(density.params(host(u))):
            warn(remark)
    warn_unless_ok(posterior, f"{posterior.method} posterior of {posterior.model.name}")
    return posterior


def existence_codes(
    density: Density, centre: Optimum, requests: Sequence[tuple[Target, Loss]]
) -> list[Array]:
    """For each request and replicate of a batch: `improper`, `does_not_exist` or `ok`."""
    tails = _tails_from(density, centre)
    diverges = lambda factor: existence.divergent_paths(tails.distance, tails.height, factor).any(-1)
    view, improper = HostPosterior.of_tails(density, centre.code, tails), diverges(0.0)
    with np.errstate(all="ignore"):
        infinite = [sum(map(diverges, view.log_factors(*request))) > 0 for request in requests]
    return [
        np.where(improper, status.IMPROPER, np.where(own, status.DOES_NOT_EXIST, status.OK))
        for own in infinite
    ]
