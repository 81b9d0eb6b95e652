"""Studies in one process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gexp_jax as gx
from gexp_jax import progress
from gexp_jax.report.study_tables import study_table

# The exponential's estimators have closed forms, and it compiles quickly.
SMALL = {"family": "exponential", "truth": {"lam": 2.0}, "n": 10, "replicates": 100, "seed": 3, "check": 0}


def study(**changes):
    return gx.study(**{**SMALL, **changes})


def row_of(result, **keys):
    (row,) = [row for row in result.rows if all(row[key] == value for key, value in keys.items())]
    return row


def total_time(sample):
    table = sample.table()
    return {"lam": sample.failures / np.sum(table["lower"] * table["count"])}


def test_the_stored_estimates_are_those_of_the_regenerated_samples(tmp_path):
    result = study(methods=["mle", "lindley", "cox_snell"], prior=["reciprocal", "flat"], out=tmp_path)
    totals = np.array([np.asarray(result.sample(0, index)).sum() for index in range(100)])
    values = result.estimates(0).fillna({"prior": ""}).groupby(["method", "prior"])["value"].apply(np.array)
    # Lindley's formula is exact for a gamma posterior's mean here.
    for key, shape in {
        ("mle", ""): 10,
        ("lindley", "reciprocal"): 10,
        ("lindley", "flat"): 11,
        ("cox_snell", ""): 9,
    }.items():
        np.testing.assert_allclose(values[key], shape / totals, rtol=1e-9)
    assert stats.kstest(totals, stats.gamma(10, scale=1 / 2).cdf).pvalue > 0.01
    assert row_of(result, method="mle")["mean"] == pytest.approx(np.mean(10 / totals), rel=1e-9)
    frame = result.differences_frame().query("method == baseline_method == 'lindley' and prior == 'flat'")
    assert frame["mean_difference"].item() == pytest.approx(np.mean(1 / totals))
    assert result.to_frame().loc[0, ["truth.lam", "scheme", "statuses.ok"]].tolist() == [2.0, "complete", 100]
    assert "<table" in result._repr_html_()


def test_a_cell_does_not_depend_on_blocks_workers_or_other_cells():
    alone = study(workers=1).to_frame()
    crowded = study(n=[4, 10, 16], truth={"lam": [1, 2]}, block=32, workers=3).to_frame()
    same = crowded[(crowded["n"] == 10) & (crowded["truth.lam"] == 2)]

    def numbers(frame):
        return frame.drop(columns="cell").select_dtypes("number").to_numpy(float)

    np.testing.assert_allclose(numbers(same), numbers(alone), rtol=1e-9)
    assert study(seed=4).rows[0]["mean"] != alone["mean"][0]


def test_padded_censored_cells_agree_with_their_own_samples():
    result = study(n=None, scheme={"kind": "type2", "n": [8, 12], "r": [8, 5]}, replicates=20)
    for cell, row in enumerate(result.rows):
        expected = np.mean([total_time(result.sample(cell, index))["lam"] for index in range(20)])
        assert row["mean"] == pytest.approx(expected, rel=1e-9)
    assert result.sample(1, 0).describe() == "12 units: 5 failures, 7 right-censored"


def test_failures_are_counted_and_never_redrawn():
    result = study(n=3, scheme={"kind": "type1", "time": 0.1})
    empty = sum(result.sample(0, index).failures == 0 for index in range(100))
    assert 40 < empty < 70
    assert (result.rows[0]["failed"], result.rows[0]["statuses"]) == (
        empty,
        {"ok": 100 - empty, "no_finite_maximum": empty},
    )


def test_true_values_drawn_from_a_prior(tmp_path):
    result = study(truth={"lam": "uniform(lower=1,upper=3)"}, replicates=1000, out=tmp_path)
    row, truths = result.rows[0], result.estimates(0)["true_value"]
    assert stats.kstest(truths, stats.uniform(1, 2).cdf).pvalue > 0.01
    assert result.design.truth(0, 777) == {"lam": pytest.approx(truths[777], rel=1e-12)}
    assert abs(row["relative_mean"] - 10 / 9) < 3 * row["relative_mean_mcse"]


def test_credible_intervals_are_those_of_a_single_fit(tmp_path):
    result = study(methods="lindley", intervals=True, level=0.9, out=tmp_path)
    stored, row = result.estimates(0), result.rows[0]
    single = gx.lindley(gx.Exponential, result.sample(0, 7), check=False).interval("lam", 0.9)
    np.testing.assert_allclose(
        stored.loc[7, ["lower", "upper"]].tolist(), [single.lower, single.upper], rtol=1e-9
    )
    assert row["coverage"] == pytest.approx(np.mean((stored["lower"] < 2) & (stored["upper"] > 2)))


@pytest.mark.slow
def test_true_values_from_the_prior_give_the_bayes_risk_and_nominal_coverage():
    prior = "gamma(shape=3,rate=2)"
    result = study(truth="prior", prior=prior, methods="quadrature", intervals=True, replicates=2000)
    row = result.rows[0]
    # The mean posterior variance, E[lam²] / (shape + n + 1).
    risk = 3 * 4 / 2**2 / 14
    assert (row["truth_prior"], row["true_value"], row["failed"]) == (prior, None, 0)
    for name, expected in {"risk": risk, "bias": 0, "coverage": 0.95, "model_se": risk**0.5}.items():
        assert abs(row[name] - expected) < 3 * row[f"{name}_mcse"], name
    assert result.design.truth(0, 0) != result.design.truth(0, 1)


@pytest.mark.slow
def test_a_sampler_sees_the_same_replicates_whatever_the_blocks():
    settings = {"methods": ["mle", {"name": "importance", "draws": 2000}], "replicates": 24}
    result = study(**settings)
    pair = result.differences[0]
    assert (
        abs(pair["mean_difference"]) < 0.01
        and pair["mean_difference_mcse"] < result.rows[0]["mean_mcse"] / 10
    )
    assert study(**settings, block=17, n=[20, 10]).rows[3]["mean"] == pytest.approx(
        result.rows[1]["mean"], rel=1e-9
    )


def test_an_estimate_that_does_not_exist_is_flagged():
    # The posterior is gamma with a rate near 5, so E[exp(50 lam)] is infinite. Lindley gives a number.
    result = study(methods=["mle", "lindley"], losses=["squared", "linex:-50"], check=4)
    found = [(row["checked"], row["nonexistent"], "does_not_exist" in row["flags"]) for row in result.rows]
    assert found == [(0, 0, False), (4, 0, False), (4, 4, True)]
    assert "‡ The estimate does not exist (an infinite expectation) on up to 4 of the 4" in study_table(
        result
    )


def test_another_generating_family_gives_true_values_only_where_they_mean_the_same():
    settings = {
        "generator": "weibull",
        "truth": {"beta": 2, "lam": 2},
        "targets": ["survival:0.5", lambda lam: 1 / lam],
    }
    result = study(**settings)
    assert [row["true_value"] for row in result.rows] == [None, pytest.approx(np.exp(-1)), None]
    assert np.isnan(result.rows[0]["bias"]) and result.rows[0]["empirical_se"] > 0
    assert result.rows[2]["mean"] == pytest.approx(
        special.gamma(1.5) / 2, abs=3 * result.rows[2]["mean_mcse"]
    )
    assert [row["true_value"] for row in study(**settings, shared="lam").rows][::2] == [2, 0.5]


def test_own_estimators_of_one_sample_and_of_a_batch():
    def vectorised(family, batch):
        return {"lam": 1 / batch.data.rows["exact"].time.mean(1)}

    def choosy(sample, limit):
        return None if np.max(sample) > limit else {"lam": -1.0 if np.min(sample) < 0.01 else 1.0}

    methods = ["mle", total_time, vectorised, {"name": choosy, "limit": 2}]
    result = study(methods=methods, targets="survival:1")
    for target in ("lam", "survival:1"):
        means = [row["mean"] for row in result.rows if row["target"] == target]
        np.testing.assert_allclose(means[1:3], means[0], rtol=1e-9)
    samples = np.array([np.asarray(result.sample(0, index)) for index in range(100)])
    failed = np.sum((samples.max(1) > 2) | (samples.min(1) < 0.01))
    assert [row["failed"] for row in result.rows if row["method"] == "choosy"] == [failed, failed]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda sample: 1 / 0, "On replicate 0 it raised ZeroDivisionError"),
        (lambda sample: 1.0, "return a dict"),
        (lambda sample: {"lamb": 1.0}, "Did you mean 'lam'"),
        (lambda sample: {"lam": "high"}, "lam"),
        (lambda family, batch: {"lam": 1.0}, "one number for each"),
    ],
)
def test_a_faulty_estimator_is_named(function, message):
    with pytest.raises(gx.GexpError, match=f"methods: custom: .*{message}"):
        study(methods=function)


def test_a_model_with_its_own_generator_and_settings():
    def line(data, slope):
        return -jnp.sum((data["y"] - slope * data["x"]) ** 2) / 2

    def generate(key, n, slope, noise):
        x = jnp.linspace(0, 1, n)
        return {"x": x, "y": slope * x + noise * jax.random.normal(key, (n,))}

    result = study(
        family=gx.Model(line, slope=gx.real), generator=generate, truth={"slope": 2, "noise": [1, 3]}
    )
    unit = np.sum(np.linspace(0, 1, 10) ** 2) ** -0.5
    for row in result.rows:
        assert row["model_se"] == pytest.approx(unit)
        assert abs(row["empirical_se"] - unit * row["truth"]["noise"]) < 3 * row["empirical_se_mcse"]
    assert result.sample(1, 5)["y"].shape == (10,)


def test_progress_gives_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_EVERY", 0)
    study(replicates=384, block=128, progress=True)
    assert capsys.readouterr().err.splitlines()[-1] == "study: 384 of 384 replicates, 0:00:00 left"
    study()
    assert not capsys.readouterr().err
