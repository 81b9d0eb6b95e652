"""A regression as a `Model`: GE lifetimes whose rate depends on a stress, with Type I censoring."""

import jax
import jax.numpy as jnp
import numpy as np

import gexp_jax as gx

stress = np.repeat([0.0, 0.5, 1.0], 40)
lifetimes = np.asarray(gx.GE.sample(1, len(stress), alpha=2.0, lam=np.exp(-1.0 + 1.5 * stress)))
data = {"time": np.minimum(lifetimes, 4.0), "failed": lifetimes <= 4.0, "stress": stress}


def loglik(data: dict[str, jax.Array], alpha: jax.Array, intercept: jax.Array, slope: jax.Array) -> jax.Array:
    lam = jnp.exp(intercept + slope * data["stress"])
    failing = gx.GE.logpdf(data["time"], alpha=alpha, lam=lam)
    surviving = gx.GE.logsf(data["time"], alpha=alpha, lam=lam)
    return jnp.where(data["failed"], failing, surviving).sum()


model = gx.Model(loglik, alpha=gx.positive, intercept=gx.real, slope=gx.real)
fit = gx.mle(model, data)
print(fit)

# How many times faster a unit ages at stress 1 than at stress 0.
acceleration = fit.estimate(gx.target(lambda slope: jnp.exp(slope), name="acceleration", range=gx.positive))
print(acceleration)
