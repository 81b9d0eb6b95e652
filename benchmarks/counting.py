"""Counts what work would cost on an accelerator, although it runs on a CPU.

`Meter.install` changes JAX for the rest of the process, so use it in a process of its own. It counts:

- Bytes. NumPy arguments of a program go to the device, and any array that Python reads comes back.
- Waits. The host waits when it reads an array, if it has started a program since it last waited.
- Arithmetic. Each program carries a counter through its loops and branches, so it counts what is executed.
  An addition counts 1, and a function such as `exp` counts 20. `counting_numpy.py` adds some of NumPy's.
- The processor time inside the package's programs. All other time is the host's.
"""

# ruff: noqa: TID251

import ctypes
import math
import time
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src import array, pjit
from jax._src.interpreters import partial_eval, pxla
from jax.extend.core import Literal

from gexp_jax.numerics import devices
from gexp_jax.numerics.compiler import compilation

FUNCTION_COST = 20
FUNCTIONS = {
    *("exp", "exp2", "expm1", "log", "log1p", "pow", "logistic", "sin", "cos", "tan", "tanh", "sinh", "cosh"),
    *("asinh", "erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma", "threefry2x32", "random_bits"),
}
ONLY_MOVE_DATA = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "dynamic_slice", "concatenate", "pad"),
    *("dynamic_update_slice", "convert_element_type", "iota", "copy", "rev", "split", "stack", "unstack"),
    *("stop_gradient", "optimization_barrier", "gexp_mark"),
}
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
BUFFER_SLOT = 20  # the place of `tp_as_buffer` among the words of a type in CPython


def _size(variable: Any) -> int:
    return math.prod(variable.aval.shape)


def _cost(step: Any) -> float:
    """The arithmetic of a step that holds no other steps."""
    name = step.primitive.name
    if name in ONLY_MOVE_DATA:
        return 0
    results = max(map(_size, step.outvars), default=0)
    if name in FUNCTIONS or (name.startswith("gexp_") and name != "gexp_reciprocal"):
        return FUNCTION_COST * results
    if name == "dot_general":
        summed_axes = step.params["dimension_numbers"][0][0]
        return 2 * results * math.prod(step.invars[0].aval.shape[axis] for axis in summed_axes)
    if name == "sort":
        length = step.invars[0].aval.shape[step.params["dimension"]]
        return len(step.invars) * results * math.log2(max(length, 2))
    if name == "fft":
        length = step.params["fft_lengths"][-1]
        return 2.5 * length * math.log2(length) * math.prod(step.invars[0].aval.shape[:-1])
    if name == "reduce":
        return sum(map(_size, step.invars))
    if name.startswith(("reduce_", "arg", "top_k")):
        return _size(step.invars[0])
    if name.startswith("scatter"):
        return _size(step.invars[-1])
    return results


def _run_closed(closed: Any, arguments: Sequence[Any]) -> tuple[list[Any], Any]:
    return _run(closed.jaxpr, closed.consts, arguments)


def _run_scan(params: Any, operands: list[Any]) -> tuple[list[Any], Any]:
    fixed, carried = params["num_consts"], params["num_carry"]

    def turn(state: Any, items: list[Any]) -> Any:
        carry, total = state
        results, cost = _run_closed(params["jaxpr"], [*operands[:fixed], *carry, *items])
        return (results[:carried], total + cost), results[carried:]

    start = operands[fixed : fixed + carried], jnp.zeros(())
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    (carry, total), stacked = lax.scan(turn, start, operands[fixed + carried :], **options)
    return [*carry, *stacked], total


def _run_while(params: Any, operands: list[Any]) -> tuple[list[Any], Any]:
    """Under `vmap` the test has one answer for each lane, and the lanes that are done keep their state."""
    body_start = params["cond_nconsts"]
    carry_start = body_start + params["body_nconsts"]

    def lanes_going(carry: list[Any]) -> Any:
        return _run_closed(params["cond_jaxpr"], [*operands[:body_start], *carry])[0][0]

    def turn(state: Any) -> Any:
        carry, total = state
        results, cost = _run_closed(params["body_jaxpr"], [*operands[body_start:carry_start], *carry])
        going = lanes_going(carry)
        if jnp.ndim(going):
            results = [jnp.where(going.T, new.T, old.T).T for new, old in zip(results, carry)]
        return results, total + cost

    start = operands[carry_start:], jnp.zeros(())
    return lax.while_loop(lambda state: jnp.any(lanes_going(state[0])), turn, start)


def _run_cond(params: Any, operands: list[Any]) -> tuple[list[Any], Any]:
    def branch(closed: Any) -> Callable[..., Any]:
        return lambda *arguments: _run_closed(closed, arguments)

    return lax.switch(operands[0], list(map(branch, params["branches"])), *operands[1:])


CONTROL_FLOW = {"scan": _run_scan, "while": _run_while, "cond": _run_cond}


def _run(jaxpr: Any, constants: Sequence[Any], arguments: Sequence[Any]) -> tuple[list[Any], Any]:
    """The results of a traced function, and the arithmetic that they took."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments]))

    def read(operand: Any) -> Any:
        if isinstance(operand, Literal):
            return operand.val
        return known[operand]

    plain_cost, inner_costs = 0.0, []
    for step in jaxpr.eqns:
        name, operands = step.primitive.name, list(map(read, step.invars))
        if name in CONTROL_FLOW:
            results, cost = CONTROL_FLOW[name](step.params, operands)
            inner_costs.append(cost)
        elif name in CALLS:
            results, cost = _run_closed(step.params[CALLS[name]], operands)
            inner_costs.append(cost)
        else:
            results = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
            if not step.primitive.multiple_results:
                results = [results]
            plain_cost += _cost(step)
        known.update(zip(step.outvars, results))
    return list(map(read, jaxpr.outvars)), sum(inner_costs, np.float64(plain_cost))


def _bytes_on_host(values: Sequence[Any]) -> int:
    return sum(np.asarray(value).nbytes for value in values if not isinstance(value, jax.Array))


@dataclass
class Counts:
    bytes_sent: int = 0
    bytes_read: int = 0
    launches: int = 0
    waits: int = 0
    arithmetic: float = 0.0
    device_seconds: float = 0.0
    compile_seconds: float = 0.0


class Meter:
    """Adds to `counts` all that this process does with JAX. The work must be on one thread at a time."""

    def __init__(self) -> None:
        self._is_forced = not devices.on_cpu()
        self.counts = Counts()
        self._device_is_busy = False
        self._already_read: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def install(self) -> None:
        self._watch_reading()
        self._watch_sending()
        self._watch_programs()
        np.asarray(jnp.ones(10) + np.ones(10))
        if self.counts.bytes_read != 80 or self.counts.bytes_sent < 80:
            raise SystemExit(f"This JAX moves arrays in a way that is not counted: {self.counts}.")

    def _is_left_to_the_host(self) -> bool:
        """A study on an accelerator runs its small jobs on the CPU. Those move nothing, and are host work."""
        return self._is_forced and devices.on_cpu()

    def _watch_reading(self) -> None:
        # NumPy reads a CPU's arrays straight from their memory. Without this slot it must ask, as on a GPU.
        words = ctypes.cast(id(array.ArrayImpl), ctypes.POINTER(ctypes.c_void_p))
        words[BUFFER_SLOT] = None
        self._value_of = array.ArrayImpl._value.fget

        def read(values: Any) -> np.ndarray:
            is_copied = id(values) in self._already_read  # JAX keeps the host's copy
            if not is_copied and not self._is_left_to_the_host():
                self._already_read[id(values)] = values
                self.counts.bytes_read += values.nbytes
                self.counts.waits += self._device_is_busy
                self._device_is_busy = False
            return self._value_of(values)

        array.ArrayImpl._value = property(read)

    def _watch_sending(self) -> None:
        """For `device_put`, and for any use of JAX outside the package's programs."""
        put = pxla.batched_device_put

        def counted_put(aval: Any, sharding: Any, values: Any, *others: Any, **options: Any) -> Any:
            if not self._is_left_to_the_host():
                self.counts.bytes_sent += _bytes_on_host(values)
            return put(aval, sharding, values, *others, **options)

        pxla.batched_device_put = counted_put
        pjit._get_fastpath_data = lambda *_, **__: None  # the fast path sends arguments unseen
        jax.clear_caches()

    def _watch_programs(self) -> None:
        compile_program = compilation.compile_program

        def compile_with_counter(effort: Any, function: Any, arguments: Sequence[Any]) -> Any:
            start = time.process_time()
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
            jaxpr, is_used = partial_eval.dce_jaxpr(closed.jaxpr, True)

            def used(values: Sequence[Any]) -> list[Any]:
                return [value for value, keep in zip(values, is_used) if keep]

            program = compile_program(effort, lambda *x: _run(jaxpr, closed.consts, x), used(arguments))
            structure = jax.tree.structure(shapes)
            self.counts.compile_seconds += time.process_time() - start
            return lambda *values: structure.unflatten(self._launch(program, used(values)))

        compilation.compile_program = compile_with_counter

    def _launch(self, program: Any, arguments: list[Any]) -> list[Any]:
        start, sent = time.process_time(), self.counts.bytes_sent + _bytes_on_host(arguments)
        results, arithmetic = jax.block_until_ready(program(*arguments))
        self.counts.arithmetic += float(self._value_of(arithmetic))
        if self._is_left_to_the_host():
            return results
        self.counts.bytes_sent = sent
        self.counts.launches += 1
        self.counts.device_seconds += time.process_time() - start
        self._device_is_busy = True
        return results


def seconds_to_launch() -> float:
    """The host's time to start one program, measured on one that has nothing to do."""
    arguments = [jnp.zeros(1)] * 10
    program = jax.jit(lambda *values: [value + 1 for value in values]).lower(*arguments).compile()
    start = time.process_time()
    for _ in range(1000):
        program(*arguments)
    return (time.process_time() - start) / 1000
