"""What a sample says about the ends of a family's support.

An end that is a parameter, such as a threshold, cannot pass the nearest observation. The time of that
observation is called the end's *edge*.
"""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError
from gexp_jax.families.checks.tabulation import tabulate
from gexp_jax.families.family import Family
from gexp_jax.families.support import Params, Support
from gexp_jax.families.validity import trial_points
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.constraints import AboveEdge, BelowEdge
from gexp_jax.numerics.pytree import array_module, host, is_traced
from gexp_jax.numerics.space import Space

_EXTREME_COORDINATES = (-3.0, 3.0)
"""Each shape is tried at these values of its log or logit, to see whether the density becomes infinite."""
_NEAR_END = np.array([20.0, 25.0])
"""Two points close to an end of the support, in the support's unbounded coordinate t."""
_FALL_IF_FINITE = 4.95
"""Where the density of the time stays finite, that of t falls like exp(-|t|): its log falls by 5 there."""


def _latest_possible(rows: Rows) -> Array:
    if rows.upper is None:
        return rows.time
    return rows.upper


def _counts_except(kinds: Mapping[str, Rows], left_out: str) -> Array:
    counts = [rows.weights * (kind != left_out) for kind, rows in kinds.items()]
    return array_module(kinds).concatenate(counts, axis=-1)


def earliest_failure(sample: Sample) -> Array:
    """The earliest time by which a unit had failed, in each sample. If none had, it is the latest time."""
    kinds = host(dict(sample.rows))
    xp = array_module(kinds)
    times = xp.concatenate([_latest_possible(rows) for rows in kinds.values()], axis=-1)
    has_failed = _counts_except(kinds, "right") > 0
    return xp.where(has_failed, times, times.max(-1, keepdims=True)).min(-1)


def latest_survival(sample: Sample) -> Array:
    """The latest time to which a unit had lived, in each sample. If none is known, the earliest time."""
    kinds = host(dict(sample.rows))
    xp = array_module(kinds)
    times = xp.concatenate([rows.time for rows in kinds.values()], axis=-1)
    has_lived = _counts_except(kinds, "left") > 0
    return xp.where(has_lived, times, times.min(-1, keepdims=True)).max(-1)


def edges_of(sample: Sample, support: Support, free: Collection[str]) -> dict[str, Array]:
    """The edge of each end of the support that is a free parameter."""
    edges = {}
    if isinstance(support.lower, str) and support.lower in free:
        edges[support.lower] = earliest_failure(sample)
    if isinstance(support.upper, str) and support.upper in free:
        edges[support.upper] = latest_survival(sample)
    return edges


def narrowed(ranges: Space, support: Support, edges: Mapping[str, Array]) -> Space:
    """The ranges, with each end of the support stopped at its edge."""
    if not edges:
        return ranges
    changed = dict(ranges.items())
    for name, edge in edges.items():
        whole, xp = ranges[name], array_module(edge)
        if name == support.lower:
            edge = xp.minimum(edge, whole.upper)
            changed[name] = BelowEdge(whole.lower, whole.upper, whole.closed_lower, edge=edge)
        else:
            edge = xp.maximum(edge, whole.lower)
            changed[name] = AboveEdge(whole.lower, whole.upper, True, whole.closed_upper, edge=edge)
    return Space.of(changed)


def _range_of_end(family: Family, end: str | float) -> tuple[Real, Real]:
    """The lowest and the highest value that an end of the support can take."""
    if not isinstance(end, str):
        return end, end
    if end in family.fixed:
        return family.fixed[end], family.fixed[end]
    return family.space[end].ends


def require_inside(family: Family, sample: Sample, batched: bool) -> None:
    """Refuses data that lie outside the support whatever the free parameters are."""
    support = family.definition.support
    if support.is_usual or is_traced(sample, family):
        return

    def refuse_if_outside(time: Real, margin: Real, end: str | float) -> None:
        # A simulated time may round to an end, and a known threshold may well be observed.
        may_touch = batched or end in family.fixed
        if margin < 0 or (margin == 0 and not may_touch):
            raise DataError(
                f"The time {time:g} lies outside the support {support} of {family}: rescale the data, or "
                "choose another family."
            )

    if set(sample.rows) != {"right"}:
        earliest = np.min(earliest_failure(sample))
        lowest, _ = _range_of_end(family, support.lower)
        refuse_if_outside(earliest, earliest - lowest, support.lower)
    if set(sample.rows) != {"left"}:
        latest = np.max(latest_survival(sample))
        _, highest = _range_of_end(family, support.upper)
        refuse_if_outside(latest, highest - latest, support.upper)


def _points_with_extreme_shapes(family: Family) -> Iterator[Params]:
    """An ordinary point, with each shape in turn made small and then large."""
    ordinary = trial_points(family.definition, family.fixed)[0]
    shapes = [name for name in family.parameters if name not in family.definition.support.parameters]
    if not shapes:
        yield ordinary
    for name in shapes:
        for u in _EXTREME_COORDINATES:
            yield {**ordinary, name: float(family.space[name].constrain(np.array(u)))}


def has_infinite_density(family: Family) -> bool:
    """Whether the free parameters can make the density infinite at a free end of the support."""
    definition = family.definition
    free_sides = [side for end, side in zip(definition.support, (-1, 1)) if end in family.parameters]
    for point in _points_with_extreme_shapes(family):
        for side in free_sides:
            near, nearer = tabulate(definition, point, "density", side * _NEAR_END)
            if near - nearer < _FALL_IF_FINITE:
                return True
    return False
