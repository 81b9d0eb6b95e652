"""Counts the arithmetic with which NumPy summarises grids and draws, in the units of `counting.py`.

The CPU's path leaves that work to NumPy, where the accelerator's path compiles it. Only what derives from a
grid's weights or a target's values is seen, so the count is too low. That flatters the CPU's path.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from counting import FUNCTION_COST, FUNCTIONS, Meter

from gexp_jax.inference.bayes.machinery.host_points import HostPoints
from gexp_jax.inference.bayes.machinery.on_grid import GridWeights

ONE_PASS = {"where", "einsum", "cumsum", "clip", "diff", "sum", "argmax", "argmin", "flatnonzero", "bincount"}


def _cost(name: str, arguments: Any, result: Any) -> float:
    size = max(np.size(leaf) for leaf in jax.tree.leaves((arguments, result)))
    if name == "matmul":
        return 2 * np.size(result) * np.shape(arguments[0])[-1]
    if name in ("sort", "argsort"):
        return size * math.log2(max(np.shape(arguments[0])[-1], 2))
    if name in FUNCTIONS:
        return FUNCTION_COST * size
    if name in ONE_PASS or isinstance(getattr(np, name, None), np.ufunc):
        return size
    return 0


def count_summaries(meter: Meter) -> None:
    class Counted(np.ndarray):
        """An array that counts what is done with it. So does any array that is computed from it."""

        def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
            return call(ufunc.__name__, getattr(ufunc, method), arguments, options)

        def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
            return call(function.__name__, function, arguments, options)

    def viewed_as(kind: type, tree: Any) -> Any:
        def view(leaf: Any) -> Any:
            if isinstance(leaf, np.ndarray):
                return leaf.view(kind)
            return leaf

        return jax.tree.map(view, tree)

    def call(name: str, function: Callable[..., Any], arguments: Any, options: Any) -> Any:
        arguments, options = viewed_as(np.ndarray, (arguments, options))
        result = function(*arguments, **options)
        meter.counts.arithmetic += _cost(name, arguments, result)
        return viewed_as(Counted, result)

    evaluate, weigh = HostPoints.evaluate, GridWeights.__init__
    HostPoints.evaluate = lambda points, function: viewed_as(Counted, evaluate(points, function))
    GridWeights.__init__ = lambda weights, logs, depth: weigh(weights, viewed_as(Counted, logs), depth)
