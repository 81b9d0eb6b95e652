import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import gexp_jax as gx
from gexp_jax.numerics.compiler.compilation import trace_counts

EWG1, EW1 = gx.EWG.fix(lam=1.0), gx.EW.fix(lam=1.0)
TYPE2 = gx.schemes.type2(12).observe(
    [0.218, 0.395, 0.467, 0.59, 0.704, 0.811, 0.876, 1.013, 1.102, 1.187, 1.294, 1.431], n=15
)


def failing(status, family, data):
    with pytest.warns(gx.StatusWarning, match=status):
        fit = gx.mle(family, data)
    assert fit.status == status and np.isnan(list(fit.stderr.values())).all()
    return fit


def test_bearings(bearings):
    fit = gx.mle(gx.GE, bearings)
    assert fit.status == "ok" and fit.n == 23
    assert fit.params == pytest.approx({"alpha": 5.28321118739706, "lam": 0.0322960909515904}, rel=1e-12)
    assert fit.stderr == pytest.approx({"alpha": 2.04922113535098, "lam": 0.00642412680087963}, rel=1e-8)
    assert (fit.loglik, fit.aic) == pytest.approx((-112.976220944588, 229.952441889176), rel=1e-13)
    assert fit.aicc - fit.aic == pytest.approx(12 / 20) and fit.bic - fit.aic == pytest.approx(
        2 * np.log(23) - 4
    )
    np.testing.assert_allclose(
        fit.information, [[0.824008883126545, -221.637334032721], [-221.637334032721, 83845.8047460818]]
    )
    np.testing.assert_allclose(fit.covariance @ fit.information, np.eye(2), atol=1e-5)
    assert "alpha=5.28321 ± 2.049" in repr(fit) and list(fit.to_frame()["target"]) == ["alpha", "lam"]


@pytest.mark.parametrize("scale", ["transformed", "wald"])
def test_parameters_get_the_same_errors_with_and_without_compiling(scale):
    batch = gx.schemes.complete().simulate(
        gx.EEG, {"alpha": 2.0, "lam": 1.0, "p": 0.2}, n=40, key=0, replicates=8
    )
    fit = gx.mle(gx.EEG, batch)
    assert set(np.asarray(fit.status)) >= {"ok", "boundary"}
    compiled = fit.estimates([*fit.params, "survival:1"], level=0.9, scale=scale)
    for ours, theirs in zip(fit.estimates(level=0.9, scale=scale), compiled):
        for field in ("value", "code", "unchecked", "stderr", "lower", "upper"):
            np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=1e-12)


def test_delta_method_intervals(bearings):
    fit = gx.mle(gx.GE, bearings)
    wald, z = fit.estimate("alpha", scale="wald"), stats.norm.ppf(0.975)
    assert (wald.lower, wald.upper) == pytest.approx((1.26681156575087, 9.29961080904326), rel=1e-8)
    alpha, curve, ratio = fit.estimates(["alpha", gx.survival([50.0, 1e4]), lambda alpha, lam: alpha / lam])
    assert alpha.upper == pytest.approx(alpha.value * np.exp(z * alpha.stderr / alpha.value))
    assert (curve.value[0], curve.stderr[0]) == pytest.approx(
        (0.690206691745717, 0.0766143495900116), rel=1e-8
    )

    def logit(s):
        return np.log(s / (1 - s))

    assert logit(curve.upper[0]) - logit(curve.value[0]) == pytest.approx(
        z * 0.07661435 / 0.69020669 / 0.30979331
    )
    assert list(curve.to_frame()["at"]) == [50, 1e4] and "loglik=-112.976" in fit._repr_html_()
    assert 0 < curve.lower[1] < curve.value[1] < curve.upper[1] < 1
    gradient = np.array([1, -ratio.value]) / fit.params["lam"]
    assert ratio.stderr == pytest.approx(np.sqrt(gradient @ fit.covariance @ gradient))


@given(st.sampled_from([-9.0, 9.0]) | st.floats(-100, 100))
@pytest.mark.slow
def test_the_unit_of_time_does_not_matter(bearings, power):
    ge, ew = (gx.mle(family, bearings.rescaled(10**power)) for family in (gx.GE, gx.EW))
    assert (ge.params["alpha"], ge.params["lam"] * 10**power) == pytest.approx(
        (5.28321118739706, 0.0322960909515904), rel=1e-10
    )
    found = (
        ew.params["alpha"],
        ew.params["beta"],
        1 / ew.params["lam"] / 10**power,
        ew.loglik + 23 * power * np.log(10),
    )
    assert found == pytest.approx((4.740290, 1.044816, 33.62385, -112.973954), rel=5e-7)


def test_indomethacin_by_newton_and_by_em():
    data = gx.datasets.load("indomethacin")
    by_em = gx.em(EWG1, data)
    for fit in (gx.mle(EWG1, data), by_em):
        assert fit.params == pytest.approx(
            {"p": 0.767224650456819, "beta": 1.02105938827691, "alpha": 1.31253639871449}, rel=1e-9
        )
        assert fit.aic == pytest.approx(64.9393018106157, rel=1e-12)
    assert np.diff(by_em.trace).min() > -1e-12 and by_em.trace[0] < by_em.trace[-1] == pytest.approx(
        by_em.loglik
    )


@pytest.mark.slow
def test_em_under_censoring_and_when_cut_short():
    family = gx.geometric(gx.Exponential, of="maximum")
    rng = np.random.default_rng(2)
    x = np.array([rng.exponential(size=k).max() for k in rng.geometric(0.3, 25)])
    data = gx.Sample(np.minimum(x, 3), event=x < 3)
    assert gx.em(family, data).params == pytest.approx(gx.mle(family, data).params, rel=1e-7)
    with pytest.warns(gx.StatusWarning, match="After 3 iterations"):
        assert gx.em(family, data, iterations=3).status == "not_converged"
    with pytest.raises(gx.SpecificationError, match="gx.geometric"):
        gx.em(gx.GE, data)


def test_worked_examples():
    known = gx.mle(gx.EW.fix(lam=1, beta=2), TYPE2)
    assert (known.params["alpha"], known.loglik) == pytest.approx(
        (1.2738178251142, -11.0184410376062), rel=1e-11
    )
    both = gx.mle(EW1, TYPE2)
    assert both.params == pytest.approx({"alpha": 1.39659679868766, "beta": 1.69676209698924}, rel=1e-11)
    found = [e.value for e in both.estimates(["survival:0.5", "hazard:0.5", "cumulative_hazard:0.5"])]
    assert found == pytest.approx([0.843143217841981, 0.752693705193994, 0.170618444731562], rel=1e-11)
    grouped = gx.mle(gx.GE, gx.schemes.grouped([1, 2, 3, 4]).observe([7, 6, 4, 2, 1]))
    assert (*grouped.params.values(), grouped.loglik) == pytest.approx(
        (1.90335405661539, 0.84236030312645, -28.7508906249877)
    )


@pytest.mark.parametrize("data", [[3.0], [2.0] * 3])
def test_one_value_has_no_maximum(data):
    assert failing("no_finite_maximum", gx.GE, data).runaway["alpha"] == np.inf


@pytest.mark.parametrize("family", [gx.Gamma, gx.Weibull], ids=str)
def test_rounding_noise_is_not_a_peak(family):
    """On equal values the shape runs off, and the gamma's terms cancel to noise."""
    for data in ([1.0] * 3, [2.0] * 4, [3.0]):
        assert np.inf in failing("no_finite_maximum", family, data).runaway.values()


def test_a_ridge_gives_its_supremum_and_names_the_parameters():
    """Below 1, EW tends to x^k, whose likelihood has a closed-form maximum."""
    x = np.random.default_rng(5).uniform(0.05, 0.3, 66)
    k = -1 / np.log(x).mean()
    fit = failing("no_finite_maximum", EW1, x)
    assert fit.loglik == pytest.approx(66 * np.log(k) + (k - 1) * np.log(x).sum(), abs=1e-6)
    assert fit.runaway == {"alpha": 0, "beta": np.inf} and "beta goes to inf" in fit.message
    assert fit.params["alpha"] * fit.params["beta"] == pytest.approx(k, rel=1e-4)
    assert not fit.estimate("alpha").usable and np.isnan(fit.estimate("alpha").value)


def test_a_maximum_at_p_zero_is_a_boundary():
    x = stats.exponweib(0.5, 3).ppf((np.arange(66) + 0.5) / 66) * 1.3
    fit, nested = failing("boundary", EWG1, x), gx.mle(EW1, x)
    assert fit.params == pytest.approx({**nested.params, "p": 0}, rel=1e-7, abs=0)
    assert fit.loglik == pytest.approx(nested.loglik, abs=1e-9) and fit.estimate("p").usable
    ends = gx.profile(fit, "p").interval
    assert ends.lower == 0 and 0 < ends.upper < 1


@pytest.mark.slow
def test_a_fifth_of_small_type2_samples_have_no_maximum():
    batch = gx.schemes.type2(20).simulate(
        EW1, {"alpha": 0.4811, "beta": 1.1678}, n=25, key=0, replicates=1000
    )
    fits = gx.mle(EW1, batch)
    counts = fits.status.counts()
    assert set(counts) == {"ok", "no_finite_maximum"}
    assert counts["no_finite_maximum"] / 1000 == pytest.approx(0.207, abs=0.04)
    # The ridge's supremum is that of x^k, and no fit marked ok may lie below it.
    times = np.asarray(batch.data.rows["exact"].time)
    k = np.geomspace(0.05, 5, 3000)[:, None]
    with np.errstate(invalid="ignore"):
        limit = (20 * np.log(k) + (k - 1) * np.log(times).sum(1) + 5 * np.log1p(-(times[:, -1] ** k))).max(0)
    assert not np.any(limit > fits.loglik + 1e-6)
    assert np.all(abs(limit - fits.loglik)[fits.status == "no_finite_maximum"] < 1e-4)


HARD = {
    "5 failures, 100 censored": gx.Sample([1, 2, 3, 4, 5, 6], event=[1] * 5 + [0], count=[1] * 5 + [100]),
    "28 of 4000": gx.Sample(
        [*np.linspace(0.1, 45, 28) ** 1.5, 1370], event=[1] * 28 + [0], count=[1] * 28 + [3972]
    ),
    "ties": gx.Sample([1, 2, 3, 4, 5, 6], event=[1] * 5 + [0], count=[40, 300, 41, 3, 1, 1]),
    "six orders": gx.Sample(lower=[1, 10, 100, 1e3, 1e4, 1e5], upper=[10, 100, 1e3, 1e4, 1e5, 1e6]),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_inputs_with_a_maximum(name):
    table = HARD[name].table()
    lower, upper = table["lower"], table["upper"]

    def cost(u):
        f = stats.weibull_min(np.exp(u[0]), scale=np.exp(-u[1]))
        with np.errstate(divide="ignore"):
            return (
                -np.where(lower == upper, f.logpdf(lower), np.log(f.sf(lower) - f.sf(upper))) @ table["count"]
            )

    best = optimize.minimize(
        cost, [-1, -np.log(lower.max())], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
    )
    fit = gx.mle(gx.Weibull, HARD[name])
    assert fit.status == "ok" and fit.loglik == pytest.approx(-best.fun, abs=1e-8)
    np.testing.assert_allclose(np.log(list(fit.params.values())), best.x, atol=1e-4)


@pytest.mark.parametrize(
    "data",
    [
        gx.Sample([1, 2, 3], event=[0, 0, 0]),
        gx.Sample([1, 2, 3, 4], event=[0, 0, 0, 1]),
        gx.schemes.grouped([1, 2, 3, 4]).observe([9, 0, 0, 0, 0]),
        gx.schemes.grouped([1, 2, 3, 4]).observe([0, 0, 0, 0, 9]),
    ],
    ids=["all censored", "only the largest fails", "first cell", "last cell"],
)
def test_hard_inputs_without_one(data):
    assert failing("no_finite_maximum", gx.GE, data).runaway


def test_a_users_family_needs_nothing_else():
    burr = gx.Family.from_logsf(lambda x, c, k: -k * jnp.log1p(x**c), c=gx.positive, k=gx.positive)
    x = stats.burr12(2, 1.5).rvs((40, 60), random_state=1)
    post = gx.lindley(burr, gx.batch(x))
    c, k, *_ = stats.burr12.fit(x[7], 2, 1.5, floc=0, fscale=1)
    assert post.status.counts() == {"ok": 40}
    assert (post.fit.params["c"][7], post.fit.params["k"][7]) == pytest.approx((c, k), rel=1e-4)
    exact = gx.quadrature(burr, x[7], check=False, nodes=65)
    assert post.estimate("k").value[7] == pytest.approx(exact.estimate("k").value, rel=2e-4)


def test_a_naive_family_without_hints_is_fitted_at_any_scale(bearings):
    naive = gx.Family.from_logcdf(
        lambda x, a, b: a * jnp.log1p(-jnp.exp(-b * x)), a=gx.positive, b=gx.positive
    )
    for unit in (1e-9, 1, 1e9):
        assert gx.mle(naive, bearings.rescaled(unit)).params["a"] == pytest.approx(5.28321118739706, rel=1e-9)


def regression(size):
    def loglik(data, sigma, **slopes):
        design, y = data
        return jax.scipy.stats.norm.logpdf(
            y, design @ jnp.array([slopes[f"b{j}"] for j in range(size)]), sigma
        ).sum()

    rng = np.random.default_rng(size)
    design = rng.normal(size=(60, size))
    data = design, design @ np.arange(size) * 100 + rng.normal(size=60)
    return gx.Model(loglik, **{f"b{j}": gx.real for j in range(size)}, sigma=gx.positive), data


@pytest.mark.parametrize("size", [3, pytest.param(10, marks=pytest.mark.slow)])
def test_a_regression_matches_least_squares(size):
    model, data = regression(size)
    slopes, (residual,), *_ = np.linalg.lstsq(*data)
    post = gx.lindley(model, data, check=size == 3)
    np.testing.assert_allclose(list(post.fit.params.values()), [*slopes, np.sqrt(residual / 60)], rtol=1e-8)
    variance, slope = post.estimates([(lambda sigma: sigma**2, None), ("b1", None)])
    # The exact mean is residual / (n - size - 2); this is its expansion to order 1/n.
    assert variance.value == pytest.approx(residual / 60 * (1 + (size + 2) / 60), rel=1e-7)
    assert slope.value == pytest.approx(slopes[1], rel=1e-9) and variance.status == slope.status == "ok"


@pytest.mark.slow
def test_separation_and_redundancy_are_not_maxima():
    x = np.array([-2.0, -1, 1, 2])
    separated = gx.Model(lambda x, slope: -jax.nn.softplus(-slope * abs(x)).sum(), slope=gx.real)
    assert failing("no_finite_maximum", separated, x).runaway == {"slope": np.inf}
    redundant = gx.Model(lambda x, a, b: -((x - a - b) ** 2).sum(), a=gx.real, b=gx.real)
    assert "a is not identified" in failing("no_finite_maximum", redundant, x).message


@pytest.mark.slow
def test_a_batch_under_jit_and_vmap_matches_single_fits(bearings):
    x = np.stack([bearings.times, bearings.times**1.5, np.full(23, 2.0)])
    expected = [gx.mle(gx.GE, row).params["alpha"] for row in x[:2]]
    for fits in (gx.mle(gx.GE, gx.batch(x)), jax.jit(jax.vmap(lambda row: gx.mle(gx.GE, row)))(x)):
        assert fits.status.tolist() == ["ok", "ok", "no_finite_maximum"]
        np.testing.assert_allclose(fits.estimate("alpha").value, [*expected, np.nan], rtol=1e-10)


def test_new_sizes_and_constants_compile_nothing():
    def analyse(n, k):
        post = gx.lindley(
            gx.GE.fix(alpha=k), np.linspace(1, 3, n) ** 2, prior=gx.priors.gamma(shape=k, rate=1 / k)
        )
        assert (
            post.estimate(gx.survival(k), gx.losses.linex(k)).status
            == post.fit.estimate(gx.hazard(k)).status
            == "ok"
        )

    analyse(9, 2)
    before = trace_counts.copy()
    for n in range(10, 33):
        analyse(n, 1 + n / 10)
    assert trace_counts == before


@pytest.mark.slow
def test_a_million_observations():
    x = stats.exponweib(2, 1).rvs(10**6, random_state=0)
    fit = gx.mle(gx.GE, x)
    log_g = np.log(-np.expm1(-fit.params["lam"] * x))
    assert fit.params["alpha"] == pytest.approx(-1 / log_g.mean(), rel=1e-11)
    assert fit.params == pytest.approx({"alpha": 2, "lam": 1}, rel=0.01)
