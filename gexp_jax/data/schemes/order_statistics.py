"""Order statistics of uniform samples, from which the failure-censored schemes are built."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.keys import log_uniform
from gexp_jax.numerics.special import log1mexp


def log_uniform_order_statistics(key: jax.Array, at_risk: np.ndarray) -> jax.Array:
    """log F at successive failures, when `at_risk[i]` units are on test before each. Nothing is sorted."""
    return log1mexp(jnp.cumsum(-log_uniform(key, at_risk.shape) / at_risk))


def rank_weights(at_risk: np.ndarray, n: int) -> np.ndarray:
    """For each rank among all n lifetimes, the chance that its unit is still on test when it fails.

    `at_risk[i]` units are on test after i failures were seen. They are a random subset of those alive.
    """
    chance_of_count = np.zeros(len(at_risk) + 1)  # that 0, 1, 2, ... failures have been seen so far
    chance_of_count[0] = 1
    weights = np.empty(n)
    for rank in range(n):
        chance_of_one_more = chance_of_count[:-1] * np.minimum(at_risk / (n - rank), 1)
        weights[rank] = chance_of_one_more.sum()
        chance_of_count[:-1] -= chance_of_one_more
        chance_of_count[1:] += chance_of_one_more
    return weights


def chance_observed(log_q: Array, weights: np.ndarray) -> Array:
    """The chance that a failure at probability level q is seen: its rank is 1 + Binomial(n - 1, q)."""
    n = len(weights)
    before = np.flatnonzero(weights)  # the numbers of earlier lifetimes at which it may be seen
    log_choose = np.array([math.lgamma(n) - math.lgamma(k + 1) - math.lgamma(n - k) for k in before])
    log_pmf = (
        log_choose[None] + log_q[:, None] * before[None] + log1mexp(-log_q)[:, None] * (n - 1 - before)[None]
    )
    return jnp.exp(log_pmf) @ weights[before]
