"""JAX's releases trace some functions in different ways, and the package reads them all alike."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gexp_jax as gx
from gexp_jax.numerics.adapter.traces import trace_of
from gexp_jax.numerics.referee.settling import Referee

pytestmark = pytest.mark.core


def holds_program(function):
    return any(step.operation.holds_program for step in trace_of(function, np.ones(3)).steps)


def test_a_loop_holds_a_program_but_an_indexed_sum_and_a_checkpoint_do_not():
    assert holds_program(lambda x: jax.lax.scan(lambda total, y: (total + y, None), 0.0, x))
    assert not holds_program(lambda x: x.at[np.array([0, 0])].add(1.0))
    assert not holds_program(jax.checkpoint(jnp.exp))


def log_density(point, _, definition):
    params = dict.fromkeys(definition.space.names, point[0])
    return definition.parts.functions["logpdf"](0.5, params)


def with_log2(x, a):
    return 1 - jnp.exp(-a * jnp.log2(1 + x))


def with_tanh(x, a):
    return (1 + jnp.tanh(a * jnp.log(x))) / 2


@pytest.mark.parametrize(
    ("family", "density_at_half"),
    [
        (gx.Family.from_pdf("x^(a - 1) (1 + x)^(-a - b) / Beta(a, b)"), 0.5 * 1.5**-4 * 6),
        (gx.Family.from_cdf(with_log2, a=gx.positive), 2 / math.log(2) * 1.5 ** (-2 / math.log(2) - 1)),
        (gx.Family.from_cdf(with_tanh, a=gx.positive), 2 / math.cosh(2 * math.log(0.5)) ** 2),
    ],
)
def test_the_referee_can_evaluate_functions_that_are_primitives_in_some_releases(family, density_at_half):
    referee = Referee(log_density, 1, (), family.definition)
    assert referee.can_evaluate
    (value,) = referee.expansion([2.0], [2.0], 0)
    assert value == pytest.approx(math.log(density_at_half), rel=1e-13)
