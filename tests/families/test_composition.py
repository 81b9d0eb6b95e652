"""Generators typed as text."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from zoo_laws import BASES, GENERATORS, Member

import gexp_jax as gx
from gexp_jax.families.catalogue import BY_NAME
from gexp_jax.families.lookup import find_family
from gexp_jax.families.printed_form import printed_cdf
from gexp_jax.formulas.symbolic.density_formula import density_formula
from gexp_jax.language.evaluation import Evaluator
from gexp_jax.language.host_arithmetic import FLOATS

KUMARASWAMY = "1 - (1 - G^a)^b"
TIMES = np.array([1e-3, 0.4, 1.3, 4.0])
VALUES = {"a": 1.7, "b": 0.6, "c": 1.3, "lam": 0.8, "t": 0.4, "p": 0.3, "s": -0.7}


def evaluated(tree, x, values):
    return Evaluator(FLOATS, {"x": np.asarray(x), **{k: np.float64(v) for k, v in values.items()}})(tree)


def kumaraswamy_logpdf(base, a, b):
    log_g = base.logcdf(TIMES)
    return np.log(a * b) + base.logpdf(TIMES) + (a - 1) * log_g + (b - 1) * np.log(-np.expm1(a * log_g))


def test_the_base_keeps_its_names_and_what_is_fixed():
    family = gx.Family.from_cdf(KUMARASWAMY, G=gx.Weibull.fix(lam=0.5))
    assert family.parameters == ("a", "b", "beta") and family.fixed == {"lam": 0.5}
    expected = kumaraswamy_logpdf(stats.weibull_min(1.5, scale=2), 2, 3)
    assert family.logpdf(TIMES, a=2, b=3, beta=1.5) == pytest.approx(expected, rel=1e-10)


@given(st.sampled_from(list(GENERATORS)), st.sampled_from(list(BASES)), st.floats(0.2, 1.5))
def test_the_cdf_and_its_printed_density_agree_with_mpmath(generator, base, x):
    family = gx.Family.from_cdf(GENERATORS[generator].text, G=BASES[base].text)
    values = {name: VALUES[name] for name in family.parameters}
    log_pdf, log_cdf, _ = Member(GENERATORS[generator], BASES[base]).logs(
        x, {k: mp.mpf(v) for k, v in values.items()}
    )
    cdf = printed_cdf(family.definition)
    assert evaluated(cdf, x, values) == pytest.approx(float(mp.exp(log_cdf)), rel=1e-7)
    density = density_formula(cdf, list(values))
    assert evaluated(density, x, values) == pytest.approx(float(mp.exp(log_pdf)), rel=1e-7)


def test_every_way_to_nest_gives_one_family():
    inner = gx.Family.from_cdf(KUMARASWAMY, G=gx.Weibull)
    ways = [
        gx.Family.from_cdf("G^c", G=inner),
        gx.Family.from_cdf("G(x)^c", G="1 - (1 - H^a)^b", H="weibull"),
        find_family("cdf=G^c; G=1 - (1 - H^a)^b; H=weibull"),
        find_family(f"cdf=G^c; G=(cdf={KUMARASWAMY}; G=weibull)"),
        find_family({"cdf": "G^c", "G": {"cdf": KUMARASWAMY, "G": "weibull"}}),
    ]
    assert len({family.definition for family in ways}) == 1
    assert ways[0].parameters == ("c", "a", "b", "beta", "lam")


def test_ranges_and_the_support_come_from_the_base_unless_they_are_given():
    family = find_family("cdf=(1 + t) G - t G^2; t=[-1,1]; G=power-function; k=(0,5)")
    assert str(family.definition.support) == "(0, scale)"
    assert [family.space[name].ends for name in ("t", "k")] == [(-1, 1), (0, 5)]
    assert gx.Family.from_cdf("G^a", G=gx.Lognormal).space["mu"] == gx.real
    assert find_family("cdf=1 - exp(-L x); L=(0,5)").space["L"].ends == (0, 5)


@pytest.mark.parametrize(
    ("formula", "bases", "message"),
    [
        ("G^beta", {"G": gx.Weibull}, "beta is a parameter of both the generator and the base G"),
        ("G^a", {"G": "1 - exp(-a x)"}, "a is a parameter of both"),
        ("G H", {"G": gx.Weibull, "H": gx.GE}, "lam is a parameter of both the base G and the base H"),
        ("G H", {"G": gx.Weibull, "H": gx.Kumaraswamy}, "different supports"),
        ("1 - exp(-a x)", {"G": gx.Weibull}, "does not use the base G"),
        ("G^a", {"G": "weibul"}, "Did you mean 'weibull'"),
        ("G^a", {"G": "G^b"}, "defined by itself"),
        ("G^a", {"G": gx.Weibull, "z": gx.real}, "z has a range, but"),
        ("G^a", {"G": gx.competing(one=gx.Weibull, two=gx.Exponential)}, "holds several laws"),
        (lambda x, a: x**a, {"G": gx.Weibull}, "typed as text"),
    ],
)
def test_a_mistake_is_named(formula, bases, message):
    with pytest.raises(gx.SpecificationError, match=message):
        gx.Family.from_cdf(formula, **bases)


@pytest.mark.parametrize(
    ("generator", "levels", "message"),
    [("(G + G G + G G G)/3", 9, "the limit is 3,000"), ("G^2", 400, "nest more than 10 levels")],
)
def test_nesting_has_limits(generator, levels, message):
    spec = "weibull"
    for _ in range(levels):
        spec = {"cdf": generator, "G": spec}
    with pytest.raises(gx.SpecificationError, match=message):
        find_family(spec)


@pytest.mark.slow
def test_the_printed_cdf_of_every_built_in_and_generator_is_its_own():
    generated = [
        gx.geometric(gx.Weibull, of="maximum"),
        gx.cure(gx.GE),
        gx.shifted(gx.exponentiate(gx.Lomax, parameter="a")),
    ]
    # Prentice's CDF takes another form for each sign of Q, so only its density is printed.
    assert printed_cdf(gx.PrenticeGamma.definition) is None
    for family in (*(law for law in BY_NAME.values() if law.name != "prentice-gamma"), *generated):
        values = {name: 0.95 - 0.2 * j for j, name in enumerate(family.parameters)}
        assert evaluated(printed_cdf(family.definition), 0.6, values) == pytest.approx(
            family.cdf(0.6, **values)
        )


@pytest.mark.slow
def test_bases_that_are_code_or_densities():
    as_code = gx.Family.from_cdf(lambda x, c, k: 1 - (1 + x**c) ** -k, c=gx.positive, k=gx.positive)
    found = gx.Family.from_cdf(KUMARASWAMY, G=as_code).logpdf(TIMES, a=2, b=3, c=1.5, k=2)
    assert found == pytest.approx(kumaraswamy_logpdf(stats.burr12(1.5, 2), 2, 3), rel=1e-9)
    found = gx.Family.from_cdf(KUMARASWAMY, G="pdf=l^2 x exp(-l x)").logpdf(TIMES, a=2, b=3, l=1)
    assert found == pytest.approx(kumaraswamy_logpdf(stats.gamma(2), 2, 3), rel=1e-7)
    found = gx.Family.from_pdf("a g G^(a - 1)", G=gx.Weibull).cdf(TIMES, a=2, beta=1.5, lam=1)
    assert found == pytest.approx(stats.exponweib(2, 1.5).cdf(TIMES), rel=1e-7)


@pytest.mark.slow
def test_in_a_command_and_in_a_study_file(gexp, tmp_path):
    run = gexp("fit", "ball-bearings", "--family", "cdf=G^a; G=exponential", "--json")
    assert run.json["loglik"] == pytest.approx(-112.97622094)
    text = (
        'family = { cdf = "G^a", G = "exponential" }\ntruth = { a = 2, lam = 1 }\nn = 50\nreplicates = 20\n'
    )
    (tmp_path / "study.toml").write_text(text + 'search = "nearest"')
    assert [row["used"] for row in gexp("study", tmp_path / "study.toml", "--json").json["rows"]] == [20, 20]


def test_a_built_in_family_that_is_printed_by_its_density_can_be_a_base():
    assert gx.Family.from_cdf("G^a", G=gx.PrenticeGamma).parameters == ("a", "mu", "sigma", "Q")
