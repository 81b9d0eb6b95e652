"""Fits many different typed formulas in one process, and prints how its memory grows.

    python benchmarks/many_formulas.py 1000

Both columns should level off, because the package keeps only its most recent formulas and programs. Linux
allows a process about 65,000 memory maps, and each compiled program takes dozens.
"""

import argparse
import gc
import itertools
import time
import warnings
from collections.abc import Iterator

import numpy as np
import psutil

import gexp_jax as gx

GENERATORS = ("G", "G^a", "G/(a + (1 - a)*G)", "1 - (1 - G^2)^a", "(a^G - 1)/(a - 1)")
BASES = ("1 - exp(-(Z)^c)", "1 - (1 + Z)^(-c)", "exp(-(Z)^(-c))", "(Z)^c/(1 + (Z)^c)")


def formulas() -> Iterator[str]:
    """CDFs that all differ. Each has a constant of its own, so no two share a compiled program."""
    shapes = itertools.cycle(itertools.product(BASES, GENERATORS))
    for number, (base, generator) in enumerate(shapes):
        scaled_time = f"{1 + (number + 1) / 10_000:.4f}*lam*x"
        yield generator.replace("G", f"({base.replace('Z', scaled_time)})")


def report(fitted: int, started: float) -> None:
    gc.collect()
    process = psutil.Process()
    megabytes = process.memory_info().rss / 2**20
    maps = len(process.memory_maps(grouped=False))
    print(f"{fitted:8d} {megabytes:12.0f} {maps:12d} {time.perf_counter() - started:8.0f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Fits many typed formulas, and prints the memory in use.")
    parser.add_argument("count", type=int, help="how many formulas to fit")
    parser.add_argument("--every", type=int, default=50, help="how many to fit between two lines")
    arguments = parser.parse_args()

    warnings.simplefilter("ignore")  # some of the families do not suit the data, which does not matter here
    times = np.random.default_rng(0).weibull(1.5, 50)
    started = time.perf_counter()
    print("formulas  resident MB  memory maps  seconds")
    report(0, started)
    for fitted, text in enumerate(itertools.islice(formulas(), arguments.count), 1):
        gx.mle(gx.Family.from_cdf(text), times)
        if fitted % arguments.every == 0 or fitted == arguments.count:
            report(fitted, started)


if __name__ == "__main__":
    main()
