"""A score vector or a matrix that the user gives whole, split into one formula for each entry."""

import inspect
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from gexp_jax.errors import SpecificationError
from gexp_jax.formulas.problem.quantities import positions_name
from gexp_jax.language.written_values import is_sympy

AXES = {"score": 1, "hessian": 2, "third": 3, "info": 2, "tau": 2, "fisher": 2, "fisher_inverse": 2}
"""The names under which an array may be given, each with its number of axes."""
_STEMS = {"hessian": "L", "third": "L"}  # the entries of any other array bear its own name


def _without_list_of_one(row: Any) -> Any:
    if isinstance(row, list) and len(row) == 1:
        return row[0]
    return row


def _entry(array: Any, name: str, index: tuple[int, ...], dimension: int) -> Any:
    try:
        if hasattr(array, "tolist"):
            array = array.tolist()
        if len(index) == 1:  # SymPy's vectors are columns
            array = [_without_list_of_one(row) for row in array]
        for position in index:
            rows = list(array)
            if len(rows) != dimension:
                raise ValueError
            array = rows[position]
    except (TypeError, ValueError):
        shape = (dimension,) * len(index)
        raise SpecificationError(f"The formula {name} must be an array of shape {shape}.") from None
    return array


@dataclass(frozen=True)
class EntryOfFunction:
    """One entry of the array that a Python function returns. It takes the same arguments."""

    function: Callable[..., Any]
    name: str
    index: tuple[int, ...]
    dimension: int

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, **values: Any) -> Any:
        return _entry(self.function(**values), self.name, self.index, self.dimension)


def entries_of(array: Any, name: str, dimension: int) -> Iterator[tuple[str, Any]]:
    """The standard name and the formula of each entry. `array` holds formulas, or is a Python function."""
    for index in itertools.product(range(dimension), repeat=AXES[name]):
        entry_name = positions_name(_STEMS.get(name, name), index)
        if callable(array) and not is_sympy(array):
            yield entry_name, EntryOfFunction(array, name, index, dimension)
        else:
            yield entry_name, _entry(array, name, index, dimension)
