"""Timing, peers and the rows of the result."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

PEERS = Path(__file__).parent / "peers"
CORES = tuple(sorted(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else ()


class MissingPeerError(Exception):
    """A peer is not installed, so its rows are skipped."""


class Row(NamedTuple):
    """Two measurements from one run, in the same unit, of which less is better."""

    workload: str
    peer: str
    ours: float
    theirs: float
    unit: str
    agreement: str = ""


def pin() -> None:
    """Restricts this process to one core, where the system allows it."""
    if CORES:
        os.sched_setaffinity(0, CORES[:1])


def timed(function: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The best of several runs after one that compiles. The function must return host arrays."""
    result, best = function(), np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        best = min(best, time.perf_counter() - start)
    return best, result


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def in_turns(
    measurements: Sequence[Callable[[], tuple[float, Any]]], rounds: int = 5
) -> list[tuple[float, Any]]:
    """Each one's median time and last result. They take turns, so a slow spell touches all alike."""
    taken = [[measure() for measure in measurements] for _ in range(rounds)]
    return [(float(np.median([time for time, _ in own])), own[-1][1]) for own in zip(*taken)]


def agree(ours: Any, theirs: Any, tolerance: float) -> str:
    """Stops the benchmark unless two results are the same to a relative tolerance."""
    worst = float(np.max(abs(np.asarray(ours) / np.asarray(theirs) - 1)))
    if not worst <= tolerance:
        raise SystemExit(f"The results differ by {worst:.2g}, more than {tolerance:g}.")
    return f"{worst:.0e}"


class Process(NamedTuple):
    seconds: float
    peak_megabytes: float
    output: str


def run(
    command: Sequence[Any],
    *,
    cores: Sequence[int] = CORES[:1],
    allowed: Sequence[int] = (0,),
    **environment: str,
) -> Process:
    """Runs a new process on these cores."""
    launch = [sys.executable, Path(__file__).with_name("launch.py"), ",".join(map(str, cores)), *command]
    done = subprocess.run(
        list(map(str, launch)), capture_output=True, text=True, env={**os.environ, **environment}
    )
    if done.returncode not in allowed:
        raise SystemExit(f"{command} failed:\n{done.stderr}")
    seconds, kilobytes = map(float, done.stderr.split()[-2:])
    return Process(seconds, kilobytes / 1024, done.stdout)


def run_r(script: str, *arguments: Any, package: str = "stats") -> tuple[float, np.ndarray]:
    """The seconds that an R peer reports for its loop, and its table."""
    if not shutil.which("Rscript"):
        raise MissingPeerError("R is not installed (Debian: r-base-core)")
    if subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode:
        raise MissingPeerError(f"R's {package} is not installed (Debian: jags, r-cran-{package})")
    first, *rest = run(["Rscript", PEERS / script, *arguments]).output.splitlines()
    return float(first), np.loadtxt(rest, ndmin=2)


def fit_in_r(model: str, samples: np.ndarray, script: str = "optim_loops.R") -> tuple[float, np.ndarray]:
    """R's `optim` on each row: the seconds for one, and the results."""
    with tempfile.TemporaryDirectory() as folder:
        np.ascontiguousarray(samples).tofile(path := Path(folder, "samples"))
        seconds, results = run_r(script, model, path, samples.shape[1])
    return seconds / len(samples), results


def import_jax() -> tuple[float, None]:
    """The least that any new process which uses JAX must wait."""
    return run([sys.executable, "-c", "import jax"]).seconds, None
