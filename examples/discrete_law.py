"""A discrete law as a `Model`: the discrete Weibull, with P(Y >= y) = q^(y^beta) for whole y from 0."""

import jax
import jax.numpy as jnp
import numpy as np

import gexp_jax as gx


def loglik(counts: jax.Array, q: jax.Array, beta: jax.Array) -> jax.Array:
    # 0^beta has no derivative in beta, so a count of 0 is kept out of the power.
    power = jnp.where(counts > 0, jnp.maximum(counts, 1) ** beta, 0)
    return jnp.log(q**power - q ** ((counts + 1) ** beta)).sum()


counts = np.floor(4 * np.random.default_rng(0).weibull(1.5, 200))  # so q = exp(-1/8) and beta = 1.5
fit = gx.mle(gx.Model(loglik, q=gx.interval(0, 1), beta=gx.positive), counts)

if __name__ == "__main__":
    print(gx.table(fit))
