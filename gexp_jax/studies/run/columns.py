"""The form in which a study keeps the estimates of its replicates."""

import numpy as np

from gexp_jax.inference.results import Estimate
from gexp_jax.numerics.arrays import Array

Columns = dict[str, Array]
"""One value for each replicate, under the names of the stored format. They may be on an accelerator."""

EstimateFields = dict[str, Array]
"""The columns of one estimator: `value` and `status`, and any of `stderr`, `lower` and `upper`."""


def on_host(columns: Columns) -> dict[str, np.ndarray]:
    return {name: np.asarray(values) for name, values in columns.items()}


def fields_of(estimate: Estimate) -> EstimateFields:
    """The stored value is what the formula gave, so that a study can be asked to keep failures."""
    optional = {"stderr": estimate.stderr, "lower": estimate.lower, "upper": estimate.upper}
    present = {name: value for name, value in optional.items() if value is not None}
    return {"value": estimate.unchecked, "status": estimate.code, **present}
