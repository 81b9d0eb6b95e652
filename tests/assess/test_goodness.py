import numpy as np
import pytest
from scipy import integrate, stats

import gexp_jax as gx
from gexp_jax.assess import resampling

CENSORED = gx.Sample([0.2, 0.5, 0.5, 0.9, 1.3, 1.7, 2.2, 2.6], event=[1, 1, 0, 1, 0, 1, 1, 0])


def test_bearings(bearings):
    result = gx.goodness_of_fit(gx.mle(gx.GE, bearings))
    assert result.ks[:3] == pytest.approx((0.105825349478259, 0.935109693863361, 0.95893007909934), rel=1e-7)
    assert "as known" in result.message
    u = stats.exponweib.cdf(
        np.sort(bearings.times), result.params["alpha"], 1, scale=1 / result.params["lam"]
    )
    odd = 2 * np.arange(1, 24) - 1
    assert result.ad.statistic == pytest.approx(-23 - np.mean(odd * np.log(u * (1 - u[::-1]))), rel=1e-10)
    assert result.cvm.statistic == pytest.approx(stats.cramervonmises(u, "uniform").statistic, rel=1e-10)
    assert result.to_frame()["test"].tolist() == ["ks", "ad", "cvm"]


@pytest.mark.parametrize(
    ("alpha", "lam", "distance", "p_value"),
    [
        (5.2836, 0.0323, 0.105755444787789, 0.959162418829447),
        (5.3466, 0.0318, 0.121882267285155, 0.884083777077362),
        (5.1287, 0.0311, 0.125139076840263, 0.864089491383476),
    ],
)
def test_table_1_of_kundu_and_gupta(bearings, alpha, lam, distance, p_value):
    ks = gx.goodness_of_fit(gx.GE, bearings, params={"alpha": alpha, "lam": lam}).ks
    assert (ks.statistic, ks.p_asymptotic) == pytest.approx((distance, p_value), rel=1e-11)


def test_censored_statistics_are_their_integrals():
    result = gx.goodness_of_fit(gx.Exponential, CENSORED, params={"lam": 0.6})
    curve, law = gx.kaplan_meier(CENSORED), stats.expon(scale=1 / 0.6)

    def gap(t):
        return curve(t) - law.sf(t)

    def total(weight):
        return (
            8 * integrate.quad(lambda t: gap(t) ** 2 * law.pdf(t) * weight(t), 0, 2.6, points=curve.time)[0]
        )

    assert result.cvm.statistic == pytest.approx(total(lambda t: 1))
    assert result.ad.statistic == pytest.approx(total(lambda t: 1 / (law.cdf(t) * law.sf(t))))
    assert result.ks == (
        pytest.approx(abs(gap(np.append(curve.time, curve.time - 1e-12))).max()),
        *[None] * 4,
    )


def test_the_bootstrap_allows_for_a_fitted_parameter():
    times = stats.weibull_min.ppf((np.arange(20) + 0.5) / 20, 1.45)
    result = gx.goodness_of_fit(gx.Exponential, times, key=1, replicates=4000)
    for test, name in ((result.ks, "ks"), (result.ad, "ad"), (result.cvm, "cvm")):
        reference = stats.goodness_of_fit(
            stats.expon, times, known_params={"loc": 0}, statistic=name, n_mc_samples=4000, rng=1
        )
        assert test.statistic == pytest.approx(reference.statistic)
        assert test.p_bootstrap == pytest.approx(reference.pvalue, abs=0.04)  # four standard errors
    assert result.ks.p_bootstrap < result.ks.p_exact - 0.15
    assert (result.used, result.failed) == (4000, 0)
    known = gx.goodness_of_fit(gx.Exponential, times, params={"lam": 1}, key=1, replicates=4000).ks
    assert known.p_bootstrap == pytest.approx(known.p_exact, abs=0.03)


def test_the_scheme_is_read_from_the_pattern():
    def scheme(*times, **columns):
        return resampling.scheme_of(gx.Sample(*times, **columns))

    assert scheme([1, 2, 2], event=[1, 1, 0]) == gx.schemes.type2(2)
    assert scheme([1, 2, 3], removed=[2, 0, 1]) == gx.schemes.progressive([2, 0, 1])
    assert scheme(lower=[0, 2], upper=[1, np.inf]) == gx.schemes.grouped([1, 2])
    assert resampling.scheme_of(CENSORED) is None


def test_censoring_times_follow_the_reversed_kaplan_meier_curve():
    sample = gx.Sample([1, 2, 3, 4, 5], event=[1, 0, 1, 0, 1])
    grid = np.repeat((np.arange(800)[:, None] + 0.5) / 800, 3, axis=1)
    limits = resampling._censoring_times(sample, grid)
    shares = [[np.mean(column == time) for time in (2, 4, np.inf)] for column in limits.T]
    assert shares == [[0.25, 0.375, 0.375], [0, 0.5, 0.5], [0, 0, 1], [1, 0, 0], [0, 1, 0]]


@pytest.mark.slow
def test_failed_replicates_are_counted():
    # A replicate with no failure has no finite maximum. At the fitted rate that has chance exp(-4 * 2 / 7).
    sample = gx.Sample([1, 2], event=[1, 0], count=[1, 3])
    with pytest.warns(gx.StatusWarning, match="of 400 bootstrap replicates"):
        result = gx.goodness_of_fit(gx.Exponential, sample, key=0, replicates=400)
    assert result.used + result.failed == 400
    assert result.failed / 400 == pytest.approx(np.exp(-8 / 7), abs=0.08)
    assert result.status == "not_converged"


@pytest.mark.slow
def test_grouped_counts():
    counts = np.array([70, 60, 40, 20, 10])
    sample = gx.Sample(lower=[0, 1, 2, 3, 4], upper=[1, 2, 3, 4, np.inf], count=counts)
    result = gx.goodness_of_fit(gx.GE, sample, key=0, replicates=2000)
    expected = 200 * np.diff((1 - np.exp(-0.84236030312645 * np.arange(5))) ** 1.90335405661539, append=1)
    reference = stats.chisquare(counts, expected, ddof=2)
    assert result.expected == pytest.approx(expected)
    assert (result.chi_square.statistic, result.chi_square.p_asymptotic) == pytest.approx(tuple(reference))
    assert result.chi_square.p_bootstrap == pytest.approx(reference.pvalue, abs=0.04)
    assert (result.chi_square.df, result.ks) == (2, None)


@pytest.mark.parametrize(
    "sample",
    [gx.Sample([2, 3], entry=[1, 0]), gx.Sample(lower=[1, 2], upper=[3, 4]), gx.Sample([1, 2], event=0)],
)
def test_samples_without_a_test(sample):
    with pytest.raises(gx.DataError, match="No test of fit"):
        gx.goodness_of_fit(gx.GE, sample)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [gx.schemes.random(lam=0.4), gx.schemes.type1(1.2), gx.schemes.type2(20)])
def test_censored_p_values_are_uniform_when_the_family_is_right(scheme):
    samples = scheme.simulate(gx.Weibull, {"beta": 1.5, "lam": 1}, n=30, key=5, replicates=200)
    results = [
        gx.goodness_of_fit(gx.Weibull, gx.Sample(**sample.table()), key=seed, replicates=199)
        for seed, sample in enumerate(samples)
    ]
    for name in ("ks", "ad", "cvm"):
        assert stats.kstest([getattr(r, name).p_bootstrap for r in results], "uniform").pvalue > 0.005


def test_a_regression_without_covariates_is_refused_in_a_sentence():
    fit = gx.mle(gx.regression(gx.Exponential, lam="1"), [1.0, 2.0, 4.0])
    with pytest.raises(gx.SpecificationError, match="leave out the formulas"):
        gx.goodness_of_fit(fit)
