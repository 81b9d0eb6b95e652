"""`StudyResult`: the table of a study."""

import contextlib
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
from gexp_jax.studies.summary.tally import Scoring, Tallies, accumulate, tally

if TYPE_CHECKING:
    import pandas as pd

Row = Mapping[str, Any]


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_short, value))}]"
    return value if isinstance(value, str) else f"{value:.12g}"


def as_shown(cell: Mapping[str, Any]) -> Mapping[str, Any]:
    """A manifest's cell with the scheme of its data, which a user's generator may have set."""
    return {**cell, "scheme": cell.get("observed", cell["scheme"])}


def scheme_label(scheme: Mapping[str, Any]) -> str:
    """A row's scheme in a few characters, as in `type2(r=20)`."""
    settings = ", ".join(f"{name}={_short(value)}" for name, value in scheme.items() if name != "kind")
    return f"{scheme['kind']}({settings})" if settings else str(scheme["kind"])


def flat_columns(rows: Sequence[Row]) -> dict[str, list[Any]]:
    """Rows as columns of plain values. A nested object becomes `truth.alpha`, `statuses.ok` and so on."""
    columns: dict[str, list[Any]] = {}
    for key in rows[0] if rows else ():
        values = [row[key] for row in rows]
        if key in ("scheme", "flags"):
            columns[key] = [scheme_label(value) if key == "scheme" else " ".join(value) for value in values]
        elif isinstance(values[0], Mapping):
            absent = 0 if key == "statuses" else None
            for name in dict.fromkeys(name for value in values for name in value):
                columns[f"{key}.{name}"] = [value.get(name, absent) for value in values]
        else:
            columns[key] = values
    return columns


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
    _parts: Callable[[int], list[dict[str, np.ndarray]]] | None = None  # of a cell, if there is no directory

    @classmethod
    def load(cls, path: PathLike) -> "StudyResult":
        """The table of a finished run, from its directory alone. No code of the design is run."""
        store = Store(path)
        if (manifest := store.read_manifest()) is None:
            raise SpecificationError(f"There is no stored run in {store.path}: check the directory's name.")
        losses = {
            target: {label: _known_loss(label) for label in labels}
            for target, labels in manifest["design"]["losses"].items()
        }
        estimators = [Estimator(**e) for e in manifest["estimators"]]
        scoring = Scoring(estimators, losses, manifest["keep"])
        summaries = Summaries(scoring, manifest["cells"])
        for index, cell in enumerate(manifest["cells"]):
            for start in range(0, cell["replicates"], cell["block"]):
                columns = _whole_part(store, cell, start, cell["replicates"])
                if lacking := [e.column for e in estimators if f"{e.column}|value" not in columns]:
                    raise SpecificationError(
                        f"The manifest of {store.path} was edited: it lists {lacking[0]}, which the stored "
                        "estimates lack. Restore it."
                    )
                summaries.add(index, tally(scoring, columns, cell["true_values"]))
        return summaries.result(manifest, None, store.path)

    def _columns(self) -> dict[str, list[Any]]:
        return flat_columns(self.rows)

    @property
    def audits(self) -> list[dict[str, Any]]:
        """For each cell and method that learned its starts: the samples `audited`, and those `missed`.

        These samples are drawn for the purpose, and are not among the replicates.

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
            The measures; by default those that the design shows. A bias counts by its size, a mean as its
            bias, and a coverage by its distance from the level.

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
        names = self.manifest["show"] if by is None else listed(by)
        measures = list(dict.fromkeys(one_of(name, SHOWN, "measure") for name in names))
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

        A study that was not stored keeps up to 32 MB of them. A larger one computes them again.

        Parameters
        ----------
        cell : int, optional
            One cell, numbered from 0. By default all, with columns that say which each row is from.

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
        stored = cells[cell := whole_number(cell, "cell", most=len(cells) - 1, least=0)]
        if self._parts is not None:
            parts = self._parts(cell)
        else:
            count, store = (
                self.rows[0]["replicates"] if self.design else stored["replicates"],
                Store(str(self.path)),
            )
            parts = [_whole_part(store, stored, start, count) for start in range(0, count, stored["block"])]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        frames = []
        for e in (Estimator(**entry) for entry in self.manifest["estimators"]):
            own = lambda name, e=e: columns.get(f"{e.column}|{name}", np.nan)
            truth = columns.get(f"truth|{e.target}", stored["true_values"][e.target])
            numbers = {name: own(name) for name in ("value", "stderr", "lower", "upper")}
            status = np.array([s.value for s in Status])[columns[f"{e.column}|status"]]
            labels = {"replicate": columns["replicate"], **e._asdict()}
            frames.append(pd.DataFrame({**labels, "true_value": truth, **numbers, "status": status}))
        return pd.concat(frames, ignore_index=True)

    def _labelled_estimates(self) -> "Iterator[pd.DataFrame]":
        keys = ("n", "scheme", "truth")
        places = flat_columns(
            [
                {"cell": i, **{k: as_shown(cell)[k] for k in keys}}
                for i, cell in enumerate(self.manifest["cells"])
            ]
        )
        for index in places["cell"]:
            frame = self.estimates(index)
            for position, (name, values) in enumerate(places.items()):
                frame.insert(position, name, np.nan if values[index] is None else values[index])
            yield frame

    def __repr__(self) -> str:
        failed, flagged = (
            sum(row["failed"] for row in self.rows),
            sum(bool(row["flags"]) for row in self.rows),
        )
        return (
            f"StudyResult({self.manifest['design']['family']}: {len(self.manifest['cells'])} cells of "
            f"{self.rows[0]['replicates']} replicates, {len(self.rows)} rows, {failed} failed estimates, "
            f"{flagged} rows flagged)"
        )


def _known_loss(label: str) -> Loss | None:
    with contextlib.suppress(SpecificationError):
        return as_loss(label)
    return None


def _whole_part(store: Store, cell: Row, start: int, replicates: int) -> dict[str, np.ndarray]:
    count = min(cell["block"], replicates - start)
    columns = store.read_part(cell["id"], start, quiet=True)
    if columns is None or len(columns["replicate"]) < count:
        raise SpecificationError(
            f"{store.path} is unfinished or damaged from replicate {start} of cell {cell['id']}: run its "
            "study again with this directory as out."
        )
    return {name: values[:count] for name, values in columns.items()}


class Summaries:
    """Takes the blocks' tallies in order. Only one cell's tallies are held at a time."""

    def __init__(self, scoring: Scoring, cells: Sequence[Row]) -> None:
        self._scoring, self._cells = scoring, cells
        self._rows: list[dict[str, Any]] = []
        self._differences: list[dict[str, Any]] = []
        self._index, self._tallies = 0, Tallies()

    def add(self, index: int, tallies: Tallies) -> None:
        if index != self._index:
            self._close_cell()
        self._index, self._tallies = index, accumulate(self._tallies, tallies)

    def _close_cell(self) -> None:
        cell = self._cells[self._index]
        place = {
            "cell": self._index,
            **{key: as_shown(cell)[key] for key in ("n", "scheme", "truth", "truth_prior")},
        }
        rows, differences = summarise(self._scoring, self._tallies, place, cell["true_values"])
        self._rows += rows
        self._differences += differences
        self._tallies = {}

    def result(
        self, manifest: Mapping[str, Any], design: Design | None, path: Path | None, parts: Any = None
    ) -> StudyResult:
        self._close_cell()
        cell_of = lambda row: manifest["cells"][row["cell"]]
        rows = [with_findings(row, cell_of(row)["checked"], cell_of(row)["findings"]) for row in self._rows]
        return StudyResult(tuple(rows), tuple(self._differences), manifest, design, path, parts)
