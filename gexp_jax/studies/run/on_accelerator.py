"""Fits a chunk in one compiled program for each search, so that an accelerator never waits for the host.

The samples and their estimates stay on the device. The host learns only which replicates want the referee,
which cannot run there. It draws those again, fits them on the CPU, and sends their estimates over.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gexp_jax import status
from gexp_jax.data.batch import Batch
from gexp_jax.errors import AccuracyWarning
from gexp_jax.inference.maximum.certification import wants_referee
from gexp_jax.inference.maximum.per_replicate import rows_of
from gexp_jax.inference.maximum.pilot import Lesson
from gexp_jax.numerics import devices
from gexp_jax.numerics.arrays import Array, Flags, Real
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.powers_of_two import power_of_two_above
from gexp_jax.numerics.pytree import host
from gexp_jax.studies.design import drawing
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.run.analysing import MethodInCell, Replicates, analysed, search_key
from gexp_jax.studies.run.columns import Columns
from gexp_jax.studies.run.planning import Plan, fits_in_one_program
from gexp_jax.studies.run.searching import lesson_of

_FEWEST_REDONE = 16  # their number is padded to a power of two, so that few shapes are compiled
_SPOT_CHECK_EVERY = 2**20  # replicates; one of them is fitted on the CPU too, whatever the bounds say
_AGREEMENT = 1e-4  # relative; it leaves room for two climbs that end slightly apart on a flat peak


class _SharedSearch(NamedTuple):
    """Analyses that rest on one fit, by their places in `Procedure.analyses`."""

    procedure: Procedure
    places: tuple[int, ...]

    def analyses(self, lesson: Lesson | None) -> list[MethodInCell]:
        pairs = list(self.procedure.analyses())
        return [MethodInCell(*pairs[place], lesson) for place in self.places]

    def lesson(self, cell: Cell, plan: Plan) -> Lesson | None:
        """It must be learned before the program is traced."""
        chosen, prior = list(self.procedure.analyses())[self.places[0]]
        if not chosen.has_pilot(self.procedure.family):
            return None
        lesson = lesson_of(self.procedure, cell, plan, chosen, prior)
        if lesson is None:
            return None
        return lesson.in_fixed_shape()


def _shared_searches(procedure: Procedure) -> list[_SharedSearch]:
    places: dict[Hashable, list[int]] = {}
    for place, (chosen, _) in enumerate(procedure.analyses()):
        if not fits_in_one_program(procedure, chosen):
            continue
        if chosen.method.fit_in:
            places.setdefault(search_key(chosen), []).append(place)
        else:
            places[place] = [place]
    return [_SharedSearch(procedure, tuple(of_search)) for of_search in places.values()]


@compiled("search")
def _one_program(
    batch: Batch, truth: Mapping[str, Real], lesson: Lesson | None, *, search: _SharedSearch
) -> tuple[Columns, Flags]:
    """The estimates, and the replicates that want the referee."""
    replicates = Replicates(batch, truth, np.arange(len(batch)))
    found = analysed(search.procedure, search.analyses(lesson), replicates)
    (fit,) = found.fits
    return found.columns, wants_referee(fit.optimum)


@compiled(light=always)
def _with_rows(columns: Columns, rows: Array, replacements: Columns) -> tuple[Columns, Columns]:
    """The columns with these rows replaced, and the rows as they were."""
    before: Columns = {name: values[rows] for name, values in columns.items()}
    after: Columns = {
        name: jnp.asarray(values).at[rows].set(replacements[name].astype(values.dtype))
        for name, values in columns.items()
    }
    return after, before


def _on_cpu(search: _SharedSearch, cell: Cell, plan: Plan, indices: np.ndarray, padded_to: int) -> Columns:
    """The estimates of these replicates, repeated to fill the length. The copies are not fitted."""
    analyses = search.analyses(search.lesson(cell, plan))
    with devices.on_host_cpu():
        batch, drawn = drawing.draw(search.procedure, cell, np.resize(indices, padded_to), plan.layout)
        data, drawn = rows_of(host((batch.data, drawn)), slice(len(indices)))
        found = analysed(
            search.procedure, analyses, Replicates(Batch(data), {**cell.truth, **drawn}, indices)
        )
        return {name: np.resize(values, padded_to) for name, values in found.columns.items()}


def _warn_of_disagreement(cell: Cell, on_device: Columns, on_cpu: Columns, is_spot_check: np.ndarray) -> None:
    for name in on_cpu:
        estimator, _, field = name.rpartition("|")
        if field != "value":
            continue
        codes = f"{estimator}|status"
        are_ok = (on_device[codes] == status.OK) & (on_cpu[codes] == status.OK)
        agree = np.isclose(on_device[name], on_cpu[name], rtol=_AGREEMENT)
        if np.any(is_spot_check & are_ok & ~agree):
            method = estimator.partition("|")[0]
            status.warn(
                f"In {cell}, {method} gave different estimates of one replicate on the accelerator and on "
                "the CPU. Only the CPU's are checked in higher precision, so run the study there.",
                AccuracyWarning,
            )
            return


def _rows_for_cpu(is_doubtful: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The doubtful replicates, and where a spot check falls due, the first that the bounds have trusted."""
    rows = np.flatnonzero(is_doubtful)
    until_next_check = -int(indices[0]) % _SPOT_CHECK_EVERY
    if until_next_check < len(indices):
        return np.union1d(rows, np.argmin(is_doubtful))
    return rows


def _refereed(
    search: _SharedSearch,
    cell: Cell,
    plan: Plan,
    columns: Columns,
    is_doubtful: np.ndarray,
    indices: np.ndarray,
) -> Columns:
    """With the CPU's estimates for the doubtful replicates, and for any spot check."""
    rows = _rows_for_cpu(is_doubtful, indices)
    if not len(rows):
        return columns
    padded_rows = np.resize(rows, power_of_two_above(max(len(rows), _FEWEST_REDONE)))
    on_cpu = _on_cpu(search, cell, plan, indices[rows], padded_to=len(padded_rows))
    columns, on_device = _with_rows(columns, padded_rows, on_cpu)
    _warn_of_disagreement(cell, host(on_device), on_cpu, ~is_doubtful[padded_rows])
    return columns


def estimates_on_device(
    procedure: Procedure,
    cell: Cell,
    plan: Plan,
    batch: Batch,
    drawn: Mapping[str, Array],
    indices: np.ndarray,
) -> Columns:
    """Of the methods that fit in one program. All are started before the host waits for the first."""
    truth = {**cell.truth, **drawn}
    started = {
        search: _one_program(batch, truth, search.lesson(cell, plan), search=search)
        for search in _shared_searches(procedure)
    }
    columns: Columns = {}
    for search, (of_search, is_doubtful) in started.items():
        columns |= _refereed(search, cell, plan, of_search, np.asarray(is_doubtful), indices)
    return columns
