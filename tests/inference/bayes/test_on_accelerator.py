"""Batches on the accelerator's path, forced on a CPU, against the usual path."""

import jax
import numpy as np
import pytest

import gexp_jax as gx
from gexp_jax.numerics import devices

TYPE2 = gx.schemes.type2(24).simulate(gx.GE, {"alpha": 2.0, "lam": 1.0}, n=30, key=1, replicates=3)
GAMMA = gx.priors.gamma(shape=2, rate=1)
OPTIONS = {
    "quadrature": {},
    "metropolis": {"key": 0, "chains": 2, "draws": 1100, "burn_in": 333, "thin": 3},
    "importance": {"key": 0, "draws": 3000},
}


def summaries(posterior, name):
    mean, ends = posterior.estimates([(name, None)])[0], posterior.interval(name, kind="hpd")
    assert np.all(mean.status == "ok") and np.all(ends.status == "ok")
    return [mean.value, ends.value, ends.lower, ends.upper], [mean.error, ends.error]


def assert_alike(found, expected):
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-8)
    np.testing.assert_allclose(found[1], expected[1], rtol=2e-3)  # Monte Carlo errors are in float32


@pytest.mark.parametrize("name", OPTIONS)
def test_grids_and_draws_stay_on_the_device_and_give_the_usual_results(name):
    expected = summaries(getattr(gx, name)(gx.GE, TYPE2, prior=GAMMA, **OPTIONS[name]), "alpha")
    with devices.accelerator_path():
        posterior = getattr(gx, name)(gx.GE, TYPE2, prior=GAMMA, **OPTIONS[name])
        assert_alike(summaries(posterior, "alpha"), expected)
        if name == "quadrature":
            points = posterior._with_grids.state
        else:
            points = posterior.state.u, posterior.state.log_weights
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(points))


@pytest.mark.slow
def test_only_the_estimates_that_miss_get_the_full_grid_there_too():
    def three_rates(data, a, b, c):
        rates = jax.numpy.stack([a, b, c])
        return (data[0] * jax.numpy.log(rates) - data[1] * rates).sum()

    model = gx.Model(three_rates, a=gx.positive, b=gx.positive, c=gx.positive)
    failures = np.array([[0.9, 8, 30], [20, 5, 12], [0.9, 14, 4], [0.9, 5, 5]])
    batch = gx.batch(np.stack([failures, np.full((4, 3), 4.0)], 1))
    expected = gx.quadrature(model, batch).estimate("a", "entropy:0.5")
    with devices.accelerator_path():
        found = gx.quadrature(model, batch).estimate("a", "entropy:0.5")
    np.testing.assert_allclose([found.value, found.error], [expected.value, expected.error], rtol=1e-6)
