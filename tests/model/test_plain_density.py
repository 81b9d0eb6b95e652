import jax
import numpy as np
import numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.contrib.control_flow import scan
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density
from scipy import stats

import gexp_jax as gx

TIMES, FAILED = np.array([0.4, 0.9, 1.3, 2.0, 2.0]), np.array([1, 1, 1, 1, 0])
SAMPLE = gx.Sample(TIMES, event=FAILED)
POSITIONS = st.lists(st.floats(-1.5, 1.5), min_size=2, max_size=2)


def loglik(alpha, lam):
    law = stats.exponweib(alpha, 1, scale=1 / lam)
    return np.where(FAILED, law.logpdf(TIMES), law.logsf(TIMES)).sum()


@given(POSITIONS)
def test_without_a_prior_it_is_the_log_likelihood(position):
    density = gx.log_density(gx.GE, SAMPLE)
    assert density(position) == pytest.approx(loglik(*np.exp(position)), rel=1e-10)
    np.testing.assert_allclose(density.unconstrain(density.constrain(position)), position, atol=1e-14)


@given(POSITIONS)
def test_with_a_prior_it_holds_the_jacobian(position):
    density = gx.log_density(gx.GE, SAMPLE, prior=gx.priors.gamma(shape=2, rate=3))
    prior = stats.gamma(2, scale=1 / 3).logpdf(np.exp(position)).sum()
    assert density(position) == pytest.approx(loglik(*np.exp(position)) + prior + sum(position), rel=1e-10)


def test_it_passes_through_jit_as_an_argument():
    slope = jax.jit(lambda density, position: jax.grad(density)(position))
    assert slope(gx.log_density(gx.Exponential, SAMPLE), np.zeros(1)) == pytest.approx(4 - TIMES.sum())


def test_a_position_of_a_threshold_cannot_pass_the_data():
    density = gx.log_density(gx.shifted(gx.Exponential), TIMES)
    thresholds = density.constrain(np.array([[-20.0, -20.0], [20.0, 20.0]]))["threshold"]
    assert (thresholds <= TIMES.min()).all()


def test_mistakes_are_named():
    with pytest.raises(gx.ParameterError, match="one number for each of alpha, lam"):
        gx.log_density(gx.GE, SAMPLE)([1.0])
    with pytest.raises(gx.ParameterError, match="lam"):
        gx.log_density(gx.GE, SAMPLE).unconstrain({"alpha": 1.0, "lam": -1.0})
    with pytest.raises(gx.SpecificationError, match="one sample"):
        gx.log_density(gx.GE, gx.batch(np.ones((2, 3))))


@pytest.mark.parametrize(
    ("family", "params", "ends"),
    [
        (gx.Exponential, {"lam": 1.0}, (0, np.inf)),
        (gx.shifted(gx.Exponential), {"lam": 1.0, "threshold": 2.0}, (2, np.inf)),
        (gx.Family.from_cdf("x^a", support=(0, 1)), {"a": 2.0}, (0, 1)),
        (gx.Family.from_cdf("(x/top)^a", support=(0, "top")).fix(top=3.0), {"a": 2.0}, (0, 3)),
    ],
)
def test_numpyro_is_told_the_true_support(family, params, ends):
    support = gx.numpyro_distribution(family, **params).support
    np.testing.assert_allclose(biject_to(support)(np.array([-800.0, 800.0])), ends, atol=1e-12)


@pytest.mark.parametrize("shape", [(2,), (2, 3)])
@pytest.mark.parametrize(
    "family", [gx.GE, gx.Family.from_cdf("(1 - exp(-lam x))^alpha")], ids=["GE", "typed"]
)
def test_a_family_with_a_fixed_value_can_be_observed_inside_numpyros_scan(family, shape):
    rates = np.linspace(0.5, 2.0, np.prod(shape)).reshape(shape)

    def step(carry, rate):
        numpyro.sample("y", gx.numpyro_distribution(family.fix(alpha=2.0), lam=rate), obs=1 + rate)
        return carry, None

    value, trace = log_density(lambda: scan(step, 0.0, rates), (), {}, {})
    assert trace["y"]["fn"].batch_shape == shape
    assert value == pytest.approx(stats.exponweib(2, 1, scale=1 / rates).logpdf(1 + rates).sum())
