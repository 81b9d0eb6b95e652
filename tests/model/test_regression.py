"""Regression, and what is built on it. The motorettes' values are those of R's survreg."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import gexp_jax as gx

MOTORS, ARRHENIUS = gx.datasets.load("motorettes"), "I(1000/(temp + 273.15))"


@pytest.fixture(scope="module")
def motors():
    return gx.mle(gx.regression(gx.Weibull, lam=ARRHENIUS), MOTORS)


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    age, arm = rng.normal(60, 8, 120), np.resize(["a", "b", "c"], 120)
    life = rng.weibull(np.where(arm == "b", 2.5, 1.5)) * np.exp(-0.03 * (age - 60) + 0.5 * (arm == "c"))
    return pd.DataFrame({"time": np.minimum(life, 1.6), "status": 1 * (life < 1.6), "age": age, "arm": arm})


def test_the_motorettes(motors):
    beta, intercept, slope = motors.params.values()
    assert (intercept, slope, 1 / beta, motors.loglik) == pytest.approx(
        (13.353003, -9.723879, 0.3254443, -146.2542961), rel=2e-7
    )
    assert list(motors.stderr.values())[2] == pytest.approx(0.696246, rel=1e-6)
    median = motors.estimate("median[temp=130]")
    assert (median.value, median.stderr) == pytest.approx((42086.05, 10056.8), rel=1e-5)
    assert gx.mle(gx.regression(gx.Lognormal, mu=ARRHENIUS), MOTORS).loglik == pytest.approx(
        -148.5373062, abs=1e-7
    )
    assert motors.summary().to_frame()["z"][2] == pytest.approx(-9.723879 / 0.696246, rel=1e-5)
    assert motors.covariance == pytest.approx(np.linalg.inv(motors.information), rel=1e-6)


@pytest.mark.parametrize(
    "formulas", [{"lam": "age + C(arm)"}, {"lam": "age * arm", "beta": "arm"}], ids=["5", "9"]
)
def test_factors_and_interactions_agree_with_scipy(trial, formulas):
    from formulaic import model_matrix

    fit = gx.mle(gx.regression(gx.Weibull, **formulas), trial)
    shape, rate = (np.asarray(model_matrix(formulas.get(name, "1"), trial)) for name in ("beta", "lam"))

    def loglik(theta):
        beta = np.exp(shape @ theta[: shape.shape[1]]) if "beta" in formulas else theta[0]
        law = stats.weibull_min(beta, scale=np.exp(-rate @ theta[shape.shape[1] :]))
        return np.where(trial.status, law.logpdf(trial.time), law.logsf(trial.time)).sum()

    theta, root = np.array([*fit.params.values()]), np.linalg.cholesky(fit.covariance)
    assert fit.status == "ok" and fit.loglik == pytest.approx(loglik(theta))
    for step in 1e-3 * root.T:  # the score is zero, and the curvature is that of the covariance
        up, down = loglik(theta + step), loglik(theta - step)
        assert abs(up - down) < 1e-8 and (2 * fit.loglik - up - down) * 1e6 == pytest.approx(1, rel=1e-4)


def test_many_rows_and_coefficients_give_the_lognormals_least_squares():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(3000, 10)) * np.arange(1, 11)  # several chunks, of which the last is partly padding
    logs = z.sum(1) / 20 + rng.normal(size=3000)
    frame = pd.DataFrame({"time": np.exp(logs), **{f"z{j}": z[:, j] for j in range(10)}})
    before, model = frame.copy(), gx.regression(gx.Lognormal, mu=" + ".join(frame.columns[1:]))
    fit = gx.mle(model.fix(**{"mu[z9]": 0.05}), frame)
    design = np.column_stack([np.ones(3000), z[:, :9]])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, logs - 0.05 * z[:, 9])
    assert list(fit.params.values()) == pytest.approx([*coefficients, (squares / 3000) ** 0.5], rel=1e-9)
    expected = np.linalg.inv(design.T @ design) * squares / 3000
    np.testing.assert_allclose(fit.covariance[:10, :10], expected, rtol=1e-7)
    np.testing.assert_allclose(np.linalg.inv(fit.information)[:10, :10], expected, rtol=1e-7)
    pd.testing.assert_frame_equal(frame, before)


def test_a_fit_keeps_its_own_copy_of_the_columns():
    table = {"time": np.array([1.0, 2, 3, 5]), "z": np.array([0.5, 1, 0.2, 2])}
    fit = gx.mle(gx.regression(gx.Exponential, lam="z"), table)
    table["time"][:], table["z"][:] = 9, 9
    assert list(fit.data.times) == [1, 2, 3, 5] and list(fit.data.covariates["z"]) == [0.5, 1, 0.2, 2]


def test_nothing_depends_on_a_covariates_unit_or_origin(trial):
    model = gx.regression(gx.Weibull, lam="age + C(arm)")
    usual, stamped = gx.mle(model, trial), gx.mle(model, trial.assign(age=1.7e9 + 1e3 * trial.age))
    assert stamped.loglik == pytest.approx(usual.loglik, abs=1e-7)
    assert 1e3 * stamped.stderr["lam[age]"] == pytest.approx(usual.stderr["lam[age]"], rel=1e-7)


def test_every_kind_of_observation_keeps_its_own_covariates():
    lower, upper, entry, z = np.array(
        [[1, 0, 2, 0.5, 3], [1, 2, np.inf, 1.5, 3], [0.5, 0, 1, 0, 0], [0, 1, 2, 3, 4.0]]
    )
    law = stats.expon(scale=np.exp(0.2 - 0.1 * z))
    terms = np.where(lower == upper, law.pdf(lower), law.cdf(upper) - law.cdf(lower)) / law.sf(entry)
    sample = gx.Sample(lower=lower, upper=upper, entry=entry, covariates={"z": z})
    found = gx.loglik(gx.regression(gx.Exponential, lam="z"), sample, {"lam[Intercept]": -0.2, "lam[z]": 0.1})
    assert found == pytest.approx(np.log(terms).sum())


def test_faults_in_the_covariates_are_named(trial, motors):
    def fit(formula, data):
        return gx.mle(gx.regression(gx.Weibull, lam=formula), data)

    with pytest.raises(gx.DataError, match="row 7, age is missing"):
        fit("age", trial.assign(age=trial.age.where(trial.index != 7)))
    with pytest.raises(gx.DataError, match=r"lam\[months\] is collinear with lam\[age\]"):
        fit("age + months", trial.assign(months=12 * trial.age))
    with pytest.raises(gx.DataError, match="no covariate 'agee'"):
        fit("agee", trial)
    with pytest.raises(gx.SpecificationError, match="may not use"):
        fit("I(len(age))", trial)
    with pytest.warns(gx.StatusWarning, match="arm = c has no failures"):
        assert (
            fit("age + C(arm)", trial.assign(status=trial.status * (trial.arm != "c"))).status
            == "no_finite_maximum"
        )
    usual = fit("age + C(arm)", trial)
    for given, message in [
        ({"age": 60, "arm": "z"}, "level 'z'"),
        ({"age": 60}, "lacks the covariate 'arm'"),
        (None, "depends on the covariates"),
    ]:
        with pytest.raises(gx.GexpError, match=message):
            usual.estimate(gx.survival(1.0, given=given))


SLOW = pytest.mark.slow
METHODS = {
    "mle": gx.mle,
    "spacings": gx.spacings,
    "quadrature": gx.quadrature,
    "lindley": gx.lindley,
    "distance": gx.minimum_distance,
    "tierney_kadane": gx.tierney_kadane,
    "cox_snell": lambda *given: gx.cox_snell(gx.mle(*given)),
    "bootstrap": lambda *given: gx.bootstrap(gx.mle(*given), key=0, kind="parametric"),
    **{
        method.__name__: lambda *given, method=method: method(*given, key=0)
        for method in (gx.importance, gx.metropolis, gx.gibbs, gx.nuts)
    },
}


@pytest.mark.parametrize(
    "name", [name if j < 4 else pytest.param(name, marks=SLOW) for j, name in enumerate(METHODS)]
)
def test_with_an_intercept_only_every_method_gives_the_plain_fit(name, bearings):
    plain, same = (
        METHODS[name](model, bearings).estimate("survival:50")
        for model in (gx.GE, gx.regression(gx.GE, lam="1"))
    )
    # The expansion of Tierney and Kadane depends a little on the coordinates.
    allowed = (
        5 * np.hypot(plain.error, same.error) if plain.error else 2e-3 if name == "tierney_kadane" else 0
    )
    assert same.value == pytest.approx(plain.value, abs=allowed + 1e-7)


def test_the_profile_of_a_coefficient_falls_by_the_chi_square(motors):
    name = motors.model.parameters[2]
    found = gx.profile(motors, name)
    assert found.interval.lower < motors.params[name] < found.interval.upper and np.all(
        np.diff(found.values) > 0
    )
    held = gx.mle(motors.model.fix(**{name: found.interval.lower}), MOTORS)
    assert 2 * (motors.loglik - held.loglik) == pytest.approx(3.841459, abs=1e-5)


@pytest.mark.slow
def test_priors_address_coefficients_and_the_posterior_is_exact():
    data = {"time": [1.0, 2.0, 0.5, 3.0, 4.0, 2.5, 6.0], "arm": list("aaabbbb")}
    model = gx.regression(gx.Exponential, lam="0 + arm")
    flat = gx.quadrature(model, data, prior="lam[*]=flat").estimate(gx.hazard(1.0, given={"arm": "b"}))
    assert flat.value == pytest.approx(4 / 15.5, rel=1e-6)

    def weight(b):
        return np.exp(4 * b - 15.5 * np.exp(b) - b**2 / 2)

    mean = (
        integrate.quad(lambda b: b * weight(b), -9, 5, epsabs=0)[0]
        / integrate.quad(weight, -9, 5, epsabs=0)[0]
    )
    for prior in ("lam[arm[b]]=normal(mean=0,sd=1); lam[arm[a]]=flat", "lam[*]=normal(mean=0,sd=1)"):
        assert gx.quadrature(model, data, prior=prior).estimate("lam[arm[b]]").value == pytest.approx(
            mean, rel=1e-6
        )


def test_nested_models_are_tested_and_others_refused(trial):
    small, large, other = (
        gx.mle(gx.regression(gx.Weibull, lam=f), trial) for f in ("age", "age + C(arm)", "C(arm) + I(age**2)")
    )
    test = gx.likelihood_ratio_test(small, large)
    assert test.df == 2 and test.p_value == pytest.approx(stats.chi2.sf(2 * (large.loglik - small.loglik), 2))
    with pytest.raises(gx.SpecificationError, match="special case"):
        gx.likelihood_ratio_test(small, other)
    assert gx.compare([small, large, gx.Weibull]).best.k == 5


def test_residuals_curves_and_the_bootstrap_follow_the_groups(motors):
    table = gx.residuals(motors).table()
    assert table["lower"] @ table["count"] == pytest.approx(17)  # the score of the intercept is zero
    labels = gx.plots.survival(motors).get_legend_handles_labels()[1]
    assert labels == ["temp = 150", "temp = 170", "temp = 190", "temp = 220", "Kaplan-Meier"]
    for resample in gx.bootstrap(motors, key=0, replicates=20).fits.data:
        assert resample.to_frame().groupby("temp")["count"].sum().tolist() == [10] * 4


def test_turnbulls_estimate_is_the_maximum():
    sample = gx.Sample([1, 2, 2, 3, 5, 6.0], event=[1, 0, 1, 1, 0, 1], entry=[0, 0, 0, 1.5, 0.5, 2.5])
    assert gx.turnbull(sample)([1, 2, 4, 6]) == pytest.approx(gx.kaplan_meier(sample)([1, 2, 4, 6]), abs=1e-7)
    rng = np.random.default_rng(1)
    seen = np.sort(rng.uniform(0, 2, 300))
    failed = rng.exponential(size=300) < seen
    curve = gx.turnbull(gx.Sample(lower=np.where(failed, 0, seen), upper=np.where(failed, seen, np.inf)))
    assert 1 - curve(seen) == pytest.approx(optimize.isotonic_regression(1.0 * failed).x, abs=1e-5)


@pytest.mark.slow
def test_stress_against_strength():
    data = {"x": gx.datasets.load("achcar-25"), "y": gx.datasets.load("achcar-50")}
    fit = gx.mle(gx.groups(x=gx.GE, y=gx.GE, shared="lam"), data)
    found = (*fit.params.values(), fit.estimate("stress_strength").value)
    assert found == pytest.approx((1.2671707, 1.1159928, 2.8634694, 0.5317179), rel=2e-7)
    mixed = gx.mle(gx.groups(x=gx.Weibull, y=gx.Exponential), data)
    beta, lam, rate = mixed.params.values()
    expected = stats.weibull_min(beta, scale=1 / lam).expect(lambda x: 1 - np.exp(-rate * x))
    assert mixed.estimate(gx.stress_strength("y", "x")).value == pytest.approx(1 - expected, rel=1e-7)


def test_competing_risks_equal_the_fits_of_one_cause_at_a_time():
    lives = np.random.default_rng(0).weibull([3, 1, 2], (80, 3)) * [1, 2, 1.5]
    time, cause = lives.min(1), np.array(["wear", "shock", "censored"])[lives.argmin(1)]
    fit = gx.mle(
        gx.competing(wear=gx.Weibull, shock=gx.Exponential), pd.DataFrame({"time": time, "cause": cause})
    )
    wear, shock = (
        gx.mle(family, gx.Sample(time, event=cause == name))
        for name, family in [("wear", gx.Weibull), ("shock", gx.Exponential)]
    )
    assert [*fit.params.values(), fit.loglik] == pytest.approx(
        [*wear.params.values(), shock.params["lam"], wear.loglik + shock.loglik]
    )
    parts = [
        fit.estimate(target).value
        for target in (
            "cumulative_incidence:1[cause=wear]",
            gx.cumulative_incidence(1.0, "shock"),
            "survival:1",
        )
    ]
    assert sum(parts) == pytest.approx(1)
    unknown = gx.Sample([1, 2, 3, 4.0], covariates={"cause": ["a", "a", "b", None]})
    rates = gx.mle(gx.competing(a=gx.Exponential, b=gx.Exponential), unknown).params
    assert tuple(rates.values()) == pytest.approx((0.4 * 2 / 3, 0.4 / 3))


def test_step_stress_joint_censoring_and_cure_match_the_exponentials_closed_forms():
    x = np.array([0.4, 0.9, 1.2, 1.3, 1.7, 2.0])
    fit = gx.mle(gx.step_stress(gx.Exponential, at=[1.0]), gx.schemes.type2(6).observe(x, n=8))
    assert (fit.params["lam"], fit.params["lam"] * fit.params["accel"]) == pytest.approx((2 / 7.3, 4 / 4.2))
    model, plan = (
        gx.groups(a=gx.Exponential, b=gx.Exponential),
        gx.schemes.plan(removed=[2, 0, 3] * 4 + [0] * 8),
    )
    sample = gx.simulate(model, {"a_lam": 1, "b_lam": 2}, {"group": ["a", "b"] * 20}, scheme=plan, key=0)
    groups = sample.to_frame().groupby("group")
    rates = np.array([(g.upper < np.inf).sum() / (g.lower @ g["count"]) for _, g in groups])
    assert sample.failures == 20 and list(gx.mle(model, sample).params.values()) == pytest.approx(
        rates.tolist()
    )
    cured = gx.mle(gx.cure(gx.Exponential), gx.Sample([*x, 1e3], event=[1] * 6 + [0], count=[1] * 6 + [4]))
    assert tuple(cured.params.values()) == pytest.approx((1 / x.mean(), 0.4))


@pytest.mark.slow
def test_a_study_draws_its_covariates_and_a_replicate_can_be_drawn_again():
    truth = {"lam[Intercept]": 0, "lam[arm[T.b]]": 1, "lam[z]": 0.5}
    covariates = {"z": "normal(0, 1)", "arm": ["a", "b"]}
    design = gx.Design(
        "exponential",
        formula="lam ~ arm + z",
        truth=truth,
        covariates=covariates,
        n=60,
        scheme="type2(45)",
        replicates=400,
        targets=["median[z=0,arm=b]"],
    )
    result = gx.study(design)
    assert [row["coverage"] for row in result.rows] == pytest.approx([0.95] * 4, abs=0.04)
    assert result.rows[3]["true_value"] == pytest.approx(np.log(2) / np.e)
    again = gx.mle(gx.regression(gx.Exponential, lam="arm + z"), design.sample(0, 7))
    assert result.estimates(0).query("replicate == 7").value[:3].tolist() == pytest.approx(
        [*again.params.values()]
    )


@pytest.mark.parametrize(
    "name",
    [
        "template",
        *(
            pytest.param(n, marks=SLOW)
            for n in (
                "stress_strength",
                "constant_stress",
                "step_stress",
                "competing_risks",
                "cure",
                "modern_paper",
            )
        ),
    ],
)
def test_the_bundled_studies_run_by_name_and_their_intervals_cover(name, gexp):
    with warnings.catch_warnings(action="ignore"):
        rows = gexp("study", name, "--replicates", 256, "--json").json["rows"]
    covered = [row["coverage"] for row in rows if row["intervals"] > 200]
    assert covered and min(covered) > 0.87


def test_the_command_line_fits_formulas(gexp, tmp_path, trial):
    trial.to_csv(path := tmp_path / "trial.csv", index=False)
    flags = ["--family", "weibull", "--formula", "lam ~ age + C(arm)", "--target", "survival:1[age=60,arm=b]"]
    run, fit = (
        gexp("fit", path, *flags, "--json"),
        gx.mle(gx.regression(gx.Weibull, lam="age + C(arm)"), trial),
    )
    assert run.json["loglik"] == pytest.approx(fit.loglik) and not run.json["warnings"]
    assert run.json["estimates"][-1]["value"] == pytest.approx(
        fit.estimate(gx.survival(1, given={"age": 60, "arm": "b"})).value
    )
    assert max(map(len, gexp("fit", path, *flags).out.splitlines())) <= 80


def test_a_test_that_could_never_end_is_refused():
    model, truth = gx.cure(gx.Exponential), {"lam": 1, "cured": 0.5}
    with pytest.raises(gx.SpecificationError, match="never end"):
        gx.schemes.type2(18).simulate(model, truth, n=20, key=0)
    with pytest.raises(gx.SpecificationError, match="never end"):
        gx.Design(model, truth=truth, n=20)


def test_the_cox_snell_correction_of_log_rates_by_group(trial):
    fit = gx.mle(gx.regression(gx.Exponential, lam="0 + arm"), trial.assign(status=1))
    assert list(gx.cox_snell(fit).bias.values()) == pytest.approx([1 / (2 * 40)] * 3)


def test_right_truncated_times_need_turnbulls_estimate():
    sample = gx.Sample([1, 2, 1.5, 3], cutoff=[2.5, 2.5, 4, 4])
    with pytest.raises(gx.DataError, match="turnbull"):
        gx.kaplan_meier(sample)
    # Going back in time, 1 of 2 fail at 3, then 1 of 3 at 2, and then 1 of 2 at 1.5.
    assert 1 - gx.turnbull(sample)([1, 1.5, 2]) == pytest.approx([1 / 6, 1 / 3, 1 / 2], abs=1e-6)
