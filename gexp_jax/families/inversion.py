"""The quantile of a family that has no closed form for it, by solving logit F(x) = logit q."""

from collections.abc import Callable

import jax.numpy as jnp

from gexp_jax.families.support import Params, Support
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.solvers.roots import differentiable_root, find_root
from gexp_jax.numerics.special import log1mexp

_SOLVED = 1e-3  # in the logit; a root finder that has converged is far closer, and one that failed is not
_LEVEL_SLOPE = 3e-12  # of logit F in log time: over all of floating point, F would move by a few billionths
_NEARLY_ALL = -1e-3  # a log probability above this leaves almost nothing to the other tail
_ROUNDS_TO_END = 20  # beyond this coordinate, a time is hard to tell from a finite end of the support


def _zero_if_lost(log_tail: Array, log_other_tail: Array) -> Array:
    """A tail that has lost all its digits is taken as 0, if the other tail holds nearly all the mass."""
    return jnp.where(jnp.isnan(log_tail) & (log_other_tail > _NEARLY_ALL), -jnp.inf, log_tail)


def solve_for_quantile(
    log_tails: Callable[[Array], tuple[Array, Array]],
    log_q: Array,
    support: Support,
    params: Params,
    *,
    tails_lose_digits: bool,
) -> Array:
    """The time at which log F is `log_q`. `log_tails` gives log F and log S at a time."""
    logit = log_q - log1mexp(-log_q)

    def excess(t: Array) -> Array:
        below, above = log_tails(support.time(t, params))
        if tails_lose_digits:
            below, above = _zero_if_lost(below, above), _zero_if_lost(above, below)
        return below - above - logit

    limit = 0.99 * jnp.log(jnp.finfo(logit.dtype).max)
    root, residual, slope = find_root(excess, jnp.zeros_like(logit), -limit, limit)
    # A quantile beyond floating point is an end of the support. Any other miss is NaN, and so is a quantile
    # in mass that the formula leaves below 0, which shows as an F that has levelled off.
    has_levelled_off = jnp.isfinite(residual) & (jnp.abs(slope) < _LEVEL_SLOPE)
    is_at_end = (root > 0.999 * limit) | ((root < -0.999 * limit) & ~has_levelled_off)
    is_at_end |= (not support.is_usual) & (jnp.abs(root) > _ROUNDS_TO_END)
    if_missed = jnp.where(is_at_end, jnp.where(jnp.abs(root) > 0.999 * limit, 2 * root, root), jnp.nan)
    found = jnp.where(jnp.abs(residual) < _SOLVED, differentiable_root(excess, root), if_missed)
    return support.time(found, params)
