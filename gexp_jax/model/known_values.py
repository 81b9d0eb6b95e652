"""One clear error, in place of JAX's own, where a computation needs values that JAX is tracing."""

import jax.numpy as jnp

from gexp_jax.errors import SpecificationError
from gexp_jax.numerics.adapter.trace_state import is_eager
from gexp_jax.numerics.pytree import is_traced


def require_known(what: str, *values: object) -> None:
    """Raises an error if `jit`, `vmap` or `grad` is tracing any of the values."""
    if is_traced(*values):
        raise SpecificationError(f"{what} cannot be traced by jit, vmap or grad: give known values.")


def _is_inside_jit() -> bool:
    """Under `jit` even an operation on constants is traced. Under `vmap` or `grad` alone it is not."""
    return not is_eager() and is_traced(jnp.negative(0.0))


def require_outside_jit(what: str, *values: object) -> None:
    """Like `require_known`, for a computation that must also read the results of its own compiled steps."""
    if is_traced(*values) or _is_inside_jit():
        raise SpecificationError(f"{what} cannot be traced by jit, vmap or grad: call it outside them.")
