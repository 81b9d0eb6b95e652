import numpy as np
import pytest
from scipy import stats

import gexp_jax as gx

EW, EWG = gx.EW.fix(lam=1.0), gx.EWG.fix(lam=1.0)
# Quantiles of x^0.7 on (0, 1), the law that EW with lam = 1 reaches only as beta grows without bound.
BELOW_ONE = ((np.arange(40) + 0.5) / 42) ** (1 / 0.7)


@pytest.fixture(scope="module")
def indomethacin():
    return gx.datasets.load("indomethacin")


@pytest.mark.slow
def test_indomethacin_ranking(indomethacin):
    families = [gx.GE, EW, EWG, gx.Weibull]
    ranking = gx.compare(families, indomethacin)
    assert [(row.rank, row.family) for row in ranking] == [(1, "ewg"), (2, "weibull"), (3, "ge"), (4, "ew")]
    aic = [64.9393018106157, 66.512080169246, 66.7482436437639, 69.9762669216502]
    assert ranking.to_frame()["aic"].tolist() == pytest.approx(aic, abs=1e-7)
    assert ranking["ew"].delta == pytest.approx(aic[3] - aic[0])
    assert ranking.best.aicc == pytest.approx(aic[0] + 24 / 62)
    by_bic = gx.compare([row.fit for row in ranking], criterion="bic")
    assert [row.bic for row in by_bic] == pytest.approx(
        [70.891389653, 71.127553128, 71.508266037, 74.355576406]
    )


def test_indomethacin_ewg_against_ew(indomethacin):
    test = gx.likelihood_ratio_test(EW, EWG, indomethacin)
    assert (test.statistic, test.p_value) == pytest.approx((7.03696511103448, 0.00399221079131615), rel=1e-7)
    assert (test.df, test.boundary, test.status) == (1, 1, "ok")
    assert gx.likelihood_ratio_test(EW, EWG, indomethacin, boundary=0).p_value == pytest.approx(
        0.00798442158263
    )


@pytest.mark.slow
def test_an_interior_null_and_its_bootstrap(indomethacin):
    times = indomethacin.times
    test = gx.likelihood_ratio_test(gx.Exponential, gx.Weibull, times, key=0, replicates=2000)
    statistic = 2 * (-31.256040084623 + 66 * (1 + np.log(times.mean())))
    assert (test.statistic, test.p_value) == pytest.approx((statistic, stats.chi2.sf(statistic, 1)))
    assert test.p_bootstrap == pytest.approx(test.p_value, abs=0.045)
    assert (test.boundary, test.used, test.failed) == (0, 2000, 0)


def test_a_null_with_nothing_to_estimate():
    test = gx.likelihood_ratio_test(gx.Exponential.fix(lam=1), gx.Exponential, [1, 2, 3])
    assert test.statistic == pytest.approx(2 * (6 - 3 - 3 * np.log(2)))


@pytest.mark.slow
def test_models_are_tested_as_families_are():
    normal = gx.Model(lambda x, mu: -((x - mu) ** 2).sum() / 2, mu=gx.real)
    x = [0.5, 1.0, 3.0]
    test = gx.likelihood_ratio_test(normal.fix(mu=0.0), gx.mle(normal, x), x)
    assert (test.statistic, test.boundary) == (pytest.approx(3 * 1.5**2), 0)


@pytest.mark.slow
def test_an_alternative_that_ends_on_the_boundary_has_p_one():
    times = stats.uniform.ppf((np.arange(40) + 0.5) / 40, 0.2, 1.5)
    test = gx.likelihood_ratio_test(EW, EWG, times)
    assert (test.statistic, test.p_value, test.status) == (0, 1, "ok")


@pytest.mark.slow
def test_a_family_without_a_maximum_is_not_ranked():
    with pytest.warns(gx.StatusWarning, match="ew is not ranked: no_finite_maximum.*below the winner"):
        ranking = gx.compare([EW, gx.GE], BELOW_ONE)
    assert [(row.rank, row.family) for row in ranking] == [(1, "ge"), (None, "ew")]
    with pytest.warns(gx.StatusWarning, match="No chi-square"):
        test = gx.likelihood_ratio_test(gx.Exponential.fix(lam=1), EW, BELOW_ONE)
    k = -1 / np.log(BELOW_ONE).mean()
    supremum = np.sum(np.log(k) + (k - 1) * np.log(BELOW_ONE))
    assert test.statistic == pytest.approx(2 * (supremum + BELOW_ONE.sum()), abs=1e-3)
    assert np.isnan(test.p_value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gx.likelihood_ratio_test(gx.GE, EWG, x), "special case"),
        (lambda x: gx.likelihood_ratio_test(gx.Exponential.fix(lam=2), EW, x), "special case"),
        (lambda x: gx.likelihood_ratio_test(EWG, EW, x), "fewer free parameters"),
        (lambda x: gx.compare([gx.mle(gx.GE, x), gx.mle(gx.GE, x.rescaled(2))]), "same data"),
        (lambda x: gx.compare([gx.GE]), "Give the data"),
        (lambda x: gx.compare(x, [gx.GE]), "list of families"),
        (lambda x: gx.compare([gx.GE], x, fix={"beta": 1}), "None of the families"),
        (lambda x: gx.compare([gx.GE], gx.batch([x, x])), "one sample"),
    ],
)
def test_bad_input(indomethacin, call, message):
    with pytest.raises(gx.GexpError, match=message):
        call(indomethacin)


def test_hqic_and_the_statistics_of_chen_and_balakrishnan(bearings):
    row, x = gx.compare([gx.GE], bearings, criterion="hqic")[0], np.sort(bearings.times)
    n, scores = (
        len(x),
        stats.norm.ppf(stats.exponweib(row.params["alpha"], 1, scale=1 / row.params["lam"]).cdf(x)),
    )
    u, i = stats.norm.cdf(stats.zscore(scores, ddof=1)), np.arange(1, n + 1)
    anderson = -n - np.mean((2 * i - 1) * np.log(u) + (2 * n + 1 - 2 * i) * np.log1p(-u))
    assert row.w_star == pytest.approx(stats.cramervonmises(u, "uniform").statistic * (1 + 0.5 / n), rel=1e-9)
    assert row.a_star == pytest.approx(anderson * (1 + 0.75 / n + 2.25 / n**2), rel=1e-9)
    assert row.hqic == pytest.approx(-2 * row.loglik + 4 * np.log(np.log(n)))
    counted = gx.compare([gx.GE], gx.Sample(np.unique(x), count=np.unique_counts(x).counts))
    assert counted[0].a_star == pytest.approx(row.a_star) and counted.note == ""


def test_a_comparison_says_what_suits_censored_data(bearings):
    ranking = gx.compare([gx.Exponential], gx.schemes.type2(3).observe([1.0, 2.0, 4.0], n=5))
    assert "W* and A* are defined for complete data only" in ranking.note
    assert (
        np.isnan([ranking[0].w_star, ranking[0].a_star]).all()
        and np.isfinite([ranking[0].ks, ranking[0].hqic]).all()
    )
