"""Whole commands in new processes, start-up included."""

import functools
import json
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from batched import built_in_ge, scipy_loop
from harness import CORES, MissingPeerError, Process, Row, agree, in_turns, run, run_r

KUNDU_GUPTA = Path(__file__).parents[1] / "examples" / "kundu_gupta.toml"
MILLION = 10**6


def gexp(
    *arguments: Any, cache: str = "off", cores: tuple[int, ...] = CORES[:1], allowed: tuple[int, ...] = (0,)
) -> Process:
    return run([sys.executable, "-m", "gexp_jax", *arguments], cores=cores, allowed=allowed, GEXP_CACHE=cache)


@functools.cache
def large_study(replicates: int, cores: tuple[int, ...] = CORES[:1], cache: str = "off") -> Process:
    design = f'family = "ge"\nn = 50\nreplicates = {replicates}\nseed = 1\nmethods = ["mle", "lindley"]\n'
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.toml")).write_text(design + "[truth]\nalpha = 2.0\nlam = 1.0\n")
        return gexp("study", path, "--json", cores=cores, cache=cache)


def _means(study: Process, **cell: Any) -> list[float]:
    rows = [
        row
        for row in json.loads(study.output)["rows"]
        if all(row[key] == value for key, value in cell.items())
    ]
    means = {(row["method"], row["target"]): row["mean"] for row in rows}
    return [means[method, target] for method in ("mle", "lindley") for target in ("alpha", "lam")]


def million_replicates() -> Iterator[Row]:
    label, ours = "gexp study, a million GE replicates, no cache", large_study(MILLION)
    agreement = agree(_means(ours), built_in_ge()[2].mean(0), 0.005)
    yield Row(
        label, "SciPy loop, MLE only, from 100", ours.seconds, scipy_loop()[0] * MILLION, "s", agreement
    )
    seconds, table = run_r("optim_loops.R", "study", 10_000, 50, 2)
    yield Row(
        label,
        "R optim loop, from 10,000",
        ours.seconds,
        seconds * 100,
        "s",
        agree(_means(ours), table[0, 2:], 0.015),
    )
    with tempfile.TemporaryDirectory() as cache:
        large_study(MILLION // 10, cache=cache)
        warm = large_study(MILLION, cache=cache)
    yield Row("the same, warm cache", "R optim loop, from 10,000", warm.seconds, seconds * 100, "s")


def ten_million_replicates() -> Iterator[Row]:
    small, large = large_study(MILLION), large_study(10 * MILLION)
    label = "gexp study, 10 million replicates"
    yield Row(
        label, "a million", large.seconds, small.seconds, "s", agree(_means(large), _means(small), 0.002)
    )
    yield Row(f"{label}, peak memory", "a million", large.peak_megabytes, small.peak_megabytes, "MB")


def two_cores() -> Iterator[Row]:
    if len(CORES) < 2:
        raise MissingPeerError("there is no second core to pin a process to")
    one, two = large_study(10 * MILLION), large_study(10 * MILLION, cores=CORES[:2])
    yield Row(
        "the same on two cores",
        "one core",
        two.seconds,
        one.seconds,
        "s",
        agree(_means(two), _means(one), 1e-9),
    )
    # What the hardware allows: two virtual cores may be one physical core.
    with ThreadPoolExecutor(2) as pool:
        halves = list(pool.map(lambda core: large_study(5 * MILLION, cores=(core,)), CORES[:2]))
    yield Row(
        "control: its halves as two processes at once",
        "one core",
        max(h.seconds for h in halves),
        one.seconds,
        "s",
    )


def kundu_gupta() -> Iterator[Row]:
    def ours(cache: str | None) -> tuple[float, Process]:
        with tempfile.TemporaryDirectory() as empty:
            study = gexp("study", KUNDU_GUPTA, "--json", cache=cache or empty)
        return study.seconds, study

    def in_r() -> tuple[float, Any]:
        return run_r("optim_loops.R", "study", 1000, "15,25,50,75", "0.75,1,1.5,2,2.5,3")

    with tempfile.TemporaryDirectory() as kept:
        ours(kept)
        (theirs, table), *measured = in_turns([in_r, lambda: ours(None), lambda: ours(kept)])
    for state, (seconds, study) in zip(("empty", "warm"), measured):
        agreement = agree(_means(study, n=75, truth={"alpha": 3.0, "lam": 1.0}), table[-1, 2:], 0.04)
        yield Row(f"Kundu and Gupta's study, {state} cache", "R optim loop", seconds, theirs, "s", agreement)


def first_answer() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "import jax": lambda: run([sys.executable, "-c", "import jax"]),
            "gexp fit ball-bearings, no cache": lambda: gexp("fit", "ball-bearings"),
            "gexp fit ball-bearings, warm cache": lambda: gexp("fit", "ball-bearings", cache=folder),
            "gexp --help": lambda: gexp("--help"),
        }
        # In turns, so that a slow spell of the machine touches all alike.
        rounds = [[command().seconds for command in commands.values()] for _ in range(4)]
    importing, *others = map(min, zip(*rounds))
    for label, seconds in zip(list(commands)[1:], others):
        yield Row(label, "import jax", seconds, importing, "s")


def million_observations() -> Iterator[Row]:
    script = (
        "import sys, time, numpy as np, gexp_jax as gx\n"
        "x = -np.log1p(-np.random.default_rng(0).random(int(sys.argv[1])) ** 0.5)\n"
        "gx.mle(gx.GE, x); start = time.perf_counter(); alpha = gx.mle(gx.GE, x).params['alpha']\n"
        "print(time.perf_counter() - start, alpha)"
    )
    small, large = (run([sys.executable, "-c", script, n]) for n in (MILLION // 10, MILLION))
    (theirs, first), (ours, second) = (map(float, process.output.split()) for process in (small, large))
    yield Row("one GE fit, n = 1,000,000", "n = 100,000", ours, theirs, "s", agree(second, first, 0.02))
    yield Row("the same, peak memory", "n = 100,000", large.peak_megabytes, small.peak_megabytes, "MB")


def bootstrap_study() -> Iterator[Row]:
    design = (
        'truth = { alpha = 2.0, lam = 1.0 }\nn = 30\nscheme = "type2(24)"\nreplicates = 1000\n'
        'methods = [{ name = "bootstrap", kind = "parametric", replicates = 1000 }]\n'
    )
    seconds, table = run_r("study_loops.R", "bootstrap", 30)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.toml")).write_text(design)
        for state in ("empty", "warm"):
            ours = gexp("study", path, "--json", cache=f"{folder}/cache")
            agreement = agree(json.loads(ours.output)["rows"][0]["mean"], table[:, 0].mean(), 0.25)
            label = f"gexp study, 1000 × 1000 bootstrap fits, GE, Type II (30, 24), {state} cache"
            yield Row(
                label, "R optim loop, from 30 × 1000", ours.seconds, seconds * 1000 / 30, "s", agreement
            )
