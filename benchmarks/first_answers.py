"""Whole commands in new processes, against `import jax`. "Warm" is a repeat on similar data."""

import itertools
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from harness import Row, import_jax, in_turns, run

import gexp_jax as gx

STUDY = """truth = {{ alpha = 2.0, lam = 1.0 }}
n = 30
scheme = {{ kind = "type2", r = 24 }}
methods = ["quadrature"]
prior = "gamma(shape=2,rate=1)"
intervals = "hpd"
replicates = 64
seed = {seed}
"""

COMMANDS = {
    "fit DATA --method mle,lindley": True,
    "compare DATA": True,
    "fit DATA --family ew --method mle,lindley,quadrature,nuts --prior weak": True,
    "fit DATA --method mle,quadrature,gibbs --target survival:50 --report REPORT": True,
    (
        "fit DATA --method lindley,tierney_kadane,quadrature,importance,gibbs --interval hpd --target mean"
    ): False,
    "study STUDY": False,
}
"""Each with whether it is also timed warm."""


def _measurement(command: str, folder: Path) -> Callable[[], tuple[float, None]]:
    """The first call finds the cache in this folder empty. Each later one has other data."""
    times, turns = gx.datasets.load("ball-bearings").times, itertools.count()

    def measure() -> tuple[float, None]:
        turn = next(turns)
        files = {"DATA": folder / "d.txt", "STUDY": folder / "s.toml", "REPORT": folder / f"{turn}.html"}
        np.savetxt(files["DATA"], times * (1 + 0.02 * np.sin(turn * times)))
        files["STUDY"].write_text(STUDY.format(seed=turn))
        words = [files.get(word, word) for word in command.split()]
        done = run(
            [sys.executable, "-P", "-m", "gexp_jax", *words], allowed=(0, 1), GEXP_CACHE=str(folder / "cache")
        )
        if not done.output:  # exit 1 may also mean that one of the estimates does not exist
            raise SystemExit(f"{command} printed nothing.")
        return done.seconds, None

    return measure


def whole_commands() -> Iterator[Row]:
    for command, is_timed_warm in COMMANDS.items():
        with tempfile.TemporaryDirectory() as folder:
            ours = _measurement(command, Path(folder))
            cold, _ = ours()
            importing, _ = in_turns([import_jax], 3)[0]
            yield Row(f"`gexp {command}`, cold", "import jax", cold, importing, "s")
            if is_timed_warm:
                (warm, _), (importing, _) = in_turns([ours, import_jax], 3)
                yield Row(f"`gexp {command}`, warm", "import jax", warm, importing, "s")
