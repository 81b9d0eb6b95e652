"""A bivariate law as a `Model`: exponential margins joined by the Farlie-Gumbel-Morgenstern copula."""

import jax
import jax.numpy as jnp
import numpy as np

import gexp_jax as gx


def loglik(pairs: dict[str, jax.Array], lam1: jax.Array, lam2: jax.Array, theta: jax.Array) -> jax.Array:
    x, y = pairs["x"], pairs["y"]
    margins = jnp.log(lam1 * lam2) - lam1 * x - lam2 * y
    copula = 1 + theta * (2 * jnp.exp(-lam1 * x) - 1) * (2 * jnp.exp(-lam2 * y) - 1)
    return (margins + jnp.log(copula)).sum()


# Pairs with the rates 1 and 2 and with theta = 0.5, drawn by rejection from independent ones.
u, v, height = np.random.default_rng(0).uniform(size=(3, 600))
kept = 1.5 * height < 1 + 0.5 * (2 * u - 1) * (2 * v - 1)
pairs = {"x": -np.log(u[kept]), "y": -np.log(v[kept]) / 2}
fit = gx.mle(gx.Model(loglik, lam1=gx.positive, lam2=gx.positive, theta=gx.interval(-1, 1)), pairs)

if __name__ == "__main__":
    print(gx.table(fit))
