import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import gexp_jax as gx

PARAMS = {"alpha": 2.5, "lam": 0.8}
SCIPY = stats.exponweib(2.5, 1, scale=1 / 0.8)


def test_every_kind_of_observation_matches_scipy():
    sample = gx.Sample(
        lower=[1, 2, 0, 3, 0], upper=[1, np.inf, 4, 6, 2], count=[2, 3, 1, 1, 1], entry=[0.5, 1, 0, 0, 1.5]
    )
    f = SCIPY
    expected = 2 * (f.logpdf(1) - f.logsf(0.5)) + 3 * (f.logsf(2) - f.logsf(1)) + f.logcdf(4)
    expected += np.log(f.cdf(6) - f.cdf(3)) + np.log((f.cdf(2) - f.cdf(1.5)) / f.sf(1.5))
    assert gx.loglik(gx.GE, sample, PARAMS) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        (1, 1 + 1e-13),
        (1, 1 + 9e-5),
        (1, 1 + 2e-4),
        (1e-30, 2e-30),
        (600, 601),
        (2000, 2000.001),
        (1e-3, 1e5),
        (5, 1e300),
    ],
)
def test_intervals_hold_when_narrow_or_far_in_a_tail(lower, upper):
    # Both interval kinds are always present, so that one program serves every case.
    bounds = [(lower, upper), (2, 3), (2, 2.00001)]
    found = gx.loglik_derivatives(
        gx.GE.fix(alpha=2.5),
        gx.Sample(lower=[a for a, _ in bounds], upper=[b for _, b in bounds]),
        {"lam": 0.8},
    )
    with mp.workdps(900):

        def cdf(t, lam):
            return (-mp.expm1(-lam * min(mp.mpf(t), 1e6))) ** 2.5

        exact = mp.diffs(
            lambda lam: sum(mp.log(cdf(b, lam) - cdf(a, lam)) for a, b in bounds), mp.mpf(0.8), 3
        )
        np.testing.assert_allclose([np.ravel(d)[0] for d in found], [float(d) for d in exact], rtol=1e-9)


@pytest.mark.slow
def test_expected_information_of_ge_and_its_derivative():
    def closed_form(a):
        """Achcar, Moala and Boleta (2015), eq 17, at lam = 1."""

        def spread(b):
            return mp.psi(1, 1) - mp.psi(1, b + 1) + (mp.psi(0, b + 1) - mp.psi(0, 1)) ** 2

        cross = -(a * (mp.psi(0, a) - mp.psi(0, 1)) / (a - 1) - (mp.psi(0, a + 1) - mp.psi(0, 1)))
        return [[1 / a**2, cross], [cross, 1 + a * (a - 1) / (a - 2) * spread(a - 2) - a * spread(a - 1)]]

    def information(alpha):
        return gx.expected_information(gx.GE, {"alpha": alpha, "lam": 1.0})

    for alpha in (0.001, 0.05, 0.5, 1.5, 5.2832, 1e4):
        np.testing.assert_allclose(information(alpha), np.array(closed_form(mp.mpf(alpha)), float), rtol=1e-8)
    slope = jax.jit(jax.grad(lambda alpha: information(alpha)[1, 1]))(3.0)
    assert slope == pytest.approx(float(mp.diff(lambda a: closed_form(a)[1][1], 3)), rel=1e-8)


def test_expected_information_of_grouped_data():
    scheme = gx.schemes.grouped([1, 2, 3, 4])
    found = gx.expected_information(gx.GE.fix(lam=1), {"alpha": 2.42112367165112}, n=20, scheme=scheme)
    assert found[0, 0] == pytest.approx(2.22580092052356, rel=1e-12)


@pytest.mark.parametrize("kind", ["type1", "type2", "progressive"])
def test_expected_information_under_censoring_is_the_mean_observed_information(kind):
    """For the exponent of GE, -l'' is 1 / alpha² for a failure, and a function of F for a censored unit."""
    alpha, n = 1.7, 200

    def censored(q):
        return q * (np.log(q) / alpha) ** 2 / (1 - q) ** 2

    def mean_at(density):
        return integrate.quad(lambda q: censored(q) * density(q), 0, 1, points=[0.8], epsrel=1e-12)[0]

    if kind == "type1":
        scheme, q = gx.schemes.type1(1.2), (1 - np.exp(-1.2)) ** alpha
        expected = n * q / alpha**2 + n * (1 - q) * censored(q)
    elif kind == "type2":
        scheme, expected = gx.schemes.type2(160), 160 / alpha**2 + 40 * mean_at(stats.beta(160, 41).pdf)
    else:  # removals at the first failure, then a complete test of the rest
        scheme = gx.schemes.progressive([50] + [0] * 149)
        expected = 150 / alpha**2 + 50 * mean_at(stats.beta(1, n).pdf)
    found = gx.expected_information(gx.GE.fix(lam=1), {"alpha": alpha}, n=n, scheme=scheme)
    assert found[0, 0] == pytest.approx(expected, rel=1e-8)
