"""Two columns that bound each lifetime, or that are a unit's entry and exit as in R's `Surv`.

The two layouts differ in their censored rows. Under bounds, such a row is *odd*: its ends are equal, or one
is open. Under entry and exit it is like any other. All the rows vote, so one odd row changes nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gexp_jax.data.reading import flag_words
from gexp_jax.data.reading.column_names import IntervalEnd, end_of
from gexp_jax.data.reading.doubts import Doubt, Suggestion
from gexp_jax.data.reading.to_roles.roles import ByRole
from gexp_jax.data.reading.typed_columns import CodedWords, TypedColumn

_WORDS_FOR_ENTRY = ("start", "begin", "from", "1")
_WORDS_FOR_EXIT_IN_R = ("stop", "2")
_ODD_SHARE = 0.1  # if so many rows have equal ends, they are exact times rather than typing errors
_TIME_1 = IntervalEnd("lower", "1", "time")
_TIME_2 = IntervalEnd("upper", "2", "time")


class EndPair(NamedTuple):
    """Two columns, and the words in their names that say which end each is, such as start and stop."""

    first: TypedColumn
    second: TypedColumn
    first_word: str
    second_word: str

    @property
    def as_bounds(self) -> ByRole:
        return {"lower": self.first, "upper": self.second}

    @property
    def as_entry_and_exit(self) -> ByRole:
        return {"entry": self.first, "time": self.second}

    @property
    def may_start_at_entry(self) -> bool:
        return self.first_word in _WORDS_FOR_ENTRY

    @property
    def is_time1_and_time2(self) -> bool:
        return self.first_word == _TIME_1.word


class PairRoles(NamedTuple):
    columns: ByRole
    notes: Sequence[str] = ()


def find_pair(columns: Sequence[TypedColumn]) -> EndPair | None:
    """The one pair whose names belong together, unless another column is named for the times."""
    ends = _named_ends(columns)
    pairs = [
        EndPair(first, second, first_end.word, second_end.word)
        for first, first_end in ends.items()
        for second, second_end in ends.items()
        if first_end.side == "lower" and second_end.side == "upper" and first_end.unit == second_end.unit
    ]
    if len(pairs) != 1:
        return None
    pair = pairs[0]
    others = [column for column in columns if column not in (pair.first, pair.second)]
    if any(column.announced_role == "time" for column in others):
        return None
    return pair


def _named_ends(columns: Sequence[TypedColumn]) -> dict[TypedColumn, IntervalEnd]:
    ends = {}
    for column in columns:
        end = end_of(column.name)
        if end and column.has_numbers:
            ends[column] = end
    if _TIME_2 in ends.values():  # the arguments of R's Surv are named time and time2
        ends |= {column: _TIME_1 for column in columns if column.key == "time"}
    return ends


def roles_of_pair(pair: EndPair, flag: TypedColumn | None, given: ByRole) -> PairRoles:
    """The roles of the two columns. `given` holds the roles that the user chose."""
    given_to_pair = {
        role: column
        for role, column in given.items()
        if column in (pair.first, pair.second) or role in ("lower", "upper")
    }
    if given_to_pair:
        return PairRoles(_completed(pair, flag, given_to_pair, given))
    if "time" in given:
        return PairRoles({})
    if "entry" in given or not pair.may_start_at_entry:
        return PairRoles(pair.as_bounds)
    layout = _layout_by_rows(pair, flag)
    if layout is None:
        raise _doubt_between_layouts(pair)
    if layout == pair.as_entry_and_exit and pair.is_time1_and_time2:
        return PairRoles(layout, ["They are each unit's entry and exit, as R's Surv reads them."])
    return PairRoles(layout)


def _completed(pair: EndPair, flag: TypedColumn | None, given_to_pair: ByRole, given: ByRole) -> ByRole:
    """A role that the user has given to one of the columns may settle that of the other."""
    if "time" not in given:
        if given_to_pair.items() <= pair.as_bounds.items():
            return pair.as_bounds
        if given_to_pair == {"entry": pair.first}:
            return pair.as_entry_and_exit
    is_exit_alone = given_to_pair == {"time": pair.second} and "entry" not in given
    if is_exit_alone and pair.may_start_at_entry and _layout_by_rows(pair, flag) == pair.as_entry_and_exit:
        return pair.as_entry_and_exit
    return {}


def _doubt_between_layouts(pair: EndPair) -> Doubt:
    first, second = pair.first, pair.second
    watched = "each was watched from the one age to the other"
    return Doubt(
        f"{first.origin.source}: {first.label} and {second.label} may be the bounds of each lifetime, or "
        "each unit's entry and exit.",
        [
            Suggestion.of("each unit failed between them", lower=first.handle, upper=second.handle),
            Suggestion.of(watched, entry=first.handle, time=second.handle),
        ],
        "If they are dates, add a column time with their difference.",
    )


class _PairRows:
    """What the rows of a pair say about its layout."""

    def __init__(self, pair: EndPair) -> None:
        self.start = pair.first.numbers
        self.stop = pair.second.numbers
        self.is_open = ~((self.start >= 0) & (self.stop >= 0) & (self.stop < np.inf))
        self.is_odd = self.is_open | (self.start >= self.stop)

    def are_successive_inspections(self) -> bool:
        """Each row starts where the last ended. There may be gaps if the last row holds the survivors."""
        previous_stop = self.stop[:-1]
        start = self.start[1:]
        if np.all(start == previous_stop):
            return True
        return bool(self.is_odd[-1] and np.all(start >= previous_stop))

    def are_often_odd(self) -> bool:
        if self.is_open.sum() > 1:
            return True
        odd_rows = self.is_odd.sum()
        return bool(odd_rows > 1 and odd_rows >= _ODD_SHARE * len(self.is_odd))

    def are_alike_under(self, flag: CodedWords) -> bool:
        """Whether most rows are not odd, whatever their flag. If all have the same flag, none may be odd."""
        if len(flag.words) == 1:
            return not self.is_odd.any()
        odd_rows = np.bincount(flag.codes, self.is_odd)
        return bool(np.all(2 * odd_rows < np.bincount(flag.codes)))

    def have_interval_codes(self, flag: CodedWords) -> bool:
        """Sides in words; or R's code 3 for an interval, if no row with the code 0 or 1 is an interval."""
        if set(flag.words) & flag_words.SIDES.keys():
            return True
        is_coded_as_point = np.isin(flag.words, ["0", "1"])[flag.codes]
        return "3" in flag.words and bool(np.all(self.is_odd[is_coded_as_point]))


def _layout_by_rows(pair: EndPair, flag: TypedColumn | None) -> ByRole | None:
    """None if the rows leave it open."""
    rows = _PairRows(pair)
    if flag is None:
        if pair.is_time1_and_time2 or rows.are_successive_inspections() or rows.are_often_odd():
            return pair.as_bounds
        return None
    if rows.have_interval_codes(flag.coded):
        return pair.as_bounds
    if rows.are_alike_under(flag.coded):
        if pair.second_word in _WORDS_FOR_EXIT_IN_R:
            return pair.as_entry_and_exit
        return None
    if rows.are_often_odd() or (rows.is_odd[-1] and rows.are_successive_inspections()):
        return pair.as_bounds
    return None
