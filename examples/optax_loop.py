"""A typed family's likelihood in an optimiser of your own: Optax's L-BFGS."""

import jax
import optax

import gexp_jax as gx

family = gx.Family.from_cdf("(1 - exp(-(lam x)^beta))^alpha")
x = gx.datasets.load("ball-bearings")
loglik = gx.log_density(family, x)
optimiser = optax.lbfgs()


def loss(position: jax.Array) -> jax.Array:
    return -loglik(position)


@jax.jit
def step(position: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    value, slope = jax.value_and_grad(loss)(position)
    change, state = optimiser.update(slope, state, position, value=value, grad=slope, value_fn=loss)
    return position + change, state


position = loglik.unconstrain({"alpha": 1.0, "beta": 1.0, "lam": 0.02})
state = optimiser.init(position)
for _ in range(60):
    position, state = step(position, state)

found, fit = loglik.constrain(position), gx.mle(family, x)
for name, value in found.items():
    print(f"{name}: Optax gives {value:.6g}, and gx.mle {fit.params[name]:.6g}")
