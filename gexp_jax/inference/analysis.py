"""Several methods on one data set, side by side."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from gexp_jax.errors import AccuracyWarning
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery.approximation import Approximation
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.frequentist.mle import mle
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.methods import METHODS, MLE, Method
from gexp_jax.inference.results import Estimate, check_level
from gexp_jax.model.density import bind_prior
from gexp_jax.model.losses import VARIANCE, Loss, as_loss
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.model.targets.from_text import as_target
from gexp_jax.model.targets.target import Target, TargetLike
from gexp_jax.numerics.arguments import one_of
from gexp_jax.progress import task
from gexp_jax.status import Status, silencing


class Analysis(NamedTuple):
    """The maximum likelihood fit, each method's result by name, and all their estimates."""

    fit: Fit
    results: Mapping[str, Any]
    estimates: Sequence[Estimate]
    prior: str | None  # its label, if a method is Bayesian

    @property
    def warnings(self) -> list[str]:
        """One message for each result or estimate that is not `ok`, without repeats."""
        results = {"mle": self.fit}
        for name, result in self.results.items():
            if hasattr(result, "status") and result is not self.fit:
                results[name] = result
        failures, doubts = [], []
        for name, result in results.items():
            if result.status != "ok":
                failures.append(f"{name}: {result.status}. {result.message}")
            elif result.message != Status.OK.message:
                doubts.append(f"{name}: {result.message}")
        messages = [*failures, *doubts]
        for estimate in self.estimates:
            already_reported = results.get(estimate.method, self.fit).status
            if estimate.status not in ("ok", already_reported):
                name = ", ".join(filter(None, (estimate.method, estimate.target, estimate.loss)))
                messages.append(f"{name}: {estimate.status}. {estimate.message}")
        return messages


def with_interval(estimate: Estimate, interval: Estimate) -> Estimate:
    if not interval.usable:
        return estimate
    return replace(estimate, lower=interval.lower, upper=interval.upper)


def _has_quick_variance(posterior: Posterior, target: Target) -> bool:
    """To expand the square of an integral would double the wait for a command."""
    return not isinstance(posterior, Approximation) or target.effort(posterior.model) == 1


def with_spreads(posterior: Posterior, targets: Sequence[Target], losses: Sequence[Loss]) -> list[Estimate]:
    """The estimate of each target under each loss, with the posterior s.d. as its `stderr`."""
    pairs = list(itertools.product(targets, losses))
    variance_pairs = [(target, VARIANCE) for target in targets if _has_quick_variance(posterior, target)]
    computed = posterior.estimates([*pairs, *variance_pairs])
    estimates, variances = computed[: len(pairs)], computed[len(pairs) :]
    spreads = {variance.target: np.sqrt(variance.value) for variance in variances if variance.usable}
    return [replace(estimate, stderr=spreads.get(estimate.target, np.nan)) for estimate in estimates]


def options_of(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a method takes. One such as "bootstrap.kind" is for that method alone."""
    taken = {}
    for key, value in options.items():
        name = key.removeprefix(f"{method.name}.")
        if value is not None and name in (*method.arguments, *method.options):
            taken[name] = value
    return taken


def _fit_among(results: Mapping[str, Any]) -> Fit | None:
    """The maximum likelihood fit, if one of these methods has made it on its way."""
    for name, result in results.items():
        fit_in = METHODS[name].fit_in
        if fit_in is not None:
            return fit_in(result)
    return None


def _run(
    methods: Sequence[Method],
    model: Parametric,
    data: Any,
    options: Mapping[str, Any],
    advance: Callable[[], Any],
) -> tuple[Fit, dict[str, Any]]:
    """The maximum likelihood fit, which is made only once, and each method's result."""
    results: dict[str, Any] = {}
    for method in methods:
        if method is not MLE and not method.takes_fit:
            with task(method.name):
                results[method.name] = method(model, data, **options_of(method, options))
        advance()
    fit = _fit_among(results)
    if fit is None:
        fit = mle(model, data, **options_of(MLE, options))
    results[MLE.name] = fit
    for method in methods:
        if method.takes_fit:
            results[method.name] = method(model, data, fit, **options_of(method, options))
    return fit, {method.name: results[method.name] for method in methods}


def _bayes_estimates(
    posterior: Posterior,
    targets: Mapping[str, Target],
    losses: Sequence[Loss],
    level: float,
    interval: Literal["equal_tailed", "hpd"] | None,
) -> list[Estimate]:
    """For the targets, and for any parameter that the prior has added."""
    specs: dict[str, TargetLike] = {
        **targets,
        **{name: name for name in posterior.parameters if name not in targets},
    }
    estimates = with_spreads(posterior, list(map(posterior._target, specs.values())), losses)
    if interval is None:
        return estimates
    intervals = {label: posterior.interval(spec, level, kind=interval) for label, spec in specs.items()}
    return [with_interval(estimate, intervals[estimate.target]) for estimate in estimates]


def analyse(
    family: Parametric,
    data: Any,
    methods: Sequence[str],
    *,
    prior: PriorLike,
    targets: Sequence[str],
    losses: Sequence[str],
    level: float,
    interval: str | None,
    seed: int,
    options: Mapping[str, Any],
) -> Analysis:
    """Runs each method for the parameters and `targets`, with those of the `options` that it takes."""
    chosen = [METHODS[name] for name in dict.fromkeys(one_of(name, METHODS, "method") for name in methods)]
    interval_kind = None
    if interval is not None:
        interval_kind = one_of(interval, ("equal_tailed", "hpd"), "interval")
    check_level(level)
    model = family._current()._for_data(data)
    density, _ = bind_prior(model, data, prior)  # a fault in the prior shows before anything is fitted
    parsed = [as_target(spec, model) for spec in (*model.parameters, *targets)]
    by_label = {target.label: target for target in parsed}
    if not losses:
        losses = ["squared"]
    distinct_losses = list({loss.label: loss for loss in map(as_loss, losses)}.values())
    options = {"prior": prior, "key": seed, **options}

    estimates: list[Estimate] = []
    with (
        silencing(),
        silencing(AccuracyWarning, "posterior of"),
        task("fit", 2 * len(chosen), "steps") as work,
    ):
        fit, results = _run(chosen, model, data, options, work.advance)
        for method in chosen:
            work.advance()
            result = results[method.name]
            if method.bayesian:
                estimates += _bayes_estimates(result, by_label, distinct_losses, level, interval_kind)
            else:
                classical = method.estimates(
                    result, list(by_label.values()), level, options_of(method, options)
                )
                estimates += [replace(estimate, method=method.name) for estimate in classical]
    if not any(method.bayesian for method in chosen):
        return Analysis(fit, results, estimates, None)
    return Analysis(fit, results, estimates, density.prior.label)
