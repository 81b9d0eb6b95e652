"""Whole commands against the first release, in new processes.

GEXP_RELEASE names the Python of an environment in which commit e9fe0e0 is installed. "Warm" is a repeat on
other data of the same kind.
"""

import itertools
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from harness import MissingPeerError, Row, in_turns, run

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


def _measurement(python: str, command: str, folder: Path) -> Callable[[], tuple[float, None]]:
    """The first call finds the cache in this folder empty. Each later one has other data."""
    times, turns = gx.datasets.load("ball-bearings").times, itertools.count()
    folder.mkdir()

    def measure() -> tuple[float, None]:
        turn = next(turns)
        files = {"DATA": folder / "d.txt", "STUDY": folder / "s.toml", "REPORT": folder / f"{turn}.html"}
        np.savetxt(files["DATA"], times * (1 + 0.02 * np.sin(turn * times)))
        files["STUDY"].write_text(STUDY.format(seed=turn))
        words = [files.get(word, word) for word in command.split()]
        done = run([python, "-P", "-m", "gexp_jax", *words], allowed=(0, 1), GEXP_CACHE=str(folder / "cache"))
        if not done.output:  # exit 1 may also mean that one of the estimates does not exist
            raise SystemExit(f"{command} printed nothing.")
        return done.seconds, None

    return measure


def against_the_release() -> Iterator[Row]:
    if not (release := os.environ.get("GEXP_RELEASE")):
        raise MissingPeerError("GEXP_RELEASE does not name the Python of the first release")
    for command, warm in COMMANDS.items():
        with tempfile.TemporaryDirectory() as folder:
            pythons = {"ours": sys.executable, "theirs": release}
            both = [_measurement(python, command, Path(folder, name)) for name, python in pythons.items()]
            for state, rounds in (("cold", 1), ("warm", 5))[: 1 + warm]:
                (ours, _), (theirs, _) = in_turns(both, rounds)
                yield Row(f"`gexp {command}`, {state}", "the first release", ours, theirs, "s")
