"""A few one-sided rows are computed together with the intervals."""

import numpy as np
import pytest
from scipy import optimize, stats

import gexp_jax as gx

LOWER = np.array([0.0, 0.0, 0.3, 0.5, 0.9, 1.2, 1.4, 2.0, 0.7, 1.1, 1.6, 2.5])
UPPER = np.array([0.2, 0.6, 0.8, 1.0, 1.3, 2.0, 1.5, 3.0, 0.75, 1.9, np.inf, np.inf])


def minus_loglik(logs):
    law = stats.weibull_min(np.exp(logs[0]), scale=np.exp(-logs[1]))
    return -np.log(law.cdf(UPPER) - law.cdf(LOWER)).sum()


def test_a_fit_to_all_three_kinds_of_censoring_is_scipys():
    fit = gx.mle(gx.Weibull, gx.Sample(lower=LOWER, upper=UPPER))
    right = optimize.minimize(minus_loglik, [0, 0], method="Nelder-Mead", options={"xatol": 1e-9})
    assert fit.loglik == pytest.approx(-right.fun, rel=1e-12)
    assert [fit.params["beta"], fit.params["lam"]] == pytest.approx(np.exp(right.x), rel=1e-6)
