"""A stress-strength model as a `Model`: R = P(stress < strength), for two GE samples with one rate.

Then R = a / (a + b), where a is the shape of the strength and b that of the stress.
"""

import jax

import gexp_jax as gx

data = {
    "strength": gx.GE.sample(1, 30, alpha=4.0, lam=1.0),
    "stress": gx.GE.sample(2, 30, alpha=1.0, lam=1.0),
}


def loglik(data: dict[str, jax.Array], a: jax.Array, b: jax.Array, lam: jax.Array) -> jax.Array:
    strength = gx.GE.logpdf(data["strength"], alpha=a, lam=lam)
    return strength.sum() + gx.GE.logpdf(data["stress"], alpha=b, lam=lam).sum()


model = gx.Model(loglik, a=gx.positive, b=gx.positive, lam=gx.positive)
reliability = gx.target(lambda a, b: a / (a + b), name="R", range=gx.interval(0, 1))

# R is bounded and the prior is proper, so its posterior mean exists and needs no check.
posterior = gx.lindley(model, data, prior=gx.priors.gamma(shape=1.0, rate=0.1), check=False)
classical, bayes = posterior.fit.estimate(reliability), posterior.estimate(reliability)
print(classical, bayes, sep="\n")
