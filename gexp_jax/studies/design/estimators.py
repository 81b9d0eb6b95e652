"""The methods of a design, and the estimates that each must give."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, get_args

from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.families.lookup import is_formula, load_object
from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.maximum.maximisation import Search
from gexp_jax.inference.methods import METHODS, SET_BY_THE_CALLER, Method
from gexp_jax.model.losses import Loss, as_loss
from gexp_jax.model.priors.prior import Prior
from gexp_jax.model.priors.specs import as_prior
from gexp_jax.model.targets.from_text import as_target
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arguments import one_of
from gexp_jax.studies.design.design_values import listed, numbered, require_distinct, table, under

_VARIANT_OPTIONS = ("kind", "positions", "interval")  # their values go into a method's default label
# Guesses at the cost of a user's method, on the scale of `Method.cost`. They only size the blocks.
_COST_IF_BATCHED, _COST_OTHERWISE = 10, 100


@dataclass(frozen=True, eq=False)
class ChosenMethod:
    """A method with the options and the label that a design gives it."""

    label: str
    method: Method
    options: Mapping[str, Any]
    scale: str  # of Wald intervals

    def cost(self, model: Parametric) -> float:
        return self.method.cost(model, self.method.with_defaults(self.options))

    @property
    def search(self) -> str:
        if not self.method.built_in:  # a user's option of that name may mean anything
            return "auto"
        return str(self.options.get("search", "auto"))

    def has_pilot(self, model: Parametric) -> bool:
        """Whether its search for the maximum may learn its starting values from pilot samples."""
        return (
            self.method.built_in and self.search in ("auto", "local") and not self.method.is_unimodal(model)
        )

    def points(self, model: Parametric) -> int:
        return int(self.method.points(model, self.method.with_defaults(self.options)))


class Estimator(NamedTuple):
    """One column of a study's table: a method, with its prior and loss if it has them, for one target."""

    method: str
    prior: str | None
    target: str
    loss: str | None

    @property
    def column(self) -> str:
        """Its name among the stored columns."""
        return "|".join(part or "" for part in self)


def find_function(spec: Any, folder: Path | None) -> Any:
    """The object that a text `FILE.py:NAME` names. Anything else is returned as it is."""
    if isinstance(spec, str) and ".py:" in spec and not is_formula(spec):
        return load_object(spec.strip(), folder)
    return spec


def _name_of_function(function: Callable[..., Any], given: object) -> str:
    name = getattr(function, "__name__", "")
    if name.isidentifier():
        return name
    if isinstance(given, str):  # a lambda, named by FILE.py:NAME
        return given.rpartition(":")[2]
    return "custom"


def _is_required(parameter: inspect.Parameter) -> bool:
    return parameter.default is parameter.empty and parameter.kind <= parameter.POSITIONAL_OR_KEYWORD


def _users_method(function: Callable[..., Any], given: object, options: Mapping[str, Any]) -> Method:
    """Its required arguments tell whether it takes one sample, or a family and a batch."""
    declared = inspect.signature(function).parameters
    name = _name_of_function(function, given)
    supplied = (*SET_BY_THE_CALLER, *options)
    required = [key for key, parameter in declared.items() if _is_required(parameter) and key not in supplied]
    if len(required) not in (1, 2):
        raise SpecificationError(f"{name} must take one sample, or a family and a batch, not {required}.")
    is_batched = len(required) == 2
    arguments = tuple(key for key in declared if key not in required)
    cost = _COST_OTHERWISE
    if is_batched and "key" not in arguments:
        cost = _COST_IF_BATCHED
    return Method(name, function, arguments, lambda *_: cost, batched=is_batched, built_in=False)


def _find_method(given: object, options: Mapping[str, Any], folder: Path | None) -> Method:
    function = find_function(given, folder)
    if isinstance(given, str) and function is given:
        function = METHODS[one_of(given.replace("-", "_"), METHODS, "method")].function
    if not callable(function):
        raise SpecificationError(f"{given!r} is no method: give a name such as 'mle', or a function.")
    for method in METHODS.values():
        if method.function is function:
            return method
    return _users_method(function, given, options)


def _default_label(method: Method, options: Mapping[str, Any]) -> str:
    """Such as "minimum_distance ad"."""
    if not method.built_in:
        return method.name
    return " ".join([method.name, *(str(options[key]) for key in _VARIANT_OPTIONS if key in options)])


def _chosen_method(spec: Any, search: str, folder: Path | None) -> ChosenMethod:
    if not isinstance(spec, Mapping):
        spec = {"name": spec}
    options = table(spec, "")
    if "name" not in options:
        raise SpecificationError(f'{spec!r} has no name: write it as in {{ name = "gibbs", draws = 1000 }}.')
    given = options.pop("name")
    method = _find_method(given, options, folder)
    label = str(options.pop("label", _default_label(method, options)))
    scale = "transformed"
    if "scale" not in method.options:
        scale = one_of(options.pop("scale", scale), ("transformed", "wald"), "scale")
    for key in options:
        if key not in method.options:
            raise SpecificationError(
                f"{method.name} has no option {key!r}. {suggest(key, [*method.options, 'label'])}"
            )
    if method.built_in and "search" in method.options:
        if search != "auto":
            options.setdefault("search", search)
        if "search" in options:
            one_of(options["search"], get_args(Search), "search")
    return ChosenMethod(label, method, options, scale)


def read_methods(specs: Any, search: Any, folder: Path | None) -> tuple[ChosenMethod, ...]:
    """The methods, from names, functions, or tables with a name and options.

    `search` applies to each method that has that option and does not set it itself.
    """
    with under("search"):
        search = one_of(search, get_args(Search), "search")
    with under("methods"):
        methods = tuple(_chosen_method(spec, search, folder) for spec in listed(specs))
        require_distinct(
            [method.label for method in methods], 'keep one, or add label = "..." to its options'
        )
    return methods


def _are_parts_of_one_prior(specs: Sequence[Any]) -> bool:
    """Whether each entry is a text "NAME=PRIOR" for a different parameter."""
    if not all(isinstance(spec, str) and "=" in spec for spec in specs):
        return False
    if len(specs) > 1 and any(";" in spec for spec in specs):  # such an entry is a whole prior
        return False
    names = [spec.partition("=")[0].strip() for spec in specs]
    return all(name.partition("[")[0].isidentifier() for name in names) and len(set(names)) == len(names)


def read_priors(spec: Any, folder: Path | None) -> dict[str, Prior]:
    """The priors by label. A list that names a different parameter in each entry is one prior."""
    with under("prior"):
        specs = listed(spec)
        if _are_parts_of_one_prior(specs):
            specs = [specs]
        require_distinct([item for item in specs if isinstance(item, str)])
        priors = [as_prior(find_function(item, folder)) for item in specs]
    return dict(zip(numbered([prior.label for prior in priors]), priors))


def _target(spec: Any, family: Parametric, folder: Path | None) -> Target:
    found = find_function(spec, folder)
    if isinstance(found, str):
        found = found.strip()
    target = as_target(found, family)
    if target.shape:
        raise SpecificationError(f"{target.name} has several arguments or units: give one target for each.")
    return target


def read_targets(specs: Any, family: Parametric, folder: Path | None) -> dict[str, Target]:
    """The parameters, then the other targets, by label."""
    with under("targets"):
        targets = [_target(spec, family, folder) for spec in (*family.parameters, *listed(specs, empty=True))]
    # The same parameter or lifetime quantity counts once; functions of one name may differ.
    targets = list({(t.label, t.function): t for t in targets}.values())
    return dict(zip(numbered([target.label for target in targets]), targets))


def _losses(specs: Any, folder: Path | None) -> dict[str, Loss]:
    found = [as_loss(find_function(spec, folder)) for spec in listed(specs)]
    losses = list({(loss.label, loss.rule): loss for loss in found}.values())
    return dict(zip(numbered([loss.label for loss in losses]), losses))


def read_losses(
    spec: Any, targets: Sequence[str], family: Parametric, folder: Path | None
) -> dict[str, dict[str, Loss]]:
    """The losses of each target: one list for all, or a table by target."""
    with under("losses"):
        if not isinstance(spec, Mapping):
            return dict.fromkeys(targets, _losses(spec, folder))
        chosen = dict.fromkeys(targets, _losses("squared", folder))
        for name, specs in table(spec, "").items():
            label = name
            if name not in targets and ":" in name:  # survival:0.50 is the target survival:0.5
                label = as_target(name, family).label
            if label not in targets:
                raise SpecificationError(f"{name!r} is not among the targets. {suggest(name, targets)}")
            with under(name):
                chosen[label] = _losses(specs, folder)
        return chosen
