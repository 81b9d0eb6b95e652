"""A family that is no distribution is refused or warned of, and one that is, is not."""

import json
import re
import warnings
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import gexp_jax as gx
from gexp_jax.families.catalogue import BY_NAME
from gexp_jax.families.checking import on_first_use

F = gx.Family
PRINTED = json.loads(Path(__file__).with_name("printed_families.json").read_text())
WEIBULL = F.from_sf("exp(-(l x)^b)")


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (F.from_logcdf("1 - exp(-(x/s)^b)"), "this looks like F, not log F"),
        (F.from_logsf("(x/s)^b"), "cumulative hazard, not log S"),
        (F.from_cdf("exp(-(x/s)^b)"), "this looks like the survival function"),
        (F.from_cumulative_hazard("-l x"), "this looks like log S"),
        (F.from_pdf("l/2 * exp(-l x)"), "the density integrates to 0.5"),
        (
            F.from_pdf("exp(-(log(x) - m)^2/(2 s^2))/(s sqrt(2 pi))", m=gx.real),
            "integrates to .* 1/x missing",
        ),
        (F.from_logpdf("l exp(-l x)"), "looks like f, not log f"),
        (WEIBULL.with_functions(log_hazard="log(b l) + b log(l x)"), "log_hazard disagrees with the sf"),
        (WEIBULL.with_hints(quantile="(-log(q))^(1/b)/l"), "quantile disagrees"),
        (WEIBULL.with_hints(rate="b"), "b does not enter only as rate"),
        (gx.Weibull.with_hints(exponent="beta"), "beta does not give F = G"),
        (gx.exponentiate(F.from_cdf("exp(-l x)")), "falls"),
    ],
)
def test_a_slip_is_refused_and_named(family, message, bearings):
    with pytest.raises(gx.SpecificationError, match=message):
        gx.mle(family, bearings)


def test_what_shows_only_at_the_estimate(bearings):
    with pytest.warns(gx.StatusWarning, match=r"11% of .* lies below 0; is a '- 1'"):
        assert "below 0" in gx.compare([F.from_logsf("-a/b*exp(b x)")], bearings)[0].message
    with pytest.raises(gx.SpecificationError, match="no distribution for these data"):
        gx.mle(F.from_cdf("2 (1 - exp(-l x))").with_hints(unimodal=True), bearings)
    with pytest.warns(gx.StatusWarning, match="rises only to 0.5, whatever its parameters"):
        F.from_cdf("(1 - exp(-l x))/2").cdf(1.0, l=1)
    with pytest.warns(gx.StatusWarning, match="only some values of its parameters"):
        F.from_cdf("1 - exp(-(a - 1) x)").cdf(1.0, a=2)


def test_a_cure_model_and_a_bounded_law_with_no_declared_support_still_fit():
    cure = F.from_sf("p + (1 - p) exp(-x)", p=gx.interval(0, 1)).with_hints(unimodal=True)
    fit = gx.mle(cure, gx.Sample([0.3, 1.0, 2.0, 50.0], event=[1, 1, 1, 0]))
    assert fit.params["p"] == pytest.approx(0.25) and cure.quantile(0.9, p=0.25) == np.inf
    x = np.array([0.2, 0.7, 0.9])
    for family in (F.from_logcdf("a log(x)"), F.from_pdf("a x^(a - 1)")):
        assert gx.mle(family.with_hints(unimodal=True), x).params["a"] == pytest.approx(-3 / np.log(x).sum())
    assert np.isnan(F.from_logcdf("a log(x)").cdf(2.0, a=2))


@pytest.mark.slow
def test_a_law_on_the_real_line_fits_and_refuses_what_it_would_get_wrong():
    x = gx.datasets.load("indomethacin").times
    normal = F.from_cdf("Phi((x - m)/s)", m=gx.real).with_hints(unimodal=True)
    with pytest.warns(gx.StatusWarning, match="17% of .* lies below 0"):
        fit = gx.mle(normal, x)
    assert fit.params == pytest.approx({"m": x.mean(), "s": x.std()})
    with pytest.warns(gx.StatusWarning, match="lies below 0"):
        found = normal.quantile([0.1, 0.9], **fit.params)
    assert np.isnan(found[0]) and found[1] == pytest.approx(stats.norm.ppf(0.9, x.mean(), x.std()))
    with pytest.warns(gx.StatusWarning):
        assert np.isnan(gx.properties.mean(normal, fit.params))
    with pytest.raises(gx.SpecificationError, match="cannot be drawn.*37% of it lies below 0"):
        gx.Design({"cdf": "exp(-exp(-(x - m)/s))", "ranges": {"m": "real"}}, truth={"m": 0, "s": 1}, n=20)
    assert abs(np.mean(normal.sample(0, 2000, m=10, s=1)) - 10) < 0.1


@pytest.mark.slow
def test_the_tail_between_distant_modes_is_right_or_flagged():
    def logpdf(x, p):
        z = jnp.log(x)
        modes = jnp.logaddexp(jnp.log(p) - z**2 / 0.02, jnp.log(1 - p) - (z - 7) ** 2 / 0.02)
        return modes - jnp.log(x * 0.1 * jnp.sqrt(2 * jnp.pi))

    family, t = (
        F.from_logpdf(logpdf, p=gx.interval(0, 1)),
        np.array([0.8, 1.5, 2.0, 30.0, 500.0, 800.0, 2000.0]),
    )
    expected = 0.4 * stats.norm.sf(np.log(t), 0, 0.1) + 0.6 * stats.norm.sf(np.log(t), 7, 0.1)
    np.testing.assert_allclose(family.sf(t, p=0.4), expected, rtol=1e-8)
    for time, right in zip(t, expected):
        found = np.exp(gx.loglik(family, gx.Sample([time], event=[0]), {"p": 0.4}))
        assert np.isnan(found) or found == pytest.approx(right, rel=1e-7)


@pytest.mark.parametrize("stop", [np.inf, 100.0])
@pytest.mark.slow
def test_expected_information_across_a_jump(stop):
    def logsf(x, a, b):
        return jnp.where(x < 60, -a * x, -a * 60 - b * (x - 60))

    family, scheme = (
        F.from_logsf(logsf, a=gx.positive, b=gx.positive),
        gx.schemes.type1(stop) if stop < np.inf else None,
    )
    for a in (0.005, 0.02):
        late = np.exp(-60 * a) * -np.expm1(-0.03 * (stop - 60))
        found = np.diag(gx.expected_information(family, {"a": a, "b": 0.03}, scheme=scheme))
        np.testing.assert_allclose(found, [-np.expm1(-60 * a) / a**2, late / 0.03**2], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_NAME)
def test_the_built_in_families_pass_the_check_that_they_skip(name):
    def unsealed(item):
        is_definition = hasattr(item, "arguments")
        return (
            replace(item, key=None, arguments=tuple(map(unsealed, item.arguments))) if is_definition else item
        )

    definition = unsealed(BY_NAME[name].definition)
    assert definition.parts.stated and on_first_use(definition, {}, lambda: name) == []


DENSITIES = [
    ("b*l*(l*x)^(b - 1)*exp(-(l*x)^b)", {"b": 1.8, "l": 0.6}),
    ("t^2/(1 + t)*(1 + x)*exp(-t*x)", {"t": 0.7}),
    ("a*l*exp(-l*x)*(1 - exp(-l*x))^(a - 1)", {"a": 2.5, "l": 0.8}),
]
EDITS = [
    (" - ", " + "),
    (" + ", " - "),
    ("(-", "("),
    ("1 - ", ""),
    (" - 1", ""),
    ("1 + ", ""),
    ("*", "/"),
    ("/", "*"),
    ("1", "2"),
    ("exp", ""),
]


def slips():
    """150 single edits, each with a sample from the right family."""
    sources = [("cdf", e["cdf"], e["cases"][0]["mle"], e["cases"][0]["time"]) for e in PRINTED]
    sources += [("pdf", text, params, PRINTED[0]["cases"][0]["time"]) for text, params in DENSITIES]
    found = [
        (role, text[: place.start()] + new + text[place.end() :], params, times)
        for role, text, params, times in sources
        for old, new in EDITS
        for place in re.finditer(re.escape(old), text)
    ]
    return [found[i] for i in np.random.default_rng(0).permutation(len(found))[:150]]


def is_distribution(role, text, params):
    """By plain evaluation in extended precision."""
    x = np.exp(np.linspace(-200, 200, 40_001).astype(np.longdouble))
    with np.errstate(all="ignore"):
        values = eval(text.replace("^", "**"), {"exp": np.exp, "x": x, **params}) + 0 * x
        if role == "pdf":
            return (
                np.all(~(values < 0))
                and abs(integrate.simpson(np.nan_to_num(values * x), dx=0.01) - 1) < 1e-4
            )
    values = values[np.isfinite(values)]
    return (
        len(values) > 100
        and abs(values[0]) < 1e-3
        and abs(values[-1] - 1) < 1e-2
        and np.all(np.diff(values) > -1e-9)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("role", "text", "params", "times"), slips(), ids=lambda v: v if isinstance(v, str) else ""
)
def test_seeded_slips(role, text, params, times):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gx.StatusWarning)
        try:
            fit = gx.mle(getattr(F, f"from_{role}")(text), times)
        except gx.SpecificationError:
            assert not is_distribution(role, text, params)
            return
    doubts = [w for w in caught if w.category is gx.StatusWarning and not str(w.message).startswith("mle of")]
    if all(
        is_distribution(role, text, dict.fromkeys(params, value)) for value in (0.3, 0.7, 1.3, 3.0)
    ) and is_distribution(role, text, params):
        assert not doubts
    elif not (doubts or fit.status != "ok"):
        assert is_distribution(role, text, fit.params)
