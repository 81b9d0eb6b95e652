"""Generators for what happens on a test: stress that rises in steps, and units that cannot fail."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import OUTSIDE, TAILS, Definition, Function, Hints, Params, Parts
from gexp_jax.families.family import Family
from gexp_jax.families.generators import checked_base, inherited_hints, require_usual_support
from gexp_jax.numerics.arguments import plain_number
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.constraints import Constraint, positive, real, unit_interval
from gexp_jax.numerics.space import Space


def _on_the_half_line(base: Family, generator: str, *new_parameters: str) -> Definition:
    inner = checked_base(base, *new_parameters)
    require_usual_support(base, generator)
    base._current()  # checks it, since the new family is not checked
    return inner


def cure(base: Family, *, parameter: str = "cured") -> Family:
    """A population of which a share can never fail: S = cured + (1 - cured) S0 (Boag, 1949).

    Parameters
    ----------
    base : Family
        The law of the units that can fail.
    parameter : str
        The name of the share that cannot. Its range is [0, 1).

    Returns
    -------
    Family

    Examples
    --------
    >>> round(float(gx.cure(gx.Exponential).sf(100.0, lam=1, cured=0.3)), 6)
    0.3
    """
    inner = _on_the_half_line(base, "cure", parameter)
    space = Space.of({**dict(inner.space.items()), parameter: unit_interval})
    return Family(inner.then(_cured, parameter, name=f"cure {inner.name}", space=space), base.fixed)


def _cured(inner: Definition, parameter: str) -> Parts:
    def log_at_risk(params: Params) -> Array:
        return jnp.log1p(-params[parameter])

    def inverse_logcdf(log_q: Array, params: Params) -> Array:
        level = log_q - log_at_risk(params)
        return jnp.where(level < 0, inner.inverse_logcdf(jnp.where(level < 0, level, -1.0), params), jnp.inf)

    def logsf(x: Array, params: Params) -> Array:
        log_cdf, share = log_at_risk(params) + inner.logcdf(x, params), params[parameter]
        # Early on, S is near 1 and is best had from F. Later it is the sum of its two parts.
        late = log_at_risk(params) + inner.logsf(x, params)
        late = jnp.where(share > 0, jnp.logaddexp(jnp.log(jnp.where(share > 0, share, 1)), late), late)
        return jnp.where(log_cdf < -1, jnp.log1p(-jnp.exp(jnp.minimum(log_cdf, -0.5))), late)

    functions: dict[str, Function] = {
        "logpdf": lambda x, params: log_at_risk(params) + inner.logpdf(x, params),
        "logcdf": lambda x, params: log_at_risk(params) + inner.logcdf(x, params),
        "logsf": logsf,
        "inverse_logcdf": inverse_logcdf,
    }
    return inner.parts._replace(
        functions=functions, hints=inherited_hints(inner.hints, parameter, 0.2), stated=()
    )


def step_stress(
    base: Family, at: Sequence[float] | float, *, stress: Sequence[float] | None = None
) -> Family:
    """A test whose stress changes at set times, by cumulative exposure.

    In each step, units age faster than in the first by a factor. With two steps that factor is `accel`, and
    this is also the partially accelerated test. With more steps the factors are `accel2`, `accel3`, and so
    on. The base's parameters are those under the first stress.

    Parameters
    ----------
    base : Family
        The law under the first stress.
    at : list of float
        The times at which the stress changes.
    stress : list of float, optional
        The stress in each step. Then the factors are exp(slope × (stress - first stress)), with the one
        parameter `slope`.

    Returns
    -------
    Family

    Examples
    --------
    >>> gx.step_stress(gx.GE, at=[5.0]).parameters
    ('alpha', 'lam', 'accel')
    """
    changes = tuple(plain_number(time, "at", positive) for time in np.atleast_1d(at).tolist())
    if not changes or np.any(np.diff(changes) <= 0):
        raise SpecificationError(f"at = {list(changes)}: give at least one time, in increasing order.")
    settings, levels = f"at={list(changes)}", None
    if stress is None:
        new = _accelerations(len(changes) + 1)
    else:
        levels = _checked_stress(stress, len(changes) + 1)
        settings += f", stress={list(levels)}"
        new = {"slope": real}
    free = getattr(base, "parameters", ())
    inner = _on_the_half_line(base, "step_stress", *(name for name in new if name in free))
    described = {
        "name": f"step-stress {inner.name} ({settings})",
        "space": Space.of({**dict(inner.space.items()), **new}),
    }
    return Family(inner.then(_stepped, changes, levels, tuple(new), **described), base.fixed)


def _accelerations(steps: int) -> dict[str, Constraint]:
    if steps == 2:
        return {"accel": positive}
    return {f"accel{step}": positive for step in range(2, steps + 1)}


def _checked_stress(stress: Sequence[float], steps: int) -> tuple[float, ...]:
    levels = tuple(plain_number(level, "stress") for level in np.atleast_1d(stress).tolist())
    if len(levels) != steps or len(set(levels)) < 2:
        raise SpecificationError(
            f"stress = {list(levels)}: give {steps} levels, one for each step, not all equal."
        )
    return levels


class _StressStep(NamedTuple):
    """From the time `start`, when a unit has the `age`, it ages `factor` times as fast as at first."""

    start: float
    age: Real
    factor: Real


def _stepped(
    inner: Definition, changes: tuple[float, ...], levels: tuple[float, ...] | None, names: tuple[str, ...]
) -> Parts:
    def factors(params: Params) -> list[Real]:
        if levels is None:
            return [params[name] for name in names]
        return [jnp.exp(params["slope"] * (level - levels[0])) for level in levels[1:]]

    def later_steps(params: Params) -> list[_StressStep]:
        steps = [_StressStep(start=0.0, age=0.0, factor=1.0)]
        for change, factor in zip(changes, factors(params)):
            last = steps[-1]
            steps.append(_StressStep(change, last.age + last.factor * (change - last.start), factor))
        return steps[1:]

    def at_age(role: str) -> Function:
        def call(x: Array, params: Params) -> Array:
            aged = x
            log_slope: Real = jnp.zeros(())
            for start, age, factor in later_steps(params):
                aged = jnp.where(x > start, age + factor * (x - start), aged)
                log_slope = jnp.where(x > start, jnp.log(factor), log_slope)
            if role in TAILS:  # only a density or a hazard is scaled by the speed of ageing
                log_slope = 0
            return getattr(inner, role)(aged, params) + log_slope

        return call

    def inverse_logcdf(log_q: Array, params: Params) -> Array:
        x = aged = inner.inverse_logcdf(log_q, params)
        for start, age, factor in later_steps(params):
            x = jnp.where(aged > age, start + (aged - age) / factor, x)
        return x

    def starting_values(mean: Array, sd: Array) -> dict[str, Real]:
        values = inner.hints.starting_values(mean, sd)
        if levels is None:
            return values | dict.fromkeys(names, 1.5)
        return values | {"slope": 0.0}

    functions = {**{role: at_age(role) for role in OUTSIDE}, "inverse_logcdf": inverse_logcdf}
    return inner.parts._replace(functions=functions, hints=Hints(starting_values), stated=(), piecewise=True)
