"""Whether the Bayes estimates of a cell exist, judged on its first few replicates.

Existence belongs to the prior, the data, the target and the loss. So it is checked once for all methods.
"""

import threading
from concurrent.futures import CancelledError
from typing import Any

import jax
import numpy as np

from gexp_jax.inference.optimum import Optimum, maximise
from gexp_jax.inference.posterior import Posterior, checked
from gexp_jax.inference.summariser import Function, Marginal, Summariser, Summary
from gexp_jax.model.density import Density, bind_prior
from gexp_jax.numerics.pytree import Array, pytree
from gexp_jax.status import Status
from gexp_jax.study import drawing
from gexp_jax.study.cells import Cell
from gexp_jax.study.planning import Plan
from gexp_jax.study.protocol import Protocol

Findings = dict[str, dict[str, int]]
"""By `prior|target|loss`: on how many replicates the posterior was improper, or the expectation infinite."""


class _AtPoint(Summariser):
    def __init__(self, u: Array) -> None:
        self.u = u

    def mean(self, function: Function) -> Summary:
        return Summary(function(self.u))

    log_mean_exp = mean

    def marginal(self, function: Function) -> Marginal:
        return Marginal(lambda _: Summary(function(self.u)), lambda value: 1.0 * (value >= function(self.u)))


@pytree
class _Probe(Posterior):
    """A point mass. It costs nothing to compile, and only its statuses are read."""

    method = "probe"

    def summariser(self, density: Density, state: Array) -> Summariser:
        return _AtPoint(state)


def _centre(protocol: Protocol, density: Density) -> tuple[Density, Optimum]:
    """A point in the posterior's bulk, from code that the study compiles anyway."""
    supported = density.on_support()
    if any(method.name == "lindley" for method in protocol.methods) and supported.space == density.space:
        return density, maximise(density.likelihood, 3)._replace(skew=None)
    return supported, maximise(supported)


def _statuses(protocol: Protocol, batch: Any, prior: Any, count: int) -> list[np.ndarray]:
    density, centre = _centre(protocol, bind_prior(protocol.family, batch, prior)[0])
    data, centre = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], (density.data, centre))
    probe = _Probe(density.with_data(data, batched=True), centre.u, np.zeros(count, np.int8))
    return [estimate.code for estimate in checked(probe, centre, True).estimates(protocol.requests)]


def check_cell(
    protocol: Protocol, cell: Cell, plan: Plan, count: int, cancelled: threading.Event | None = None
) -> Findings:
    """The findings on the first `count` replicates. Estimates that exist on all of them are left out."""
    findings: Findings = {}
    for first in range(0, count, plan.chunk):
        batch, _ = drawing.draw(protocol, cell, np.arange(first, first + plan.chunk), plan.layout)
        for label, prior in protocol.priors.items():
            if cancelled is not None and cancelled.is_set():
                raise CancelledError
            codes = _statuses(protocol, batch, prior, min(plan.chunk, count - first))
            for estimator, code in zip(protocol.estimators_of("", label), codes):
                for fault in (Status.IMPROPER, Status.DOES_NOT_EXIST):
                    if found := int(np.sum(code == fault.code)):
                        counts = findings.setdefault(estimator.column.removeprefix("|"), {})
                        counts[fault.value] = counts.get(fault.value, 0) + found
    return findings
