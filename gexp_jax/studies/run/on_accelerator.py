"""Fits a chunk of replicates in one compiled program, so that an accelerator never waits for the host.

The samples and their estimates stay on the device. The host learns only which replicates want the referee,
which cannot run there. It draws those again, fits them on the CPU, and sends their estimates over.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from gexp_jax import status
from gexp_jax.data.batch import Batch
from gexp_jax.errors import AccuracyWarning
from gexp_jax.families.family import Family
from gexp_jax.inference.maximum.certification import wants_referee
from gexp_jax.inference.maximum.kernels import power_of_two
from gexp_jax.inference.maximum.pilot import Lesson
from gexp_jax.numerics import devices
from gexp_jax.numerics.arrays import Array, Flags, Real
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.pytree import host
from gexp_jax.studies.design import drawing
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.estimators import ChosenMethod
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.run.analysing import Analysis, Replicates, analysed
from gexp_jax.studies.run.columns import Columns
from gexp_jax.studies.run.planning import Plan
from gexp_jax.studies.run.searching import lesson_of

_ONE_PROGRAM_METHODS = ("mle", "spacings", "minimum_distance", "lindley")
_FEWEST_REDONE = 16  # their number is padded to a power of two, so that few shapes are compiled
_SPOT_CHECK_EVERY = 2**20  # replicates; such a one is fitted on the CPU too, whatever the bounds say
_AGREEMENT = 1e-4  # relative; a flat peak is located to no more than half of the digits


def fits_in_one_program(procedure: Procedure, chosen: ChosenMethod) -> bool:
    """Whether the method gives the same estimates under `jit`. Covariates and ties of percentiles do not."""
    family = procedure.family
    if not isinstance(family, Family) or family._variables:
        return False
    is_listed = chosen.method.built_in and chosen.method.name in _ONE_PROGRAM_METHODS
    return is_listed and chosen.options.get("kind") != "percentile"


def _analyses(procedure: Procedure, lessons: Sequence[Lesson | None]) -> list[Analysis]:
    pairs = [pair for pair in procedure.analyses() if fits_in_one_program(procedure, pair[0])]
    return [Analysis(*pair, lesson) for pair, lesson in zip(pairs, lessons, strict=True)]


def _lessons(procedure: Procedure, cell: Cell, plan: Plan) -> list[Lesson | None]:
    """For each analysis of the one program. They must be learned before it is traced."""
    lessons = []
    for chosen, prior in procedure.analyses():
        if not fits_in_one_program(procedure, chosen):
            continue
        lesson = None
        if chosen.has_pilot(procedure.family):
            lesson = lesson_of(procedure, cell, plan, chosen, prior)
        if lesson is not None:
            lesson = lesson.in_fixed_shape()
        lessons.append(lesson)
    return lessons


@compiled("procedure")
def _one_program(
    batch: Batch, truth: Mapping[str, Real], lessons: list[Lesson | None], *, procedure: Procedure
) -> tuple[Columns, Flags]:
    """The estimates, and the replicates that want the referee."""
    found = analysed(
        procedure, _analyses(procedure, lessons), Replicates(batch, truth, np.arange(len(batch)))
    )
    return found.columns, jnp.stack([wants_referee(fit.optimum) for fit in found.fits]).any(0)


@compiled(light=always)
def _with_rows(columns: Columns, rows: Array, replacements: Columns) -> tuple[Columns, Columns]:
    """The columns with these rows replaced, and the rows as they were."""
    before: Columns = {name: values[rows] for name, values in columns.items()}
    after: Columns = {
        name: jnp.asarray(values).at[rows].set(replacements[name].astype(values.dtype))
        for name, values in columns.items()
    }
    return after, before


def _on_cpu(
    procedure: Procedure, cell: Cell, plan: Plan, lessons: Sequence[Lesson | None], indices: np.ndarray
) -> Columns:
    with devices.on_host_cpu():
        batch, drawn = drawing.draw(procedure, cell, indices, plan.layout)
        replicates = Replicates(batch, {**cell.truth, **drawn}, indices)
        return host(analysed(procedure, _analyses(procedure, lessons), replicates).columns)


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


def in_one_program(
    procedure: Procedure,
    cell: Cell,
    plan: Plan,
    batch: Batch,
    drawn: Mapping[str, Array],
    indices: np.ndarray,
) -> Columns:
    """The estimates of the methods that fit in one program, on the device."""
    lessons = _lessons(procedure, cell, plan)
    if not lessons:
        return {}
    columns, is_doubtful = _one_program(batch, {**cell.truth, **drawn}, lessons, procedure=procedure)
    is_doubtful = np.asarray(is_doubtful)
    rows = np.flatnonzero(is_doubtful | (indices % _SPOT_CHECK_EVERY == 0))
    if not len(rows):
        return columns
    rows = np.resize(rows, power_of_two(max(len(rows), _FEWEST_REDONE)))
    on_cpu = _on_cpu(procedure, cell, plan, lessons, indices[rows])
    columns, on_device = _with_rows(columns, rows, on_cpu)
    _warn_of_disagreement(cell, host(on_device), on_cpu, ~is_doubtful[rows])
    return columns
