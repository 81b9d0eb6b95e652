"""Random keys, and random draws in forms that compile quickly and vectorise on a CPU."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.numerics import special
from gexp_jax.numerics.arrays import Array, Real

Words = tuple[Array | int, Array | int]
"""Two 32-bit words, or arrays of them: a key, or a counter that says which of the key's draws is meant."""

# The constants of Threefry-2x32.
_KEY_PARITY = 0x1BD11BDA
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24)) * 2 + ((13, 15, 26, 6),)

_SINE_SERIES_DEGREE = 20  # up to π / 2, the next term is below a rounding
# Nineteen attempts at a gamma draw in twenty succeed, so only a shape that is not a number uses them all.
_MOST_ATTEMPTS = 32


def as_key(key: Any) -> jax.Array:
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


def log_uniform(key: Array, shape: tuple[int, ...]) -> jax.Array:
    """Logarithms of uniform draws that are neither 0 nor 1."""
    uniform = jax.random.uniform(key, shape)
    return special.log(uniform + jnp.finfo(uniform.dtype).eps / 2)


def random_words(key: Words, counter: Words) -> tuple[jax.Array, jax.Array]:
    """JAX's own generator, Threefry-2x32 (Salmon et al., 2011), on arrays of words that broadcast together.

    Written out, it becomes one vectorised loop. On a CPU JAX runs its rounds as separate passes.
    """
    words = [key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(_KEY_PARITY)]
    first, second = (jnp.asarray(c).astype(jnp.uint32) + word for c, word in zip(counter, words))
    for turn, rotations in enumerate(_ROTATIONS, 1):
        for shift in rotations:
            first = first + second
            second = first ^ ((second << shift) | (second >> (32 - shift)))
        first, second = first + words[turn % 3], second + words[(turn + 1) % 3] + turn
    return first, second


def key_words(key: Array) -> jax.Array:
    """Two random words from a key of any kind, for `uniform_pair`."""
    return jax.random.bits(key, (2,), jnp.uint32)


def uniform_pair(key: Words, counter: Words) -> tuple[jax.Array, jax.Array]:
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


def _alternating_series(angle: Array, lowest: int) -> Real:
    """1/lowest! - angle²/(lowest + 2)! + ...: the cosine for 0, and the sine over the angle for 1."""
    total: Real = 0.0
    for degree in range(lowest + _SINE_SERIES_DEGREE, -1, -2):
        total = 1 / math.factorial(degree) - angle * angle * total
    return total


def on_circle(uniform: Array) -> jax.Array:
    """A point of the unit circle from a uniform draw, on a new first axis."""
    # Series in half the angle are used, because XLA's sine is a library call for each number.
    half = math.pi * (uniform - 0.5)
    sine, cosine = half * _alternating_series(half, 1), _alternating_series(half, 0)
    is_first = np.array([True, False]).reshape((2,) + (1,) * half.ndim)  # a stack would not vectorise
    return jnp.where(is_first, 2 * sine * cosine, 1 - 2 * sine * sine)


def normal_pair(first: Array, second: Array) -> jax.Array:
    """Two standard normal draws from two uniform ones (Box and Muller, 1958), on a new first axis."""
    return jnp.sqrt(-2 * special.log(first)) * on_circle(second)


class _Rejection(NamedTuple):
    """The state of rejection sampling. A draw is NaN until one has been accepted."""

    counter: jax.Array  # each attempt uses two values of it
    log_draws: jax.Array

    def is_unfinished(self) -> jax.Array:
        return jnp.isnan(self.log_draws).any() & (self.counter < 2 * _MOST_ATTEMPTS)


def log_gamma_draws(key: Words, index: Array, shape: Real) -> jax.Array:
    """Logs of unit gamma draws (Marsaglia and Tsang, 2000), one for each key, index and shape.

    A draw is made for shape + 1, and multiplied by a uniform draw to the power 1 / shape. JAX's own sampler
    takes seconds to compile.
    """
    d = shape + 2 / 3  # d and v are as in the paper, where the draw is d v

    def attempt(state: _Rejection) -> _Rejection:
        counter, found = state
        normal = normal_pair(*uniform_pair(key, (index, counter)))[0]
        log_height, log_factor = map(special.log, uniform_pair(key, (index, counter + 1)))
        log_v = 3 * special.log1p(normal / jnp.sqrt(9 * d))
        is_accepted = log_height < normal**2 / 2 + d * (log_v - special.expm1(log_v))
        return _Rejection(
            counter + 2, jnp.where(jnp.isnan(found) & is_accepted, log_v + log_factor / shape, found)
        )

    none_yet = jnp.full(jnp.broadcast_shapes(*map(jnp.shape, (key[0], index, shape))), jnp.nan)
    log_d = special.log(d)
    end = jax.lax.while_loop(_Rejection.is_unfinished, attempt, _Rejection(jnp.int32(0), none_yet))
    return log_d + end.log_draws
