"""Whether a family is a distribution at given parameters, and whether it tends to its declared limits."""

import functools

import numpy as np

from gexp_jax.families.checks.claims import false_claim, without_claims
from gexp_jax.families.checks.findings import Survey
from gexp_jax.families.checks.of_cdf import check_cdf
from gexp_jax.families.checks.of_density import check_density
from gexp_jax.families.checks.tabulation import coordinate_range, grid_between, tabulate
from gexp_jax.families.definition import Definition
from gexp_jax.families.limits import Limit
from gexp_jax.families.support import Params
from gexp_jax.numerics.adapter.trace_state import untraced

_FAR_ALONG_PATH = (10.0, 15.0, 25.0)  # a family must be close to its limit at one of these
_CLOSE_TO_LIMIT = 0.02  # the largest difference between the two CDFs
_TAIL = 0.02  # the probability on each side that is left out of that comparison


def _why_limit_fails(definition: Definition, limit: Limit) -> str:
    law = limit.law.definition
    params = trial_points(law, limit.law.fixed)[0]
    t = grid_between(*coordinate_range(law))
    cdf = np.exp(tabulate(law, params, "tails", t)[:, 0])
    in_bulk = (cdf > _TAIL) & (cdf < 1 - _TAIL)
    for far in _FAR_ALONG_PATH:
        with untraced(), np.errstate(all="ignore"):
            on_path = limit.path(np.float64(far), params, {})
            point = {name: np.float64(value) for name, value in on_path.items()}
            coordinates = definition.support.coordinate(law.support.time(t[in_bulk], params), point)
        if set(point) < set(definition.space.names):
            return f"the path to {limit.law.name} must give all of {', '.join(definition.space.names)}"
        family_cdf = np.exp(tabulate(definition, point, "tails", coordinates)[:, 0])
        if abs(family_cdf - cdf[in_bulk]).max() < _CLOSE_TO_LIMIT:
            return ""
    return f"it does not tend to {limit.law.name} along the path of that limit"


def stray_limit(definition: Definition) -> str:
    """What is wrong with a declared limit that the family does not approach; empty if there is none."""
    if "limits" not in definition.parts.stated:
        return ""
    for limit in definition.hints.limits:
        fault = _why_limit_fails(definition, limit)
        if fault:
            return fault
    return ""


@functools.lru_cache(maxsize=1024)
def _survey(definition: Definition, values: tuple[float, ...]) -> Survey:
    params = {name: np.float64(value) for name, value in zip(definition.space.names, values)}
    plain = without_claims(definition)
    with np.errstate(all="ignore"):
        if plain.has_tails:
            found, bulk = check_cdf(plain, params)
        elif definition.has_tails:
            # A density was given a closed tail. If the law has mass elsewhere, only that tail can say so,
            # and the density's own integral is nothing to compare it with.
            found, bulk = check_cdf(definition, params)
            if found.never_fails or found.below_zero or found.overruns:
                return found
        else:
            found, bulk = check_density(plain, params)
        if found.fault:
            return found
        return found._replace(fault=false_claim(definition, params, bulk))


def survey(definition: Definition, params: Params) -> Survey:
    """What a family is at known, single values of all its parameters. A built-in one is not looked at."""
    if not definition.parts.stated:
        return Survey()
    return _survey(definition, tuple(float(params[name]) for name in definition.space.names))


def _put_ends_in_order(definition: Definition, point: dict[str, float], fixed: Params) -> None:
    """Moves a free end of the support, if the point has the lower end above the upper."""
    support = definition.support
    lower, upper = support.ends(point)
    free = [name for name in support.parameters if name not in fixed]
    if lower < upper or not free:
        return
    if free[-1] == support.upper:
        point[free[-1]] = 2 * lower + 1
    else:
        point[free[-1]] = upper / 2


def trial_points(definition: Definition, fixed: Params) -> list[dict[str, float]]:
    """A few ordinary values of the parameters, which put each on both sides of 1."""
    mixed_signs = np.resize([0.4, -0.55, 0.9, -0.25], len(definition.space))
    same_signs = np.resize([0.8, 0.15, 0.65, 0.3], len(definition.space))
    points = []
    for coordinates in (mixed_signs, -mixed_signs, same_signs, -same_signs):
        point = {name: float(c.constrain(u)) for (name, c), u in zip(definition.space.items(), coordinates)}
        point |= {name: float(value) for name, value in fixed.items()}
        _put_ends_in_order(definition, point, fixed)
        points.append(point)
    return points
