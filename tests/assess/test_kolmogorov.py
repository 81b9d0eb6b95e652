import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gexp_jax.assess import kolmogorov


@settings(max_examples=300)
@given(st.integers(1, 140), st.floats(1e-3, 0.999))
def test_the_exact_tail_is_scipys_where_that_is_exact(n, d):
    assert kolmogorov.exact_tail(d, n) == pytest.approx(stats.kstwo.sf(d, n), rel=1e-9, abs=1e-300)


def test_the_example_of_marsaglia_tsang_and_wang():
    assert 1 - kolmogorov.exact_tail(0.274, 10) == pytest.approx(0.6284796154565043, rel=1e-13)


@pytest.mark.parametrize("n", [141, 2000, 2001, pytest.param(10**6, marks=pytest.mark.slow)])
def test_large_samples_agree_with_scipys_expansion(n):
    for d in np.array([0.3, 0.8, 1.4, 1.99, 2.01, 5]) / n**0.5:
        assert kolmogorov.exact_tail(d, n) == pytest.approx(stats.kstwo.sf(d, n), rel=5e-5)


@given(st.floats(1e-3, 15))
def test_the_limiting_tail_is_scipys(z):
    assert kolmogorov.limiting_tail(z) == pytest.approx(stats.kstwobign.sf(z), rel=1e-12)
