import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import gexp_jax as gx
from gexp_jax.numerics.compiler.executables import library_versions
from gexp_jax.studies.run import estimating, running
from gexp_jax.studies.storage.store import Store

HERE = Path(__file__).parent
SMALL = {"family": "exponential", "truth": {"lam": 2.0}, "n": 10, "replicates": 300, "block": 128}


def study(out, **changes):
    return gx.study(**{**SMALL, **changes}, out=out)


def contents(folder):
    files = [file for file in folder.rglob("*") if file.is_file() and file.name != ".lock"]
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), rtol=1e-9, atol=0)


@pytest.fixture
def computed(monkeypatch):
    """The (true lam, start) of every block that is computed."""
    blocks, run_block = [], running.run_block

    def spy(procedure, cell, plan, start, stop, *rest):
        blocks.append((cell.truth["lam"], start))
        return run_block(procedure, cell, plan, start, stop, *rest)

    monkeypatch.setattr(running, "run_block", spy)
    return blocks


def test_a_finished_run_is_only_read(tmp_path, computed):
    first = study(tmp_path)
    before = contents(tmp_path)
    assert_same(study(tmp_path), first)
    assert_same(gx.StudyResult.load(tmp_path), first)
    assert_same(study(tmp_path, replicates=100), study(None, replicates=100))
    assert len(computed) == 3 + 1 and contents(tmp_path) == before


def test_a_run_extends_to_more_replicates_and_cells(tmp_path, computed):
    study(tmp_path)
    computed.clear()
    more = {"replicates": 400, "truth": {"lam": [1.0, 2.0]}}
    extended = study(tmp_path, **more)
    assert sorted(computed) == [(1, 0), (1, 128), (1, 256), (1, 384), (2, 256), (2, 384)]
    assert_same(extended, study(None, **more))
    assert_same(extended, gx.StudyResult.load(tmp_path))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"methods": ["mle", "lindley"]}, "its methods"),
        ({"level": 0.9}, "its level"),
        ({"n": 11}, "which this grid lacks"),
    ],
)
def test_another_design_is_refused_and_nothing_is_touched(tmp_path, changes, reason):
    study(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(gx.SpecificationError, match=f"different design: .*{reason}"):
        study(tmp_path, **changes)
    assert contents(tmp_path) == before


def test_a_function_that_changed_under_its_name_is_refused(tmp_path):
    def scaled(factor):
        return lambda sample: {"lam": factor / np.mean(sample)}

    first = study(tmp_path, methods=scaled(1.0))
    assert_same(study(tmp_path, methods=scaled(1.0)), first)
    before = contents(tmp_path)
    with pytest.raises(gx.SpecificationError, match="a function has changed"):
        study(tmp_path, methods=scaled(0.9), replicates=400)
    assert contents(tmp_path) == before


def test_a_mended_estimator_is_seen_in_any_cell_and_on_any_replicate(tmp_path):
    def write(body):
        (tmp_path / "own.py").write_text(
            f"def helper(x):\n    return {body}\n\ndef own(s):\n    return {{'lam': helper(s.times)}}"
        )
        return lambda: study(tmp_path / "run", n=[10, 50], methods=f"{tmp_path}/own.py:own")

    first = write("1 / x.mean()")()
    assert_same(write("len(x) / x.sum()  # the same numbers")(), first)
    before, rare = contents(tmp_path / "run"), float(first.sample(1, 290).times[0])
    with pytest.raises(
        gx.SpecificationError, match=r"method own has changed. Replicate 290 .*50.*start afresh"
    ):
        write(f"(1 + (abs(x[0] - {rare!r}) < 1e-12)) / x.mean()")()
    assert contents(tmp_path / "run") == before


def test_a_new_library_rechecks_every_cell(tmp_path, computed, monkeypatch):
    cells = {"truth": {"lam": [1.0, 2.0]}}
    first = study(tmp_path, **cells)
    computed.clear()
    monkeypatch.setitem(library_versions(), "blackjax", "99")
    assert_same(study(tmp_path, **cells), first)
    assert sorted(computed) == [(1, 0), (2, 0)]
    monkeypatch.setitem(library_versions(), "optax", "99")
    spy = running.run_block
    monkeypatch.setattr(running, "run_block", lambda p, cell, *rest: spy(p, first.design.cells[0], *rest))
    with pytest.raises(gx.SpecificationError, match="a library has changed: this process has optax 99, not"):
        study(tmp_path, **cells)


def test_a_run_keeps_its_block_when_it_is_extended(tmp_path, monkeypatch):
    study(tmp_path, block=64, replicates=64)
    fitted, chunk = [], estimating._chunk
    monkeypatch.setattr(estimating, "_chunk", lambda *given: fitted.append(len(given[-1])) or chunk(*given))
    study(tmp_path, block=None, replicates=1024)
    assert sum(fitted) == 1024 - 64


@pytest.mark.parametrize("run", ["stored_run", "new"])
@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m["cells"][0]["truth"].update(lam=9.0), "cell 0 has an n, a scheme or a truth"),
        (lambda m: m["cells"][0]["true_values"].update(lam=9.0), "true value of lam"),
        (lambda m: m["cells"][0].update(replicates="many"), r"cells\[0\].replicates"),
        (lambda m: m["design"].pop("losses"), "design.losses"),
        (lambda m: m["estimators"][0].update(method="other"), "checksum|estimates lack"),
        (lambda m: m.update(cells=[]), "cells are missing"),
    ],
)
def test_an_edited_manifest_is_named(tmp_path, run, edit, message):
    out = study(tmp_path).path if run == "new" else shutil.copytree(HERE / run, tmp_path / "run")
    manifest = json.loads((out / "manifest.json").read_text())
    edit(manifest)
    (out / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(gx.SpecificationError, match=f"edited.*({message})"):
        gx.StudyResult.load(out)
    (out / "manifest.json").unlink()
    with pytest.raises(gx.SpecificationError, match="manifest.json, which says what they are, is missing"):
        study(out)


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


def test_a_full_disk_is_named_and_the_run_resumes(tmp_path, monkeypatch):
    study(tmp_path, replicates=128)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full.*same command resumes"):
        patch.setattr("pyarrow.parquet.write_table", failing(errno.ENOSPC))
        study(tmp_path)
    assert_same(study(tmp_path), study(None))


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", failing(errno.ENOLCK))
    with pytest.warns(UserWarning, match="has no locks"):
        assert_same(study(tmp_path), study(None))


def test_all_estimates_are_one_table_stored_kept_or_computed_again(tmp_path, monkeypatch, gexp):
    stored, kept = (study(out, n=[10, 12]).estimates() for out in (tmp_path / "run", None))
    monkeypatch.setattr(running, "_MOST_KEPT", 0)
    gexp("study", tmp_path / "run", "--estimates", tmp_path / "all.csv")
    assert list(stored["n"]) == [10] * 300 + [12] * 300 and set(stored["truth.lam"]) == {2}
    for other in (kept, study(None, n=[10, 12]).estimates(), pd.read_csv(tmp_path / "all.csv")):
        pd.testing.assert_frame_equal(
            *(frame.drop(columns=["prior", "loss"]) for frame in (other, stored)), rtol=1e-12
        )


def test_a_design_that_fails_at_once_claims_no_directory(tmp_path):
    with pytest.raises(gx.SpecificationError, match="methods: quadrature: nodes = 3"):
        study(tmp_path, methods={"name": "quadrature", "nodes": 3})
    assert study(tmp_path).rows[0]["used"] == 300


def test_a_directory_in_use_is_refused(tmp_path):
    with Store(tmp_path).locked(), pytest.raises(gx.SpecificationError, match="in use by another run"):
        study(tmp_path)
    assert not contents(tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "mine", "holds other files"),
        ("manifest.json", "{", "damaged"),
        ("manifest.json", "[1]", "damaged"),
        ("manifest.json", '{"format": "gexp_jax study", "format_version": 1}', "damaged"),
        ("manifest.json", '{"format": "gexp_jax study", "format_version": 2}', "upgrade"),
    ],
)
def test_a_directory_that_is_no_run_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(gx.SpecificationError, match=message):
        study(tmp_path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, text)]


@pytest.mark.parametrize("damage", ["empty", "cut", "bit", "misplaced"])
def test_a_damaged_part_is_detected_and_recomputed(tmp_path, computed, damage):
    whole = study(tmp_path)
    other, part, _ = sorted(tmp_path.rglob("*.parquet"))
    data = part.read_bytes()
    flipped = data[:2000] + bytes([data[2000] ^ 1]) + data[2001:]
    part.write_bytes(
        {"empty": b"", "cut": data[:-9], "bit": flipped, "misplaced": other.read_bytes()}[damage]
    )
    with pytest.raises(gx.SpecificationError, match="damaged from replicate 128"):
        gx.StudyResult.load(tmp_path)
    with pytest.warns(UserWarning, match="damaged, and is computed again"):
        assert_same(study(tmp_path), whole)
    assert computed[3:] == [(2, 128)] and part.read_bytes() == data


def test_the_run_stored_by_format_1_still_loads_and_extends(tmp_path):
    out = shutil.copytree(HERE / "stored_run", tmp_path / "run")
    loaded, cell = gx.StudyResult.load(out), json.loads((out / "manifest.json").read_text())["cells"][1]
    stored = pd.read_parquet(out / "cells" / cell["id"])
    design = gx.Design.from_file(HERE / "stored_study.toml")
    totals = np.array([np.sum(design.sample(1, index).times) for index in range(24)])
    np.testing.assert_allclose(stored["mle||lam||value"], 10 / totals, rtol=1e-9)
    assert loaded.rows[3]["mean"] == pytest.approx(np.mean(11 / totals), rel=1e-9)
    more = {"replicates": 40, "check": 0}
    extended, fresh = (gx.study(HERE / "stored_study.toml", **more, out=where) for where in (out, None))
    assert [row["rmse"] for row in extended.rows] == pytest.approx(
        [row["rmse"] for row in fresh.rows], rel=1e-9
    )


def test_a_stored_run_of_a_typed_family_keeps_its_fingerprints_and_extends(tmp_path):
    stored, file = HERE / "stored_typed_run", HERE / "stored_typed_study.toml"
    out, design = shutil.copytree(stored, tmp_path / "run"), gx.Design.from_file(file)

    def mle(index):
        """The log-likelihood is concave in t. NaN if it is highest at the open end, t = 1."""
        slopes = 2 * np.exp(-2 * np.asarray(design.sample(0, index).times)) - 1

        def score(t):
            return np.sum(slopes / (1 + t * slopes))

        return np.nan if score(1) > 0 else optimize.brentq(score, -1, 1, xtol=1e-14)

    exact = np.array([mle(index) for index in range(16)])
    loaded = gx.StudyResult.load(out).rows[0]
    assert loaded["statuses"] == {"ok": 10, "no_finite_maximum": 2}
    assert loaded["mean"] == pytest.approx(np.nanmean(exact[:12]))
    with pytest.warns(gx.StatusWarning, match="begun by a release with another search"):
        extended = gx.study(file, replicates=16, out=out)
    assert extended.rows[0]["mean"] == pytest.approx(np.nanmean(exact))
    assert "another search" in " ".join(gx.study_table(gx.StudyResult.load(out)).split())

    fresh = gx.study(file, block=8, out=tmp_path / "fresh").path
    now, then = (json.loads((run / "manifest.json").read_text())["code"] for run in (fresh, stored))
    assert now == then


GATED = """
import os, time
import numpy as np

calls = 0

def gated(sample):
    global calls
    calls += 1
    while calls > 1100 and os.environ.get("HOLD"):
        time.sleep(0.01)
        if os.environ["HOLD"] == "briefly":
            break
    return {"lam": 1 / np.mean(sample)}
"""


@pytest.mark.parametrize(
    "how", [signal.SIGKILL, pytest.param(signal.SIGINT, marks=pytest.mark.slow)], ids=["kill", "ctrl-c"]
)
def test_a_killed_command_resumes_to_the_plain_table(tmp_path, monkeypatch, gexp, how):
    (tmp_path / "own.py").write_text(GATED)
    file, out = tmp_path / "study.toml", tmp_path / "run"
    file.write_text(
        'family = "exponential"\nn = 10\nreplicates = 3000\nmethods = ["mle", "own.py:gated"]\ntruth.lam = 2'
    )
    # Python leaves SIGINT ignored if it inherits that, as it does from a background job.
    start = "import signal as s; s.signal(s.SIGINT, s.default_int_handler)\n"
    start += "from gexp_jax.cli.main import main; main()"
    command = [sys.executable, "-c", start, "study", file, "--out", out, "--workers", "1"]
    with monkeypatch.context() as patch:
        patch.setenv("HOLD", "for ever" if how == signal.SIGKILL else "briefly")
        process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    try:
        while len(list(out.rglob("*.parquet"))) < 2 and process.poll() is None:
            time.sleep(0.05)
        assert "in use by another run" in gexp("study", file, "--out", out).err
        process.send_signal(how)
        errors = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    if how == signal.SIGINT:
        assert (process.returncode, errors.splitlines()[-1]) == (
            130,
            "Interrupted. The same command resumes.",
        )
    saved = {file: found for file, found in contents(out).items() if file.suffix == ".parquet"}
    assert 2 <= len(saved) < 6
    resumed, plain = gx.study(file, out=out), gx.study(file, out=tmp_path / "plain")
    assert saved.items() < contents(out).items()
    assert_same(resumed, plain)
    pd.testing.assert_frame_equal(resumed.estimates(0), plain.estimates(0), rtol=1e-9, atol=0)


def test_a_run_whose_numpyro_prior_was_labelled_without_its_numbers_resumes(tmp_path, monkeypatch):
    from numpyro.distributions import LogNormal

    from gexp_jax.model.priors import independent

    settings = {"truth": {"lam": 1}, "n": 9, "methods": "lindley", "check": 0, "out": tmp_path}
    with monkeypatch.context() as earlier:
        earlier.setattr(independent, "_label_of", lambda _: "lognormal")
        gx.study("exponential", prior={"lam": LogNormal(0, 2)}, replicates=8, **settings)
    row = gx.study("exponential", prior={"lam": LogNormal(0, 2)}, replicates=16, **settings).rows[0]
    assert (row["prior"], row["used"]) == ("lam=lognormal", 16)
    with pytest.raises(gx.SpecificationError, match="stale"):
        gx.study("exponential", prior={"lam": LogNormal(1, 2)}, replicates=16, **settings)


def test_the_check_finds_the_same_beside_the_first_block_and_after_it(tmp_path):
    design = {"truth": {"alpha": 2.0, "lam": 1.0}, "n": 15, "replicates": 8, "methods": ["mle", "lindley"]}
    design |= {"losses": ["squared", "linex:-40"], "progress": False}
    gx.study(**design, check=0, out=tmp_path / "run")
    later, at_once = gx.study(**design, out=tmp_path / "run"), gx.study(**design)
    flagged = [[row["nonexistent"] for row in result.rows] for result in (later, at_once)]
    assert flagged[0] == flagged[1] and any(flagged[0]) and not all(flagged[0])
