"""A real Dask cluster of two worker processes on this machine."""

import os
import signal
import socket

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gexp_jax as gx

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0, "silence_logs": 100}
    # Without a dashboard, Dask still serves health pages, and by default on every interface.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.slow
def test_a_run_that_loses_a_worker_gives_the_plain_table(client, tmp_path):
    home, killed = os.getpid(), tmp_path / "killed"
    rayleigh = gx.Family.from_logsf(lambda x, s: -((x / s) ** 2), s=gx.positive).with_hints(
        quantile=lambda q, s: s * jnp.sqrt(-jnp.log1p(-q)), unimodal=True
    )

    def design(method):
        return gx.Design(rayleigh, truth={"s": [1, 2]}, n=10, replicates=640, methods=["mle", method])

    def closed_form(sample):
        return {"s": np.sqrt(np.mean(np.asarray(sample) ** 2))}

    plain = gx.study(design(closed_form), out=tmp_path / "plain")
    fatal = np.asarray(plain.sample(1, 300))[0]

    def dying(sample):
        (tmp_path / f"pid-{os.getpid()}").touch()
        if (
            np.isclose(np.asarray(sample)[0], fatal, rtol=1e-12)
            and os.getpid() != home
            and not killed.exists()
        ):
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return closed_form(sample)

    dying.__name__ = "closed_form"
    spread = gx.study(design(dying), client=client, block=128, out=tmp_path / "spread")
    workers = {int(file.name[4:]) for file in tmp_path.glob("pid-*")}
    assert killed.exists() and len(workers) >= 2 and home not in workers
    pd.testing.assert_frame_equal(spread.to_frame(), plain.to_frame(), rtol=1e-9, atol=0)
    pd.testing.assert_frame_equal(spread.estimates(1), plain.estimates(1), rtol=1e-9, atol=0)


@pytest.mark.slow
def test_the_command_takes_a_schedulers_address(client, tmp_path, gexp):
    (file := tmp_path / "study.toml").write_text(
        'family = "exponential"\nn = 10\nreplicates = 100\ntruth.lam = 2'
    )
    remote = gexp("study", file, "--scheduler", client.scheduler.address, "--json")
    assert remote.json["rows"][0]["rmse"] == pytest.approx(gx.study(file).rows[0]["rmse"], rel=1e-9)


def test_an_address_with_no_scheduler_is_reported():
    import dask

    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(gx.SpecificationError, match="No Dask scheduler answers"):
            gx.study(truth={"alpha": 1, "lam": 1}, n=5, client=address)


EXPONENTIAL = {"family": "exponential", "truth": {"lam": 2.0}, "n": 10, "replicates": 100}


@pytest.mark.slow
def test_a_typed_family_travels_and_the_workers_are_recorded(client):
    design = {**EXPONENTIAL, "family": {"cdf": "1 - exp(-lam x)"}}
    result = gx.study(**design, client=client)
    assert (
        result.manifest["workers"] == result.manifest["versions"] and result.manifest["workers"][0]["float64"]
    )
    totals = [result.sample(0, i).times.sum() for i in range(3)]
    assert list(result.estimates()["value"][:3]) == pytest.approx([10 / total for total in totals])


def test_a_worker_in_float32_is_refused(client, tmp_path):
    def set_precision(float64):
        import jax

        jax.config.update("jax_enable_x64", float64)

    client.run(lambda: __import__("gexp_jax") and None)
    client.run(set_precision, False, workers=list(client.nthreads())[:1])
    try:
        with pytest.raises(gx.SpecificationError, match="worker differs.*float32, not float64"):
            gx.study(**EXPONENTIAL, client=client, out=tmp_path)
    finally:
        client.run(set_precision, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_block_that_kills_every_worker_gets_a_message(client):
    with pytest.raises(gx.SpecificationError, match="each worker that ran it died.*resumes"):
        gx.study(**EXPONENTIAL, methods=lambda sample: os._exit(1), block=100, client=client)
    client.wait_for_workers(2)
