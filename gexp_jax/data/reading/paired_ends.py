"""Two columns that bound each lifetime, or that are a unit's entry and exit as in R's `Surv`.

The two layouts differ in their censored rows. Under bounds such a row has equal ends or an open one, and
under entry and exit it is like any other. All the rows vote, so that one odd row cannot change the layout.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gexp_jax.data.reading import cell_values, outcomes
from gexp_jax.data.reading.advice import Doubt, Suggestion
from gexp_jax.data.reading.column_names import end_of, normal, role_of
from gexp_jax.data.reading.table import Table

_MAY_BE_ENTRY = ("start", "begin", "from", "1")
_SURV_EXITS = ("stop", "2")
_ODD_SHARE = 0.1  # of rows with equal ends, from which they are exact times and no slips


class EndPair(NamedTuple):
    first: int
    second: int
    first_word: str
    second_word: str

    @property
    def as_bounds(self) -> dict[str, int]:
        return {"lower": self.first, "upper": self.second}

    @property
    def as_entry_and_exit(self) -> dict[str, int]:
        return {"entry": self.first, "time": self.second}


def find_pair(table: Table, columns: Sequence[int]) -> EndPair | None:
    """The one pair whose names belong together, unless another column is named for the times."""
    named = {i: end_of(table.names[i]) for i in columns}
    ends = {i: end for i, end in named.items() if end and not np.isnan(table.glance(i)).all()}
    if ("upper", "2", "time") in ends.values():
        ends |= {i: ("lower", "1", "time") for i in columns if normal(table.names[i]) == "time"}
    pairs = [
        EndPair(i, j, first_word, second_word)
        for i, (first_end, first_word, first_unit) in ends.items()
        for j, (second_end, second_word, second_unit) in ends.items()
        if (first_end, second_end, first_unit) == ("lower", "upper", second_unit)
    ]
    if len(pairs) != 1:
        return None
    has_times = any(role_of(table.names[i]) == "time" for i in columns if i not in pairs[0][:2])
    return None if has_times else pairs[0]


class _Rows:
    """What the rows of a pair say."""

    def __init__(self, table: Table, pair: EndPair, flag: int | None) -> None:
        self.start, self.stop = table.glance(pair.first, None), table.glance(pair.second, None)
        self.is_open = ~((self.start >= 0) & (self.stop >= 0) & (self.stop < np.inf))
        self.is_odd = self.is_open | (self.start >= self.stop)
        cells = [] if flag is None else table.columns[flag]
        self.words, self.kinds = cell_values.coded(cells)

    @property
    def are_a_readout_table(self) -> bool:
        """Inspections follow each other, and the survivors of the last have an open end or equal ones."""
        earlier, later = self.stop[:-1], self.start[1:]
        return bool(np.all(later == earlier) or (self.is_odd[-1] and np.all(later >= earlier)))

    @property
    def have_many_odd_ends(self) -> bool:
        odd = self.is_odd.sum()
        return bool(self.is_open.sum() > 1 or (odd > 1 and odd >= _ODD_SHARE * len(self.is_odd)))

    @property
    def are_alike_under_every_flag(self) -> bool:
        odd, rows = np.bincount(self.kinds, self.is_odd), np.bincount(self.kinds)
        return bool(np.all(2 * odd < rows) and (len(rows) > 1 or not odd.any()))

    @property
    def have_interval_codes(self) -> bool:
        """Sides in words; or R's code 3 for an interval, where no row with the code 0 or 1 is one."""
        if set(self.words) & outcomes.SIDES.keys():
            return True
        is_point = np.isin(self.words, ["0", "1"])[self.kinds]
        return "3" in self.words and bool(np.all(self.is_odd[is_point]))


def _layout_by_rows(table: Table, pair: EndPair, flag: int | None) -> dict[str, int] | None:
    rows = _Rows(table, pair, flag)
    if flag is None:
        is_bounds = pair.first_word == "1" or rows.are_a_readout_table or rows.have_many_odd_ends
        return pair.as_bounds if is_bounds else None
    if rows.have_interval_codes:
        return pair.as_bounds
    if rows.are_alike_under_every_flag:
        return pair.as_entry_and_exit if pair.second_word in _SURV_EXITS else None
    is_bounds = rows.have_many_odd_ends or (rows.is_odd[-1] and rows.are_a_readout_table)
    return pair.as_bounds if is_bounds else None


def _both_readings(table: Table, pair: EndPair) -> list[Suggestion]:
    first, second = table.handle(pair.first), table.handle(pair.second)
    return [
        Suggestion.of("each unit failed between them", lower=first, upper=second),
        Suggestion.of("each was watched from the one age to the other", entry=first, time=second),
    ]


def roles_of_pair(table: Table, pair: EndPair, flag: int | None, given: Mapping[str, int]) -> dict[str, int]:
    """The roles of the two columns. A role that the user has given to one of them settles the other's."""
    named = {
        role: column for role, column in given.items() if column in pair[:2] or role in ("lower", "upper")
    }
    may_be_entry = pair.first_word in _MAY_BE_ENTRY
    if named and named.items() <= pair.as_bounds.items():
        return pair.as_bounds if "time" not in given else {}
    if named == {"entry": pair.first} and "time" not in given:
        return pair.as_entry_and_exit
    if named == {"time": pair.second} and may_be_entry and "entry" not in given:
        layout = _layout_by_rows(table, pair, flag)
        return layout if layout == pair.as_entry_and_exit else {}
    if named or "time" in given:
        return {}
    if not may_be_entry or "entry" in given:
        return pair.as_bounds
    layout = _layout_by_rows(table, pair, flag)
    if layout is None:
        raise Doubt(
            f"{table.source}: {table.label(pair.first)} and {table.label(pair.second)} may be the bounds of "
            "each lifetime, or each unit's entry and exit.",
            _both_readings(table, pair),
            "If they are dates, add a column time with their difference.",
        )
    if layout == pair.as_entry_and_exit and pair.first_word == "1":
        table.notes.append("They are each unit's entry and exit, as R's Surv reads them.")
    return layout
