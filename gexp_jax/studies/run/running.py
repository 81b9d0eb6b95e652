"""A study from start to end: blocks are computed or read in parallel, and tallied in their order."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.progress import task
from gexp_jax.status import warn
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.design import Design
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.run.cell_check import Findings, check_cell
from gexp_jax.studies.run.columns import Columns, on_host
from gexp_jax.studies.run.estimating import FittedChunk, run_block
from gexp_jax.studies.run.planning import Plan
from gexp_jax.studies.run.searching import audits_of
from gexp_jax.studies.run.workers import Cluster, Local
from gexp_jax.studies.storage import manifest as manifests
from gexp_jax.studies.storage.manifest import Manifest
from gexp_jax.studies.storage.store import Store
from gexp_jax.studies.summary.scoring import Scoring
from gexp_jax.studies.summary.study_result import StudyResult, Summaries
from gexp_jax.studies.summary.tally import Tallies, tally

_MOST_KEPT = 2**25  # bytes of estimates that a study without a directory holds on to
_DIFFERING_SHARE = 0.02  # of a chunk: another release of a library may tip a few close searches


def _in_order(
    pool: ThreadPoolExecutor, function: Callable[..., Any], jobs: Iterable[Any], ahead: int
) -> Iterator[Any]:
    """The results in the jobs' order. Only `ahead` of them are ever held."""
    window: collections.deque[Future[Any]] = collections.deque()
    for job in jobs:
        window.append(pool.submit(function, *job))
        if len(window) >= ahead:
            yield window.popleft().result()
    while window:
        yield window.popleft().result()


def _first_block(
    procedure: Procedure, cell: Cell, plan: Plan, stop: int, checked: int
) -> tuple[Columns, Findings]:
    """A cell's first block, and the existence check on the replicates that it has just fitted."""
    first: list[FittedChunk] = []
    columns = run_block(procedure, cell, plan, 0, stop, first.append)
    if checked > stop:
        return columns, check_cell(procedure, cell, plan, checked)
    return columns, check_cell(procedure, cell, plan, checked, first[0])


class _Block(NamedTuple):
    """A block of the cell with this index."""

    cell_index: int
    columns: Columns
    is_new: bool  # computed now, and not read from the store
    tallies: Tallies


class Run:
    """One execution of a design."""

    def __init__(
        self, design: Design, plans: Sequence[Plan], workers: Local | Cluster, store: Store | None
    ) -> None:
        self.design = design
        self.plans = list(plans)
        self.workers = workers
        self.store = store
        procedure = design.procedure
        self.scoring = Scoring(procedure.estimators, procedure.losses, design.keep)
        self.manifest: Manifest = {}
        self._pool = ThreadPoolExecutor(workers.threads)
        self._kept: dict[int, list[dict[str, np.ndarray]]] = {}
        self._kept_bytes = 0
        self._recording = threading.Lock()
        self._findings: dict[int, Findings] = {}

    def _compute(self, index: int, start: int, stop: int) -> Columns:
        columns: Columns = self.workers.call(
            run_block, self.design.cells[index], self.plans[index], start, stop
        )
        return columns

    def _stored_manifest(self, store: Store) -> Manifest | None:
        stored = store.read_manifest()
        if stored is not None:
            manifests.require_same_design(self.design, stored, store.path)
        return stored

    def _recheck(self, store: Store, manifest: Manifest, stored: Manifest, progress: bool | None) -> None:
        """Refuses stored estimates that the code of today would not give.

        An edit may touch any one replicate, so then all are computed again. Otherwise the first of each cell
        are: a library changes many or none, and a user's function may read what no fingerprint sees.
        """
        changes = manifests.changes(manifest, stored)
        if not (self.design.runs_user_code or changes.code or changes.libraries):
            return

        def compare(index: int, cell: Manifest, start: int) -> None:
            part = store.read_part(cell["id"], start, quiet=True)
            if part is None:
                return
            most, allowed_share = self.plans[index].chunk, _DIFFERING_SHARE
            if changes.code:
                most, allowed_share = cell["block"], 0
            fresh = on_host(self._compute(index, start, start + min(len(part["replicate"]), most)))
            where = manifests.first_disagreement(part, fresh, allowed_share)
            if where is not None:
                raise manifests.stale(store.path, cell, where, changes)

        jobs = []
        for index, cell in enumerate(manifest["cells"]):
            starts = store.starts(cell["id"])
            if not changes.code:
                starts = starts[:1]
            jobs += [(index, cell, start) for start in starts]
        with task("checking the stored run", len(jobs), "blocks", shown=progress) as work:
            for _ in _in_order(self._pool, compare, jobs, self.workers.threads):
                work.advance()

    def _new_columns(self, index: int, start: int, count: int, cell: Manifest) -> Columns:
        checked = self._to_check(cell)
        if start or not checked:
            return self._compute(index, start, start + count)
        arguments = self.design.cells[index], self.plans[index], count, checked
        columns, self._findings[index] = self.workers.call(_first_block, *arguments)
        return columns

    def _stored_columns(self, start: int, count: int, cell: Manifest) -> Columns | None:
        """None unless the store has all these replicates."""
        if self.store is None:
            return None
        columns = self.store.read_part(cell["id"], start)
        if columns is None or len(columns["replicate"]) < count:
            return None
        return {name: values[:count] for name, values in columns.items()}

    def _block(self, index: int, start: int, cell: Manifest) -> _Block:
        count = min(cell["block"], self.design.replicates - start)
        columns = self._stored_columns(start, count, cell)
        is_new = columns is None
        if columns is None:
            columns = self._new_columns(index, start, count, cell)
        if is_new and self.store is not None:
            self._record_workers(self.store)
            self._record_search(self.store)
            self.store.write_part(cell["id"], on_host(columns))
        return _Block(index, columns, is_new, tally(self.scoring, columns, cell["true_values"]))

    def _record_workers(self, store: Store | None) -> None:
        known = self.manifest["workers"]
        new = [environment for environment in self.workers.environments if environment not in known]
        if not new:
            return
        self.manifest = {**self.manifest, "workers": known + new}
        if store is not None:
            store.promise_manifest(self.manifest)

    def _record_search(self, store: Store) -> None:
        """Before today's estimates join those of an earlier search. Where there is one peak, all agree."""
        procedure = self.design.procedure
        is_unimodal = all(chosen.method.is_unimodal(procedure.family) for chosen in procedure.methods)
        with self._recording:
            if not is_unimodal and manifests.SEARCH not in self.manifest["searches"]:
                self.manifest = {**self.manifest, "searches": [*self.manifest["searches"], manifests.SEARCH]}
                store.promise_manifest(self.manifest)
                warn(f"{manifests.MIXED_SEARCHES} For one search throughout, give a new directory.")

    def _with_audits(self, index: int, cell: Manifest) -> Manifest:
        procedure = self.design.procedure
        has_pilot = any(chosen.has_pilot(procedure.family) for chosen in procedure.methods)
        if "audits" in cell or not has_pilot or manifests.SEARCH not in self.manifest["searches"]:
            return cell
        return {**cell, "audits": self.workers.call(audits_of, self.design.cells[index], self.plans[index])}

    def _to_check(self, cell: Manifest) -> int:
        """On how many replicates the existence check has yet to run."""
        count = min(self.design.check, self.design.replicates)
        if not self.design.procedure.bayesian or count == cell["checked"]:
            return 0
        return count

    def _check(self, index: int, cell: Manifest) -> Manifest:
        """The cell with its findings. Only one whose first block was read from the store has none yet."""
        count = self._to_check(cell)
        if not count:
            return cell
        findings = self._findings.get(index)
        if findings is None:
            findings = self.workers.call(check_cell, self.design.cells[index], self.plans[index], count)
        return {**cell, "checked": count, "findings": findings}

    def _simulate(self, progress: bool | None) -> Summaries:
        cells, replicates, threads = self.manifest["cells"], self.design.replicates, self.workers.threads
        jobs = (
            (i, start, cell) for i, cell in enumerate(cells) for start in range(0, replicates, cell["block"])
        )
        summaries = Summaries(self.scoring, cells)
        with task("study", replicates * len(cells), "replicates", shown=progress) as work:
            for block in _in_order(self._pool, self._block, jobs, 2 * threads):
                summaries.add(block.cell_index, block.tallies)
                self._keep(block.cell_index, block.columns)
                work.advance(len(block.columns["replicate"]), block.is_new)
            checked = list(_in_order(self._pool, self._check, enumerate(cells), threads))
            checked = list(_in_order(self._pool, self._with_audits, enumerate(checked), threads))
        self._record_workers(None)
        self.manifest = {**self.manifest, "cells": checked}
        return summaries

    def _keep(self, index: int, columns: Columns) -> None:
        self._kept_bytes += sum(values.nbytes for values in columns.values())
        if not self.store and self._kept_bytes <= _MOST_KEPT:
            self._kept.setdefault(index, []).append(on_host(columns))
        else:
            self._kept.clear()

    def execute(self, progress: bool | None) -> StudyResult:
        store, stored = self.store, None
        with contextlib.ExitStack() as stack:
            if store:
                self._stored_manifest(store)  # refuses another design before even the lock is written
                stack.enter_context(store.locked())
                stored = self._stored_manifest(store)
            # Nothing may be written once the directory is released.
            stack.callback(self._pool.shutdown, cancel_futures=True)
            stack.callback(self.workers.cancel)
            self.manifest = manifests.describe(self.design, [plan.block for plan in self.plans], stored)
            self.plans = [
                plan.with_block(cell["block"]) for plan, cell in zip(self.plans, self.manifest["cells"])
            ]
            if store and stored:
                self._recheck(store, self.manifest, stored, progress)
            if store:
                store.promise_manifest(self.manifest)
            summaries = self._simulate(progress)
            if store and any(value != (stored or {}).get(key) for key, value in self.manifest.items()):
                store.write_manifest(self.manifest)
        if store is not None:
            return summaries.result(self.manifest, self.design, store.path, None)
        parts = functools.partial(_parts_of, self.design, self.plans, self._kept)
        return summaries.result(self.manifest, self.design, None, parts)


def _parts_of(
    design: Design, plans: Sequence[Plan], kept: Mapping[int, list[dict[str, np.ndarray]]], cell: int
) -> list[dict[str, np.ndarray]]:
    """A cell's estimates, computed again if the study was too large to keep them."""
    if cell in kept:
        return kept[cell]
    return [on_host(run_block(design.procedure, design.cells[cell], plans[cell], 0, design.replicates))]
