"""The built-in families, and the competitors that papers compare them with."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtri

from gexp_jax.families.definition import Definition
from gexp_jax.families.family import Family
from gexp_jax.families.generators import exponentiate, geometric
from gexp_jax.families.limits import Limit
from gexp_jax.families.prentice import PrenticeAtTime
from gexp_jax.families.support import Ends, Params
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import positive, real
from gexp_jax.numerics.incomplete import log_gamma_tails
from gexp_jax.numerics.special import (
    exprel,
    log1mexp,
    log1mexp_exp,
    log1mexp_exp_excess,
    log1p,
    log_neg_log,
    log_normal_cdf,
)


def _keyed(definition: Definition, key: str) -> Definition:
    """The definition with a key for each step of its recipe, so that a fingerprint needs no tracing."""
    base, *rest = definition.arguments
    if isinstance(base, Definition) and not base.key:
        base = _keyed(base, f"{key}'s base")
    return replace(definition, arguments=(base, *rest), key=key)


def _built_in(family: Family, name: str) -> Family:
    """Names a built-in family. The tests check that it is a distribution, so users need not wait for that."""
    return Family(replace(_keyed(family.definition, name), name=name), {})


def _already_stable(family: Family, name: str) -> Family:
    """A built-in family whose functions keep their digits as they are written, and are not rewritten."""
    return _built_in(Family(family.definition.as_written(), {}), name)


Exponential = _already_stable(
    Family.from_logsf(lambda x, lam: -lam * x, lam=positive)
    .with_functions(
        logpdf=lambda x, lam: jnp.log(lam) - lam * x,
        logcdf=lambda x, lam: log1mexp(lam * x),
        log_hazard=lambda x, lam: jnp.log(lam),
        inverse_logcdf=lambda log_q, lam: -log1mexp(-log_q) / lam,
    )
    .with_hints(rate="lam", unimodal=True),
    "exponential",
)


def _weibull(log_cumulative_hazard: Callable[..., Array], time_at: Callable[..., Array]) -> Family:
    """A Weibull in either parametrisation, kept in logarithms so that it holds far along a ridge."""
    z = log_cumulative_hazard

    def log_reversed_hazard(x: Array, beta: Array, lam: Array) -> Array:
        level = z(x, beta, lam)
        return -log1mexp_exp_excess(level) - jnp.exp(level) + jnp.log(beta) - jnp.log(x)

    def inverse_logcdf(log_q: Array, beta: Array, lam: Array) -> Array:
        return time_at(log_neg_log(log1mexp(-log_q), log_q), beta, lam)

    def log_hazard(x: Array, beta: Array, lam: Array) -> Array:
        return z(x, beta, lam) + jnp.log(beta) - jnp.log(x)

    def logsf(x: Array, beta: Array, lam: Array) -> Array:
        return -jnp.exp(z(x, beta, lam))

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


Weibull = _already_stable(
    _weibull(
        lambda x, beta, lam: beta * (jnp.log(lam) + jnp.log(x)),
        lambda level, beta, lam: jnp.exp(level / beta) / lam,
    ).with_hints(start=_weibull_start, rate="lam", unimodal=True),
    "weibull",
)


def _printed(name: str, cdf: str, support: Ends = None) -> Family:
    """A built-in family that is typed as a paper prints it."""
    return _built_in(Family.from_cdf(cdf, support=support), name)


InverseWeibull = _printed("inverse-weibull", "exp(-(scale/x)^beta)")
LogLogistic = _printed("log-logistic", "1/(1 + (x/scale)^(-beta))")
PowerFunction = _built_in(
    Family.from_cdf("(x/scale)^k", support=(0, "scale")).with_hints(limits=[]), "power-function"
)


def _towards_power_function(far: Array, law: Params, fixed: Params) -> Params:
    beta = law["k"] * jnp.exp(far)
    return {"alpha": jnp.exp(-far), "beta": beta, "lam": jnp.exp(-far / beta) / law["scale"]}


def _towards_inverse_weibull(far: Array, law: Params, fixed: Params) -> Params:
    # (lam x)^beta is then about level + b log(x / scale).
    level = far**2
    beta = law["beta"] / level
    return {"alpha": jnp.exp(level), "beta": beta, "lam": level ** (1 / beta) / law["scale"]}


def _towards_log_logistic_by_shape(far: Array, law: Params, fixed: Params) -> Params:
    # The log odds are alpha log(1 - exp(-(lam x)^beta)) - log(1 - p).
    # A small beta makes them linear in log x.
    alpha, lam = 2.2 * far, fixed.get("lam", 1 / law["scale"])
    beta = law["beta"] * (math.e - 1) / alpha
    p = -jnp.expm1(alpha * log1mexp_exp(beta * jnp.log(lam * law["scale"])))
    return {"alpha": alpha, "beta": beta, "lam": lam, "p": p}


def _towards_log_logistic_by_rate(far: Array, law: Params, fixed: Params) -> Params:
    # For a small lam the odds are (lam x)^(alpha beta) / (1 - p).
    beta = fixed.get("beta", law["beta"] / fixed.get("alpha", 1.0))
    lam = jnp.exp(-far / law["beta"]) / law["scale"]
    return {"alpha": law["beta"] / beta, "beta": beta, "lam": lam, "p": -jnp.expm1(-far)}


_EW_LIMITS = [
    Limit(
        PowerFunction, {"alpha": 0, "beta": math.inf}, _towards_power_function, {"scale": lambda lam: 1 / lam}
    ),
    Limit(InverseWeibull, {"alpha": math.inf, "beta": 0, "lam": math.inf}, _towards_inverse_weibull),
]
_EWG_LIMITS = [
    Limit(LogLogistic, {"alpha": math.inf, "beta": 0, "p": 1}, _towards_log_logistic_by_shape),
    Limit(
        LogLogistic,
        {"lam": 0, "p": 1},
        _towards_log_logistic_by_rate,
        {"beta": lambda alpha, beta: alpha * beta},
    ),
]
_EEG_LIMIT = Limit(
    LogLogistic,
    {"lam": 0, "p": 1},
    lambda far, law, fixed: _towards_log_logistic_by_rate(far, law, {"beta": 1.0}),
    {"beta": lambda alpha: alpha},
)

GE = _already_stable(exponentiate(Exponential).with_hints(start=_ge_start, unimodal=True), "ge")
# The exponentiated Weibull is that of Mudholkar and Srivastava (1993).
EW = _built_in(exponentiate(Weibull).with_hints(limits=_EW_LIMITS), "ew")
EWG = _built_in(geometric(EW).with_hints(limits=_EWG_LIMITS), "ewg")
EEG = _built_in(geometric(GE).with_hints(limits=[_EEG_LIMIT]), "eeg")

_RateWeibull = _already_stable(
    _weibull(
        lambda x, beta, lam: jnp.log(lam) + beta * jnp.log(x),
        lambda level, beta, lam: jnp.exp((level - jnp.log(lam)) / beta),
    ).with_hints(start=_rate_weibull_start),
    "rate-weibull",
)
EWKunduGupta = _already_stable(exponentiate(_RateWeibull), "ew-kundu-gupta")

Gamma = _already_stable(
    Family.from_logpdf(
        lambda x, alpha, lam: alpha * (jnp.log(lam) + jnp.log(x)) - jnp.log(x) - lam * x - gammaln(alpha),
        alpha=positive,
        lam=positive,
    )
    .with_functions(
        logcdf=lambda x, alpha, lam: log_gamma_tails(alpha, jnp.log(lam) + jnp.log(x))[0],
        logsf=lambda x, alpha, lam: log_gamma_tails(alpha, jnp.log(lam) + jnp.log(x))[1],
    )
    .with_hints(
        start=lambda mean, sd: {"alpha": (mean / sd) ** 2, "lam": mean / sd / sd}, rate="lam", unimodal=True
    ),
    "gamma",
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


Lognormal = _already_stable(
    Family.from_logpdf(_lognormal_logpdf, mu=real, sigma=positive)
    .with_functions(
        logcdf=lambda x, mu, sigma: log_normal_cdf((jnp.log(x) - mu) / sigma),
        logsf=lambda x, mu, sigma: log_normal_cdf((mu - jnp.log(x)) / sigma),
        inverse_logcdf=_lognormal_inverse,
    )
    .with_hints(start=_lognormal_start, unimodal=True),
    "lognormal",
)


Rayleigh = _printed("rayleigh", "1 - exp(-x^2/(2 sigma^2))")
Gompertz = _printed("gompertz", "1 - exp(-(a/b) (exp(b x) - 1))")
Lomax = _printed("lomax", "1 - (1 + x/scale)^(-alpha)")
BurrXII = _printed("burr-xii", "1 - (1 + (x/scale)^c)^(-k)")
Lindley = _printed("lindley", "1 - (1 + theta + theta x)/(1 + theta) * exp(-theta x)")
Chen = _printed("chen", "1 - exp(lam (1 - exp(x^beta)))")
GeneralizedGamma = _printed("generalized-gamma", "gammainc(alpha, (lam x)^beta)")
Kumaraswamy = _printed("kumaraswamy", "1 - (1 - x^a)^b", (0, 1))


def _prentice_start(mean: Array, sd: Array) -> dict[str, Array]:
    return {**_lognormal_start(mean, sd), "Q": jnp.full_like(mean, 0.5)}


PrenticeGamma = _already_stable(
    Family.from_logpdf(
        lambda x, mu, sigma, Q: PrenticeAtTime(x, mu, sigma, Q).logpdf(), mu=real, sigma=positive, Q=real
    )
    .with_functions(
        logcdf=lambda x, mu, sigma, Q: PrenticeAtTime(x, mu, sigma, Q).log_tail(upper=False),
        logsf=lambda x, mu, sigma, Q: PrenticeAtTime(x, mu, sigma, Q).log_tail(upper=True),
        log_hazard=lambda x, mu, sigma, Q: PrenticeAtTime(x, mu, sigma, Q).log_hazard(upper=True),
        log_reversed_hazard=lambda x, mu, sigma, Q: PrenticeAtTime(x, mu, sigma, Q).log_hazard(upper=False),
    )
    .with_hints(start=_prentice_start),
    "prentice-gamma",
)


def _gompertz_logsf(x: Array, a: Array, b: Array) -> Array:
    return -a * x * exprel(b * x)


def _gompertz_inverse(log_q: Array, a: Array, b: Array) -> Array:
    """log(1 + b t) / b, where t is the quantile at b = 0. With a falling hazard, some units never fail."""
    at_zero = -log1mexp(-log_q) / a
    is_reached = b * at_zero > -1
    return jnp.where(is_reached, at_zero / exprel(log1p(jnp.where(is_reached, b * at_zero, 0))), jnp.inf)


SignedGompertz = _already_stable(
    Family.from_logsf(_gompertz_logsf, a=positive, b=real)
    .with_functions(
        logpdf=lambda x, a, b: jnp.log(a) + b * x + _gompertz_logsf(x, a, b),
        log_hazard=lambda x, a, b: jnp.log(a) + b * x,
        inverse_logcdf=_gompertz_inverse,
    )
    .with_hints(start=lambda mean, sd: {"a": 1 / mean, "b": 0.1 / (mean + sd)}),
    "signed-gompertz",
)

_ALL = (
    GE,
    EW,
    EWG,
    EEG,
    Weibull,
    Exponential,
    Gamma,
    Lognormal,
    EWKunduGupta,
    InverseWeibull,
    LogLogistic,
    PowerFunction,
    Rayleigh,
    Gompertz,
    Lomax,
    BurrXII,
    Lindley,
    Chen,
    GeneralizedGamma,
    Kumaraswamy,
    PrenticeGamma,
    SignedGompertz,
)
BY_NAME = {family.name: family for family in _ALL}
