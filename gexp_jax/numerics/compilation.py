"""How the package compiles: with effort in proportion to the work."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

trace_counts: collections.Counter[str] = collections.Counter()
"""How often each compiled function has been traced. Tests use it to catch recompilation."""

# For a small job, LLVM's optimiser takes far longer than it saves.
_LIGHT = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
# The older emitters compile in half the time, and their loops ran no slower.
_FULL = {"xla_cpu_use_fusion_emitters": False}
_FEW_NUMBERS = 5000

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or `grad` is tracing, so that results can be looked at as they come."""
    return bool(get_opaque_trace_state() == _UNTRACED)


def small(*args: Any, **_: Any) -> bool:
    """The usual test for a light job: few numbers, each of which costs the first argument's `effort`."""
    return sum(map(np.size, jax.tree.leaves(args))) * getattr(args[0], "effort", 1) < _FEW_NUMBERS


def compiled(*static: str, light: Callable[..., bool] | None = None) -> Callable[[Callable[..., Any]], Any]:
    """Compiles a function whose static arguments are named, and passed by keyword.

    `light`, given the same arguments, says whether the job is so small that compiling quickly matters more
    than running quickly. It looks at shapes only, so a call always gives the same bits.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def counted(*args: Any, **kwargs: Any) -> Any:
            trace_counts[function.__qualname__] += 1
            return function(*args, **kwargs)

        plain, quick, full = (
            jax.jit(counted, static_argnames=static, compiler_options=options)
            for options in (None, _LIGHT, _FULL)
        )

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # Only the outermost jit may carry options.
            if not is_eager() or jax.default_backend() != "cpu":
                return plain(*args, **kwargs)
            return (quick if light and light(*args, **kwargs) else full)(*args, **kwargs)

        return call

    return decorate
