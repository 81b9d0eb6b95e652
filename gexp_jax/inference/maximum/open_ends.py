"""Tells a maximum that lies on an open end of a range from a ridge, and says how to close the range."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gexp_jax.families.definition import Definition
from gexp_jax.inference.maximum.optimum import SAME_HEIGHT
from gexp_jax.model.likelihood import Likelihood
from gexp_jax.model.point_values import loglik_of
from gexp_jax.numerics.arrays import Real
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.pytree import values_of


def _is_declared_by_user(name: str, definition: Definition | None) -> bool:
    """The range of a built-in family's parameter, or of one that a generator adds, cannot be changed."""
    if definition is None:  # a `Model`
        return True
    if definition.key or name not in definition.space.names:
        return False
    base = definition.arguments[0]
    return not isinstance(base, Definition) or _is_declared_by_user(name, base)


def _closed_at(constraint: Constraint, end: float) -> Constraint:
    if end == constraint.lower:
        return replace(constraint, closed_lower=True)
    return replace(constraint, closed_upper=True)


def _number_as_python(number: float) -> str:
    if math.isfinite(number):
        return f"{number:g}"
    return f'float("{number}")'


def _as_python(constraint: Constraint) -> str:
    """The call of `interval` that makes this range."""
    ends = [_number_as_python(float(end)) for end in constraint.ends]
    flags = [f"{flag}=True" for flag in ("closed_lower", "closed_upper") if getattr(constraint, flag)]
    return f"gx.interval({', '.join([*ends, *flags])})"


def open_end_advice(
    likelihood: Likelihood, params: Mapping[str, Real], height: Real, runaway: Mapping[str, float]
) -> str:
    """The advice for a single fit that has reached `height`; empty unless closing ranges gives it a maximum.

    That needs each parameter to run to a finite end of its own range, and the formula to hold there.
    """
    ranges = likelihood.model.space
    if not all(math.isfinite(end) and end in ranges[name].ends for name, end in runaway.items()):
        return ""
    open_ends = {name: end for name, end in runaway.items() if not ranges[name].contains(end)}
    definition = getattr(likelihood.model, "definition", None)
    if not open_ends or not all(_is_declared_by_user(name, definition) for name in open_ends):
        return ""
    # A law under which the sample is certain is degenerate, as is a rate of 0 when nothing has failed.
    if definition is not None and np.abs(height) < SAME_HEIGHT:
        return ""
    point = {name: np.float64(value) for name, value in {**params, **runaway}.items()}
    at_ends = values_of(loglik_of(likelihood, {**likelihood.model.fixed, **point}))
    if not np.abs(at_ends - height) < SAME_HEIGHT:
        return ""
    closed = {name: _closed_at(ranges[name], end) for name, end in open_ends.items()}
    places = " and ".join(
        f"{name} = {end:g}, the open end of {ranges[name]}" for name, end in open_ends.items()
    )
    in_python = ", ".join(f"{name}={_as_python(constraint)}" for name, constraint in closed.items())
    in_text = " and ".join(f'"{constraint}"' for constraint in closed.values())
    return (
        f"The maximum is at {places}. To get it as a `boundary` estimate, close the range: declare "
        f"{in_python}, or write {in_text} in --family or a study file."
    )
