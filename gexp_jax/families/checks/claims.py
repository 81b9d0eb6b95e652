"""Whether the closed forms and the hints of a family, its *claims*, agree with its main function."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.families.checks.tabulation import in_blocks
from gexp_jax.families.definition import OUTSIDE, Definition
from gexp_jax.families.support import Params
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import always, compiled

_TAIL = 1e-4  # claims are not judged in the tails beyond this probability, where either side may round
_AGREES = 1e-5  # a difference of logarithms
_STRAY_SHARE = 0.02  # of the points may disagree, as those beside a jump do
_FACTOR = 1.5  # by which a rate or an exponent is multiplied to test it
_MEANINGS = {"rate": "enter only as rate * x", "exponent": "give F = G^exponent"}


def without_claims(definition: Definition) -> Definition:
    """The family as its main function and its generators alone define it."""
    base = definition.arguments[0]
    if definition.key or not isinstance(base, Definition):
        return definition
    if definition.only_adds_claims:
        return without_claims(base)
    return without_claims(base).then(
        definition.build, *definition.arguments[1:], space=definition.space, support=definition.support
    )


def _claims(definition: Definition) -> list[str]:
    """The roles of the closed forms, and the names of the hints, that can disagree with the main function."""
    already_checked = len(without_claims(definition).parts.stated)
    return list(dict.fromkeys(definition.parts.stated[already_checked:]))


def _gaps(definition: Definition, x: Array, params: Params) -> list[Array]:
    """log F, and then for each claim the difference between two logarithms that must be equal."""
    plain = without_claims(definition)
    logcdf = plain.logcdf(x, params)
    rate, exponent = definition.hints.rate, definition.hints.exponent
    gaps = []
    for claim in _claims(definition):
        if claim == "limits":  # they do not depend on the parameters, so `stray_limit` checks them once
            gaps.append(0 * logcdf)
        elif claim in OUTSIDE:
            gaps.append(getattr(definition, claim)(x, params) - getattr(plain, claim)(x, params))
        elif claim in ("quantile", "inverse_logcdf"):
            gaps.append(plain.logcdf(definition.inverse_logcdf(logcdf, params), params) - logcdf)
        elif claim == "rate" and rate:
            gaps.append(plain.logcdf(x / _FACTOR, {**params, rate: _FACTOR * params[rate]}) - logcdf)
        elif claim == "exponent" and exponent:
            gaps.append(plain.logcdf(x, {**params, exponent: _FACTOR * params[exponent]}) / _FACTOR - logcdf)
    return [logcdf, *gaps]


@compiled("definition", light=always)
def _table_of_gaps(t: Array, params: Params, *, definition: Definition) -> Array:
    def row(t: Array) -> Array:
        return jnp.stack(_gaps(definition, definition.support.time(t, params), params))

    return jax.vmap(row)(t)


def _described(definition: Definition, claim: str, gaps: np.ndarray) -> str:
    if claim in _MEANINGS:
        return f"{getattr(definition.hints, claim)} does not {_MEANINGS[claim]}, as the hint {claim}= says"
    fault = f"the closed form {claim} disagrees with the {definition.main.role}"
    worst = np.nanmax(abs(gaps), initial=0)
    if worst > _AGREES:
        return f"{fault}, by up to {worst:.3g} on the log scale"
    return f"{fault}, where it is not a number"


def false_claim(definition: Definition, params: Params, bulk: np.ndarray) -> str:
    """What is wrong with the first claim that fails at the coordinates `bulk`; empty if all hold."""
    claims = _claims(definition)
    if not claims:
        return ""
    logcdf, *all_gaps = in_blocks(lambda block: _table_of_gaps(block, params, definition=definition), bulk).T
    is_judged = (logcdf > math.log(_TAIL)) & (logcdf < -_TAIL)
    if not is_judged.any():
        return ""
    for claim, gaps in zip(claims, all_gaps):
        agrees = abs(gaps[is_judged]) < _AGREES
        if np.mean(~agrees) > _STRAY_SHARE:
            return _described(definition, claim, gaps[is_judged])
    return ""
