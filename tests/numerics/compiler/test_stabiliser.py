"""Random expressions keep the values and the derivatives that JAX gives them as written."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gexp_jax as gx
from gexp_jax.model.binding import bind
from gexp_jax.numerics import incomplete
from gexp_jax.numerics.compiler import derivatives

DATA = {
    "positive": np.array([0.3, 1.0, 2.5]),
    "zeros": np.array([0.0, 2.0, 0.7]),
    "signed": np.array([-2.0, 0.0, 3.0]),
}
POINT = {"a": 2.0, "b": 0.6, "m": -0.7, "p": 0.3}
RANGES = {"a": gx.positive, "b": gx.positive, "m": gx.real, "p": gx.unit_interval}
LEAVES = [*(f"d['{name}']" for name in DATA), *POINT, "1.0", "2.0"]
UNARY = [
    *("(-{})", "(1 - {})", "(1 + {})", "exp(-{})", "(1 - exp(-{}))", "log({})", "log1p({})", "expm1({})"),
    *("{}**2", "{}**-1", "{}**3.0", "sqrt({})", "tanh({})", "abs({})", "expit({})", "ndtr({})", "sum({})"),
]
BINARY = [
    *(
        "({} + {})",
        "({} - {})",
        "({} * {})",
        "({} / {})",
        "({})**({})",
        "maximum({}, {})",
        "logaddexp({}, {})",
    ),
    "where(d['signed'] > 0, {}, {})",
]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.builds(lambda form, x: form.format(f"({x})"), st.sampled_from(UNARY), inner)
        | st.builds(str.format, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=7,
)


def compare_with_jax(text):
    # Arrays keep Python from computing with the constants itself.
    text = text.replace("1.0", "asarray(1.0)").replace("(2.0)", "(asarray(2.0))")
    names = {**vars(jax.scipy.special), **vars(jnp)}
    function = eval(f"lambda d, a, b, m, p: sum({text} + 0.5 * a)", names)
    point = jnp.array(list(POINT.values()))

    def flat(values):
        return function(DATA, *values)

    with jax.disable_jit(), np.errstate(all="ignore"):
        expected = [flat(point), jax.jacfwd(flat)(point), jax.jacfwd(jax.jacfwd(flat))(point)]
    if not all(np.all(abs(part) < 1e6) for part in expected):
        return
    likelihood = bind(gx.Model(function, **RANGES), DATA)[0].in_own_scale()
    for expand in (
        likelihood.expander(),
        lambda u, order: derivatives.expand(lambda v, _: flat(v), u, order),
    ):
        for found, wanted in zip(
            jax.jit(expand, static_argnums=1, compiler_options={"xla_backend_optimization_level": 0})(
                point, 2
            ),
            expected,
        ):
            np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-7, err_msg=text)


@given(EXPRESSIONS)
def test_random_expressions_with_arrays_zeros_and_negative_bases(text):
    compare_with_jax(text)


@pytest.mark.slow
@settings(max_examples=600)
@given(EXPRESSIONS)
def test_many_random_expressions(text):
    compare_with_jax(text)


@pytest.mark.parametrize(
    "text", ["d['zeros']**b", "d['signed']**2.0 * b", "(m * d['positive'])**3.0", "(d['zeros'] * b)**a"]
)
def test_powers_of_zero_and_of_negative_numbers(text):
    compare_with_jax(text)


def test_a_power_of_zero_has_finite_derivatives_even_where_jax_has_none():
    model = gx.Model(lambda d, b, s: -jnp.sum((d / s) ** b), b=gx.positive, s=gx.positive)
    with_zero, without = (gx.loglik_derivatives(model, x, {"b": 0.5, "s": 2.0}) for x in ([0.0, 3.0], [3.0]))
    for found, expected in zip(with_zero, without):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_logarithm_of_a_negative_number_stays_nan_although_it_cancels():
    model = gx.Model(lambda d, m: jnp.sum(jnp.exp(jnp.log(d - m))), m=gx.real)
    assert gx.loglik(model, [1.0, 2.0], {"m": 0.0}) == 3
    assert np.isnan(gx.loglik(model, [1.0, 2.0], {"m": 1.5}))


def test_a_model_as_printed_keeps_its_digits_or_gives_nan():
    def lomax(d, a, s):
        return jnp.sum(jnp.log(a / s) - (a + 1) * jnp.log(1 + d / s))

    x = np.array([0.5, 2.0])
    found = gx.loglik(gx.Model(lomax, a=gx.positive, s=gx.positive), x, {"a": 1e20, "s": 1e20})
    assert found == pytest.approx(-2.5, rel=1e-12)
    cosine = gx.Model(lambda d, a, s: jnp.sum(a * (jnp.cos(d / s) - 1)), a=gx.positive, s=gx.real)
    assert gx.loglik(cosine, x, {"a": 1.0, "s": 1.0}) == pytest.approx(np.sum(np.cos(x) - 1))
    far = {"a": 1e20, "s": 1e10}  # as written, the value there is 0
    assert gx.loglik(cosine, x, far) == pytest.approx(-2.125, rel=1e-12)
    assert np.isnan(jax.jit(lambda params: gx.loglik(cosine, x, params))(far))


@pytest.mark.parametrize("a", [0.01, 0.7, 3.0, 250.0])
def test_the_incomplete_functions_have_three_derivatives_in_a_shape(a):
    def slope(function):
        return lambda s: jax.jvp(function, (s,), (1.0,))[1]

    def log_upper_gamma(y, s):
        return mp.log(mp.gammainc(s, y, mp.inf, regularized=True))

    def log_lower_beta(y, s):
        return mp.log(mp.betainc(s, 2.5, 0, y, regularized=True))

    def derivatives_of(function):
        return jax.jit(
            lambda s: [
                function(s),
                slope(function)(s),
                slope(slope(function))(s),
                slope(slope(slope(function)))(s),
            ]
        )(a)

    ys, shares = np.array([a / 30, a, 3 * a + 20]), np.array([1e-4, 0.4, 0.999])
    upper_gamma = derivatives_of(lambda s: incomplete.log_gamma_tails(s, np.log(ys))[1])
    lower_beta = derivatives_of(
        lambda s: incomplete.log_beta_tails(s, 2.5, np.log(shares), np.log1p(-shares))[0]
    )
    with mp.workdps(40):
        for i in range(3):
            gamma = functools.partial(log_upper_gamma, ys[i])
            beta = functools.partial(log_lower_beta, shares[i])
            for found, exact in ((upper_gamma, gamma), (lower_beta, beta)):
                expected = [float(value) for value in mp.diffs(exact, mp.mpf(a), 3)]
                np.testing.assert_allclose([part[i] for part in found], expected, rtol=1e-7, atol=1e-10)


def test_terms_of_equal_size_keep_their_derivatives():
    compare_with_jax("exp(-(logaddexp(d['positive'], p)))")
