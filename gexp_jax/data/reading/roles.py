"""Which column is which. A column that may be a censoring flag is never guessed."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from gexp_jax.data.reading import cell_values, column_names, layouts, outcomes
from gexp_jax.data.reading.advice import Doubt, Suggestion
from gexp_jax.data.reading.choices import Choices, Column
from gexp_jax.data.reading.column_names import normal, role_of
from gexp_jax.data.reading.paired_ends import find_pair, roles_of_pair
from gexp_jax.data.reading.table import Table
from gexp_jax.data.reading.time_column import is_index, only_times, readings_as_times
from gexp_jax.errors import DataError, SpecificationError, suggest

_LEGEND = re.compile(r"[(\[].*(\d|cens|=)", re.IGNORECASE)
_FLAGS = {"event", "censored"}
_MOST_FLAG_WORDS = 4  # as many as R's interval codes


def _find(table: Table, wanted: Column, purpose: str) -> int:
    text = str(wanted).strip()
    found = [i for i, name in enumerate(table.names) if name == text]
    found = found or [i for i, name in enumerate(table.names) if name and normal(name) == normal(text)]
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(f"{table.source} has {len(found)} columns named {text!r}: give a column's number.")
    if text.isdecimal() and len(text) < 9 and 1 <= int(text) <= len(table.names):
        return int(text) - 1
    handles = map(table.handle, range(len(table.names)))
    raise DataError(f"{table.source} has no column {text!r} for {purpose}. {suggest(text, handles)}")


def _by_name(table: Table, role: str, free: Sequence[int]) -> int | None:
    if role in _FLAGS:
        # A name such as "event (1 = censored)" may overrule the convention.
        free = [i for i in free if not _LEGEND.search(table.names[i])]
    names = {i: normal(table.names[i]) for i in free}
    usual = [i for i in free if role_of(names[i]) == role and not (len(free) > 1 and is_index(table, i))]
    rarer = [
        i
        for i in free
        if role in column_names.LESS_USUAL and column_names.LESS_USUAL[role].fullmatch(names[i])
    ]
    if [names[i] for i in usual] == ["x"]:
        usual = [i for i in rarer if column_names.SURVIVAL.fullmatch(names[i])] or usual
    found = [i for i in free if names[i] == role] or usual or rarer
    if role in _FLAGS:  # beside a status, a column "death" with many values holds dates or times
        found = [i for i in found if len(cell_values.words(table.columns[i])) <= outcomes.MOST_CODES] or found
    if len(found) > 1:
        readings = [Suggestion.of(f"it is {table.label(i)}", **{role: table.handle(i)}) for i in found]
        raise Doubt(
            f"{table.source}: {' and '.join(map(table.label, found))} could each be the {role} column.",
            readings_as_times(table, found, free) if role == "time" else readings,
            f"Any column can be chosen with --{role.replace('_', '-')}.",
        )
    return found[0] if found else None


def _says_outcomes(table: Table, column: int) -> bool:
    found, name = cell_values.words(table.columns[column]), normal(table.names[column])
    if column_names.TRUNCATION.fullmatch(name):  # its left and right are no sides of censoring
        return False
    if found & {"failed", "censored", "suspended"}:
        return True
    # Left and right alone may be the sides of a body, and letters may be anything.
    is_flag = column_names.FLAG.fullmatch(name) or column_names.CENSORING.fullmatch(name)
    return outcomes.in_words(found) and bool(
        is_flag or not (found <= {"left", "right"} or len(max(found, key=len)) == 1)
    )


class _Assignment:
    def __init__(self, table: Table, given: Mapping[str, int], kept: Sequence[int]) -> None:
        self.table, self.given, self.chosen = table, given, dict(given)
        filled = [i for i, name in enumerate(table.names) if name or cell_values.words(table.columns[i], 1)]
        self.offered = [i for i in filled if i not in kept or i in given.values()]

    @property
    def free(self) -> list[int]:
        return [i for i in self.offered if i not in self.chosen.values()]

    def look_for(self, *roles: str) -> None:
        for role in (role for role in roles if role not in self.chosen):
            found = _by_name(self.table, role, self.free)
            if found is not None:
                self.chosen[role] = found

    def likely_flag(self) -> int | None:
        given = [self.chosen[role] for role in sorted(_FLAGS) if role in self.chosen]
        named = [i for i in self.free if role_of(self.table.names[i]) in _FLAGS]
        named = [i for i in named if len(cell_values.words(self.table.columns[i])) <= _MOST_FLAG_WORDS]
        return next(iter(given + [i for i in self.free if _says_outcomes(self.table, i)] + named), None)

    def _flag_of_any_sense(self) -> int | None:
        """To tell the layout, it is enough to know which rows are of one kind."""
        table = self.table
        named = [i for i in self.free if column_names.CENSORING.fullmatch(normal(table.names[i]))]
        unknown = [i for i in named if cell_values.looks_like_flag(table.columns[i])]
        flag = self.likely_flag()
        return next(iter(unknown), None) if flag is None else flag

    def find_pair(self) -> None:
        """The pair is sought among the columns that the user named too, so that naming one loses no other."""
        ends = [self.given[role] for role in ("lower", "upper", "entry", "time") if role in self.given]
        pair = find_pair(self.table, [*self.free, *ends]) or find_pair(self.table, self.free)
        if pair is None:
            return
        is_counted = layouts.life_table(self.table, self.free, {**self.chosen, "lower": -1})
        flag = None if is_counted and not self.given.keys() & _FLAGS else self._flag_of_any_sense()
        self.chosen |= roles_of_pair(self.table, pair, flag, self.given)

    def find_bounds(self) -> None:
        table, chosen = self.table, self.chosen
        self.find_pair()
        times = [table.handle(i) for i in self.free if normal(table.names[i]) == "time"]
        has_flagged_times = self.given.keys() & _FLAGS and any(
            role_of(table.names[i]) == "time" for i in self.free
        )
        if "time" not in chosen and not has_flagged_times:
            self.look_for("lower", "upper")
        bounds = chosen.keys() & {"lower", "upper"}
        if not bounds:
            return
        if "time" in chosen:
            raise SpecificationError("Choose lower and upper, or time; not both.")
        if len(bounds) == 1:
            end = bounds.pop()
            other = "upper" if end == "lower" else "lower"
            raise Doubt(
                f"{table.source} has one end of each interval, {table.label(chosen[end])}.",
                [Suggestion.of("there are no intervals", time=time) for time in times],
                f"The other end is chosen with --{other}, and times with --time.",
            )
        if times and not self.given.keys() & bounds:
            raise Doubt(
                f"{table.source} has both times and intervals.",
                [
                    Suggestion.of("the times count", time=times[0]),
                    Suggestion.of("the intervals do", ignore=times[0]),
                ],
            )

    def find_flag(self) -> None:
        table, chosen = self.table, self.chosen
        words = [i for i in self.free if _says_outcomes(table, i)]
        if chosen.keys() & _FLAGS:
            return
        if "lower" in chosen:
            # Bounds with open ends speak for themselves, and programs number their kinds in many ways.
            flag = self.likely_flag()
            is_surv = normal(table.names[chosen["upper"]]) == "time2"
            if flag is not None and (flag in words or is_surv or not self._ends_tell(flag)):
                chosen["censored" if role_of(table.names[flag]) == "censored" else "event"] = flag
            return
        self.look_for("event", "censored")
        if len(words) == 1 and len(table.names) > 1 and not chosen.keys() & _FLAGS and words[0] in self.free:
            chosen["event"] = words[0]

    def _ends_tell(self, flag: int) -> bool:
        """Whether the open ends are just the rows of some values of the flag, which then adds nothing."""
        ends = self.table.glance(self.chosen["upper"], None)
        is_open = ~((ends > 0) & (ends < np.inf))
        kinds = cell_values.coded(self.table.columns[flag])[1]
        return bool(np.any(np.bincount(kinds, is_open) == np.bincount(kinds)))


def assign(table: Table, choices: Choices) -> tuple[dict[str, int], list[int]]:
    """The column for each role, as the user chose or else as the names announce; and the unused columns."""
    given = {role: _find(table, wanted, role) for role, wanted in choices.given.items()}
    taken = [*given.values(), *{_find(table, wanted, "ignore") for wanted in choices.ignore}]
    if len(set(taken)) < len(taken) and given.get("lower", -1) != given.get("upper", -2):
        raise SpecificationError("One column was chosen for two purposes: give each column only once.")
    covariates = [i for i, name in enumerate(table.names) if name in choices.covariates]
    work = _Assignment(table, given, taken + covariates)
    chosen, lists = work.chosen, {} if given else layouts.two_lists(table, work.free)
    if lists:
        return lists, []
    work.look_for("cause")
    work.find_bounds()
    chosen |= {} if chosen.keys() & _FLAGS else layouts.life_table(table, work.free, chosen)
    if "lower" not in chosen:
        work.look_for("time", "removed", "left_censored")
    work.find_flag()
    work.look_for("count", "entry", "cutoff")
    if "count" in chosen and not chosen.keys() & _FLAGS:
        work.look_for("at_risk", "inspected")
    if "lower" not in chosen and "time" not in chosen:
        chosen["time"] = only_times(table, work.free)
    table.guessed = set(chosen) - set(given)
    return chosen, work.free
