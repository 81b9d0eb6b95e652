"""Bayes estimates under a balanced loss.

They are the plain loss's estimates under a mixture: the posterior, and a point mass at the MLE.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gexp_jax import status
from gexp_jax.inference.bayes.machinery.codes import has_value
from gexp_jax.inference.results import Estimate
from gexp_jax.model.losses import BalancedLoss, Loss, Need, pinball, summary_of
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arrays import Array, Codes
from gexp_jax.numerics.pytree import array_module


class _Levels(NamedTuple):
    """The mixture's quantile is the MLE, held between the posterior's quantiles at these two levels."""

    lowest: float
    highest: float

    @classmethod
    def of(cls, loss: BalancedLoss) -> "_Levels":
        level = loss.plain.needs()[0].level
        assert level is not None
        return cls((float(level) - loss.weight) / (1 - loss.weight), float(level) / (1 - loss.weight))


def _is_a_quantile(loss: BalancedLoss) -> bool:
    return loss.plain.needs()[0].kind == "quantile"


def _quantile_at(level: float) -> Loss:
    """A level outside (0, 1) holds the MLE nowhere. The median is then asked for, and not used."""
    if 0 < level < 1:
        return pinball(level)
    return pinball(0.5)


def parts_of(loss: Loss) -> list[Loss]:
    """What a posterior must give for a loss."""
    if not isinstance(loss, BalancedLoss):
        return [loss]
    if _is_a_quantile(loss):
        return list(map(_quantile_at, _Levels.of(loss)))
    return [summary_of(loss.plain, index) for index in range(len(loss.plain.needs()))]


def _mixed_quantile(levels: _Levels, mle: Array, quantiles: Sequence[Array]) -> Array:
    xp, value = array_module(mle, quantiles), mle
    if levels.lowest > 0:
        value = xp.maximum(value, quantiles[0])
    if levels.highest < 1:
        value = xp.minimum(value, quantiles[1])
    return value


def _mixed_summary(need: Need, weight: float, mle: Array, summary: Array) -> Array:
    xp, at_mle = array_module(mle, summary), need.at(mle)
    if need.kind == "mean":
        return weight * at_mle + (1 - weight) * summary
    top = xp.maximum(at_mle, summary)
    return top + xp.log1p(weight * xp.expm1(at_mle - top) + (1 - weight) * xp.expm1(summary - top))


def _mixed(loss: BalancedLoss, mle: Array, values: Sequence[Array]) -> Array:
    """The balanced estimate, from the values of its parts."""
    if _is_a_quantile(loss):
        return _mixed_quantile(_Levels.of(loss), mle, values)
    needs = loss.plain.needs()
    return loss.plain.combine([_mixed_summary(need, loss.weight, mle, x) for need, x in zip(needs, values)])


def _error(loss: BalancedLoss, mle: Array, parts: Sequence[Estimate], value: Array) -> Array | None:
    """The sum of the changes when each part in turn is moved by its own error."""
    if parts[0].error is None:
        return None
    changes = []
    for j, part in enumerate(parts):
        moved = [other.unchecked for other in parts]
        moved[j] = part.unchecked + part.error
        changes.append(array_module(value).abs(_mixed(loss, mle, moved) - value))
    return sum(changes[1:], changes[0])


def _first_fault(codes: Sequence[Codes]) -> Codes:
    xp, code = array_module(codes), codes[0]
    for later in codes[1:]:
        code = xp.where(code == status.OK, later, code)
    return code.astype(np.int8)[()]


def balanced_estimate(
    target: Target, loss: BalancedLoss, mle: Estimate, parts: Sequence[Estimate]
) -> Estimate:
    """`parts` are the posterior's estimates under `parts_of(loss)`."""
    xp = array_module(mle.value, parts[0].value)
    with np.errstate(all="ignore"):
        value = _mixed(loss, mle.unchecked, [part.unchecked for part in parts])
        error = _error(loss, mle.unchecked, parts, value)
    mle_code = xp.where(mle.usable, status.OK, mle.code)
    range_code = xp.where(target.admits(value), status.OK, status.UNDEFINED)
    code = _first_fault([*(part.code for part in parts), mle_code, range_code])
    shown = xp.where(has_value(code) & mle.usable, value, np.nan)[()]
    note = next((part.note for part in (*parts, mle) if part.note), "")
    fields = {"value": shown, "code": code, "unchecked": value, "error": error}
    return replace(parts[0], **fields, loss=loss.label, note=note)
