"""Where the searches of a cell start: at its true values, or where the cell's own pilot has taught them to.

The pilot has random numbers of its own, so a replicate's result does not depend on the other replicates.
"""

import math
import threading
import weakref
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.inference.maximum.per_replicate import joined, rows_of
from gexp_jax.inference.maximum.pilot import LARGEST_PILOT, Lesson, lesson_from
from gexp_jax.inference.maximum.strategy import learns_its_starts
from gexp_jax.numerics.arrays import Real
from gexp_jax.studies.design import drawing
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.estimators import ChosenMethod
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.run.planning import Plan

_PILOT_INDICES = np.arange(2**32 - LARGEST_PILOT, 2**32, dtype=np.uint32)  # no replicate has these

Audits = dict[str, dict[str, int]]
"""By `method|prior`: how many samples were `audited`, and how many of those were `missed`."""


class _Learning:
    """One lesson. A second thread that needs it waits for the first."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.is_done = False
        self.lesson: Lesson | None = None


_learning: weakref.WeakKeyDictionary[Procedure, dict[Hashable, _Learning]] = weakref.WeakKeyDictionary()
_last_pilot: weakref.WeakKeyDictionary[Procedure, tuple[Hashable, Batch]] = weakref.WeakKeyDictionary()


def starting_values(procedure: Procedure, chosen: ChosenMethod, truth: Mapping[str, Real]) -> dict[str, Any]:
    """The true values, unless the method has its own. A fitted parameter may have neither."""
    shared = {name: truth[name] for name in procedure.family.parameters if name in procedure.shared}
    return {**shared, **(chosen.options.get("start") or {})}


def _pilot_of(procedure: Procedure, cell: Cell, plan: Plan) -> Batch:
    """Drawn in chunks like any other replicates, so that it needs no program of its own."""
    key, pilot = _last_pilot.get(procedure, (None, None))
    if pilot is not None and key == (cell.id, plan.layout):
        return pilot
    chunks = np.resize(_PILOT_INDICES, (math.ceil(LARGEST_PILOT / plan.chunk), plan.chunk))
    batches = [drawing.draw(procedure, cell, indices, plan.layout)[0] for indices in chunks]
    pilot = Batch(rows_of(joined([batch.data for batch in batches]), slice(LARGEST_PILOT)))
    _last_pilot[procedure] = (cell.id, plan.layout), pilot
    return pilot


def _learn(
    procedure: Procedure, cell: Cell, plan: Plan, chosen: ChosenMethod, prior: str | None
) -> Lesson | None:
    method = chosen.method
    arguments = {**method.with_defaults({}), **chosen.options, "prior": None}
    if prior is not None:
        arguments["prior"] = procedure.priors[prior]
    objective = method.objective(procedure.family, _pilot_of(procedure, cell, plan), arguments)
    if not learns_its_starts(objective):
        return None
    if method.built_in:
        return lesson_from(objective, chosen.options.get("start"))
    return lesson_from(objective)


def lesson_of(
    procedure: Procedure, cell: Cell, plan: Plan, chosen: ChosenMethod, prior: str | None
) -> Lesson | None:
    """None if the method's search needs no pilot. Methods that maximise the same thing share one."""
    method, options = chosen.method, chosen.options
    if not method.maximises_posterior:
        prior = None
    variant = None
    if method.has_other_criterion:
        variant = options.get("kind"), options.get("positions")
    key = cell.id, plan.layout, method.objective, variant, prior, repr(options.get("start"))
    learning = _learning.setdefault(procedure, {}).setdefault(key, _Learning())
    with learning.lock, plan.on_cpu() as cpu_plan:
        if not learning.is_done:
            learning.lesson = _learn(procedure, cell, cpu_plan, chosen, prior)
            learning.is_done = True
    return learning.lesson


def audits_of(procedure: Procedure, cell: Cell, plan: Plan) -> Audits:
    audits = {}
    for chosen, prior in procedure.analyses():
        if not chosen.has_pilot(procedure.family):
            continue
        lesson = lesson_of(procedure, cell, plan, chosen, prior)
        if lesson is not None:
            audits[f"{chosen.label}|{prior or ''}"] = lesson.audit._asdict()
    return audits
