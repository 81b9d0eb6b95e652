import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gexp_jax as gx

X = np.array([1e-3, 0.2, 0.9, 2.5, 6.0])
Q = np.array([1e-9, 0.01, 0.5, 0.9, 0.999999])


class Compound:
    """A geometric minimum or maximum of a SciPy distribution, from the textbook formulas."""

    def __init__(self, base, p, minimum=True):
        self.denominator = lambda x: 1 - p * (base.sf(x) if minimum else base.cdf(x))
        self.pdf = lambda x: (1 - p) * base.pdf(x) / self.denominator(x) ** 2
        self.cdf = lambda x: base.cdf(x) * (1 if minimum else 1 - p) / self.denominator(x)
        self.sf = lambda x: base.sf(x) * (1 - p if minimum else 1) / self.denominator(x)


BURR = gx.Family.from_logsf(lambda x, c, k: -k * jnp.log1p(x**c), c=gx.positive, k=gx.positive)
FISK = gx.Family.from_logcdf(lambda x, c: -jnp.log1p(x**-c), c=gx.positive)
ew = stats.exponweib(2.5, 1.4, scale=1 / 0.8)

TABLE = {
    "ge": (gx.GE, {"alpha": 2.5, "lam": 0.8}, stats.exponweib(2.5, 1, scale=1 / 0.8)),
    "ew": (gx.EW, {"alpha": 2.5, "beta": 1.4, "lam": 0.8}, ew),
    "ewg": (gx.EWG, {"alpha": 2.5, "beta": 1.4, "lam": 0.8, "p": 0.6}, Compound(ew, 0.6)),
    "eeg": (gx.EEG, {"alpha": 0.6, "lam": 2.0, "p": 0.3}, Compound(stats.exponweib(0.6, 1, scale=0.5), 0.3)),
    "kundu-gupta": (gx.EWKunduGupta, {"alpha": 2.5, "beta": 1.4, "lam": 0.8**1.4}, ew),
    "weibull": (gx.Weibull.fix(lam=0.5), {"beta": 0.7}, stats.weibull_min(0.7, scale=2)),
    "exponential": (gx.Exponential, {"lam": 3.0}, stats.expon(scale=1 / 3)),
    "gamma": (gx.Gamma, {"alpha": 3.2, "lam": 2.0}, stats.gamma(3.2, scale=0.5)),
    "lognormal": (gx.Lognormal, {"mu": -0.3, "sigma": 0.8}, stats.lognorm(0.8, scale=np.exp(-0.3))),
    "from logsf": (BURR, {"c": 2.0, "k": 1.5}, stats.burr12(2, 1.5)),
    "user's maximum": (
        gx.geometric(FISK, of="maximum"),
        {"c": 1.5, "p": 0.4},
        Compound(stats.fisk(1.5), 0.4, False),
    ),
    "user's exponentiated": (gx.exponentiate(FISK, parameter="d"), {"d": 2.0, "c": 1.5}, stats.burr(1.5, 2)),
}


@pytest.mark.parametrize("name", TABLE)
def test_every_function_matches_scipy(name):
    family, params, reference = TABLE[name]
    np.testing.assert_allclose(family.pdf(X, **params), reference.pdf(X), rtol=1e-10)
    np.testing.assert_allclose(family.cdf(X, **params), reference.cdf(X), rtol=1e-10)
    np.testing.assert_allclose(
        family.cumulative_hazard(X, **params), -np.log(reference.sf(X)), rtol=1e-9, atol=1e-15
    )
    np.testing.assert_allclose(family.hazard(X, **params), reference.pdf(X) / reference.sf(X), rtol=1e-9)
    times = np.asarray(family.quantile(Q, **params))
    np.testing.assert_allclose(reference.cdf(times), Q, rtol=1e-9)
    np.testing.assert_allclose(reference.sf(times), 1 - Q, rtol=1e-8)


@pytest.mark.parametrize("name", ["ewg", "from logsf"])
def test_samples_follow_the_distribution(name):
    family, params, reference = TABLE[name]
    assert stats.kstest(np.asarray(family.sample(3, 5000, **params)), reference.cdf).pvalue > 0.01


def test_far_tails_match_mpmath():
    x = np.array([1e-12, 1e-3, 40.0, 700.0, 5000.0])
    with mp.workdps(2400):
        cdf = [(-mp.expm1(-mp.mpf(t))) ** 2.5 for t in x]
        log_sf, log_cdf = [float(mp.log(1 - f)) for f in cdf], [float(mp.log(f)) for f in cdf]
    np.testing.assert_allclose(gx.GE.logsf(x, alpha=2.5, lam=1), log_sf, rtol=1e-12)
    np.testing.assert_allclose(gx.EW.logsf(x, alpha=2.5, beta=1, lam=1), log_sf, rtol=1e-12)
    np.testing.assert_allclose(gx.GE.logcdf(x, alpha=2.5, lam=1), log_cdf, rtol=1e-12)
    assert gx.GE.hazard(1e20, alpha=0.5, lam=3.5) == pytest.approx(3.5, rel=1e-12)
    # On the ridge EW is a power function: F = x^(alpha beta).
    assert gx.EW.pdf(0.5, alpha=2e-12, beta=1e12, lam=1) == pytest.approx(2 * 0.5, rel=1e-12)


@given(st.floats(-3, 7), st.floats(-4, 1.5))
def test_a_density_alone_gives_both_tails(log_shape, log_ratio):
    shape = np.exp(log_shape)
    x = max(shape, 1) * np.exp(log_ratio)
    with mp.workdps(40):
        lower, upper = (
            mp.gammainc(shape, 0, x, regularized=True),
            mp.gammainc(shape, x, mp.inf, regularized=True),
        )
    assert gx.Gamma.logcdf(x, alpha=shape, lam=1) == pytest.approx(float(mp.log(lower)), rel=1e-9, abs=1e-11)
    assert gx.Gamma.logsf(x, alpha=shape, lam=1) == pytest.approx(float(mp.log(upper)), rel=1e-9, abs=1e-11)


def test_a_density_alone_has_three_derivatives_under_censoring():
    sample = gx.Sample([0.4, 9.0], event=[0, 0])
    found = gx.loglik_derivatives(gx.Gamma.fix(lam=1), sample, {"alpha": 2.3})
    with mp.workdps(30):

        def loglik(a):
            return sum(mp.log(mp.gammainc(a, t, mp.inf, regularized=True)) for t in (0.4, 9))

        np.testing.assert_allclose(
            [np.ravel(d)[0] for d in found], [float(d) for d in mp.diffs(loglik, 2.3, 3)], rtol=1e-9
        )


def test_a_tail_that_the_rule_cannot_resolve_is_nan_rather_than_wrong():
    def logpdf(x, s):
        modes = [
            -(((jnp.log(x) - m) / sd) ** 2) / 2 - jnp.log(2 * sd * x * np.sqrt(2 * np.pi))
            for m, sd in ((0, 1), (3, s))
        ]
        return jnp.logaddexp(*modes)

    mixture = gx.Family.from_logpdf(logpdf, s=gx.positive)
    for s in (1.0, 0.3, 0.05, 0.01):
        for x in (0.2, 1.5, 8.0, 40.0):
            expected = (stats.norm.sf(np.log(x)) + stats.norm.sf(np.log(x), 3, s)) / 2
            found = float(mixture.sf(x, s=s))
            assert found == pytest.approx(expected, rel=1e-6) or (np.isnan(found) and s < 0.1)


def test_a_derived_quantile_is_differentiable():
    slope = jax.jit(jax.grad(lambda k: BURR.quantile(0.3, c=1.0, k=k)))(2.0)
    assert slope == pytest.approx(0.7**-0.5 * np.log(0.7) / 4, rel=1e-10)


def test_outside_the_support_and_broadcasting():
    np.testing.assert_array_equal(gx.GE.cdf([-1, 0, np.inf], alpha=2, lam=1), [0, 0, 1])
    np.testing.assert_array_equal(gx.GE.quantile([0, 1], alpha=2, lam=1), [0, np.inf])
    grid = gx.GE.cdf(X[:, None], alpha=np.array([1.0, 2.0]), lam=1)
    np.testing.assert_allclose(grid, (-np.expm1(-X[:, None])) ** np.array([1, 2]))


def test_a_pickled_family_keeps_its_identity():
    for name in ("ewg", "kundu-gupta", "lognormal", "from logsf"):
        family, params, reference = TABLE[name]
        copy = pickle.loads(pickle.dumps(family))
        assert copy.definition == family.definition
        median = jax.jit(copy.definition.inverse_logcdf)(np.log(0.5), params)
        assert reference.cdf(float(median)) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gx.GE.fix(lamda=1), "'lamda'. Did you mean 'lam'"),
        (lambda: gx.GE.fix(lam=-1), r"lam = -1 is outside its range.*\(0, inf\)"),
        (lambda: gx.GE.fix(lam=[1, 2]), "one number"),
        (lambda: gx.GE.cdf(1, alpha=1), "No value for lam"),
        (lambda: gx.GE.fix(lam=1).cdf(1, alpha=1, lam=2), "lam is fixed at 1"),
        (lambda: gx.GE.quantile(1.5, alpha=1, lam=1), "1.5 is outside"),
        (lambda: gx.Family.from_logsf(lambda x, a: -x, b=gx.positive), "parameters b by name"),
        (lambda: gx.Family.from_logsf(lambda x, a: -x, a=1.0), "no constraint"),
        (lambda: gx.Family.from_logsf(lambda x, a: -np.exp(a) * x, a=gx.real).sf(1, a=0), "jax.numpy"),
        (lambda: gx.exponentiate(gx.GE), "already has 'alpha'"),
        (lambda: gx.GE.sample("seed", 3, alpha=1, lam=1), "no random key"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(gx.GexpError, match=message):
        call()
