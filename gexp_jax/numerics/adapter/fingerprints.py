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
# The rule of a custom derivative has no text. `UserFunction` traces it instead.
_WITHOUT_MEANING = ("jvp_jaxpr_fun", "name")


def digest(*parts: object) -> str:
    """A short name for these parts."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _described(value: Any) -> Any:
    if hasattr(value, "eqns"):
        return _of_jaxpr(open_jaxpr(value), getattr(value, "consts", ()))
    if isinstance(value, Tracer):
        return uuid.uuid4().hex
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(jnp.asarray(value)) if is_key else value)
        return str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    # Anything else without a stable text shows its address, which means nothing in another process.
    return repr(value).replace(" at 0x", f" in {_PROCESS} at 0x")


def _of_jaxpr(jaxpr: Any, constants: Sequence[Any]) -> str:
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return _described(np.asarray(atom.val)), str(atom.aval)
        return numbers[atom]

    lines: list[Any] = [(variable.aval.shape, str(variable.aval.dtype)) for variable in numbers]
    for equation in jaxpr.eqns:
        params = [(k, _described(v)) for k, v in equation.params.items() if k not in _WITHOUT_MEANING]
        lines.append((equation.primitive.name, params, list(map(name, equation.invars))))
        numbers.update({variable: len(numbers) + i for i, variable in enumerate(equation.outvars)})
    return digest(lines, list(map(name, jaxpr.outvars)), _described(constants))


def fingerprint_of(trace: Trace) -> str:
    """A digest of a function's operations, shapes and constants."""
    return _of_jaxpr(trace.jaxpr, trace.constants)
