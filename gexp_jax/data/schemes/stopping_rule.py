"""When a test stops: any nesting of min and max over failure times and fixed times."""

import ast
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gexp_jax.errors import SpecificationError
from gexp_jax.language.parser import LONGEST

Form = tuple[Any, ...]
"""A rule without its numbers: ("X", i) for the failure `ranks[i]`, ("T", i) for the time `times[i]`, or
"min" or "max" followed by the forms of its arguments. Rules of one form share their compiled code."""

_FAILURE = re.compile(r"[Xx]_?([1-9]\d{0,8})")


def evaluate_rule(
    form: Form,
    of_failure: Callable[[int], Any],
    of_time: Callable[[int], Any],
    minimum: Callable[[Any, Any], Any] = min,
    maximum: Callable[[Any, Any], Any] = max,
) -> Any:
    """The value of a rule, given the value of its i-th failure and that of its i-th fixed time."""
    head, *arguments = form
    if head == "X":
        return of_failure(arguments[0])
    if head == "T":
        return of_time(arguments[0])
    values = [evaluate_rule(argument, of_failure, of_time, minimum, maximum) for argument in arguments]
    if head == "min":
        return functools.reduce(minimum, values)
    return functools.reduce(maximum, values)


class StoppingRule(NamedTuple):
    """A rule such as max(X3, min(X8, 0.4)), which has the ranks 3 and 8 and the time 0.4."""

    form: Form
    ranks: tuple[int, ...]
    times: tuple[float, ...]

    @classmethod
    def read(cls, stop: str | float) -> "StoppingRule":
        text = str(stop)
        if len(text) > LONGEST:
            raise SpecificationError(f"stop has {len(text):,} characters, and the limit is {LONGEST:,}.")
        ranks: list[int] = []
        times: list[float] = []
        try:
            form = _form_of(ast.parse(text.strip(), mode="eval").body, ranks, times)
        except ValueError as error:
            raise _unreadable(text, str(error)) from None
        except (SyntaxError, OverflowError, MemoryError, RecursionError):
            raise _unreadable(text, "it cannot be read") from None
        return cls(form, tuple(ranks), tuple(times))

    def time(self, failures: Sequence[float]) -> float:
        """The stopping time, given these failure times in order, if any further failure comes later."""

        def time_of_failure(i: int) -> float:
            if self.ranks[i] > len(failures):
                return math.inf
            return failures[self.ranks[i] - 1]

        return float(evaluate_rule(self.form, time_of_failure, lambda i: self.times[i]))

    def failures_wanted(self, now: float = 0.0) -> float:
        """Just after the time `now`, the test runs if it has seen fewer failures than this."""

        def wanted_until_time(i: int) -> float:
            if self.times[i] > now:
                return math.inf
            return 0

        return evaluate_rule(self.form, lambda i: self.ranks[i], wanted_until_time)

    def _text_of(self, form: Form) -> str:
        head, *arguments = form
        if head == "X":
            return f"X{self.ranks[arguments[0]]}"
        if head == "T":
            return repr(self.times[arguments[0]])
        return f"{head}({', '.join(map(self._text_of, arguments))})"

    def __str__(self) -> str:
        return self._text_of(self.form)


def _form_of(node: ast.expr, ranks: list[int], times: list[float]) -> Form:
    """The form of a parsed rule. Its numbers are appended to `ranks` and `times`."""
    match node:
        case ast.Call(func=ast.Name(id=name), args=[_, *_], keywords=[]) if name.lower() in ("min", "max"):
            return name.lower(), *(_form_of(argument, ranks, times) for argument in node.args)
        case ast.Name(id=name) if _FAILURE.fullmatch(name):
            ranks.append(int(name.lstrip("Xx_")))
            return "X", len(ranks) - 1
        case ast.Constant(value=int(time) | float(time)) if time is not True and 0 < time < math.inf:
            times.append(float(time))
            return "T", len(times) - 1
    raise ValueError(f"{ast.unparse(node)} is not understood")


def _unreadable(text: str, cause: str) -> SpecificationError:
    return SpecificationError(
        f"stop = {text[:200]!r}: {cause}. Use min, max, positive numbers and the failure times X1, X2, ..., "
        'as in "max(X3, min(X8, 0.4))".'
    )
