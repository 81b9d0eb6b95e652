"""Whether JAX is tracing."""

import contextlib
from collections.abc import Iterator

import jax
from jax.extend.core import get_opaque_trace_state

Tracer = jax.core.Tracer
"""What stands for an array while `jit`, `vmap` or `grad` is tracing."""


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """Inside it, operations on known values are computed at once, even while an outer `jit` is tracing."""
    with jax.core.eval_context():
        yield


with untraced():
    _UNTRACED = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or `grad` is tracing, so that results can be looked at as they come."""
    return bool(get_opaque_trace_state() == _UNTRACED)


def is_debugged() -> bool:
    """Whether the user has turned on one of JAX's debugging switches."""
    return any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))


@contextlib.contextmanager
def as_usual() -> Iterator[None]:
    """Suspends a user's debugging switches, which are meant for the user's own code.

    The package's programs would take minutes without `jit`, and they mark lost digits with NaN on purpose.
    """
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield
