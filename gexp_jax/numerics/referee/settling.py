"""A function's value and derivatives at rising precision, until the digits settle.

Derivatives are forward differences with a step so small that they are right to 19 digits or more. So the
referee uses none of the derivative rules that it checks. A *reading* is the result at one precision.
"""

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flint import arb, arb_mat, ctx
from jax.tree_util import PyTreeDef

from gexp_jax.numerics.adapter.trace_state import untraced
from gexp_jax.numerics.arrays import Array, Real
from gexp_jax.numerics.compiler.derivatives import Expansion
from gexp_jax.numerics.compiler.graph import Graph
from gexp_jax.numerics.referee.ball_graph import BallEvaluation, BallGraph, Offsets
from gexp_jax.numerics.space import Space
from gexp_jax.progress import stop_if_cancelled

T = TypeVar("T")

Function = Callable[..., Array]
"""`function(coordinates, argument, *settings)`, which gives one number. It is traced once for each shape."""

Numbers = Sequence[float] | np.ndarray

_STEP_BITS = (64, 128, 256, 512, 1024)  # a step is 2 to the minus this power, times the coordinate's scale
_SETTLED = 1e-8  # the gap between two readings; the later one is far better than that
_VANISHING = 1e-15  # the gap for a derivative that seems to be 0
_UNDERFLOW = 1e-320  # an error this small cannot show in a float
_MOST_WORK = 3e7  # in microseconds: half a minute for one reading

_precision_lock = threading.RLock()  # Arb has one precision for all threads


@contextlib.contextmanager
def _precision(bits: int) -> Iterator[None]:
    with _precision_lock, ctx.workprec(bits):
        yield


@functools.lru_cache(maxsize=64)
def _ball_graph(
    function: Function,
    settings: tuple[Hashable, ...],
    dimension: int,
    structure: PyTreeDef,
    types: tuple[jax.ShapeDtypeStruct, ...],
) -> BallGraph:
    def flat(*inputs: Array) -> list[Array]:
        argument = jax.tree.unflatten(structure, inputs[dimension:])
        return [jnp.asarray(function(inputs[:dimension], argument, *settings), float)]

    with untraced():
        return BallGraph(Graph(flat, types, guards=False, custom_rules=False), dimension)


def _stencil(dimension: int, order: int) -> list[Offsets]:
    """The points that are at most `order` steps from the first."""
    return [
        _offsets_of(index, dimension)
        for degree in range(order + 1)
        for index in itertools.combinations_with_replacement(range(dimension), degree)
    ]


def _offsets_of(index: Sequence[int], dimension: int) -> Offsets:
    return tuple(index.count(j) for j in range(dimension))


def _partial(values: dict[Offsets, arb], steps: Sequence[arb], index: Sequence[int]) -> arb:
    """The forward difference along the coordinates of `index`, over the product of their steps."""
    difference = arb(0)
    for count in range(len(index) + 1):
        for taken in itertools.combinations(index, count):
            difference += (-1) ** (len(index) - count) * values[_offsets_of(taken, len(steps))]
    return difference / math.prod(steps[j] for j in index)


def _tensor(values: dict[Offsets, arb], steps: Sequence[arb], degree: int) -> np.ndarray:
    tensor = np.empty((len(steps),) * degree, object)
    for index in itertools.combinations_with_replacement(range(len(steps)), degree):
        partial = _partial(values, steps, index)
        for reordered in set(itertools.permutations(index)):
            tensor[reordered] = partial
    return tensor


def _upper_end(number: arb | int) -> float:
    ball = arb(number)
    if not _is_known(ball):
        return math.nan
    return float(ball) + float(ball.rad())


def as_floats(balls: Any) -> np.ndarray:
    """The upper end of each ball. A ball that is still wide then fails to agree with the next reading."""
    return np.vectorize(_upper_end, otypes=[float])(np.asarray(balls, object))


def inverse_of(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a matrix of balls, or NaN if it may be singular."""
    return np.array(arb_mat(matrix.tolist()).inv(nonstop=True).tolist(), object).reshape(matrix.shape)


def is_definite(matrix: np.ndarray) -> bool:
    """Whether a symmetric matrix of balls is surely positive definite, by its leading minors."""
    return all(arb_mat(matrix[:size, :size].tolist()).det() > 0 for size in range(1, len(matrix) + 1))


def _is_known(ball: arb) -> bool:
    """Whether a ball is a finite number, or surely infinite."""
    return ball.is_finite() or (ball.is_exact() and not ball.is_nan())


def _nudge(level: int, order: int) -> float | None:
    """By how many roundings to move the constants that are not recognised. It differs at each precision.

    Differences need constants that are points. For a value alone they can be balls that hold all the doubt.
    """
    if order == 0:
        return None
    return (-1) ** level * (1 + level / 4) / 2


class Referee:
    """Evaluates `function(coordinates, argument, *settings)`, where the argument is a pytree of numbers."""

    def __init__(self, function: Function, dimension: int, argument: Any, *settings: Hashable) -> None:
        self._data, structure = jax.tree.flatten(argument)
        coordinates = [jax.ShapeDtypeStruct((), jnp.result_type(float))] * dimension
        types = [jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in self._data]
        self._balls = _ball_graph(function, settings, dimension, structure, (*coordinates, *types))

    @property
    def can_evaluate(self) -> bool:
        """Whether every operation is known, and every number."""
        return self._balls.is_complete

    def work(self, order: int) -> float:
        """About how many microseconds a reading takes; infinite if it is impossible or takes minutes."""
        work = self._balls.work(order)
        if self.can_evaluate and work <= _MOST_WORK:
            return work
        return math.inf

    def readings(
        self, point: Numbers, scales: Numbers, order: int, summarise: Callable[[Expansion], T]
    ) -> Iterator[T]:
        """What `summarise` makes of the expansion in balls, at one precision after another.

        Each coordinate is stepped by a tiny share of its scale, whose sign gives the direction.
        """
        for level, bits in enumerate(_STEP_BITS):
            stop_if_cancelled()
            with _precision((order + 2) * bits):
                evaluation = BallEvaluation(self._balls, self._data, _nudge(level, order))
                steps = [arb(float(scale)) / 2**bits for scale in scales]
                reading = summarise(_expansion(evaluation, [arb(float(x)) for x in point], steps, order))
            yield reading

    def expansion(self, point: Numbers, scales: Numbers, order: int) -> list[np.ndarray]:
        """The value and the derivatives up to `order`, as floats. One that never settles is NaN."""
        # A derivative that is 0 is read as the shrinking error of its difference, so it needs an allowance.
        with np.errstate(all="ignore"):
            units = itertools.accumulate([1 / np.maximum(np.abs(scales), 1)] * order, np.multiply.outer)
            allowances = [0.0, *(_VANISHING * unit for unit in units)]
        readings = self.readings(point, scales, order, _tensors_as_floats)
        for earlier, later in itertools.pairwise(readings):
            have_settled = list(map(_has_settled, earlier, later, allowances))
            if all(map(np.all, have_settled)):
                break
        return [np.where(known, tensor, np.nan) for known, tensor in zip(have_settled, later)]


def _tensors_as_floats(expansion: Expansion) -> list[np.ndarray]:
    return [as_floats(tensor) for tensor in expansion if tensor is not None]


def _has_settled(earlier: np.ndarray, later: np.ndarray, allowance: Real) -> np.ndarray:
    with np.errstate(all="ignore"):
        is_near = np.isfinite(later) & (abs(earlier - later) <= _SETTLED * abs(later) + allowance)
    return is_near | (earlier == later)


def inward_scales(space: Space, point: Sequence[float]) -> list[float]:
    """How far each parameter can move, in its own scale. At an upper end the distance is negative."""
    scales = []
    for constraint, value in zip(space.constraints, point):
        distances = (abs(value), value - constraint.lower, constraint.upper - value)
        scale = min((distance for distance in distances if 0 < distance < math.inf), default=1.0)
        if value == constraint.upper:
            scale = -scale
        scales.append(scale)
    return scales


def _expansion(evaluation: BallEvaluation, point: list[arb], steps: list[arb], order: int) -> Expansion:
    origin = (0,) * len(point)
    # The stencil starts beside the point, so that none of its points meets a 0/0 such as a = b.
    beside = [x + step / (j + 2) for j, (x, step) in enumerate(zip(point, steps))]
    value = evaluation.at(point, steps, [origin])[0]
    if not _is_known(value):
        value = evaluation.at(beside, steps, [origin])[0]
    if not order and value.rad() > _SETTLED * abs(value.mid()) + _UNDERFLOW:
        value = arb(math.nan)
    stencil = _stencil(len(point), order)
    if order and value.is_finite():
        values = dict(zip(stencil, evaluation.at(beside, steps, stencil)))
    else:
        values = dict.fromkeys(stencil, arb(math.nan))
    tensors = [_tensor(values, steps, degree) for degree in range(1, order + 1)]
    return Expansion(value, *tensors)  # type: ignore[arg-type]  # balls stand in for the numbers


def settled(readings: Iterator[T], agree: Callable[[T, T], bool]) -> T | None:
    """The first reading that agrees with the one before it; None if the digits never settle."""
    for earlier, later in itertools.pairwise(readings):
        if agree(earlier, later):
            return later
    return None
