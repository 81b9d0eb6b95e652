"""Columns that were given no role. None that could change the likelihood is passed over in silence."""

from collections.abc import Sequence

import numpy as np

from gexp_jax.data.reading import column_names, flag_words
from gexp_jax.data.reading.column_names import end_of, role_of
from gexp_jax.data.reading.doubts import Doubt, Suggestion
from gexp_jax.data.reading.flag_codes import FlagReadings, readings_of_codes
from gexp_jax.data.reading.to_roles.roles import FLAGS, Roles
from gexp_jax.data.reading.to_roles.time_column import could_be_times
from gexp_jax.data.reading.to_roles.truncation_evidence import may_be_cutoff, may_be_entry
from gexp_jax.data.reading.typed_columns import TypedColumn

_ROLES_THAT_TELL_CENSORING = {"event", "censored", "left_censored", "lower", "cause", "at_risk", "inspected"}
_MOST_GAPS = 0.2  # the share of empty cells in a column that may still be one of counts
_HOW_TO_MARK_LIMITS = "If some values lie below a limit of detection, write each as in <0.5."


def refuse_unread_flag(roles: Roles) -> None:
    """Stops the reading if an unused column is probably the only one that says which units are censored."""
    for column in roles.unused:
        _UnusedColumn(column, roles).refuse_if_the_only_flag()


def doubts_about_unused_columns(roles: Roles) -> list[Doubt]:
    doubts = [_UnusedColumn(column, roles).doubt() for column in roles.unused]
    return [doubt for doubt in doubts if doubt is not None]


class _UnusedColumn:
    """One unused column, seen beside the roles of the others."""

    def __init__(self, column: TypedColumn, roles: Roles) -> None:
        self.column = column
        self.roles = roles
        self.chosen = roles.columns
        self.times = self.chosen.get("time") or self.chosen["upper"]
        self.is_censoring_known = bool(self.chosen.keys() & _ROLES_THAT_TELL_CENSORING)

    def refuse_if_the_only_flag(self) -> None:
        if not self.is_censoring_known and self.column.words and self._is_probably_a_flag():
            problem = "may be a censoring flag, and programs disagree on what 1 means."
            raise self._doubt(problem, *self._readings_as_flag())

    def doubt(self) -> Doubt | None:
        """What to warn of, if anything."""
        if self._is_index():
            return None
        if self._is_probably_a_flag():
            if not self.column.words:
                return self._warning(closing="It is empty.")
            return self._warning(*self._readings_as_flag())
        if self._is_about_detection():
            return self._doubt_about_detection()
        as_limit = self._readings_as_truncation_limit()
        if as_limit:
            return self._warning(as_limit)
        if self._is_about_truncation():
            return self._doubt_about_truncation()
        as_count = self._readings_as_count()
        if self._may_be_a_flag(may_be_count=bool(as_count)):
            as_flag = self._readings_as_flag()
            return self._warning([*as_flag.suggestions, *as_count], as_flag.closing)
        if as_count:
            return self._warning(as_count)
        if "time" not in self.chosen:
            return None
        return self._doubt_as_other_bound() or self._doubt_as_the_true_times()

    def _doubt(self, problem: str, suggestions: Sequence[Suggestion], closing: str) -> Doubt:
        return Doubt(
            f"{self.roles.table.source}: {self.column.label} {problem}",
            [*suggestions, Suggestion.otherwise(ignore=self.column.handle)],
            closing,
        )

    def _warning(self, suggestions: Sequence[Suggestion] = (), closing: str = "") -> Doubt:
        return self._doubt("was not used.", suggestions, closing)

    def _is_index(self) -> bool:
        if not self.column.key and self.roles.table.row_count <= 2:  # 0, 1 or 1, 2 may as well be a flag
            return False
        return self.column.is_index

    # As a censoring flag.

    def _has_the_values_of_a_flag(self) -> bool:
        return self.column.looks_like_flag and not self._is_index()

    def _is_probably_a_flag(self) -> bool:
        column = self.column
        if column.key == "c" and len(column.words) > flag_words.MOST_CODES:
            return False
        if column.is_named_like(column_names.CENSORING) or role_of(column.key) in FLAGS:
            return True
        if not self._has_the_values_of_a_flag() or self._is_about_truncation() or self._is_about_detection():
            return False
        if not column.key or column.is_named_like(column_names.FLAG):
            return True
        if column.words in ({"f", "s"}, {"f", "c"}):
            return True
        # Where even the times have a name that is unknown here, the flag's may be unknown too.
        return not self.is_censoring_known and not self.times.announced_role

    def _may_be_a_flag(self, *, may_be_count: bool) -> bool:
        words = self.column.words
        if self.is_censoring_known or not 0 < len(words) <= flag_words.MOST_CODES:
            return False
        if self._has_the_values_of_a_flag():
            return True
        if may_be_count:
            return False
        return self.column.is_named_like(column_names.FLAG) or words <= flag_words.SIDES.keys()

    def _readings_as_flag(self) -> FlagReadings:
        words, label, handle = self.column.words, self.column.label, self.column.handle
        if words <= flag_words.TRUTHS.keys() and words != {"f"}:  # F alone may be "false" or "failed"
            true = min((word for word in words if flag_words.TRUTHS[word]), default="1")
            readings = [
                Suggestion.of(f"{true} in {label} is a failure", event=handle),
                Suggestion.of(f"{true} in {label} is right-censored", censored=handle),
            ]
            if self._is_probably_a_flag():
                readings.append(Suggestion.of(f"{true} in {label} is below a limit", left_censored=handle))
            return FlagReadings(readings)
        if flag_words.need_no_convention(words):
            return FlagReadings([Suggestion.of(f"{label} says how each unit was seen", event=handle)])
        return readings_of_codes(self.column, words)

    # As a limit of detection, or a flag for one.

    def _is_about_detection(self) -> bool:
        words = self.column.words
        if words & flag_words.BELOW_LIMIT and words <= flag_words.QUALIFIERS.keys():
            return True
        if self.column.key == f"d_{self.times.key}":  # ProUCL's name for a flag that is 1 if detected
            return True
        return self.column.is_named_like(column_names.DETECTION)

    def _doubt_about_detection(self) -> Doubt | None:
        column = self.column
        if "left_censored" in self.chosen or not column.words:
            return None
        if column.has_numbers and not self._has_the_values_of_a_flag():  # it holds the limits themselves
            is_reached = np.any(self.times.first_numbers <= column.first_numbers)
            if is_reached and not self.times.has_signs:
                return self._warning(closing=_HOW_TO_MARK_LIMITS)
            return None
        # No option reads a flag that marks the detected values, or one that stands beside bounds.
        marks_detected = column.is_named_like(column_names.DETECTED)
        if "time" not in self.chosen or (marks_detected and not column.words & flag_words.BELOW_LIMIT):
            return self._warning(closing=_HOW_TO_MARK_LIMITS)
        reading = Suggestion.of("it marks the values below a limit", left_censored=column.handle)
        return self._warning([reading])

    # As an entry or a cutoff.

    def _is_about_truncation(self) -> bool:
        return self.column.is_named_like(column_names.TRUNCATION)

    def _is_indicator(self) -> bool:
        """Whether it can only say something of a limit, and be none itself."""
        column = self.column
        if column.is_named_like(column_names.MARK):
            return True
        if column.is_named_like(column_names.TIME_LIKE) or end_of(column.key):
            return False
        return column.words <= {"0", "1"}

    def _latest_times(self) -> np.ndarray:
        """The last time that each of the first rows speaks of."""
        times = self.times.first_numbers
        if "lower" not in self.chosen:
            return times
        return np.where((times > 0) & (times < np.inf), times, self.chosen["lower"].first_numbers)

    def _readings_as_truncation_limit(self) -> list[Suggestion]:
        if self._is_indicator():
            return []
        column = self.column
        times = self._latest_times()
        all_failed = not self.is_censoring_known
        readings = []
        if "entry" not in self.chosen and may_be_entry(column, times, self.times.key):
            condition = "it is the entry, when a unit came under watch"
            readings.append(Suggestion.of(condition, entry=column.handle))
        if "cutoff" not in self.chosen and may_be_cutoff(column, times, all_failed=all_failed):
            condition = "it is the cutoff, by which all had to fail"
            readings.append(Suggestion.of(condition, cutoff=column.handle))
        return readings

    def _doubt_about_truncation(self) -> Doubt | None:
        """For a column that is named for truncation, but cannot hold its limits."""
        if self.column.words <= {"0"}:
            return None
        if self._is_indicator() and ("entry" in self.chosen or "cutoff" in self.chosen):
            return None
        return self._warning(closing="If units were truncated, their limits need a column entry or cutoff.")

    # As counts.

    def _could_count(self, *, must_be_whole: bool) -> bool:
        values = self.column.first_numbers
        if np.isnan(values).mean() > _MOST_GAPS:
            return False
        values = values[~np.isnan(values)]
        if must_be_whole and np.any(values % 1):
            return False
        return bool(np.all(values >= 0) and values.any())

    def _counting_role(self) -> str | None:
        """A named count may hold weights, which need not be whole."""
        column = self.column
        is_unnamed = not column.key
        may_be_count = is_unnamed or column.is_named_like(column_names.MAY_BE["count"])
        if may_be_count and "count" not in self.chosen and self._could_count(must_be_whole=is_unnamed):
            return "count"
        may_be_removed = column.is_named_like(column_names.MAY_BE["removed"])
        if may_be_removed and "removed" not in self.chosen and self._could_count(must_be_whole=True):
            return "removed"
        return None

    def _readings_as_count(self) -> list[Suggestion]:
        role = self._counting_role()
        if role is None:
            return []
        return [Suggestion.of(f"it is the {role} column", **{role: self.column.handle})]

    # As other times.

    def _doubt_as_other_bound(self) -> Doubt | None:
        end = end_of(self.column.key)
        if end is None or not self.column.has_numbers:
            return None
        if not end.unit and end.word != end.side:  # a bare "start" or "r" may be anything
            return None
        lower, upper = self.column, self.times
        if end.side == "upper":
            lower, upper = self.times, self.column
        if np.any(lower.first_numbers > upper.first_numbers):
            return None
        if "time" not in self.roles.guessed:
            closing = "If it is one end of an interval, choose lower and upper, and no time."
            return self._warning(closing=closing)
        condition = f"it and {self.times.label} are bounds"
        return self._warning([Suggestion.of(condition, lower=lower.handle, upper=upper.handle)])

    def _doubt_as_the_true_times(self) -> Doubt | None:
        """A column x was taken for the times, but x often names a covariate."""
        if self.times.key == "x" and "time" in self.roles.guessed and could_be_times(self.column):
            reading = Suggestion.of("it holds the times, and x does not", time=self.column.handle)
            return self._warning([reading])
        return None
