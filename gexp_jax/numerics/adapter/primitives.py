"""The package's own primitives: functions that JAX traces as a single step."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from gexp_jax.numerics.adapter.trace_state import as_usual
from gexp_jax.numerics.arrays import Array

Rule = Callable[[jax.Array], Array]


def elementwise_primitive(
    name: str, value: Rule, tangent: Callable[[jax.Array, jax.Array, jax.Array], Array], on_cpu: Rule
) -> Callable[[jax.Array], jax.Array]:
    """A function of one number, with the derivative `tangent(dx, value, x)`.

    For a CPU it compiles to `on_cpu`, and for other devices to `value`.
    """
    primitive = Primitive(name)
    compiled = jax.jit(primitive.bind)

    def computed(x: jax.Array) -> jax.Array:
        with as_usual():
            return compiled(x)

    primitive.def_impl(computed)
    primitive.def_abstract_eval(lambda x: x.update(weak_type=False))
    batching.defvectorized(primitive)
    ad.defjvp2(primitive, tangent)
    mlir.register_lowering(primitive, mlir.lower_fun(value, multiple_results=False))
    mlir.register_lowering(primitive, _traced_each_time(on_cpu), platform="cpu")
    return primitive.bind


def _traced_each_time(function: Rule) -> Callable[..., Any]:
    """JAX remembers a function's trace, but this one's may depend on the program that is being compiled."""

    def rule(context: Any, x: Any) -> Any:
        return mlir.lower_fun(lambda argument: function(argument), multiple_results=False)(context, x)

    return rule


def _first(value: Any, *_: Any, **__: Any) -> Any:
    return value


def _lowered_to_first(context: Any, value: Any, *_: Any, **__: Any) -> list[Any]:
    return [value]


def marking_primitive(name: str) -> Callable[..., jax.Array]:
    """A function that gives its first operand. The others have its shape, and only the trace shows them."""
    primitive = Primitive(name)

    def with_tangent(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
        return primitive.bind(*primals, **params), tangents[0]

    def batched(operands: Sequence[Any], axes: Sequence[int | None], **params: Any) -> Any:
        size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
        aligned = [batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes)]
        return primitive.bind(*aligned, **params), 0

    primitive.def_impl(_first)
    primitive.def_abstract_eval(_first)
    ad.primitive_jvps[primitive] = with_tangent
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, _lowered_to_first)
    return primitive.bind
