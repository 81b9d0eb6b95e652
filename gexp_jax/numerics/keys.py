"""Random keys."""

import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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


def random_words(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX's own generator, Threefry-2x32 (Salmon et al., 2011), on arrays of words that broadcast together.

    Written out, it becomes one vectorised loop. On a CPU JAX runs its rounds as separate passes.
    """
    words = [key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA)]
    first, second = (jnp.asarray(c).astype(jnp.uint32) + word for c, word in zip(counter, words))
    for turn in range(1, 6):
        for shift in (13, 15, 26, 6) if turn % 2 else (17, 29, 16, 24):
            first = first + second
            second = first ^ ((second << shift) | (second >> (32 - shift)))
        first, second = first + words[turn % 3], second + words[(turn + 1) % 3] + turn
    return first, second


def key_words(key: Array) -> Array:
    """Two random words from a key of any kind, for `uniform_pair`."""
    return jax.random.bits(key, (2,), jnp.uint32)


def uniform_pair(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    """Two uniform draws for each key and counter, with 31 random bits each, and neither 0 nor 1."""
    bits = min(31, jnp.finfo(jnp.result_type(float)).nmant)
    first, second = ((word >> (32 - bits)).astype(jnp.int32) for word in random_words(key, counter))
    return (first.astype(float) + 0.5) / 2.0**bits, (second.astype(float) + 0.5) / 2.0**bits


def normal_from(uniform: Array) -> Array:
    """Nearly standard normal draws, exactly symmetric about 0, which is all that a random walk needs.

    The polynomial is close to the normal quantile function between the levels 0.005 and 0.995.
    """
    centred = 2 * uniform - 1
    return centred * (1.25 + centred**2 / 2 + centred**16)


def on_circle(uniform: Array) -> Array:
    """A point of the unit circle from a uniform draw, on a new first axis."""
    # Series in half the angle: XLA's sine is a library call for each number.
    half = math.pi * (uniform - 0.5)
    series = lambda lowest: functools.reduce(
        lambda rest, j: 1 / math.factorial(j) - half * half * rest, range(lowest + 20, -1, -2), 0.0
    )
    sine, cosine = half * series(1), series(0)
    is_first = np.array([True, False]).reshape((2,) + (1,) * half.ndim)  # a stack would not vectorise
    return jnp.where(is_first, 2 * sine * cosine, 1 - 2 * sine * sine)


def normal_pair(first: Array, second: Array) -> Array:
    """Two standard normal draws from two uniform ones (Box and Muller, 1958), on a new first axis."""
    return jnp.sqrt(-2 * special.log(first)) * on_circle(second)


def log_gamma_draws(key: tuple[Array, Array], index: Array, shape: Array) -> Array:
    """Logs of unit gamma draws (Marsaglia and Tsang, 2000), one for each key, index and shape.

    JAX's own sampler takes seconds to compile.
    """
    cube = shape + 2 / 3  # for shape + 1, which a power of a uniform draw then lowers

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, found = state
        normal = normal_pair(*uniform_pair(key, (index, count)))[0]
        height, lowering = map(special.log, uniform_pair(key, (index, count + 1)))
        log_v = 3 * special.log1p(normal / jnp.sqrt(9 * cube))
        taken = height < normal**2 / 2 + cube * (log_v - special.expm1(log_v))
        return count + 2, jnp.where(jnp.isnan(found) & taken, log_v + lowering / shape, found)

    # Nineteen attempts in twenty succeed, so only a shape that is not a number uses them all.
    waits = lambda state: jnp.isnan(state[1]).any() & (state[0] < 64)
    nothing = jnp.full(jnp.broadcast_shapes(*map(jnp.shape, (key[0], index, shape))), jnp.nan)
    return special.log(cube) + jax.lax.while_loop(waits, attempt, (jnp.int32(0), nothing))[1]
