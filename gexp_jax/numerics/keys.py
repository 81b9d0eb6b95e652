"""Random keys."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp

from gexp_jax.errors import SpecificationError
from gexp_jax.numerics import special
from gexp_jax.numerics.pytree import Array


def as_key(key: Any) -> Array:
    """A typed JAX key from a key of either kind or from an integer seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < 2**63:
            raise SpecificationError(f"The seed {key} is out of range: give an integer from 0 to 2**63 - 1.")
        return jax.random.key(int(key))
    if hasattr(key, "dtype"):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return key
        if key.dtype == jnp.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key(key)
    raise SpecificationError(f"{key!r} is no random key. Give an integer seed or jax.random.key(seed).")


def log_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Logarithms of uniform draws that are neither 0 nor 1."""
    uniform = jax.random.uniform(key, shape)
    return special.log(uniform + jnp.finfo(uniform.dtype).eps / 2)
