"""Tail distances, percentiles, moments and L-moments, against their textbook formulas solved by SciPy."""

import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import gexp_jax as gx

X = np.sort(gx.datasets.load("ball-bearings").times)  # it has a tie


def weibull(beta, lam):
    return stats.weibull_min(beta, scale=1 / lam)


def distance(kind, law, x, offset=0.0, ranks=None, n=None):
    n, i = n or len(x), np.arange(1, len(x) + 1) if ranks is None else ranks
    positions, cdf = (i - offset) / (n + 1 - 2 * offset), law.cdf(x)
    if kind == "rtad":
        return n / 2 - 2 * cdf.sum() - ((2 * (n + 1 - i) - 1) * law.logsf(x)).sum() / n
    if kind == "ltad":
        return -1.5 * n + 2 * cdf.sum() - ((2 * i - 1) * law.logcdf(x)).sum() / n
    if kind == "percentile":
        return ((x - law.ppf(positions)) ** 2).sum() / x.var()
    weights = 1 / (i * (n + 1 - i)) if kind == "wls" else 1
    return (weights * (cdf - positions) ** 2).sum()


def minimum(cost, fit):
    """The root of a central difference near the fit, which is sharper than a search for the least value."""
    start = np.log(list(fit.params.values()))
    steps = 1e-5 * np.eye(len(start))

    def slopes(u):
        return [cost(*np.exp(u + h)) - cost(*np.exp(u - h)) for h in steps]

    rough = optimize.minimize(
        lambda u: cost(*np.exp(u)), start + 0.2, method="Nelder-Mead", options={"fatol": 1e-13}
    ).x
    return np.exp(optimize.root(slopes, rough, tol=1e-12).x)


@pytest.mark.parametrize(
    ("kind", "positions", "offset"),
    [
        ("rtad", "mean", 0),
        ("ltad", "mean", 0),
        ("percentile", "mean", 0),
        ("percentile", "benard", 0.3),
        ("ls", "benard", 0.3),
        ("wls", "blom", 0.375),
    ],
)
def test_distances(kind, positions, offset):
    fit = gx.minimum_distance(gx.Weibull, X, kind=kind, positions=positions)
    expected = minimum(lambda *params: distance(kind, weibull(*params), X, offset), fit)
    assert list(fit.params.values()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(st.integers(1, 3), min_size=6, max_size=6), st.floats(-10, 10))
def test_counts_are_repeats_and_the_unit_of_time_does_not_matter(counts, log_unit):
    times, unit = np.array([1.0, 1.7, 2.2, 3.1, 4.5, 7.0]), np.exp(log_unit)
    for estimate in (
        lambda x: gx.minimum_distance(gx.Weibull, x, kind="percentile"),
        lambda x: gx.moments(gx.Weibull, x, kind="l"),
    ):
        counted, repeated = (
            estimate(gx.Sample(times * unit, count=counts)),
            estimate(np.repeat(times, counts)),
        )
        assert [counted.params["beta"], counted.params["lam"] * unit] == pytest.approx(
            list(repeated.params.values()), rel=1e-6
        )


@pytest.mark.parametrize("kind", ["ls", "percentile"])
def test_a_perfect_fit_is_found(kind):
    fit = gx.minimum_distance(gx.Weibull, weibull(1.5, 2).ppf(np.arange(1, 21) / 21), kind=kind)
    assert fit.params == pytest.approx({"beta": 1.5, "lam": 2}, rel=1e-10)


def test_a_fit_can_be_pickled_and_a_bounded_family_can_be_studied():
    fit = gx.minimum_distance(gx.Weibull, X, kind="percentile")
    assert pickle.loads(pickle.dumps(fit)).params == fit.params
    methods = ["spacings", {"name": "minimum_distance", "kind": "percentile"}]
    assert (
        len(gx.Design("kumaraswamy", truth={"a": 1, "b": 2}, n=9, scheme="type1(0.5)", methods=methods).cells)
        == 1
    )


def test_the_l_moments_of_a_weibull_have_a_closed_form():
    first, second = stats.lmoment(X, [1, 2])
    beta = -np.log(2) / np.log1p(-second / first)
    fit = gx.moments(gx.Weibull, X, kind="l")
    assert fit.params == pytest.approx({"beta": beta, "lam": special.gamma(1 + 1 / beta) / first}, rel=1e-9)
    assert fit.loglik == pytest.approx(weibull(**fit.params).logpdf(X).sum()) and np.isnan(fit.stderr["beta"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gx.moments(gx.Weibull, gx.Sample([1.0, 2, 3], event=[1, 1, 0])), "takes complete data"),
        (lambda: gx.moments(gx.EW, [1.0, 2.0]), "at least 3 failure times"),
        (lambda: gx.moments(gx.Weibull, X, kind="tl"), "no kind of moments 'tl'"),
        (lambda: gx.minimum_distance(gx.Weibull, X, kind="ad", positions="benard"), "its own positions"),
        (
            lambda: gx.minimum_distance(gx.Weibull, gx.Sample([1.0, 2], count=[1.5, 2]), kind="percentile"),
            "whole counts",
        ),
        (
            lambda: gx.Design("ge", truth={"alpha": 1, "lam": 1}, n=9, scheme="type2(5)", methods="moments"),
            "methods: moments: moments takes complete",
        ),
        (
            lambda: gx.Design(
                "ge", truth={"alpha": 1, "lam": 1}, n=9, methods={"name": "minimum_distance", "kind": "rtda"}
            ),
            "Did you mean 'rtad'",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gx.GexpError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rtad", "ltad", "percentile"])
def test_censored_data_take_johnsons_ranks(kind):
    failed, rank, ranks = np.arange(23) % 4 != 1, 0, []
    for place in np.flatnonzero(failed):
        rank += (24 - rank) / (24 - place)
        ranks.append(rank)
    times = X + 1e-3 * np.arange(23)
    fit = gx.minimum_distance(gx.Weibull, gx.Sample(times, event=failed), kind=kind)

    def cost(*params):
        return distance(kind, weibull(*params), times[failed], ranks=np.array(ranks), n=23)

    assert list(fit.params.values()) == pytest.approx(minimum(cost, fit), rel=1e-6)


class KumaraswamyBurr:
    """Four parameters and a power tail, in SciPy."""

    def __init__(self, a, b, c, k):
        self.a, self.b, self.base = a, b, stats.burr12(c, k)

    def isf(self, s):
        return self.base.isf(-np.expm1(np.log1p(-(s ** (1 / self.b))) / self.a))


def exact_moments(law, count, kind):
    """Over minus the log of the survival, in which a power tail falls exponentially."""

    def moment(order):
        def integrand(y):
            x = np.nan_to_num(law.isf(np.exp(-y)), posinf=0)  # SciPy overflows where nothing is left
            return np.exp(-y) * (
                x * special.eval_sh_legendre(order - 1, -np.expm1(-y)) if kind == "l" else x**order
            )

        return sum(
            integrate.quad(integrand, a, b, epsabs=1e-13, epsrel=1e-11)[0]
            for a, b in [(0, 1), (1, 10), (10, 100), (100, 700)]
        )

    return [moment(order) for order in range(1, count + 1)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["raw", "l"])
@pytest.mark.parametrize(
    ("family", "law", "truth"),
    [
        (gx.Lomax, lambda alpha, scale: stats.lomax(alpha, scale=scale), (1.3, 1e4)),
        (gx.Lognormal, lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)), (2.0, 0.01)),
        (gx.Gamma, lambda alpha, lam: stats.gamma(alpha, scale=1 / lam), (0.3, 2.0)),
        (gx.Kumaraswamy.fix(a=1), lambda b: stats.beta(1, b), (0.5,)),
        (
            gx.shifted(gx.Weibull),
            lambda beta, lam, threshold: stats.weibull_min(beta, threshold, 1 / lam),
            (1.5, 1.0, 3.0),
        ),
        (
            gx.Family.from_cdf("G^a", G="weibull"),
            lambda a, beta, lam: stats.exponweib(a, beta, scale=1 / lam),
            (2.0, 0.8, 1.0),
        ),
    ],
)
def test_the_fitted_law_has_the_samples_moments(family, law, truth, kind):
    x, count = law(*truth).isf((np.arange(2000) + 0.5) / 2000), len(truth)
    fit = gx.moments(family, x, kind=kind)
    orders = range(1, count + 1)
    observed = stats.lmoment(x, orders, standardize=False) if kind == "l" else [np.mean(x**k) for k in orders]
    assert exact_moments(law(*fit.params.values()), count, kind) == pytest.approx(observed, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["raw", "l"])
def test_four_parameters_with_a_power_tail(kind):
    """The counts are the weights of a fine rule, so the sample has nearly the moments of a member."""
    logits, step = np.linspace(-30, 60, 3001, retstep=True)
    x, weights = KumaraswamyBurr(2, 2, 2, 3).isf(special.expit(-logits)), stats.logistic.pdf(logits) * step
    family = gx.Family.from_cdf("1 - (1 - G^a)^b", G="1 - (1 + x^c)^(-k)")
    if kind == "raw":
        sample, observed = gx.Sample(x, count=1000 * weights), [weights @ x**k for k in (1, 2, 3, 4)]
    else:
        sample = KumaraswamyBurr(2, 2, 2, 3).isf((np.arange(2000) + 0.5) / 2000)
        observed = stats.lmoment(sample, standardize=False)
    law = KumaraswamyBurr(**gx.moments(family, sample, kind=kind).params)
    assert exact_moments(law, 4, kind) == pytest.approx(observed, rel=1e-6)


@pytest.mark.slow
def test_moments_that_no_member_has_give_a_status():
    """A Lomax has a coefficient of variation above 1, and a GE with alpha above 2 one below 0.75."""
    bounded = gx.Family.from_cdf("G^a", G="exponential", a=gx.interval(2, 9, closed_lower=True))
    for family, x, status in [(gx.Lomax, X, "no_finite_maximum"), (bounded, X**3, "undefined")]:
        with pytest.warns(gx.StatusWarning, match="sample's moments"):
            fit = gx.moments(family, x)
        assert fit.status == status and np.isnan(fit.estimates()[0].value)


@pytest.mark.slow
def test_the_bootstrap_a_study_and_jit():
    n = len(X)
    for fit in (gx.moments(gx.Exponential, X), gx.minimum_distance(gx.Exponential, X, kind="percentile")):
        resampled = gx.bootstrap(fit, key=0, replicates=400)
        x, scores = np.sort(resampled.fits.data[7].times), -np.log1p(-np.arange(1, n + 1) / (n + 1))
        expected = 1 / x.mean() if fit.kind == "raw" else scores @ scores / (scores @ x)
        assert resampled.fits.params["lam"][7] == pytest.approx(expected, rel=1e-9)
        assert resampled.estimate("lam").stderr / fit.params["lam"] == pytest.approx(
            X.std() / X.mean() / n**0.5, rel=0.2
        )
    assert jax.jit(lambda x: gx.minimum_distance(gx.Exponential, x, kind="percentile").params["lam"])(
        X
    ) == pytest.approx(fit.params["lam"])
    assert jax.grad(lambda x: gx.moments(gx.Exponential, x).params["lam"])(X) == pytest.approx(
        np.full(n, -1 / X.mean() ** 2 / n)
    )
    methods = [
        {"name": "moments", "kind": "l"},
        {"name": "minimum_distance", "kind": "percentile", "positions": "benard"},
    ]
    result = gx.study(
        "exponential", truth={"lam": 2}, n=[10, 30], replicates=40, methods=methods, progress=False
    )
    found = result.estimates(0).groupby("method")["value"].first()
    x, scores = np.sort(result.sample(0, 0).times), -np.log1p(-(np.arange(1, 11) - 0.3) / 10.4)
    assert found.to_dict() == pytest.approx(
        {"moments l": 1 / x.mean(), "minimum_distance percentile benard": scores @ scores / (scores @ x)}
    )
