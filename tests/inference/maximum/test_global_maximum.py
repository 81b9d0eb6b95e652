"""Random cases against a multi-start SciPy search on log-likelihoods written in NumPy."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import gexp_jax as gx

FAMILIES = [gx.GE, gx.EW, gx.EWG, gx.EEG, gx.Weibull, gx.Exponential, gx.Gamma, gx.Lognormal]


def log1mexp(y):
    return np.where(y < 0.7, np.log(-np.expm1(-y)), np.log1p(-np.exp(-y)))


def log_functions(name, x, alpha=1.0, beta=1.0, lam=1.0, p=0.0, mu=0.0, sigma=1.0):
    """(log f, log F, log S)."""
    if name == "gamma":
        y = lam * x
        log_f = alpha * np.log(y) - y - np.log(x) - special.gammaln(alpha)
        return log_f, np.log(special.gammainc(alpha, y)), np.log(special.gammaincc(alpha, y))
    if name == "lognormal":
        z = (np.log(x) - mu) / sigma
        return -(z**2) / 2 - np.log(sigma * x * np.sqrt(2 * np.pi)), special.log_ndtr(z), special.log_ndtr(-z)
    z = beta * np.log(lam * x)
    y = np.exp(z)
    base = np.where(z < -40, z, log1mexp(y))
    log_g = np.log(alpha * beta / x) + (z - base) - y + alpha * base
    log_cdf = alpha * base
    log_sf = np.where(y > 600, np.log(alpha) - y, log1mexp(-log_cdf))
    log_d = np.log(1 - p + p * np.exp(log_cdf))
    return np.log1p(-p) + log_g - 2 * log_d, log_cdf - log_d, np.log1p(-p) + log_sf - log_d


def numpy_loglik(name, table, params):
    lower, upper = table["lower"], table["upper"]
    log_f, low_cdf, low_sf = log_functions(name, np.where(lower > 0, lower, upper), **params)
    terms = np.where(lower == upper, log_f, np.where(lower == 0, low_cdf, low_sf))
    if (between := (lower > 0) & (lower < upper) & np.isfinite(upper)).any():
        _, high_cdf, high_sf = log_functions(name, upper, **params)
        inner = np.where(
            high_cdf < -0.7, high_cdf + log1mexp(high_cdf - low_cdf), low_sf + log1mexp(low_sf - high_sf)
        )
        terms = np.where(between, inner, terms)
    return terms @ table["count"]


def quantile(name, q, alpha=1.0, beta=1.0, lam=1.0, p=0.0, mu=0.0, sigma=1.0):
    if name == "gamma":
        return stats.gamma.ppf(q, alpha) / lam
    if name == "lognormal":
        return np.exp(mu + sigma * special.ndtri(q))
    return (-np.log1p(-((q * (1 - p) / (1 - p * q)) ** (1 / alpha)))) ** (1 / beta) / lam


def random_case(family, rng):
    scale, n = 10 ** rng.uniform(-6, 6), round(10 * 50 ** rng.random())
    shapes = np.exp(rng.uniform(np.log(0.4), np.log(5), 3))
    every = {"alpha": shapes[0], "beta": shapes[1], "lam": 1 / scale, "p": rng.uniform(0, 0.95)}
    truth = {name: {**every, "mu": np.log(scale), "sigma": shapes[2] / 2}[name] for name in family.parameters}

    def at(q):
        return quantile(family.name, q, **truth)

    x, r, stop = np.sort(at(rng.random(n))), round(n * rng.uniform(0.5, 0.95)), at(rng.uniform(0.5, 0.95))
    kind = rng.integers(8)
    if kind < 5:
        end = [np.inf, stop, x[r - 1], min(stop, x[r - 1]), max(stop, x[r - 1])][kind]
        seen = x[x <= end]
        count = np.append(np.ones(len(seen)), n - len(seen))
        return truth, gx.Sample(
            np.append(seen, min(end, x[-1])), event=np.arange(len(count)) < len(seen), count=count
        )
    if kind == 5:
        removed = rng.multinomial(n - r, np.ones(r) / r)
        at_risk = np.cumsum(removed[::-1] + 1)[::-1]
        return truth, gx.schemes.progressive(removed).observe(
            at(-np.expm1(-np.cumsum(rng.exponential(size=r) / at_risk)))
        )
    if kind == 6:
        limits = at(rng.random(n) ** 0.4)
        return truth, gx.Sample(np.minimum(x, limits), event=x <= limits)
    edges = at(np.linspace(0.1, 0.9, rng.integers(5, 9)))
    return truth, gx.schemes.grouped(edges).observe(np.histogram(x, [0, *edges, np.inf])[0])


def best_of_scipy(family, sample, starts, rng):
    table, names = sample.table(), family.parameters

    def to_u(name, v):
        return special.logit(np.clip(v, 1e-3, 1)) if name == "p" else v if name == "mu" else np.log(v)

    def from_u(name, u):
        return special.expit(u) if name == "p" else u if name == "mu" else np.exp(u)

    def cost(u):
        # Beyond these bounds NumPy's own rounding would pass for likelihood.
        if any(
            abs(v) > {"p": 25, "beta": 20, "alpha": 20 if family is gx.Gamma else 300}.get(n, 300)
            for n, v in zip(names, u)
        ):
            return 1e30
        value = numpy_loglik(family.name, table, {name: from_u(name, v) for name, v in zip(names, u)})
        return -value if np.isfinite(value) else 1e30

    points = [np.array([to_u(name, start[name]) for name in names]) for start in starts]
    points += [points[0] + rng.normal(0, 1.5, len(names)) for _ in range(3)]
    if "alpha" in names and "beta" in names:  # on the ridge towards a power function
        largest = np.max(np.where(np.isfinite(table["upper"]), table["upper"], table["lower"]))
        points.append(points[0] + np.array([-4, 4, -np.log(1.05 * largest) - points[0][2], 0])[: len(names)])
    with np.errstate(all="ignore"):
        options = {"xatol": 1e-6, "fatol": 1e-9, "maxfev": 250 * len(names), "adaptive": len(names) > 2}
        return -min(
            optimize.minimize(cost, point, method="Nelder-Mead", options=options).fun for point in points
        )


def run_cases(family, count, seed):
    """The statuses, and the cases that are marked valid but are beaten."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    cases = [random_case(family, rng) for _ in range(count)]
    groups = {}
    for truth, sample in cases:  # a few batches, so that few programs are compiled
        rows = max(len(rows.time) for rows in sample.rows.values())
        groups.setdefault("grouped" if "interval" in sample.rows else rows > 64, []).append((truth, sample))
    statuses, beaten = [], []
    for group in groups.values():
        fits = gx.mle(family, gx.batch([sample for _, sample in group]))
        for index, (truth, sample) in enumerate(group):
            statuses.append(fits.status[index])
            if statuses[-1] in ("ok", "boundary"):
                params = {name: values[index] for name, values in fits.params.items()}
                with np.errstate(all="ignore"):
                    assert fits.loglik[index] == pytest.approx(
                        numpy_loglik(family.name, sample.table(), params), abs=1e-7
                    )
                gap = best_of_scipy(family, sample, [truth, params], rng) - fits.loglik[index]
                if gap > 1e-6:
                    beaten.append((gap, params, sample))
    return statuses, beaten


@pytest.mark.slow
def test_no_ok_fit_is_beaten_in_a_thousand_random_cases():
    statuses = []
    for family in FAMILIES:
        found, beaten = run_cases(family, 125, seed=1)
        print(family.name, {str(status): found.count(status) for status in set(found)})
        assert not beaten
        statuses += found
    assert statuses.count("not_converged") < 5


@pytest.mark.slow
@pytest.mark.parametrize("family", [gx.EW, gx.EWG], ids=str)
def test_no_usable_fit_is_beaten_in_another_thousand_with_ridges(family):
    assert not run_cases(family, 500, seed=2)[1]
