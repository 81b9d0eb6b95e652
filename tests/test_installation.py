"""The package works outside its checkout, in an environment that holds only what it declares."""

import json
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_both_commands_run_from_a_wheel_and_from_a_git_url(tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout

    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT)
    venv.create(tmp_path / "env", with_pip=True)
    pip, gexp = (tmp_path / "env" / "bin" / name for name in ("pip", "gexp"))
    (tmp_path / "study.toml").write_text(
        'n = 50\nmethods = ["mle", "lindley"]\n[truth]\nalpha = 2\nlam = 1\n'
    )

    for source in (next(tmp_path.glob("*.whl")), f"git+{ROOT.as_uri()}"):
        run(pip, "install", "--quiet", source)
        assert list((tmp_path / "env").glob("lib/*/site-packages/gexp_jax/py.typed"))
        fit = json.loads(
            run(gexp, "fit", "ball-bearings", "--method", "mle,lindley", "--json", "--report", "fit.html")
        )
        assert fit["estimates"][2]["value"] == pytest.approx(5.34777546)
        rows = json.loads(run(gexp, "study", "study.toml", "--json"))["rows"]
        assert [row["mean"] for row in rows] == pytest.approx([2.16, 1.04, 2.15, 1.03], abs=0.06)
        run(pip, "uninstall", "--quiet", "--yes", "gexp_jax")


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="the oldest releases have wheels for Python 3.11")
def test_every_command_works_at_the_lowest_versions_that_are_declared(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = [
        *project["dependencies"],
        *(project["optional-dependencies"][e][0] for e in ("dask", "arviz")),
    ]
    lowest = [requirement.split(",")[0].replace(">=", "==") for requirement in declared]
    venv.create(tmp_path / "env", with_pip=True)
    programs = tmp_path / "env" / "bin"
    install = [programs / "pip", "install", "--quiet", "--no-compile", "-e", ROOT, *lowest]
    subprocess.run([*install, "pytest", "pytest-xdist", "hypothesis"], check=True)

    for command in ("fit", "compare", "study", "verify"):
        alone = subprocess.run([programs / "gexp", command], capture_output=True, text=True)
        assert alone.returncode == 2 and "Traceback" not in alone.stderr
    chosen = ["tests/cli", "tests/data/reading", "tests/studies/run/test_cluster.py", "tests/test_docs.py"]
    subprocess.run([programs / "pytest", "-q", "-n", "auto", "--tb=short", *chosen], cwd=ROOT, check=True)
