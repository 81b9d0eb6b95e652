"""One climb, learned starts and the engine that runs them, on typed families, against SciPy."""

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import gexp_jax as gx
from gexp_jax.inference.maximum import learned_starts, pilot
from gexp_jax.numerics.compiler.compilation import trace_counts
from gexp_jax.numerics.incomplete import log_beta

pytestmark = pytest.mark.filterwarnings("ignore::gexp_jax.errors.StatusWarning")

ALPHA_POWER = gx.Family.from_cdf("(a^(1 - exp(-l x^b)) - 1)/(a - 1)")
LOMAX = gx.Family.from_cdf("1 - (1 + x/s)^(-a)")
TRUTH = {"a": 2.0, "b": 1.5, "l": 1.0}


def alpha_power_loglik(u, x):
    log_a, b, rate = u[0], np.exp(u[1]), np.exp(u[2])
    z = rate * x**b
    return np.sum(np.log(log_a / np.expm1(log_a) * b * z / x) - z - log_a * np.expm1(-z))


def climbed(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 5000}
    with np.errstate(all="ignore"):
        found = optimize.minimize(lambda u: -function(u), start, method="Nelder-Mead", options=options)
    return found.x, -found.fun


@pytest.fixture(scope="module")
def samples():
    return np.asarray(ALPHA_POWER.sample(0, (256, 50), **TRUTH))


@pytest.fixture(scope="module")
def usual(samples):
    return gx.mle(ALPHA_POWER, gx.batch(samples))


@pytest.fixture(scope="module")
def nearest(samples):
    return gx.mle(ALPHA_POWER, gx.batch(samples), search="nearest", start=TRUTH)


def test_the_default_finds_the_higher_of_two_peaks(samples, usual, nearest):
    thorough = gx.mle(ALPHA_POWER, gx.batch(samples), search="global")
    np.testing.assert_allclose(usual.loglik, thorough.loglik, atol=1e-3)
    beaten = np.flatnonzero(nearest.loglik < usual.loglik - 0.01)
    assert len(beaten) >= 5
    for row in beaten[-3:]:
        starts = [[log_a, 0.4, 0.0] for log_a in (-6, -2, 0.7, 4)]
        best = max(climbed(lambda u, x=samples[row]: alpha_power_loglik(u, x), u)[1] for u in starts)
        assert usual.loglik[row] >= best - 1e-6


def test_nearest_ends_on_a_peak_and_says_how_it_searched(samples, nearest):
    for row in np.flatnonzero(nearest.status == "ok")[:4]:
        point = np.log([nearest.params[name][row] for name in "abl"])
        height = climbed(lambda u, x=samples[row]: alpha_power_loglik(u, x), point)[1]
        assert nearest.loglik[row] == pytest.approx(height, abs=1e-8)
    assert "search='nearest'" in repr(nearest)
    assert nearest.audit == (0, 0)


def test_a_batch_counts_its_audit(usual):
    assert usual.audit.audited >= 32
    assert f"audited={usual.audit.audited}, missed={usual.audit.missed}" in repr(usual)


def test_an_audit_that_finds_misses_enlarges_the_pilot(samples, usual, monkeypatch):
    def usual_peak_alone(*arguments):
        return learned_starts.chosen_offsets(*arguments)[:, :1]

    monkeypatch.setattr(pilot, "chosen_offsets", usual_peak_alone)  # which misses second peaks
    fits = gx.mle(ALPHA_POWER, gx.batch(samples))
    assert fits.audit.audited > 32
    assert fits.audit.missed > 0
    searched = slice(32 + fits.audit.audited)
    np.testing.assert_allclose(fits.loglik[searched], usual.loglik[searched], atol=1e-3)


def test_one_climb_is_the_same_alone_in_a_batch_and_under_jit(samples, nearest):
    def loglik(x):
        return gx.mle(ALPHA_POWER, x, search="nearest", start=TRUTH).loglik

    assert loglik(samples[1]) == pytest.approx(nearest.loglik[1], rel=1e-12)
    assert jax.jit(loglik)(samples[1]) == pytest.approx(nearest.loglik[1], rel=1e-12)


def test_nearest_serves_the_other_criteria():
    x = np.sort(stats.lomax(2.0).rvs(40, random_state=3))
    options = {"search": "nearest", "start": {"a": 2.0, "s": 1.0}}

    def cdf(u):
        return stats.lomax(np.exp(u[0]), scale=np.exp(u[1])).cdf(x)

    def spacings(u):
        return np.log(np.diff(cdf(u), prepend=0, append=1)).sum()

    def squares(u):
        return -np.sum((cdf(u) - np.arange(1, 41) / 41) ** 2)

    fits = gx.spacings(LOMAX, x, **options), gx.minimum_distance(LOMAX, x, kind="ls", **options)
    for fit, criterion in zip(fits, (spacings, squares)):
        expected = np.exp(climbed(criterion, [0.7, 0.0])[0])
        assert [fit.params["a"], fit.params["s"]] == pytest.approx(expected, rel=1e-5)
    assert "search='nearest'" in repr(gx.lindley(LOMAX, x, prior="weak", **options).fit)


def test_an_edited_formula_compiles_no_step(usual, samples):
    before = trace_counts["compiled_step"]
    edited = gx.Family.from_cdf("(a^(1 - exp(-(l x)^b)) - 1)/(a - 1)")
    fits = gx.mle(edited, gx.batch(samples))
    assert trace_counts["compiled_step"] == before
    np.testing.assert_allclose(fits.loglik, usual.loglik, atol=1e-3)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(-4, 4), st.floats(-4, 100))
def test_the_log_beta_function_keeps_its_digits(first, second):
    a, b = 10.0**first, 10.0**second
    with mp.workdps(150):
        exact = float(mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(mp.mpf(a) + b))
    found = [float(log_beta(*np.array(pair))) for pair in ((a, b), (b, a))]
    assert found == pytest.approx([exact, exact], rel=1e-12, abs=1e-11)


@pytest.mark.slow
def test_a_ridge_is_followed_to_its_limit_law():
    """As b grows and k falls, this family tends to the generalized gamma."""
    x = stats.gengamma(0.6, 7.0, scale=1.7).rvs(60, random_state=4)
    fit = gx.mle(gx.Family.from_cdf("betainc(a, b, (k x/(1 + k x))^c)"), x)

    def limit(u):
        return stats.gengamma(np.exp(u[0]), np.exp(u[1]), scale=np.exp(u[2])).logpdf(x).sum()

    assert fit.status == "no_finite_maximum"
    assert fit.loglik == pytest.approx(climbed(limit, np.log([0.6, 7.0, 1.7]))[1], abs=1e-4)


@pytest.mark.slow
def test_learned_starts_tell_apart_two_peaks_that_lie_close_together():
    """A transmuted family often has a peak on each side of its base, which is t = 0."""
    base = "(1 - exp(-c (exp(lam x) - 1)))"
    family = gx.Family.from_cdf(f"(1 + t) {base} - t {base}^2", t=gx.interval(-1, 1))
    samples = gx.batch(np.asarray(family.sample(3, (512, 50), t=0.1, c=0.7, lam=1.2)))
    usual, thorough = gx.mle(family, samples), gx.mle(family, samples, search="global")
    assert (usual.status == "ok").mean() > 0.7
    assert not np.any((usual.status == "ok") & (thorough.loglik > usual.loglik + 1e-4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cdf", "truth"),
    [
        ("(a^(1 - (1 + l x)^(-c)) - 1)/(a - 1)", {"a": 1.2, "c": 2.0, "l": 1.3}),
        ("exp(-(1/((1 + l x)^c - 1))^a)", {"a": 2.1, "c": 1.0, "l": 1.2}),
    ],
    ids=["ridges that branch", "a ridge that rises beyond the last start"],
)
def test_rival_climbs_that_are_held_back_hide_no_peak(cdf, truth):
    family = gx.Family.from_cdf(cdf)
    samples = gx.batch(np.asarray(family.sample(5, (1024, 50), **truth)))
    usual, thorough = gx.mle(family, samples), gx.mle(family, samples, search="global")
    assert (usual.status == "ok").mean() > 0.5
    assert np.sum((usual.status == "ok") & (thorough.loglik > usual.loglik + 1e-4)) <= 1


@pytest.mark.slow
def test_a_ridge_is_kept_when_a_later_cycle_ends_on_a_lower_one():
    """Both ridges of the Marshall-Olkin Weibull end in the log-logistic, and only one gets there."""
    family = gx.Family.from_cdf("(1 - exp(-(l x)^b))/(1 - (1 - a) exp(-(l x)^b))")
    samples = np.asarray(family.sample(7, (1024, 50), **TRUTH))
    fits = gx.minimum_distance(family, gx.batch(samples), kind="ls")
    assert set(fits.status) == {"ok", "no_finite_maximum"}
    for row in np.flatnonzero(fits.status == "no_finite_maximum")[:10]:
        times = np.sort(samples[row])

        def limit(u, times=times):
            return -6 * np.sum(
                (stats.fisk.cdf(times, np.exp(u[0]), scale=np.exp(u[1])) - np.arange(1, 51) / 51) ** 2
            )

        assert fits.optimum.value[row] > climbed(limit, np.zeros(2))[1] - 1e-5
