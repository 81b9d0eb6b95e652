"""The laws at the ends of ridges, against mpmath and against the full search."""

import warnings

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import gexp_jax as gx

pytestmark = pytest.mark.filterwarnings("ignore::gexp_jax.errors.StatusWarning")

EWG1 = gx.EWG.fix(lam=1)
EVERY_KIND = gx.Sample(
    lower=[0.3, 0.5, 0.9, 0, 0.4, 0.7, 0.6],
    upper=[0.3, 0.5, 0.9, 0.2, 0.8, np.inf, 0.6],
    entry=[0, 0, 0, 0, 0, 0, 0.1],
)


def exact_cdf(x, alpha, lam, beta=1, p=0):
    base = mp.exp(alpha * (mp.log1p(-mp.exp(-y)) if (y := (lam * x) ** beta) > 1 else mp.log(-mp.expm1(-y))))
    return base / (1 - p * (1 - base))


def exact_loglik(params):
    def cdf(x):
        return 0 if x == 0 else 1 if x == np.inf else exact_cdf(mp.mpf(x), **params)

    return sum(
        mp.log((mp.diff(cdf, low) if low == high else cdf(high) - cdf(low)) / (1 - cdf(entry)))
        for low, high, _, entry in zip(*EVERY_KIND.table().values())
    )


def towards(name, far, k=1.7, scale=1.2):
    """Points on each ridge, with no limit of floating point."""
    huge, b = mp.exp(far), k * (mp.e - 1) / far
    return {
        "power-function": {"alpha": 1 / huge, "beta": k * huge, "lam": 1 / scale},
        "inverse-weibull": {"alpha": huge, "beta": k / far, "lam": far ** (far / k) / scale},
        "by shape": {"alpha": far, "beta": b, "lam": 1 / scale, "p": 1 - (1 - 1 / mp.e) ** far},
        "by rate": {"alpha": k, "lam": mp.exp(-far / k) / scale, "p": 1 - 1 / huge},
    }[name]


@pytest.mark.parametrize(
    ("family", "ridge", "far", "extra"),
    [
        *((gx.EW, name, far, {}) for name, far in (("power-function", 30), ("inverse-weibull", 1e7))),
        *(
            (gx.EWG, name, far, {"p": 0.6})
            for name, far in (("power-function", 30), ("inverse-weibull", 1e7))
        ),
        (gx.EWG, "by shape", 2000, {}),
        (gx.EWG, "by rate", 40, {}),
        (gx.EEG, "by rate", 40, {}),
    ],
    ids=str,
)
def test_each_limit_is_the_likelihood_far_along_its_ridge(family, ridge, far, extra):
    name = "log-logistic" if ridge.startswith("by") else ridge
    law = next(limit.law for limit in family.hints.limits if limit.law.name.startswith(name))
    found = gx.loglik(
        law, EVERY_KIND, {"k" if name == "power-function" else "beta": 1.7, "scale": 1.2, **extra}
    )
    with mp.workdps(450 if ridge == "by shape" else 60):

        def at(distance):
            return exact_loglik({**towards(ridge, mp.mpf(distance)), **extra})

        # Two ridges near their limit like 1 / far, so that term is extrapolated away.
        expected = 2 * at(far) - at(far / 2) if far > 100 else at(far)
    assert found == pytest.approx(float(expected), abs=1e-4 if ridge == "by shape" else 1e-8)


def test_ewg_on_the_bearings(bearings, gexp):
    fit = gx.mle(gx.EWG, bearings)
    assert fit.status == "no_finite_maximum" and fit.loglik == pytest.approx(-112.34326472, abs=1e-8)
    assert fit.limit.params == pytest.approx({"k": 2.9544924, "scale": 173.4, "p": 1 - 0.058696354}, rel=1e-7)
    assert "ewg tends to the power-function geometric law with k = 2.95449" in fit.message
    peak = {"alpha": 1.8431879, "beta": 1.8257237, "lam": 0.011378367, "p": 0.72367048}
    for local in (fit.peak, gx.mle(gx.EWG, bearings, search="local")):
        assert local.params == pytest.approx(peak, rel=1e-6) and local.status == "ok"
        assert local.loglik == pytest.approx(-112.92401907, abs=1e-8) and "only local" in local.message
    shown = gexp("fit", "ball-bearings", "--family", "ewg", "--json").json
    assert shown["limit"]["family"] == "power-function geometric" and shown["peak"][
        "params"
    ] == pytest.approx(peak)
    assert "a local maximum" in gexp("fit", "ball-bearings", "--family", "ewg", "--search", "local").out
    assert "fit that instead" in gexp("compare", "ball-bearings", "--family", "ewg,ge").out


@pytest.mark.slow
def test_the_supremum_on_indomethacin():
    assert gx.mle(gx.EWG, gx.datasets.load("indomethacin")).loglik == pytest.approx(-27.49384813, abs=1e-8)


def test_fix_keeps_the_limits_that_can_still_be_reached():
    def reached(family):
        return [law for limit in family.hints.limits if (law := limit._reached(family.fixed))]

    assert list(map(repr, reached(gx.EW.fix(lam=2)))) == ["power-function(k, scale=0.5)"]
    assert reached(gx.EW.fix(beta=2)) == []
    assert list(map(repr, reached(gx.EWG.fix(alpha=2, beta=3)))) == ["log-logistic(beta=6, scale)"]
    assert [law.name for law in reached(gx.geometric(gx.EW, of="maximum"))] == [
        "power-function geometric (maximum)",
        "inverse-weibull geometric (maximum)",
    ]


def test_a_users_limit_is_used_and_a_wrong_one_is_refused():
    def lomax(stretch):
        def path(far, law, fixed):
            return {"a": jnp.exp(far), "s": stretch * jnp.exp(far) / law["lam"]}

        limit = gx.Limit(gx.Exponential, {"a": np.inf, "s": np.inf}, path)
        return gx.Family.from_cdf("1 - (1 + x/s)^(-a)").with_hints(limits=[limit])

    x = np.array([0.8, 1.0, 1.1, 1.5])
    fit = gx.mle(lomax(1), x)
    assert fit.limit.params["lam"] == pytest.approx(1 / x.mean())
    assert fit.loglik == pytest.approx(-4 * np.log(x.mean()) - 4, abs=1e-10)
    with pytest.raises(gx.SpecificationError, match="limits="):
        gx.mle(lomax(2), x)


@pytest.mark.slow
def test_the_verdict_is_the_same_alone_in_a_batch_and_under_jit():
    x = np.asarray(EWG1.sample(5, (60, 20), alpha=1.3, beta=1.0, p=0.77))
    fits = gx.mle(EWG1, gx.batch(x))
    assert len(fits.status.counts()) == 3

    def verdict(data):
        return ((fit := gx.mle(EWG1, data)).optimum.code, fit.loglik)

    one = jax.jit(verdict)
    for codes, logliks in (
        zip(*map(verdict, x)),
        zip(*map(one, x)),
        jax.jit(lambda y: verdict(gx.batch(y)))(x),
    ):
        np.testing.assert_array_equal(codes, fits.optimum.code)
        np.testing.assert_allclose(logliks, fits.loglik, atol=1e-6)


@pytest.mark.slow
def test_local_maxima_in_a_study_and_under_lindley():
    methods = [
        "mle",
        *({"name": name, "search": "local", "label": f"local {name}"} for name in ("mle", "lindley")),
    ]
    truth = {"alpha": 2.0, "beta": 1.5, "lam": 1.0}
    result = gx.study(gx.EW, truth=truth, n=20, replicates=128, methods=methods, prior="weak", check=0)
    ridges = [row["statuses"].get("no_finite_maximum", 0) for row in result.rows if row["target"] == "beta"]
    assert ridges[0] > ridges[1] == ridges[2]


def regression(d, b0, b1, s):
    z = (jnp.log(d["t"]) - b0 - b1 * d["x"]) / s
    return jnp.sum(d["e"] * (z - jnp.log(s * d["t"])) - jnp.exp(z))


@pytest.mark.parametrize(
    "how", ["alone", *(pytest.param(how, marks=pytest.mark.slow) for how in ("batch", "jit"))]
)
def test_a_unix_time_is_no_ridge(how):
    model = gx.Model(regression, b0=gx.real, b1=gx.real, s=gx.positive)
    x = np.array([0.0, 70, 190, 540, 910, 1000, 1300, 1450, 1600, 2100])
    data = {"t": np.array([95.0, 310, 1200, 1500, 880, 460, 270, 150, 990, 620]), "e": 1.0 * (x % 260 != 0)}
    fit = {
        "alone": lambda d: gx.mle(model, d),
        "batch": lambda d: gx.mle(model, gx.batch([d])),
        "jit": jax.jit(lambda d: gx.mle(model, d)),
    }[how]
    centred, stamped = fit({**data, "x": x}), fit({**data, "x": x + 1.7e9})
    assert np.all(stamped.status == "ok") and stamped.loglik == pytest.approx(centred.loglik, abs=1e-7)
    for name in ("b1", "s"):
        assert stamped.params[name] == pytest.approx(centred.params[name], rel=1e-6)
        assert stamped.stderr[name] == pytest.approx(centred.stderr[name], rel=1e-6)
    assert not np.any(fit({**data, "x": 0 * x + 1.7e9}).status == "ok")


def random_batch(family, rng, count, n, kind):
    """Samples with a truth of their own each."""
    truth = {name: np.exp(rng.uniform(-0.9, 1.6, (count, 1))) for name in ("alpha", "beta")}
    truth |= {"lam": 10 ** rng.uniform(-3, 3, (count, 1)), "p": rng.uniform(0, 0.95, (count, 1))}

    def at(q):
        return np.asarray(family.quantile(q, **{name: truth[name] for name in family.parameters}))

    x = at(np.sort(rng.random((count, n))))
    ends = {
        "complete": np.inf,
        "type1": at(np.full((count, 1), 0.8)),
        "type2": x[:, [n * 3 // 4]],
        "random": at(rng.random((count, n)) ** 0.3),
    }[kind]
    return gx.batch([gx.Sample(t, event=e) for t, e in zip(np.minimum(x, ends), x <= ends)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "kind"), [(15, "complete"), (30, "type2"), (25, "random"), (60, "type1"), (200, "complete")]
)
@pytest.mark.parametrize(
    ("family", "count"), [(gx.EW, 1600), (gx.EW.fix(lam=1), 1000), (EWG1, 1100), (gx.EWG, 300)], ids=str
)
def test_the_limits_and_the_full_search_agree_on_20000_samples(family, count, n, kind):
    batch = random_batch(family, np.random.default_rng([n, count]), count, n, kind)
    with warnings.catch_warnings(action="ignore"):
        usual, searched = gx.mle(family, batch), gx.mle(family, batch, search="global")
    usable = (usual.optimum.code <= 1) | (searched.optimum.code <= 1)
    differ = (usual.optimum.code != searched.optimum.code) | (abs(usual.loglik - searched.loglik) > 1e-6)
    rows = np.flatnonzero(usable & differ)
    assert not len(rows), [
        (
            i,
            usual.status[i],
            searched.status[i],
            searched.loglik[i] - usual.loglik[i],
            searched.optimum.u[i].round(1).tolist(),
        )
        for i in rows
    ]
