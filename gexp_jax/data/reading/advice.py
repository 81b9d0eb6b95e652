"""Putting a doubt into words. Each suggestion is tried first, and only those that work reach the user."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gexp_jax.data.reading.choices import Choices
from gexp_jax.data.reading.doubts import CellFault, Doubt, Suggestion
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, GexpError
from gexp_jax.status import warn

Attempt = Callable[[Choices], Sample]
"""Reads the same source under other options."""

_MOST_QUESTIONS = 3  # that one suggestion may answer, one after the other
_MOST_TRIALS = 60  # for one message, since each trial reads the whole table
_MOST_TRIED_WARNINGS = 20  # for one table, likewise; later warnings come without suggestions
_MOST_SHOWN = 9  # suggestions in one message
_FLAG_OPTIONS = {"event", "censored", "left_censored", "failure_codes"}


class _Obstacle(NamedTuple):
    """A suggestion that did not work, and the error that it met."""

    suggestion: Suggestion
    error: GexpError


class _Trials:
    """Tries the suggestions of one doubt, and remembers what stood in their way."""

    def __init__(self, choices: Choices, attempt: Attempt) -> None:
        self._choices = choices
        self._attempt = attempt
        self._trials_left = _MOST_TRIALS
        self.obstacles: list[_Obstacle] = []

    def working(self, suggestions: Sequence[Suggestion], questions: int) -> list[Suggestion]:
        """Those that give a sample. One that leads to another doubt is joined with each answer that works."""
        return [found for suggestion in suggestions for found in self._try(suggestion, questions)]

    def _try(self, suggestion: Suggestion, questions: int) -> list[Suggestion]:
        if not self._trials_left:
            return []
        self._trials_left -= 1
        choices = self._choices
        for name, value in suggestion.options:
            choices = choices.with_option(name, value)
        try:
            sample = self._attempt(choices)
        except Doubt as further:
            return self._answer(suggestion, further, questions - 1)
        except DataError as error:
            self.obstacles.append(_Obstacle(suggestion, error))
            return []
        except GexpError:  # the options do not go together
            return []
        if _censors_every_unit(suggestion, sample):
            return []
        return [suggestion]

    def _answer(self, suggestion: Suggestion, further: Doubt, questions: int) -> list[Suggestion]:
        found = []
        if questions:
            found = self.working([suggestion.then(answer) for answer in further.suggestions], questions)
        if not found:
            self.obstacles.append(_Obstacle(suggestion, further))
        return found


def _flag_values(suggestion: Suggestion) -> list[str]:
    return [value for name, value in suggestion.options if name in _FLAG_OPTIONS]


def _censors_every_unit(suggestion: Suggestion, sample: Sample) -> bool:
    """A flag under which every unit is censored on the same side was not meant to be read that way."""
    return bool(_flag_values(suggestion)) and set(sample.rows) in ({"right"}, {"left"})


def _clause(suggestion: Suggestion) -> str:
    if suggestion.condition:
        return f"if {suggestion.condition}, give {suggestion.flags}"
    return f"otherwise give {suggestion.flags}"


def _sentence(suggestions: Sequence[Suggestion]) -> str:
    if not suggestions:
        return ""
    clauses = [_clause(suggestion) for suggestion in suggestions[:_MOST_SHOWN]]
    clauses[0] += f" ({suggestions[0].keywords} in gx.read)"
    text = "; ".join(clauses)
    return f"{text[0].upper()}{text[1:]}."


def _is_gap_in_flag(obstacle: _Obstacle) -> bool:
    """If so, the options are right once the flag is filled in, and only they can point to its column."""
    suggestion, error = obstacle
    return isinstance(error, CellFault) and error.gap_in in _flag_values(suggestion)


def _hindrance(obstacle: _Obstacle, *, is_fatal: bool) -> str:
    suggestion, error = obstacle
    if is_fatal and _is_gap_in_flag(obstacle):
        return f"If {suggestion.condition}, give {suggestion.flags} once this is mended: {error}"
    return f"If {suggestion.condition}, this stands in the way: {error}"


def message_for(doubt: Doubt, choices: Choices, attempt: Attempt, *, is_fatal: bool) -> str | None:
    """The problem, and the suggestions that work.

    There is no message if the doubt is not fatal and the trials show that the table has no other reading.
    """
    trials = _Trials(choices, attempt)
    readings = trials.working([s for s in doubt.suggestions if s.condition], _MOST_QUESTIONS)
    hindrances = [_hindrance(obstacle, is_fatal=is_fatal) for obstacle in trials.obstacles[:1]]
    if not (is_fatal or readings or hindrances or doubt.closing):
        return None
    fallbacks = trials.working([s for s in doubt.suggestions if not s.condition], questions=1)
    if readings:
        shown = [*readings[: _MOST_SHOWN - len(fallbacks)], *fallbacks]
        parts = [doubt.problem, _sentence(shown), doubt.closing]
    else:
        parts = [doubt.problem, *hindrances, doubt.closing, _sentence(fallbacks)]
    return " ".join(filter(None, parts))


def warn_of(doubts: Sequence[Doubt], choices: Choices, attempt: Attempt) -> None:
    """Warns of the doubts that came with a sample."""
    for doubt in doubts[:_MOST_TRIED_WARNINGS]:
        message = message_for(doubt, choices, attempt, is_fatal=False)
        if message:
            warn(message, UserWarning)
    for doubt in doubts[_MOST_TRIED_WARNINGS:]:
        warn(str(doubt), UserWarning)
