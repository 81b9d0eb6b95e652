"""The accelerator's path, forced on a CPU, against the CPU's own."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import gexp_jax as gx
from gexp_jax.inference.bayes.machinery import posterior_mode
from gexp_jax.numerics.devices import accelerator_path
from gexp_jax.studies.run import on_accelerator, running

EXPONENTIAL = {"family": "exponential", "truth": {"lam": 2.0}, "n": 10, "replicates": 300, "block": 200}
TYPED = {
    "family": {"cdf": "(1 - exp(-(l x)^b))/(1 - (1 - a) exp(-(l x)^b))"},
    "truth": {"a": 2.0, "b": 1.5, "l": 1.0},
    "n": 60,
    "scheme": {"kind": "type2", "r": 50},
    "replicates": 256,
}


def forced_study(**design):
    with accelerator_path():
        result = gx.study(**design)
        return result, result.estimates()


def test_estimates_and_their_sums_stay_on_the_device_and_equal_the_cpus(monkeypatch, tmp_path):
    design = {**EXPONENTIAL, "methods": ["mle", "lindley"], "prior": "gamma(shape=2,rate=1)"}
    usual, tally, kinds = gx.study(**design), running.tally, set()

    def recording_tally(scoring, columns, true_values):
        kinds.update(isinstance(columns[name], jax.Array) for name in columns if name != "replicate")
        return tally(scoring, columns, true_values)

    monkeypatch.setattr(running, "tally", recording_tally)
    forced, estimates = forced_study(**design, out=tmp_path)
    assert kinds == {True}
    pd.testing.assert_frame_equal(estimates, usual.estimates(), rtol=1e-9)
    pd.testing.assert_frame_equal(forced.to_frame(), usual.to_frame(), rtol=1e-8)
    pd.testing.assert_frame_equal(gx.study(**design, out=tmp_path).to_frame(), usual.to_frame(), rtol=1e-8)


@pytest.mark.slow
def test_a_spot_check_that_disagrees_gives_a_warning(monkeypatch):
    on_cpu = on_accelerator._on_cpu

    def shifted(*arguments, **options):
        columns = on_cpu(*arguments, **options)
        return {**columns, "mle||lam||value": 1.01 * columns["mle||lam||value"]}

    monkeypatch.setattr(on_accelerator, "_on_cpu", shifted)
    with pytest.warns(gx.AccuracyWarning, match="different estimates of one replicate"):
        forced_study(**EXPONENTIAL)


@pytest.mark.slow
def test_the_referee_supplies_what_the_device_cannot_compute():
    result, estimates = forced_study(family="gamma", truth={"alpha": 1e7, "lam": 1.0}, n=30, replicates=20)
    shapes = estimates[estimates.target == "alpha"]
    assert (shapes.status == "ok").all()
    times = np.asarray(result.sample(0, 7)).astype(np.longdouble)
    gap = float(np.log(times.mean()) - np.log(times).mean())
    right = optimize.brentq(lambda a: 1 / (2 * a) + special.polygamma(1, a) ** 2 / 12 - gap, 1e5, 1e9)
    assert shapes.value.iloc[7] == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "choices",
    [
        {"methods": ["mle", "minimum_distance"], "targets": ["a", "b", "survival:1"]},
        {"methods": ["spacings", "cox_snell", "mle"], "search": "nearest"},
    ],
)
def test_a_typed_family_on_censored_data_has_the_cpus_estimates(choices):
    usual, forced = gx.study(**TYPED, **choices).estimates(), forced_study(**TYPED, **choices)[1]
    pd.testing.assert_series_equal(forced.status, usual.status)
    is_ok = usual.status == "ok"
    assert is_ok.mean() > 0.8
    np.testing.assert_allclose(forced.value[is_ok], usual.value[is_ok], rtol=1e-5)


@pytest.mark.slow
def test_a_typed_family_of_four_parameters_has_the_cpus_estimates():
    design = {
        "family": {"cdf": "(1 - (1 + (x/s)^c)^(-k))^a"},
        "truth": {"a": 2.0, "c": 3.0, "k": 1.0, "s": 1.0},
        "n": 200,
        "replicates": 64,
    }
    usual, forced = gx.study(**design).estimates(), forced_study(**design)[1]
    pd.testing.assert_series_equal(forced.status, usual.status)
    is_ok = usual.status == "ok"
    assert is_ok.mean() > 0.5
    np.testing.assert_allclose(forced.value[is_ok], usual.value[is_ok], rtol=1e-5)


@pytest.mark.slow
def test_a_typed_posterior_finds_its_modes_on_the_device(monkeypatch):
    design = {**TYPED, "replicates": 16, "methods": "quadrature", "prior": "gamma(shape=2,rate=1)"}
    usual = gx.study(**design).estimates()
    modes, in_one_program = [], posterior_mode._in_one_program

    def recorded(*arguments):
        modes.append(in_one_program(*arguments))
        return modes[-1]

    monkeypatch.setattr(posterior_mode, "_in_one_program", recorded)
    forced = forced_study(**design)[1]
    assert len(modes) == 1 and isinstance(modes[0].u, jax.Array)
    pd.testing.assert_series_equal(forced.status, usual.status)
    np.testing.assert_allclose(forced.value, usual.value, rtol=1e-5)


def test_a_spot_check_passes_over_doubtful_replicates():
    is_doubtful = np.array([True, True, False, False, True])
    assert on_accelerator._rows_for_cpu(is_doubtful, np.arange(5)).tolist() == [0, 1, 2, 4]
    assert on_accelerator._rows_for_cpu(is_doubtful, np.arange(5, 10)).tolist() == [0, 1, 4]
    assert on_accelerator._rows_for_cpu(is_doubtful, 2**20 + np.arange(-2, 3)).tolist() == [0, 1, 2, 4]
