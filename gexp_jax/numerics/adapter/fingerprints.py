"""Short names for traced functions, which are the same in every process."""

import hashlib
import uuid
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from gexp_jax.numerics.adapter.trace_state import Tracer
from gexp_jax.numerics.adapter.traces import Trace, open_jaxpr

_PROCESS = uuid.uuid4().hex
# Settings that are left out. A function's name changes nothing that it computes. The rule of a custom
# derivative has no text, so `UserFunction` traces it instead.
_WITHOUT_MEANING = ("jvp_jaxpr_fun", "name")


def digest(*parts: object) -> str:
    """A short name for these parts, made from their printed form."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _described_array(value: np.ndarray | np.generic | jax.Array) -> tuple[str, tuple[int, ...], str]:
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(jnp.asarray(value))
    array = np.ascontiguousarray(value)
    return str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()


def _described(value: Any) -> object:
    """Plain data for a constant, or for a setting of an operation."""
    if hasattr(value, "eqns"):
        return _of_jaxpr(open_jaxpr(value), getattr(value, "consts", ()))
    if isinstance(value, Tracer):
        return uuid.uuid4().hex  # its value is unknown, so it equals nothing else
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _described_array(value)
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    # Anything else without a stable text shows its address, which means nothing in another process.
    return repr(value).replace(" at 0x", f" in {_PROCESS} at 0x")


def _of_jaxpr(jaxpr: Any, constants: Sequence[Any]) -> str:
    # Each variable is named by its position, in the order in which they appear.
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(atom: Any) -> object:
        if isinstance(atom, Literal):
            return _described(np.asarray(atom.val)), str(atom.aval)
        return numbers[atom]

    lines: list[object] = [(variable.aval.shape, str(variable.aval.dtype)) for variable in numbers]
    for equation in jaxpr.eqns:
        params = [(k, _described(v)) for k, v in equation.params.items() if k not in _WITHOUT_MEANING]
        lines.append((equation.primitive.name, params, list(map(name, equation.invars))))
        numbers.update({variable: len(numbers) + i for i, variable in enumerate(equation.outvars)})
    return digest(lines, list(map(name, jaxpr.outvars)), _described(constants))


def fingerprint_of(trace: Trace) -> str:
    """A digest of a function's operations, shapes and constants."""
    return _of_jaxpr(trace.jaxpr, trace.constants)
