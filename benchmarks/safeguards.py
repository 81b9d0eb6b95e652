"""What the checks on rounding cost, and what the newest JAX costs.

GEXP_NEWEST names the Python of an environment that has this package and the newest JAX.
"""

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from batched import GE_LABEL, draw
from harness import MissingPeerError, Row, agree, in_turns, once, run

import gexp_jax as gx
from gexp_jax.inference.maximum import maximisation
from gexp_jax.numerics.compiler.graph import GraphNode
from gexp_jax.numerics.compiler.rounding import ErrorBounds

WEIBULL = "(1 - exp(-(l x)^c))"
TYPED = {
    "Gompertz": ("1 - exp(-(a/l) (exp(l x) - 1))", {"a": 0.5, "l": 1.0}, 8192),
    "EW": (f"{WEIBULL}^a", {"a": 2.0, "c": 1.5, "l": 1.0}, 512),
    "alpha-power Weibull": (f"(a^{WEIBULL} - 1)/(a - 1)", {"a": 2.0, "c": 1.5, "l": 1.0}, 512),
    "Kumaraswamy-Weibull": (f"1 - (1 - {WEIBULL}^a)^b", {"a": 2.0, "b": 1.5, "c": 1.5, "l": 1.0}, 0),
    "beta-Weibull": (f"betainc(a, b, {WEIBULL})", {"a": 2.0, "b": 1.5, "c": 1.5, "l": 1.0}, 0),
}
"""Each formula, its true values, and the size of its batch, if it has one."""


def _as_it_is(_: Any, found: Any, order: int) -> Any:
    return found


def _no_error(bounds: ErrorBounds, node: GraphNode) -> GraphNode:
    return bounds._graph.constant(np.zeros(node.array_type.shape), node.array_type)


def _fit(family: gx.Family, data: Any, *, checked: bool) -> tuple[float, Any]:
    with contextlib.ExitStack() as changes:
        changes.enter_context(warnings.catch_warnings(action="ignore"))
        if not checked:
            changes.enter_context(mock.patch.object(maximisation, "certified", _as_it_is))
            changes.enter_context(mock.patch.object(ErrorBounds, "of", _no_error))
        return once(lambda: np.asarray(gx.mle(family, data).loglik))


def _with_and_without(checked: gx.Family, unchecked: gx.Family, data: Any) -> tuple[float, float, str]:
    both = [
        functools.partial(_fit, checked, data, checked=True),
        functools.partial(_fit, unchecked, data, checked=False),
    ]
    (ours, found), (theirs, expected) = in_turns(both, 9)  # the median leaves out the turn that compiles
    return ours, theirs, agree(np.median(found), np.median(expected), 1e-6)


def cost_of_the_referee() -> Iterator[Row]:
    for name, (cdf, truth, _) in TYPED.items():
        family = gx.Family.from_cdf(cdf)
        ours, theirs, agreement = _with_and_without(family, family, draw(family, truth, 100, 1)[0])
        yield Row(f"one fit, {name} typed, n = 100", "without the referee", ours, theirs, "s", agreement)


def cost_of_the_bounds() -> Iterator[Row]:
    for name, (cdf, truth, count) in TYPED.items():
        if count:
            # Another name for a parameter gives the unchecked family programs of its own.
            family, renamed = gx.Family.from_cdf(cdf), gx.Family.from_cdf(cdf.replace("l", "m"))
            ours, theirs, agreement = _with_and_without(
                family, renamed, gx.batch(draw(family, truth, 50, count))
            )
            label, to_microseconds = f"{name} typed, n = 50, batch of {count}", 1e6 / count
            peer = "without bounds or referee"
            yield Row(label, peer, ours * to_microseconds, theirs * to_microseconds, "µs", agreement)


_GE_BATCH = """
import sys
sys.path.insert(0, sys.argv[1])
import jax, batched
_, microseconds, results = batched.built_in_ge()
print(microseconds, jax.__version__, results.mean())
"""


def _ge_batch(python: str) -> tuple[float, list[str]]:
    microseconds, *rest = run([python, "-c", _GE_BATCH, Path(__file__).parent]).output.split()
    return float(microseconds), rest


def newest_jax() -> Iterator[Row]:
    newest = os.environ.get("GEXP_NEWEST")
    if not newest:
        raise MissingPeerError("GEXP_NEWEST does not name a Python that has the newest JAX")
    both = [functools.partial(_ge_batch, python) for python in (newest, sys.executable)]
    (ours, (new, found)), (theirs, (old, expected)) = in_turns(both, 3)
    agreement = agree(float(found), float(expected), 1e-9)
    yield Row(f"{GE_LABEL}, JAX {new}", f"JAX {old}", ours, theirs, "µs", agreement)
