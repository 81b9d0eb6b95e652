"""Whether a family is a distribution at given parameters, and if it is not, the likely slip."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.families.definition import Definition
from gexp_jax.families.integrals.on_host import REACH, log_integral
from gexp_jax.families.support import Params
from gexp_jax.numerics.adapter.trace_state import untraced
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.pytree import Array

_POINTS = 512
_SLACK = 1e-6
_CLOSED_FORMS = ("logpdf", "logcdf", "logsf", "log_hazard", "log_reversed_hazard")


class Survey(NamedTuple):
    """What a family is at one point of its parameters.

    `start` and `end` are the times between which the formula is a distribution. If the law ends there
    although the formula goes on giving numbers, it `overruns`.
    """

    fault: str = ""
    below_zero: float = 0.0
    never_fails: float = 0.0
    start: float = 0.0
    end: float = math.inf
    overruns: bool = False


@compiled("definition", "what", light=always)
def _table(t: Array, params: Params, *, definition: Definition, what: str) -> Array:
    def row(t: Array) -> Array:
        x = definition.support.time(t, params)
        if what == "density":
            return definition.coordinate_logpdf(t, params)
        if what == "negative":
            return definition.logpdf(-x, params) + t
        if what == "tails":
            return jnp.stack([definition.logcdf(x, params), definition.logsf(x, params)])
        return jnp.stack(list(_agreements(definition, x, params).values()))

    return jax.vmap(row)(t)


def tabulate(definition: Definition, params: Params, what: str, t: np.ndarray) -> np.ndarray:
    """Values at any number of coordinates, from one compiled program."""
    padded = np.resize(t, (-(-len(t) // _POINTS), _POINTS))
    with untraced():
        return np.concatenate([_table(part, params, definition=definition, what=what) for part in padded])[
            : len(t)
        ]


def _claims(definition: Definition) -> list[str]:
    """The closed forms and hints that can disagree with the main function."""
    stated = definition.parts.stated
    return list(dict.fromkeys(stated[len(_without_claims(definition).parts.stated) :]))


def _without_claims(definition: Definition) -> Definition:
    """The family as its main function and its generators alone define it."""
    base = definition.arguments[0]
    if definition.key or not isinstance(base, Definition):
        return definition
    if definition.build.__name__ in ("with_closed_forms", "with_stated_hints"):
        return _without_claims(base)
    return _without_claims(base).then(
        definition.build, *definition.arguments[1:], space=definition.space, support=definition.support
    )


def _agreements(definition: Definition, x: Array, params: Params) -> dict[str, Array]:
    """For each claim, the difference between two logarithms that must be equal."""
    plain, gaps = _without_claims(definition), {}
    logcdf, hints = plain.logcdf(x, params), definition.hints
    for claim in _claims(definition):
        if claim == "limits":  # they do not depend on the parameters, so `stray_limit` checks them once
            gaps[claim] = 0 * logcdf
        elif claim in _CLOSED_FORMS:
            gaps[claim] = getattr(definition, claim)(x, params) - getattr(plain, claim)(x, params)
        elif claim in ("quantile", "inverse_logcdf"):
            gaps[claim] = plain.logcdf(definition.inverse_logcdf(logcdf, params), params) - logcdf
        elif name := getattr(hints, claim):
            moved = plain.logcdf(x / 1.5 if claim == "rate" else x, {**params, name: 1.5 * params[name]})
            gaps[claim] = moved / (1.5 if claim == "exponent" else 1) - logcdf
    return {"": logcdf, **gaps}


def _disagreement(definition: Definition, params: Params, bulk: np.ndarray) -> str:
    if not (claims := _claims(definition)):
        return ""
    logcdf, *gaps = tabulate(definition, params, "agreements", bulk).T
    inside = (logcdf > math.log(1e-4)) & (logcdf < -1e-4)
    for claim, gap in zip(claims, gaps):
        if inside.any() and np.mean(~(abs(gap[inside]) < 1e-5)) > 0.02:
            if claim in ("rate", "exponent"):
                meaning = "enter only as rate * x" if claim == "rate" else "give F = G^exponent"
                return f"{getattr(definition.hints, claim)} does not {meaning}, as the hint {claim}= says"
            worst = np.nanmax(abs(gap[inside]), initial=0)
            size = f"by up to {worst:.3g} on the log scale" if worst > 1e-5 else "where it is not a number"
            return f"the closed form {claim} disagrees with the {definition.main.role}, {size}"
    return ""


def stray_limit(definition: Definition) -> str:
    """A declared limit that the family does not approach along its path, if there is one."""
    for limit in definition.hints.limits if "limits" in definition.parts.stated else ():
        law, gaps = limit.law.definition, []
        params = trial_points(law, limit.law.fixed)[0]
        t = _grid(*_reach(law))
        cdf = np.exp(tabulate(law, params, "tails", t)[:, 0])
        inside = (cdf > 0.02) & (cdf < 0.98)
        for far in (3.0, 6.0, 10.0, 15.0, 25.0):
            with untraced(), np.errstate(all="ignore"):
                point = {
                    name: np.float64(value) for name, value in limit.path(np.float64(far), params, {}).items()
                }
                at = definition.support.coordinate(law.support.time(t[inside], params), point)
            if set(point) < set(definition.space.names):
                return f"the path to {limit.law.name} must give all of {', '.join(definition.space.names)}"
            gaps.append(abs(np.exp(tabulate(definition, point, "tails", at)[:, 0]) - cdf[inside]).max())
        if not any(gap < 0.02 for gap in gaps[2:]):
            return f"it does not tend to {limit.law.name} along the path of that limit"
    return ""


def _reach(definition: Definition) -> tuple[float, float]:
    """The coordinates beyond which a time rounds to an end of the support."""
    reach = REACH if jnp.result_type(float) == np.float64 else 80.0
    near = 30.0 if reach == REACH else 12.0
    return -(
        reach if definition.support.lower == 0 else near
    ), near if definition.support.is_bounded else reach


def _grid(low: float, high: float) -> np.ndarray:
    return np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), _POINTS))


def _out_of_range(definition: Definition, x: np.ndarray, cdf: np.ndarray) -> str:
    role = definition.main.role
    wrong = np.nanargmax(abs(np.clip(cdf, -1e9, 1e9) - 0.5))
    slips = {
        "logcdf": "log F is positive: this looks like F, not log F; use from_cdf",
        "logsf": "log S is positive: this looks like S or the cumulative hazard, not log S; use from_sf or "
        "from_cumulative_hazard",
        "cumulative_hazard": "the cumulative hazard is negative: this looks like log S; change its sign",
        "cdf": "F is negative" + ": this looks like log F, or a sign is wrong",
        "sf": "S is negative" + ": this looks like log S, or a sign is wrong",
    }
    if role in slips and (cdf[wrong] > 1) == (role in ("logcdf", "sf")):
        return slips[role]
    return f"F is {cdf[wrong]:.3g} at x = {x[wrong]:.3g}, and nowhere between 0 and 1: check the signs"


def _by_tails(definition: Definition, params: Params) -> tuple[Survey, np.ndarray]:
    time = lambda t: definition.support.time(t, params)

    def cdf_at(t: np.ndarray) -> np.ndarray:
        below, above = tabulate(definition, params, "tails", t).T
        return np.where(np.isnan(below), -np.expm1(above), np.exp(below))

    t = _grid(*_reach(definition))
    cdf = cdf_at(t)
    valid = (cdf >= -_SLACK) & (cdf <= 1 + _SLACK)
    inner = valid & (cdf > _SLACK) & (cdf < 1 - _SLACK)
    if not inner.any() and not (valid.any() and np.ptp(cdf[valid]) > 0.5):
        if (np.isfinite(cdf) & ~valid).any():
            return Survey(_out_of_range(definition, time(t), cdf)), t
        return Survey(), t  # all the mass lies beyond floating point, or the formula gives no number here
    # The law is the stretch over which F rises the most without a break.
    steps = np.where(valid[1:] & valid[:-1] & (np.diff(cdf) > -_SLACK / 10), np.diff(cdf), np.nan)
    runs = np.split(np.arange(len(t)), np.flatnonzero(np.isnan(steps)) + 1)
    first, last = max(runs, key=lambda run: cdf[run[-1]] - cdf[run[0]] if valid[run[0]] else -1)[[0, -1]]
    if cdf[last] - cdf[first] < _SLACK:
        other = "distribution function" if definition.main.role in ("sf", "logsf") else "survival function"
        if cdf[valid][0] > cdf[valid][-1] + _SLACK:
            return Survey(f"F falls as the time grows: this looks like the {other}, or a sign is wrong"), t
        return Survey(f"F stays at {cdf[first]:.3g}" if np.ptp(cdf[valid]) < 1e-12 and inner.any() else ""), t

    found = Survey()
    for index, side in ((first, -1), (last, 1)):
        gap = lambda value, side=side: value if side < 0 else 1 - value
        if 0 < index < len(t) - 1 and abs(t[index]) < 300 * (definition.support.is_usual) + 25:
            found = _at_a_break(definition, found, cdf_at, time, t[[index - side, index + side]], side)
        elif (left := gap(cdf[index])) > _SLACK:
            halfway = cdf[np.clip(np.searchsorted(t, t[index] / 2), first, last)]
            if abs(halfway - cdf[index]) > 1e-3 * left:
                continue  # still on its way
            if not definition.support.is_usual and (side < 0 or definition.support.is_bounded):
                where = "starts" if side < 0 else "ends"
                found = found._replace(
                    fault=f"F is {cdf[index]:.3g} where the support {definition.support} {where}"
                )
            else:
                found = found._replace(below_zero=left) if side < 0 else found._replace(never_fails=left)
    low, high = first + np.searchsorted(cdf[first : last + 1], [1e-4, cdf[last] - 1e-4])
    return found, np.linspace(t[max(low - 1, first)], t[min(high, last)], _POINTS)


def _at_a_break(
    definition: Definition, found: Survey, cdf_at: Array, time: Array, around: np.ndarray, side: int
) -> Survey:
    """Where F stops rising, or leaves its range. If it has reached 0 or 1 there, the law simply ends."""
    near, far = around[0], around[-1]
    for zoom in range(4):
        t = np.linspace(near, far, _POINTS)
        gaps = cdf_at(t) if side < 0 else 1 - cdf_at(t)
        if gaps[0] < 1e-9:
            # Further out the formula only overflows, unless it gives numbers that contradict this.
            if not zoom and not (abs(gaps) > _SLACK).any():
                return found
            stop = 0
            break
        broken = ~((gaps >= 0) & (np.diff(gaps, prepend=gaps[0]) < 1e-12))
        stop = int(np.argmax(broken)) - 1 if broken.any() else _POINTS - 1
        near, far = t[max(stop - 1, 0)], t[min(stop + 1, _POINTS - 1)]
    x, gap, goes_on = float(time(t[stop])), gaps[stop], bool(np.isfinite(cdf_at(around[-1:])[0]))
    if gap > (1e-4 if goes_on else 2e-2):
        value = gap if side < 0 else 1 - gap
        what = "falls" if goes_on else "is not a number"
        return found._replace(
            fault=f"F is {value:.3g} at x = {x:.3g}, and {what} {'before' if side < 0 else 'after'} that"
        )
    if not definition.support.is_usual and abs(t[stop]) < 12 and goes_on:
        return found._replace(
            fault=f"F reaches {int(side > 0)} at x = {x:.3g}, inside the support {definition.support}"
        )
    found = found._replace(overruns=found.overruns or goes_on)
    return found._replace(start=x) if side < 0 else found._replace(end=x)


def _mass(definition: Definition, params: Params, low: float, high: float, what: str = "density") -> float:
    density = lambda t: tabulate(definition, params, what, t)
    return float(np.exp(log_integral(density, low, high, max(1e-8, 100 * jnp.finfo(float).eps))))


def _round_ends(definition: Definition, params: Params) -> Iterator[tuple[float, float]]:
    """Ranges such as (0, 1) or (5, inf) in which the density may have been meant."""
    t = np.linspace(-30, 30, 16 * _POINTS)
    steps = np.exp(np.nan_to_num(np.minimum(tabulate(definition, params, "density", t), 30), nan=-np.inf)) * (
        t[1] - t[0]
    )
    for side in (1, -1):
        if (cumulative := np.cumsum(steps[::side]))[-1] > 1:
            x = math.exp(t[::side][np.searchsorted(cumulative, 1.0)])
            for end in dict.fromkeys(float(f"{x:.{digits}g}") for digits in (1, 2)):
                yield (0.0, end) if side > 0 else (end, math.inf)


def _by_density(definition: Definition, params: Params) -> tuple[Survey, np.ndarray]:
    low, high = (
        math.copysign(REACH, end) if "coordinate_logpdf" in definition.parts.functions else end
        for end in _reach(definition)
    )
    mass, t = _mass(definition, params, low, high), _grid(low, high)
    heights = np.nan_to_num(tabulate(definition, params, "density", t), nan=-np.inf)
    top = np.flatnonzero(heights >= heights.max() - 10)
    bulk = np.linspace(t[max(top[0] - 1, 0)], t[min(top[-1] + 1, _POINTS - 1)], _POINTS)
    slack = max(1e-5, 1e3 * jnp.finfo(float).eps)
    falls_slowly = any(
        heights[end] > -20 and heights[end] < heights[end + step] for end, step in ((0, 1), (-1, -1))
    )
    if abs(mass - 1) < slack or np.isnan(mass) or (mass < 1 and falls_slowly):
        return Survey(), bulk
    if definition.support.is_usual:
        if mass < 1 and abs(mass + _mass(definition.as_written(), params, low, high, "negative") - 1) < slack:
            return Survey(below_zero=1 - mass), bulk
        for start, end in _round_ends(definition, params):
            ends = np.clip(np.log([start, end]), low, high)
            if abs(_mass(definition, params, *ends) - 1) < 1e-4:
                return Survey(start=start, end=end, overruns=True), bulk
    if mass == 0:
        return Survey("the density is nowhere a positive number: check its signs"), bulk
    if definition.main.role == "logpdf" and mass > 1e100 and np.median(heights - t) >= 0:
        return Survey("the log density is never negative: this looks like f, not log f; use from_pdf"), bulk
    total = f"to {mass:.4g}" if mass < 1e100 else "to infinity"
    return Survey(
        f"the density integrates {total}, not to 1: is a constant or a factor such as 1/x missing?"
    ), bulk


@functools.lru_cache(maxsize=1024)
def _survey(definition: Definition, values: tuple[float, ...]) -> Survey:
    params = {name: np.float64(value) for name, value in zip(definition.space.names, values)}
    plain = _without_claims(definition)
    with np.errstate(all="ignore"):
        # A density with a closed tail may leave mass at infinity, which only that tail can say.
        by_tails = plain if plain.has_tails else definition if definition.has_tails else None
        found, bulk = _by_density(plain, params) if by_tails is None else _by_tails(by_tails, params)
        if found.fault or (
            by_tails is definition is not plain and (found.never_fails or found.below_zero or found.overruns)
        ):
            return found
        return found._replace(fault=_disagreement(definition, params, bulk))


def survey(definition: Definition, params: Params) -> Survey:
    """What a family is at known, single values of all its parameters. The package's own are not looked at."""
    if not definition.parts.stated:
        return Survey()
    return _survey(definition, tuple(float(params[name]) for name in definition.space.names))


def trial_points(definition: Definition, fixed: Params) -> list[dict[str, float]]:
    """A few ordinary values of the parameters, which put each on both sides of 1."""
    mixed, alike = (
        np.resize(values, len(definition.space))
        for values in ([0.4, -0.55, 0.9, -0.25], [0.8, 0.15, 0.65, 0.3])
    )
    points = []
    for coordinates in (mixed, -mixed, alike, -alike):
        point = {name: float(c.constrain(u)) for (name, c), u in zip(definition.space.items(), coordinates)}
        point |= {name: float(value) for name, value in fixed.items()}
        lower, upper = definition.support.ends(point)
        if lower >= upper and (free := [name for name in definition.support.parameters if name not in fixed]):
            point[free[-1]] = 2 * lower + 1 if free[-1] == definition.support.upper else upper / 2
        points.append(point)
    return points
