"""The accelerator's path, forced on a CPU and judged by counting. No figure here comes from a GPU.

The rows bound what a card could gain. If the host's work is 2% of the time on one core, then no card can
be more than 50 times as fast as that core. `counting.py` says how each quantity is counted.

`python benchmarks/accelerator.py STUDY [REPLICATES]` prints the counts of one study, on the path that
GEXP_ACCELERATOR_PATH chooses.
"""

import dataclasses
import json
import sys
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness import Row, agree, run

import gexp_jax as gx
from gexp_jax.numerics import devices
from gexp_jax.studies.run import searching

MOST_BYTES = 1000  # for a replicate

GE = {"family": "ge", "truth": {"alpha": 2.0, "lam": 1.0}}
BAYESIAN = {
    "n": 30,
    "scheme": {"kind": "type2", "r": 24},
    "prior": "gamma(shape=2,rate=1)",
    "intervals": "hpd",
}
TYPED_EW = {"family": {"cdf": "(1 - exp(-(l x)^b))^a"}, "truth": {"a": 2.0, "b": 1.0, "l": 1.0}}
STUDIES: dict[str, dict[str, Any]] = {
    "ge": {**GE, "n": 50, "methods": ["mle", "lindley"], "replicates": 2**22},
    "typed": tomllib.loads(Path(__file__).with_name("typed_study.toml").read_text()),
    "quadrature": {**GE, **BAYESIAN, "methods": "quadrature", "replicates": 4096},
    "typed_quadrature": {**TYPED_EW, **BAYESIAN, "methods": "quadrature", "replicates": 1024},
    "metropolis": {**GE, **BAYESIAN, "methods": {"name": "metropolis", "chains": 2}, "replicates": 1024},
}


def seconds_of(design: dict[str, Any]) -> float:
    """The processor time for one replicate of one cell. Counting would add to it, so nothing is counted."""
    gx.study(**design, workers=1, progress=False)  # compiles
    study = gx.Design(**design)
    start = time.process_time()
    gx.study(study, workers=1, progress=False)
    return (time.process_time() - start) / (study.replicates * len(study.cells))


def counts_of(design: dict[str, Any]) -> dict[str, Any]:
    """The counts for one replicate of one cell, from a second run, and without any compilation."""
    from counting import Counts, Meter, seconds_to_launch
    from counting_numpy import count_summaries

    meter = Meter()
    meter.install()
    if devices.on_cpu():
        count_summaries(meter)
    study = gx.Design(**design)
    gx.study(study, workers=1, progress=False)
    searching._learning.clear()  # the pilots are part of the work
    meter.counts = Counts()
    start = time.process_time()
    result = gx.study(study, workers=1, progress=False)
    seconds, counts = time.process_time() - start, dataclasses.asdict(meter.counts)
    seconds -= counts["compile_seconds"]
    host_seconds = seconds - counts["device_seconds"] + counts["launches"] * seconds_to_launch()
    totals = {**counts, "seconds": seconds, "host_seconds": host_seconds}
    replicates = study.replicates * len(study.cells)
    each = {name: total / replicates for name, total in totals.items()}
    return {**each, "replicates": replicates, "medians": [row["median"] for row in result.rows]}


def _rows(name: str) -> Iterator[Row]:
    command = [sys.executable, __file__, name]
    usual = json.loads(run(command, GEXP_ACCELERATOR_PATH="0").output)
    forced = json.loads(run(command, GEXP_ACCELERATOR_PATH="1").output)
    one_core_seconds = seconds_of(STUDIES[name])
    label = f"{name} study, {forced['replicates']:,} replicates, accelerator's path"
    waits = round(forced["waits"] * forced["replicates"])
    yield Row(
        f"{label}: moved for a replicate",
        "the most allowed",
        forced["bytes_sent"] + forced["bytes_read"],
        MOST_BYTES,
        "bytes",
        f"the host waits {waits:,} times in all",
    )
    yield Row(
        f"{label}: the host's work for a replicate",
        "all of the CPU's path",
        forced["host_seconds"] * 1e6,
        one_core_seconds * 1e6,
        "µs",
        f"{forced['host_seconds'] / one_core_seconds:.1%} of it",
    )
    yield Row(
        f"{label}: arithmetic for a replicate",
        "the CPU's path",
        forced["arithmetic"] / 1000,
        usual["arithmetic"] / 1000,
        "thousand operations",
        agree(forced["medians"], usual["medians"], 0.02),
    )


def accelerator_path() -> Iterator[Row]:
    for name in STUDIES:
        yield from _rows(name)


if __name__ == "__main__":
    chosen = STUDIES[sys.argv[1]]
    if len(sys.argv) > 2:
        chosen["replicates"] = int(sys.argv[2])
    print(json.dumps(counts_of(chosen)))
