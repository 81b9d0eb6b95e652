"""Profiles, the bootstrap and the bias correction."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import gexp_jax as gx


def test_the_profile_of_lam_matches_its_closed_form(bearings):
    x, fit = bearings.times, gx.mle(gx.GE, bearings)

    def closed_form(lam):
        q = -np.log(-np.expm1(-lam * x)).sum()
        return 23 * np.log(23 / q * lam) - lam * x.sum() + q - 23

    profile = gx.profile(fit, "lam")
    np.testing.assert_allclose(profile.loglik, [closed_form(lam) for lam in profile.values], rtol=1e-11)

    def drop(lam):
        return closed_form(lam) - fit.loglik + stats.chi2.ppf(0.95, 1) / 2

    ends = optimize.brentq(drop, 0.01, 0.032, xtol=1e-15), optimize.brentq(drop, 0.033, 0.1, xtol=1e-15)
    assert (profile.interval.lower, profile.interval.upper) == pytest.approx(ends, rel=1e-8)
    assert gx.profile(fit, "lam", values=[0.2]).loglik == pytest.approx([closed_form(0.2)])


@pytest.mark.slow
def test_a_profile_that_never_falls_has_an_open_end():
    """On these ten times EW's power-function limit lies within the cut-off."""
    x = stats.exponweib(1.5, 1.2).ppf((np.arange(10) + 0.5) / 10)
    fit = gx.mle(gx.EW, x)
    k = -1 / np.log(x / x.max()).mean()
    assert 0 < fit.loglik - (10 * np.log(k) + k * np.log(x / x.max()).sum() - np.log(x).sum()) < 1.92
    ends = gx.profile(fit, "beta").interval
    assert (ends.lower, ends.upper) == (0, np.inf)
    shape, _, scale = stats.invweibull.fit(x, floc=0)  # the limit as beta goes to 0
    assert fit.loglik - stats.invweibull(shape, scale=scale).logpdf(x).sum() < 1.92


@pytest.mark.slow
def test_a_profile_is_nan_where_another_parameter_leaves_floating_point():
    """Towards the log-logistic, EWG needs 1 - p far below 1e-13."""
    x = stats.fisk(4, scale=0.13).ppf((np.arange(66) + 0.5) / 66)
    with pytest.warns(gx.StatusWarning):
        curve = gx.profile(gx.mle(gx.EWG.fix(lam=1), x), "beta", values=[0.05, 5]).loglik
    shape, _, scale = stats.fisk.fit(x, 4, floc=0, scale=0.13)
    assert np.isnan(curve[0]) and curve[1] == pytest.approx(
        stats.fisk(shape, scale=scale).logpdf(x).sum(), abs=0.1
    )


def test_both_bootstraps_of_an_exponential_rate(bearings):
    fit = gx.mle(gx.Exponential, bearings)
    parametric = gx.bootstrap(fit, key=0, kind="parametric", replicates=4000)
    exact = stats.invgamma(23, scale=23 * fit.params["lam"])
    found = parametric.estimate("lam")
    assert (found.stderr, found.lower, found.upper) == pytest.approx(
        (exact.std(), *exact.interval(0.95)), rel=0.04
    )
    assert parametric.bias("lam") == pytest.approx(fit.params["lam"] / 22, abs=4 * exact.std() / 4000**0.5)
    means = 1 / gx.bootstrap(fit, key=0, replicates=4000).fits.params["lam"]
    assert (means.mean(), means.std()) == pytest.approx(
        (bearings.times.mean(), bearings.times.std() / 23**0.5), rel=0.04
    )


def test_failed_resamples_are_counted_and_can_spoil_an_interval():
    fit = gx.mle(gx.Exponential, gx.Sample([1, 2], event=[1, 0], count=[1, 9]))
    resampled = gx.bootstrap(fit, key=0, replicates=500)
    assert resampled.failed["no_finite_maximum"] / 500 == pytest.approx(0.9**10, abs=0.07)
    with pytest.warns(gx.StatusWarning, match="of 500 resamples have no estimate"):
        assert resampled.estimate("lam").status == "not_converged"
    with pytest.raises(gx.SpecificationError, match="pass scheme="):
        gx.bootstrap(fit, key=0, kind="parametric")


@pytest.mark.slow
def test_cox_snell_matches_the_gamma_closed_form(bearings):
    fit = gx.mle(gx.Gamma, bearings)
    a = fit.params["alpha"]
    trigamma, tetragamma = special.polygamma([1, 2], a)
    expected = (a * (trigamma - a * tetragamma) - 2) / (2 * 23 * (a * trigamma - 1) ** 2)
    assert gx.cox_snell(fit).bias["alpha"] == pytest.approx(expected, rel=1e-7)


def test_cox_snell_under_censoring():
    fit = gx.mle(gx.Exponential, gx.schemes.type2(3).observe([1, 2, 3], n=10))
    corrected = gx.cox_snell(fit)
    assert corrected.bias["lam"] == pytest.approx(fit.params["lam"] / 3, rel=1e-8)
    assert corrected.estimate(lambda lam: 1 / lam).value == pytest.approx(9, rel=1e-8)  # already unbiased
    # With one inspection the MLE is -log(1 - share), whose bias is share / (2 n (1 - share)).
    grouped = gx.mle(gx.Exponential, gx.schemes.grouped([1]).observe([30, 20]))
    assert gx.cox_snell(grouped).bias["lam"] == pytest.approx(0.6 / (2 * 50 * 0.4), rel=1e-9)


@pytest.mark.parametrize(
    "interval",
    [
        lambda x: gx.profile(gx.mle(gx.Exponential, x), "lam").interval,
        lambda x: gx.lindley(gx.Exponential, x, check=False).interval("lam", kind="hpd"),
    ],
    ids=["profile", "hpd"],
)
def test_an_interval_without_a_derivative_refuses_grad(interval):
    with pytest.raises(gx.SpecificationError, match="grad does not pass through"):
        jax.jit(jax.grad(lambda x: interval(x).upper))(np.linspace(1, 3, 20))
