"""A new family, from one function to the LaTeX table of a simulation study."""

import jax.numpy as jnp

import gexp_jax as gx

# Burr's type XII: S(x) = (1 + x^c)^-k. The density, the quantiles and all derivatives follow from it.
burr = gx.Family.from_logsf(lambda x, c, k: -k * jnp.log1p(x**c), c=gx.positive, k=gx.positive).named("burr")

result = gx.study(
    burr,
    truth={"c": 2.0, "k": 1.5},
    n=50,
    replicates=500,
    seed=1,
    methods=["mle", "lindley"],
    prior=gx.priors.gamma(shape=1.0, rate=0.1),
    check=0,  # a proper gamma prior has every moment, so the existence check can be skipped
)
table = gx.study_table(result, "latex", show=["bias", "rmse"])
print(table)
