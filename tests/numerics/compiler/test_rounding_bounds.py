"""The bound on a rounding error is never below the error, which mpmath measures."""

import functools
import types

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gexp_jax as gx
from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.compiler.derivatives import Wanted
from gexp_jax.numerics.compiler.rounding import is_computable, value_and_error

IN_JAX = types.SimpleNamespace(**{name: getattr(jnp, name) for name in ("exp", "log", "cos", "sqrt")})
IN_JAX.loggamma = jax.scipy.special.gammaln

# Each loses all its digits somewhere, and none is rewritten here.
CANCELLING = {
    "one less a cosine": lambda m, a, b: (1 - m.cos(a)) * b,
    "a logarithm near 1": lambda m, a, b: b * m.log(1 + a / b),
    "large terms": lambda m, a, b: (b - 1) * a + a,
    "a tie": lambda m, a, b: (m.exp(-a) - m.exp(-a - b)) / b,
    "two roots": lambda m, a, b: m.log(m.sqrt(a + b) - m.sqrt(a)),
    "two gamma functions": lambda m, a, b: m.loggamma(a + b) - m.loggamma(b),
    "a long product": lambda m, a, b: a * b * a / (a + b) * a * b / (1 + a) * b * a,
}


@compiled("name", light=always)
def partials_and_bounds(points, *, name):
    def function(u, _):
        return CANCELLING[name](IN_JAX, *u)

    return [derivatives.expand(function, points, 3, wanted=kind) for kind in (Wanted.PARTIALS, Wanted.ERRORS)]


@pytest.mark.parametrize("name", CANCELLING)
def test_no_error_of_a_value_or_a_derivative_passes_its_bound(name):
    points = 10 ** np.random.default_rng(0).uniform(-14, 2.5, (2, 40))
    found, bounds = partials_and_bounds(points, name=name)
    trusted = 0
    for lane, point in enumerate(points.T):
        for index in [(), (0,), (1,), (0, 0), (0, 1), (1, 1), (0, 0, 0), (0, 1, 1), (1, 1, 1)]:
            value, bound = (float(part[len(index)][(*index, lane)]) for part in (found, bounds))
            with mp.workdps(120):
                orders = index.count(0), index.count(1)
                right = mp.diff(functools.partial(CANCELLING[name], mp), list(map(mp.mpf, point)), orders)
                assert not abs(value - right) > bound + 1e-60, (point, index)
            trusted += bound <= 1e-7 * abs(value)
    assert trusted > 40  # a bound of infinity would pass too


@jax.jit
def one_less_a_cosine(x):
    return value_and_error(lambda angle: jnp.log(1 - jnp.cos(angle)), x)


@given(st.floats(-12, 0))
def test_a_computable_value_has_seven_digits(exponent):
    angle = 10**exponent
    value, error = one_less_a_cosine(angle)
    if np.isfinite(value) and is_computable(value, error):
        assert value == pytest.approx(np.log(2) + 2 * np.log(np.sin(angle / 2)), rel=1e-7)
    else:
        assert angle < 1e-3


def test_the_square_of_a_difference_that_vanishes_is_computable():
    def at_median(mu):
        return gx.Lognormal.logpdf(jnp.exp(mu), mu=mu, sigma=0.7)

    assert jax.jit(at_median)(1.3) == pytest.approx(-1.3 - np.log(0.7 * np.sqrt(2 * np.pi)), rel=1e-13)
