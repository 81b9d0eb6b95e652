"""What the command line and a study need to know about a method, built in or a user's own."""

import inspect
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
from gexp_jax.model.moment_equations import moment_equations
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arguments import is_number

SET_BY_THE_CALLER = ("key", "prior", "check")
OF_THE_FIT = ("start", "search")
"""A method that takes the maximum likelihood fit passes these on to `mle`."""

Options = Mapping[str, Any]


def _likelihood(model: Parametric, data: Any, _: Options) -> Objective:
    return bind_free(model, data)[0]


def _spacings(model: Parametric, data: Any, _: Options) -> Objective:
    return criterion_of(bind_free(model, data)[0], "spacings")


def _distance(model: Parametric, data: Any, options: Options) -> Objective:
    return criterion_of(bind_free(model, data)[0], *checked_distance(options["kind"], options["positions"]))


def _moments(model: Parametric, data: Any, options: Options) -> Objective:
    return equations_near_the_mle(bind_free(model, data)[0], checked_moment_kind(options["kind"]))


def _posterior(model: Parametric, data: Any, options: Options) -> Objective:
    return bind_prior(model, data, options["prior"])[0].on_support()


@dataclass(frozen=True)
class Method:
    """An estimator. If `batched`, its function takes a model and data; otherwise it takes one sample."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[str, ...]  # all that it takes beside the model and the data
    cost: Callable[[Parametric, Options], float]  # for one observation; a fit by Newton's method is 1
    batched: bool = True
    built_in: bool = True
    takes_fit: bool = False  # the function takes the maximum likelihood fit, not a model and data
    points: Callable[[Parametric, Options], int] = lambda *_: 1  # the draws or nodes that it holds
    fit_in: Callable[[Any], Fit] | None = None  # finds that fit in a result that holds it
    reading: tuple[str, ...] = ()  # options that choose among the estimates of one result
    read: Callable[..., list[Estimate]] | None = None  # (result, targets, level=, **reading)
    needs_only_fit: bool = False  # `read` works on the fit itself
    objective: Callable[[Parametric, Any, Options], Objective] = _likelihood  # what it maximises first

    @property
    def maximises_posterior(self) -> bool:
        return self.objective is _posterior

    @property
    def has_other_criterion(self) -> bool:
        """Whether it is a classical estimator that does not start from the likelihood."""
        return self.objective not in (_likelihood, _posterior)

    def check_options(self, options: Options) -> None:
        """Raises if such an estimator has no such variant."""
        chosen = {**self.with_defaults({}), **options}
        if self.objective is _distance:
            checked_distance(chosen["kind"], chosen["positions"])
        elif self.objective is _moments:
            checked_moment_kind(chosen["kind"])

    def check_suits(self, model: Parametric, data: Any, options: Options) -> None:
        """Raises if such an estimator cannot take these options, or such data. It compiles nothing."""
        self.check_options(options)
        chosen = {**self.with_defaults({}), **options}
        with np.errstate(all="ignore"):
            if self.objective is _moments:
                moment_equations(bind_free(model, data)[0], checked_moment_kind(chosen["kind"]))
            elif self.has_other_criterion:
                self.objective(model, data, chosen)

    def is_unimodal(self, model: Parametric) -> bool:
        """Whether what it maximises is known to have at most one peak."""
        return model.hints.unimodal and self.objective in (_likelihood, _spacings, _posterior)

    @property
    def bayesian(self) -> bool:
        return self.batched and "prior" in self.arguments

    @property
    def random(self) -> bool:
        return "key" in self.arguments

    @property
    def options(self) -> tuple[str, ...]:
        """The arguments that a user may set by name."""
        of_fit = OF_THE_FIT if self.takes_fit else ()
        return tuple(
            name for name in (*self.arguments, *self.reading, *of_fit) if name not in SET_BY_THE_CALLER
        )

    def with_defaults(self, options: Options) -> Options:
        """The options, with its function's own value for each count that is missing or is no count."""
        declared = inspect.signature(self.function).parameters.values()
        counts = {name: value for name, value in options.items() if is_number(value) and 0 < value < 1e30}
        return {**{p.name: p.default for p in declared}, **counts}

    def __call__(self, model: Parametric, data: Any, fit: Fit | None = None, /, **arguments: Any) -> Any:
        """`fit` is the maximum likelihood fit of these data, if it is at hand."""
        own = {name: value for name, value in arguments.items() if name not in self.reading}
        if isinstance(own.get("scheme"), str | Mapping) and self.built_in:
            own["scheme"] = find_scheme(own["scheme"])
        if not self.takes_fit:
            return self.function(model, data, **own)
        of_fit = {name: own.pop(name) for name in OF_THE_FIT if name in own}
        fit = fit or mle(model, data, **of_fit)
        return fit if self.needs_only_fit else self.function(fit, **own)

    def estimates(
        self,
        result: Any,
        targets: Sequence[Target],
        level: float,
        options: Options,
        scale: str = "transformed",
    ) -> list[Estimate]:
        """Of a method that has no prior."""
        if self.read is None:
            extra: dict[str, Any] = {} if isinstance(result, BiasCorrection) else {"level": level}
            return list(
                result.estimates(targets, **extra, **({"scale": scale} if isinstance(result, Fit) else {}))
            )
        return self.read(
            result, targets, level=level, **{name: options[name] for name in self.reading if name in options}
        )


def _searching(fits: int) -> Callable[[Parametric, Options], float]:
    return lambda model, _: fits * (1 if model.hints.unimodal else 4)


def _chain(function: Callable[..., Any], sweep: float) -> Method:
    """`sweep` is the cost of moving one parameter once."""
    sweeps = lambda o: o["chains"] * (o["burn_in"] + o["draws"] * o["thin"])
    cost = lambda model, options: sweep * len(model.parameters) * sweeps(options)
    return _built_in(
        function, cost, points=lambda _, options: options["chains"] * options["draws"], objective=_posterior
    )


def _nodes(model: Parametric, options: Options) -> int:
    d = min(len(model.parameters), 4)
    return int(min((options["nodes"] or BATCH_NODES[d]) ** d, MOST_NODES))


def _built_in(
    function: Callable[..., Any], cost: Callable[[Parametric, Options], float], **traits: Any
) -> Method:
    declared = inspect.signature(function).parameters.values()
    return Method(
        function.__name__,
        function,
        tuple(p.name for p in declared if p.kind is p.KEYWORD_ONLY),
        cost,
        **traits,
    )


METHODS = {
    method.name: method
    for method in (
        _built_in(mle, _searching(1), fit_in=lambda fit: fit),
        _built_in(em, _searching(10)),
        _built_in(spacings, _searching(3), objective=_spacings),
        _built_in(minimum_distance, _searching(4), objective=_distance),
        _built_in(moments, _searching(16), objective=_moments),
        _built_in(cox_snell, _searching(10), takes_fit=True, fit_in=lambda correction: correction.fit),
        _built_in(
            bootstrap,
            lambda model, options: _searching(options["replicates"])(model, options),
            points=lambda _, options: 16 * options["replicates"],
            takes_fit=True,
            fit_in=lambda result: result.fit,
            reading=("interval",),
            read=Bootstrap.estimates,
        ),
        Method(
            "profile",
            profile,
            (),
            _searching(25),
            takes_fit=True,
            fit_in=lambda fit: fit,
            read=profile_estimates,
            needs_only_fit=True,
        ),
        _built_in(lindley, _searching(1), fit_in=lambda posterior: posterior.fit),
        _built_in(tierney_kadane, _searching(10), objective=_posterior),
        _built_in(quadrature, lambda *given: _nodes(*given) / 20, points=_nodes, objective=_posterior),
        _built_in(
            importance,
            lambda _, options: options["draws"] / 8,
            points=lambda _, options: options["draws"],
            objective=_posterior,
        ),
        _chain(gibbs, 0.5),
        _chain(metropolis, 0.15),
        _chain(nuts, 10),
    )
}
MLE = METHODS["mle"]
