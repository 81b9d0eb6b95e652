"""Life tests run on complete data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gexp_jax as gx

S = gx.schemes
TIED = st.lists(st.integers(1, 6), min_size=12, max_size=12).map(lambda times: np.array(times, float))


def units(sample):
    table = sample.table()
    return sorted(np.repeat([*zip(table["lower"], table["upper"])], table["count"].astype(int), 0).tolist())


@given(TIED)
def test_a_stopping_rule_sees_the_first_failures_even_among_ties(x):
    first = np.sort(x)
    assert units(S.type2(5).apply(x)) == units(S.type2(5).observe(first[:5], n=12))
    assert units(S.type1(3).apply(x)) == units(S.type1(3).observe(first[first <= 3], n=12))
    assert units(S.doubly_type2(3, 8).apply(x)) == units(S.doubly_type2(3, 8).observe(first[2:8], n=12))
    assert units(S.grouped([2, 4]).apply(x)) == units(
        S.grouped([2, 4]).observe(np.histogram(x, [0, 2.5, 4.5, 9])[0])
    )


@pytest.mark.slow
@given(TIED, st.integers(0, 100))
def test_a_progressive_sample_is_one_that_the_plan_could_give(x, key):
    for scheme in (S.progressive([3, 0, 2, 3]), S.plan(removed=[1, 0, 2], group=2)):
        sample = scheme.apply(x, key=key)
        assert sample.scheme == scheme and sample.times[0] == x.min() and sample.n == 12
        assert units(sample) == units(scheme.observe(sample.times))
        assert all(np.sum(sample.times == time) <= np.sum(x == time) for time in sample.times)


@pytest.mark.slow
def test_survivors_are_withdrawn_at_random():
    """After two of the times 2 to 5 have left, the next failure is 2, 3 or 4 with chances 3, 2 and 1 in 6."""
    seconds = [S.progressive([2, 1]).apply([1.0, 2, 3, 4, 5], key=key).times[1] for key in range(120)]
    assert np.bincount(np.array(seconds, int))[2:] / 120 == pytest.approx([1 / 2, 1 / 3, 1 / 6], abs=0.12)


def test_records_counts_and_covariates():
    assert S.records().apply([2.0, 1, 3, 3, 2.5, 7]).times.tolist() == [2, 3, 7]
    assert S.records("lower").apply([2.0, 1, 3, 0.5]).times.tolist() == [2, 1, 0.5]
    sample = gx.Sample([4.0, 1, 3, 2], count=[2, 1, 1, 1], covariates={"arm": ["a", "a", "b", "b"]})
    seen = S.by_group("arm", {"a": S.type2(2), "b": S.type1(2.5)}).apply(sample).to_frame()
    expected = [["a", 1, 1], ["a", 4, 4], ["a", 4, np.inf], ["b", 2, 2], ["b", 2.5, np.inf]]
    assert sorted(seen[["arm", "lower", "upper"]].values.tolist()) == expected


@pytest.mark.parametrize(
    ("scheme", "data", "message"),
    [
        (S.type2(2), gx.Sample([1.0, 2, 3], event=[1, 0, 1]), "applied to complete data"),
        (S.progressive([1, 1]), [1.0, 2, 3], "add up to 4, not n = 3"),
        (S.plan("X1", group=2), [1.0, 2, 3], "groups of 2"),
        (S.type2(2), gx.Sample([1.0], count=[1e12]), "limit for apply"),
    ],
)
def test_bad_input(scheme, data, message):
    with pytest.raises(gx.GexpError, match=message):
        scheme.apply(data)
