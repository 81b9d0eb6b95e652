"""Shape, tails and inequality, against closed forms, SciPy and mpmath."""

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats
from zoo_laws import BASES, GENERATORS, RANGES, Member

import gexp_jax as gx

P = gx.properties
VALUES = {"a": 1.7, "b": 1.3, "c": 1.6, "lam": 0.8, "t": 0.4, "p": 0.3, "s": -0.7}


@given(st.floats(-20, 20), st.floats(1e-3, 30), st.floats(1e-4, 0.9999))
def test_the_exponential_in_any_unit_of_time(log_rate, age, p):
    lam, law = np.exp(log_rate), (gx.Exponential, {"lam": np.exp(log_rate)})
    found = [
        P.skewness(*law),
        P.kurtosis(*law),
        P.gini(*law),
        P.lorenz(*law, p),
        lam * P.mean_residual_life(*law, age / lam),
        lam * P.mean_inactivity_time(*law, age / lam),
        lam**2 * P.incomplete_moment(*law, age / lam, 2),
        lam * P.mean_deviation(*law),
    ]
    lorenz, inactivity = special.gammainc(2, -np.log1p(-p)), age / -np.expm1(-age) - 1
    assert found == pytest.approx(
        [2, 9, 0.5, lorenz, 1, inactivity, 2 * special.gammainc(3, age), 2 / np.e], rel=1e-8
    )


def test_arrays_broadcast_and_the_ends_are_exact():
    law = gx.Exponential, {"lam": np.array([[1.0], [2.0]])}
    assert P.mean_residual_life(*law, [0, 1, 500]) == pytest.approx(np.array([[1] * 3, [0.5] * 3]))
    assert P.lorenz(*law, [0, 1]).tolist() == [[0, 1]] * 2
    assert P.mean_inactivity_time(*law, 0).tolist() == [[0], [0]]
    assert P.skewness(*law).shape == P.moors_kurtosis(*law).shape == P.hazard_shape(*law).shape == (2, 1)


def test_the_hazard_of_the_exponentiated_weibull_has_the_shapes_that_theory_gives():
    """Its regions are bounded by beta = 1 and alpha beta = 1 (Mudholkar and Srivastava, 1993)."""
    alpha, beta = np.array([[0.495, 0.5, 3, 1, 0.5, 2], [2, 2, 0.5, 1, 0.5, 0.5]])
    shapes = P.hazard_shape(gx.EW, {"alpha": alpha, "beta": beta, "lam": 1e6})
    assert shapes.tolist() == ["bathtub", "increasing", "unimodal", "constant", "decreasing", "decreasing"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: P.lorenz(gx.Exponential, {"lam": 1}, 1.5), "p = 1.5 is outside"),
        (lambda: P.mean_residual_life(gx.Exponential, {"lam": 1}, -1), "t = -1 is outside"),
        (lambda: P.mean_deviation(gx.Exponential, {"lam": 1}, about="mode"), "no centre 'mode'"),
        (lambda: gx.mle(gx.Exponential, [1.0, 2.0]).estimate("lorenz"), "needs a number"),
        (lambda: gx.mle(gx.Exponential, [1.0, 2.0]).estimate("gini:2"), "takes no number"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(gx.GexpError, match=message):
        call()


@pytest.mark.slow
def test_heavy_tails_are_right_up_to_their_limit_and_infinite_beyond_it():
    alpha = np.array([4.05, 4.0, 3.05, 3.0, 1.02, 1.0, 0.7])
    law, exact = (gx.Lomax, {"alpha": alpha, "scale": 2.0}), stats.lomax(alpha, scale=2)
    skewness, excess = np.nan_to_num(exact.stats("sk"), nan=np.inf)
    assert P.skewness(*law) == pytest.approx(skewness, rel=1e-8)
    assert P.kurtosis(*law) == pytest.approx(excess + 3, rel=1e-8)
    assert P.mean_residual_life(*law, 1e6) == pytest.approx(
        [*(1e6 + 2) / (alpha[:5] - 1), np.inf, np.inf], rel=1e-8
    )
    assert np.isinf(P.mean_deviation(*law, about="median")).tolist() == (alpha <= 1).tolist()
    with pytest.warns(gx.StatusWarning, match="mean is infinite"):
        assert P.gini(*law) == pytest.approx([*(alpha / (2 * alpha - 1))[:5], np.nan, np.nan], nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "params", "exact", "shape"),
    [
        (
            gx.Family.from_sf("(k/x)^a", support=("k", np.inf)),
            {"a": 5.0, "k": 2.0},
            stats.pareto(5, scale=2),
            "decreasing",
        ),
        (gx.Kumaraswamy, {"a": 1.0, "b": 0.3}, stats.beta(1, 0.3), "increasing"),
        (gx.Lognormal, {"mu": 3.0, "sigma": 0.02}, stats.lognorm(0.02, scale=np.exp(3)), "unimodal"),
    ],
)
def test_other_supports_and_a_narrow_law(family, params, exact, shape):
    law, t = (family, params), exact.ppf(0.3)
    below = integrate.quad(exact.ppf, 0, 0.3, epsabs=1e-13)[0]
    assert [P.skewness(*law), P.kurtosis(*law) - 3] == pytest.approx(exact.stats("sk"), rel=1e-7)
    assert P.mean_residual_life(*law, [0, t]) == pytest.approx(
        [exact.mean(), (exact.mean() - below) / 0.7 - t]
    )
    assert P.bonferroni(*law, 0.3) == pytest.approx(below / 0.3 / exact.mean())
    assert P.hazard_shape(*law) == shape


@pytest.mark.slow
def test_properties_as_targets_and_under_transformations():
    x = gx.schemes.type2(18).apply(gx.datasets.load("ball-bearings"))
    fit = gx.mle(gx.Weibull, x)
    point = np.array(list(fit.params.values()))
    exact = {
        P.skewness: lambda beta, lam: stats.weibull_min(beta).stats("s"),
        "gini": lambda beta, lam: 1 - 2 ** (-1 / beta),
        "mean_residual_life:50": lambda beta, lam: (
            special.gamma(1 + 1 / beta)
            / lam
            * special.gammaincc(1 / beta, (50 * lam) ** beta)
            * np.exp((50 * lam) ** beta)
        ),
    }
    for estimate, function in zip(fit.estimates(list(exact)), exact.values()):
        slopes = np.array(
            [function(*point * (1 + h)) - function(*point * (1 - h)) for h in 1e-5 * np.eye(2)]
        ) / (2e-5 * point)
        assert estimate.value == pytest.approx(function(*point), rel=1e-7)
        assert estimate.stderr == pytest.approx(np.sqrt(slopes @ fit.covariance @ slopes), rel=1e-6)
    slope = jax.jit(jax.vmap(jax.grad(lambda lam: P.mean_residual_life(gx.Exponential, {"lam": lam}, 1.0))))
    assert slope(np.array([0.5, 2.0])) == pytest.approx([-4, -0.25])


class Reference:
    """Integrals of the zoo's hand-written densities, by Gauss rules on ever wider panels."""

    def __init__(self, member, values):
        self.member, self.values = member, {name: mp.mpf(value) for name, value in values.items()}
        self.octiles = [self.quantile(k / 8) for k in range(1, 8)]

    def logs(self, x):
        try:
            return [float(value) for value in self.member.logs(x, self.values)]
        except OverflowError:
            return [-np.inf, 0, -np.inf]

    def quantile(self, p):
        return np.exp(optimize.brentq(lambda u: np.exp(self.logs(np.exp(u))[1]) - p, -8, 2.5, xtol=1e-14))

    def side(self, time, sign):
        """Times on one side, their weights under the density, and their survival."""
        nodes, weights = np.polynomial.legendre.leggauss(12)
        found, start, width = [], 0.0, 0.1
        while not found or found[-1][1].max() * max(found[-1][0].max(), 1) ** 4 > 1e-13:
            x = time * np.exp(sign * (start + width * (nodes + 1) / 2))
            log_pdf, _, log_sf = np.transpose([self.logs(each) for each in x])
            found.append((x, weights * width / 2 * x * np.exp(log_pdf), np.exp(log_sf)))
            start, width = start + width, width * 1.15
        return map(np.concatenate, zip(*found))


# Each generator once, on the bases in turn. Those with a power tail get an index that leaves four moments.
ZOO = list(zip(GENERATORS, [*BASES] * 5))


@pytest.mark.slow
@pytest.mark.parametrize(("generator", "base"), ZOO)
def test_the_zoo(generator, base):
    text = GENERATORS[generator].text
    names = gx.Family.from_cdf(text, G=BASES[base].text).parameters
    ranges = {name: gx.interval(*RANGES[name]) for name in names if name in RANGES}
    family = gx.Family.from_cdf(text, G=BASES[base].text, **ranges)
    values = {name: VALUES[name] for name in family.parameters} | (
        {"c": 5.5} if base in ("lomax", "frechet") else {}
    )
    with mp.workdps(40):
        exact = Reference(Member(GENERATORS[generator], BASES[base]), values)
        e, t = exact.octiles, exact.octiles[3]
        (x0, w0, s0), (x1, w1, s1) = exact.side(t, -1), exact.side(t, 1)
    x, w, s = np.append(x0, x1), np.append(w0, w1), np.append(s0, s1)
    mean, law = w @ x, (family, values)
    second, third, fourth = (w @ (x - mean) ** k for k in (2, 3, 4))
    pairs = [
        (P.skewness(*law), third / second**1.5),
        (P.kurtosis(*law), fourth / second**2),
        (P.incomplete_moment(*law, t, 2), w0 @ x0**2),
        (P.mean_residual_life(*law, t), 2 * w1 @ (x1 - t)),
        (P.mean_inactivity_time(*law, t), 2 * w0 @ (t - x0)),
        (P.mean_deviation(*law, about="median"), w @ abs(x - t)),
        (P.lorenz(*law, 0.5), w0 @ x0 / mean),
        (P.gini(*law), w @ (x * (1 - 2 * s)) / mean),
        (P.bowley_skewness(*law), (e[5] - 2 * e[3] + e[1]) / (e[5] - e[1])),
        (P.moors_kurtosis(*law), (e[6] - e[4] + e[2] - e[0]) / (e[5] - e[1])),
    ]
    np.testing.assert_allclose(*np.transpose(pairs), rtol=1e-7)


@pytest.mark.slow
def test_a_property_in_a_posterior_and_in_a_study():
    """An exponential's mean residual life is 1 / lam, whose posterior mean is the total time over n - 1."""
    target = "mean_residual_life:2"
    assert gx.quadrature(gx.Exponential, [1.0, 2.0, 3.0, 6.0]).estimate(target).value == pytest.approx(4)
    result = gx.study("exponential", truth={"lam": 2}, n=10, replicates=8, targets=target, progress=False)
    found = result.estimates(0).query("target == @target").iloc[0]
    assert [found["value"], found["true_value"]] == pytest.approx([result.sample(0, 0).times.mean(), 0.5])


def test_moments_are_infinite_if_some_units_never_fail():
    family, params = gx.cure(gx.Exponential), {"lam": 1.0, "cured": 0.3}
    np.testing.assert_allclose(gx.properties.mean(family, {"lam": 1.0, "cured": [0, 0.3]}), [1, np.inf])
    assert gx.properties.variance(family, params) == np.inf
    assert gx.properties.mean_residual_life(family, params, 2.0) == np.inf
