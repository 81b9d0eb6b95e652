"""Advice is a claim, so it is tried before it is given.

Whoever finds a doubt lists the readings that it can think of. Each is then followed, and only those that end
in a sound sample reach the user.
"""

import shlex
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gexp_jax.data.reading.choices import Choices
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, GexpError

Attempt = Callable[[Choices], Sample]

_MOST_QUESTIONS = 3  # that one suggestion answers in a row
_MOST_TRIALS = 60  # for one message, since each reads the whole table
_MOST_SHOWN = 9
_FLAG_OPTIONS = {"event", "censored", "left_censored", "failure_codes"}


class Suggestion(NamedTuple):
    """The options to give if a condition holds. Without a condition, they are for any other case."""

    condition: str
    options: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, condition: str, **options: str) -> "Suggestion":
        return cls(condition, tuple(options.items()))

    def then(self, other: "Suggestion") -> "Suggestion":
        conditions = filter(None, (self.condition, other.condition))
        return Suggestion(" and ".join(conditions), self.options + other.options)

    @property
    def flags(self) -> str:
        return " ".join(f"--{name.replace('_', '-')} {shlex.quote(value)}" for name, value in self.options)

    @property
    def keywords(self) -> str:
        ignored = [value for name, value in self.options if name == "ignore"]
        arguments = dict(self.options) | ({"ignore": ignored} if len(ignored) > 1 else {})
        return ", ".join(f"{name}={value!r}" for name, value in arguments.items())


class Doubt(DataError):
    """What a source leaves open. It is raised if no reading can go on, and otherwise becomes a warning."""

    def __init__(self, problem: str, suggestions: Sequence[Suggestion] = (), closing: str = "") -> None:
        super().__init__(f"{problem} {closing}".strip())
        self.problem, self.suggestions, self.closing = problem, suggestions, closing


class CellFault(DataError):
    """One cell cannot be used. If it is empty, and its column has no name, `gap_in` is the number."""

    gap_in: str | None = None


class _Obstacle(NamedTuple):
    suggestion: Suggestion
    error: GexpError

    @property
    def is_gap_in_flag(self) -> bool:
        """Then the options are right once the flag is filled in, and only they can point to its column."""
        flags = [value for name, value in self.suggestion.options if name in _FLAG_OPTIONS]
        return getattr(self.error, "gap_in", None) in flags


def _is_degenerate(suggestion: Suggestion, sample: Sample) -> bool:
    """A flag under which every unit is censored on the same side was not meant that way."""
    reads_a_flag = any(name in _FLAG_OPTIONS for name, _ in suggestion.options)
    return reads_a_flag and set(sample.rows) in ({"right"}, {"left"})


class _Trials:
    def __init__(self, choices: Choices, attempt: Attempt) -> None:
        self._choices, self._attempt, self._left = choices, attempt, _MOST_TRIALS
        self.obstacles: list[_Obstacle] = []

    def sound(self, suggestion: Suggestion, questions: int = _MOST_QUESTIONS) -> list[Suggestion]:
        """The suggestion if it works. If it leads to another question, it with each answer that does."""
        if not self._left:
            return []
        self._left -= 1
        choices = self._choices
        for name, value in suggestion.options:
            choices = choices.with_option(name, value)
        try:
            return [] if _is_degenerate(suggestion, self._attempt(choices)) else [suggestion]
        except Doubt as further:
            answers = further.suggestions if questions > 1 else ()
            found = [own for answer in answers for own in self.sound(suggestion.then(answer), questions - 1)]
            if not found:
                self.obstacles.append(_Obstacle(suggestion, further))
            return found
        except DataError as error:
            self.obstacles.append(_Obstacle(suggestion, error))
        except GexpError:  # the options do not go together
            pass
        return []


def _sentence(suggestions: Sequence[Suggestion]) -> str:
    clauses: list[str] = []
    for suggestion in suggestions[:_MOST_SHOWN]:
        opening = f"if {suggestion.condition}," if suggestion.condition else "otherwise"
        in_python = "" if clauses else f" ({suggestion.keywords} in gx.read)"
        clauses.append(f"{opening} give {suggestion.flags}{in_python}")
    text = "; ".join(clauses)
    return text and f"{text[0].upper()}{text[1:]}."


def _in_the_way(obstacle: _Obstacle, names_options: bool) -> str:
    condition = obstacle.suggestion.condition
    if names_options and obstacle.is_gap_in_flag:
        return f"If {condition}, give {obstacle.suggestion.flags} once this is mended: {obstacle.error}"
    return f"If {condition}, this stands in the way: {obstacle.error}"


def worded(doubt: Doubt, choices: Choices, attempt: Attempt, *, is_fatal: bool) -> str:
    """The message. For a warning it is empty if the doubt has turned out to be none."""
    trials = _Trials(choices, attempt)
    readings = [own for s in doubt.suggestions if s.condition for own in trials.sound(s)]
    obstacles = [] if readings else trials.obstacles[:1]
    if not (is_fatal or readings or obstacles or doubt.closing):
        return ""
    others = [own for s in doubt.suggestions if not s.condition for own in trials.sound(s, 1)]
    hindrances = [_in_the_way(obstacle, is_fatal) for obstacle in obstacles]
    if readings:
        parts = [_sentence([*readings[: _MOST_SHOWN - len(others)], *others]), doubt.closing]
    else:
        parts = [*hindrances, doubt.closing, _sentence(others)]
    return " ".join(filter(None, [doubt.problem, *parts]))
