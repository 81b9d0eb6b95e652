"""A family inside a NumPyro model: four batches of units, whose rates share a prior."""

import jax
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

import gexp_jax as gx

batch = np.repeat(np.arange(4), 40)
true_rates = np.array([0.5, 0.8, 1.2, 2.0])
lifetimes = np.asarray(gx.GE.sample(1, len(batch), alpha=2.0, lam=true_rates[batch]))
time, failed = np.minimum(lifetimes, 4.0), lifetimes <= 4.0


def model(time: np.ndarray, failed: np.ndarray) -> None:
    alpha = numpyro.sample("alpha", distributions.Gamma(2.0, 1.0))
    centre = numpyro.sample("centre", distributions.Normal(0.0, 2.0))
    with numpyro.plate("batches", 4):
        lam = numpyro.sample("lam", distributions.LogNormal(centre, 0.7))
    # For complete data: numpyro.sample("x", gx.numpyro_distribution(gx.GE, alpha=..., lam=...), obs=time).
    gx.numpyro_factor("lifetimes", gx.GE, time, {"alpha": alpha, "lam": lam[batch]}, event=failed)


@jax.jit  # one compilation, in place of many small ones
def sample(key: jax.Array) -> dict[str, jax.Array]:
    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=700, progress_bar=False)
    sampler.run(key, time, failed)
    return dict(sampler.get_samples())


draws = jax.device_get(sample(jax.random.key(0)))
print(f"alpha: {draws['alpha'].mean():.2f} (s.d. {draws['alpha'].std():.2f}); the truth is 2")
for rates, truth in zip(draws["lam"].T, true_rates):
    print(f"lam: {rates.mean():.2f} (s.d. {rates.std():.2f}); the truth is {truth}")
