"""Lindley, Tierney-Kadane and quadrature against closed forms and values computed without JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, optimize, special, stats

import gexp_jax as gx

TYPE2 = gx.schemes.type2(12).observe(
    [0.218, 0.395, 0.467, 0.59, 0.704, 0.811, 0.876, 1.013, 1.102, 1.187, 1.294, 1.431], n=15
)
GROUPED = gx.schemes.grouped([1, 2, 3, 4])
MEANS = [("alpha", None), ("lam", None), ("survival:50", None)]


def values(posterior, requests):
    estimates = posterior.estimates(requests)
    assert [estimate.status for estimate in estimates] == ["ok"] * len(requests)
    return [estimate.value for estimate in estimates]


def test_lindley_on_the_bearings(bearings):
    post = gx.lindley(gx.GE, bearings, prior=gx.priors.reciprocal())
    assert values(post, MEANS)[:2] == pytest.approx([5.34777546, 0.0317782475], rel=2e-9)
    assert gx.lindley(gx.GE.fix(alpha=5), bearings).estimate("lam").value == pytest.approx(
        0.0316199, rel=2e-6
    )
    for unit in (1e-9, 1e9):
        alpha, lam, _ = gx.lindley(gx.GE, bearings.rescaled(unit)).estimates(MEANS)
        assert (alpha.value, lam.value * unit) == pytest.approx((5.34777546, 0.0317782475), rel=2e-9)


def test_the_ingredients_rebuild_lindleys_estimate(bearings):
    post = gx.lindley(gx.GE, bearings)
    parts, mle = post.ingredients, np.array(list(post.fit.params.values()))
    distinct = [parts.third_derivatives[index] for index in [(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)]]
    assert distinct == pytest.approx([0.311934864573346, 0, -14427.2184904868, 6464002.11348646], rel=1e-10)
    np.testing.assert_allclose(parts.prior_gradient, -1 / mle)
    pull = parts.prior_gradient + np.einsum("jkl,kl->j", parts.third_derivatives, parts.covariance) / 2
    np.testing.assert_allclose(
        mle + np.linalg.solve(parts.information, pull), values(post, MEANS)[:2], rtol=1e-8
    )


def test_lindleys_error_falls_as_one_over_n_squared():
    """With lam known, alpha is Gamma(n + 2, q + 3)."""
    sizes, prior = np.array([1000, 10_000, 100_000]), gx.priors.gamma(shape=2, rate=3)
    batch = gx.batch([gx.Sample([0.5, 2.0], count=[n / 2, n / 2]) for n in sizes])
    q = -sizes * np.log(-np.expm1(-np.array([0.5, 2.0]))).mean()
    post = gx.lindley(gx.GE.fix(lam=1), batch, prior=prior)
    mean, linex, median = post.estimates([("alpha", None), ("alpha", "linex:2"), ("alpha", "absolute")])
    exact = [
        (sizes + 2) / (q + 3),
        (sizes + 2) * np.log1p(2 / (q + 3)) / 2,
        stats.gamma(sizes + 2).median() / (q + 3),
    ]
    for found, expected in zip((mean, linex, median), exact):
        np.testing.assert_allclose(np.diff(np.log10(abs(found.value - expected))), -2, atol=0.05)


def test_quadrature_on_the_bearings(bearings):
    post = gx.quadrature(gx.GE, bearings)
    assert values(post, MEANS) == pytest.approx([5.34596536, 0.0317653475, 0.679378898], rel=2e-9)
    assert post.variance("alpha").value == pytest.approx(4.63554045, rel=2e-9)
    assert post.predictive_survival(50.0).value == pytest.approx(0.679378898, rel=2e-9)


@pytest.mark.slow
def test_jeffreys_and_tierney_kadane_on_the_bearings(bearings):
    assert gx.lindley(gx.GE, bearings, prior="jeffreys").estimate("alpha").value == pytest.approx(
        5.44662991, rel=2e-9
    )
    assert values(gx.quadrature(gx.GE, bearings, prior="jeffreys"), MEANS)[0] == pytest.approx(
        5.44836070, rel=2e-9
    )
    requests = [("alpha", None), (lambda alpha: alpha - 5, None)]
    mean, signed = values(gx.tierney_kadane(gx.GE, bearings), requests)
    assert mean == pytest.approx(5.35527149, rel=1e-8)
    assert signed == pytest.approx(0.34596536, abs=0.15)  # it changes sign, so it takes the MGF form


class TestAgainstAGammaPosterior:
    """For the exponential, lam is Gamma(n + 2, Σx + 30)."""

    @pytest.fixture
    def case(self, bearings):
        post = gx.quadrature(gx.Exponential, bearings, prior={"lam": dist.Gamma(2, 30)})
        return post, stats.gamma(25, scale=1 / (bearings.times.sum() + 30)), bearings.times.sum() + 30

    def test_every_loss(self, case):
        post, exact, rate = case
        harmonic = gx.losses.custom(lambda inverse: 1 / inverse, [lambda g: 1 / g])
        expected = {
            "linex:-25": np.log1p(-25 / rate) * 25 / -25,
            "linex:1e-9": exact.mean(),
            "entropy:2": np.sqrt(24 * 23) / rate,
            "precautionary": np.sqrt(25 * 24) / rate,
            "root_mean_square": np.sqrt(25 * 26) / rate,
            "absolute": exact.median(),
            harmonic: 24 / rate,
        }
        assert values(post, [("lam", loss) for loss in expected]) == pytest.approx(
            list(expected.values()), rel=1e-9
        )

    def test_lifetime_targets(self, case):
        post, _, rate = case
        found = values(
            post, [("mean", None), ("quantile:0.1", None), ("hazard:3", None), ("cumulative_hazard:3", None)]
        )
        assert found == pytest.approx([rate / 24, -np.log(0.9) * rate / 24, 25 / rate, 75 / rate], rel=1e-7)

    def test_intervals_and_density(self, case):
        post, exact, _ = case
        equal, shortest = post.interval("lam", 0.9), post.interval("lam", 0.9, kind="hpd")
        assert (equal.lower, equal.upper) == pytest.approx(exact.interval(0.9), rel=1e-8)
        below = optimize.brentq(lambda p: np.diff(exact.pdf(exact.ppf([p, p + 0.9])))[0], 1e-3, 0.099)
        assert (shortest.lower, shortest.upper) == pytest.approx(exact.ppf([below, below + 0.9]), rel=1e-7)
        at = np.array([-1, 0.01, 0.015, 0.02])
        np.testing.assert_allclose(post.marginal_density("lam", at), exact.pdf(at), rtol=1e-7)

    def test_prediction_and_marginal_likelihood(self, case):
        post, _, rate = case
        found = post.prediction_interval(0.9)
        assert (found.lower, found.upper) == pytest.approx(
            stats.lomax(25, scale=rate).interval(0.9), rel=1e-8
        )
        expected = special.gammaln(25) - 25 * np.log(rate) + 2 * np.log(30)
        assert post.log_marginal_likelihood().value == pytest.approx(expected, rel=1e-10)


PRIORS = {
    "jeffreys1": gx.priors.jeffreys(),
    "jeffreys2": gx.priors.jeffreys_conditional(),
    "jeffreys3": gx.priors.reciprocal(),
    "copula": gx.priors.copula(alpha=1, lam=1, delta=0),
    "gammas": gx.priors.gamma(shape=0.01, rate=0.01),
}
# The means of alpha and lam, then the 2.5% and 97.5% quantiles of alpha, by SciPy on doubled grids.
ACHCAR = {
    (5, "jeffreys1"): [17.91161933, 12.92440929, 1.383828517, 80.55130924],
    (5, "jeffreys2"): [22.89125494, 14.00986254, 1.742804426, 103.775114],
    (5, "jeffreys3"): [16.47041835, 12.46329653, 1.148394453, 75.31339849],
    (5, "copula"): [1.321962505, 3.119261205, 0.3499303256, 3.223145691],
    (5, "gammas"): [12.44931718, 11.60707247, 1.056441346, 51.18546595],
    (50, "jeffreys1"): [1.193002695, 3.110273286, 0.79102791, 1.704695939],
    (50, "jeffreys2"): [1.201354537, 3.124198992, 0.79668132, 1.716342543],
    (50, "jeffreys3"): [1.18154295, 3.090960024, 0.7819804315, 1.690543155],
    (50, "copula"): [1.120034918, 2.885415494, 0.7506544476, 1.58640381],
    (50, "gammas"): [1.180847742, 3.088687917, 0.781624606, 1.689366633],
}


def quick_or_slow(n, prior):
    quick = (n == 5 and prior != "jeffreys1") or prior in ("jeffreys3", "gammas")
    return pytest.param(n, prior, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("n", "prior"), [quick_or_slow(*case) for case in ACHCAR])
@pytest.mark.slow
def test_the_five_priors_of_achcar(n, prior):
    post = gx.quadrature(gx.GE, gx.datasets.load(f"achcar-{n}"), prior=PRIORS[prior])
    ends = post.interval("alpha")
    assert [*values(post, [("alpha", None), ("lam", None)]), ends.lower, ends.upper] == pytest.approx(
        ACHCAR[n, prior], rel=1e-6
    )


LOSSES = ["squared", "linex:-2", "linex:2", "precautionary", "root_mean_square"]
# Each case: the family, sample and prior; then, by method and target, an estimate for each loss.
WORKED = {
    "type2": (
        gx.EW.fix(lam=1, beta=2),
        TYPE2,
        gx.priors.gamma(shape=3, rate=3),
        {
            "lindley": {
                "alpha": [1.204066791, 1.310887892, 1.121562298, 1.169465318],
                "survival:0.5": [0.8202305992, 0.8246830091, 0.8163794703, 0.8180154829],
                "hazard:0.5": [0.8550482279, 0.8984365311, 0.7939359185, 0.8139375033],
                "cumulative_hazard:0.5": [0.2010024649, 0.2058959592, 0.195088655, 0.1766803723],
            },
            "quadrature": {
                "alpha": [1.218227361, 1.3090095, 1.142510378, 1.183891271, 1.25162329],
                "survival:0.5": [0.8262259566, 0.8311281204, 0.8209773335, 0.8228843977, 0.8292886667],
                "hazard:0.5": [0.837454078, 0.8878690879, 0.7897913214, 0.8046078322, 0.8663199211],
                "cumulative_hazard:0.5": [
                    0.1948134248,
                    0.2034534629,
                    0.1871869737,
                    0.1740118431,
                    0.2145881981,
                ],
            },
        },
    ),
    "type2, both unknown": (
        gx.EW.fix(lam=1),
        TYPE2,
        gx.priors.nassar_eissa(shape=3, mean=4),
        {
            "lindley": {
                "beta": [1.342230936, 1.527087715, 1.318616925, 1.332787717],
                "alpha": [1.775692744, 1.767134138, 1.667406424, 1.743613901],
                "survival:0.5": [0.850101907, 0.8558947651, 0.8441460609, 0.8465620172],
                "hazard:0.5": [0.6120515547, 0.6590398401, 0.5874101687, 0.5989102506],
                "cumulative_hazard:0.5": [0.1665548849, 0.1749157865, 0.1583277693, 0.1471907075],
            },
            "quadrature": {
                "beta": [1.448846114, 1.610459169, 1.32577414, 1.400329527, 1.496273164],
                "alpha": [1.69692675, 1.91644076, 1.535954535, 1.641872186, 1.750627785],
                "survival:0.5": [0.8454152929, 0.8503695068, 0.8400623158, 0.8420764289, 0.848453858],
                "hazard:0.5": [0.6492484535, 0.6872992067, 0.6144112269, 0.6181271502, 0.676709021],
                "cumulative_hazard:0.5": [
                    0.1717517693,
                    0.1802311291,
                    0.1643395765,
                    0.1483753713,
                    0.1933977309,
                ],
            },
        },
    ),
    "grouped": (
        gx.GE.fix(lam=1),
        GROUPED.observe([7, 6, 4, 2, 1]),
        gx.priors.gamma(shape=2, rate=2),
        {
            "lindley": {
                "alpha": [1.883714244, 2.338784321, 1.87218368, 1.872527594],
                "survival:1.5": [0.3757379779, 0.37849755, 0.3743598439, 0.3753286163],
                "hazard:1.5": [0.8894139236, 0.8909505008, 0.8870250248, 0.8878456937],
                "cumulative_hazard:1.5": [0.9814596551, 0.9787117109, 0.9718213972, 0.9717454421],
            },
            "quadrature": {
                "alpha": [2.031859426, 2.377667452, 1.79544011, 1.962029947, 2.099492964],
                "survival:1.5": [0.3960757767, 0.4022319029, 0.3900022063, 0.3878476842, 0.4037231671],
                "hazard:1.5": [0.8722588059, 0.8760759045, 0.8683249744, 0.8699498576, 0.8744771559],
                "cumulative_hazard:1.5": [
                    0.9464723317,
                    0.9913074904,
                    0.9070258658,
                    0.9242167778,
                    0.9683719797,
                ],
            },
        },
    ),
}


@pytest.mark.parametrize("method", ["lindley", "quadrature"])
@pytest.mark.parametrize(
    "case", ["type2", "grouped", pytest.param("type2, both unknown", marks=pytest.mark.slow)]
)
def test_worked_examples_under_each_loss(case, method):
    family, sample, prior, expected = WORKED[case]
    post = getattr(gx, method)(family, sample, prior=prior)
    for target, estimates in expected[method].items():
        assert values(post, [(target, loss) for loss in LOSSES[: len(estimates)]]) == pytest.approx(
            estimates, rel=1e-7
        )


@pytest.mark.slow
def test_large_censored_samples_lose_no_digits():
    x = -np.log1p(-((np.arange(1, 161) / 201) ** (1 / 1.3)))
    log_g, edges = np.log(-np.expm1(-x)), np.log(-np.expm1(-np.arange(1.0, 5)))
    counts = np.array([4000, 3500, 1500, 600, 400])
    cases = [
        (
            gx.schemes.type2(160).observe(x, n=200),
            lambda a: 160 * np.log(a) + a * log_g.sum() + 40 * np.log(-np.expm1(a * log_g[-1])),
        ),
        (GROUPED.observe(counts), lambda a: counts @ np.log(np.diff([0, *np.exp(a * edges), 1]))),
    ]
    for sample, loglik in cases:
        peak = optimize.minimize_scalar(lambda a, f=loglik: -f(a), bounds=(0.5, 4))

        def weight(a, f=loglik, top=-peak.fun):
            return np.exp(f(a) - top - 3 * a) * a**2

        def mean(g, w=weight, at=peak.x):
            return integrate.quad(lambda a: g(a) * w(a), 0.3, 4, points=[at], epsabs=0, epsrel=1e-11)[0]

        expected = [
            mean(lambda a: a) / mean(lambda a: 1),
            np.log(mean(lambda a: np.exp(25 * a)) / mean(lambda a: 1)) / 25,
        ]
        post = gx.quadrature(gx.GE.fix(lam=1), sample, prior=gx.priors.gamma(shape=3, rate=3))
        assert values(post, [("alpha", None), ("alpha", "linex:-25")]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_indomethacin_under_the_flat_prior():
    post = gx.quadrature(gx.EWG.fix(lam=1), gx.datasets.load("indomethacin"), prior="flat")
    assert values(post, [("p", None), ("beta", None), ("alpha", None)]) == pytest.approx(
        [0.68685, 1.05648, 1.34845], abs=5e-6
    )


@pytest.mark.slow
def test_a_sampled_delta_has_the_posterior_that_its_linearity_implies(bearings):
    means = {"alpha": 1.0, "lam": 2.0}
    independent = gx.quadrature(gx.GE, bearings, prior=gx.priors.copula(**means, delta=0), check=False)

    def coupling(alpha, lam):
        return (2 * jnp.exp(-alpha) - 1) * (2 * jnp.exp(-lam / 2) - 1)

    alpha, tilt = values(independent, [("alpha", None), (coupling, None)])
    post = gx.quadrature(gx.GE, bearings, prior=gx.priors.copula(**means, delta=gx.priors.flat()))
    assert values(post, [("alpha", None), ("delta", None)]) == pytest.approx([alpha, tilt / 3], rel=1e-5)


def test_a_prior_with_bounds_is_integrated_on_its_support(bearings):
    prior, exact = {"lam": dist.Uniform(0.02, 0.05)}, stats.gamma(24, scale=1 / bearings.times.sum())
    mean = gx.quadrature(gx.Exponential, bearings, prior=prior).estimate("lam")
    assert mean.value == pytest.approx(exact.expect(lb=0.02, ub=0.05, conditional=True), rel=1e-8)
    with pytest.warns(gx.StatusWarning, match="undefined"):  # the MLE lies outside the prior
        gx.lindley(gx.Exponential, bearings, prior=prior, check=False).estimate("lam")


def test_an_absurd_lindley_estimate_is_undefined():
    post = gx.lindley(gx.GE, gx.datasets.load("achcar-5"), prior=gx.priors.gamma(shape=1, rate=1))
    with pytest.warns(gx.StatusWarning, match="undefined"):
        estimate = post.estimate("alpha")
    assert np.isnan(estimate.value) and estimate.unchecked < 0


def test_a_costly_target_is_left_out_only_where_the_grid_has_no_weight():
    times = np.linspace(0.5, 3, 12)  # the mean is 1 / lam, and lam is gamma(12, 21)
    posterior, law = gx.quadrature(gx.Exponential, times), stats.invgamma(12, scale=21)
    ends = posterior.interval("mean")
    assert posterior.estimate("mean").value == pytest.approx(law.mean(), rel=1e-7)
    assert (ends.lower, ends.upper) == pytest.approx(law.interval(0.95), rel=1e-6)
    linex = -np.log(law.expect(lambda m: np.exp(-2 * m))) / 2
    assert posterior.estimate("mean", "linex:2").value == pytest.approx(linex, rel=1e-6)


def test_a_grid_that_is_too_coarse_says_so():
    with pytest.warns(gx.StatusWarning, match="not_converged"):
        post = gx.quadrature(gx.GE, gx.datasets.load("achcar-5"), nodes=17, tolerance=1e-6)
    estimate = post.estimates()[0]
    assert estimate.status == "not_converged" and abs(estimate.value - 16.4704183507) < 10 * estimate.error


@pytest.mark.slow
def test_the_weak_prior_is_proper_and_free_of_the_unit(bearings):
    family = gx.Family.from_logsf(lambda x, k, scale: -((x / scale) ** k), k=gx.positive, scale=gx.positive)
    posts = [gx.quadrature(family, bearings.rescaled(unit), prior="weak", nodes=65) for unit in (1, 1e6)]
    (k, scale), (k_again, scaled) = (values(post, [("k", None), ("scale", None)]) for post in posts)
    assert (k_again, scaled / 1e6) == pytest.approx((k, scale), rel=1e-9)
    no_data = gx.Model(lambda x, a, m, p: 0 * x.sum(), a=gx.positive, m=gx.real, p=gx.unit_interval)
    assert gx.quadrature(
        no_data, [1.0], prior="weak", check=False
    ).log_marginal_likelihood().value == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("method", [gx.lindley, gx.tierney_kadane, gx.quadrature])
@pytest.mark.slow
def test_grad_passes_through_to_data_and_hyperparameters(method):
    """For the exponential the exact mean is (n + 2) / (Σx + rate); Lindley's is its expansion."""
    x = np.linspace(0.5, 3, 20)

    def estimate(x, rate):
        return (
            method(gx.Exponential, x, prior=gx.priors.gamma(shape=2, rate=rate), check=False)
            .estimate("lam")
            .value
        )

    closed_form = {
        gx.lindley: lambda x, rate: (22 - rate * 20 / x.sum()) / x.sum(),
        gx.tierney_kadane: lambda x, rate: 22**22.5 / 21**21.5 / np.e / (x.sum() + rate),
        gx.quadrature: lambda x, rate: 22 / (x.sum() + rate),
    }[method]
    found, expected = (jax.jit(jax.value_and_grad(f, (0, 1)))(x, 1.5) for f in (estimate, closed_form))
    np.testing.assert_allclose(
        np.hstack(jax.tree.leaves(found)), np.hstack(jax.tree.leaves(expected)), rtol=1e-7
    )


@pytest.mark.slow
def test_grad_passes_through_the_mle_twice(bearings):
    def rate(unit):
        return gx.mle(gx.GE, unit * jnp.asarray(bearings.times)).params["lam"]

    assert jax.jit(jax.grad(jax.grad(rate)))(1.0) == pytest.approx(2 * 0.0322960909515904, rel=1e-7)


def test_a_grid_that_sums_along_the_exponent_gives_the_means_of_a_plain_sum():
    times = np.array([0.4, 0.7, 0.9, 1.3, 1.6, 2.2])
    sample = gx.Sample(lower=[*times, 0, 1, 2.5], upper=[*times, 0.3, 2, np.inf], entry=[0.1] * 6 + [0] * 3)
    alpha, lam = np.exp(np.meshgrid(np.linspace(-7, 4, 300), np.linspace(-7, 3, 300)))
    law = stats.exponweib(alpha, 1, scale=1 / lam)
    logs = sum(law.logpdf(t) - law.logsf(0.1) for t in times) + law.logcdf(0.3) + law.logsf(2.5)
    weights = np.exp(logs - alpha - lam) * (law.sf(1) - law.sf(2)) * (alpha * lam) ** 2
    post = gx.quadrature(gx.GE, sample, prior=gx.priors.gamma(shape=2, rate=1), check=False)
    expected = [np.average(parameter, weights=weights) for parameter in (alpha, lam)]
    assert values(post, MEANS[:2]) == pytest.approx(expected, rel=1e-6)


def test_grad_passes_through_a_quantile_of_a_grid():
    x = np.linspace(0.5, 3, 20)

    def median(rate):
        post = gx.quadrature(gx.Exponential, x, prior=gx.priors.gamma(shape=2, rate=rate), check=False)
        return post.quantile("lam", 0.5).value

    exact = stats.gamma(22, scale=1 / (x.sum() + 1.5)).median()
    value, slope = jax.jit(jax.value_and_grad(median))(1.5)
    assert (value, slope) == pytest.approx((exact, -exact / (x.sum() + 1.5)), rel=1e-7)
