"""Several methods on one data set, side by side."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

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
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arguments import one_of
from gexp_jax.progress import task
from gexp_jax.status import Status, silencing


class Analysis(NamedTuple):
    """The maximum likelihood fit, each method's result by name, and all their estimates."""

    fit: Fit
    results: Mapping[str, Any]
    estimates: Sequence[Estimate]
    prior: str | None

    @property
    def warnings(self) -> list[str]:
        """One message for each result or estimate that is not `ok`, without repeats."""
        results = {
            "mle": self.fit,
            **{n: r for n, r in self.results.items() if hasattr(r, "status") and r is not self.fit},
        }
        messages = [f"{name}: {r.status}. {r.message}" for name, r in results.items() if r.status != "ok"]
        doubted = {
            name: r for name, r in results.items() if r.status == "ok" and r.message != Status.OK.message
        }
        messages += [f"{name}: {result.message}" for name, result in doubted.items()]
        for estimate in self.estimates:
            if estimate.status not in ("ok", results.get(estimate.method, self.fit).status):
                name = ", ".join(filter(None, (estimate.method, estimate.target, estimate.loss)))
                messages.append(f"{name}: {estimate.status}. {estimate.message}")
        return messages


def with_interval(estimate: Estimate, interval: Estimate) -> Estimate:
    return replace(estimate, lower=interval.lower, upper=interval.upper) if interval.usable else estimate


def with_spreads(posterior: Posterior, targets: Sequence[Target], losses: Sequence[Loss]) -> list[Estimate]:
    """Each estimate with the posterior s.d. as its `stderr`."""
    # To expand the square of an integral would double the wait for a command.
    quick = [t for t in targets if not isinstance(posterior, Approximation) or t.effort(posterior.model) == 1]
    found = posterior.estimates([*itertools.product(targets, losses), *((t, VARIANCE) for t in quick)])
    spreads = {e.target: np.sqrt(e.value) for e in found[-len(quick) :] if e.usable}
    return [replace(e, stderr=spreads.get(e.target, np.nan)) for e in found[: -len(quick)]]


def options_of(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that a method takes. An option such as "bootstrap.kind" is for that method alone."""
    own = {
        name.removeprefix(f"{method.name}."): value for name, value in options.items() if value is not None
    }
    return {name: value for name, value in own.items() if name in (*method.arguments, *method.options)}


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
    chosen = [METHODS[one_of(name, METHODS, "method")] for name in methods]
    kind = None if interval is None else one_of(interval, ("equal_tailed", "hpd"), "interval")
    check_level(level)
    family = family._current()._for_data(data)
    fitted_prior = bind_prior(family, data, prior)[0].prior
    wanted: dict[str, Target] = {
        t.label: t for t in (as_target(spec, family) for spec in (*family.parameters, *targets))
    }
    scored = {loss.label: loss for loss in map(as_loss, losses or ["squared"])}

    arguments = {"prior": prior, "key": seed, **options}
    results: dict[str, Any] = {}
    own = lambda method: options_of(method, arguments)
    with (
        silencing(),
        silencing(AccuracyWarning, "posterior of"),
        task("fit", 2 * len(chosen), "steps") as work,
    ):
        for method in chosen:
            if method is not MLE and not method.takes_fit:
                with task(method.name):
                    results[method.name] = method(family, data, **own(method))
            work.advance()
        held = (METHODS[name].fit_in(result) for name, result in results.items() if METHODS[name].fit_in)  # type: ignore[misc]
        fit = next(held, None) or mle(family, data, **own(MLE))
        for method in (method for method in chosen if method.takes_fit):
            results[method.name] = method(family, data, fit, **own(method))
        results = {method.name: results.get(method.name, fit) for method in chosen}

        estimates: list[Estimate] = []
        for method, result in zip(chosen, results.values()):
            work.advance()
            if not method.bayesian:
                found = method.estimates(result, list(wanted.values()), level, own(method))
                estimates += [replace(estimate, method=method.name) for estimate in found]
                continue
            asked = {**wanted, **{n: n for n in result.parameters if n not in wanted}}
            found = with_spreads(result, list(map(result._target, asked.values())), list(scored.values()))
            if kind:
                ends = {label: result.interval(target, level, kind=kind) for label, target in asked.items()}
                found = [with_interval(estimate, ends[estimate.target]) for estimate in found]
            estimates += found
    return Analysis(
        fit, results, estimates, fitted_prior.label if any(method.bayesian for method in chosen) else None
    )
