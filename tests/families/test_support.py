"""Bounded supports, and supports that end at a parameter."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import gexp_jax as gx

PARETO = gx.Family.from_sf("(k/x)^a", support=("k", math.inf))
LEVELS = (np.arange(40) + 0.5) / 40


def test_the_shifted_ge_on_the_bearings_says_that_its_maximum_is_local(bearings):
    fit = gx.mle(gx.shifted(gx.GE), bearings)
    assert fit.params == pytest.approx(
        {"alpha": 4.2352818887, "lam": 0.0314316410558, "threshold": 4.4336667581}, rel=1e-8
    )  # the root of the score, by mpmath
    assert fit.loglik == pytest.approx(-112.9665286, abs=1e-7)
    assert fit.status == "ok" and "unbounded" in fit.message and "local" in repr(fit)


def test_an_unbounded_likelihood_gives_its_interior_maximum_or_points_to_spacings():
    family = gx.shifted(gx.Weibull)
    for shape in (2.5, 1.3):
        x = 100 + 10 * stats.weibull_min.ppf(LEVELS, shape)
        fit, expected = gx.mle(family, x), stats.weibull_min.fit(x, shape, loc=99.5, scale=10)
        assert fit.status == "ok" and fit.params["threshold"] == pytest.approx(expected[1], abs=1e-3)
        assert fit.loglik == pytest.approx(stats.weibull_min.logpdf(x, *expected).sum(), abs=1e-6)
    with pytest.warns(gx.StatusWarning, match="without bound as threshold nears.*spacings"):
        assert gx.mle(family, 100 + 10 * stats.weibull_min.ppf(LEVELS, 0.6)).status == "no_finite_maximum"


def test_a_maximum_at_an_observation_is_a_boundary_fit():
    x = 3 * stats.pareto.ppf(LEVELS, 2)
    with pytest.warns(gx.StatusWarning, match="boundary"):
        fit = gx.mle(PARETO, x)
    total = np.log(x / x[0]).sum()
    assert fit.params["k"] == x[0] and fit.params["a"] == pytest.approx(40 / total, rel=1e-8)
    # The profile of k is -40 log(total + 40 log(x[0] / k)) and a constant, and is cut at a χ² with 2 degrees.
    interval = gx.profile(fit, "k").interval
    assert (interval.lower, interval.upper) == pytest.approx(
        (x[0] * np.exp(-total * np.expm1(np.log(20) / 40) / 40), x[0])
    )
    with pytest.raises(gx.SpecificationError, match="k is an end of the support"):
        gx.expected_information(PARETO, {"a": 2, "k": 3})


@pytest.mark.slow
def test_each_sample_of_a_batch_has_its_own_edge():
    x = np.asarray(gx.PowerFunction.sample(0, (20, 15), k=2.0, scale=5.0))
    fits = gx.mle(gx.PowerFunction, gx.batch(x))
    assert fits.status.counts() == {"boundary": 20}
    np.testing.assert_array_equal(fits.params["scale"], x.max(1))
    np.testing.assert_allclose(fits.params["k"], 15 / np.log(x.max(1, keepdims=True) / x).sum(1), rtol=1e-8)
    draws = gx.importance(gx.PowerFunction.fix(k=2), gx.batch(x[:3]), key=0, draws=4000)
    assert np.all(draws.draws["scale"].min((1, 2)) >= x[:3].max(1))
    estimate = draws.estimate("scale")  # the posterior is a Pareto with index 30
    assert np.all(abs(estimate.value - x[:3].max(1) * 30 / 29) < 4 * estimate.error)


@pytest.mark.slow
def test_a_survivor_keeps_the_upper_end_inside():
    x = 5 * LEVELS[:30] ** 0.5
    fit = gx.mle(gx.PowerFunction, gx.schemes.type2(30).observe(x, n=40))

    def cost(v):
        return -stats.powerlaw.logpdf(x, v[0], scale=v[1]).sum() - 10 * stats.powerlaw.logsf(
            x[-1], v[0], scale=v[1]
        )

    expected = optimize.minimize(cost, [2, 5], method="Nelder-Mead", tol=1e-11)
    assert fit.status == "ok" and fit.loglik == pytest.approx(-expected.fun, abs=1e-8)


@pytest.mark.slow
def test_properties_hold_on_any_support():
    assert gx.properties.mean(gx.Kumaraswamy, {"a": 2, "b": 3}) == pytest.approx(16 / 35, rel=1e-9)
    assert gx.properties.mean(gx.Kumaraswamy, {"a": 2, "b": 0.2}) == pytest.approx(
        0.2 * special.beta(1.5, 0.2), rel=1e-8
    )
    assert gx.properties.moment(PARETO, {"a": 2, "k": 3}, np.array([1, 2])) == pytest.approx([6, np.inf])
    assert gx.properties.mean(
        gx.shifted(gx.Weibull), {"beta": 0.5, "lam": 1, "threshold": 7}
    ) == pytest.approx(9)
    assert gx.properties.mode(gx.PowerFunction, {"k": np.array([0.5, 2]), "scale": 3}) == pytest.approx(
        [0, 3]
    )
    np.testing.assert_allclose(PARETO.quantile([0, 0.75, 1], a=2, k=3), [3, 6, np.inf])
    np.testing.assert_allclose(gx.Kumaraswamy.cdf([0.5, 1, 2], a=2, b=3), [1 - 0.75**3, 1, 1])


@pytest.mark.slow
def test_a_density_on_a_bounded_support_has_tails_and_information():
    beta = gx.Family.from_pdf("x^(a - 1) (1 - x)^(b - 1)/Beta(a, b)", support=(0, 1))
    x = np.array([1e-9, 0.3, 1 - 1e-9])
    np.testing.assert_allclose(beta.logsf(x, a=2, b=0.6), stats.beta.logsf(x, 2, 0.6), rtol=1e-6)
    expected = np.diag(special.polygamma(1, [2, 3])) - special.polygamma(1, 5)
    np.testing.assert_allclose(gx.expected_information(beta, {"a": 2, "b": 3}), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gx.mle(gx.Kumaraswamy, [0.2, 1.0]), r"time 1 lies outside the support \(0, 1\)"),
        (lambda: gx.mle(gx.Kumaraswamy, gx.Sample([0.2, 3.0], event=[1, 0])), "time 3 lies outside"),
        (lambda: gx.mle(PARETO.fix(k=2), [1.5, 3.0]), "time 1.5 lies outside"),
        (lambda: gx.Family.from_cdf("x^a", support=(1, 0)), "0 <= lower < upper"),
        (
            lambda: gx.Family.from_cdf(lambda x, a: x**a, support=(0, "s"), a=gx.positive),
            "no free parameter 's'",
        ),
        (lambda: gx.Family.from_cdf("x^a", support=(0, 2)).cdf(0.5, a=1), r"reaches 1 at x = 1, inside"),
        (lambda: gx.shifted(gx.Kumaraswamy), r"is on \(0, 1\)"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(gx.GexpError, match=message):
        call()
