"""Fits of formulas that lose their digits as printed. The right values come from closed forms and mpmath."""

import warnings

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp
from zoo_laws import BASES, DIGITS, GENERATORS, Member, beside, partials

import gexp_jax as gx
from gexp_jax.inference.maximum import certification
from gexp_jax.numerics.compiler import compilation

KUMARASWAMY_WEIBULL = Member(GENERATORS["kumaraswamy"], BASES["weibull"])
TWO_STAGES = {
    "density": lambda: gx.Family.from_pdf("a*b*(exp(-a*x) - exp(-b*x))/(b - a)"),
    "cdf": lambda: gx.Family.from_cdf("1 - (b*exp(-a*x) - a*exp(-b*x))/(b - a)"),
}


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(DIGITS):
        yield


@pytest.fixture(scope="module")
def kumaraswamy_weibull():
    return gx.Family.from_cdf(KUMARASWAMY_WEIBULL.text)


def true_loglik(times, params):
    return float(KUMARASWAMY_WEIBULL.loglik(times, np.ones(len(times)), beside(params)))


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gx.StatusWarning)
        return function(*arguments, **options)


class TestKumaraswamyWeibull:
    @pytest.mark.parametrize("b", [1e-8, 1e-16, 1e-20])
    def test_large_terms_that_cancel_leave_the_small_one(self, kumaraswamy_weibull, bearings, b):
        times = np.asarray(bearings.times) / 50
        params = {"a": 0.5, "b": b, "c": 1.5, "lam": (0.2 / b) ** (1 / 1.5)}
        found = gx.loglik(kumaraswamy_weibull, times, params)
        assert found == pytest.approx(true_loglik(times, params), rel=1e-9)

    def test_the_likelihood_is_unbounded_on_a_spike(self, bearings):
        times = np.asarray(bearings.times)
        shapes = mp.mpf(1e10), mp.mpf(1e20)
        along = [{"a": 1 / c, "b": 0.5, "c": c, "lam": 1 / mp.mpf(times.max())} for c in shapes]
        lower, higher = (KUMARASWAMY_WEIBULL.loglik(times, np.ones(23), params) for params in along)
        assert float(higher - lower) == pytest.approx(0.5 * np.log(1e10), rel=1e-6)

    def test_a_fit_is_the_interior_peak_and_says_so(self, kumaraswamy_weibull):
        times = stats.exponweib(3, 1.2).ppf((np.arange(60) + 0.5) / 60)
        fit = quietly(gx.mle, kumaraswamy_weibull, times)
        assert (fit.status, fit.is_local) == ("ok", True)
        assert "spike of density on the largest failure time" in fit.message
        right = partials(lambda params: KUMARASWAMY_WEIBULL.loglik(times, np.ones(60), params), fit.params, 1)
        assert fit.loglik == pytest.approx(float(right[()]), rel=1e-9)
        assert fit.loglik >= stats.exponweib(3, 1.2).logpdf(times).sum()
        np.testing.assert_allclose([float(right[j,]) for j in range(4)], 0, atol=1e-6)

    @pytest.mark.slow
    def test_every_log_likelihood_of_a_batch_is_true(self, kumaraswamy_weibull):
        samples = np.asarray(kumaraswamy_weibull.sample(0, (32, 50), a=2.0, b=1.5, c=1.5, lam=1.0))
        fits = gx.mle(kumaraswamy_weibull, gx.batch(samples))
        points = [{name: values[row] for name, values in fits.params.items()} for row in range(32)]
        np.testing.assert_allclose(fits.loglik, list(map(true_loglik, samples, points)), rtol=5e-7)


def test_a_late_survivor_costs_a_cosine_generator_its_whole_log_survival():
    base = "(1 - exp(-l/k*(exp(k*x) - 1)))"
    family = gx.Family.from_cdf(f"1 - cos(pi/2*({base}/(1 - (1 - m)*(1 - {base}))))")
    assert family.logsf(6.0, l=0.3, k=1.0, m=2.0) == pytest.approx(np.log(np.pi) - 0.3 * np.expm1(6))

    times = np.append(stats.weibull_min(8).ppf((np.arange(60) + 0.5) / 60), 4.0)

    def minus_loglik(logs):
        rate, k = np.exp(logs)
        alive = np.exp(-rate / k * np.expm1(k * times))
        survival = np.sin(np.pi * alive / (1 + alive))
        density = np.pi * np.cos(np.pi * alive / (1 + alive)) * -alive / (1 + alive) ** 2
        return -np.log(-density * rate * np.exp(k * times))[:-1].sum() - np.log(survival[-1])

    right = optimize.minimize(minus_loglik, [0, -1], method="Nelder-Mead", tol=1e-12)
    fit = gx.mle(family.fix(m=2.0), gx.Sample(times, event=[1] * 60 + [0]))
    assert fit.status == "ok"
    assert (fit.params["k"], fit.loglik) == pytest.approx((np.exp(right.x[1]), -right.fun), rel=1e-6)


def error_at_the_tie(times):
    """With m = (a + b)/2 and d = (b - a)/2, loglik = n log(m^2 - d^2) - m sum(x) + d^2 sum(x^2)/6 + ..."""
    n, m = times.shape[-1], 2 / times.mean(-1)
    return np.sqrt(m**2 / (2 * n) + 1 / (2 * n / m**2 - (times**2).sum(-1) / 3))


class TestAtATie:
    @pytest.mark.parametrize("typed_as", TWO_STAGES)
    def test_the_standard_error(self, bearings, typed_as):
        times, fit = np.asarray(bearings.times), gx.mle(TWO_STAGES[typed_as](), bearings)
        assert fit.status == "ok"
        assert list(fit.params.values()) == pytest.approx([2 / times.mean()] * 2, rel=1e-7)
        assert list(fit.stderr.values()) == pytest.approx([error_at_the_tie(times)] * 2, rel=1e-7)

    def test_every_standard_error_of_a_batch(self):
        samples = np.random.default_rng(0).gamma(4, size=(64, 40))
        fits = gx.mle(TWO_STAGES["cdf"](), gx.batch(samples))
        np.testing.assert_allclose(fits.stderr["a"], error_at_the_tie(samples), rtol=1e-6)

    def test_lindley_is_near_the_exact_mean(self, bearings):
        times, logs = np.asarray(bearings.times) / 50, np.linspace(-3, 4, 300)
        a, b = np.exp(logs)[:, None], np.exp(logs + 1e-3)[None]
        gap, slower = abs(b - a), np.minimum(a, b)
        heights = sum(np.log(a * b * -np.expm1(-gap * t) / gap) - slower * t for t in times)
        heights += 2 * np.log(a * b) - a - b
        exact = (np.exp(heights - logsumexp(heights)) * a).sum()
        posterior = gx.lindley(TWO_STAGES["density"](), times, prior=gx.priors.gamma(shape=2, rate=1))
        assert posterior.estimate("a").value == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("r", [1e-4, 1e-8])
def test_third_derivatives_of_a_logarithmic_compound_near_its_base(r):
    family, times = gx.Family.from_cdf("1 - log(1 - r*exp(-x))/log(1 - r)", r=gx.interval(0, 1)), [0.3, 1.3]

    def loglik(share):
        alive = [share * mp.exp(-mp.mpf(time)) for time in times]
        return mp.fsum(mp.log(-q / (1 - q) / mp.log(1 - share)) for q in alive)

    found = [part.item() for part in gx.loglik_derivatives(family, times, {"r": r})]
    np.testing.assert_allclose(found, [float(d) for d in mp.diffs(loglik, mp.mpf(r), 3)], rtol=1e-7)


def noisy_normal(data, mu):
    """The term with a sine is 0, but it leaves noise of about 1e-4 in the second derivative."""
    return -jnp.sum((data - mu) ** 2) / 2 + jnp.sin(1e6 * mu) ** 2 + jnp.cos(1e6 * mu) ** 2 - 1


class TestWhereOnlyTheRefereeKnows:
    model, data = gx.Model(noisy_normal, mu=gx.real), np.random.default_rng(1).normal(size=(3, 4)) / 100

    def test_it_supplies_the_error_of_a_single_fit(self):
        fit = gx.mle(self.model, self.data[0])
        assert fit.stderr["mu"] == pytest.approx(0.5, rel=1e-9)
        assert fit.params["mu"] == pytest.approx(self.data[0].mean(), rel=1e-9)

    def test_it_keeps_a_peak_that_is_very_wide(self):
        def wide(data, mu):
            return -jnp.sum((data - mu) ** 2) / 2e8 + jnp.sin(100 * mu) ** 2 + jnp.cos(100 * mu) ** 2 - 1

        fit = gx.mle(gx.Model(wide, mu=gx.real), self.data[0])
        assert (fit.status, fit.stderr["mu"]) == ("ok", pytest.approx(5000, rel=1e-9))

    def test_it_supplies_the_errors_of_a_batch(self):
        np.testing.assert_allclose(gx.mle(self.model, gx.batch(self.data)).stderr["mu"], 0.5, rtol=1e-9)

    def test_it_checks_a_sample_of_a_batch_whose_bounds_show_nothing(self, monkeypatch):
        monkeypatch.setattr(certification, "relative_errors", lambda *_: NO_ERRORS)
        np.testing.assert_allclose(gx.mle(self.model, gx.batch(self.data)).stderr["mu"], 0.5, rtol=1e-9)

    def test_under_jit_the_error_is_nan(self):
        assert np.isnan(jax.jit(lambda data: gx.mle(self.model, data).stderr["mu"])(self.data[0]))


NO_ERRORS = certification.RelativeErrors(*np.zeros((3, 3)))


@pytest.mark.parametrize("shape", [1e7, 1e12])
def test_the_referee_climbs_on_to_a_peak_that_floating_point_cannot_compute(shape):
    samples = np.random.default_rng(0).gamma(shape, size=(2, 30))
    right = []
    for times in samples:
        gap = mp.log(mp.fsum(times) / 30) - mp.fsum(map(mp.log, times)) / 30
        right.append(float(mp.findroot(lambda a, gap=gap: mp.log(a) - mp.digamma(a) - gap, 0.5 / gap)))
    assert gx.mle(gx.Gamma, samples[0]).params["alpha"] == pytest.approx(right[0], rel=1e-7)
    np.testing.assert_allclose(gx.mle(gx.Gamma, gx.batch(samples)).params["alpha"], right, rtol=1e-7)


def test_a_formula_with_a_loop_says_that_it_was_not_checked():
    def loglik(data, mu):
        return jax.lax.scan(lambda total, x: (total - (x - mu) ** 2 / 2, None), 0.0, data)[0]

    fit = gx.mle(gx.Model(loglik, mu=gx.real), np.array([1.0, 2.0, 6.0]))
    assert (fit.status, fit.params["mu"]) == ("ok", pytest.approx(3))
    assert "not checked in higher precision" in fit.message


@pytest.mark.parametrize("logarithms", ["XLA's own", pytest.param("polynomial", marks=pytest.mark.slow)])
def test_either_logarithm_finds_the_supremum_of_the_ewg(bearings, logarithms, monkeypatch):
    if logarithms == "polynomial":
        monkeypatch.setattr(compilation, "_LIGHT_WORK", 0)  # only small jobs keep XLA's own
    fit = quietly(gx.mle, gx.EWG, bearings)
    assert (fit.status, fit.loglik) == ("no_finite_maximum", pytest.approx(-112.343, abs=5e-4))
