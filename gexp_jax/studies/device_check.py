"""The same studies on two devices: whether they agree, and how long each takes."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from gexp_jax.progress import each
from gexp_jax.studies.run_study import study
from gexp_jax.studies.summary.study_result import StudyResult

_GE = {"family": "ge", "truth": {"alpha": 2.0, "lam": 1.0}, "check": 0}
_BAYES = {
    **_GE,
    "n": 30,
    "scheme": {"kind": "type2", "r": 24},
    "prior": "gamma(shape=2,rate=1)",
    "intervals": "hpd",
}
WORKLOADS: dict[str, dict[str, Any]] = {
    "GE, MLE and Lindley": {**_GE, "n": 50, "methods": ["mle", "lindley"], "replicates": 2**18},
    "censored EW, MLE": {
        "family": "ew",
        "truth": {"alpha": 2.0, "beta": 1.5, "lam": 1.0},
        "n": 100,
        "scheme": {"kind": "type2", "r": 80},
        "replicates": 2**14,
    },
    "censored GE, quadrature": {**_BAYES, "methods": "quadrature", "replicates": 1024},
    "censored GE, Metropolis": {**_BAYES, "methods": {"name": "metropolis", "chains": 2}, "replicates": 1024},
}

# In Monte Carlo errors. The samples are the same, but rounding may change a status or a chain.
_LARGEST_GAP = 0.25


class DeviceRow(NamedTuple):
    """`gap` is the largest difference between the two devices' median estimates, in Monte Carlo errors."""

    workload: str
    replicates: int
    cpu_seconds: float
    seconds: float
    gap: float

    @property
    def agrees(self) -> bool:
        return self.gap < _LARGEST_GAP


def _timed(device: Any, design: dict[str, Any]) -> tuple[float, StudyResult]:
    with jax.default_device(device):
        study(**design, progress=False)  # compiles
        start = time.perf_counter()
        result = study(**design, progress=False)
        return time.perf_counter() - start, result


def _largest_gap(on_cpu: StudyResult, on_device: StudyResult) -> float:
    gaps = [
        abs(found[measure] - expected[measure]) / expected[f"{measure}_mcse"]
        for expected, found in zip(on_cpu.rows, on_device.rows)
        for measure in ("median", "median_abs_error")
    ]
    return float(np.max(gaps))


def compare_with_cpu(device: Any, replicates: int | None = None) -> Iterator[DeviceRow]:
    """Runs each workload twice on the first CPU device and twice on this one, and times the second runs."""
    for name, design in each("devices", list(WORKLOADS.items()), "studies"):
        if replicates:
            design = {**design, "replicates": replicates}
        cpu_seconds, on_cpu = _timed(jax.devices("cpu")[0], design)
        seconds, on_device = _timed(device, design)
        yield DeviceRow(name, design["replicates"], cpu_seconds, seconds, _largest_gap(on_cpu, on_device))
