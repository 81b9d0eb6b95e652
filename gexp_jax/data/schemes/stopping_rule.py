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
"""("X", i) for the failure `ranks[i]`, ("T", i) for `times[i]`, or "min" or "max" with its arguments."""


def fold(
    form: Form, failure: Callable[[int], Any], time: Callable[[int], Any], low: Any = min, high: Any = max
) -> Any:
    if form[0] in "XT":
        return (failure if form[0] == "X" else time)(form[1])
    parts = [fold(part, failure, time, low, high) for part in form[1:]]
    return functools.reduce(low if form[0] == "min" else high, parts)


class StoppingRule(NamedTuple):
    form: Form
    ranks: tuple[int, ...]
    times: tuple[float, ...]

    @classmethod
    def read(cls, stop: Any) -> "StoppingRule":
        if len(str(stop)) > LONGEST:
            raise SpecificationError(f"stop has {len(str(stop)):,} characters, and the limit is {LONGEST:,}.")
        ranks: list[int] = []
        times: list[float] = []

        def read(node: ast.expr) -> Form:
            is_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords
            if is_call and (name := node.func.id.lower()) in ("min", "max") and node.args:  # type: ignore[attr-defined]
                return name, *map(read, node.args)  # type: ignore[attr-defined]
            if isinstance(node, ast.Name) and (rank := re.fullmatch(r"[Xx]_?([1-9]\d{0,8})", node.id)):
                ranks.append(int(rank[1]))
                return "X", len(ranks) - 1
            time: Any = node.value if isinstance(node, ast.Constant) else None
            if type(time) in (int, float) and 0 < time < math.inf:
                times.append(float(time))
                return "T", len(times) - 1
            raise ValueError(f"{ast.unparse(node)} is not understood")

        try:
            return cls(read(ast.parse(str(stop).strip(), mode="eval").body), tuple(ranks), tuple(times))
        except (SyntaxError, ValueError, OverflowError, MemoryError, RecursionError) as error:
            cause = f"{error}" if type(error) is ValueError else "it cannot be read"
            raise SpecificationError(
                f"stop = {str(stop)[:200]!r}: {cause}. Use min, max, positive numbers and the failure times "
                "X1, "
                'X2, ..., as in "max(X3, min(X8, 0.4))".'
            ) from None

    def time(self, failures: Sequence[float]) -> float:
        """The stopping time, if any further failure comes later."""
        failure = lambda i: failures[self.ranks[i] - 1] if self.ranks[i] <= len(failures) else math.inf
        return float(fold(self.form, failure, self.times.__getitem__))

    def failures_wanted(self, now: float = 0.0) -> float:
        """Just after the time `now`, the test runs if it has seen fewer failures than this."""
        return fold(self.form, self.ranks.__getitem__, lambda i: math.inf if self.times[i] > now else 0)  # type: ignore[no-any-return]

    def __str__(self) -> str:
        def text(form: Form) -> str:
            if form[0] in "XT":
                return f"X{self.ranks[form[1]]}" if form[0] == "X" else repr(self.times[form[1]])
            return f"{form[0]}({', '.join(map(text, form[1:]))})"

        return text(self.form)
