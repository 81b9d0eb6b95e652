"""The methods of a study ranked in each cell and overall, as papers on a new distribution rank them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.inference.results import Tabular
from gexp_jax.studies.summary.study_rows import Row, exists

# A mean is best at the true value, so it is ranked as its bias is.
_RANKED_AS = {"mean": "bias", "median": "median_bias"}
_TIED = 1e-9  # a relative difference that is only rounding


class Contender(NamedTuple):
    """A method, with its prior and its loss if it has them."""

    method: str
    prior: str | None
    loss: str | None

    @classmethod
    def of(cls, row: Row) -> "Contender":
        return cls(row["method"], row["prior"], row["loss"])


def _shortfall(row: Row, measure: str, level: float) -> float:
    """How far a measure is from its ideal. An estimate that does not exist is behind any that does."""
    ideal = {"relative_mean": 1.0, "coverage": level}.get(measure, 0.0)
    value = row[_RANKED_AS.get(measure, measure)]
    if math.isnan(value) or not exists(row):
        return math.inf
    return abs(value - ideal)


def average_ranks(values: Sequence[float] | np.ndarray) -> np.ndarray:
    """Ranks from 1 for the least value. Values that differ only by rounding share their mean rank."""
    column = np.asarray(values, float)[:, None]
    is_tied = np.isclose(column, column.T, rtol=_TIED, atol=0)
    return ((column > column.T) & ~is_tied).sum(1) + (is_tied.sum(1) + 1) / 2


@dataclass(frozen=True, eq=False, repr=False)
class MethodRanks(Tabular):
    """The methods of a study, ranked. `sums[cell, method]` adds its ranks over targets and measures."""

    methods: tuple[Contender, ...]
    measures: tuple[str, ...]
    targets: tuple[str, ...]
    sums: np.ndarray
    cells: Sequence[Mapping[str, Any]]
    has_failures: bool

    @property
    def by_cell(self) -> np.ndarray:
        """The rank of each method in each cell, by those sums."""
        return np.array([average_ranks(sums) for sums in self.sums])

    @property
    def overall(self) -> np.ndarray:
        """The rank of each method by the sum of its ranks in the cells."""
        return average_ranks(self.by_cell.sum(0))

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One for each cell and method, and then one for each method overall, whose `cell` is None."""
        by_cell = self.by_cell
        lines = [*zip(range(len(self.sums)), self.sums, by_cell), (None, by_cell.sum(0), self.overall)]
        return [
            {
                "cell": cell,
                "method": method,
                "prior": prior,
                "loss": loss,
                "sum": float(total),
                "rank": float(rank),
            }
            for cell, sums, ranks in lines
            for (method, prior, loss), total, rank in zip(self.methods, sums, ranks)
        ]

    def _columns(self) -> dict[str, Any]:
        rows = self.rows
        return {key: [row[key] for row in rows] for key in rows[0]}

    def __repr__(self) -> str:
        names = [" ".join(filter(None, contender)) for contender in self.methods]
        order = ", ".join(f"{rank:g} {name}" for rank, name in sorted(zip(self.overall, names)))
        return f"MethodRanks(by {', '.join(self.measures)}: {order})"


def rank_methods(
    rows: Sequence[Row],
    cells: Sequence[Mapping[str, Any]],
    measures: Sequence[str],
    level: float,
) -> MethodRanks:
    """A Bayes estimate whose loss only some of the targets have is left out."""
    found = {(row["cell"], row["target"], Contender.of(row)): row for row in rows}
    targets = tuple(dict.fromkeys(row["target"] for row in rows))
    contenders = dict.fromkeys(contender for _, _, contender in found)
    methods = tuple(each for each in contenders if all((0, target, each) in found for target in targets))
    sums = np.zeros((len(cells), len(methods)))
    for cell in range(len(cells)):
        for target in targets:
            for measure in measures:
                shortfalls = [_shortfall(found[cell, target, method], measure, level) for method in methods]
                sums[cell] += average_ranks(shortfalls)
    has_failures = any(row["failed"] for row in rows)
    return MethodRanks(methods, tuple(measures), targets, sums, cells, has_failures)
