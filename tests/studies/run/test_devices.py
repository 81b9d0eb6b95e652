"""All that can be tested of accelerators without one."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import gexp_jax as gx
from gexp_jax.inference.maximum.host_driver import HostDriver
from gexp_jax.numerics import devices
from gexp_jax.numerics.compiler import compilation, derivatives, executables
from gexp_jax.numerics.devices import Device
from gexp_jax.studies.run import estimating
from gexp_jax.studies.run.planning import plan

CARDS = [Device("gpu", gigabytes * 2**30, number) for gigabytes in (16, 80) for number in (1, 8)]
GE = {"family": "ge", "truth": {"alpha": 2.0, "lam": 1.0}, "n": 50}
EW = {"family": "ew", "truth": {"alpha": 2.0, "beta": 1.5, "lam": 1.0}, "n": 20}


def plan_for(card, **keys):
    design = gx.Design(**{**GE, **keys})
    return plan(design.procedure, design.cells, design.replicates, None, card)[0]


@pytest.mark.parametrize("card", CARDS, ids=str)
def test_plans_fit_the_work_the_memory_and_the_number_of_cards(card):
    assert plan_for(card, replicates=10).chunk <= 10
    assert 1000 / plan_for(card, methods="nuts").block >= max(card.number, 4)
    assert len(range(0, 10_000, plan_for(card, replicates=10_000).block)) >= card.number
    long = plan_for(card, methods={"name": "metropolis", "draws": 10**6}, n=5)
    assert long.chunk * 4 * 10**6 * 3 * 8 < card.memory / 2
    assert plan_for(card, replicates=10**8).chunk == 2**18
    assert plan_for(card, replicates=10**8, n=500).chunk == (2**15 if card.memory < 2**35 else 2**18)
    with pytest.raises(gx.SpecificationError, match=f"there are {card.memory / 1e9:.1f} GB"):
        plan_for(card, methods={"name": "gibbs", "draws": 10**9})


def test_a_chunk_that_runs_out_of_memory_is_halved(monkeypatch):
    design = {"family": "exponential", "truth": {"lam": 2.0}, "n": 10, "replicates": 100}
    plain, chunk = gx.study(**design), estimating._chunk

    def limited(*given):
        if len(given[-1]) > 30:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return chunk(*given)

    monkeypatch.setattr(estimating, "_chunk", limited)
    pd.testing.assert_frame_equal(gx.study(**design).estimates(), plain.estimates(), rtol=1e-12)


@pytest.fixture
def as_if_on_a_gpu(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(devices, "kind", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.mark.slow
def test_ten_samples_take_few_lanes_and_a_long_sum_has_no_loop(as_if_on_a_gpu, monkeypatch):
    widths, call = set(), HostDriver._call

    def recorded(self, kernel, owners, matrix, width):
        widths.add(width)
        return call(self, kernel, owners, matrix, width)

    def total(u):
        columns, wanted = [np.ones(10**5)], derivatives.Wanted.PARTIALS
        return derivatives.summed_partials(lambda v, x: v[0] * x, u, 1, columns, None, wanted)

    monkeypatch.setattr(HostDriver, "_call", recorded)
    gx.mle(gx.EW, gx.batch(np.asarray(gx.EW.sample(0, (10, 20), **EW["truth"]))))
    assert widths == {16}
    assert "scan" not in str(jax.make_jaxpr(total)(np.ones(1)))


SHORT = {"draws": 100, "burn_in": 25}
BAYES = ["lindley", "tierney_kadane", "quadrature", {"name": "importance", "draws": 500}]
CHAINS = [{"name": name, **SHORT} for name in ("gibbs", "metropolis", "nuts")]


@pytest.mark.parametrize(
    "design",
    [
        {**GE, "methods": ["mle", "lindley"]},
        *(
            pytest.param(design, marks=pytest.mark.slow)
            for design in (
                {**EW, "scheme": {"kind": "type2", "r": 15}, "methods": ["mle", "cox_snell"]},
                {**GE, "methods": BAYES + CHAINS, "intervals": "hpd", "targets": "survival:1"},
                {
                    "family": "eeg",
                    "fix": {"alpha": 1},
                    "truth": {"lam": 1, "p": 0.5},
                    "n": 9,
                    "methods": "em",
                },
            )
        ),
    ],
)
def test_every_program_of_a_study_lowers_for_cuda(design, as_if_on_a_gpu, monkeypatch, tmp_path):
    """`jax.export` refuses host callbacks. This shows lowering, not execution."""
    lowered = []

    def lower(self, leaves, structure, fixed, effort):
        def flat(*values):
            args, kwargs = jax.tree.unflatten(structure, values)
            return jax.tree.leaves(self._function(*args, **kwargs, **fixed))

        lowered.append(jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module())
        return self._compile(leaves, structure, fixed, effort)

    monkeypatch.setattr(executables, "folder", tmp_path)
    monkeypatch.setattr(compilation._Programs, "_load_or_compile", lower)
    assert gx.study(**design, replicates=6).rows[0]["replicates"] == 6
    assert len(lowered) >= 3 and not any("callback" in text for text in lowered)


FOUR = """
import json, jax, gexp_jax as gx
from gexp_jax.studies.run import estimating

used, chunk = set(), estimating._chunk
estimating._chunk = lambda *given: used.add(jax.numpy.zeros(1).device.id) or chunk(*given)
def run():
    used.clear()
    return gx.study("exponential", truth={"lam": 2.0}, n=10, replicates=400).rows[0]["rmse"], sorted(used)

spread = run()
with jax.default_device(jax.devices()[2]):
    print(json.dumps([spread, run()]))
"""


def on_four_devices(*arguments):
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    return json.loads(subprocess.check_output([sys.executable, *arguments], env=environment))


@pytest.mark.slow
def test_four_devices_give_the_table_of_one_and_a_chosen_device_is_honoured():
    rmse = pytest.approx(
        gx.study("exponential", truth={"lam": 2.0}, n=10, replicates=400).rows[0]["rmse"], rel=1e-12
    )
    assert on_four_devices("-c", FOUR) == [[rmse, [0, 1, 2, 3]], [rmse, [2]]]


@pytest.mark.slow
def test_the_command_compares_a_second_device_with_the_cpu():
    studies = on_four_devices("-m", "gexp_jax", "check-gpu", "--replicates", "32", "--json")["studies"]
    assert [(study["agrees"], study["gap"]) for study in studies] == [(True, 0)] * 4


@pytest.mark.skipif(
    len(jax.devices()) > 1 or jax.default_backend() != "cpu", reason="there is a second device"
)
def test_without_a_gpu_the_command_says_so(gexp):
    assert "finds no GPU" in gexp("check-gpu").err
