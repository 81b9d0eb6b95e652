"""Asks for too much in every way, under a cap on memory. It prints the answer to each request as JSON."""

import io
import json
import resource
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import gexp_jax as gx

MEMORY, SECONDS = 6 * 10**9, 60
HUGE, TRUTH, TIMES = 2 * 10**9, {"lam": 1.0}, [1.0, 2.0, 4.0]
COLUMNS = [f"v{j}" for j in range(22)]


def fit(formula, n=200):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 22)), columns=COLUMNS).assign(time=rng.weibull(2, n))
    frame = frame.assign(id=[f"u{i}" for i in range(n)], a=np.arange(n) % 90, b=np.arange(n) % 91)
    return gx.mle(gx.regression(gx.Weibull, lam=formula), frame)


def read(text, **options):
    return gx.read(io.StringIO(text), **options)


def simulate(scheme, n, **options):
    return scheme.simulate(gx.Exponential, TRUTH, n=n, key=0, **options)


def plain():
    return gx.mle(gx.Exponential, TIMES)


def counted():
    return gx.Sample(TIMES, count=HUGE, covariates={"z": [0, 1, 0]})


def design(family="exponential", **options):
    return gx.Design(family, **({"truth": TRUTH, "n": 10} | options))


BY_Z = gx.regression(gx.Exponential, lam="z")
REQUESTS = {
    "identifier": lambda: fit("id", 30_000),
    "identifier of few units": lambda: fit("id", 500),
    "measurement as a factor": lambda: fit("C(2*v0)", 30_000),
    "crossed factors": lambda: fit("C(a)*C(b)", 30_000),
    "many binary factors": lambda: fit(":".join(f"C({name} > 0)" for name in COLUMNS)),
    "interactions": lambda: fit("*".join(COLUMNS)),
    "fewer interactions": lambda: fit("*".join(COLUMNS[:12])),
    "power of a sum": lambda: fit(f"({'+'.join(COLUMNS)})**9"),
    "power of a term": lambda: fit("v0**1000000000"),
    "spline": lambda: fit("bs(v0, df=100000)"),
    "spline by position": lambda: fit("cr(v0, 10**5)"),
    "crossed splines": lambda: fit("bs(v0, df=900):bs(v1, df=900)"),
    "knots from a column": lambda: fit("bs(v0, knots=v1)", 30_000),
    "polynomial": lambda: fit("poly(v0, 1000000)"),
    "huge integer": lambda: fit("I(v0 + (9**99999)**99999)"),
    "repeated list": lambda: fit("bs(v0, knots=[0]*10**10)"),
    "nested term": lambda: fit("exp(" * 150 + "v0" + ")" * 150),
    "long formula": lambda: fit("+".join(COLUMNS * 10_000)),
    "tall design": lambda: fit("C(a) + C(b) + bs(v0, df=800)", 400_000),
    "nested family": lambda: gx.Family.from_cdf("exp(" * 500 + "x" + ")" * 500),
    "nested generators": lambda: design("groups(a=" * 150 + "ge" + ", b=ge)" * 150),
    "nested loss": lambda: design(losses=["balanced:0.3:" * 5000 + "squared"], methods=["lindley"]),
    "file of many rows": lambda: read("time\n" + "1\n" * 20_000_000),
    "file of many columns": lambda: read("time" + ",a" * 10**6 + "\n" + "1" + ",2" * 10**6),
    "file of many cells": lambda: read("time" + ",a" * 5000 + "\n" + "1\n" * 20_000, delimiter=","),
    "list of many numbers": lambda: read("1 " * 30_000_000),
    "plan": lambda: simulate(gx.schemes.type2(10**9), HUGE),
    "plan by a rule": lambda: simulate(gx.schemes.plan("X999999999"), HUGE),
    "nested rule": lambda: gx.schemes.plan("min(1, " * 5000 + "X1" + ")" * 5000),
    "information of a plan": lambda: gx.expected_information(
        gx.Exponential, TRUTH, n=HUGE, scheme=gx.schemes.type2(9)
    ),
    "expected test": lambda: gx.expected_test(gx.Exponential, TRUTH, n=HUGE),
    "replicates": lambda: simulate(gx.schemes.complete(), 1000, replicates=10**6),
    "lifetimes": lambda: gx.Exponential.sample(0, (10**5, 10**5), **TRUTH),
    "units with covariates": lambda: gx.simulate(
        BY_Z, {"lam[Intercept]": 0, "lam[z]": 0}, {"z": np.arange(1000)}, key=0, replicates=10**6
    ),
    "counts as a list": lambda: counted().times,
    "counts in a test of fit": lambda: gx.goodness_of_fit(gx.mle(gx.Exponential, counted()), key=0),
    "counts in a bootstrap": lambda: gx.bootstrap(
        gx.mle(gx.Exponential, counted()), key=0, kind="parametric"
    ),
    "counts with covariates": lambda: gx.bootstrap(gx.mle(BY_Z, counted()), key=0, kind="parametric"),
    "resamples": lambda: gx.bootstrap(plain(), key=0, replicates=HUGE),
    "simulated tests of fit": lambda: gx.goodness_of_fit(plain(), key=0, replicates=HUGE),
    "profile": lambda: gx.profile(plain(), "lam", points=HUGE),
    "curve": lambda: gx.survival(np.ones(10**7)),
    "curves for a frame": lambda: gx.mle(BY_Z, counted()).estimate(
        gx.survival(np.ones(10**5), given={"z": np.ones(10**5)})
    ),
    "iterations": lambda: gx.em(gx.EEG, TIMES, iterations=HUGE),
    "nodes": lambda: gx.quadrature(gx.GE, TIMES, nodes=10**6),
    "draws": lambda: gx.importance(gx.GE, TIMES, key=0, draws=HUGE),
    "chains": lambda: gx.metropolis(gx.GE, TIMES, key=0, chains=10**7),
    "sweeps": lambda: gx.metropolis(gx.Exponential, TIMES, key=0, burn_in=10**12),
    "cells of a study": lambda: design(
        "ge", truth={"alpha": list(range(1, 1000)), "lam": list(range(1, 1000))}
    ),
    "sample of a study": lambda: design(n=HUGE),
    "covariates of a study": lambda: design(
        formula="lam ~ z", covariates={"z": {str(j): 10**6 for j in range(5000)}}
    ),
    "levels of a study": lambda: design(formula="lam ~ C(z)", covariates={"z": "normal(0, 1)"}),
}


def peak_memory():
    """In bytes. `getrusage` would count the process that started this one too."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024


def give_up(*_):
    raise TimeoutError


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    signal.signal(signal.SIGALRM, give_up)
    for name in sys.argv[1:] or REQUESTS:
        start = time.process_time()
        signal.alarm(SECONDS)
        try:
            answer = "accepted", repr(REQUESTS[name]())
        except Exception as error:
            answer = "refused" if isinstance(error, gx.GexpError) else type(error).__name__, str(error)[-300:]
        peak = peak_memory()
        print(json.dumps([name, *answer, time.process_time() - start, peak]), flush=True)
