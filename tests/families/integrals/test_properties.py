import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import gexp_jax as gx
from gexp_jax import properties
from gexp_jax.families.integrals.moments import log_mean_life

BURR = gx.Family.from_logsf(lambda x, c, k: -k * jnp.log1p(x**c), c=gx.positive, k=gx.positive)
INF = np.inf


def close(actual, expected, rtol=1e-9, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def columns(**values):
    return {name: np.array(value, float) for name, value in values.items()}


def between(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


@pytest.mark.slow
def test_ewg_against_mpmath():
    family = gx.EWG.fix(lam=1.0)
    params = columns(p=[0.3, 0.7672, 0.9], beta=[2, 1.021, 1.5], alpha=[3, 1.3125, 0.8])
    moments = [
        [1.20965687835445, 0.569280604224587, 0.256372518127351],
        [1.62244216229012, 0.794002119650265, 0.179681394298065],
        [2.38644173073164, 1.95169395645203, 0.223240360798128],
        [3.8150139255827, 6.92565770268348, 0.38574690548901],
    ]
    for order, expected in enumerate(moments, 1):
        close(properties.moment(family, params, order), expected, 1e-12)
    close(properties.mgf(family, params, 0.3), [1.44808012068181, 1.21852797772297, 1.08615120670144], 1e-12)
    close(
        properties.entropy(family, params), [0.467850895428662, 0.410881141181458, -0.404415809929038], 1e-12
    )
    close(
        properties.renyi_entropy(family, params, 2),
        [0.308018234922591, 0.011034458253495, -0.864445743874208],
        1e-11,
    )
    close(
        properties.order_statistic_moment(family, params, r=2, n=5),
        [0.997146189220735, 0.228399057866147, 0.0920909520394662],
        1e-12,
    )


@given(between(1e-3, 1e6), between(1e-6, 1e6))
@pytest.mark.slow
def test_ge_against_its_closed_forms(alpha, lam):
    params, mean = {"alpha": alpha, "lam": lam}, special.digamma(alpha + 1) + np.euler_gamma
    close(properties.mean(gx.GE, params), mean / lam)
    close(properties.variance(gx.GE, params), (np.pi**2 / 6 - special.polygamma(1, alpha + 1)) / lam**2)
    close(properties.mode(gx.GE, params), max(np.log(alpha), 0) / lam, atol=1e-12 / lam)
    close(properties.entropy(gx.GE, params), 1 - 1 / alpha - np.log(alpha * lam) + mean, atol=1e-10)
    for share in (-50, 0, 0.5, 0.999):
        close(properties.mgf(gx.GE, params, share * lam), alpha * special.beta(alpha, 1 - share), 1e-8)
    assert properties.mgf(gx.GE, params, lam) == properties.mgf(gx.GE, params, 1.001 * lam) == INF


@pytest.mark.slow
def test_median_and_mode():
    close(properties.median(gx.GE, {"alpha": 100, "lam": 1}), 4.9751468405858)
    assert properties.mode(gx.GE, {"alpha": 1, "lam": 3}) == 0
    params = columns(alpha=[3, 5, 1.2156, 0.2, 0.5], beta=[2, 1, 3, 4, 2], lam=1)
    close(properties.mode(gx.EW, params)[:4], [1.18766804225796, 1.6094379124341, 0.930963266077107, 0])
    assert properties.mode(gx.EW, params)[4] == 0  # a finite density at 0, falling from there


def test_both_sides_of_each_moments_limit():
    """Burr's moments exist for -c < order < c k."""
    c, k = 2.0, 1.5
    inside = np.array([-1.999, -1, 0, 1, 2.9, 2.9999])
    values = properties.moment(BURR, {"c": c, "k": k}, np.array([*inside, -2.001, -2, 3, 3.0001, 50]))
    close(values, [*(k * special.beta(k - inside / c, 1 + inside / c)), *[INF] * 5])


def test_a_power_law_that_ends_in_a_cliff_has_a_mean():
    # Below 1 this EWG is G = x^0.1, whose tail looks like an infinite mean's for 250 e-folds.
    p, family = 1 - 1e-12, gx.EWG.fix(lam=1.0)
    expected = (1 - p) / 9  # the integral of (1 - p) (1 - G) / G over (0, 1)
    close(properties.mean(family, {"alpha": 1e-7, "beta": 1e6, "p": p}), expected, 1e-8)


def test_a_variance_is_infinite_from_its_limit_on():
    k = 1.001
    finite = k * special.beta(k - 1, 2) - (k * special.beta(k - 0.5, 1.5)) ** 2
    close(properties.variance(BURR, columns(c=2, k=[k, 1, 0.7, 0.5])), [finite, INF, INF, INF])


@pytest.mark.slow
def test_the_mgf_needs_a_tail_as_light_as_an_exponentials():
    weibull = properties.mgf(
        gx.Weibull, columns(beta=[0.5, 0.9999, 1, 1, 2], lam=1), np.array([1e-3, 0.1, 0.9, 1, 5])
    )
    close(weibull, [INF, INF, 10, INF, 1 + 5 * np.sqrt(np.pi) / 2 * np.exp(6.25) * (1 + special.erf(2.5))])
    laplace = integrate.quad(lambda x: np.exp(-x) * stats.burr12.pdf(x, 2, 3), 0, INF, epsabs=1e-13)[0]
    close(properties.mgf(BURR, {"c": 2, "k": 3}, np.array([-1, 0, 1e-9])), [laplace, 1, INF])


@pytest.mark.slow
def test_renyi_entropy_through_order_one_and_past_its_limits():
    # For GE the integral of f^q is a beta function, which is finite for q (alpha - 1) > -1.
    q = np.array([0.01, 0.5, 0.99, 1.999])
    expected = (q * np.log(0.5) + special.betaln(q, 1 - q / 2)) / (1 - q)
    for order, value in zip([*q, 2, 3], [*expected, -INF, -INF]):
        close(properties.renyi_entropy(gx.GE, {"alpha": 0.5, "lam": 1}, order), value)
    for order in (1 - 1e-9, 1, 1 + 1e-12, 1 + 5e-4):
        expected = (np.log(order) / (order - 1) if order != 1 else 1) - np.log(2)
        close(properties.renyi_entropy(gx.GE, {"alpha": 1, "lam": 2}, order), expected, 1e-12)
    # The Lomax density to the power q is integrable for q (k + 1) > 1.
    close(
        properties.renyi_entropy(BURR, {"c": 1, "k": 1}, np.array([0.501, 0.5, 0.3])),
        [np.log(500) / 0.499, INF, INF],
    )


@pytest.mark.slow
def test_order_statistics():
    r, n = np.array([1, 3, 10, 1, 5000, 10_000]), np.array([10, 10, 10, 10_000, 10_000, 10_000])
    spacings = (special.digamma(n + 1) - special.digamma(n - r + 1)) / 2
    close(properties.order_statistic_moment(gx.Exponential, {"lam": 2}, r=r, n=n), spacings)
    x, law = np.array([-1, 0.1, 1, 30]), stats.expon(scale=0.5)
    close(
        properties.order_statistic_pdf(gx.Exponential, {"lam": 2}, x, r=3, n=10),
        360 * law.cdf(x) ** 2 * law.sf(x) ** 7 * law.pdf(x),
    )
    # With no mean of its own, the Lomax law gives one to every order statistic but the largest.
    close(
        properties.order_statistic_moment(BURR, {"c": 1, "k": 1}, r=np.arange(1, 5), n=4), [1 / 3, 1, 3, INF]
    )


def test_two_narrow_modes_are_integrated_or_flagged():
    def log_normal(x, mu, s):
        return -(((jnp.log(x) - mu) / s) ** 2) / 2 - jnp.log(s * x * np.sqrt(2 * np.pi))

    def logpdf(x, mu, s):
        return jnp.logaddexp(log_normal(x, 0, 0.1), log_normal(x, mu, s)) - np.log(2)

    mixture = gx.Family.from_logpdf(logpdf, mu=gx.real, s=gx.positive)
    close(properties.mean(mixture, {"mu": 3, "s": 0.2}), (np.exp(0.005) + np.exp(3.02)) / 2)
    with pytest.warns(gx.StatusWarning, match="not_converged"):
        assert np.isnan(properties.mean(mixture, {"mu": 7.7, "s": 1e-5}))


@pytest.mark.slow
def test_a_density_that_is_not_normalised_is_refused_and_one_that_underflows_is_mended():
    loose = gx.Family.from_logpdf(lambda x, total: jnp.log(total * jnp.exp(-x)), total=gx.positive)
    with pytest.raises(gx.SpecificationError, match="integrates to more than 1"):
        properties.mgf(loose, {"total": 1.001}, 0.5)
    # Its formula is rewritten, so the tail no longer underflows.
    naive = gx.Family.from_logpdf(lambda x, lam: jnp.log(lam * jnp.exp(-lam * x)), lam=gx.positive)
    values = properties.mgf(naive, {"lam": 1.0}, np.array([0.5, 0.995, 1.5]))
    np.testing.assert_allclose(values, [2, 200, np.inf], rtol=1e-8)


@pytest.mark.slow
def test_the_quick_mean_has_three_derivatives():
    def tower(alpha):
        def mean(a):
            return jnp.exp(log_mean_life(gx.GE.definition, {"alpha": a, "lam": 1.0}))

        def slope(f):
            return lambda a: jax.jvp(f, (a,), (1.0,))[1]

        return slope(slope(slope(mean)))(alpha)

    alpha = np.array([1e-3, 2.5, 300])
    close(jax.jit(jax.vmap(tower))(alpha), special.polygamma(3, alpha + 1), 1e-8)


@pytest.mark.slow
def test_a_gradient_reaches_the_tail_beyond_floating_point():
    slope = jax.jit(jax.grad(lambda k: properties.mean(BURR, {"c": 1.0, "k": k})))
    close(slope(1.001), -1e6, 1e-8)  # the mean is 1 / (k - 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: properties.mean(gx.GE, {"alpha": 1}), "No value for lam"),
        (lambda p: properties.mean(p, gx.GE), "Give a Family"),
        (lambda p: properties.moment(gx.GE, p, "two"), "not a number"),
        (lambda p: properties.renyi_entropy(gx.GE, p, 0), "order = 0"),
        (lambda p: properties.order_statistic_moment(gx.GE, p, r=6, n=5), "from 1 to n"),
        (lambda p: properties.order_statistic_pdf(gx.GE, p, 1, r=1.5, n=5), "whole number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gx.GexpError, match=message):
        call({"alpha": 1, "lam": 1})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "params", "law", "mode"),
    [
        (
            gx.Gamma,
            {"alpha": [0.01, 1, 7, 1e4], "lam": 1e5},
            lambda alpha, lam: stats.gamma(alpha, scale=1 / lam),
            lambda alpha, lam: np.maximum(alpha - 1, 0) / lam,
        ),
        (
            gx.Weibull,
            {"beta": [0.1, 1, 3, 200], "lam": 1e-5},
            lambda beta, lam: stats.weibull_min(beta, scale=1 / lam),
            lambda beta, lam: np.maximum(1 - 1 / beta, 0) ** (1 / beta) / lam,
        ),
        (
            gx.Lognormal,
            {"mu": 3, "sigma": [1e-3, 0.5, 3, 8]},
            lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
            lambda mu, sigma: np.exp(mu - sigma**2),
        ),
    ],
)
def test_against_scipy(family, params, law, mode):
    params = columns(**params)
    reference = law(**params)
    close(properties.mean(family, params), reference.mean())
    close(properties.variance(family, params), reference.var())
    close(properties.median(family, params), reference.median())
    close(properties.entropy(family, params), reference.entropy())
    close(properties.mode(family, params), mode(**params))
    ranks = [properties.order_statistic_moment(family, params, r=r, n=3) for r in (1, 2, 3)]
    close(sum(ranks), 3 * reference.mean())


@pytest.mark.slow
def test_the_quick_mean_holds_along_ewgs_ridges():
    draw = np.random.default_rng(0).uniform
    params = {
        name: np.exp(draw(*span, 300))
        for name, span in {"alpha": (-7, 7), "beta": (-2, 6), "lam": (-30, 30)}.items()
    }
    params["p"] = special.expit(draw(-5, 12, 300))
    quick = jax.jit(jax.vmap(lambda point: log_mean_life(gx.EWG.definition, point)))(params)
    close(np.exp(quick), properties.mean(gx.EWG, params), 1e-8)
