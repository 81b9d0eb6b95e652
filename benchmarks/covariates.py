"""Weibull regressions with right censoring, compilation apart."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row, agree, in_turns, once, run, run_r, timed

import gexp_jax as gx


def tables(replicates: int, rows: int, coefficients: int) -> np.ndarray:
    """With shape (replicates, columns, rows): the time, the status and the covariates."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(replicates, coefficients - 1, rows))
    life = rng.weibull(1.5, (replicates, rows)) * np.exp(-z.sum(1) / coefficients)
    return np.concatenate([np.stack([np.minimum(life, 1.5), life < 1.5], 1), z], 1)


def frame_of(table: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(table.T, columns=["time", "status", *(f"z{j}" for j in range(len(table) - 2))])


def model_of(frame: pd.DataFrame) -> gx.Family:
    return gx.regression(gx.Weibull, lam=" + ".join(frame.columns[2:]))


def survreg(data: np.ndarray) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        data.tofile(path := Path(folder, "tables"))
        seconds, logliks = run_r("survreg_loop.R", path, data.shape[2], data.shape[1], package="survival")
    return seconds / len(data), logliks[:, 0]


def large_regression() -> Iterator[Row]:
    frame = frame_of((data := tables(1, 100_000, 20))[0])

    def ours() -> tuple[float, float]:
        return once(lambda: gx.mle(model_of(frame), frame).loglik)

    peers = {"R survreg": (lambda: survreg(data), 1e-8)}
    try:
        from lifelines import WeibullAFTFitter

        def fit() -> float:
            return WeibullAFTFitter().fit(frame, "time", "status").log_likelihood_

        peers["lifelines"] = lambda: once(fit), 1e-6
    except ImportError:
        print("Skipped lifelines, which is not installed.", file=sys.stderr)
    ours()  # compiles
    (seconds, loglik), *measured = in_turns([ours, *(measure for measure, _ in peers.values())])
    for (peer, (_, tolerance)), (theirs, expected) in zip(peers.items(), measured):
        label = "regression, 100,000 rows, 20 coefficients"
        yield Row(label, peer, seconds, theirs, "s", agree(loglik, expected, tolerance))


def regression_scaling() -> Iterator[Row]:
    small, large = (run([sys.executable, __file__, rows]) for rows in (100_000, 400_000))
    yield Row("regression, 400,000 rows", "100,000 rows", float(large.output), float(small.output), "s")
    yield Row("the same, peak memory", "100,000 rows", large.peak_megabytes, small.peak_megabytes, "MB")


def small_regressions() -> Iterator[Row]:
    data = tables(4096, 100, 3)
    samples = [gx.Sample(t[0], event=t[1], covariates={"z0": t[2], "z1": t[3]}) for t in data]
    batch, model = gx.batch(samples), model_of(frame_of(data[0]))
    (seconds, logliks), (theirs, expected) = (
        timed(lambda: gx.mle(model, batch).loglik, 3),
        survreg(data[:300]),
    )
    label = f"regression, n = 100, 3 coefficients, batch of {len(data)}"
    yield Row(
        label,
        "R survreg loop",
        seconds / len(data) * 1e6,
        theirs * 1e6,
        "µs",
        agree(logliks[:300], expected, 1e-7),
    )


if __name__ == "__main__":
    own = frame_of(tables(1, int(sys.argv[1]), 20)[0])
    print(timed(lambda: gx.mle(model_of(own), own).loglik, 2)[0])
