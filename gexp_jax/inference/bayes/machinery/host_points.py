"""Targets at draws or at the nodes of a grid, on the host.

A parameter needs no compiled code. Any other target needs one small program, which all methods share.
"""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import EllipsisType
from typing import Literal, get_args

import jax
import numpy as np

from gexp_jax.families.parametric import Parametric
from gexp_jax.inference.bayes.machinery.summariser import Function
from gexp_jax.model.density import Density
from gexp_jax.model.targets.target import Target
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.compilation import always, compiled
from gexp_jax.numerics.compiler.derivatives import vectorisable
from gexp_jax.numerics.pytree import host

Form = Literal["value", "log_value", "coordinate"]
"""The method of a `Target` that gives it in this form."""
Forms = dict[Form, np.ndarray]
Selection = Callable[[], np.ndarray]
"""Marks some of the points. It is a function, since it is seldom needed."""

_FORMS: tuple[Form, ...] = get_args(Form)
_REMEMBERED_TARGETS = 13
_POINTS_IN_CALL, _COSTLY_POINTS_IN_CALL = 8192, 512


@compiled(moderate=always)
def _forms(model: Parametric, target: Target, params: Mapping[str, Array]) -> list[Array]:
    def at(point: Sequence[Array]) -> list[Array]:
        return [getattr(target, form)(model, {**model.fixed, **dict(zip(params, point))}) for form in _FORMS]

    columns = list(params.values())
    return list(jax.vmap(vectorisable(at, [column[0] for column in columns]))(*columns))


def _identity_of(target: Target) -> Hashable:
    leaves, structure = jax.tree.flatten(target)
    return structure, *(np.asarray(leaf).tobytes() for leaf in leaves)


class HostPoints:
    """One array for each coordinate. They broadcast together, and a batch has its replicates first.

    A costly target, such as a mean that is an integral, is computed only at the points that `needed` marks,
    and is NaN at the others. Its integral is refined only at the points that `weighty` marks.
    """

    def __init__(
        self,
        density: Density,
        coordinates: Sequence[Array],
        needed: Selection | None = None,
        weighty: Selection | None = None,
    ) -> None:
        self._density, self._coordinates = density, coordinates
        self._needed, self._weighty = needed, weighty
        self._known: dict[Hashable, Forms] = {}

    def __getitem__(self, position: int) -> Array:
        return self._coordinates[position]

    @functools.cached_property
    def _params(self) -> dict[str, np.ndarray]:
        # The range of a threshold differs between samples, and broadcasts against the last axis.
        values = self._density.space.constrain([coordinate.T for coordinate in self._coordinates])
        return {name: np.asarray(value).T for name, value in values.items()}

    def evaluate(self, function: Function) -> np.ndarray:
        return np.asarray(function(self))

    def of(self, target: Target, form: Form) -> np.ndarray:
        """A target at every point."""
        if target.kind == "parameter":
            return np.asarray(getattr(target, form)(self._density.model, self._params))
        key = _identity_of(target)
        if key not in self._known:
            recent = list(self._known.items())[1 - _REMEMBERED_TARGETS :]
            self._known = dict([*recent, (key, self._evaluate(target))])
        return self._known[key][form]

    def _is_costly(self, target: Target) -> bool:
        return target.effort(self._density.model) > 1

    def _evaluate(self, target: Target) -> Forms:
        """First by a fixed rule, and then adaptively at the points where that fails."""
        quick = target.by_fixed_rule()
        if self._needed is not None and self._is_costly(target):
            results = self._at(quick, self._needed())
        else:
            results = self._at(quick, ...)
        if quick is target:
            return results
        has_failed = np.isnan(results["value"])
        if self._weighty is not None:
            has_failed &= self._weighty()
        if not has_failed.any():
            return results
        refined = self._at(target, has_failed)
        return {form: np.where(has_failed, refined[form], results[form]) for form in _FORMS}

    def _at(self, target: Target, chosen: np.ndarray | EllipsisType) -> Forms:
        """The points go to the program in calls of one size, so that it is compiled once."""
        everywhere = np.broadcast_arrays(*self._params.values())
        columns = [column[chosen] for column in everywhere]
        count, in_call = columns[0].size, _POINTS_IN_CALL
        if self._is_costly(target):
            in_call = _COSTLY_POINTS_IN_CALL
        calls = max(math.ceil(count / in_call), 1)
        padded = [np.resize(column, (calls, in_call)) for column in columns]
        model = self._density.model
        parts = host([_forms(model, target, dict(zip(self._params, points))) for points in zip(*padded)])
        results = {form: np.full_like(everywhere[0], np.nan) for form in _FORMS}
        for form, values in zip(_FORMS, zip(*parts)):
            results[form][chosen] = np.concatenate(values)[:count].reshape(columns[0].shape)
        return results
