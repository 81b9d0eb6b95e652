"""Checks that the parts of a design suit one another, so that a mistake shows before the study is run."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.scheme import endless_test
from gexp_jax.families.catalogue import BY_NAME, SignedGompertz
from gexp_jax.families.family import Family, drawable
from gexp_jax.model.density import bind_prior
from gexp_jax.studies.design import drawing
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.design_values import under
from gexp_jax.studies.design.procedure import Procedure

_FOREVER = 1e300
_LOG_NEGLIGIBLE = -9  # about one unit in 8000 that never fails


def _may_never_fail(law: Family) -> bool:
    """The other built-in families have no mass at infinity, and need not wait for a compilation."""
    return law.definition.key not in BY_NAME or law.definition == SignedGompertz.definition


def _check_drawable(law: Family, cells: Sequence[Cell]) -> None:
    """Refuses true values at which the family cannot be drawn from, or at which a test would never end."""
    given = [cell for cell in cells if cell.truth_prior is None]
    for truth in {tuple(cell.truth.items()) for cell in given}:
        with under("truth"):
            drawable(law, dict(truth))
    if not _may_never_fail(law):
        return
    for cell in given:
        params = {name: cell.truth[name] for name in law.parameters}
        if cell.scheme.kind == "complete" and law.logsf(_FOREVER, **params) > _LOG_NEGLIGIBLE:
            raise endless_test(cell.scheme, law.name)


def _dummy_batch(procedure: Procedure, cell: Cell) -> Batch:
    """One sample with the shapes of the cell's samples. Only a regression draws a real one."""
    if procedure.units is not None:
        return drawing.draw(procedure, cell, np.arange(1), None)[0]
    with under("generator" if callable(procedure.generator) else "family"):
        shapes = drawing.shapes(procedure, cell)
    if isinstance(shapes, Sample):
        shapes = Sample.of_rows(shapes.rows)
    filler = 1.0
    if isinstance(procedure.family, Family) and not procedure.family.definition.support.is_usual:
        filler = np.nan  # no check finds this time outside the support
    return Batch(jax.tree.map(lambda leaf: np.full((1, *leaf.shape), filler, leaf.dtype), shapes))


def _without_counts(batch: Batch) -> Batch:
    """The counts of a dummy sample mean nothing, so a method must not judge them."""
    if not isinstance(batch.data, Sample):
        return batch
    return Batch(Sample.of_rows({kind: rows._replace(count=None) for kind, rows in batch.data.rows.items()}))


def _check_methods_and_priors(procedure: Procedure, dummy: Batch) -> None:
    for chosen in procedure.methods:
        with under(f"methods: {chosen.label}"):
            chosen.method.check_suits(procedure.family, _without_counts(dummy), chosen.options)
    if procedure.bayesian:
        with under("prior"):
            for prior in procedure.priors.values():
                bind_prior(procedure.family, dummy, prior)[0].on_support()


def _check_targets(procedure: Procedure) -> None:
    """Traces each target that is a user's function. Nothing is computed, so any values will do."""
    params = dict.fromkeys(procedure.family.full_space.names, 0.5)
    with under("targets"):
        for target in procedure.targets.values():
            if target.function is not None:
                jax.eval_shape(functools.partial(target.value, procedure.family), params)


def check_suitability(procedure: Procedure, cells: Sequence[Cell]) -> None:
    """Raises if the generator, a method, a prior or a target does not suit the design."""
    if isinstance(procedure.generator, Family) and procedure.units is None:
        _check_drawable(procedure.generator, cells)
    one_for_each_prior = {id(cell.truth_prior): cell for cell in cells}
    for cell in one_for_each_prior.values():
        with under("truth"):
            drawing.verify_truth(procedure, cell)
    one_for_each_scheme = {cell.scheme.kind: cell for cell in cells}
    for cell in one_for_each_scheme.values():
        _check_methods_and_priors(procedure, _dummy_batch(procedure, cell))
    _check_targets(procedure)
