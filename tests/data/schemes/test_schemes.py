import jax
import numpy as np
import pytest
from scipy import stats

import gexp_jax as gx

N, REPLICATES = 12, 4000
REMOVED = [2, 0, 0, 3, 0, 1]
SCHEMES = {
    "complete": gx.schemes.complete(),
    "type1": gx.schemes.type1(0.9),
    "type2": gx.schemes.type2(7),
    "progressive": gx.schemes.progressive(REMOVED),
    "hybrid1": gx.schemes.hybrid1(7, 0.9),
    "hybrid2": gx.schemes.hybrid2(7, 0.9),
    "random": gx.schemes.random(lam=0.5),
    "grouped": gx.schemes.grouped([0, 0.3, 1, 2, np.inf]),
}


def run_by_hand(kind, rng):
    """One life test on unit exponentials, unit by unit, built through the scheme's `observe`."""
    scheme, x = SCHEMES[kind], rng.exponential(size=N)
    if kind == "complete":
        return scheme.observe(x)
    if kind == "grouped":
        return scheme.observe(np.histogram(x, [0, 0.3, 1, 2, np.inf])[0])
    if kind == "random":
        limits = rng.exponential(2, N)
        return scheme.observe(np.minimum(x, limits), event=x <= limits)
    if kind == "progressive":
        failures = []
        for removed in REMOVED:
            failures.append(x.min())
            x = rng.permutation(x[x > x.min()])[removed:]
        return scheme.observe(failures)
    seventh = np.sort(x)[6]
    stop = {"type1": 0.9, "type2": seventh, "hybrid1": min(seventh, 0.9), "hybrid2": max(seventh, 0.9)}[kind]
    return scheme.observe(x[x <= stop], n=N)


def time_on_test(sample):
    return sum(
        (rows.time * rows.weights).sum(-1) for rows in jax.tree.map(np.asarray, dict(sample.rows)).values()
    )


@pytest.mark.parametrize("kind", SCHEMES)
def test_simulation_matches_a_test_run_by_hand(kind):
    scheme, rng = SCHEMES[kind], np.random.default_rng(1)
    batch = scheme.simulate(gx.Exponential, {"lam": 1.0}, n=N, key=1, replicates=REPLICATES)
    by_hand = [run_by_hand(kind, rng) for _ in range(600)]
    assert np.all(batch.data.n == N) and {sample.n for sample in by_hand} == {N}
    assert stats.ttest_ind(time_on_test(batch.data), [time_on_test(s) for s in by_hand]).pvalue > 0.001
    failures = batch.data.failures + np.zeros(REPLICATES)
    assert failures.mean() == pytest.approx(
        np.mean([s.failures for s in by_hand]), abs=4 * failures.std() / 600**0.5
    )
    if kind != "grouped":  # for the unit exponential, the information is the expected number of failures
        information = gx.expected_information(gx.Exponential, {"lam": 1.0}, n=N, scheme=scheme)[0, 0]
        assert information == pytest.approx(failures.mean(), abs=1e-9 + 4 * failures.std() / REPLICATES**0.5)


def test_simulation_runs_under_jit_and_a_replicate_does_not_depend_on_their_number():
    def simulate(lam, count):
        return SCHEMES["type2"].simulate(gx.Exponential, {"lam": lam}, n=N, key=1, replicates=count)

    np.testing.assert_allclose(
        jax.jit(simulate, static_argnums=1)(2.0, 3)[2].times, simulate(1.0, REPLICATES)[2].times / 2
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gx.schemes.type2(0), "r = 0"),
        (lambda: gx.schemes.type2(2.5), "whole number"),
        (lambda: gx.schemes.type1(-1), "positive"),
        (lambda: gx.schemes.grouped([2, 1]), "increasing"),
        (lambda: SCHEMES["type2"].simulate(gx.GE, {"alpha": 1, "lam": 1}, n=5, key=0), "at most n"),
        (lambda: SCHEMES["progressive"].simulate(gx.GE, {"alpha": 1, "lam": 1}, n=5, key=0), "add up to 12"),
        (lambda: SCHEMES["type2"].observe([1, 2], n=9), "its 7 failure times"),
        (lambda: SCHEMES["type1"].observe([0.5, 2], n=9), r"time\[1\] is 2: this test stopped at 0.9"),
        (lambda: SCHEMES["progressive"].observe([1, 3, 2, 4, 5, 6]), "increasing order"),
        (lambda: SCHEMES["grouped"].observe([1, 2]), "2 entries for 4"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(gx.GexpError, match=message):
        call()
