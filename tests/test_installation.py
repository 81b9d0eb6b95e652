"""The package works outside its checkout, in an environment that holds only what it declares."""

import json
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_both_commands_run_from_a_wheel_and_from_a_git_url(tmp_path):
    run = lambda *command: subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout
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
