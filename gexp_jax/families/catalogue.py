"""The built-in families, all defined through the public interface."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr, ndtri

from gexp_jax.families.family import Family, UserFunction
from gexp_jax.families.generators import exponentiate, geometric
from gexp_jax.numerics.constraints import positive, real
from gexp_jax.numerics.pytree import Array
from gexp_jax.numerics.special import log1mexp, log1mexp_exp, log_neg_log

Exponential = (
    Family.from_logsf(lambda x, lam: -lam * x, lam=positive)
    .with_functions(
        logpdf=lambda x, lam: jnp.log(lam) - lam * x,
        logcdf=lambda x, lam: log1mexp(lam * x),
        log_hazard=lambda x, lam: jnp.log(lam),
        inverse_logcdf=lambda log_q, lam: -log1mexp(-log_q) / lam,
    )
    .with_hints(rate="lam", unimodal=True)
    .named("exponential")
)


def _weibull(log_cumulative_hazard: UserFunction, time_at: UserFunction) -> Family:
    """A Weibull in either parametrisation, kept in logarithms so that it holds far along a ridge."""
    z = log_cumulative_hazard

    def log_reversed_hazard(x: Array, beta: Array, lam: Array) -> Array:
        # The bracket is exactly 0 for very negative z, where its terms are too large to cancel later.
        level = z(x, beta, lam)
        return (level - log1mexp_exp(level)) - jnp.exp(level) + jnp.log(beta) - jnp.log(x)

    def inverse_logcdf(log_q: Array, beta: Array, lam: Array) -> Array:
        return time_at(log_neg_log(log1mexp(-log_q), log_q), beta, lam)

    log_hazard = lambda x, beta, lam: z(x, beta, lam) + jnp.log(beta) - jnp.log(x)
    logsf = lambda x, beta, lam: -jnp.exp(z(x, beta, lam))
    return Family.from_logsf(logsf, beta=positive, lam=positive).with_functions(
        logpdf=lambda x, beta, lam: log_hazard(x, beta, lam) + logsf(x, beta, lam),
        logcdf=lambda x, beta, lam: log1mexp_exp(z(x, beta, lam)),
        log_hazard=log_hazard,
        log_reversed_hazard=log_reversed_hazard,
        inverse_logcdf=inverse_logcdf,
    )


def _weibull_start(mean: Array, sd: Array) -> dict[str, Array]:
    return {"beta": jnp.clip(mean / sd, 0.2, 50) ** 1.09, "lam": 0.92 / mean}


def _rate_weibull_start(mean: Array, sd: Array) -> dict[str, Array]:
    start = _weibull_start(mean, sd)
    return {**start, "lam": start["lam"] ** start["beta"]}


def _ge_start(mean: Array, sd: Array) -> dict[str, Array]:
    """The method of moments, with rational approximations for the digamma and trigamma functions."""
    ratio = jnp.minimum(mean / sd, 200)
    scaled_mean = math.pi / math.sqrt(6) * ratio**2 / jnp.sqrt(ratio**2 + 0.65)
    alpha = math.exp(-np.euler_gamma) * jnp.expm1(scaled_mean) + 0.06 * scaled_mean / (1 + 0.7 * scaled_mean)
    return {"alpha": alpha, "lam": scaled_mean / mean}


Weibull = (
    _weibull(
        lambda x, beta, lam: beta * (jnp.log(lam) + jnp.log(x)),
        lambda level, beta, lam: jnp.exp(level / beta) / lam,
    )
    .with_hints(start=_weibull_start, rate="lam", unimodal=True)
    .named("weibull")
)

GE = exponentiate(Exponential).with_hints(start=_ge_start, unimodal=True).named("ge")
EW = exponentiate(Weibull).named("ew")
EWG = geometric(EW).named("ewg")
EEG = geometric(GE).named("eeg")

EWKunduGupta = exponentiate(
    _weibull(
        lambda x, beta, lam: jnp.log(lam) + beta * jnp.log(x),
        lambda level, beta, lam: jnp.exp((level - jnp.log(lam)) / beta),
    ).with_hints(start=_rate_weibull_start)
).named("ew-kundu-gupta")

Gamma = (
    Family.from_logpdf(
        lambda x, alpha, lam: alpha * (jnp.log(lam) + jnp.log(x)) - jnp.log(x) - lam * x - gammaln(alpha),
        alpha=positive,
        lam=positive,
    )
    .with_hints(
        start=lambda mean, sd: {"alpha": (mean / sd) ** 2, "lam": mean / sd / sd}, rate="lam", unimodal=True
    )
    .named("gamma")
)


def _lognormal_logpdf(x: Array, mu: Array, sigma: Array) -> Array:
    return -(((jnp.log(x) - mu) / sigma) ** 2) / 2 - jnp.log(sigma) - jnp.log(x) - math.log(2 * math.pi) / 2


def _lognormal_inverse(log_q: Array, mu: Array, sigma: Array) -> Array:
    lower = log_q < math.log(0.5)
    score = ndtri(jnp.where(lower, jnp.exp(log_q), -jnp.expm1(log_q)))
    return jnp.exp(mu + sigma * jnp.where(lower, score, -score))


def _lognormal_start(mean: Array, sd: Array) -> dict[str, Array]:
    variance = jnp.log1p((sd / mean) ** 2)
    return {"mu": jnp.log(mean) - variance / 2, "sigma": jnp.sqrt(variance)}


def _log_normal_cdf(z: Array) -> Array:
    """log Φ(z), with full relative accuracy in both tails."""
    upper = z > 0
    tail = log_ndtr(jnp.where(upper, -z, z), series_order=8)
    return jnp.where(upper, log1mexp(-tail), tail)


Lognormal = (
    Family.from_logpdf(_lognormal_logpdf, mu=real, sigma=positive)
    .with_functions(
        logcdf=lambda x, mu, sigma: _log_normal_cdf((jnp.log(x) - mu) / sigma),
        logsf=lambda x, mu, sigma: _log_normal_cdf((mu - jnp.log(x)) / sigma),
        inverse_logcdf=_lognormal_inverse,
    )
    .with_hints(start=_lognormal_start, unimodal=True)
    .named("lognormal")
)

BY_NAME = {f.name: f for f in (GE, EW, EWG, EEG, Weibull, Exponential, Gamma, Lognormal, EWKunduGupta)}
