import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gexp_jax.numerics.sorting import WeightedQuantiles, upper_tail


def draws(seed, size, power, decimals):
    rng = np.random.default_rng(seed)
    return rng, np.round(rng.standard_t(2, size) ** power, decimals)


SHAPES = st.integers(0, 99), st.sampled_from([30, 2001, 20_000]), st.integers(0, 3)


@settings(max_examples=60)
@given(*SHAPES, st.booleans())
def test_quantiles_from_a_few_bins_are_those_of_the_whole_sort(seed, size, power, is_weighted):
    rng, values = draws(seed, size, power, 14 if is_weighted else 1)
    weights = rng.lognormal(0, 3, size) if is_weighted else np.ones(size)
    weights /= weights.sum()
    quantiles, order = WeightedQuantiles(values, weights if is_weighted else weights[:1]), np.argsort(values)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    for levels in (0.5, rng.random(3), np.array([0, 1e-7, 1 - 1e-7, 1]), rng.random(200) / 20):
        # The two differ by the rounding of a running sum of the weights.
        below, above = (np.interp(levels + slack, middles, values[order]) for slack in (-1e-12, 1e-12))
        assert np.all((below <= quantiles(levels)) & (quantiles(levels) <= above))


def test_an_infinite_value_is_only_the_last_quantile():
    values = np.r_[np.inf, np.arange(4999.0)]
    found = WeightedQuantiles(values, np.array([1 / 5000]))(np.array([0.5, 1]))
    np.testing.assert_allclose(found, [2499.5, np.inf])


@given(*SHAPES, st.booleans())
def test_the_largest_are_those_of_the_whole_sort(seed, size, power, misleads):
    values = draws(seed, size, power, 2)[1]
    values[::25] += 1e9 * misleads * np.arange(len(values[::25]))
    count = max(size // 40, 6)
    np.testing.assert_array_equal(upper_tail(values, count), np.sort(values)[-count:])
