"""The entries of a paper file as the package's objects. Each mistake is reported under its key."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, cast

from gexp_jax.errors import SpecificationError
from gexp_jax.families.catalogue import BY_NAME
from gexp_jax.families.definition import UNNAMED
from gexp_jax.families.family import Family, drawable
from gexp_jax.families.lookup import find_family
from gexp_jax.inference.methods import METHODS, MLE, Method
from gexp_jax.model.losses import as_loss
from gexp_jax.model.priors.prior import Prior
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arguments import PROBABILITY, one_of, plain_number, whole_number
from gexp_jax.numerics.constraints import positive
from gexp_jax.paper.contents import Content, Job
from gexp_jax.paper.outline import Places
from gexp_jax.paper.paper_file import MOST_VALUES, check_keys, checked_text
from gexp_jax.report.paper_names import built_in_name
from gexp_jax.studies.design.design_values import listed, require_distinct, table, under
from gexp_jax.studies.design.estimators import ChosenMethod, read_methods, read_priors, read_targets

Inputs = Mapping[str, Any]

_MOST_ON_A_GRID = 3  # parameters; a grid over four seldom meets its tolerance, so a chain is the default
_MOST_LOSSES = 30
_MOST_DRAWS = 10**7


def _default_name(family: Family, unnamed: str) -> str:
    if UNNAMED in family.definition.name.split():
        return unnamed
    if family.name in BY_NAME:
        return built_in_name(family.name)
    return family.name


def _family(spec: Any, fix: dict[str, Any], folder: Path, unnamed: str) -> Family:
    """From a name, a table with a formula, or a table such as { family = "ew", fix = { lam = 1 } }."""
    if isinstance(spec, str):
        spec = {"family": spec}
    if not isinstance(spec, Mapping):
        raise SpecificationError(
            f'{spec!r} is no family: give a name such as "weibull", or {{ cdf = "..." }}.'
        )
    entries = dict(spec)
    name = entries.pop("name", None)
    fixed_here = entries.pop("fix", {})
    if "family" in entries:
        check_keys(entries, ("family", "fix", "name"))
    family = find_family(entries.get("family", entries), folder)
    if family.hints.selector:
        raise SpecificationError("A paper takes one law for every unit: use gexp fit for groups and causes.")
    with under("fix"):
        values = table(fixed_here, "{ lam = 1 }") | fix
        family = family.fix(**{key: plain_number(value, key) for key, value in values.items()})
    if name is None:
        name = _default_name(family, unnamed)
    with under("name"):
        return family.named(checked_text(name) or unnamed)._current()


def family_of(inputs: Inputs, places: Places) -> Family:
    with under("family"):
        family = _family(inputs["family"], inputs.get("fix", {}), places.source, "Proposed")
        if not family.parameters:
            raise SpecificationError("Every parameter is fixed: leave one free.")
    return family


def rivals_of(inputs: Inputs, places: Places) -> list[Family]:
    rivals = []
    for number, spec in enumerate(inputs.get("rivals", ()), 1):
        with under(f"rivals: entry {number}"):
            rivals.append(_family(spec, {}, places.source, f"Rival {number}"))
    with under("rivals"):
        names = [family.name for family in (family_of(inputs, places), *rivals)]
        require_distinct(names, 'keep one, or rename one, as in { family = "ew", name = "EW 2" }')
    return rivals


def points_of(inputs: Inputs, key: str, family: Family) -> list[dict[str, float]]:
    """Sets of parameter values. Lists within one entry multiply into a grid."""
    points: list[dict[str, float]] = []
    for number, spec in enumerate(inputs[key], 1):
        with under(f"{key}: entry {number}"):
            axes = {name: listed(value) for name, value in table(spec, "{ a = 2, b = [0.5, 1] }").items()}
            if len(points) + math.prod(map(len, axes.values())) > MOST_VALUES:
                raise SpecificationError(
                    f"The lists make over {MOST_VALUES} sets of values, which is the limit."
                )
            for values in itertools.product(*axes.values()):
                point = {name: plain_number(value, name) for name, value in zip(axes, values)}
                drawable(family, family.complete(point))
                points.append({name: point[name] for name in family.parameters})
    return points


def level_of(inputs: Inputs) -> float:
    return plain_number(inputs["level"], "level", PROBABILITY)


def targets_of(inputs: Inputs, family: Family, places: Places) -> dict[str, Target]:
    """The parameters, and then the other targets."""
    return read_targets(inputs.get("targets", ()), family, places.source)


def methods_of(inputs: Inputs, places: Places) -> list[ChosenMethod]:
    methods = read_methods(inputs.get("methods") or "mle", "auto", places.source)
    for chosen in methods:
        if chosen.method is not MLE and not chosen.method.has_other_criterion:
            raise SpecificationError(
                f"methods: {chosen.label} is not one of mle, spacings, minimum_distance and moments. For "
                "Bayes estimates, give a prior."
            )
    return list(methods)


class BayesSettings(NamedTuple):
    prior: Prior
    method: Method
    losses: list[str]
    interval: Literal["equal_tailed", "hpd"]
    options: dict[str, Any]


def _bayesian_method(name: Any, family: Family) -> Method:
    if name is None:
        name = "quadrature" if len(family.parameters) <= _MOST_ON_A_GRID else "nuts"
    bayesian = [key for key, method in METHODS.items() if method.bayesian]
    return METHODS[one_of(name, bayesian, "Bayesian method")]


def _loss_labels(specs: Any) -> list[str]:
    labels = [as_loss(checked_text(spec)).label for spec in listed(specs)]
    if len(labels) > _MOST_LOSSES:
        raise SpecificationError(f"The list has {len(labels):,} entries, and the limit is {_MOST_LOSSES}.")
    return list(dict.fromkeys(labels))


def _check_option(method: Method, key: str, value: Any) -> None:
    """The method itself would find a wrong count only after the parts before it had been computed."""
    default = method.with_defaults({})[key]
    if key == "burn_in":
        whole_number(value, key, least=0, most=_MOST_DRAWS)
    elif key == "nodes" or type(default) is int:
        whole_number(value, key, least=1, most=_MOST_DRAWS)
    elif isinstance(default, float):
        plain_number(value, key, PROBABILITY)


def bayes_of(inputs: Inputs, family: Family, places: Places) -> BayesSettings:
    prior, *others = read_priors(inputs["prior"], places.source).values()
    if others:
        raise SpecificationError("prior: Give one prior. Only the study takes a list of them.")
    options = dict(inputs.get("bayes", {}))
    with under("bayes"):
        with under("method"):
            method = _bayesian_method(options.pop("method", None), family)
        check_keys(options, ("method", "losses", "interval", *method.options))
        with under("losses"):
            losses = _loss_labels(options.pop("losses", "squared"))
        with under("interval"):
            interval = one_of(options.pop("interval", "equal_tailed"), ("equal_tailed", "hpd"), "interval")
        for key, value in options.items():
            with under(key):
                _check_option(method, key, value)
    return BayesSettings(prior, method, losses, cast(Literal["equal_tailed", "hpd"], interval), options)


def check_settings(inputs: Inputs, places: Places) -> Job:
    """A part that prints nothing. It checks the keys that a paper without data would otherwise never read."""
    family = family_of(inputs, places)
    level_of(inputs)
    targets_of(inputs, family, places)
    for chosen in methods_of(inputs, places):
        with under(f"methods: {chosen.label}"):
            chosen.method.check_options(chosen.options)
    if "plot_until" in inputs:
        plain_number(inputs["plot_until"], "plot_until", positive)
    if "prior" in inputs:
        bayes_of(inputs, family, places)
    return Job([], lambda: Content([]))
