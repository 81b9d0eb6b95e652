import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import gammaln

from gexp_jax.numerics.compiler import derivatives
from gexp_jax.numerics.constraints import interval, nonnegative, positive, real, unit_interval
from gexp_jax.numerics.linalg import Factorisation
from gexp_jax.numerics.solvers.newton import ascend
from gexp_jax.numerics.space import Space

X = np.array([0.3, 1.7, 2.5])

FUNCTIONS = {
    "powers": lambda u: jnp.sum(X ** u[0]) / u[1] + u[0] ** u[1] + (-u[0]) ** 3.0 + u[1] ** -2,
    "logs": lambda u: (
        jnp.log1p(u[0] * u[1]) * jnp.expm1(u[0]) + jnp.log(jnp.exp(u[1])) - gammaln(u[0] + u[1])
    ),
    "custom rules": lambda u: jax.nn.softplus(u[0] * u[1]) + jnp.logaddexp(u[0], u[1]) ** 2,
    "branches": lambda u: (
        jnp.where(u[0] > u[1], u[0] ** 2, jnp.sin(u[1] * u[0])) * jax.lax.stop_gradient(u[1])
    ),
    "loop": lambda u: jax.lax.scan(lambda c, x: (jnp.tanh(c * u[0] + x * u[1]), None), 0.1 * u[0], X)[0],
    "matrix": lambda u: (
        jnp.linalg.slogdet(jnp.array([[2 + u[0], u[1]], [u[1], 3.0]]))[1] * jnp.sort(X * u[1])[0]
    ),
    "linear": lambda u: 2 * u[0],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_graph_gives_what_nested_jacfwd_gives(name):
    function, u = FUNCTIONS[name], jnp.array([[0.7, 1.4], [1.2, 0.9]])
    orders = [function]
    for _ in range(3):
        orders.append(jax.jacfwd(orders[-1]))

    @jax.jit
    def both(points):
        plain = [jax.vmap(order, 1, -1)(points) for order in orders]
        return derivatives.expand(lambda v, _: function(v), points, 3), plain

    for ours, plain in zip(*both(u)):
        np.testing.assert_allclose(ours, plain, rtol=1e-11, atol=1e-13)


def test_a_long_weighted_sum_is_chunked_without_loss():
    rng = np.random.default_rng(0)
    x, weights = rng.random(70_001), rng.integers(0, 3, 70_001).astype(float)
    x[weights == 0] = np.nan
    total = jax.jit(
        lambda u, *data: derivatives.summed_partials(
            lambda v, t: v[0] ** 2 * t, u, 1, data[:1], data[1], derivatives.Wanted.PARTIALS
        )
    )
    found = total(jnp.array([3.0]), x, weights)
    np.testing.assert_allclose(
        [found[()], found[(0,)]], np.array([9, 6]) * np.nansum(x * weights), rtol=1e-13
    )


@jax.jit
def factorise(matrix, vector):
    factors = Factorisation(matrix)
    return factors.definite, factors.inverse(), factors.log_determinant(), factors.solve(vector)


@given(st.sampled_from([1, 3, 9]), st.integers(0, 1000))
def test_small_linear_algebra_matches_numpy(d, seed):
    rng = np.random.default_rng(seed)
    root, vector = rng.normal(size=(d, d + 2)), rng.normal(size=d)
    matrix = root @ root.T
    definite, inverse, log_determinant, solution = factorise(matrix, vector)
    assert definite
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), rtol=1e-8)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, vector), rtol=1e-8)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    definite, inverse, _, ascent = factorise(matrix - 1.5 * matrix[0, 0] * np.eye(d), vector)
    assert not definite and np.isnan(inverse).all() and np.asarray(ascent) @ vector > 0


def test_newton_finds_a_peak_and_does_not_mistake_a_ridge_for_one():
    space = Space.of({"a": positive, "b": positive})

    def banana(u, _):
        return -((1 - u[0]) ** 2) - 100 * (u[1] - u[0] ** 2) ** 2

    def ridge(u, _):
        return -jnp.exp(-u[0]) - (u[0] - u[1]) ** 2

    def climb(function):
        def from_start(u):
            return ascend(lambda v: derivatives.expand(function, v, 2), space, u, 40)

        return jax.jit(from_start)(jnp.array([-0.5, 1.0]))

    peak = climb(banana)
    assert peak.converged and np.allclose(peak.u, 1, atol=1e-7)
    along = climb(ridge)
    assert not along.converged and along.u[0] > 10


@pytest.mark.parametrize(
    "constraint", [real, positive, nonnegative, unit_interval, interval(-2, 5), interval(-np.inf, 3)]
)
def test_coordinates_round_trip_with_their_jacobian(constraint):
    @jax.jit
    def both(u):
        return constraint.unconstrain(constraint.constrain(u)), jax.grad(constraint.constrain)(u)

    back, slope = both(0.7)
    assert back == pytest.approx(0.7)
    assert np.log(slope) == pytest.approx(constraint.log_jacobian(np.float64(0.7)))
