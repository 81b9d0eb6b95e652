"""The one place where the package calls `jax.jit` on its estimators."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax

trace_counts: collections.Counter[str] = collections.Counter()
"""How often each compiled function has been traced. Tests use it to catch recompilation."""


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compiles a function whose static arguments are named, and passed by keyword."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def counted(*args: Any, **kwargs: Any) -> Any:
            trace_counts[function.__qualname__] += 1
            return function(*args, **kwargs)

        return jax.jit(counted, static_argnames=static)

    return decorate
