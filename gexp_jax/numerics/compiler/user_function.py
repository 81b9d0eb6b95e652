"""A user's function is its traced graph, not its Python identity.

So two equal functions share their compiled code, and one that reads a global which has changed does not.
"""

import functools
import inspect
import os
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from gexp_jax.errors import GexpError, ParameterError, SpecificationError, suggest
from gexp_jax.numerics.adapter.fingerprints import digest, fingerprint_of
from gexp_jax.numerics.adapter.traces import (
    JAX_FOLDER,
    ArrayType,
    Step,
    Trace,
    Variable,
    plain_type,
    trace_of,
    trace_with_structure,
)
from gexp_jax.numerics.arrays import Array, Real

_PACKAGE_FOLDER = str(Path(__file__).parents[2]) + os.sep
_LIBRARIES = (JAX_FOLDER, _PACKAGE_FOLDER)
# These are taken to be differentiable, without a trial.
_SMOOTH = {
    *("add", "sub", "mul", "div", "neg", "exp", "log", "log1p", "expm1", "pow", "integer_pow"),
    *("sqrt", "square", "select_n", "reduce_sum", "lgamma", "max", "min"),
    *("convert_element_type", "broadcast_in_dim", "dot_general", "igamma"),
    *("igammac", "regularized_incomplete_beta"),
}
_USUAL_REMEDY = "write it with other functions, or give it a rule with jax.custom_jvp"
_REMEDIES = {
    "custom_vjp_call": "use jax.custom_jvp instead of custom_vjp",
    "pure_callback": "write it with jax.numpy instead of a callback, or give it a rule with jax.custom_jvp",
}


def _is_users_call(step: Step) -> bool:
    return step.operation.is_compiled_call and not _is_library(step.operation.called)


def _opened(steps: Sequence[Step]) -> Iterator[Step]:
    """The steps, with those of the user's own compiled functions in place of their calls."""
    for step in steps:
        if _is_users_call(step):
            yield from _opened(step.operation.called.steps)
        else:
            yield step


def _is_library(traced: Trace) -> bool:
    return any(folder in traced.source for folder in _LIBRARIES)


def _is_floating(value: ArrayType) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.floating))


def _scaled(factor: Array, values: Sequence[Array]) -> list[Array]:
    """The floating-point values times a factor, so that a derivative in the factor passes through each."""
    scaled = list(values)
    for index, value in enumerate(values):
        if _is_floating(value):
            scaled[index] = value * factor
    return scaled


def _users_line(frames: Sequence[tuple[str, int | None]]) -> str:
    """Words for the innermost line of the user's own code, from frames that run from the inside out."""
    for file, line in frames:
        if not file.startswith(_LIBRARIES):
            return f" (line {line} of {os.path.basename(file)})"
    return ""


def _line_of_error(error: Exception) -> str:
    frames = reversed(traceback.extract_tb(error.__traceback__))
    return _users_line([(frame.filename, frame.lineno) for frame in frames])


def _as_type(shape: jax.ShapeDtypeStruct | float) -> jax.ShapeDtypeStruct:
    if isinstance(shape, float):
        return jax.ShapeDtypeStruct((), jnp.result_type(float))
    return shape


def _has_users_rule(step: Step) -> bool:
    return step.operation.name == "custom_jvp_call" and not _is_library(step.operation.called)


def _has_two_derivatives(step: Step) -> bool:
    def curvature(*operands: Array) -> Any:
        def along(t: Array) -> list[Array]:
            return [x for x in step.operation(*_scaled(t, operands)) if _is_floating(x)]

        def slope(t: Array) -> list[Array]:
            return jax.jvp(along, (t,), (1.0,))[1]

        return jax.jvp(slope, (1.0,), (1.0,))

    try:
        trace_of(curvature, *(plain_type(operand.type) for operand in step.operands))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _is_differentiable(step: Step) -> bool:
    name = step.operation.name
    if name in _REMEDIES:
        return False
    return name in _SMOOTH or _has_two_derivatives(step)


class UserFunction:
    """`function(*arguments)` at arguments of fixed shapes. It is traced when it is first needed."""

    def __init__(self, function: Callable[..., Any], role: str, shapes: Any) -> None:
        """`role` is what messages call the function, such as "prior".

        `shapes` has a `jax.ShapeDtypeStruct` for each array in the arguments, and 0.0 for each float.
        """
        self.function = function
        self.role = role
        self.shapes = shapes

    def __reduce__(self) -> Any:
        return UserFunction, (self.function, self.role, self.shapes)

    def afresh(self) -> "UserFunction":
        """The same function, to be traced again, since something that it reads may have changed."""
        return UserFunction(self.function, self.role, self.shapes)

    @functools.cached_property
    def _traced(self) -> tuple[Trace, PyTreeDef]:
        """The graph, and the structure of the result."""
        types = jax.tree.map(_as_type, self.shapes)
        try:
            # JAX would remember the graph of the function itself, so it is given a new one.
            graph, structure = trace_with_structure(lambda *arguments: self.function(*arguments), *types)
        except GexpError:
            raise
        except jax.errors.JAXTypeError as error:
            raise SpecificationError(
                f"JAX cannot trace the {self.role}{_line_of_error(error)}: write it with jax.numpy instead "
                "of numpy or math, and with jnp.where instead of if."
            ) from error
        except TypeError as error:
            if "xor" in str(error) or "for ^" in str(error):
                raise SpecificationError(
                    f"The {self.role}{_line_of_error(error)} uses ^, which in Python is no power: write **."
                ) from error
            raise
        return graph.with_copied_constants(), structure

    @property
    def graph(self) -> Trace:
        return self._traced[0]

    def _with_slopes(self, *values: Array) -> Any:
        return jax.jvp(lambda t: self.graph(*_scaled(t, values)), (1.0,), (1.0,))

    @functools.cached_property
    def fingerprint(self) -> str:
        graph, structure = self._traced
        if any(map(_has_users_rule, _opened(graph.steps))):
            graph = trace_of(self._with_slopes, *graph.input_types)  # which shows the user's own rules
        return digest(fingerprint_of(graph), str(structure))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __call__(self, *arguments: Any) -> Any:
        leaves = [jnp.asarray(x, t.dtype) for x, t in zip(jax.tree.leaves(arguments), self.graph.input_types)]
        return jax.tree.unflatten(self._traced[1], self.graph(*leaves))

    def _moving_steps(self, constant: int) -> Iterator[Step]:
        """The steps that depend on any argument but the first `constant` arrays."""
        moving = {variable.identity for variable in self.graph.inputs[constant:]}
        for step in self.graph.steps:
            taken = [operand.identity for operand in step.operands if isinstance(operand, Variable)]
            if step.operation.name != "stop_gradient" and not moving.isdisjoint(taken):
                moving.update(result.identity for result in step.results if _is_floating(result.type))
                yield step

    def require_derivatives(self, constant: int = 0) -> None:
        """Raises if a step cannot be differentiated. The first `constant` arrays are only data."""
        for step in _opened(list(self._moving_steps(constant))):
            if not _is_differentiable(step):
                name = step.operation.name
                remedy = _REMEDIES.get(name, _USUAL_REMEDY)
                raise SpecificationError(
                    f"JAX cannot differentiate {name} in the {self.role}{_users_line(step.frames)}: {remedy}."
                )


def by_keyword(function: Callable[..., Array], names: Sequence[str], role: str) -> Callable[..., Array]:
    """`function(first, **params)` as a function of `first` and the values, once its names are checked."""
    if not callable(function):
        raise SpecificationError(f"The {role} must be a function, not {function!r}.")
    try:
        inspect.signature(function).bind(None, **dict.fromkeys(names))
    except TypeError as error:
        raise SpecificationError(
            f"The {role} must take one argument and then the parameters {', '.join(names)} by name, but: "
            f"{error}. Declare each parameter with a constraint, such as {names[0]}=gx.positive."
        ) from None
    except ValueError:
        pass  # a callable without a signature is checked when it is called
    return lambda first, *values: one_number(function(first, **dict(zip(names, values))), role)


def one_number(value: Real, role: str) -> jax.Array:
    """The result of a user's function as a float, once it is seen to be a single number."""
    if jnp.shape(value) != ():
        raise SpecificationError(f"The {role} must give one number, not shape {jnp.shape(value)}.")
    return jnp.asarray(value, float)


def _names_taken(function: Callable[..., Array], names: Sequence[str], role: str) -> tuple[str, ...]:
    """Those of the parameters that a function names, or all of them if it takes `**params`."""
    declared = inspect.signature(function).parameters.values()
    if any(argument.kind is argument.VAR_KEYWORD for argument in declared):
        return tuple(names)
    for argument in declared:
        if argument.name not in names and argument.default is argument.empty:
            raise ParameterError(
                f"The {role} takes {argument.name!r}, which is no parameter. {suggest(argument.name, names)}"
            )
    return tuple(argument.name for argument in declared if argument.name in names)


class OfParameters:
    """A user's function of those of the parameters that it names, such as a target or a prior."""

    original: Callable[..., Array]

    def __init__(self, function: Callable[..., Array], names: Sequence[str], role: str) -> None:
        if isinstance(function, OfParameters):
            function = function.original
        names = _names_taken(function, names, role)

        def of_values(*values: Array) -> Array:
            return one_number(function(**dict(zip(names, values))), role)

        self.original = function
        self.names = names
        self.__name__ = getattr(function, "__name__", "")
        self.traced = UserFunction(of_values, role, [0.0] * len(names))

    def __reduce__(self) -> Any:
        return OfParameters, (self.original, self.names, self.traced.role)

    @property
    def fingerprint(self) -> str:
        return digest(self.names, self.traced.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OfParameters) and (self.names, self.traced) == (other.names, other.traced)

    def __hash__(self) -> int:
        return hash((self.names, self.traced))

    def __call__(self, **params: Real) -> jax.Array:
        """The function's value. It is NaN if it depends on a parameter that is left out."""
        return self.traced(*(params.get(name, np.nan) for name in self.names))


def call_by_name(function: Callable[..., Array], params: Mapping[str, Real], role: str) -> jax.Array:
    """Calls a user's function with those of the parameters that it names."""
    if not isinstance(function, OfParameters):
        function = OfParameters(function, list(params), role)
    return function(**params)
