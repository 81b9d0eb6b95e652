"""The estimates of one block of replicates, which is drawn and fitted a chunk at a time."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.errors import SpecificationError
from gexp_jax.inference.maximum.fit_result import Fit
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.devices import is_out_of_memory
from gexp_jax.numerics.pytree import host
from gexp_jax.progress import stop_if_cancelled
from gexp_jax.studies.design import drawing
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.estimators import ChosenMethod
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.run.analysing import MethodInCell, Replicates, analysed
from gexp_jax.studies.run.columns import Columns
from gexp_jax.studies.run.on_accelerator import estimates_on_device
from gexp_jax.studies.run.planning import Plan, fits_in_one_program
from gexp_jax.studies.run.searching import lesson_of


class FittedChunk(NamedTuple):
    """A chunk's data, and their maximum likelihood fit if a method made it."""

    batch: Batch
    fit: Fit | None


def _analysis(
    procedure: Procedure, cell: Cell, plan: Plan, chosen: ChosenMethod, prior: str | None, indices: np.ndarray
) -> MethodInCell:
    analysis = MethodInCell(chosen, prior)
    if chosen.method.batched:
        analysis = analysis._replace(
            lender=functools.partial(lesson_of, procedure, cell, plan, chosen, prior)
        )
    if chosen.method.random:
        stream = drawing.stream(procedure.seed, cell, f"method/{chosen.label}/{prior or ''}")
        analysis = analysis._replace(keys=drawing.replicate_keys(stream, indices))
    return analysis


def _truth_columns(
    procedure: Procedure, cell: Cell, batch: Batch, params: Mapping[str, Array], indices: np.ndarray
) -> Columns:
    """The true values that differ between the replicates."""
    truths = {}
    if cell.truth_prior is not None:
        truths = drawing.true_values(procedure, params)
    truths |= drawing.future_failures(procedure, cell, batch, params, indices)
    return {f"truth|{label}": values for label, values in truths.items()}


def _chunk(procedure: Procedure, cell: Cell, plan: Plan, indices: np.ndarray) -> tuple[Columns, FittedChunk]:
    batch, drawn = drawing.draw(procedure, cell, indices, plan.layout)
    params = {name: np.broadcast_to(value, len(indices)) for name, value in cell.truth.items()} | drawn
    columns = _truth_columns(procedure, cell, batch, params, indices)
    remaining = list(procedure.analyses())
    if plan.is_for_accelerator:
        columns |= estimates_on_device(procedure, cell, plan, batch, drawn, indices)
        remaining = [pair for pair in remaining if not fits_in_one_program(procedure, pair[0])]
    analyses = [_analysis(procedure, cell, plan, *pair, indices) for pair in remaining]
    found = analysed(procedure, analyses, Replicates(batch, params, indices))
    return columns | host(found.columns), FittedChunk(batch, found.usual_fit)


@compiled("count", light=always)
def _joined_on_device(chunks: list[Columns], *, count: int) -> Columns:
    return {name: jnp.concatenate([chunk[name] for chunk in chunks])[:count] for name in chunks[0]}


def _joined(chunks: list[Columns], count: int) -> Columns:
    """The first `count` replicates. Each column stays where it is."""
    on_host = [name for name, values in chunks[0].items() if isinstance(values, np.ndarray)]
    joined: Columns = {name: np.concatenate([chunk[name] for chunk in chunks])[:count] for name in on_host}
    if len(on_host) < len(chunks[0]):
        on_device = [{name: chunk[name] for name in chunk if name not in on_host} for chunk in chunks]
        joined |= _joined_on_device(on_device, count=count)
    return joined


def run_block(
    procedure: Procedure,
    cell: Cell,
    plan: Plan,
    start: int,
    stop: int,
    keep_first: Callable[[FittedChunk], None] | None = None,
) -> Columns:
    """The estimates of replicates `start` to `stop`. The last chunk is filled up, to keep its shape.

    A chunk that runs out of memory is halved. A replicate's draws depend only on its index.
    """
    chunks: list[Columns] = []
    first, size = start, plan.chunk
    while first < stop:
        stop_if_cancelled()
        indices = np.arange(first, first + size, dtype=np.uint32)
        if not all(chosen.method.batched for chosen in procedure.methods):
            indices = np.minimum(indices, stop - 1)  # a function of one sample is not called on the copies
        try:
            columns, fitted = _chunk(procedure, cell, plan, indices)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if size == 1:
                raise SpecificationError(
                    f"One replicate of {cell} does not fit in the device's memory: lower n, draws or nodes."
                ) from error
            size = math.ceil(size / 2)
            continue
        if keep_first is not None and not chunks:
            keep_first(fitted)
        chunks.append(columns)
        first += size
    return {"replicate": np.arange(start, stop, dtype=np.int64), **_joined(chunks, stop - start)}
