"""When a family is checked, and what the user is told: on first use, at an estimate, and before drawing."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.families.checks.findings import Survey
from gexp_jax.families.definition import Definition
from gexp_jax.families.support import Params
from gexp_jax.families.validity import stray_limit, survey, trial_points
from gexp_jax.numerics.pytree import is_traced

Name = Callable[[], str]
"""Gives the family's name, which may take printing its formula, so it is called only for a message."""

_SPOILS_FIT = 1e-3  # a share of the mass that is below 0, or missing, and is worth a remark at an estimate
_SPOILS_DRAWS = 1e-6  # a share below 0 that a large simulation would meet
_ROUNDING = 1e-9  # of a time or a probability
_SAME_END = 1e-3  # ends of a range that differ by less than this share count as the same


class _Trial(NamedTuple):
    """A point of the parameters, and what the family is there."""

    point: Mapping[str, float]
    found: Survey


def _at(params: Params) -> str:
    return "At " + ", ".join(f"{name} = {float(value):.4g}" for name, value in params.items())


def _percent(share: float) -> str:
    if share < 0.995:
        return f"{100 * share:.2g}%"
    return "nearly all"


def _refusal(name: Name, params: Params, found: Survey) -> SpecificationError:
    return SpecificationError(
        f"{name()} is no lifetime distribution. {_at(params)}, {_sentence(found.fault)}"
    )


def _sentence(text: str) -> str:
    if text.endswith("?"):
        return text
    return f"{text}."


@functools.lru_cache(maxsize=256)
def _trials(definition: Definition, fixed: tuple[tuple[str, float], ...]) -> list[_Trial]:
    trials = [_Trial(point, survey(definition, point)) for point in trial_points(definition, dict(fixed))]
    ranges = {(trial.found.start, trial.found.end) for trial in trials}
    if definition.has_tails or len(ranges) == 1:
        return trials
    # The range differs between the points, so the density's integral reached 1 at a round time by chance.
    fault = "the density integrates to more than 1: is a constant missing, or a support?"
    for position, (point, found) in enumerate(trials):
        if found.overruns:
            trials[position] = _Trial(point, found._replace(fault=fault))
    return trials


_stray_limit = functools.lru_cache(maxsize=256)(stray_limit)


def _can_be_checked(definition: Definition) -> bool:
    """Whether a user wrote some of the family, and its formula holds no value that JAX is tracing."""
    main = definition.main
    return bool(definition.parts.stated) and not (main.stabilise and is_traced(main.function.graph.constants))


def on_first_use(definition: Definition, fixed: Params, name: Name) -> list[str]:
    """Raises unless the family is a distribution for some parameters. Returns the warnings for the user."""
    if not _can_be_checked(definition):
        return []
    fault = _stray_limit(definition)
    if fault:
        raise SpecificationError(f"The hint limits= of {name()} is wrong: {fault}.")
    trials = _trials(definition, tuple((key, float(v)) for key, v in fixed.items() if not is_traced(v)))
    faulty = [trial for trial in trials if trial.found.fault]
    if faulty:
        point, found = faulty[0]
        if len(faulty) == len(trials):
            raise _refusal(name, point, found)
        return [
            f"{name()} is a distribution for only some values of its parameters. {_at(point)}, "
            f"{_sentence(found.fault)} Check the formula, or narrow the ranges."
        ]
    missing = [trial.found.never_fails for trial in trials]
    if min(missing) > 0 and np.ptp(missing) < _ROUNDING and len(fixed) < len(definition.space):
        return [
            f"The CDF of {name()} rises only to {1 - missing[0]:.4g}, whatever its parameters: is a "
            "constant missing?"
        ]
    return []


def _has_moving_end(definition: Definition, found: Survey) -> bool:
    """Whether the formula stops being a distribution at a time that depends on the parameters."""
    if not found.overruns:
        return False
    elsewhere = survey(definition, trial_points(definition, {})[0])
    return not np.allclose([found.start, found.end], [elsewhere.start, elsewhere.end], rtol=_SAME_END)


def at_estimate(
    definition: Definition, params: Params, sample: Callable[[], Mapping[str, np.ndarray]], name: Name
) -> list[str]:
    """Raises unless the family, at an estimate, is a distribution that holds the data.

    `sample` gives the table of the data. Returns any remarks for the user.
    """
    if not _can_be_checked(definition):
        return []
    found, table = survey(definition, params), sample()
    if found.fault:
        raise _refusal(name, params, found)
    latest, earliest = table["lower"].max(), table["upper"].min()
    if latest > found.end * (1 + _ROUNDING) or earliest < found.start * (1 - _ROUNDING):
        raise SpecificationError(
            f"{name()} is no distribution for these data. {_at(params)}, F goes from 0 to 1 between "
            f"{found.start:.6g} and {found.end:.6g}, and the data lie outside. Check the formula, or declare "
            'where it holds, as in support=(0, 1) or support=("k", float("inf")).'
        )
    remarks = []
    if found.below_zero > _SPOILS_FIT:
        remarks.append(
            f"At the estimate, {_percent(found.below_zero)} of {name()} lies below 0; is a '- 1' or a "
            "constant missing? If the law is meant for the whole real line, its draws, moments and lowest "
            "quantiles are refused."
        )
    if found.never_fails > _SPOILS_FIT and np.isfinite(table["upper"]).all():
        remarks.append(
            f"At the estimate, the CDF of {name()} rises only to {1 - found.never_fails:.4g}, although "
            "every unit failed; is a sign wrong or a constant missing?"
        )
    if _has_moving_end(definition, found):
        remarks.append(
            f"At the estimate, {name()} is a distribution only from {found.start:.6g} to {found.end:.6g}, "
            "and that range moves with the parameters. Check the formula, or name the parameter at its end "
            "in support=."
        )
    return remarks


def before_drawing(definition: Definition, params: Params, name: Name) -> None:
    """Raises unless lifetimes can be drawn. Arrays of parameters are not checked: a bad draw is then NaN."""
    if is_traced(params) or any(map(np.ndim, params.values())) or not _can_be_checked(definition):
        return
    found = survey(definition, params)
    if found.fault:
        raise _refusal(name, params, found)
    if found.below_zero > _SPOILS_DRAWS:
        raise SpecificationError(
            f"Lifetimes cannot be drawn from {name()}. {_at(params)}, {_percent(found.below_zero)} of it "
            "lies below 0; is a '- 1' missing? For a law on the whole real line, use a Model and a "
            "generator of your own."
        )
