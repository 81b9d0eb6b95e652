"""A family typed as a paper prints it is as good as a built-in.

`printed_families.json` has sixteen CDFs, each with two simulated samples and their MLEs from mpmath.
"""

import json
import pickle
import re
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import gexp_jax as gx
from gexp_jax.families.catalogue import BY_NAME
from gexp_jax.families.lookup import find_family
from gexp_jax.numerics.compiler.compilation import trace_counts

PRINTED = {
    entry["name"]: entry
    for entry in json.loads(Path(__file__).with_name("printed_families.json").read_text())
}
MORE = {
    "gamma(2)": "1 - (1 + l*x)*exp(-l*x)",
    "bilal": "1 - exp(-2*x/t)*(3 - 2*exp(-x/t))",
    "teissier": "1 - exp(l*x - exp(l*x) + 1)",
    "akash": "1 - (1 + t*x*(t*x + 2)/(t^2 + 2))*exp(-t*x)",
    "exponentiated lindley": "(1 - (1 + t + t*x)/(1 + t)*exp(-t*x))^a",
    "odd weibull": "1 - 1/(1 + (exp((l*x)^b) - 1)^a)",
    "lomax as a ratio": "1 - s^a/(s + x)^a",
    "weighted exponential": "1 - ((a + 1)*exp(-l*x) - exp(-(a + 1)*l*x))/a",
    "exponential-logarithmic": "1 - log(1 - (1 - a/3)*exp(-b*x))/log(a/3)",
    "sine-exponential": "sin(pi/2*(1 - exp(-l*x)))",
    "exponentiated alpha power": "((a^(1 - exp(-l*x)) - 1)/(a - 1))^b",
}
FORMULAS = {**{name: entry["cdf"] for name, entry in PRINTED.items()}, **MORE}
WAYS = ["text cdf", "text sf", "jax cdf", "jax sf", "jax logcdf", "jax logsf"]


def function_of(text, module):
    names = sorted(set(re.findall(r"\b[a-wyz]\b", text)))
    return eval(f"lambda x, {', '.join(names)}: {text.replace('^', '**')}", vars(module).copy()), names


def typed(text, way):
    kind, role = way.split()
    text = f"1 - ({text})" if role.endswith("sf") else text
    text = f"log({text})" if role.startswith("log") else text
    make = getattr(gx.Family, f"from_{role}")
    function, names = function_of(text, jnp)
    return make(text) if kind == "text" else make(function, **dict.fromkeys(names, gx.positive))


def cases(names, quick):
    return [
        pytest.param(name, way, marks=[] if quick(i, j) else [pytest.mark.slow])
        for i, name in enumerate(names)
        for j, way in enumerate(WAYS)
    ]


@pytest.mark.parametrize(("name", "way"), cases(FORMULAS, lambda i, j: i % len(WAYS) == j and i % 3 == 1))
def test_both_tails_keep_their_digits_at_1e_minus_30(name, way):
    family, (exact, names) = typed(FORMULAS[name], way), function_of(FORMULAS[name], mp)
    params = dict(zip(names, (1.7, 0.6, 2.3)))
    with mp.workdps(150):

        def cdf(x):
            return exact(mp.mpf(x), *map(mp.mpf, params.values()))

        def time_at(logit):
            low, high = -200.0, 200.0 if cdf(mp.e**6) < 1 - mp.mpf(10) ** -31 else 6.0
            for _ in range(40):
                middle = (low + high) / 2
                value = cdf(mp.exp(middle))
                if value < 1 and value / (1 - value) < mp.exp(logit):
                    low = middle
                else:
                    high = middle
            return np.exp(low)

        x = np.array([time_at(logit) for logit in (-69.08, -10, 0, 10, 69.08)])
        expected = np.array([[float(mp.log(cdf(t))), float(mp.log(1 - cdf(t)))] for t in x]).T
    assert expected[0, 0] == pytest.approx(-69.08, abs=0.01) and expected[1, -1] == pytest.approx(
        -69.08, abs=0.01
    )
    np.testing.assert_allclose([family.logcdf(x, **params), family.logsf(x, **params)], expected, rtol=1e-8)


@pytest.mark.parametrize(("name", "way"), cases(PRINTED, lambda i, j: (i, j) in ((7, 0), (14, 5))))
def test_every_mle(name, way):
    family = typed(PRINTED[name]["cdf"], way)
    for case in PRINTED[name]["cases"]:
        fit = gx.mle(family, gx.Sample(case["time"], event=case["event"]))
        assert fit.status == "ok" and fit.loglik == pytest.approx(case["loglik"], abs=1e-7)
        assert fit.params == pytest.approx(case["mle"], rel=2e-6)


GE = gx.Family.from_logcdf(
    lambda x, alpha, lam: alpha * jnp.log(1 - jnp.exp(-lam * x)), alpha=gx.positive, lam=gx.positive
)
G = "(1 - exp(-(lam x)^beta))^alpha"
TWINS = {
    "ge": (GE, gx.GE),
    "ew": (gx.Family.from_cdf(G), gx.EW),
    "ewg": (
        gx.Family.from_cdf(
            f"{G}/(1 - p (1 - {G}))", alpha=gx.positive, beta=gx.positive, lam=gx.positive, p=gx.unit_interval
        ),
        gx.EWG,
    ),
}


def test_rounding_creates_no_posterior_mode(bearings):
    posterior = gx.quadrature(GE, bearings)
    assert posterior.estimate("alpha", "absolute").value == pytest.approx(4.972087526, rel=1e-8)
    assert posterior.log_marginal_likelihood().value == pytest.approx(-114.30205355, abs=1e-7)
    assert GE.hazard(np.array([1150.0, 1e5]), alpha=5.28, lam=0.0323) == pytest.approx(0.0323)


def test_rounding_creates_no_ridge():
    y = stats.lomax.rvs(2, size=50, random_state=0)
    fit = gx.mle(
        gx.Family.from_logsf(lambda x, a, s: -a * jnp.log(1 + x / s), a=gx.positive, s=gx.positive), y
    )
    assert fit.status == "ok"
    assert fit.loglik == pytest.approx(stats.lomax.logpdf(y, *stats.lomax.fit(y, floc=0)).sum(), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("name", TWINS)
def test_typed_families_agree_with_the_built_ins_under_every_method_in_any_unit(name, censored):
    truth = {key: {"alpha": 2.0, "beta": 1.5, "lam": 1.0, "p": 0.5}[key] for key in TWINS[name][1].parameters}
    scheme = gx.schemes.type2(100) if censored else gx.schemes.complete()
    samples = scheme.simulate(TWINS[name][1], truth, n=120, key=3, replicates=20)
    sample = samples[int(np.argmax(gx.mle(TWINS[name][1], samples).status == "ok"))]
    for unit in (1e-6, 1.0, 1e6):
        data, targets = sample.rescaled(unit), ["beta" if "beta" in truth else "alpha", gx.survival(unit)]
        ours, built_in = (gx.mle(family, data) for family in TWINS[name])
        assert ours.status == "ok" and ours.loglik == pytest.approx(built_in.loglik, abs=1e-8)
        assert ours.stderr == pytest.approx(built_in.stderr, rel=1e-5)
        for method in (
            "lindley",
            "tierney_kadane",
            "quadrature",
            "importance",
            "gibbs",
            "metropolis",
            "nuts",
        ):
            options = {} if method in ("lindley", "tierney_kadane", "quadrature") else {"key": 0}
            options |= {"chains": 2, "draws": 500, "burn_in": 200} if method in ("gibbs", "nuts") else {}
            with warnings.catch_warnings(action="ignore", category=gx.StatusWarning):
                posteriors = [
                    getattr(gx, method)(family, data, prior="weak", **options) for family in TWINS[name]
                ]
            for a, b in zip(*(posterior.estimates([(t, None) for t in targets]) for posterior in posteriors)):
                assert options or a.status == b.status, (method, unit)
                slack = 5 * np.hypot(a.error, b.error) if options else 0
                assert a.unchecked == pytest.approx(b.unchecked, rel=1e-5, abs=slack, nan_ok=True), (
                    method,
                    unit,
                )


@pytest.mark.slow
def test_gamma_and_beta_generated_families_have_three_derivatives_under_censoring():
    sample, point = gx.Sample([0.4, 1.1, 3.0], event=[1, 0, 0]), {"a": 2.3, "b": 0.7}
    beta_exponential = gx.Family.from_cdf(
        lambda x, a, b: jax.scipy.special.betainc(a, b, 1 - jnp.exp(-x)), a=gx.positive, b=gx.positive
    )
    exact = {
        gx.Family.from_cdf("gammainc(a, x^b)"): lambda x, a, b: mp.gammainc(a, 0, x**b, regularized=True),
        beta_exponential: lambda x, a, b: mp.betainc(a, b, 0, -mp.expm1(-x), regularized=True),
    }
    for family, cdf in exact.items():

        def loglik(a, b, cdf=cdf):
            return mp.log(mp.diff(lambda x: cdf(x, a, b), 0.4)) + sum(
                mp.log(1 - cdf(mp.mpf(x), a, b)) for x in (1.1, 3)
            )

        third = gx.loglik_derivatives(family, sample, point).third
        with mp.workdps(25):
            expected = [float(mp.diff(loglik, (2.3, 0.7), orders)) for orders in ((3, 0), (1, 2))]
        np.testing.assert_allclose([third[0, 0, 0], third[0, 1, 1]], expected, rtol=1e-8)


COMPETITORS = {
    "inverse-weibull": ({"beta": 1.7, "scale": 2.0}, stats.invweibull(1.7, scale=2)),
    "log-logistic": ({"beta": 1.7, "scale": 2.0}, stats.fisk(1.7, scale=2)),
    "power-function": ({"k": 1.7, "scale": 2.0}, stats.powerlaw(1.7, scale=2)),
    "rayleigh": ({"sigma": 2.0}, stats.rayleigh(scale=2)),
    "gompertz": ({"a": 0.3, "b": 0.5}, stats.gompertz(0.6, scale=2)),
    "lomax": ({"alpha": 1.7, "scale": 2.0}, stats.lomax(1.7, scale=2)),
    "burr-xii": ({"c": 1.7, "k": 0.6, "scale": 2.0}, stats.burr12(1.7, 0.6, scale=2)),
    "lindley": ({"theta": 1.0}, stats.Mixture([stats.make_distribution(stats.gamma)(a=a) for a in (1, 2)])),
    "chen": ({"beta": 1.0, "lam": 0.6}, stats.gompertz(0.6)),
    "generalized-gamma": ({"alpha": 1.7, "beta": 0.6, "lam": 0.5}, stats.gengamma(1.7, 0.6, scale=2)),
    "kumaraswamy": ({"a": 1.7, "b": 1.0}, stats.beta(1.7, 1)),
}


@pytest.mark.parametrize("name", COMPETITORS)
def test_the_competitors_match_scipy(name):
    (params, reference), law = COMPETITORS[name], BY_NAME[name].definition

    @jax.jit
    @jax.vmap
    def at(q):
        x = law.inverse_logcdf(jnp.log(q), params)
        return x, law.logpdf(x, params), law.logcdf(x, params)

    q = np.array([1e-6, 0.3, 0.999])
    x, logpdf, logcdf = map(np.asarray, at(q))
    np.testing.assert_allclose([reference.cdf(x), np.exp(logcdf)], [q, q], rtol=1e-9)
    np.testing.assert_allclose(logpdf, reference.logpdf(x), rtol=1e-9)


def test_a_function_is_its_graph(bearings):
    x, setting = bearings.times, {"k": 1.0, "weights": np.ones(23)}
    family = gx.Family.from_logsf(lambda t, lam: -((lam * t) ** setting["k"]), lam=gx.positive)
    model = gx.Model(lambda d, lam: jnp.sum(setting["weights"] * (jnp.log(lam) - lam * d)), lam=gx.positive)
    target, prior = lambda lam: setting["k"] * lam, lambda lam: -100 * setting["k"] * lam
    loss = gx.losses.custom(lambda m: setting["k"] * m, [lambda g: g])
    fits = []
    for k in (1.0, 2.0):
        setting["k"], setting["weights"][:12] = k, 2 - k
        z = setting["weights"]
        fits.append(gx.mle(family.with_hints(unimodal=True), x))
        assert fits[-1].params["lam"] == pytest.approx(np.mean(x**k) ** (-1 / k))
        assert gx.loglik(model, x, {"lam": 0.1}) == pytest.approx(z @ (np.log(0.1) - 0.1 * x))
        found = gx.lindley(gx.Exponential, x, prior=prior, check=False).estimate(target, loss).value
        assert found == pytest.approx(k * k * 23 / x.sum() * (1 + 1 / 23 - 100 * k / x.sum()))
    assert fits[0].estimate("survival:50").value == pytest.approx(np.exp(-50 / x.mean()))  # as it was fitted


def test_equal_functions_share_their_compiled_code(bearings):
    def fit_anew():
        family = gx.Family.from_sf(lambda x, lam: jnp.exp(-lam * x), lam=gx.positive).with_hints(
            unimodal=True
        )
        gx.mle(family, bearings).estimate(lambda lam: 1 / lam)
        gx.loglik(gx.Model(lambda d, lam: -lam * d.sum(), lam=gx.positive), bearings, {"lam": 1.0})

    fit_anew()
    before = trace_counts.copy()
    fit_anew()
    assert trace_counts == before


def test_a_family_prints_its_formula_and_pickles():
    lomax = gx.Family.from_cdf("1 - (1 + x/s)^(-a)")
    assert repr(lomax.fix(s=2)) == "F(x; a, s=2) = 1 - (1 + x/s)^(-a)"
    assert GE.name == "log F(x) = alpha*log(1 - exp(-lam*x))"
    assert gx.exponentiate(lomax).name == "exponentiated [F(x) = 1 - (1 + x/s)^(-a)]"
    assert pickle.loads(pickle.dumps(lomax)).definition == find_family("cdf=1-(1+x/s)**(-a)").definition
    given = find_family("survival = (k/t)^a; a=[1, 9); support=(k,inf); name=pareto")
    assert (repr(given), repr(given.space["a"]), given.sf(4, a=2, k=2)) == (
        "pareto(a, k)",
        "[1, 9)",
        pytest.approx(0.25),
    )


def opaque(x):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), float), x)


same = jax.custom_vjp(lambda z: z * 1.0)
same.defvjp(lambda z: (z, None), lambda _, g: (g,))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda x, a: 1 / (1 + x ^ a), r"line \d+ of test_printed.py.*write \*\*"),
        (lambda x, a: jnp.exp(-same(a * x)), r"custom_vjp.*line \d+ of test_printed.py.*use jax.custom_jvp"),
        (lambda x, a: opaque(-a * x), r"line \d+ of test_printed.py.*jax.numpy"),
        (lambda x, a: np.exp(-a * x), r"line \d+ of test_printed.py.*jax.numpy"),
        ("__import__('os').system('true') + a x", "unknown symbol|not expected"),
        ("Exp(-a x)", "unknown symbol 'Exp'. Did you mean 'exp'"),
        ("exp(-ax - a x)", "write a x"),
        ("exp(-a)", "does not use x"),
        ("exp(-b x)", "does not use a"),
    ],
)
def test_what_cannot_be_used_gets_its_line_and_a_remedy(formula, message):
    with pytest.raises(gx.SpecificationError, match=message):
        gx.Family.from_sf(formula, a=gx.positive).sf(1.0, a=1)


@pytest.mark.parametrize("typed", [False, True])
def test_rounding_far_along_a_ridge_is_no_maximum(typed, bearings):
    """At beta = 1e260, terms of that size cancel only if the compiler rounds them alike."""
    base = "(1 - exp(-(lam x)^beta))^alpha"
    ranges = dict(gx.EWG.space.items())
    family = gx.Family.from_cdf(f"{base} / (1 - p (1 - {base}))", **ranges) if typed else gx.EWG
    for unit in (1.0, 1.37, 1.74):
        with pytest.warns(gx.StatusWarning, match="no_finite_maximum"):
            fit = gx.mle(family, bearings.rescaled(unit))
        # The supremum is the maximum of the power-function geometric law.
        assert fit.loglik + 23 * np.log(unit) == pytest.approx(-112.3433, abs=1e-3)
