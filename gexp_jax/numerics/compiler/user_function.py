"""A user's function is its traced graph, not its Python identity.

So two equal functions share their compiled code, and one that reads a global which has changed does not.
"""

import functools
import inspect
import os
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import GexpError, ParameterError, SpecificationError, suggest
from gexp_jax.numerics.adapter.fingerprints import digest, fingerprint_of
from gexp_jax.numerics.adapter.traces import Step, Trace, Variable, plain_type, trace_of, trace_with_structure
from gexp_jax.numerics.pytree import Array

_LIBRARIES = tuple(
    folder + os.sep for folder in (os.path.dirname(jax.__file__), __file__.rsplit(os.sep, 3)[0])
)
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
    """With the steps of the user's own compiled functions in place of their calls."""
    for step in steps:
        if _is_users_call(step):
            yield from _opened(step.operation.called.steps)
        else:
            yield step


def _is_library(traced: Trace) -> bool:
    return any(folder in traced.source for folder in _LIBRARIES)


def _is_floating(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.floating))


def _scaled(factor: Array, values: Sequence[Array]) -> list[Array]:
    return [value * factor if _is_floating(value) else value for value in values]


def _place(frames: Sequence[tuple[str, int | None]]) -> str:
    """The innermost line of the user's own, from frames that run from the inside out."""
    own = [(file, line) for file, line in frames if not file.startswith(_LIBRARIES)]
    return f" (line {own[0][1]} of {os.path.basename(own[0][0])})" if own else ""


def _has_two_derivatives(step: Step) -> bool:
    def curvature(*operands: Array) -> Any:
        def along(t: Array) -> list[Array]:
            return [x for x in step.operation(*_scaled(t, operands)) if _is_floating(x)]

        return jax.jvp(lambda s: jax.jvp(along, (s,), (1.0,))[1], (1.0,), (1.0,))

    try:
        trace_of(curvature, *(plain_type(operand.type) for operand in step.operands))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _is_differentiable(step: Step) -> bool:
    name = step.operation.name
    return name not in _REMEDIES and (name in _SMOOTH or _has_two_derivatives(step))


class UserFunction:
    """`function(*arguments)` at arguments of fixed shapes. It is traced when it is first needed."""

    def __init__(self, function: Callable[..., Any], role: str, shapes: Any) -> None:
        """`shapes` has a `jax.ShapeDtypeStruct` for each array in the arguments, and 0.0 for a float."""
        self.function, self.role, self.shapes = function, role, shapes

    def __reduce__(self) -> Any:
        return UserFunction, (self.function, self.role, self.shapes)

    def afresh(self) -> "UserFunction":
        """The function as it is now."""
        return UserFunction(self.function, self.role, self.shapes)

    @functools.cached_property
    def _traced(self) -> tuple[Trace, Any]:
        typed = lambda x: jax.ShapeDtypeStruct((), jnp.result_type(float)) if isinstance(x, float) else x
        try:
            # JAX would remember the graph of the function itself.
            types = jax.tree.map(typed, self.shapes)
            graph, structure = trace_with_structure(lambda *arguments: self.function(*arguments), *types)
        except GexpError:
            raise
        except (jax.errors.JAXTypeError, TypeError) as error:
            place = _place(
                [(f.filename, f.lineno) for f in reversed(traceback.extract_tb(error.__traceback__))]
            )
            if isinstance(error, jax.errors.JAXTypeError):
                raise SpecificationError(
                    f"JAX cannot trace the {self.role}{place}: write it with jax.numpy instead of numpy or "
                    "math, and with jnp.where instead of if."
                ) from error
            if "xor" in str(error) or "for ^" in str(error):
                raise SpecificationError(
                    f"The {self.role}{place} uses ^, which in Python is no power: write **."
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
        operations = [step.operation for step in _opened(graph.steps)]
        if any(called.name == "custom_jvp_call" and not _is_library(called.called) for called in operations):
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
        """Those that depend on the arrays after the first `constant`."""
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
                    f"JAX cannot differentiate {name} in the {self.role}{_place(step.frames)}: {remedy}."
                )


def by_keyword(function: Callable[..., Array], names: Sequence[str], role: str) -> Callable[..., Array]:
    """`function(first, **params)` as a function of `first` and the values, once it is seen to take them."""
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


def one_number(value: Any, role: str) -> Array:
    if jnp.shape(value) != ():
        raise SpecificationError(f"The {role} must give one number, not shape {jnp.shape(value)}.")
    return jnp.asarray(value, float)


class OfParameters:
    """A user's function of those of the parameters that it names, such as a target or a prior."""

    original: Callable[..., Array]

    def __init__(self, function: Callable[..., Array], names: Sequence[str], role: str) -> None:
        function = function.original if isinstance(function, OfParameters) else function
        declared = inspect.signature(function).parameters.values()
        if not any(argument.kind is argument.VAR_KEYWORD for argument in declared):
            for argument in declared:
                if argument.name not in names and argument.default is argument.empty:
                    raise ParameterError(
                        f"The {role} takes {argument.name!r}, which is no parameter. "
                        f"{suggest(argument.name, names)}"
                    )
            names = [argument.name for argument in declared if argument.name in names]
        self.original, self.names, self.__name__ = function, tuple(names), getattr(function, "__name__", "")
        call = lambda *values: one_number(function(**dict(zip(names, values))), role)
        self.traced = UserFunction(call, role, [0.0] * len(names))

    def __reduce__(self) -> Any:
        return OfParameters, (self.original, self.names, self.traced.role)

    @property
    def fingerprint(self) -> str:
        return digest(self.names, self.traced.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OfParameters) and (self.names, self.traced) == (other.names, other.traced)

    def __hash__(self) -> int:
        return hash((self.names, self.traced))

    def __call__(self, **params: Array) -> Array:
        """NaN if it depends on a parameter that is left out."""
        return self.traced(*(params.get(name, np.nan) for name in self.names))


def call_by_name(function: Callable[..., Array], params: Mapping[str, Array], role: str) -> Array:
    """Calls a user's function with those of the parameters that it names."""
    return (function if isinstance(function, OfParameters) else OfParameters(function, list(params), role))(
        **params
    )
