"""Plans and the other designs, against a plain simulation and closed forms."""

import math
import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import gexp_jax as gx

TRUTH = {"beta": 1.5, "lam": 1.0}


def unit_by_unit(rng, n, stop, removed, adapt_after, group):
    """The number of failures, the duration, the total time on test, and the first failure."""
    lives, failures, total = list(rng.weibull(1.5, (n, group)).min(1)), [], 0.0

    def named():
        return {f"X{i + 1}": time for i, time in enumerate([*failures, *[math.inf] * n][:n])}

    rank = max(map(int, re.findall(r"X(\d+)", stop + " X0")))
    spare = n - rank
    while lives and min(lives) <= eval(stop, named()):
        time = lives.pop(int(np.argmin(lives)))
        failures.append(time)
        if isinstance(removed, str):
            count = rng.binomial(spare, 0.3) if len(failures) < rank else 0
        else:
            count = removed[len(failures) - 1] if len(failures) < len(removed) else 0
        count = min(count, len(lives)) * (time <= (adapt_after or math.inf))
        spare -= count
        for _ in range(count):
            lives.pop(rng.integers(len(lives)))
        total += group * (1 + count) * time
    end = eval(stop, named()) if lives else failures[-1]
    return len(failures), end, total + group * len(lives) * end, min([*failures, end])


def random_plan(rng):
    m = int(rng.integers(3, 8))

    def rank():
        return f"X{rng.integers(1, m + 1)}"

    def time():
        return f"{rng.uniform(0.2, 1.2):.2f}"

    stop = rng.choice(
        [
            f"X{m}",
            time(),
            f"min({rank()}, {time()})",
            f"max({rank()}, {time()})",
            f"max({rank()}, min(X{m}, {time()}))",
            f"min(max({rank()}, {time()}), max(X{m}, {time()}))",
        ]
    )
    removed = "binomial(0.3)" if "X" in stop and rng.random() < 0.2 else rng.integers(0, 3, m).tolist()
    adapt_after = float(time()) if rng.random() < 0.4 else None
    return (
        (12 if isinstance(removed, str) else m + sum(removed)),
        str(stop),
        removed,
        adapt_after,
        int(rng.choice([1, 1, 3])),
    )


@pytest.mark.parametrize(
    "seeds", [range(6), pytest.param(range(6, 200), marks=pytest.mark.slow)], ids=["6", "194"]
)
def test_the_simulator_agrees_in_law_with_a_test_run_unit_by_unit(seeds):
    for seed in seeds:
        n, *settings = random_plan(rng := np.random.default_rng(seed))
        batch = gx.schemes.plan(*settings).simulate(gx.Weibull, TRUTH, n=n, key=seed, replicates=4000)
        exact, right = jax.tree.map(np.asarray, list(batch.data.rows.values()))
        times, counts = np.hstack([exact.time, right.time]), np.hstack([exact.count, right.count])
        ours = (
            exact.count.sum(1),
            (times * (counts > 0)).max(1),
            (times * counts).sum(1),
            np.where(counts > 0, times, np.inf).min(1),
        )
        plain = np.array([unit_by_unit(rng, n, *settings) for _ in range(1000)]).T
        assert np.all(counts.sum(1) == n * settings[-1])
        for a, b in zip(ours, plain):
            assert stats.ks_2samp(a.round(9), b.round(9), method="asymp").pvalue > 1e-5, (n, settings)
        if not isinstance(settings[1], str):
            for sample in batch[:20]:
                again = gx.schemes.plan(*settings).observe(sample.times)
                assert sorted(zip(*again.table().values())) == sorted(zip(*sample.table().values()))
        if seed % 40 == 39:
            jax.clear_caches()


def test_a_plan_refuses_times_that_it_could_not_have_produced():
    plan = gx.schemes.plan("min(X3, 2.0)", removed=[1, 0, 2])
    for times, message in [
        ([1, 2.5], "stopped at 2"),
        ([0.1, 0.2, 0.3, 0.4], "stopped at 0.3"),
        ([1, 0.5], "increasing"),
    ]:
        with pytest.raises(gx.DataError, match=message):
            plan.observe(times)
    with pytest.raises(gx.SpecificationError, match="not understood"):
        gx.schemes.plan("X1 + 2")


def test_the_exponentials_information_is_its_expected_failures():
    plan = gx.schemes.plan("max(X3, min(X8, 0.4))", removed=[2, 0, 1, 0, 3, 0, 0, 2], group=2)
    found = gx.expected_test(gx.Exponential, {"lam": 0.5}, n=16, scheme=plan, replicates=20_000)
    batch = plan.simulate(gx.Exponential, {"lam": 0.5}, n=16, key=1, replicates=20_000)
    assert found.information[0, 0] == pytest.approx(found.failures / 0.25, rel=1e-8)
    assert found.failures == pytest.approx(np.mean(batch.data.failures), abs=0.05)
    adaptive = gx.schemes.plan(removed=[2, 0, 1, 3], adapt_after=0.3)
    with pytest.warns(gx.AccuracyWarning, match="simulated"):
        assert gx.expected_information(gx.Exponential, {"lam": 0.5}, scheme=adaptive)[0, 0] == pytest.approx(
            16
        )


def test_plans_that_differ_in_numbers_share_their_compiled_code():
    one, other = gx.schemes.plan("min(X4, 1.0)", [1, 0, 2, 0]), gx.schemes.plan("min(X4, 2.5)", [0, 3, 1, 2])

    def shapes(plan):
        return jax.tree.flatten(jax.tree.map(np.shape, plan._simulator(plan.n)))

    assert shapes(one) == shapes(other)


def test_the_ge_from_records():
    values = [1, 1.6, 2.9, 3.3, 5.2]
    for side, order, expected in [("upper", 1, (3.1150158, 1.207746)), ("lower", -1, (4.8589987, 0.4421667))]:
        fit = gx.mle(gx.GE, gx.schemes.records(side).observe(values[::order]))
        assert tuple(fit.params.values()) == pytest.approx(expected, rel=1e-6)
        with pytest.raises(gx.SpecificationError, match="cannot be resampled"):
            gx.bootstrap(fit, key=0)
    # The fifth upper record of an exponential is gamma.
    last = gx.schemes.records().simulate(gx.Exponential, {"lam": 1.0}, n=5, key=0, replicates=2000)
    assert stats.kstest(np.asarray(last.data.rows["exact"].time)[:, -1], stats.gamma(5).cdf).pvalue > 1e-3


def test_right_truncation_divides_by_the_chance_of_being_seen():
    sample = gx.Sample([1.0, 2.0, 0.5], cutoff=[3.0, 2.5, np.inf], entry=[0.0, 1.0, 0.2])
    law = stats.weibull_min(1.5)
    expected = law.logpdf([1, 2, 0.5]).sum() - np.log(law.cdf([3, 2.5, np.inf]) - law.cdf([0, 1, 0.2])).sum()
    assert gx.loglik(gx.Weibull, sample, TRUTH) == pytest.approx(expected)


def test_a_users_scheme_is_named_and_never_gets_the_information_of_complete_data():
    scheme = runpy.run_path(str(Path(__file__).parents[3] / "examples/middle_censoring.py"))["scheme"]
    with pytest.warns(gx.AccuracyWarning, match="simulated"):
        assert 0.9 < gx.expected_information(gx.Exponential, {"lam": 1.0}, scheme=scheme)[0, 0] < 0.999
    result = gx.study("exponential", truth={"lam": 1}, n=30, scheme=scheme, replicates=200)
    assert "middle(start=1" in gx.study_table(result) and result.rows[0]["coverage"] > 0.9


@pytest.mark.parametrize(
    "scheme",
    [
        "doubly_type2(3, 25)",
        "progressive_interval([0.3, 0.6, 1, 2], [2, 0.1, 1])",
        "records(upper)",
        "plan(stop=min(X20, 1.5), removed=binomial(0.1), group=2)",
    ],
)
def test_each_design_runs_in_a_study_and_its_intervals_cover(scheme):
    row = gx.study("exponential", truth={"lam": 1}, n=30, scheme=scheme, replicates=400).rows[0]
    assert row["coverage"] == pytest.approx(0.95, abs=0.04) and abs(row["bias"]) < 0.1


def test_a_table_names_the_scheme_of_a_generator():
    def generator(key, n, lam):
        return gx.schemes.type2(8).simulate(gx.Exponential, {"lam": lam}, n=n, key=key)

    result = gx.study("exponential", truth={"lam": 1}, n=10, generator=generator, replicates=20)
    assert result.rows[0]["scheme"] == {"kind": "type2", "r": 8} and "complete" not in gx.study_table(result)
