"""Means of functions of a lifetime, as integrals over its probability levels."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gexp_jax.families.definition import Definition, Params
from gexp_jax.families.integrals.averages import Care, Function, RandomTime, adapted_rule, log_mean_exp
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.pytree import array_module
from gexp_jax.numerics.rules import sinh_rule
from gexp_jax.numerics.special import log1mexp, softplus

_INNER_BREAKS = np.array([-25, -10, -3.5, 0, 3.5, 10, 25])  # logits
_NODES = 254  # enough for one law that is about three times as narrow as the other
_PANELS_FOR_SEVERAL = 64  # a family and a scheme may each bring a few cliffs
_SETTLED = 1e-9  # a chance this near to 0 or to 1 has nowhere left to go


def _log_logistic_density(logit: Array) -> Array:
    xp = array_module(logit)
    return -xp.abs(logit) - 2 * softplus(-xp.abs(logit))


def _resolved_logit() -> float:
    """Further out than this, a level rounds to its top."""
    return -math.log(jnp.finfo(jnp.result_type(float)).eps)


def _logit_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    return sinh_rule(math.pi, -_resolved_logit(), _resolved_logit(), count)


def over_logits(time_at: Function, reach: float) -> RandomTime:
    """A time as a function of the logit of a uniform variable, between -reach and reach."""
    breaks = np.array([-reach, *_INNER_BREAKS[abs(_INNER_BREAKS) < reach], reach])
    return RandomTime(_log_logistic_density, _logit_rule(_NODES), breaks, time_at)


class Levels(NamedTuple):
    """The probability levels of a law from exp(`log_start`), or 0, to exp(`log_width`) above that.

    A level's coordinate is the logit of its share of that width.
    """

    law: Definition
    params: Params
    log_width: Real
    log_start: Array | None = None

    def log_level(self, logit: Array) -> Array:
        log_q = self.log_width - softplus(-logit)
        if self.log_start is None:
            return log_q
        return jnp.logaddexp(self.log_start, log_q)

    def time_at(self, logit: Array) -> Array:
        below_one = jnp.minimum(self.log_level(logit), -jnp.finfo(logit.dtype).tiny)
        return self.law.inverse_logcdf(below_one, self.params)

    def position_of(self, time: Array) -> Array:
        log_q = self.law.logcdf(time, self.params)
        if self.log_start is not None:
            log_q += log1mexp(log_q - self.log_start)
        return log_q - self.log_width - log1mexp(self.log_width - log_q)

    def random_time(self, reach: float, piecewise: bool) -> RandomTime:
        time = over_logits(self.time_at, reach)
        if piecewise:
            return time._replace(position_of=self.position_of)
        return time


def fixed_levels(log_top: Real, count: int) -> tuple[Array, Array]:
    """Log levels below exp(log_top), and the weights of a trapezoidal rule over them."""
    logits, spacings = _logit_rule(count)
    log_shares, log_complements = -np.logaddexp(0, -logits), -np.logaddexp(0, logits)
    weights = spacings * np.exp(log_shares + log_complements)
    return log_top + jnp.asarray(log_shares), jnp.exp(log_top) * weights


def adapted_levels(
    law: Definition, params: Params, log_top: Real, functions: Function
) -> tuple[Array, Array]:
    """Log levels below exp(log_top), and weights that integrate some functions of the log level over them.

    `functions` maps a vector to one row for each function. The weights are NaN if an integral fails.
    """
    levels = Levels(law, params, log_top)
    time = levels.random_time(_resolved_logit(), law.parts.piecewise)._replace(panels=_PANELS_FOR_SEVERAL)
    logits, weights = adapted_rule(time, lambda at: functions(levels.log_level(at)))
    return levels.log_level(logits), weights * jnp.exp(log_top)


def log_integral_over_levels(
    law: Definition,
    params: Params,
    log_chance: Function,
    lower: Array | None = None,
    upper: Array | None = None,
    *,
    piecewise: bool,
    care: Care,
) -> Array:
    """The log of the integral of a monotone chance against the law, between two times. NaN if it fails.

    `piecewise` says whether the formula of the law, or of the chance, changes at some time.
    """
    floats = jnp.finfo(jnp.result_type(float))
    log_width: Real = 0.0
    log_start = None
    if upper is not None:
        log_width = law.logcdf(upper, params)
    if lower is not None:
        log_start = law.logcdf(lower, params)
        log_width += log1mexp(log_width - log_start)

    def within_floating_point(time: Array) -> Array:
        """The log chance. At times too extreme to compute it, it is known only if it has reached 0 or 1."""
        held = jnp.clip(time, floats.tiny**0.4, floats.max**0.4)
        value = log_chance(held)
        is_open = (value > math.log(_SETTLED)) & (value < -_SETTLED)
        is_beyond = (held != time) & (time < jnp.inf)  # a unit that is cured does outlive every time
        return jnp.where(is_beyond & is_open, jnp.nan, value)

    reach = 0.9 * math.log(floats.max)
    time = Levels(law, params, log_width, log_start).random_time(reach, piecewise)
    return log_width + log_mean_exp(time, within_floating_point, care).value
