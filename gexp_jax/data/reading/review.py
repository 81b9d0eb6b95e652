"""Columns that were not used. None that could change the likelihood is passed over in silence."""

from collections.abc import Mapping, Sequence

import numpy as np

from gexp_jax.data.reading import cell_values, column_names, outcomes
from gexp_jax.data.reading.advice import Doubt, Suggestion
from gexp_jax.data.reading.column_names import normal, role_of
from gexp_jax.data.reading.table import Table
from gexp_jax.data.reading.time_column import could_be_times, is_index
from gexp_jax.data.reading.truncation_evidence import may_be_cutoff, may_be_entry

_SAY_HOW_SEEN = {"event", "censored", "left_censored", "lower", "cause", "at_risk", "inspected"}
_MOST_GAPS = 0.2  # the share of empty cells in a column that may still be one of counts
_HOW_TO_MARK_LIMITS = "If some values lie below a limit of detection, write each as in <0.5."


class UnusedColumn:
    """One such column, beside the roles that the others have."""

    def __init__(self, table: Table, column: int, chosen: Mapping[str, int]) -> None:
        self.table, self.column, self.chosen = table, column, chosen
        self.name, self.label = normal(table.names[column]), table.label(column)
        self.handle, self.words = table.handle(column), cell_values.words(table.columns[column])
        self.counts_rows = bool(self.name or len(table.rows) > 2) and is_index(table, column)
        self.is_flag_like = cell_values.looks_like_flag(table.columns[column]) and not self.counts_rows
        self.has_flag = bool(chosen.keys() & _SAY_HOW_SEEN)
        self.time_column = chosen["time"] if "time" in chosen else chosen["upper"]

    def _doubt(self, problem: str, suggestions: Sequence[Suggestion], closing: str = "") -> Doubt:
        ignoring = Suggestion.of("", ignore=self.handle)
        return Doubt(f"{self.table.source}: {self.label} {problem}", [*suggestions, ignoring], closing)

    def _unused(self, *suggestions: Suggestion, closing: str = "") -> Doubt:
        return self._doubt("was not used.", suggestions, closing)

    @property
    def _is_about_truncation(self) -> bool:
        return bool(column_names.TRUNCATION.fullmatch(self.name))

    @property
    def _is_about_detection(self) -> bool:
        has_qualifiers = bool(self.words & outcomes.BELOW_LIMIT) and self.words <= outcomes.QUALIFIERS.keys()
        follows_proucl = self.name == f"d_{normal(self.table.names[self.time_column])}"  # 1 is detected
        return has_qualifiers or follows_proucl or bool(column_names.DETECTION.fullmatch(self.name))

    @property
    def _is_suspect(self) -> bool:
        """Whether it is likely to be a censoring flag."""
        if self.name == "c" and len(self.words) > outcomes.MOST_CODES:
            return False
        if column_names.CENSORING.fullmatch(self.name) or role_of(self.name) in ("event", "censored"):
            return True
        if not self.is_flag_like or self._is_about_truncation or self._is_about_detection:
            return False
        # Where even the times have a name that is unknown here, the flag's may be too.
        is_foreign = not self.has_flag and not role_of(self.table.names[self.time_column])
        is_lettered = self.words in ({"f", "s"}, {"f", "c"})
        return is_foreign or is_lettered or not self.name or bool(column_names.FLAG.fullmatch(self.name))

    def _as_flag(self) -> tuple[list[Suggestion], str]:
        """The ways to read it as a flag, and what else there is to say."""
        label, handle = self.label, self.handle
        if self.words <= cell_values.TRUTHS.keys() and self.words != {"f"}:
            true = next((word for word in sorted(self.words) if cell_values.TRUTHS[word]), "1")
            readings = [
                Suggestion.of(f"{true} in {label} is a failure", event=handle),
                Suggestion.of(f"{true} in {label} is right-censored", censored=handle),
                Suggestion.of(f"{true} in {label} is below a limit", left_censored=handle),
            ]
            return readings if self._is_suspect else readings[:2], ""
        if outcomes.in_words(self.words):
            return [Suggestion.of(f"{label} says how each unit was seen", event=handle)], ""
        return outcomes.code_readings(self.table, self.column, self.words)

    def refuse_if_the_only_flag(self) -> None:
        if self.words and not self.has_flag and self._is_suspect:
            problem = "may be a censoring flag, and programs disagree on what 1 means."
            raise self._doubt(problem, *self._as_flag())

    def _latest_times(self) -> np.ndarray:
        """The last time that each of the first rows speaks of."""
        times = self.table.glance(self.time_column)
        if "lower" not in self.chosen:
            return times
        return np.where((times > 0) & (times < np.inf), times, self.table.glance(self.chosen["lower"]))

    @property
    def _is_mark(self) -> bool:
        """Whether it can only say something of a limit, and be none itself."""
        is_named_time = column_names.TIME_LIKE.fullmatch(self.name) or column_names.end_of(self.name)
        is_indicator = self.words <= {"0", "1"} and not is_named_time
        return is_indicator or bool(column_names.MARK.fullmatch(self.name))

    def _readings_as_limit(self) -> list[Suggestion]:
        table, column, times, readings = self.table, self.column, self._latest_times(), []
        if "entry" not in self.chosen and may_be_entry(table, column, times, table.names[self.time_column]):
            readings.append(Suggestion.of("it is the entry, when a unit came under watch", entry=self.handle))
        if "cutoff" not in self.chosen and may_be_cutoff(table, column, times, all_failed=not self.has_flag):
            readings.append(Suggestion.of("it is the cutoff, by which all had to fail", cutoff=self.handle))
        return readings

    def _as_truncation(self) -> Doubt | None:
        readings = [] if self._is_mark else self._readings_as_limit()
        if readings:
            return self._unused(*readings)
        says_nothing = self.words <= {"0"} or (self._is_mark and self.chosen.keys() & {"entry", "cutoff"})
        if says_nothing or not self._is_about_truncation:
            return None
        return self._unused(closing="If units were truncated, their limits need a column entry or cutoff.")

    def _as_detection(self) -> Doubt | None:
        if "left_censored" in self.chosen or not self.words:
            return None
        is_limit = not self.is_flag_like and not np.isnan(self.table.glance(self.column)).all()
        if is_limit:
            is_reached = np.any(self.table.glance(self.time_column) <= self.table.glance(self.column))
            is_marked = any(map(cell_values.sign_of, self.table.texts(self.time_column)))
            return self._unused(closing=_HOW_TO_MARK_LIMITS) if is_reached and not is_marked else None
        is_reversed = column_names.DETECTED.fullmatch(self.name) and not self.words & outcomes.BELOW_LIMIT
        if is_reversed or "time" not in self.chosen:
            return self._unused(closing=_HOW_TO_MARK_LIMITS)
        return self._unused(Suggestion.of("it marks the values below a limit", left_censored=self.handle))

    def _could_count(self, *, whole: bool) -> bool:
        values = self.table.glance(self.column)
        if np.isnan(values).mean() > _MOST_GAPS:
            return False
        values = values[~np.isnan(values)]
        return bool(np.all(values >= 0) and values.any() and not (whole and np.any(values % 1)))

    def _as_count(self) -> Doubt | None:
        for role in ("count", "removed"):
            is_named = column_names.MAY_BE[role].fullmatch(self.name) or (not self.name and role == "count")
            must_be_whole = role == "removed" or not self.name
            if is_named and role not in self.chosen and self._could_count(whole=must_be_whole):
                return self._unused(Suggestion.of(f"it is the {role} column", **{role: self.handle}))
        return None

    def _as_other_times(self) -> Doubt | None:
        if "time" not in self.chosen:
            return None
        table, time = self.table, self.table.handle(self.time_column)
        values, times = table.glance(self.column), table.glance(self.time_column)
        end = column_names.end_of(self.name)
        is_end = end is not None and (end[2] or end[0] == end[1]) and not np.isnan(values).all()
        if end and is_end and not np.any(values < times if end[0] == "upper" else values > times):
            lower, upper = (time, self.handle) if end[0] == "upper" else (self.handle, time)
            reading = Suggestion.of(
                f"it and {table.label(self.time_column)} are bounds", lower=lower, upper=upper
            )
            if "time" in table.guessed:
                return self._unused(reading)
            return self._unused(
                closing="If it is one end of an interval, choose lower and upper, and no time."
            )
        is_guess = normal(table.names[self.time_column]) == "x" and "time" in table.guessed
        if is_guess and could_be_times(table, self.column):
            return self._unused(Suggestion.of("it holds the times, and x does not", time=self.handle))
        return None

    def doubt(self) -> Doubt | None:
        """What to warn of, if anything."""
        if self.counts_rows:
            return None
        if self._is_suspect:
            suggestions, closing = self._as_flag() if self.words else ([], "It is empty.")
            return self._unused(*suggestions, closing=closing)
        if self._is_about_detection:
            return self._as_detection()
        truncation = self._as_truncation()
        if truncation or self._is_about_truncation:
            return truncation
        is_coded = column_names.FLAG.fullmatch(self.name) or self.words <= outcomes.SIDES.keys()
        may_be_flag = not self.has_flag and 0 < len(self.words) <= outcomes.MOST_CODES
        count = self._as_count()
        if may_be_flag and (self.is_flag_like or (is_coded and not count)):
            suggestions, closing = self._as_flag()
            counting = count.suggestions[:1] if count else []
            return self._unused(*suggestions, *counting, closing=closing)
        return count or self._as_other_times()
