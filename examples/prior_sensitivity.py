"""How much a Bayes estimate leans on its prior: `jax.grad` passes through the estimator."""

from typing import Any

import jax

import gexp_jax as gx

x = gx.datasets.load("ball-bearings")
prior = {"shape": 2.0, "rate": 0.5}


def estimate(prior: dict[str, Any]) -> Any:
    """Lindley's posterior mean of alpha, under a gamma prior on alpha and 1 / lam on the rate."""
    posterior = gx.lindley(gx.GE, x, prior={"alpha": gx.priors.gamma(**prior)}, check=False)
    return posterior.estimate("alpha").value


value, slopes = jax.device_get(jax.value_and_grad(estimate)(prior))
print(f"The estimate of alpha is {value:.4f}.")
for name, slope in slopes.items():
    elasticity = slope * prior[name] / value
    print(f"d estimate / d {name} = {slope:+.4f}: 1% more {name} moves it by {elasticity:+.3f}%.")
