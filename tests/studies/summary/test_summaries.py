"""The streaming summaries, against NumPy and SciPy on the whole sample."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gexp_jax as gx
from gexp_jax.studies.design.design import SHOWN
from gexp_jax.studies.design.estimators import Estimator
from gexp_jax.studies.summary import tally as tallying
from gexp_jax.studies.summary.measures import summarise
from gexp_jax.studies.summary.scoring import Scoring
from gexp_jax.studies.summary.streaming import Moments

A, B = Estimator("mle", None, "a", None), Estimator("bayes", "flat", "a", "linex:2")
LOSSES = {"a": {"linex:2": gx.losses.linex(2)}}


def columns_of(first, second=None, status=None):
    ok = np.zeros(len(first), np.int8)
    return {
        "replicate": np.arange(len(first)),
        f"{A.column}|value": first,
        f"{A.column}|status": ok,
        f"{A.column}|stderr": first / 5,
        f"{A.column}|lower": first / 1.5,
        f"{A.column}|upper": first * 1.5,
        f"{B.column}|value": first if second is None else second,
        f"{B.column}|status": ok if status is None else status,
    }


def table_of(columns, truth=1.0, block=None, keep=()):
    scoring, total, count = Scoring([A, B], LOSSES, keep), {}, len(columns["replicate"])
    for start in range(0, count, block or count):
        part = {name: values[start : start + (block or count)] for name, values in columns.items()}
        total = tallying.accumulate(total, tallying.tally(scoring, part, {"a": truth}))
    return summarise(scoring, total, {}, {"a": truth})


@given(st.integers(0, 100), st.lists(st.integers(0, 200), max_size=5), st.sampled_from([0, 1e6]))
def test_merged_moments_are_those_of_the_whole(seed, cuts, offset):
    values = np.random.default_rng(seed).exponential(size=200) + offset
    total = Moments()
    for part in np.split(values, sorted(cuts)):
        total = total.merged(Moments.of(part, higher=True))
    expected = [200, values.mean(), *(200 * stats.moment(values, k) for k in (2, 3, 4))]
    np.testing.assert_allclose(total, expected, rtol=1e-8)


@pytest.mark.parametrize("block", [None, 7])
def test_every_measure_matches_its_definition(block):
    rng = np.random.default_rng(1)
    x = rng.lognormal(0.7, 0.3, 500)
    y, status = 0.9 * x + 0.1, np.where(np.arange(500) % 50 == 0, 4, 0).astype(np.int8)
    (mle, bayes), (pair,) = table_of(columns_of(x, y, status), 2.0, block)
    linex, ok = lambda d: np.exp(2 * (d - 2)) - 2 * (d - 2) - 1, status == 0
    expected = {
        "mean": x.mean(),
        "mean_mcse": stats.sem(x),
        "relative_mean": x.mean() / 2,
        "bias": x.mean() - 2,
        "empirical_se": x.std(ddof=1),
        "model_se": np.sqrt(np.mean((x / 5) ** 2)),
        "mse": np.mean((x - 2) ** 2),
        "mse_mcse": stats.sem((x - 2) ** 2),
        "rmse": np.sqrt(np.mean((x - 2) ** 2)),
        "relative_rmse": np.sqrt(np.mean((x / 2 - 1) ** 2)),
        "coverage": np.mean((x > 2 / 1.5) & (x < 3)),
        "length": np.mean(x * 1.5 - x / 1.5),
        "median": np.median(x),
        "median_bias": np.median(x) - 2,
        "median_abs_error": np.median(abs(x - 2)),
        "robust_se": stats.median_abs_deviation(x, scale="normal"),
    }
    assert {key: mle[key] for key in expected} == pytest.approx(expected, rel=1e-12)
    assert mle["risks"]["linex:2"] == pytest.approx(linex(x).mean())
    assert (bayes["used"], bayes["failed"], bayes["statuses"]) == (490, 10, {"ok": 490, "undefined": 10})
    assert bayes["risk"] == pytest.approx(linex(y[ok]).mean())
    assert (pair["method"], pair["baseline_method"], pair["used"]) == ("bayes", "mle", 490)
    assert pair["mean_difference_mcse"] == pytest.approx(stats.sem((y - x)[ok]))
    assert pair["mse_difference"] == pytest.approx(np.mean(((y - 2) ** 2 - (x - 2) ** 2)[ok]))
    assert pair["risk_difference"] == pytest.approx(np.mean((linex(y) - linex(x))[ok]))


def test_monte_carlo_errors_match_the_spread_over_repeated_studies():
    rng = np.random.default_rng(2)
    rows = [table_of(columns_of(rng.lognormal(0.1, 0.3, 1000)))[0][0] for _ in range(400)]
    for name in set(SHOWN) - {"risk"}:
        claimed = np.mean([row[f"{name}_mcse"] for row in rows])
        assert claimed == pytest.approx(np.std([row[name] for row in rows]), rel=0.15), name


def test_kept_failures_enter_the_summaries_and_are_still_counted():
    values, status = np.array([1.0, -3.0, np.nan, 5.0]), np.array([0, 4, 4, 3], np.int8)
    row = table_of(columns_of(np.ones(4), values, status), keep=["undefined"])[0][1]
    assert (row["mean"], row["used"], row["kept"], row["failed"]) == (-1, 2, 1, 2)
    assert row["statuses"] == {"ok": 1, "not_converged": 1, "undefined": 2}


def test_a_cell_where_everything_failed_has_counts_and_no_numbers():
    row = table_of(columns_of(np.ones(5), status=np.full(5, 2, np.int8)))[0][1]
    assert (row["used"], row["failed"], row["flags"]) == (0, 5, [])
    assert all(np.isnan(row[name]) for name in SHOWN)


@pytest.mark.parametrize("count", [10, 50, 1000, 20_000])
def test_a_normal_estimator_is_not_flagged(count):
    assert not table_of(columns_of(np.random.default_rng(3).normal(10, 1, count)))[0][0]["flags"]


@pytest.mark.parametrize("extreme", [1e3, 1e200])
@pytest.mark.parametrize("position", [3, 900])
def test_one_extreme_replicate_is_flagged_wherever_it_lies(monkeypatch, extreme, position):
    monkeypatch.setattr(tallying, "HEAD", 256)
    values = np.random.default_rng(4).normal(10, 1, 1000)
    values[position] = extreme
    row = table_of(columns_of(values), block=100)[0][0]
    assert row["flags"] == ["outlier_dominated"]
    assert row["median"] == np.median(values[:256])


def test_no_values_are_held_beyond_the_head():
    columns = {**columns_of(np.ones(10)), "replicate": tallying.HEAD + np.arange(10)}
    assert not tallying.tally(Scoring([A], LOSSES, ()), columns, {"a": 1.0})[A].head
