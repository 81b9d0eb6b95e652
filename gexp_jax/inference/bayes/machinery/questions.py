"""The questions that can be put to the posterior of each replicate.

A question is a function of that posterior and of a request, such as a target and a level. The question is
compiled, and the request is data.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax

from gexp_jax.inference.bayes.machinery.replicate_posterior import Outcome, ReplicatePosterior
from gexp_jax.model.losses import Loss
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arrays import Array

Request = TypeVar("Request")
Answer = TypeVar("Answer")
Question: TypeAlias = Callable[[ReplicatePosterior, Request], Answer]


class IntervalRequest(NamedTuple):
    target: Target
    level: Array


class DensityRequest(NamedTuple):
    target: Target
    values: Array


def estimates(view: ReplicatePosterior, pairs: Sequence[tuple[Target, Loss]]) -> list[Outcome]:
    return [view.over_curve(functools.partial(view.estimate, loss=loss), target) for target, loss in pairs]


def equal_tailed_interval(view: ReplicatePosterior, request: IntervalRequest) -> Outcome:
    return view.over_curve(functools.partial(view.equal_tailed_interval, level=request.level), request.target)


def shortest_interval(view: ReplicatePosterior, request: IntervalRequest) -> Outcome:
    return view.over_curve(functools.partial(view.shortest_interval, level=request.level), request.target)


def marginal_density(view: ReplicatePosterior, request: DensityRequest) -> Array:
    return view.marginal_density(request.target, request.values)


INTERVALS: dict[str, Question[IntervalRequest, Outcome]] = {
    "equal_tailed": equal_tailed_interval,
    "hpd": shortest_interval,
}


def _is_target(node: object) -> bool:
    return isinstance(node, Target)


def targets_in(request: object) -> list[Target]:
    return list(filter(_is_target, jax.tree.leaves(request, is_leaf=_is_target)))


def reads_data(target: Target) -> bool:
    """Whether the target depends on the sample as well as on the parameters."""
    return target.kind == "prediction" or target.rows_by_sample is not None
