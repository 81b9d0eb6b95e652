"""Several methods on one data set."""

import numpy as np

import gexp_jax as gx
from gexp_jax.inference.analysis import analyse, with_spreads

TIMES = [1.0, 2.0, 3.0, 4.0]


def test_an_approximation_gives_its_estimates_even_if_no_target_gets_a_spread():
    posterior = gx.lindley(gx.Exponential, TIMES, check=False)
    (estimate,) = with_spreads(posterior, [gx.mean()], [gx.losses.squared()])
    assert estimate.usable and np.isnan(estimate.stderr)


def test_a_method_that_is_named_twice_runs_once():
    usual = {"prior": None, "targets": [], "losses": [], "level": 0.95, "interval": None, "seed": 0}
    analysis = analyse(gx.Exponential, TIMES, ["mle", "mle", "spacings"], options={}, **usual)
    assert [estimate.method for estimate in analysis.estimates] == ["mle", "spacings"]
    assert analysis.estimates[1].value == analysis.results["spacings"].params["lam"]
