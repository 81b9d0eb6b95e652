"""A traced function as a list of steps. JAX's own record of it is called a jaxpr."""

import functools
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Primitive, primitives
from jax.tree_util import PyTreeDef

from gexp_jax.numerics.adapter.trace_state import as_usual

T = TypeVar("T")

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep

# The primitives of `x.at[i].add(y)` and `jax.checkpoint` start with these. They hold a jaxpr, but count as
# plain functions of their operands. Only in older releases of JAX does that jaxpr differ from a loop's.
_PLAIN_FUNCTIONS = ("scatter", "remat")


class ArrayType(Protocol):
    """The shape and the element type of a value."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...


def plain_type(array_type: ArrayType) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array_type.shape, array_type.dtype)


class Variable(NamedTuple):
    """An input or a result. `identity` tells it from the others of its trace."""

    identity: Hashable
    type: ArrayType


class Constant(NamedTuple):
    """A number that is written into a step."""

    value: Any
    type: ArrayType


class Operation:
    """One of JAX's primitives with its settings, such as the axes of a sum. Equal ones compute the same."""

    def __init__(self, primitive: Primitive, params: Mapping[str, Any]) -> None:
        if primitive.name == "add_any":  # the addition that JAX's derivative rules use
            primitive = primitives.add_p
        self._primitive = primitive
        self._key = self._primitive, tuple(params.items())
        self.name: str = self._primitive.name
        self.params = params

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operation) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __call__(self, *operands: Any) -> list[Any]:
        """All its results on these arrays."""
        results = self._primitive.bind(*operands, **self._primitive.get_bind_params(dict(self.params)))
        if self._primitive.multiple_results:
            return list(results)
        return [results]

    @property
    def holds_program(self) -> bool:
        """Whether it is a loop, a branch or a call, with steps of its own inside."""
        if self.name.startswith(_PLAIN_FUNCTIONS):
            return False
        return "branches" in self.params or any(hasattr(value, "consts") for value in self.params.values())

    @property
    def is_compiled_call(self) -> bool:
        return self.name == "jit"

    @property
    def has_own_derivative(self) -> bool:
        """Whether it calls a function with a rule from `jax.custom_jvp` or `jax.custom_vjp`."""
        return self.name in ("custom_jvp_call", "custom_vjp_call")

    @functools.cached_property
    def called(self) -> "Trace":
        """The function behind a compiled call, or behind one with its own derivative."""
        if self.is_compiled_call:
            return Trace.of_jaxpr(self.params["jaxpr"])
        return Trace.of_jaxpr(self.params["call_jaxpr"])

    @property
    def function_name(self) -> str:
        """The name of the primitive, or of the function of JAX's that it calls."""
        if self.is_compiled_call and JAX_FOLDER in self.called.source:
            return str(self.params["name"])
        if self.name == "custom_jvp_call" and JAX_FOLDER in self.called.source:
            return self.called.name
        return self.name.removeprefix("gexp_")


class Step(NamedTuple):
    """An operation, what it takes, and what it gives."""

    operation: Operation
    operands: Sequence[Variable | Constant]
    results: Sequence[Variable]
    origin: Any  # JAX's record of where in the source it was made

    @property
    def frames(self) -> list[tuple[str, int]]:
        """The files and lines that made it, from the inside out."""
        return [(frame.file_name, frame.line_num) for frame in getattr(self.origin.traceback, "frames", ())]


def open_jaxpr(traced: Any) -> Any:
    """Older releases wrap a jaxpr together with its constants, and newer ones have a single class."""
    if isinstance(traced, Jaxpr):
        return traced
    return traced.jaxpr


def _variable(variable: Any) -> Variable:
    return Variable(variable, variable.aval)


def _operand(atom: Any) -> Variable | Constant:
    array_type: ArrayType = atom.aval
    if isinstance(atom, Literal):
        return Constant(atom.val, array_type)
    return Variable(atom, array_type)


def _step(equation: Any) -> Step:
    operation = Operation(equation.primitive, equation.params)
    operands, results = list(map(_operand, equation.invars)), list(map(_variable, equation.outvars))
    return Step(operation, operands, results, equation.source_info)


def _copy_if_mutable(constant: Any) -> Any:
    if isinstance(constant, np.ndarray):
        return np.array(constant)
    return constant


def _as_it_is(constant: Constant) -> Any:
    return constant.value


def _computed(step: Step, operands: list[Any]) -> list[Any]:
    return step.operation(*operands)


@dataclass(frozen=True, eq=False)
class Trace:
    """A function as the steps that it took on arguments of certain types.

    `captured` are the arrays that the function has read from outside, and `constants` their values.
    """

    inputs: Sequence[Variable]
    captured: Sequence[Variable]
    constants: Sequence[Any]
    steps: Sequence[Step]
    outputs: Sequence[Variable | Constant]
    jaxpr: Any

    @classmethod
    def of_jaxpr(cls, traced: Any) -> "Trace":
        jaxpr = open_jaxpr(traced)
        return cls(
            inputs=list(map(_variable, jaxpr.invars)),
            captured=list(map(_variable, jaxpr.constvars)),
            constants=list(traced.consts),
            steps=list(map(_step, jaxpr.eqns)),
            outputs=list(map(_operand, jaxpr.outvars)),
            jaxpr=jaxpr,
        )

    @property
    def input_types(self) -> list[ArrayType]:
        return [variable.type for variable in self.inputs]

    @property
    def name(self) -> str:
        return str(self.jaxpr.debug_info.func_name)

    @property
    def source(self) -> str:
        """A text that holds the file in which the function was written."""
        return str(self.jaxpr.debug_info.func_src_info)

    def with_copied_constants(self) -> "Trace":
        """The same function, which no longer changes when somebody alters an array in place."""
        return replace(self, constants=list(map(_copy_if_mutable, self.constants)))

    def ends_with(self, name: str) -> bool:
        """Whether the first output is the result of the last step, and that step has this name."""
        if not self.steps or not isinstance(self.outputs[0], Variable):
            return False
        last = self.steps[-1]
        return last.operation.name == name and last.results[0].identity is self.outputs[0].identity

    def before_last_step(self) -> "Trace":
        """The function that gives the operands of the last step."""
        return replace(self, steps=self.steps[:-1], outputs=self.steps[-1].operands)

    def replay(
        self,
        arguments: Sequence[T],
        of_constant: Callable[[Constant], T],
        of_step: Callable[[Step, list[T]], Sequence[T]],
    ) -> list[T]:
        """The outputs in any kind of arithmetic, given what a constant is in it and what a step does."""
        known = {variable.identity: value for variable, value in zip(self.inputs, arguments)}
        for variable, constant in zip(self.captured, self.constants):
            known[variable.identity] = of_constant(Constant(constant, variable.type))

        def read(operand: Variable | Constant) -> T:
            if isinstance(operand, Constant):
                return of_constant(operand)
            return known[operand.identity]

        for step in self.steps:
            results = of_step(step, [read(operand) for operand in step.operands])
            known.update((variable.identity, value) for variable, value in zip(step.results, results))
        return [read(output) for output in self.outputs]

    def __call__(self, *arguments: Any) -> list[Any]:
        return self.replay(arguments, _as_it_is, _computed)


def trace_with_structure(function: Callable[..., Any], *types: Any) -> tuple[Trace, PyTreeDef]:
    """The function at arguments of these types, and the pytree structure of its result."""
    with as_usual():
        traced, result = jax.make_jaxpr(function, return_shape=True)(*types)
    return Trace.of_jaxpr(traced), jax.tree.structure(result)


def trace_of(function: Callable[..., Any], *types: Any) -> Trace:
    return trace_with_structure(function, *types)[0]
