import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gexp_jax as gx


@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
@given(st.lists(st.tuples(st.integers(1, 12), st.booleans()), min_size=1, max_size=40))
def test_against_scipy(rows):
    times, censored = np.array(rows).T
    curve = gx.kaplan_meier(data := stats.CensoredData.right_censored(times, censored), level=0.9)
    reference = stats.ecdf(data).sf
    np.testing.assert_allclose(curve.survival, reference.probabilities, atol=1e-14)
    if censored.any():
        inside = (curve.survival > 0) & (curve.survival < 1)
        for ours, theirs in zip(
            (curve.lower, curve.upper), reference.confidence_interval(0.9, method="log-log")
        ):
            np.testing.assert_allclose(ours[inside], theirs.probabilities[inside], rtol=1e-10)


def test_without_censoring_greenwood_is_binomial(bearings):
    curve = gx.kaplan_meier(bearings)
    np.testing.assert_allclose(curve.stderr[:-1], np.sqrt(curve.survival * (1 - curve.survival) / 23)[:-1])
    assert curve.median == np.median(bearings.times)
    assert list(curve.to_frame())[:2] == ["time", "at_risk"]


def test_truncation_and_counts_by_hand():
    # The pair that enters at 2 is not at risk of the failure at 2.
    curve = gx.kaplan_meier(
        gx.Sample([2, 3, 4, 5], event=[1, 0, 1, 0], count=[1, 3, 2, 1], entry=[0, 1, 2, 0])
    )
    assert curve.at_risk.tolist() == [5, 6, 3, 1]
    np.testing.assert_allclose(curve([0, 2, 3.9, 4, 5, 6]), [1, 0.8, 0.8, 0.8 / 3, 0.8 / 3, np.nan])


def test_an_empty_risk_set_is_flagged():
    with pytest.warns(gx.StatusWarning, match="just after time 1"):
        assert gx.kaplan_meier(gx.Sample([1, 5, 6], entry=[0, 2, 2])).status == "undefined"


def test_intervals_are_refused():
    with pytest.raises(gx.DataError, match="interval-censored"):
        gx.kaplan_meier(gx.Sample(lower=[1, 2], upper=[2, 3]))
