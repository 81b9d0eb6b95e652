"""Estimators by transformations, on a built-in and a typed family. All must agree with the plain call."""

import os
import subprocess
import sys
import threading
import warnings

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from scipy import stats

import gexp_jax as gx
from gexp_jax.numerics.compiler.stabiliser import from_jaxpr, unreadable
from gexp_jax.status import silencing

FAMILIES = {"GE": gx.GE, "typed": gx.Family.from_cdf("(1 - exp(-(lam x)^b))/(1 - (1 - a) exp(-(lam x)^b))")}
PRIOR = gx.priors.gamma(shape=3.0, rate=2.0)
ESTIMATORS = {
    "mle": {},
    "spacings": {},
    "minimum_distance": {},
    "lindley": {"prior": PRIOR, "check": False},
    "tierney_kadane": {"prior": PRIOR, "check": False},
}
LEVELS = (np.arange(40) + 0.5) / 40
TIMES = stats.weibull_min(1.5).ppf(LEVELS) * np.exp(0.01 * np.sin(np.arange(40)))
FAILED = np.arange(40) % 8 != 7
SAMPLES = TIMES ** np.array([[1.0], [1.1], [0.9], [1.2]])
STEP = 1e-5

pytestmark = pytest.mark.filterwarnings("ignore::gexp_jax.errors.AccuracyWarning")


def estimator(name, family):
    def estimate(times):
        result = getattr(gx, name)(FAMILIES[family], gx.Sample(times, event=FAILED), **ESTIMATORS[name])
        return result.estimate("lam").value

    return estimate


def over_table(test):
    test = pytest.mark.parametrize("family", FAMILIES)(test)
    return pytest.mark.slow(pytest.mark.parametrize("name", ESTIMATORS)(test))


@over_table
def test_derivatives_in_the_data_are_finite_differences(name, family):
    estimate, direction = estimator(name, family), TIMES * np.cos(np.arange(40))
    slope = (estimate(TIMES + STEP * direction) - estimate(TIMES - STEP * direction)) / (2 * STEP)
    assert jax.grad(estimate)(TIMES) @ direction == pytest.approx(slope, rel=1e-5)
    forwards = jax.jit(jax.jacfwd(lambda t: estimate(TIMES + t * direction)))
    assert forwards(0.0) == pytest.approx(slope, rel=1e-5)


@over_table
def test_debugging_switches_change_nothing(name, family):
    estimate = estimator(name, family)
    with jax.disable_jit(), jax.debug_nans():
        debugged = estimate(TIMES)
    assert debugged == pytest.approx(estimate(TIMES), rel=1e-12)


def check_meshes(name, family):
    """It is run in a process with two devices."""
    estimate, rows = estimator(name, family), PartitionSpec("rows")
    expected, mesh = [estimate(times) for times in SAMPLES], jax.make_mesh((2,), ("rows",))
    with jax.set_mesh(mesh):
        sharded = jax.device_put(SAMPLES, NamedSharding(mesh, rows))
        mapped = jax.shard_map(jax.vmap(estimate), in_specs=rows, out_specs=rows)
        np.testing.assert_allclose(jax.jit(mapped)(sharded), expected, rtol=1e-7)

        def of_batch(samples):
            return (
                getattr(gx, name)(FAMILIES[family], gx.batch(samples), **ESTIMATORS[name])
                .estimate("lam")
                .value
            )

        found = jax.jit(of_batch)(sharded)
    np.testing.assert_allclose(found, of_batch(SAMPLES), rtol=1e-7)


def check_shared_slope():
    """A hyperparameter that all devices share gets the sum of their slopes."""
    mesh, rows = jax.make_mesh((2,), ("rows",)), PartitionSpec("rows")

    def estimates(lam, samples):
        return gx.mle(gx.GE.fix(lam=lam), gx.batch(samples)).params["alpha"]

    def closed_form(lam):
        return np.sum(-SAMPLES.shape[1] / np.log1p(-np.exp(-lam * SAMPLES)).sum(1))

    with jax.set_mesh(mesh):
        sharded = jax.device_put(SAMPLES, NamedSharding(mesh, rows))
        mapped = jax.shard_map(estimates, in_specs=(PartitionSpec(), rows), out_specs=rows)
        slope = jax.jit(jax.grad(lambda lam, samples: mapped(lam, samples).sum()))(1.0, sharded)
    assert slope == pytest.approx((closed_form(1 + STEP) - closed_form(1 - STEP)) / (2 * STEP), rel=1e-7)


def on_two_devices(call):
    code = f"import runpy; found = runpy.run_path({__file__!r}); eval({call!r}, found)"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


@over_table
def test_meshes(name, family):
    on_two_devices(f"check_meshes({name!r}, {family!r})")


@pytest.mark.slow
def test_grad_through_shard_map():
    on_two_devices("check_shared_slope()")


def test_a_formula_that_cannot_be_read_warns_once_and_runs_as_written(monkeypatch):
    monkeypatch.delattr(from_jaxpr.Reader, "_apply")
    monkeypatch.setattr(unreadable, "_has_warned", threading.Event())
    with pytest.warns(gx.AccuracyWarning, match="as it was written") as seen:
        values = [gx.Family.from_cdf(f"1 - exp(-{k} rate x)").logpdf(1.0, rate=0.5) for k in (17, 19)]
    assert len(seen) == 1
    assert values == pytest.approx([stats.expon(scale=2 / k).logpdf(1) for k in (17, 19)])


def test_a_silenced_warning_still_reaches_another_thread():
    def fit():
        gx.mle(gx.Exponential, gx.Sample([1.0, 2.0], event=[0, 0]))

    with warnings.catch_warnings(record=True, action="always") as seen, silencing():
        fit()
        other = threading.Thread(target=fit)
        other.start()
        other.join()
    assert [warning.category for warning in seen] == [gx.StatusWarning]
