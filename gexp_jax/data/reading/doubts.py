"""What a source leaves open, and the options that would settle it."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

from gexp_jax.errors import DataError


class Suggestion(NamedTuple):
    """Options to give if a condition holds, as in "if it marks decimals, give --decimal ,"."""

    condition: str | None
    options: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, condition: str, **options: str) -> "Suggestion":
        return cls(condition, tuple(options.items()))

    @classmethod
    def otherwise(cls, **options: str) -> "Suggestion":
        """The options to give if no other suggestion's condition holds."""
        return cls(None, tuple(options.items()))

    def then(self, other: "Suggestion") -> "Suggestion":
        """Both suggestions as one."""
        conditions = filter(None, (self.condition, other.condition))
        return Suggestion(" and ".join(conditions), self.options + other.options)

    @property
    def flags(self) -> str:
        """The options as they are typed on the command line."""
        return " ".join(f"--{name.replace('_', '-')} {shlex.quote(value)}" for name, value in self.options)

    @property
    def keywords(self) -> str:
        """The options as they are typed in Python."""
        arguments: dict[str, str | list[str]] = dict(self.options)
        ignored = [value for name, value in self.options if name == "ignore"]
        if len(ignored) > 1:
            arguments["ignore"] = ignored
        return ", ".join(f"{name}={value!r}" for name, value in arguments.items())


class Doubt(DataError):
    """Something that a source leaves open. It is raised if the reading cannot go on, and else is a warning.

    The message states the `problem`, then those `suggestions` that turn out to work, and then the `closing`.
    """

    def __init__(self, problem: str, suggestions: Sequence[Suggestion] = (), closing: str = "") -> None:
        super().__init__(f"{problem} {closing}".strip())
        self.problem = problem
        self.suggestions = suggestions
        self.closing = closing


class CellFault(DataError):
    """One cell cannot be used. If it is empty and its column has no name, `gap_in` is the column's number."""

    gap_in: str | None = None
