"""A target from a parameter's name, a text such as `survival:50[age=60]`, or a function."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gexp_jax.data.levels import WrittenNumber
from gexp_jax.errors import ParameterError, SpecificationError, suggest
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.targets import target as plain
from gexp_jax.model.targets.of_properties import PROPERTIES, name_if_property, property_target
from gexp_jax.model.targets.of_several_laws import cumulative_incidence, stress_strength
from gexp_jax.model.targets.prediction import future_failure, next_failure
from gexp_jax.model.targets.target import Target, TargetLike
from gexp_jax.numerics.compiler.user_function import OfParameters
from gexp_jax.numerics.pytree import show
from gexp_jax.numerics.space import Space

_WITH_NUMBER: dict[str, Callable[..., Target]] = {
    make.__name__: make for make in (plain.survival, plain.hazard, plain.cumulative_hazard, plain.quantile)
}
_NAMES = (
    *_WITH_NUMBER,
    "mean",
    "median",
    "stress_strength",
    "cumulative_incidence",
    "future_failure",
    "next_failure",
    *PROPERTIES,
)


# A value in quotes may hold commas and brackets, as the levels of pandas.cut do.
_QUOTED = r"""(?<==)\s*(?:'[^']*'|"[^"]*")"""
_UNIT = re.compile(rf"\[((?:{_QUOTED}|[^\[\]])*+)\]")
_ENTRY = re.compile(rf"(?:{_QUOTED}|[^,])++")


def _value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _covariate(text: str) -> Any:
    try:
        return WrittenNumber(text)
    except ValueError:
        return text.strip().strip("'\"")


def _unit(text: str, whole: str) -> dict[str, Any]:
    pairs = [part.partition("=") for part in _ENTRY.findall(text)]
    if not pairs or not all(equals for _, equals, _ in pairs):
        raise SpecificationError(f"In {whole}, write the covariates as in [age=60,arm=b].")
    unit = {name.strip().strip("`"): _covariate(value) for name, _, value in pairs}
    if len(unit) < len(pairs):
        raise SpecificationError(f"In {whole}, a covariate has two values: give one target for each.")
    return unit


def _parse(text: str, model: Parametric, space: Space) -> Target:
    if text.strip() in space.names:
        return Target(None, text.strip(), "parameter", space[text.strip()])
    name, colon, argument = (part.strip() for part in text.partition("[")[0].lower().partition(":"))
    if name not in _NAMES or (colon and name in ("mean", "median", "stress_strength")):
        raise ParameterError(
            f"There is no target {text!r}. {suggest(text.partition(':')[0].strip(), [*space.names, *_NAMES])}"
        )
    units = [_unit(part, text) for part in _UNIT.findall(text)]
    if len(units) > 1 + (name == "stress_strength") or "[" in _UNIT.sub("", text):
        raise SpecificationError(f"In {text}, write the covariates as in [age=60,arm=b].")
    given = units[0] if units else None
    if name == "stress_strength":
        return stress_strength(*units)
    if name in PROPERTIES:
        return property_target(name, argument, given)
    if name in ("mean", "median"):
        return plain.mean(given=given) if name == "mean" else plain.quantile(0.5, given=given)
    if not argument:
        example = {"future_failure": "2/10", "next_failure": "1"}.get(name, "0.5")
        raise SpecificationError(f"The target {name} needs a number, as in {name}:{example}.")
    if name == "cumulative_incidence":
        own = dict(given or {})
        return cumulative_incidence(
            argument,
            own.pop(getattr(model.hints.selector, "column", "cause"), own.pop("cause", "")),
            given=own,
        )
    if name == "future_failure":
        rank, _, size = argument.partition("/")
        return future_failure(_value(rank), of=_value(size or "1"), given=given)
    if name == "next_failure":
        rank, _, time = argument.partition("@")
        return next_failure(_value(rank), censored_at=_value(time) if time else None)
    return _WITH_NUMBER[name](argument, given=given)


def as_target(spec: TargetLike, model: Parametric, space: Space | None = None) -> Target:
    """The target for this model. `space` holds the parameters, if a prior has changed them."""
    space = model.space if space is None else space
    spec = name_if_property(spec)
    if spec is plain.mean:
        spec = plain.mean()
    if isinstance(spec, str):
        if spec in model.fixed:
            raise ParameterError(f"{spec} is fixed at {show(model.fixed[spec])}, so it is not estimated.")
        spec = _parse(spec, model, space)
    elif not isinstance(spec, Target):
        if not callable(spec):
            raise SpecificationError(f"{spec!r} is no target. Give a name, gx.survival(t) or a function.")
        spec = plain.target(spec)
    if spec.function is not None:
        spec = replace(spec, function=OfParameters(spec.function, [*model.fixed, *space.names], "target"))
    return spec._for_model(model)
