"""Which column is which. The user's choices come first, then the columns' names, and then their values.

A column that may be a censoring flag is never guessed, since programs disagree on what 1 means.
"""

from collections.abc import Sequence

import numpy as np

from gexp_jax.data.reading import column_names, flag_words
from gexp_jax.data.reading.choices import Choices
from gexp_jax.data.reading.doubts import Doubt, Suggestion
from gexp_jax.data.reading.to_roles import by_name, layouts, paired_ends
from gexp_jax.data.reading.to_roles.roles import FLAGS, ByRole, Roles, has_flag
from gexp_jax.data.reading.to_roles.time_column import only_times
from gexp_jax.data.reading.to_roles.unused_columns import refuse_unread_flag
from gexp_jax.data.reading.typed_columns import TypedColumn, TypedTable
from gexp_jax.errors import DataError, SpecificationError

_MOST_FLAG_WORDS = 4  # as many as R's interval codes


def assign_roles(table: TypedTable, choices: Choices) -> Roles:
    if not table.row_count or not table.columns:
        raise DataError(f"{table.source} holds no observations: give at least one time.")
    search = _RoleSearch(table, choices)
    search.find_roles()
    roles = search.result()
    refuse_unread_flag(roles)
    if choices.failure_codes is not None and "event" not in roles.columns:
        raise SpecificationError("The failure codes need their column: choose it with --event.")
    return roles


class _RoleSearch:
    """Hands out the roles one by one. `given` has those that the user chose, and `chosen` all so far."""

    def __init__(self, table: TypedTable, choices: Choices) -> None:
        self.table = table
        self.given = {role: by_name.chosen_column(table, name, role) for role, name in choices.given.items()}
        ignored = {by_name.chosen_column(table, name, "ignore") for name in choices.ignore}
        _require_one_purpose_each(self.given, list(ignored))
        self.chosen = dict(self.given)
        self.candidates = [
            column
            for column in table.columns
            if column not in ignored and column.name not in choices.covariates and not column.is_blank
        ]
        self.notes = list(table.notes)

    @property
    def free(self) -> list[TypedColumn]:
        """The columns that can still be given a role."""
        return [column for column in self.candidates if column not in self.chosen.values()]

    def result(self) -> Roles:
        guessed = self.chosen.keys() - self.given.keys()
        return Roles(self.table, self.chosen, guessed, self.free, self.notes)

    def find_roles(self) -> None:
        """The order matters, since a column that has a role is no longer free."""
        if not self.given and self._find_two_lists():
            return
        self._find_by_name("cause")
        self._find_pair_of_ends()
        self._find_bounds_by_name()
        if not has_flag(self.chosen):
            self.chosen |= layouts.life_table(self.free, self.chosen, has_bounds="lower" in self.chosen)
        if "lower" in self.chosen:
            self._find_flag_beside_bounds()
        else:
            self._find_by_name("time", "removed", "left_censored")
            self._find_flag_beside_times()
        self._find_by_name("count", "entry", "cutoff")
        if "count" in self.chosen and not has_flag(self.chosen):
            self._find_by_name("at_risk", "inspected")
        if "lower" not in self.chosen and "time" not in self.chosen:
            self.chosen["time"] = only_times(self.table, self.free)

    def _find_by_name(self, *roles: str) -> None:
        for role in roles:
            if role in self.chosen:
                continue
            column = by_name.column_named_for(role, self.table, self.free)
            if column is not None:
                self.chosen[role] = column

    def _find_two_lists(self) -> bool:
        """If the table is two lists of times, its other columns belong to neither, and are left out."""
        lists = layouts.two_lists(self.free)
        if lists:
            self.chosen |= lists
            self.candidates = []
        return bool(lists)

    # The bounds.

    def _find_pair_of_ends(self) -> None:
        """The pair is sought among the columns that the user named too, so that naming one loses no other."""
        given_ends = [self.given[role] for role in ("lower", "upper", "entry", "time") if role in self.given]
        pair = paired_ends.find_pair([*self.free, *given_ends]) or paired_ends.find_pair(self.free)
        if pair is None:
            return
        found = paired_ends.roles_of_pair(pair, self._flag_that_tells_the_layout(), self.given)
        self.chosen |= found.columns
        self.notes += found.notes

    def _flag_that_tells_the_layout(self) -> TypedColumn | None:
        """For the layout it is enough to know which rows are of one kind, so the flag's sense may be open."""
        if not has_flag(self.given) and layouts.life_table(self.free, self.chosen, has_bounds=True):
            return None
        flag = self._likely_flag()
        if flag is not None:
            return flag
        for column in self.free:
            if column.is_named_like(column_names.CENSORING) and column.looks_like_flag:
                return column
        return None

    def _find_bounds_by_name(self) -> None:
        time_columns = [column for column in self.free if column.key == "time"]
        has_flagged_times = has_flag(self.given) and any(c.announced_role == "time" for c in self.free)
        if "time" not in self.chosen and not has_flagged_times:
            self._find_by_name("lower", "upper")
        if "lower" in self.chosen or "upper" in self.chosen:
            self._check_bounds(time_columns)

    def _check_bounds(self, time_columns: Sequence[TypedColumn]) -> None:
        """Bounds come in pairs, and in place of times."""
        if "time" in self.chosen:
            raise SpecificationError("Choose lower and upper, or time; not both.")
        for end, other_end in (("lower", "upper"), ("upper", "lower")):
            if other_end not in self.chosen:
                raise Doubt(
                    f"{self.table.source} has one end of each interval, {self.chosen[end].label}.",
                    [Suggestion.of("there are no intervals", time=time.handle) for time in time_columns],
                    f"The other end is chosen with --{other_end}, and times with --time.",
                )
        if time_columns and "lower" not in self.given and "upper" not in self.given:
            time = time_columns[0].handle
            raise Doubt(
                f"{self.table.source} has both times and intervals.",
                [Suggestion.of("the times count", time=time), Suggestion.of("the intervals do", ignore=time)],
            )

    # The flag.

    def _likely_flag(self) -> TypedColumn | None:
        for role in ("censored", "event"):
            if role in self.chosen:
                return self.chosen[role]
        for column in self.free:
            if _names_outcomes(column):
                return column
        for column in self.free:
            if column.announced_role in FLAGS and len(column.words) <= _MOST_FLAG_WORDS:
                return column
        return None

    def _find_flag_beside_times(self) -> None:
        if has_flag(self.chosen):
            return
        self._find_by_name(*FLAGS)
        if has_flag(self.chosen) or len(self.table.columns) == 1:
            return
        in_words = [column for column in self.free if _names_outcomes(column)]
        if len(in_words) == 1:
            self.chosen["event"] = in_words[0]

    def _find_flag_beside_bounds(self) -> None:
        """Open ends speak for themselves, and programs number the kinds of interval in many ways.

        So a numbered flag is read only if it says more than the ends do, or if the names are R's.
        """
        if has_flag(self.chosen):
            return
        flag = self._likely_flag()
        if flag is None:
            return
        upper = self.chosen["upper"]
        if not _names_outcomes(flag) and upper.key != "time2" and _repeats_the_open_ends(flag, upper):
            return
        if flag.announced_role == "censored":
            self.chosen["censored"] = flag
        else:
            self.chosen["event"] = flag


def _require_one_purpose_each(given: ByRole, ignored: Sequence[TypedColumn]) -> None:
    if "lower" in given and given["lower"] is given.get("upper"):  # one column may be both bounds
        return
    taken = [*given.values(), *ignored]
    if len(set(taken)) < len(taken):
        raise SpecificationError("One column was chosen for two purposes: give each column only once.")


def _names_outcomes(column: TypedColumn) -> bool:
    """Whether a column says in words how each unit was seen."""
    words = column.words
    if column.is_named_like(column_names.TRUNCATION):  # its left and right are no sides of censoring
        return False
    if words & {"failed", "censored", "suspended"}:
        return True
    if not flag_words.need_no_convention(words):
        return False
    if column.is_named_like(column_names.FLAG) or column.is_named_like(column_names.CENSORING):
        return True
    # Left and right alone may be the sides of a body, and letters may be anything.
    are_letters = all(len(word) == 1 for word in words)
    return not are_letters and not words <= {"left", "right"}


def _repeats_the_open_ends(flag: TypedColumn, upper: TypedColumn) -> bool:
    """Whether, for some value of the flag, every row has an open upper end."""
    is_open = ~((upper.numbers > 0) & (upper.numbers < np.inf))
    codes = flag.coded.codes
    return bool(np.any(np.bincount(codes, is_open) == np.bincount(codes)))
