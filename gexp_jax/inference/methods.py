"""What the command line and a study need to know about a method, built in or a user's own.

A new built-in method needs one entry in `METHODS`, at the end of this file.
"""

import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gexp_jax.data.schemes.scheme_text import find_scheme
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.gibbs import gibbs
from gexp_jax.inference.bayes.importance import importance
from gexp_jax.inference.bayes.lindley import lindley
from gexp_jax.inference.bayes.metropolis import metropolis
from gexp_jax.inference.bayes.nuts import nuts
from gexp_jax.inference.bayes.quadrature import BATCH_NODES, MOST_NODES, quadrature
from gexp_jax.inference.bayes.tierney_kadane import tierney_kadane
from gexp_jax.inference.frequentist.bootstrap import Bootstrap, bootstrap
from gexp_jax.inference.frequentist.cox_snell import BiasCorrection, cox_snell
from gexp_jax.inference.frequentist.em import em
from gexp_jax.inference.frequentist.method_of_moments import (
    checked_moment_kind,
    equations_near_the_mle,
    moments,
)
from gexp_jax.inference.frequentist.mle import mle
from gexp_jax.inference.frequentist.other_criteria import (
    checked_distance,
    criterion_of,
    minimum_distance,
    spacings,
)
from gexp_jax.inference.frequentist.profile import profile, profile_estimates
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.results import Estimate
from gexp_jax.model.binding import bind_free
from gexp_jax.model.density import bind_prior
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.moment_equations import moment_equations
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arguments import is_number

SET_BY_THE_CALLER = ("key", "prior", "check")
"""The command or the study supplies these arguments, so they are not among a method's options."""

OF_THE_FIT = ("start", "search")
"""A method that takes the maximum likelihood fit passes these on to `mle`."""


_LARGEST_COUNT = 1e30
"""A larger option would overflow in an estimate of the cost. The method itself then refuses it."""

Options = Mapping[str, Any]
Cost = Callable[[Parametric, Options], float]


def _nothing_to_check(options: Options) -> None:
    pass


@dataclass(frozen=True, eq=False)
class Maximand:
    """What a method maximises first. A study searches it on a few samples, to learn where to start."""

    build: Callable[[Parametric, Any, Options], Objective]  # from a model, data and the method's options
    keeps_one_peak: bool = False  # whether it has at most one peak wherever the likelihood has
    check_options: Callable[[Options], object] = _nothing_to_check  # raises if they name no variant of it
    check_data: Callable[[Parametric, Any, Options], object] | None = None  # needed only if `build` compiles

    def __call__(self, model: Parametric, data: Any, options: Options) -> Objective:
        return self.build(model, data, options)


def _likelihood(model: Parametric, data: Any, options: Options) -> Likelihood:
    return bind_free(model, data).likelihood


def _posterior(model: Parametric, data: Any, options: Options) -> Objective:
    density, _ = bind_prior(model, data, options["prior"])
    return density.on_support()


def _spacings(model: Parametric, data: Any, options: Options) -> Objective:
    return criterion_of(bind_free(model, data).likelihood, "spacings")


def _distance_variant(options: Options) -> tuple[str, str]:
    return checked_distance(options["kind"], options["positions"])


def _distance(model: Parametric, data: Any, options: Options) -> Objective:
    return criterion_of(bind_free(model, data).likelihood, *_distance_variant(options))


def _moment_variant(options: Options) -> str:
    return checked_moment_kind(options["kind"])


def _moments(model: Parametric, data: Any, options: Options) -> Objective:
    return equations_near_the_mle(bind_free(model, data).likelihood, _moment_variant(options))


def _moments_without_start(model: Parametric, data: Any, options: Options) -> Objective:
    return moment_equations(bind_free(model, data).likelihood, _moment_variant(options))


_LIKELIHOOD = Maximand(_likelihood, keeps_one_peak=True)
_POSTERIOR = Maximand(_posterior, keeps_one_peak=True)
_SPACINGS = Maximand(_spacings, keeps_one_peak=True)
_DISTANCE = Maximand(_distance, check_options=_distance_variant)
_MOMENTS = Maximand(_moments, check_options=_moment_variant, check_data=_moments_without_start)


def _one_point(model: Parametric, options: Options) -> int:
    return 1


def _never(options: Options) -> bool:
    return False


def _always(options: Options) -> bool:
    return True


def _unless_percentiles(options: Options) -> bool:
    """Their ties need more rows than the sample has, and under `jit` no length may depend on the data."""
    return options.get("kind") != "percentile"


@dataclass(frozen=True)
class Method:
    """An estimator, as the command line and a study see it."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[str, ...]  # all that the function takes beside the model and the data
    cost: Cost  # for one observation, where one fit by Newton's method costs 1
    batched: bool = True  # the function takes a model and a batch; a user's may take just one sample
    built_in: bool = True
    takes_fit: bool = False  # the function takes the maximum likelihood fit, not a model and data
    points: Callable[[Parametric, Options], int] = _one_point  # the draws or nodes held for each sample
    fit_in: Callable[[Any], Fit] | None = None  # finds the maximum likelihood fit, if the result holds it
    read: Callable[..., list[Estimate]] | None = None  # in place of the result's own `estimates`
    reading: tuple[str, ...] = ()  # the options that go to `read`, and not to the function
    needs_only_fit: bool = False  # the function is not called, since `read` works on the fit itself
    objective: Maximand = _LIKELIHOOD
    is_one_program: Callable[[Options], bool] = _never  # whether it needs only a search, which `jit` can do

    @property
    def bayesian(self) -> bool:
        return self.batched and "prior" in self.arguments

    @property
    def random(self) -> bool:
        return "key" in self.arguments

    @property
    def options(self) -> tuple[str, ...]:
        """The arguments that a user may set by name."""
        names = (*self.arguments, *self.reading)
        if self.takes_fit:
            names += OF_THE_FIT
        return tuple(name for name in names if name not in SET_BY_THE_CALLER)

    @property
    def maximises_posterior(self) -> bool:
        return self.objective is _POSTERIOR

    @property
    def has_other_criterion(self) -> bool:
        """Whether it is a classical estimator that does not start from the likelihood."""
        return self.objective not in (_LIKELIHOOD, _POSTERIOR)

    def is_unimodal(self, model: Parametric) -> bool:
        """Whether what it maximises is known to have at most one peak."""
        return model.hints.unimodal and self.objective.keeps_one_peak

    @property
    def _defaults(self) -> Options:
        declared = inspect.signature(self.function).parameters.values()
        return {argument.name: argument.default for argument in declared}

    def with_defaults(self, options: Options) -> Options:
        """The function's defaults, with those of these options that are positive numbers in their place.

        This serves to estimate the cost before the options have been checked.
        """
        counts = {
            name: value for name, value in options.items() if is_number(value) and 0 < value < _LARGEST_COUNT
        }
        return {**self._defaults, **counts}

    def check_options(self, options: Options) -> None:
        """Raises an error if the options name a variant of the criterion that does not exist."""
        self.objective.check_options({**self._defaults, **options})

    def check_suits(self, model: Parametric, data: Any, options: Options) -> None:
        """Raises an error if the criterion cannot take these options, or such data. It compiles nothing."""
        self.check_options(options)
        if not self.has_other_criterion:
            return
        check = self.objective.check_data
        if check is None:
            check = self.objective.build
        with np.errstate(all="ignore"):
            check(model, data, {**self._defaults, **options})

    def __call__(self, model: Parametric, data: Any, fit: Fit | None = None, /, **arguments: Any) -> Any:
        """Runs the method. `fit` is the maximum likelihood fit of these data, if it is at hand."""
        arguments = {name: value for name, value in arguments.items() if name not in self.reading}
        if self.built_in and isinstance(arguments.get("scheme"), str | Mapping):
            arguments["scheme"] = find_scheme(arguments["scheme"])
        if not self.takes_fit:
            return self.function(model, data, **arguments)
        of_fit = {name: arguments.pop(name) for name in OF_THE_FIT if name in arguments}
        if fit is None:
            fit = mle(model, data, **of_fit)
        if self.needs_only_fit:
            return fit
        return self.function(fit, **arguments)

    def estimates(
        self,
        result: Any,
        targets: Sequence[Target],
        level: float,
        options: Options,
        scale: str = "transformed",
    ) -> list[Estimate]:
        """The estimates of the targets, from the result of a method that has no prior."""
        if self.read is not None:
            reading = {name: options[name] for name in self.reading if name in options}
            return self.read(result, targets, level=level, **reading)
        if isinstance(result, BiasCorrection):  # it has no intervals
            return result.estimates(targets)
        settings: dict[str, Any] = {"level": level}
        if isinstance(result, Fit):
            settings["scale"] = scale
        return list(result.estimates(targets, **settings))


_GLOBAL_SEARCH = 4
"""The cost of a fit that may have several peaks, in fits that have one."""
_NODES_PER_FIT = 20
_DRAWS_PER_FIT = 8
"""So many nodes of a quadrature, or draws of importance sampling, cost as much as one fit."""
_POINTS_PER_RESAMPLE = 16
"""A resample and its fit take about the memory of so many draws."""


def _searches(count: int) -> Cost:
    """The cost of a method that takes about as long as so many maximum likelihood fits."""

    def cost(model: Parametric, options: Options) -> float:
        if model.hints.unimodal:
            return count
        return count * _GLOBAL_SEARCH

    return cost


def _bootstrap_cost(model: Parametric, options: Options) -> float:
    return _searches(options["replicates"])(model, options)


def _quadrature_nodes(model: Parametric, options: Options) -> int:
    d = min(len(model.parameters), 4)
    along_each_axis = options["nodes"]
    if along_each_axis is None:
        along_each_axis = BATCH_NODES[d]
    return int(min(along_each_axis**d, MOST_NODES))


def _built_in(function: Callable[..., Any], cost: Cost, **traits: Any) -> Method:
    """The method has the function's name, and its keyword-only arguments."""
    declared = inspect.signature(function).parameters.values()
    arguments = tuple(argument.name for argument in declared if argument.kind is argument.KEYWORD_ONLY)
    return Method(function.__name__, function, arguments, cost, **traits)


def _sampler(function: Callable[..., Any], cost_of_move: float) -> Method:
    """A Markov chain, in which moving one parameter once has this cost."""

    def cost(model: Parametric, options: Options) -> float:
        sweeps = options["chains"] * (options["burn_in"] + options["draws"] * options["thin"])
        return cost_of_move * len(model.parameters) * sweeps

    def kept_draws(model: Parametric, options: Options) -> int:
        return options["chains"] * options["draws"]

    return _built_in(function, cost, points=kept_draws, objective=_POSTERIOR)


def _the_result_itself(fit: Fit) -> Fit:
    return fit


_ITS_FIT = operator.attrgetter("fit")

METHODS = {
    method.name: method
    for method in (
        _built_in(mle, _searches(1), fit_in=_the_result_itself, is_one_program=_always),
        _built_in(em, _searches(10)),
        _built_in(spacings, _searches(3), objective=_SPACINGS, is_one_program=_always),
        _built_in(minimum_distance, _searches(4), objective=_DISTANCE, is_one_program=_unless_percentiles),
        _built_in(moments, _searches(16), objective=_MOMENTS),
        _built_in(cox_snell, _searches(10), takes_fit=True, fit_in=_ITS_FIT),
        _built_in(
            bootstrap,
            _bootstrap_cost,
            points=lambda _, options: _POINTS_PER_RESAMPLE * options["replicates"],
            takes_fit=True,
            fit_in=_ITS_FIT,
            read=Bootstrap.estimates,
            reading=("interval",),
        ),
        Method(
            "profile",
            profile,
            arguments=(),
            cost=_searches(25),
            takes_fit=True,
            fit_in=_the_result_itself,
            read=profile_estimates,
            needs_only_fit=True,
        ),
        _built_in(lindley, _searches(1), fit_in=_ITS_FIT, is_one_program=_always),
        _built_in(tierney_kadane, _searches(10), objective=_POSTERIOR),
        _built_in(
            quadrature,
            lambda model, options: _quadrature_nodes(model, options) / _NODES_PER_FIT,
            points=_quadrature_nodes,
            objective=_POSTERIOR,
        ),
        _built_in(
            importance,
            lambda _, options: options["draws"] / _DRAWS_PER_FIT,
            points=lambda _, options: options["draws"],
            objective=_POSTERIOR,
        ),
        _sampler(gibbs, 0.5),
        _sampler(metropolis, 0.15),
        _sampler(nuts, 10),
    )
}

MLE = METHODS["mle"]
