"""A target from a parameter's name, a text such as `survival:50[age=60]`, or a function."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gexp_jax.data.levels import WrittenNumber
from gexp_jax.errors import ParameterError, SpecificationError, suggest
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.targets import target as plain
from gexp_jax.model.targets.of_properties import PROPERTIES, is_property_function, property_target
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


_WITHOUT_NUMBER = ("mean", "median", "stress_strength")
_EXAMPLE_NUMBERS = {"future_failure": "2/10", "next_failure": "1"}

# A value in quotes may hold commas and brackets, as the levels of pandas.cut do.

_QUOTED = r"""(?<==)\s*(?:'[^']*'|"[^"]*")"""
_UNIT = re.compile(rf"\[((?:{_QUOTED}|[^\[\]])*+)\]")
_ENTRY = re.compile(rf"(?:{_QUOTED}|[^,])++")


def _number_if_any(text: str) -> Any:
    """Text that is no number is passed on, so that the target's own check names it."""
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _covariate_value(text: str) -> WrittenNumber | str:
    try:
        return WrittenNumber(text)
    except ValueError:
        return text.strip().strip("'\"")


def _unit(inside_brackets: str, text: str) -> dict[str, Any]:
    pairs = [entry.partition("=") for entry in _ENTRY.findall(inside_brackets)]
    if not pairs or not all(equals for _, equals, _ in pairs):
        raise SpecificationError(f"In {text}, write the covariates as in [age=60,arm=b].")
    unit = {name.strip().strip("`"): _covariate_value(value) for name, _, value in pairs}
    if len(unit) < len(pairs):
        raise SpecificationError(f"In {text}, a covariate has two values: give one target for each.")
    return unit


def _units_in(text: str, most: int) -> list[dict[str, Any]]:
    """The covariates in each pair of square brackets."""
    units = [_unit(part, text) for part in _UNIT.findall(text)]
    has_open_bracket = "[" in _UNIT.sub("", text)
    if len(units) > most or has_open_bracket:
        raise SpecificationError(f"In {text}, write the covariates as in [age=60,arm=b].")
    return units


def _incidence(time: Any, given: dict[str, Any], model: Parametric) -> Target:
    """The cause is written among the covariates, under its column's name or as `cause`."""
    covariates = dict(given)
    cause = covariates.pop("cause", "")
    if model.hints.selector is not None:
        cause = covariates.pop(model.hints.selector.column, cause)
    return cumulative_incidence(time, cause, given=covariates)


def _future_failure(argument: str, given: dict[str, Any]) -> Target:
    """From `2/10`, or from `1` for a single future unit."""
    rank, _, size = argument.partition("/")
    if not size:
        return future_failure(_number_if_any(rank), given=given)
    return future_failure(_number_if_any(rank), of=_number_if_any(size), given=given)


def _next_failure(argument: str) -> Target:
    """From `1`, or from `1@50` for the units that were withdrawn at the time 50."""
    rank, _, time = argument.partition("@")
    if not time:
        return next_failure(_number_if_any(rank))
    return next_failure(_number_if_any(rank), censored_at=_number_if_any(time))


def _parse(text: str, model: Parametric, space: Space) -> Target:
    if text in model.fixed:
        raise ParameterError(f"{text} is fixed at {show(model.fixed[text])}, so it is not estimated.")
    if text.strip() in space.names:
        return Target(None, text.strip(), "parameter", space[text.strip()])
    name, colon, argument = (part.strip() for part in text.partition("[")[0].lower().partition(":"))
    if name not in _NAMES or (colon and name in _WITHOUT_NUMBER):
        advice = suggest(text.partition(":")[0].strip(), [*space.names, *_NAMES])
        raise ParameterError(f"There is no target {text!r}. {advice}")
    if name == "stress_strength":
        return stress_strength(*_units_in(text, most=2))

    given = next(iter(_units_in(text, most=1)), {})
    if name in PROPERTIES:
        return property_target(name, argument, given)
    if name == "mean":
        return plain.mean(given=given)
    if name == "median":
        return plain.quantile(0.5, given=given)
    if not argument:
        example = _EXAMPLE_NUMBERS.get(name, "0.5")
        raise SpecificationError(f"The target {name} needs a number, as in {name}:{example}.")
    if name == "cumulative_incidence":
        return _incidence(argument, given, model)
    if name == "future_failure":
        return _future_failure(argument, given)
    if name == "next_failure":
        return _next_failure(argument)
    return _WITH_NUMBER[name](argument, given=given)


def _described_by(spec: TargetLike, model: Parametric, space: Space) -> Target:
    if isinstance(spec, Target):
        return spec
    if isinstance(spec, str):
        return _parse(spec, model, space)
    if not callable(spec):
        raise SpecificationError(f"{spec!r} is no target. Give a name, gx.survival(t) or a function.")
    if is_property_function(spec):
        return _parse(spec.__name__, model, space)
    if spec is plain.mean:  # gx.mean, without its brackets
        return plain.mean()
    return plain.target(spec)


def as_target(spec: TargetLike, model: Parametric, space: Space | None = None) -> Target:
    """The target for this model. `space` holds the parameters, if a prior has changed them."""
    if space is None:
        space = model.space
    target = _described_by(spec, model, space)
    if target.function is not None:
        function = OfParameters(target.function, [*model.fixed, *space.names], "target")
        target = replace(target, function=function)
    return target._for_model(model)
