"""A whole paper on a typed family of three parameters, from an empty cache and after a change of caption."""

import itertools
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from commands import gexp
from harness import Row, agree, import_jax, in_turns, run_r
from typed import STUDY

REPLICATES_IN_R = 200
BESIDE_THE_STUDY = """
rivals = ["weibull", "gamma", "ge", "lognormal", "ew"]
values = { a = [0.2, 2, 10], b = [0.8, 1.5], l = 1 }
data = ["ball-bearings", "indomethacin"]
"""


def _paper_file() -> str:
    """Its study is the one that R runs."""
    family, study = STUDY.read_text().split("\ntruth")
    return f'{family}{BESIDE_THE_STUDY}[study]\nsearch = "nearest"\ntruth{study}'


def whole_paper() -> Iterator[Row]:
    seconds_in_r, means_in_r = run_r("typed_loops.R", "study", REPLICATES_IN_R)
    theirs = seconds_in_r * tomllib.loads(STUDY.read_text())["replicates"] / REPLICATES_IN_R
    with tempfile.TemporaryDirectory() as folder:
        file, cache, captions = Path(folder, "paper.toml"), f"{folder}/cache", itertools.count()
        file.write_text(_paper_file())
        cold = gexp("paper", file, cache=cache).seconds
        shapes = pd.read_csv(Path(folder, "paper", "tables", "study-b.csv")).query("n == 200")["mean"]
        label = "gexp paper, typed, 6 methods × 3 sizes × 1000 by nearest, 5 rivals, 2 data sets, cold"
        peer = f"R optim loop, the study alone, from {REPLICATES_IN_R}"
        yield Row(label, peer, cold, theirs, "s", agree(shapes, means_in_r[-1], 0.1))  # R has other samples

        def rerun() -> tuple[float, None]:
            file.write_text(f'{_paper_file()}[captions]\nproperties = "Caption {next(captions)}."\n')
            return gexp("paper", file, cache=cache).seconds, None

        (ours, _), (importing, _) = in_turns([rerun, import_jax])
    yield Row("gexp paper, after a change of caption", "import jax", ours, importing, "s")
