"""Whether the Bayes estimates of a cell exist, judged on its first few replicates.

Existence belongs to the prior, the data, the target and the loss. So it is checked once for all methods.
"""

import collections
from collections import Counter
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from gexp_jax.inference.bayes.machinery.existence_check import existence_codes
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.inference.maximum.maximisation import maximise
from gexp_jax.inference.maximum.optimum import Optimum
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.model.priors.prior import Prior
from gexp_jax.progress import stop_if_cancelled
from gexp_jax.status import Status
from gexp_jax.studies.design import drawing
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.run.estimating import FittedChunk
from gexp_jax.studies.run.planning import Plan

Findings = dict[str, dict[str, int]]
"""By `prior|target|loss`: on how many replicates the posterior was improper, or the expectation infinite."""

_FAULTS = (Status.IMPROPER, Status.DOES_NOT_EXIST)


def _centre(procedure: Procedure, density: Density, fit: Fit | None) -> tuple[Density, Optimum]:
    """A point in the posterior's bulk, from code that the study compiles anyway."""
    supported = density.on_support()
    expands_at_mle = any(chosen.method.bayesian and chosen.method.fit_in for chosen in procedure.methods)
    if not expands_at_mle or supported.likelihood.ranges != density.likelihood.ranges:
        return supported, maximise(supported, certify=False)
    if fit is None:
        return density, maximise(density.likelihood, 3, certify=False)
    return density, fit.optimum


def _statuses(procedure: Procedure, fitted: FittedChunk, prior: Prior, count: int) -> list[np.ndarray]:
    density, centre = _centre(procedure, bind_prior(procedure.family, fitted.batch, prior)[0], fitted.fit)
    data, centre = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], (density.data, centre))
    return existence_codes(density.with_data(data, batched=True), centre, procedure.requests)


def _chunks(procedure: Procedure, cell: Cell, plan: Plan, count: int) -> Iterator[tuple[FittedChunk, int]]:
    for first in range(0, count, plan.chunk):
        batch, _ = drawing.draw(procedure, cell, np.arange(first, first + plan.chunk), plan.layout)
        yield FittedChunk(batch, None), min(plan.chunk, count - first)


def _findings(procedure: Procedure, chunks: Iterable[tuple[FittedChunk, int]]) -> Findings:
    counts: dict[str, Counter[str]] = collections.defaultdict(Counter)
    for fitted, checked in chunks:
        for label, prior in procedure.priors.items():
            stop_if_cancelled()
            codes = _statuses(procedure, fitted, prior, checked)
            for estimator, of_estimator in zip(procedure.estimators_of("", label), codes):
                found = {fault.value: int(np.sum(of_estimator == fault.code)) for fault in _FAULTS}
                counts[estimator.column.removeprefix("|")] += Counter(found)
    return {name: dict(faults) for name, faults in counts.items() if faults}


def check_cell(
    procedure: Procedure, cell: Cell, plan: Plan, count: int, first: FittedChunk | None = None
) -> Findings:
    """The findings on the first `count` replicates. Estimates that exist on all of them are left out.

    If the `first` chunk is on the CPU and holds them all, they are not drawn and fitted again.
    """
    if first is not None and count <= len(first.batch) and not plan.is_for_accelerator:
        return _findings(procedure, [(first, count)])
    with plan.on_cpu() as cpu_plan:
        return _findings(procedure, _chunks(procedure, cell, cpu_plan, count))
