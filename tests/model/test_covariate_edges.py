"""Levels, terms that learn from the data, offsets, frames of units, and infinite coefficients.

Most right values are the exponential's closed forms: a group's rate is its failures over its total time.
"""

import pickle
import unicodedata
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, optimize, stats

import gexp_jax as gx
from gexp_jax.model.binding import bind
from gexp_jax.model.targets.from_text import as_target

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MEANS = [10.0, 20.0, 40.0]
TIMES = np.repeat(MEANS, 4) * np.tile([0.5, 1, 1, 1.5], 3)
TYPED = gx.Family.from_cdf("(1 - exp(-(lam x)^b))^a")


def staged(labels):
    return pd.DataFrame({"time": TIMES, "stage": pd.Series(labels).repeat(4).reset_index(drop=True)})


def aged(seed, mean, n=30):
    rng = np.random.default_rng(seed)
    age, life = rng.normal(mean, 10, n), rng.weibull(1.5, n)
    return pd.DataFrame({"time": np.minimum(life, 1.3), "status": 1 * (life < 1.3), "age": age})


def rates(formula):
    return gx.regression(gx.Exponential, lam=formula)


def bound(formula, data):
    """A model that has met its data, at no cost in compiling."""
    return rates(formula)._for_data(data)


def design_row(model, target):
    return as_target(target, model).rows[0, :-1].tolist()


def quietly(method, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=gx.StatusWarning):
        return method(*arguments, **options)


@pytest.fixture(scope="module")
def stages():
    return gx.mle(rates("stage"), staged(pd.Categorical([1, 2, 3])))


@pytest.mark.parametrize(
    ("formula", "labels", "value", "text"),
    [
        ("stage", pd.Categorical([1, 2, 3]), 2, "2"),
        ("stage", pd.Categorical([1, 2, 3]), "2", "2.0"),
        ("stage", pd.Categorical([0.5, 1.0, 1.5]), np.int64(1), "1"),
        ("stage", ["1", "2", "3"], 2.0, "2"),
        ("stage", ["01", "02", "03"], 2, "02"),
        ("stage", ["1.1", "1.10", "1.2"], "1.10", "1.10"),
        ("stage", ["FALSE", "TRUE", "unknown"], True, "true"),
        ("stage", ["a", "b, c", "d"], "b, c", "'b, c'"),
        ("stage", ["a", "é", "ü"], unicodedata.normalize("NFD", "é"), " é "),
        ("stage", pd.cut([1, 11, 21], [0, 10, 20, 30]), pd.Interval(10, 20), '"(10, 20]"'),
        ("C(stage)", [1, 2, 3], "2", "2"),
        ("C(stage)", [0.5, 1, 1.5], 1, "1"),
    ],
)
def test_a_given_value_is_read_as_the_fitted_column_was(formula, labels, value, text):
    model = bound(formula, staged(labels))
    assert design_row(model, gx.mean(given={"stage": value})) == [1, 1, 0]
    assert design_row(model, f"mean[stage={text}]") == [1, 1, 0]


def test_a_number_stays_a_number_and_a_date_a_date():
    assert design_row(bound("stage", staged([1, 2, 3])), gx.mean(given={"stage": "2.5"})) == [1, 2.5]
    dated = bound("stage", staged(pd.to_datetime(["1970-01-02", "1970-01-03", "1970-01-09"])))
    assert design_row(dated, gx.mean(given={"stage": pd.Timestamp("1970-01-05")})) == [1, 4]
    with pytest.raises(gx.DataError, match="'old', where the model takes a number"):
        design_row(dated, "mean[stage=old]")


@pytest.mark.parametrize("formula", ["stage", "C(stage)", "I(stage == 2)"])
def test_an_unknown_level_is_refused_with_the_known_ones(formula):
    model = bound(formula, staged(pd.Categorical([1, 2, 3], [1, 2, 3, 4])))
    for target in (gx.mean(given={"stage": 4}), "mean[stage=4]", gx.mean(given={"stage": [1, 4]})):
        with pytest.raises(gx.DataError, match="level 4.*levels are 1, 2, 3\\."):
            as_target(target, model)


def test_a_frame_of_units_gives_a_row_for_each(stages):
    units = pd.DataFrame({"stage": [3, 1, 2], "other": list("xyz")})
    found = stages.estimate(gx.quantile(1 - np.exp(-1), given=units)).to_frame()  # which is the mean
    means, factor = np.array([40, 10, 20]), np.exp(stats.norm.ppf(0.975) / 2)
    np.testing.assert_allclose(found[["value", "lower", "upper"]].T, [means, means / factor, means * factor])
    assert found.stage.tolist() == [3, 1, 2] and set(found.status) == {"ok"}
    assert gx.loglik(stages.model, staged([1, 2, 3]), stages.params) == pytest.approx(stages.loglik)


@pytest.mark.slow
def test_every_method_and_curve_takes_a_frame(stages):
    units, means = {"stage": [3, 1]}, np.array([40, 10])
    curves = stages.estimate(gx.survival([5.0, 9.0], given=units)).to_frame()
    assert curves.stage.tolist() == [3, 3, 1, 1] and curves["at"].tolist() == [5, 9, 5, 9]
    np.testing.assert_allclose(curves.value, np.exp(-np.outer(1 / means, [5, 9])).ravel())
    np.testing.assert_allclose(stages.estimate(gx.mean(given=units)).value, means)
    hazard = gx.hazard(1.0, given=units)
    assert hazard.label == "hazard:1" and stages.estimate(gx.mean(given={"stage": [2]})).value.shape == (1,)
    np.testing.assert_allclose(gx.cox_snell(stages).estimate(hazard).value, 0.75 / means)
    resampled = gx.bootstrap(stages, key=0, replicates=200)
    for row, stage in enumerate(units["stage"]):
        alone = resampled.estimate(gx.hazard(1.0, given={"stage": stage}), interval="bca")
        assert resampled.estimate(hazard, interval="bca").lower[row] == pytest.approx(alone.lower)
    interval = gx.quadrature(stages.model, stages.data).interval(hazard).to_frame()
    np.testing.assert_allclose(interval.upper, stats.gamma.ppf(0.975, 4) / (4 * means), rtol=1e-3)
    assert interval.stage.tolist() == [3, 1]
    np.testing.assert_allclose(stages.estimate(gx.future_failure(1, of=2, given=units)).value, means / 2)
    np.testing.assert_allclose(
        jax.jit(lambda t: stages.estimate(gx.hazard(t, given=units)).value)(2.0), 1 / means
    )


@pytest.mark.parametrize(
    "other",
    [
        "sète",
        "Sète ",
        " Sète",
        "Sète\xa0",
        "<b>Sète</b>&nbsp;",
        "**Sète**",
        unicodedata.normalize("NFD", "Sète"),
    ],
)
def test_levels_that_are_spelled_nearly_alike_are_both_named(other):
    with pytest.warns(UserWarning, match="differ only in") as caught:
        bound("stage", staged(["Sète", other, "Nice"]))
    assert repr("Sète") in str(caught[0].message) and repr(other) in str(caught[0].message)


@pytest.mark.parametrize(("make", "column"), [(gx.groups, "group"), (gx.competing, "cause")])
def test_so_are_the_labels_of_groups_and_causes(make, column):
    data = staged(["wear", "Wear", "shock"]).rename(columns={"stage": column})
    with pytest.warns(UserWarning, match="'Wear' and 'wear'.*read as one"):
        bind(make(wear=gx.Exponential, shock=gx.Exponential), data)


def test_a_label_that_is_both_a_number_and_text_is_refused():
    with pytest.warns(UserWarning), pytest.raises(gx.DataError, match="both as a number and as text"):
        bound("C(stage)", staged([1, "1", "b"]))


def test_a_level_that_holds_two_cells_is_named():
    with pytest.warns(UserWarning, match="run together"):
        bound("stage", staged(["A*", "A\tB", "A"]))


@pytest.mark.slow
def test_the_command_warns_of_them_once(gexp, tmp_path, stages):
    staged(["a", "A", "b"]).to_csv(tmp_path / "d.csv", index=False)
    run = gexp("fit", tmp_path / "d.csv", "--family", "exponential", "--formula", "lam ~ stage", "--json")
    assert "'A' and 'a'" in run.json["warnings"][0] and run.err.count("'A' and 'a'") == 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *((empty, "is empty") for empty in ("", " ", "~", " ~ \n")),
        ("x:offset(z)", "in an interaction"),
        ("I(2*offset(z))", "within a term"),
        ("x - offset(z)", "sign inside"),
        ("I(scale(x)*scale(x))", "twice"),
    ],
)
def test_a_formula_that_cannot_mean_what_it_says_is_refused(formula, message):
    with pytest.raises(gx.SpecificationError, match=message):
        rates(formula)


TERMS = [
    *("center(age)", "scale(age)", "poly(age, 2)", "bs(age, df=4)", "cr(age, df=4)", "0 + cr(age, df=4)"),
    *("arm * cr(age, df=3)", "0 + arm + cr(age, df=3)", "cr(age, df=3) + cr(z, df=3)", "scale(`my age`)"),
    *('C(arm, Treatment("b"))', "C(arm, Sum)", "C(arm, Helmert)", "I(age > 60)", "C(age > 60)", "I(age**2)"),
    *("minimum(age, 60) + maximum(age, 65)", "abs(z) + sin(z) + cos(z) + exp(z)", "z + offset(scale(age))"),
    *("log(age) + sqrt(age)", "log2(age)", "log10(age)", "log1p(age)"),
]


@pytest.mark.parametrize("formula", TERMS)
def test_each_term_of_the_manual_gives_a_sample_the_same_columns_alone_and_in_a_batch(formula):
    frames = [aged(0, 60), aged(1, 63, 41).assign(status=1), aged(2, 57, 35)]
    frames = [
        f.assign(arm=np.resize(["a", "b"], len(f)), z=np.sin(f.age), **{"my age": f.age}) for f in frames
    ]
    together = bind(rates(formula), gx.batch(frames))[0].model
    rows = as_target(gx.mean(given=frames[0].sort_values("age")[14:16].assign(z=0.1)), together)
    for place, frame in enumerate(frames):
        model = bind(rates(formula), frame)[0].model
        own = rows.rows if rows.rows_by_sample is None else rows.rows_by_sample[..., place]
        np.testing.assert_allclose(own, as_target(rows, model).rows, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "formula"), [(gx.Weibull, "bs(age, df=3)"), (TYPED, "scale(age)")])
def test_a_fit_is_the_same_alone_and_in_a_batch(family, formula):
    frames, model = [aged(0, 60, 90), aged(1, 75, 80)], gx.regression(family, lam=formula)
    together, target = gx.mle(model, gx.batch(frames)), gx.hazard(0.5, given={"age": 66})
    for place, frame in enumerate(frames):
        alone = gx.mle(model, frame)
        assert {k: v[place] for k, v in together.params.items()} == pytest.approx(alone.params, rel=1e-6)
        assert together.estimate(target).upper[place] == pytest.approx(alone.estimate(target).upper)


@pytest.mark.slow
def test_so_are_its_posterior_its_resamples_and_its_fit_under_jit():
    frames, model, target = [aged(0, 60), aged(1, 90, 25)], rates("scale(age)"), "hazard:1[age=70]"
    together, alone = (gx.quadrature(model, data, prior="weak") for data in (gx.batch(frames), frames[1]))
    for own in ("lam[scale(age)]", target):
        assert together.estimate(own).value[1] == pytest.approx(alone.estimate(own).value, rel=1e-4)
    fit = gx.mle(model, gx.batch(frames))
    resampled = gx.bootstrap(fit, key=0, replicates=400).estimate("lam[Intercept]")
    np.testing.assert_allclose(resampled.stderr, fit.stderr["lam[Intercept]"], rtol=0.5)
    assert list(fit.data[1].covariates) == ["age"]
    first = frames[0]

    def slope(event):
        return gx.mle(model, gx.Sample(first.time, event=event, covariates=first[["age"]])).params

    assert jax.jit(slope)(1.0 * first.status.to_numpy())["lam[scale(age)]"] == pytest.approx(
        fit.params["lam[scale(age)]"][0]
    )


def test_categories_keep_their_kind_and_order_in_a_batch():
    frames = [staged(pd.Categorical([10, 2, 3], [3, 10, 2])), staged(pd.Categorical([10, 10, 3], [3, 10]))]
    model = pickle.loads(pickle.dumps(bound("stage", gx.batch(frames))))
    assert model.parameters == bound("stage", frames[0]).parameters
    assert model.parameters[1:] == ("lam[stage[T.10]]", "lam[stage[T.2]]")


def test_a_natural_spline_spans_scipys():
    frame = aged(0, 60)
    matrix = bound("cr(age, df=4)", frame)._learned.matrices(gx.read(frame.assign(status=1), quiet=True))[0]
    knots = np.quantile(frame.age, np.linspace(0, 1, 5))
    basis = interpolate.CubicSpline(knots, np.eye(5), bc_type="natural")(frame.age)
    np.testing.assert_allclose(matrix @ np.linalg.lstsq(matrix, basis)[0], basis, atol=1e-10)


@given(st.lists(st.floats(-12, 12), min_size=12, max_size=12))
def test_an_offset_multiplies_each_units_time(logs):
    frame = staged(["a", "b", "c"]).assign(offset=np.array(logs) / 4 + logs[0])
    fit = gx.mle(rates("0 + stage + offset(offset)"), frame)
    totals = (frame.time * np.exp(frame.offset)).groupby(frame.stage).sum()
    assert list(fit.params.values()) == pytest.approx(np.log(4 / totals).tolist(), abs=1e-7)


@pytest.mark.slow
def test_an_offset_agrees_with_survreg_and_goes_wherever_a_term_goes():
    motors, offset = gx.datasets.load("motorettes"), "offset(log(temp))"
    fit = gx.mle(gx.regression(gx.Weibull, lam=f"temp + {offset}"), motors)
    # survreg(Surv(time, status) ~ temp + offset(-log(temp)), imotor)
    found = (fit.loglik, fit.params["lam[temp]"], fit.stderr["lam[temp]"])
    assert found == pytest.approx((-147.180685, 0.0399761632, 0.00318659365), rel=1e-6)
    assert "with" not in repr(fit.model) and len(fit.params) == 3
    beta, intercept, slope = fit.params.values()
    median = np.log(2) ** (1 / beta) / (130 * np.exp(intercept + 130 * slope))
    assert fit.estimate("median[temp=130]").value == pytest.approx(median)
    assert gx.likelihood_ratio_test(gx.regression(gx.Weibull, lam=offset), fit.model, motors).df == 1
    truth = {"lam[Intercept]": -1.0}
    design = gx.Design(
        "exponential", formula=f"lam ~ {offset}", truth=truth, covariates={"temp": [1, 50]}, n=80
    )
    assert gx.mle(rates(offset), design.sample(0, 0)).params == pytest.approx(truth, abs=0.4)


def test_a_group_without_failures_leaves_the_others_their_estimates():
    frame = staged(["a", "b", "c"]).assign(status=np.repeat([1, 1, 0], 4))
    with pytest.warns(gx.StatusWarning, match=r"lam\[stage\[T.c\]\] goes to -inf. Whatever does not depend"):
        fit = gx.mle(rates("stage"), frame)
    means = fit.estimate(gx.quantile(1 - np.exp(-1), given={"stage": list("abc")}))
    assert means.status.tolist() == ["ok", "ok", "no_finite_maximum"] and len(fit.runaway) == 1
    np.testing.assert_allclose([means.value, means.stderr], [[10, 20, np.nan], [5, 10, np.nan]])
    np.testing.assert_allclose(list(fit.stderr.values()), [0.5, 0.5**0.5, np.nan])
    np.testing.assert_allclose(fit.summary().to_frame().estimate, [np.log(0.1), np.log(0.5), np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("family", [gx.Weibull, TYPED])
def test_that_holds_for_the_baseline_group_and_in_a_batch(family):
    whole = aged(0, 60, 600).assign(arm=np.resize(list("abc"), 600))
    spoiled, model = (
        whole.assign(status=whole.status * (whole.arm != "a")),
        gx.regression(family, lam="age + arm"),
    )
    fit, rest = quietly(gx.mle, model, spoiled), gx.mle(model, whole.query("arm != 'a'"))
    batch = gx.mle(model, gx.batch([whole, spoiled]))
    for target in ("lam[age]", "survival:1[age=50,arm=c]", family.parameters[0]):
        found, expected = fit.estimate(target), rest.estimate(target)
        assert (found.value, found.stderr) == pytest.approx((expected.value, expected.stderr), rel=1e-5)
        assert batch.estimate(target).stderr[1] == pytest.approx(expected.stderr, rel=1e-5)
    for target in ("lam[Intercept]", "lam[arm[T.b]]", "survival:1[age=50,arm=a]"):
        assert fit.estimate(target).status == "no_finite_maximum" and np.isnan(fit.estimate(target).value)
    contrast = fit.estimate(lambda **p: p["lam[arm[T.c]]"] - p["lam[arm[T.b]]"])
    assert contrast.stderr == pytest.approx(rest.stderr["lam[arm[T.c]]"], rel=1e-5)
    assert fit.estimate(lambda **p: p["lam[arm[T.c]]"]).status == "no_finite_maximum"


@pytest.mark.slow
def test_a_group_of_which_none_is_cured():
    lives = np.random.default_rng(0).weibull(2, 40)
    arms = ["a", "b"] * 20 + ["a"] * 30
    data = {"time": np.r_[lives, [9.0] * 30], "event": [1] * 40 + [0] * 30, "g": arms}
    fit = quietly(gx.mle, gx.regression(gx.cure(gx.Weibull), cured="g"), data)
    shape = optimize.brentq(
        lambda k: 1 / k + np.log(lives).mean() - np.average(np.log(lives), weights=lives**k), 1, 4
    )
    expected = 0.6 + 0.4 * np.exp(-1 / np.mean(lives**shape))
    assert fit.estimate("survival:1[g=a]").value == pytest.approx(expected)
    assert fit.stderr["cured[Intercept]"] == pytest.approx((1 / 20 + 1 / 30) ** 0.5)
    for target, name in (("median[g=a]", "median"), ("mean[g=a]", "mean"), ("quantile:0.7[g=a]", "quantile")):
        with pytest.warns(gx.StatusWarning, match=f"The {name} is infinite"):
            assert fit.estimate(target).value == np.inf
    assert fit.estimate("mean[g=b]").status == "no_finite_maximum"


@pytest.mark.slow
def test_a_sample_or_a_cause_without_failures_leaves_the_other_its_estimates():
    samples = {"x": TIMES, "y": gx.Sample([5.0, 6], event=[0, 0])}
    fit, alone = quietly(gx.mle, gx.groups(x=gx.Weibull, y=gx.Weibull), samples), gx.mle(gx.Weibull, TIMES)
    assert fit.estimate("median[group=x]").stderr == pytest.approx(alone.estimate("median").stderr)
    assert fit.estimate("stress_strength").status == fit.estimate("y_beta").status == "no_finite_maximum"
    risks = quietly(
        gx.mle, gx.competing(a=gx.Exponential, b=gx.Exponential), {"time": TIMES, "cause": ["a"] * 12}
    )
    assert risks.stderr["a_lam"] == pytest.approx(12**0.5 / TIMES.sum())


@pytest.mark.slow
def test_a_ridge_of_the_family_itself_leaves_no_estimate():
    frame = staged(["a", "b", "c"]).assign(time=np.repeat(MEANS, 4))
    fit = quietly(gx.mle, gx.regression(gx.Weibull, lam="stage"), frame)
    assert not any(estimate.usable for estimate in fit.estimates())


@settings(max_examples=8)
@given(st.lists(st.tuples(st.integers(0, 6), st.integers(1, 3), st.booleans()), min_size=1, max_size=5))
def test_both_curves_are_undefined_just_where_a_risk_set_is_empty(units):
    entry, stay, failed = np.array(units).T
    leaving = entry + stay
    is_empty = any(
        not np.any((entry < t) & (t < leaving)) for t in np.arange(entry.min(), leaving.max()) + 0.5
    )
    sample = gx.Sample(leaving, entry=entry, event=failed)
    for method in (gx.kaplan_meier, gx.turnbull):
        assert (quietly(method, sample).status == "undefined") == is_empty


def test_right_truncation_can_empty_a_risk_set_too():
    with pytest.warns(gx.StatusWarning, match="before time 5"):
        assert gx.turnbull(gx.Sample([1, 2, 5, 6], cutoff=[3, 3, 7, 7])).status == "undefined"


@pytest.mark.parametrize("formula", ["C(age % 3, levels=[0, 2])", "C(2 * age)"])
def test_an_unknown_level_of_a_computed_factor_is_an_error_under_any_warning_filter(formula):
    sample = gx.Sample(np.arange(1.0, 7.0), covariates={"age": [2, 3] * 3})
    model = gx.regression(gx.Exponential, lam=formula)._for_data(sample)
    with warnings.catch_warnings(action="ignore"), pytest.raises(gx.DataError, match="was not among"):
        as_target(gx.mean(given={"age": 4}), model)
