"""What families and models share: named parameters, some of them fixed."""

import abc
from collections.abc import Mapping

import numpy as np

from gexp_jax.errors import ParameterError
from gexp_jax.numerics.constraints import Space
from gexp_jax.numerics.pytree import Array, show


class Parametric(abc.ABC):
    """Named parameters with constraints, and values for those that are known."""

    fixed: dict[str, Array]

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """The name in tables and messages."""

    @property
    @abc.abstractmethod
    def full_space(self) -> Space:
        """All the parameters, fixed or not."""

    @property
    def space(self) -> Space:
        return self.full_space.without(self.fixed)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order of every vector and matrix."""
        return self.space.names

    def complete(self, params: Mapping[str, Array]) -> dict[str, Array]:
        """Checked values of all the parameters: the free ones given, and the fixed ones."""
        if clash := [name for name in params if name in self.fixed]:
            name = clash[0]
            raise ParameterError(
                f"{name} is fixed at {show(self.fixed[name])}: leave it out, or fix it anew."
            )
        return {**self.fixed, **self.space.validate(params)}

    def __repr__(self) -> str:
        shown = [f"{n}={show(self.fixed[n])}" if n in self.fixed else n for n in self.full_space.names]
        return f"{self.name}({', '.join(shown)})"


def scalar_values(space: Space, values: Mapping[str, Array]) -> dict[str, Array]:
    """Checked scalar values for some of the parameters."""
    checked = space.validate(values, complete=False)
    for name, value in checked.items():
        if np.ndim(value):
            raise ParameterError(f"Give one number for {name}, not an array; use jax.vmap for several.")
    return checked
