"""`StudyResult`: the table of a study."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gexp_jax.data.reading.text import PathLike
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.results import Tabular
from gexp_jax.model.losses import Loss, as_loss
from gexp_jax.numerics.arguments import one_of, whole_number
from gexp_jax.status import Status
from gexp_jax.studies.design.design import SHOWN, Design
from gexp_jax.studies.design.design_values import listed
from gexp_jax.studies.design.estimators import Estimator
from gexp_jax.studies.storage.store import Store
from gexp_jax.studies.summary.measures import summarise, with_findings
from gexp_jax.studies.summary.method_ranks import MethodRanks, rank_methods
from gexp_jax.studies.summary.scoring import Scoring
from gexp_jax.studies.summary.study_rows import Row, as_shown, flat_columns
from gexp_jax.studies.summary.tally import Tallies, accumulate, tally

if TYPE_CHECKING:
    import pandas as pd

Part = dict[str, np.ndarray]
"""The estimates of a block of replicates, by the name of their stored column."""


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult(Tabular):
    """The results of a simulation study.

    `rows` has an entry for each cell, method, prior, target and loss, and `to_frame` gives them as a
    DataFrame. `differences` has one for each pair of estimators. `manifest` describes the design and the
    library versions. `design` is None for a run that was loaded.

    Examples
    --------
    >>> result = gx.study(gx.Exponential, truth={"lam": 1}, n=[10, 40], replicates=200, progress=False)
    >>> result.to_frame()[["n", "used"]].values.tolist()
    [[10, 200], [40, 200]]
    """

    rows: tuple[Row, ...]
    differences: tuple[Row, ...]
    manifest: Mapping[str, Any]
    design: Design | None = None
    path: Path | None = None
    _parts: Callable[[int], list[Part]] | None = None  # gives a cell's estimates, if there is no directory

    @classmethod
    def load(cls, path: PathLike) -> "StudyResult":
        """The table of a finished run, from its directory alone. No code of the design is run."""
        store = Store(path)
        manifest = store.read_manifest()
        if manifest is None:
            raise SpecificationError(f"There is no stored run in {store.path}: check the directory's name.")
        scoring = _stored_scoring(manifest)
        summaries = Summaries(scoring, manifest["cells"])
        for index, cell in enumerate(manifest["cells"]):
            for part in _stored_parts(store, cell, cell["replicates"]):
                _require_columns(part, scoring.estimators, store)
                summaries.add(index, tally(scoring, part, cell["true_values"]))
        return summaries.result(manifest, None, store.path)

    def _columns(self) -> dict[str, list[Any]]:
        return flat_columns(self.rows)

    @property
    def audits(self) -> list[dict[str, Any]]:
        """How often the quick search missed the maximum, for each cell and method that used that search.

        The quick search learns its starting values from pilot samples. It is compared with the full search on
        `audited` further samples, and `missed` the maximum in so many. None of them is among the replicates.

        Examples
        --------
        >>> lomax = gx.Family.from_cdf("1 - (1 + x/s)^(-a)")
        >>> gx.study(lomax, truth={"s": 1, "a": 2}, n=40, replicates=50, progress=False).audits
        [{'cell': 0, 'method': 'mle', 'prior': None, 'audited': 32, 'missed': 0}]
        """
        found = []
        for index, cell in enumerate(self.manifest["cells"]):
            for name, audit in cell.get("audits", {}).items():
                method, _, prior = name.partition("|")
                found.append({"cell": index, "method": method, "prior": prior or None, **audit})
        return found

    def ranks(self, by: str | Sequence[str] | None = None) -> MethodRanks:
        """The methods ranked in each cell and overall, where 1 is the best.

        In a cell, the methods are ranked for each target and measure, and then by the sums of those ranks.
        The overall rank is by the sum of the ranks in the cells. Ties share their ranks.

        Parameters
        ----------
        by : list of str, optional
            The measures; by default those that the design shows. A bias is ranked by its absolute value, a
            mean by its bias, and a coverage by its distance from the nominal level.

        Returns
        -------
        MethodRanks
            It has `methods`, `sums`, `by_cell`, `overall` and `to_frame()`.

        Examples
        --------
        >>> result = gx.study("exponential", truth={"lam": 1}, n=10, methods=["mle", "spacings"])
        >>> result.ranks(["bias", "mse"])
        MethodRanks(by bias, mse: 1 spacings, 2 mle)
        """
        if by is None:
            by = self.manifest["show"]
        measures = list(dict.fromkeys(one_of(name, SHOWN, "measure") for name in listed(by)))
        cells = [as_shown(cell) for cell in self.manifest["cells"]]
        return rank_methods(self.rows, cells, measures, self.manifest["design"]["level"])

    def differences_frame(self) -> "pd.DataFrame":
        """The paired differences as a tidy pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(flat_columns(self.differences))

    def sample(self, cell: int, replicate: int) -> Any:
        """The data of one replicate, drawn again. Cells and replicates are numbered from 0."""
        if self.design is None:
            raise SpecificationError(
                "A loaded run holds no code: use gx.Design.from_file(...).sample instead."
            )
        return self.design.sample(cell, replicate)

    def estimates(self, cell: int | None = None) -> "pd.DataFrame":
        """Every estimate, with a row for each replicate and estimator.

        A study without a directory keeps up to 32 MB of estimates in memory. If it has more, this computes
        them again.

        Parameters
        ----------
        cell : int, optional
            One cell, numbered from 0. By default all cells are given, with columns that describe the cell.

        Returns
        -------
        pandas.DataFrame
            `value` is what the formula gave, so use it only where `status` is ok or boundary.

        Examples
        --------
        >>> result = gx.study("exponential", truth={"lam": 2.0}, n=[10, 20], replicates=50)
        >>> len(result.estimates())
        100
        """
        import pandas as pd

        if cell is None:
            return pd.concat(self._labelled_estimates(), ignore_index=True)
        cells = self.manifest["cells"]
        index = whole_number(cell, "cell", most=len(cells) - 1, least=0)
        parts = self._parts_of(index)
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        frames = [
            pd.DataFrame(_tidy_estimates(Estimator(**entry), columns, cells[index]["true_values"]))
            for entry in self.manifest["estimators"]
        ]
        return pd.concat(frames, ignore_index=True)

    def _parts_of(self, index: int) -> list[Part]:
        if self._parts is not None:
            return self._parts(index)
        # The directory may hold more replicates than the design asked for.
        replicates = next(row["replicates"] for row in self.rows if row["cell"] == index)
        return list(_stored_parts(Store(str(self.path)), self.manifest["cells"][index], replicates))

    def _labelled_estimates(self) -> "Iterator[pd.DataFrame]":
        """The estimates of each cell, after columns that describe the cell."""
        cells = [as_shown(cell) for cell in self.manifest["cells"]]
        labels = flat_columns(
            [
                {"cell": i, "n": c["n"], "scheme": c["scheme"], "truth": c["truth"]}
                for i, c in enumerate(cells)
            ]
        )
        for index in range(len(cells)):
            frame = self.estimates(index)
            for position, (name, values) in enumerate(labels.items()):
                frame.insert(position, name, np.nan if values[index] is None else values[index])
            yield frame

    def __repr__(self) -> str:
        failed = sum(row["failed"] for row in self.rows)
        flagged = sum(bool(row["flags"]) for row in self.rows)
        return (
            f"StudyResult({self.manifest['design']['family']}: {len(self.manifest['cells'])} cells of "
            f"{self.rows[0]['replicates']} replicates, {len(self.rows)} rows, {failed} failed estimates, "
            f"{flagged} rows flagged)"
        )


def _known_loss(label: str) -> Loss | None:
    """None for a user's own loss, whose code a stored run does not hold."""
    try:
        return as_loss(label)
    except SpecificationError:
        return None


def _stored_scoring(manifest: Mapping[str, Any]) -> Scoring:
    losses = {
        target: {label: _known_loss(label) for label in labels}
        for target, labels in manifest["design"]["losses"].items()
    }
    return Scoring([Estimator(**entry) for entry in manifest["estimators"]], losses, manifest["keep"])


def _stored_parts(store: Store, cell: Mapping[str, Any], replicates: int) -> Iterator[Part]:
    """The parts that hold the first `replicates` of a cell. A missing or damaged one is an error."""
    for start in range(0, replicates, cell["block"]):
        count = min(cell["block"], replicates - start)
        part = store.read_part(cell["id"], start, quiet=True)
        if part is None or len(part["replicate"]) < count:
            raise SpecificationError(
                f"{store.path} is unfinished or damaged from replicate {start} of cell {cell['id']}: run its "
                "study again with this directory as out."
            )
        yield {name: values[:count] for name, values in part.items()}


def _require_columns(part: Part, estimators: Sequence[Estimator], store: Store) -> None:
    for estimator in estimators:
        if f"{estimator.column}|value" not in part:
            raise SpecificationError(
                f"The manifest of {store.path} was edited: it lists {estimator.column}, which the stored "
                "estimates lack. Restore it."
            )


def _tidy_estimates(
    estimator: Estimator, part: Part, true_values: Mapping[str, float | None]
) -> dict[str, Any]:
    """The columns of one estimator in `StudyResult.estimates`."""
    numbers = {
        name: part.get(f"{estimator.column}|{name}", np.nan) for name in ("value", "stderr", "lower", "upper")
    }
    status_names = np.array([status.value for status in Status])
    return {
        "replicate": part["replicate"],
        **estimator._asdict(),
        "true_value": part.get(f"truth|{estimator.target}", true_values[estimator.target]),
        **numbers,
        "status": status_names[part[f"{estimator.column}|status"]],
    }


class Summaries:
    """Makes a `StudyResult` of the blocks' tallies, which come in order. It holds one cell's at a time."""

    def __init__(self, scoring: Scoring, cells: Sequence[Mapping[str, Any]]) -> None:
        self._scoring = scoring
        self._cells = cells
        self._rows: list[dict[str, Any]] = []
        self._differences: list[dict[str, Any]] = []
        self._index = 0  # of the cell that is being tallied
        self._tallies: Tallies = {}

    def add(self, index: int, tallies: Tallies) -> None:
        if index != self._index:
            self._close_cell()
        self._index = index
        self._tallies = accumulate(self._tallies, tallies)

    def _close_cell(self) -> None:
        cell = as_shown(self._cells[self._index])
        place = {"cell": self._index, **{key: cell[key] for key in ("n", "scheme", "truth", "truth_prior")}}
        rows, differences = summarise(self._scoring, self._tallies, place, cell["true_values"])
        self._rows += rows
        self._differences += differences
        self._tallies = {}

    def result(
        self,
        manifest: Mapping[str, Any],
        design: Design | None,
        path: Path | None,
        parts: Callable[[int], list[Part]] | None = None,
    ) -> StudyResult:
        self._close_cell()
        rows = []
        for row in self._rows:
            cell = manifest["cells"][row["cell"]]
            rows.append(with_findings(row, cell["checked"], cell["findings"]))
        return StudyResult(tuple(rows), tuple(self._differences), manifest, design, path, parts)
