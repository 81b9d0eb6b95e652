"""Whether a family's likelihood is unbounded on a spike at the smallest or the largest failure time.

The Kumaraswamy-Weibull can put an ever higher spike of density on the largest time, and still fit the others.
Its likelihood grows so slowly that way that floating point ends before the spike wins. So the family is
fitted to a trial sample with half of its times tied at one end, where a spike, if there can be one, wins.
"""

import functools
import statistics
from typing import Any, NamedTuple

import jax
import numpy as np

from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.families.checks.tabulation import tabulate
from gexp_jax.families.family import Family
from gexp_jax.inference.maximum.full_search import full_search
from gexp_jax.inference.maximum.host_driver import HostDriver
from gexp_jax.inference.maximum.objective import Objective
from gexp_jax.inference.maximum.optimum import Spike
from gexp_jax.model.sample_likelihood import SampleLikelihood
from gexp_jax.model.terms import terms_of
from gexp_jax.numerics import devices
from gexp_jax.numerics.adapter.trace_state import is_eager, untraced
from gexp_jax.numerics.arrays import Codes, Flags
from gexp_jax.numerics.pytree import array_module, host, is_traced


class _RowShape(NamedTuple):
    """All that a compiled search knows of one kind of row."""

    kind: str
    shape: tuple[int, ...]
    has_counts: bool


Layout = tuple[_RowShape, ...]

_FEWEST_PARAMETERS = 3  # a spike has a place and a width, and the other times need a law too
_FEWEST_ROWS = 8
_SMALL_LAYOUT: Layout = (_RowShape("exact", (32,), True),)
_SPREAD = 0.5  # of the trial sample, in log time
_BESIDE = 1e-3  # in log time; no law that fits the other times changes much over so short a way
_SPIKE_HEIGHT = 2.0  # in log density, above the points on both sides


def _trial_rows(family: Family, side: Spike, layout: Layout) -> dict[str, Rows]:
    """The tied times are at the coordinate 0. A censored time is so early that it says nothing."""
    rows = {}
    for kind, shape, has_counts in layout:
        levels = (np.arange(shape[-1]) + 0.5) / shape[-1]
        places = side * np.minimum(_SPREAD * np.vectorize(statistics.NormalDist().inv_cdf)(levels), 0)
        if kind == "right":
            places = np.full(shape[-1], -10 * _SPREAD)
        times = np.broadcast_to(family.definition.support.time(places, family.fixed), shape)
        rows[kind] = Rows(times)
        if has_counts:
            rows[kind] = Rows(times, np.broadcast_to(1.0, shape))
    return rows


def _highest_point(objective: Objective) -> np.ndarray:
    """Where the full search of the first sample ends."""
    driver = HostDriver(objective)
    if objective.batched:
        driver = driver.of_rows(np.arange(1))
    summit, _ = full_search(driver, driver.start({}))
    return np.ravel(summit.u)


@functools.lru_cache(maxsize=256)
def _can_spike(structure: Any, fixed: tuple[float, ...], side: Spike, layout: Layout) -> bool:
    """The family comes as its pytree's structure and leaves, which can be hashed."""
    family = jax.tree.unflatten(structure, [np.asarray(value) for value in fixed])
    batched = len(layout[0].shape) > 1
    trial = SampleLikelihood(family, Sample.of_rows(_trial_rows(family, side, layout)), family.space, batched)
    with untraced(), devices.on_host_cpu():
        params = trial.params(list(_highest_point(trial)))
    before, at, after = tabulate(family.definition, params, "density", np.array([-_BESIDE, 0, _BESIDE]))
    return bool(at > np.fmax(before, after) + _SPIKE_HEIGHT)


def _layout_for(likelihood: SampleLikelihood) -> Layout:
    """The sample's own if it can be, since its search is compiled already."""
    rows = likelihood.data.rows
    has_covariates = any(of_kind.covariates for of_kind in rows.values())
    if not is_eager() or has_covariates or rows["exact"].time.shape[-1] < _FEWEST_ROWS:
        return _SMALL_LAYOUT
    one_replicate = (1,) * len(likelihood.lanes)
    return tuple(
        _RowShape(kind, (*one_replicate, of_kind.time.shape[-1]), of_kind.count is not None)
        for kind, of_kind in rows.items()
    )


def _is_worth_a_trial(likelihood: SampleLikelihood) -> bool:
    """The package's own families have no spike, and an end of the support at the data is another matter."""
    family, sample = likelihood.model, likelihood.data
    definition, hints = family.definition, family.hints
    if definition.key or hints.unimodal or hints.all_limits or hints.selector:
        return False
    if len(family.space) < _FEWEST_PARAMETERS or set(definition.support.parameters) & set(family.parameters):
        return False
    if is_traced(family):
        return False
    if definition.main.stabilise and is_traced(definition.main.function.graph.constants):
        return False
    is_plain = {"exact"} <= sample.rows.keys() <= {"exact", "right"} and not sample.is_truncated
    return is_plain and likelihood.criterion is terms_of


def _outlives_the_failures(sample: Sample) -> Flags:
    """Whether a unit was seen alive after the last failure. A spike there would leave it no chance."""
    rows = host(dict(sample.rows))
    xp = array_module(rows)
    latest = {kind: xp.where(part.weights > 0, part.time, 0).max(-1) for kind, part in rows.items()}
    return latest.get("right", 0) > latest["exact"]


def spike_of(objective: Objective) -> Codes:
    """For each replicate, the `Spike` on which the objective is unbounded."""
    likelihood = getattr(objective, "baseline", objective)  # a regression contains its plain family
    none = np.full(objective.lanes, Spike.NONE, np.int8)
    if not isinstance(likelihood, SampleLikelihood) or not _is_worth_a_trial(likelihood):
        return none
    fixed, structure = jax.tree.flatten(likelihood.model)
    can_spike = functools.partial(_can_spike, structure, tuple(map(float, fixed)))
    layout = _layout_for(likelihood)
    if can_spike(Spike.SMALLEST, layout):
        return np.full_like(none, Spike.SMALLEST)
    if can_spike(Spike.LARGEST, layout):
        is_barred = _outlives_the_failures(likelihood.data)
        return array_module(is_barred).where(is_barred, none, np.int8(Spike.LARGEST))
    return none
