"""Several methods on one data set, side by side."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gexp_jax.errors import SpecificationError, StatusWarning, suggest
from gexp_jax.families.family import Family
from gexp_jax.inference.em import em
from gexp_jax.inference.lindley import LindleyPosterior
from gexp_jax.inference.methods import BAYESIAN, RANDOM
from gexp_jax.inference.mle import Fit, mle
from gexp_jax.inference.posterior import Posterior
from gexp_jax.inference.results import Estimate, check_level
from gexp_jax.model.density import bind_prior
from gexp_jax.model.losses import as_loss
from gexp_jax.model.priors.specs import PriorLike
from gexp_jax.model.targets import Target, as_target


class Analysis(NamedTuple):
    """The maximum likelihood fit, each method's result by name, and all their estimates."""

    fit: Fit
    results: Mapping[str, Fit | Posterior]
    estimates: Sequence[Estimate]
    prior: str | None

    @property
    def warnings(self) -> list[str]:
        """One message for each result or estimate that is not `ok`, without repeats."""
        results = {"mle": self.fit, **self.results}
        messages = [f"{name}: {r.status}. {r.message}" for name, r in results.items() if r.status != "ok"]
        for estimate in self.estimates:
            if estimate.status not in ("ok", results[estimate.method].status):
                name = ", ".join(filter(None, (estimate.method, estimate.target, estimate.loss)))
                messages.append(f"{name}: {estimate.status}. {estimate.message}")
        return messages


def _with_interval(estimate: Estimate, interval: Estimate) -> Estimate:
    return replace(estimate, lower=interval.lower, upper=interval.upper) if interval.usable else estimate


def analyse(
    family: Family,
    data: Any,
    methods: Sequence[str],
    *,
    prior: PriorLike,
    targets: Sequence[str],
    losses: Sequence[str],
    level: float,
    interval: str | None,
    seed: int,
    draws: int | None,
    nodes: int | None,
) -> Analysis:
    """Runs each method for the parameters and `targets`. All input is checked before anything is computed."""
    for method in methods:
        if method not in (known := ["mle", "em", *BAYESIAN]):
            raise SpecificationError(f"There is no method {method!r}. {suggest(method, known)}")
    if interval not in (None, "equal_tailed", "hpd"):
        raise SpecificationError(f"There is no interval {interval!r}: give equal_tailed or hpd.")
    check_level(level)
    fitted_prior = bind_prior(family, data, prior)[0].prior
    wanted: dict[str, Target] = {
        t.label: t for t in (as_target(spec, family) for spec in (*family.parameters, *targets))
    }
    scored = {loss.label: loss for loss in map(as_loss, losses or ["squared"])}

    results: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore", category=StatusWarning):
        for method in methods:
            options: dict[str, Any] = {"nodes": nodes} if method == "quadrature" else {}
            if method in RANDOM:
                options = {"key": seed, **({} if draws is None else {"draws": draws})}
            if method != "mle":
                results[method] = (
                    em(family, data)
                    if method == "em"
                    else BAYESIAN[method](family, data, prior=prior, **options)
                )
        expanded = results.get("lindley")
        fit = expanded.fit if isinstance(expanded, LindleyPosterior) else mle(family, data)
        results = {method: results.get(method, fit) for method in methods}

        estimates: list[Estimate] = []
        for result in results.values():
            if isinstance(result, Fit):
                estimates += result.estimates(list(wanted.values()), level=level)
                continue
            own = {**wanted, **{n: n for n in result.parameters if n not in wanted}}
            found = result.estimates([(target, loss) for target in own.values() for loss in scored.values()])
            if interval:
                ends = {label: result.interval(target, level, kind=interval) for label, target in own.items()}
                found = [_with_interval(estimate, ends[estimate.target]) for estimate in found]
            estimates += found
    return Analysis(fit, results, estimates, fitted_prior.label if set(methods) & set(BAYESIAN) else None)
