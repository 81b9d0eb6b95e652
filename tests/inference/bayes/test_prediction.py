"""Prediction and balanced losses for the exponential, whose posterior is a gamma."""

import math
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import gexp_jax as gx

SAMPLE = gx.schemes.type2(6).observe([0.3, 0.5, 1.1, 1.4, 2.0, 2.2], n=10)
PRIOR, SHAPE, RATE, MLE = gx.priors.gamma(shape=2, rate=1), 8, 17.3, 6 / 16.3


def outlives(t, s, m):
    """The chance that fewer than s of m new units fail within t."""
    terms = [(j, k) for j in range(s) for k in range(j + 1)]
    return sum(
        math.comb(m, j) * math.comb(j, k) * (-1) ** k * (1 + (m - j + k) * t / RATE) ** -SHAPE
        for j, k in terms
    )


@pytest.mark.parametrize(
    ("target", "s", "m", "start"),
    [
        ("future_failure:1/1", 1, 1, 0),
        (gx.future_failure(3, of=8), 3, 8, 0),
        ("next_failure:1", 1, 4, 2.2),
        (gx.next_failure(4), 4, 4, 2.2),
    ],
    ids=str,
)
def test_prediction_matches_its_closed_form(target, s, m, start):
    posterior = gx.quadrature(gx.Exponential, SAMPLE, prior=PRIOR)
    mean = start + RATE / (SHAPE - 1) * sum(1 / (m - j) for j in range(s))
    ends = [start + optimize.brentq(lambda t, q=q: outlives(t, s, m) - q, 0, 1e3) for q in (0.975, 0.025)]
    interval = posterior.interval(target)
    assert posterior.estimate(target).value == pytest.approx(mean, rel=1e-6)
    assert (interval.lower, interval.upper) == pytest.approx(ends, rel=1e-6)


@pytest.mark.slow
def test_prediction_by_draws_by_the_shortest_interval_and_from_a_fit():
    target, exact = gx.next_failure(1), gx.quadrature(gx.Exponential, SAMPLE, prior=PRIOR)
    sampled = gx.importance(gx.Exponential, SAMPLE, prior=PRIOR, key=0).interval(target)
    assert sampled.upper == pytest.approx(exact.interval(target).upper, abs=4 * sampled.error)
    shortest = exact.interval(target, kind="hpd")
    assert (shortest.lower, outlives(shortest.upper - 2.2, 1, 4)) == pytest.approx((2.2, 0.05), rel=1e-4)
    plugged = gx.mle(gx.Exponential, SAMPLE).estimate(target)
    assert plugged.value == pytest.approx(2.2 + 1 / (4 * MLE)) and np.isnan(plugged.lower)
    with pytest.raises(gx.DataError, match="fewer than 5 units"):
        exact.estimate(gx.next_failure(5))


def test_a_predictive_mean_that_is_infinite_is_not_given():
    with pytest.warns(gx.StatusWarning):
        assert not gx.quadrature(gx.Exponential, [2.0]).estimate(gx.future_failure()).usable


@pytest.mark.slow
def test_prediction_intervals_cover_in_a_study():
    settings = {"methods": "quadrature", "targets": ["next_failure:2"], "intervals": True, "replicates": 512}
    result = gx.study("exponential", truth={"lam": 1}, n=10, scheme="type2(6)", **settings)
    assert result.rows[1]["coverage"] == pytest.approx(0.95, abs=0.03) and abs(result.rows[1]["bias"]) < 0.15


@pytest.mark.parametrize("weight", [0.0, 0.3, 0.8])
def test_a_balanced_loss_minimises_its_own_expectation(weight):
    posterior = gx.quadrature(gx.Exponential, SAMPLE, prior=PRIOR)
    g = stats.gamma(SHAPE, scale=1 / RATE).ppf((np.arange(200_000) + 0.5) / 200_000)
    for loss in (
        gx.losses.squared(),
        gx.losses.linex(2),
        gx.losses.entropy(1),
        gx.losses.precautionary(),
        gx.losses.pinball(0.9),
    ):

        def risk(d, loss=loss):
            return weight * loss.penalty(np.float64(d), MLE) + (1 - weight) * loss.penalty(d, g).mean()

        best = optimize.minimize_scalar(risk, bounds=(0.1, 1), options={"xatol": 1e-9}).x
        found = posterior.estimate("lam", f"balanced:{weight}:{loss.label}")
        assert (
            found.value == pytest.approx(best, rel=1e-4)
            and found.loss == gx.losses.balanced(loss, weight).label
        )


def test_a_balanced_loss_in_a_batch_goes_towards_each_samples_own_mle():
    x = np.random.default_rng(0).exponential(size=(5, 12))
    found = gx.quadrature(gx.Exponential, gx.batch(x), prior=PRIOR).estimate(
        "lam", gx.losses.balanced("squared", 0.25)
    )
    assert found.value == pytest.approx(0.25 / x.mean(1) + 0.75 * 14 / (1 + x.sum(1)))


def test_arviz_gets_the_samplers_statistics_and_each_units_log_likelihood():
    arviz = pytest.importorskip("arviz")
    posterior = gx.nuts(gx.Exponential, SAMPLE, prior=PRIOR, key=0, draws=500)
    data = posterior.to_arviz()
    assert {"lp", "diverging", "energy", "tree_depth"} <= set(data.sample_stats.data_vars)
    pointwise, lam = data.log_likelihood["time"].values, posterior.draws["lam"]
    assert pointwise.shape == (4, 500, 10) and pointwise.sum(-1) == pytest.approx(
        6 * np.log(lam) - 16.3 * lam
    )

    def without(t, failed):
        return failed * np.log((SHAPE - 1) / RATE) + (SHAPE - failed) * np.log(1 - t / RATE)

    exact = without(SAMPLE.times, 1).sum() + 4 * without(2.2, 0)
    name = "elpd_loo" if arviz.__version__.startswith("0.") else "elpd"
    assert getattr(arviz.loo(data), name) == pytest.approx(exact, abs=0.2)


def test_numpyros_objects_pickle_and_are_labelled():
    from numpyro import distributions

    law = pickle.loads(pickle.dumps(gx.numpyro_distribution(gx.GE, alpha=2.0, lam=1.0)))
    assert law.log_prob(1.0) == pytest.approx(stats.exponweib.logpdf(1, 2, 1))
    posterior = gx.quadrature(gx.Exponential, SAMPLE, prior={"lam": distributions.LogNormal(0.5, 2.0)})
    assert "lam=lognormal(loc=0.5,scale=2)" in repr(posterior)
