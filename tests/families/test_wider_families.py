"""Prentice's generalized gamma and the Gompertz with a real b, against SciPy, mpmath and closed forms."""

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import gexp_jax as gx

INVERSE_GAMMAS = np.round(1 / np.random.default_rng(2).gamma(2.0, size=60), 4)
FALLING = np.array([1, 2, 2.5, 4, 6, 9, 15, 30, 30, 30]), np.arange(10) < 7


def as_scipy(mu, sigma, Q):
    return stats.gengamma(Q**-2, Q / sigma, scale=np.exp(mu + 2 * sigma * np.log(abs(Q)) / Q))


@given(st.floats(0.2, 6), st.sampled_from([-1, 1]), st.floats(0.2, 2))
def test_prentices_family_is_scipys_gengamma(size, sign, sigma):
    params = {"mu": 0.4, "sigma": sigma, "Q": sign * size}
    law = as_scipy(**params)
    x = law.ppf([1e-6, 0.01, 0.3, 0.5, 0.8, 0.999])
    np.testing.assert_allclose(gx.PrenticeGamma.logpdf(x, **params), law.logpdf(x), rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(gx.PrenticeGamma.sf(x, **params), law.sf(x), rtol=1e-10)


def exact_log_tail(w, Q, upper):
    if Q == 0:
        return mp.log(mp.ncdf(-w if upper else w))
    shape = 1 / mp.mpf(Q) ** 2
    y = shape * mp.exp(mp.mpf(Q) * w)
    return mp.log(mp.gammainc(shape, *((y, mp.inf) if upper == (Q > 0) else (0, y)), regularized=True))


@pytest.mark.slow
@pytest.mark.parametrize("Q", [0, 0.02, -0.05, 0.3, -0.32, 1, -1.01, 3, -12, 40])
def test_its_tails_hazard_and_quantiles_keep_their_digits(Q):
    w, params = np.array([-14, -5, -1.3, -0.1, 0, 0.02, 0.2, 1, 4, 13]), {"mu": 0, "sigma": 1, "Q": Q}
    with mp.workdps(60):
        lower, upper = (np.array([float(exact_log_tail(t, Q, side)) for t in w]) for side in (False, True))
    family, x = gx.PrenticeGamma, np.exp(w)
    np.testing.assert_allclose(family.logcdf(x, **params), lower, rtol=1e-10, atol=1e-50)
    np.testing.assert_allclose(family.logsf(x, **params), upper, rtol=1e-10, atol=1e-50)
    middle = (lower > -20) & (upper > -12)
    np.testing.assert_allclose(family.quantile(np.exp(lower), **params)[middle], x[middle], rtol=1e-7)
    hazard = np.exp((family.logpdf(x, **params) - upper)[middle])
    np.testing.assert_allclose(family.hazard(x, **params)[middle], hazard, rtol=1e-9)
    assert family.hazard(1e9, mu=0, sigma=0.5, Q=1) == pytest.approx(2e9, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("Q", [0, 1e-12, -1e-9])
def test_its_derivatives_pass_through_the_lognormal(Q):
    """The log density of w is -w²/2 - Q w³/6 - Q² (w⁴/24 + 1/12), up to a constant and terms in Q³."""
    w, family = 0.7, gx.PrenticeGamma.fix(mu=0, sigma=1)
    law = stats.norm()
    exact = gx.loglik_derivatives(family, [np.exp(w)], {"Q": Q})
    assert (exact.gradient[0], exact.hessian[0, 0]) == pytest.approx(
        (-(w**3) / 6, -(w**4) / 12 - 1 / 6), rel=1e-7
    )
    censored = gx.loglik_derivatives(family, gx.Sample([np.exp(w)], event=[0]), {"Q": Q})
    first = law.expect(lambda t: -(t**3) / 6, lb=w, conditional=True)
    second = law.expect(lambda t: t**6 / 36 - t**4 / 12 - 1 / 6, lb=w, conditional=True) - first**2
    found = censored.value, censored.gradient[0], censored.hessian[0, 0]
    assert found == pytest.approx((law.logsf(w), first, second), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("end", [np.inf, 1.5])
def test_it_finds_the_maximum_beyond_the_edge_of_the_released_family(end):
    x, failed = np.minimum(INVERSE_GAMMAS, end), end > INVERSE_GAMMAS
    with pytest.warns(gx.StatusWarning, match="gx.PrenticeGamma"):
        gx.mle(gx.GeneralizedGamma, gx.Sample(x, event=failed))

    def deviance(point):
        law = as_scipy(*point)
        return -np.where(failed, law.logpdf(x), law.logsf(x)).sum()

    with np.errstate(over="ignore"):
        best = optimize.minimize(deviance, [-0.5, 0.7, -1], method="Nelder-Mead", tol=1e-9)
    for unit in (1, 1e6):
        fit = gx.mle(gx.PrenticeGamma, gx.Sample(x * unit, event=failed))
        assert fit.status == "ok" and best.x[2] < 0
        assert list(fit.params.values()) == pytest.approx(best.x + np.array([np.log(unit), 0, 0]), abs=1e-5)


@given(st.sampled_from([0, 1e-300, 1e-12, 1e-5, 0.4]), st.sampled_from([-1, 1]))
def test_the_gompertz_passes_through_the_exponential(size, sign):
    b, x = sign * size, np.array([1e-3, 0.7, 6])
    hazard = 0.3 * (np.expm1(b * x) / b if b else x)
    np.testing.assert_allclose(gx.SignedGompertz.cumulative_hazard(x, a=0.3, b=b), hazard, rtol=1e-13)
    np.testing.assert_allclose(gx.SignedGompertz.quantile(-np.expm1(-hazard), a=0.3, b=b), x, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-6, 1e7])
def test_a_falling_hazard_is_fitted_in_any_unit(unit):
    x, failed = FALLING
    with pytest.warns(gx.StatusWarning, match="gx.SignedGompertz"):
        gx.mle(gx.Gompertz, gx.Sample(x * unit, event=failed))

    def profile_score(b):
        return x[failed].mean() + 1 / b - (x * np.exp(b * x)).sum() / np.expm1(b * x).sum()

    b = optimize.brentq(profile_score, -1, -1e-3, xtol=1e-14)
    a, fit = 7 * b / np.expm1(b * x).sum(), gx.mle(gx.SignedGompertz, gx.Sample(x * unit, event=failed))
    assert fit.status == "ok" and list(fit.params.values()) == pytest.approx([a / unit, b / unit], rel=1e-7)
    for target in ("mean", gx.quantile(1.01 - np.exp(a / b))):
        with pytest.warns(gx.StatusWarning, match="is infinite"):
            assert fit.estimate(target).value == np.inf


@pytest.mark.slow
def test_the_gompertz_has_derivatives_at_0_and_no_endless_study():
    slope = jax.grad(lambda b: gx.SignedGompertz.logsf(2.0, a=0.3, b=b))
    assert (slope(0.0), jax.grad(slope)(0.0)) == pytest.approx((-0.3 * 4 / 2, -0.3 * 8 / 3))
    with pytest.raises(gx.SpecificationError, match="never end"):
        gx.Design("signed-gompertz", truth={"a": 1, "b": -1}, n=20)


@pytest.mark.slow
def test_a_ridge_of_q_is_reported_just_where_its_limit_is_highest():
    """As Q runs away, log x becomes exponential above its least value, or below its greatest."""
    samples = np.asarray(gx.PrenticeGamma.sample(0, (200, 20), mu=1, sigma=0.5, Q=0.6))
    logs = np.log(samples)
    spread = np.minimum(logs.mean(1) - logs.min(1), logs.max(1) - logs.mean(1))
    limit = -20 * np.log(spread) - 20 - logs.sum(1)
    fit = gx.mle(gx.PrenticeGamma, gx.batch(samples), search="global")
    is_ok = fit.status == "ok"
    assert 100 < is_ok.sum() < 200 and np.all(fit.loglik[is_ok] > limit[is_ok])
    np.testing.assert_allclose(fit.loglik[~is_ok], limit[~is_ok], atol=1e-6)
