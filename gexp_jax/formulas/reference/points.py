"""Seeded test points: parameter values, constants and simulated samples."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.data.rows import Rows
from gexp_jax.data.sample import Sample
from gexp_jax.errors import SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.formulas.problem.life_tests import TIMED, LifeTest, data_symbols, designs
from gexp_jax.formulas.problem.setting import Setting
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import Constraint
from gexp_jax.numerics.space import Space

COUNT = 48
"""The number of test points. Points 2k and 2k + 1 are twins: they share a sample and constants."""
_TIMES = ("time", "lower", "last", "level", "stop")  # the columns that move with the times


@dataclass(frozen=True)
class TrialPoints:
    """Arrays with a row for each point. Samples are padded with copies of their last row."""

    setting: Setting
    designs: tuple[LifeTest, ...]
    coordinates: np.ndarray  # (parameters, points), unconstrained
    constants: Mapping[str, np.ndarray]
    columns: Mapping[str, np.ndarray]  # the data, by the columns that `data_symbols` names
    usable: np.ndarray  # whether a sample could be drawn

    @functools.cached_property
    def params(self) -> dict[str, Any]:
        return self.setting.definition.space.constrain(list(self.coordinates))

    @functools.cached_property
    def mask(self) -> np.ndarray:
        return np.arange(self.columns["time"].shape[1]) < self.columns["rows"]

    @property
    def censored(self) -> np.ndarray:
        return np.array(
            [any(design.removed) or design.left > 0 or design.group > 1 for design in self.designs]
        )

    @functools.cached_property
    def symbols(self) -> dict[str, np.ndarray]:
        named = data_symbols(self.setting.kind, self.setting.time)
        data = {name: self.columns[column] for name, (column, _) in named.items()}
        return data | {name: value[:, None] for name, value in {**self.params, **self.constants}.items()}

    def subset(self, chosen: list[int]) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The symbols and the mask of some points, without the padding that they all have."""
        rows = max(self.designs[point].rows for point in chosen)
        return {name: value[chosen, :rows] for name, value in self.symbols.items()}, self.mask[chosen, :rows]

    def sample(self, counts: np.ndarray | None = None, survivors: np.ndarray | None = None) -> Sample:
        """All the samples, as a likelihood takes them; grouped ones with other counts, if given."""
        time, last, kind = self.columns["time"], self.columns["last"], self.setting.kind
        if counts is None:
            counts = self.columns["count"]
        if survivors is None:
            survivors = self.columns["survivors"]
        counts, beyond = np.where(self.mask, counts, 0), Rows(last, survivors)
        if kind == "grouped":
            inner = Rows(self.columns["lower"][:, 1:], counts[:, 1:], time[:, 1:])
            return Sample.of_rows(
                {"left": Rows(time[:, :1], counts[:, :1]), "interval": inner, "right": beyond}
            )
        if kind in TIMED:
            group = self.columns["group"]
            withdrawn = np.hstack([self.mask * (group * (counts + 1) - 1), group * self.columns["survivors"]])
            return Sample.of_rows(
                {
                    "exact": Rows(time, 1.0 * self.mask),
                    "right": Rows(np.hstack([time, self.columns["stop"]]), withdrawn),
                }
            )
        right = {"complete": {}, "type2": {"right": beyond}, "progressive": {"right": Rows(time, counts)}}
        return Sample.of_rows({"exact": Rows(time, 1.0 * self.mask), **right[kind]})

    def nudged(self, step: float) -> "TrialPoints":
        """The points with every parameter and time moved a little, along a smooth path."""
        direction = np.sqrt(np.arange(2, 2 + len(self.coordinates)))[:, None] / 2
        moved = {name: self.columns[name] * math.exp(0.3 * step) for name in _TIMES if name in self.columns}
        return replace(
            self, coordinates=self.coordinates + step * direction, columns={**self.columns, **moved}
        )


def _span(constraint: Constraint) -> tuple[float, float]:
    """The range of a parameter's coordinate. It spans the values 1 and 2, at which terms often vanish."""
    if constraint.is_bounded:
        return -2.5, 2.5
    if constraint.is_real:
        return -1.5, 1.5
    return math.log(0.4), math.log(5)


def _levels(design: LifeTest, random: np.random.Generator, even: bool) -> np.ndarray:
    """F at each failure (Balakrishnan and Sandhu, 1995), or at each edge."""
    if design.cells:
        return (np.arange(design.cells) + random.uniform(0.7, 1.3, design.cells)) / (design.cells + 1)
    at_risk = (np.cumsum(np.array(design.removed[::-1]) + 1)[::-1] + design.left) * design.group
    if even:
        spacings = random.uniform(0.7, 1.3, design.rows) * np.where(np.arange(design.rows), 1, 0.5)
        return -np.expm1(-np.cumsum(spacings / (at_risk + 0.5 * (np.arange(design.rows) > 0))))
    return 0.005 + 0.99 * -np.expm1(-np.cumsum(random.exponential(size=design.rows) / at_risk))


def _padded(rows: list[np.ndarray], width: int) -> np.ndarray:
    return np.array([np.pad(np.asarray(row, float), (0, width - len(row)), "edge") for row in rows])


def _cell_counts(design: LifeTest, levels: np.ndarray, random: np.random.Generator, even: bool) -> np.ndarray:
    draws = random.uniform(size=design.n)
    if even:
        draws = (np.arange(design.n) + draws) / design.n
    return np.bincount(np.searchsorted(levels[: design.cells], draws), minlength=design.cells + 1)[:-1]


def _latin_hypercube(space: Space, random: np.random.Generator) -> np.ndarray:
    """Coordinates that spread each parameter evenly over its span."""
    lowest, highest = np.array([_span(constraint) for constraint in space.constraints]).T[..., None]
    strata = random.permuted(np.tile(np.arange(COUNT), (len(space), 1)), axis=1)
    return lowest + (highest - lowest) * (strata + random.uniform(size=strata.shape)) / COUNT


def _column(values: Iterable[float]) -> np.ndarray:
    return np.array(list(values), float)[:, None]


class _SimulatedTimes(NamedTuple):
    """The failure times or the edges of each point, and the value of F at each."""

    time: np.ndarray
    level: np.ndarray
    near_zero: np.ndarray  # a time that stands for 0, at which a printed formula would give 0 * log 0
    usable: np.ndarray


def _times_at(level: np.ndarray, setting: Setting, params: Mapping[str, Array]) -> _SimulatedTimes:
    family, width = setting.family, level.shape[1]
    times = np.asarray(family.quantile(np.hstack([level, np.tile([1e-4, 1e-2], (COUNT, 1))]), **params))
    time, early, later = times[:, :-2], times[:, -2:-1], times[:, -1:]
    edges = getattr(setting.scheme, "edges", None)
    if edges:
        time = _padded([np.array(edges)] * COUNT, width)
        level = np.asarray(family.cdf(time, **params))
    usable = np.all((time > 0) & (time < np.inf) & ~(later < early), axis=1)
    if usable.mean() < 0.5:
        raise SpecificationError(
            f"No samples can be drawn from {setting.label}: its CDF must rise from 0 to 1. Check it, and "
            "give `ranges` for any parameter that is not simply positive."
        )
    near_zero = np.fmax(early * (early / later) ** 20, 1e-300)  # by the lower tail's power law, F = 1e-44
    return _SimulatedTimes(np.where(usable[:, None], time, np.arange(1, width + 1)), level, near_zero, usable)


def _shared_columns(tests: Sequence[LifeTest], times: _SimulatedTimes) -> dict[str, np.ndarray]:
    width = times.time.shape[1]
    n, rows = _column(test.n for test in tests), _column(test.rows for test in tests)
    return {
        "time": times.time,
        "level": np.clip(times.level, 1e-3, 0.999),
        "last": times.time[:, -1:],
        "n": n,
        "rows": rows,
        "index": np.minimum(np.arange(1, width + 1), rows),
        "survivors": n - rows,
    }


def _columns_of_cells(
    tests: Sequence[LifeTest],
    times: _SimulatedTimes,
    index: np.ndarray,
    random: np.random.Generator,
    even: bool,
) -> dict[str, np.ndarray]:
    counts = [_cell_counts(test, levels, random, even) for test, levels in zip(tests, times.level)]
    edges = np.hstack([times.near_zero, times.time])
    return {
        "count": _padded(counts, times.time.shape[1]),
        "survivors": _column(test.n - row.sum() for test, row in zip(tests, counts)),
        "lower": np.take_along_axis(edges, index.astype(int) - 1, 1),
    }


def _columns_of_stop(
    tests: Sequence[LifeTest], times: _SimulatedTimes, family: Family, params: Mapping[str, Array]
) -> dict[str, np.ndarray]:
    """A test that stops after its last failure does so about half way to the next."""
    left, group = _column(test.left for test in tests), _column(test.group for test in tests)
    last_level = times.level[:, -1:]
    stop = np.asarray(family.quantile(last_level + (1 - last_level) * 0.5 / (left * group + 1), **params))
    stops_later = np.array([[test.later] for test in tests]) & times.usable[:, None]
    return {"survivors": left, "group": group, "stop": np.where(stops_later, stop, times.time[:, -1:])}


def _as_twins(points: TrialPoints, random: np.random.Generator) -> TrialPoints:
    """Each odd point becomes a copy of the one before, with its estimated parameters moved a little."""
    setting, shape = points.setting, points.coordinates.shape
    twin, is_odd = np.arange(COUNT) // 2 * 2, np.arange(COUNT) % 2
    shift = random.uniform(0.1, 0.35, shape) * random.choice([-1, 1], shape) * is_odd
    is_estimated = np.isin(setting.definition.space.names, setting.parameters)
    return replace(
        points,
        coordinates=points.coordinates[:, twin] + shift * is_estimated[:, None],
        constants={name: value[twin] for name, value in points.constants.items()},
        columns={name: value[twin] for name, value in points.columns.items()},
        usable=points.usable[twin],
    )


def simulate(setting: Setting, *, even: bool = False) -> TrialPoints:
    """Points in pairs that share a sample, so that what does not depend on the parameters cancels.

    With `even` there are no pairs, and the samples are spread more evenly than chance would, so that most
    have an interior MLE.
    """
    random, space = np.random.default_rng([setting.seed, even]), setting.definition.space
    distinct = designs(setting.kind, setting.scheme)
    tests = tuple(distinct[point // 2 % len(distinct)] for point in range(COUNT))
    width = max(2, *(test.rows for test in distinct))
    coordinates = _latin_hypercube(space, random)
    constants = {name: random.uniform(lower, upper, COUNT) for name, lower, upper in setting.constants}
    params = {name: value[:, None] for name, value in space.constrain(list(coordinates)).items()}
    times = _times_at(_padded([_levels(test, random, even) for test in tests], width), setting, params)

    columns = _shared_columns(tests, times)
    if setting.kind == "grouped":
        columns |= _columns_of_cells(tests, times, columns["index"], random, even)
    else:
        columns["count"] = _padded([np.array(test.removed) for test in tests], width)
    if setting.kind in TIMED:
        columns |= _columns_of_stop(tests, times, setting.family, params)
    points = TrialPoints(setting, tests, coordinates, constants, columns, times.usable)
    if even:
        return points
    return _as_twins(points, random)
