"""Compiled programs on disk, through new processes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions
import pytest
from scipy import stats

import gexp_jax as gx
from gexp_jax.numerics.compiler import executables
from gexp_jax.numerics.compiler.signature import UnnamedError, signature

SCRIPT = """
import json, sys
import jax.numpy as jnp
import gexp_jax as gx
from gexp_jax.numerics.compiler.compilation import compiled, trace_counts
from gexp_jax.numerics.linalg import cholesky

gx.enable_cache(sys.argv[1])
root = compiled()(cholesky)(4 * __import__("numpy").eye(9))[0, 0]  # it calls LAPACK
power = float(sys.argv[2])
model = gx.Model(lambda x, lam: -jnp.sum((lam * x) ** power), lam=gx.positive)
values = [root, gx.loglik(model, [1.0, 2.0], {"lam": 3.0}), gx.Exponential.logsf(2.0, lam=3.0)]
print(json.dumps([list(map(float, values)), sum(trace_counts.values())]))
"""


def start(cache, power=1, package=None):
    environment = {key: value for key, value in os.environ.items() if "JAX_COMPILATION" not in key}
    command = [sys.executable, "-c", SCRIPT, str(cache), str(power)]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        text=True,
        env=environment,
        cwd=package or Path(gx.__file__).parents[1],
    )


def finish(process):
    values, traces = json.loads(process.communicate()[0])
    return pytest.approx(values), traces


def test_two_processes_at_once_an_edited_function_and_damaged_entries(tmp_path):
    assert [finish(process)[0] for process in [start(tmp_path), start(tmp_path)]] == [[2, -9, -6]] * 2
    assert finish(start(tmp_path)) == ([2, -9, -6], 0)
    first, second, third = sorted(tmp_path.glob("*/*"))
    assert finish(start(tmp_path, power=2)) == ([2, -45, -6], 1)
    second.write_bytes(first.read_bytes())
    first.write_bytes(first.read_bytes()[:-100])
    third.write_bytes(b"")
    assert finish(start(tmp_path)) == ([2, -9, -6], 3)
    assert len(list(tmp_path.glob("*/*"))) == 4 and third.stat().st_size


def test_an_edited_package_does_not_run_its_old_programs(tmp_path):
    copy = shutil.copytree(Path(gx.__file__).parent, tmp_path / "gexp_jax")
    assert finish(start(tmp_path / "cache", package=tmp_path))[0] == [2, -9, -6]
    file = copy / "families" / "catalogue.py"
    file.write_text(
        file.read_text("utf-8").replace("lambda x, lam: -lam * x,", "lambda x, lam: -2 * lam * x,"), "utf-8"
    )
    assert finish(start(tmp_path / "cache", package=tmp_path))[0] == [2, -9, -12]


def test_the_folder_can_be_off_or_unwritable_and_is_apart_for_each_processor(tmp_path, monkeypatch):
    monkeypatch.setattr(executables, "folder", None)
    (tmp_path / "file").touch()
    assert gx.enable_cache("off") is None and gx.enable_cache(tmp_path / "file") is None
    here = gx.enable_cache(tmp_path)
    monkeypatch.setattr(executables.platform, "machine", lambda: "another")
    assert here.parent == tmp_path.resolve() and gx.enable_cache(tmp_path) != here


def test_only_the_oldest_entries_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(executables, "MOST_BYTES", 25)
    for age, name in enumerate(["new.program", "middle.program", "old.program", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    executables._trim(tmp_path)
    assert {file.name for file in tmp_path.iterdir()} == {"new.program", "middle.program", "notes.txt"}


def test_signatures_tell_apart_all_that_compiles_differently():
    losses = [gx.losses.squared(), gx.losses.absolute(), gx.losses.linex(1), gx.losses.entropy(1)]
    values = [
        1,
        1.0,
        True,
        "1",
        (1,),
        [1],
        np.ones(1),
        gx.positive,
        gx.nonnegative,
        gx.GE.definition,
        gx.EW.definition,
    ]
    assert len({repr(signature(value)) for value in (*values, *(loss.rule for loss in losses))}) == 15
    with pytest.raises(UnnamedError):
        signature(lambda: None)


PRIOR_SCRIPT = """
import json, sys
import numpy as np
import numpyro.distributions as distributions
import gexp_jax as gx
from gexp_jax.model.priors.independent import as_marginal
from gexp_jax.numerics.compiler.compilation import compiled, trace_counts
from gexp_jax.studies.storage.code_contents import fingerprint_of_code

def log_density(prior):
    return prior.log_prob(np.float64(4), gx.positive)

gx.enable_cache(sys.argv[1])
normal = distributions.Normal(5.0, 0.3)
priors = [as_marginal(d, "a") for d in (normal, distributions.TruncatedNormal(5.0, 0.3, low=3.9))]
values = [float(compiled()(log_density)(prior)) for prior in priors]
fingerprints = list(map(fingerprint_of_code, priors))
print(json.dumps([values, fingerprints, trace_counts["log_density"], normal.tree_flatten()[0]]))
"""


def test_a_numpyro_prior_is_the_same_in_processes_that_order_its_fields_differently(tmp_path):
    def in_process(seed):
        environment = {key: value for key, value in os.environ.items() if "JAX_COMPILATION" not in key}
        command = [sys.executable, "-c", PRIOR_SCRIPT, str(tmp_path)]
        environment["PYTHONHASHSEED"] = str(seed)
        return json.loads(subprocess.check_output(command, env=environment, cwd=Path(gx.__file__).parents[1]))

    right = [stats.norm.logpdf(4, 5, 0.3), stats.truncnorm.logpdf(4, -1.1 / 0.3, np.inf, 5, 0.3)]
    first_values, first_fingerprints, _, first_order = in_process(1)
    assert first_values == pytest.approx(right)
    for seed in range(6, 40):
        values, fingerprints, traces, order = in_process(seed)
        assert values == pytest.approx(right) and fingerprints == first_fingerprints and traces == 0
        if order != first_order:
            break
    assert order != first_order


def test_a_program_that_takes_a_bare_numpyro_distribution_is_not_kept():
    with pytest.raises(UnnamedError):
        signature(jax.tree.structure({"prior": numpyro.distributions.Normal(0.0, 1.0)}))
