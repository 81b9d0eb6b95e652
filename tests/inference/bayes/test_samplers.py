import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gexp_jax as gx
from gexp_jax.inference.maximum import kernels
from gexp_jax.inference.methods import METHODS
from gexp_jax.numerics.powers_of_two import power_of_two_above

BAYESIAN = {name: method for name, method in METHODS.items() if method.bayesian}
RANDOM = [name for name, method in METHODS.items() if method.random]

SAMPLERS = {
    "importance": gx.importance,
    "gibbs": gx.gibbs,
    "alternating gibbs": lambda *args, **options: gx.gibbs(*args, collapse=False, **options),
    "metropolis": gx.metropolis,
    "nuts": gx.nuts,
}
REQUESTS = [("alpha", None), ("lam", "linex:25"), ("survival:50", None)]
SMALL_ALPHA = 50 * stats.exponweib(0.4, 1).ppf((np.arange(23) + 0.5) / 23)


@pytest.mark.parametrize("name", SAMPLERS)
def test_each_sampler_agrees_with_quadrature(name, bearings):
    for data in (SMALL_ALPHA, bearings):
        post, exact = SAMPLERS[name](gx.GE, data, key=1), gx.quadrature(gx.GE, data)
        for found, expected in zip(post.estimates(REQUESTS), exact.estimates(REQUESTS)):
            assert found.status == "ok"
            assert abs(found.value - expected.value) < 4 * found.error < 0.06 * expected.value
    weights = post.weights.ravel() if name == "importance" else None
    covariance = np.cov(post.draws["alpha"].ravel(), post.draws["lam"].ravel(), aweights=weights)
    assert covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]) == pytest.approx(0.826, abs=0.02)


@pytest.mark.slow
def test_monte_carlo_errors_are_the_spread_over_seeds(bearings):
    for sampler in (gx.importance, gx.gibbs):
        estimates = [sampler(gx.GE, bearings, key=seed).estimates(REQUESTS)[0] for seed in range(30)]
        assert np.std([e.value for e in estimates]) / np.mean([e.error for e in estimates]) == pytest.approx(
            1, abs=0.35
        )


def test_intervals_density_and_export_from_draws(bearings):
    post = gx.gibbs(gx.GE, bearings, key=1)
    equal, shortest = post.interval("alpha"), post.interval("alpha", kind="hpd")
    assert (equal.lower, equal.upper) == pytest.approx((2.27289, 10.5676), abs=4 * equal.error)
    assert shortest.upper - shortest.lower < equal.upper - equal.lower
    assert np.mean(
        (post.draws["alpha"] > shortest.lower) & (post.draws["alpha"] < shortest.upper)
    ) == pytest.approx(0.95, abs=1e-3)
    assert post.marginal_density("alpha", 5.0) == pytest.approx(0.2038, rel=0.1)
    assert max(post.diagnostics["rhat"].values()) < 1.01 and min(post.diagnostics["ess_bulk"].values()) > 5000
    np.testing.assert_array_equal(post.to_arviz().posterior["lam"], post.draws["lam"])


def test_a_mean_that_rests_on_a_few_draws_is_not_converged(bearings):
    estimate = gx.gibbs(gx.GE, bearings, key=1).estimates([("alpha", "linex:25")])[0]
    assert estimate.status == "not_converged"


def test_short_chains_are_not_converged(bearings):
    with pytest.warns(gx.StatusWarning, match="not_converged.*effective sample size"):
        post = gx.metropolis(gx.Exponential, bearings, key=0, draws=30, burn_in=20, thin=2, check=False)
    assert post.draws["lam"].shape == (4, 30) and not post.estimates()[0].usable


@pytest.mark.slow
def test_grad_through_a_sampler_reweights_its_draws():
    x = np.linspace(0.5, 3, 20)

    def prior(rate):
        return gx.priors.gamma(shape=2, rate=rate)

    def mean(rate):
        return gx.importance(gx.Exponential, x, prior=prior(rate), key=0, check=False).estimate("lam").value

    assert jax.jit(jax.grad(mean))(1.5) == pytest.approx(-22 / (x.sum() + 1.5) ** 2, rel=0.05)


@pytest.mark.slow
def test_a_family_inside_a_hierarchical_numpyro_model():
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    rates, group = np.array([0.5, 1.0, 2.0]), np.repeat(np.arange(3), 60)
    x = stats.exponweib(2, 1).rvs(180, random_state=0) / rates[group]

    def model():
        centre = numpyro.sample("centre", dist.Normal(0, 1))
        lam = numpyro.sample("lam", dist.LogNormal(centre, 1).expand([3]))
        alpha = numpyro.sample("alpha", dist.LogNormal(0, 1))
        numpyro.sample("seen", gx.numpyro_distribution(gx.GE, alpha=alpha, lam=lam[group[60:]]), obs=x[60:])
        gx.numpyro_factor(
            "censored", gx.GE, np.minimum(x[:60], 4), {"alpha": alpha, "lam": lam[0]}, event=x[:60] < 4
        )

    run = MCMC(NUTS(model), num_warmup=300, num_samples=500, progress_bar=False)
    run.run(jax.random.key(0))
    draws = {name: np.asarray(values) for name, values in run.get_samples().items()}
    assert np.all(abs(draws["lam"].mean(0) - rates) < 3 * draws["lam"].std(0)) and np.all(
        draws["lam"].std(0) < 0.2 * rates
    )
    assert abs(draws["alpha"].mean() - 2) < 3 * draws["alpha"].std()


def test_the_numpyro_factor_is_right_far_in_the_tail():
    from numpyro.infer.util import log_density

    def log_joint(lam):
        def model():
            return gx.numpyro_factor("y", gx.GE, gx.Sample([100.0], event=[0]), {"alpha": 2.0, "lam": lam})

        return log_density(model, (), {}, {})[0]

    assert jax.jit(jax.value_and_grad(log_joint))(1.0) == pytest.approx((np.log(2) - 100, -100))
    passed = jax.jit(lambda d: d.log_prob(1.0))(
        gx.numpyro_distribution(gx.Weibull.fix(beta=2), lam=jnp.ones(2))
    )
    np.testing.assert_allclose(passed, [np.log(2) - 1] * 2)


@pytest.mark.parametrize("name", ["mle", "em", *BAYESIAN])
def test_every_batched_method_lowers_for_cuda(name, monkeypatch):
    """`jax.export` refuses host callbacks. This shows lowering, not execution."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def estimate(x):
        family = gx.geometric(gx.Exponential) if name == "em" else gx.GE
        return (
            getattr(gx, name)(family, gx.batch(x), **({"key": 0} if name in RANDOM else {}))
            .estimate("lam")
            .value
        )

    text = jax.export.export(jax.jit(estimate), platforms=["cuda"])(
        jax.ShapeDtypeStruct((20_000, 50), float)
    ).mlir_module()
    assert "callback" not in text
    width = power_of_two_above(20_000 / kernels._BLOCKS_IN_BATCH)
    assert f"tensor<50x{width}xf64>" in text  # a few blocks hold the whole batch, with the replicates last


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_simulation_based_calibration(name):
    """Talts et al. (2018): with truths drawn from the prior, their posterior ranks are uniform."""
    rng, count = np.random.default_rng(0), 400
    truth = {"alpha": rng.gamma(3, 1 / 2, count), "lam": rng.gamma(3, 1 / 2, count)}
    x = -np.log1p(-(rng.random((count, 10)) ** (1 / truth["alpha"][:, None]))) / truth["lam"][:, None]
    options = {"draws": 2000} if name == "importance" else {"draws": 500, "chains": 2}
    post = SAMPLERS[name](gx.GE, gx.batch(x), prior=gx.priors.gamma(shape=3, rate=2), key=0, **options)
    weights = post.weights if name == "importance" else 1 / 1000

    def ratio(p):  # sensitive to their correlation
        return p["alpha"] / p["lam"]

    for function in (lambda p: p["alpha"], lambda p: p["lam"], ratio):
        ranks = (weights * (function(post.draws) < function(truth)[:, None, None])).sum((1, 2))
        assert stats.kstest(ranks, "uniform").pvalue > 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family"),
    [*((name, gx.EEG.fix(alpha=2)) for name in BAYESIAN), ("lindley", gx.Lognormal), ("lindley", gx.Gamma)],
    ids=str,
)
def test_every_method_on_a_censored_batch(name, family):
    x = stats.weibull_min(1.4).ppf((np.arange(4) + 0.5) / 4)
    samples = [
        gx.Sample(
            lower=[*x, 0, 1, 2.5 + k], upper=[*x, 0.1, 2, np.inf], count=400, entry=[0.01] * 4 + [0] * 3
        )
        for k in (1, 3)
    ]
    requests = [("survival:1", "squared"), ("hazard:1", "linex:2")]
    options = {"key": 0, "draws": 600} if name in RANDOM else {}
    found = BAYESIAN[name](family, gx.batch(samples), prior="weak", **options).estimates(requests)
    for estimate, exact in zip(
        found, gx.quadrature(family, samples[1], prior="weak", nodes=65, check=False).estimates(requests)
    ):
        assert estimate.value[1] == pytest.approx(
            exact.value, rel=1e-4, abs=4 * np.max(estimate.error if name in RANDOM else 0.0)
        )
