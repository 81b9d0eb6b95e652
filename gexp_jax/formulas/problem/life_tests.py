"""The life tests on which formulas are tried, and the symbols that each scheme gives a formula."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.data.rows import Rows
from gexp_jax.data.schemes import constructors as schemes
from gexp_jax.data.schemes.plans import LifeTestPlan
from gexp_jax.data.schemes.scheme_text import table_of_scheme
from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.families.catalogue import Exponential

TIMED = ("type1", "hybrid1", "hybrid2", "plan")
"""The kinds that may stop between failures."""
KINDS = ("complete", "type2", "progressive", "grouped", *TIMED)
LARGEST = 1000  # units or cells in a scheme whose constants are given
_NAME_OF_FAILURES = {"complete": "n", "type2": "r", "progressive": "m", "plan": "m"}  # otherwise it is d

SchemeLike = str | Mapping[str, Any] | schemes.Scheme


class LifeTest(NamedTuple):
    """The sizes of one life test. Its times are simulated later."""

    n: int
    removed: tuple[int, ...] = ()  # at each failure
    cells: int = 0  # the number of closed cells, if the data are grouped
    left: int = 0  # the further units that are on test when it stops
    later: bool = False  # whether it stops some time after the last failure
    group: int = 1  # the size of a group of which only the first failure is seen

    @property
    def rows(self) -> int:
        if self.cells:
            return self.cells
        return len(self.removed)

    @property
    def scheme(self) -> schemes.Scheme:
        """The scheme of ungrouped data."""
        if self.group > 1:
            return schemes.plan(removed=self.removed, group=self.group)
        if any(self.removed[:-1]):
            return schemes.progressive(self.removed)
        if any(self.removed):
            return schemes.type2(self.rows)
        return schemes.complete()


def _checked_kind(kind: str) -> str:
    if kind not in KINDS:
        raise SpecificationError(
            f"Formulas cannot be checked under the scheme {kind!r}. {suggest(kind, KINDS)}"
        )
    return kind


def _checked_size(scheme: schemes.Scheme, kind: str) -> schemes.Scheme:
    sizes = [getattr(scheme, name, None) for name in ("r", "n", "_last_rank")]
    sizes.append(len(getattr(scheme, "edges", ())))
    if any(size is not None and size > LARGEST for size in sizes):
        raise SpecificationError(f"The limit is {LARGEST} units or cells. Give only the kind, {kind!r}.")
    return scheme


def read_scheme(spec: SchemeLike) -> tuple[str, schemes.Scheme | None]:
    """The kind of scheme, and the scheme itself if its constants are given too."""
    if isinstance(spec, schemes.Scheme):
        return _checked_kind(spec.kind), _checked_size(spec, spec.kind)
    if not isinstance(spec, Mapping):
        if "(" in str(spec):
            return read_scheme(table_of_scheme(spec))
        return read_scheme({"kind": spec})
    constants = {str(key).strip().lower(): value for key, value in spec.items()}
    kind = _checked_kind(str(constants.pop("kind", "")).strip().lower())
    if not constants:
        return kind, None
    try:
        scheme = schemes.BY_KIND[kind](**constants)
    except TypeError:
        raise SpecificationError(
            f"The scheme {kind} does not take {', '.join(constants)}: give type2 an r, progressive a list "
            "removed, grouped a list edges, a plan its own keys, or only the kind."
        ) from None
    return kind, _checked_size(scheme, kind)


def _stopped(n: int, r: int) -> LifeTest:
    return LifeTest(n, (0,) * (r - 1) + (n - r,))


def _thinned(*removed: int) -> LifeTest:
    return LifeTest(len(removed) + sum(removed), removed)


def _timed(removed: Sequence[int], left: int, later: bool, group: int = 1) -> LifeTest:
    return LifeTest(len(removed) + sum(removed) + left, tuple(removed), 0, left, later, group)


def _runs_of(plan: Any) -> list[LifeTest]:
    """The outcomes of a plan, on laws that bring its fixed times early and late."""
    fixed_times = list(plan.stop.times)
    if plan.adapt_after:
        fixed_times.append(plan.adapt_after)
    typical_time = 1.0
    if fixed_times:
        typical_time = float(np.median(fixed_times))
    found = []
    for seed, hazard in enumerate((0.3, 0.7, 1.2, 2.5) * 2):
        n = plan.n or plan._last_rank + 11 + seed
        sample = plan.simulate(Exponential, {"lam": hazard / plan.group / typical_time}, n=n, key=seed)
        failures = np.sort(sample.times)
        if len(failures) < 2:
            continue
        right = sample.rows.get("right", Rows(np.empty(0)))
        removed = [round((right.weights[right.time == time].sum() + 1) / plan.group) - 1 for time in failures]
        left = n - len(failures) - sum(removed)
        # The survivors of a plan with a fixed time are R_T, wherever it stops.
        if plan.stop.times and not left:
            left, removed[-1] = removed[-1], 0
        found.append(_timed(removed, left, plan.stop.time(failures) > failures[-1], plan.group))
    if not found:
        raise SpecificationError(
            f"{plan} sees too few failures to check formulas on. Give only the kind, 'plan'."
        )
    return found


def designs(kind: str, scheme: schemes.Scheme | None) -> list[LifeTest]:
    """The life tests for a scheme.

    They have several sizes, so that n, r and n - r can be told apart. Some are uncensored, which shows
    whether a formula is wrong only under censoring.
    """
    if isinstance(scheme, schemes.TypeII):
        return [_stopped(scheme.r + extra, scheme.r) for extra in (5, 0, 3, 11)]
    if isinstance(scheme, schemes.Progressive):
        return [_thinned(*scheme.removed)]
    if isinstance(scheme, schemes.Grouped):
        return [LifeTest(n, cells=len(scheme.edges)) for n in (23, 40, 71)]
    if isinstance(scheme, LifeTestPlan):
        return _runs_of(scheme)
    if kind in TIMED:
        short, long = [0] * 8, [0] * 20
        if kind == "plan":
            short, long = [2, 0, 1, 0, 0, 3, 0, 1], [1, 0, 0, 2, 0] * 4
        return [
            _timed(short, left=5, later=True),
            _timed(long, left=3, later=kind == "type1"),
            _timed([0] * 11, left=0, later=True),
            _timed(long, left=7, later=True),
        ]
    uncensored = [_stopped(n, n) for n in (11, 26)]
    return {
        "complete": [*uncensored, _stopped(7, 7), _stopped(18, 18)],
        "type2": [_stopped(13, 8), _stopped(29, 26), *uncensored, _stopped(24, 17), _stopped(13, 8)],
        "progressive": [
            _thinned(2, 0, 1, 0, 0, 3, 0, 2),
            _thinned(*(1, 0, 0, 2, 0) * 4, 0, 4),
            uncensored[0],
        ],
        "grouped": [LifeTest(23, cells=4), LifeTest(40, cells=5), LifeTest(71, cells=7)],
    }[kind]


class DataSymbol(NamedTuple):
    """The column of the test points that holds a symbol's values, and what the symbol means."""

    column: str
    meaning: str


_UNITS = DataSymbol("n", "the number of units")
_LEVEL = DataSymbol("level", "the probability in a quantile")
_CELL_SYMBOLS = {
    "k": DataSymbol("rows", "the number of closed cells, over which sum(...) runs"),
    "j": DataSymbol("index", "the number of a cell, from 1"),
    "n_j": DataSymbol("count", "its count"),
    "lower_j": DataSymbol("lower", "its lower edge; that of the first cell is a limit at 0"),
    "upper_j": DataSymbol("time", "its upper edge"),
    "edge_k": DataSymbol("last", "the last edge"),
    "n_open": DataSymbol("survivors", "the count beyond the last edge"),
}


def data_symbols(kind: str, time: str) -> dict[str, DataSymbol]:
    """The symbols that the data give a formula, under this kind of scheme and with this letter for times."""
    any_time = "the time in a density, CDF or hazard"
    if kind == "grouped":
        return {"n": _UNITS, time: DataSymbol("time", any_time), "q": _LEVEL, **_CELL_SYMBOLS}
    symbols = {
        "n": _UNITS,
        "r": DataSymbol("rows", "the number of failures"),
        f"{time}_i": DataSymbol("time", "a failure time"),
        "i": DataSymbol("index", "its rank, from 1"),
        f"{time}_r": DataSymbol("last", "the last failure time"),
    }
    failures = _NAME_OF_FAILURES.get(kind, "d")
    symbols.setdefault(failures, DataSymbol("rows", "the same as r"))
    symbols.setdefault(f"{time}_{failures}", DataSymbol("last", f"the same as {time}_r"))
    if kind in ("progressive", "plan"):
        symbols["R_i"] = DataSymbol("count", "the number removed at that failure")
    if kind in TIMED:
        symbols["T"] = DataSymbol("stop", "the time at which the test stopped")
        symbols["R_T"] = DataSymbol("survivors", "the units left then, beyond any R_i")
    if kind == "plan":
        symbols["group"] = DataSymbol(
            "group", "the size of a group, whose first failure is seen; n, R_i and R_T count groups"
        )
    symbols[time] = DataSymbol("time", f"{any_time}; in a sum, {time}_i")
    symbols["q"] = _LEVEL
    return symbols
