"""The result of `verify`."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.inference.results import Tabular

_COLUMNS = (
    "name",
    "verdict",
    "passed",
    "equals",
    "error",
    "value",
    "expected",
    "slip",
    "term",
    "explanation",
)


@dataclass(frozen=True, repr=False)
class Check:
    """What was found about one formula.

    The `verdict` is `right`, `right_at_mle`, `wrong`, `inherited`, `undecided`, `helper` or `unchecked`.
    `points` is the number of test points. `value`, `expected` and the relative `error` belong to the worst
    of them, which `point` and `sample` describe. If a wrong formula uses other wrong ones, `inherits` lists
    them, and they are given their true values, so that the numbers show this formula's own slip alone.
    """

    name: str
    verdict: str
    passed: bool
    equals: str | None = None
    points: int = 0
    value: float = math.nan
    expected: float = math.nan
    error: float = math.nan
    point: Mapping[str, float] = field(default_factory=dict)
    sample: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    inherits: tuple[str, ...] = ()
    slip: str | None = None
    term: str | None = None
    corrected: str | None = None
    only_under_censoring: bool = False
    explanation: str = ""

    @property
    def is_root_cause(self) -> bool:
        """Whether it fails in itself, and not only through what it uses."""
        return not self.passed and self.verdict in ("wrong", "right_at_mle")

    def __repr__(self) -> str:
        if self.verdict == "inherited":
            return f"{self.name}: inherited from {', '.join(self.inherits)}."
        lines = [f"{self.name}: {self.verdict}. {self.explanation}".rstrip()]
        if self.point and not self.passed:
            place = ", ".join(f"{name}={value:.6g}" for name, value in self.point.items())
            lines.append(f"At {place} it gives {self.value:.9g}, and the true value is {self.expected:.9g}.")
        if self.inherits:
            lines.append(f"That is with {', '.join(self.inherits)} put right.")
        if self.corrected:
            lines.append(f"Corrected: {self.name} = {self.corrected}")
        return "\n  ".join(lines)


@dataclass(frozen=True, repr=False)
class Verification(Tabular):
    """The verdicts on some formulas. `result["l_30"]` is one of them, and `ok` says whether all passed.

    Examples
    --------
    >>> result = gx.verify(gx.Exponential, {"score_lam": "n/lam - sum(x_i)", "info_11": "n/lam"})
    >>> print(result.ok, result["score_lam"].verdict)
    False right
    """

    family: str
    scheme: str
    parameters: tuple[str, ...]
    seed: int
    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        return all(check.passed for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    @property
    def verdicts(self) -> Mapping[str, str]:
        return MappingProxyType({check.name: check.verdict for check in self.checks})

    @property
    def root_causes(self) -> tuple[str, ...]:
        """The names of the formulas that fail in themselves."""
        return tuple(check.name for check in self.checks if check.is_root_cause)

    def __getitem__(self, name: str) -> Check:
        for check in self.checks:
            if check.name == name:
                return check
        raise SpecificationError(f"There is no formula {name!r}. {suggest(name, self.verdicts)}")

    @property
    def summary(self) -> str:
        """One line on how it went."""
        judged = [check for check in self.checks if check.verdict != "helper"]
        text = f"{sum(check.passed for check in judged)} of {len(judged)} formulas pass."
        causes = self.root_causes
        if not causes:
            return text
        if len(causes) == 1:
            return f"{text} Root cause: {causes[0]}."
        return f"{text} Root causes: {', '.join(causes)}."

    def to_dict(self) -> dict[str, Any]:
        """What `gexp verify --json` prints."""
        head = {
            "family": self.family,
            "scheme": self.scheme,
            "parameters": self.parameters,
            "seed": self.seed,
        }
        formulas = [dataclasses.asdict(check) for check in self.checks]
        return head | {"ok": self.ok, "root_causes": self.root_causes, "formulas": formulas}

    def _columns(self) -> dict[str, Any]:
        columns = {key: [getattr(check, key) for check in self.checks] for key in _COLUMNS}
        return columns | {"inherits": [", ".join(check.inherits) for check in self.checks]}

    def __repr__(self) -> str:
        failed = sorted(
            (check for check in self.checks if not check.passed), key=lambda c: not c.is_root_cause
        )
        return "\n".join([f"{self.family}, {self.scheme}: {self.summary}", *map(repr, failed)])
