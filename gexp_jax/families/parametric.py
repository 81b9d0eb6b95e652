"""What families and models share: named parameters, some of them fixed."""

import abc
from collections.abc import Mapping
from typing import Any, Self

from gexp_jax.errors import ParameterError, SpecificationError
from gexp_jax.families.definition import SELECTED, Definition, Hints, Params
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.pytree import ArrayLike, show
from gexp_jax.numerics.space import Space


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
    def hints(self) -> Hints:
        """What is known beside the likelihood; by default nothing."""
        return Hints()

    def lifetime_law(self, user: str) -> Definition:
        """The distribution of one lifetime. Without one, raises an error that says `user` needs it."""
        raise SpecificationError(
            f"{user} needs a Family: a Model has no distribution of lifetimes, so it does not say how its "
            "data arise."
        )

    def _for_data(self, data: Any) -> Self:
        """The model with all its parameters named. A regression needs the data's covariates for that."""
        return self

    @property
    def _variables(self) -> tuple[str, ...]:
        """The covariates that the model reads."""
        if self.hints.selector is None:
            return ()
        return (self.hints.selector.column,)

    @property
    def _needs_covariates(self) -> bool:
        """Whether a unit has no distribution until its covariates are given."""
        selector = self.hints.selector
        return selector is not None and not selector.are_causes

    @property
    def _samples_apart(self) -> int:
        """The number of samples in the batch, if each turns covariates into its own design; otherwise 0."""
        return 0

    def _law_at(self, params: Params, row: Array | None) -> tuple[Definition, Params]:
        """The law of one unit, and its parameters. `row` is the unit's row of the design, if it has one."""
        law = self.lifetime_law("This")
        if row is None:
            return law, params
        return law, {**params, SELECTED: row[-1]}

    @property
    def tail_effort(self) -> int:
        """The cost of a survival probability, relative to a closed form."""
        return 1

    @property
    def space(self) -> Space:
        return self.full_space.without(self.fixed)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order of every vector and matrix."""
        return self.space.names

    @abc.abstractmethod
    def fix(self, **values: ArrayLike) -> "Parametric":
        """The same with some parameters known."""

    def complete(self, params: Mapping[str, Any]) -> dict[str, Array]:
        """Checked values of all the parameters: the free ones given, and the fixed ones."""
        for name in params:
            if name in self.fixed:
                raise ParameterError(
                    f"{name} is fixed at {show(self.fixed[name])}: leave it out, or fix it anew."
                )
        return {**self.fixed, **self.space.validate(params)}

    def _current(self) -> Self:
        """The model with a user's functions traced again, in case a global has changed, and checked."""
        return self

    def _listed(self) -> str:
        return ", ".join(map(self._with_known_value, self.full_space.names))

    def _with_known_value(self, name: str) -> str:
        if name in self.fixed:
            return f"{name}={show(self.fixed[name])}"
        return name

    def __repr__(self) -> str:
        return f"{self.name}({self._listed()})"
