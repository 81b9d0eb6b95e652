"""What the five scripts share: their options, the printed numbers, and the rules that give a verdict."""

import argparse
import csv
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import gexp_jax as gx

HERE = Path(__file__).parent
STUDIES = HERE.parent
PAPERS_REPLICATES = 1000

RULES = """\
Verdicts. A unit is one in the last printed digit. A misprint may belong to the copy that we read.
  A calculation  agrees within a unit, is close within 0.1%, and otherwise differs.
  A random run   agrees within a unit plus 3 standard errors (s.e.) of the difference, and otherwise differs.
                 It is undecided if it has no usable s.e. That is so for a study's entry that rests on a few
                 extreme replicates, unless it agrees and its RMSE is known to 25%. Even then a printed RMSE
                 differs if it is below our median absolute error / sqrt(2), which no RMSE can be.
  no such value  The package finds that the quantity does not exist."""


CLOSE = 1e-3  # the 0.1% of the rules above


class Entry(NamedTuple):
    table: str
    what: str
    printed: str
    computed: float
    error: float | None
    verdict: str


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="compute only a few entries")
    parser.add_argument("--out", type=Path, metavar="DIR", help="draw the figures into this directory")
    return parser


def printed(paper: str) -> list[dict[str, str]]:
    """A paper's numbers, in the package's parameter names. They stay text, which keeps their digits."""
    return list(csv.DictReader((HERE / "printed" / f"{paper}.csv").read_text().splitlines()))


def _unit(text: str) -> float:
    """One in the last printed digit, and a little more to allow for rounding."""
    return 10.0 ** int(Decimal(text).as_tuple().exponent) * (1 + 1e-9)


def _verdict_on_calculation(text: str, value: float) -> str:
    gap = abs(float(text) - value)
    if math.isnan(gap):
        return "undecided"
    if gap <= _unit(text):
        return "agrees"
    if gap <= CLOSE * abs(value):
        return "close"
    return "differs"


def _verdict_on_random_run(text: str, value: float, error: float, floor: float) -> str:
    gap = abs(float(text) - value) - _unit(text)
    if not math.isfinite(gap + error):
        if float(text) + _unit(text) < floor:
            return "differs"
        return "undecided"
    if gap <= 3 * error:
        return "agrees"
    return "differs"


def _shown(number: float | None, digits: int) -> str:
    if number is None or math.isnan(number):
        return "-"
    return f"{number:.{digits}g}"


def usable(estimate: gx.Estimate, field: str = "value") -> float:
    """A number of an estimate, or NaN if its status says that it may not be used."""
    if not estimate.usable:
        return math.nan
    return float(getattr(estimate, field))


def at_posterior_means(posterior: gx.Posterior) -> gx.Family:
    """The GE law whose parameters are their posterior means."""
    return gx.GE.fix(**{estimate.target: estimate.value for estimate in posterior.estimates()})


class Ledger:
    """Printed values beside computed ones."""

    def __init__(self, out: Path | None) -> None:
        self.entries: list[Entry] = []
        self.notes: list[str] = []
        self.out = out
        if out:
            out.mkdir(parents=True, exist_ok=True)

    def calculated(self, table: str, what: str, text: str, value: Any) -> None:
        """A number that anyone with the data should get."""
        verdict = _verdict_on_calculation(text, float(value))
        self.entries.append(Entry(table, what, text, float(value), None, verdict))

    def random(
        self, table: str, what: str, text: str, value: Any, error: Any, floor: float = -math.inf
    ) -> None:
        """The outcome of a simulation or a chain. `error` is NaN if unknown; the truth is above `floor`."""
        verdict = _verdict_on_random_run(text, float(value), float(error), floor)
        self.entries.append(Entry(table, what, text, float(value), float(error), verdict))

    def absent(self, table: str, what: str, text: str, status: str) -> None:
        """A number printed for something that does not exist. A mere failure to compute decides nothing."""
        verdict = "undecided"
        if status in ("no_finite_maximum", "improper", "does_not_exist"):
            verdict = "no such value"
        self.entries.append(Entry(table, f"{what} [{status}]", text, math.nan, None, verdict))

    def study(self, result: gx.StudyResult, lines: Sequence[Mapping[str, str]]) -> None:
        """Every printed line that is a row of the study. An empty loss is the MLE."""
        for line in lines:
            place = {key: float(line[key]) for key in ("n", "r", "alpha") if key in line}
            for row in result.rows:
                ours = {"n": row["n"], "r": row["scheme"].get("r", row["n"]), **row["truth"]}
                same = (row["target"], row["loss"] or "") == (line["target"], line["loss"])
                if same and all(ours[key] == value for key, value in place.items()):
                    self._row(row, line, " ".join(f"{key}={value:g}" for key, value in place.items()))

    def _row(self, row: Mapping[str, Any], line: Mapping[str, str], place: str) -> None:
        # The paper's run has our spread, and its own number of replicates.
        both_runs = math.sqrt(1 + row["replicates"] / PAPERS_REPLICATES)
        typical = row["median_abs_error"] - 3 * both_runs * row["median_abs_error_mcse"]
        steady = row["rmse_mcse"] * both_runs < 0.25 * row["rmse"]
        for measure in (key for key, text in line.items() if text and f"{key}_mcse" in row):
            error = row[f"{measure}_mcse"] * both_runs
            if row["flags"] and not (steady and abs(float(line[measure]) - row[measure]) <= 3 * error):
                error = math.nan
            floor = -math.inf
            if measure == "rmse":
                floor = typical / math.sqrt(2)
            what = f"{place} {row['target']} {row['loss'] or 'mle'} {measure}"
            self.random(f"Table {line['table']}", what, line[measure], row[measure], error, floor)

    @contextmanager
    def figure(self, name: str, rows: int = 1, columns: int = 1, width: float = 4.6) -> Iterator[Any]:
        """Axes, in a flat list if there are several, which are saved as NAME.pdf and NAME.png."""
        from matplotlib.figure import Figure

        assert self.out is not None
        figure = Figure(figsize=(width * columns + 0.6, 3.5 * rows), layout="constrained")
        axes = figure.subplots(rows, columns, squeeze=False).ravel()
        if len(axes) == 1:
            yield axes[0]
        else:
            yield axes
        for ending in ("pdf", "png"):
            figure.savefig(self.out / f"{name}.{ending}", dpi=150)

    def show(self) -> "Ledger":
        print(RULES)
        tables = {name: [e for e in self.entries if e.table == name] for name, *_ in self.entries}
        for name, entries in tables.items():
            width = max(len(name), *(len(entry.what) for entry in entries))
            print(f"\n{name:{width}} {'printed':>13} {'computed':>13} {'s.e.':>9}  verdict")
            for _, what, text, value, error, verdict in entries:
                print(f"{what:{width}} {text:>13} {_shown(value, 7):>13} {_shown(error, 2):>9}  {verdict}")
        print("\nSummary")
        for name, entries in tables.items():
            counts = Counter(entry.verdict for entry in entries)
            print(f"  {name}: {', '.join(f'{count} {verdict}' for verdict, count in sorted(counts.items()))}")
        for note in self.notes:
            print(f"  {note}")
        return self
