"""A batch of three parameters, whose posterior is a product of three gamma laws."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import gexp_jax as gx


def three_rates(data, a, b, c):
    rates = jnp.stack([a, b, c])
    return jnp.sum(data[0] * jnp.log(rates) - data[1] * rates)


MODEL = gx.Model(three_rates, a=gx.positive, b=gx.positive, c=gx.positive)
FAILURES = np.array([[20.0, 8.0, 30.0], [0.9, 5.0, 12.0], [9.0, 14.0, 4.0]])
BATCH = gx.batch(np.stack([FAILURES, np.full((3, 3), 4.0)], 1))


@pytest.fixture(scope="module")
def posterior():
    return gx.quadrature(MODEL, BATCH)


@pytest.mark.slow
def test_only_an_estimate_that_misses_its_tolerance_gets_the_full_grid(posterior):
    requests = [("a", gx.losses.entropy(0.5)), ("b", None)]
    found = posterior.estimates(requests)
    coarse = gx.quadrature(MODEL, BATCH, nodes=25).estimates(requests)
    assert coarse[0].status.tolist() == ["ok", "not_converged", "ok"]
    assert found[0].status.tolist() == ["ok"] * 3
    exact = [stats.gamma(shape, scale=0.25).expect(lambda x: x**-0.5) ** -2 for shape in FAILURES[:, 0]]
    np.testing.assert_allclose(found[0].value, exact, rtol=2e-3)
    np.testing.assert_array_equal(found[1].value, coarse[1].value)
    np.testing.assert_allclose(found[1].value, FAILURES[:, 1] / 4, rtol=1e-4)


def test_shortest_intervals_are_within_the_tolerance(posterior):
    found = posterior.interval("c", kind="hpd")
    for shape, lower, upper in zip(FAILURES[:, 2], found.lower, found.upper):
        law = stats.gamma(shape, scale=0.25)
        shortest = optimize.minimize_scalar(
            lambda p, law=law: law.ppf(p + 0.95) - law.ppf(p), bounds=(0, 0.05), options={"xatol": 1e-9}
        )
        assert law.cdf([lower, upper]) == pytest.approx([shortest.x, shortest.x + 0.95], abs=2e-3)
