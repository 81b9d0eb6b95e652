"""The distribution of a function on a grid, by NumPy and by compiled code."""

import jax
import numpy as np
import pytest
from scipy import stats

from gexp_jax.numerics.grid_quantiles import GridQuantiles
from gexp_jax.numerics.level_sets import GridDistribution

X, Y = np.meshgrid(*[np.linspace(-10, 10, 81)] * 2, indexing="ij")
WEIGHTS = np.exp(-(X**2 + Y**2) / 2)[None]


def below(values, levels):
    return GridDistribution.of(values[None], WEIGHTS, 1e-7).below(levels[None])


def test_a_function_that_crosses_each_level_twice_has_its_exact_law():
    levels = np.array([1.0, 4.0])
    for found in (below(Y**2, levels), jax.jit(below)(Y**2, levels)):
        np.testing.assert_allclose(found.mass[0], stats.chi2(1).cdf(levels), atol=1e-6)
        np.testing.assert_allclose(found.density[0], stats.chi2(1).pdf(levels), atol=1e-5)
        assert not np.any(found.unlisted)


def test_compiled_code_bounds_the_mass_whose_crossings_it_has_no_room_for():
    exact, found = below(np.sin(Y), np.array([0.3])), jax.jit(below)(np.sin(Y), np.array([0.3]))
    assert 0 < abs(found.mass - exact.mass) <= found.unlisted


def test_a_quantile_is_the_same_in_numpy_and_in_compiled_code():
    def quantile(weights):
        distribution = GridDistribution.of((X + Y)[None], weights, 1e-7)
        return GridQuantiles(distribution, 1e-4).at(np.array([[0.9]])).value[0, 0]

    assert quantile(WEIGHTS) == pytest.approx(stats.norm(0, 2**0.5).ppf(0.9), rel=1e-6)
    assert jax.jit(quantile)(WEIGHTS) == pytest.approx(quantile(WEIGHTS), rel=1e-10)
