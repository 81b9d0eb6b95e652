"""The shape of a hazard rate, from its rises and falls over the whole range of floating point."""

import math

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import Definition
from gexp_jax.families.family import Family
from gexp_jax.families.function_values import computed_values
from gexp_jax.families.integrals.density_survey import log_time_limit
from gexp_jax.families.measures.law_at import LawAt, Values
from gexp_jax.families.support import Params
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.pytree import is_traced
from gexp_jax.status import warn

_POINTS = 4001  # in the bulk, some 300 for each distance between the quartiles
_BULK = np.array([0.05, 0.25, 0.5, 0.75, 0.95])  # levels; the hazard must be known from the first to the last
_MOSTLY = 0.95  # of those points; a rounding bound may reject a stray one
_NOISE = 1e-7  # of a log hazard, whose values are each right to a tenth of this
_REMOTE = -1e5  # a log survival below which a hazard that is a quotient has too few digits
_UNKNOWN = "unknown"
_NAMES = {(): "constant", ("decreasing", "increasing"): "bathtub", ("increasing", "decreasing"): "unimodal"}


def _movements(log_hazards: np.ndarray) -> tuple[str, ...]:
    """Each rise and fall that stands clear of rounding, in order."""
    noise = max(_NOISE, 100 * float(jnp.finfo(jnp.result_type(float)).eps))
    found: list[str] = []
    highest = lowest = log_hazards[0]
    for value in log_hazards.tolist():
        margin = noise * (1 + abs(value))
        if value > lowest + margin and found[-1:] != ["increasing"]:
            found.append("increasing")
            highest = value
        elif value < highest - margin and found[-1:] != ["decreasing"]:
            found.append("decreasing")
            lowest = value
        highest, lowest = max(highest, value), min(lowest, value)
    return tuple(found)


def _shape_at(definition: Definition, params: Params) -> str:
    support = definition.support
    # The grid is dense between the quartiles, and ever sparser out to the ends of floating point.
    places = support.coordinate(LawAt(definition, params).quantile(_BULK), params)
    limit = log_time_limit()
    first, lower, middle, upper, last = np.clip(np.nan_to_num(places, nan=limit), -limit, limit)
    if not lower < upper:
        return _UNKNOWN
    reach = math.asinh(2 * limit / (upper - lower))
    grid = middle + (upper - lower) * np.sinh(np.linspace(-reach, reach, _POINTS))
    times = support.time(np.clip(grid, -limit, limit), params)
    log_hazards = np.asarray(computed_values(times, params, definition=definition, function="log_hazard"))
    log_survivals = np.asarray(computed_values(times, params, definition=definition, function="logsf"))
    start, end = support.ends(params)
    is_inside = (times > start) & (times < end)
    is_known = is_inside & np.isfinite(log_hazards) & ~(log_survivals < _REMOTE)
    in_bulk = is_known[is_inside & (grid >= first) & (grid <= min(last, limit / 2))]
    if not in_bulk.size or in_bulk.mean() < _MOSTLY:
        return _UNKNOWN
    movements = _movements(log_hazards[is_known])
    return _NAMES.get(movements, "-".join(movements))


def hazard_shape(family: Family, params: Values) -> NDArray[np.str_]:
    """The shape of the hazard rate over the whole support, in a word. It does not work under `jit`.

    It is "increasing", "decreasing", "constant", "bathtub" or "unimodal" (an upside-down bathtub). Any other
    shape is spelt out, as in "decreasing-increasing-decreasing". It is "unknown", with a warning, if the
    hazard cannot be computed.

    Parameters
    ----------
    family : Family
        Such as `gx.GE`, or your own.
    params : dict
        The value of each free parameter.

    Returns
    -------
    str or array of str

    Examples
    --------
    >>> print(gx.properties.hazard_shape(gx.EW, {"alpha": [0.2, 2], "beta": 2, "lam": 1}))
    ['bathtub' 'increasing']
    """
    law = LawAt.of(family, params)
    if is_traced(law.params) or not is_eager():
        raise SpecificationError(
            "The hazard's shape is a word, so it cannot be a target or be found under jit."
        )
    columns = dict(zip(law.params, np.broadcast_arrays(*law.params.values())))
    size = np.broadcast_shapes(*map(np.shape, columns.values()))
    with np.errstate(all="ignore"):
        points = ({name: column[index] for name, column in columns.items()} for index in np.ndindex(size))
        shapes = [_shape_at(law.definition, point) for point in points]
    if _UNKNOWN in shapes:
        warn(f"The hazard of {family.name} cannot be computed over the law's bulk, so its shape is unknown.")
    return np.array(shapes, str).reshape(size)[()]
