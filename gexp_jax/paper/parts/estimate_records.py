"""An estimate as a row of a paper's CSV files."""

import math
from typing import Any

from gexp_jax.inference.results import Estimate


def record_of(estimate: Estimate) -> dict[str, Any]:
    """A number that the method does not give has no key. All are NaN if the estimate may not be used."""
    numbers = {}
    for key in ("value", "stderr", "lower", "upper", "error"):
        number = getattr(estimate, key)
        if number is not None:
            numbers[key] = float(number)
    if not estimate.usable:
        numbers = dict.fromkeys(numbers, math.nan)
    return {"target": estimate.target, **numbers, "status": str(estimate.status)}
