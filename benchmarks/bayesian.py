"""Exact posterior means and samplers, compilation apart."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from batched import GE_TRUTH, draw
from harness import MissingPeerError, Row, agree, in_turns, once, run_r, timed
from scipy import integrate

import gexp_jax as gx

EXACT_MEANS = np.array([5.34596536, 0.0317653475])


def _scipy_means(x: np.ndarray, mode: np.ndarray, sd: np.ndarray, method: str) -> np.ndarray:
    """Over 8 standard errors around the MLE, in logarithms. The MLE is given free."""

    def log_density(a: Any, b: Any) -> Any:
        lam = np.exp(b)
        log_g = np.log(-np.expm1(-np.multiply.outer(lam, x))).sum(-1)
        return len(x) * (a + b) - lam * x.sum() + (np.exp(a) - 1) * log_g

    top, low, high = log_density(*mode), mode - 8 * sd, mode + 8 * sd
    if method == "cubature":

        def terms(u: np.ndarray) -> np.ndarray:
            return np.exp(log_density(*u.T) - top)[:, None] * np.column_stack([np.ones(len(u)), np.exp(u)])

        moments = integrate.cubature(terms, low, high, rtol=1e-6).estimate
    else:
        factors = [lambda b, a, j=j: np.exp(log_density(a, b) - top + (0, a, b)[j]) for j in range(3)]
        moments = np.array(
            [
                integrate.dblquad(f, low[0], high[0], low[1], high[1], epsabs=0, epsrel=1e-6)[0]
                for f in factors
            ]
        )
    return moments[1:] / moments[0]


def exact_means() -> Iterator[Row]:
    x = draw(gx.GE, GE_TRUTH, 50, 4096)

    def ours() -> np.ndarray:
        estimates = gx.quadrature(gx.GE, gx.batch(x), tolerance=1e-6).estimates()
        return np.stack([np.where(estimate.usable, estimate.value, np.nan) for estimate in estimates], axis=1)

    seconds, means = timed(ours, 3)
    fits = gx.mle(gx.GE, gx.batch(x))
    params, errors = (np.stack(list(values.values()), axis=1) for values in (fits.params, fits.stderr))
    peers = []
    for method, count in (("cubature", 20), ("dblquad", 2)):

        def one(i: int, method: str = method) -> np.ndarray:
            return _scipy_means(x[i], np.log(params[i]), errors[i] / params[i], method)

        theirs, found = once(lambda one=one, count=count: [one(i) for i in range(count)])
        peers.append((theirs / count * 1e6, method, agree(means[:count], found, 1e-6)))
    theirs, method, agreement = min(peers)
    agreement += f"; {np.isnan(means).any(1).sum()} not ok"
    yield Row(
        "exact means to 1e-6, GE, n = 50, batch of 4096",
        f"SciPy {method}",
        seconds / len(x) * 1e6,
        theirs,
        "µs",
        agreement,
    )


def _cost(seconds: float, draws: np.ndarray) -> tuple[float, str]:
    """Microseconds for each effective draw of the worse parameter; `draws` is (2, chains, draws)."""
    from blackjax.diagnostics import ess_bulk

    effective = min(float(ess_bulk(jnp.asarray(chains))) for chains in draws)
    return seconds / effective * 1e6, agree(draws.mean((1, 2)), EXACT_MEANS, 2 / effective**0.5)


def _numpyro_nuts(x: np.ndarray) -> tuple[float, str]:
    import numpyro
    from numpyro.distributions import ImproperUniform, constraints
    from numpyro.infer import MCMC, NUTS

    def model() -> None:
        alpha, lam = jnp.exp(numpyro.sample("logs", ImproperUniform(constraints.real, (), (2,))))
        numpyro.factor(
            "x", jnp.sum(jnp.log(alpha * lam) - lam * x + (alpha - 1) * jnp.log(-jnp.expm1(-lam * x)))
        )

    @jax.jit
    def sample(key: Any) -> Any:
        options = {"num_warmup": 500, "num_samples": 5000, "num_chains": 4, "progress_bar": False}
        chains = MCMC(NUTS(model, dense_mass=True), chain_method="vectorized", **options)
        chains.run(key, init_params={"logs": jnp.tile(jnp.array([1.5, -3.5]), (4, 1))})
        return jnp.exp(jnp.moveaxis(chains.get_samples(group_by_chain=True)["logs"], -1, 0))

    return _cost(*timed(lambda: np.asarray(sample(jax.random.key(0))), 2))


def _jags(x: np.ndarray) -> tuple[float, str]:
    seconds, draws = run_r("bearings_jags.R", 20_000, *x, package="rjags")
    return _cost(seconds, draws.T.reshape(2, 4, -1))


def effective_draws() -> Iterator[Row]:
    sample = gx.datasets.load("ball-bearings")
    peers = {"NumPyro NUTS": _numpyro_nuts(sample.times)[0]}
    with contextlib.suppress(MissingPeerError):
        peers["JAGS"] = _jags(sample.times)[0]
    best = min(peers, key=peers.__getitem__)
    peer = f"{best}, " + (
        "the better of it and " + (peers.keys() - {best}).pop() if len(peers) > 1 else "without JAGS"
    )

    def chains(sampler: Callable[..., Any]) -> np.ndarray:
        return np.stack(list(sampler(gx.GE, sample, key=0, draws=5000).draws.values()))

    for sampler in (gx.gibbs, gx.metropolis, gx.nuts):
        ours, agreement = _cost(*timed(lambda sampler=sampler: chains(sampler), 2))
        yield Row(
            f"an effective draw, bearings, {sampler.__name__}", peer, ours, peers[best], "µs", agreement
        )

    def weighted() -> tuple[float, list[float]]:
        post = gx.importance(gx.GE, sample, key=0, draws=80_000)
        return float(post.diagnostics["ess"]), [(post.weights * draws).sum() for draws in post.draws.values()]

    seconds, (effective, means) = timed(weighted)
    agreement = agree(means, EXACT_MEANS, 2 / effective**0.5)
    yield Row(
        "an effective draw, bearings, importance",
        peer,
        seconds / effective * 1e6,
        peers[best],
        "µs",
        agreement,
    )


def _study(
    family: gx.Family, method: Callable[..., Any], count: int, **options: Any
) -> Callable[[], tuple[float, np.ndarray]]:
    """A measurement: the milliseconds for one replicate, and each one's mean and HPD length of the shape."""
    shape, *others = family.parameters
    truth = {shape: 2.0} | dict.fromkeys(others, 1.0)
    batch = gx.schemes.type2(24).simulate(family, truth, n=30, key=1, replicates=count)

    def analyse() -> np.ndarray:
        posterior = method(family, batch, prior=gx.priors.gamma(shape=2, rate=1), **options)
        means, ends = (
            posterior.estimates([(name, None) for name in truth]),
            [posterior.interval(name, kind="hpd") for name in truth],
        )
        return np.column_stack([means[0].value, ends[0].upper - ends[0].lower])

    def measure() -> tuple[float, np.ndarray]:
        seconds, results = once(analyse)
        return seconds / count * 1e3, results

    analyse()  # compiles
    return measure


TOGETHER = 64  # replicates in a batch, as in a study by a sampler
CHAINS = {"key": 0, "chains": 2, "draws": 5000, "burn_in": 500}


def _against_r(families: dict[str, gx.Family], loop: str) -> Iterator[Row]:
    def in_r() -> tuple[float, np.ndarray]:
        seconds, results = run_r("study_loops.R", loop, 30)
        return seconds / 30 * 1e3, results

    methods = {gx.quadrature: {}, gx.importance: {"key": 0}, gx.metropolis: CHAINS, gx.gibbs: CHAINS}
    studies = {
        f"{name}, Type II (30, 24), batch of {TOGETHER}, means and HPD intervals, {method.__name__}": _study(
            family, method, TOGETHER, **options
        )
        for name, family in families.items()
        for method, options in methods.items()
    }
    (theirs, expected), *measured = in_turns([in_r, *studies.values()])
    for label, (ours, found) in zip(studies, measured):
        agreement = agree(np.nanmean(found, 0), expected.mean(0), 0.2)  # of other samples
        yield Row(label, "R Metropolis loop", ours, theirs, "ms", agreement)


def bayesian_study() -> Iterator[Row]:
    typed = gx.Family.from_cdf("(1 - exp(-lam x))^alpha", alpha=gx.positive, lam=gx.positive)
    yield from _against_r({"GE": gx.GE, "GE typed as printed": typed}, "metropolis")


def bayesian_ew() -> Iterator[Row]:
    typed = gx.Family.from_cdf("(1 - exp(-(lam x)^beta))^alpha")
    yield from _against_r({"EW, three parameters": gx.EW, "EW typed as printed": typed}, "metropolis_ew")


def censored_gamma() -> Iterator[Row]:
    (ours, _), (theirs, _) = in_turns(
        [_study(f, gx.metropolis, 32, **CHAINS) for f in (gx.Gamma, gx.Weibull)]
    )
    yield Row(
        "gamma, Type II (30, 24), batch of 32, means and HPD intervals, metropolis",
        "Weibull",
        ours,
        theirs,
        "ms",
    )
