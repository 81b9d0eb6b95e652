"""Resampling the arrays of a `Model`: rows that belong together, in samples that are independent.

A user says which arrays form a sample by `Model.with_independent`. Without that all rows are resampled
together, after a check that the log-likelihood really pairs them.
"""

import itertools
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from gexp_jax.data.batch import Batch
from gexp_jax.errors import AccuracyWarning, DataError
from gexp_jax.model.model import Model
from gexp_jax.status import warn

_NO_CHANGE = 1e-9
"""A relative change in the log-likelihood that is below this comes from summing in another order."""


def _array_name(path: jax.tree_util.KeyPath) -> Hashable:
    """An array's key in a dict, position in a tuple or field in a record. A lone array has no name."""
    if not path:
        return None
    for attribute in ("key", "idx", "name"):
        if hasattr(path[0], attribute):
            return getattr(path[0], attribute)
    return None


class _NamedArrays(NamedTuple):
    """A model's data as a flat list of arrays. The arrays under one key of the data share its name."""

    names: list[Hashable]
    arrays: list[np.ndarray]
    structure: jax.tree_util.PyTreeDef

    @classmethod
    def of(cls, data: PyTree) -> "_NamedArrays":
        pairs, structure = jax.tree.flatten_with_path(data)
        return cls(
            [_array_name(path) for path, _ in pairs], [np.asarray(leaf) for _, leaf in pairs], structure
        )

    @property
    def names_with_rows(self) -> list[Hashable]:
        return list(dict.fromkeys(name for name, array in zip(self.names, self.arrays) if array.ndim))

    def places_of(self, names: Collection[Hashable]) -> list[int]:
        """The positions of those arrays with these names that have rows, as a single number has not."""
        return [j for j, name in enumerate(self.names) if name in names and self.arrays[j].ndim]

    def named(self, names: Collection[Hashable]) -> list[np.ndarray]:
        return [self.arrays[j] for j in self.places_of(names)]


def _paired_sets(model: Model, data: _NamedArrays) -> list[list[Hashable]]:
    """The names of the arrays, in sets whose rows the log-likelihood pairs with one another.

    Two arrays are paired if shuffling both alike does not have the sum of the effects of shuffling each.
    """
    order = np.random.default_rng(0).permutation(max(map(np.size, data.arrays)))
    arbitrary_point = list(0.1 + 0.07 * np.arange(len(model.space)))
    params = {**model.space.constrain(arbitrary_point), **model.fixed}

    def loglik_after_shuffling(*names: Hashable) -> float:
        arrays = list(data.arrays)
        for j in data.places_of(names):
            arrays[j] = arrays[j][order[order < len(arrays[j])]]
        return float(model.evaluate(jax.tree.unflatten(data.structure, arrays), params))

    unshuffled = loglik_after_shuffling()
    effects = {name: loglik_after_shuffling(name) - unshuffled for name in data.names_with_rows}

    def is_zero(change: float) -> bool:
        return abs(change) <= _NO_CHANGE * (1 + abs(unshuffled))

    def are_paired(name: Hashable, other: Hashable) -> bool:
        if is_zero(effects[name]):
            return False
        joint_effect = loglik_after_shuffling(name, other) - unshuffled
        return not is_zero(joint_effect - effects[name] - effects[other])

    sets: list[list[Hashable]] = []
    for name in data.names_with_rows:
        paired = [names for names in sets if any(are_paired(name, other) for other in names)]
        unpaired = [names for names in sets if names not in paired]
        sets = [*unpaired, [*itertools.chain(*paired), name]]
    return sets


def _is_flag(array: np.ndarray) -> bool:
    return len(np.unique(array)) <= 2


def _is_sorted(array: np.ndarray) -> bool:
    if array.ndim != 1:
        return False
    steps = np.diff(array)
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _as_argument(names: list[Hashable]) -> str:
    """How a user writes one sample in `with_independent`."""
    if len(names) == 1:
        return repr(names[0])
    return repr(names)


def _check_rows_belong_together(model: Model, data: _NamedArrays) -> None:
    """Warns if the arrays look like independent samples, and raises an error if they must be such."""
    if len(data.names_with_rows) < 2:
        return
    samples = [names for names in _paired_sets(model, data) if not all(map(_is_flag, data.named(names)))]
    if len(samples) < 2:
        return
    apart, together = ", ".join(map(_as_argument, samples)), list(itertools.chain(*samples))
    remedy = (
        f"If they are independent samples, fit model.with_independent({apart}); if each row is one unit, "
        f"model.with_independent({together!r})."
    )
    sorted_samples = sum(any(map(_is_sorted, data.named(names))) for names in samples)
    lengths = {len(array) for array in data.named(data.names)}
    if sorted_samples > 1 or len(lengths) > 1:
        raise DataError(
            "The rows of the model's arrays do not belong together, so they cannot be resampled in pairs. "
            f"{remedy}"
        )
    warn(
        "The model's arrays were resampled row by row together, although its log-likelihood does not pair "
        f"them. {remedy}",
        AccuracyWarning,
    )


def _independent_samples(model: Model, data: _NamedArrays) -> Sequence[Collection[Hashable]]:
    if model._independent is None:
        _check_rows_belong_together(model, data)
        return [data.names]
    for name in itertools.chain(*model._independent):
        if name not in data.names:
            known = list(dict.fromkeys(data.names))
            raise DataError(f"with_independent names {name!r}, and the data hold only {known}.")
    return model._independent


def _common_length(arrays: list[np.ndarray]) -> int:
    lengths = {len(array) for array in arrays}
    if len(lengths) > 1:
        raise DataError(
            f"To resample rows, every array needs {max(lengths)} of them, but one has {min(lengths)}: say "
            "which are independent, by with_independent."
        )
    return max(lengths, default=1)


def resample_arrays(model: Model, data: PyTree, rng: np.random.Generator, replicates: int) -> Batch:
    """Bootstrap replicates of a model's data. An array that is in no sample is the same in all of them."""
    flat = _NamedArrays.of(data)
    drawn = [np.broadcast_to(array, (replicates, *array.shape)) for array in flat.arrays]
    for names in _independent_samples(model, flat):
        length = _common_length(flat.named(names))
        chosen = rng.integers(length, size=(replicates, length))
        for j in flat.places_of(names):
            drawn[j] = flat.arrays[j][chosen]
    return Batch(jax.tree.unflatten(flat.structure, drawn))
