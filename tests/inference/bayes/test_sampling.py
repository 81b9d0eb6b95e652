"""The package's own steps, random numbers and diagnostics, against blackjax's and JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax import diagnostics
from blackjax.adaptation.window_adaptation import build_schedule
from blackjax.mcmc import random_walk
from blackjax.mcmc import slice as slicing
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import signal, stats

import gexp_jax as gx
from gexp_jax.inference.bayes.importance import _student
from gexp_jax.inference.bayes.metropolis import lane_update
from gexp_jax.inference.bayes.nuts import windows
from gexp_jax.inference.bayes.sampling import lane_slices, mixing
from gexp_jax.inference.bayes.sampling.sampler import Chains, Walk
from gexp_jax.numerics import keys
from gexp_jax.numerics.sorting import ascending_order

TYPE2 = gx.schemes.type2(24).simulate(gx.GE, {"alpha": 2.0, "lam": 1.0}, n=30, key=1, replicates=3)
GAMMA = gx.priors.gamma(shape=2, rate=1)


def skewed(u):
    return 3 * u[0] - jnp.exp(u[0]) - (u[1] - u[0]) ** 2


def test_the_generator_is_threefry_and_its_normals_are_normal():
    key, counter = np.array([7, 2**32 - 5], np.uint32), np.arange(2000, dtype=np.uint32)
    words = jax.jit(keys.random_words)(key, np.split(counter, 2))
    np.testing.assert_array_equal(np.concatenate(words), threefry_2x32(key, counter))
    first, second = map(np.asarray, jax.jit(keys.uniform_pair)(key, np.split(counter, 2)))
    angle = 2 * np.pi * (second - 0.5)
    expected = np.sqrt(-2 * np.log(first)) * np.array([np.sin(angle), np.cos(angle)])
    np.testing.assert_allclose(jax.jit(keys.normal_pair)(first, second), expected, atol=1e-13)
    np.testing.assert_allclose(keys.normal_from(first), -keys.normal_from(1 - first), atol=1e-13)


@pytest.mark.parametrize("shape", [0.01, 0.7, 23.0, 1e6])
def test_gamma_draws_have_scipys_law(shape):
    words = keys.key_words(jax.random.key(1))
    logs = jax.jit(keys.log_gamma_draws)(words, np.arange(100_000), shape)
    assert stats.kstest(logs, stats.loggamma(shape).cdf).pvalue > 0.01


@given(st.integers(0, 2**32), st.sampled_from([0.0, 1.0, 9.0]), st.sampled_from([0.0, np.inf, np.nan]))
def test_the_quick_order_sorts_ties_heavy_tails_and_missing_values(seed, power, odd):
    values = np.random.default_rng(seed).standard_cauchy(3000).round(2) ** power
    values[::700] = odd
    np.testing.assert_array_equal(values[ascending_order(values)], np.sort(values))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_importance_proposal_is_students_t(d):
    key = keys.key_words(jax.random.key(d))
    draws, logs = jax.jit(jax.vmap(lambda index: _student(key, index, d)))(jnp.arange(200, dtype=jnp.int32))
    draws = np.moveaxis(draws, 1, -1).reshape(-1, d)
    assert stats.kstest((draws**2).mean(1), stats.f(d, 4).cdf).pvalue > 0.001
    for direction in (np.eye(d)[0], np.ones(d) / d**0.5):
        assert stats.kstest(draws @ direction, stats.t(4).cdf).pvalue > 0.001
    assert np.ptp(logs.ravel() - stats.multivariate_t(np.zeros(d), df=4).logpdf(draws)) < 1e-12


def test_a_lane_makes_blackjaxs_metropolis_step():
    u, increments = np.random.default_rng(0).normal(size=(2, 2, 500))
    chain_keys = jax.random.split(jax.random.key(0), 500)

    def theirs(key, point, increment):
        state, info = random_walk.build_additive_step()(
            key, random_walk.init(point, skewed), skewed, lambda *_: increment
        )
        return state.position, state.logdensity, info.acceptance_rate

    uniforms = jax.vmap(lambda key: jax.random.uniform(jax.random.split(key)[1]))(chain_keys)
    expected = jax.jit(jax.vmap(theirs, (0, 1, 1), -1))(chain_keys, u, increments)
    for found, wanted in zip(lane_update(skewed, u, skewed(u), increments, uniforms), expected):
        np.testing.assert_allclose(found, wanted, rtol=1e-12)


def test_a_lane_makes_blackjaxs_slice_step_in_law():
    count, start = 4000, jnp.array([2.5, -1.0])
    kernel = slicing.build_coordinate_kernel(
        interval=slicing.stepping_out,
        coordinate_order=slicing.fixed_order,
        initial_widths=lane_slices.WIDTH,
        max_expansions=1,
    )

    def step(key):
        return kernel(key, slicing.init(start, skewed), skewed)[0].position

    expected = jax.jit(jax.vmap(step))(jax.random.split(jax.random.key(0), count))
    u, words = (
        jnp.tile(start[:, None, None], (1, 1, count)),
        jax.random.bits(jax.random.key(1), (2, 1, count), "uint32"),
    )
    walk = Walk(skewed, u, jnp.eye(2)[..., None, None])
    sweeps = jax.jit(
        lambda: lane_slices.slice_sweeps(walk, Chains(u, skewed(u), words, 0), jnp.arange(25))[1]
    )()
    for j in range(2):
        assert stats.ks_2samp(sweeps[0, j, 0], expected[:, j]).pvalue > 0.01
    assert stats.kstest(np.exp(sweeps[-1, 0, 0]), stats.gamma(3).cdf).pvalue > 0.01


@pytest.mark.parametrize("correlation", [-0.5, 0.0, 0.7, 0.97, 0.999])
def test_the_diagnostics_on_the_host_are_blackjaxs(correlation):
    noise = np.random.default_rng(0).standard_t(3, (3, 1501))
    draws = np.round(signal.lfilter([1], [1, -correlation], noise), 1)  # with ties
    found, expected = mixing.diagnose(draws), jax.jit(mixing.diagnose)(draws)
    assert found == pytest.approx({name: float(value) for name, value in expected.items()}, rel=1e-3)
    assert mixing.pareto_k(abs(noise), 0.05) == pytest.approx(
        diagnostics.pareto_khat(abs(noise), "upper", 0.05)
    )


@pytest.mark.parametrize("burn_in", [20, 149, 150, 500, 1234])
def test_the_windows_are_blackjaxs(burn_in):
    stage, closes = np.asarray(build_schedule(burn_in)).T
    assert set(windows(burn_in)) == {np.argmax(stage), *(np.flatnonzero(closes) + 1)}


@pytest.mark.parametrize("sampler", [gx.metropolis, gx.gibbs, gx.importance])
def test_a_batch_agrees_with_quadrature(sampler):
    options = {} if sampler is gx.importance else {"chains": 1, "draws": 8000}
    post, exact = (
        sampler(gx.GE, TYPE2, prior=GAMMA, key=0, **options),
        gx.quadrature(gx.GE, TYPE2, prior=GAMMA),
    )
    requests = [("alpha", None), ("lam", "precautionary"), ("survival:1", "absolute")]
    for found, expected in zip(post.estimates(requests), exact.estimates(requests)):
        assert np.all(found.status == "ok") and np.all(abs(found.value - expected.value) < 4 * found.error)
        assert np.all(found.error < 0.01 * expected.value)
    found, expected = (p.interval("alpha", kind="hpd") for p in (post, exact))
    np.testing.assert_allclose(found.upper - found.lower, expected.upper - expected.lower, rtol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("method", [gx.quadrature, gx.metropolis, gx.gibbs, gx.importance])
def test_the_host_and_compiled_code_give_the_same_summaries(method):
    def summaries(batch):
        post = method(
            gx.GE, batch, prior=GAMMA, **({} if method is gx.quadrature else {"key": 0, "draws": 1000})
        )
        means = post.estimates(
            [("lam", "linex:2"), (gx.survival([0.5, 1]), None), ("alpha", "precautionary")]
        )
        ends = [
            post.interval(target, kind=kind)
            for target, kind in (("alpha", "hpd"), ("hazard:1", "equal_tailed"))
        ]
        errors = [] if method is gx.quadrature else [e.error for e in means + ends]
        return [
            *(e.value for e in means),
            *((e.lower, e.upper) for e in ends),
            post.marginal_density("lam", [0.8, 1]),
        ], errors

    for found, expected, tolerance in zip(summaries(TYPE2), jax.jit(summaries)(TYPE2), (1e-5, 2e-3)):
        for ours, theirs in zip(found, expected):
            np.testing.assert_allclose(ours, theirs, rtol=tolerance)


def test_thinning_keeps_sweeps_of_the_same_chain(bearings):
    every, some = (
        gx.metropolis(gx.GE, bearings, key=3, burn_in=333, **options).draws["lam"]
        for options in ({"draws": 3000}, {"draws": 1000, "thin": 3})
    )
    np.testing.assert_array_equal(some, every[:, 2::3])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_nuts_copes_with_ew_by_itself(bearings, seed):
    mean = gx.nuts(gx.EW, bearings, prior="weak", key=seed).estimate("alpha")
    assert mean.status == "ok" and abs(mean.value - 4.364) < 4 * mean.error


def test_a_message_names_the_failed_test_and_the_flag_that_cures_it(gexp):
    run = gexp(
        "fit", "ball-bearings", "--method", "nuts", "--target-acceptance", 0.05, "--burn-in", 200, "--thin", 1
    )
    assert run.code == 1 and "transitions diverged" in run.err and "--target-acceptance" in run.err
    run = gexp("fit", "ball-bearings", "--method", "metropolis", "--draws", 20, "--no-collapse")
    assert "effective sample size of" in run.err and "--collapse was not used" in run.err


@pytest.mark.parametrize("sampler", [gx.gibbs, gx.importance])
def test_draws_beyond_memory_are_refused_at_once(sampler, bearings):
    too_many = {"draws": 10**12} if sampler is gx.importance else {"draws": 10**9, "chains": 1000}
    with pytest.raises(gx.SpecificationError, match=r"would need about [\d,.]+ GB"):
        sampler(gx.GE, bearings, key=0, **too_many)
    with pytest.raises(gx.SpecificationError, match=r"would need about [\d,.]+ GB"):
        gx.study(truth={"alpha": 1, "lam": 1}, n=9, methods={"name": sampler, **too_many})
