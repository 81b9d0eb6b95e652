"""A censored posterior in a sampler that the package does not wrap: BlackJAX's Barker proposal."""

from typing import Any

import blackjax
import jax
import numpy as np

import gexp_jax as gx

times = np.asarray(gx.datasets.load("ball-bearings").times)
sample = gx.Sample(np.minimum(times, 100.0), event=times <= 100.0)
density = gx.log_density(gx.GE, sample, prior="weak")

start = density.unconstrain(gx.mle(gx.GE, sample).params)
covariance = np.linalg.inv(-jax.jit(jax.hessian(density))(start))
kernel = blackjax.barker(density, step_size=1.5, inverse_mass_matrix=covariance)


def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
    state, _ = kernel.step(key, state)
    return state, state.position


@jax.jit
def chain(key: jax.Array) -> jax.Array:
    return jax.lax.scan(step, kernel.init(start), jax.random.split(key, 50_000))[1]


draws = density.constrain(chain(jax.random.key(0))[1000:])
exact = gx.quadrature(gx.GE, sample, prior="weak")
for name, values in draws.items():
    print(
        f"{name}: the chain's mean is {values.mean():.4g}, and quadrature's {exact.estimate(name).value:.4g}"
    )
