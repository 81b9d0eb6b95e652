"""Calling a user's Python function at each point: with floats, or with mpmath numbers if it takes them."""

import math
import types
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gexp_jax.errors import GexpError, SpecificationError
from gexp_jax.formulas.problem.whole_arrays import EntryOfFunction

_COUNTS = ("n", "r", "m", "k")  # these symbols are passed as integers, so that `range(n)` works


def with_mpmath(function: Any, mp: Any) -> Callable[..., Any]:
    """A copy of the function to which `math`, and what was imported from it, means mpmath."""
    if isinstance(function, EntryOfFunction):
        return replace(function, function=with_mpmath(function.function, mp))
    if not isinstance(function, types.FunctionType):
        return function
    names = ("exp", "expm1", "log", "log1p", "sqrt", "gamma", "erf", "erfc", "fsum")
    swapped = {name: getattr(mp, name) for name in names} | {"pow": mp.power, "lgamma": mp.loggamma}
    by_identity = {id(getattr(math, name)): f for name, f in swapped.items()}
    by_identity[id(math)] = types.SimpleNamespace(**{**vars(math), **swapped})
    scope = {name: by_identity.get(id(value), value) for name, value in function.__globals__.items()}
    copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _is_outside_domain(error: Exception) -> bool:
    """Whether an error is that of `math` at an argument such as log(-1). Its wording varies with Python."""
    return isinstance(error, ArithmeticError) or "math domain" in str(error) or "expected a " in str(error)


def _guarded(function: Callable[..., Any], values: Mapping[str, Any]) -> Any:
    """The function's value, or NaN outside its domain. It gets copies of arrays, since it may change them."""
    copies = {name: value.copy() for name, value in values.items() if np.ndim(value)}
    try:
        return function(**{**values, **copies})
    except (ArithmeticError, ValueError) as error:
        if _is_outside_domain(error):
            return math.nan
        raise


def _at_row(values: Mapping[str, Any], row: int) -> dict[str, Any]:
    return {**values, **{name: value[row] for name, value in values.items() if np.ndim(value)}}


def _call(function: Callable[..., Any], values: Mapping[str, Any], rows: int) -> Any:
    try:
        return _guarded(function, values)
    except GexpError:
        raise
    except (TypeError, ValueError) as error:
        # A density written with `math` takes one time, not an array of them.
        try:
            return [_guarded(function, _at_row(values, row)) for row in range(rows)]
        except Exception:
            raise error from None


def _argument(name: str, values: np.ndarray, rows: int) -> Any:
    """What a function is given for a symbol, from its values at one point."""
    if len(values) > 1:
        return values[:rows]
    if name in _COUNTS and values[0] % 1 == 0:
        return int(values[0])
    return values[0]


def _at_one_point(
    function: Callable[..., Any], name: str, values: Mapping[str, Any], rows: int, dtype: type
) -> np.ndarray:
    try:
        raw = _call(function, values, rows)
        if np.iscomplexobj(raw):
            raw = np.where(np.imag(raw), np.nan, np.real(raw))
        result: np.ndarray = np.asarray(raw, dtype)
    except GexpError:
        raise
    except Exception as error:
        raise SpecificationError(f"The formula {name} failed: {type(error).__name__}: {error}") from error
    wanted = f"The formula {name} must return one number, or one for each observation"
    if raw is None:
        raise SpecificationError(f"{wanted}, not None.")
    if result.shape not in ((), (1,), (rows,)):
        raise SpecificationError(f"{wanted}, not shape {result.shape}.")
    return result.reshape(-1)


def at_each_point(
    function: Callable[..., Any],
    name: str,
    arguments: Mapping[str, np.ndarray],
    mask: np.ndarray,
    dtype: type,
) -> np.ndarray:
    """The function's values, with the shape (points, 1) or (points, rows)."""
    results = []
    for point, rows in enumerate(mask.sum(1)):
        values = {key: _argument(key, value[point], rows) for key, value in arguments.items()}
        results.append(_at_one_point(function, name, values, rows, dtype))
    width = 1
    if any(len(result) > 1 for result in results):
        width = mask.shape[1]
    return np.array([result[np.minimum(np.arange(width), len(result) - 1)] for result in results], dtype)
