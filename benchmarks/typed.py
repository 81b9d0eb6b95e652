"""What a paper on a new distribution runs: typed families of three and four parameters, with no hints."""

import functools
import itertools
import json
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from commands import gexp
from harness import Process, Row, agree, fit_in_r, import_jax, in_turns, once, run_r

import gexp_jax as gx

STUDY = Path(__file__).with_name("typed_study.toml")
BATCH, FITTED_IN_R = 2048, 256
SAME_PEAK = 1e-4
WEIBULL = "(1 - exp(-(l x)^b))"
OF_WEIBULL = {"b": 1.5, "l": 1.0}


class TypedFamily(NamedTuple):
    """A generator on the Weibull, its name in the R peer, and the true values of its own parameters."""

    cdf: str
    peer: str
    truth: dict[str, float]
    ranges: dict[str, Any] | None = None

    def family(self) -> gx.Family:
        return gx.Family.from_cdf(self.cdf, **(self.ranges or {}))


CLOSED = gx.interval(-1, 1, closed_lower=True, closed_upper=True)
FAMILIES = {
    "EW": TypedFamily(f"{WEIBULL}^a", "exponentiated", {"a": 2.0}),
    "Marshall-Olkin Weibull": TypedFamily(
        f"{WEIBULL}/(1 - (1 - a) exp(-(l x)^b))", "marshall_olkin", {"a": 2.0}
    ),
    "alpha-power Weibull": TypedFamily(f"(a^{WEIBULL} - 1)/(a - 1)", "alpha_power", {"a": 2.0}),
    "transmuted Weibull": TypedFamily(
        f"(1 + a) {WEIBULL} - a {WEIBULL}^2", "transmuted", {"a": 0.5}, {"a": CLOSED}
    ),
    "Kumaraswamy-Weibull": TypedFamily(f"1 - (1 - {WEIBULL}^a)^c", "kumaraswamy", {"a": 2.0, "c": 2.0}),
}


def _logliks(family: gx.Family, x: np.ndarray, **options: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(gx.mle(family, gx.batch(x), **options).loglik)


def _against_one_climb(name: str, typed: TypedFamily) -> Iterator[Row]:
    family, truth = typed.family(), {**OF_WEIBULL, **typed.truth}
    x = np.asarray(family.sample(1, (BATCH, 50), **truth))
    searches: dict[str, dict[str, Any]] = {"default": {}, "nearest": {"search": "nearest", "start": truth}}
    fits = [functools.partial(_logliks, family, x, **options) for options in searches.values()]
    for fit in fits:
        fit()  # compiles
    in_r = functools.partial(fit_in_r, typed.peer, x[:FITTED_IN_R], "typed_loops.R")
    (theirs, expected), *measured = in_turns([in_r, *(functools.partial(once, fit) for fit in fits)], 3)
    for search, (seconds, found) in zip(searches, measured):
        gap = found[:FITTED_IN_R] - expected[:, 0]
        agreement = (
            f"R lower by over 1e-3 in {np.mean(~(gap < 1e-3)):.1%}, higher in {np.mean(gap < -1e-3):.1%}"
        )
        label = f"{name} typed, n = 50, batch of {BATCH}, {search}"
        yield Row(label, "R optim", seconds / BATCH * 1e6, theirs * 1e6, "µs", agreement)


def typed_batches() -> Iterator[Row]:
    for name, typed in FAMILIES.items():
        yield from _against_one_climb(name, typed)


def _missed_peaks(name: str, typed: TypedFamily) -> Row:
    family, truth = typed.family(), {**OF_WEIBULL, **typed.truth}
    batches = 3 if len(truth) == 3 else 1
    missed, ours, theirs = 0, [], []
    for key in range(100, 100 + batches):
        batch = gx.batch(np.asarray(family.sample(key, (BATCH, 50), **truth)))
        (quick, usual), (slow, thorough) = (
            once(functools.partial(gx.mle, family, batch, search=search)) for search in ("auto", "global")
        )
        missed += np.sum((usual.status == "ok") & (thorough.loglik > usual.loglik + SAME_PEAK))
        ours.append(quick / BATCH * 1e6)
        theirs.append(slow / BATCH * 1e6)
    label, outcome = f"{name} typed, n = 50, batch of {BATCH}", f"{missed} of {batches * BATCH} missed"
    return Row(label, 'search="global"', min(ours), min(theirs), "µs", outcome)


def missed_peaks() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore"):
        yield from itertools.starmap(_missed_peaks, FAMILIES.items())


def _command(*arguments: Any, cache: str | None) -> tuple[float, Process]:
    """Without a cache of its own, it gets an empty one."""
    with tempfile.TemporaryDirectory() as empty:
        done = gexp(*arguments, cache=cache or empty, allowed=(0, 1))
    return done.seconds, done


def _mean_shapes(study: Process) -> list[float]:
    return [
        row["mean"] for row in json.loads(study.output)["rows"] if (row["target"], row["n"]) == ("b", 200)
    ]


def _cold_and_warm(search: str, cache: Path) -> list[Callable[[], tuple[float, Process]]]:
    """The first measurement empties the cache, and the second finds there what the first has left."""
    warm = functools.partial(_command, "study", STUDY, "--json", "--search", search, cache=str(cache))

    def cold() -> tuple[float, Process]:
        shutil.rmtree(cache, ignore_errors=True)
        return warm()

    return [cold, warm]


def typed_study() -> Iterator[Row]:
    replicates_in_r = 200
    in_r = functools.partial(run_r, "typed_loops.R", "study", replicates_in_r)
    peer = f"R optim loop, from {replicates_in_r}"
    for search in ("nearest", "auto"):
        with tempfile.TemporaryDirectory() as folder:
            measurements = [in_r, *_cold_and_warm(search, Path(folder, "cache"))]
            (seconds_in_r, table), *measured = in_turns(measurements, 3)
        for state, (seconds, study) in zip(("cold", "warm"), measured):
            agreement = ""  # the default search finds other peaks than R's one climb
            if search == "nearest":
                agreement = agree(_mean_shapes(study), table[-1], 0.1)  # R has other samples
            label = f"gexp study, typed, 6 methods × 3 sizes × 1000, {search}, {state}"
            yield Row(label, peer, seconds, seconds_in_r * 1000 / replicates_in_r, "s", agreement)


def _edited_fits(cache: str) -> Callable[[], tuple[float, Process]]:
    """Each call fits a formula that the cache has not seen."""
    powers = itertools.count(1001)

    def fit() -> tuple[float, Process]:
        cdf = f"(1 - exp(-(l x)^b))^a/(1 + exp(-(l x)^b))^{next(powers) / 1000}"
        return _command(
            "fit", "ball-bearings", "--family", f"cdf={cdf}", "--method", "mle,spacings", cache=cache
        )

    fit()
    return fit


def typed_first_answers() -> Iterator[Row]:
    design = (
        f'family = {{ cdf = "{FAMILIES["Marshall-Olkin Weibull"].cdf}" }}\n'
        "truth = { a = 2.0, b = 1.5, l = 1.0 }\nn = [50, 100]\nreplicates = 200\n"
        'methods = ["mle", "spacings", "minimum_distance"]\n'
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.toml")).write_text(design)
        commands = {
            "gexp study, typed, 3 methods × 2 sizes × 200, cold": functools.partial(
                _command, "study", path, cache=None
            ),
            "gexp fit --method mle,spacings, after an edit to the formula": _edited_fits(f"{folder}/cache"),
        }
        (importing, _), *measured = in_turns([import_jax, *commands.values()], 3)
    for label, (seconds, _) in zip(commands, measured):
        yield Row(label, "import jax", seconds, importing, "s")
