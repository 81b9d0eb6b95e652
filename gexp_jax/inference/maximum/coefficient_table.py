"""The table of a fit's coefficients, with Wald tests."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gexp_jax.inference.results import Estimate, Tabular
from gexp_jax.numerics.space import Space


def wald_test(estimate: Estimate, space: Space) -> tuple[float, float]:
    """z and the two-sided p-value against 0; NaN unless the parameter may take any real value."""
    is_real = estimate.target in space.names and space[estimate.target].is_real
    if not is_real or estimate.stderr is None:
        return math.nan, math.nan
    z = float(estimate.value / estimate.stderr)
    return z, math.erfc(abs(z) / math.sqrt(2))


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientTable(Tabular):
    """What `Fit.summary` gives. It prints as R prints the coefficients of a model."""

    heading: str
    estimates: Sequence[Estimate]
    level: float
    space: Space

    def _columns(self) -> dict[str, Any]:
        rows = [
            (e.target, e.value, e.stderr, *wald_test(e, self.space), e.lower, e.upper) for e in self.estimates
        ]
        return dict(zip(("parameter", "estimate", "stderr", "z", "p_value", "lower", "upper"), zip(*rows)))

    def __repr__(self) -> str:
        tail = 50 * (1 - self.level)
        frame = self.to_frame().set_index("parameter").rename_axis(None)
        frame.columns = ["Estimate", "Std. Error", "z value", "Pr(>|z|)", f"{tail:g} %", f"{100 - tail:g} %"]
        formats = [f"{{:.{digits}g}}".format for digits in (7, 5, 4, 3, 5, 5)]
        return f"{self.heading}\n{frame.to_string(na_rep='', formatters=formats)}"
