"""Spacings, minimum distances, and the bootstrap's intervals."""

import itertools

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats

import gexp_jax as gx

BEARINGS = {
    "spacings": (3.7955321, 0.027410086),
    "cvm": (4.9005618, 0.031374352),
    "ad": (4.907828, 0.03120413),
    "ls": (4.1664943, 0.028973089),
    "wls": (4.1677747, 0.028792451),
}


def fit_by(kind, family, data):
    return gx.spacings(family, data) if kind == "spacings" else gx.minimum_distance(family, data, kind=kind)


@pytest.mark.parametrize("kind", BEARINGS)
def test_the_ge_on_the_bearings(kind, bearings):
    fit = fit_by(kind, gx.GE, bearings)
    assert tuple(fit.params.values()) == pytest.approx(BEARINGS[kind], rel=1e-6)
    assert fit.loglik == pytest.approx(gx.loglik(gx.GE, bearings, fit.params)) and fit.n == 23
    assert np.isnan([fit.stderr["lam"], fit.estimate("mean").lower]).tolist() == [kind != "spacings"] * 2
    times, counts = np.unique(bearings.times, return_counts=True)
    assert fit_by(kind, gx.GE, gx.Sample(times, count=counts)).params == pytest.approx(fit.params)


@pytest.mark.parametrize("kind", ["spacings", "ls"])
def test_a_progressive_batch_agrees_with_scipy(kind):
    removed = np.array([3, 0, 0, 2, 0, 1, 0, 0, 0, 4])
    batch = gx.schemes.progressive(removed).simulate(
        gx.Weibull, {"beta": 2, "lam": 1}, n=20, key=0, replicates=3
    )
    fits, at_risk = fit_by(kind, gx.Weibull, batch), np.cumsum(removed[::-1] + 1)[::-1]

    def criterion(u, x):
        cdf = stats.weibull_min.cdf(x, np.exp(u[0]), scale=np.exp(-u[1]))
        if kind == "ls":
            return ((cdf - 1 + np.cumprod(at_risk / (at_risk + 1))) ** 2).sum()
        return -np.log(np.diff([0, *cdf, 1])).sum() - removed @ np.log1p(-cdf)

    for i, sample in enumerate(batch):
        best = optimize.minimize(criterion, [0.5, 0], (sample.times,), "Nelder-Mead", tol=1e-11)
        assert [fits.params["beta"][i], fits.params["lam"][i]] == pytest.approx(np.exp(best.x), rel=1e-5)


@pytest.mark.parametrize("gap", [1e-9, 8e-7, 9e-6, 2e-5])
@pytest.mark.parametrize("count", [1, 3])
def test_times_that_are_nearly_tied_have_the_exact_product_of_spacings(gap, count):
    times = [0.3, 1.1, 2.0, 2.0 * (1 + gap), 3.5]

    def log_product(lam):
        survivals = [1, *(mp.exp(-lam * t) for t in times), 0]
        of_ties = (count - 1) * (mp.log(lam) - lam * times[3])
        return sum(mp.log(a - b) for a, b in itertools.pairwise(survivals)) + of_ties

    with mp.workdps(40):
        right = float(mp.findroot(lambda lam: mp.diff(log_product, lam), 0.5))
    fit = gx.spacings(gx.Exponential, gx.Sample(times, count=[1, 1, 1, count, 1]))
    assert fit.params["lam"] == pytest.approx(right, rel=1e-9)


def test_a_narrow_law_keeps_its_exact_spacings():
    times = 1000 * (1 + 1e-5 * np.array([-1.9, -1.1, -0.6, -0.2, 0.1, 0.5, 1.2, 2.3]))
    scores = 1e5 * np.log(times / 1000)

    def minus_log_product(point):
        return -np.log(np.diff([0, *stats.norm.cdf(scores, *point), 1])).sum()

    right = optimize.minimize(minus_log_product, [0, 1], method="Nelder-Mead", tol=1e-10).x
    assert gx.spacings(gx.Lognormal, times).params["sigma"] == pytest.approx(1e-5 * right[1], rel=1e-5)


def test_spacings_has_an_estimate_where_the_likelihood_is_unbounded():
    x = 5 + stats.weibull_min.rvs(0.6, size=60, random_state=0)
    fit = gx.spacings(gx.shifted(gx.Weibull), x)
    assert (
        fit.status == "ok"
        and 4.99 < fit.params["threshold"] < x.min()
        and abs(fit.params["beta"] - 0.6) < 0.15
    )


def test_what_needs_the_likelihood_refuses_another_criterion(bearings):
    fit = gx.minimum_distance(gx.GE, bearings)
    for use in (gx.cox_snell, lambda f: gx.profile(f, "lam"), lambda f: gx.compare([f])):
        with pytest.raises(gx.SpecificationError, match="not of minimum_distance"):
            use(fit)
    resamples = gx.bootstrap(fit, key=0, replicates=100)
    assert (
        resamples.fits._method == "minimum_distance(cvm)" and 0.003 < resamples.estimate("lam").stderr < 0.02
    )
    with pytest.raises(gx.DataError, match="no other kind"):
        gx.spacings(gx.GE, gx.Sample(lower=[0, 1], upper=[1, 2]))


@pytest.mark.slow
def test_bca_agrees_with_scipy(bearings):
    ours = gx.bootstrap(gx.mle(gx.Exponential, bearings), key=0, replicates=20_000).estimate(
        "mean", interval="bca"
    )
    theirs = stats.bootstrap((bearings.times,), np.mean, n_resamples=20_000, rng=0).confidence_interval
    assert (ours.lower, ours.upper) == pytest.approx(theirs, rel=0.01)


@pytest.mark.slow
def test_the_exponentials_intervals_cover_under_type_ii_censoring():
    parametric = {"name": "bootstrap", "kind": "parametric", "replicates": 999}

    def exact(sample):
        total = float(sample.table()["lower"] @ sample.table()["count"])
        return {"lam": (6 / total, *stats.gamma(6).ppf([0.025, 0.975]) / total)}

    methods = [{**parametric, "interval": "t"}, {**parametric, "interval": "bca"}, "profile", exact]
    result = gx.study(
        "exponential", truth={"lam": 2}, n=10, scheme="type2(6)", methods=methods, replicates=1024
    )
    for row in result.rows:
        assert row["coverage"] == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 1024)), row["method"]
        assert row["length"] == pytest.approx(result.rows[-1]["length"], rel=0.04)


def test_resampling_the_units_of_a_test_that_stops_at_a_failure_warns():
    fit = gx.mle(gx.Exponential, gx.schemes.type2(8).observe(np.arange(1.0, 9), n=10))
    with pytest.warns(gx.AccuracyWarning, match='kind="parametric"'):
        gx.bootstrap(fit, key=0, replicates=50)


def test_two_samples_of_one_size_are_never_paired_in_silence():
    rng = np.random.default_rng(0)
    x, y = rng.exponential(2.0, 25), rng.exponential(1.0, 25)
    model = gx.Model(
        lambda d, a, b: jnp.sum(jnp.log(a) - a * d[0]) + jnp.sum(jnp.log(b) - b * d[1]),
        a=gx.positive,
        b=gx.positive,
    )
    reliability, ordered = lambda a, b: b / (a + b), (np.sort(x), np.sort(y))
    with pytest.raises(gx.DataError, match=r"with_independent\(0, 1\)"):
        gx.bootstrap(gx.mle(model, ordered), key=0)
    with pytest.warns(gx.AccuracyWarning, match="with_independent"):
        gx.bootstrap(gx.mle(model, (x, y)), key=0)
    fit = gx.mle(model.with_independent(0, 1), ordered)
    assert gx.bootstrap(fit, key=0).estimate(reliability).stderr == pytest.approx(
        fit.estimate(reliability).stderr, rel=0.3
    )


@pytest.mark.slow
def test_the_command_line_has_every_method(gexp, tmp_path):
    (data := tmp_path / "d.txt").write_text("1 2 3 4 5 6")
    methods = "mle,spacings,minimum_distance,cox_snell,profile,bootstrap"
    flags = [
        "--scheme",
        "type2(6)",
        "--n",
        10,
        "--bootstrap-kind",
        "parametric",
        "--bootstrap-interval",
        "t",
        "--distance",
        "ad",
    ]
    run = gexp(
        "fit", data, "--family", "exponential", "--method", methods, *flags, "--target", "median", "--json"
    )
    lam = {e["method"]: e for e in run.json["estimates"] if e["target"] == "lam"}
    assert run.code == 0 and list(lam) == methods.split(",") and not run.json["warnings"]
    assert (lam["mle"]["value"], lam["cox_snell"]["value"]) == pytest.approx((6 / 45, 5 / 45))
    assert lam["bootstrap"]["upper"] == pytest.approx(stats.gamma(6).ppf(0.975) / 45, rel=0.06)
